"""Settled labels, the name of the rhythm, the alarms on ectopy, and rates that hover."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from devices import Beats
from dsp import Alarm, Beat, Note
from dsp.events import settled
from ecg_support import drawn, recorded, watch
from monitor import analyze
from simulators.heart import Stroke, draw
from simulators.rhythms import ventricular_bells
from support import beats, indices, started


def from_intervals(rr_s):
    return analyze(Beats(np.cumsum(rr_s)), only="rhythm", strict=True)


@pytest.mark.parametrize(
    ("rhythm", "name"),
    [
        *[(same, same) for same in ("sinus", "afib", "bigeminy", "vtach", "vfib", "asystole")],
        ("tachycardia", "svt"),
        ("noise", "unclear"),
        ("signal-loss", "unclear"),
    ],
)
def test_the_rhythm_is_named_each_ten_seconds_and_at_the_end(rhythm, name):
    named = indices(watch(recorded([("sinus", 12), (rhythm, 43)])[0]), "rhythm")
    assert [e.t for e in named] == [10, 20, 30, 40, 50, 55]
    assert (named[0].values["name"], named[-1].values["name"]) == ("sinus", name)


@pytest.mark.parametrize(
    ("rhythm", "seconds", "name"), [("afib", 30, "afib"), ("sinus", 9, "sinus"), ("sinus", 2, "unclear")]
)
def test_a_short_strip_of_one_lead_gets_an_answer(rhythm, seconds, name):
    assert indices(watch(-recorded([(rhythm, seconds)])[0][:, 0]), "rhythm")[-1].values["name"] == name


def test_premature_atrial_beats_are_settled_as_s():
    x, truth = recorded([("sinus", 15), ("ectopy", 100)])
    found = beats(settled(watch(x)))
    assert [round(b.t, 1) for b in found if b.label == "S"] == pytest.approx(
        [s.time_s for s in truth if s.label == "S"], abs=0.1
    )


@given(st.lists(st.tuples(st.sampled_from("NSV"), st.sampled_from([None, "N", "S"]), st.booleans())))
def test_settling_changes_only_labels_and_leaves_the_given_events_alone(script):
    events = []
    for k, (label, previous, noted) in enumerate(script):
        events += [Beat(t=k, at=k, label=label, rr_ms=1000.0, previous_label=previous)]
        events += [Note(t=k, at=k, kind="info", text="")] * noted
    after = list(settled(events))
    later = [previous for _, previous, _ in script[1:]] + [None]
    assert [b.label for b in beats(after)] == [new or old for (old, _, _), new in zip(script, later, strict=False)]
    assert (len(after), [b.label for b in beats(events)]) == (len(events), [label for label, _, _ in script])


def test_an_ordinary_patient_with_ectopy_stays_quiet_until_the_limits_are_lowered():
    x = recorded([("sinus", 15), ("ectopy", 120), ("bigeminy", 25), ("sinus", 10)])[0]
    assert not started(watch(x))
    events = watch(x, pvc_rate={"per_min": 5}, bigeminy={"seconds": 10}, ventricular_run={"beats": 2})
    assert sorted(e.code for e in started(events)) == ["bigeminy", "pvc_rate", "ventricular_run"]


@pytest.mark.parametrize(
    ("count", "rr_s", "codes"),
    [(3, 0.4, []), (4, 0.4, ["ventricular_run"]), (8, 0.4, ["vtach"]), (14, 0.7, ["ventricular_run"])],
)
def test_a_run_is_one_alarm_and_vt_is_not_also_a_run(count, rr_s, codes):
    run_s = 20.5 + rr_s * np.arange(count)
    x = drawn(np.r_[np.arange(1, 20.1, 1), np.arange(run_s[-1] + 1.2, 49, 1)], 50)
    x += draw([Stroke(t, ventricular_bells(rr_s), "V") for t in run_s], np.arange(len(x)) / 250, 2)
    assert [e.code for e in started(watch(x))] == codes


def test_svt_begins_at_once_and_a_sinus_tachycardia_creeps_up():
    def codes(rr_s):
        return {e.code for e in started(watch(drawn(np.cumsum(rr_s), sum(rr_s) + 0.5)))}

    assert "svt" in codes([0.8] * 20 + [0.35] * 13 + [0.8] * 5)
    assert codes([*np.linspace(0.8, 0.37, 150), *[0.37] * 30]) == {"hr_high", "extreme_tachy"}


@pytest.mark.parametrize(("code", "beyond_s", "inside_s"), [("extreme_brady", 1.6, 1.35), ("hr_high", 0.48, 0.53)])
def test_a_rate_that_hovers_at_its_limit_is_one_alarm_that_begins_no_later(code, beyond_s, inside_s):
    once = [inside_s] * 30 + [beyond_s] * 30
    events = from_intervals(once * 8 + [0.8] * 150)
    told = [e for e in events if isinstance(e, Alarm) and e.code == code]
    assert [e.phase for e in told] == ["start", "end"]
    assert told[0].at == started(from_intervals(once), code)[0].at


def test_a_rate_that_has_plainly_recovered_ends_its_alarm_and_a_new_fall_sounds_again():
    events = from_intervals([0.8] * 20 + [1.8] * 10 + [0.8] * 40 + [2.2] * 10)
    assert len(started(events, "extreme_brady")) == 2


def test_a_blip_shorter_than_the_delay_is_no_alarm():
    assert not started(from_intervals([0.505] * 40 + [0.43] + [0.505] * 2 + [0.8] * 30))
