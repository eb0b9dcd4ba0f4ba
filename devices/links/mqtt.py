"""The one connection to an MQTT broker, for input and output alike. It is made again whenever it breaks.

paho speaks the protocol, driven from the event loop through its interface for external loops.
"""

import asyncio
import contextlib
import logging
import math
import socket
import ssl
from collections.abc import Awaitable, Callable, Iterable, Sequence
from typing import Any, NamedTuple

from paho.mqtt.client import Client, MQTTMessage, MQTTMessageInfo, error_string

from devices.links.broker import Broker
from devices.timing.clock import elapsed_s
from dsp.errors import InputError

KEEPALIVE_S = 4  # a broker sends the last will after one and a half times this much silence
TIMEOUT_S = 4.0
RETRY_S = (0.1, 0.5, 0.5, 1.0)  # the last is repeated
POLL_S = 0.01  # for a full socket, and for every read on a loop that cannot watch sockets, as on Windows
TICK_S = 0.005  # a busy link is read this often, so that a ward's beds advance together, on a warm cache
WINDOW = 200  # messages that may await the broker's acknowledgement
_BURST = 5000  # messages read before the loop's other work gets its turn; a late ward catches up in larger blocks
_TEND_S = 0.5
_PUBLISH = 0x30
_NOT_ADMITTED = (134, 135)  # paho's reason codes for wrong credentials and for no right to connect

# Takes a topic, a payload, and whether the broker had it in store.
Receiver = Callable[[str, bytes, bool], None]

_log = logging.getLogger(__name__)


class Message(NamedTuple):
    topic: str
    payload: bytes
    retain: bool = False


class LinkError(Exception):
    """The connection is of no more use."""


class NotAdmittedError(LinkError):
    """The broker does not know this user."""


def _packet(topic: str, payload: bytes, retain: bool) -> bytes:
    """A PUBLISH at QoS 0 (MQTT 3.1.1, section 3.3)."""
    name = topic.encode()
    head, length = [_PUBLISH | retain], 2 + len(name) + len(payload)
    while length > 127:
        head.append(length & 127 | 128)
        length >>= 7
    return bytes([*head, length, len(name) >> 8, len(name) & 255]) + name + payload


