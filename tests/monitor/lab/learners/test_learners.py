import numpy as np
import pytest
from scipy import stats
from sklearn.neighbors import KNeighborsClassifier
from sklearn.utils.estimator_checks import check_estimator

from dsp import InputError, model_kinds, models
from monitor.lab.bench.evaluation import NO_CARD, nested
from monitor.lab.bench.recipe import Data, Recipe
from monitor.lab.learners import catalog, networks
from monitor.lab.learners.c45 import C45Classifier, best_split, feared_errors
from monitor.lab.learners.convolution import ConvolutionalClassifier, arrays_of, require_torch
from monitor.lab.learners.selectors import GeneticSelector, TTestSelector
from monitor.lab.metrics import auc

QUICK = {
    "logistic": ["C=1"],
    "knn": ["n_neighbors=1,5"],
    "mlp": ["alpha=0.1", "max_iter=30"],
    "mlp-lm": ["hidden_layer_sizes=4x3", "max_iter=15"],
    "mlp-ga": ["hidden_layer_sizes=8", "population=24", "generations=20"],
    "forest": ["n_estimators=10"],
    "cnn": ["kernels=4x3", "channels=4", "dense=16", "epochs=12", "learning_rate=0.02", "batch_size=64"],
}
SELECTIONS = ["t-test:0.05", "forward:1", "backward:7", "genetic:1", "pca:4"]


def recipe(learner, **options):
    return Recipe.parse(learner, QUICK.get(learner, ()), **options)


def cohort(subjects=60, rows=3, features=8, effect=0.0, seed=0):
    """A subject's rows are nearly copies, so any leak across folds gives the label away."""
    random = np.random.default_rng(seed)
    truth = random.permutation(subjects) % 2 == 1
    x = random.normal(size=(subjects, features))
    x[:, 2:4] += effect * truth[:, None]
    x = (x.repeat(rows, axis=0) + 0.01 * random.normal(size=(subjects * rows, features))) * 10 + 50
    return Data(x, truth.repeat(rows), np.arange(subjects).repeat(rows), [f"f{k}" for k in range(features)])


@pytest.mark.parametrize(
    "estimator",
    [
        networks.MarquardtClassifier((4,), max_iter=15),
        networks.MarquardtRegressor((4,), max_iter=15),
        networks.GeneticClassifier((6,), population=24, generations=25),
        networks.ExtremeLearningMachine(20),
        networks.RbfNetwork(8),
        C45Classifier(),
        ConvolutionalClassifier((2,), (4,), 1, dense=16, batch_size=100, epochs=8, learning_rate=0.05),
        TTestSelector(),
        GeneticSelector(networks.ExtremeLearningMachine(3, random_state=0), cv=2, population=3, generations=2),
        catalog.Neighbours(),
    ],
    ids=lambda estimator: type(estimator).__name__,
)
def test_our_estimators_pass_the_checks_of_scikit_learn(estimator):
    results = check_estimator(estimator, on_skip=None, on_fail=None)
    assert len(results) > 40
    assert [(each["check_name"], each["exception"]) for each in results if each["status"] == "failed"] == []


@pytest.mark.parametrize(
    ("learner", "changes"),
    [(name, QUICK.get(name, [])) for name in catalog.LEARNERS]
    + [("svm", [f"kernel={kernel}"]) for kernel in ("linear", "poly", "sigmoid")]
    + [("mlp", [f"activation={name}", "hidden_layer_sizes=4x3", "max_iter=20"]) for name in ("relu", "logistic")],
)
def test_a_model_file_judges_as_the_estimator_that_it_came_from(learner, changes):
    train, test, made = cohort(effect=1.5), cohort(effect=1.5, seed=1), Recipe.parse(learner, changes, select="pca:6")
    train.x[::7, 1] = test.x[::5, 2] = np.nan
    inputs, settings = made.inputs(train), made.candidates[-1]
    made.plain(train, inputs, settings).model(NO_CARD, train.names).save("model.npz")
    model = models.load("model.npz")
    with pytest.warns() if learner == "mlp" else np.errstate():
        estimator = catalog.estimator(learner, **settings).fit(inputs(train.x), train.truth)
    if hasattr(estimator, "decision_function"):
        assert model.logit(test.x) == pytest.approx(estimator.decision_function(inputs(test.x)), abs=1e-6)
    else:  # a share of votes is drawn in to 1 to 99 %
        wanted = estimator.predict_proba(inputs(test.x))[:, 1]
        assert model.predict(test.x) == pytest.approx(wanted if learner == "mlp" else 0.01 + 0.98 * wanted, abs=1e-6)


