"""Trains the model that tells AF in a strip of half a minute, for the index `rhythm`."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from msgspec import structs

from dsp.blocks import Array
from dsp.ecg import beats, naming
from dsp.ecg.afib_features import STRIP_NAMES
from dsp.ecg.taps import BeatDetails
from dsp.events import Beat
from dsp.models import Card, Model
from dsp.stage import Context, Span
from monitor.lab.folds import deal, splits
from monitor.lab.learners import boosting
from monitor.lab.scoring import within
from monitor.lab.shipped.ecg.corpus import Record
from monitor.lab.shipped.ecg.figures import HANDHELD_WEIGHTS, source

_HOLTER_STEP_S, _HOLTER_WEIGHT = 45.0, 0.4
_SETTINGS: dict[str, Any] = {
    "trees": 220,
    "bins": 63,
    "learning_rate": 0.04,
    "max_leaf_nodes": 10,
    "min_samples_leaf": 15,
}


def _strips(record: Record, models: Path, ends_s: Sequence[float]) -> Iterator[Array]:
    """The strips that end at these moments, as the live stage keeps them."""
    recording, strip, ends = source(record, 2), naming.Strip(), list(ends_s)
    (stage,) = beats.stages(Context(channels=recording.channels, settings=beats.Settings(models=str(models))))
    for batch in recording.read():
        findings = list(stage.feed(Span(batch.blocks, batch.end_s)))
        details = [pair for f in findings if type(f) is BeatDetails for pair in zip(f.noise, f.p_wave, strict=True)]
        for beat, pair in zip((f for f in findings if type(f) is Beat), details, strict=True):
            while ends and ends[0] < beat.at:
                yield strip.rows(ends.pop(0))
            strip.add(beat, *pair)
    yield from map(strip.rows, ends)


def examples(records: Sequence[Record], models: Path) -> tuple[Array, ...]:
    """Features, truth, the record's number, and its weight in the challenge's own mix (0 for a Holter)."""
    rows = []
    for k, record in enumerate(records):
        if record.database == "challenge-2017":
            ends_s, weight = [record.duration_s, 0.65 * record.duration_s], HANDHELD_WEIGHTS[record.reading]
            truths: list[bool | None] = [record.reading == "A"] * 2
        elif record.database in ("mitdb", "svdb"):
            ends_s, weight = np.arange(naming.STRIP_S, record.duration_s, _HOLTER_STEP_S).tolist(), 0
            seconds = np.array(ends_s)[:, None] - np.arange(naming.STRIP_S)
            shares = (
                within(seconds.ravel(), record.spans(*names)).reshape(seconds.shape).mean(axis=1)
                for names in (["(AFIB"], ["(AFIB", "(AFL"])
            )
            truths = [True if af > 0.9 else False if either == 0 else None for af, either in zip(*shares, strict=True)]
        else:
            continue
        for truth, strip in zip(truths, _strips(record, models, sorted(ends_s)), strict=True):
            if truth is not None and len(strip) >= naming.LEAST_FOR_AF:
                rows.append((naming.features(strip), truth, k, weight))
    return tuple(map(np.array, zip(*rows, strict=True)))


def train(card: Card, x: Array, truth: Array, subjects: Array, weights: Array) -> Model:
    """The threshold is the one with the best F1 on the hand-held records, out of fold."""
    card = structs.replace(card, task=naming.TASK, features=list(STRIP_NAMES))
    used = (weights > 0) | (np.random.default_rng(0).random(len(x)) < _HOLTER_WEIGHT)

    def fit(rows: Array) -> Model:
        rows = rows[used[rows]]
        return boosting.fit(card, x[rows], truth[rows], max_features=0.25, random_state=0, **_SETTINGS)

    chances = np.empty(len(x))
    for own, out in splits(deal(subjects, 5, truth, seed=0)):
        chances[out] = fit(own).predict(x[out])
    thresholds = np.arange(0.3, 0.86, 0.05)
    called = chances >= thresholds[:, None]
    f1 = 2 * (called & truth) @ weights / (called @ weights + truth @ weights)
    model = fit(np.arange(len(x)))
    model.card.threshold = round(float(thresholds[np.argmax(f1)]), 2)
    model.card.extra = {"out_of_fold_f1_pct": round(100 * float(f1.max()), 1)}
    return model
