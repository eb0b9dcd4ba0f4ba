import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from devices.arrays import Beats
from dsp import Episode, Index
from dsp.ecg import afib
from dsp.ecg.afib_features import NAMES
from dsp.ecg.given import GivenBeats
from dsp.ecg.taps import BeatDetails
from dsp.models import Card, Model
from dsp.stage import Condition, Context, Span
from monitor.lab.shipped import afib as study
from support import episodes, indices


def sinus(seconds, rr_s=0.85, depth=0.03, beats_a_breath=4.6):
    k = np.arange(round(seconds / rr_s))
    noise = np.random.default_rng(1).normal(0, 0.008, len(k))
    return rr_s * (1 + depth * np.sin(2 * np.pi * k / beats_a_breath) + 0.03 * np.sin(k / 2) + noise)


def fibrillation(seconds):
    rr_s = 0.68 * np.exp(np.random.default_rng(2).normal(0, 0.2, 2 * seconds))
    return rr_s[np.cumsum(rr_s) < seconds]


def run(*parts, labels=None, block_s=None, p_wave=None, limit_s=30, start_s=0.0, **options):
    recording = Beats(start_s + np.cumsum(np.concatenate(parts)), labels=labels)
    limits = {"afib": {"seconds": limit_s}}
    context = Context(channels=recording.channels, limits=limits, settings=afib.Settings(**options), start_s=start_s)
    beats, stages, found = GivenBeats(), [*afib.stages(context), afib.AfibAlarm(context)], []
    for batch in recording.batches(block_s):
        findings = list(beats.feed(Span(batch.blocks, batch.end_s)))
        if p_wave is not None:
            findings.append(BeatDetails(0.0, np.zeros(len(findings)), np.full(len(findings), p_wave)))
        for stage in stages:
            findings += stage.feed(Span(batch.blocks, batch.end_s, findings))
        found += sorted((f for f in findings if isinstance(f, Episode | Index | Condition)), key=lambda f: f.at)
    return found


def conditions(found):
    return [f for f in found if isinstance(f, Condition)]


def test_an_episode_is_dated_back_and_alarmed_with_evidence():
    found = run(sinus(120), fibrillation(200), sinus(150))
    (episode,) = episodes(found, "afib")
    assert (episode.t, episode.end) == pytest.approx((120, 320), abs=15)
    raised, cleared = conditions(found)
    assert raised.t == episode.t and 30 <= raised.at - episode.t < 45
    assert raised.evidence["seconds"] >= raised.evidence["limit_seconds"] == 30
    assert raised.evidence["bpm"] == pytest.approx(87, abs=10)
    assert not cleared.present and cleared.at == episode.at < 370


def test_an_episode_shorter_than_the_limit_gives_no_alarm_although_its_end_is_known_late():
    found = run(sinus(120), fibrillation(60), sinus(150), limit_s=75)
    (episode,) = episodes(found, "afib")
    assert episode.at - episode.t > 75 and not conditions(found)


def premature(rr_s, which, pause):
    rr_s = rr_s.copy()
    rr_s[which] -= 0.3
    rr_s[which + 1] += pause
    return rr_s


@pytest.mark.parametrize(
    "rr_s",
    [
        pytest.param(premature(sinus(600), np.arange(10, 700, 2), 0.3), id="bigeminy"),
        pytest.param(premature(sinus(600), np.arange(10, 700, 3), 0.3), id="trigeminy"),
        pytest.param(premature(sinus(600), np.random.default_rng(0).choice(350, 100, False) * 2, 0.1), id="atrial"),
        pytest.param(sinus(600, 1.1, 0.2, 3.7), id="deep sinus arrhythmia"),
        pytest.param(np.full(700, 0.857), id="paced"),
        pytest.param(np.tile([0.276, 0.276, 0.28], 300), id="supraventricular tachycardia"),
    ],
)
def test_other_rhythms_are_not_af(rr_s):
    assert not episodes(run(rr_s), "afib")


def test_the_fast_loop_of_a_patient_simulator_is_af():
    assert conditions(run(np.tile(0.55 * fibrillation(60)[:21], 9)))


