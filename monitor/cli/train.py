"""`bedside train`."""

import json
import shlex
from pathlib import Path
from typing import Annotated

from typer import Argument, Context, Option

from dsp.errors import InputError
from monitor.cli.shared import learning
from monitor.config.sources import blaming
from monitor.console import progress, say
from monitor.lab.shipped.studies import WITH_MODELS, study


def _rebuild(shipped: str, data: Path, out: Path) -> None:
    studies = [study(name, WITH_MODELS) for name in (WITH_MODELS if shipped == "all" else [shipped])]
    with blaming(out):
        out.mkdir(parents=True, exist_ok=True)
    for each in studies:
        each.rebuild(data, out)


def _command(context: Context) -> str:
    """As typed, but the same wherever the model is written."""
    words = ["bedside", "train", str(context.params["table"])]
    for name in sorted(set(learning.given(context)) - {"table", "out"}):
        value = context.params[name]
        for each in value if isinstance(value, list | tuple) else [value]:
            words += [f"--{name.rstrip('_')}", str(each)]
    return shlex.join([*words, "--out", "FILE"])


def train(
    context: Context,
    out: Annotated[Path, Option(metavar="FILE", help="The model file; with --shipped, their folder.")],
    table: Annotated[Path | None, Argument(metavar="TABLE", help="From `bedside features`.")] = None,
    task: learning.Task = None,
    labels: learning.Labels = None,
    label: learning.Label = "label",
    subject: learning.Subject = "subject",
    positive: learning.Positive = None,
    features: learning.Features = None,
    ignore: learning.Ignore = None,
    learner: learning.Learner = "logistic",
    set_: learning.Set = None,
    scaling: learning.Scaling = "z-score",
    select: learning.Select = "none",
    threshold: learning.Threshold = None,
    folds: learning.Folds = 5,
    seed: learning.Seed = 0,
    shipped: Annotated[str | None, Option(metavar="STUDY", help=f"Rebuild: {', '.join(WITH_MODELS)} or all.")] = None,
    data: learning.DataFolder = None,
) -> None:
    """Train a model for the bedside, and measure it with subjects kept apart."""
    if shipped is not None:
        learning.only(context, "--shipped", "shipped data out")
        return _rebuild(shipped, learning.databases("--shipped", data), out)
    from dsp import models
    from dsp.events import plain
    from monitor.lab.bench import dataset, evaluation, tasks
    from monitor.lab.bench.recipe import INNER_FOLDS, Recipe

    if table is None or task is None or data is not None:
        raise InputError(f"give a TABLE and a --task ({', '.join(tasks.TASKS)}), or else --shipped and --data")
    purpose, recipe = tasks.task(task), Recipe.parse(learner, set_ or (), scaling, select, seed)
    threshold = learning.threshold(threshold)
    learning.protect(out, table, labels)
    if out.is_dir() or not out.parent.is_dir():
        raise InputError(f"--out must name a file in a folder that exists, not {out}")
    request = dataset.Request(
        table=table, labels=labels, label=label, subject=subject, positive=positive, features=features, ignore=ignore
    )
    rows, _ = dataset.assemble(request, say, purpose)
    with progress("Training", folds + 1) as done:
        probability, fold, _ = evaluation.nested(recipe, rows, folds, done)
        fitted = recipe.fit(rows)
    figures = plain(evaluation.figures(rows, probability, threshold))
    card = models.Card(
        task=task,
        features=[],
        data=f"{table.name}: {figures['rows']} rows of {figures['subjects']} subjects",
        licence="that of its training data",
        split=f"{fold.max()} folds by subject, with every choice made in {INNER_FOLDS} inner folds",
        figures=figures,
        rebuild=_command(context),
        threshold=threshold,
        extra={"learner": learner, "settings": fitted.settings, "scaling": scaling, "selection": select},
    )
    model, part = fitted.model(card, rows.names), out.with_name(f".{out.name}.part")
    with blaming(out):
        try:
            model.save(part)
            models.for_task(task, purpose.offered(), str(part))  # as the bedside will
            part.replace(out)
        finally:
            part.unlink(missing_ok=True)
    print(json.dumps(figures | {"chosen": recipe.chosen(fitted), "features": model.card.features}, indent=2))
    if figures["auc_low"] <= 0.5:
        say("on subjects that it has not seen, this model is no better than chance")
    say(
        f"to use it, set {purpose.key} = {json.dumps(str(out), ensure_ascii=False)} under [analysis.{purpose.analysis}]"
    )
