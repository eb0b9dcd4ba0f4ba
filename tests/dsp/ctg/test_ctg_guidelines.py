import itertools
import math

import numpy as np
import pytest
from msgspec import structs

from dsp.ctg.guidelines import GUIDELINES, Facts
from support import indices, started

NORMAL = Facts(baseline_bpm=140, variability_bpm=12, contractions_per_10min=3)

# A clause, facts that meet it, their grade, and facts that just miss it with theirs.
# fmt: off
CLAUSES = {
    "figo-2015": [
        ("baseline under 100", {"baseline_bpm": 99}, 2, {"baseline_bpm": 100}, 1),
        ("baseline under 110", {"baseline_bpm": 109}, 1, {"baseline_bpm": 110}, 0),
        ("baseline over 160", {"baseline_bpm": 161}, 1, {"baseline_bpm": 160}, 0),
        ("variability under 5", {"variability_bpm": 4.9}, 1, {"variability_bpm": 5}, 0),
        ("variability over 25", {"variability_bpm": 26}, 1, {"variability_bpm": 25}, 0),
        ("reduced variability for over 50 min", {"reduced_min": 51}, 2, {"reduced_min": 50}, 0),
        ("reduced for over 3 min in decelerations", {"flat_deceleration_min": 3.2}, 2, {"flat_deceleration_min": 3}, 0),
        ("increased variability for over 30 min", {"increased_min": 31}, 2, {"increased_min": 30}, 0),
        ("sinusoidal for over 30 min", {"sinusoidal_min": 31}, 2, {"sinusoidal_min": 30}, 1),
        ("sinusoidal for 10 min", {"sinusoidal_min": 10}, 1, {"sinusoidal_min": 9}, 0),
        ("a prolonged deceleration", {"longest_deceleration_min": 3.1}, 1, {"longest_deceleration_min": 3}, 0),
        ("repetitive late or prolonged", {"repetitive_late_or_prolonged_min": 8}, 1, {"late": 2}, 0),
        ("one deceleration of over 5 min", {"longest_deceleration_min": 5.1}, 2, {"longest_deceleration_min": 5}, 1),
        ("repetitive decelerations", {"repetitive_min": 8}, 1, {"variable": 2}, 0),
        ("repetitive late or prolonged for over 30 min",
         {"repetitive_late_or_prolonged_min": 31}, 2, {"repetitive_late_or_prolonged_min": 30}, 1),
        ("the same for over 20 min with reduced variability",
         {"repetitive_late_or_prolonged_min": 21, "variability_bpm": 4}, 2,
         {"repetitive_late_or_prolonged_min": 20, "variability_bpm": 4}, 1),
    ],
    "nice-ng229": [
        ("5 contractions in 10 min are amber", {"contractions_per_10min": 5}, 1, {"contractions_per_10min": 4}, 0),
        ("baseline 100 to 109 is amber", {"baseline_bpm": 109}, 1, {"baseline_bpm": 110}, 0),
        ("baseline under 100 is red", {"baseline_bpm": 99}, 2, {"baseline_bpm": 100}, 1),
        ("baseline over 160 is red", {"baseline_bpm": 161}, 2, {"baseline_bpm": 160}, 0),
        ("a rise of 20 is amber", {"baseline_rise_bpm": 20}, 1, {"baseline_rise_bpm": 19}, 0),
        ("reduced for 30 min is amber", {"reduced_min": 30}, 1, {"reduced_min": 29}, 0),
        ("reduced for over 50 min is red", {"reduced_min": 51}, 2, {"reduced_min": 50}, 1),
        ("increased for over 10 min is red", {"increased_min": 11}, 2, {"increased_min": 10}, 1),
        ("sinusoidal is red", {"sinusoidal_min": 10}, 2, {"sinusoidal_min": 5}, 0),
        ("concerning variables are red after 30 min",
         {"repetitive_concerning_min": 31}, 2, {"repetitive_concerning_min": 30}, 1),
        ("repetitive concerning variables are amber", {"repetitive_concerning_min": 8}, 1, {"variable": 9}, 0),
        ("concerning variables that are not repetitive are amber after 30 min",
         {"concerning_min": 31}, 1, {"concerning_min": 30}, 0),
        ("late decelerations are red, repetitive or not", {"late": 1}, 2, {"repetitive_early_min": 40}, 0),
        ("hypertonus is amber", {"longest_contraction_s": 120}, 1, {"longest_contraction_s": 119}, 0),
        ("a baseline that cannot be determined is amber", {"baseline_bpm": math.nan}, 1, {}, 0),
        ("increased for up to 10 min is amber", {"increased_min": 3}, 1, {"increased_min": 0}, 0),
        ("a deceleration of 3 min is red", {"longest_deceleration_min": 3}, 2, {"longest_deceleration_min": 2.9}, 0),
        ("two amber features are pathological", {"baseline_bpm": 105, "reduced_min": 35}, 2,
         {"baseline_bpm": 105, "baseline_rise_bpm": 20}, 1),
    ],
    "nichd-2008": [
        ("baseline is rounded to 5 bpm", {"baseline_bpm": 163}, 1, {"baseline_bpm": 162}, 0),
        ("bradycardia is category II", {"baseline_bpm": 107}, 1, {"baseline_bpm": 108}, 0),
        ("marked variability is category II", {"variability_bpm": 26}, 1, {"variability_bpm": 25}, 0),
        ("a short sinusoidal pattern is category II", {"sinusoidal_min": 10}, 1, {"sinusoidal_min": 9}, 0),
        ("category I has moderate variability", {"variability_bpm": 5}, 1, {"variability_bpm": 6}, 0),
        ("category I has no late or variable decelerations", {"variable": 1}, 1, {"repetitive_early_min": 30}, 0),
        ("prolonged from 2 min", {"longest_deceleration_min": 2}, 1, {"longest_deceleration_min": 1.9}, 0),
        ("category III sinusoidal", {"sinusoidal_min": 20}, 2, {"sinusoidal_min": 19}, 1),
        ("category III absent variability with recurrent decelerations",
         {"variability_bpm": 1, "repetitive_late_or_variable_min": 15}, 2,
         {"variability_bpm": 4, "repetitive_late_or_variable_min": 15}, 1),
        ("category III absent variability with bradycardia",
         {"variability_bpm": 1, "baseline_bpm": 100}, 2, {"baseline_bpm": 90}, 1),
    ],
    "figo-1987": [
        ("baseline over 150", {"baseline_bpm": 151}, 1, {"baseline_bpm": 150}, 0),
        ("baseline over 170", {"baseline_bpm": 171}, 2, {"baseline_bpm": 170}, 1),
        ("baseline under 100", {"baseline_bpm": 99}, 2, {"baseline_bpm": 100}, 1),
        ("baseline under 110", {"baseline_bpm": 109}, 1, {"baseline_bpm": 110}, 0),
        ("variability over 25", {"variability_bpm": 26}, 1, {"variability_bpm": 25}, 0),
        ("variability 5 to 10 for over 40 min", {"narrow_min": 41}, 1, {"narrow_min": 40}, 0),
        ("variability under 5 for over 40 min", {"reduced_min": 41}, 2, {"reduced_min": 40}, 0),
        ("severe variable decelerations", {"severe_variable": 1}, 2, {"variable": 3}, 0),
        ("severe repeated early ones", {"severe_early": 2, "repetitive_early_min": 9}, 2, {"severe_early": 2}, 0),
        ("prolonged decelerations", {"longest_deceleration_min": 3.1}, 2, {"longest_deceleration_min": 3}, 0),
        ("late decelerations", {"repetitive_late_min": 9}, 2, {"late": 1}, 0),
        ("sinusoidal trace", {"sinusoidal_min": 20}, 2, {"sinusoidal_min": 19}, 0),
    ],
}
# fmt: on


