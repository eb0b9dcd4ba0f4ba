import numpy as np
import pytest

from dsp import Alarm
from support import episodes, indices, started


def story(events, code):
    return [(e.phase, e.at, e.priority) for e in events if isinstance(e, Alarm) and e.code == code]


@pytest.mark.parametrize("level", [118, 140, 152])
def test_a_normal_labour_raises_no_alarm(paper, level):
    trace = paper(60, level, seed=level).contract()
    trace.others["MHR"] = 88 + trace.wander(3)
    assert not started(trace.read())


@pytest.mark.parametrize(("code", "depth"), [("fhr_low", 45), ("fhr_high", -35)])
def test_a_rate_beyond_its_limit_alarms_at_60_s_and_not_before(paper, code, depth):
    events = paper(20).dip(300, 55, depth, 2).dip(700, 100, depth, 2).read()
    (start, at, _), (end, over, _) = story(events, code)
    assert (start, end, at, over) == ("start", "end", pytest.approx(761, abs=2), pytest.approx(829, abs=3))


def test_rate_limits_can_be_set(paper):
    trace = paper(10).dip(300, 50, 25, 2)
    assert not started(trace.read())
    (alarm,) = started(trace.read(alarms={"fhr_low": {"bpm": 125, "seconds": 30}}))
    assert (alarm.code, alarm.at, alarm.evidence["limit_bpm"]) == ("fhr_low", pytest.approx(331, abs=2), 125)


def test_a_bradycardia_with_a_patchy_signal_still_alarms(paper):
    trace = paper(20).dip(600, 400, 65)
    trace.fhr[trace.during(610, 990) & (trace.t % 40 > 18)] = 0
    events = trace.read()
    assert started(events, "fhr_low")[0].at < 700
    assert started(events, "prolonged_deceleration")[0].at < 815


def test_a_deceleration_alarms_at_3_minutes_and_escalates_at_5(paper):
    events = paper(25, 152, spread=2).dip(600, 400, 32, 4).read()
    assert story(events, "prolonged_deceleration") == [
        ("start", pytest.approx(783, abs=5), "medium"),
        ("escalate", pytest.approx(903, abs=5), "high"),
        ("end", pytest.approx(1013, abs=6), "high"),
    ]


def sounded(events):
    """Each time that the ward is called: an alarm starts above low priority, or escalates."""
    calls = [e for e in events if isinstance(e, Alarm) and e.phase in ("start", "escalate") and e.priority != "low"]
    return [(e.id, e.priority, pytest.approx(e.at, abs=8)) for e in calls]


@pytest.mark.parametrize(("bpm", "medium_s", "high_s"), [(55, 60, 131), (75, 69, 206), (90, 120, 300), (102, 180, 300)])
def test_one_bradycardia_is_one_alarm_that_escalates_with_depth_and_duration(paper, bpm, medium_s, high_s):
    events = paper(30, spread=2).dip(600, 420, 140 - bpm, 4).read()
    assert sounded(events) == [("fhr_low-1", "medium", 602 + medium_s), ("fhr_low-1", "high", 602 + high_s)]
    assert [e.code for e in started(events)] == ["fhr_low", "prolonged_deceleration", "ctg_pathological"]


def test_with_fhr_low_switched_off_the_deceleration_sounds_by_itself(paper):
    events = paper(25).dip(600, 400, 60, 4).read(alarms={"fhr_low": {"enabled": False}})
    assert sounded(events) == [("prolonged_deceleration-1", "medium", 783), ("prolonged_deceleration-1", "high", 903)]


def test_a_priority_that_the_ward_sets_is_the_least(paper):
    events = paper(20).dip(600, 100, 40).read(alarms={"fhr_low": {"priority": "high"}})
    assert sounded(events) == [("fhr_low-1", "high", 668)]


def test_a_pathological_trace_sounds_when_the_alarm_that_it_joined_is_over(paper):
    events = paper(62, spread=0.6).dip(2760, 400, 80).read()
    joined = story(events, "ctg_pathological")
    assert [(phase, priority) for phase, _, priority in joined] == [("start", "low"), ("escalate", "high")]
    assert joined[1][1] - story(events, "fhr_low")[-1][1] <= 60


def test_a_low_rate_is_urgent_at_once_after_much_time_in_decelerations(paper):
    trace = paper(45, 150)
    for start_s in range(600, 2600, 200):
        trace.dip(start_s, 95, 50)
    found = started(trace.read(), "fhr_low")
    assert (found[0].priority, found[-1].priority) == ("low", "high")
    assert found[-1].message == "Fetal heart rate low: after much time in decelerations"


def test_a_tachycardia_is_one_alarm_through_its_decelerations_and_urgent_after_10_minutes(paper):
    trace = paper(30, 170, spread=2)
    for start_s in range(300, 1700, 200):
        trace.dip(start_s, 55, 35)
    assert [(alarm, priority) for alarm, priority, _ in sounded(trace.read())] == [
        *(("fhr_high-1", "medium"), ("fhr_high-1", "high"))
    ]


def test_deceleration_limits_can_be_set(paper):
    limits = {"prolonged_deceleration": {"seconds": 120, "escalate_seconds": 150}}
    events = paper(20).dip(600, 170, 50, 4).read(alarms=limits)
    assert [at for _, at, _ in story(events, "prolonged_deceleration")[:2]] == pytest.approx([723, 753], abs=5)


def test_the_alarms_outlast_the_baseline_giving_in_to_a_bradycardia(paper):
    events = paper(45).add([600, 620], [0, -60]).read()
    assert indices(events, "fhr")[-1].values["baseline_bpm"] == pytest.approx(80, abs=3)
    for code in ("fhr_low", "prolonged_deceleration", "ctg_pathological"):
        phases = [phase for phase, _, _ in story(events, code)]
        assert phases[0] == "start" and "end" not in phases


