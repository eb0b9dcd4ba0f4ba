from collections import Counter

import numpy as np
import pytest

from devices.timing.stamped import Piece, Reading, StampedTimeline
from dsp.blocks import Channel, Kind, samples_before
from dsp.events import Note

ECG, PLETH = Channel("II", Kind.ECG, 500.0, "mV"), Channel("PLETH", Kind.PLETH, 125.0, "uncalibrated")
RESP, SPO2 = Channel("RESP", Kind.RESP, 62.5, "ohm"), Channel("SpO2", Kind.SPO2, 1.0, "%")
WAVES, BLOCK_S = (ECG, PLETH, RESP), 0.256


class Bench:
    """Tends a timeline ten times a second, and checks each batch against the rules of the stream."""

    def __init__(self, channels=(*WAVES, SPO2), **settings):
        self.timeline = StampedTimeline(channels, Counter(), **settings)
        self.wall_s = self.end_s = 0.0
        self.samples, self.findings = {channel.name: [] for channel in channels}, []

    def until(self, wall_s):
        while self.wall_s < wall_s:
            self.wall_s = min(wall_s, self.wall_s + 0.1)
            self.timeline.advance(self.wall_s)
            self.read()

    def read(self, last=False):
        for batch in self.timeline.batches(last):
            assert batch.end_s > self.end_s
            for block in batch.blocks:
                assert block.start + len(block.samples) == samples_before(batch.end_s, block.rate_hz)
                for channel, column in zip(block.channels, block.samples.T, strict=True):
                    assert block.start == len(self.samples[channel.name])
                    self.samples[channel.name] += column.tolist()
            times = [finding.at for finding in batch.findings]
            assert times == sorted(times) and all(self.end_s - 1e-6 <= at < batch.end_s for at in times)
            self.findings += batch.findings
            self.end_s = batch.end_s

    def add(self, items, wall_s, stamp_s=None):
        self.until(wall_s)
        self.timeline.add(items, self.wall_s, stamp_s)
        self.read()

    def play(self, blocks, channels=WAVES, clock_s=1000.0, late_s=0.0, pace=1.0):
        for k in blocks:
            self.add([block(c, k, clock_s) for c in channels], (k + 1) * BLOCK_S * pace + late_s)

    def holes(self, channel):
        """Where samples are missing. All others must be in their place."""
        x = np.array(self.samples[channel.name])
        assert np.array_equal(x[~np.isnan(x)], np.flatnonzero(~np.isnan(x)))
        return np.flatnonzero(np.isnan(x)).tolist()

    def lost(self):
        return [f.present for f in self.findings if getattr(f, "code", "") == "device_lost"]


def block(channel, k, clock_s=1000.0):
    n = round(BLOCK_S * channel.rate_hz)
    return Piece(channel.name, clock_s + k * BLOCK_S, np.arange(k * n, (k + 1) * n, dtype=float))


def test_a_missing_block_is_a_gap_of_its_length_and_a_repeat_is_dropped():
    bench = Bench()
    bench.play([0, 1, 2, 2, 3, 5, 6, 1, *range(7, 40)])
    assert [bench.holes(c) for c in WAVES] == [list(range(4 * n, 5 * n)) for n in (128, 32, 16)]
    assert bench.end_s == pytest.approx(40 * BLOCK_S) and not bench.findings
    assert bench.timeline.counters == {"blocks_repeated": 6, "gaps": 3, "samples_lost": 128}


def test_an_absent_wave_holds_the_others_back_once_and_is_taken_when_it_comes():
    bench = Bench()
    bench.play(range(8), (ECG, PLETH))
    assert bench.end_s == pytest.approx(8 * BLOCK_S)
    bench.play(range(8, 20))
    bench.play(range(20, 28), (ECG, RESP))
    assert bench.end_s == pytest.approx(28 * BLOCK_S)
    assert [bench.holes(c) for c in WAVES] == [[], list(range(640, 896)), list(range(128))]


def test_a_wave_that_lags_a_little_loses_nothing():
    bench = Bench((ECG, PLETH))
    for k in range(40):
        bench.add([block(ECG, k), *([block(PLETH, k - 3)] if k >= 3 else [])], (k + 1) * BLOCK_S)
    assert bench.holes(ECG) == bench.holes(PLETH) == [] and bench.end_s == pytest.approx(37 * BLOCK_S)


@pytest.mark.parametrize("backlog", [False, True])
def test_nan_flows_while_the_device_is_away(backlog):
    bench = Bench()
    bench.play(range(20))
    bench.until(25.0)
    assert bench.lost() == [True] and bench.end_s > 22
    bench.play(range(20 if backlog else 97, 130))
    assert bench.lost() == [True, False] and bench.end_s == pytest.approx(130 * BLOCK_S)
    assert bench.holes(ECG)[0] == 20 * 128 and bench.holes(ECG)[-1] < 97 * 128


def test_a_device_that_never_speaks_is_lost_and_may_come_later():
    bench = Bench()
    bench.until(10.0)
    assert bench.lost() == [True] and bench.end_s > 7
    bench.play(range(40, 60))
    assert bench.lost() == [True, False] and bench.holes(ECG) == list(range(40 * 128))