@pytest.mark.parametrize(
    ("guideline", "meeting", "grade", "missing", "lesser"),
    [pytest.param(name, *row[1:], id=f"{name}: {row[0]}") for name, rows in CLAUSES.items() for row in rows],
)
def test_clause(guideline, meeting, grade, missing, lesser):
    found, reasons = GUIDELINES[guideline].judge(structs.replace(NORMAL, **meeting))
    assert found == grade
    assert reasons and "nan" not in " ".join(reasons).split()
    assert GUIDELINES[guideline].judge(structs.replace(NORMAL, **missing))[0] == lesser


@pytest.mark.parametrize("name", GUIDELINES)
def test_every_clause_is_the_one_that_decides_a_case_above(name):
    guideline, cases = GUIDELINES[name], [structs.replace(NORMAL, **row[1]) for row in CLAUSES[name]]
    for clause in guideline.clauses:
        without = structs.replace(guideline, clauses=tuple(each for each in guideline.clauses if each is not clause))
        assert any(without.judge(facts)[0] < guideline.judge(facts)[0] for facts in cases), clause.words


def nice(trace):
    last = indices(trace.read(guideline="nice-ng229"), "ctg_class")[-1]
    return last.values["class"], last.details["reasons"][0]


def test_nice_two_late_decelerations_among_many_contractions_are_red(paper):
    trace = paper(30, spread=2).contract()
    assert nice(trace.dips_at(trace.peaks_s[[4, 8]], 45, 45, 35)) == ("pathological", "late decelerations: 2 in 30 min")


