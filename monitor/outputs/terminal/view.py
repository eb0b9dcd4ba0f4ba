"""The terminal view: a line for each alarm event and, on a real terminal, a live line for each bed."""

import asyncio
import contextlib
import logging
import os
import queue
import sys
import threading
import time
from collections.abc import AsyncIterator, Callable, Mapping
from typing import TYPE_CHECKING, Any, TextIO

from dsp.errors import InputError
from monitor.bed.commands import Command
from monitor.console import printable, saying_through
from monitor.live.bus import Subscription
from monitor.live.ward import Ward
from monitor.outputs.terminal.lines import Board, Piece

if TYPE_CHECKING:
    from monitor.live.monitor import Monitor

FRAME_S = 0.25
MAX_LINES = 100_000  # that wait for a stalled terminal
BELL_S = {"high": 3.0, "medium": 10.0}
KEYS = {"a": Command(action="acknowledge", by="terminal"), "p": Command(action="pause_audio", by="terminal")}

_log = logging.getLogger(__name__)
_undo = contextlib.ExitStack()


def restore() -> None:
    """Leave the terminal as it was found, also from a process that is about to be cut short."""
    with contextlib.suppress(Exception):
        _undo.close()


class _Printer:
    """Writes on a thread of its own, since a terminal or pipe can stall for good (Ctrl-S is enough)."""

    def __init__(self, stream: TextIO, live: bool, failed: Callable[[Exception], None]) -> None:
        self._stream, self._failed = stream, failed
        self._queue: queue.SimpleQueue[Callable[[], object] | None] = queue.SimpleQueue()
        self._live: Any = None
        self.broken = False
        if live:
            from rich.console import Console
            from rich.live import Live

            console = Console(file=stream, highlight=False)
            self._live = Live(console=console, auto_refresh=False, transient=True, redirect_stdout=sys.stdout.isatty())
            self._live.start()
            console.show_cursor()  # nothing to put back if we are killed
        self._thread = threading.Thread(target=self._work, name="bedside-terminal", daemon=True)
        self._thread.start()

    @property
    def height(self) -> int:
        return max(2, int(self._live.console.height) - 6)

    def log(self, lines: list[list[Piece]], stream: TextIO | None = None) -> None:
        if self._queue.qsize() < MAX_LINES:
            self._queue.put(lambda: self._print(lines, stream or self._stream))

    def say(self, text: str) -> None:
        self.log([[(printable(line), "")] for line in f"bedside: {text}".split("\n")], sys.stderr)

    def draw(self, lines: list[list[Piece]], bell: bool) -> None:
        if self._queue.qsize() < 4:
            self._queue.put(lambda: self._live.update(self._text(lines, no_wrap=True), refresh=True))
            if bell:
                self._queue.put(self._live.console.bell)

    async def close(self) -> None:
        if self._live:
            self._queue.put(self._live.stop)
        self._queue.put(None)
        await asyncio.to_thread(self._thread.join, 2.0)

    def _print(self, lines: list[list[Piece]], stream: TextIO) -> None:
        if self._live:
            self._live.console.print(self._text(lines))
            return
        data = "".join("".join(text for text, _ in line) + "\n" for line in lines).encode(stream.encoding, "replace")
        while data:  # past the stream's buffer, whose lock a stalled write would hold against the exit
            data = data[os.write(stream.fileno(), data) :]

    @staticmethod
    def _text(lines: list[list[Piece]], no_wrap: bool = False) -> Any:
        from rich.text import Text

        return Text("\n", no_wrap=no_wrap, overflow="ellipsis" if no_wrap else None).join(
            Text.assemble(*line) for line in lines
        )

    def _work(self) -> None:
        while task := self._queue.get():
            try:
                task()
            except (OSError, ValueError):
                self.broken = True
            except Exception as error:
                self._failed(error)


