"""What the terminal shows of a ward, as plain text. No I/O."""

from dataclasses import dataclass, field

from dsp.events import Alarm, Event, Index, Priority, Status, Stay
from monitor.alarms.rules import RANK
from monitor.alarms.standing import Standing, urgency
from monitor.console import clock, printable
from monitor.outputs.device_numbers import DeviceNumbers, is_arrest, is_from_device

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
# In the order shown: the label, the values, and the colour that the screen gives them.
_NUMBERS = {
    "hr": ("HR", ("bpm",), "green"),
    "fhr": ("FHR", ("bpm",), "green"),
    "pulse": ("Pulse", ("bpm",), "cyan"),
    "spo2": ("SpO2", ("percent",), "cyan"),
    "pressure": ("ABP", ("systolic_mmhg", "diastolic_mmhg", "mean_mmhg"), "red"),
    "respiration": ("Resp", ("rate_per_min",), "yellow"),
}
_ORDER = {name: k for k, name in enumerate(_NUMBERS)}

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


def _reading(index: Index) -> str | None:
    """An oximeter keeps its last value for a while without a pulse, so a questionable one is not shown."""
    doubtful = index.validity == "questionable"
    values = [index.values.get(key) for key in _NUMBERS[index.name][1]]
    texts = [f"{value:.0f}" if isinstance(value, int | float) else "---" for value in values]
    if index.validity == "unavailable" or (doubtful and index.name == "spo2") or set(texts) == {"---"}:
        return None
    return ("{}/{} ({})".format(*texts) if len(texts) > 1 else texts[0]) + "?" * doubtful


@dataclass
class _Row:
    state: str = "starting"
    stay: str = "admitted"
    now_s: float = 0.0
    paused_s: float = 0.0
    heard_s: float = 0.0  # when signal time last moved
    synthetic: bool = False
    replay: bool = False
    device: DeviceNumbers = field(default_factory=DeviceNumbers)
    alarms: Standing = field(default_factory=Standing)
    rates: dict[tuple[str, str | None], tuple[str | None, float]] = field(default_factory=dict)  # and when heard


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
            row.device.take_alarm(event)
            if event.phase == "start" and is_arrest(event):  # the next second's numbers take it into account
                row.rates |= {key: (None, now_s) for key in row.rates if key[0] != "fhr"}
            return alarm_line(row.alarms.take(event))
        if isinstance(event, Stay):
            changed, row.stay, row.rates, row.device = row.stay != event.state, event.state, {}, DeviceNumbers()
            if event.state == "removed":
                del self._rows[event.bed]
            if changed or event.reason:
                return _stay_line(event, event.state, event.reason)
        elif isinstance(event, Status):
            changed, row.stay = row.stay != event.stay, event.stay
            ended = event.state == "ended" and row.state != "ended"
            row.heard_s = row.heard_s if event.at == row.now_s else now_s
            row.state, row.now_s, row.paused_s = event.state, event.at, event.audio_paused_s
            row.synthetic, row.replay, row.alarms = event.synthetic, event.replay, Standing(event.alarms)
            if ended:
                return [(f"{printable(event.bed)}  {clock(event.at)}  monitoring ended", "")]
            if changed:
                return _stay_line(event, event.stay, None)
        elif isinstance(event, Index) and is_from_device(event):
            row.device.take(event)
        elif isinstance(event, Index) and event.name in _NUMBERS:
            key, text = (event.name, event.channel if event.name == "fhr" else None), _reading(event)
            first = text is not None and key not in row.rates
            if first or key in row.rates:
                row.rates[key] = text, now_s
            if text and first and event.name in _RATES:
                text = text.rstrip("?")
                return [(f"{printable(event.bed)}  {clock(event.at)}  {_RATES[event.name]} {text} bpm", "")]
        return None

    def lines(self, now_s: float, height: int) -> list[list[Piece]]:
        """A line for each bed, and one for its device if there is room. Where not all fit, the gravest."""
        rows = [
            (name, row) for name, row in self._rows.items() if self._with_rates or row.alarms or row.stay != "admitted"
        ]
        hidden = len(rows) - height
        if hidden > 0:
            rows.sort(key=lambda each: max(map(urgency, each[1].alarms), default=-1), reverse=True)
            rows, rest = rows[: height - 1], rows[height - 1 :]
        width = min(24, max((len(name) for name, _ in rows), default=0))
        lines, room = [], height - len(rows) - (hidden > 0)
        for name, row in rows:
            line, device = self._line(name.ljust(width), row, now_s), _device_numbers(row, now_s)
            own_line = bool(device) and room > 0
            lines += [line, [(" " * width, ""), *device]] if own_line else [line + device]
            room -= own_line
        if hidden > 0:
            lines.append([(f"and {len(rest)} more beds, {sum(bool(row.alarms) for _, row in rest)} with alarms", "")])
        return lines

    def _line(self, name: str, row: _Row, now_s: float) -> list[Piece]:
        """A narrow terminal cuts off the end, so only the heart's rate comes before the alarms."""
        rates, others = _numbers(row, now_s)
        line = [(printable(name), "bold"), (f"  {clock(row.now_s)}", "dim"), *rates]
        if row.state != "running":
            line.append((f"  {row.state}", "bold"))
        if row.stay != "admitted":
            line += [("  ", ""), (f" {_STAYS[row.stay]} ", "reverse")]
        shown: set[tuple[str, str]] = set()
        for alarm in row.alarms.by_urgency():
            if shown.isdisjoint({(alarm.message, "active"), (alarm.message, alarm.state)}):
                shown.add((alarm.message, alarm.state))
                past, seen = "(ended) " * (alarm.state == "latched"), " (acknowledged)" * alarm.acknowledged
                text = f" {MARKS[alarm.priority]} {past}{printable(alarm.message)}{seen} "
                line += [("  ", ""), (text, _STYLES[alarm.priority])]
        if row.paused_s:
            line.append((f"  audio paused {row.paused_s:.0f} s", "bold"))
        if row.synthetic or row.replay:
            others.append(("  synthetic" if row.synthetic else "  replay", "dim"))
        return line + others


