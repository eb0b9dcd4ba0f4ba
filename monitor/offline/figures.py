"""The figures of a recording as one flat row. A part that the recording does not have gives no keys."""

import math
import re
from collections import Counter
from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from dsp.blocks import Array, Kind
from dsp.events import Index, plain
from dsp.vitals.oximetry import Oximetry
from monitor.alarms.rules import RANK
from monitor.config.analyses import ANALYSES
from monitor.offline.holter import Holter
from monitor.offline.review import Occurrence
from monitor.offline.stretches import Stretch, common, seconds, without
from monitor.offline.tally import FIGO, Tally

if TYPE_CHECKING:
    from monitor.offline.whole_hrv import WholeHrv

Row = dict[str, Any]

RESTING_S = 60.0  # an ECG no longer than this is read as a resting one
NIGHT_S = 1800.0  # less than this is no sleep to speak of
SHAPES = ("early", "variable", "late", "prolonged")
LVH_CRITERIA = ("sokolow_lyon", "cornell", "cornell_product", "gubner", "peguero_lo_presti", "romhilt_estes")
# The prefix in the row, with the index, its key, and the unit that ends the row's keys.
VITALS = {
    "pulse": ("pulse", "bpm", "bpm"),
    "systolic": ("pressure", "systolic_mmhg", "mmhg"),
    "diastolic": ("pressure", "diastolic_mmhg", "mmhg"),
    "mean_pressure": ("pressure", "mean_mmhg", "mmhg"),
    "resp": ("respiration", "rate_per_min", "per_min"),
    "spo2": ("spo2", "percent", "pct"),
}
_MOST_CRITICAL = 40  # more kinds than Bedside has of its own
_BEATS = {"N": "normal", "S": "supraventricular", "V": "ventricular", "F": "fusion", "Q": "unclassified"}
_HRV = ("mean_nn_ms", "sdnn_ms", "sdann_ms", "rmssd_ms", "pnn50_pct", "lf_ms2", "hf_ms2", "lf_hf")


def percent(part: float, whole: float) -> float | None:
    return 100 * part / whole if whole else None


def _median(values: Array) -> float | None:
    return float(np.median(values)) if len(values) else None


def _doubt(index: Index) -> str | None:
    return None if index.validity == "valid" else f"{index.validity}: {index.reason}"


def by_gravity(alarms: Sequence[Occurrence]) -> list[Occurrence]:
    """An arrest first, then by priority, and the patient before the equipment; of equals, the earliest."""

    def gravity(each: Occurrence) -> tuple[bool, int, bool]:
        return each.first.code in ("asystole", "vfib"), RANK[each.priority], each.first.category == "physiological"

    return sorted(alarms, key=gravity, reverse=True)