@pytest.mark.parametrize(("kernels", "channels", "pool"), [((7, 1, 5), (3,), 2), ((6, 2), (5, 2), 3), ((2,), (4,), 1)])
def test_convolution_without_torch_equals_torch(kernels, channels, pool):
    torch, x = require_torch(), np.random.default_rng(0).normal(size=(5, 47))
    network = ConvolutionalClassifier(kernels, channels, pool).network(47, 1).double().eval()
    assert model_kinds.convolved(arrays_of(network), x) == pytest.approx(
        network(torch.tensor(x[:, None])).tolist() @ np.ones(1)
    )


def test_the_jacobian_equals_finite_differences():
    random, sizes = np.random.default_rng(0), (3, 4, 3, 2)
    weights, x = random.normal(size=39), random.normal(size=(6, 3))

    def outputs(weights):
        return networks._activities(networks._unpacked(weights, sizes), x, "tanh")[-1].ravel()

    slopes = [(outputs(weights + step) - outputs(weights - step)) / 2e-6 for step in 1e-6 * np.eye(39)]
    assert networks.jacobian(networks._unpacked(weights, sizes), x) == pytest.approx(np.transpose(slopes), abs=1e-6)


def test_levenberg_marquardt_fits_a_sine_closely():
    x = np.linspace(-3, 3, 80)[:, None]
    network = networks.MarquardtRegressor((6,), validation_fraction=0, random_state=0).fit(x, np.sin(2 * x[:, 0]))
    assert network.predict(x) == pytest.approx(np.sin(2 * x[:, 0]), abs=0.03)


def test_c45_fears_the_errors_of_quinlans_example():
    assert feared_errors(np.array([6, 9, 1]), np.zeros(3), 0.25) / [6, 9, 1] == pytest.approx(
        [0.206, 0.143, 0.75], abs=1e-3
    )


def test_c45_splits_by_gain_ratio_where_the_gain_alone_would_not():
    truth = np.arange(200) < 100
    even = np.r_[np.arange(100) < 80, np.arange(100) < 20]  # gain 0.278 bit, ratio 0.278
    pure = np.r_[np.arange(100) < 43, np.zeros(100)]  # gain 0.258 bit, ratio 0.344
    weak = np.r_[np.arange(100) < 55, np.arange(100) < 45]
    assert best_split(np.c_[even, pure, weak], np.eye(2)[truth.astype(int)], 2) == (1, 0.5)


def test_c45_prunes_a_split_that_changes_no_verdict():
    x = np.repeat([0.0, 1, 2], 100)[:, None]
    truth = np.r_[np.zeros(100), np.arange(100) < 70, np.ones(100)]
    tree = C45Classifier().fit(x, truth)
    assert len(tree.links_) == 5
    assert len(set(tree.apply(x))) == 2


def test_the_t_test_is_students():
    data = cohort(rows=1, effect=1.5)
    wanted = stats.ttest_ind(data.x[data.truth], data.x[~data.truth]).pvalue
    assert TTestSelector().fit(data.x, data.truth).pvalues_ == pytest.approx(wanted)


def test_a_genetic_search_beats_all_features():
    data = cohort(100, 1, 16, effect=2)
    kept = GeneticSelector(KNeighborsClassifier(), population=10, generations=3, random_state=0).fit(data.x, data.truth)
    assert kept.get_support()[2:4].all() and not kept.get_support().all()


@pytest.mark.parametrize("select", ["t-test:0.001", "forward:2", "backward:2", "forward", "backward"])
def test_a_selector_finds_the_features_that_matter(select):
    inputs = recipe("elm", select=select).inputs(cohort(200, 1, 5, effect=1.5))
    assert {2, 3} <= set(inputs.columns) and len(inputs.columns) < 5


