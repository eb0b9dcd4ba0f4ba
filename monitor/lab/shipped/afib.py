"""The AF model: trained on ltafdb, sinus rhythm and atrial ectopy, and measured on subjects it never saw."""

import warnings
from collections import defaultdict
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from msgspec import Struct

from devices.arrays import Beats
from devices.source import Options, Recording
from dsp.blocks import Array
from dsp.ecg import afib
from dsp.ecg import beats as beat_analysis
from dsp.ecg.afib_features import NAMES, Irregularity
from dsp.ecg.given import GAP_S
from dsp.events import Episode
from dsp.models import Card, Model, shipped
from dsp.stage import Condition, Context, Finding, Span
from monitor.alarms.rules import RULES
from monitor.config.sources import open_recording
from monitor.lab import databases
from monitor.lab.folds import deal, splits
from monitor.lab.learners import freeze

Spans = list[tuple[float, float]]

# The halves of mitdb by de Chazal et al. (2004), without the paced records. The first set the weight of the P wave.
MITDB_TUNING = "101 106 108 109 112 114 115 116 118 119 122 124 201 203 205 207 208 209 215 220 223 230"
MITDB_TEST = "100 103 105 111 113 117 121 123 200 202 210 212 213 214 219 221 222 228 231 232 233 234"
_SAMPLED = 0.15  # neighbouring rows say much the same


class Case(Struct):
    record: Path
    times_s: Array
    labels: Array
    afib: Spans
    flutter: Spans


def cases(records: Iterable[Path], extension: str, rhythms: bool = False) -> Iterator[Case]:
    for record in records:
        times_s, labels = databases.beats(record, extension)
        spans = [databases.rhythm_spans(record, name, times_s[-1]) if rhythms else [] for name in ("(AFIB", "(AFL")]
        yield Case(record, times_s, labels, *spans)


