"""Trains the verifier that decides whether a suspected run of beats is ventricular tachycardia."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
from msgspec import structs
from sklearn.linear_model import LogisticRegression

from devices import Samples
from dsp.blocks import Array, Batch
from dsp.ecg.runs import RUN_FEATURES, Run
from dsp.models import Card, Model
from dsp.stage import Context
from monitor.alarms.settings import AlarmSettings
from monitor.bed.stages import Pipeline
from monitor.config.analyses import choose
from monitor.lab.learners import freeze
from monitor.lab.scoring import within
from monitor.lab.shipped.ecg.beats import Material, draw
from monitor.lab.shipped.ecg.corpus import FIBRILLATION, ICU_ALARM_S, Record
from monitor.lab.shipped.ecg.figures import configured, source
from monitor.lab.shipped.ecg.runs import Runs

# Suspected runs that share one answer, and their weight. Of a true bag, at least one run is true.
Bag = tuple[Array, bool, float]

_MISS_COST = 5.0  # as in the PhysioNet Challenge of 2015
_THRESHOLD = 0.65  # above a half, since most true runs in training are inserted ones, which are easy


def _suspects(recording: Samples, models: Path) -> tuple[Array, Array]:
    config = configured(models)
    context = Context(channels=recording.channels, limits=AlarmSettings().limits)
    pipeline = Pipeline(choose(recording.channels, config.only), context, config.analysis, strict=True)
    found = [finding for batch in recording.read() for finding in pipeline.feed(batch)]
    found += pipeline.feed(Batch((), recording.duration_s or 0.0), last=True)
    runs = [finding for finding in found if isinstance(finding, Run)]
    features = np.array([list(run.features.values()) for run in runs]).reshape(-1, len(RUN_FEATURES))
    return np.array([run.at for run in runs]), features


def _by_labels(at_s: Array, features: Array, beats_s: Array, labels: Array, weight: float) -> Iterator[Bag]:
    """A run is true if the five beats before it are V by the labels, and false if three or more are not."""
    counts = np.r_[0, np.cumsum(labels == "V")]
    last = np.searchsorted(beats_s, at_s - 0.2)
    ventricular = counts[last] - counts[np.maximum(last - 5, 0)]
    for true, rows in ((True, features[ventricular == 5]), (False, features[ventricular <= 2])):
        yield from ((row[None], true, weight / np.sqrt(len(rows))) for row in rows)


def bags(material: Material, records: Sequence[Record], models: Path, excerpts: int = 1500) -> list[Bag]:
    found: list[Bag] = []
    for record in records:
        if record.alarm:
            kind, true = record.alarm
            for channels in (2, 3) if kind.startswith("Ventricular") or not true else ():
                at_s, features = _suspects(source(record, channels), models)
                found.append((features[at_s > record.duration_s - ICU_ALARM_S], true, 1.0))
        elif record.database == "challenge-2017" and record.reading in "N~":
            found.append((_suspects(source(record, 1), models)[1], False, 1.0))
        elif record.database in ("mitdb", "svdb"):
            for channels in (1, 2):
                at_s, features = _suspects(source(record, channels), models)
                known = ~within(at_s, record.spans(*FIBRILLATION), 2, 3)
                found += _by_labels(at_s[known], features[known], record.beats_s, record.labels, 1.0)
    random, runs = np.random.default_rng(3), Runs(records)
    for _, excerpt in draw(
        [r for r in records if r.database in ("mitdb", "svdb", "ludb", "synthetic")], random, excerpts
    ):
        if random.random() < 0.15:
            runs.scatter(excerpt, random)
        material.noises.disturb(excerpt, random)
        at_s, features = _suspects(Samples(excerpt.samples, rate_hz=excerpt.rate_hz, unit="mV"), models)
        known = ~within(at_s, excerpt.unknown, 2, 3)
        found += _by_labels(at_s[known], features[known], excerpt.beats_s, excerpt.labels, 0.4)
    return [bag for bag in found if len(bag[0])]


def train_verifier(card: Card, examples: Sequence[Bag]) -> Model:
    """Logistic regression. Each bag is stood for by its most convincing run, since one is enough to alarm."""
    everything = np.concatenate([rows for rows, _, _ in examples])
    center, scale = everything.mean(axis=0), everything.std(axis=0) + 1e-6
    truth = np.array([true for _, true, _ in examples])
    weights = np.array([weight for _, _, weight in examples]) * np.where(truth, _MISS_COST, 1)
    direction = np.eye(len(RUN_FEATURES))[0]
    for _ in range(4):
        best = np.array([rows[np.argmax(rows / scale @ direction)] for rows, _, _ in examples])
        estimator = LogisticRegression(C=0.03, max_iter=1000).fit((best - center) / scale, truth, weights)
        direction = estimator.coef_[0]
    return freeze.network(structs.replace(card, threshold=_THRESHOLD), estimator, center, scale)
