"""The emulated monitor's conversation: one association, its polls, and a step every 1.024 s."""

import contextlib
import math
import re
from collections import Counter, deque
from datetime import UTC, datetime, timedelta
from typing import Any, Literal

from msgspec import Struct

from devices.source import Recording
from dsp.errors import InputError
from simulators.emulators.base import Emulator
from simulators.emulators.intellivue import encoding as e
from simulators.emulators.intellivue.encoding import ALERTS, NUMERICS, PATIENT, SYSTEM, WAVES, Poll, Reader, u16, u32
from simulators.emulators.intellivue.sensors import COMPOUND, LEADS, RATE_HZ, SPO2, STAGED, Sensors

STEP_S, STEP_TICKS = 1.024, 8192
LATE_S = 0.608  # by which a step follows the last sample that it sends
WRAP_STEPS = 20  # the clock wraps this many steps after the first power-on
_WAVES, _NUMERICS = 0x08000000, 0xF0000000  # extensions
_SPLIT_BYTES = 130
_NAME = "Emulated"  # the patient's, which no driver may pass on


class MonitorSettings(Struct, frozen=True):
    """Times are seconds of the recording."""

    link: Literal["serial", "udp"] = "serial"
    owner: Literal["", "all", "bare", "numerics"] = ""  # what another program has asked for, for a listener to hear
    granted: bool = True  # whether waves are
    split: bool = False
    demo: bool = False
    kpa: bool = False
    abort: str = ""  # moments
    standby: str = ""  # START:SECONDS
    alerts: str = ""  # NAME:START:SECONDS


def _entries(name: str, text: str, pattern: str, example: str) -> list[tuple[str, ...]]:
    found = [re.fullmatch(pattern.replace("N", r"(\d+\.?\d*)"), part) for part in text.split(",") if text]
    if not all(found):
        raise InputError(f"{name} takes a list such as {example}, not {text[:60]!r}")
    return [match.groups() for match in found if match]


