"""`bedside analyze`."""

import contextlib
import functools
import math
import os
import tempfile
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Annotated, BinaryIO, Literal

import msgspec
from typer import Argument, Option

from dsp.errors import InputError
from dsp.events import to_json_lines
from monitor.bed import MAX_NAME, Bed
from monitor.cli.shared import batch, flags
from monitor.config.sources import blaming, open_recording
from monitor.console import announcing_compilation, event_file, progress, say
from monitor.offline import cohort
from monitor.offline.analyze import play
from monitor.offline.receipts import Outcome, Store, model_digests
from monitor.offline.sidecar import Sidecar

_FIRST_COLUMNS = ("file", "error")


class _Task(batch.Reading, kw_only=True):
    block_s: float | None
    gives: Literal["text", "row"] | None  # as the value of each outcome


def _analyze_one(
    task: _Task,
    spec: str,
    target: Path | None = None,
    events: BinaryIO | None = None,
    done: Callable[[float], None] | None = None,
) -> Outcome:
    from monitor.offline.figures import Figures  # these load Numba, which a cohort's parent does not need
    from monitor.offline.summary import Summary
    from monitor.offline.tally import Tally

    outcome = Outcome()
    try:
        with announcing_compilation(), contextlib.ExitStack() as stack:
            recording = open_recording(spec, task.options)
            outcome.notes = recording.notes
            stack.enter_context(blaming(spec))
            bed = Bed(recording.name[:MAX_NAME], recording, task.bed_config(recording))
            outcome.models = model_digests(bed.config.analysis)
            outcome.notes += [f"its channels do not allow {x}" for x in bed.config.only or () if x not in bed.analyses]
            files, tally = [events] if events else [], Tally(recording, msgspec.to_builtins(bed.config))
            for k, found in enumerate(play(bed, recording, task.block_s, task.duration_s)):
                if target and not k:
                    files.append(stack.enter_context(open(target, "wb")))
                for file in files:
                    file.write(to_json_lines(found))
                if task.gives:
                    tally.add(found)
                if done and recording.duration_s and recording.duration_s < math.inf:
                    done(bed.now_s / recording.duration_s)
            if task.gives and recording.format and os.path.exists(Sidecar(Path(spec), recording).path):
                outcome.notes.append("its corrections are not in this summary; `bedside report` applies them")
            if task.gives:
                tally.end_s = bed.now_s
                outcome.value = Figures(tally).row if task.gives == "row" else Summary(Figures(tally)).text(spec)
    except InputError as error:
        outcome.error = str(error)
    return outcome


def _target(out: Path, spec: str) -> Path:
    return out / f"{batch.stem(spec)}.jsonl"


def _resumed(task: _Task, store: Store, spec: str) -> Outcome:
    return store.once(functools.partial(_analyze_one, task), spec, _target(store.folder.parent, spec))


def _marked(task: _Task, spec: str, mark: Path) -> Outcome:
    """The receipt holds the row, so the result is an empty file."""
    mark.touch()
    return _analyze_one(task, spec)


def _resumed_row(task: _Task, store: Store, spec: str) -> Outcome:
    return store.once(functools.partial(_marked, task), spec, store.slot(spec, ".done"))


def _check_summary(path: Path, others: Iterable[str]) -> None:
    if path.suffix.lower() != ".csv" or path.is_dir():
        raise InputError(f"--summary must be a file that ends in .csv, not {path}")
    if os.path.realpath(path) in map(os.path.realpath, others):
        raise InputError(f"--summary would overwrite {path}, which is an input or --events")
    # `--summary *.csv` names a recording.
    with blaming(path), contextlib.suppress(FileNotFoundError), open(path, "rb") as file:
        if not ",".join(_FIRST_COLUMNS).encode("utf-8-sig").startswith(file.read(13)):
            raise InputError("it exists and is no summary; give --summary another name")


@contextlib.contextmanager
def _summary_file(path: Path) -> Iterator[Callable[[str, Outcome], None]]:
    """Takes each file's outcome. The table appears whole, at the end."""
    from monitor.outputs.export.tables import Spool

    def add(spec: str, outcome: Outcome) -> None:
        texts = {"file": spec, "error": outcome.error or "", "notes": "; ".join(outcome.notes)}
        spool.add({key: text.encode(errors="replace").decode() for key, text in texts.items()} | (outcome.value or {}))

    with contextlib.ExitStack() as stack:
        with blaming(path):
            path.parent.mkdir(parents=True, exist_ok=True)
            spool = Spool(stack.enter_context(tempfile.TemporaryFile(dir=path.parent)), _FIRST_COLUMNS)
        yield add
        with blaming(path):
            part = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix=".summary-", dir=path.parent)), "part")
            spool.write(part)
            part.replace(path)


def analyze(
    files: Annotated[list[str], Argument(metavar="FILE...", help="Recordings, or sim:NAME.")],
    out: Annotated[Path | None, Option(metavar="DIR", help="Write each file's events to DIR/<stem>.jsonl.")] = None,
    summary: Annotated[Path | None, Option(metavar="FILE.csv", help="Write a table with a row for each file.")] = None,
    events: flags.Events = None,
    only: flags.Only = None,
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
    block: Annotated[float | None, Option(metavar="SECONDS", help="Block length; it changes no result.")] = None,
    duration: batch.Duration = None,
    jobs: batch.Jobs = None,
    scheduler: batch.Scheduler = None,
) -> None:
    """Analyse recordings with the live pipeline and summarise them. With --out or --summary, a cut run resumes."""
    flags.positive("--block", block)
    flags.positive("--duration", duration)
    task = _Task(
        options=flags.source_options(format, rate, unit, channels=channel, start=start),
        config=flags.configuration(config),
        bed_flags=flags.bed_flags(only, sex, age, paced, weeks),
        block_s=block,
        gives="row" if summary else "text" if out is None and events is None else None,
        duration_s=duration,
    )
    if events in files:
        raise InputError(f"--events would overwrite the input {events}")
    if summary is not None:
        _check_summary(summary, [*files, events or "-"])
        files = list(dict.fromkeys(files))
    if scheduler is not None:
        if events is not None:
            raise InputError("--events is one stream, which a cluster cannot write; use --out with --scheduler")
        files = task.for_cluster(files)
    if out is not None:
        files = batch.distinct(files, "write {}.jsonl; use two --out folders")
        with blaming(out):
            out.mkdir(parents=True, exist_ok=True)
    tally, store = batch.Tally(files), None
    table = _summary_file(summary) if summary else contextlib.nullcontext()
    with table as add_row, event_file(events) as stream, progress("Analysing", len(files)) as done:
        outcomes: Iterable[Outcome]
        if stream is not None or (len(files) == 1 and scheduler is None):
            outcomes = (
                _analyze_one(
                    task, spec, out and _target(out, spec), stream, functools.partial(lambda k, x: done(k + x), k)
                )
                for k, spec in enumerate(files)
            )
        else:
            work = functools.partial(_analyze_one, task)
            if out is not None:
                work = functools.partial(_resumed, task, store := task.store(out / ".resume", files))
            elif summary is not None:
                store = task.store(summary.with_name(f".{summary.name}.resume"), files)
                work = functools.partial(_resumed_row, task, store)
            outcomes = cohort.run(work, files, jobs, scheduler, done)
        for spec, outcome in tally.watch(outcomes):
            if add_row:
                add_row(spec, outcome)
            elif outcome.value:
                print(outcome.value, flush=True)
    if summary:
        say(f"{summary} has the figures of {len(files) - len(tally.failed)} of {len(files)} files")
    tally.close(store)
