"""EDF, EDF+ and BDF, read in pieces. The libraries at hand load a file whole, or close the gaps of an EDF+D."""

import contextlib
import math
import re
from collections.abc import Iterator
from datetime import UTC, datetime, timedelta
from pathlib import Path

import numpy as np
from msgspec import Struct

from devices.channels import MAX_CHANNELS, rate_groups
from devices.choice import lay_out
from devices.files.limits import MAX_RATE_HZ, MAX_WHOLE_BYTES, PIECE_SAMPLES, check_duration
from devices.files.wfdb_samples import decode_24
from devices.source import Options, Recording
from dsp.blocks import Array, Batch, Block, Patient, samples_before
from dsp.errors import InputError

SIGNAL_FIELDS = (16, 80, 8, 8, 8, 8, 8, 80, 8, 32)  # their widths, from the label to the reserved field
# EDF has no mark for a missing sample. Our exports say this in a signal's transducer field.
MISSING_MARK = "Digital minimum marks missing samples"
_ONSET = re.compile(rb"([-+]\d{1,12}(?:\.\d*)?)\x14\x14")


class _Signal(Struct):
    label: str
    transducer: str
    unit: str
    scale: list[str]  # physical and digital minimum and maximum, as written
    count: int  # samples in a record
    offset: int  # samples before it in a record

    @property
    def unused(self) -> bool:
        with contextlib.suppress(ValueError):
            low, high, digital_low, digital_high = (float(x.replace(",", ".") or 0) for x in self.scale)
            return low == high or digital_low == digital_high
        return False


def _text(field: bytes) -> str:
    try:
        return field.decode().strip(" \0")
    except UnicodeDecodeError:
        return field.decode("latin-1").strip(" \0")


def _number(text: str, what: str) -> float:
    with contextlib.suppress(ValueError):
        if abs(value := float(text.replace(",", "."))) < 1e30:
            return value
    raise InputError(f"its header is damaged: {what} is {text!r}")


def _start(head: bytes) -> datetime | None:
    recording = _text(head[88:168])
    if recording.startswith("Startdate X"):
        return None
    with contextlib.suppress(ValueError):
        day, month, year, hour, minute, second = re.split(r"\W", f"{_text(head[168:176])} {_text(head[176:184])}")
        full = re.match(r"Startdate \d\d-\w{3}-(\d{4})", recording)
        years = int(full[1]) if full else int(year) + (1900 if int(year) >= 85 else 2000)
        return datetime(years, int(month), int(day), int(hour), int(minute), int(second), tzinfo=UTC)
    return None


def _patient(head: bytes, start: datetime | None) -> Patient:
    if not (found := re.match(r"\S+ ([FMX]) (?:X|\d\d-([A-Z]{3})-(\d{4}))", _text(head[8:88]))):
        return Patient()
    month = "JANFEBMARAPRMAYJUNJULAUGSEPOCTNOVDEC".find(found[2] or "?") // 3 + 1
    age = math.floor(start.year - int(found[3]) + (start.month - month) / 12) if start and month else -1
    return Patient(
        "female" if found[1] == "F" else "male" if found[1] == "M" else None, age if 0 <= age <= 130 else None
    )


def _signals(block: bytes, n: int) -> list[_Signal]:
    fields, position = [], 0
    for width in SIGNAL_FIELDS:
        fields.append([_text(block[position + k * width : position + (k + 1) * width]) for k in range(n)])
        position += n * width
    signals, offset = [], 0
    for label, transducer, unit, *scale, _, samples, _ in zip(*fields, strict=True):
        count = _number(samples, f"the number of samples of {label!r}")
        if count < 0 or count % 1:
            raise InputError(f"its header is damaged: {label!r} has {samples} samples in a record")
        signals.append(_Signal(label, transducer, unit, scale, int(count), offset))
        offset += int(count)
    return signals


