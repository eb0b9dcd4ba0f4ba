"""Publishes a monitor's events. The monitor goes on whatever the broker does."""

import asyncio
import contextlib
import hashlib
import logging
import socket
from collections import deque
from collections.abc import AsyncIterator, Mapping
from typing import Any

import msgspec
from paho.mqtt.client import MQTTMessageInfo

from devices.links.mqtt import TIMEOUT_S, WINDOW, Link, LinkError, Message, stay_connected
from dsp.errors import InputError
from dsp.events import Alarm, Note, Status, from_json
from monitor.bed.commands import Command
from monitor.live.bus import Subscription
from monitor.live.monitor import Monitor
from monitor.outputs.mqtt.outbox import Outbox
from monitor.outputs.mqtt.settings import Settings, read_settings
from monitor.outputs.mqtt.wire import MAX_PAYLOAD_BYTES, Presence, bed_topic, monitor_topic, parse

TICK_S = 0.05  # waves, beats and indices leave in bundles; alarms at once
PRESENCE_S = 1.0
ECHO_BEATS = 10  # a bed whose status has not come back after this many heartbeats is being dropped by the broker
START_S = 2.0  # the beds wait this long at most for the first connection
FLUSH_S = 5.0  # and the exit this long for undelivered alarms
RECENT_S = 60.0  # of a feed's history, this much is published
MAX_COMMANDS = 1000

_log = logging.getLogger(__name__)


