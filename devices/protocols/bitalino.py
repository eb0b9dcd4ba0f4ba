"""BITalino (r)evolution. A frame is one little-endian integer: from the top a counter, a CRC, four digital lines,
then the inputs that were asked for. Nothing marks its start."""

import numpy as np

from devices.protocols.base import UNUSED, EcgSettings, Item, Rails, channel_names, fixed, layout_of
from devices.protocols.counted import CountedDecoder
from devices.protocols.dialogue import Dialogue, Step
from dsp.blocks import Array
from dsp.errors import InputError

RATE_COMMANDS = {1: 0x03, 10: 0x43, 100: 0x83, 1000: 0xC3}
FRAME_BYTES = (3, 4, 6, 7, 8, 8)  # for one to six inputs
BITS = (10, 10, 10, 10, 6, 6)
MV_PER_COUNT = 3300 / 1100 / 1024
VERSION, STOP = b"\x07", b"\xff"


def _remainder(value: int) -> int:
    """Modulo x^4 + x + 1."""
    while value > 15:
        value ^= 0b10011 << (value.bit_length() - 5)
    return value


# The remainder is linear, so each byte adds a term that depends only on its distance from the frame's end.
_TERMS = np.array([[_remainder(byte << 8 * distance) for byte in range(256)] for distance in range(8)], np.uint8)


def crc(columns: list[Array]) -> Array:
    """The check of many frames, given as one array for each byte of a frame, whatever their own check is."""
    result: Array = _TERMS[0].take(columns[-1] & 0xF0)
    for distance, column in enumerate(columns[-2::-1], 1):
        result ^= _TERMS[distance].take(column)
    return result


def shifts(inputs: int) -> Array:
    """Where each input's lowest bit lies in the frame."""
    return (8 * FRAME_BYTES[inputs - 1] - 12 - np.cumsum(BITS[:inputs])).astype(np.uint64)


class BitalinoSettings(EcgSettings, kw_only=True, frozen=True):
    channels: str = "-,ECG"


class Bitalino(CountedDecoder):
    Settings = BitalinoSettings
    slip_samples, witnesses, witness_step = 16, 3, 1

    def __init__(self, settings: BitalinoSettings) -> None:
        if settings.rate not in (None, 100, 1000):
            raise InputError(f"a BITalino samples an ECG 100 or 1000 times a second, not {settings.rate:g}")
        names = channel_names(settings.channels, 6)
        self._inputs = [k for k, name in enumerate(names) if name != UNUSED]
        rate_hz = fixed(settings, settings.rate or 1000.0, "mV")
        super().__init__(settings, layout_of([names[k] for k in self._inputs], "mV", rate_hz))
        self.frame_bytes = FRAME_BYTES[len(self._inputs) - 1]
        bits = np.array(BITS, np.uint64)[self._columns]
        self._shifts, self._masks = shifts(len(self._inputs))[self._columns], 2**bits - 1
        self._rails = Rails(self.channels, 0, 1020)
        if bits.min() < 10:
            self.notes.append("the fifth and sixth inputs in use have only 6 bits")

    def dialogue(self) -> Dialogue:
        steps = [
            Step(STOP, 0.2),
            Step(VERSION, 1.0, b"BITalino"),
            Step(bytes([RATE_COMMANDS[round(self.channels[0].rate_hz)]])),
            Step(bytes([sum(4 << k for k in self._inputs) + 1])),
        ]
        return Dialogue(steps, farewell=STOP)

    def _candidates(self, data: Array, n: int) -> tuple[Array, Array]:
        columns = [data[k : k + n] for k in range(self.frame_bytes)]
        return crc(columns) == columns[-1] & 0x0F, columns[-1] >> 4

    def _frames(self, frames: Array, skipped: int, jumped: bool) -> list[Item]:
        padded = np.zeros((len(frames), 8), np.uint8)
        padded[:, : self.frame_bytes] = frames
        counts = (padded.view("<u8") >> self._shifts & self._masks) * (1024 / (self._masks + 1))
        return self._run((counts - 512) * MV_PER_COUNT, skipped, self._rails.off(counts), jumped)


DECODER = Bitalino
