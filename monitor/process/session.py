"""Running a monitor with its outputs, until its sources end or the user stops it."""

import asyncio
import contextlib
import importlib
import sys
from collections.abc import Sequence
from typing import Any, BinaryIO

from typer import Exit

from monitor.config.analyses import ANALYSES
from monitor.config.compiling import with_help
from monitor.console import announcing_compilation, event_file, say
from monitor.live.monitor import Monitor
from monitor.outputs.event_log import EventLog
from monitor.process import service

NOTICE = "this is not a certified medical device; never rely on it for care"

Around = Sequence[contextlib.AbstractAsyncContextManager[Any]]


def _outputs(monitor: Monitor, events: str | None, listeners: service.Listeners) -> list[tuple[str, dict[str, Any]]]:
    """Modules with `serve(monitor, table)`, an async context that is entered before the beds start."""
    config, on_terminal = monitor.config, sys.stderr.isatty()
    terminal = {"live": on_terminal and events != "-", "gone": listeners.join(True) if on_terminal else lambda: None}
    # The terminal is first, as from then on nothing waits for standard error. The last column: whether it can alarm.
    wanted = [
        ("monitor.outputs.terminal.view", terminal, True, False),
        ("monitor.recording.memory", config.state, config.state.get("enabled", True), False),
        ("monitor.outputs.mqtt.publisher", config.mqtt, bool(config.mqtt), True),
        ("monitor.outputs.hl7.publisher", config.hl7, bool(config.hl7), config.hl7.get("alarms") is not False),
        ("monitor.outputs.web.server", config.web, config.web.get("enabled", True), True),
        ("monitor.recording.recorder", config.record, config.record.get("enabled", True), False),
    ]
    for _, _, enabled, listens in wanted:
        if listens and enabled is not False:
            listeners.join()
    return [(module, table) for module, table, enabled, _ in wanted if enabled is not False]


def _event_log(monitor: Monitor, file: BinaryIO, listeners: service.Listeners) -> EventLog:
    leave = listeners.join(on_terminal=file.isatty())

    def trouble(problem: str | None) -> None:
        monitor.report("recording_failed", problem is not None, channel="events", error=problem)

    def gone() -> None:
        leave()
        if not monitor.stopping:
            trouble("the reader of the events has left")

    return EventLog(file.fileno(), trouble, gone)


def _alarm_on_stray_errors(monitor: Monitor) -> None:
    """An error in a callback belongs to no task, and would only be logged."""

    def handle(loop: asyncio.AbstractEventLoop, context: dict[str, Any]) -> None:
        if "handle" in context and isinstance(error := context.get("exception"), Exception):
            monitor.supervisor.failed("event loop", error)
        else:
            loop.default_exception_handler(context)

    asyncio.get_running_loop().set_exception_handler(handle)


async def _session(monitor: Monitor, events: str | None, duration_s: float | None, around: Around) -> None:
    listeners, log = service.Listeners(lambda: monitor.abandon("nobody listens any more")), None
    service.stop_on_signals(lambda: monitor.abandon("it was told to stop"), listeners.hang_up)
    _alarm_on_stray_errors(monitor)
    async with contextlib.AsyncExitStack() as stack:
        for context in around:
            await stack.enter_async_context(context)
        # Left last, so that a stalled reader delays no other output's end; entered last, so that a mistake in
        # another output's settings does not empty the file.
        last = await stack.enter_async_context(contextlib.AsyncExitStack())
        for module, table in _outputs(monitor, events, listeners):
            await stack.enter_async_context(importlib.import_module(module).serve(monitor, table))
        if file := last.enter_context(event_file(events)):
            log = _event_log(monitor, file, listeners)
            await last.enter_async_context(log.writing(monitor.subscribe(), monitor.supervisor))
        service.tune()
        async with monitor, service.supervised(lambda: monitor.advancing):
            if duration_s is not None:
                asyncio.get_running_loop().call_later(duration_s, monitor.abandon, "its duration is over", False)
            await monitor.wait()
    if log and log.problem:
        monitor.errors.append(log.problem)


def _analyses(monitor: Monitor) -> list[str]:
    """Those that its beds need, in the order in which they are prepared. A hub's senders may need any."""
    wanted = {name for bed in monitor.beds.values() for each in bed.analyses for name in (each, *ANALYSES[each].needs)}
    return [name for name in ANALYSES if name in wanted or monitor.hubs]


def run_session(
    monitor: Monitor, events: str | None = None, duration_s: float | None = None, around: Around = ()
) -> None:
    """`around` is entered first and left last: an embedded broker, for one."""
    say(NOTICE)
    monitor.await_senders()
    for name, bed in monitor.beds.items():
        for note in bed.source.notes:
            say(f"{name}: {note}")
    with announcing_compilation():
        with service.interruptible(), with_help(_analyses(monitor)):
            monitor.warm_up()
        asyncio.run(_session(monitor, events, duration_s, around))
    for error in monitor.errors:
        say(error)
    if monitor.errors:
        raise Exit(2)