class EdfRecording(Recording):
    duration_s: float

    def __init__(self, path: Path, options: Options) -> None:
        with open(path, "rb") as file:
            head = file.read(256)
            if head[:8].rstrip() not in (b"0", b"\xffBIOSEMI"):
                raise InputError("it is no EDF or BDF file: it does not begin as one")
            n = int(_number(_text(head[252:]), "the number of signals")) if len(head) == 256 else 1
            if not 0 < n <= MAX_CHANNELS:
                raise InputError(f"it has {n} channels; the limits are 1 and {MAX_CHANNELS}")
            if len(block := file.read(256 * n)) < 256 * n:
                raise InputError("it is cut short within its header")
        signals = _signals(block, n)
        self._path, self._width, self._data_at = path, 3 if head[0] == 255 else 2, 256 * (n + 1)
        self._record_bytes = self._width * sum(signal.count for signal in signals)
        self._record_s = _number(_text(head[244:252]), "the duration of a record")
        self._clock = next((s for s in signals if re.fullmatch("[EB]DF Annotations", s.label)), None)
        signals = [s for s in signals if not re.fullmatch("[EB]DF Annotations", s.label) and s.count]
        if not signals:
            raise InputError("it holds only annotations, and no signal to analyse")
        if not self._record_s > 0 or max(s.count for s in signals) / self._record_s > MAX_RATE_HZ:
            raise InputError(
                f"its records of {self._record_s:g} s give no rate within the limit of {MAX_RATE_HZ:,.0f} Hz"
            )
        if self._record_bytes > MAX_WHOLE_BYTES:
            raise InputError(
                f"each record has {self._record_bytes >> 20} MiB; the limit is {MAX_WHOLE_BYTES >> 20} MiB"
            )
        rates_hz = [float(f"{s.count / self._record_s:.12g}") for s in signals]
        unused = [k for k, signal in enumerate(signals) if signal.unused]
        if len(unused) == len(signals):
            raise InputError(f"its header is damaged: the range of {signals[0].label!r} is empty")
        layout = lay_out([s.label for s in signals], [s.unit for s in signals], rates_hz, options, unused)
        layout.notes += [f"channel {signals[k].label!r} has an empty range, so it is not in use" for k in unused[:20]]
        self._speed = layout.speed
        self._record_s /= self._speed
        start = _start(head)
        super().__init__(path.stem, layout.channels, patient=_patient(head, start), start=start)
        self.notes, self.read_in, self._signals = layout.notes, layout.read_in, [signals[k] for k in layout.columns]
        self._scales = [self._scale(s, factor) for s, factor in zip(self._signals, layout.factors, strict=True)]
        self._count = self._records(int(_number(_text(head[236:244]), "the number of records")))
        self._gapped = head[192:197] in (b"EDF+D", b"BDF+D")
        if self._gapped and self._clock is None:
            raise InputError("it is marked as discontinuous, but has no annotations that tell when its records begin")
        self._first_s = self._onset(0) if self._clock else 0.0
        self.duration_s = self._record_s * self._count
        if self._gapped:
            self.duration_s = max(self.duration_s, self._onset(self._count - 1) - self._first_s + self._record_s)
        check_duration(self.duration_s)
        with contextlib.suppress(OverflowError):
            self.start = start and start + timedelta(seconds=self._first_s)

    @staticmethod
    def _scale(signal: _Signal, factor: float) -> tuple[float, float, float]:
        low, high, digital_low, digital_high = (_number(x, f"the range of {signal.label!r}") for x in signal.scale)
        if digital_low > digital_high:
            raise InputError(f"its header is damaged: the digital range of {signal.label!r} is upside down")
        return digital_low, factor * (high - low) / (digital_high - digital_low), factor * low

    def _records(self, claimed: int) -> int:
        there = (self._path.stat().st_size - self._data_at) // self._record_bytes
        check_duration(claimed * self._record_s)
        if not there:
            raise InputError("it is cut short: it has a header, but no complete record of samples")
        if there < claimed:
            raise InputError(
                f"it is cut short: it holds {there:,} of the {claimed:,} records that its header gives; "
                "set that number to -1 to read what is there"
            )
        return claimed if claimed > 0 else there

    def _parse_onset(self, data: bytes, position: int, number: int) -> float:
        assert self._clock
        if found := _ONSET.match(data, position + self._width * self._clock.offset):
            return float(found[1]) / self._speed
        if self._gapped:
            raise InputError(f"its record {number + 1} does not say when it begins")
        return 0.0

    def _onset(self, number: int) -> float:
        with open(self._path, "rb") as file:
            file.seek(self._data_at + number * self._record_bytes)
            return self._parse_onset(file.read(self._record_bytes), 0, number)

    def _runs(self) -> Iterator[tuple[float | None, Array]]:
        """Records that follow each other, a row each, with their onset if a gap lies before them."""
        step, expected_s = max(1, self._width * PIECE_SAMPLES // self._record_bytes), 0.0
        slack_s = 0.5 / max(channel.rate_hz for channel in self.channels)
        with open(self._path, "rb") as file:
            file.seek(self._data_at)
            for first in range(0, self._count, step):
                n = min(step, self._count - first)
                if len(data := file.read(n * self._record_bytes)) < n * self._record_bytes:
                    raise InputError("it was cut short while it was read")
                digital = (decode_24(data) if self._width == 3 else np.frombuffer(data, "<i2")).reshape(n, -1)
                begin, after_gap_s = 0, None
                for k in range(n if self._gapped else 0):
                    onset_s = self._parse_onset(data, k * self._record_bytes, first + k) - self._first_s
                    if not expected_s - self._record_s / 2 <= onset_s <= self.duration_s:
                        raise InputError(f"its record {first + k + 1}, at {onset_s:g} s, is out of order")
                    if onset_s > expected_s + slack_s:
                        if k > begin:
                            yield after_gap_s, digital[begin:k]
                        begin, after_gap_s, expected_s = k, onset_s, onset_s
                    expected_s += self._record_s
                yield after_gap_s, digital[begin:]

    def _physical(self, digital: Array, members: list[int]) -> Array:
        samples = np.empty((len(digital) * self._signals[members[0]].count, len(members)))
        for column, j in enumerate(members):
            signal, (digital_low, gain, low) = self._signals[j], self._scales[j]
            x = digital[:, signal.offset : signal.offset + signal.count].ravel()
            samples[:, column] = (x - digital_low) * gain + low
            if signal.transducer == MISSING_MARK:
                samples[x == digital_low, column] = np.nan
        return samples

    def read(self) -> Iterator[Batch]:
        groups, now_s = rate_groups(self.channels), 0.0
        counts = [0] * len(groups)
        gap_step_s = PIECE_SAMPLES / sum(channel.rate_hz for channel in self.channels)

        def batch(pieces: list[Array], end_s: float) -> Batch:
            blocks = [Block(channels, n, x) for (channels, _), n, x in zip(groups, counts, pieces, strict=True)]
            counts[:] = [block.start + len(block.samples) for block in blocks]
            return Batch(blocks, min(end_s, *(block.end_s for block in blocks)))

        for onset_s, digital in self._runs():
            while onset_s is not None and now_s < onset_s:
                now_s = min(now_s + gap_step_s, onset_s)
                lengths = [samples_before(now_s, c[0].rate_hz) - n for (c, _), n in zip(groups, counts, strict=True)]
                holes = [np.full((max(n, 0), len(c)), np.nan) for (c, _), n in zip(groups, lengths, strict=True)]
                yield batch(holes, now_s)
            done = batch([self._physical(digital, members) for _, members in groups], math.inf)
            now_s = done.end_s
            yield done


def open_recording(path: Path, options: Options) -> Recording:
    return EdfRecording(path, options)
