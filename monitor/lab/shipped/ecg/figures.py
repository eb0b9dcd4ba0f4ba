"""What a set of ECG models reaches on the held-out patients."""

import itertools
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np

from devices import Beats, Samples
from dsp.blocks import Array
from dsp.events import Alarm, Beat, Event, Index, settled
from monitor.config import BedConfig
from monitor.lab.scoring import AlarmScore, Counts, alarm_spans, match, percent, within
from monitor.lab.shipped.ecg import arrests
from monitor.lab.shipped.ecg.augment import NOISE_TEST_S
from monitor.lab.shipped.ecg.cases import HELD_OUT_KINDS, Patients
from monitor.lab.shipped.ecg.corpus import FIBRILLATION, ICU_ALARM_S, Record, records
from monitor.offline.analyze import analyze
from simulators.arrests import KINDS

_LEARNING_S = 300.0  # AAMI EC57 does not score the first five minutes
_NEARLY_ASYSTOLE_S = 3.9
_RATE_ALARMS = ("pause", "extreme_brady", "extreme_tachy", "hr_low", "hr_high")
_VENTRICULAR = ("vfib", "vtach")
_LETHAL = ("asystole", *_VENTRICULAR)
_REPEAT_S = 60.0
HANDHELD_WEIGHTS = {"A": 1, "~": 1, "N": 4, "O": 2}  # the records were thinned; these give the challenge's own mix
# Our alarms that agree with each alarm of an ICU monitor: the same one, or a graver one that holds it back.
AGREEING = {
    "Asystole": ("asystole",),
    "Bradycardia": ("extreme_brady", "asystole"),
    "Tachycardia": ("extreme_tachy", *_VENTRICULAR),
    "Ventricular_Tachycardia": _VENTRICULAR,
    "Ventricular_Flutter_Fib": _VENTRICULAR,
}


def configured(models: Path, **alarms: Any) -> BedConfig:
    return BedConfig(
        only=["rhythm"], analysis={name: {"models": str(models)} for name in ("beats", "rhythm")}, alarms=alarms
    )


def source(record: Record, channels: int = 3, samples: Array | None = None) -> Samples:
    x = record.samples[:, :channels] if samples is None else samples
    return Samples(x, rate_hz=record.rate_hz, unit=record.units[: x.shape[1]], names=record.names[: x.shape[1]])


def _scored(record: Record, events: list[Event], start_s: float, end_s: float) -> tuple[Array, Array, list[Beat]]:
    skipped = [(0, start_s), (end_s, np.inf), *record.spans(*FIBRILLATION)]
    beats = [event for event in settled(events) if isinstance(event, Beat)]
    keep, out = ~within(record.beats_s, skipped), within(np.array([beat.t for beat in beats]), skipped)
    return record.beats_s[keep], record.labels[keep], [b for b, skip in zip(beats, out, strict=True) if not skip]


def _silences(record: Record, least_s: float) -> list[tuple[float, float]]:
    return [(a, b) for a, b in itertools.pairwise(record.beats_s) if b - a > least_s]


