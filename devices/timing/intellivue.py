"""From an IntelliVue's bytes to a timeline, and back to it the client's requests. Wall time is an argument."""

import math
from collections import Counter
from collections.abc import Sequence

from devices.protocols.intellivue import messages as m
from devices.protocols.intellivue.client import RELEASE, Client
from devices.protocols.intellivue.decoder import SPO2, Decoder, News, Settings, info
from devices.protocols.intellivue.framing import Unframer, frame
from devices.protocols.intellivue.messages import Association, Message, Of, Result
from devices.protocols.intellivue.waves import MDC, Route, is_lead, labels_for
from devices.timing.receiver import UNREADABLE, PortEnd
from devices.timing.stamped import Item, Piece, Reading, StampedTimeline
from dsp.blocks import Kind
from dsp.events import Index
from dsp.stage import Condition

STREAMED = (Of.NUMERICS, Of.WAVES, Of.ALERTS)
SILENT_S = 3.0  # results come every 1.024 s
STARTING_S = 8.0  # a release, one lost request, and the 2 s that data may take
OPENING_S = 4.0  # how long numerics wait for the first waves, and these for their scale
OWED_S = 15.0  # the scales of eleven waves take 11 s to come round
_LATE_S = 0.608  # the age of the newest sample on arrival; numerics and alerts are stamped as they are sent
_MAX_HELD = 100
_LOST = {Kind.PLETH: "pulse_lost", Kind.ABP: "pressure_lost", Kind.RESP: "resp_lost"}