class Figures:
    def __init__(self, tally: Tally) -> None:
        self.tally, self.counted = tally, tally.counted
        self.counted_s = seconds(self.counted)
        self.resting = tally.has_ecg and tally.end_s <= RESTING_S
        # The prefix of each fetal channel's keys.
        fetal = [channel for name, channel in tally.last if name == "fhr"]
        self.fetuses = {f"fhr{k + 1}" if k else "fhr": channel for k, channel in enumerate(fetal)}

    @cached_property
    def holter(self) -> Holter | None:
        return Holter(self.tally) if self.tally.kinds & {Kind.ECG, Kind.BEATS} else None

    @cached_property
    def hrv(self) -> "WholeHrv | None":
        tally = self.tally
        if ("hrv", None) not in tally.last or self.resting:
            return None
        from monitor.offline.whole_hrv import series_hrv  # only now is its analysis sure to be loaded

        settings = ANALYSES["hrv"].settings(tally.settings.get("analysis", {}).get("hrv", {}))
        afib = tally.spans("afib")
        return series_hrv(tally.beats, afib=afib, span=tally.span, left_out=tally.left_out, settings=settings)

    @cached_property
    def critical(self) -> list[list[Occurrence]]:
        """The high alarms of each kind, the gravest kind first. A device's texts may differ by their numbers alone."""
        kinds: dict[str, list[Occurrence]] = {}
        for each in by_gravity([*self.tally.alarms.values(), *self.tally.alerts.values()]):
            stopped = each.first.code == "monitor_stopped" and each.first.at >= self.tally.end_s - 1  # as most end
            if each.priority == "high" and not stopped:
                kind = re.sub(r"\b[\d.]+", "", each.message) if each.first.code == "device_alert" else each.first.code
                kinds.setdefault(kind, []).append(each)
        return list(kinds.values())[:_MOST_CRITICAL]

    @cached_property
    def row(self) -> Row:
        tally = self.tally
        row: Row = {"start": tally.start and tally.start.replace(tzinfo=None).isoformat(" ", "seconds")}
        row |= {"duration_s": tally.end_s, **self._alarms(), **self._heart(), **self._complex(), **self._variability()}
        row |= self._night() | self._vitals()
        for prefix, channel in self.fetuses.items():
            row |= {f"{prefix}_{key}": value for key, value in self._fetus(channel).items()}
        if self.fetuses:
            row |= self._contractions()
        for key, reading in tally.readings.items():
            row |= {f"device_{end}_{key}": getattr(reading, end) for end in ("lowest", "highest", "last")}
        return {key: round(value, 3) if isinstance(value, float) else value for key, value in plain(row).items()}

    def valid(self, name: str, key: str, channel: str | None = None) -> tuple[Array, Array]:
        """The times and the values that count."""
        times_s, values, valid = self.tally.series[name, key, channel].during(self.counted)
        return times_s[valid], values[valid]

    def _coverage(self, prefix: str, usable: Sequence[Stretch]) -> Row:
        gap = max(without(self.counted, usable), key=lambda gap: gap[1] - gap[0], default=None)
        return {
            f"{prefix}usable_pct": percent(seconds(common(usable, self.counted)), self.counted_s),
            f"{prefix}longest_gap_s": gap[1] - gap[0] if gap else 0.0,
            f"{prefix}longest_gap_at_s": gap and gap[0],
        }

    def _alarms(self) -> Row:
        alarms, alerts = by_gravity(list(self.tally.alarms.values())), self.tally.alerts
        grave = [own[0].message if own[0].first.code == "device_alert" else own[0].first.code for own in self.critical]
        grave += ["rhythm not watched"] * bool(self.holter and not self.holter.watched)
        row: Row = {"critical": "; ".join(dict.fromkeys(grave))}
        row |= {f"alarms_{p}": sum(alarm.priority == p for alarm in alarms) for p in reversed(RANK)}
        row["alarms"] = ", ".join(f"{n} {code}" for code, n in Counter(a.first.code for a in alarms).items())
        row["active_at_end"] = ", ".join(dict.fromkeys(a.first.code for a in alarms if a.ended_s is None))
        return row | ({"device_alerts": len(alerts)} if alerts else {})

    def _heart(self) -> Row:
        tally, holter = self.tally, self.holter
        if holter is None or not (holter.watched or len(tally.beats)):
            return {}
        counts = holter.count(self.counted)
        row = self._coverage("", holter.usable) | {"beats": sum(counts.labels.values()), "hr_mean_bpm": counts.mean_bpm}
        if holter.labelled:
            row |= {f"beats_{name}": counts.labels[label] for label, name in _BEATS.items()}
            row["beats_paced"] = counts.paced
        if tally.has_ecg and not holter.watched:  # nothing has told noise, VF and asystole apart
            return row
        for name, extreme in (("lowest", counts.lowest), ("highest", counts.highest)):
            row |= zip((f"hr_{name}_bpm", f"hr_{name}_at_s"), extreme or (None, None), strict=True)
        row |= {"pauses": counts.pauses if counts.longest else None}
        row |= zip(("longest_pause_s", "longest_pause_at_s", "longest_pause_open"), counts.longest or [None] * 3)  # noqa: B905
        for label, runs in counts.runs.items() if holter.labelled else ():
            longest = max((run for run in runs if run.beats > 2), default=None)
            prefix, couplets = label.lower(), sum(run.beats == 2 for run in runs)
            row |= {f"{prefix}_couplets": couplets, f"{prefix}_runs": len(runs) - couplets}
            row |= zip([f"{prefix}_longest_run_{x}" for x in ("beats", "bpm", "at_s")], longest or [None] * 3)  # noqa: B905
        if ("afib_burden", None) in tally.last:
            afib = common(tally.spans("afib"), self.counted)
            row |= {"afib_pct": percent(counts.afib_s, counts.measured_s), "afib_episodes": len(afib)}
            row["afib_longest_s"] = max((b - a for a, b in afib), default=0.0)
        if tally.has_ecg:
            spans = {"asystole": holter.asystoles, "vfib": holter.vfib, "vtach": tally.spans("vtach")}
            row |= {f"{kind}_s": float(seconds(common(own, self.counted))) for kind, own in spans.items()}
        if rhythm := tally.last.get(("rhythm", None)):
            row["last_rhythm"] = rhythm.values.get("name")
        return row

    def _complex(self) -> Row:
        """Of a resting ECG the last measurement, which rests on all of it; otherwise the median of the valid ones."""
        tally = self.tally
        if (intervals := tally.last.get(("intervals", None))) is None:
            return {}
        keys = [key for name, key, _ in tally.series if name == "intervals"]
        if self.resting:
            row = {key: intervals.values.get(key) for key in keys} | {"intervals_doubt": _doubt(intervals)}
        else:
            sure = len(self.valid("intervals", "qrs_ms")[1]) > 0
            columns = {key: tally.series["intervals", key, None].during(self.counted) for key in keys}
            row = {key: _median(values[valid | (not sure)]) for key, (_, values, valid) in columns.items()}
            row["intervals_doubt"] = None if sure else _doubt(tally.latest.get(("intervals", None), intervals))
        lvh = (tally.last if self.resting else tally.latest).get(("lvh", None))
        if lvh and lvh.values.get("probability") is not None:
            met = ", ".join(key for key in LVH_CRITERIA if lvh.values.get(key))
            row |= {"lvh_probability": lvh.values["probability"], "lvh_criteria": met, "lvh_doubt": _doubt(lvh)}
        return row

    def _variability(self) -> Row:
        if self.hrv is None:
            return {}
        index = self.hrv.index
        row = {key: index.values[key] for key in _HRV}
        return row | {"hrv_intervals": index.values["nn_count"], "hrv_doubt": _doubt(index)}

    def _night(self) -> Row:
        night = self.tally.last.get(("apnea_night", None))
        if night is None or self.tally.end_s < NIGHT_S:
            return {}
        flags = self.valid("apnea_minute", "apnea")[1]
        own = night.values.get("valid_minutes") == len(flags)  # its class is of the last 12 hours, uncorrected
        return {
            "apnea_minutes": int(flags.sum()),
            "apnea_judged_minutes": len(flags),
            "apnea_minutes_per_h": 60 * flags.mean() if 60 * len(flags) >= NIGHT_S else None,
            "apnea_severity": night.values.get("severity") if own else None,
            "apnea_doubt": _doubt(night) if own else None,
        }

    def _vitals(self) -> Row:
        row: Row = {}
        for prefix, (name, key, unit) in VITALS.items():
            if (name, None) not in self.tally.last:
                continue
            series = self.tally.series[name, key, None]
            times_s, values = self.valid(name, key)
            if prefix not in ("systolic", "diastolic"):
                row |= self._coverage(f"{prefix}_", series.stretches())
            row[f"{prefix}_median_{unit}"] = _median(values)
            for end, pick in (("lowest", np.argmin), ("highest", np.argmax)):
                found = (values[k := pick(values)], times_s[k]) if len(values) else (None, None)
                row |= zip((f"{prefix}_{end}_{unit}", f"{prefix}_{end}_at_s"), found, strict=True)
            if prefix in ("mean_pressure", "spo2"):  # in an arrest these are questionable, and matter most
                _, known, valid = series.during(self.counted)
                row[f"{prefix}_lowest_questionable_{unit}"] = None if valid.all() else known[~valid].min()
        if oximetry := self._oximetry():
            row |= {key: oximetry.values[key] for key in ("odi3_per_h", "odi4_per_h", "below_90_pct")}
            row["oximetry_doubt"] = _doubt(oximetry)
        return row

    def _oximetry(self) -> Index | None:
        """The analysis's own index, unless it is of other readings: in a later day's file, or after corrections."""
        if ("spo2", None) not in self.tally.last:
            return None
        times_s, values, _ = self.tally.series["spo2", "percent", None].during(self.counted)
        given = self.tally.latest.get(("oximetry", None))
        if given and abs(3600 * given.values["valid_h"] - len(values)) <= 2:
            return given
        oximetry, last_s = Oximetry(), -math.inf
        for time_s, value in zip(times_s.tolist(), values.tolist(), strict=True):
            if time_s - last_s > 1.5:
                oximetry.advance(time_s - 1, None, [])
            oximetry.advance(last_s := time_s, value, [])
        return oximetry.index(self.tally.end_s)

    def _fetus(self, channel: str | None) -> Row:
        tally = self.tally
        row = self._coverage("", tally.series["fhr", "bpm", channel].stretches())
        times_s, bpm = self.valid("fhr", "bpm", channel)
        row["last_bpm"], row["last_at_s"] = (bpm[-1], times_s[-1]) if len(bpm) else (None, None)
        baseline = self.valid("fhr", "baseline_bpm", channel)[1]
        row["baseline_bpm"] = _median(baseline)
        row["baseline_lowest_bpm"], row["baseline_highest_bpm"] = (
            np.sort(baseline)[[0, -1]] if len(baseline) else [None] * 2
        )
        row |= {
            key: _median(tally.series["ctg_class", key, channel].during(self.counted)[1])
            for key in ("variability_bpm", "stv_ms")
        }
        own = [episode for episode in tally.episodes if episode.channel == channel]
        falls = [episode for episode in own if episode.kind == "deceleration"]
        counts = {"accelerations": sum(episode.kind == "acceleration" for episode in own), "decelerations": len(falls)}
        counts |= {f"decelerations_{shape}": sum(fall.shape == shape for fall in falls) for shape in SHAPES}
        row |= counts if len(baseline) or falls else dict.fromkeys(counts)
        longest = max((((tally.end_s if e.end is None else e.end) - e.t, e.t) for e in falls), default=(None, None))
        row["longest_deceleration_s"], row["longest_deceleration_at_s"] = longest
        classes = tally.series["ctg_class", "figo", channel].during(self.counted)[1]
        row |= {f"{name}_min": int((classes == k).sum()) for k, name in enumerate(FIGO)}
        for key, name, value in (
            ("last_class", "ctg_class", "figo"),
            ("acidemia_probability", "acidemia_risk", "probability"),
        ):
            if index := tally.last.get((name, channel)):
                row |= {key: index.values.get(value), f"{key}_doubt": _doubt(index)}
        return row

    def _contractions(self) -> Row:
        rates = self.tally.series["ctg_class", "contractions_per_10min", self.fetuses["fhr"]].during(self.counted)[1]
        count = len(self.tally.spans("contraction"))
        return {
            "contractions": count if count or len(rates) else None,
            "contractions_median_per_10min": _median(rates),
            "contractions_highest_per_10min": rates.max() if len(rates) else None,
        }
