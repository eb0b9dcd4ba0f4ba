"""`intellivue:HOST` and `intellivue:PORT`."""

import logging
import os
import re
from collections import Counter
from collections.abc import AsyncIterator
from typing import Any

from devices.files.rawlog import RawLog
from devices.links.serial_port import SerialFeed, check_port, port_and_settings
from devices.links.udp import UdpPort
from devices.protocols.intellivue.decoder import Settings
from devices.protocols.intellivue.framing import Unframer, frame
from devices.protocols.intellivue.messages import UDP_PORT
from devices.query import read_settings
from devices.source import Options
from devices.timing.intellivue import IntellivueReceiver
from devices.timing.stamped import StampedTimeline
from dsp.blocks import Batch
from dsp.errors import InputError
from dsp.events import Note

LARGEST_UDP, LARGEST_SERIAL = 1364, 1000
_NUMERICS_BYTES, _HEADER_BYTES = 500, 45  # a second

_log = logging.getLogger(__name__)


class IntellivueFeed(SerialFeed[StampedTimeline]):
    def __init__(self, port: str, peer: tuple[str, int] | None, settings: Settings, log: RawLog | None) -> None:
        largest = None if settings.listen else LARGEST_UDP if peer else LARGEST_SERIAL
        receiver = IntellivueReceiver(settings, settings.routes(), Counter(), largest)
        super().__init__(port, receiver, settings, log)
        self.notes, self._peer, self._decoder = settings.notes(), peer, receiver.decoder
        if peer:
            self.name, self._patient = peer[0] if peer[1] == UDP_PORT else f"{peer[0]}-{peer[1]}", True

    def _open(self) -> Any:
        return UdpPort(*self._peer, frame, Unframer().feed) if self._peer else super()._open()

    async def _batches(self) -> AsyncIterator[Batch]:
        async for batch in super()._batches():
            self.synthetic, self.patient = self._decoder.states["demo"], self._decoder.patient
            for finding in batch.findings:
                if type(finding) is Note and "patient" not in (finding.values or {}):
                    _log.warning("%s: %s", self.name, finding.text)
            yield batch


def _peer(address: str) -> tuple[str, int] | None:
    """The host and port, unless it names a serial port."""
    address = re.sub(r"^(udp:)?//", "", address)
    if re.search(r"[/\\]|^(?i:COM)\d+$", address) or os.path.exists(address):
        return None
    found = re.fullmatch(r"(?:\[([0-9A-Fa-f:.]+)\]|([\w-]{1,63}(?:\.[\w-]{1,63})*\.?))(?::(\d{1,5}))?", address)
    if not found or (found[2] or "").isdigit() or not 0 < int(found[3] or UDP_PORT) < 2**16:
        raise InputError("name the monitor as intellivue:HOST, intellivue:HOST:PORT or intellivue:/dev/ttyUSB0")
    return found[1] or found[2], int(found[3] or UDP_PORT)


def open_monitor(address: str, options: Options) -> IntellivueFeed:
    port, typed = port_and_settings(address, options)
    settings, peer = read_settings(typed, Settings, "intellivue"), _peer(port)
    if peer and settings.listen:
        raise InputError("listen is for a serial line: on the network, the monitor answers only the client that asks")
    if not peer:
        check_port(port, settings.wait)
        needed = _NUMERICS_BYTES + sum(2 * route.channel.rate_hz + _HEADER_BYTES for route in settings.routes())
        if needed > settings.baud / 10 and not settings.listen:
            raise InputError(
                f"these waves and the numerics need {needed:.0f} bytes a second, and {settings.baud} baud carries "
                f"{settings.baud // 10}; choose fewer, as in waves=II,PLETH"
            )
    log = RawLog(options.raw_log, "intellivue", typed) if options.raw_log else None
    return IntellivueFeed(port, peer, settings, log)