def _variants(case: Case, sinus: Case, random: np.random.Generator) -> Iterator[tuple[Array, Array]]:
    """The record as it is and as it might have been, each as intervals in seconds and whether they are AF."""
    times_s, rr_s = case.times_s[1:], np.diff(case.times_s)
    truth, n = databases.inside(times_s, case.afib), len(rr_s)

    def spells(low: float, high: float, beats: int = 200) -> Array:
        return np.repeat(random.uniform(low, high, n // beats + 1), beats)[:n]

    def now_and_then(most: float) -> Array:
        return random.random(n) < most * spells(0, 1) ** 2

    yield rr_s, truth
    if case.record.parent.name == "svdb":  # short records of what is hardest to tell, so they come many times
        for _ in range(12):
            usual_s = np.median(rr_s)
            altered_s = usual_s * (rr_s / usual_s) ** random.uniform(0.8, 1.2) * random.uniform(0.7, 1.3)
            yield altered_s + random.normal(0, 0.004, n), truth
        return
    conducted = np.isin(case.labels, ("N", "S"))
    kept = conducted[1:] & conducted[:-1]
    yield rr_s[kept] * random.uniform(0.8, 1.25), truth[kept]
    # A poor detector: jitter, missed beats and false ones.
    false_s = (times_s - random.uniform(0.3, 0.7, n) * rr_s)[now_and_then(0.08)]
    seen_s = np.sort(np.r_[times_s[~now_and_then(0.08)], false_s])
    jittered_s = np.diff(seen_s + random.normal(0, 0.004, len(seen_s)))
    yield jittered_s * random.uniform(0.8, 1.25), databases.inside(seen_s[1:], case.afib)
    # Patient simulators, with which monitors are tested, play a short stretch in a loop, often fast.
    beat = np.arange(n // 3)
    looped = 3 * (beat - beat % 300) + beat % 300 % spells(14, 34, 300)[: len(beat)].astype(int)
    looped = np.minimum(looped, n - 1)
    yield rr_s[looped] * spells(0.55, 1.1, 300)[: len(beat)], truth[looped]
    if case.afib:
        yield rr_s * random.uniform(1.1, 1.5), truth
        # Onsets and ends are too rare to learn from, so AF is cut into another subject's sinus rhythm.
        own = truth & (spells(0, 1, 70) < 0.5)
        yield np.where(own, rr_s, np.resize(np.diff(sinus.times_s), n))[truth], own[truth]
        return
    # Premature beats, which reset the sinus node or leave it alone.
    lost_s = now_and_then(0.35) * rr_s * (spells(0.2, 0.45) + random.normal(0, 0.04, n))
    yield rr_s - lost_s + np.roll(lost_s, 1) * random.choice((0.2, 0.5, 1.0)), truth
    # The deep sinus arrhythmia of the young: the subject's own made larger, and uneven breaths of 3 to 6 beats.
    log_rr = np.log(np.minimum(rr_s, GAP_S))
    trend = np.convolve(np.pad(log_rr, 10, "edge"), np.ones(21) / 21, "valid")
    yield np.exp(trend + (log_rr - trend) * random.uniform(1.5, 2.5)), truth
    # Regular tachycardia, of which these subjects have none.
    yield (spells(0.24, 0.55, 300) * np.exp((log_rr - trend) * spells(0, 0.4, 300)))[beat], truth[beat]
    phase = np.cumsum(2 * np.pi / spells(3, 6, 600) * (1 + 0.1 * random.standard_normal(n)))
    yield rr_s * np.exp(0.1 + spells(0.03, 0.18, 600) * spells(0.6, 1.2, 5) * np.sin(phase)), truth


def examples(case: Case, sinus: Case, seed: int) -> tuple[Array, Array]:
    """Rows of features and their truth, with most room for the rows that are hard to tell."""
    random, rows, truths = np.random.default_rng(seed), [], []
    for rr_s, afib_at in _variants(case, sinus, random):
        times_s, beat = np.cumsum(rr_s), np.arange(len(rr_s))
        intervals = np.column_stack([times_s, times_s, 1000 * rr_s, beat, np.full(len(rr_s), np.nan)])
        # The breaks teach it partly filled windows.
        x, about = Irregularity().feed(intervals[(rr_s <= GAP_S) & (beat % 3000 < 2900)])
        truth = afib_at[about[:, 2].astype(int)]
        weight = np.where(truth, 0.4, 0.1 + np.minimum(x[:, NAMES.index("step_28")] / 0.08, 1.0) ** 2)
        chosen = random.random(len(x)) < _SAMPLED * weight
        rows.append(x[chosen].astype(np.float32))
        truths.append(truth[chosen])
    return np.concatenate(rows), np.concatenate(truths)


def training_cases(data: Path) -> list[Case]:
    return [
        *cases(databases.records(data, "ltafdb"), "atr", rhythms=True),
        *cases(databases.records(data, "nsr2db")[::2], "ecg"),
        *cases(databases.records(data, "apnea-ecg", "[abc][0-9][0-9]"), "qrs"),
        # svdb has no rhythm labels, but no beat of AF is labelled premature.
        *(case for case in cases(databases.records(data, "svdb"), "atr") if (case.labels == "S").mean() > 0.02),
    ]


def fit(x: Array, truth: Array) -> Model:
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.neural_network import MLPClassifier

    center, scale = x.mean(0), x.std(0)
    learner = MLPClassifier((48, 16), alpha=0.05, batch_size=512, max_iter=10, random_state=0, warm_start=True)
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        learner.fit((x - center) / scale, truth)
        learner.set_params(learning_rate_init=1e-4, max_iter=3).fit((x - center) / scale, truth)
    card = Card(
        task="afib",
        features=list(NAMES),
        data="From PhysioNet: Long Term AF Database (Petrutiu, Sahakian and Swiryn 2007; annotated by "
        "MEDICALgorithmics), Normal Sinus Rhythm RR Interval Database (Stein and Goldsmith), Apnea-ECG Database "
        "(Penzel et al. 2000), MIT-BIH Supraventricular Arrhythmia Database (Greenwald 1990)",
        licence="ODC-By 1.0",
        split="Trained and tuned on ltafdb, svdb, every other nsr2db record and the a, b and c nights; the figures "
        "are from afdb and the other nsr2db records",
        figures={},
        rebuild="bedside train --shipped afib --data DIR --out dsp/weights",
    )
    return freeze.network(card, learner, center, scale)


def detect(recording: Recording, model: Model, end_s: float) -> tuple[Spans, Spans]:
    """The episodes and the alarms that the live stages give."""
    limits = {"afib": {"seconds": RULES["afib"].limits["seconds"].default}}
    context = Context(channels=recording.channels, limits=limits, settings=beat_analysis.Settings())
    stages = [*beat_analysis.stages(context), afib.AfibDetector(model), afib.AfibAlarm(context)]
    episodes: dict[str, tuple[float, float]] = {}
    alarms: Spans = []
    for batch in recording.batches():
        findings: list[Finding] = []
        for stage in stages:
            findings += list(stage.feed(Span(batch.blocks, batch.end_s, findings)))
        for finding in findings:
            if type(finding) is Episode and finding.kind == "afib":
                episodes[finding.id] = finding.t, end_s if finding.end is None else finding.end
            elif type(finding) is Condition and finding.code == "afib":
                if not finding.present:
                    alarms[-1] = alarms[-1][0], finding.at + RULES["afib"].clear_s
                elif alarms and alarms[-1][1] > finding.at:  # back before the alarm had cleared
                    alarms[-1] = alarms[-1][0], end_s
                else:
                    alarms.append((finding.at, end_s))
    return list(episodes.values()), alarms


def score(results: Iterable[tuple[Case, Spans, Spans]]) -> dict[str, Any]:
    """Seconds of flutter are not scored. An alarm is false if there was no AF or flutter in the minute before it."""
    counts, delays_s, false, alarmed, records = np.zeros(4), [], 0, 0, 0
    for case, episodes, alarms in results:
        seconds = np.arange(case.times_s[0], case.times_s[-1])
        seconds = seconds[~databases.inside(seconds, case.flutter)]
        counts += np.bincount(2 * databases.inside(seconds, case.afib) + databases.inside(seconds, episodes), None, 4)
        false += sum(not any(a <= at <= b + 60 for a, b in case.afib + case.flutter) for at, _ in alarms)
        alarmed, records = alarmed + len(alarms), records + 1
        for start_s, end_s in case.afib:
            if end_s - start_s >= 120:
                during = (max(at - start_s, 0.0) for at, over_s in alarms if over_s > start_s and at < end_s)
                delays_s.append(min(during, default=np.inf))
    _, wrong, missed, found = counts
    figures = {"records": records, "hours": counts.sum() / 3600, "alarms": alarmed, "false_alarms": false}
    figures["false_alarms_per_24h"] = false * 86400 / counts.sum()
    figures["specificity_percent"] = 100 - 100 * wrong / counts[:2].sum()
    if delays_s:
        delays = np.array(delays_s)
        fresh = delays[(delays > 0) & np.isfinite(delays)]  # not those that began under a standing alarm
        figures |= {
            "sensitivity_percent": 100 * found / (found + missed),
            "precision_percent": 100 * found / (found + wrong),
            "episodes_of_2_min": len(delays),
            "alarmed_percent": 100 * np.isfinite(delays).mean(),
            "alarmed_within_90_s_percent": 100 * (delays <= 90).mean(),
            "median_delay_s": np.median(fresh),
        }
    return {name: round(float(value), 2) for name, value in figures.items()}


def from_beats(chosen: Iterable[Case], model: Model) -> dict[str, Any]:
    return score((case, *detect(Beats(case.times_s), model, case.times_s[-1])) for case in chosen)


def from_ecg(chosen: Iterable[Case], model: Model) -> dict[str, Any]:
    opened = ((case, open_recording(case.record.with_suffix(".hea"), Options())) for case in chosen)
    return score((case, *detect(recording, model, case.times_s[-1])) for case, recording in opened)


def _held_out(data: Path, model: Model) -> dict[str, Any]:
    return {
        "afdb": from_beats(cases(databases.records(data, "afdb"), "qrs", rhythms=True), model),
        "nsr2db": from_beats(cases(databases.records(data, "nsr2db")[1::2], "ecg"), model),
    }


def _examples(training: list[Case]) -> list[tuple[Array, Array]]:
    sinus = [case for case in training if case.record.parent.name in ("nsr2db", "apnea-ecg")]
    return [examples(case, sinus[k % len(sinus)], k) for k, case in enumerate(training)]


def _trained(chosen: Iterable[tuple[Array, Array]]) -> Model:
    return fit(*map(np.concatenate, zip(*chosen, strict=True)))


def _in_folds(data: Path) -> dict[str, Any]:
    """Each record of ltafdb and svdb under a model that was trained without it."""
    training = training_cases(data)
    made, results = _examples(training), defaultdict(list)
    for own, out in splits(deal(np.arange(len(training)), 3, seed=0)):
        model = _trained(made[k] for k in own)
        for case in (training[k] for k in out if training[k].record.parent.name in ("ltafdb", "svdb")):
            found = detect(Beats(case.times_s), model, case.times_s[-1])
            results[f"{case.record.parent.name}_in_folds"].append((case, *found))
    return {name: score(each) for name, each in results.items()}


def rebuild(data: Path, out: Path) -> None:
    model = _trained(_examples(training_cases(data)))
    model.card.figures = _held_out(data, model)
    model.save(out / "afib.npz")


def validate(data: Path) -> dict[str, Any]:
    model = shipped("afib")
    mitdb = [record for record in databases.records(data, "mitdb") if record.name in MITDB_TEST.split()]
    return (
        _held_out(data, model)
        | _in_folds(data)
        | {
            "hugcdn_controls": from_beats(cases(databases.records(data, "hugcdn", "C*"), "qrs"), model),
            "mitdb_beat_times": from_beats(cases(mitdb, "atr", rhythms=True), model),
            "mitdb_ecg": from_ecg(cases(mitdb, "atr", rhythms=True), model),
        }
    )
