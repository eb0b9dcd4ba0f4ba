"""A recording's figures in words, for the terminal and for the report."""

from collections.abc import Iterator

from dsp.blocks import Kind
from monitor.alarms.rules import RANK
from monitor.console import clock, printable
from monitor.offline.figures import SHAPES, VITALS, Figures, Row, by_gravity
from monitor.offline.holter import PAUSE_S
from monitor.offline.stretches import common, seconds
from monitor.offline.tally import FIGO

Lines = Iterator[tuple[str, str]]

CRITICAL = "Critical"
_LISTED_ALARMS, _LISTED_READINGS = 20, 12
_NOTED_GAP_S = 4.0  # the heart could have stopped in it
_UNITS = {"bpm": "bpm", "mmhg": "mmHg", "per_min": "/min", "pct": "%"}
_VITALS = {"pulse": "Pulse", "mean_pressure": "Mean pressure", "resp": "Breathing", "spo2": "SpO2"}
_RHYTHMS = {
    "afib": "atrial fibrillation",
    "svt": "supraventricular tachycardia",
    "vtach": "ventricular tachycardia",
    "vfib": "ventricular fibrillation",
}


def share(percent: float) -> str:
    """Never rounded to none or to all."""
    return f"{percent:.0f} %" if 1 <= percent <= 99 or percent in (0, 100) else f"{min(max(percent, 0.1), 99.9):.1f} %"


def lasting(time_s: float) -> str:
    return f"{time_s:.1f} s" if time_s < 30 else f"{time_s:.0f} s" if time_s < 120 else clock(time_s)


