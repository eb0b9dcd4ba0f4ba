"""A device's own numerics as signals of 1 Hz, for the formats that have no tables."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from devices.numerics import MAX_NUMERICS
from devices.source import Recording
from dsp.blocks import UNCALIBRATED, Batch, Block, Channel, Kind
from dsp.events import Index
from monitor.offline.series import number
from monitor.offline.tally import numerics_of
from monitor.outputs.export.samples import LARGEST
from monitor.outputs.export.tables import Spool

_HELD = 2  # samples, so that a device that sends each 1.024 s leaves no holes
_PIECE = 600


class Numerics(Recording):
    """Give it the indices, and then set `duration_s`. Between readings, and for questionable ones, it has NaN."""

    duration_s: float

    def __init__(self, source: Recording, spool: Spool) -> None:
        super().__init__(source.name, (), patient=source.patient, start=source.start)
        self.synthetic, self._spool = source.synthetic, spool
        self.legend: dict[str, dict[str, Any]] = {}  # the code, unit and label of each key

    def add(self, index: Index) -> None:
        row = {}
        for key, given in (numerics_of(index) or {}).items():
            about, value = (index.details or {}).get(key) or {}, number(given)
            if key not in self.legend and len(self.legend) < MAX_NUMERICS and value == value:
                self.legend[key] = {"key": key} | {name: about.get(name) for name in ("code", "unit", "label")}
                unit = (about.get("unit") or UNCALIBRATED).replace("\u00b0", "deg")
                self.channels += (Channel(key, Kind.OTHER, 1.0, unit),)
            if key in self.legend:
                sure = index.validity == "valid" and not about.get("questionable") and abs(value) < LARGEST
                row[key] = value if sure else None
        if row and index.t >= 0:
            self._spool.add({"t": index.t, "values": row})

    def read(self) -> Iterator[Batch]:
        places, rows, length = (
            {key: k for k, key in enumerate(self.legend)},
            self._spool.rows(),
            math.ceil(self.duration_s),
        )
        row, samples = next(rows, None), np.full((_PIECE + _HELD, len(places)), np.nan)
        for start in range(0, length, _PIECE):
            while row and row["t"] < start + _PIECE:
                first = max(min(int(row["t"]), length - 1) - start, 0)
                for key, value in row["values"].items():
                    samples[first : first + _HELD, places[key]] = np.nan if value is None else value
                row = next(rows, None)
            yield Batch.of(Block(self.channels, start, samples[: min(_PIECE, length - start)]))
            samples = np.vstack([samples[_PIECE:], np.full((_PIECE, len(places)), np.nan)])
