"""Episodes and false signals against the experts' marks in the FHRMA sets. Those are for evaluation only."""

import csv
from collections import Counter
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from devices.files import open_file
from devices.source import Options
from dsp.blocks import Array, Block
from dsp.events import Alarm, Episode, Event
from monitor.config import BedConfig
from monitor.offline.analyze import analyze

Spans = list[tuple[float, float]]

# Thresholds were chosen on every other recording, from the first.
HALVES = {"tuning_half": slice(0, None, 2), "other_half": slice(1, None, 2), "all": slice(None)}
_KINDS = {"ACC": "acceleration", "DEC": "deceleration"}


def table(path: Path) -> list[dict[str, str]]:
    return list(csv.DictReader(path.read_text(encoding="utf-8").splitlines()))


def _samples(path: Path) -> Array:
    batches = open_file(path, Options()).read()
    return np.concatenate([block.samples for batch in batches for block in batch.blocks if isinstance(block, Block)])


def _last_words(events: Iterable[Event], kind: str) -> list[Episode]:
    return list({e.id: e for e in events if isinstance(e, Episode) and e.kind == kind}.values())


def _spans(episodes: Iterable[Episode], end_s: float) -> Spans:
    return sorted((e.t, end_s if e.end is None else e.end) for e in episodes if e.end != e.t)


def match(wanted: Spans, found: Spans, lost: Array) -> Array:
    """Counts of matched, wanted and found events, by FHRMA's rule: 5 s of overlap, at most a third without signal."""
    wanted, found = (
        [(a, b) for a, b in spans if (part := lost[int(4 * a) : int(4 * b)]).size and part.mean() <= 1 / 3]
        for spans in (wanted, found)
    )
    free = list(found)
    for start, end in wanted:
        if pair := next((span for span in free if span[1] > start + 5 and end > span[0] + 5), None):
            free.remove(pair)
    return np.array([len(found) - len(free), len(wanted), len(found)])


def _scores(counts: Sequence[Array]) -> dict[str, float]:
    matched, wanted, found = np.sum(counts, axis=0)
    figures = {"f1": 2 * matched / (wanted + found), "sensitivity": matched / wanted, "precision": matched / found}
    return {f"{name}_percent": round(100 * value, 1) for name, value in figures.items()}


def event_agreement(folder: Path) -> dict[str, Any]:
    experts = table(folder / "expert-events.csv")
    offline = [row for row in table(folder / "peer-events.csv") if row["method"] == "wmfb_rerun"]
    counts: dict[tuple[str, str], list[Array]] = {}
    delays_s: dict[str, list[float]] = {kind: [] for kind in _KINDS.values()}
    withdrawn: Counter[str] = Counter()
    for path in sorted(folder.glob("*.fhr")):
        bpm = _samples(path)[:, 0]
        lost, end_s = ~((bpm >= 50) & (bpm <= 220)), len(bpm) / 4
        runs = {
            method: analyze(path, only="ctg", config=BedConfig(analysis={"ctg": {"baseline": method}}), strict=True)
            for method in ("weighted-median", "trimmed-mean")
        }
        for code, kind in _KINDS.items():
            wanted, peer = (
                [
                    (float(row["start_sample"]) / 4, float(row["end_sample"]) / 4)
                    for row in rows
                    if (row["record"], row["kind"]) == (path.stem, code)
                ]
                for rows in (experts, offline)
            )
            found = {method: _spans(_last_words(events, kind), end_s) for method, events in runs.items()}
            for method, spans in (found | {"wmfb": peer}).items():
                counts.setdefault((kind, method), []).append(match(wanted, spans, lost))
            announced = {e.id: e.at for e in reversed(runs["weighted-median"]) if isinstance(e, Episode)}
            for episode in _last_words(runs["weighted-median"], kind):
                withdrawn[kind] += episode.end == episode.t
                if episode.end != episode.t:
                    delays_s[kind].append(announced[episode.id] - episode.t)
    figures: dict[str, Any] = {
        kind: {
            "withdrawn_percent": round(100 * withdrawn[kind] / (withdrawn[kind] + len(delays)), 1),
            "announced_after_onset_s_median_p90": np.percentile(delays, (50, 90)).round(),
        }
        for kind, delays in delays_s.items()
    }
    for (kind, method), rows in counts.items():
        figures[kind][method] = {half: _scores(rows[chosen]) for half, chosen in HALVES.items()}
    return figures


def _mask(spans: Spans, count: int) -> Array:
    mask = np.zeros(count, bool)
    for start_s, end_s in spans:
        mask[round(4 * start_s) : round(4 * end_s)] = True
    return mask


def _false_signal_counts(path: Path, rows: list[dict[str, str]]) -> Counter[str]:
    samples, events = _samples(path), analyze(path, only="ctg", strict=True)
    heard, has_mother = np.isfinite(samples[:, :2]).T
    spans = {
        label: [(int(r["first_sample"]) / 4 - 0.25, int(r["last_sample"]) / 4) for r in rows if r["label"] == label]
        for label in ("true", "false")
    }
    true, false = (_mask(spans[label], len(heard)) & heard for label in ("true", "false"))
    marked = _mask(_spans(_last_words(events, "fhr_coincidence"), len(heard) / 4), len(heard))
    alarms = [e for e in events if isinstance(e, Alarm) and e.code == "fhr_coincidence"]
    ends_s = {e.id: e.at for e in alarms if e.phase == "end"}
    starts = [e for e in alarms if e.phase == "start"]
    sounding = _mask([(e.at, ends_s.get(e.id, len(heard) / 4)) for e in starts], len(heard))
    masks = {
        "true": true,
        "true_marked": true & marked,
        "false": false,
        "false_marked": false & marked,
        "beside": false & has_mother,
        "beside_marked": false & has_mother & marked,
    }
    counts = Counter({name: int(mask.sum()) for name, mask in masks.items()})
    for start_s, end_s in spans["false"]:
        if masks["beside"][round(4 * start_s) : round(4 * end_s)].sum() >= 4 * 60:
            counts.update(long=1, long_alarmed=int(sounding[round(4 * start_s) : round(4 * end_s) + 40].any()))
    for alarm in starts:
        minute = slice(max(0, round(4 * alarm.at) - 240), round(4 * alarm.at))
        counts["false_alarms"] += bool(true[minute].any() and not false[minute].any())
    return counts


def false_signals(folder: Path) -> dict[str, Any]:
    """Shares of the samples that the experts call false or true which are marked as the mother's."""
    rows = [row for row in table(folder / "intervals.csv") if row["channel"] == "FHR"]
    paths = sorted(folder.glob("*.fhrm"))
    counts = [_false_signal_counts(path, [row for row in rows if row["file"] == path.name]) for path in paths]
    figures = {}
    for half, chosen in HALVES.items():
        n = sum(counts[chosen], Counter[str]())
        figures[half] = {
            "false_marked_percent": round(100 * n["false_marked"] / n["false"], 1),
            "false_marked_with_maternal_rate_percent": round(100 * n["beside_marked"] / n["beside"], 1),
            "true_marked_percent": round(100 * n["true_marked"] / n["true"], 2),
            "stretches_of_a_minute_alarmed_of": [n["long_alarmed"], n["long"]],
            "false_alarms_in_true_hours": [n["false_alarms"], round(n["true"] / 14400, 1)],
        }
    return figures
