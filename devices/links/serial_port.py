"""One transport for all serial devices: a thread for each port, which stamps what arrives and opens it again."""

import asyncio
import contextlib
import errno
import functools
import os
import re
import sys
import threading
from collections.abc import AsyncIterator, Callable
from pathlib import Path
from typing import Any

import serial

from devices.files.rawlog import RawLog
from devices.protocols import make_decoder
from devices.protocols.base import PortSettings
from devices.query import join_query, split_query, with_options
from devices.source import Options
from devices.timing.clock import elapsed_s
from devices.timing.receiver import PortEnd, Receiver, T
from devices.timing.timed_feed import TimedFeed
from devices.timing.timeline import Timeline
from dsp.blocks import Batch
from dsp.errors import InputError
from dsp.stage import Condition

READ_S = 0.05
REOPEN_S = 0.5
_READ_BYTES = 2**14
_BACKLOG_SAMPLES = 2**20  # past this the port is left unread until the bed has caught up
_DEAD_PEER_S = 10.0
_HUNG_TICKS = 30
_LOGGED_S = 0.5  # a raw log notes an empty read this often, so that silence is not taken for a monitor that stood still
_PYSERIAL_SETTINGS = ("logging", "ign_set_control", "poll_modem", "timeout")
_PORT_ERRORS: tuple[type[Exception], ...] = (OSError, ValueError)
if sys.platform != "win32":
    import termios

    _PORT_ERRORS += (termios.error,)  # pyserial lets it through when the plug is pulled while opening
_HINTS = {
    errno.ENOENT: "there is no such port; `bedside ports` lists them",
    errno.EACCES: "no permission to open the port; on Linux, join the group that owns it (often dialout)",
    errno.EAGAIN: "the port is in use by another program",
    errno.EBUSY: "the port is in use by another program",
    errno.EISDIR: "it is a folder, not a serial port",
}


def check_port(port: str, wait: bool) -> None:
    """Refuse at once what can never open, without opening it: that would reset an Arduino."""
    if not port:
        raise InputError("name the port, as in series50:/dev/ttyUSB0; `bedside ports` lists them")
    if re.match(r"(socket|rfc2217)://", port):
        address = re.fullmatch(r"\w+://(\[[^]]+\]|[^:/?@]+):(\d{1,5})/?(\?.*)?", port)
        if not address or not 0 < int(address[2]) < 2**16:
            raise InputError(f"write the address as {port.partition(':')[0]}://HOST:PORT")
    elif "://" in port:
        try:
            serial.serial_for_url(port, do_not_open=True)
        except ValueError as error:
            raise InputError(f"{error}; socket://, rfc2217:// and hwgrep:// are known") from None
        except OSError as error:
            if not wait:
                raise InputError(str(error)) from None
    elif os.path.isfile(port):
        raise InputError("it is a file, not a serial port; read a raw log with FILE --format PROTOCOL")
    elif os.name == "posix" and not wait and not os.path.exists(port):
        raise InputError(f"{_HINTS[errno.ENOENT]}, and ?wait waits for one that is plugged in later")


def _waiting_bytes(port: serial.SerialBase) -> bytes:
    """A read with a timeout would throw away what it had gathered when the connection ends."""
    data = bytearray()
    try:
        while len(data) < _READ_BYTES and (more := port.read(_READ_BYTES - len(data))):
            data += more
    except _PORT_ERRORS:
        if not data:  # otherwise the next read fails again
            raise
    return bytes(data)