def _detection(held_out: list[Record], noises: list[Record], models: Path) -> dict[str, Any]:
    clean, noisy, delays_s, lethal = Counts(), Counts(), [], AlarmScore()
    for record in held_out:
        events = analyze(source(record, 1), config=configured(models), strict=True)
        wanted_s, _, found = _scored(record, events, _LEARNING_S, np.inf)
        clean.add(len(match(wanted_s, np.array([b.t for b in found]))[0]), len(wanted_s), len(found))
        delays_s += [beat.at - beat.t for beat in found]
        rate, n = int(record.rate_hz), int(NOISE_TEST_S * record.rate_hz)
        rows = (record.beats_s[5:300, None] * rate).astype(int) + np.arange(-rate // 20, rate // 20)
        power = np.median(np.ptp(record.samples[rows, 0], axis=1)) ** 2 / 8
        for noise in (r.samples[:n, :1] for r in noises if r.name != "bw"):
            x = record.samples[: n + 60 * rate, :1].copy()
            x[-n:] += (noise - noise[0]) * np.sqrt(power / noise.reshape(-1, rate).var(axis=1).mean() / 10**0.6)
            events = analyze(source(record, samples=x), config=configured(models), strict=True)
            wanted_s, _, found = _scored(record, events, 60, 59 + NOISE_TEST_S)
            noisy.add(len(match(wanted_s, np.array([b.t for b in found]))[0]), len(wanted_s), len(found))
            excused = record.spans("(VT") + _silences(record, _NEARLY_ASYSTOLE_S)
            lethal.blame(alarm_spans(events, _LETHAL), excused, NOISE_TEST_S)
    delay_s = dict(zip(("median_delay_s", "p99_delay_s"), np.percentile(delays_s, [50, 99]).round(2), strict=True))
    in_noise = {"false_lethal_alarms": lethal.false, "hours": round(lethal.watched_s / 3600, 1)}
    return {"beats": clean.figures() | delay_s, "beats_at_6_db": noisy.figures() | in_noise}


def true_runs(record: Record) -> list[tuple[float, float]]:
    """Runs of five or more ventricular beats over 100 bpm, by the record's labels."""
    edges = np.flatnonzero(np.diff(np.r_[0, record.labels == "V", 0])).reshape(-1, 2)
    runs = (record.beats_s[a:b] for a, b in edges if b - a >= 5)
    return [(t[0], t[-1]) for t in runs if (t[4:] - t[:-4]).min() < 2.4]


def _starts(events: list[Event]) -> list[Alarm]:
    return [event for event in events if isinstance(event, Alarm) and event.phase == "start"]


def _holter(held_out: list[Record], models: Path, scores: dict[str, AlarmScore]) -> dict[str, Any]:
    """Rate alarms are true where the annotated beats give them too; their delay counts from then."""
    labelled, heard, rate_alarms, repeats = {"V": Counts(), "S": Counts()}, Counter[str](), 0, 0
    for record in held_out:
        events = analyze(source(record), config=configured(models), strict=True)
        heard.update(key for alarm in _starts(events) for key in (alarm.priority, alarm.code))
        for spans in (alarm_spans(events, [code]) for code in _RATE_ALARMS if code != "pause"):
            rate_alarms += len(spans)
            repeats += sum(b[0] - a[1] < _REPEAT_S for a, b in itertools.pairwise(spans))
        wanted_s, labels, found = _scored(record, events, _LEARNING_S, np.inf)
        called = np.array([beat.label for beat in found])
        i, j = match(wanted_s, np.array([beat.t for beat in found]))
        for label, counts in labelled.items():
            unscored = (np.isin(labels[i], ["F", "Q"]) & (called[j] == label)).sum()
            hit = ((labels[i] == label) & (called[j] == label)).sum()
            counts.add(hit, (labels == label).sum(), (called == label).sum() - unscored)
        truth = analyze(Beats(record.beats_s), only="rhythm", strict=True)
        ventricular = record.spans(*FIBRILLATION, "(VT") + true_runs(record)
        for code in _RATE_ALARMS:
            graver = {"hr_low": ["extreme_brady"], "hr_high": ["extreme_tachy", "vtach"], "extreme_tachy": ["vtach"]}
            either = [code, *graver.get(code, ())]
            scores[code].catch(alarm_spans(truth, [code]), alarm_spans(events, either))
            scores[code].blame(alarm_spans(events, [code]), alarm_spans(truth, either), record.duration_s)
        scores["vtach"].catch(true_runs(record), alarm_spans(events, _VENTRICULAR))
        scores["asystole"].catch(_silences(record, 4.0), alarm_spans(events, ["asystole"]))
        for code in _LETHAL:
            excused = _silences(record, _NEARLY_ASYSTOLE_S) if code == "asystole" else ventricular
            scores[code].blame(alarm_spans(events, [code]), excused, record.duration_s)
    days = sum(record.duration_s for record in held_out) / 86400
    return {f"{label}_beats": counts.figures() for label, counts in labelled.items()} | {
        "hours": round(24 * days, 1),
        "alarms_per_24h": {key: round(count / days, 1) for key, count in heard.most_common()},
        "repeated_rate_alarms": f"{repeats} of {rate_alarms}",
    }


def _scores() -> dict[str, AlarmScore]:
    return {code: AlarmScore() for code in (*_LETHAL, *_RATE_ALARMS)}


def _supraventricular(held_out: list[Record], models: Path) -> dict[str, Any]:
    scores = _scores()
    return _holter(held_out, models, scores) | {"alarms": {code: score.figures() for code, score in scores.items()}}


def _handheld(held_out: list[Record], models: Path) -> dict[str, Any]:
    table: Counter[tuple[str, str]] = Counter()
    for record in held_out:
        events = analyze(source(record), config=configured(models), strict=True)
        *_, last = (e.values["name"] for e in events if isinstance(e, Index) and e.name == "rhythm")
        table.update((record.reading, key) for key in ["all", last, *["lethal"] * bool(alarm_spans(events, _LETHAL))])
    called = sum(weight * table[reading, "afib"] for reading, weight in HANDHELD_WEIGHTS.items())
    return {
        "records": len(held_out),
        "afib_sensitivity_pct": percent(table["A", "afib"], table["A", "all"]),
        "afib_f1_pct": percent(2 * table["A", "afib"], table["A", "all"] + called),
        "normal_with_lethal_alarm": f"{table['N', 'lethal']} of {table['N', 'all']}",
        "noisy_with_lethal_alarm": f"{table['~', 'lethal']} of {table['~', 'all']}",
    }


def _generated(held_out: list[Record], models: Path) -> dict[str, Any]:
    patients, random = Patients(held_out), np.random.default_rng(16)
    trained_on = [kind for kind in KINDS if kind not in HELD_OUT_KINDS]
    return {
        name: arrests.figures(patients.cases(random, count, kinds), configured(models))
        for name, kinds, count in (("trained_kinds", trained_on, 1500), ("held_out_kinds", HELD_OUT_KINDS, 500))
    }


def _malignant(held_out: list[Record], models: Path, scores: dict[str, AlarmScore]) -> None:
    for record in held_out:
        events = analyze(source(record), config=configured(models), strict=True)
        raised = alarm_spans(events, _VENTRICULAR)
        scores["vfib"].catch([(a, b) for a, b in record.spans(*FIBRILLATION) if b - a >= 10], raised)
        scores["vtach"].catch([(a, b) for a, b in record.spans("(VT") if b - a >= 3], raised)
        excused = record.spans(*FIBRILLATION, "(VT", "(NOISE", "(ASYS")
        scores["vfib_around_arrests"].blame(alarm_spans(events, ["vfib"]), excused, record.duration_s)


def _icu(held_out: list[Record], models: Path, channels: int) -> dict[str, Any]:
    table: Counter[tuple[str, bool, bool]] = Counter()
    delays_s, unknown = [], 0
    for record in held_out:
        assert record.alarm
        events, (kind, true) = analyze(source(record, channels), config=configured(models), strict=True), record.alarm
        agreed = any(end_s > record.duration_s - ICU_ALARM_S for _, end_s in alarm_spans(events, AGREEING[kind]))
        table.update([(kind, true, agreed), ("all", true, agreed)])
        unknown += len(alarm_spans(events, ["rhythm_unknown"]))
        if kind == "Asystole" and true:
            delays_s += [alarm.at - alarm.t for alarm in _starts(events) if alarm.code == "asystole"]
    figures: dict[str, Any] = {
        kind: {
            "true_kept": f"{table[kind, True, True]} of {table[kind, True, True] + table[kind, True, False]}",
            "false_avoided": f"{table[kind, False, False]} of {table[kind, False, False] + table[kind, False, True]}",
        }
        for kind in (*AGREEING, "all")
    }
    right = table["all", True, True] + table["all", False, False]
    figures["score"] = percent(right, right + table["all", False, True] + 5 * table["all", True, False])
    figures["asystole_median_delay_s"] = round(float(np.median(delays_s)), 1) if delays_s else None
    figures["rhythm_unknown_per_24h"] = round(86400 * unknown / sum(record.duration_s for record in held_out), 1)
    return figures


def measure(data: Path, models: Path) -> dict[str, Any]:
    names = "mitdb", "svdb", "cudb", "vfdb", "challenge-2015", "challenge-2017", "ludb", "ptb-xl-rhythm"
    mitdb, svdb, cudb, vfdb, icu, handheld, ludb, ptb = ([r for r in records(data, n) if r.held_out] for n in names)
    scores = _scores() | {"vfib_around_arrests": AlarmScore(grace_s=15)}
    figures = _detection(mitdb, records(data, "nstdb-noise"), models) | _holter(mitdb, models, scores)
    _malignant(cudb + vfdb, models, scores)
    figures["alarms"] = {code: score.figures() for code, score in scores.items()}
    for name, score, held_out in (("svdb", _supraventricular, svdb), ("handheld", _handheld, handheld)):
        figures |= {name: score(held_out, models), f"{name}_sealed": score([r for r in held_out if r.sealed], models)}
    figures["generated"] = _generated(mitdb + svdb + cudb + vfdb + ludb + ptb, models)
    return figures | {"icu": _icu(icu, models, 3), "icu_without_pulse": _icu(icu, models, 2)}
