"""`bedside replay`."""

import contextlib
import math
import re
import shlex
import signal
from pathlib import Path
from typing import Annotated

from msgspec import structs
from typer import Argument, Option

from devices.query import join_query, read_settings, split_query
from devices.source import Options, Recording
from dsp.errors import InputError
from monitor.cli.shared import flags
from monitor.config.sources import blaming, open_recording
from monitor.console import say
from simulators.emulators import EMULATORS, make_emulator

_ANY_RATE = ("olimex-p2", "lines", "mqtt")
_Stretches = list[str] | None


def _stretches(flag: str, texts: _Stretches) -> tuple[tuple[float, float], ...]:
    found = [re.fullmatch(r"(\d+\.?\d*):(\d+\.?\d*)", text) for text in texts or ()]
    if not all(found):
        raise InputError(f"{flag} takes a start and a length in seconds, as in {flag} 30:10")
    return tuple((float(match[1]), float(match[2])) for match in found if match)


def _share(flag: str, percent: float, least: float = 0.0, most: float = 100.0) -> float:
    if not least <= percent <= most:
        raise InputError(f"{flag} must be from {least:g} to {most:g} percent, not {percent:g}")
    return percent / 100


def _address(flag: str, text: str) -> tuple[str, int]:
    match = re.fullmatch(r"(?:(.*):)?(\d{1,5})", text)
    if not match or int(match[2]) >= 2**16:
        raise InputError(f"{flag} takes PORT or HOST:PORT, not {text!r}")
    return (match[1] or "127.0.0.1").strip("[]"), int(match[2])


def _announce(port: str, source: str) -> None:
    print(port, flush=True)
    say(f"read it with: bedside run {shlex.quote(source)}")


def _open(source: str, options: Options, device: str) -> Recording:
    """For a device of any rate, `--rate` is the device's. It is the file's too only where the file gives none."""
    if options.rate_hz and device in _ANY_RATE and not source.startswith("sim:"):
        with contextlib.suppress(InputError):
            return open_recording(source, structs.replace(options, rate_hz=None))
    return open_recording(source, options)