class SerialFeed(TimedFeed[T]):
    def __init__(self, port: str, receiver: PortEnd[T], settings: PortSettings, log: RawLog | None = None) -> None:
        self._receiver: PortEnd[T] = receiver
        name = port.partition("://")[2].partition("?")[0].strip("/") or Path(port).name
        TimedFeed.__init__(self, f"port-{name}" if name.isdigit() else name, receiver.timeline)
        self._port, self._baud, self._log = port, settings.baud, log
        self._networked = port.startswith(("socket:", "rfc2217:"))
        self._patient = settings.wait or self._networked  # otherwise a first failure is the user's mistake
        self._write_s = None if port.startswith("rfc2217:") else 1.0  # which refuses a time limit
        self._stop, self._connected = threading.Event(), False
        self._error: Exception | None = None
        self._unserved = 0  # ticks since the thread last came round; counted, as the process may have stood still
        self._thread: threading.Thread | None = None

    async def stream(self) -> AsyncIterator[Batch]:
        if self._thread is None:
            self._began_s = elapsed_s()
        else:  # after an error
            await asyncio.to_thread(self._thread.join, 2.0)
            if self._thread.is_alive():
                raise TimeoutError("the port's thread hangs")
            self._stop.clear()
            self._error, self._connected = None, False
            if self._log:
                self._end_log("the port was restarted")
        self._thread = thread = threading.Thread(target=self._serve, name=f"port {self.name}", daemon=True)
        thread.start()
        try:
            async for batch in self._batches():
                yield batch
        finally:
            self._stop.set()
            await asyncio.to_thread(thread.join, 2.0)  # time to tell the device to stop

    def _collect(self) -> None:
        if self._error:
            raise self._error
        self._unserved += 1
        if self._connected and self._unserved > _HUNG_TICKS:
            self._timeline.advance(self._wall_s(), "reading the port hangs")
        elif not self._connected:  # the thread may be waiting for a connection
            self._receiver.advance(self._wall_s())

    def _serve(self) -> None:
        try:
            with self._log or contextlib.nullcontext():
                while not self._stop.is_set():
                    self._attempt()
                    self._stop.wait(REOPEN_S)
        except Exception as error:
            self._error = error

    def _open(self) -> Any:
        return serial.serial_for_url(self._port, self._baud, timeout=0, write_timeout=self._write_s, exclusive=True)

    def _attempt(self) -> None:
        try:
            with self._open() as port:
                self._patient = True
                self._listen(port)
            return
        except _PORT_ERRORS as error:
            if self._connected and not isinstance(error, TimeoutError):
                reason = "it was unplugged, or the connection was closed"
            elif "Could not configure" in str(error):
                reason = f"it is no serial port, or does not take {self._baud} baud"
            else:
                reason = _HINTS.get(getattr(error, "errno", 0)) or str(error)
        if not self._patient:
            raise InputError(reason)
        with self._lock:
            self._connected = False
            self._receiver.closed(reason)
        self._keep(lambda log: log.closed(self._wall_s(), reason))

    def _listen(self, port: serial.SerialBase) -> None:
        receiver, heard_s, logged_s = self._receiver, self._wall_s(), 0.0
        with self._lock:
            self._connected, self._unserved = True, 0
            receiver.opened()
        self._keep(lambda log: log.opened(heard_s))
        data = b""
        while not self._stop.wait(READ_S / 5 if len(data) >= _READ_BYTES else READ_S):
            self._unserved = 0
            if self._timeline.backlog > _BACKLOG_SAMPLES:
                continue
            asked_s, data = self._wall_s(), _waiting_bytes(port)
            now_s = round(self._wall_s(), 4)
            with self._lock:
                sampled = receiver.receive(data, now_s)
                if now_s - asked_s < 10 * READ_S:  # a stalled process is not a silent device
                    receiver.advance(now_s)
            if self._log and (data or self._timeline.lost or now_s > logged_s + _LOGGED_S):
                logged_s = now_s
                self._keep(functools.partial(RawLog.received, wall_s=now_s, data=receiver.for_log(data)))
            if request := receiver.answer(data, sampled, now_s):
                port.write(request)
            heard_s = now_s if data else heard_s
            # A peer that lost power or its cable never closes the connection.
            if self._networked and now_s - heard_s > _DEAD_PEER_S:
                raise TimeoutError(f"nothing came for {_DEAD_PEER_S:g} s")
        if receiver.farewell:
            port.write(receiver.farewell)

    def _keep(self, write: Callable[[RawLog], None]) -> None:
        """A full disk ends the log, not the monitoring."""
        if self._log is None:
            return
        try:
            write(self._log)
        except OSError as error:
            self._end_log(error.strerror)

    def _end_log(self, cause: str | None) -> None:
        self._log, evidence = None, {"error": f"the raw log cannot be written: {cause}"}
        with self._lock:
            failed = Condition(code="recording_failed", at=0.0, present=True, channel="raw log", evidence=evidence)
            self._timeline.add([failed], self._wall_s())


def port_and_settings(address: str, options: Options) -> tuple[str, dict[str, str]]:
    port, settings = split_query(address)
    if "://" in port:
        port = join_query(port, {key: settings.pop(key) for key in _PYSERIAL_SETTINGS if key in settings})
    return port, with_options(settings, options)


def open_port(protocol: str, address: str, options: Options) -> SerialFeed[Timeline]:
    """Check `PORT?SETTINGS`; it is connected to when it is first read."""
    port, settings = port_and_settings(address, options)
    decoder = make_decoder(protocol, **settings)
    check_port(port, decoder.settings.wait)
    log = RawLog(options.raw_log, protocol, settings) if options.raw_log else None
    feed = SerialFeed(port, Receiver(decoder), decoder.settings, log)
    feed.notes = decoder.notes
    return feed
