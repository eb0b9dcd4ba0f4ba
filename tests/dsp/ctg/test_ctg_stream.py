import itertools
import sys

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from numba.core.dispatcher import Dispatcher

from devices.source import Recording
from dsp import Episode, Index
from dsp.blocks import Batch, Block, Channel, Kind
from dsp.ctg import analysis
from dsp.errors import InputError
from dsp.events import to_json_lines
from dsp.stage import Context, Span
from monitor.alarms.settings import AlarmSettings
from monitor.bed import Bed
from monitor.offline.analyze import analyze, play
from simulators.scenarios import simulate
from support import episodes, indices, started

QUICK = {"thesis_features": False}


def mangled(paper, seed, minutes=25):
    trace, random = paper(minutes, seed=seed).contract(), np.random.default_rng(seed)
    trace.others |= {"MHR": 85 + trace.wander(4), "FHR2": 130 + trace.wander(9)}
    for _ in range(8):
        trace.dip(random.uniform(0, 60 * minutes), random.uniform(21, 700), random.uniform(-40, 60))
    for x in (trace.fhr, *trace.others.values()):
        for start in random.integers(len(x), size=12):
            part = slice(start, start + int(random.exponential(150)))
            junk = random.uniform(-50, 300, len(x))
            options = (0 * x, x / 2, 2 * x, np.nan * x, junk, 1e30 * junk, trace.others["MHR"], 0 * x + 120)
            x[part] = options[random.integers(len(options))][part]
    return trace


@settings(max_examples=6)
@given(seed=st.integers(0, 10**6), block_s=st.sampled_from([0.6, 1.0, 7.3, 60.0]))
def test_events_are_the_same_for_any_block_size_and_do_not_see_the_future(paper, seed, block_s):
    trace = mangled(paper, seed)
    whole = trace.read("ctg-risk", risk=QUICK)
    assert to_json_lines(trace.read("ctg-risk", risk=QUICK, block_s=block_s)) == to_json_lines(whole)
    for x in (trace.fhr, *trace.others.values()):
        x[trace.t >= 1000] = 77
    assert [e for e in trace.read("ctg-risk", risk=QUICK) if e.at <= 1000] == [e for e in whole if e.at <= 1000]


@settings(max_examples=12)
@example(seed=6)
@example(seed=11167)
@given(seed=st.integers(0, 10**6))
def test_on_junk_every_episode_is_closed_and_none_overlaps_its_kind(paper, seed):
    trace = mangled(paper, seed, 45)
    for x in (trace.fhr, *trace.others.values()):
        x[trace.t >= 2300] = np.nan
    events = trace.read()
    assert [e.at for e in events] == sorted(e.at for e in events)
    assert all(e.t <= (e.at if e.end is None else e.end) <= e.at for e in events if isinstance(e, Episode))
    for kind in ("acceleration", "deceleration", "contraction", "fhr_filled", "fhr_coincidence"):
        for channel in (None, "FHR", "FHR2"):
            spans = sorted((e.t, e.end) for e in episodes(events, kind) if e.channel == channel)
            assert all(end is not None for _, end in spans)
            assert all(later[0] >= earlier[1] - 10 for earlier, later in itertools.pairwise(spans))


class MixedRates(Recording):
    def __init__(self, trace, fhr_hz, toco_hz):
        super().__init__("mixed", (Channel("FHR", Kind.FHR, fhr_hz, "bpm"), Channel("UC", Kind.TOCO, toco_hz, "nd")))
        self._trace = trace

    def read(self):
        trace = self._trace
        yield Batch.of(
            *(
                Block((channel,), 0, np.interp(np.arange(0, 900, 1 / channel.rate_hz), trace.t, x)[:, None])
                for channel, x in zip(self.channels, (trace.fhr, trace.others["TOCO"]), strict=True)
            )
        )


@pytest.mark.parametrize(("fhr_hz", "toco_hz"), [(1.0, 0.5), (2.0, 4.0), (10.0, 1.0)])
def test_other_rates_give_the_same_reading(paper, fhr_hz, toco_hz):
    source = MixedRates(paper(15).contract().dip(500, 90, 45), fhr_hz, toco_hz)
    events = analyze(source, only="ctg", strict=True)
    assert analyze(source, only="ctg", block_s=0.7, strict=True) == events
    assert [(e.t, e.end) for e in episodes(events, "deceleration")] == [pytest.approx((501, 589), abs=4)]
    assert len(episodes(events, "contraction")) == 5
    assert [e.code for e in started(events)] == ["fhr_low"]


def test_a_stage_can_start_in_mid_stream():
    channels = (Channel("FHR", Kind.FHR, 4.0, "bpm"),)
    (stage,) = analysis.stages(Context(channels=channels, limits=AlarmSettings().limits, start_s=1000.4))
    ramp = 120 + np.arange(4002, 4040)[:, None] % 100 / 4
    found = [*stage.feed(Span([Block(channels, 4002, ramp[:1])], 1000.75))]
    found += stage.feed(Span([Block(channels, 4003, ramp[1:])], 1010.0))
    rates = {e.t: e.values["bpm"] for e in found if isinstance(e, Index)}
    assert list(rates) == list(range(1002, 1010))
    assert rates[1009] == pytest.approx(128.375, abs=0.01)


def test_a_long_labour_reads_the_same_in_its_fourth_hour(paper):
    trace = paper(200).contract()
    events = trace.dip(11000, 100, 45).read()
    assert [(e.t, e.end) for e in episodes(events, "deceleration")] == [pytest.approx((11001, 11099), abs=5)]
    assert len(episodes(events, "contraction")) == len(trace.peaks_s)


def test_nothing_is_compiled_after_the_warm_up():
    def compiled():
        modules = [module for name, module in sys.modules.items() if name.startswith("dsp.ctg")]
        return {f: len(f.signatures) for module in modules for f in vars(module).values() if isinstance(f, Dispatcher)}

    recording = simulate("labour")
    bed = Bed("labour", recording, strict=True)
    bed.warm_up()
    before = compiled()
    events = [event for batch in play(bed, recording, 5.0, 2900) for event in batch]
    assert episodes(events, "fhr_coincidence") and indices(events, "ctg_features")
    assert compiled() == before


@pytest.mark.parametrize("wrong", [{"guideline": "figo"}, {"deceleration_bpm": -3}, {"baselin": "trimmed-mean"}])
def test_wrong_settings_are_named(paper, wrong):
    with pytest.raises(InputError, match=next(iter(wrong))):
        paper(1).read(**wrong)
