"""What a monitor's messages tell a bed. It needs no request, so it works from any point of an exchange."""

import contextlib
import math
import struct
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Annotated, Literal

import msgspec
from msgspec import Meta, Struct

from devices.numerics import NAMES, Alert, Alerts, Numeric, numerics
from devices.protocols.base import PortSettings
from devices.protocols.intellivue import messages as m
from devices.protocols.intellivue import waves as w
from devices.protocols.intellivue.messages import Attributes, Created, Id, Message, Of, Result
from dsp.blocks import UNCALIBRATED, Array, Channel, Kind, Patient
from dsp.errors import InputError
from dsp.events import Category, Index, Note, Priority
from dsp.stage import Condition

SPO2 = Channel("SpO2", Kind.SPO2, 1.0, "%")
DEFAULT_WAVES = "ECG,PLETH,ABP,RESP"
_STALE_S = 5.0  # an older stamp is no late result but a new clock, and older numerics say nothing of the waves
_MAX_PARTS = 32
_LEADS_OFF, _WITH_TEXT = 274, 0x0204
_PRIORITIES: dict[int, Priority] = {1: "low", 2: "medium", 4: "high"}
_FLAGS = {"off": 0x8000, "suspended": 0x4000, "latched": 0x2000, "silenced": 0x1000, "test": 0x0400}
_EVENTS = {
    **{40: "high", 62: "low", 74: "noisy", 242: "equipment fault", 268: "lead off", _LEADS_OFF: "leads off"},
    **{308: "sensor off", 336: "no transducer", 352: "line disconnected", 384: "cannot analyse", 442: "no pulsation"},
    **{3072: "apnea", 3076: "asystole", 3086: "extreme bradycardia", 3108: "pause", 3122: "extreme tachycardia"},
    **{3224: "ventricular tachycardia", 3246: "desaturation", 61444: "ventricular fibrillation", 61896: "AF"},
}
_MDC_EVENTS, _MDC_OBJECTS = 196608, 65536
_SEXES: dict[int, Literal["female", "male"]] = {1: "male", 2: "female"}
_YEARS = {0x0940: 1.0, 0x0920: 1 / 12, 0x0900: 7 / 365.25, 0x08E0: 1 / 365.25}
_STATES = {
    "demo": (
        "The monitor is in demo mode: its signals are no patient's, and its drawn ECG can raise a false asystole",
        "The monitor has left demo mode",
    ),
    "standby": ("The monitor is in standby", "The monitor has left standby"),
    "alarms_off": ("The monitor's alarms are paused or off", "The monitor's alarms are on again"),
}

Finding = Condition | Index | Note


class Settings(PortSettings, kw_only=True, frozen=True):
    waves: str | None = None
    listen: bool = False
    scale: Literal["sent", "usual"] = "sent"
    silence: Annotated[float, Meta(ge=3, le=900)] | None = None

    @property
    def ecg_unit(self) -> str:
        if (unit := (self.unit or "mV").lower()) not in ("mv", UNCALIBRATED):
            raise InputError(f"the monitor's ECG is in mV, or {UNCALIBRATED} for its counts, not {unit[:20]!r}")
        return "mV" if unit == "mv" else unit

    def notes(self) -> list[str]:
        usual = "a wave that comes without its scale is given the usual one, which may be wrong for this monitor"
        return [usual] if self.scale == "usual" else []

    def routes(self) -> list[w.Route]:
        if self.rate is not None:
            raise InputError("the monitor gives the rate of each wave; leave the rate out")
        return w.routes_for(DEFAULT_WAVES if self.waves is None else self.waves, self.ecg_unit)


class News(Struct):
    """What one message holds. `stamp_s` is the monitor's time of its blocks or numerics."""

    findings: list[Finding]
    stamp_s: float | None = None
    blocks: list[tuple[str, Array]] = []
    spo2: list[float | None] = []  # a reading for each probe


def info(text: str, **values: object) -> Note:
    return Note(t=0.0, at=0.0, kind="info", text=text, values=values or None)


class Clock:
    """Seconds from ticks, which wrap after 6.2 days."""

    def __init__(self) -> None:
        self._ticks: int | None = None

    def seconds(self, ticks: int) -> float:
        last = ticks if self._ticks is None else self._ticks
        self._ticks = last + (ticks - last + 2**31) % 2**32 - 2**31
        return self._ticks / m.TICKS_HZ


