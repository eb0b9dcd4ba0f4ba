import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dsp import InputError
from dsp.stage import Condition
from monitor.alarms.engine import BLIND_S, MAX_LATCHED, Engine
from monitor.alarms.rules import RULES
from monitor.alarms.settings import AlarmSettings
from monitor.alarms.states import TRANSITIONS, Input, State


def engine(**tables):
    return Engine(AlarmSettings(tables))


def on(code, at, **more):
    return Condition(code=code, at=at, present=True, **more)


def off(code, at, **more):
    return Condition(code=code, at=at, present=False, **more)


def play(subject, *conditions, until=1000):
    events = [event for condition in conditions for event in subject.apply(condition)] + subject.advance(until)
    return [(e.code, e.phase, e.state, e.at) for e in events]


def test_an_alarm_waits_for_its_onset_delay_and_its_clearing_time():
    subject = engine(hr_high={"delay_s": 5, "clear_s": 2})
    events = play(subject, on("hr_high", 10), off("hr_high", 20))
    assert events == [("hr_high", "start", "active", 15), ("hr_high", "end", "inactive", 22)]


def test_a_condition_shorter_than_the_delay_is_never_announced():
    assert play(engine(hr_high={"delay_s": 5}), on("hr_high", 10), off("hr_high", 14.9)) == []


def test_a_flickering_condition_is_one_occurrence():
    flicker = [make("extreme_tachy", t + dt) for t in range(0, 20, 2) for make, dt in ((on, 0), (off, 1))]
    assert [phase for _, phase, _, _ in play(engine(), *flicker)] == ["start", "end"]


def test_a_latched_alarm_outlives_its_cause_and_a_lost_signal_until_acknowledged():
    subject = engine()
    events = play(subject, on("asystole", 1), off("asystole", 9), on("signal_lost", 20))
    assert events[1] == ("asystole", "end", "latched", 9)
    assert [(a.code, a.state) for a in subject.standing] == [("asystole", "latched"), ("signal_lost", "active")]
    (reset,) = subject.acknowledge(1000, "asystole-1")
    assert (reset.phase, reset.state, reset.acknowledged) == ("reset", "inactive", True)
    assert [a.code for a in subject.standing] == ["signal_lost"]


def test_an_alarm_acknowledged_while_active_stays_in_view_and_does_not_latch():
    subject = engine()
    subject.apply(on("asystole", 1))
    (update,) = subject.acknowledge(2)
    assert (update.phase, update.state, update.acknowledged) == ("update", "active", True)
    assert play(subject, off("asystole", 9)) == [("asystole", "end", "inactive", 9)]


def test_escalation_sounds_again_after_an_acknowledgement():
    subject = engine()
    subject.apply(on("prolonged_deceleration", 1))
    subject.acknowledge(2)
    (event,) = subject.apply(on("prolonged_deceleration", 3, priority="high", evidence={"seconds": 300}))
    assert (event.phase, event.priority, event.acknowledged) == ("escalate", "high", False)
    assert event.evidence == {"seconds": 300}


def test_a_graver_alarm_holds_back_a_lesser_one_until_it_is_over():
    subject = engine()
    assert [e.code for e in subject.apply(on("vtach", 1), on("vfib", 1))] == ["vfib"]
    assert play(subject, off("vfib", 10))[0] == ("vtach", "start", "active", 10)


def test_a_latched_alarm_holds_nothing_back():
    events = play(engine(), on("asystole", 1), off("asystole", 5), on("extreme_brady", 6))
    assert ("extreme_brady", "start", "active", 6) in events


def test_one_lead_off_does_not_hide_the_loss_of_all():
    events = play(engine(), on("lead_off", 1, channel="V1"), on("signal_lost", 9))
    assert [code for code, phase, *_ in events if phase == "start"] == ["lead_off", "signal_lost"]


def test_fetal_bradycardia_and_a_prolonged_deceleration_both_sound():
    events = play(engine(), on("fhr_low", 1), on("prolonged_deceleration", 2))
    assert {code for code, *_ in events} == {"fhr_low", "prolonged_deceleration"}


def test_an_alarm_that_is_switched_off_holds_nothing_back_and_sounds_once_switched_on():
    subject = engine(vtach={"enabled": False})
    assert [code for code, *_ in play(subject, on("vtach", 1), on("extreme_tachy", 2), until=5)] == ["extreme_tachy"]
    subject.settings.change({"vtach": {"enabled": True}})
    assert [e.code for e in subject.settle(5)] == ["vtach"]


