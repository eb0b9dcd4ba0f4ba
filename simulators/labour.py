"""A synthetic labour. A script is a list of phases, played in a loop; a phase lasts whole cycles of contraction."""

import functools
import itertools
import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np
from msgspec import Struct

from devices.source import Options, Recording
from dsp.blocks import Array, Batch, Block, Channel, Kind
from dsp.errors import InputError

RATE_HZ = 4.0
_PEAK_S = 45.0  # of a contraction, from the start of its cycle


class Phase(Struct, frozen=True):
    """`dip` is the deceleration that follows each contraction; `fault` is what the transducer does wrong."""

    cycles: int
    baseline_bpm: float = 138.0
    spread_bpm: float = 3.0
    period_s: float = 180.0
    accelerations: bool = False
    dip: str | None = None
    sinusoidal: bool = False
    fault: str | None = None


Script = Sequence[Phase]

# Seconds from the peak of the contraction, and the depth at each in bpm.
_DIPS = {
    "early": ([-45, -30, 0, 30, 45], [0, 6, 26, 6, 0]),
    "variable": ([-22, -14, -4, 14, 26, 36], [0, -6, 48, 42, -6, 0]),
    "late": ([-5, 15, 45, 75, 100], [0, 9, 30, 9, 0]),
    "prolonged": ([-10, 15, 120, 310, 360], [0, 58, 64, 50, 0]),
}


class Wander:
    """Smooth noise of unit spread that goes on from one call to the next."""

    def __init__(self, random: np.random.Generator) -> None:
        taps = np.hanning(49) + 1.6 * np.pad(np.hanning(9), 20)
        self._random, self._taps = random, taps / np.linalg.norm(taps)
        self._tail = random.standard_normal(len(taps) - 1)

    def __call__(self, count: int) -> Array:
        noise = np.concatenate((self._tail, self._random.standard_normal(count)))
        self._tail = noise[count:]
        return np.convolve(noise, self._taps, "valid")


class _Fetus:
    def __init__(self, random: np.random.Generator, offset_bpm: float) -> None:
        self._random, self._wander, self._offset_bpm = random, Wander(random), offset_bpm
        self._baseline_bpm: float | None = None

    def cycle(self, phase: Phase, t: Array, start_s: float, mother: Array) -> Array:
        random, target = self._random, phase.baseline_bpm + self._offset_bpm
        baseline = target + ((self._baseline_bpm or target) - target) * np.exp(-t / 120)
        self._baseline_bpm = float(baseline[-1])
        bpm = baseline + phase.spread_bpm * self._wander(len(t))
        if phase.sinusoidal:
            bpm += 7 * np.sin(2 * np.pi * (start_s + t) / 16)
        if phase.accelerations and random.random() < 0.75:
            bpm += random.uniform(22, 28) * np.exp(-(((t - random.uniform(100, 135)) / 18) ** 4))
        if phase.dip:
            times_s, depths_bpm = _DIPS[phase.dip]
            bpm -= random.uniform(0.9, 1.15) * np.interp(t - _PEAK_S, times_s, depths_bpm)
        if phase.fault == "loss":
            bpm[(t > 30) & (t < 130)] = np.nan
        elif phase.fault == "mother":
            bpm = np.where((t > 30) & (t < 150), mother + 0.4 * random.standard_normal(len(t)), bpm)
        elif phase.fault == "artefacts":
            bpm[(t > 20) & (t < 28)] = np.nan
            bpm[(t > 60) & (t < 61.5)] += 45
            bpm[(t > 150) & (t < 170)] /= 2
        return np.asarray(np.round(4 * bpm) / 4)


