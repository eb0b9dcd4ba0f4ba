"""`bedside demo`."""

import contextlib
import socket
from collections.abc import AsyncIterator
from pathlib import Path
from typing import Annotated

from typer import Option

from monitor.cli.shared import flags
from monitor.console import say

MQTT_PORT = 1883
# Each bed's simulator, and the seconds of its past that are analysed at the start so that every tile has a value.
BEDS = {
    "1 Arrhythmias": ("arrhythmias", 425.0),  # ventricular tachycardia follows 7 s later
    "2 Sleep": ("sleeper", 3900.0),
    "3 Twelve leads": ("lvh", 420.0),
    "4 Labour": ("labour", 4200.0),
}


def _free_port(wanted: int) -> int:
    try:
        probe = socket.create_server(("127.0.0.1", wanted))
    except OSError:
        probe = socket.create_server(("127.0.0.1", 0))
    with probe:
        return int(probe.getsockname()[1])


@contextlib.asynccontextmanager
async def _broker(port: int) -> AsyncIterator[None]:
    from monitor.outputs.mqtt.embedded import embedded_broker

    async with embedded_broker(port) as url:
        say(f"to follow the alarms from another terminal: bedside alarms --mqtt {url}")
        yield


def demo(
    web: Annotated[str | None, Option(metavar="HOST:PORT", help="Where to serve the screen.")] = None,
    mqtt_port: Annotated[
        int | None, Option(metavar="PORT", min=0, max=65535, help="The embedded broker's port; 0 takes a free one.")
    ] = None,
    duration: Annotated[float | None, Option(metavar="SECONDS", help="Stop after this much wall time.")] = None,
    events: flags.Events = None,
    record: Annotated[Path | None, Option(metavar="DIR", help="Keep recordings here; none are kept otherwise.")] = None,
) -> None:
    """Watch a ward of four synthetic patients, with its screen and an MQTT broker."""
    from monitor.config import Config
    from monitor.live.monitor import Monitor
    from monitor.process.session import run_session
    from simulators.ward import with_history

    flags.positive("--duration", duration)
    port = mqtt_port or _free_port(MQTT_PORT if mqtt_port is None else 0)
    config = Config(
        mqtt={"url": f"mqtt://127.0.0.1:{port}", "commands": True},
        web={} if web is None else {"address": web},
        state={"enabled": False},
        record={"enabled": False} if record is None else {"directory": str(record)},
    )
    monitor = Monitor(config=config)
    for name, feed in zip(BEDS, with_history(BEDS.values()), strict=True):
        monitor.add(feed, name=name)
    say("all four patients are synthetic; their history takes a few seconds to fill in, and Ctrl-C stops them")
    run_session(monitor, events, duration, around=[_broker(port)])
