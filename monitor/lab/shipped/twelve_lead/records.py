"""LUDB and PTB-XL as the live stages see them, with the cardiologists' readings."""

import csv
from pathlib import Path

import numpy as np
from msgspec import Struct

from devices.source import Recording
from dsp.blocks import Array, Batch, Channel, Kind, Patient
from dsp.errors import InputError
from dsp.stage import Context, Span, Tap
from dsp.twelve_lead import leads, network
from dsp.twelve_lead.analysis import Settings, Windows
from dsp.twelve_lead.median import MedianBeat, NoBeat
from dsp.twelve_lead.resample import median
from dsp.twelve_lead.results import Window
from monitor.alarms.settings import AlarmSettings
from monitor.bed.stages import Pipeline
from monitor.config.analyses import ANALYSES
from monitor.config.sources import open_recording
from monitor.lab.databases import database
from monitor.lab.shipped.twelve_lead.waves import Example

INTERVALS = ("pr_ms", "qrs_ms", "qt_ms")


class Resting(Struct):
    channels: tuple[Channel, ...]
    beat: MedianBeat | None


class Delineated(Struct):
    """A record of LUDB. `marks_s` has for each lead a row for each beat, with the network's marks and the QRS peak."""

    record: Path
    ecg: Resting
    marks_s: list[Array]

    def reference_ms(self) -> Array:
        """PR, QRS and QT: the median over all leads and beats."""
        marks_s = np.concatenate(self.marks_s)
        return 1000 * median(marks_s[:, [3, 4, 7]] - marks_s[:, [0, 3, 3]], 0)[0].astype(float)

    def marks_ms(self) -> Array:
        """By lead, the marks from the QRS centre, as the median over the beats that the median beat is made of."""
        found = np.full((len(self.marks_s), len(network.MARKS)), np.nan)
        for lead, marks_s in enumerate(self.marks_s):
            if self.ecg.beat is not None and len(marks_s):
                centres_s = self.ecg.beat.centres_s
                nearest_s = centres_s[np.abs(marks_s[:, -1:] - centres_s).argmin(axis=1), None]
                own_ms = 1000 * (marks_s - nearest_s)
                if len(own_ms := own_ms[np.abs(own_ms[:, -1]) < 100, :-1]):
                    middles, counts = median(own_ms, 0)
                    found[lead] = np.where(counts >= 0.4 * len(own_ms), middles, np.nan)
        return found

    def examples(self) -> list[Example]:
        if (beat := self.ecg.beat) is None:
            return []
        return [
            Example(wave.astype(float), beat.span_ms, marks_ms)
            for wave, marks_ms, readable in zip(network.scaled(beat.waves), self.marks_ms(), beat.readable, strict=True)
            if readable and np.isfinite(marks_ms[3])
        ]


class Diagnosed(Struct):
    """A record of PTB-XL at 100 Hz, and at 500 Hz if that is at hand."""

    subject: str
    patient: Patient
    codes: list[str]
    ecg: Resting
    fast: Resting | None


def resting(recording: Recording) -> Resting:
    """The median beat that the pipeline has at the end of a recording."""
    context = Context(channels=recording.channels, limits=AlarmSettings({}).limits)
    pipeline, channels = (
        Pipeline([ANALYSES["beats"]], context, {}, strict=True),
        leads.choose(context.of_kind(Kind.ECG)),
    )
    windows: list[Window] = []

    def keep(window: Window, last: bool) -> Tap:
        windows[:] = [window]
        return Tap(window.end_s)

    stage, end_s = Windows(channels, Settings().window_s, 0.0, keep), 0.0
    for batch in recording.batches():
        end_s = batch.end_s
        stage.feed(Span(batch.blocks, end_s, pipeline.feed(batch)))
    stage.finish(Span((), end_s, pipeline.feed(Batch((), end_s), last=True)))
    try:
        return Resting(channels, windows[0].median_beat())
    except NoBeat:
        return Resting(channels, None)


def _marks_s(record: Path, lead: str) -> Array:
    import wfdb

    notes = wfdb.rdann(str(record), lead.lower())
    symbols, times_s = notes.symbol, notes.sample / notes.fs
    whole = [k for k in range(1, len(symbols) - 1) if symbols[k - 1] == "(" and symbols[k + 1] == ")"]
    waves = [("", np.empty(0)), *[(symbols[k], times_s[k - 1 : k + 2]) for k in whole], ("", np.empty(0))]
    absent, rows = np.full(3, np.nan), []
    for (before, p), (kind, qrs), (after, t) in zip(waves, waves[1:], waves[2:], strict=False):
        if kind == "N":
            rows.append([*(p if before == "p" else absent), qrs[0], qrs[2], *(t if after == "t" else absent), qrs[1]])
    return np.array(rows).reshape(-1, len(network.MARKS) + 1)


def ludb(data: Path) -> list[Delineated]:
    """In the order of their numbers. Each record is another subject."""
    headers = [path for path in database(data, "ludb").rglob("*.hea") if path.stem.isdigit()]
    if not headers:
        raise InputError(f"{data / 'ludb'} holds no records")
    found = []
    for header in sorted(headers, key=lambda path: int(path.stem)):
        ecg, record = resting(open_recording(header)), header.with_suffix("")
        found.append(Delineated(record, ecg, [_marks_s(record, channel.name) for channel in ecg.channels]))
    return found


def ptb_xl(data: Path) -> list[Diagnosed]:
    folder, found = database(data, "ptb-xl"), []
    if not (folder / "labels.csv").is_file():
        raise InputError(f"{folder} has no labels.csv (columns record, patient, sex, age and codes)")
    for row in csv.DictReader((folder / "labels.csv").read_text(encoding="utf-8-sig").splitlines()):
        patient = Patient("female" if row["sex"] == "F" else "male", float(row["age"]))
        slow, fast = (folder / f"{row['record'].removesuffix('_lr')}_{rate}.hea" for rate in ("lr", "hr"))
        both = resting(open_recording(slow)), resting(open_recording(fast)) if fast.is_file() else None
        found.append(Diagnosed(row["patient"], patient, row["codes"].split(), *both))
    return found
