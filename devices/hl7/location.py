"""One bed, from what its senders report. Wall time is an argument.

A feed's channels are fixed, and senders announce none. So the first messages are gathered for a moment, and a wave that
comes later, or another patient, makes a new feed, which follows the last.
"""

import math
from collections import Counter, deque
from collections.abc import AsyncIterator, Iterator
from itertools import pairwise
from statistics import median_high
from typing import NamedTuple

from devices.hl7.alerts import Standing
from devices.hl7.report import Report
from devices.hl7.senders import CALM_S, Senders
from devices.hl7.waves import SAME_RATE, Wave
from devices.numerics import SPO2, Alert, Alerts, numerics
from devices.timing.stamped import Item, Piece, Reading, StampedTimeline
from devices.timing.timed_feed import StampedFeed
from devices.timing.timeline import SILENT_S
from dsp.blocks import Batch, Channel, Kind
from dsp.events import Note
from dsp.stage import Condition

MAX_WAVES = 48  # past half of it, only leads get in
GATHER_S = 2.5  # long enough for each kind of message that comes once a second, and for three SpO2 readings
SETTLED_S = 20.0  # the analyses begin anew with each feed, so a running ECG gets no two within this time
USUAL_PERIOD_S = 60.0  # of numerics, until the sender has shown its own
PERIODS = 2.5  # a sender of numerics is lost after so many of them
LEAST_SILENT_S = 15.0
SPO2_PERIOD_S = 6.0  # readings that are further apart would alarm too late, so they are only passed on

OXYGEN = Channel("SpO2", Kind.SPO2, 1.0, "%")
_WATCHFUL = (Kind.ECG, Kind.FHR)
_MAX_HELD, _MAX_HELD_SAMPLES = 500, 2**19
_BURST_S = 0.5
_JITTER_S = 0.1
_SILENCE_TICK_S = 0.25
_MAX_PROBLEMS = _MAX_KINDS = 20


class _News(NamedTuple):
    waves: list[Wave]
    items: list[Item]
    alerts: dict[str, Alert]  # all that stand
    alive: bool = True  # whether it shows that the bed's monitor is there


class NoRoom(Exception):
    """An alert was left out, as too many stand."""


class _Over(Exception):
    pass


class Sender(StampedFeed):
    follows: "Sender | None"

    def __init__(self, name: str, timeline: StampedTimeline, follows: "Sender | None", new_patient: bool) -> None:
        super().__init__(name, timeline)
        self.timeline, self.follows, self.new_patient = timeline, follows, new_patient
        self._alerts, self._over = Alerts(), False
        self._tick_s = _SILENCE_TICK_S

    async def stream(self) -> AsyncIterator[Batch]:
        try:
            async for batch in self._batches():
                yield batch
        except _Over:
            for batch in self.timeline.batches(last=True):
                yield batch

    def end(self) -> None:
        self._over, self.follows = True, None
        self._due.set()

    def fitting(self, channel: Channel) -> bool:
        return any(
            (own.name, own.unit) == (channel.name, channel.unit)
            and math.isclose(own.rate_hz, channel.rate_hz, rel_tol=SAME_RATE)
            for own in self.channels
        )

    def hear(self, news: _News) -> None:
        pieces = [Piece(w.channel.name, w.stamp_s, w.samples) for w in news.waves if self.fitting(w.channel)]
        items = [*pieces, *news.items, *self._alerts.replace(news.alerts)]
        self._due.set()
        if news.alive:
            return self.receive(items)
        for item in items:
            if not isinstance(item, Piece | Reading):
                self.timeline.find(item)

    def _collect(self) -> None:
        if self._over:
            raise _Over
        super()._collect()


