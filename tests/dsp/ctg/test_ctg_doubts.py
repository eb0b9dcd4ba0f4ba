"""Doubt may change which alarm sounds, never whether one does."""

import itertools
import math

import numpy as np
import pytest

from dsp import Alarm
from monitor import analyze
from simulators.labour_doubts import ARTEFACTS, FINDINGS, ONSET_S, doubtful_labour
from support import episodes, indices, started

QUICK = ("bradycardia", "prolonged", "tachycardia")
PAIRS = list(itertools.combinations(ARTEFACTS, 2))


def alarms(finding, artefacts, seed):
    events = analyze(doubtful_labour(finding, artefacts, seed), only="ctg", strict=True)
    return [e for e in events if isinstance(e, Alarm)]


def first_s(events, *priorities):
    return min((e.at for e in events if not priorities or e.priority in priorities), default=math.inf)


def check(finding, artefacts, seed, slack_s):
    clean, doubtful = alarms(finding, (), seed), alarms(finding, artefacts, seed)
    assert ONSET_S < first_s(clean) < math.inf
    assert ONSET_S < first_s(doubtful) <= first_s(clean) + slack_s
    standing = {e.id: e.state for e in doubtful}
    assert finding == "prolonged" or "active" in standing.values()  # that one becomes a baseline
    if finding == "bradycardia" and len(artefacts) == 1:
        assert first_s(doubtful, "high") <= first_s(clean, "high") + 180


@pytest.mark.parametrize("artefact", ARTEFACTS)
@pytest.mark.parametrize("finding", FINDINGS)
def test_no_artefact_silences_a_finding(finding, artefact):
    # Until the true rate is heard again, a finding cannot be told from a moment's artefact: hence the slack.
    for seed in range(6) if finding in QUICK else [len(artefact)]:
        check(finding, [artefact], seed, 60)


@pytest.mark.parametrize("pair", PAIRS, ids="+".join)
def test_no_pair_of_artefacts_silences_a_finding(pair):
    seed = PAIRS.index(pair)
    for finding in (*QUICK, ("late", "sinusoidal", "flat")[seed % 3]):
        check(finding, pair, seed, 90)


def bradycardia(paper, doubled_s, period_s):
    trace = paper(20, spread=1).add([600, 600.25], [0, -70])
    trace.fhr[(trace.t > 600) & ((trace.t - 600) % period_s > period_s - doubled_s)] *= 2
    return trace


@pytest.mark.parametrize(("doubled_s", "period_s"), [(12, 40), (12, 60), (25, 60), (5, 15)])
def test_a_doubled_bradycardia_alarms_on_time_and_is_read_as_one(paper, doubled_s, period_s):
    events = bradycardia(paper, doubled_s, period_s).read()
    assert [e.at for e in started(events, "fhr_low")] == [pytest.approx(662, abs=2)]
    assert started(events, "prolonged_deceleration")[0].at < 800
    assert indices(events, "ctg_class")[-1].values["class"] == "pathological"
    doubled = [e for e in indices(events, "fhr") if e.t > 730 and (e.values["bpm"] or 0) > 110]
    assert {(e.validity, e.reason) for e in doubled} == {("questionable", "may be double the true rate")}


def test_a_fall_that_then_doubles_for_good_alarms(paper):
    trace = paper(20, spread=1).add([600, 620], [0, -70])
    trace.fhr[trace.t > 640] *= 2
    assert [e.at for e in started(trace.read(), "fhr_low")] == [pytest.approx(669, abs=3)]


def test_one_halving_of_a_normal_rate_raises_nothing(paper):
    trace = paper(15)
    trace.fhr[trace.during(400, 440)] /= 2
    assert not started(trace.read())


@pytest.mark.parametrize(("heard_s", "code"), [(10, "fhr_signal_lost"), (30, "fhr_low")])
def test_loss_after_a_fall_does_not_put_the_alarm_off(paper, heard_s, code):
    trace = paper(20).dip(600, 600, 70, 2)
    trace.fhr[trace.t > 601 + heard_s] = 0
    alarm = started(trace.read())[0]
    assert (alarm.code, alarm.at) == (code, pytest.approx(661, abs=2))


def test_a_bradycardia_that_falls_silent_is_handed_over_at_high_priority(paper):
    trace = paper(25).dip(600, 900, 70)
    trace.fhr[trace.t > 800] = 0
    (left,) = [
        e for e in {e.id: e for e in trace.read() if isinstance(e, Alarm)}.values() if e.code == "fhr_signal_lost"
    ]
    assert (left.state, left.priority) == ("active", "high")
    assert "after an abnormal rate" in left.message


def test_a_signal_that_is_lost_with_each_contraction_says_so(paper):
    trace = paper(30).contract()
    trace.fhr[(trace.t % 180 > 80) & (trace.t % 180 < 130)] = 0
    assert [(e.code, e.evidence["gaps"]) for e in started(trace.read())] == [("fhr_erratic", 5)]


@pytest.mark.parametrize("baseline", ["weighted-median", "trimmed-mean"])
@pytest.mark.parametrize("gap_s", [130, 300, 1000])
@pytest.mark.parametrize(("before", "after"), [(152, 122), (120, 150)])
def test_a_normal_rate_at_another_level_after_a_gap_is_a_new_baseline(paper, before, after, gap_s, baseline):
    trace = paper(45, before, spread=2).add([1200, 1201], [0, after - before])
    trace.fhr[trace.during(1200, 1200 + gap_s)] = 0
    events = trace.read(baseline=baseline)
    assert {e.code for e in started(events)} == {"fhr_signal_lost"}
    assert not episodes(events, "deceleration") and not episodes(events, "acceleration")
    later = [e.values["baseline_bpm"] for e in indices(events, "fhr") if e.t > 1340 + gap_s]
    assert np.abs(np.array(later) - after).max() < 4


@pytest.mark.parametrize(("fall_s", "depth"), [(1300, 60), (1160, 32)])
def test_after_a_gap_a_low_rate_or_a_fall_that_was_seen_is_still_a_deceleration(paper, fall_s, depth):
    trace = paper(32, 152, spread=2).add([fall_s, fall_s + 10], [0, -depth])
    trace.fhr[trace.during(1200, 1400)] = 0
    assert started(trace.read(), "prolonged_deceleration")[0].at < 1600


@pytest.mark.parametrize("seed", range(4))
def test_a_rate_that_wanders_about_the_limit_is_not_over_it(paper, seed):
    assert not started(paper(25, 160, spread=3, seed=seed).read())
    assert started(paper(25, 164, spread=3, seed=seed).read(), "fhr_high")[0].at < 300
