"""Options that `train` and `evaluate` share."""

import os
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from dsp.errors import InputError

LEARNERS = "logistic, knn, svm, mlp, mlp-lm, mlp-ga, elm, rbf, forest, c45 or cnn"

Task = Annotated[str | None, Option("--task", help="What the model is for, such as apnea; it decides the features.")]
Labels = Annotated[Path | None, Option("--labels", metavar="FILE", help="Labels and subjects by record.")]
Label = Annotated[str, Option("--label", metavar="COLUMN", help="The column of labels.")]
Subject = Annotated[str, Option("--subject", metavar="COLUMN", help="The column that tells whose row it is.")]
Positive = Annotated[str | None, Option("--positive", metavar="A,B", help="The labels of cases, or a limit: '<7.05'.")]
Features = Annotated[str | None, Option("--features", metavar="A,B*", help="The columns to use; all by default.")]
Ignore = Annotated[str | None, Option("--ignore", metavar="A,B*", help="Columns not to use.")]
Learner = Annotated[str, Option("--learner", metavar="NAME", help=f"{LEARNERS}.")]
Set = Annotated[
    list[str] | None, Option("--set", metavar="NAME=A,B", help="A learner's setting, or some to choose from.")
]
Scaling = Annotated[str, Option("--scaling", metavar="NAME", help="z-score, min-max or none.")]
Select = Annotated[str, Option("--select", metavar="NAME[:N]", help="t-test, forward, backward, genetic or pca.")]
Threshold = Annotated[
    float | None, Option("--threshold", metavar="P", help="From here on it is a case; 0.5 by default.")
]
Folds = Annotated[int, Option("--folds", min=3, metavar="N", help="Outer folds of subjects.")]
Seed = Annotated[int, Option("--seed", min=0, max=2**31, metavar="N", help="Of the folds and the learner.")]
DataFolder = Annotated[Path | None, Option("--data", metavar="DIR", help="The folder that holds the databases.")]


def threshold(value: float | None, usual: float = 0.5) -> float:
    if value is not None and not 0 < value < 1:
        raise InputError(f"--threshold must be between 0 and 1, not {value:g}")
    return usual if value is None else value


def given(context: Any) -> list[str]:
    """The parameters that the user typed."""
    return [name for name in context.params if context.get_parameter_source(name).name == "COMMANDLINE"]


def only(context: Any, mode: str, allowed: str) -> None:
    """An option that would be passed over in silence is a mistake."""
    if extra := [name for name in given(context) if name not in allowed.split()]:
        what = "a file" if extra[0] in ("table", "files") else f"--{extra[0].rstrip('_')}"
        raise InputError(f"{what} does not go with {mode}")


def databases(mode: str, data: Path | None) -> Path:
    if data is None or not data.is_dir():
        raise InputError(f"{mode} needs --data, the folder that holds the databases")
    return data


def protect(out: Path, *inputs: Path | None) -> None:
    if os.path.realpath(out) in [os.path.realpath(path) for path in inputs if path]:
        raise InputError(f"--out would overwrite the input {out}")
