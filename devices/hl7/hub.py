"""Listens for HL7, and makes a bed for each location that its senders name."""

import asyncio
import contextlib
import ipaddress
import logging
import os
import socket
from collections import Counter, deque
from collections.abc import AsyncIterator, Collection, Iterable
from datetime import UTC, datetime
from itertools import count
from typing import Annotated

from msgspec import Meta, Struct

from devices.hl7.address import cause, host_and_port, tls
from devices.hl7.location import Location, NoRoom, Sender
from devices.hl7.mllp import MAX_BYTES, Frame
from devices.hl7.reading import Malformed, parse
from devices.hl7.report import Report, digest, read_reports
from devices.hl7.server import Connection, Server
from devices.hl7.writing import acknowledgement
from devices.query import read_settings, split_query
from devices.source import Feed, Hub, Options
from devices.timing.clock import elapsed_s
from dsp.errors import InputError

_TEND_S = 0.25
_MAX_WARNINGS = 20
_MAX_SENDERS = 2000  # whose last message is remembered

_log = logging.getLogger(__name__)


class _Settings(Struct, kw_only=True, frozen=True):
    max_beds: Annotated[int, Meta(ge=1, le=1000)] = 64
    max_connections: Annotated[int, Meta(ge=1, le=1000)] = 128
    silent_s: Annotated[float, Meta(ge=1, le=86400)] | None = None
    cert_file: str | None = None
    key_file: str | None = None
    ca_file: str | None = None


class _Refused(Exception):
    pass