def _numbers(row: _Row, now_s: float) -> tuple[list[Piece], list[Piece]]:
    """The rates of hearts, and the other vital signs. The pulse stands in where the ECG gives no rate."""
    live = row.state not in ("ended", "lost")
    texts = {key: text if live and now_s - heard_s < STALE_S else None for key, (text, heard_s) in row.rates.items()}
    # A flat line may be only the line's fault. Where it is not, the analysis doubts these numbers itself.
    arrest = any(alarm.state == "active" and is_arrest(alarm) and alarm.code != "pressure_flat" for alarm in row.alarms)
    rates: list[Piece] = []
    others: list[Piece] = []
    for index, channel in sorted(texts, key=lambda key: _ORDER[key[0]]):
        label, _, colour = _NUMBERS[index]
        if index != "pulse" or ("hr", None) not in texts or (texts[index, channel] and not texts["hr", None]):
            text = texts[index, channel]
            if text and text != "0" and arrest and index not in _RATES:
                text = None if index == "spo2" else text.rstrip("?") + "?"
            piece = f"  {label} {text or '---':>3}", f"bold {colour}"
            (rates if index in (*_RATES, "pulse") else others).append(piece)
    return rates, others


def _device_numbers(row: _Row, now_s: float) -> list[Piece]:
    live = row.state == "running" and now_s - row.heard_s < STALE_S
    line = [("  device:", "dim")] if row.device else []
    for label, text, unit, note, doubtful in row.device.shown(row.now_s, row.alarms) if row.device else ():
        words = [text + "?" * doubtful, unit, note and f"[{note}]"] if text and live else ["---"]
        line.append((f"  {printable(' '.join(filter(None, [label, *words])))}", ""))
    return line