class IntellivueEmulator(Emulator):
    Settings = MonitorSettings
    most_queued_bytes = 2**15

    def __init__(self, recording: Recording, settings: MonitorSettings) -> None:
        self._sensors = Sensors(recording, settings.demo, settings.kpa)
        super().__init__(self._sensors.signal, RATE_HZ)
        self._settings, self._patient, self._began = settings, recording.patient, recording.start or datetime.now(UTC)
        self._serial = settings.link == "serial"
        self.bytes_per_s = 11520.0 if self._serial else None
        self._aborts_s = sorted(float(at) for (at,) in _entries("abort", settings.abort, "N", "30,90"))
        self._standbys = [(float(a), float(b)) for a, b in _entries("standby", settings.standby, "N:N", "30:10")]
        example = f"asystole:30:10 (of {', '.join(STAGED)})"
        staged = _entries("alerts", settings.alerts, f"({'|'.join(STAGED)}):N:N", example)
        self._staged = [(name, float(start), float(length)) for name, start, length in staged]
        self.driver_settings = self._for_driver()
        self.counters: Counter[str] = Counter()  # of what the client did
        self.client: Any = None  # who has, or last had, the association
        self._started, self._steps, self._idle_s, self._wall_s = False, 0, -math.inf, 0.0
        self._ticks = 2**32 - WRAP_STEPS * STEP_TICKS  # the end of the last step's samples
        self._was_on = False
        self._polls: dict[int, Poll]  # the extended ones, by class
        self._inbox: deque[tuple[object, bytes]] = deque(maxlen=100)
        self._dissociate()

    def _for_driver(self) -> dict[str, object]:
        channels = self._sensors.channels
        leads = [f"ECG{k + 1}" for k, _ in enumerate(key for key in channels if key in LEADS.values())][:3]
        others = [c.kind.name for key, c in channels.items() if key not in LEADS.values() and key != SPO2]
        waves = ",".join((["ECG"] if len(leads) == 3 else leads) + others)
        owner = self._settings.owner
        wanted: dict[str, object] = {"waves": waves if waves and owner != "numerics" else "none"}
        return wanted | ({"listen": "true"} if owner else {}) | ({"scale": "usual"} if owner == "bare" else {})

    @property
    def started(self) -> bool:
        return self._started

    @property
    def ended(self) -> bool:
        return (self._steps - 1) * STEP_S >= self.signal.end_s

    @property
    def associated(self) -> bool:
        return self._extensions is not None

    def power_on(self) -> bytes:
        if self._was_on:  # the clock starts again, but not by chance where it was
            self._ticks = STEP_TICKS * (0 if (self._ticks + 10 * STEP_TICKS) % 2**32 > 20 * STEP_TICKS else 90)
        self._was_on = True
        self._line, self._frames_s = e.Line(), deque([-math.inf] * 4, maxlen=4)
        self._association_s, self._labels = -math.inf, list[int]()
        self._dissociate()
        if owner := self._settings.owner:
            self._started, self._labels = (
                True,
                self._taken([0x20000 + key for key in (COMPOUND, *self._sensors.channels)]),
            )
            groups = {NUMERICS: 0x0803, ALERTS: 0x0801} | (
                {} if owner == "numerics" else {WAVES: 0x0803 * (owner == "bare")}
            )
            self._polls = {of: Poll(of, 0, of, group, 2**60) for of, group in groups.items()}
        return b""

    def _dissociate(self) -> None:
        self._extensions: int | None = None
        self._polls = {}
        self._single: dict[int, Poll] = {}
        self._polled_s: dict[int, float] = {}
        self._largest, self._creates, self._flowing = 1000, 0, False

    def hear(self, data: bytes) -> bytes:
        self.counters["bytes_heard"] += len(data)
        self._inbox.extend(
            (None, message) for message in (self._line.read(data) if self._serial else [data]) if message
        )
        return b""

    def hear_from(self, sender: object, message: bytes) -> bytes:
        """A datagram. Returns what goes back at once to a sender who is not the client."""
        if self.associated and sender != self.client:
            return e.REFUSE if message[:1] == b"\x0d" else b""
        self._inbox.extend([(sender, message)] if message else [])
        return b""

    def answers(self, wall_s: float) -> list[bytes]:
        self._wall_s, sent = wall_s, []
        while self._inbox and not self._settings.owner:
            sender, message = self._inbox.popleft()
            if self._serial and wall_s - self._frames_s[0] < 0.128:
                self.counters["too_fast"] += 1
                continue
            self._frames_s.append(wall_s)
            with contextlib.suppress(LookupError):
                sent += self._data(Reader(message)) if message[0] == 0xE1 else self._association(sender, message)
        if self.associated:
            if wall_s - self._heard_s > self._timeout_s or (self._creates == 3 and wall_s >= self._create_s):
                sent += self._abort()
            elif 0 < self._creates < 3 and wall_s >= self._create_s:
                sent += self._create()
        if not self._started and wall_s >= self._idle_s + STEP_S:
            self._idle_s = wall_s
            sent += self._step(False)
        return self._on_the_wire(sent)

    def play(self, until_s: float) -> list[bytes]:
        sent = []
        while (due_s := LATE_S + self._steps * STEP_S) <= until_s and not self.ended:
            self.now_s = due_s
            if self._aborts_s and self._aborts_s[0] <= due_s:
                self._aborts_s.pop(0)
                sent += self._abort() if self.associated else []
            if self._steps:
                self._sensors.measure(self._steps - 1)
            sent += self._step(self._steps > 0)
            self._steps += 1
        self.now_s = until_s
        return self._on_the_wire(sent)

    def _on_the_wire(self, messages: list[bytes]) -> list[bytes]:
        return list(map(e.framed, messages)) if self._serial else messages

    def _abort(self) -> list[bytes]:
        self.counters["aborted"] += 1
        self._dissociate()
        return [e.ABORT]

    def _association(self, sender: object, message: bytes) -> list[bytes]:
        if self._wall_s - self._association_s < 1.0:
            self.counters["too_fast"] += 1
            return []
        self._association_s = self._wall_s
        if message[0] in (0x09, 0x19) and self.associated:
            self.counters["released"] += 1
            self._dissociate()
            return [e.RELEASED] * (message[0] == 0x09)
        if message[0] != 0x0D or self.associated:
            return []
        (period, largest, extensions), self.client = e.wishes(message), sender
        if not extensions & _NUMERICS or largest < 300:
            return [e.REFUSE]
        self.counters["associated"] += 1
        self._extensions = extensions & (_NUMERICS | _WAVES * self._settings.granted)
        self._largest = min(largest, 1000 if self._serial else 1364)
        self._heard_s, self._timeout_s = self._wall_s, min(max(3 * period / 8000, 10.0), 130.0)
        return [e.acceptance(max(period, 4000), self._largest, self._extensions), *self._create()]

    def _create(self) -> list[bytes]:
        self._creates, self._create_s = self._creates + 1, self._wall_s + 3.0
        event = u32(self._now_ticks) + u16(0x0D06) + e.with_length(e.MDS + e.attribute_list(self._system()))
        return [e.data_message(1, 1, 1, e.MDS + event)]

    def _data(self, message: Reader) -> list[bytes]:
        if self._extensions is None:
            return []
        self._heard_s = self._wall_s
        _, kind, operation = message.take(4), message.number(), message.inner()
        invoke, command, body = operation.number(), operation.number(), operation.inner()
        if (kind, command) == (2, 1):
            self._creates = 0
        if kind != 1 or self._creates:
            return []
        if body.take(10)[:6] != e.MDS:
            return [e.data_message(3, invoke, 1, b"")]
        if command in (4, 5):
            change = (body.number(), body.inner())[1]
            if (change.number(), change.number())[1] != 0xF23A or not self._extensions & _WAVES:
                return [e.data_message(3, invoke, 8, b"")]
            listed = change.inner()
            count, labels = listed.number(), listed.inner()
            self._labels = self._taken([labels.number(4) for _ in range(count)])
        if command in (3, 4, 5):
            taken = e.attribute_list({0xF23A: e.a_list(map(u32, self._labels))})
            return [e.data_message(2, invoke, command, e.MDS + taken)] * (command != 4)
        return self._poll(invoke, body) if command == 7 else []

    def _taken(self, labels: list[int]) -> list[int]:
        had = [label for label in dict.fromkeys(labels) if self._sensors.has(label)]
        leads = [label for label in had if label >> 8 == 0x201]
        leads = leads[:1] if leads[:1] == [0x20000 + COMPOUND] else [x for x in leads if x != 0x20000 + COMPOUND][:3]
        return [label for label in had if label in leads or label >> 8 != 0x201]

    def _poll(self, invoke: int, body: Reader) -> list[bytes]:
        action, request = body.number(), body.inner()
        number, _, of, group = (request.number() for _ in range(4))
        extended = action == 0xF13B
        if action not in (0x0C16, 0xF13B) or of not in (
            NUMERICS,
            WAVES,
            ALERTS,
            *(() if extended else (SYSTEM, PATIENT)),
        ):
            return [e.data_message(3, invoke, 9, b"")]
        if of == WAVES and not (self._extensions or 0) & _WAVES:
            return [e.data_message(3, invoke, 2, b"")]
        if self._wall_s - self._polled_s.get(of, -math.inf) < 1.0:
            self.counters["too_fast"] += 1
        elif extended:
            self._polled_s[of], self._started = self._wall_s, True
            self._polls[of] = Poll(invoke, number, of, group, request.attributes()[0xF13E].number(4))
        else:
            self._polled_s[of], self._single[of] = self._wall_s, Poll(invoke, number, of, group)
        return []

    @property
    def _now_ticks(self) -> int:
        return self._ticks + round(LATE_S * 8000)

    @property
    def _in_standby(self) -> bool:
        return any(start <= self.now_s < start + length for start, length in self._standbys)

    def _step(self, measured: bool) -> list[bytes]:
        self._ticks += STEP_TICKS
        sent, largest = [], _SPLIT_BYTES if self._settings.split else self._largest
        for poll in sorted([*self._single.values(), *self._polls.values()], key=lambda poll: poll.of == WAVES):
            if poll.of == WAVES:
                sent += self._waves(poll, measured)
            else:
                sent += poll.results(self._now_ticks, self._objects(poll), largest)
            poll.ticks_left -= STEP_TICKS
        self._single, self._polls = {}, {of: poll for of, poll in self._polls.items() if poll.ticks_left > 0}
        self._flowing = WAVES in self._polls
        return sent

    def _waves(self, poll: Poll, measured: bool) -> list[bytes]:
        """The first answer has a context alone. Then come four results a step, and the contexts in turn."""
        labels, wave = [] if self._in_standby else self._labels, self._sensors.wave
        if not (labels and measured and self._flowing and poll.extended):
            self._turn = 0
            told = labels[: 1 if poll.extended else None] if poll.group != 0x0803 else []
            return poll.results(self._now_ticks, [wave(label, None, True) for label in told], self._largest)
        self._turn, sent = (self._turn + 1) % len(labels), []
        for block in range(4):
            objects = [wave(x, block, not (block or poll.group) and k == self._turn) for k, x in enumerate(labels)]
            for some in filter(None, (objects[:1], objects[1:]) if self._settings.split else (objects,)):
                sent += poll.results(self._ticks - STEP_TICKS + 2048 * block, some, self._largest)
        return sent

    def _objects(self, poll: Poll) -> list[e.Object]:
        if poll.of == NUMERICS:
            return [] if self._in_standby else self._sensors.numerics(not poll.group)
        if poll.of == ALERTS and poll.group in (0, 0x0801):
            staged = [name for name, start, length in self._staged if start <= self.now_s < start + length]
            return self._sensors.alerts(
                staged, 0x0200 * self._in_standby | 0x0100 * self._settings.demo, self._settings.split
            )
        if poll.of == PATIENT:
            known = self._patient
            names = dict.fromkeys((0x095D, 0x095C, 0x095A), e.a_string(_NAME))
            facts = {
                0x0957: 2,
                0x0962: 1,
                0x0A1E: int(known.paced),
                0x0961: {"male": 1, "female": 2, None: 9}[known.sex],
            }
            age = {0x09D8: e.a_float(known.age_years) + u16(0x0940), 0xF001: bytes(10)}
            return [(0x50, {key: u16(value) for key, value in facts.items()} | names | age)]
        return [(0, self._system())] if poll.of == SYSTEM else [(0x8401, {0x0921: u16(0x8401)})]

    def _system(self) -> dict[int, bytes]:
        return {
            0x0984: e.with_length(bytes.fromhex("020000000001")),
            0x0928: e.with_length(b"Philips\0") + e.with_length(b"M8000\0"),
            0x0946: u16((0x2000 if self._settings.demo else 0x4000) | 2 * self._in_standby),
            0x0935: u16(1),
            0x091E: e.a_string("Emulator"),
            0x0987: e.a_date(self._began + timedelta(seconds=self.now_s)),
            0x098F: u32(self._now_ticks),
        }
