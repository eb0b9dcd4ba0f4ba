"""Serial protocols without I/O. Each is a module with a `DECODER` class, and a line in the table."""

import importlib
from typing import TYPE_CHECKING

from dsp.errors import InputError

if TYPE_CHECKING:
    from devices.protocols.base import Decoder

PROTOCOLS = {
    "series50": "devices.protocols.series50",
    "cyton": "devices.protocols.cyton",
    "bitalino": "devices.protocols.bitalino",
    "olimex-p2": "devices.protocols.olimex",
    "berrymed": "devices.protocols.berrymed",
    "lines": "devices.protocols.lines",
}


def decoder_class(protocol: str) -> "type[Decoder]":
    if protocol not in PROTOCOLS:
        raise InputError(f"{protocol!r} is no protocol; choose from {', '.join(PROTOCOLS)}")
    kind: type[Decoder] = importlib.import_module(PROTOCOLS[protocol]).DECODER
    return kind


def make_decoder(protocol: str, **settings: object) -> "Decoder":
    """A decoder, from settings as they are typed after the `?` of a source."""
    from devices.query import read_settings

    kind = decoder_class(protocol)
    return kind(read_settings(settings, kind.Settings, protocol))
