"""WFDB records, read in pieces."""

import math
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from msgspec import structs

from devices.channels import Layout, rate_groups
from devices.choice import lay_out, meaning
from devices.files import wfdb_beats
from devices.files.limits import PIECE_SAMPLES, check_duration
from devices.files.wfdb_header import DEFAULT_GAIN, Header, Signal, read_header
from devices.files.wfdb_samples import FRAME_MULTIPLE, SignalFile
from devices.source import Options, Recording
from devices.units import TO_MV
from dsp.blocks import UNCALIBRATED, Array, Batch, Block, Kind
from dsp.errors import InputError


class _Segment:
    """A stretch of frames. `wanted` names its signal for each channel of the record, or None where it has none."""

    def __init__(self, header: Header, wanted: list[int | None], frames: int | None) -> None:
        self._signals, self._wanted = header.signals, wanted
        self._files: list[tuple[SignalFile, list[int]]] = []
        for name in dict.fromkeys(header.signals[k].file for k in wanted if k is not None):
            members = [k for k, signal in enumerate(header.signals) if signal.file == name]
            if name != "~":
                self._files.append((SignalFile(header.path.parent, [header.signals[k] for k in members]), members))
        self.frames = min((file.frames for file, _ in self._files), default=0) if frames is None else frames
        for file, members in self._files:
            if file.frames < self.frames:
                raise InputError(
                    f"its signal file {header.signals[members[0]].file} is cut short: it holds {file.frames:,} of the "
                    f"{self.frames:,} samples that {header.path.name} gives; correct that number to read what is there"
                )

    def pieces(self, step: int) -> Iterator[tuple[int, list[tuple[Signal, Array, int] | None]]]:
        """The number of frames, and for each channel its signal, digital samples and mark of a missing sample."""
        streams = [(file.pieces(step, self.frames), file.invalid, members) for file, members in self._files]
        for start in range(0, self.frames, step):
            found: dict[int | None, tuple[Signal, Array, int]] = {
                k: (self._signals[k], x, invalid)
                for stream, invalid, members in streams
                for k, x in zip(members, next(stream), strict=True)
            }
            yield min(step, self.frames - start), [found.get(k) for k in self._wanted]


def _segment_header(record: Header, name: str) -> Header:
    path = record.path.with_name(f"{Path(name).name}.hea")
    if not path.is_file():
        raise InputError(f"the header of its segment {name} is missing")
    try:
        header = read_header(path)
    except InputError as error:
        raise InputError(f"segment {name}: {error}") from None
    if header.segments or header.rate_hz != record.rate_hz:
        raise InputError(f"segment {name} has another rate than the record, or segments of its own")
    return header


def _without_gains(layout: Layout, signals: list[Signal], options: Options) -> Layout:
    """A lead without a gain is uncalibrated. WFDB's default gain is for drawing, and serves only where mV is given."""
    channels, factors, bare = list(layout.channels), list(layout.factors), []
    given = options.unit is not None or any(meaning(kind).unit for _, kind in options.channels)
    for j, (channel, k) in enumerate(zip(layout.channels, layout.columns, strict=True)):
        if signals[k].gain or (channel.kind is Kind.ECG and channel.unit != "mV"):
            continue
        if channel.kind is Kind.ECG and not given:
            channels[j], factors[j] = structs.replace(channel, unit=UNCALIBRATED), math.copysign(1, factors[j])
            bare.append(channel.name)
        elif layout.read_in.get(channel.name, "mV") == "mV":
            factors[j] /= DEFAULT_GAIN
            layout.notes.append(
                f"channel {channel.name!r} has no gain, so WFDB's default of {DEFAULT_GAIN:g} is assumed"
            )
    if bare:
        layout.notes.append(
            f"its header gives no gain for {', '.join(bare)}, so voltage criteria are off; "
            f"--unit mV takes {DEFAULT_GAIN:g} counts for 1 mV, and --unit uV one count for 1 uV"
        )
    return structs.replace(layout, channels=tuple(channels), factors=tuple(factors))


