"""From what the user typed to a source."""

import contextlib
import copy
import math
import os
import re
from collections.abc import Iterator
from pathlib import Path

from devices import size
from devices.arrays import Samples
from devices.choice import Given, Relabelled, pairs
from devices.files import open_file
from devices.files.start import Moment, read_start, set_start
from devices.source import Feed, Hub, Options, Recording
from dsp.errors import InputError

SourceLike = str | os.PathLike[str] | Recording


@contextlib.contextmanager
def blaming(spec: object) -> Iterator[None]:
    """Put the source's name before each error about it."""
    name = re.sub(r"://[^/]*@", "://", str(spec))  # never show credentials
    try:
        yield
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
    except OSError as error:
        if isinstance(error, BrokenPipeError):
            raise
        other = f" ({error.filename})" if error.filename and str(error.filename) != name else ""
        raise InputError(f"{name}: {error.strerror or error}{other}") from None


def checked_options(
    format: str | None,
    rate_hz: float | None,
    unit: str | None,
    channels: Given | None = None,
    start: Moment = None,
    raw_log: Path | None = None,
) -> Options:
    """What the user says about a source, checked."""
    if rate_hz is not None and not 0 < rate_hz < math.inf:
        raise InputError(f"--rate must be a number above 0, not {rate_hz:g}")
    return Options(
        format=format, rate_hz=rate_hz, unit=unit, raw_log=raw_log, channels=pairs(channels), start=read_start(start)
    )


def _amended(recording: Recording, given: Options) -> Recording:
    """An array or a simulator with `--channel` and `--start`. The caller's own object stays as it is."""
    if given.channels:
        recording = Relabelled(recording, Options(channels=given.channels))
    if given.start is not None:
        set_start(recording := copy.copy(recording), given.start)
    return recording


def open_source(spec: str | os.PathLike[str], options: Options | None = None) -> Recording | Feed | Hub:
    """Open a path, `sim:NAME`, `PROTOCOL:PORT`, `intellivue:HOST`, `mqtt://HOST:PORT/TOPIC` or `hl7://HOST:PORT`."""
    text, options = os.fspath(spec), options or Options()
    with blaming(text):
        if not re.match(r"[A-Za-z][\w-]+:", text) or os.path.exists(text):
            return open_file(Path(text), options)
        if text.startswith("sim:"):
            from simulators import simulate

            return _amended(simulate(text.removeprefix("sim:"), options), options)
        return _open_device(text, options)


def _open_device(spec: str, options: Options) -> Feed | Hub:
    protocol, _, address = spec.partition(":")
    protocol = protocol.lower()
    from devices.protocols import PROTOCOLS

    known = (*PROTOCOLS, "intellivue")
    if (options.channels or options.start) and protocol in (*known, "mqtt", "mqtts", "hl7"):
        raise InputError("--channel and --start are for files; a device names its channels in its own settings")
    if protocol in ("mqtt", "mqtts"):
        from devices.mqtt.hub import MqttHub

        if options.raw_log is not None:
            raise InputError("--raw-log is for serial devices; --record keeps what comes over MQTT")
        return MqttHub(spec, options)
    if protocol == "hl7":
        from devices.hl7.hub import Hl7Hub

        if options.raw_log is not None:
            raise InputError("--raw-log is for serial devices; --record keeps what comes over HL7")
        return Hl7Hub(spec, options)
    if protocol == "intellivue":
        from devices.links.intellivue import open_monitor

        return open_monitor(address, options)
    from devices.links.serial_port import open_port

    if protocol not in PROTOCOLS:
        raise InputError(f"there is no such file, and {protocol!r} is no protocol; choose from {', '.join(known)}")
    return open_port(protocol, address, options)


def open_recording(spec: SourceLike, options: Options | None = None) -> Recording:
    if isinstance(spec, Recording):
        with blaming(spec.name):
            if isinstance(spec, Samples):
                size.check(spec)
            return _amended(spec, options or Options())
    source = open_source(spec, options)
    if not isinstance(source, Recording):
        with blaming(spec):
            raise InputError("it is a live device, not a recording; use `bedside run`")
    return source
