"""R peaks by Teager energy, as Timuş (2015) picks them. For reproduction only: it loses beats above 100 bpm, and with
no threshold it finds some in a flat or noisy line too."""

import math

import numpy as np

from dsp.blocks import Array
from dsp.jit import kernel

SPAN_S = 0.6


def _butterworth(corner_hz: float, rate_hz: float, high: bool) -> list[float]:
    k = math.tan(math.pi * corner_hz / rate_hz)
    b = [1.0, -2.0, 1.0] if high else [k * k, 2 * k * k, k * k]
    return [c / (1 + math.sqrt(2) * k + k * k) for c in (*b, 2 * (k * k - 1), 1 - math.sqrt(2) * k + k * k)]


@kernel
def _advance(x: Array, start: int, sections: Array, memory: Array, state: Array, span: int) -> tuple[Array, Array]:
    """`state` is the offset, the last two filtered samples, and the index and energy of the candidate."""
    clean, peaks, n = np.full(len(x), np.nan), np.empty(len(x) // span + 2, np.int64), 0
    for i in range(len(x)):
        if np.isnan(x[i]):
            state[0], state[3] = np.nan, -1
            continue
        if np.isnan(state[0]):
            memory[:] = 0
            state[0], state[1], state[2] = x[i], 0.0, 0.0
        y = x[i] - state[0]
        for k in range(len(sections)):
            out = sections[k, 0] * y + memory[k, 0]
            memory[k, 0] = sections[k, 1] * y - sections[k, 3] * out + memory[k, 1]
            memory[k, 1] = sections[k, 2] * y - sections[k, 4] * out
            y = out
        energy = state[1] * state[1] - state[2] * y
        clean[i], state[1], state[2] = y, y, state[1]
        if state[3] >= 0 and start + i - 1 - state[3] >= span:
            peaks[n], n, state[3] = state[3], n + 1, -1
        if state[3] < 0 or energy > state[4]:
            state[3], state[4] = start + i - 1, energy
    return clean, peaks[:n]


class TeagerPeaks:
    """A low-pass at 40 Hz, a high-pass at 0.5 Hz, a drift filter, then each energy that is the largest for 0.6 s."""

    def __init__(self, rate_hz: float) -> None:
        pole = 0.995 ** (200 / rate_hz)
        low, high = _butterworth(min(40.0, 0.4 * rate_hz), rate_hz, False), _butterworth(0.5, rate_hz, True)
        self._sections = np.array([low, high, [1.0, -1.0, 0.0, -pole, 0.0]])
        self._memory, self._state = np.zeros((3, 2)), np.array([np.nan, 0, 0, -1, 0])
        self._span = math.ceil(SPAN_S * rate_hz)

    def feed(self, start: int, x: Array) -> tuple[Array, Array]:
        """The filtered samples, and the indices of the peaks that these confirm."""
        return _advance(np.array(x, np.float64), start, self._sections, self._memory, self._state, self._span)