@pytest.mark.parametrize(("seconds", "word"), [(75, "suspicious"), (35, "normal")])
def test_nice_long_variables_with_a_third_of_the_contractions_are_amber_after_30_minutes(paper, seconds, word):
    trace = paper(46, spread=2).contract()
    for peak_s in trace.peaks_s[2::3]:
        trace.dip(peak_s - 15, seconds, 28, 8)
    assert nice(trace)[0] == word


@pytest.mark.parametrize(
    ("sign", "times_s", "bpm"),
    [
        ("none", [-12, -6, 0, 8, 20, 28, 34, 40], [0, 14, 0, -40, -34, 0, 14, 0]),
        ("shoulders lost", [0, 8, 20, 28], [0, -40, -34, 0]),
        ("slow return", [-12, -6, 0, 6, 56], [0, 14, 0, -45, 0]),
        ("flat within", [-12, -6, 0, 5, 48, 53], [0, 14, 0, -40, -40, 0]),
    ],
)
def test_nice_concerning_features_of_short_variables(paper, sign, times_s, bpm):
    trace = paper(30, 155, spread=0.4).contract()
    for peak_s in trace.peaks_s[1:4]:
        trace.add([peak_s + t for t in (-12, -6, 0, 8, 20, 28)], [0, 14, 0, -40, -34, 0])
    for peak_s in trace.peaks_s[4:]:
        trace.add([peak_s + t for t in times_s], bpm)
    reasons = indices(trace.read(guideline="nice-ng229"), "ctg_class")[-1].details["reasons"]
    assert any("concerning features" in reason for reason in reasons) == (sign != "none")


def test_nice_a_contraction_of_two_minutes_is_hypertonus(paper):
    trace = paper(20).contract(300)
    trace.others["TOCO"] += np.interp(trace.t, [700, 740, 860, 900], [0, 55, 55, 0])
    word, reason = nice(trace)
    assert word == "suspicious" and reason.startswith("hypertonus")


def test_nice_a_slow_rise_counts_from_the_start_of_monitoring(paper):
    word, reason = nice(paper(150, 125).add([900, 9000], [0, 26]))
    assert word == "suspicious" and reason.startswith("baseline has risen by 2")


def classes(events):
    return {round(e.t / 60): e.values["figo"] for e in indices(events, "ctg_class")}


