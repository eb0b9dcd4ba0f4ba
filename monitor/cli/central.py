"""`bedside central`."""

import asyncio
from typing import Annotated, Any

from typer import Option

from devices.links.broker import Broker
from monitor.cli.shared import flags
from monitor.console import say


async def _station(broker: Broker, beds: list[str] | None, web: dict[str, Any], duration_s: float | None) -> None:
    from monitor.outputs.mqtt.ward import RemoteWard
    from monitor.outputs.web.server import serve
    from monitor.process import service

    stop, loop = asyncio.Event(), asyncio.get_running_loop()
    service.stop_on_signals(stop.set, hang_up=lambda: None)  # its screens still listen
    ward = RemoteWard(broker, beds=beds)
    async with serve(ward, web), ward:
        if duration_s is not None:
            loop.call_later(duration_s, stop.set)
        await stop.wait()


def central(
    mqtt: Annotated[str | None, Option(metavar="URL", help="The broker: mqtt://HOST:PORT or mqtts://.")] = None,
    bed: Annotated[list[str] | None, Option(metavar="NAME", help="Show only this bed; may be repeated.")] = None,
    web: Annotated[str | None, Option(metavar="HOST:PORT", help="Where to serve the screen.")] = None,
    config: flags.ConfigFile = None,
    duration: Annotated[float | None, Option(metavar="SECONDS", help="Stop after this much wall time.")] = None,
) -> None:
    """Serve one ward screen for the monitors that publish to a broker."""
    from monitor.outputs.mqtt.settings import read_settings
    from monitor.process.session import NOTICE

    flags.positive("--duration", duration)
    settings = flags.configuration(config)
    broker = read_settings(settings.mqtt, mqtt)
    say(NOTICE)
    asyncio.run(_station(broker, bed, settings.web if web is None else settings.web | {"address": web}, duration))
