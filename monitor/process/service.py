"""Living as a process: signals, the interpreter's tuning, and systemd."""

import asyncio
import contextlib
import gc
import os
import signal
import socket
import sys
import time
from collections.abc import AsyncIterator, Callable, Iterator

from monitor.outputs.terminal import view as terminal

EXIT_S = 30.0  # after a signal, an output that hangs is abandoned this much later
GC_PAUSE_S = 0.02
_SIGNALS = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGBREAK") if hasattr(signal, name)]


def tune() -> None:
    """Keep the interpreter's own pauses short. Call this when all is loaded."""
    began_s = 0.0

    def on_collection(phase: str, _: object) -> None:
        nonlocal began_s
        if phase == "start":
            began_s = time.thread_time()
        elif time.thread_time() - began_s > GC_PAUSE_S:  # much was loaded since, for beds that came later
            gc.freeze()

    gc.collect()
    gc.freeze()  # a full collection would walk all of Numba, for a tenth of a second
    gc.callbacks.append(on_collection)
    sys.setswitchinterval(0.001)


@contextlib.contextmanager
def interruptible() -> Iterator[None]:
    """Ctrl-C ends the process on the spot. The compiler would swallow a KeyboardInterrupt, or print it."""
    before = signal.signal(signal.SIGINT, signal.SIG_DFL)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, before)


class Listeners:
    """The outputs through which an alarm can reach somebody. The process goes on for as long as there is one."""

    def __init__(self, nobody: Callable[[], None]) -> None:
        self._nobody = nobody
        self._left: dict[object, bool] = {}

    def join(self, on_terminal: bool = False) -> Callable[[], None]:
        """Gives what to call when this output is gone."""
        self._left[key := object()] = on_terminal

        def gone() -> None:
            if self._left.pop(key, None) is not None and not self._left:
                self._nobody()

        return gone

    def hang_up(self) -> None:
        self._left = {key: False for key, on_terminal in self._left.items() if not on_terminal}
        if not self._left:
            self._nobody()


def stop_on_signals(stop: Callable[[], None], hang_up: Callable[[], None]) -> None:
    """The first signal to end asks for an orderly end. A second Ctrl-C does not wait for it."""
    loop, asked = asyncio.get_running_loop(), False

    def abandon(number: int) -> None:
        terminal.restore()
        os._exit(128 + number)

    def handle(number: int, _: object) -> None:
        nonlocal asked
        if asked and number == signal.SIGINT:
            abandon(number)
        asked = True
        with contextlib.suppress(RuntimeError):  # the loop has closed, and the process is ending anyway
            loop.call_soon_threadsafe(stop)
            loop.call_soon_threadsafe(loop.call_later, EXIT_S, abandon, number)

    def handle_hang_up(*_: object) -> None:
        with contextlib.suppress(RuntimeError):
            loop.call_soon_threadsafe(hang_up)

    for number in _SIGNALS:
        signal.signal(number, handle)
    if hasattr(signal, "SIGHUP") and signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:  # nohup
        signal.signal(signal.SIGHUP, handle_hang_up)


@contextlib.asynccontextmanager
async def supervised(well: Callable[[], bool]) -> AsyncIterator[None]:
    """Tell systemd that we are ready, and feed its watchdog each second in which all is `well`.

    Nothing restarts this task: if it dies, systemd restarts the process.
    """
    address = os.environ.get("NOTIFY_SOCKET")
    if not address:
        yield
        return
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as channel:
        channel.setblocking(False)

        def notify(state: bytes) -> None:
            with contextlib.suppress(OSError):
                channel.sendto(state, "\0" + address[1:] if address.startswith("@") else address)

        async def reassure() -> None:
            notify(b"READY=1")
            while True:
                if well():
                    notify(b"WATCHDOG=1")
                await asyncio.sleep(1.0)

        task = asyncio.create_task(reassure())
        try:
            yield
        finally:
            task.cancel()
            notify(b"STOPPING=1")
