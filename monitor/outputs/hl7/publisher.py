"""Sends a monitor's alarms and values to an HL7 receiver. The monitor goes on whatever the receiver does."""

import asyncio
import contextlib
import functools
import logging
import math
from collections.abc import AsyncIterator, Mapping
from pathlib import Path
from typing import Any

from devices.hl7.address import LOOPBACK
from devices.hl7.hub import Hl7Hub
from devices.timing.paced import Paced
from dsp.errors import InputError
from dsp.events import Index, Status, Stay
from dsp.stage import Condition
from monitor.live.bus import Subscription
from monitor.live.monitor import Monitor
from monitor.outputs.hl7.ledger import Ledger
from monitor.outputs.hl7.link import ACCEPTED, Closed, Link, LinkError, connected
from monitor.outputs.hl7.outbox import Outbox, Outgoing
from monitor.outputs.hl7.settings import Settings, read_settings
from monitor.recording.recorder import data_directory

PART = "hl7"  # also the `channel` of its `link_lost`, which keeps that apart from the broker's
RECONNECT_S = 1.0
LATE_S = 10.0  # a standing alarm that has waited this long is as good as lost
RESTATE_S = 30.0  # a receiver that hangs up after each message hears what stands no more often than this
SAVE_S = 0.2
START_S = 2.0  # the beds wait this long at most for the first connection
FLUSH_S = 5.0  # and the exit this long for undelivered alarms
LOST = "Link to the HL7 receiver lost"
LATE, REFUSED = "The HL7 receiver is too slow", "The HL7 receiver refuses messages"

_log = logging.getLogger(__name__)


class Publisher:
    def __init__(self, monitor: Monitor, settings: Settings) -> None:
        self.tried = asyncio.Event()  # the first attempt to connect is over
        self.problem: str | None = None
        self.outbox = Outbox(settings, monitor.run_id, self._about)
        self._monitor, self._settings, self._time = monitor, settings, asyncio.get_running_loop().time
        self._context = settings.context()
        self._news = asyncio.Event()
        self._closing = self._late = self._forgetful = False
        self._restated_s = -math.inf
        self._troubles: dict[str, tuple[str, str] | None] = {}
        self._unwanted: dict[str, str] = {}  # beds whose values were last refused, and why
        self._warned: set[bool] = set()

    def close(self) -> None:
        """`connect` is to return when all has been delivered."""
        self._closing = True
        self._news.set()

    async def take(self, subscription: Subscription) -> None:
        async for event in subscription:  # one by one, so that an error costs no other
            self.outbox.take(event, self._time())
            if isinstance(event, Status):
                self._judge(event.bed)
            elif isinstance(event, Stay) and event.state == "removed":
                self._troubles.pop(event.bed, None)
                self._unwanted.pop(event.bed, None)
            if not isinstance(event, Index):
                self._news.set()

    async def connect(self) -> None:
        address, timeout_s = self._settings.host_and_port, self._settings.timeout_s
        while True:
            link, began_s, opened_s = None, self._time(), math.inf
            try:
                async with connected(address, self._context, timeout_s, self._news.set) as link:
                    opened_s = self._time()
                    self.tried.set()
                    return await self._work(link)
            except LinkError as error:
                self._forgetful = True
                idle = link and (link.asked_s or self._time()) - opened_s > RECONNECT_S
                if isinstance(error, Closed) and link and (link.answers or idle):
                    continue
                self._lost(str(error))
            await asyncio.sleep(max(0.0, began_s + RECONNECT_S - self._time()))

    async def keep_ledger(self, ledger: Ledger) -> None:
        while True:
            await asyncio.sleep(SAVE_S)
            await self.save(ledger)

    async def save(self, ledger: Ledger) -> None:
        failed = list(pages := self.outbox.pages())
        try:
            failed = await asyncio.to_thread(ledger.write, pages) if pages else []
        finally:
            self.outbox.changed.update(failed)

    def _about(self, name: str) -> tuple[bool, bool]:
        live = self._monitor.live.get(name)
        if live is None:
            return False, False
        return live.feed.synthetic or isinstance(live.feed, Paced), live.earlier is not None

    async def _work(self, link: Link) -> None:
        began_s = self._time()
        if self.problem:
            self._restated_s = -math.inf
        while True:
            self._news.clear()
            if link.closed:
                raise Closed(link.closed)
            now_s = self._time()
            if self._forgetful and now_s - self._restated_s >= RESTATE_S:
                self._forgetful, self._restated_s = False, now_s
                self.outbox.restate(now_s)
            waited_s = self.outbox.backlog.waited_s(now_s)
            self._late = waited_s > (0 if self._late else LATE_S)
            if message := self.outbox.next(now_s):
                await self._send(link, message)
            elif self._closing:
                return
            else:
                if now_s - began_s > RECONNECT_S:  # there is nothing that it could answer
                    self._found()
                with contextlib.suppress(TimeoutError):
                    async with asyncio.timeout(RECONNECT_S):
                        await self._news.wait()

    async def _send(self, link: Link, message: Outgoing) -> None:
        occurrence, backlog = message.occurrence, self.outbox.backlog
        try:
            answer = await link.exchange(message.control_id, message.data)
        except LinkError as error:
            if occurrence and occurrence.waiting and not (isinstance(error, Closed) and link.answers):
                backlog.unanswered(occurrence, self._time())
            elif not occurrence and isinstance(error, Closed):
                self.outbox.values_again(message.bed)
            raise
        reason = None if answer in ACCEPTED else self._refusal(answer, occurrence is not None)
        if occurrence is None:
            backlog.note_answer()
            self._unwanted.pop(message.bed, None)
            if reason and not self._settings.alarms:
                self._unwanted[message.bed] = reason
        elif reason:
            backlog.refuse(occurrence, reason, self._time())
        else:
            self.outbox.taken(occurrence, self._time())
        if occurrence:
            self.outbox.changed.add(message.bed)
        self._found()

    def _refusal(self, answer: str, of_alarm: bool) -> str:
        reason = f"it answers {answer}"
        if of_alarm not in self._warned:
            self._warned.add(of_alarm)
            kind = "alarms" if of_alarm else "values"
            _log.warning(
                "the HL7 receiver %s refuses %s (%s); if it takes none, set hl7.%s = false",
                *(self._settings.address, kind, reason, kind),
            )
        return reason

    def _judge(self, bed: str) -> None:
        trouble = None
        if self.problem:
            trouble = LOST, self.problem
        elif reason := self.outbox.refusal(bed) or self._unwanted.get(bed):
            trouble = REFUSED, reason
        elif self._late:
            trouble = LATE, f"an alarm has waited for over {LATE_S:g} s"
        if trouble != self._troubles.get(bed) and (live := self._monitor.live.get(bed)) and live.started:
            self._troubles[bed] = trouble
            message, error = trouble or (None, None)
            evidence = {"receiver": self._settings.address, "error": error}
            live.tell(
                Condition(
                    code="link_lost", at=0.0, present=bool(trouble), channel=PART, message=message, evidence=evidence
                )
            )

    def _lost(self, problem: str) -> None:
        if problem != self.problem:
            self.problem = problem
            _log.warning("no link to the HL7 receiver %s: %s; alarms are kept for it", self._settings.address, problem)
            self._judge_all()
        self.tried.set()

    def _found(self) -> None:
        if self.problem is not None:
            self.problem = None
            _log.warning("the link to the HL7 receiver %s is back", self._settings.address)
            self._judge_all()

    def _judge_all(self) -> None:
        for bed in list(self._monitor.live):
            self._judge(bed)