class Link:
    """One connection. Sending never waits, and messages leave in the order of the calls."""

    def __init__(self, client: Client, receive: Receiver, retains: bool = True) -> None:
        self.retains = retains  # otherwise the broker allows no retained messages, and none is sent as one
        self._client, self._receive, self._loop = client, receive, asyncio.get_running_loop()
        self._socket: Any = None
        self._watched: int | None = None
        self._read_s, self._ticking = -math.inf, False
        self._drained_s = elapsed_s()
        self._arrived: list[MQTTMessage] = []
        self._bundle = memoryview(b"")  # paho is not asked to write until this has left
        self._flush_due = False
        self._grants: dict[int | None, asyncio.Future[bool]] = {}
        self._admitted: asyncio.Future[None] = self._loop.create_future()
        self._broken: asyncio.Future[Exception] = self._loop.create_future()
        client.on_connect, client.on_subscribe = self._on_connect, self._on_subscribe
        client.on_message = lambda _, __, message: self._arrived.append(message)
        client.on_socket_register_write = lambda *_: None  # with this set, paho writes only when asked
        client.on_socket_close = lambda *_: self._unwatch()

    @property
    def congested(self) -> bool:
        """Whether earlier messages still wait for room in the socket."""
        self.flush()
        return bool(self._bundle) or self._client.want_write()

    @property
    def unread_s(self) -> float:
        """How long messages may have waited for us, beyond the usual time between two reads."""
        return max(0.0, elapsed_s() - self._drained_s - (TICK_S if self._ticking else _TEND_S))

    def publish(self, topic: str, payload: bytes, retain: bool = False) -> MQTTMessageInfo:
        """At QoS 1. The receipt tells when the broker has acknowledged it."""
        if self._broken.done() or (receipt := self._client.publish(topic, payload, 1, retain and self.retains)).rc:
            raise LinkError("the connection was closed")
        self._flush_in(0)
        return receipt

    def publish_many(self, messages: Iterable[Message]) -> None:
        """At QoS 0, as one write. One by one, as is left when the socket is full, they cost five times as much."""
        if self.congested:
            for topic, payload, retain in messages:
                self._client.publish(topic, payload, 0, retain and self.retains)
        else:
            self._bundle = memoryview(b"".join([_packet(t, p, retain and self.retains) for t, p, retain in messages]))
        self.flush()

    def subscribe(self, topics: Sequence[str], qos: int = 0) -> "asyncio.Future[bool]":
        """The future tells whether all of them were granted."""
        granted: asyncio.Future[bool] = self._loop.create_future()
        self._grants[self._client.subscribe([(topic, qos) for topic in topics])[1]] = granted
        self._flush_in(0)
        return granted

    def unsubscribe(self, topic: str) -> None:
        self._client.unsubscribe(topic)
        self._flush_in(0)

    def flush(self) -> None:
        """Write now, rather than after whatever else the event loop has to do."""
        if self._broken.done():
            return
        try:
            while self._bundle:
                self._bundle = self._bundle[self._socket.send(self._bundle) :]
        except (BlockingIOError, ssl.SSLWantReadError, ssl.SSLWantWriteError):
            pass
        except OSError:
            return self._break(LinkError("the connection was closed"))
        if not self._bundle and self._client.want_write():
            self._check(self._client.loop_write())
        if self._bundle or self._client.want_write():
            self._flush_in(POLL_S)

    async def run(self, address: tuple[str, int], keepalive_s: int, work: Callable[["Link"], Awaitable[None]]) -> None:
        """Connect, and do the work. Only work that returns ends with a goodbye; otherwise the last will is sent."""
        opening = self._loop.run_in_executor(None, self._client.connect, *address, keepalive_s)
        tasks: list[asyncio.Future[Any]] = []
        try:
            await asyncio.shield(opening)
            self._socket = self._client.socket()
            self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            tasks.append(asyncio.create_task(self._tend()))
            tasks[0].add_done_callback(self._untended)
            await self._while_whole(self._admitted, TIMEOUT_S)
            tasks.append(asyncio.ensure_future(work(self)))
            await self._while_whole(tasks[-1])
            self._client.disconnect()
            self.flush()
            await asyncio.wait([self._broken], timeout=TIMEOUT_S if self.congested else 0)
        finally:
            self._break(LinkError("the connection was closed"))
            if opening.done():
                self._close(opening)
            else:
                opening.add_done_callback(self._close)
            for task in tasks:
                task.cancel()
            await asyncio.gather(*tasks, return_exceptions=True)

    async def _while_whole(self, awaited: "asyncio.Future[Any]", timeout_s: float | None = None) -> None:
        await asyncio.wait([awaited, self._broken], timeout=timeout_s, return_when=asyncio.FIRST_COMPLETED)
        if not awaited.done():
            raise self._broken.result() if self._broken.done() else LinkError(f"no answer for {timeout_s:g} s")
        awaited.result()

    async def _tend(self) -> None:
        with contextlib.suppress(NotImplementedError):
            self._loop.add_reader(self._socket.fileno(), self._readable)
            self._watched = self._socket.fileno()
        while True:
            self._read()  # first, so that a process that stood still does not take the broker for silent
            self._check(self._client.loop_misc())
            self.flush()
            await asyncio.sleep(POLL_S if self._watched is None else _TEND_S)

    def _untended(self, task: "asyncio.Future[Any]") -> None:
        error = None if task.cancelled() else task.exception()
        self._break(error if isinstance(error, Exception) else LinkError("the connection was closed"))

    def _readable(self) -> None:
        """What follows the last read closely waits for the tick, and so on until a tick finds nothing."""
        if self._loop.time() - self._read_s < TICK_S and self._watched is not None:
            self._loop.remove_reader(self._watched)
            self._ticking = True
            self._loop.call_at(self._read_s + TICK_S, self._tick)
        else:
            self._read_s = self._loop.time()
            self._read()

    def _tick(self) -> None:
        self._read_s = self._loop.time()
        if self._read():
            self._loop.call_at(self._read_s + TICK_S, self._tick)
        elif self._watched is not None:
            self._ticking = False
            self._loop.add_reader(self._watched, self._readable)

    def _read(self) -> bool:
        """Returns whether there was a message."""
        heard = False
        try:
            for _ in range(_BURST):
                if self._broken.done():
                    return False
                result = self._client.loop_read()
                arrived, self._arrived = self._arrived, []
                heard = heard or bool(arrived)
                for message in arrived:
                    self._receive(message.topic, bytes(message.payload), bool(message.retain))
                self._check(result)
                # TLS may hold bytes that the socket no longer signals.
                if not arrived and not (isinstance(self._socket, ssl.SSLSocket) and self._socket.pending()):
                    self._drained_s = elapsed_s()
                    break
            else:
                self._loop.call_soon(self._read)
            self.flush()
        except Exception as error:
            self._break(error)
        return heard

    def _flush_in(self, delay_s: float) -> None:
        def flush() -> None:
            self._flush_due = False
            self.flush()

        if not self._flush_due:
            self._flush_due = True
            self._loop.call_later(delay_s, flush)

    def _check(self, result: Any) -> None:
        if result or self._client.socket() is None:
            self._break(LinkError(error_string(result).rstrip(".").lower() if result else "the connection was closed"))

    def _break(self, error: Exception) -> None:
        self._unwatch()
        if not self._broken.done():
            self._broken.set_result(error)

    def _unwatch(self) -> None:
        if self._watched is not None:
            self._loop.remove_reader(self._watched)
            self._watched = None

    def _close(self, opening: "asyncio.Future[Any]") -> None:
        if not opening.cancelled():
            opening.exception()  # `run` has raised it, or was cancelled
        if opened := self._client.socket():
            opened.close()

    def _on_connect(self, _: Any, __: Any, ___: Any, reason: Any, properties: Any) -> None:
        self.retains = self.retains and bool(getattr(properties, "RetainAvailable", True))
        if reason.is_failure:
            kind = NotAdmittedError if reason.value in _NOT_ADMITTED else LinkError
            self._break(kind(f"it refuses the connection: {reason}"))
        elif not self._admitted.done():
            self._admitted.set_result(None)

    def _on_subscribe(self, _: Any, __: Any, mid: int, reasons: Sequence[Any], ___: Any) -> None:
        refused = any(reason.is_failure for reason in reasons)
        if refused:
            _log.warning("the MQTT broker refused a subscription; check this user's topic permissions")
        if (granted := self._grants.pop(mid, None)) and not granted.done():
            granted.set_result(not refused)