def test_figo_reduced_variability_turns_pathological_after_50_minutes_and_loss_does_not_put_that_off(paper):
    trace = paper(62, spread=0.6)
    trace.fhr[trace.during(1200, 1500)] = 0
    events = trace.read()
    assert [classes(events)[minute] for minute in (15, 50, 51)] == ["suspicious", "suspicious", "pathological"]
    (alarm,) = started(events, "ctg_pathological")
    assert alarm.evidence["reasons"] == ["variability under 5 bpm for 51 min"]


def test_figo_late_decelerations_turn_pathological_after_30_minutes_and_recover(paper):
    trace = paper(85).contract()
    figo = classes(trace.dips_at(trace.peaks_s[4:17], 45, 45, 35).read())
    assert [figo[minute] for minute in (12, 30, 42, 46, 70, 85)] == [
        *("normal", "suspicious", "suspicious", "pathological", "suspicious", "normal")
    ]


@pytest.mark.parametrize("guideline", ["figo-2015", "nice-ng229", "figo-1987"])
def test_a_pathological_class_steps_down_through_20_minutes_of_suspicious(paper, guideline):
    found = indices(paper(55).dip(600, 400, 50).read(guideline=guideline), "ctg_class")[15:]
    runs = [(word, len(list(run))) for word, run in itertools.groupby(e.values["class"] for e in found)]
    assert [word for word, _ in runs] == ["pathological", "suspicious", "normal"] and runs[1][1] == 20
    assert found[runs[0][1] + 4].details["reasons"][-1].startswith("recovering from 5 min ago: a deceleration of 6")


def test_a_pathological_class_does_not_improve_while_much_of_the_signal_is_lost(paper):
    trace = paper(45).dip(600, 400, 50)
    trace.fhr[(trace.t > 1100) & (trace.t % 120 > 65)] = 0
    last = indices(trace.read(), "ctg_class")[-1]
    assert last.values["class"] == "pathological" and last.details["reasons"][0].startswith("too little signal")


def test_figo_decelerations_with_a_third_of_the_contractions_are_not_repetitive(paper):
    trace = paper(60).contract()
    assert set(classes(trace.dips_at(trace.peaks_s[2::3], 45, 45, 35).read()).values()) == {None, "normal"}


def test_figo_reduced_variability_for_3_minutes_within_a_deceleration(paper):
    trace = paper(20).dip(600, 250, 45)
    trace.fhr[trace.during(610, 840)] = 95
    assert "within a deceleration" in started(trace.read(), "ctg_pathological")[0].evidence["reasons"][0]
    assert not started(paper(20).dip(600, 250, 45).read(), "ctg_pathological")


@pytest.mark.parametrize(
    ("guideline", "word", "alarms"),
    [("figo-2015", "suspicious", 0), ("nice-ng229", "pathological", 1), ("nichd-2008", "II", 0)],
)
def test_the_chosen_guideline_gives_the_class_and_the_alarm_and_figo_stays(paper, guideline, word, alarms):
    events = paper(22, 168).read(guideline=guideline)
    last = indices(events, "ctg_class")[-1]
    assert (last.values["figo"], last.values["class"], last.validity) == ("suspicious", word, "valid")
    assert last.details["reasons"] == ["baseline 168 bpm is over 160"]
    assert len(started(events, "ctg_pathological")) == alarms


def test_a_class_says_when_loss_makes_it_doubtful_or_unknown(paper):
    trace = paper(40)
    trace.fhr[trace.t >= 1500] = 0
    by_minute = {e.t / 60: e for e in indices(trace.read(), "ctg_class")}
    assert [by_minute[minute].validity for minute in (25, 29, 34)] == ["valid", "questionable", "unavailable"]
    assert by_minute[34].values["figo"] is None


def test_figo_late_decelerations_with_reduced_variability_turn_pathological_after_20_minutes(paper):
    trace = paper(45, spread=0.7).contract()
    (alarm,) = started(trace.dips_at(trace.peaks_s[4:], 45, 45, 25).read(), "ctg_pathological")
    assert alarm.at == pytest.approx(780 + 1200, abs=240)
    assert alarm.evidence["reasons"][0].endswith("with reduced variability")
