"""Running a monitor with its outputs, until its sources end or the user stops it."""

import asyncio
import contextlib
import importlib
import signal
import sys
from collections.abc import AsyncIterator, Sequence
from typing import Any, BinaryIO

from typer import Exit

from dsp.events import to_json_lines
from monitor.bus import Subscription
from monitor.cli.console import announcing_compilation, event_file, say
from monitor.live import Monitor

NOTICE = "this is not a certified medical device; never rely on it for care"


def _outputs(monitor: Monitor, events: str | None) -> list[tuple[str, dict[str, Any]]]:
    """Modules with `serve(monitor, table)`, an async context that is entered before the beds start."""
    config = monitor.config
    wanted = [
        ("monitor.recording.recorder", config.record, config.record.get("enabled", True)),
        ("monitor.mqtt.publisher", config.mqtt, bool(config.mqtt)),
        ("monitor.web.server", config.web, config.web.get("enabled", True)),
        ("monitor.terminal", {"live": sys.stderr.isatty() and not (events == "-" and sys.stdout.isatty())}, True),
    ]
    return [(module, table) for module, table, enabled in wanted if enabled is not False]


@contextlib.asynccontextmanager
async def _writing(monitor: Monitor, file: BinaryIO) -> AsyncIterator[None]:
    def write(data: bytes) -> None:
        file.write(data)
        file.flush()

    async def copy(subscription: Subscription) -> None:
        try:
            while events := await subscription.drain():
                await asyncio.to_thread(write, to_json_lines(events))  # a slow reader must not hold up the beds
        except BrokenPipeError:
            monitor.stop()
        except OSError as error:
            monitor.report("recording_failed", True, error=f"the events cannot be written: {error.strerror}")
        if subscription.dropped:
            say(f"{subscription.dropped} beats and indices were not written, as the reader was too slow")

    async with monitor.subscribe() as subscription:
        task = asyncio.create_task(copy(subscription))
        try:
            yield
        except BaseException:
            task.cancel()
            raise
        await task


async def _session(
    monitor: Monitor,
    events: str | None,
    duration_s: float | None,
    around: Sequence[contextlib.AbstractAsyncContextManager[Any]],
) -> None:
    loop = asyncio.get_running_loop()
    async with contextlib.AsyncExitStack() as stack:
        for context in around:
            await stack.enter_async_context(context)
        if file := stack.enter_context(event_file(events)):
            await stack.enter_async_context(_writing(monitor, file))
        for module, table in _outputs(monitor, events):
            try:
                serve = importlib.import_module(module).serve
            except ModuleNotFoundError:
                continue
            await stack.enter_async_context(serve(monitor, table))
        for number in (signal.SIGINT, signal.SIGTERM):
            with contextlib.suppress(NotImplementedError):
                loop.add_signal_handler(number, monitor.stop)
        async with monitor:
            if duration_s is not None:
                loop.call_later(duration_s, monitor.stop)
            await monitor.wait()


def run_session(
    monitor: Monitor,
    events: str | None = None,
    duration_s: float | None = None,
    around: Sequence[contextlib.AbstractAsyncContextManager[Any]] = (),
) -> None:
    """`around` is entered first and left last: an embedded broker, for one."""
    say(NOTICE)
    for name, bed in monitor.beds.items():
        for note in bed.source.notes:
            say(f"{name}: {note}")
    with announcing_compilation():
        monitor.warm_up()
        asyncio.run(_session(monitor, events, duration_s, around))
    for error in monitor.errors:
        say(error)
    if monitor.errors:
        raise Exit(2)
