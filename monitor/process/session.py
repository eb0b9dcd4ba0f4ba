"""Running a monitor with its outputs, until its sources end or the user stops it."""

import asyncio
import contextlib
import importlib
import sys
from collections.abc import Sequence
from typing import Any

from typer import Exit

from monitor.console import announcing_compilation, event_file, say
from monitor.live.monitor import Monitor
from monitor.outputs.event_log import EventLog
from monitor.process import service

NOTICE = "this is not a certified medical device; never rely on it for care"

Around = Sequence[contextlib.AbstractAsyncContextManager[Any]]


def _outputs(monitor: Monitor, events: str | None) -> list[tuple[str, dict[str, Any]]]:
    """Modules with `serve(monitor, table)`, an async context that is entered before the beds start."""
    config = monitor.config
    wanted = [
        ("monitor.outputs.mqtt.publisher", config.mqtt, bool(config.mqtt)),
        ("monitor.outputs.web.server", config.web, config.web.get("enabled", True)),
        ("monitor.recording.recorder", config.record, config.record.get("enabled", True)),
        ("monitor.outputs.terminal.view", {"live": sys.stderr.isatty() and events != "-"}, True),
    ]
    return [(module, table) for module, table, enabled in wanted if enabled is not False]


async def _session(monitor: Monitor, events: str | None, duration_s: float | None, around: Around) -> None:
    def trouble(problem: str | None) -> None:
        monitor.report("recording_failed", problem is not None, channel="events", error=problem)

    service.stop_on_signals(monitor.stop)
    log = None
    async with contextlib.AsyncExitStack() as stack:
        for context in around:
            await stack.enter_async_context(context)
        # Left last, so that a stalled reader delays no other output's end; entered last, so that a mistake in
        # another output's settings does not empty the file.
        last = await stack.enter_async_context(contextlib.AsyncExitStack())
        for module, table in _outputs(monitor, events):
            await stack.enter_async_context(importlib.import_module(module).serve(monitor, table))
        if file := last.enter_context(event_file(events)):
            log = EventLog(file.fileno(), trouble, monitor.stop)
            await last.enter_async_context(log.writing(monitor.subscribe()))
        service.tune()
        async with monitor, service.supervised():
            if duration_s is not None:
                asyncio.get_running_loop().call_later(duration_s, monitor.stop)
            await monitor.wait()
    if log and log.problem:
        monitor.errors.append(log.problem)


def run_session(
    monitor: Monitor, events: str | None = None, duration_s: float | None = None, around: Around = ()
) -> None:
    """`around` is entered first and left last: an embedded broker, for one."""
    say(NOTICE)
    for name, bed in monitor.beds.items():
        for note in bed.source.notes:
            say(f"{name}: {note}")
    with announcing_compilation():
        with service.interruptible():
            monitor.warm_up()
        asyncio.run(_session(monitor, events, duration_s, around))
    for error in monitor.errors:
        say(error)
    if monitor.errors:
        raise Exit(2)