class _Parts:
    """Joins the linked parts of one class's results."""

    def __init__(self) -> None:
        self._parts: dict[int, Result] = {}
        self._done: tuple[int, int, int] | None = None
        self._was_linked = False

    def add(self, result: Result) -> list[tuple[list[Attributes], bool]]:
        """The objects of each result that is over now, and whether none of them was lost."""
        if self._done and (
            result.whole == self._done or 0 < (self._done[2] - result.ticks) % 2**32 < _STALE_S * m.TICKS_HZ
        ):
            return []
        other = any(part.whole != result.whole for part in self._parts.values())
        over = [self._close()] if other or len(self._parts) >= _MAX_PARTS else []
        self._parts[result.part] = result
        return over if result.part else [*over, self._close()]

    def _close(self) -> tuple[list[Attributes], bool]:
        parts, self._parts = self._parts, {}
        last = max(parts)
        # A closing part whose linked parts were all lost looks like a whole result.
        whole = len(parts) == last + 1 and (parts[last].last_part if last else not self._was_linked)
        self._done, self._was_linked = parts[last].whole, last > 0
        return [each for k in sorted(parts, key=lambda k: k or math.inf) for _, each in parts[k].objects], whole


class Decoder:
    def __init__(self, routes: Sequence[w.Route], counters: Counter[str], usual_scale: bool = False) -> None:
        self.channels = (*(route.channel for route in routes), SPO2)
        self.waves = w.Waves(routes, counters, usual_scale)
        self.patient = Patient()
        self.states = dict.fromkeys(_STATES, False)
        self.measured: set[int] = set()  # the waves from which the monitor takes a valid number now
        self._counters, self._clock, self._alerts = counters, Clock(), Alerts()
        self._parts: dict[int, _Parts] = {Of.NUMERICS: _Parts(), Of.ALERTS: _Parts()}
        self._unmeasured: dict[int, tuple[float, set[int]]] = {}  # when numerics and alerts last said which are not
        self._patient_key: int | None = None
        self._leads: dict[str, str] = {}

    def learn(self, result: Result) -> None:
        """Take only the contexts of a result of waves."""
        with contextlib.suppress(*m.MALFORMED):
            self.waves.learn(result)

    def can_scale(self, result: Result) -> bool:
        with contextlib.suppress(*m.MALFORMED):
            return not any(self.waves.awaits_scale(stream) for stream, _, _ in w.streams(result))
        return True

    def take(self, message: Message) -> News:
        """No message makes it raise."""
        news = News([])
        try:
            if isinstance(message, Created):
                self._system(message.attributes, news)
            elif isinstance(message, Result):
                self._result(message, news)
        except m.MALFORMED:
            self._counters["messages_malformed"] += 1
        return news

    def _result(self, result: Result, news: News) -> None:
        if result.of == Of.WAVES:
            self._waves(result, news)
        elif result.of in self._parts:
            news.stamp_s = stamp_s = self._clock.seconds(result.ticks)
            if result.group in (0, 0x0803 if result.of == Of.NUMERICS else 0x0801):  # others hold only context
                for objects, whole in self._parts[result.of].add(result):
                    (self._numerics if result.of == Of.NUMERICS else self._alert_list)(objects, whole, stamp_s, news)
        elif result.of in (Of.SYSTEM, Of.PATIENT):
            for _, attributes in result.objects:
                (self._system if result.of == Of.SYSTEM else self._patient)(attributes, news)

    def _set(self, state: str, present: object, news: News) -> None:
        if self.states[state] != bool(present):
            self.states[state] = bool(present)
            news.findings.append(info(_STATES[state][not present], **{state: bool(present)}))

    def _system(self, attributes: Attributes, news: News) -> None:
        if Id.MODE in attributes:
            self._set("demo", int.from_bytes(attributes[Id.MODE]) & 0x2000, news)
            self._set("standby", int.from_bytes(attributes[Id.MODE]) & 0x0002, news)

    def _waves(self, result: Result, news: News) -> None:
        self.waves.learn(result)
        stamp_s = self._clock.seconds(result.ticks)
        idle = {
            wave for said_s, waves in self._unmeasured.values() if abs(stamp_s - said_s) < _STALE_S for wave in waves
        }
        news.blocks = self.waves.take(result, stamp_s, idle)
        if news.blocks:
            news.stamp_s = stamp_s
            self._set("demo", self.states["demo"] or any(state & m.DEMO for _, state, _ in w.streams(result)), news)
            leads = {name: w.name_of(self.waves.holders[name][0].wave) for name, _ in news.blocks if name in w.PLACES}
            if not leads.items() <= self._leads.items():
                self._leads |= leads
                news.findings.append(info(", ".join(f"{k} is lead {v}" for k, v in leads.items()), leads=leads))

    def _numerics(self, objects: list[Attributes], whole: bool, stamp_s: float, news: News) -> None:
        found, states, listed, valid = [], [], set(), set()
        for attributes in objects:
            label = m.text(attributes[Id.LABEL_TEXT]) if Id.LABEL_TEXT in attributes else None
            when = moment.isoformat() if (moment := m.moment(attributes.get(Id.MEASURED, b""))) else None
            for key, state, unit, word in m.values(attributes):
                code, value, doubted = w.MDC + key, m.number(word), bool(state & m.QUESTIONABLE)
                read = None if state & m.INVALID or math.isnan(value) else value
                name = None if code in NAMES else label  # ours are the same in every language
                found.append(Numeric(code, read, w.MDC_UNITS + unit, name, when, doubted))
                listed.add(key)
                if read is not None:
                    states.append(state)
                    valid.add(key)
                if key == w.SPO2:
                    news.spo2.append(None if doubted else read)
        if states:
            self._set("demo", any(state & m.DEMO for state in states), news)
        if found or whole:
            news.findings.append(numerics(found))
            self.measured = {key for key, wave in w.WAVES.items() if valid.intersection(wave.numerics)}
            idle = {key for key, wave in w.WAVES.items() if listed.intersection(wave.numerics)} - self.measured
            self._unmeasured[Of.NUMERICS] = stamp_s, idle

    def _alert_list(self, objects: list[Attributes], whole: bool, stamp_s: float, news: News) -> None:
        lists: list[tuple[bytes, Category]] = []
        for attributes in objects:
            if state := attributes.get(Id.ALERT_STATE):
                self._set("standby", state[0] & 0x02, news)
                self._set("alarms_off", state[0] & 0xC0, news)
            lists += [(attributes[Id.PATIENT_ALERTS], "physiological")] if Id.PATIENT_ALERTS in attributes else []
            lists += [(attributes[Id.TECHNICAL_ALERTS], "technical")] if Id.TECHNICAL_ALERTS in attributes else []
        alerts: dict[str, Alert] = {}
        for listed, category in lists:
            for key, alert in _alerts(listed, category):
                if key not in alerts or alert.priority == "high":
                    alerts[key] = alert
        if whole and lists:
            news.findings += self._alerts.replace(alerts)
        else:
            news.findings += [each for key, alert in alerts.items() for each in self._alerts.set(key, alert)]
        off = any(key.startswith(f"ECG {_LEADS_OFF} ") for key in alerts)
        self._unmeasured[Of.ALERTS] = stamp_s, set(filter(w.is_lead, w.WAVES)) if off else set()

    def _patient(self, attributes: Attributes, news: News) -> None:
        if not {Id.SEX, Id.AGE, Id.PACED} & attributes.keys():
            return
        key = hash(attributes[Id.PATIENT_KEY]) if Id.PATIENT_KEY in attributes else self._patient_key
        if self._patient_key not in (None, key):
            news.findings.append(info("The monitor seems to have a new patient; admit one here too"))
        word, unit = struct.unpack_from(">IH", attributes.get(Id.AGE, bytes(6)))
        years = m.number(word) * _YEARS.get(unit, math.nan)
        patient = Patient(
            _SEXES.get(int.from_bytes(attributes.get(Id.SEX, b""))),
            round(years, 2) if 0 <= years <= 130 else None,
            any(attributes.get(Id.PACED, b"")),
        )
        if patient != self.patient:
            facts = [patient.sex, patient.age_years and f"{patient.age_years:g} years", patient.paced and "paced"]
            text = f"The monitor's patient: {', '.join(str(fact) for fact in facts if fact) or 'not described'}"
            news.findings.append(info(text, patient=msgspec.to_builtins(patient)))
        self.patient, self._patient_key = patient, key


def _alerts(listed: bytes, category: Category) -> Iterator[tuple[str, Alert]]:
    try:
        for head, details in m.entries(listed, 16):
            yield _alert(head, details, category)
    except m.MALFORMED:
        priority: Priority = "high" if category == "physiological" else "medium"
        yield f"unreadable {category}", Alert("an alert that cannot be read; see the monitor", priority, category)


def _alert(head: bytes, details: bytes, category: Category) -> tuple[str, Alert]:
    source, code, kind, state, handle, form = struct.unpack(">4H4xHH", head)
    source, code = source + (_MDC_OBJECTS if code & 1 else w.MDC), code & ~1
    about = NAMES.get(source) or ("ECG" if source == w.MDC + w.COMPOUND else w.name_of(source - w.MDC))
    said = m.text(details, 10) if form == _WITH_TEXT else ""
    level = (kind >> 8 or kind) & 7
    evidence = {"code": _MDC_EVENTS + code, "source": source} | {k: True for k, bit in _FLAGS.items() if state & bit}
    priority = _PRIORITIES.get(1 << level.bit_length() >> 1, "medium")
    text = said or f"{about} {_EVENTS.get(code, f'event {code}')}"
    return f"{about} {code} {handle:04X}", Alert(text, priority, category, evidence)