def test_latched_occurrences_are_bounded():
    subject = engine()
    play(subject, *(make("asystole", 10 * k + dt) for k in range(300) for make, dt in ((on, 0), (off, 5))))
    assert len(subject.standing) == MAX_LATCHED
    assert list(subject.standing)[-1].id == "asystole-300"


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"hr_hi": {}}, "alarms.hr_hi is not known; did you mean hr_high"),
        ({"hr_high": {"bmp": 100}}, "alarms.hr_high.bmp is not known"),
        ({"hr_high": {"bpm": "fast"}}, "alarms.hr_high.bpm must be a number from 60 to 300"),
        ({"hr_high": {"bpm": float("nan")}}, "must be a number"),
        ({"hr_high": {"bpm": 70}, "hr_low": {"bpm": 80}}, r"hr_low.bpm \(80\) must be under"),
        ({"asystole": {"enabled": False}}, "cannot be switched off"),
        ({"asystole": {"delay_s": 600}}, "from 0 to 10"),
        ({"pause": {"priority": "urgent"}}, "alarms.pause.priority"),
    ],
)
def test_a_bad_change_is_refused_whole_and_names_its_key(tables, message):
    subject = AlarmSettings()
    with pytest.raises(InputError, match=message):
        subject.change({"vtach": {"bpm": 150}} | tables)
    assert subject.limits == AlarmSettings().limits


def test_only_a_person_leaves_the_latched_state_and_nothing_leaves_over():
    assert [happened for state, happened in TRANSITIONS if state in (State.LATCHED, State.OVER)] == [
        Input.ACKNOWLEDGE,
        Input.STAY_ENDED,
    ]


CODES = ["asystole", "vfib", "vtach", "extreme_tachy", "hr_high", "pause", "noise", "signal_lost", "device_lost"]
STEPS = st.lists(
    st.tuples(st.sampled_from([0, 0.5, 2, 7]), st.sampled_from([*CODES, "ack"]), st.booleans()), max_size=50
)


def run(steps, polled=False):
    subject, events, now, present = engine(), [], 0.0, set()
    for wait, code, begins in steps:
        for tick in range(int(wait * 4) * polled):
            events += subject.advance(now + tick / 4)
        now += wait
        if code == "ack":
            events += subject.advance(now) + subject.acknowledge(now)
        else:
            events += subject.apply(Condition(code=code, at=now, present=begins))
            (present.add if begins else present.discard)(code)
    return subject, events + subject.advance(now + 100), present


@settings(max_examples=200)
@given(STEPS)
def test_every_lasting_condition_is_alarmed_or_explained_and_no_alarm_is_active_without_one(steps):
    subject, _, present = run(steps)
    active = {alarm.code for alarm in subject.standing if alarm.state == "active"}
    assert active <= present
    for code in present - active:
        assert any(code in RULES[graver].explains for graver in present)


@settings(max_examples=200)
@given(STEPS)
def test_each_occurrence_starts_once_in_order_and_a_latching_one_ends_only_acknowledged(steps):
    _, events, _ = run(steps)
    assert [e.at for e in events] == sorted(e.at for e in events)
    for alarm_id in {e.id for e in events}:
        life = [e for e in events if e.id == alarm_id]
        assert [e.phase == "start" for e in life] == [True] + [False] * (len(life) - 1)
        assert all(e.state != "inactive" for e in life[:-1])
        if life[-1].state == "inactive" and RULES[life[0].code].latching:
            assert life[-1].acknowledged


@given(STEPS)
def test_how_often_time_is_advanced_changes_nothing(steps):
    assert run(steps)[1] == run(steps, polled=True)[1]


@pytest.mark.parametrize(
    ("code", "channel", "escalates"),
    [
        *((code, None, True) for code in ("signal_lost", "device_lost", "noise", "lead_off")),
        *(("stage_failed", part, True) for part in ("beats", "rhythm", "ctg", "bed", "screen")),
        ("stage_failed", "hrv", False),
        ("lead_off", "V1", False),
        ("link_lost", None, False),
    ],
)
def test_the_loss_of_the_lethal_alarms_escalates_and_sounds_again(code, channel, escalates):
    subject = engine(lead_off={"delay_s": 0})
    subject.apply(on(code, 10, channel=channel))
    subject.acknowledge(12)
    events = [(e.phase, e.priority, e.acknowledged, e.at) for e in subject.advance(1000)]
    assert events == [("escalate", "high", False, 10 + BLIND_S)] * escalates


def test_causes_of_blindness_that_take_turns_add_up_and_a_good_spell_starts_afresh():
    subject = engine()
    turns = [on("device_lost", 0), on("signal_lost", 2), off("device_lost", 15), off("signal_lost", 30)]
    turns += [on("noise", 30.5), off("noise", 40), on("signal_lost", 60), off("signal_lost", 75)]
    events = [event for condition in turns for event in subject.apply(condition)] + subject.advance(1000)
    assert [(e.code, e.priority, e.at) for e in events if e.phase != "end"] == [
        ("device_lost", "medium", 0),
        ("signal_lost", "medium", 15),
        ("signal_lost", "high", BLIND_S),
        ("noise", "high", 31),
        ("signal_lost", "medium", 60),
    ]


def test_an_alarm_that_joins_another_is_low_until_it_is_stated_after_that_one_is_over():
    alarms, low = engine(), Condition(code="fhr_low", at=1, present=True, priority="medium")
    alarms.apply(low)
    assert [e.priority for e in alarms.apply(on("prolonged_deceleration", 2))] == ["low"]
    assert [e.phase for e in alarms.apply(Condition(code="fhr_low", at=3, present=False))] == ["end"]
    assert [(e.phase, e.priority) for e in alarms.apply(on("prolonged_deceleration", 4))] == [("escalate", "medium")]
