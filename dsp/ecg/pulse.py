"""A pulse wave (PLETH or ABP) as a witness of what the heart does."""

import math
import statistics
from collections import deque

import numpy as np

from dsp.blocks import Array, Channel
from dsp.jit import kernel
from dsp.stage import Finding, Span, Stage, Tap

LEAST_RATE_HZ = 20.0
UNMOVED = 0.5  # a pulse that is more unmoved than this refutes VT and VF, however much the ECG looks like them
TRANSIT_S = 0.3  # about how long after its QRS a pulse rises

_SMOOTH, _SMOOTHER, _TROUGH, _TROUGH_AT, _PEAK, _PEAK_AT, _LEVEL, _LAST_AT, _STEEPEST, _STEEPEST_AT, _LIVE = range(11)


class Pulse(Tap):
    t: float
    height: float  # 0 marks the start of a gap
    rise_s: float  # height over steepest slope


@kernel
def _find(samples: Array, start: int, rate_hz: float, s: Array, out: Array) -> int:
    """A pulse is a rise of a fair share of the recent ones, ended by a fall of a sixth of itself."""
    follow, fade, n = 1 - math.exp(-2 * math.pi * 8 / rate_hz), math.exp(-1 / (12 * rate_hz)), 0
    for k in range(len(samples)):
        value, now = samples[k, 0], (start + k) / rate_hz
        if not abs(value) < 1e12:
            if s[_LEVEL] > 1e-12:
                out[n], s[_LEVEL] = (now, now, 0.0, 0.0), 0
                n += 1
            s[_LIVE] = 0
            continue
        if s[_LIVE] == 0:
            s[_SMOOTH] = s[_SMOOTHER] = s[_TROUGH] = s[_PEAK] = value
            s[_LIVE], s[_STEEPEST] = 1, 0
        s[_SMOOTH] += follow * (value - s[_SMOOTH])
        step = follow * (s[_SMOOTH] - s[_SMOOTHER])
        s[_SMOOTHER] += step
        y = s[_SMOOTHER]
        s[_LEVEL] = max(s[_LEVEL] * fade, 1e-15)
        if step > s[_STEEPEST]:
            s[_STEEPEST], s[_STEEPEST_AT] = step, now
        if y > s[_PEAK]:
            s[_PEAK] = y
        height = s[_PEAK] - s[_TROUGH]
        if y <= s[_PEAK] - height / 6:
            soon = s[_STEEPEST_AT] - s[_LAST_AT] < 0.42  # where the dicrotic wave lies
            if height > (0.5 if soon else 0.3) * s[_LEVEL] and s[_STEEPEST_AT] - s[_LAST_AT] > 0.2 and s[_STEEPEST] > 0:
                out[n, 0], out[n, 1], out[n, 2], out[n, 3] = (
                    now,
                    s[_STEEPEST_AT],
                    height,
                    height / s[_STEEPEST] / rate_hz,
                )
                n += 1
                s[_LEVEL] += 0.3 * (min(height, 3 * s[_LEVEL]) - s[_LEVEL]) if s[_LEVEL] > 0.02 * height else height
                s[_LAST_AT] = s[_STEEPEST_AT]
            s[_TROUGH] = s[_PEAK] = y
            s[_STEEPEST] = 0
    return n


class Pulses(Stage):
    def __init__(self, channel: Channel) -> None:
        self._channel, self._state = channel, np.zeros(_LIVE + 1)

    def warm_up(self) -> None:
        _find(np.zeros((1, 1)), 0, self._channel.rate_hz, self._state.copy(), np.empty((1, 4)))

    def feed(self, span: Span) -> list[Finding]:
        return [Pulse(*row) for row in self.find(*span.samples((self._channel,)))]

    def find(self, start: int, samples: Array) -> list[list[float]]:
        """The fields of each `Pulse` in the next samples, which are one column."""
        out = np.empty((int(len(samples) / self._channel.rate_hz * 10) + 5, 4))
        n = _find(samples, start, self._channel.rate_hz, self._state, out)
        rows: list[list[float]] = out[:n].tolist()
        return rows


class Witness:
    """The recent pulses. It speaks only of those that look like the patient's earlier ones."""

    def __init__(self) -> None:
        self._pulses: deque[Pulse] = deque(maxlen=90)

    def add(self, pulse: Pulse) -> None:
        if pulse.height:
            self._pulses.append(pulse)
        else:
            self._pulses.clear()  # a missing wave is not a missing pulse

    def between(self, start_s: float, end_s: float) -> list[Pulse] | None:
        """The believable pulses of beats between two moments; None if the wave was not steady before."""
        earlier = [p for p in self._pulses if start_s - 20 < p.t - TRANSIT_S <= start_s][-16:]
        if len(earlier) < 5:
            return None
        height, rise_s = statistics.median(p.height for p in earlier), statistics.median(p.rise_s for p in earlier)

        def usual(pulse: Pulse) -> bool:
            return 0.5 < pulse.height / height < 2 and 0.7 < pulse.rise_s / rise_s < 1.4

        if sum(map(usual, earlier)) < 0.6 * len(earlier) or rise_s > 0.3:
            return None
        return [p for p in self._pulses if start_s < p.t - TRANSIT_S <= end_s and usual(p)]

    def beating(self, start_s: float, end_s: float, longest_s: float) -> bool:
        """Whether the pulse went on between two moments, with no longer break than that."""
        times_s = [start_s, *(p.t - TRANSIT_S for p in self.between(start_s, end_s) or ()), end_s - TRANSIT_S]
        return len(times_s) > 3 and float(np.diff(times_s).max()) < longest_s

    def stopped(self, start_s: float, end_s: float) -> bool:
        """Whether a wave that was steady before one moment has shown no pulse from then to another."""
        if self.between(start_s, end_s) is None:
            return False
        return not any(start_s < p.t - TRANSIT_S <= end_s for p in self._pulses)

    def unmoved(self, start_s: float, end_s: float, rr_s: float) -> float | None:
        """1 if the pulse kept its size and a steady pace well slower than `rr_s`, down to 0 if it did not."""
        pulses = self.between(start_s - 2.0, end_s)
        if pulses is None:
            return None
        intervals_s = np.diff([p.t for p in pulses])
        if len(intervals_s) < 2:
            return 0.0
        usual_s = float(np.median(intervals_s))
        upset = max(
            float(np.abs(intervals_s / usual_s - 1).max()),
            (end_s - pulses[-1].t) / usual_s - 1.3,
            1 - min(p.height for p in pulses) / max(p.height for p in pulses) - 0.2,
        )
        return max(0.0, 1 - upset / 0.35) * (1.0 if usual_s > 1.15 * rr_s else 0.5)
