"""`bedside alarms`."""

import asyncio
import contextlib
import sys
from typing import TYPE_CHECKING, Annotated

from typer import Option

from dsp.errors import InputError
from monitor.cli.shared import flags
from monitor.console import event_file, say

if TYPE_CHECKING:
    from monitor.outputs.mqtt.ward import RemoteWard


def alarms(
    mqtt: Annotated[str | None, Option(metavar="URL", help="The broker: mqtt://HOST:PORT or mqtts://.")] = None,
    config: flags.ConfigFile = None,
    bed: Annotated[list[str] | None, Option(metavar="NAME", help="Follow only this bed; may be repeated.")] = None,
    duration: Annotated[float | None, Option(metavar="SECONDS", help="Stop after this much time.")] = None,
    events: flags.Events = None,
) -> None:
    """Show the alarms of all monitors on a broker, and alarm when one falls silent."""
    from monitor.outputs.mqtt.settings import read_settings
    from monitor.outputs.mqtt.ward import RemoteWard

    flags.positive("--duration", duration)
    settings = read_settings(flags.configuration(config).mqtt, mqtt)
    ward = RemoteWard(settings, beds=bed, alarms_only=True)
    say(f"following the alarms on {settings.url}")
    asyncio.run(_follow(ward, events, duration))


async def _follow(ward: "RemoteWard", events: str | None, duration_s: float | None) -> None:
    from monitor.outputs.event_log import EventLog
    from monitor.outputs.terminal import view as terminal
    from monitor.process import service

    def problem() -> str | None:
        return ward.problem and f"No link to the MQTT broker: {ward.problem}"

    over, log = asyncio.Event(), None
    listeners = service.Listeners(over.set)
    service.stop_on_signals(over.set, listeners.hang_up)
    async with contextlib.AsyncExitStack() as stack:
        if file := stack.enter_context(event_file(events)):
            gone = listeners.join(on_terminal=file.isatty())
            log = EventLog(file.fileno(), lambda trouble: say(trouble or "the events are written again"), gone)
            await stack.enter_async_context(log.writing(ward.subscribe("alarm"), ward.supervisor))
        stream = sys.stderr if events == "-" else sys.stdout
        live = stream.isatty() and events != "-"
        gone = listeners.join(on_terminal=stream.isatty()) if events != "-" or stream.isatty() else lambda: None
        await stack.enter_async_context(terminal.view(ward, stream, gone, live=live, rates=False, problem=problem))
        async with ward, service.supervised(lambda: True):
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(over.wait(), duration_s)
    if log and log.problem:
        raise InputError(log.problem)
