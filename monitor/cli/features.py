"""`bedside features`."""

import functools
import os
import shutil
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Annotated, Any

import msgspec
from typer import Argument, Option

from dsp.errors import InputError
from monitor.cli.shared import batch, flags
from monitor.config.sources import blaming, open_recording
from monitor.console import announcing_compilation, progress, say
from monitor.offline import cohort
from monitor.offline.receipts import Outcome, Store, model_digests


class _Task(batch.Reading, kw_only=True):
    indices: list[str]
    last: bool


def _extract(task: _Task, spec: str, target: Path) -> Outcome:
    """Write a recording's rows as JSON lines. The value is its columns, with the types that occur in each."""
    from monitor.lab.bench.extract import Extractor

    recording, columns = open_recording(spec, task.options), dict[str, set[type]]()
    try:
        with blaming(spec), announcing_compilation(), open(target, "wb") as file:
            extractor = Extractor(recording, task.indices, task.bed_config(recording), task.last)
            models = model_digests(extractor.bed.config.analysis)
            for row in extractor.rows(task.duration_s):
                file.write(msgspec.json.encode(row) + b"\n")
                for name, value in row.items():
                    columns.setdefault(name, set()).add(type(value))
    except InputError as error:
        return Outcome(notes=recording.notes, error=str(error))
    types = [(name, sorted(kind.__name__ for kind in kinds - {type(None)})) for name, kinds in columns.items()]
    return Outcome(types, recording.notes, models=models)


def _resumed(task: _Task, store: Store, spec: str) -> Outcome:
    return store.once(functools.partial(_extract, task), spec, store.slot(spec, ".rows"))


def _rows(store: Store, specs: Sequence[str]) -> Iterator[dict[str, Any]]:
    for spec in specs:
        with open(store.slot(spec, ".rows"), "rb") as file:
            yield from ({"record": batch.stem(spec)} | msgspec.json.decode(line) for line in file)


def features(
    files: Annotated[list[str], Argument(metavar="FILE...", help="Recordings, or sim:NAME.")],
    index: Annotated[str, Option(metavar="A,B", help="The indices to table, such as hrv or ctg_features.")],
    out: Annotated[Path, Option(metavar="FILE", help="The table: .csv or .parquet.")],
    last: Annotated[bool, Option("--last", help="Only each recording's last row.")] = False,
    format: flags.Format = None,
    rate: flags.Rate = None,
    unit: flags.Unit = None,
    channel: flags.Channels = None,
    start: flags.Start = None,
    sex: flags.Sex = None,
    age: flags.Age = None,
    paced: flags.Paced = False,
    weeks: flags.Weeks = None,
    config: flags.ConfigFile = None,
    duration: batch.Duration = None,
    jobs: batch.Jobs = None,
    scheduler: batch.Scheduler = None,
) -> None:
    """Table the features of recordings, from the live stages. An interrupted run resumes."""
    from monitor.lab.bench import extract, table

    flags.positive("--duration", duration)
    task = _Task(
        options=flags.source_options(format, rate, unit, channels=channel, start=start),
        config=flags.configuration(config),
        bed_flags=flags.bed_flags(None, sex, age, paced, weeks),
        duration_s=duration,
        indices=extract.index_names(index),
        last=last,
    )
    if table.is_parquet(out):
        table.parquet()
    elif out.suffix.lower() != ".csv" or out.is_dir():
        raise InputError(f"--out must be a file that ends in .csv or .parquet, not {out}")
    if os.path.realpath(out) in map(os.path.realpath, files):
        raise InputError(f"--out would overwrite the input {out}")
    files = batch.distinct(files if scheduler is None else task.for_cluster(files), "be the record {}; rename one")
    store, tally = task.store(out.with_name(f".{out.name}.resume"), files), batch.Tally(files)
    columns, good = {"record": {"str"}}, []
    with progress("Analysing", len(files)) as done:
        for spec, outcome in tally.watch(
            cohort.run(functools.partial(_resumed, task, store), files, jobs, scheduler, done)
        ):
            if outcome.error is None:
                good.append(spec)
                for name, types in outcome.value:
                    columns.setdefault(name, set()).update(types)
    if good:
        with blaming(out):
            (table.write_parquet if table.is_parquet(out) else table.write_csv)(
                store.slot(files[0], ".table"), columns, _rows(store, good)
            )
            store.slot(files[0], ".table").replace(out)
        say(f"{out} has {len(columns)} columns for {len(good)} of {len(files)} recordings")
    tally.close(store)
    shutil.rmtree(store.folder, ignore_errors=True)  # the rows of recordings that are no longer asked for
