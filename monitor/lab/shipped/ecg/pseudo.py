"""More patients for training: recordings without beat labels, model-labelled where that is safe, and synthetic ones."""

import numpy as np
from msgspec import structs

from dsp.blocks import Array
from dsp.ecg import detector
from dsp.ecg.front import TICK_HZ
from monitor.lab.scoring import within
from monitor.lab.shipped.ecg.augment import Excerpt
from monitor.lab.shipped.ecg.beats import run
from monitor.lab.shipped.ecg.corpus import FIBRILLATION, ICU_ALARM_S, Record
from simulators.rhythms import scripted


def model_labelled(record: Record, judge: Array) -> Record | None:
    """A record with the beats that the detector finds on its two leads, and `(unknown` wherever it is in doubt.

    Beats of the dominant shape are N. Runs of other shapes are V where the record's own label says that there is VT.
    """
    nothing = np.empty(0)
    beats, judged, _ = run(Excerpt(record.samples[:, :2], record.rate_hz, nothing, nothing, []), judge)
    times_s, similarity = beats[:, detector.POSITION] / TICK_HZ, beats[:, detector.SIMILARITY]
    if len(times_s) < 6:
        return None
    intervals_s = np.diff(times_s)
    long = np.flatnonzero(intervals_s > max(1.7 * np.median(intervals_s), 1.0))
    unknown = [(t - 0.4, t + 0.4) for t in judged[np.abs(judged[:, 4]) < 2.5, 0] / TICK_HZ]
    unknown += [(times_s[k] + 0.3, times_s[k + 1]) for k in long] + [(0, times_s[0]), (times_s[-1], record.duration_s)]
    whole = record.alarm or record.reading  # a record that has no marks of its own
    if whole and within(np.arange(record.duration_s), unknown).mean() > 0.4:
        return None

    labels = np.where(similarity > 0.88, "N", "?")
    rhythms, tachycardia = list(record.rhythms), record.spans("(VT")
    if record.alarm and record.alarm[0].startswith("Ventricular") and record.alarm[1]:
        odd = (similarity < 0.7) & (np.r_[1, intervals_s] < 0.65) & (times_s > record.duration_s - ICU_ALARM_S)
        edges = np.flatnonzero(np.diff(np.r_[0, odd, 0])).reshape(-1, 2)
        tachycardia = [(times_s[a] - 0.15, times_s[b - 1] + 0.25) for a, b in edges if b - a >= 4]
        rhythms += [(a, b, "(VT") for a, b in tachycardia]
        if not tachycardia:
            labels[:] = "?"  # the dominant shape may be the tachycardia itself
    elif not record.alarm:
        labels[within(times_s, record.spans(*FIBRILLATION, "(NOISE", "(VER", "(HGEA"))] = "?"
    labels[within(times_s, tachycardia)] = "V"
    rhythms += [(a, b, "(unknown") for a, b in unknown if record.alarm or record.database == "challenge-2017"]
    return structs.replace(record, beats_s=times_s, labels=labels, rhythms=rhythms)


def synthetic(count: int = 6) -> list[Record]:
    """Drawn beats are cleaner than any real ones, and the networks must not be thrown by that."""
    names = ["sinus", "ectopy", "sinus", "vtach", "sinus", "bigeminy", "tachycardia", "afib", "bradycardia", "vfib"]
    script, found = [(name, 14.0) for name in names], []
    for seed in range(count):
        source = scripted(script, duration_s=14.0 * len(names), seed=seed)
        samples = np.concatenate([batch.blocks[0].samples for batch in source.read()])  # type: ignore[union-attr]
        strokes = []
        for stroke in source.strokes():
            if stroke.time_s > 14.0 * len(names):
                break
            strokes += [stroke] if stroke.label else []
        rhythms = [
            (14.0 * k, 14.0 * k + 14, {"vtach": "(VT", "vfib": "(VF"}.get(name, "(N")) for k, name in enumerate(names)
        ]
        beats_s, labels = np.array([s.time_s for s in strokes]), np.array([s.label for s in strokes])
        found.append(Record("synthetic", str(seed), samples, 250.0, ["II", "V1"], ["mV"] * 2, beats_s, labels, rhythms))
    return found
