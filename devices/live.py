"""From `PROTOCOL:PORT` or `mqtt://HOST:PORT/TOPIC` to a live source."""

from devices.protocols import PROTOCOLS, make_decoder
from devices.query import join_query, split_query, with_options
from devices.source import Feed, Hub, Options
from dsp.errors import InputError

_PYSERIAL_SETTINGS = ("logging", "ign_set_control", "poll_modem", "timeout")


def open_device(spec: str, options: Options) -> Feed | Hub:
    """Check the source; it is connected to when it is first read."""
    protocol, _, rest = spec.partition(":")
    protocol = protocol.lower()
    if protocol in ("mqtt", "mqtts"):
        from devices.mqtt.hub import MqttHub

        if options.raw_log is not None:
            raise InputError("--raw-log is for serial devices; --record keeps what comes over MQTT")
        return MqttHub(spec, options)
    if protocol not in PROTOCOLS:
        raise InputError(f"there is no such file, and {protocol!r} is no protocol; choose from {', '.join(PROTOCOLS)}")
    from devices.files.rawlog import RawLog
    from devices.transport import SerialFeed, check_port

    port, settings = split_query(rest)
    if "://" in port:
        port = join_query(port, {key: settings.pop(key) for key in _PYSERIAL_SETTINGS if key in settings})
    settings = with_options(settings, options)
    decoder = make_decoder(protocol, **settings)
    check_port(port, decoder.settings.wait)
    return SerialFeed(port, decoder, RawLog(options.raw_log, protocol, settings) if options.raw_log else None)
