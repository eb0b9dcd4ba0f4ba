"""The reruns' protocols, on made-up data whose answer is known. The reruns themselves take minutes."""

import numpy as np
import pytest
from sklearn.model_selection import LeaveOneGroupOut, cross_val_predict
from sklearn.neighbors import KNeighborsClassifier

from dsp.ctg.features import names
from dsp.twelve_lead import criteria
from dsp.twelve_lead.lvh import by_rules
from monitor.lab.bench.recipe import Data, Recipe
from monitor.lab.theses import apnea, ctg, lvh, paf, wavelet
from monitor.lab.theses.rows import text


def twins(subjects, features):
    """Noise, with two nearly equal records of each subject."""
    random = np.random.default_rng(0)
    x = random.normal(size=(subjects, features)).repeat(2, axis=0) + 0.01 * random.normal(size=(2 * subjects, features))
    return Data(x, np.arange(2 * subjects) < subjects, np.arange(subjects).repeat(2))


def test_the_quick_vote_is_that_of_scikit_learn():
    data = twins(20, 4)
    called = cross_val_predict(KNeighborsClassifier(5), data.x, data.truth, groups=data.subjects, cv=LeaveOneGroupOut())
    assert paf._votes(data.x, data.truth, data.subjects)[2] == np.mean(called == data.truth)


def test_the_published_paf_protocol_finds_much_in_noise_and_ours_nothing(monkeypatch):
    monkeypatch.setattr(paf, "_LEARNERS", {name: paf._LEARNERS[name] for name in ("kNN", "SVM")})
    data = twins(60, 12)
    assert min(paf._as_published(data, "z-score", True)) > 0.9
    assert paf._apart(data, "z-score", True) == pytest.approx(0.5, abs=0.17)


def test_a_t_test_on_all_labours_finds_much_in_noise_and_ours_nothing():
    data, recipe = twins(80, 1000)[::2], Recipe.parse("svm", ["C=1"], select="t-test")
    assert ctg._on_the_score(recipe, data) > 0.85
    assert ctg._nested(recipe, data) < 0.65


def test_the_93_features_are_the_live_stages():
    assert len(set(ctg.FEATURES) & set(names())) == 93


def test_the_level_of_a_band_is_learned_from_its_own_energy_and_not_from_another():
    energies = np.exp(np.random.default_rng(0).uniform(0, 3, (135, 2)))
    own, other = (Data(energies[:, [k]], np.log(energies[:, 0]).astype(int), np.arange(135)) for k in (0, 1))
    assert wavelet._apart(own, (4,)) > 0.9 and wavelet._as_published(own, (4,)) > 0.9
    assert wavelet._apart(other, (4,)) < 0.5


def test_all_16_apnea_models_run_and_those_of_respiration_say_that_they_are_synthetic():
    grades, night = np.arange(12) % 3, np.arange(12).repeat(20)
    truth = np.tile(np.arange(20), 12) < 8 * grades[night]
    data = Data(np.random.default_rng(0).normal(size=(240, 27)) + 9 * truth[:, None], truth, night)
    ((title, rows),) = apnea.tables(apnea.Sleep(data, night, grades, np.arange(12) < 6, data))
    assert [row[2:] for row in rows[1:]] == [("100 / 100",) * 2] * 8 + [("synthetic: 100",) * 2] * 8
    assert len({len(line) for line in text(title, rows).splitlines()[2:]}) == 1


def test_tuning_the_lvh_rule_flatters_it_on_its_own_sample():
    random, rows = np.random.default_rng(0), []
    for _ in range(200):
        inputs = {name: random.uniform(0, 2.2) * name.endswith("_mv") for name in criteria.INPUTS}
        rows.append(inputs | by_rules(inputs, "male")[0])
    ((_, table),) = lvh.tables(lvh.Ecgs(rows, np.arange(200) < 80, np.ones(200, bool), np.arange(200)))
    own, others = (sum(map(int, cell.split("/"))) for cell in table[-1][2:])
    assert own > 115 and others == pytest.approx(100, abs=12)
