"""Where an emulator is plugged in: a pseudo-terminal, a TCP or UDP port, or an MQTT broker."""

import asyncio
import contextlib
import logging
import os
import select
import socket
import sys
import threading
import time
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

from dsp.errors import InputError
from simulators.emulators.player import Player

if TYPE_CHECKING:
    from devices.links.broker import Broker
    from simulators.emulators.intellivue.monitor import IntellivueEmulator

STEP_S = 0.01
_SETTLE_S = 0.2  # a host empties its input just after it opens a port
_LINGER_S = 0.5  # closing a pseudo-terminal discards what is unread
_MAX_UNSENT_BYTES = 2**20

_log = logging.getLogger(__name__)


class Wire:
    port: str  # what a driver opens

    def plug(self) -> None:
        raise NotImplementedError

    def unplug(self) -> None:
        raise NotImplementedError

    def read(self) -> bytes | None:
        """What the host has sent; None if there is no host. It never blocks."""
        raise NotImplementedError

    def write(self, data: bytes) -> int:
        """Returns how many bytes were taken. It never blocks."""
        raise NotImplementedError


class Pty(Wire):
    """A pseudo-terminal has a new name each time it is plugged in, so `link` can give it a lasting one."""

    def __init__(self, link: Path | None = None) -> None:
        if sys.platform == "win32":
            raise InputError("Windows has no pseudo-terminals; give --tcp 127.0.0.1:PORT")
        if link is not None and os.path.lexists(link) and (link.exists() or not link.is_symlink()):
            raise InputError(f"{link} exists already; name a new link")
        self._link = link
        self._master: int | None = None
        self.plug()

    def plug(self) -> None:
        import tty

        self._master, slave = os.openpty()
        tty.setraw(slave)
        self.port = os.ttyname(slave)
        os.close(slave)  # with no end of ours open, a hang-up means that no host has one
        os.set_blocking(self._master, False)
        if self._link is not None:
            self._link.unlink(missing_ok=True)
            self._link.symlink_to(self.port)
            self.port = str(self._link.absolute())

    def unplug(self) -> None:
        if self._master is not None:
            if self._link is not None:
                self._link.unlink(missing_ok=True)
            os.close(self._master)
            self._master = None

    def read(self) -> bytes | None:
        try:
            return None if self._master is None else os.read(self._master, 4096) or None
        except BlockingIOError:
            return b""
        except OSError:
            return None

    def write(self, data: bytes) -> int:
        assert self._master is not None
        try:
            return os.write(self._master, data)
        except OSError:
            return 0


class Tcp(Wire):
    """A serial device server. A new connection takes over from the last."""

    def __init__(self, host: str, port: int) -> None:
        self._address = host, port
        self._server: socket.socket | None = None
        self._client: socket.socket | None = None
        self.plug()

    def plug(self) -> None:
        host, ipv6 = self._address[0], ":" in self._address[0]
        self._server = socket.create_server(self._address, family=socket.AF_INET6 if ipv6 else socket.AF_INET)
        self._address = host, self._server.getsockname()[1]
        self.port = f"socket://{f'[{host}]' if ipv6 else host}:{self._address[1]}"

    def unplug(self) -> None:
        self._hang_up()
        if self._server:
            self._server.close()
        self._server = None

    def read(self) -> bytes | None:
        if self._server and select.select([self._server], [], [], 0)[0]:
            self._hang_up()
            self._client = self._server.accept()[0]
            self._client.setblocking(False)
            self._client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        try:
            if self._client and (data := self._client.recv(4096)):
                return data
        except BlockingIOError:
            return b""
        except OSError:
            pass
        self._hang_up()
        return None

    def write(self, data: bytes) -> int:
        try:
            return self._client.send(data) if self._client else 0
        except OSError:
            return 0

    def _hang_up(self) -> None:
        if self._client:
            self._client.close()
        self._client = None


def serve(player: Player, wire: Wire, stop: threading.Event | None = None) -> None:
    """Play until the recording ends or `stop` is set, then unplug."""
    stop, unsent = stop or threading.Event(), b""
    plugged, running, host_s = True, False, None
    try:
        while not stop.wait(STEP_S) and not (player.ended and not unsent):
            if plugged != player.plugged:
                plugged = player.plugged
                wire.plug() if plugged else wire.unplug()
            heard, now_s = wire.read(), time.monotonic()
            host_s = None if heard is None else host_s or now_s
            running = running or bool(heard) or (host_s is not None and now_s - host_s > _SETTLE_S)
            sent = b"".join(player.step(now_s, heard or b"")) if running else b""
            unsent = b"" if heard is None else (unsent + sent)[:_MAX_UNSENT_BYTES]
            while unsent and (n := wire.write(unsent)):
                unsent = unsent[n:]
        stop.wait(_LINGER_S)
    finally:
        wire.unplug()


def udp_socket(host: str, port: int) -> socket.socket:
    with contextlib.ExitStack() as stack:
        bound = stack.enter_context(
            socket.socket(socket.AF_INET6 if ":" in host else socket.AF_INET, socket.SOCK_DGRAM)
        )
        bound.bind((host, port))
        stack.pop_all()
    return bound


def serve_datagrams(
    player: Player, monitor: "IntellivueEmulator", bound: socket.socket, stop: threading.Event | None = None
) -> None:
    """Play a frame a datagram until the recording ends or `stop` is set, then close the socket."""
    stop = stop or threading.Event()
    with bound:
        bound.setblocking(False)
        while not stop.wait(STEP_S) and not player.ended:
            with contextlib.suppress(OSError):
                for _ in range(100):
                    message, sender = bound.recvfrom(2**11)
                    if player.plugged and (refusal := monitor.hear_from(sender, message)):
                        bound.sendto(refusal, sender)
            for message in player.step(time.monotonic()):
                with contextlib.suppress(OSError):
                    bound.sendto(message, monitor.client)


async def publish(player: Player, broker: "Broker", topic: str, ready: Callable[[], None]) -> None:
    """Call `ready` once connected, and publish until the recording ends.

    Like a device, it runs on while the broker is away.
    """
    from devices.links.mqtt import TIMEOUT_S, Link, LinkError, stay_connected

    connected = warned = False

    async def play(link: Link) -> None:
        nonlocal connected, warned
        if connected:
            player.step(time.monotonic())  # what fell due meanwhile is lost
        else:
            ready()
        connected, warned = True, False
        while not player.ended:
            receipts = [link.publish(topic, payload) for payload in player.step(time.monotonic())]
            sent_s = time.monotonic()
            await asyncio.sleep(2 * STEP_S)
            while receipts and not receipts[-1].is_published():
                if time.monotonic() - sent_s > 2 * TIMEOUT_S:
                    raise LinkError("it does not answer")
                await asyncio.sleep(STEP_S)

    def lost(error: Exception) -> None:
        nonlocal warned
        if not connected:
            raise InputError(f"cannot publish to {broker.url}: {error}") from None
        if not warned:
            _log.warning("the link to %s broke; trying again", broker.url)
        warned = True
        player.step(time.monotonic())
        if player.ended:
            raise StopAsyncIteration

    with contextlib.suppress(StopAsyncIteration):
        await stay_connected(broker, play, lambda *_: None, lost)