class WfdbRecord(Recording):
    def __init__(self, header: Header, rate_hz: float, options: Options) -> None:
        parts = [(None if name == "~" else _segment_header(header, name), n) for name, n in header.segments]
        signals = next((part.signals for part, _ in parts if part), header.signals)
        names = [signal.name for signal in signals]
        layout = lay_out(names, [s.unit for s in signals], [rate_hz * s.per_frame for s in signals], options)
        self._layout, rate_hz = _without_gains(layout, signals, options), rate_hz * layout.speed
        super().__init__(header.path.stem, self._layout.channels, patient=header.patient, start=header.start)
        self.notes, self.read_in = self._layout.notes, self._layout.read_in
        self._signals = [signals[k] for k in self._layout.columns]
        self._width = sum(signal.per_frame for signal in signals)
        if parts:
            by_name = parts[0][1] == 0  # a first segment without length is the layout of segments that differ
            self._segments = [
                _Segment(part, self._match(part, signals, by_name), n) if part else _Segment(header, self._absent(), n)
                for part, n in parts
                if n
            ]
        else:
            self._segments = [_Segment(header, list(self._layout.columns), header.frames)]
        self.duration_s = sum(segment.frames for segment in self._segments) / rate_hz
        check_duration(self.duration_s)
        if not self.duration_s:
            raise InputError("it holds no samples")

    def _absent(self) -> list[int | None]:
        return [None] * len(self.channels)

    def _match(self, part: Header, signals: list[Signal], by_name: bool) -> list[int | None]:
        wanted = self._absent()
        for j, k in enumerate(self._layout.columns):
            if by_name:
                same = [i for i, signal in enumerate(part.signals) if signal.name == signals[k].name]
                earlier = sum(signal.name == signals[k].name for signal in signals[:k])
                wanted[j] = same[earlier] if earlier < len(same) else None
            elif len(part.signals) == len(signals):
                wanted[j] = k
            else:
                raise InputError(f"segment {part.path.stem} has other signals than the first segment")
            if (i := wanted[j]) is not None and part.signals[i].per_frame != signals[k].per_frame:
                raise InputError(f"channel {signals[k].name!r} changes its rate in segment {part.path.stem}")
        return wanted

    def _fill(self, out: Array, j: int, signal: Signal, digital: Array, invalid: int) -> None:
        factor, usual = self._layout.factors[j], self._signals[j].unit.lower()
        if signal.unit.lower() in TO_MV and usual in TO_MV:
            factor *= TO_MV[signal.unit.lower()] / TO_MV[usual]
        x = digital.astype(float)
        if signal.baseline:
            x -= signal.baseline
        np.divide(x, (signal.gain or self._signals[j].gain or 1.0) / factor, out=out)
        if digital.min() == invalid:
            out[digital == invalid] = np.nan

    def read(self) -> Iterator[Batch]:
        step = max(PIECE_SAMPLES // self._width // FRAME_MULTIPLE, 1) * FRAME_MULTIPLE
        groups, start = rate_groups(self.channels), 0
        for segment in self._segments:
            for n, found in segment.pieces(step):
                blocks = []
                for channels, members in groups:
                    per_frame = self._signals[members[0]].per_frame
                    samples = np.empty((n * per_frame, len(members)))
                    for column, j in enumerate(members):
                        if (stored := found[j]) is None:
                            samples[:, column] = np.nan
                        else:
                            self._fill(samples[:, column], j, *stored)
                    blocks.append(Block(channels, start * per_frame, samples))
                start += n
                yield Batch.of(*blocks)


def _annotated(path: Path, options: Options) -> Recording:
    beats = next((file for suffix in wfdb_beats.SUFFIXES if (file := path.with_suffix(suffix)).is_file()), None)
    if beats is None:
        raise InputError("it describes no signals; name its annotation file instead, with --format wfdb-beats")
    try:
        recording = wfdb_beats.open_recording(beats, options)
    except InputError as error:
        raise InputError(f"{beats.name}: {error}") from None
    recording.notes.append(f"it has no signals, so the beats of {beats.name} are analysed")
    return recording


def open_recording(path: Path, options: Options) -> Recording:
    if path.suffix.lower() in (".dat", ".mat"):
        path = path.with_suffix(".HEA" if path.suffix.isupper() else ".hea")
        if not path.is_file():
            raise InputError(f"a WFDB signal file needs its header {path.name}; if it is text, give --format table")
    header = read_header(path)
    if not header.signals and not header.segments:
        return _annotated(path, options)
    rate_hz = header.rate_hz or options.rate_hz
    if rate_hz is None:
        raise InputError("its header gives no rate; give --rate (WFDB's own default is 250)")
    return WfdbRecord(header, rate_hz, options)