def replay(
    source: Annotated[str, Argument(metavar="SOURCE", help="A recording, or sim:NAME.")],
    device: Annotated[str, Option("--as", metavar="DEVICE", help=f"One of {', '.join(EMULATORS)}.")],
    tcp: Annotated[str | None, Option(metavar="[HOST:]PORT", help="Listen here, not on a pseudo-terminal.")] = None,
    udp: Annotated[str | None, Option(metavar="[HOST:]PORT", help="For --as intellivue: be on the network.")] = None,
    link: Annotated[Path | None, Option(metavar="PATH", help="A lasting name for the pseudo-terminal.")] = None,
    mqtt: Annotated[str | None, Option(metavar="URL", help="For --as mqtt: mqtt://HOST:PORT/TOPIC.")] = None,
    speed: Annotated[float, Option(metavar="N", help="Play N times as fast.")] = 1.0,
    duration: Annotated[float | None, Option(metavar="SECONDS", help="Stop after this much signal.")] = None,
    corrupt: Annotated[float, Option(metavar="PERCENT", help="Flip a bit in this share of frames.")] = 0.0,
    drop: Annotated[float, Option(metavar="PERCENT", help="Lose this share of frames.")] = 0.0,
    repeat: Annotated[float, Option(metavar="PERCENT", help="Send this share of messages twice.")] = 0.0,
    swap: Annotated[float, Option(metavar="PERCENT", help="Send this share of messages after the next.")] = 0.0,
    drift: Annotated[float, Option(metavar="PERCENT", help="Run the device's clock fast, or slow if negative.")] = 0.0,
    dropout: Annotated[_Stretches, Option(metavar="START:SECONDS", help="Lose all frames for a while.")] = None,
    unplug: Annotated[_Stretches, Option(metavar="START:SECONDS", help="Pull the plug for a while.")] = None,
    seed: Annotated[int, Option(metavar="N", help="Chooses the frames that faults hit.")] = 0,
    format: flags.Format = None,
    rate: flags.Rate = None,
    unit: flags.Unit = None,
    channel: flags.Channels = None,
    start: flags.Start = None,
) -> None:
    """Play a recording or simulator as a serial, network or MQTT device, and print where it is."""
    import asyncio
    import tempfile

    from simulators.emulators import wires
    from simulators.emulators.intellivue.monitor import IntellivueEmulator
    from simulators.emulators.player import Faults, Player

    flags.positive("--speed", speed)
    flags.positive("--duration", duration)
    name, settings = split_query(device)
    name = name.lower()
    if name not in EMULATORS:
        raise InputError(f"{name!r} is no device; choose from {', '.join(EMULATORS)}")
    if name == "mqtt" and (mqtt is None or tcp or link):
        raise InputError("--as mqtt takes --mqtt mqtt://HOST:PORT/TOPIC, and neither --tcp nor --link")
    if name != "mqtt" and (mqtt or ((repeat or swap) and name != "intellivue")):
        raise InputError("--mqtt, --repeat and --swap are for --as mqtt, and the last two for --as intellivue")
    if udp and (name != "intellivue" or tcp or link or "owner" in settings):
        raise InputError("--udp is for --as intellivue, and takes no --tcp, --link or owner")
    if name == "intellivue":
        settings["link"] = "udp" if udp else "serial"
    if tcp and link:
        raise InputError("--link names a pseudo-terminal, and with --tcp there is none")
    faults = Faults(
        corrupt=_share("--corrupt", corrupt),
        drop=_share("--drop", drop),
        repeat=_share("--repeat", repeat),
        swap=_share("--swap", swap),
        drift=_share("--drift", drift, -90.0),
        dropouts=_stretches("--dropout", dropout),
        unplugs=_stretches("--unplug", unplug),
        seed=seed,
    )
    url, access = split_query(mqtt or "")
    if rate is not None and name in _ANY_RATE:
        settings.setdefault("rate", f"{rate:.10g}")
    recording = _open(source, flags.source_options(format, rate, unit, channels=channel, start=start), name)
    with blaming(source):
        emulator = make_emulator(name, recording, **settings)
    for note in recording.notes:
        say(f"{source}: {note}")
    player = Player(emulator, faults, speed, duration or math.inf)
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with contextlib.suppress(KeyboardInterrupt), contextlib.ExitStack() as stack:
        if name == "mqtt":
            from devices.mqtt.hub import Access, broker_and_topic

            if not url.partition("://")[2].partition("/")[2]:
                url = f"{url.rstrip('/')}/bedside/samples/{re.sub(r'[^A-Za-z0-9_.-]', '_', recording.name)}"
            broker, topic = broker_and_topic(url, read_settings(access, Access, "--mqtt"))
            if re.search("[+#]", topic):
                raise InputError("a device publishes to one topic, without wildcards")
            with blaming(source):
                asyncio.run(wires.publish(player, broker, topic, lambda: _announce(url, join_query(url, access))))
            return
        if udp and isinstance(emulator, IntellivueEmulator):
            with blaming(udp):
                bound = wires.udp_socket(*_address("--udp", udp))
            host, port = bound.getsockname()[:2]
            address = f"[{host}]:{port}" if ":" in host else f"{host}:{port}"
            _announce(address, join_query(f"{name}:{address}", emulator.driver_settings))
            with blaming(source):
                return wires.serve_datagrams(player, emulator, bound)
        if faults.unplugs and not (tcp or link):
            link = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="bedside-")), name)
        with blaming(tcp or link or "the pseudo-terminal"):
            wire = wires.Tcp(*_address("--tcp", tcp)) if tcp else wires.Pty(link)
        _announce(wire.port, join_query(f"{name}:{wire.port}", emulator.driver_settings))
        with blaming(source):
            wires.serve(player, wire)
