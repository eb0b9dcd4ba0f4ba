"""Never silent and never reassuring, over rhythm x nuisance x patient, and whatever the networks or the settings."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from msgspec import structs

from devices import Samples
from dsp import Alarm, Patient, models
from dsp.ecg import inputs, nets, silence, ventricular, waveform
from ecg_support import drawn, errors, recorded, watch
from monitor import BedConfig, analyze
from monitor.alarms.rules import RANK
from monitor.lab.scoring import alarm_spans
from monitor.lab.shipped.ecg.arrests import REASSURING, SILENT, fault
from simulators import nuisances
from simulators.arrests import KINDS, make_case
from simulators.heart import Bell, Stroke, draw, sinus_bells
from simulators.hearts import GRAVE, HARMLESS
from support import beats, indices, started

RHYTHM = BedConfig(only=["rhythm"])
LETHAL = ("asystole", "vfib", "vtach")


def judged(rhythm, kinds, seed, config=RHYTHM):
    case = make_case(rhythm, kinds, np.random.default_rng([77, seed]))
    return fault(case, analyze(case.source(), config=config, strict=True))


@pytest.mark.parametrize("rhythm", GRAVE)
def test_under_each_nuisance_and_a_second_one_a_grave_rhythm_sounds_and_is_mostly_named(rhythm):
    pairs = [[kind] for kind in KINDS] + [[kind, KINDS[(k + 5) % len(KINDS)]] for k, kind in enumerate(KINDS)]
    faults = {"+".join(kinds): judged(rhythm, kinds, seed) for seed, kinds in enumerate(pairs)}
    unheard = {kinds for kinds, found in faults.items() if found in (SILENT, REASSURING)}
    # The manual's limits: compressions can pass for beats, and so can a tapped lead beside leads that show nothing.
    unheard = {kinds for kinds in unheard if "compressions" not in kinds and kinds != "clipped_hum+tapping"}
    assert unheard.isdisjoint(KINDS) and len(unheard) <= 1, unheard
    assert sum(found is None for found in faults.values()) >= 0.8 * len(faults), faults


@pytest.mark.parametrize("rhythm", HARMLESS)
def test_under_each_nuisance_a_harmless_rhythm_stays_quiet(rhythm):
    faults = {kind: judged(rhythm, [kind], seed) for seed, kind in enumerate(KINDS)}
    # Pacing over 100 bpm can pass for VT until its spikes have been seen.
    assert sum(found is not None for found in faults.values()) <= (4 if rhythm == "paced" else 1), faults


def networks(folder, judge):
    """The shipped models, but with this judge, and with a waveform network that never sees VT or VF."""
    for task, weights in (("qrs", judge), ("waveform", np.zeros(waveform.SIZE, np.float32)), ("beat_label", None)):
        model = models.shipped(task)
        if task == "waveform":
            weights[waveform.OTHER - len(waveform.CLASSES)] = 20
        arrays = model.arrays if weights is None else {"weights": weights}
        models.Model(model.card, arrays).save(folder / f"{task}.npz")
    never = models.shipped("vt_run")
    models.Model(never.card, never.arrays | {"b0": np.array([-99.0])}).save(folder / "vt_run.npz")
    return BedConfig(only=["rhythm"], analysis={name: {"models": str(folder)} for name in ("beats", "rhythm")})


@pytest.mark.parametrize("rhythm", ["vfib", "p_waves", "no_capture"])
def test_with_networks_that_take_anything_for_a_beat_and_see_no_fibrillation_it_still_sounds(rhythm, tmp_path):
    from monitor.lab.shipped.ecg.beats import crude_judge

    config = networks(tmp_path, crude_judge())
    unheard = sum(judged(rhythm, [], seed, config) in (SILENT, REASSURING) for seed in range(16))
    assert unheard <= (2 if rhythm == "no_capture" else 0)  # a spike that follows a P wave looks much like a QRS


@pytest.mark.parametrize("seed", range(12))
def test_pops_that_fall_near_beats_earn_no_say_against_fibrillation(seed):
    x, random = recorded([("sinus", 30), ("vfib", 30)])[0], np.random.default_rng(seed)
    t, pops_s = np.arange(len(x)) / 250, np.cumsum(random.uniform(0.5, 1.3, 130))
    popping = 0.7 * np.exp((np.r_[-9, pops_s][np.searchsorted(pops_s, t)] - t) / 0.02)
    events = watch(np.c_[x, np.where(t < 20, x[:, 0], popping + random.normal(0, 0.005, len(t)))])
    ((start_s, end_s),) = alarm_spans(events, ["vfib"])
    assert 30 < start_s < 38 and end_s > 60


def test_asystole_that_unproven_beats_end_hands_over_to_rhythm_unknown(tmp_path):
    from monitor.lab.shipped.ecg.beats import crude_judge

    x = drawn(np.arange(20, 39, 0.8), 40, bells=lambda rr_s: [Bell(0, 0.022, (0.2, 0.15))])
    x[: 20 * 250 - 50] = 0
    events = analyze(Samples(x, rate_hz=250, unit="mV"), config=networks(tmp_path, crude_judge()))
    (_, over_s), *_ = alarm_spans(events, ["asystole"])
    assert 20 < over_s < 30 and started(events, "rhythm_unknown")[0].at < over_s + 2.5


def test_rhythm_unknown_escalates_and_ends_when_beats_return(tmp_path):
    x = recorded([("sinus", 20), ("vfib", 40), ("sinus", 15)])[0]
    config = networks(tmp_path, models.shipped("qrs").arrays["weights"])
    events = analyze(Samples(x, rate_hz=250, unit="mV"), config=config)
    told = [e for e in events if isinstance(e, Alarm) and e.code == "rhythm_unknown"]
    assert [e.priority for e in told if e.phase != "start"][-1] == "high"
    assert (told[-1].phase, told[-1].at) == ("end", pytest.approx(66, abs=3))
    assert not [e for e in indices(events, "hr") if e.validity == "valid" and e.values["bpm"] and 26 < e.t < 60]


def test_rhythm_unknown_cannot_be_switched_off():
    with pytest.raises(ValueError, match="cannot be switched off"):
        watch(np.zeros(500), rhythm_unknown={"enabled": False})


@pytest.mark.parametrize("kind", nuisances.ON_ONE_LEAD)
def test_a_bad_lead_is_named_and_makes_nothing_worse(kind):
    x, truth = recorded([("sinus", 40), ("asystole", 10), ("sinus", 10), ("vfib", 15)])
    three = np.c_[x, 0.8 * x[:, 0]]
    nuisances.NUISANCES[kind](three[15 * 250 :], 250, np.random.default_rng(3))
    events = watch(three, names=["II", "V1", "V5"])
    assert [(e.channel, e.priority) for e in started(events, "lead_noisy")] == [("V5", "low")]
    assert errors(events, [s.time_s for s in truth], 2, 59) == (0, 0)
    alone = [(e.code, pytest.approx(e.at, abs=1.2)) for e in started(watch(x), *LETHAL)]
    assert [(e.code, e.at) for e in started(events, *LETHAL)] == alone


def test_a_lead_that_was_left_out_takes_over_when_the_others_go():
    times_s = np.arange(1, 89, 0.8)
    x = drawn(times_s, 90)
    nuisances.pops(x[10 * 250 : 40 * 250], 250, np.random.default_rng(0))
    x[41 * 250 :, 0] = np.random.default_rng(0).normal(0, 0.004, 49 * 250)
    events = watch(x)
    assert errors(events, times_s, 42, 88) == (0, 0)
    assert {e.code for e in started(events)} == {"lead_noisy"}


def paced_strip(captured_until_s, flagged, width_s):
    spikes_s = np.arange(1, 39, 0.85)
    wide = [Bell(0.08, 0.03, (-1.4, 1.0)), Bell(0.36, 0.06, (0.5, -0.4))]
    strokes = [Stroke(t, [Bell(0, width_s, (2.5, -1.5)), *wide * bool(t < captured_until_s)]) for t in spikes_s]
    x = draw(strokes, np.arange(40 * 500) / 500, 2) + np.random.default_rng(0).normal(0, 0.008, (20000, 2))
    return analyze(Samples(x, rate_hz=500, unit="mV", patient=Patient(paced=flagged)), only="rhythm", strict=True)


@pytest.mark.parametrize(("flagged", "width_s"), [(True, 0.005), (True, 0.001), (False, 0.001)])
def test_paced_beats_are_marked_and_spikes_without_a_response_are_no_capture_beside_asystole(flagged, width_s):
    events = paced_strip(25, flagged, width_s)
    assert np.mean([beat.paced for beat in beats(events)]) > 0.85
    assert max(beat.t for beat in beats(events)) < 25.2
    assert {e.code for e in started(events)} == {"asystole", "no_capture"}
    assert [e.values["name"] for e in indices(events, "rhythm")] == ["paced", "paced", "asystole", "asystole"]
    assert not started(paced_strip(99, flagged, width_s))


@pytest.mark.parametrize("gap_s", [3, 60])
def test_another_patient_after_a_gap_is_learnt_afresh(gap_s):
    def blocked(rr_s):
        return [*sinus_bells(rr_s, -0.9), Bell(0.065, 0.02, (0.7, -0.9))]

    gap = np.full((gap_s * 250, 2), np.nan)
    events = watch(np.r_[drawn(np.arange(1, 39.5, 0.9), 40), gap, drawn(np.arange(0.5, 39.5, 0.56), 40, bells=blocked)])
    assert {e.code for e in started(events)} == {"signal_lost"}
    assert {beat.label for beat in beats(events) if beat.t > 43 + gap_s} == {"N"}


def test_asystole_with_a_quarter_of_the_samples_lost():
    x = recorded([("sinus", 20), ("asystole", 20)])[0]
    x[np.arange(len(x)) // 50 % 4 == 0] = np.nan
    ((code, at),) = [(e.code, e.at) for e in started(watch(x))]
    assert code == "asystole" and 23 < at < 29


def gravest(x, alarms):
    return max((RANK[e.priority] for e in started(watch(x, **alarms))), default=-1)


DELAY_S = st.sampled_from([0, 0, 1, 4, 10])
SLOW_SETTINGS = st.fixed_dictionaries(
    {
        "asystole": st.fixed_dictionaries({"seconds": st.floats(2.5, 10), "delay_s": DELAY_S}),
        "pause": st.fixed_dictionaries({"seconds": st.floats(1.5, 10), "delay_s": DELAY_S}),
        "noise": st.fixed_dictionaries({"seconds": st.sampled_from([4, 10, 60])}),
        "extreme_brady": st.fixed_dictionaries({"bpm": st.sampled_from([15, 40]), "delay_s": DELAY_S}),
    }
)


@settings(max_examples=30)
@given(SLOW_SETTINGS)
def test_for_any_limits_and_delays_a_longer_pause_never_gives_less_alarm(alarms):
    lengths_s = [0.8, 2, 3.2, 4.2, 5, 7, 9, 10.8, 13, 22]
    ranks = [
        gravest(drawn(np.r_[np.arange(1, 17, 0.8), 16.2 + s + np.arange(0, 14, 0.8)], 30 + s), alarms)
        for s in lengths_s
    ]
    assert ranks == sorted(ranks)
    assert (ranks[0], ranks[-1]) == (-1, RANK["high"])
    assert all(rank >= 0 for s, rank in zip(lengths_s, ranks, strict=True) if s > alarms["pause"]["seconds"] + 0.05)


@settings(max_examples=12)
@given(
    st.fixed_dictionaries(
        {code: st.fixed_dictionaries({"delay_s": DELAY_S}) for code in ("vfib", "vtach", "extreme_tachy")}
    ),
    st.booleans(),
)
def test_for_any_delays_fibrillation_never_gives_less_alarm_than_a_tachycardia(alarms, vtach):
    alarms["vtach"]["enabled"] = vtach
    ranks = [
        gravest(recorded([("sinus", 15), (rhythm, 11), ("sinus", 8)])[0], alarms)
        for rhythm in ("tachycardia", "vtach", "vfib")
    ]
    assert ranks == sorted(ranks)


def test_every_state_of_the_lethal_tables_can_be_reached_and_left():
    assert {state for rows in ventricular.TRANSITIONS.values() for _, state in rows} == set(ventricular.State)
    assert {state for state, _ in silence.TRANSITIONS} == set(silence.TRANSITIONS.values()) == set(silence.State)


@pytest.mark.parametrize("task", inputs.NAMES)
def test_a_network_finds_its_inputs_by_name_or_else_in_the_first_order(task, tmp_path):
    names, random = inputs.NAMES[task], np.random.default_rng(0)
    x = random.normal(size=(1, len(names))).astype(np.float32)

    def logits(weights, rows):
        out = np.empty(nets.OUTPUTS, np.float32)
        nets.across_leads(
            weights, np.ascontiguousarray(rows), np.ones(1, np.uint8), np.empty(nets.WORK, np.float32), out
        )
        return out

    for columns, listed in ((random.permutation(len(names))[:100], True), (np.arange(inputs.UNNAMED[task]), False)):
        own = random.normal(0, 0.2, nets.size(len(columns))).astype(np.float32)
        card = structs.replace(models.shipped(task).card, features=[names[k] for k in columns] * listed)
        models.Model(card, {"weights": own}).save(tmp_path / f"{task}.npz")
        fitted = nets.load_across_leads(task, str(tmp_path))
        assert logits(fitted, x)[0] == pytest.approx(logits(own, x[:, columns])[0], abs=1e-3)
