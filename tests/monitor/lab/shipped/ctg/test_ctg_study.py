from collections import Counter

import numpy as np
import pytest

from dsp.errors import InputError
from dsp.models import shipped
from monitor.lab.shipped.ctg import experts as ctg_experts
from monitor.lab.shipped.ctg import study as ctg
from monitor.offline.analyze import analyze
from support import indices


def cohort(effect):
    random = np.random.default_rng(0)
    x = random.normal(size=(300, 30))
    ph = 7.2 + 0.12 * (np.sqrt(1 - effect**2) * random.normal(size=300) - effect * x[:, 0])
    rows = [{f"x{k}": value for k, value in enumerate(row)} for row in x]
    return [ctg.Labour("", p, 1.0, row, row, None, Counter()) for p, row in zip(ph, rows, strict=True)], list(rows[0])


def test_cross_validation_finds_a_true_effect_and_none_in_noise():
    true, noise = (ctg.cross_validate(*cohort(effect), repeats=1)["at_end"]["ph_under_7.05"] for effect in (0.9, 0))
    assert true["auc"] > 0.88
    assert noise["auc_95"][0] < 0.5


def test_the_study_trains_on_the_features_of_the_live_stage(data):
    header = data / "ctu-uhb" / "1003.hea"
    labour = ctg.read_labour(header, thesis=True)
    live = indices(analyze(header, only="ctg-risk", strict=True), "ctg_features")[-1].values
    assert labour.ph == 7.2
    assert labour.at_end == pytest.approx({k: np.nan if v is None else v for k, v in live.items()}, nan_ok=True)
    assert shipped("acidemia").card.features == ctg.FEATURES


def test_too_few_cases_are_refused(tmp_path):
    (tmp_path / "ctu-uhb").mkdir()
    with pytest.raises(InputError, match="fewer than"):
        ctg.rebuild(tmp_path, tmp_path)


def test_events_match_one_to_one_and_not_where_the_signal_is_lost():
    lost = np.arange(2000) >= 1600
    wanted, found = [(0, 30), (40, 70), (100, 130), (420, 460)], [(10, 60), (127, 160), (410, 450)]
    assert ctg_experts.match(wanted, found, lost).tolist() == [1, 3, 2]
