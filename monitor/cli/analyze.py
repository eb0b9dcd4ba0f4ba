"""`bedside analyze`."""

import contextlib
import functools
import math
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Annotated, BinaryIO

from typer import Argument, Option

from dsp.errors import InputError
from dsp.events import to_json_lines
from monitor.bed import MAX_NAME, Bed
from monitor.cli.shared import batch, flags
from monitor.config.sources import blaming, open_recording
from monitor.console import announcing_compilation, event_file, progress
from monitor.offline import cohort
from monitor.offline.analyze import play
from monitor.offline.receipts import Outcome, Store, model_digests
from monitor.offline.summary import Summary


class _Task(batch.Reading, kw_only=True):
    block_s: float | None


def _analyze_one(
    task: _Task,
    spec: str,
    target: Path | None = None,
    events: BinaryIO | None = None,
    done: Callable[[float], None] | None = None,
) -> Outcome:
    outcome = Outcome()
    summary = Summary() if events is None and target is None else None
    try:
        with announcing_compilation(), contextlib.ExitStack() as stack:
            recording = open_recording(spec, task.options)
            outcome.notes = recording.notes
            stack.enter_context(blaming(spec))
            bed = Bed(recording.name[:MAX_NAME], recording, task.bed_config(recording))
            outcome.models = model_digests(bed.config.analysis)
            outcome.notes += [f"its channels do not allow {x}" for x in bed.config.only or () if x not in bed.analyses]
            files = [events] if events else []
            for k, found in enumerate(play(bed, recording, task.block_s, task.duration_s)):
                if target and not k:
                    files.append(stack.enter_context(open(target, "wb")))
                for file in files:
                    file.write(to_json_lines(found))
                if summary:
                    summary.add(found)
                if done and recording.duration_s and recording.duration_s < math.inf:
                    done(bed.now_s / recording.duration_s)
        outcome.value = summary.text(spec, bed.now_s) if summary else None
    except InputError as error:
        outcome.error = str(error)
    return outcome


def _target(out: Path, spec: str) -> Path:
    return out / f"{batch.stem(spec)}.jsonl"


def _resumed(task: _Task, store: Store, spec: str) -> Outcome:
    return store.once(functools.partial(_analyze_one, task), spec, _target(store.folder.parent, spec))


def analyze(
    files: Annotated[list[str], Argument(metavar="FILE...", help="Recordings, or sim:NAME.")],
    out: Annotated[Path | None, Option(metavar="DIR", help="Write each file's events to DIR/<stem>.jsonl.")] = None,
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
    """Analyse recordings with the live pipeline, as fast as it goes. With --out, an interrupted run resumes."""
    flags.positive("--block", block)
    flags.positive("--duration", duration)
    task = _Task(
        options=flags.source_options(format, rate, unit, channels=channel, start=start),
        config=flags.configuration(config),
        bed_flags=flags.bed_flags(only, sex, age, paced, weeks),
        block_s=block,
        duration_s=duration,
    )
    if events in files:
        raise InputError(f"--events would overwrite the input {events}")
    if scheduler is not None:
        if events is not None:
            raise InputError("--events is one stream, which a cluster cannot write; use --out with --scheduler")
        files = task.for_cluster(files)
    if out is not None:
        files = batch.distinct(files, "write {}.jsonl; use two --out folders")
        with blaming(out):
            out.mkdir(parents=True, exist_ok=True)
    tally, store = batch.Tally(files), None
    with event_file(events) as stream, progress("Analysing", len(files)) as done:
        outcomes: Iterable[Outcome]
        if stream is not None or (len(files) == 1 and scheduler is None):
            outcomes = (
                _analyze_one(
                    task, spec, out and _target(out, spec), stream, functools.partial(lambda k, x: done(k + x), k)
                )
                for k, spec in enumerate(files)
            )
        else:
            store = None if out is None else task.store(out / ".resume", files)
            work = functools.partial(_resumed, task, store) if store else functools.partial(_analyze_one, task)
            outcomes = cohort.run(work, files, jobs, scheduler, done)
        for _, outcome in tally.watch(outcomes):
            if outcome.value:
                print(outcome.value, flush=True)
    tally.close(store)