def several(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def _filled(row: Row, *templates: str, between: str = ", ") -> str:
    """Those of the templates for which the row has every value."""
    known, parts = {key: value for key, value in row.items() if value not in (None, "")}, []
    for template in templates:
        try:
            parts.append(template.format_map(known))
        except KeyError:
            continue
    return between.join(parts)


class Summary:
    def __init__(self, figures: Figures) -> None:
        self._figures, self._tally = figures, figures.tally
        # Moments and lengths are put in words once, under their keys without the unit.
        self._row = row = dict(figures.row)
        for key, value in figures.row.items():
            if key.endswith("_s") and value is not None and not key.startswith("device_"):
                row[key[:-2]] = self._tally.moment(value) if key.endswith("_at_s") else lasting(value)

    def lines(self) -> list[tuple[str, str]]:
        """Each is a heading and its text. The gravest come first."""
        parts = [self._critical, self._heart, self._episodes, self._complex, self._variability, self._vitals]
        parts += [self._night, self._labour, self._device, self._alarms]
        return [(name, text) for part in parts for name, text in part() if text]

    def text(self, title: str) -> str:
        tally = self._tally
        start = f", from {self._row['start']}" if tally.start else ""
        lines = [f"{title}: {clock(tally.end_s)} of signal{start}", *(f"  {a}: {b}" for a, b in self.lines())]
        alarms = by_gravity([*tally.alarms.values(), *tally.alerts.values()])
        for each in sorted(alarms[:_LISTED_ALARMS], key=lambda each: each.first.at):
            length = "to the end" if each.ended_s is None else lasting(each.ended_s - each.first.at)
            lines.append(f"    {clock(each.first.at)}  {each.priority:6}  {each.message}, {length}")
        if more := len(alarms[_LISTED_ALARMS:]):
            lines.append(f"    and {more} more that are no graver; --events - lists them all")
        return "\n".join(map(printable, lines))

    def _critical(self) -> Lines:
        tally, holter = self._tally, self._figures.holter
        for own in self._figures.critical:
            first = min(own, key=lambda each: each.first.at)
            parts = [f"{first.message} at {tally.moment(first.first.at)}" + f" and {len(own) - 1} more" * bool(own[1:])]
            if first.first.state != "active":
                parts.append("latched from before")
            if exact := self._row.get(f"{own[0].first.code}_s"):
                parts.append(f"{lasting(exact)} in all")
            if out := sum(map(tally.is_left_out, own)):
                parts.append(f"{out} in what is left out")
            if any(each.ended_s is None for each in own):
                parts.append("still active at the end")
            yield CRITICAL, ", ".join(parts)
        if holter and not holter.watched:
            yield "Not watched", "arrests and arrhythmias were not looked for, as the analysis rhythm did not run"

    def _usable(self, prefix: str) -> str:
        row, gap_s = self._row, self._row[f"{prefix}longest_gap_s"]
        text = f"{share(row[f'{prefix}usable_pct'] or 0)} of the time{'' if self._tally.whole else ' that counts'}"
        if gap_s >= _NOTED_GAP_S and row[f"{prefix}usable_pct"]:
            to_the_end = row[f"{prefix}longest_gap_at_s"] + gap_s >= self._tally.end_s - 1
            text += f", longest gap {lasting(gap_s)} at {row[f'{prefix}longest_gap_at']}{' to the end' * to_the_end}"
        return text

    def _heart(self) -> Lines:
        row, tally, resting = self._row, self._tally, self._figures.resting
        if "beats" not in row:
            return
        unsure = not tally.has_ecg and row["longest_gap_s"] >= _NOTED_GAP_S
        yield "Usable", self._usable("") + "; beat times cannot tell a gap from an arrest" * unsure
        if rhythm := row.get("last_rhythm"):
            yield "Rhythm" if resting else "Rhythm at the end", _RHYTHMS.get(rhythm, rhythm)
        mean = "mean {hr_mean_bpm:.0f} bpm" + " outside VF" * bool(row.get("vfib_s"))
        lowest = "lowest {hr_lowest_bpm:.0f}" + " in asystole" * bool(row.get("asystole_s"))
        extremes = [lowest + " at {hr_lowest_at}", "highest {hr_highest_bpm:.0f} at {hr_highest_at}"]
        yield (
            "Heart rate",
            _filled(row, mean, *extremes[: 2 if not resting else bool(row.get("asystole_s"))]) or "not known",
        )
        kinds = ("normal", "supraventricular", "ventricular", "fusion", "unclassified", "paced")
        counts = ", ".join(f"{row[f'beats_{kind}']:,} {kind}" for kind in kinds if row.get(f"beats_{kind}"))
        yield "Beats", f"{row['beats']:,} ({counts})" if counts else f"{row['beats']:,}"
        for x, kind in (("v", "ventricular"), ("s", "supraventricular")):
            if f"{x}_runs" in row and row[f"beats_{kind}"]:
                parts = [f"{share(100 * row[f'beats_{kind}'] / row['beats'])} of the beats"]
                parts += [several(row[f"{x}_couplets"], "couplet"), several(row[f"{x}_runs"], "run")]
                if row[f"{x}_runs"]:
                    beats, bpm, at = (row[f"{x}_longest_run_{key}"] for key in ("beats", "bpm", "at"))
                    parts.append(f"the longest of {beats} beats at {bpm:.0f} bpm at {at}")
                yield kind.capitalize(), ", ".join(parts)
        if row.get("afib_episodes"):
            burden = "" if row["afib_pct"] is None else f"{share(row['afib_pct'])} of the usable time, "
            yield "AF", f"{burden}{several(row['afib_episodes'], 'episode')}, the longest {row['afib_longest']}"
        elif row.get("afib_pct") is not None and not resting:
            yield "AF", "none found"
        if row.get("pauses"):
            longest = f"{'at least ' * row['longest_pause_open']}{row['longest_pause']} at {row['longest_pause_at']}"
            missed = "; in beat times, a missed beat looks the same" * (not tally.has_ecg)
            yield "Pauses", f"{row['pauses']:,} of {PAUSE_S:g} s or more, the longest {longest}{missed}"
        elif not resting:
            yield (
                "Pauses",
                _filled(row, "none in usable time; longest RR {longest_pause_s:.2f} s at {longest_pause_at}"),
            )

    def _complex(self) -> Lines:
        row = self._row
        values = ("PR {pr_ms:.0f} ms", "QRS {qrs_ms:.0f} ms", "QT {qt_ms:.0f} ms", "QTc {qtc_ms:.0f} ms")
        text = _filled(row, *values, "QRS axis {qrs_axis_deg:.0f} degrees") + _filled(row, " [{intervals_doubt}]")
        yield "Intervals" if self._figures.resting else "Median intervals", text.strip()
        if "lvh_probability" in row:
            met = f"; criteria met: {row['lvh_criteria'].replace('_', ' ') or 'none'}"
            yield "Hypertrophy", f"probability {row['lvh_probability']:.2f}{met}{_filled(row, ' [{lvh_doubt}]')}"

    def _variability(self) -> Lines:
        values = ("SDNN {sdnn_ms:.0f} ms", "SDANN {sdann_ms:.0f} ms", "RMSSD {rmssd_ms:.0f} ms")
        text = _filled(self._row, *values, "pNN50 {pnn50_pct:.1f} %", "LF/HF {lf_hf:.2f}")
        text += f", from {self._row['hrv_intervals']:,} normal intervals" if text else ""
        yield "HRV of the whole", (text + _filled(self._row, " [{hrv_doubt}]")).strip()

    def _vitals(self) -> Lines:
        row = self._row
        for x, title in _VITALS.items():
            if f"{x}_usable_pct" not in row:
                continue
            unit = VITALS[x][2]
            parts = [
                f"median {{{x}_median_{unit}:.0f}} {_UNITS[unit]}",
                f"lowest {{{x}_lowest_{unit}:.0f}} at {{{x}_lowest_at}}",
            ]
            parts += [] if x == "spo2" else [f"highest {{{x}_highest_{unit}:.0f}} at {{{x}_highest_at}}"]
            doubted, lowest = row.get(f"{x}_lowest_questionable_{unit}"), row[f"{x}_lowest_{unit}"]
            if doubted is not None and (lowest is None or doubted < lowest - 1):
                parts.append(f"questionable readings down to {doubted:.0f}")
            if x == "mean_pressure":
                usual = "median {systolic_median_mmhg:.0f}/{diastolic_median_mmhg:.0f} mmHg"
                yield (
                    "Pressure",
                    _filled(row, usual, "systolic {systolic_lowest_mmhg:.0f} to {systolic_highest_mmhg:.0f}"),
                )
            yield title, f"{_filled(row, *parts) or 'no value'}; known {self._usable(f'{x}_')}"
        if row.get("below_90_pct") is not None:
            falls = _filled(row, "ODI3 {odi3_per_h:.1f}/h", "ODI4 {odi4_per_h:.1f}/h")
            below = f"under 90 % for {share(row['below_90_pct'])} of the readings"
            yield "Desaturations", f"{falls}, {below}{_filled(row, ' [{oximetry_doubt}]')}"

    def _night(self) -> Lines:
        row = self._row
        if row.get("apnea_minutes_per_h") is not None:
            minutes = "{apnea_minutes} of {apnea_judged_minutes} judged minutes, {apnea_minutes_per_h:.1f}/h (no AHI)"
            text = _filled(row, minutes, "{apnea_severity}").replace("_", " to ")
            yield "Apnea by the heart, if asleep", text + _filled(row, " [{apnea_doubt}]")

    def _labour(self) -> Lines:
        tally, fetuses = self._tally, self._figures.fetuses
        for prefix, channel in fetuses.items():
            row = {key.removeprefix(f"{prefix}_"): x for key, x in self._row.items() if key.startswith(f"{prefix}_")}
            whose = f" ({channel})" if len(fetuses) > 1 else ""
            last_rate = _filled(row, "; last {last_bpm:.0f} bpm at {last_at}")
            yield f"Fetal rate{whose}", f"known {self._usable(f'{prefix}_')}{last_rate}"
            if coincident := [
                (e.t, e.end or tally.end_s)
                for e in tally.episodes
                if (e.kind, e.channel) == ("fhr_coincidence", channel)
            ]:
                yield f"Mother's rate{whose}", f"the fetal channel may show it for {lasting(seconds(coincident))}"
            spread = "from {baseline_lowest_bpm:.0f} to {baseline_highest_bpm:.0f}"
            yield f"Baseline{whose}", _filled(row, "median {baseline_bpm:.0f} bpm", spread)
            yield f"Variability{whose}", _filled(row, "median {variability_bpm:.1f} bpm", "STV {stv_ms:.1f} ms")
            if row["decelerations"] is not None:
                shapes = ", ".join(f"{n} {shape}" for shape in SHAPES if (n := row[f"decelerations_{shape}"]))
                longest = _filled(row, ", the longest {longest_deceleration} at {longest_deceleration_at}")
                yield f"Accelerations{whose}", str(row["accelerations"])
                yield f"Decelerations{whose}", f"{row['decelerations']}{f' ({shapes})' * bool(shapes)}{longest}"
            yield f"FIGO class{whose}", ", ".join(f"{n} min {name}" for name in FIGO[::-1] if (n := row[f"{name}_min"]))
            if last := tally.last.get(("ctg_class", channel)):
                reasons = "; ".join(map(str, (last.details or {}).get("reasons") or ())) if row["last_class"] else ""
                verdict = f"{row['last_class'] or 'none'}{f' ({reasons})' * bool(reasons)}"
                yield f"Last FIGO class{whose}", verdict + _filled(row, " [{last_class_doubt}]")
            risk = _filled(row, "{acidemia_probability:.2f} at the end", "[{acidemia_probability_doubt}]", between=" ")
            yield f"Acidemia risk, for research{whose}", risk
        if fetuses:
            rates = (
                "median {contractions_median_per_10min:.0f} in 10 minutes",
                "at most {contractions_highest_per_10min:.0f}",
            )
            yield "Contractions", _filled(self._row, "{contractions}", *rates) or "not known"

    def _episodes(self) -> Lines:
        """Those that no other line counts."""
        tally = self._tally
        for kind in ("vtach", "vfib", "bigeminy"):
            critical = any(each.first.code == kind for each in tally.alarms.values()) and kind != "bigeminy"
            if not critical and (spans := common(tally.spans(kind), self._figures.counted)):
                yield (
                    _RHYTHMS.get(kind, kind).capitalize(),
                    f"{several(len(spans), 'episode')}, {lasting(seconds(spans))} in all",
                )

    def _device(self) -> Lines:
        readings = self._tally.readings
        ranges = [f"{key} {x.lowest:g}" + f" to {x.highest:g}" * (x.highest > x.lowest) for key, x in readings.items()]
        more = [f"and {len(ranges) - _LISTED_READINGS} more"] * (len(ranges) > _LISTED_READINGS)
        yield "The device's numbers", ", ".join(ranges[:_LISTED_READINGS] + more)
        priorities = [each.priority for each in self._tally.alerts.values()]
        yield "The device's alerts", ", ".join(f"{n} {p}" for p in reversed(RANK) if (n := priorities.count(p)))

    def _alarms(self) -> Lines:
        tally = self._tally
        off = [code for code, own in tally.settings.get("alarms", {}).items() if own.get("enabled") is False]
        nothing = "none" if tally.kinds - {Kind.OTHER} else "none, as there is no wave to analyse"
        yield "Alarms", (self._row["alarms"] or nothing) + f"; switched off: {', '.join(off)}" * bool(off)
