"""Talking to the user in a terminal."""

import contextlib
import logging
import re
import sys
from collections.abc import Callable, Iterator
from typing import Any, BinaryIO

from dsp.errors import InputError

_CONTROLS = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069]")
_relays: list[Callable[[str], None]] = []


def printable(text: str) -> str:
    """Names and messages come from files and from the network, and must not steer the terminal."""
    return _CONTROLS.sub("?", text)


def clock(seconds: float) -> str:
    whole = int(min(max(seconds, 0), 1e9))
    return f"{whole // 3600}:{whole // 60 % 60:02}:{whole % 60:02}"


def say(text: str) -> None:
    """To standard error. Whether that is still there must not matter to the caller."""
    if _relays:
        return _relays[-1](text)
    with contextlib.suppress(OSError, ValueError):
        print("bedside:", "\n".join(map(printable, text.split("\n"))), file=sys.stderr, flush=True)


@contextlib.contextmanager
def saying_through(relay: Callable[[str], None]) -> Iterator[None]:
    """All that is said, logged or warned of goes to `relay`, which must never wait."""
    root = logging.getLogger()
    before = root.handlers
    root.handlers = [Said(), *(each for each in before if type(each) not in (Said, logging.StreamHandler))]
    _relays.append(relay)
    logging.captureWarnings(True)
    try:
        yield
    finally:
        logging.captureWarnings(False)
        _relays.remove(relay)
        root.handlers = before


class Said(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        say(self.format(record))


@contextlib.contextmanager
def progress(label: str, total: float | None) -> Iterator[Callable[[float], None]]:
    """A bar on a terminal, nothing elsewhere. Call the result with the amount done."""
    if not sys.stderr.isatty():
        yield lambda done: None
        return
    from rich.console import Console
    from rich.markup import escape
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), transient=True, redirect_stdout=sys.stdout.isatty()) as bar:
        task = bar.add_task(escape(printable(label)), total=total)
        yield lambda done: bar.update(task, completed=done)


@contextlib.contextmanager
def announcing_compilation() -> Iterator[None]:
    """Say so, once, if a kernel has to be compiled."""
    from numba.core import event

    class Listener(event.Listener):
        said = False

        def on_start(self, _: Any) -> None:
            if not self.said:
                self.said = True
                say("compiling the analysis code; this takes a minute or two, on the first start only")

        def on_end(self, _: Any) -> None:
            pass

    with event.install_listener("numba:compile", Listener()):
        yield


@contextlib.contextmanager
def event_file(target: str | None) -> Iterator[BinaryIO | None]:
    """Where `--events` points: nowhere, standard output for `-`, or a file."""
    if target is None or target == "-":
        yield None if target is None else sys.stdout.buffer
        return
    try:
        file = open(target, "wb")  # noqa: SIM115
    except OSError as error:
        raise InputError(f"cannot write the events to {target}: {error.strerror}") from None
    with file:
        yield file
