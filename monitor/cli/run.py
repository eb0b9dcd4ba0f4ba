"""`bedside run`."""

import os
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from dsp.errors import InputError
from monitor.cli.shared import flags
from monitor.console import say
from monitor.live.monitor import Monitor
from monitor.outputs.hl7.settings import read_settings as read_hl7_settings
from monitor.outputs.mqtt.settings import read_settings
from monitor.process.session import run_session


def run(
    sources: Annotated[
        list[str] | None,
        Argument(metavar="SOURCE...", help="Files, sim:NAME, PROTOCOL:PORT, mqtt://HOST:PORT/TOPIC, hl7://HOST:PORT."),
    ] = None,
    config: flags.ConfigFile = None,
    bed: Annotated[list[str] | None, Option(metavar="NAME", help="The bed's name; once for each source.")] = None,
    speed: Annotated[float, Option(metavar="N", help="Play files and simulators N times as fast.")] = 1.0,
    duration: Annotated[float | None, Option(metavar="SECONDS", help="Stop after this much wall time.")] = None,
    events: flags.Events = None,
    mqtt: Annotated[str | None, Option(metavar="URL", help="Publish to mqtt://HOST:PORT or mqtts://.")] = None,
    hl7: Annotated[str | None, Option(metavar="HOST:PORT", help="Send alarms and values to an HL7 receiver.")] = None,
    web: Annotated[str | None, Option(metavar="HOST:PORT", help="Where to serve the screen.")] = None,
    no_web: Annotated[bool, Option("--no-web", help="Serve no screen.")] = False,
    record: Annotated[Path | None, Option(metavar="DIR", help="Where to keep recordings.")] = None,
    no_record: Annotated[bool, Option("--no-record", help="Keep no recording.")] = False,
    raw_log: Annotated[Path | None, Option(metavar="FILE", help="Also log a serial device's bytes.")] = None,
    only: flags.Only = None,
    format: flags.Format = None,
    rate: flags.Rate = None,
    unit: flags.Unit = None,
    channel: flags.Channels = None,
    start: flags.Start = None,
    sex: flags.Sex = None,
    age: flags.Age = None,
    paced: flags.Paced = False,
    weeks: flags.Weeks = None,
) -> None:
    """Monitor live, a bed for each source, until the sources end or Ctrl-C."""
    flags.positive("--speed", speed)
    flags.positive("--duration", duration)
    settings, bed_flags = flags.configuration(config), flags.bed_flags(only, sex, age, paced, weeks)
    for table, key, value, off in (("web", "address", web, no_web), ("record", "directory", record, no_record)):
        if value is not None and off:
            raise InputError(f"--{table} and --no-{table} contradict each other")
        if value is not None or off:
            getattr(settings, table).update({"enabled": False} if off else {"enabled": True, key: str(value)})
    if mqtt is not None:
        settings.mqtt["url"] = mqtt
    if hl7 is not None:
        settings.hl7["address"] = hl7

    wanted: list[tuple[str, str | None]]
    if sources:
        if bed and len(bed) != len(sources):
            raise InputError(f"give --bed once for each source: there are {len(sources)} sources and {len(bed)} names")
        wanted = [(spec, bed[k] if bed else None) for k, spec in enumerate(sources)]
    else:
        wanted = [(spec, name) for name in bed or settings.beds if (spec := settings.source(name).source)]
        if not wanted or (bed and len(wanted) < len(bed)):
            raise InputError("name a source, such as sim:sinus, or give each bed a `source` in the configuration")
    if raw_log is not None and len(wanted) > 1:
        raise InputError("--raw-log takes the bytes of one source only")
    inputs = [os.path.realpath(path) for path in [config, *(spec for spec, _ in wanted)] if path]
    if events not in (None, "-") and os.path.realpath(str(events)) in inputs:
        raise InputError(f"--events would overwrite the input {events}")
    if settings.mqtt:
        read_settings(settings.mqtt)  # a mistake is told now, not after compiling
    if settings.hl7:
        read_hl7_settings(settings.hl7)

    # A ward trades a little delay for half as many blocks.
    monitor = Monitor(config=settings, speed=speed, block_s=0.1 if len(wanted) <= 50 else 0.2)
    for spec, name in wanted:
        own = settings.source(name or "")
        options = flags.source_options(
            format or own.format,
            own.rate_hz if rate is None else rate,
            unit or own.unit,
            raw_log,
            channels=channel or own.channels,
            start=start or own.start,
        )
        monitor.add(spec, name=name, config=bed_flags, options=options)
    monitor.await_senders()
    for name in settings.beds:
        if name not in monitor.live and (sources or not settings.source(name).source):
            say(f"the settings of [beds.{name}] are not in force: the beds are {', '.join(monitor.live) or 'to come'}")
    run_session(monitor, events, duration)
