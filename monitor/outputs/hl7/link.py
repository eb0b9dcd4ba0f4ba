"""One connection to a receiver, with one message in flight."""

import asyncio
import contextlib
import ssl
from collections.abc import AsyncIterator, Callable
from typing import cast

from devices.hl7.address import cause, keep_alive
from devices.hl7.mllp import Unframer, framed
from devices.hl7.reading import Malformed, parse

ACCEPTED = ("AA", "CA")

_CODES = (*ACCEPTED, "AE", "AR", "CE", "CR")
_MAX_ANSWER_BYTES = 2**16
_TICKS = 10


class LinkError(Exception):
    """The receiver is out of reach."""


class Closed(LinkError):
    """It has hung up, which some do after each message or a quiet while."""


class Link(asyncio.Protocol):
    def __init__(self, timeout_s: float, on_close: Callable[[], None]) -> None:
        self.closed: str | None = None
        self.answers = 0
        self.asked_s: float | None = None  # when the first message went out
        self._timeout_s, self._on_close = timeout_s, on_close
        self._unframer = Unframer(_MAX_ANSWER_BYTES)
        self._awaited: tuple[str, asyncio.Future[str | None]] | None = None
        self._instead = ""

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        keep_alive(transport)

    def connection_lost(self, error: Exception | None) -> None:
        self.closed = cause(error) if error else "it has closed the connection"
        if self._awaited and not self._awaited[1].done():
            self._awaited[1].set_result(None)
        self._on_close()

    def data_received(self, data: bytes) -> None:
        for frame in self._unframer.feed(data)[-20:]:
            if self._awaited is None or self._awaited[1].done():
                return
            try:
                said = parse(frame.data).first("MSA")
            except Malformed:
                self._instead = "; what it sends is not HL7"
                continue
            if said.text(2) == self._awaited[0]:
                self._awaited[1].set_result(said.text(1) if said.text(1) in _CODES else "no known code")
            else:
                self._instead = "; it acknowledges other ids"

    async def exchange(self, control_id: str, data: bytes) -> str:
        """Gives the answer's code, and not its text, which could name a patient. Raises LinkError."""
        loop = asyncio.get_running_loop()
        answer: asyncio.Future[str | None] = loop.create_future()
        self.asked_s = self.asked_s or loop.time()
        self._awaited, self._instead = (control_id, answer), ""
        if self.closed is None:
            self._transport.write(framed(data))
            for _ in range(_TICKS):  # counted, so that a monitor that stood still does not blame the receiver
                if (await asyncio.wait([answer], timeout=self._timeout_s / _TICKS))[0]:
                    break
        if answer.done() and (result := answer.result()):
            self.answers += 1
            return result
        if self.closed:
            raise Closed(self.closed)
        raise LinkError(f"no acknowledgement for {self._timeout_s:g} s{self._instead}")


@contextlib.asynccontextmanager
async def connected(
    address: tuple[str, int], context: ssl.SSLContext | None, timeout_s: float, on_close: Callable[[], None]
) -> AsyncIterator[Link]:
    """Raises LinkError."""
    try:
        async with asyncio.timeout(timeout_s):
            transport, link = await asyncio.get_running_loop().create_connection(
                lambda: Link(timeout_s, on_close), *address, ssl=context
            )
    except OSError as error:
        raise LinkError(cause(error)) from None
    try:
        yield link
    finally:
        transport.abort()  # an orderly close would wait for a receiver that hangs
