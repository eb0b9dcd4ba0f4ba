"""`bedside evaluate`."""

import functools
import json
import re
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Context, Option

from dsp.errors import InputError
from dsp.events import plain
from monitor.cli.shared import batch, flags, learning
from monitor.config.sources import blaming, open_recording
from monitor.console import announcing_compilation, progress, say
from monitor.lab.shipped.studies import STUDIES, study
from monitor.offline import cohort
from monitor.offline.receipts import Outcome

if TYPE_CHECKING:
    from dsp.blocks import Array
    from monitor.lab.bench.recipe import Data

_ROWS = "files labels label subject positive threshold out"
_RECIPE = "task features ignore learner set_ scaling select folds seed"
_SCORING = "files annotations only format rate unit channel start config duration jobs"


def _show(figures: dict[str, Any]) -> str:
    print(text := json.dumps(plain(figures), indent=2), flush=True)
    return text


def _found(reading: batch.Reading, spec: str) -> Outcome:
    from monitor.bed import MAX_NAME, Bed
    from monitor.lab.bench.annotations import Found
    from monitor.offline.analyze import play

    recording, found = open_recording(spec, reading.options), Found()
    with blaming(spec), announcing_compilation():
        bed = Bed(recording.name[:MAX_NAME], recording, reading.bed_config(recording), strict=True)
        for events in play(bed, recording, None, reading.duration_s):
            found.add(events)
    found.end_s = bed.now_s
    return Outcome(found, recording.notes)


def _against_annotations(files: list[str], source: str, reading: batch.Reading, jobs: int | None) -> None:
    from monitor.lab.bench import annotations

    if re.fullmatch(r"\.?\w+", source) and not Path(source).is_file():
        files = list(dict.fromkeys(files))
        references = [annotations.from_wfdb(Path(spec).parent / batch.stem(spec), source.lstrip(".")) for spec in files]
    else:
        files, known = batch.distinct(files, "be the record {}; rename one"), annotations.from_table(Path(source))
        if lacking := [batch.stem(spec) for spec in files if batch.stem(spec).lower() not in known]:
            raise InputError(
                f"{source} has no row for {', '.join(lacking[:8])}; one without a kind says it has no events"
            )
        references = [known[batch.stem(spec).lower()] for spec in files]
    whole, records, tally = annotations.Score(), {}, batch.Tally(files)
    with progress("Analysing", len(files)) as done:
        outcomes = tally.watch(cohort.run(functools.partial(_found, reading), files, jobs, done=done))
        for (spec, outcome), reference in zip(outcomes, references, strict=True):
            if outcome.error is None:
                for score in (own := annotations.Score(), whole):
                    score.add(reference, outcome.value)
                records[spec] = own.figures()
    if records and not whole.figures():
        raise InputError("the annotations hold no beats, episodes or alarms")
    if records:
        _show(whole.figures() | {"records": records})
    tally.close()


def _report(
    rows: "Data", columns: dict[str, "Array"], probability: "Array", figures: dict[str, Any], out: Path | None
) -> None:
    text = _show(figures)
    if out is not None:
        from monitor.lab.bench import plots, table

        columns = columns | {
            "subject": rows.subjects,
            "label": rows.truth.astype(int),
            "probability": probability.round(6),
        }
        values = zip(*(column.tolist() for column in columns.values()), strict=True)
        with blaming(out):
            (out / "figures.json").write_text(text + "\n", encoding="utf-8")
            table.write_csv(out / "predictions.csv", columns, (dict(zip(columns, row, strict=True)) for row in values))
            plots.draw(out, figures, rows.truth, probability)


def evaluate(
    context: Context,
    files: Annotated[list[str] | None, Argument(metavar="TABLE | FILE...", help="Features, or recordings.")] = None,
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
    model: Annotated[Path | None, Option(metavar="FILE", help="Test this model on the table; train nothing.")] = None,
    out: Annotated[Path | None, Option(metavar="DIR", help="Also write predictions and plots.")] = None,
    annotations: Annotated[
        str | None, Option(metavar="EXT | FILE", help="Score recordings against WFDB annotations (atr) or a table.")
    ] = None,
    only: flags.Only = None,
    format: flags.Format = None,
    rate: flags.Rate = None,
    unit: flags.Unit = None,
    channel: flags.Channels = None,
    start: flags.Start = None,
    config: flags.ConfigFile = None,
    duration: batch.Duration = None,
    jobs: batch.Jobs = None,
    shipped: Annotated[str | None, Option(metavar="STUDY", help=f"Our figures: {', '.join(STUDIES)}.")] = None,
    thesis: Annotated[str | None, Option(metavar="NAME", help="Rerun ctg, paf, wavelet, apnea or lvh.")] = None,
    data: learning.DataFolder = None,
) -> None:
    """Measure a learner on subjects that it never saw, or the monitor against annotations."""
    if shipped is not None:
        learning.only(context, "--shipped", "shipped data")
        _show(study(shipped).validate(learning.databases("--shipped", data)))
        return
    if thesis is not None:
        from monitor.lab import theses
        from monitor.lab.theses.rows import text

        learning.only(context, "--thesis", "thesis data")
        for title, cells in theses.rerun(thesis, learning.databases("--thesis", data)):
            print(text(title, cells), flush=True)
        return
    if files and annotations is not None:
        learning.only(context, "--annotations", _SCORING)
        flags.positive("--duration", duration)
        reading = batch.Reading(
            options=flags.source_options(format, rate, unit, channels=channel, start=start),
            config=flags.configuration(config),
            bed_flags=flags.bed_flags(only, None, None),
            duration_s=duration,
        )
        _against_annotations(files, annotations, reading, jobs)
        return
    if not files or len(files) > 1:
        raise InputError("give one TABLE, or recordings with --annotations, or --shipped or --thesis with --data")
    from dsp import models
    from monitor.lab.bench import dataset, evaluation, tasks
    from monitor.lab.bench.recipe import Recipe

    learning.only(context, "--model" if model else "a table", f"{_ROWS} {'model' if model else _RECIPE}")
    recipe, trained = Recipe.parse(learner, set_ or (), scaling, select, seed), model and models.load(model)
    threshold, table = learning.threshold(threshold, trained.card.threshold if trained else 0.5), Path(files[0])
    if out is not None:
        learning.protect(out / "predictions.csv", table, labels)
        with blaming(out):
            out.mkdir(parents=True, exist_ok=True)
    request = dataset.Request(
        table=table, labels=labels, label=label, subject=subject, positive=positive, features=features, ignore=ignore
    )
    if trained:
        models.for_task(trained.card.task, tasks.task(trained.card.task).offered(), str(model))
        rows, keys = dataset.assemble(request, say, names=trained.card.features)
        evaluation.check(rows, 1)
        probability, more = trained.predict(rows.x), {}
    else:
        rows, keys = dataset.assemble(request, say, tasks.task(task) if task else None)
        with progress("Cross-validating", folds) as done:
            probability, keys["fold"], choices = evaluation.nested(recipe, rows, folds, done)
        more = {"features": list(rows.names), "chosen": choices}
    _report(rows, keys, probability, evaluation.figures(rows, probability, threshold) | more, out)
