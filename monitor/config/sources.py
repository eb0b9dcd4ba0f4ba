"""From what the user typed to a source."""

import contextlib
import os
import re
from collections.abc import Iterator
from pathlib import Path

from devices.files import open_file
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


def open_source(spec: str | os.PathLike[str], options: Options | None = None) -> Recording | Feed | Hub:
    """Open a path, `sim:NAME`, `PROTOCOL:PORT` or `mqtt://HOST:PORT/TOPIC`."""
    text, options = os.fspath(spec), options or Options()
    with blaming(text):
        if not re.match(r"[A-Za-z][\w-]+:", text) or os.path.exists(text):
            return open_file(Path(text), options)
        if text.startswith("sim:"):
            from simulators import simulate

            return simulate(text.removeprefix("sim:"), options)
        return _open_device(text, options)


def _open_device(spec: str, options: Options) -> Feed | Hub:
    protocol, _, address = spec.partition(":")
    protocol = protocol.lower()
    if protocol in ("mqtt", "mqtts"):
        from devices.mqtt.hub import MqttHub

        if options.raw_log is not None:
            raise InputError("--raw-log is for serial devices; --record keeps what comes over MQTT")
        return MqttHub(spec, options)
    from devices.links.serial_port import open_port
    from devices.protocols import PROTOCOLS

    if protocol not in PROTOCOLS:
        raise InputError(f"there is no such file, and {protocol!r} is no protocol; choose from {', '.join(PROTOCOLS)}")
    return open_port(protocol, address, options)


def open_recording(spec: SourceLike, options: Options | None = None) -> Recording:
    source = spec if isinstance(spec, Recording) else open_source(spec, options)
    if not isinstance(source, Recording):
        with blaming(spec):
            raise InputError("it is a live device, not a recording; use `bedside run`")
    return source