async def _allows_retained(broker: Broker) -> bool:
    """MQTT 3.1.1 can only turn us away, without the cause. Version 5 tells it; in doubt, they are allowed."""
    try:
        client = broker.client("", version_5=True)
        client.connect_timeout = TIMEOUT_S
        link = Link(client, lambda *_: None)
        await link.run(broker.address, KEEPALIVE_S, lambda _: asyncio.sleep(0))
    except Exception:
        return True
    return link.retains


async def stay_connected(
    broker: Broker,
    work: Callable[[Link], Awaitable[None]],
    receive: Receiver,
    lost: Callable[[Exception], None],
    *,
    identifier: str = "",
    will: Message | None = None,
    keepalive_s: int = KEEPALIVE_S,
) -> None:
    """Run `work` on one connection after another, until it returns. `lost` hears why each failed, and may raise."""
    failures, retains, loop = 0, True, asyncio.get_running_loop()
    while True:
        began_s = loop.time()
        try:
            client = broker.client(identifier)
            client.connect_timeout = TIMEOUT_S
            client.max_inflight_messages_set(0)
            if will:
                client.will_set(will.topic, will.payload, 1, will.retain and retains)
            return await Link(client, receive, retains).run(broker.address, keepalive_s, work)
        except (LinkError, InputError, OSError) as error:
            turned_away = isinstance(error, LinkError) and loop.time() - began_s < TIMEOUT_S
            retained, retains = retains, not (will and will.retain and turned_away) or await _allows_retained(broker)
            lost(LinkError("it allows no retained messages") if retained and not retains else error)
        except Exception as error:  # whatever it was, alarms must get another chance
            _log.exception("the MQTT link failed")
            lost(LinkError(f"{type(error).__name__}: {error}"))
        failures = 0 if loop.time() - began_s > 10 * TIMEOUT_S else failures
        await asyncio.sleep(RETRY_S[min(failures, len(RETRY_S) - 1)])
        failures += 1