class SyntheticLabour(Recording):
    """One fetus for each script. The first one's phases set the contractions, so scripts go cycle by cycle."""

    def __init__(self, *scripts: Script, duration_s: float = math.inf, seed: int = 0) -> None:
        names = ["FHR"] if len(scripts) == 1 else [f"FHR{k + 1}" for k in range(len(scripts))]
        fetal = [Channel(name, Kind.FHR, RATE_HZ, "bpm") for name in names]
        others = Channel("MHR", Kind.MHR, RATE_HZ, "bpm"), Channel("TOCO", Kind.TOCO, RATE_HZ, "nd")
        super().__init__("labour", (*fetal, *others))
        self._scripts, self._seed, self.duration_s, self.synthetic = scripts, seed, duration_s, True

    def read(self) -> Iterator[Batch]:
        random, start = np.random.default_rng(self._seed), 0
        fetuses = [_Fetus(random, 12.0 * k) for k in range(len(self._scripts))]
        pulse, tone = Wander(random), Wander(random)
        cycles = [itertools.cycle([phase for phase in script for _ in range(phase.cycles)]) for script in self._scripts]
        for phases in zip(*cycles, strict=True):
            t = np.arange(round(RATE_HZ * phases[0].period_s * random.uniform(0.93, 1.07))) / RATE_HZ
            squeeze = np.cos(np.pi / 2 * np.clip((t - _PEAK_S) / 42, -1, 1)) ** 2
            toco = np.round(2 * (12 + 0.8 * tone(len(t)) + random.uniform(45, 70) * squeeze)) / 2
            mother = np.round(4 * (82 + 2 * pulse(len(t)) + 14 * squeeze)) / 4
            rates = [f.cycle(phase, t, start / RATE_HZ, mother) for f, phase in zip(fetuses, phases, strict=True)]
            batch = Batch.of(Block(self.channels, start, np.column_stack([*rates, mother, toco])))
            if self.duration_s is not None and batch.end_s >= self.duration_s:
                yield batch.split(self.duration_s)[0]
                return
            yield batch
            start += len(t)


_REACTIVE = Phase(4, accelerations=True)
_PROLONGED = Phase(1, dip="prolonged", period_s=480)

SCRIPTS: dict[str, tuple[Script, ...]] = {
    "labour": (
        [
            *[_REACTIVE, Phase(1, fault="artefacts"), Phase(2, dip="early"), Phase(1, fault="mother")],
            *[Phase(1, accelerations=True), Phase(4, dip="variable"), _PROLONGED, Phase(2, 148, dip="variable")],
            *[Phase(1, 152, fault="loss"), Phase(12, 156, 1.8, dip="late"), Phase(2, 146), _REACTIVE],
        ],
    ),
    "labour-normal": ([_REACTIVE],),
    "labour-early": ([_REACTIVE, Phase(12, dip="early")],),
    "labour-variable": ([_REACTIVE, Phase(12, dip="variable")],),
    "labour-late": ([_REACTIVE, Phase(16, 148, 2.0, dip="late")],),
    "labour-prolonged": ([_REACTIVE, _PROLONGED, _REACTIVE],),
    "labour-bradycardia": ([_REACTIVE, Phase(8, 88), _REACTIVE],),
    "labour-tachycardia": ([_REACTIVE, Phase(12, 174)],),
    "labour-flat": ([Phase(24, 148, 0.6), _REACTIVE],),
    "labour-sinusoidal": ([Phase(16, spread_bpm=0.6, sinusoidal=True), _REACTIVE],),
    "labour-tachysystole": ([Phase(24, period_s=95), Phase(10, accelerations=True)],),
    "labour-signal-loss": ([Phase(2), Phase(1, fault="artefacts"), Phase(1, fault="loss")],),
    "labour-maternal": ([Phase(2, accelerations=True), Phase(1, fault="mother"), Phase(1)],),
    "labour-twins": ([_REACTIVE], [_REACTIVE, Phase(6, dip="variable"), Phase(1, fault="mother"), Phase(1)]),
}


def _scenario(scripts: tuple[Script, ...], options: Options) -> Recording:
    if options.rate_hz not in (None, RATE_HZ):
        raise InputError(f"a synthetic labour has 4 Hz, not {options.rate_hz:g}; leave out --rate")
    return SyntheticLabour(*scripts)


SCENARIOS: dict[str, Callable[[Options], Recording]] = {
    name: functools.partial(_scenario, scripts) for name, scripts in SCRIPTS.items()
}