def test_zero_is_no_signal_and_never_0_bpm(paper):
    trace = paper(15)
    trace.fhr[trace.during(400, 560)] = 0
    events = trace.read()
    assert [(e.code, e.t, e.at) for e in started(events)] == [("fhr_signal_lost", 400, 460)]
    lost = [e for e in indices(events, "fhr") if 401 <= e.t <= 560]
    assert {(e.values["bpm"], e.validity) for e in lost} == {(None, "unavailable")}
    assert indices(events, "fhr")[-1].values["loss_percent"] == 27
    assert story(events, "fhr_signal_lost")[-1][:2] == ("end", pytest.approx(571, abs=3))


@pytest.mark.parametrize(("heard_s", "medium_s"), [(400, 580), (0, 600)])
def test_loss_escalates_after_3_minutes_or_after_10_while_the_transducer_is_placed(paper, heard_s, medium_s):
    trace = paper(15)
    trace.fhr[trace.t >= heard_s] = 0
    assert story(trace.read(), "fhr_signal_lost") == [("start", heard_s + 60, "low"), ("escalate", medium_s, "medium")]


def test_a_signal_that_is_lost_most_of_the_time_alarms_once(paper):
    trace = paper(30)
    trace.fhr[(trace.t > 300) & (trace.t % 60 > 20)] = 0
    (alarm,) = started(trace.read(), "fhr_signal_lost")
    assert alarm.priority == "medium" and alarm.evidence["loss_percent"] >= 50


def test_a_monitor_that_never_hears_a_fetus_says_so(paper):
    trace = paper(3)
    trace.fhr[:] = 0
    assert [(e.code, e.at) for e in started(trace.read())] == [("fhr_signal_lost", 60)]


@pytest.mark.parametrize(("period_s", "limit", "alarms"), [(95, 5, 1), (125, 5, 0), (125, 4, 1)])
def test_figo_tachysystole_is_over_5_in_10_minutes_twice_running(paper, period_s, limit, alarms):
    found = started(paper(45).contract(period_s).read(alarms={"tachysystole": {"per_10min": limit}}))
    assert [e.code for e in found] == ["tachysystole"] * alarms
    assert all(1080 <= e.at <= 1260 for e in found)


def with_mother(paper, minutes=20):
    trace = paper(minutes)
    trace.others["MHR"] = 86 + trace.wander(3)
    return trace


@pytest.mark.parametrize("factor", [1, 2])
def test_the_mother_on_the_fetal_channel_is_marked_and_is_no_deceleration(paper, factor):
    trace = with_mother(paper)
    hers = trace.during(600, 750)
    trace.fhr[hers] = factor * np.roll(trace.others["MHR"], -12)[hers]
    events = trace.read()
    assert [(e.code, e.at) for e in started(events)] == [("fhr_coincidence", pytest.approx(635, abs=6))]
    (marked,) = episodes(events, "fhr_coincidence")
    assert (marked.t, marked.end) == pytest.approx((600, 750), abs=3)
    assert not episodes(events, "deceleration") and not episodes(events, "acceleration")


def test_a_coincidence_at_a_low_rate_escalates_since_it_may_be_a_bradycardia(paper):
    trace = with_mother(paper)
    trace.fhr[trace.t >= 600] = trace.others["MHR"][trace.t >= 600]
    assert story(trace.read(), "fhr_coincidence")[1] == ("escalate", pytest.approx(783, abs=6), "high")


@pytest.mark.parametrize("dropout_s", [0, 8, 30])
def test_a_true_bradycardia_at_the_mothers_rate_is_not_explained_away(paper, dropout_s):
    trace = with_mother(paper).dip(600, 400, 54, 20)
    trace.fhr[trace.during(630, 630 + dropout_s)] = 0
    (start, at, _), *_, (end, over, priority) = story(trace.read(), "fhr_low")
    assert (start, end, priority) == ("start", "end", "high") and at < 680 and over > 990


def test_twins_are_read_apart_and_named(paper):
    trace = paper(25).dip(600, 200, 50)
    trace.others["FHR2"] = 141 + trace.wander(2.5)
    events = trace.read("ctg-risk", risk={"thesis_features": False})
    assert {(e.code, e.channel) for e in started(events)} == {("fhr_low", "FHR"), ("prolonged_deceleration", "FHR")}
    assert [e.channel for e in episodes(events, "deceleration")] == ["FHR"]
    for name in ("fhr", "ctg_class", "acidemia_risk"):
        assert {e.channel for e in indices(events, name)} == {"FHR", "FHR2"}


def test_two_transducers_on_one_twin(paper):
    trace = paper(15)
    trace.others["FHR2"] = np.where(trace.t < 400, 155 + trace.wander(2.5), trace.fhr + trace.wander(0.4))
    (alarm,) = started(trace.read())
    assert (alarm.code, alarm.message) == ("fhr_coincidence", "FHR and FHR2 may show the same heart")
    assert 400 < alarm.at < 530


@pytest.mark.parametrize("used", ["FHR", "FHR2"])
def test_the_unused_channel_of_a_twin_monitor_is_silent(paper, used):
    trace = paper(12)
    unused = np.zeros(len(trace.t))
    trace.fhr, trace.others["FHR2"] = (trace.fhr, unused) if used == "FHR" else (unused, trace.fhr)
    events = trace.read()
    assert not started(events)
    assert {e.channel for e in indices(events, "fhr") if e.t > 5} == {used}
