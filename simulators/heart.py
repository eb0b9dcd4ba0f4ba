"""A synthetic ECG: each beat is a sum of bell curves, projected on the leads."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence

import numpy as np
from msgspec import Struct

from devices.source import Recording
from dsp.blocks import Array, Batch, Block, Channel, Kind, Patient

_PIECE_S = 10.0
_REACH_S = 1.0  # no wave lies further than this from its beat


class Bell(Struct, frozen=True):
    """One wave: its centre after the R peak, its standard deviation, and its height on each lead."""

    centre_s: float
    width_s: float
    heights_mv: tuple[float, ...]


class Stroke(Struct, frozen=True):
    """One heartbeat as drawn. Its label is an AAMI letter, or empty for waves that are no beat."""

    time_s: float
    bells: Sequence[Bell]
    label: str = "N"


# Takes the times of a piece, its samples (to alter in place) and a seeded generator.
Interference = Callable[[Array, Array, np.random.Generator], None]


def sinus_bells(rr_s: float = 0.8, gain: float = 1.0, p_wave: bool = True) -> list[Bell]:
    """A normal beat on leads II and V1, whose QT follows the rate."""
    t_s = 0.29 * math.sqrt(min(rr_s, 1.3))
    waves = [
        (-0.028, 0.008, (-0.08, 0.0)),
        (-0.012, 0.010, (0.0, 0.25)),
        (0.0, 0.011, (1.2, 0.0)),
        (0.026, 0.011, (-0.25, -0.9)),
        (t_s, 0.16 * t_s, (0.3, 0.12)),
    ]
    if p_wave:
        waves.append((-min(0.16, 0.3 * rr_s), 0.022, (0.14, 0.06)))
    return [Bell(centre, width, tuple(gain * h for h in heights)) for centre, width, heights in waves]


def draw(strokes: Iterable[Stroke], times_s: Array, leads: int) -> Array:
    samples = np.zeros((len(times_s), leads))
    bells = [(stroke.time_s + bell.centre_s, bell) for stroke in strokes for bell in stroke.bells]
    if not bells or len(times_s) < 2:
        return samples
    step_s = times_s[1] - times_s[0]
    centres, widths = np.array([(centre_s, bell.width_s) for centre_s, bell in bells]).T
    heights = np.array([bell.heights_mv[:leads] for _, bell in bells])
    first = np.clip(np.ceil((centres - 5 * widths - times_s[0]) / step_s), 0, len(times_s)).astype(int)
    counts = np.clip(np.ceil((centres + 5 * widths - times_s[0]) / step_s), 0, len(times_s)).astype(int) - first
    which = np.repeat(np.arange(len(bells)), counts)
    rows = np.arange(len(which)) + np.repeat(first - np.cumsum(counts) + counts, counts)
    curve = np.exp(-0.5 * ((times_s[rows] - centres[which]) / widths[which]) ** 2)
    for lead in range(leads):
        samples[:, lead] = np.bincount(rows, curve * heights[which, lead], len(times_s))
    return samples


class SyntheticEcg(Recording):
    """Draws the strokes that `script` gives, in order of time, from a seeded generator."""

    def __init__(
        self,
        script: Callable[[np.random.Generator], Iterator[Stroke]],
        *,
        leads: Sequence[str] = ("II", "V1"),
        rate_hz: float | None = None,
        duration_s: float = math.inf,
        noise_mv: float = 0.01,
        wander_mv: float = 0.04,
        interference: Interference | None = None,
        patient: Patient | None = None,
        seed: int = 0,
    ) -> None:
        channels = tuple(Channel(lead, Kind.ECG, float(rate_hz or 250), "mV") for lead in leads)
        super().__init__("synthetic", channels, patient=patient)
        self.duration_s, self.synthetic = duration_s, True
        self._script, self._interference, self._seed = script, interference, seed
        self._noise_mv, self._wander_mv = noise_mv, wander_mv

    def strokes(self) -> Iterator[Stroke]:
        """The truth behind the samples."""
        return self._script(np.random.default_rng([self._seed, 0]))

    def read(self) -> Iterator[Batch]:
        rate_hz, leads = self.channels[0].rate_hz, len(self.channels)
        random, strokes = np.random.default_rng([self._seed, 1]), self.strokes()
        near: list[Stroke] = []
        start, total = 0, (self.duration_s or 0) * rate_hz
        while start < total - 0.5:
            times_s = np.arange(start, round(min(start + _PIECE_S * rate_hz, total))) / rate_hz
            near = [stroke for stroke in near if stroke.time_s > times_s[0] - _REACH_S]
            while (not near or near[-1].time_s < times_s[-1] + _REACH_S) and (stroke := next(strokes, None)):
                near.append(stroke)
            samples = draw(near, times_s, leads) + self._noise_mv * random.standard_normal((len(times_s), leads))
            samples += self._wander_mv * np.sin(2 * np.pi * 0.23 * times_s)[:, None]
            if self._interference:
                self._interference(times_s, samples, random)
            yield Batch.of(Block(self.channels, start, samples))
            start += len(times_s)
