"""From rows to a model: filling, scaling, selection, tuning and calibration, all from the rows given and no others."""

import warnings
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from msgspec import Struct, structs
from sklearn.decomposition import PCA
from sklearn.exceptions import ConvergenceWarning
from sklearn.feature_selection import SequentialFeatureSelector
from sklearn.linear_model import LogisticRegression
from sklearn.preprocessing import MinMaxScaler, StandardScaler

from dsp.blocks import Array
from dsp.errors import InputError
from dsp.model_kinds import prepared
from dsp.models import KINDS, Card, Model
from monitor.lab.folds import Folds, deal, splits
from monitor.lab.learners import catalog
from monitor.lab.learners.selectors import GeneticSelector, TTestSelector, mean_recall
from monitor.lab.metrics import auc
from monitor.settings import unknown

INNER_FOLDS = 3
SCALINGS = ("z-score", "min-max", "none")
# Each with what the number after its colon means.
SELECTIONS = {
    "none": "",
    "t-test": "a p-value",
    "forward": "a count of features",
    "backward": "a count of features",
    "genetic": "a count of generations",
    "pca": "a count of components or a share of the variance",
}
_LEAST_SLOPE = 0.05  # log odds for each SD of the score: a model that learned nothing is not turned round


class Data(Struct):
    """NaN in `x` is a missing value."""

    x: Array
    truth: Array
    subjects: Array
    names: Sequence[str] = ()

    def __getitem__(self, rows: Any) -> "Data":
        return Data(self.x[rows], self.truth[rows], self.subjects[rows], self.names)

    def folds(self, count: int, seed: int = 0) -> Folds:
        return splits(deal(self.subjects, count, self.truth, seed))

    def by_row(self) -> "Data":
        """As if each row were another subject, which is how the theses split."""
        return structs.replace(self, subjects=np.arange(len(self.x)))


class Inputs(Struct):
    """What is done to a row before the learner sees it."""

    columns: Array
    arrays: dict[str, Array]

    def __call__(self, x: Array) -> Array:
        return prepared(self.arrays, x[:, self.columns])

    def only(self, kept: Array) -> "Inputs":
        return Inputs(self.columns[kept], {name: values[kept] for name, values in self.arrays.items()})


def scaled(x: Array, scaling: str) -> Inputs:
    """A missing value counts as the median."""
    known = np.isfinite(x)
    fill = np.nanmedian(np.where(known, x, np.where(known.any(axis=0), np.nan, 0.0)), axis=0)
    x, center, scale = np.where(known, x, fill), np.zeros(len(fill)), np.ones(len(fill))
    if scaling == "z-score":
        center, scale = (fitted := StandardScaler().fit(x)).mean_, fitted.scale_
    elif scaling == "min-max":
        center, scale = (fitted := MinMaxScaler().fit(x)).data_min_, 1 / fitted.scale_
    # A constant with rounding error must not be blown up.
    scale = np.where(np.ptp(x, axis=0) <= 1e-12 * np.abs(fill), 1.0, scale)
    return Inputs(np.arange(len(fill)), {"fill": fill, "center": center, "scale": scale})


def trained(estimator: Any, x: Array, y: Array) -> Any:
    """A limit on the iterations is a setting like any other, so reaching it is no news."""
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        return estimator.fit(x, y)


def _calibration(score: Array, truth: Array) -> Array:
    """Platt's slope and offset."""
    mean, spread = score.mean(), score.std() or 1.0
    fitted = LogisticRegression(C=10).fit((score[:, None] - mean) / spread, truth)
    slope = max(fitted.coef_[0, 0], _LEAST_SLOPE) / spread
    return np.array([slope, fitted.intercept_[0] - slope * mean])


class Fitted(Struct):
    """A model in the form in which the bedside runs it, so that what is measured is what is used."""

    inputs: Inputs
    kind: str
    arrays: dict[str, Array]
    settings: dict[str, Any]

    def score(self, x: Array) -> Array:
        """Above 0 where the learner itself would call a case."""
        return KINDS[self.kind](self.inputs.arrays | self.arrays, x[:, self.inputs.columns])

    def model(self, card: Card, names: Sequence[str]) -> Model:
        features = [names[k] for k in self.inputs.columns]
        return Model(structs.replace(card, kind=self.kind, features=features), self.inputs.arrays | self.arrays)