class Location:
    """`silent_s` is the user's word on when its sender is lost."""

    def __init__(self, name: str, silent_s: float | None) -> None:
        self.name, self._silent_s = name, silent_s
        self.feed: Sender | None = None
        self.counters: Counter[str] = Counter()
        self._senders, self._standing = Senders(), Standing()
        self._made_s, self._steady_s = -math.inf, SETTLED_S
        self._held: list[_News] = []  # for the next feed
        self._held_samples, self._gathered_s, self._urgent = 0, 0.0, False
        self._heard: dict[str, tuple[Channel, float]] = {}  # each wave, and when it last came
        self._block_s = 0.0
        self._periodic = False
        self._numbers_s: dict[object, float] = {}  # by the first code of a message
        self._periods_s = deque([USUAL_PERIOD_S], maxlen=5)
        self._oxygen_s: deque[float] = deque(maxlen=6)  # so that a few messages out of turn are no pace
        self._conditions: dict[str, Condition] = {}
        self._problems: set[str] = set()

    def take(self, report: Report, now_s: float) -> Iterator[Sender]:
        """Gives each feed that it makes. Raises NoRoom once all else is taken."""
        trusted = self._senders.take(report, now_s, self._patience_s(bool(self._heard)))
        if self.feed and self._senders.changed:
            self._held, self._steady_s = [], SETTLED_S
            yield self._new_feed(now_s, new_patient=True)
        kept = [self._standing.take(report.device, notice, now_s) for notice in report.notices]
        if report.periodic and (report.numerics or not report.notices):
            self._standing.age(report.device, now_s)
        leads, items = report.device == self._senders.leader, list[Item]()
        if trusted and report.numerics:
            items += [numerics(report.numerics), *(self._oxygen(report, now_s) if leads or self._heard else ())]
        waves = self._waves(report, now_s) if leads else []
        if leads:
            self._pace(report, now_s)
            items += self._trouble(report, now_s)
        else:
            self.counters["messages_of_other_devices"] += 1
        items += self._state("second_sender", self._senders.conflict)
        flowing = bool(self._flowing(now_s))
        # Another device must not make a dead monitor seem alive, so its SpO2 counts only beside that one's waves.
        news = _News(waves, items, self._standing.alerts, alive=leads or flowing)
        if self.feed:
            self.feed.timeline.silent_s = self._patience_s(flowing)
            self.feed.hear(news)
        self._hold(news, now_s)
        yield from self.tend(now_s)
        if not all(kept):
            raise NoRoom

    def tend(self, now_s: float, connected: bool | None = None) -> Iterator[Sender]:
        """Gives a feed that has fallen due."""
        if self.feed and connected is not None:
            self.feed.problem = "the sender is silent" if connected else "the sender has closed its connection"
            if connected and not self._periodic and self._silent_s is None:  # one of alerts alone has nothing to say
                self._standing.age(None, now_s)
                self.feed.hear(_News([], [], self._standing.alerts))
        full = len(self._held) >= _MAX_HELD or self._held_samples >= _MAX_HELD_SAMPLES
        if self._held and (full or self._urgent or now_s >= self._gathered_s):
            yield self._new_feed(now_s, new_patient=False)

    def _patience_s(self, waves: bool) -> float:
        usual_s = self._block_s + SILENT_S if waves else max(LEAST_SILENT_S, PERIODS * median_high(self._periods_s))
        return self._silent_s or usual_s

    def _pace(self, report: Report, now_s: float) -> None:
        self._periodic |= report.periodic
        if report.periodic and not report.waves and (report.numerics or not report.notices):
            key = report.numerics[0].code if report.numerics else None  # a round may take several messages
            if (period_s := now_s - self._numbers_s.pop(key, now_s)) > _BURST_S:
                self._periods_s.append(period_s)
            self._numbers_s = dict([*self._numbers_s.items(), (key, now_s)][-_MAX_KINDS:])

    def _waves(self, report: Report, now_s: float) -> list[Wave]:
        kept = []
        for wave in report.waves:
            room = MAX_WAVES if wave.channel.kind in _WATCHFUL else MAX_WAVES // 2
            if wave.channel.name in self._heard or len(self._heard) < room:
                self._heard[wave.channel.name] = wave.channel, now_s
                kept.append(wave)
            else:
                self.counters["blocks_unplaced"] += 1
        if kept:
            self._block_s = max(0.9 * self._block_s, *(len(w.samples) / w.channel.rate_hz for w in kept))
        return kept

    def _oxygen(self, report: Report, now_s: float) -> list[Reading]:
        if not (rows := [each for each in report.numerics if each.code == SPO2 and not each.measured]):
            return []
        if (time_s := report.stamp_s or now_s) not in self._oxygen_s:
            self._oxygen_s.append(time_s)
        values = [each.value for each in rows if each.value is not None and each.value > 0 and not each.questionable]
        return [Reading(OXYGEN.name, min(values, default=None))]

    @property
    def _oxygen_period_s(self) -> float | None:
        """If its readings come often enough."""
        gaps_s = [abs(later - earlier) for earlier, later in pairwise(self._oxygen_s)]
        return max(gaps_s) if len(gaps_s) > 1 and max(gaps_s) <= SPO2_PERIOD_S else None

    def _trouble(self, report: Report, now_s: float) -> list[Item]:
        """A wave that is passed over is said once. If it leaves the heart unwatched, that is an alarm."""
        items: list[Item] = []
        watched = any(channel.kind in _WATCHFUL for channel in self._flowing(now_s))
        for name, kind, problem in report.unusable:
            self.counters["blocks_unusable"] += 1
            text = f"The wave {name} is passed over: {problem}"
            if name not in self._problems and len(self._problems) < _MAX_PROBLEMS:
                self._problems.add(name)
                items.append(Note(t=0.0, at=0.0, kind="info", text=text))
            if kind in _WATCHFUL and "wrong_rate" not in self._conditions and not watched:
                items += self._state("wrong_rate", text)
        return items + self._state("wrong_rate", None) if watched else items

    def _flowing(self, now_s: float) -> list[Channel]:
        return [channel for channel, heard_s in self._heard.values() if now_s - heard_s < self._patience_s(True)]

    def _state(self, code: str, message: str | None) -> list[Item]:
        before = self._conditions.pop(code, None)
        condition = Condition(code=code, at=0.0, present=bool(message), message=message)
        if message:
            self._conditions[code] = condition
        return [condition] if message != (before and before.message) else []

    def _hold(self, news: _News, now_s: float) -> None:
        if not self._held:
            if self.feed and not self._outgrown(self.feed, news.waves, now_s - self._made_s):
                return
            self._gathered_s = now_s + GATHER_S
        self._held.append(news)
        self._held_samples += sum(len(wave.samples) for wave in news.waves)
        self._urgent = self.feed is None and any(alert.priority == "high" for alert in news.alerts.values())

    def _outgrown(self, feed: Sender, waves: list[Wave], age_s: float) -> bool:
        unfit = {wave.channel.name for wave in waves if not feed.fitting(wave.channel)}
        wanted = unfit | ({OXYGEN.name} if self._oxygen_period_s else set())
        if wanted - {channel.name for channel in feed.channels}:
            return age_s >= SETTLED_S or not any(channel.kind in _WATCHFUL for channel in feed.channels)
        if unfit and age_s >= self._steady_s:  # a rate or unit has changed, and might keep doing so
            self._steady_s *= 2
            return True
        return False

    def _channels(self, now_s: float, new_patient: bool) -> tuple[Channel, ...]:
        """A wave that has stopped keeps its channel, and so its alarm, unless another lead has taken its place."""
        held = {wave.channel.name for news in self._held for wave in news.waves if wave.channel.kind is Kind.ECG}
        had = {channel.name for channel in self.feed.channels} if self.feed else set()
        for name, (channel, heard_s) in list(self._heard.items()):
            stopped = heard_s < self._gathered_s - GATHER_S - self._block_s / 2
            if (channel.kind is Kind.ECG and stopped and held - had) or (new_patient and now_s - heard_s > CALM_S):
                del self._heard[name]
        oxygen = self._oxygen_period_s or (OXYGEN.name in had and not new_patient)
        return (*(channel for channel, _ in self._heard.values()), *([OXYGEN] if oxygen else []))

    def _new_feed(self, now_s: float, new_patient: bool) -> Sender:
        channels = self._channels(now_s, new_patient)
        timeline = StampedTimeline(
            channels,
            self.counters,
            silent_s=self._patience_s(bool(self._heard)),
            jitter_s=min(_JITTER_S, self._block_s / 4),
            stale_s=2 * (self._oxygen_period_s or SPO2_PERIOD_S) + 1,
        )
        feed = Sender(self.name, timeline, self.feed, new_patient)
        feed.synthetic, self._senders.changed = self._senders.demo, False
        if self.feed is None and not any(channel.kind in _WATCHFUL for channel in channels):
            feed.notes.append("it sends no ECG, so only the device itself can alarm on the rhythm")
        if self.feed and not new_patient:
            text = f"The sender's channels are now {', '.join(channel.name for channel in channels)}"
            timeline.find(Note(t=0.0, at=0.0, kind="info", text=text))
        for condition in self._conditions.values():
            timeline.find(condition)
        for news in self._held:
            feed.hear(news)
        self.feed, self._made_s, self._held, self._held_samples, self._urgent = feed, now_s, [], 0, False
        return feed