class Publisher:
    def __init__(self, monitor: Monitor, settings: Settings) -> None:
        self.tried = asyncio.Event()  # the first attempt to connect is over
        self.closing = False
        self._monitor, self._settings, self._time = monitor, settings, asyncio.get_running_loop().time
        # The same in each run, so that a restart replaces the last will of the run before.
        digest = hashlib.sha256(repr((socket.gethostname(), sorted(monitor.beds))).encode()).hexdigest()
        self._name = settings.name or f"monitor-{digest[:8]}"
        self._topic = monitor_topic(self._name)
        self._outbox = Outbox(monitor.run_id, self._topic)
        self._link: Link | None = None
        self.problem: str | None = None
        self._presences = 0
        self._sent: deque[tuple[MQTTMessageInfo, Message | None]] = deque()  # None is not worth sending again
        self._statuses: dict[str, Message] = {}
        self._due: dict[str, None] = {}  # beds whose status is still to be sent
        self._history_s: dict[str, float] = {}
        self._joined: set[str] = set()
        self._unechoed: dict[str, int] = {}
        self._barred: set[str] = set()
        self._commands: asyncio.Queue[tuple[str, bytes]] = asyncio.Queue(MAX_COMMANDS)

    @property
    def undelivered(self) -> int:
        return (
            self._outbox.overflowed + len(self._outbox.waiting) + sum(message is not None for _, message in self._sent)
        )

    async def connect(self) -> None:
        """Until `closing` is set and all has been delivered."""
        will = self._presence("lost")
        identifier = f"bedside-{self._monitor.run_id}"
        await stay_connected(self._settings, self._work, self._receive, self._lost, identifier=identifier, will=will)

    async def take_urgent(self, subscription: Subscription) -> None:
        while events := await subscription.drain():
            for event in events:
                if isinstance(event, Status):
                    self._statuses[event.bed], self._due[event.bed] = self._outbox.status(event), None
                else:
                    self._outbox.keep(event)
            if self._link and self._outbox.waiting:
                with contextlib.suppress(LinkError):  # `_work` is about to hear of it
                    self._send_waiting(self._link)

    async def take_bulk(self, subscription: Subscription) -> None:
        while events := await subscription.drain():
            messages = [self._outbox.numbered(event) for event in events if event.at >= self._live_from_s(event.bed)]
            if self._link and not self._link.congested:
                self._link.publish_many(messages)
            await asyncio.sleep(TICK_S)

    async def take_commands(self) -> None:
        while True:
            bed, payload = await self._commands.get()
            values = None
            try:
                command = msgspec.json.decode(payload, type=Command)
                values = msgspec.to_builtins(command)
                if command.action not in self._settings.actions:
                    raise InputError(f"this monitor does not take {command.action} over MQTT; see mqtt.commands")
                await self._monitor.command(bed, command)
            except (InputError, ValueError, msgspec.DecodeError, RecursionError) as error:
                at = self._monitor.beds[bed].now_s
                if self._link:
                    self._outbox.keep(Note(bed=bed, t=at, at=at, kind="refused", text=str(error)[:300], values=values))

    def _live_from_s(self, bed: str) -> float:
        """A feed's history comes all at once, and would swamp the broker."""
        if bed not in self._history_s:
            self._history_s[bed] = getattr(self._monitor.beds[bed].source, "head_start_s", 0.0)
        return self._history_s[bed] - RECENT_S

    async def _work(self, link: Link) -> None:
        self._link = link
        self._outbox.restore()
        self._joined.clear()
        self._due = dict.fromkeys(self._statuses)
        self._send(link, self._presence("running"), again=False)
        present_s = answered_s = self._time()
        quiet_ticks, stopped = 0, False
        while self._sent or not stopped:
            link.flush()
            await asyncio.sleep(TICK_S / 10 if self._outbox.waiting or self.closing else TICK_S)
            now_s, quiet_ticks = self._time(), quiet_ticks + 1
            if self._collect_receipts() or not self._sent:
                answered_s, quiet_ticks = now_s, 0
                self._found()
            elif now_s - answered_s > TIMEOUT_S and quiet_ticks > 10:  # ticks too, in case it was we who stood still
                raise LinkError(f"no answer for {TIMEOUT_S:g} s")
            self._send_waiting(link)
            if not self._outbox.waiting and not link.congested:
                self._send_statuses(link)
            if self.closing and not (stopped or self._outbox.waiting or self._due):
                stopped = True
                self._send(link, self._presence("stopped"), again=False)
            elif now_s - present_s >= PRESENCE_S and not stopped:
                present_s = now_s
                self._send(link, self._presence("running"), again=False)

    def _collect_receipts(self) -> bool:
        before = len(self._sent)
        while self._sent and self._sent[0][0].is_published():
            self._sent.popleft()
        return len(self._sent) < before

    def _send(self, link: Link, message: Message, again: bool) -> None:
        self._sent.append((link.publish(*message), message if again else None))

    def _send_waiting(self, link: Link) -> None:
        waiting = self._outbox.waiting
        while waiting and len(self._sent) < WINDOW:
            self._send(link, waiting[0], again=True)
            waiting.popleft()
        link.flush()

    def _send_statuses(self, link: Link) -> None:
        due, self._due, messages = self._due, {}, []
        for bed in due:
            if bed not in self._joined:
                self._join(link, bed)
            if history := self._outbox.history(bed):
                messages.append(history)
            messages.append(self._statuses[bed])
            if bed in self._unechoed:
                self._unechoed[bed] += 1
                if self._unechoed[bed] == ECHO_BEATS:
                    self._bar(bed)
        link.publish_many(messages)

    def _join(self, link: Link, bed: str) -> None:
        """Ask for what an earlier run left on the bed, and for proof that the broker passes our messages on."""
        self._joined.add(bed)
        self._unechoed[bed] = 0
        link.subscribe([bed_topic(bed, "alarm/+"), bed_topic(bed, "status")])
        if self._settings.actions:
            link.subscribe([bed_topic(bed, "command")], qos=1)

    def _bar(self, bed: str) -> None:
        """MQTT 3.1.1 acknowledges even what the topic permissions forbid."""
        self._barred.add(bed)
        problem = f"the broker does not pass on {bed_topic(bed, '#')}; let this user read and write it"
        _log.warning("%s", problem)
        self._monitor.report("link_lost", True, bed, error=problem)

    def _receive(self, topic: str, payload: bytes, retained: bool) -> None:
        bed, family = parse(topic)
        if bed is None or bed not in self._joined or len(payload) > MAX_PAYLOAD_BYTES:
            return
        if family == "command" and payload and not retained and not self._commands.full():
            self._commands.put_nowait((bed, payload))
        elif family == "alarm" and retained:
            with contextlib.suppress(ValueError):
                if isinstance(alarm := from_json(payload), Alarm) and topic == bed_topic(
                    alarm.bed, f"alarm/{alarm.code}"
                ):
                    self._outbox.supersede(alarm, self._monitor.beds[bed].now_s)
        elif family == "status" and not retained and self._unechoed.pop(bed, None) is not None and self._link:
            self._link.unsubscribe(topic)
            if bed in self._barred:
                self._barred.remove(bed)
                self._monitor.report("link_lost", False, bed)

    def _presence(self, state: Any) -> Message:
        self._presences += 1
        presence = Presence(
            name=self._name,
            run=self._monitor.run_id,
            seq=0 if state == "lost" else self._presences - 1,
            state=state,
            beds=len(self._monitor.beds),
            commands=self._settings.actions,
        )
        return Message(self._topic, msgspec.json.encode(presence), retain=True)

    def _lost(self, error: Exception) -> None:
        self._link, problem = None, str(error)
        self._collect_receipts()
        self._outbox.waiting.extendleft(message for _, message in reversed(self._sent) if message)
        self._sent.clear()
        self._barred.clear()
        if problem != self.problem:
            _log.warning("no link to the MQTT broker %s: %s; alarms are kept for it", self._settings.url, problem)
            self._monitor.report("link_lost", True, broker=self._settings.url, error=problem)
        self.problem = problem
        self.tried.set()

    def _found(self) -> None:
        if self.problem is not None:
            self.problem = None
            _log.warning("the link to the MQTT broker %s is back", self._settings.url)
            self._monitor.report("link_lost", False)
        self.tried.set()


@contextlib.asynccontextmanager
async def serve(monitor: Monitor, table: Mapping[str, Any]) -> AsyncIterator[None]:
    """Publish the monitor's events. Enter this before the monitor, and leave it after."""
    settings = read_settings(table)
    publisher = Publisher(monitor, settings)
    bulk_types = ["index"] + ["beat"] * settings.beats + ["wave"] * settings.waves
    async with (
        monitor.subscribe("alarm", "episode", "note", "status") as urgent,
        monitor.subscribe(*bulk_types) as bulk,
    ):
        readers = [asyncio.create_task(publisher.take_urgent(urgent)), asyncio.create_task(publisher.take_bulk(bulk))]
        connection = asyncio.create_task(publisher.connect())
        tasks = [*readers, connection, asyncio.create_task(publisher.take_commands())]
        try:
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(publisher.tried.wait(), START_S)
            yield
        finally:
            urgent.close()
            bulk.close()
            await asyncio.wait(readers)
            publisher.closing = True
            await asyncio.wait([connection], timeout=FLUSH_S if publisher.problem is None else START_S)
            if publisher.undelivered:
                _log.warning("alarms, episodes and notes that never reached the MQTT broker: %d", publisher.undelivered)
            for task in tasks:
                task.cancel()
            await asyncio.wait(tasks)