def _listen(press: Callable[[str], None]) -> bool:
    """Take single keys, if the terminal is ours. A background job that touched it would be stopped."""
    if sys.platform == "win32" or sys.stdin is None:
        return False
    import termios
    import tty

    def ours() -> bool:
        try:
            return os.tcgetpgrp(0) == os.getpgrp()
        except OSError:
            return False

    def read() -> None:
        with contextlib.suppress(OSError):
            if ours() and (keys := os.read(0, 64)):
                return press(keys.decode("ascii", "replace").lower())
        loop.remove_reader(0)

    if not ours():
        return False
    loop, before = asyncio.get_running_loop(), termios.tcgetattr(0)
    try:
        loop.add_reader(0, read)
    except NotImplementedError:
        return False
    tty.setcbreak(0, termios.TCSANOW)
    _undo.callback(lambda: termios.tcsetattr(0, termios.TCSANOW, before) if ours() else None)
    _undo.callback(loop.remove_reader, 0)
    return True


@contextlib.asynccontextmanager
async def view(
    ward: Ward,
    stream: TextIO,
    gone: Callable[[], None],
    *,
    live: bool,
    rates: bool = True,
    problem: Callable[[], str | None] = lambda: None,
    history_s: Callable[[str], float] = lambda bed: 0.0,
) -> AsyncIterator[None]:
    """Show the ward while the context lasts. `problem` gives a warning that concerns no single bed.

    What a bed says before its moment in `history_s` is past, and gets no line. `gone` is called once the stream
    takes no more.
    """
    board, printer = Board(rates), _Printer(stream, live, ward.supervisor.from_threads("terminal"))
    keys: asyncio.Queue[str] = asyncio.Queue()
    hint = "a: acknowledge all   p: pause audio   Ctrl-C: stop" if live and _listen(keys.put_nowait) else "Ctrl-C: stop"

    async def follow(subscription: Subscription) -> None:
        while events := await subscription.drain():
            now_s, stamp = time.monotonic(), (time.strftime("%H:%M:%S  "), "dim")
            taken = [(event, line) for event in events if (line := board.take(event, now_s))]
            if lines := [[stamp, *line] for event, line in taken if event.at >= history_s(event.bed)]:
                printer.log(lines)
            if printer.broken:
                gone()
            await asyncio.sleep(FRAME_S / 5)

    async def draw() -> None:
        rung_s = -float("inf")
        while True:
            now_s, warning = time.monotonic(), problem()
            gap_s = min(BELL_S.get(board.sounding or "", float("inf")), BELL_S["medium"] if warning else float("inf"))
            if bell := now_s - rung_s > gap_s:
                rung_s = now_s
            lines = [[("", "")], *board.lines(now_s, printer.height)]
            if warning:
                lines.append([(f" ** {printable(warning)} ", "black on yellow")])
            count = len(board.beds)
            printer.draw([*lines, [(f"{count} bed{'' if count == 1 else 's'}   {hint}", "dim")]], bell)
            await asyncio.sleep(FRAME_S)

    async def obey() -> None:
        while True:
            if command := KEYS.get(await keys.get()):  # one key alone: pasted text acknowledges nothing
                beds = [s.bed for s in ward.statuses() if s.alarms or command.action != "acknowledge"]
                results = await asyncio.gather(*(ward.command(bed, command) for bed in beds), return_exceptions=True)
                for error in [result for result in results if isinstance(result, InputError)][:3]:
                    _log.warning("%s", error)

    async with ward.subscribe("alarm", "stay", "status", *["index"] * rates) as subscription:
        follower = ward.supervisor.start("terminal", lambda: follow(subscription))
        others = [ward.supervisor.start("terminal", work) for work in (draw, obey) if live]
        try:
            with saying_through(printer.say):
                yield
        finally:
            for task in others:
                task.cancel()
            subscription.close()
            restore()
            await follower
            await printer.close()


def serve(monitor: "Monitor", table: Mapping[str, Any]) -> contextlib.AbstractAsyncContextManager[None]:
    def history_s(bed: str) -> float:
        return monitor.live[bed].history_s if bed in monitor.live else 0.0

    return view(monitor, sys.stderr, table["gone"], live=table["live"], history_s=history_s)
