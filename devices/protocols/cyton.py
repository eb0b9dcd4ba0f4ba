"""OpenBCI Cyton: A0, a counter, eight 24-bit samples, six auxiliary bytes and a footer, 250 times a second."""

from typing import Literal

import numpy as np

from devices.protocols.base import EcgSettings, Item, Rails, channel_names, fixed, layout_of
from devices.protocols.counted import CountedDecoder
from devices.protocols.dialogue import Dialogue, Step
from dsp.blocks import Array

RATE_HZ = 250.0
GAINS = (1, 2, 4, 6, 8, 12, 24)
FULL_SCALE = 2**23 - 1
REFERENCE_MV = 4500.0
HEADER, FOOTER, PROMPT = 0xA0, 0xC0, b"$$$"
_RAILED = round(0.99 * FULL_SCALE)
_BOARD_OFF = b"Failure"


class CytonSettings(EcgSettings, kw_only=True, frozen=True):
    gain: Literal[1, 2, 4, 6, 8, 12, 24] = 24
    reference: Literal["bipolar", "srb"] = "bipolar"


class Cyton(CountedDecoder):
    Settings = CytonSettings
    frame_bytes, slip_samples, banner = 33, 256, b"OpenBCI V3"

    def __init__(self, settings: CytonSettings) -> None:
        super().__init__(settings, layout_of(channel_names(settings.channels, 8), "mV", fixed(settings, RATE_HZ, "mV")))
        self._mv_per_count = REFERENCE_MV / settings.gain / FULL_SCALE
        # The range is a hundred times an ECG's, so no wave ever reaches its end.
        self._rails = Rails(self.channels, -_RAILED, _RAILED, hold_s=0.0)

    def dialogue(self) -> Dialogue:
        gain, srb = GAINS.index(self.settings.gain), int(self.settings.reference == "srb")
        # An open input picks up only noise, which would reach the patient through the bias electrode.
        unused = "".join(str(k + 1) for k in range(8) if k not in self._columns).encode()
        steps = [
            Step(b"s", 0.2),  # the board keeps streaming when the port is closed
            Step(b"v", 2.5, PROMPT),
            Step(b"c", 1.0, PROMPT, only_after=b"On Daisy"),  # with it, each input would have half the rate
            Step(b"d", 1.0, PROMPT),
            *[Step(unused, 0.2)] * bool(unused),  # each digit takes an input off power, bias and SRB2, unanswered
            *[Step(f"x{k + 1}0{gain}01{srb}0X".encode(), 1.0, PROMPT) for k in self._columns],
            Step(b"b"),
        ]
        return Dialogue(steps, farewell=b"s")

    def _decode(self, buffer: bytes, items: list[Item]) -> int:
        if _BOARD_OFF in buffer:
            self.problem = "the dongle answers but the board does not; switch the board to PC"
        return super()._decode(buffer, items)

    def _candidates(self, data: Array, n: int) -> tuple[Array, Array]:
        return (data[:n] == HEADER) & (data[32:] & 0xF0 == FOOTER), data[1 : n + 1]

    def _frames(self, frames: Array, skipped: int, jumped: bool) -> list[Item]:
        counts = frames[:, 2:26].reshape(-1, 8, 3)[:, self._columns] @ np.array([65536, 256, 1])
        counts = (counts ^ 2**23) - 2**23
        return self._run(counts * self._mv_per_count, skipped, self._rails.off(counts), jumped)


DECODER = Cyton
