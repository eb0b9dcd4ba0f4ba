"""FHRMA's files: a start time, then a record for each sample at 4 Hz. `.fhrm` adds the mother's rate to `.fhr`."""

from collections.abc import Iterator
from datetime import UTC, datetime
from pathlib import Path

import numpy as np

from devices.source import Options, Recording
from dsp.blocks import Array, Batch, Block, Channel, Kind
from dsp.errors import InputError

_RATE_HZ = 4.0
_HEADER = 4
_PIECE = 2**14
_MOST_BPM = 300
_FHR = np.dtype([("first", "<u2"), ("second", "<u2"), ("toco", "u1"), ("flags", "u1")])
_FHRM = np.dtype([("first", "<u2"), ("second", "<u2"), ("mother", "<u2"), ("toco", "u1"), ("flags", "u1")])


def _plausible(rows: Array) -> bool:
    """The format has no signature, so it is known by its rates."""
    rates = np.array([rows[name] for name in (rows.dtype.names or ())[:-2]])
    return bool(rows.size and (rates > 4 * _MOST_BPM).any(axis=0).mean() < 0.05)


class FhrmaRecording(Recording):
    """The two fetal columns are Doppler and scalp electrode on one fetus, unless the format is `fhrma-twins`."""

    def __init__(self, path: Path, twins: bool) -> None:
        self._path, self._twins = path, twins
        self._row = _FHRM if path.suffix.lower() == ".fhrm" else _FHR
        size = path.stat().st_size
        self._length, spare = divmod(size - _HEADER, self._row.itemsize)
        if self._length < 1:
            raise InputError(f"it has {size} bytes, too few for one sample of an FHRMA file")
        head = self._rows(0)
        if not _plausible(head):
            raise InputError(
                f"it is no FHRMA file: read as {'.fhrm' if self._row is _FHRM else '.fhr'}, its rates are impossible "
                "(a file with the mother's rate must end in .fhrm, one without in .fhr)"
            )
        channels = [Channel(name, Kind.FHR, _RATE_HZ, "bpm") for name in (("FHR1", "FHR2") if twins else ("FHR",))]
        if self._row is _FHRM:
            channels.append(Channel("MHR", Kind.MHR, _RATE_HZ, "bpm"))
        stamp = int(np.fromfile(path, "<u4", 1)[0])
        start = datetime.fromtimestamp(stamp, UTC) if stamp else None
        super().__init__(path.stem, (*channels, Channel("TOCO", Kind.TOCO, _RATE_HZ, "nd")), start=start)
        self.duration_s = self._length / _RATE_HZ
        if spare:
            self.notes.append(f"the file is cut off within a sample; its last {spare} bytes are passed over")
        if not twins and any(rows["first"].any() and rows["second"].any() for rows in self._pieces()):
            self.notes.append("its two fetal channels are merged as one fetus; for twins give --format fhrma-twins")

    def _rows(self, start: int) -> Array:
        offset = _HEADER + start * self._row.itemsize
        try:
            return np.fromfile(self._path, self._row, min(_PIECE, self._length - start), offset=offset)
        except OSError as error:
            raise InputError(f"it cannot be read: {error.strerror or error}") from None

    def _pieces(self) -> Iterator[Array]:
        return (self._rows(start) for start in range(0, self._length, _PIECE))

    def read(self) -> Iterator[Batch]:
        for k, rows in enumerate(self._pieces()):
            rates = [rows["first"], rows["second"]] if self._twins else [np.maximum(rows["first"], rows["second"])]
            if self._row is _FHRM:
                rates.append(rows["mother"])
            columns = [np.where(rate > 0, rate / 4, np.nan) for rate in rates]
            yield Batch.of(Block(self.channels, k * _PIECE, np.column_stack([*columns, rows["toco"] / 2])))


def open_recording(path: Path, options: Options) -> Recording:
    if options.rate_hz not in (None, _RATE_HZ):
        raise InputError(f"an FHRMA file has 4 Hz, not {options.rate_hz:g}; leave out --rate")
    return FhrmaRecording(path, twins=options.format == "fhrma-twins")
