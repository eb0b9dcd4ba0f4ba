"""Admission, standby and discharge, without I/O."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from devices import Beats, Paced, Recording, Samples
from devices.numerics import Alert, Alerts, Numeric, numerics
from dsp import Alarm, Batch, InputError, Patient, Stay
from monitor import BedConfig, Command
from monitor.bed.stays import Stays
from simulators import simulate
from stay_support import heart, joined, leads
from support import beats, indices, started

LETHAL = ("asystole", "vfib", "vtach")


def play(source, commands, only=("rhythm",), until_s=1e9, **config):
    """`commands` by the feed's time. Gives the stays, and each event with the feed's time at which it came."""
    stays, told = Stays("a", Paced(source), BedConfig(only=list(only), **config), None), []
    for batch in source.batches(0.5):
        steps = list(stays.push(batch))
        if command := commands.get(batch.end_s):
            steps += stays.command(command if isinstance(command, Command) else Command(action=command))
        told += [(batch.end_s, event) for step in steps for event in step.events]
        if batch.end_s >= until_s:
            break
    return stays, told


def between(told, start_s=0, end_s=1e9):
    return [event for at, event in told if start_s <= at <= end_s]


def changes(told):
    return [(at, event.state) for at, event in told if isinstance(event, Stay)]


@pytest.mark.parametrize("action", ["standby", "discharge"])
@pytest.mark.parametrize("kind", ["off", "flat", "hum", "noise", "drift", "rail"])
def test_loose_leads_raise_nothing_and_resume_nothing(action, kind):
    _, told = play(joined(heart("sinus", 35), leads(kind, 180)), {20: action})
    assert len(changes(told)) == 1
    assert not started(between(told)) and not beats(between(told, 21)) and not indices(between(told, 21), "hr")


@pytest.mark.parametrize("action", ["standby", "discharge"])
def test_a_patient_who_returns_is_watched_again_and_an_arrest_announced(action):
    source = joined(heart("sinus", 20), leads("off", 40), heart("sinus", 25, 1), leads("flat", 10))
    stays, told = play(source, {20: action})
    (_, (at, state)) = changes(told)
    assert state == "admitted" and 68 <= at <= 76
    assert [alarm.code for alarm in started(between(told))] == ["asystole"]
    assert stays.bed.admission == (action == "discharge")


@pytest.mark.parametrize("action", ["standby", "discharge"])
@pytest.mark.parametrize("before", ["sinus", "off"])
def test_fibrillation_on_an_unwatched_bed_is_announced(action, before):
    gap = heart("sinus", 10) if before == "sinus" else leads("off", 10)
    _, told = play(joined(heart("sinus", 20), gap, heart("vfib", 30)), {20: action})
    assert started(between(told, 30, 42), "vfib")


def test_a_patient_who_never_left_is_watched_again():
    _, told = play(joined(heart("sinus", 70)), {20: "standby"})
    assert changes(told) == [(20, "standby"), (pytest.approx(50, abs=1.5), "admitted")]


class NumbersAlone(Recording):
    def __init__(self, at, finding):
        super().__init__("gateway", ())
        finding.at, self._finding = at, finding

    def read(self):
        yield Batch((), 100.0, [self._finding])


@pytest.mark.parametrize("action", ["standby", "discharge"])
@pytest.mark.parametrize(
    ("at", "finding", "resumed_s"),
    [
        (70, lambda: numerics([Numeric(147842, 64, 264864)]), 70.5),
        (30, lambda: numerics([Numeric(147842, 64, 264864)]), None),  # the patient has not left yet
        (70, lambda: numerics([Numeric(147842, None, 264864), Numeric(150021, 120, 266016)]), None),
        (30, lambda: Alerts().set("a", Alert("Asystole", "high", "physiological"))[0], 33),
        (30, lambda: Alerts().set("a", Alert("Leads off", "high", "technical"))[0], None),
    ],
)
def test_a_bed_without_waves_resumes_on_the_devices_word(action, at, finding, resumed_s):
    _, told = play(NumbersAlone(at, finding()), {20: action})
    assert changes(told)[1:] == ([(resumed_s, "admitted")] if resumed_s else [])
    assert [alarm.message for alarm in started(between(told))] == ["Device: Asystole"] * (resumed_s == 33)


def test_a_fetal_heart_resumes_a_labour_bed():
    fhr = np.r_[np.full(240, 140.0), np.full(400, np.nan), 135 + 4 * np.sin(np.arange(240) / 5)]
    _, told = play(Samples(fhr, rate_hz=4, unit="bpm", names=["FHR"]), {60: "discharge"}, ["ctg"])
    assert changes(told) == [(60, "discharged"), (pytest.approx(172, abs=6), "admitted")]
    assert not started(between(told))


def test_without_a_rhythm_analysis_beats_are_the_sign():
    _, told = play(Beats(np.r_[np.arange(0.5, 10), np.arange(40.5, 60)]), {10: "standby"}, ["beats"])
    assert changes(told) == [(10, "standby"), (48, "admitted")]


def test_an_analysis_that_fails_while_nobody_is_watched_resumes_the_bed(monkeypatch):
    monkeypatch.setattr("dsp.ecg.beats.EcgBeats.feed", lambda self, span: [] if span.end_s < 30 else 1 / 0)
    _, told = play(joined(leads("off", 60)), {1: "standby"}, ["beats"])
    assert changes(told)[-1] == (30, "admitted")
    assert [e.priority for e in between(told) if isinstance(e, Alarm)] == ["medium", "high"]


def test_the_next_patient_inherits_nothing():
    second = heart("fast", 40, 3)
    source = joined(heart("sinus", 30), leads("flat", 10), heart("sinus", 10), second)
    limit = Command(action="set_limits", limits={"hr_high": {"bpm": 200}, "vtach": {"enabled": False}})
    admit = Command(action="admit", sex="female", weeks=38)
    stays, told = play(source, {5: limit, 45: "pause_audio", 50: admit}, age_years=70, paced=True)
    assert [e.phase for e in between(told, 0, 50) if isinstance(e, Alarm)] == ["start", "end", "reset"]
    status = stays.bed.status()
    assert status.patient == Patient("female", weeks=38) and not status.alarms_off and not status.audio_paused_s

    def gist(events):
        return [(e.type, e.t, e.at, getattr(e, "label", None), getattr(e, "values", None)) for e in events]

    alone = between(play(joined(second), {}, sex="female", weeks=38)[1])
    assert started(alone, "hr_high") and gist(between(told, 50.5)) == gist(alone)
    assert {event.admission for event in between(told, 50.5)} == {1}


def test_standby_keeps_the_limits_and_what_nobody_has_seen_but_learns_the_beats_anew():
    source = joined(heart("sinus", 30), leads("flat", 8), heart("sinus", 12), leads("off", 20), -heart("fast", 40, 3))
    stays, told = play(source, {5: Command(action="set_limits", limits={"hr_high": {"bpm": 135}}), 50: "standby"})
    status = stays.bed.status()
    assert (status.stay, status.limits["hr_high"]) == ("admitted", {"bpm": 135})
    assert [(alarm.code, alarm.state) for alarm in status.alarms] == [("asystole", "latched")]
    assert not started(between(told, 50), *LETHAL)


def test_resuming_by_hand_with_the_leads_off_alarms():
    _, told = play(joined(heart("sinus", 20), leads("off", 40)), {20: "standby", 40: "resume"})
    assert started(between(told, 40, 43), "signal_lost") and not started(between(told, 0, 39))


def test_a_discharge_closes_the_episodes():
    _, told = play(simulate("labour"), {1500: "discharge"}, ["ctg"], until_s=1501)
    last = {event.id: event for event in between(told) if event.type == "episode"}
    assert last and all(episode.end is not None for episode in last.values())


@pytest.mark.parametrize(
    ("command", "message"),
    [
        (Command(action="standby"), "admit one first"),
        (Command(action="resume"), "admit one first"),
        (Command(action="set_limits", limits={"hr_high": {"bpm": 99}}), "admit the patient first"),
        (Command(action="mark", age=3), "belong to admit"),
        (Command(action="admit", age=300), "age"),
        (Command(action="admit", weeks=3), "weeks"),
    ],
)
def test_a_refused_command_changes_nothing(command, message):
    stays, _ = play(Beats(np.arange(0.5, 5)), {2: "discharge"})
    before = stays.bed.status()
    with pytest.raises(InputError, match=message):
        list(stays.command(command))
    assert stays.bed.status() == before


@given(
    st.dictionaries(st.integers(1, 150), st.sampled_from(["admit", "standby", "discharge", "acknowledge"]), max_size=8)
)
def test_whatever_was_asked_a_beating_heart_ends_up_watched_and_no_alarm_is_left_behind(asked):
    source = Beats(np.r_[np.arange(0.3, 60, 2), np.arange(60, 130, 0.4)])
    stays, last = Stays("a", Paced(source), BedConfig(only=["rhythm"]), None), {}
    for batch in source.batches(0.5):
        steps = list(stays.push(batch))
        if (action := asked.get(2 * batch.end_s)) and (action, stays.bed.stay) != ("standby", "discharged"):
            steps += stays.command(Command(action=action))
        for alarm in [event for step in steps for event in step.events if isinstance(event, Alarm)]:
            assert (alarm.phase == "start") == (alarm.id not in last)
            last[alarm.id] = alarm
    status = stays.bed.status()
    assert status.stay == "admitted" and "extreme_tachy" in [a.code for a in status.alarms if a.state == "active"]
    assert {alarm.id for alarm in status.alarms} == {a.id for a in last.values() if a.state != "inactive"}
