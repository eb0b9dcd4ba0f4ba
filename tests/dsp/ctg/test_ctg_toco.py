import numpy as np
import pytest

from dsp import Alarm
from support import episodes, indices, started


def counts(events):
    return {round(e.t / 60): e.values["contractions_per_10min"] for e in indices(events, "ctg_class")}


def peaks_s(trace):
    return [e.values["peak_s"] for e in episodes(trace.read(), "contraction")]


DEATHS = {
    "missing": (lambda t: np.nan, 60),
    "zero": (lambda t: 0.0, 60),
    "stuck": (lambda t: 37.0, 300),
    "saturated": (lambda t: 127.0, 300),
    "flickering": (lambda t: 3.0 + (t % 7 < 2), 300),
}


@pytest.mark.parametrize("death", DEATHS)
def test_a_dead_toco_alarms_gives_no_count_and_leaves_the_shape_open(paper, death):
    value, delay_s = DEATHS[death]
    trace = paper(55, spread=1.5).contract()
    trace.dips_at(trace.peaks_s[[3, 8, 9, 15]], 0, 45, 35)
    trace.others["TOCO"] = np.where(trace.during(1230, 2130), value(trace.t), trace.others["TOCO"])
    events = trace.read()
    (start, at), (end, over) = [(e.phase, e.at) for e in events if isinstance(e, Alarm) and e.code == "toco_lost"]
    assert (start, end, at) == ("start", "end", pytest.approx(1230 + delay_s, abs=5))
    assert 2130 < over < 2220 and started(events, "toco_lost")[0].category == "technical"
    assert [counts(events)[minute] for minute in (5, 20, 26, 35, 42, 47)] == [None, 3, None, None, None, 3]
    assert [e.shape for e in episodes(events, "deceleration")] == ["early", None, None, "early"]


def test_a_uterus_at_rest_is_no_dead_toco(paper):
    trace = paper(30)
    trace.others["TOCO"] = np.round(12 + trace.wander(0.8))
    events = trace.read()
    assert not started(events) and counts(events)[30] == 0


def test_without_a_toco_there_is_no_count_and_no_alarm(paper):
    events = paper(20).read()
    assert not started(events) and set(counts(events).values()) == {None}


def test_a_dead_toco_does_not_hide_late_decelerations(paper):
    trace = paper(50).contract()
    trace.dips_at(trace.peaks_s[4:], 45, 45, 35)
    trace.others["TOCO"][trace.t > 600] = np.nan
    (alarm,) = started(trace.read(), "ctg_pathological")
    assert alarm.evidence["reasons"][-1] == "without contractions to go by, gradual decelerations count as late"


def breathing(trace, random):
    return 9 * np.sin(2 * np.pi * trace.t * random.uniform(0.2, 0.4)) * (trace.t % 500 > 200)


def knocks(trace, random):
    return sum(random.uniform(30, 80) * trace.during(t, t + random.uniform(1, 6)) for t in random.uniform(0, 2400, 30))


def drift(trace, random):
    return 25 * np.sin(2 * np.pi * trace.t / random.uniform(900, 1500)) + 25


def belt(trace, random):
    return 30.0 * (trace.during(395, 890) | trace.during(1355, 1830))


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("nuisance", [breathing, knocks, drift, belt])
def test_noise_and_drift_neither_make_nor_hide_contractions(paper, nuisance, seed):
    trace = paper(40, seed=seed).contract(240, 45)
    added = trace.wander(1) + nuisance(trace, np.random.default_rng(seed))
    trace.others["TOCO"] += added
    assert peaks_s(trace) == pytest.approx(trace.peaks_s, abs=12)
    trace.others["TOCO"] = 12 + added
    assert not peaks_s(trace)