@pytest.mark.parametrize("clock_s", [0.0, 990.0, 1010.0, 4e9])
def test_a_clock_that_jumps_is_anchored_by_wall_time(clock_s):
    bench = Bench()
    bench.play(range(40))
    bench.play(range(44, 80), clock_s=clock_s)
    assert bench.holes(ECG) == list(range(40 * 128, 44 * 128)) and not bench.findings
    assert bench.timeline.counters["clock_jumps"] == 1


@pytest.mark.parametrize("stamp_s", [0.0, 1e11, float("nan"), float("inf")])
def test_one_wild_stamp_moves_nothing(stamp_s):
    bench = Bench()
    bench.play(range(20))
    bench.add([Piece("II", stamp_s, np.zeros(128))], bench.wall_s)
    bench.play(range(20, 40))
    assert bench.holes(ECG) == [] and bench.end_s == pytest.approx(40 * BLOCK_S)


def test_a_device_that_stays_late_is_followed_again():
    bench = Bench()
    bench.play(range(20))
    bench.play(range(20, 60), late_s=60.0)
    assert bench.samples["II"][-30 * 128 :] == list(range(30 * 128, 60 * 128)) and bench.lost() == [True, False]


@pytest.mark.parametrize("pace", [0.99, 1.01])
def test_drift_adds_no_delay(pace):
    bench = Bench((ECG,))
    bench.play(range(3000), (ECG,), pace=pace)
    assert bench.end_s == pytest.approx(3000 * BLOCK_S) and bench.holes(ECG) == []
    assert bench.timeline.origin_s == pytest.approx(bench.wall_s - bench.end_s, abs=0.1)


def test_stamps_that_jitter_and_drift_make_no_gap_and_hide_none():
    bench, random = Bench(jitter_s=0.05), np.random.default_rng(1)
    for k in [*range(900), *range(901, 1000)]:
        clock_s = 1.7e9 + random.uniform(-0.02, 0.02) + k * 0.0003
        bench.play([k], clock_s=clock_s)
    assert [bench.holes(c) for c in WAVES] == [list(range(900 * n, 901 * n)) for n in (128, 32, 16)]


def test_what_waited_for_a_monitor_that_stood_still_is_kept_and_the_rest_is_a_gap():
    bench = Bench()
    bench.play(range(20))
    bench.wall_s = 100 * BLOCK_S
    bench.until(bench.wall_s + 0.2)
    bench.play([*range(20, 50), *range(101, 130)])
    assert bench.holes(ECG) == list(range(50 * 128, 101 * 128)) and not bench.findings


def test_a_reading_holds_until_it_is_stale():
    bench = Bench(stale_s=4.0)
    bench.play(range(8))
    bench.add([Reading("SpO2", 95.0), Note(t=0, at=0, kind="info", text="x")], bench.wall_s + 0.2, 1002.2)
    bench.play(range(8, 40))
    assert np.array_equal(bench.samples["SpO2"], [np.nan] * 3 + [95] * 4 + [np.nan] * 4, equal_nan=True)
    assert bench.findings[0].t == pytest.approx(2.2)


@pytest.mark.parametrize("channels", [(), (SPO2,), (ECG, SPO2)])
def test_numerics_alone_keep_the_time(channels):
    bench = Bench(channels, silent_s=45.0)
    for k in range(4):
        bench.add([Reading("SpO2", 90.0 + k), Note(t=0, at=0, kind="info", text="x")], 30.0 * k, 5000.0 + 30 * k)
    bench.until(130.0)
    assert [f.at for f in bench.findings] == pytest.approx([0, 30, 60, 90], abs=0.01) and bench.end_s > 127
    bench.until(150.0)
    assert bench.lost() == [True]
    if channels:
        assert bench.samples["SpO2"][1::30][:4] == [90, 91, 92, 93] and np.isnan(bench.samples["SpO2"][-1])


@pytest.mark.parametrize("seed", range(20))
def test_any_stamps_keep_the_rules_and_signal_time_bounded(seed):
    bench, random, stamp_s = Bench(jitter_s=0.02 * (seed % 2)), np.random.default_rng(seed), 0.0
    for _ in range(200):
        stamp_s += random.choice([0.256, 0.0, -1.0, 3.0, 1e6, -1e6], p=[0.7, 0.1, 0.05, 0.05, 0.05, 0.05])
        pieces = [Piece(c.name, stamp_s, np.ones(random.integers(0, 40))) for c in WAVES if random.random() < 0.6]
        bench.add([*pieces, Reading("SpO2", 90.0)], bench.wall_s + random.choice([0, 0.25, 0.25, 1, 4]), stamp_s)
    bench.read(last=True)
    assert bench.wall_s / 2 < bench.end_s < 2 * bench.wall_s


def test_a_monitor_that_stalls_again_and_again_still_misses_its_device():
    bench = Bench()
    bench.play(range(20))
    bench.timeline.advance(bench.wall_s + 4)
    assert bench.timeline.lost is None
    bench.timeline.advance(bench.wall_s + 8)
    assert bench.timeline.lost
