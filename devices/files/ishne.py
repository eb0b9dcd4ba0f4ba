"""ISHNE Holter files (Badilini, Ann Noninvasive Electrocardiol 3:263, 1998), read in pieces."""

import binascii
import struct
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from devices.choice import lay_out
from devices.files.limits import MAX_LINE, PIECE_SAMPLES, check_duration
from devices.files.resting import moment, patient
from devices.source import Options, Recording
from dsp.blocks import TWELVE_LEADS, UNCALIBRATED, Batch, Block
from dsp.errors import InputError

MAGIC = b"ISHNE1.0"
_HEADER = 522
_LEAD_FAULT = -32768
_LEADS = dict(enumerate(("ECG X", "ECG Y", "ECG Z", *TWELVE_LEADS, "ES", "AS", "AI"), 2))


class IshneRecording(Recording):
    duration_s: float

    def __init__(self, path: Path, options: Options) -> None:
        with open(path, "rb") as file:
            head = file.read(_HEADER + MAX_LINE)
        if not head.startswith(MAGIC):
            raise InputError("it is no ISHNE Holter file: it does not begin as one")
        if len(head) < _HEADER:
            raise InputError("it is cut short within its header")
        checksum, _, claimed, _, self._data_at = struct.unpack_from("<H4i", head, 8)
        fields = struct.unpack_from("<52h", head, 128)
        sex, born, day, clock, n = fields[0], fields[2:5], fields[5:8], fields[11:14], fields[14]
        codes, nanovolts, (rate_hz,) = fields[15:27], fields[39:51], struct.unpack_from("<h", head, 272)
        if not 1 <= n <= 12 or not _HEADER <= self._data_at <= len(head):
            raise InputError(f"its header is damaged: it gives {n} leads, and samples from byte {self._data_at}")
        if rate_hz <= 0 and not options.rate_hz:
            raise InputError("its header gives no rate; give --rate")
        names = [_LEADS.get(code, f"ECG{k + 1}") for k, code in enumerate(codes[:n])]
        units = ["mV" if size > 0 else UNCALIBRATED for size in nanovolts[:n]]
        layout = lay_out(names, units, [rate_hz if rate_hz > 0 else options.rate_hz or 0] * n, options)
        start = moment(*day[::-1], *clock)
        who = patient({1: "male", 2: "female"}.get(sex), None, moment(*born[::-1]), start)
        super().__init__(path.stem, layout.channels, patient=who, start=start)
        self.notes, self.read_in, self._path, self._width = layout.notes, layout.read_in, path, n
        self._columns = list(layout.columns)
        self._factors = (
            np.array([nanovolts[k] / 1e6 if nanovolts[k] > 0 else 1 for k in self._columns]) * layout.factors
        )
        self._count = self._length(claimed, (path.stat().st_size - self._data_at) // (2 * n))
        self.duration_s = self._count / self.channels[0].rate_hz
        check_duration(self.duration_s)
        if checksum != binascii.crc_hqx(head[10 : self._data_at], 0xFFFF):
            self.notes.append("the checksum of its header is wrong, as after an edit; check its leads and its rate")

    def _length(self, claimed: int, there: int) -> int:
        """Writers count the samples of a lead, or those of all leads."""
        if not there:
            raise InputError("it is cut short: it has a header, but no samples")
        if 0 < claimed <= there:
            self.notes += [f"{there - claimed:,} samples past its stated end are passed over"] * (claimed < there)
            return claimed
        if claimed != there * self._width:
            self.notes.append(f"its header gives {claimed:,} samples; the {there:,} a lead that it holds are read")
        return there

    def read(self) -> Iterator[Batch]:
        step = PIECE_SAMPLES // self._width
        with open(self._path, "rb") as file:
            file.seek(self._data_at)
            for start in range(0, self._count, step):
                size = 2 * self._width * min(step, self._count - start)
                if len(data := file.read(size)) < size:
                    raise InputError("it was cut short while it was read")
                counts = np.frombuffer(data, "<i2").reshape(-1, self._width).take(self._columns, axis=1)
                yield Batch.of(
                    Block(self.channels, start, np.where(counts == _LEAD_FAULT, np.nan, counts * self._factors))
                )


def open_recording(path: Path, options: Options) -> Recording:
    return IshneRecording(path, options)
