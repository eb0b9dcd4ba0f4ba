"""The beds of monitors elsewhere, followed through a broker."""

import asyncio
import contextlib
import logging
import time
import uuid
from collections.abc import Callable, Collection
from functools import partial
from typing import Self

import msgspec

from devices.links.broker import Broker
from devices.links.mqtt import TIMEOUT_S, Link, LinkError, stay_connected
from dsp.errors import InputError
from dsp.events import Alarm, Event, Note, Status, Stay, from_json
from monitor.alarms.engine import BLIND_S
from monitor.alarms.rules import RULES
from monitor.bed.commands import Command
from monitor.live.bus import Bus, Subscription
from monitor.live.supervisor import Supervisor
from monitor.outputs.mqtt.remote import RemoteBed
from monitor.outputs.mqtt.wire import (
    MAX_PAYLOAD_BYTES,
    MONITORS,
    RETAINED,
    ROOT,
    History,
    Presence,
    bed_topic,
    escape,
    parse,
)

SILENT_S = 5.0
MAX_BEDS = 20_000
MONITOR_LOST, BROKER_LOST = "Monitor lost: this bed is not being followed", "Link to the MQTT broker lost"
STATION_FAILED = "A part of this station failed and is restarting"

_log = logging.getLogger(__name__)


class RemoteWard:
    """Follows all beds, or the named ones, while it is entered with `async with`.

    A bed whose monitor is silent, or behind a lost broker, has the state `lost` and a `link_lost` alarm of this
    ward's own. `problem` says why the broker is out of reach, and is None while it is not.
    """

    def __init__(
        self,
        broker: Broker,
        *,
        beds: Collection[str] | None = None,
        alarms_only: bool = False,
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        broker.check()
        self.problem: str | None = None
        self._broker, self._alarms_only, self._clock = broker, alarms_only, clock
        self._levels = [escape(bed) for bed in beds] if beds else ["+"]
        self._expected, self._began_s = list(beds or ()), clock()
        self.supervisor = Supervisor(self._failed)
        self._bus = Bus()
        self._codes: dict[str, set[str]] = {}  # by bed: the alarms that the broker may retain
        self._link: Link | None = None
        self._connections = 0
        self._beds: dict[str, RemoteBed] = {}
        self._replaced: dict[str, str | None] = {}  # each bed's previous run
        self._monitors: dict[str, Presence] = {}  # by topic
        self._asked: list[tuple[str, object, asyncio.Future[Note]]] = []
        self._junk = False
        self._tasks: list[asyncio.Task[None]] = []

    @property
    def connected(self) -> bool:
        return self._link is not None

    async def __aenter__(self) -> Self:
        identifier = f"bedside-{uuid.uuid4().hex[:12]}"
        connect = partial(stay_connected, self._broker, self._work, self._receive, self._lost, identifier=identifier)
        self._tasks = [self.supervisor.start("mqtt", connect), self.supervisor.start("heartbeat", self._watch)]
        return self

    async def __aexit__(self, *error: object) -> None:
        for task in self._tasks:
            task.cancel()
        await asyncio.wait(self._tasks)
        self._link = None
        self._bus.close()

    def subscribe(self, *types: str, beds: Collection[str] | None = None) -> Subscription:
        """Events of the named types; with none named, all but `wave` and `status`."""
        return self._bus.subscribe(*types, beds=beds)

    def statuses(self) -> list[Status]:
        return [self._beds[name].status() for name in sorted(self._beds)]

    async def command(self, bed: str, command: Command) -> None:
        """Returns when the monitor has carried it out. Raises InputError if it refuses or does not answer."""
        remote = self._beds.get(bed)
        if remote is None:
            raise InputError(f"there is no bed {bed!r}")
        if remote.loss and command.action == "acknowledge" and command.alarm_id in (None, remote.loss.id):
            return self._announce(remote, remote.acknowledge_loss())
        if remote.ended and command.action == "acknowledge":
            return self._announce(remote, remote.acknowledge_here(command.alarm_id))
        if (remote.loss or remote.ended) and command.action == "remove" and self._link:
            return await self._remove(self._link, remote)
        if remote.loss or remote.ended or self._link is None:
            raise InputError(f"the monitor of {bed} is out of reach")
        twin = self._beds.get(_twin(bed, self._replaced.get(bed)))
        if (twin and twin.running) or bed.endswith(_twin("", remote.run)):
            raise InputError(f"two monitors use the name of {bed}; rename one of the beds")
        presence = self._monitors.get(remote.monitor or "")
        if presence and command.action not in presence.commands:
            raise InputError(f"the monitor of {bed} does not take {command.action} over MQTT; see its mqtt.commands")
        answer: asyncio.Future[Note] = asyncio.get_running_loop().create_future()
        self._asked.append(asked := (bed, msgspec.to_builtins(command), answer))
        try:
            self._link.publish(bed_topic(bed, "command"), msgspec.json.encode(command))
            note = await asyncio.wait_for(answer, TIMEOUT_S)
        except (LinkError, TimeoutError):
            raise InputError(f"the monitor of {bed} did not confirm the command") from None
        finally:
            self._asked.remove(asked)
        if note.kind == "refused":
            raise InputError(note.text)

    async def _remove(self, link: Link, bed: RemoteBed) -> None:
        """Its monitor is gone, so its retained topics are cleared from here. Their echo takes it off each station."""
        if not bed.run or bed.name.endswith(_twin("", bed.run)):  # it has no topics of its own
            return self._forget(bed.name)
        with contextlib.suppress(LinkError, TimeoutError):
            for leaf in (*(f"alarm/{code}" for code in self._codes.get(bed.name, ())), *RETAINED):
                link.publish(bed_topic(bed.name, leaf), b"", retain=True)
            async with asyncio.timeout(TIMEOUT_S):
                while self._beds.get(bed.name) is bed:  # noqa: ASYNC110
                    await asyncio.sleep(0.05)
                return
        raise InputError(f"the broker keeps the bed; let this user write {bed_topic(bed.name, '#')}")

    def _failed(self, part: str, error: str | None) -> None:
        for bed in self._beds.values() if error else ():
            self._announce(bed, bed.lose(STATION_FAILED, f"{part}: {error}"))

    async def _work(self, link: Link) -> None:
        self._link = link
        self._connections += 1
        if self.problem is not None:
            _log.warning("the link to the MQTT broker %s is back", self._broker.url)
        self.problem = None
        # Retained messages come in this order. On a return, what we missed goes before how things stand.
        for leaf in ("status", "history") if self._connections == 1 else ("history", "status"):
            link.subscribe(self._topics(leaf))
        link.subscribe([*self._topics("alarm/+", "note", "stay"), f"{ROOT}/{MONITORS}/+/status"], qos=1)
        if not self._alarms_only:
            link.subscribe(self._topics("episode/+"), qos=1)
            link.subscribe(self._topics("index/+", "beat", "wave"))
        await asyncio.Event().wait()

    def _topics(self, *leaves: str) -> list[str]:
        return [f"{ROOT}/{level}/{leaf}" for level in self._levels for leaf in leaves]

    def _lost(self, error: Exception) -> None:
        if (problem := str(error)) != self.problem:
            _log.warning("no link to the MQTT broker %s: %s", self._broker.url, problem)
        self._link, self.problem = None, problem
        for bed in self._beds.values():
            self._announce(bed, bed.lose(BROKER_LOST, problem))

    async def _watch(self) -> None:
        while True:
            await asyncio.sleep(1.0)
            now_s = self._clock()
            while self._expected and now_s - self._began_s > SILENT_S:  # a bed that was asked for must be there
                name = self._expected.pop()
                self._beds.setdefault(name, RemoteBed(name, "", self._began_s))
            for bed in self._beds.values():
                silent = now_s - bed.heard_s > SILENT_S
                news = bed.lose(MONITOR_LOST, f"no heartbeat for {SILENT_S:g} s") if silent else []
                news += bed.escalate_loss() if now_s - bed.heard_s > BLIND_S else []
                self._announce(bed, news, always=bed.loss is not None or (silent and bed.ended))

    def _receive(self, topic: str, payload: bytes, retained: bool) -> None:
        if len(payload) > MAX_PAYLOAD_BYTES:
            return
        try:
            name, family = parse(topic)
            if name is None:
                self._take_presence(topic, payload)
            elif not payload:
                if family == "status":
                    self._forget(name)
            else:
                message = msgspec.json.decode(payload, type=History) if family == "history" else from_json(payload)
                if message.bed != name or not (isinstance(message, History) or message.type == family):
                    raise ValueError("it does not belong on this topic")
                self._take(message, retained)
        except (ValueError, msgspec.DecodeError, RecursionError) as error:
            if not self._junk:
                _log.warning("passing over a message on %r, and any more like it: %s", topic, error)
            self._junk = True

    def _take(self, message: Event | History, retained: bool) -> None:
        joining = retained and self._connections == 1
        bed = None if joining and isinstance(message, History) else self._bed_of(message, retained)
        if isinstance(message, Alarm) and message.bed in self._beds and message.code in RULES:
            self._codes.setdefault(message.bed, set()).add(message.code)
        if bed is None or (isinstance(message, Stay) and (retained or message.state == "removed")):
            return  # the status tells the one, and its removal the other
        inner = message.alarms if isinstance(message, History | Status) else []
        for each in (message, *inner):
            each.bed = bed.name
        if isinstance(message, History):
            self._announce(bed, [event for alarm in inner for event in bed.take_alarm(alarm)])
        elif isinstance(message, Alarm):
            self._announce(bed, bed.take_alarm(message))
        elif isinstance(message, Status):
            news = bed.take_status(message, joining)
            if not retained or bed.ended:  # only a fresh heartbeat proves life
                bed.heard_s, bed.alive = self._clock(), not retained
                news += bed.find()
            self._announce(bed, news, always=True)
        else:
            if isinstance(message, Note):
                self._answer(message)
            self._bus.publish([message])

    def _bed_of(self, message: Event | History, retained: bool) -> RemoteBed | None:
        name, run = message.bed, message.run
        bed = self._beds.get(name)
        if bed and bed.run == run:
            return bed
        if twin := self._beds.get(_twin(name, run)):
            return twin
        if not isinstance(message, Status | History) and (
            not isinstance(message, Alarm) or (retained and bed and bed.run)
        ):
            return None
        returned = name in self._replaced and self._replaced[name] == run
        if returned and retained:
            return None
        if returned and bed and bed.running:
            # The run that we took for replaced is alive. Show both patients rather than mix them.
            _log.warning("two monitors publish a bed named %r; rename one", name)
            name = _twin(name, run)
        elif bed:
            self._replaced[name] = bed.run
            self._bus.publish(bed.retire("the monitor was restarted"))
        if name not in self._beds and len(self._beds) >= MAX_BEDS:
            raise ValueError(f"more than {MAX_BEDS} beds")
        self._beds[name] = RemoteBed(name, run, self._clock())
        return self._beds[name]

    def _take_presence(self, topic: str, payload: bytes) -> None:
        if not payload:
            self._monitors.pop(topic, None)
            return
        presence = msgspec.json.decode(payload, type=Presence)
        if topic in self._monitors or len(self._monitors) < MAX_BEDS:
            self._monitors[topic] = presence
        if presence.state == "lost":
            for bed in self._beds.values():
                if bed.run == presence.run and bed.monitor == topic:
                    self._announce(bed, bed.lose(MONITOR_LOST, f"{presence.name} dropped off the broker"))

    def _forget(self, name: str) -> None:
        if bed := self._beds.pop(name, None):
            self._replaced.pop(name, None)
            self._codes.pop(name, None)
            last = bed.status()
            gone = Stay(bed=name, t=last.t, at=last.at, admission=last.admission, state="removed")
            self._bus.publish([*bed.retire("the bed was removed"), gone])

    def _answer(self, note: Note) -> None:
        for bed, values, answer in self._asked:
            if note.kind in ("command", "refused") and (bed, values) == (note.bed, note.values) and not answer.done():
                answer.set_result(note)

    def _announce(self, bed: RemoteBed, news: list[Alarm], always: bool = False) -> None:
        if news or always:
            self._bus.publish([*news, bed.status()])


def _twin(name: str, run: str | None) -> str:
    return f"{name} [{run}]"