class Hl7Hub(Hub):
    resumes = True

    def __init__(self, spec: str, options: Options) -> None:
        url, given = split_query(spec)
        self._settings = settings = read_settings(given, _Settings, "an HL7 source")
        if options.rate_hz or options.unit or options.format:
            raise InputError("HL7 messages carry their own rate and unit; leave out --rate, --unit and --format")
        self.host, self.port = host_and_port(url[4:].removeprefix("//").removesuffix("/"), "hl7://127.0.0.1:2575")
        self.address = f"hl7://{f'[{self.host}]' if ':' in self.host else self.host}:{self.port}"
        files = settings.ca_file, settings.cert_file, settings.key_file
        self._context = tls(True, *files) if any(files) else None
        self._exposed = not self._try_address() and not settings.ca_file
        self.counters: Counter[str] = Counter()  # about what belongs to no bed
        self.listening = False
        self._locations: dict[tuple[str, ...], tuple[Location, Connection]] = {}
        self._new: deque[Sender] = deque()
        self._news = asyncio.Event()
        self._last: dict[bytes, bytes] = {}
        self._warned: set[str] = set()
        self._run, self._count = os.urandom(4).hex(), count(1)

    def awaited(self, configured: Collection[str]) -> list[str]:
        return [name for name in configured if not self.name or name.startswith(f"{self.name}-")]

    def forget(self, feed: Feed) -> None:
        """A sender that goes on gets a new bed, so that its patient is not left unwatched."""
        self._locations = {place: known for place, known in self._locations.items() if known[0].feed is not feed}

    async def feeds(self) -> AsyncIterator[Feed]:
        server = Server(self.answer, self._settings.max_connections, self.counters, self._warn)
        async with server.listening(self.host, self.port, self._context):
            self.listening = True
            open_to = "; whoever can reach it can make up a patient, unless ?ca_file is set" if self._exposed else ""
            _log.warning("listening on %s%s", self.address, open_to)
            tended_s = 0.0
            while True:
                self._news.clear()
                if self._new:
                    yield (feed := self._new[0])
                    self._new.popleft()  # only now, so that it is given again if its bed could not be made
                    if feed.follows:
                        feed.follows.end()
                    continue
                with contextlib.suppress(TimeoutError):
                    async with asyncio.timeout(_TEND_S):
                        await self._news.wait()
                if elapsed_s() - tended_s >= _TEND_S:
                    tended_s = elapsed_s()
                    self.tend()

    def tend(self) -> None:
        for location, connection in self._locations.values():
            for name, number in self.counters.items():
                location.counters[name] = number
            self._offer(location.tend(elapsed_s(), connection.open))

    def answer(self, frame: Frame, connection: Connection) -> bytes | None:
        """Take a message, and give the acknowledgement that it asks for. No reason quotes it."""
        outcome, reason = "A", ""
        try:
            header = parse(frame.data, header_only=True).header
        except Malformed as error:
            self._refuse("messages_malformed", str(error))
            return None
        connection.used = True
        try:
            self._take(frame, connection)
        except Malformed as error:
            outcome, reason = (
                "R",
                self._refuse("messages_oversized" if frame.oversized else "messages_malformed", error),
            )
        except _Refused as error:
            outcome, reason = "R", self._refuse(*error.args)
        except Exception as error:
            outcome, reason = "E", "the receiver has failed"
            _raise_soon(error)
        if header.text(9) == "ACK":
            return None
        return acknowledgement(header, outcome, f"{self._run}-{next(self._count):x}", datetime.now(UTC), reason)

    def _take(self, frame: Frame, connection: Connection) -> None:
        if frame.oversized:
            raise Malformed(f"it is larger than {MAX_BYTES >> 20} MB")
        message, said = parse(frame.data), digest(frame.data)
        sender = digest(repr([connection.host, *message.header.components(3)]).encode())
        if self._last.get(sender) == said:
            self.counters["messages_repeated"] += 1
            return
        reports = read_reports(message, connection.host)
        if not reports:
            self.counters["messages_ignored"] += 1
        if refusals := [refusal for report in reports if (refusal := self._report(report, connection))]:
            raise _Refused(*refusals[0])
        self._last[sender] = said
        if len(self._last) > _MAX_SENDERS:
            del self._last[next(iter(self._last))]

    def _report(self, report: Report, connection: Connection) -> tuple[str, str] | None:
        """Returns the counter and the reason, if it is refused."""
        if known := self._locations.get(report.place):
            location = known[0]
        elif len(self._locations) < self._settings.max_beds:
            location = Location("-".join(filter(None, (self.name, report.name))), self._settings.silent_s)
        else:
            return "messages_without_bed", f"there are {len(self._locations)} beds; ?max_beds raises the limit"
        self._locations[report.place] = location, connection
        try:
            self._offer(location.take(report, elapsed_s()))
        except NoRoom:
            return "alerts_refused", "too many alerts stand at its bed"
        return None

    def _offer(self, feeds: Iterable[Sender]) -> None:
        for feed in feeds:
            self._new.append(feed)
            self._news.set()

    def _refuse(self, counter: str, reason: object) -> str:
        self.counters[counter] += 1
        self._warn(f"a message is refused: {reason}")
        return str(reason)

    def _warn(self, text: str) -> None:
        if text not in self._warned and len(self._warned) < _MAX_WARNINGS:
            self._warned.add(text)
            _log.warning("%s: %s", self.address, text)

    def _try_address(self) -> bool:
        """So that a port in use is told before anything starts. Returns whether the address is of this machine only."""
        try:
            family, _, _, _, address = socket.getaddrinfo(self.host, self.port, type=socket.SOCK_STREAM)[0]
            socket.create_server(address, family=family).close()
        except OSError as error:
            raise InputError(f"cannot listen there: {cause(error)}; give a free port on this machine") from None
        return ipaddress.ip_address(address[0]).is_loopback


def _raise_soon(error: Exception) -> None:
    """In a callback, where it ends no connection and becomes an alarm. Its words could quote the message."""
    wordless = RuntimeError(f"an HL7 message has met a {type(error).__name__}").with_traceback(error.__traceback__)

    def fail() -> None:
        raise wordless from None

    asyncio.get_running_loop().call_soon(fail)
