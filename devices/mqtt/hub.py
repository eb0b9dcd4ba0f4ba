"""Subscribes to a topic, and makes a feed for each sender on it."""

import asyncio
import logging
import re
from collections import Counter, deque
from collections.abc import AsyncIterator, Collection
from typing import Annotated
from urllib.parse import unquote

import numpy as np
from msgspec import Meta, Struct

from devices.links.broker import Broker
from devices.links.mqtt import Link, LinkError, NotAdmittedError, stay_connected
from devices.mqtt.message import MAX_BYTES, MAX_CHANNELS, Message, Shape, decode, layout
from devices.mqtt.order import Order, Ordered
from devices.protocols.base import Leads, Rate, Run, channel_names
from devices.query import read_settings, split_query, with_options
from devices.source import Feed, Hub, Options
from devices.timing.timed_feed import TimedFeed
from devices.timing.timeline import Timeline
from dsp.blocks import Batch, Kind
from dsp.errors import InputError
from dsp.stage import Condition

_KEEPALIVE_S = 10
_BACKLOG_VALUES = 2**20  # of a bed that is not being read
_MAX_WARNINGS = 20
_LATE_S = 0.25  # the arrival of a message that may have waited longer says nothing of its sender's rate
_PATIENCE_S = 10.0  # however far behind the monitor is, a sender's silence counts from this much later
_SILENCE_TICK_S = 0.25

_log = logging.getLogger(__name__)


class Access(Struct, kw_only=True, frozen=True):
    username: str | None = None
    password_file: str | None = None
    ca_file: str | None = None
    cert_file: str | None = None
    key_file: str | None = None


class _Settings(Access, kw_only=True, frozen=True):
    max_beds: Annotated[int, Meta(ge=1, le=1000)] = 64
    channels: str | None = None
    rate: Rate | None = None
    unit: str | None = None


def broker_and_topic(url: str, access: Access) -> tuple[Broker, str]:
    """Read `mqtt://HOST:PORT/TOPIC`, in which `#` is a wildcard."""
    scheme, slashes, rest = url.partition("://")
    address, _, topic = rest.partition("/")
    broker = Broker(url=scheme + slashes + address, **{key: getattr(access, key) for key in Access.__struct_fields__})
    broker.check()
    topic = unquote(topic)
    is_filter = re.fullmatch(r"((\+|[^+#/\0]*)/)*(\+|#|[^+#/\0]*)", topic)
    if not (is_filter and 0 < len(topic.encode(errors="replace")) < 2**16) or topic.startswith("$share/"):
        raise InputError("name a topic, as in mqtt://HOST:PORT/ward/bed1 or mqtt://HOST:PORT/ward/+")
    return broker, topic


def _words(shape: Shape) -> str:
    return f"{','.join(shape.names)} at {shape.rate_hz:g} Hz"


class Sender(TimedFeed[Timeline]):
    def __init__(self, name: str, shape: Shape, hub: "MqttHub") -> None:
        self._shape, self._layout, self._hub = shape, layout(shape), hub
        super().__init__(name, Timeline(self._layout.channels, Counter()))
        self.notes = list(self._layout.notes)
        self._order, self._leads = Order(self.counters), Leads(self.channels)
        self._rates = [k for k, channel in enumerate(self.channels) if channel.kind in (Kind.FHR, Kind.MHR)]
        self._as_sent = list(zip(self._layout.columns, self._layout.factors, strict=True)) == [
            (k, 1) for k in range(len(shape.names))
        ]
        self._problem: str | None = None
        self._contested = False
        self._tick_s = _SILENCE_TICK_S

    def stream(self) -> AsyncIterator[Batch]:
        return self._batches()

    def refuse(self, counter: str, problem: str) -> None:
        self.counters[counter] += 1
        self._problem = problem

    def receive(self, message: Message) -> None:
        if message.shape != self._shape and layout(message.shape).channels != self.channels:
            self.refuse(
                "messages_mismatched", f"the sender changed from {_words(self._shape)} to {_words(message.shape)}"
            )
            if self._timeline.lost is None:  # the sender's own messages go on beside these
                self._order.foreign(self._wall_s())
        elif self._timeline.backlog * len(self.channels) > _BACKLOG_VALUES:
            self.counters["messages_shed"] += 1
        else:
            if self._hub.unread_s > _LATE_S:
                self._timeline.clock.interrupt()
            self._lay(self._order.add(message, self._wall_s()))
            self._due.set()

    def _lay(self, messages: list[Ordered]) -> None:
        for ordered in messages:
            message, samples = ordered.message, ordered.message.samples
            chosen = self._layout if message.shape == self._shape else layout(message.shape)
            if chosen is not self._layout or not self._as_sent:
                samples = samples[:, chosen.columns] * chosen.factors
            for k in self._rates:
                samples[samples[:, k] <= 0, k] = np.nan
            off = np.tile(message.lead_off, (len(samples), 1))[:, chosen.columns] if any(message.lead_off) else None
            clock = self._timeline.clock
            clock.frame_s = max(len(samples) / message.shape.rate_hz, 0.9 * clock.frame_s)
            self._timeline.add(self._leads.mark(Run(samples, ordered.skipped), off), ordered.wall_s)
            self._problem = None
        if messages:
            self._timeline.settle(messages[-1].wall_s)

    def _collect(self) -> None:
        now_s = self._wall_s()
        for name, count in self._hub.counters.items():
            self.counters[name] = count
        if self._order.contested(now_s) != self._contested:
            self._contested = not self._contested
            self._timeline.add([Condition(code="second_sender", at=0.0, present=self._contested)], now_s)
        heard_s = now_s - min(self._hub.unread_s, _PATIENCE_S)  # later messages may still be waiting in the socket
        self._lay(self._order.due(heard_s))
        if not self._order.waiting:
            self._timeline.advance(heard_s, self._hub.problem or self._problem or "the sender is silent")


