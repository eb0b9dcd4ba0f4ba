"""Recordings and their events in the formats of other programs."""

import re
import tempfile
from collections.abc import Callable, Collection
from pathlib import Path

from dsp.errors import InputError
from dsp.events import settled
from monitor.offline.review import Review
from monitor.outputs.export.edf import write_edf
from monitor.outputs.export.marks import Marks
from monitor.outputs.export.tables import Tables
from monitor.outputs.export.wfdb import write_wfdb

FIRST_FILES = {"csv": "-alarms.csv", "edf": ".edf", "wfdb": ".hea"}


def record_name(stem: str) -> str:
    """WFDB allows little in a name, and all files of an export share one."""
    return re.sub(r"[^A-Za-z0-9_-]", "_", stem)[:100].lstrip("-") or "record"


def check_free(target: Path, source: Path | None, overwrite: bool) -> None:
    if not target.exists():
        return
    if source and source.exists() and target.samefile(source):
        raise InputError(f"{target} is the input itself; give another --out")
    if not overwrite or target.is_dir():
        raise InputError(f"{target} exists; give another --out{'' if target.is_dir() else ', or --overwrite'}")


def export(
    review: Review,
    formats: Collection[str],
    folder: Path,
    name: str,
    *,
    source: Path | None = None,
    overwrite: bool = False,
    done: Callable[[float], None] = lambda share: None,
) -> list[Path]:
    """Write the files and return them. They appear together once all are complete, or not at all."""
    for each in formats:
        check_free(folder / f"{name}{FIRST_FILES[each]}", source, overwrite)
    folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".export-", dir=folder) as scratch:
        stem, marks = Path(scratch, name), Marks()
        with Tables(stem) as tables:
            for event in settled(review.events(done)):
                if "csv" in formats:
                    tables.add(event)
                if "edf" in formats or "wfdb" in formats:
                    marks.add(event)
            if "csv" in formats:
                tables.write()
        if "edf" in formats:
            write_edf(review, marks, stem)
        if "wfdb" in formats:
            write_wfdb(review, marks, stem)
        moves = {file: folder / file.name for file in sorted(Path(scratch).iterdir())}
        for target in moves.values():
            check_free(target, source, overwrite)
        return [file.replace(target) for file, target in moves.items()]
