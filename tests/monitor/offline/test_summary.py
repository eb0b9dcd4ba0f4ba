import re

import numpy as np
import pytest
import wfdb
from hypothesis import given
from hypothesis import strategies as st

from devices import Beats, Samples
from dsp import Alarm
from files_support import opened
from monitor.config import BedConfig
from monitor.offline.figures import Figures
from monitor.offline.review import Review
from monitor.offline.summary import Summary
from monitor.offline.tally import Tally
from simulators import simulate
from simulators.rhythms import scripted
from stay_support import heart, joined, leads
from support import ROOT

MANUAL = (ROOT / "docs/summary.md").read_text("utf-8")


def summarised(recording, only="rhythm", duration_s=None, more=(), **config):
    review = Review(recording, BedConfig(only=only and only.split(","), **config), duration_s=duration_s)
    tally = Tally(recording, review.settings)
    tally.add([*review.events(), *more])
    tally.end_s = review.end_s
    figures = Figures(tally)
    return figures.row, Summary(figures).text("x")


def patient(*script):
    return scripted(script, duration_s=sum(seconds for _, seconds in script))


def reference(path, ending):
    marks = wfdb.rdann(str(path), ending)
    beats = np.isin(marks.symbol, list("NLRBAaJSVrFejnE/fQ"))
    return marks.sample[beats] / marks.fs, np.array(marks.symbol)[beats], marks


@pytest.mark.parametrize("name", ["119", "219", "232"])
def test_a_holter_s_figures_are_those_of_its_reference_beats(data, name):
    row, _ = summarised(opened(data / "mitdb" / f"{name}.hea"))
    times_s, symbols, _ = reference(data / "mitdb" / name, "atr")
    rr_s, rates = np.diff(times_s), 60 * 8 / (times_s[8:] - times_s[:-8])
    assert row["usable_pct"] > 99
    assert (row["beats"], row["beats_ventricular"]) == pytest.approx((len(times_s), (symbols == "V").sum()), abs=2)
    assert (row["hr_mean_bpm"], row["hr_highest_bpm"]) == pytest.approx((60 / rr_s.mean(), rates.max()), abs=0.3)
    assert row["hr_highest_at_s"] == pytest.approx(times_s[rates.argmax() + 4], abs=0.1)
    assert row["hr_lowest_bpm"] == pytest.approx(0 if rr_s.max() > 4 else rates.min(), abs=0.3)
    assert row["pauses"] == (rr_s >= 2).sum()
    longest = rr_s.max(), times_s[rr_s.argmax()]
    assert (row["longest_pause_s"], row["longest_pause_at_s"]) == pytest.approx(longest, abs=0.05)


def test_the_af_burden_is_that_of_the_reference_rhythms(data):
    row, text = summarised(opened(data / "afdb" / "08219.qrs"), duration_s=14400)
    marks = wfdb.rdann(str(data / "afdb" / "08219"), "atr")
    lengths_s = np.diff(np.r_[marks.sample / marks.fs, np.inf].clip(max=14400))
    expected = 100 * lengths_s[np.char.startswith(marks.aux_note, "(AFIB")].sum() / 14400
    assert expected > 10 and row["afib_pct"] == pytest.approx(expected, abs=1.5)
    assert f"AF: {row['afib_pct']:.0f} % of the usable time" in text


def test_hrv_of_the_whole_is_that_of_the_reference_s_normal_intervals(data):
    row, _ = summarised(opened(data / "nsr2db" / "nsr009.ecg"), "hrv", 7200)
    times_s, symbols, _ = reference(data / "nsr2db" / "nsr009", "ecg")
    nn_ms = np.where(
        (symbols[1:] == "N") & (symbols[:-1] == "N") & (times_s[1:] < 7200), 1000 * np.diff(times_s), np.nan
    )
    expected = np.nanstd(nn_ms), np.sqrt(np.nanmean(np.diff(nn_ms) ** 2))
    assert (row["sdnn_ms"], row["rmssd_ms"]) == pytest.approx(expected, rel=0.03)


def test_a_night_s_minutes_and_oxygen_are_those_of_the_references(data):
    row, text = summarised(opened(data / "apnea-ecg" / "a05.qrs"), "apnea")
    labels = wfdb.rdann(str(data / "apnea-ecg" / "a05"), "apn").symbol
    assert row["apnea_minutes_per_h"] == pytest.approx(60 * labels.count("A") / len(labels), abs=6)
    assert "moderate to severe" in text
    row, _ = summarised(opened(data / "hugcdn-spo2" / "D11.hea"), None)
    spo2 = wfdb.rdrecord(str(data / "hugcdn-spo2" / "D11")).p_signal[:, 0]
    read = spo2[spo2 > 0]
    assert (row["spo2_lowest_pct"], row["spo2_median_pct"]) == (read.min(), np.median(read))
    shares = 100 * len(read) / len(spo2), 100 * (read < 90).mean()
    assert (row["spo2_usable_pct"], row["below_90_pct"]) == pytest.approx(shares, abs=0.05) and len(read) < len(spo2)


