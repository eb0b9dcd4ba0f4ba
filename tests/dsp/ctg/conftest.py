import numpy as np
import pytest

from devices.arrays import Samples
from monitor.config import BedConfig
from monitor.offline.analyze import analyze


class Paper:
    """Traces at 4 Hz, drawn from corner points. They owe nothing to the simulator."""

    def __init__(self, minutes, bpm=140.0, spread=2.5, seed=0):
        self.t = np.arange(0, 60 * minutes, 0.25)
        self._random = np.random.default_rng(seed)
        self.fhr = bpm + self.wander(spread)
        self.others = {}

    def wander(self, spread):
        noise = np.convolve(self._random.normal(size=len(self.t)), np.hanning(45), "same")
        return noise * spread / noise.std()

    def during(self, start_s, end_s):
        return (self.t >= start_s) & (self.t < end_s)

    def add(self, times_s, bpm):
        self.fhr = self.fhr + np.interp(self.t, times_s, bpm)
        return self

    def dip(self, start_s, seconds, bpm, edge_s=10):
        return self.add([start_s, start_s + edge_s, start_s + seconds - edge_s, start_s + seconds], [0, -bpm, -bpm, 0])

    def contract(self, period_s=180, rise=50):
        self.peaks_s = np.arange(60, self.t[-1] - 45, period_s)
        self.others["TOCO"] = 12 + sum(rise * np.exp(-(((self.t - peak) / 22) ** 2)) for peak in self.peaks_s)
        return self

    def dips_at(self, peaks_s, lag_s, half_s, bpm):
        for peak in peaks_s:
            self.add(peak + lag_s + np.array([-half_s, 0, half_s]), [0, -bpm, 0])
        return self

    def source(self, rate_hz=4):
        columns = {"FHR": self.fhr, **self.others}
        return Samples(np.column_stack(list(columns.values())), rate_hz=rate_hz, unit="bpm", names=list(columns))

    def read(self, only="ctg", alarms=None, block_s=None, risk=None, weeks=None, **settings):
        config = BedConfig(weeks=weeks, alarms=alarms or {}, analysis={"ctg": settings, "ctg-risk": risk or {}})
        return analyze(self.source(), only=only, config=config, block_s=block_s, strict=True)


@pytest.fixture(scope="session")
def paper():
    return Paper