class Recipe(Struct):
    learner: str
    candidates: list[dict[str, Any]]  # its settings; the inner folds choose, and a wrapper searches with the first
    scaling: str = "z-score"
    selection: str = "none"
    amount: float | None = None
    seed: int = 0

    @classmethod
    def parse(
        cls, learner: str, changes: Sequence[str] = (), scaling: str = "z-score", select: str = "none", seed: int = 0
    ) -> Self:
        name, colon, text = select.partition(":")
        if scaling not in SCALINGS:
            raise unknown(f"--scaling {scaling}", scaling, SCALINGS)
        if name not in SELECTIONS:
            raise unknown(f"--select {name}", name, SELECTIONS)
        try:
            amount = float(text) if colon else None
        except ValueError:
            amount = 0.0
        if amount is not None:
            share, count = 0 < amount < 1, amount >= 1 and amount.is_integer()
            if not {"none": False, "t-test": share, "pca": share or count}.get(name, count):
                raise InputError(f"--select {name} takes {SELECTIONS[name] or 'nothing'} after its colon, not {text!r}")
        return cls(learner, catalog.candidates(learner, changes), scaling, name, amount, seed)

    @property
    def drops_features(self) -> bool:
        return self.selection not in ("none", "pca")

    def chosen(self, fitted: Fitted) -> dict[str, Any]:
        """The settings for which there was a choice."""
        return {key: value for key, value in fitted.settings.items() if any(c[key] != value for c in self.candidates)}

    def _selector(self, data: Data) -> Any:
        if self.selection == "t-test":
            return TTestSelector(self.amount or 0.05)
        learner, folds = (
            catalog.estimator(self.learner, self.seed, **self.candidates[0]),
            data.folds(INNER_FOLDS, self.seed),
        )
        if self.selection == "genetic":
            return GeneticSelector(learner, folds, generations=int(self.amount or 5), random_state=self.seed)
        # Without a count: forward while it gains, backward while it does not lose.
        count, gain = int(self.amount or 0) or "auto", 1e-3 if self.selection == "forward" else -1e-9
        return SequentialFeatureSelector(
            learner, n_features_to_select=count, tol=gain, direction=self.selection, scoring=mean_recall, cv=folds
        )

    def inputs(self, data: Data) -> Inputs:
        inputs = scaled(data.x, self.scaling)
        z = inputs(data.x)
        all_wanted = self.selection in ("forward", "backward") and (self.amount or 1) >= z.shape[1]
        if self.selection == "none" or all_wanted:
            return inputs
        if self.selection != "pca":
            return inputs.only(trained(self._selector(data), z, data.truth).get_support())
        amount = self.amount or 0.95
        pca = PCA(amount if amount < 1 else min(int(amount), *z.shape), svd_solver="full").fit(z)
        center = inputs.arrays["center"] + pca.mean_ * inputs.arrays["scale"]
        return Inputs(inputs.columns, inputs.arrays | {"center": center, "projection": pca.components_.T})

    def plain(self, data: Data, inputs: Inputs, settings: dict[str, Any]) -> Fitted:
        """With these settings, and not calibrated."""
        fitted = trained(catalog.estimator(self.learner, self.seed, **settings), inputs(data.x), data.truth)
        return Fitted(inputs, *catalog.LEARNERS[self.learner].freeze(fitted), settings)

    def held_out(self, data: Data, folds: Folds) -> Array:
        """For each candidate, every row's score from the fold that left it out."""
        scores = np.empty((len(self.candidates), len(data.x)))
        for train, test in folds:
            inputs = self.inputs(part := data[train])
            scores[:, test] = [self.plain(part, inputs, each).score(data.x[test]) for each in self.candidates]
        return scores

    def fit(self, data: Data) -> Fitted:
        """Inner folds choose the settings by AUC, and their scores give the calibration."""
        try:
            scores = self.held_out(data, data.folds(INNER_FOLDS, self.seed))
            best = int(np.argmax([auc(data.truth, each) for each in scores]))
            fitted = self.plain(data, self.inputs(data), self.candidates[best])
            fitted.arrays = fitted.arrays | {"calibration": _calibration(scores[best], data.truth)}
        except InputError:
            raise
        except (ValueError, MemoryError) as error:
            raise InputError(f"{self.learner} cannot be trained so: {str(error).strip().splitlines()[-1]}") from None
        return fitted
