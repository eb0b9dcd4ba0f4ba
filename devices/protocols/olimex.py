"""Olimex EKG-EMG shield (ModularEEG P2): A5 5A 02, a counter, six 10-bit samples and the switches."""

import numpy as np

from devices.protocols.base import Baud, EcgSettings, Item, Rails, Run, channel_names, fixed, layout_of
from devices.protocols.counted import CountedDecoder
from dsp.blocks import Array

STOCK_RATE_HZ = 256.0
SYNC = b"\xa5\x5a\x02"
STARTING = SYNC + b"\x00" + b"\x02\x00" * 6 + b"\x02"  # some sketches send this for seconds after a reset
# Opening the port resets an Arduino, but its USB chip first hands over what it still holds from before.
_STALE_BYTES = 640
_MOST_STARTING = 1000  # a start that takes more packets than this is missing signal


class OlimexSettings(EcgSettings, kw_only=True, frozen=True):
    baud: Baud = 57600


class Olimex(CountedDecoder):
    Settings = OlimexSettings
    frame_bytes, slip_samples = 17, 256

    def __init__(self, settings: OlimexSettings) -> None:
        rate_hz = fixed(settings, settings.rate or STOCK_RATE_HZ, None)
        super().__init__(settings, layout_of(channel_names(settings.channels, 6), None, rate_hz))
        self._rails = Rails(self.channels, 0, 1023)
        self.assumed_rate = settings.rate is None
        if self.assumed_rate:
            self.notes.append(f"the stock sketch's {STOCK_RATE_HZ:g} Hz is assumed; give --rate for another")

    def reconnect(self) -> None:
        super().reconnect()
        self._opening, self._starting = True, 0

    def finish(self) -> list[Item]:
        items: list[Item] = []
        self._opening = False
        self._buffer = self._buffer[self._decode(self._buffer, items) :]
        return items

    def _decode(self, buffer: bytes, items: list[Item]) -> int:
        done = 0
        if self._opening:
            first = buffer.find(STARTING, 0, _STALE_BYTES)
            if first < 0 and len(buffer) < _STALE_BYTES:
                return 0
            self._opening, done = False, max(first, 0)
        while (start := buffer.find(STARTING, done)) >= 0:
            super()._decode(buffer[done:start], items)
            self._counter, self._stray, done = None, 0, start + len(STARTING)
            self._starting += 1
            awaited = self._fresh and self._starting <= _MOST_STARTING
            items.append(Run(np.full((0 if awaited else 1, len(self.channels)), np.nan)))
        return done + super()._decode(buffer[done:], items)

    def _candidates(self, data: Array, n: int) -> tuple[Array, Array]:
        valid = (data[:n] == SYNC[0]) & (data[1 : n + 1] == SYNC[1]) & (data[2 : n + 2] == SYNC[2]) & (data[16:] < 16)
        high = data[4 : n + 4].copy()
        for k in range(6, 16, 2):
            high |= data[k : n + k]
        return valid & (high < 4), data[3 : n + 3]

    def _frames(self, frames: Array, skipped: int, jumped: bool) -> list[Item]:
        counts = frames[:, 4:16].copy().view(">u2")[:, self._columns].astype(float)
        return self._run(counts - 512, skipped, self._rails.off(counts), jumped)


DECODER = Olimex