class MqttHub(Hub):
    name: str | None = None
    resumes = True

    def __init__(self, spec: str, options: Options) -> None:
        url, given = split_query(spec)
        self._settings = settings = read_settings(with_options(given, options), _Settings, "an MQTT source")
        self._broker, self._topic = broker_and_topic(url, settings)
        self.address, self._levels = url, self._topic.split("/")
        self._wild = "+" in self._levels or "#" in self._levels
        self.counters: Counter[str] = Counter()  # about messages that belong to no bed
        self.subscribed = self._was_connected = False
        self.problem: str | None = None
        self._link: Link | None = None
        self._senders: dict[str, Sender] = {}
        self._new: deque[Sender] = deque()
        self._warned: set[str] = set()
        self._expected: Shape | None = None
        if settings.channels is not None:
            if self._wild or settings.rate is None:
                raise InputError("channels is for a topic without wildcards, and needs the rate too")
            self._expected = Shape(tuple(channel_names(settings.channels, MAX_CHANNELS)), settings.rate, settings.unit)
            layout(self._expected)
        elif "rate" in given or "unit" in given:
            raise InputError("messages carry their rate and unit; give them only together with channels")

    @property
    def unread_s(self) -> float:
        return self._link.unread_s if self._link else 0.0

    def awaited(self, configured: Collection[str]) -> list[str]:
        if not self._wild:
            return [] if self._senders else [self._name_for(self._topic)]
        return [name for name in configured if not self.name or name.startswith(f"{self.name}-")]

    def forget(self, feed: Feed) -> None:
        """A sender that goes on gets a new bed, so that its patient is not left unwatched."""
        self._senders = {topic: sender for topic, sender in self._senders.items() if sender is not feed}

    async def feeds(self) -> AsyncIterator[Feed]:
        if self._expected and not self._senders:
            self._new.append(self._admit(self._topic, self._expected))
        news = asyncio.Event()

        def receive(topic: str, payload: bytes, retained: bool) -> None:
            if sender := self._take(topic, payload, retained):
                self._new.append(sender)
                news.set()

        link = asyncio.create_task(
            stay_connected(self._broker, self._listen, receive, self._lost, keepalive_s=_KEEPALIVE_S)
        )
        link.add_done_callback(lambda _: news.set())
        try:
            while self._new or not link.done():
                news.clear()
                if self._new:
                    yield self._new[0]
                    self._new.popleft()  # only now, so that it is given again if its bed could not be made
                else:
                    await news.wait()
            link.result()
        finally:
            link.cancel()
            await asyncio.wait([link])

    async def _listen(self, link: Link) -> None:
        if not await asyncio.wait_for(link.subscribe([self._topic], qos=1), _KEEPALIVE_S):
            raise LinkError("it refuses the subscription")
        self.problem, self.subscribed, self._was_connected, self._link = None, True, True, link
        try:
            await asyncio.Event().wait()
        finally:
            self._link = None

    def _lost(self, error: Exception) -> None:
        host, port = self._broker.address
        self.subscribed, problem = False, f"no link to the broker at {host}:{port}: {str(error) or 'no answer'}"
        if isinstance(error, NotAdmittedError) and not self._was_connected:
            raise InputError(f"{problem}; check the user name and password") from None
        if self.problem is None:
            _log.warning("%s; trying again", problem)
            self.problem = problem

    def _take(self, topic: str, payload: bytes, retained: bool) -> Sender | None:
        """Returns the sender if it is new."""
        sender = self._senders.get(topic)
        if retained:  # the broker's copy of an old message
            (sender or self).counters["messages_retained" if sender else "messages_without_bed"] += 1
            return None
        if sender is None and len(self._senders) >= self._settings.max_beds:
            self._refuse(topic, f"there are {len(self._senders)} beds already; ?max_beds raises the limit")
            return None
        try:
            message = decode(payload)
        except ValueError as error:
            problem = f"a message is refused: {str(error)[:200]}"
            if sender is None:
                self._refuse(topic, problem)
            else:
                sender.refuse("messages_oversized" if len(payload) > MAX_BYTES else "messages_malformed", problem)
            return None
        new = None if sender else self._admit(topic, message.shape)
        self._senders[topic].receive(message)
        return new

    def _name_for(self, topic: str) -> str:
        levels = topic.split("/")
        own = [level for k, level in enumerate(levels) if self._levels[min(k, len(self._levels) - 1)] in ("+", "#")]
        parts = [self.name, *own] if self._wild else [self.name or levels[-1]]
        return re.sub(r"[\x00-\x1f\x7f-\x9f]", "?", "-".join(filter(None, parts))).strip() or "mqtt"

    def _admit(self, topic: str, shape: Shape) -> Sender:
        self._senders[topic] = Sender(self._name_for(topic), shape, self)
        return self._senders[topic]

    def _refuse(self, topic: str, problem: str) -> None:
        self.counters["messages_without_bed"] += 1
        if topic not in self._warned and len(self._warned) < _MAX_WARNINGS:
            self._warned.add(topic)
            _log.warning("no bed for the topic %r: %s", topic[:200], problem)
