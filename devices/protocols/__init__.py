"""Serial protocols without I/O. Each is a module with a `DECODER` class, and a line in the table."""

import importlib
from typing import TYPE_CHECKING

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


def make_decoder(protocol: str, /, **settings: object) -> "Decoder":
    """A decoder, from settings as they are typed after the `?` of a source."""
    from devices.query import read_settings

    kind = importlib.import_module(PROTOCOLS[protocol]).DECODER
    decoder: Decoder = kind(read_settings(settings, kind.Settings, protocol))
    return decoder
