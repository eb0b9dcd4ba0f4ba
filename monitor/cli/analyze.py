"""`bedside analyze`."""

import contextlib
import functools
import math
import os
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, BinaryIO

from msgspec import Struct
from typer import Argument, Exit, Option

from devices.source import Options
from dsp.errors import InputError
from dsp.events import to_json_lines
from monitor.bed import MAX_NAME, Bed
from monitor.cli import flags
from monitor.cli.console import announcing_compilation, event_file, progress, say
from monitor.cohort import map_files
from monitor.config import BedConfig, Config
from monitor.offline import play
from monitor.sources import blaming, open_recording
from monitor.summary import Summary


class _Task(Struct, kw_only=True):
    options: Options
    config: Config
    bed_flags: BedConfig
    block_s: float | None
    duration_s: float | None
    out: Path | None


class _Result(Struct):
    notes: list[str]
    summary: str | None = None
    error: str | None = None


def _stem(spec: str) -> str:
    return spec.removeprefix("sim:") if spec.startswith("sim:") else Path(spec).stem


def _analyze_one(
    task: _Task, spec: str, events: BinaryIO | None = None, done: Callable[[float], None] | None = None
) -> _Result:
    result, notes = _Result([]), []
    summary = Summary() if events is None and task.out is None else None
    try:
        recording = open_recording(spec, task.options)
        notes, name = recording.notes, recording.name[:MAX_NAME]
        with blaming(spec), contextlib.ExitStack() as stack:
            stack.enter_context(announcing_compilation())
            bed = Bed(name, recording, task.bed_flags.over(task.config.bed(name)))
            notes += [f"its channels do not allow {x}" for x in bed.config.only or () if x not in bed.analyses]
            files = [events] if events else []
            for k, found in enumerate(play(bed, recording, task.block_s, task.duration_s)):
                if task.out and not k:
                    files.append(stack.enter_context(open(task.out / f"{_stem(spec)}.jsonl", "wb")))
                for file in files:
                    file.write(to_json_lines(found))
                if summary:
                    summary.add(found)
                if done and recording.duration_s and recording.duration_s < math.inf:
                    done(bed.now_s / recording.duration_s)
        result.summary = summary.text(spec, bed.now_s) if summary else None
    except InputError as error:
        result.error = str(error)
    result.notes = [f"{spec}: {note}" for note in notes]
    return result


def analyze(
    files: Annotated[list[str], Argument(metavar="FILE...", help="Recordings, or sim:NAME.")],
    out: Annotated[Path | None, Option(metavar="DIR", help="Write each file's events to DIR/<stem>.jsonl.")] = None,
    events: flags.Events = None,
    only: flags.Only = None,
    format: flags.Format = None,
    rate: flags.Rate = None,
    unit: flags.Unit = None,
    sex: flags.Sex = None,
    age: flags.Age = None,
    config: flags.ConfigFile = None,
    block: Annotated[float | None, Option(metavar="SECONDS", help="Block length; it changes no result.")] = None,
    duration: Annotated[float | None, Option(metavar="SECONDS", help="Stop after this much signal.")] = None,
    jobs: Annotated[int | None, Option(min=1, metavar="N", help="Processes to use; all cores by default.")] = None,
) -> None:
    """Analyse recordings with the live pipeline, as fast as it goes."""
    flags.positive("--block", block)
    flags.positive("--duration", duration)
    task = _Task(
        options=flags.source_options(format, rate, unit),
        config=flags.configuration(config),
        bed_flags=flags.bed_flags(only, sex, age),
        block_s=block,
        duration_s=duration,
        out=out,
    )
    if events in files:
        raise InputError(f"--events would overwrite the input {events}")
    if out is not None:
        seen: dict[str, str] = {}
        for spec in files:
            if (other := seen.setdefault(_stem(spec).lower(), spec)) != spec:
                raise InputError(f"{other} and {spec} would both write {_stem(spec)}.jsonl; use two --out folders")
        files = list(seen.values())
        with blaming(out):
            out.mkdir(parents=True, exist_ok=True)
    failed = 0
    with event_file(events) as stream, progress("Analysing", len(files)) as done:
        if stream is not None or len(files) == 1:
            results = (
                _analyze_one(task, spec, stream, functools.partial(lambda k, part: done(k + part), k))
                for k, spec in enumerate(files)
            )
        else:
            results = (r for r in map_files(functools.partial(_analyze_one, task), files, jobs or os.cpu_count() or 1))
        for k, result in enumerate(results, 1):
            for line in [*result.notes, *filter(None, [result.error])]:
                say(line)
            if result.summary:
                print(result.summary, flush=True)
            failed += result.error is not None
            done(k)
    if failed:
        if len(files) > 1:
            say(f"{failed} of {len(files)} files failed")
        raise Exit(2)
