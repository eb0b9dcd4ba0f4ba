"""Publishes a monitor's events. The monitor goes on whatever the broker does."""

import asyncio
import contextlib
import functools
import hashlib
import logging
import socket
from collections import deque
from collections.abc import AsyncIterator, Mapping
from typing import Any

import msgspec
from msgspec import structs
from paho.mqtt.client import MQTTMessageInfo

from devices.links.mqtt import TIMEOUT_S, WINDOW, Link, LinkError, Message, stay_connected
from dsp.errors import InputError
from dsp.events import Alarm, Event, Note, Status, Stay, from_json
from dsp.stage import Condition
from monitor.bed.commands import Command
from monitor.live.bus import Subscription
from monitor.live.monitor import Monitor
from monitor.outputs.mqtt.echo import Echo
from monitor.outputs.mqtt.outbox import Outbox
from monitor.outputs.mqtt.settings import Settings, read_settings
from monitor.outputs.mqtt.wire import MAX_PAYLOAD_BYTES, Presence, bed_topic, leaf_of, monitor_topic, parse

TICK_S = 0.05  # waves, beats and indices leave in bundles; alarms at once
PRESENCE_S = 1.0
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
        digest = hashlib.sha256(repr((socket.gethostname(), sorted(monitor.live))).encode()).hexdigest()
        self._name = settings.name or f"monitor-{digest[:8]}"
        self._topic = monitor_topic(self._name)
        self._outbox = Outbox(monitor.run_id, self._topic)
        self._link: Link | None = None
        self.problem: str | None = None
        self._presences = 0
        self._sent: deque[tuple[MQTTMessageInfo, Message | None]] = deque()  # None is not worth sending again
        self._statuses: dict[str, Message] = {}
        self._due: dict[str, None] = {}  # beds whose status is still to be sent
        self._echoes: dict[str, Echo] = {}  # of the beds that this connection listens to
        self._troubles: dict[str, str | None] = {}
        self._mark = f'"run":"{monitor.run_id}"'.encode()  # spares decoding our own messages
        self._retained = True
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
        async for event in subscription:  # one by one, so that an error costs no other
            if isinstance(event, Status):
                self._statuses[event.bed], self._due[event.bed] = self._outbox.status(event), None
            else:
                self._outbox.keep(event)
                if isinstance(event, Stay) and event.state == "removed":
                    self._leave(event.bed)
            if self._link and self._outbox.waiting and not subscription.queued:
                with contextlib.suppress(LinkError):  # `_work` is about to hear of it
                    self._send_waiting(self._link)

    async def take_bulk(self, subscription: Subscription) -> None:
        while events := await subscription.drain():
            messages = [self._outbox.numbered(event) for event in events if self._is_live(event)]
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
                if (echo := self._echoes.get(bed)) and echo.rival:
                    raise InputError(f"two monitors use the name of {bed}; rename one of the beds")
                await self._monitor.command(bed, command)
            except (InputError, ValueError, msgspec.DecodeError, RecursionError) as error:
                if self._link and (live := self._monitor.live.get(bed)):
                    note = Note(
                        t=live.bed.now_s, at=live.bed.now_s, kind="refused", text=str(error)[:300], values=values
                    )
                    self._outbox.keep(*live.bed.stamped([note]))

    def _is_live(self, event: Event) -> bool:
        """A feed's history comes all at once, and would swamp the broker."""
        live = self._monitor.live.get(event.bed)
        return live is not None and event.at >= live.history_s - RECENT_S

    async def _work(self, link: Link) -> None:
        self._link = link
        self._outbox.restore()
        self._echoes.clear()
        if self._retained and not link.retains:
            _log.warning(
                "%s allows no retained messages; those who join learn what stands from the next status",
                self._settings.url,
            )
        self._retained = link.retains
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
            bed, family = parse(waiting[0].topic)
            if family == "alarm" and bed in self._monitor.live and bed and waiting[0].payload:
                self._join(link, bed).alarm_sent(waiting[0].topic.rpartition("/")[2])
            self._send(link, waiting[0], again=True)
            waiting.popleft()
        link.flush()

    def _send_statuses(self, link: Link) -> None:
        due, self._due, messages = self._due, {}, []
        for bed in due:
            if history := self._outbox.history(bed):
                messages.append(history)
            messages.append(self._statuses[bed])
            self._join(link, bed).status_sent()
        link.publish_many(messages)
        for bed in due:
            self._judge(bed)

    def _join(self, link: Link, bed: str) -> Echo:
        if bed not in self._echoes:
            self._echoes[bed] = Echo()
            link.subscribe([bed_topic(bed, "alarm/+"), bed_topic(bed, "status")])
            if self._settings.actions:
                link.subscribe([bed_topic(bed, "command")], qos=1)
        return self._echoes[bed]

    def _leave(self, bed: str) -> None:
        for table in (self._statuses, self._due, self._troubles):
            table.pop(bed, None)
        if self._echoes.pop(bed, None) and self._link:
            for leaf in ("alarm/+", "status", "command"):
                self._link.unsubscribe(bed_topic(bed, leaf))

    def _judge(self, bed: str) -> None:
        echo, trouble = self._echoes[bed], None
        if echo.dropped:
            trouble = f"the broker does not pass on {bed_topic(bed, echo.dropped)}; let this user read and write it"
        elif echo.rival:
            trouble = f"another monitor publishes a bed named {bed}; rename one of the two"
        if trouble != self._troubles.get(bed):
            self._troubles[bed] = trouble
            if trouble:
                _log.warning("%s", trouble)
            else:
                self._outbox.restore()
            if live := self._monitor.live.get(bed):
                message = "The MQTT broker drops this bed's messages" if echo.dropped else "Two monitors use this name"
                found = Condition(code="link_lost", at=0.0, present=bool(trouble), channel="topics", message=message)
                live.tell(structs.replace(found, evidence={"error": trouble}))

    def _receive(self, topic: str, payload: bytes, retained: bool) -> None:
        bed, family = parse(topic)
        if bed is None or not (echo := self._echoes.get(bed)) or not 0 < len(payload) <= MAX_PAYLOAD_BYTES:
            return
        if family == "command":
            if not retained and not self._commands.full():
                self._commands.put_nowait((bed, payload))
        elif self._mark not in payload:
            with contextlib.suppress(ValueError):
                self._take_foreign(topic, from_json(payload), echo, retained)
        elif family == "alarm":
            echo.alarm_heard(topic.rpartition("/")[2])
        elif not retained:
            for code in echo.status_heard():
                self._outbox.repeat(bed, code)
            if echo.alone and (live := self._monitor.live.get(bed)):
                self._outbox.supersede(bed, live.bed.now_s)

    def _take_foreign(self, topic: str, event: Event, echo: Echo, retained: bool) -> None:
        if topic == bed_topic(event.bed, leaf_of(event)):
            if isinstance(event, Alarm):
                self._outbox.find(event)
            elif not retained:
                echo.rival_heard()

    def _presence(self, state: Any) -> Message:
        self._presences += 1
        presence = Presence(
            name=self._name,
            run=self._monitor.run_id,
            seq=0 if state == "lost" else self._presences - 1,
            state=state,
            beds=len(self._monitor.live),
            commands=self._settings.actions,
        )
        return Message(self._topic, msgspec.json.encode(presence), retain=True)

    def _lost(self, error: Exception) -> None:
        self._link, problem = None, str(error)
        self._collect_receipts()
        self._outbox.waiting.extendleft(message for _, message in reversed(self._sent) if message)
        self._sent.clear()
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
        monitor.subscribe("alarm", "episode", "note", "stay", "status") as urgent,
        monitor.subscribe(*bulk_types) as bulk,
    ):
        start = functools.partial(monitor.supervisor.start, "mqtt")
        readers = [start(lambda: publisher.take_urgent(urgent)), start(lambda: publisher.take_bulk(bulk))]
        connection = start(publisher.connect)
        tasks = [*readers, connection, start(publisher.take_commands)]
        try:
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(publisher.tried.wait(), START_S)
            yield
        finally:
            urgent.close()
            bulk.close()
            await asyncio.wait(readers, timeout=FLUSH_S)
            publisher.closing = True
            await asyncio.wait([connection], timeout=FLUSH_S if publisher.problem is None else START_S)
            if publisher.undelivered:
                _log.warning("alarms, episodes and notes that never reached the MQTT broker: %d", publisher.undelivered)
            for task in tasks:
                task.cancel()
            await asyncio.wait(tasks)