class IntellivueReceiver(PortEnd[StampedTimeline]):
    """Without `largest`, the size of message to ask for, it only listens.

    Numerics come a second or two before the waves. So that this is no lost ECG, the monitor counts as there only once
    its waves are, at the start and after each absence.
    """

    def __init__(
        self, settings: Settings, routes: Sequence[Route], counters: Counter[str], largest: int | None = None
    ) -> None:
        self.decoder = Decoder(routes, counters, settings.scale == "usual")
        self.timeline = StampedTimeline(
            self.decoder.channels,
            counters,
            silent_s=settings.silence or SILENT_S,
            starting_s=STARTING_S,
            late_s=_LATE_S,
        )
        self._routes, self._counters, self._largest = routes, counters, largest
        self._labels = labels_for(routes) if largest else []
        self._group = 0 if settings.baud > 19200 else 0x0803  # with their labels, numerics take four times the bytes
        self.farewell = frame(RELEASE) if largest else b""
        self._open, self._opening_s = not routes, math.inf
        self._held: list[Result] = []
        self._came: set[str] = set()  # channels that have had samples
        self._owed_s: dict[str, float] = {}  # since when a wave has not come although the monitor measures it
        self._told: set[str] = set()
        self._read: list[tuple[bytes, Message | None]] = []
        self.opened()

    def opened(self) -> None:
        self._unframer, self._unread = Unframer(self._counters), 0
        self._closed: str | None = None
        self.client = Client(self._labels, self._largest, self._group) if self._largest else None

    def closed(self, reason: str) -> None:
        self._closed = reason
        self.timeline.disconnect()

    def receive(self, data: bytes, wall_s: float) -> bool:
        self._read = [(message, parsed(message, self._counters)) for message in self._unframer.feed(data)]
        self._unread = 0 if self._read else self._unread + len(data)
        for _, message in self._read:
            if message:
                self.take(message, wall_s)
        return bool(self._read)

    def answer(self, data: bytes, sampled: bool, wall_s: float) -> bytes:
        return frame(request) if self.client and (request := self.client.speak(wall_s)) else b""

    def for_log(self, data: bytes) -> bytes:
        """Whole frames only, as a damaged one may hold a name."""
        return b"".join(frame(kept) for message, read in self._read if (kept := m.anonymous(message, read)))

    def take(self, message: Message, wall_s: float) -> None:
        if self.client:
            self.client.hear(message, wall_s)
        if self._open and message == Association(m.ABORTED):
            self.timeline.disconnect()
        if wall_s >= self._opening_s + OPENING_S:  # before numerics can put the start after these waves
            self.flush(wall_s)
        if isinstance(message, Result) and message.of == Of.WAVES and not self._open:
            self._held.append(message)
            if not self.decoder.states["standby"]:
                self._opening_s = min(self._opening_s, wall_s)
            self.decoder.learn(message)
            if len(self._held) >= _MAX_HELD or all(map(self.decoder.can_scale, self._held)):
                self.flush(wall_s)
        else:
            self._give(self.decoder.take(message), wall_s, isinstance(message, Result) and message.of in STREAMED)

    def flush(self, wall_s: float) -> None:
        """Wait no longer for the scales of the first waves."""
        held, self._held = self._held, []
        for result in held:
            self._give(self.decoder.take(result), wall_s, True)

    def _give(self, news: News, wall_s: float, streamed: bool) -> None:
        measures = news.blocks or any(type(each) is Index and each.validity == "valid" for each in news.findings)
        alive = streamed and (measures or not self.decoder.states["standby"])
        if alive:
            self._opening_s = min(self._opening_s, wall_s)
            self._open = self._open or bool(news.blocks) or wall_s >= self._opening_s + OPENING_S
        findings = news.findings
        if alive and self._open:
            items: list[Item] = [Piece(name, news.stamp_s or 0.0, samples) for name, samples in news.blocks]
            if news.spo2:
                items.append(Reading(SPO2.name, min((each for each in news.spo2 if each is not None), default=None)))
            items += [each for each in findings if type(each) is Index]
            self.timeline.add(items, wall_s, None if news.blocks or news.stamp_s is None else news.stamp_s - _LATE_S)
            # At its own stamp, an alert would wait a second for the samples of that moment.
            findings = [each for each in findings if type(each) is not Index]
            self._watch_waves({name for name, _ in news.blocks}, wall_s)
        for finding in findings:
            self.timeline.find(finding)

    def advance(self, wall_s: float) -> None:
        timeline, was_lost = self.timeline, self.timeline.lost
        opening = not self._open and self._opening_s <= wall_s < self._opening_s + OPENING_S
        if self._held and not opening:
            self.flush(wall_s)
        if opening and not was_lost and not self._closed:
            return
        timeline.advance(wall_s, (opening and was_lost) or self._reason())
        if timeline.lost and not was_lost:
            self._open, self._opening_s = not self._routes, math.inf
            self._owed_s = {name: since_s for name, since_s in self._owed_s.items() if name in self._told}

    def _reason(self) -> str:
        if reason := self._closed or (self.client and self.client.problem):
            return reason
        if self._unread > 3000:  # no frame is that long
            return UNREADABLE
        if self.decoder.states["standby"]:
            return "the monitor is in standby"
        if self.client and self.client.associated and self.timeline.lost:  # it is on its way back
            return self.timeline.lost
        return "the monitor does not answer" if self.client else "the monitor sends nothing; is its owner polling it?"

    def _watch_waves(self, came: set[str], wall_s: float) -> None:
        """The analyses tell of a lost wave, but take one that never came for a sensor that is not in use."""
        measured = self.decoder.measured
        any_lead = any(is_lead(route.waves[0]) and route.channel.name in came for route in self._routes)
        for route in self._routes:
            kind, own = route.channel.kind, route.channel.name
            name = "ECG" if is_lead(route.waves[0]) else own
            if own in came or (name == "ECG" and any_lead) or not any(map(route.takes, measured)):
                self._owed_s.pop(name, None)
                if name in self._told and kind in _LOST:
                    self.timeline.find(Condition(code=_LOST[kind], at=0.0, present=False, channel=f"{name} wave"))
                self._told.discard(name)
            elif wall_s >= self._owed_s.setdefault(name, wall_s) + OWED_S and name not in self._told:
                self._told.add(name)
                text = f"The monitor measures {name}, but its wave is missing: {self._cause(route)}"
                self.timeline.find(info(text, missing=name))
                if kind in _LOST and name not in self._came:
                    lost = Condition(code=_LOST[kind], at=0.0, present=True, channel=f"{name} wave", message=text)
                    self.timeline.find(lost)
        self._came |= came

    def _cause(self, route: Route) -> str:
        if route.channel.name in self.decoder.waves.unscaled:
            return f"it comes without a scale in {route.channel.unit}; see the setting scale"
        if self.client is None:
            return "the port's owner does not ask for it; see the setting waves"
        if not self.client.granted:
            return "this port is granted no waves; give waves=none"
        if not any(route.takes(label - MDC) for label in self.client.taken or ()):
            return "the monitor has not taken it into its list"
        return "another port may have the waves"


def parsed(message: bytes, counters: Counter[str]) -> Message | None:
    try:
        return m.parse(message)
    except m.MALFORMED:
        counters["messages_malformed"] += 1
        return None
