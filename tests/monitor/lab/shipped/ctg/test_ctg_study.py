import numpy as np
import pytest

from dsp import Alarm
from dsp.ctg.reading import FEATURES
from dsp.errors import InputError
from dsp.models import shipped
from monitor.lab.shipped.ctg import experts as ctg_experts
from monitor.lab.shipped.ctg import reading
from monitor.lab.shipped.ctg import study as ctg
from monitor.lab.shipped.ctg.labours import Window
from monitor.offline.analyze import analyze
from support import indices


def cohort(effect):
    random = np.random.default_rng(0)
    x = random.normal(size=(300, 30))
    ph = 7.2 + 0.12 * (np.sqrt(1 - effect**2) * random.normal(size=300) - effect * x[:, 0])
    rows = [{f"x{k}": value for k, value in enumerate(row)} for row in x]
    return [ctg.Labour("", p, 1.0, row, row) for p, row in zip(ph, rows, strict=True)], list(rows[0])


def test_cross_validation_finds_a_true_effect_and_none_in_noise():
    true, noise = (ctg.cross_validate(*cohort(effect), repeats=1)["at_end"]["ph_under_7.05"] for effect in (0.9, 0))
    assert true["auc"] > 0.88
    assert noise["auc_95"][0] < 0.5


def test_the_study_trains_on_the_features_of_the_live_stage(data):
    header = data / "ctu-uhb" / "1003.hea"
    labour = ctg.read_labour(header, thesis=True)
    events = analyze(header, only="ctg-risk", strict=True)
    live = indices(events, "ctg_features")[-1].values
    assert labour.ph == 7.2
    assert labour.at_end == pytest.approx({k: np.nan if v is None else v for k, v in live.items()}, nan_ok=True)
    (at_30min,) = [e.values for e in indices(events, "ctg_features") if e.t == 1800]
    assert labour.windows[0].features == pytest.approx({name: at_30min[name] for name in FEATURES})
    assert shipped("acidemia").card.features == ctg.FEATURES


def test_too_few_cases_are_refused(tmp_path):
    (tmp_path / "ctu-uhb").mkdir()
    with pytest.raises(InputError, match="fewer than"):
        ctg.rebuild(tmp_path, tmp_path)


def test_events_match_one_to_one_and_not_where_the_signal_is_lost():
    lost = np.arange(2000) >= 1600
    wanted, found = [(0, 30), (40, 70), (100, 130), (420, 460)], [(10, 60), (127, 160), (410, 450)]
    assert ctg_experts.match(wanted, found, lost).tolist() == [1, 3, 2]


def graded(effect):
    """Labours of three half hours that are nearly the same, so a split by row would find them again."""
    random, labours = np.random.default_rng(0), []
    for k in range(200):
        grade = 2.0 * (k % 4 < 2)
        x = random.normal(size=len(FEATURES)) + effect * grade
        rows = [dict(zip(FEATURES, x + random.normal(0, 0.01, len(x)), strict=True)) for _ in range(3)]
        windows = [Window(1800 + 600 * n, row, grade) for n, row in enumerate(rows)]
        labours.append(ctg.Labour(str(k), 7.2, 1.0, {}, {}, windows=windows))
    return labours, {each.name: "pathological" if each.windows[0].grade else "normal" for each in labours}


def test_the_reading_is_measured_with_labours_apart():
    aucs = []
    for labours, votes in (graded(0.4), graded(0)):
        aucs.append(reading.figures(labours, reading.Windows(labours), votes)["shipped"]["all"]["auc_against_normal"])
    assert aucs[0] > 0.95 and aucs[1] < 0.62


def test_the_shipped_reading_learns_nothing_from_the_votes():
    labours, votes = graded(0.4)
    turned = {name: "normal" if vote == "pathological" else "pathological" for name, vote in votes.items()}
    figures = reading.figures(labours, reading.Windows(labours), turned)
    assert (
        figures["shipped"]["all"]["auc_against_normal"]
        < 0.05
        < 0.95
        < figures["trained_on_the_votes"]["auc_against_normal"]
    )


def test_the_burden_counts_each_alarm_once_and_a_technical_one_not_as_a_high_one():
    def alarm(code, priority, category):
        fields = {"phase": "end", "state": "inactive", "acknowledged": False, "message": "", "evidence": {}}
        return Alarm(t=0, at=0, id=code, code=code, priority=priority, category=category, **fields)

    labours = [
        ctg.Labour("", 7.3, 1.5, {}, {}, alarms=[alarm("fhr_low", "high", "physiological")]),
        ctg.Labour(
            "", 7.3, 0.5, {}, {}, alarms=[alarm("lost", "high", "technical"), alarm("toco", "low", "technical")]
        ),
    ]
    assert list(ctg.alarm_burden(labours)["all"].values()) == [0.5, 1.0, 50]
