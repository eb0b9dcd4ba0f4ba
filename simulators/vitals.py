"""A synthetic patient in intensive care: the scripted ECG with the pleth, pressure, breathing and SpO2 that follow."""

import functools
import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from devices.source import Options, Recording
from dsp.blocks import Array, Batch, Block, Channel, Kind, samples_before
from simulators.heart import Stroke
from simulators.rhythms import Script, scripted

RATE_HZ = 125.0
BREATHS_HZ = 0.23  # as in the ECG's own swing
WAVES = (
    Channel("PLETH", Kind.PLETH, RATE_HZ, "NU"),
    Channel("ABP", Kind.ABP, RATE_HZ, "mmHg"),
    Channel("RESP", Kind.RESP, RATE_HZ, "ohm"),
)
SPO2 = Channel("SpO2", Kind.SPO2, 1.0, "%")
_MEMORY_S = 30.0  # a beat leaves no pressure for longer
_RUN_OFF_S, _RESTING_MMHG, _STROKE_MMHG = 1.6, 15.0, 38.0


def _ejected(since_s: Array) -> Array:
    """The pressure of one beat: a steep rise, an overshoot, a dicrotic wave, and a slow run-off."""
    rise = 1 / (1 + np.exp(-np.clip((since_s - 0.06) / 0.016, -50, 50)))
    peak, dicrotic = (np.exp(-0.5 * ((since_s - t) / width) ** 2) for t, width in ((0.15, 0.06), (0.38, 0.04)))
    wave: Array = rise * (np.exp(-np.abs(since_s) / _RUN_OFF_S) + 0.35 * peak + 0.07 * dicrotic)
    return wave


class IntensiveCare(Recording):
    """`still` are the spans without breathing, which come again every `period_s`."""

    def __init__(
        self,
        script: Script,
        still: Sequence[tuple[float, float]] = (),
        *,
        rate_hz: float | None = None,
        duration_s: float = math.inf,
        seed: int = 0,
    ) -> None:
        self._ecg = scripted(script, rate_hz=rate_hz, duration_s=duration_s, seed=seed)
        super().__init__("synthetic", (self._ecg.channels[0], *WAVES, SPO2))
        self.duration_s, self.synthetic = duration_s, True
        self._still, self._seed, self._period_s = still, seed, sum(seconds for _, seconds in script)

    def read(self) -> Iterator[Batch]:
        random, strokes, begin_s = np.random.default_rng([self._seed, 2]), self._ecg.strokes(), 0.0
        beats = [(t, 1.0) for t in np.arange(-_MEMORY_S, -0.2, 0.83).tolist()]  # times and strengths
        for batch in self._ecg.read():
            (ecg,) = (block for block in batch.blocks if isinstance(block, Block))
            beats = [beat for beat in beats if beat[0] > begin_s - _MEMORY_S] or beats[-1:]
            while beats[-1][0] < batch.end_s:
                beats.append(self._beat(next(strokes), beats[-1][0]))
            first, stop = (samples_before(t, RATE_HZ) for t in (begin_s, batch.end_s))
            waves = self._waves(np.arange(first, stop) / RATE_HZ, beats, random)
            seconds = np.arange(samples_before(begin_s, 1), samples_before(batch.end_s, 1))
            blocks = [
                Block(self.channels[:1], ecg.start, ecg.samples[:, :1]),
                Block(WAVES, first, waves),
                Block((SPO2,), samples_before(begin_s, 1), self._spo2(seconds)[:, None]),
            ]
            if ecg.rate_hz == RATE_HZ:
                blocks[:2] = [Block(self.channels[:4], first, np.hstack([ecg.samples[:, :1], waves]))]
            yield Batch(blocks, batch.end_s)
            begin_s = batch.end_s

    @staticmethod
    def _beat(stroke: Stroke, before_s: float) -> tuple[float, float]:
        filled = min((stroke.time_s - before_s) / 0.83, 1.25)
        return stroke.time_s, 0.0 if not stroke.label else filled * (0.4 if stroke.label == "V" else 1.0)

    def _waves(self, times_s: Array, beats: list[tuple[float, float]], random: np.random.Generator) -> Array:
        beats_s, strengths = np.array(beats).T
        since_s = times_s[:, None] - beats_s
        pressure = _RESTING_MMHG + _STROKE_MMHG * _ejected(since_s - 0.12) @ strengths
        in_finger = np.maximum(since_s - 0.24, 0)
        pleth = ((in_finger / 0.16) ** 2 * np.exp(2 - in_finger / 0.08) + 0.3 * _ejected(since_s - 0.5) / 4) @ strengths
        breath = np.sin(2 * np.pi * BREATHS_HZ * times_s) * self._depth(times_s)
        noise = random.standard_normal((3, len(times_s))) * [[0.004], [0.15], [0.004]]
        return (np.array([pleth + 0.03 * breath, pressure + 2 * breath, 0.5 * breath + 0.06 * pleth]) + noise).T.copy()

    def _depth(self, times_s: Array) -> Array:
        depth, now_s = np.ones(len(times_s)), times_s % self._period_s
        for begin_s, end_s in self._still:
            depth *= np.clip(np.maximum(begin_s - now_s, now_s - end_s), 0, 1)
        return depth

    def _spo2(self, times_s: Array) -> Array:
        """It falls from 15 s after the last breath, and recovers within half a minute."""
        percent, now_s = 97 + 0.6 * np.sin(times_s / 23), times_s % self._period_s
        for begin_s, end_s in self._still:
            fall = min(0.55 * max(end_s - begin_s - 5, 0), 45)
            percent -= np.interp(now_s, [begin_s + 15, max(end_s + 10, begin_s + 16), end_s + 35], [0, fall, 0])
        rounded: Array = percent.round()
        return rounded


def _scenario(script: Script, still: Sequence[tuple[float, float]], options: Options) -> Recording:
    return IntensiveCare(script, still, rate_hz=options.rate_hz)


SCENARIOS: dict[str, Callable[[Options], Recording]] = {
    "icu": functools.partial(_scenario, [("sinus", 600)], ()),
    "no-breath": functools.partial(_scenario, [("sinus", 180)], [(30, 85)]),
    "icu-arrest": functools.partial(_scenario, [("sinus", 30), ("vfib", 30), ("sinus", 60)], [(35, 60)]),
}
