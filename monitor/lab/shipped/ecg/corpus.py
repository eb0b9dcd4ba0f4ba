"""The annotated ECG databases, in memory, and their division into training and held-out patients."""

import csv
import functools
from pathlib import Path

import numpy as np
import wfdb
from msgspec import Struct

from dsp.blocks import Array
from monitor.lab.databases import LABELS, database

RESTING = ("ludb", "ptb-xl-rhythm")  # ten seconds of many leads
FIBRILLATION = ("(VF", "(VFL", "(VFIB")
ICU_ALARM_S = 20.0  # an ICU monitor's alarm is about this last stretch of its record
# The test set of de Chazal et al. (2004) and two paced records. 202 is left to training: it is the patient of 201.
_HELD_OUT_MITDB = "100 103 105 111 113 117 121 123 200 210 212 213 214 219 221 222 228 231 232 233 234 104 217"


class Record(Struct):
    database: str
    name: str
    samples: Array
    rate_hz: float
    names: list[str]
    units: list[str]
    beats_s: Array
    labels: Array
    rhythms: list[tuple[float, float, str]]
    alarm: tuple[str, bool] | None = None  # an ICU monitor's alarm at the end, and whether experts found it true
    reading: str = ""  # what experts made of a short record as a whole
    subject: str = ""  # where one may have several records

    @property
    def duration_s(self) -> float:
        return len(self.samples) / self.rate_hz

    @property
    def held_out(self) -> bool:
        if self.database == "mitdb":
            return self.name in _HELD_OUT_MITDB.split()
        return self._number % 3 == 0

    @property
    def sealed(self) -> bool:
        """Half of the held-out records of these databases were not looked at while the design changed."""
        return self.database in ("svdb", "challenge-2017") and self._number % 6 == 0

    @property
    def _number(self) -> int:
        number = int("".join(filter(str.isdigit, self.subject or self.name)))
        return number // 3 if self.database.startswith("challenge") else number

    @property
    def unpaced(self) -> bool:
        """Whether it is sure to have no pacing spike."""
        known = self.database in ("mitdb", "svdb", "synthetic", *RESTING)
        return known and "PACE" not in self.reading and (self.labels == "Q").mean() < 0.05

    def spans(self, *rhythms: str) -> list[tuple[float, float]]:
        """Stretches of the named rhythms, joined where they touch."""
        joined: list[tuple[float, float]] = []
        for start_s, end_s, rhythm in self.rhythms:
            if rhythm in rhythms:
                joined.append((joined.pop()[0] if joined and joined[-1][1] == start_s else start_s, end_s))
        return joined


def _read(stem: Path, extension: str | None) -> Record:
    signal = wfdb.rdrecord(str(stem), return_res=32)
    beats, changes, bracketed = [], [], False
    if extension:
        marks = wfdb.rdann(str(stem), extension)
        for time_s, symbol, note in zip(marks.sample / signal.fs, marks.symbol, marks.aux_note, strict=True):
            if symbol in LABELS:
                beats.append((time_s, LABELS[symbol]))
            if symbol in ("[", "]"):
                bracketed = symbol == "["
                changes.append((time_s, "(VF" if bracketed else "(?"))
            elif note.startswith("(") and not bracketed:
                changes.append((time_s, note.strip("\0 ")))
    ends = [time_s for time_s, _ in changes[1:]] + [signal.sig_len / signal.fs]
    return Record(
        stem.parent.name,
        stem.name,
        signal.p_signal,
        float(signal.fs),
        signal.sig_name,
        signal.units,
        np.array([time_s for time_s, _ in beats]),
        np.array([label for _, label in beats], "U1"),
        [(start_s, end_s, rhythm) for (start_s, rhythm), end_s in zip(changes, ends, strict=False)],
        reading="PACE" * ("pacing" in " ".join(signal.comments).lower()),
    )


@functools.cache
def records(data: Path, name: str) -> list[Record]:
    folder = database(data, name)
    extension = {"ludb": "ii", "mitdb": "atr", "svdb": "atr", "cudb": "atr", "vfdb": "atr"}.get(name)
    found = [_read(header.with_suffix(""), extension) for header in sorted(folder.glob("*.hea"))]
    if name == "challenge-2015":
        rows = (line.split(",") for line in (folder / "ALARMS").read_text().split())
        alarms = {record: (kind, true == "1") for record, kind, true in rows}
        for record in found:
            record.alarm = alarms[record.name]
    if name in ("challenge-2017", "ptb-xl-rhythm"):
        table = {row["record"]: row for row in csv.DictReader((folder / "labels.csv").read_text().splitlines())}
        for record in found:
            row = table[record.name]
            record.reading, record.subject = row.get("label") or row["codes"], row.get("patient", "")
    return found