def test_a_bed_s_vitals_are_those_of_its_own_monitor(data):
    row, _ = summarised(opened(data / "bidmc" / "bidmc04.hea"), "rhythm,vitals")
    hr, pulse, breaths, _ = np.nanmedian(wfdb.rdrecord(str(data / "bidmc" / "bidmc04n")).p_signal, axis=0)
    found = row["hr_mean_bpm"], row["pulse_median_bpm"], row["resp_median_per_min"]
    assert found == pytest.approx((hr, pulse, breaths), abs=2)
    pressure = wfdb.rdrecord(str(data / "bidmc" / "bidmc04"), channel_names=["ABP"]).p_signal
    assert row["mean_pressure_median_mmhg"] == pytest.approx(np.median(pressure[:60000].reshape(60, -1).mean(1)), abs=1)


def test_a_labour_leads_with_its_grave_end_and_counts_only_the_signal_that_there_is(data):
    row, text = summarised(opened(data / "ctu-uhb" / "1001.hea"), None)
    fhr = wfdb.rdrecord(str(data / "ctu-uhb" / "1001")).p_signal[:, 0]
    assert row["fhr_usable_pct"] == pytest.approx(100 * (fhr > 0).mean(), abs=4)
    assert row["fhr_baseline_bpm"] == pytest.approx(np.median(fhr[fhr > 0]), abs=5)
    assert re.match(r"  Critical: Fetal heart rate low.*still active at the end", text.splitlines()[1])
    assert "Last FIGO class: pathological" in text and "beats" not in row


def test_a_resting_ecg_has_its_intervals_and_no_figures_that_need_time():
    row, text = summarised(simulate("lvh"), None, 10)
    assert re.search(r"Rhythm: sinus\n.*Intervals: PR \d+ ms, QRS \d+ ms, QT \d+ ms, QTc \d+ ms, QRS axis", text, re.S)
    assert "sokolow_lyon" in row["lvh_criteria"] and not re.search("HRV|AF|Pauses|lowest", text)


def test_a_slow_resting_ecg_is_usable_before_its_first_rate():
    row, _ = summarised(patient(("bradycardia", 10)))
    assert row["usable_pct"] == 100 and row["hr_mean_bpm"] < 40


@pytest.mark.parametrize("seconds", [3, 30])
@pytest.mark.parametrize("kind", ["off", "noise"])
def test_a_gap_or_noise_is_no_pause_and_no_extreme_rate(kind, seconds):
    row, _ = summarised(joined(heart("sinus", 40), 5 * leads(kind, seconds), heart("sinus", 40, 1)))
    assert (row["pauses"], row["asystole_s"]) == (0, 0) and row["longest_pause_s"] < 1
    assert 68 < row["hr_lowest_bpm"] < row["hr_mean_bpm"] < row["hr_highest_bpm"] < 76
    assert row["longest_gap_at_s"] == pytest.approx(40, abs=1) and seconds <= row["longest_gap_s"] < seconds + 8


@pytest.mark.parametrize("after", [[], [("signal-loss", 30)], [("noise", 30)], [("vfib", 20)], [("sinus", 30)]])
def test_an_asystole_comes_first_and_is_the_lowest_rate_whatever_follows(after):
    row, text = summarised(patient(("sinus", 70), ("asystole", 15), *after))
    assert text.splitlines()[1].startswith("  Critical: Asystole at 0:01:1") and row["critical"].startswith("asystole")
    assert row["hr_lowest_bpm"] == 0 and row["longest_pause_s"] >= 14.5
    assert row["hr_lowest_at_s"] == row["longest_pause_at_s"] == pytest.approx(70, abs=1)
    if after != [("noise", 30)]:  # the alarm goes on through noise, which may be compressions
        assert row["longest_pause_s"] < 18 and row["longest_pause_open"] == (after != [("sinus", 30)])


def test_a_pause_counts_although_the_asystole_limit_is_long_and_noise_follows():
    source = patient(("sinus", 70), ("asystole", 7), ("noise", 20))
    row, _ = summarised(source, alarms={"asystole": {"seconds": 10}})
    assert row["pauses"] == 1 and row["longest_pause_s"] >= 4.5


def test_vf_is_named_with_its_length_and_its_pressure_is_not_hidden():
    row, text = summarised(simulate("icu-arrest"), "rhythm,vitals", 55)
    assert re.match(r"  Critical: Ventricular fib.*s in all, still active at the end", text.splitlines()[1])
    assert row["vfib_s"] == pytest.approx(25, abs=3) and row["mean_pressure_lowest_questionable_mmhg"] < 20
    assert "Rhythm: ventricular fibrillation" in text and "outside VF" in text and "readings down to 1" in text
    assert re.search(r"Pulse: .*longest gap .* to the end", text) and row["v_runs"] == 0


