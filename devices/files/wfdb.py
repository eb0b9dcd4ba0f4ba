"""WFDB records, read in pieces."""

import re
from collections.abc import Iterator
from pathlib import Path

import wfdb

from devices.channels import describe
from devices.source import Options, Recording
from dsp.blocks import Batch, Block, Patient
from dsp.errors import InputError

_PIECE = 2**18


class WfdbRecord(Recording):
    def __init__(self, path: Path) -> None:
        self._stem = str(path.with_suffix(""))
        try:
            header = wfdb.rdheader(self._stem)
        except Exception as error:
            raise InputError(f"it is no WFDB header: {error}") from None
        self._layout = describe(header.sig_name, header.units, [header.fs] * header.n_sig)
        comments = "\n".join(header.comments)
        age, sex = re.search(r"(?i)age\W+(\d+)", comments), re.search(r"(?i)sex\W+([fm])", comments)
        patient = Patient(("female" if sex[1] in "fF" else "male") if sex else None, float(age[1]) if age else None)
        super().__init__(path.stem, self._layout.channels, patient=patient)
        self.notes, self._length, self.duration_s = self._layout.notes, header.sig_len, header.sig_len / header.fs

    def read(self) -> Iterator[Batch]:
        for start in range(0, self._length, _PIECE):
            x = wfdb.rdrecord(self._stem, start, min(start + _PIECE, self._length)).p_signal
            yield Batch.of(Block(self.channels, start, x[:, self._layout.columns] * self._layout.factors))


def open_recording(path: Path, options: Options) -> Recording:
    return WfdbRecord(path)