@pytest.mark.parametrize(("scaling", "measures"), [("z-score", (np.mean, np.std)), ("min-max", (np.min, np.max))])
def test_scaling(scaling, measures):
    data = cohort()
    data.x[:, 0] = 800 + 1e-13 * (data.x[:, 0] > 50)
    z = recipe("knn", scaling=scaling).inputs(data)(data.x)
    assert [measure(z[:, 1:], axis=0) for measure in measures] == pytest.approx(np.outer([0, 1], np.ones(7)), abs=1e-9)
    assert np.abs(z[:, 0]).max() < 1e-9


def held_out_auc(made, data):
    return auc(data.truth, nested(made, data, 3)[0])


@pytest.mark.parametrize("learner", catalog.LEARNERS)
def test_a_learner_finds_an_effect_and_scores_chance_once_the_labels_are_shuffled(learner):
    data = cohort(90, 2, effect=3)
    assert held_out_auc(recipe(learner), data) > 0.85
    data.truth = np.random.default_rng(1).permutation(data.truth[::2]).repeat(2)
    assert held_out_auc(recipe(learner), data) == pytest.approx(0.5, abs=0.18)  # 3 SD


@pytest.mark.parametrize("select", SELECTIONS)
def test_a_selector_scores_chance_with_shuffled_labels(select):
    data = cohort(90, 2, effect=3)
    data.truth = np.random.default_rng(1).permutation(data.truth[::2]).repeat(2)
    made = Recipe.parse("elm", ["units=60", "alpha=0.01"], select=select)
    assert held_out_auc(made, data) == pytest.approx(0.5, abs=0.18)


def test_the_leaks_that_these_tests_look_for_would_show():
    data = cohort(90, 3)
    assert held_out_auc(recipe("knn"), Data(data.x, data.truth, np.arange(270), data.names)) > 0.85
    wide, made = cohort(60, 1, 2000), recipe("logistic", select="t-test:0.02")
    assert held_out_auc(made, wide) < 0.7
    wide.x = made.inputs(wide)(wide.x)
    assert held_out_auc(recipe("logistic"), wide) > 0.9


@pytest.mark.parametrize("select", SELECTIONS[:2] + SELECTIONS[-1:])
def test_a_prediction_depends_on_nothing_else_in_its_fold(select):
    data, made = cohort(30, 2, 5, effect=1), Recipe.parse("elm", ["units=10"], select=select)
    before, fold, _ = nested(made, data, 3)
    assert all(len(set(fold[data.subjects == subject])) == 1 for subject in range(30))
    kept, *others = np.flatnonzero(fold == 1)
    data.x[others] = np.random.default_rng(0).normal(0, 1000, data.x[others].shape)
    assert nested(made, data, 3)[0][kept] == before[kept]


def test_probabilities_are_calibrated_although_cases_are_rare():
    data, new = (cohort(3000, 1, 4, effect=1, seed=seed) for seed in (0, 1))
    data, new = (each[~each.truth | (np.arange(3000) % 5 == 0)] for each in (data, new))
    risk = Recipe.parse("svm", ["C=1"]).fit(data[:600]).model(NO_CARD, data.names).predict(new.x)
    for rows in (risk < 0.15, risk >= 0.15):
        assert risk[rows].mean() == pytest.approx(new.truth[rows].mean(), abs=0.06)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"learner": "svn"}, "did you mean svm"),
        ({"changes": ["neighbors=3"]}, "did you mean n_neighbors"),
        ({"changes": ["n_neighbors=2.5"]}, "must be a whole number above 0"),
        ({"changes": ["n_neighbors"]}, "must be a whole number above 0"),
        ({"learner": "svm", "changes": ["C=nan"]}, "must be above 0"),
        ({"scaling": "minmax"}, "did you mean min-max"),
        ({"select": "t-test:5"}, "takes a p-value"),
        ({"select": "forward:x"}, "takes a count of features"),
        ({"learner": "mlp-lm", "changes": ["hidden_layer_sizes=900"]}, "over the limit of 5000"),
    ],
)
def test_a_wrong_recipe_is_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        Recipe.parse(**{"learner": "knn"} | arguments).fit(cohort())
