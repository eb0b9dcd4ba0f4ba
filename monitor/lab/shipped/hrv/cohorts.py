"""The databases of the HRV study, as rows of the values that the live stage gives."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from msgspec import Struct

from dsp.blocks import Array, BeatTimes
from dsp.ecg.given import GivenBeats
from dsp.events import Index
from dsp.hrv.analysis import RollingHrv
from dsp.hrv.settings import IndexName, Settings
from dsp.stage import Job, Span
from monitor.lab.databases import files, marks, read_beats

LEAD_S = 30.0  # a series ends this long before its arrhythmia begins
# The same recordings as p01 and p02, under another subject's number.
_REPEATED = ("p37", "p38")


class Cohort(Struct):
    names: list[str]
    subjects: Array
    truth: Array
    rows: list[dict[str, Any]]

    def table(self, keys: Sequence[str]) -> Array:
        return np.array([[row[key] for key in keys] for row in self.rows], float)


def windows_outside_af(data: Path) -> Iterator[tuple[Array, Array]]:
    """The first five minutes of each hour of the Long-Term AF Database, where they hold beats and no AF."""
    for path in files(data, "ltafdb", "*.atr"):
        (marks_s, _, notes), (times_s, labels) = marks(path.with_suffix(""), "atr"), read_beats(path)
        changes = [k for k, note in notes.items() if note.startswith("(")]
        in_af = np.array([True, *(notes[k].startswith("(AF") for k in changes)])  # unknown before the first
        in_af = in_af[np.searchsorted(marks_s[changes], times_s, "right")]
        for start_s in np.arange(times_s[0], times_s[-1] - 300, 3600):
            inside = slice(*np.searchsorted(times_s, (start_s, start_s + 300)))
            if len(times_s[inside]) >= 150 and not in_af[inside].any():
                yield times_s[inside], labels[inside]


def last_values(times_s: Array, indices: tuple[IndexName, ...]) -> dict[str, Any]:
    """What the stage gives at the end of these beats. It is told of no AF, so that every series is scored."""
    stage, end_s = (
        RollingHrv(Settings(indices=indices, slow_step_s=86400, long_step_s=86400)),
        float(times_s[-1]) + 1e-3,
    )
    beats = list(GivenBeats().feed(Span([BeatTimes(times_s, end_s)], end_s)))
    jobs = [job for job in stage.finish(Span((), end_s, beats)) if isinstance(job, Job)]
    found = [index for job in jobs for index in job.run() if isinstance(index, Index)]
    return {key: value for index in found for key, value in index.values.items()}


def paf_cohorts(data: Path) -> tuple[Cohort, Cohort]:
    """Screening: p records against n records. Imminent: even p records against the same subjects' odd ones."""
    paths = [path for path in files(data, "afpdb", "[np][0-9][0-9].qrs") if path.stem not in _REPEATED]
    names = [path.stem for path in paths]
    rows = [last_values(read_beats(path)[0], ("hrv_long", "paf_features")) for path in paths]
    subjects = np.array([f"{name[0]}{(int(name[1:]) + 1) // 2}" for name in names])
    ill = np.array([name[0] == "p" for name in names])
    patients = np.flatnonzero(ill).tolist()
    before = np.array([int(names[k][1:]) % 2 == 0 for k in patients])
    return (
        Cohort(names, subjects, ill, rows),
        Cohort([names[k] for k in patients], subjects[ill], before, [rows[k] for k in patients]),
    )


def onset_s(times_s: Array) -> float:
    """Where the tachycardia that ends a series begins: after the last 6 intervals whose median is clearly slower."""
    rr_s = np.diff(times_s)
    medians = np.median(np.lib.stride_tricks.sliding_window_view(rr_s, 6), axis=1)
    slower = np.flatnonzero(medians > 1.15 * np.median(rr_s[-10:]))
    return float(times_s[slower[-1] + 3] if len(slower) else times_s[0])


def vtvf_cohort(data: Path, lead_s: float = LEAD_S) -> Cohort:
    """Series before VT or VF against the controls. Those with under 5 minutes left after the cut are left out."""
    names, rows = [], []
    for path in files(data, "mvtdb", "*.qrs"):
        times_s = read_beats(path)[0]
        times_s = times_s[times_s < (times_s[-1] if "_mr" in path.stem else onset_s(times_s)) - lead_s]
        if len(times_s) and times_s[-1] - times_s[0] >= 300:
            names.append(path.stem)
            rows.append(last_values(times_s, ("hrv_wavelet", "vtvf_features")))
    return Cohort(names, np.array([name[:4] for name in names]), np.array(["_mr" not in name for name in names]), rows)
