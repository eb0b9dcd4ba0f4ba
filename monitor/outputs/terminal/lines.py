"""What the terminal shows of a ward, as plain text. No I/O."""

from dataclasses import dataclass, field

from dsp.events import Alarm, Event, Index, Priority, Status, Stay
from monitor.alarms.rules import RANK
from monitor.alarms.standing import Standing, urgency
from monitor.console import clock, printable

STALE_S = 5.0  # a rate this old is blanked
MARKS: dict[Priority, str] = {"high": "***", "medium": "**", "low": "*"}

_STYLES: dict[Priority, str] = {"high": "bold white on red", "medium": "black on yellow", "low": "black on cyan"}
_PHASES = {"start": "ALARM", "escalate": "WORSE", "update": "update", "end": "ended", "reset": "reset"}
_STAYS = {
    "admitted": "admitted",
    "standby": "STANDBY: not watched",
    "discharged": "DISCHARGED: not watched",
    "removed": "bed removed",
}
_WHY_ENDED = ("monitor_stopped", "device_lost")  # these ring on, as the patient is still there
_RATES = {"hr": "HR", "fhr": "FHR"}

Piece = tuple[str, str]  # text and its Rich style


def alarm_line(alarm: Alarm) -> list[Piece]:
    acknowledged = alarm.phase == "update" and alarm.acknowledged
    word = "acknowledged" if acknowledged else "ended, latched" if alarm.state == "latched" else _PHASES[alarm.phase]
    loud = alarm.state == "active" and not alarm.acknowledged
    evidence = ", ".join(
        f"{key} {value:.4g}" if isinstance(value, float) else f"{key} {value}"
        for key, value in alarm.evidence.items()
        if value is not None and (loud or alarm.phase == "reset")
    )
    return [
        (f"{printable(alarm.bed)}  {clock(alarm.at)}  ", ""),
        (f"{word} {MARKS[alarm.priority]} {printable(alarm.message)}", _STYLES[alarm.priority] if loud else ""),
        (f"  [{printable(alarm.code)}] {printable(evidence)[:300]}".rstrip(), "dim"),
    ]


def _stay_line(event: Event, state: str, reason: str | None) -> list[Piece]:
    why = f" ({printable(reason)})" if reason else ""
    return [(f"{printable(event.bed)}  {clock(event.at)}  {_STAYS[state]}{why}", "")]


@dataclass
class _Row:
    state: str = "starting"
    stay: str = "admitted"
    now_s: float = 0.0
    paused_s: float = 0.0
    synthetic: bool = False
    alarms: Standing = field(default_factory=Standing)
    rates: dict[tuple[str, str | None], tuple[float | None, float]] = field(default_factory=dict)  # and when heard


class Board:
    """`now_s` is wall time throughout."""

    def __init__(self, rates: bool = True) -> None:
        self._with_rates = rates
        self._rows: dict[str, _Row] = {}

    @property
    def beds(self) -> list[str]:
        return list(self._rows)

    @property
    def sounding(self) -> Priority | None:
        """The gravest priority that nobody has acknowledged or paused."""
        priorities = (
            alarm.priority
            for row in self._rows.values()
            for alarm in row.alarms
            if not alarm.acknowledged and (alarm.code in _WHY_ENDED or not (row.paused_s or row.state == "ended"))
        )
        return max(priorities, key=lambda priority: RANK[priority], default=None)

    def take(self, event: Event, now_s: float) -> list[Piece] | None:
        """Returns a line for the log, if the event deserves one."""
        row = self._rows.get(event.bed) or self._rows.setdefault(event.bed, _Row())
        if isinstance(event, Alarm):
            return alarm_line(row.alarms.take(event))
        if isinstance(event, Stay):
            changed, row.stay, row.rates = row.stay != event.state, event.state, {}
            if event.state == "removed":
                del self._rows[event.bed]
            if changed or event.reason:
                return _stay_line(event, event.state, event.reason)
        elif isinstance(event, Status):
            changed, row.stay = row.stay != event.stay, event.stay
            ended = event.state == "ended" and row.state != "ended"
            row.state, row.now_s, row.paused_s = event.state, event.at, event.audio_paused_s
            row.synthetic, row.alarms = event.synthetic, Standing(event.alarms)
            if ended:
                return [(f"{printable(event.bed)}  {clock(event.at)}  monitoring ended", "")]
            if changed:
                return _stay_line(event, event.stay, None)
        elif isinstance(event, Index) and event.name in _RATES:
            key = event.name, event.channel
            bpm = None if event.validity == "unavailable" else event.values.get("bpm")
            first = bpm is not None and key not in row.rates
            if first or key in row.rates:
                row.rates[key] = bpm, now_s
            if first:
                return [(f"{printable(event.bed)}  {clock(event.at)}  {_RATES[event.name]} {bpm:.0f} bpm", "")]
        return None

    def lines(self, now_s: float, height: int) -> list[list[Piece]]:
        """A line for each bed. Where they do not all fit, those with the gravest alarms."""
        rows = [
            (name, row) for name, row in self._rows.items() if self._with_rates or row.alarms or row.stay != "admitted"
        ]
        hidden = len(rows) - height
        if hidden > 0:
            rows.sort(key=lambda each: max(map(urgency, each[1].alarms), default=-1), reverse=True)
            rows, rest = rows[: height - 1], rows[height - 1 :]
        width = min(24, max((len(name) for name, _ in rows), default=0))
        lines = [self._line(name.ljust(width), row, now_s) for name, row in rows]
        if hidden > 0:
            lines.append([(f"and {len(rest)} more beds, {sum(bool(row.alarms) for _, row in rest)} with alarms", "")])
        return lines

    def _line(self, name: str, row: _Row, now_s: float) -> list[Piece]:
        line = [(printable(name), "bold"), (f"  {clock(row.now_s)}", "dim")]
        for (index, _), (bpm, heard_s) in row.rates.items():
            fresh = bpm is not None and now_s - heard_s < STALE_S and row.state not in ("ended", "lost")
            line.append((f"  {_RATES[index]} {f'{bpm:3.0f}' if fresh else '---'}", "bold green"))
        if row.state != "running":
            line.append((f"  {row.state}", "bold"))
        if row.stay != "admitted":
            line += [("  ", ""), (f" {_STAYS[row.stay]} ", "reverse")]
        shown = set()
        for alarm in row.alarms.by_urgency():
            if alarm.message not in shown:
                shown.add(alarm.message)
                remark = " (acknowledged)" if alarm.acknowledged else " (latched)" if alarm.state == "latched" else ""
                text = f" {MARKS[alarm.priority]} {printable(alarm.message)}{remark} "
                line += [("  ", ""), (text, _STYLES[alarm.priority])]
        if row.paused_s:
            line.append((f"  audio paused {row.paused_s:.0f} s", "bold"))
        if row.synthetic:
            line.append(("  synthetic", "dim"))
        return line