def _state_folder(monitor: Monitor) -> Path:
    given = monitor.config.state.get("directory")
    return Path(given).expanduser() if given else data_directory() / "state"


@contextlib.asynccontextmanager
async def serve(monitor: Monitor, table: Mapping[str, Any]) -> AsyncIterator[None]:
    """Send the monitor's alarms and values. Enter this after its memory and before the monitor, and leave it after."""
    settings = read_settings(table)
    host, port = settings.host_and_port
    for hub in monitor.hubs:
        if isinstance(hub, Hl7Hub) and hub.port == port and host in (hub.host, "localhost", LOOPBACK):
            raise InputError(f"the HL7 receiver {settings.address} is this monitor's own source, {hub.address}")
    publisher = Publisher(monitor, settings)
    ledger = Ledger(_state_folder(monitor), repr(settings.host_and_port)) if monitor.memory else None
    if ledger:
        publisher.outbox.earlier = await asyncio.to_thread(ledger.read)
    async with monitor.subscribe("alarm", "stay", "status", *["index"] * settings.values) as events:
        start = functools.partial(monitor.supervisor.start, PART)
        reader, connection = start(lambda: publisher.take(events)), start(publisher.connect)
        tasks = [reader, connection, *([start(lambda: publisher.keep_ledger(ledger))] if ledger else [])]
        try:
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(publisher.tried.wait(), START_S)
            yield
        finally:
            events.close()
            await asyncio.wait([reader], timeout=FLUSH_S)
            publisher.close()
            await asyncio.wait([connection], timeout=FLUSH_S if publisher.problem is None else START_S)
            for task in tasks:
                task.cancel()
            await asyncio.wait(tasks)
            if undelivered := publisher.outbox.undelivered:
                _log.warning("alarm messages that the HL7 receiver never took: %d", undelivered)
            if ledger:
                await publisher.save(ledger)