def test_an_ecg_that_was_not_watched_does_not_pass_for_a_quiet_one():
    row, text = summarised(patient(("sinus", 70), ("vfib", 30)), "hrv")
    assert text.splitlines()[1].startswith("  Not watched") and row["critical"] == "rhythm not watched"
    assert not {"pauses", "hr_lowest_bpm", "afib_pct"} & row.keys()


def test_an_alarm_that_is_switched_off_is_said_to_be_and_its_episode_is_counted():
    _, text = summarised(simulate("vtach"), duration_s=61, alarms={"vtach": {"enabled": False}})
    assert "switched off: vtach" in text and "Ventricular tachycardia: 1 episode" in text


def alarm(number, at, code="hr_low", priority="medium", state="active"):
    fields = {"phase": "start", "acknowledged": False, "category": "physiological", "evidence": {}}
    return Alarm(t=at, at=at, id=f"{code}-{number}", code=code, priority=priority, state=state, message=code, **fields)


def test_a_crowd_of_lesser_alarms_does_not_push_the_gravest_off_the_list():
    more = [*(alarm(k, k) for k in range(30)), alarm(1, 50, "vfib", "high"), alarm(2, 51, "\x1b[2J", "high")]
    _, text = summarised(Beats(np.arange(1, 60.0)), more=more)
    assert "0:00:50  high    vfib" in text and "and 12 more" in text and "\x1b" not in text


def test_an_alarm_at_the_very_end_counts_but_the_monitor_s_own_stop_is_not_critical():
    more = [alarm(1, 70.0, "monitor_stopped", "high"), alarm(1, 70.0, "vfib", "high")]
    row, text = summarised(patient(("sinus", 70)), more=more)
    assert row["critical"] == "vfib" and "monitor_stopped" in row["alarms"] and "left out" not in text


def test_an_asystole_that_is_only_latched_from_before_a_restart_takes_no_time():
    row, text = summarised(patient(("sinus", 70)), more=[alarm(1, 0.0, "asystole", "high", "latched")])
    assert (row["asystole_s"], row["pauses"]) == (0, 0) and "latched from before" in text


def test_a_table_says_that_its_gap_may_be_an_arrest_and_one_missed_beat_is_no_lowest_rate():
    row, text = summarised(Beats(np.r_[np.arange(1, 100.0), np.arange(101, 150.0), np.arange(180, 200.0)]))
    assert (row["hr_lowest_bpm"], row["longest_gap_s"], row["longest_pause_s"]) == (60, 31, 2)
    assert "cannot tell a gap from an arrest" in text


@given(st.lists(st.tuples(st.sampled_from([0.3, 0.8, 2.5, 9]), st.sampled_from("NNSVQ")), min_size=1, max_size=40))
def test_any_table_of_beats_is_counted_as_by_hand(beats):
    rr_s, labels = np.array([rr for rr, _ in beats]), "".join(label for _, label in beats)
    row, text = summarised(Beats(rr_s.cumsum(), labels=labels))
    known = rr_s[1:][rr_s[1:] < 4]
    assert row["beats"] == len(beats) and "nan" not in text and "None" not in text
    assert row["hr_mean_bpm"] == (pytest.approx(60 / known.mean(), abs=1e-3) if len(known) else None)
    unbroken = "".join(" " * (rr > 4) + label for rr, label in beats)
    assert row.get("v_runs", 0) == len(re.findall("V{3,}", unbroken))
    assert row.get("s_couplets", 0) == len(re.findall("(?<!S)SS(?!S)", unbroken))


@pytest.mark.parametrize("seconds", [0.5, 70])
@pytest.mark.parametrize("name", ["II", "FHR", "SpO2", "ABP", "RESP"])
def test_a_channel_without_any_signal_gives_no_figure(name, seconds):
    rate_hz = 4 if name == "FHR" else 125
    source = Samples(np.full(round(seconds * rate_hz), np.nan), rate_hz=rate_hz, unit="mmHg", names=name)
    row, text = summarised(source, None)
    assert not [key for key, value in row.items() if value and re.search("_(bpm|pct|mmhg|ms|min)$", key)]
    assert "nan" not in text and "None" not in text


def test_the_manual_names_every_column():
    rows = [summarised(simulate(name), None, s)[0] for name, s in (("icu", 61), ("lvh", 10), ("labour-late", 660))]
    rows.append(summarised(Beats(np.arange(1, 1900.0)), "apnea")[0])
    words = set(re.findall(r"`(\w+)`", MANUAL))
    prefixes = ["", *(word for word in words if word.endswith("_"))]
    known = {prefix + word for prefix in prefixes for word in words}
    known |= {f"{word}_{unit}" for word in known for unit in ("bpm", "mmhg", "per_min", "pct")}
    assert {key for row in rows for key in row} - known == set()