def test_irregular_ventricular_beats_are_not_af():
    rr_s = fibrillation(200)
    assert episodes(run(rr_s), "afib") and not episodes(run(rr_s, labels="V" * len(rr_s)), "afib")


def test_p_waves_speak_against_af_and_hidden_ones_say_nothing():
    def probability(p_wave):
        found = indices(run(sinus(60), fibrillation(60), p_wave=p_wave, features=True), "afib_features")
        return np.mean([index.values["probability"] for index in found])

    assert probability(0.98) < probability(np.nan) == probability(None) < probability(0.0)


def test_a_gap_ends_the_episode_at_its_last_beat_and_is_left_out_of_the_burden():
    found = run(fibrillation(300), [900], sinus(930))
    (episode,) = episodes(found, "afib")
    assert episode.end == pytest.approx(300, abs=4) and episode.at == pytest.approx(330, abs=4)
    burden = indices(found, "afib_burden")
    assert burden[-1].values["last_1h_percent"] == pytest.approx(25, abs=2)
    assert burden[-1].values["episodes_24h"] == 1
    assert [burden[k].validity for k in (3, 18, -1)] == ["valid", "questionable", "valid"]


def test_the_hour_forgets_what_the_day_keeps():
    values = indices(run(fibrillation(1200), sinus(4800)), "afib_burden")[-1].values
    assert values["last_1h_percent"] == 0 and values["last_24h_percent"] == pytest.approx(20, abs=1)


def test_a_restarted_stage_starts_from_its_own_time():
    found = run(fibrillation(100), start_s=5000.0)
    assert [index.t for index in indices(found, "afib_burden")] == [5040] and episodes(found, "afib")[0].t > 5000


def test_a_users_model_decides(tmp_path):
    card = Card(task="afib", features=["log_rr_12"], data="", licence="", split="", figures={}, rebuild="")
    arrays = {"center": np.zeros(1), "scale": np.ones(1), "w0": np.array([[-30.0]]), "b0": np.zeros(1)}
    Model(card, arrays).save(tmp_path / "fast.npz")
    found = run(sinus(100, 1.0), sinus(100, 0.5), model=str(tmp_path / "fast.npz"), features=True)
    assert episodes(found, "afib")[0].t == pytest.approx(100, abs=10)
    assert set(NAMES) < set(indices(found, "afib_features")[0].values)


@settings(max_examples=15)
@given(st.integers(0, 10**6), st.sampled_from([0.37, 7.0, 60.0]))
def test_any_block_size_gives_the_same_findings_from_junk_and_gaps(seed, block_s):
    random = np.random.default_rng(seed)
    parts = [sinus(50), fibrillation(70), random.uniform(0.001, 5, 30), [random.uniform(4, 90)], fibrillation(50)]
    parts = [parts[k] for k in random.permutation(5)]
    labels = random.choice(list("NNNNNNNSVQ"), sum(map(len, parts)))
    found = run(*parts, labels=labels)
    assert found == run(*parts, labels=labels, block_s=block_s)
    edges = [edge for episode in episodes(found, "afib") for edge in (episode.t, episode.end or np.inf)]
    assert edges == sorted(edges)
    assert all(0 <= (index.values["last_1h_percent"] or 0) <= 100 for index in indices(found, "afib_burden"))


def test_paroxysms_of_a_patient_outside_training(data):
    figures = study.from_beats(study.cases([data / "afdb" / "04908"], "qrs", rhythms=True), study.shipped("afib"))
    assert figures["sensitivity_percent"] > 90 and figures["specificity_percent"] > 97


def test_scoring_counts_seconds_false_alarms_and_delay():
    case = study.Case(None, np.array([0.5, 1000.5]), None, [(100, 300)], [(900, 1001)])
    figures = study.score([(case, [(150, 300), (600, 650), (900, 1000)], [(180, 330), (630, 680), (930, 1000)])])
    assert (figures["sensitivity_percent"], figures["precision_percent"]) == (75, 75)
    assert (figures["false_alarms"], figures["median_delay_s"]) == (1, 80)
