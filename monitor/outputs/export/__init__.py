"""Recordings and their events in the formats of other programs."""

import re
import tempfile
from collections.abc import Callable, Collection
from pathlib import Path

from dsp.errors import InputError
from dsp.events import Alarm, Index, settled
from monitor.offline.review import Review
from monitor.offline.upheld import upheld
from monitor.outputs.export.device import Numerics
from monitor.outputs.export.edf import write_edf
from monitor.outputs.export.marks import Marks
from monitor.outputs.export.tables import Spool, Tables, write_samples
from monitor.outputs.export.wfdb import write_wfdb

FIRST_FILES = {"csv": "-alarms.csv", "edf": ".edf", "wfdb": ".hea", "samples": "-samples.csv"}
_SIGNAL_WRITERS = {"edf": write_edf, "wfdb": write_wfdb}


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


def _write(review: Review, formats: Collection[str], stem: Path, done: Callable[[float], None]) -> None:
    writers, marks, alerts = [write for kind, write in _SIGNAL_WRITERS.items() if kind in formats], Marks(), Marks()
    if "samples" in formats:
        write_samples(review, stem)
    with Tables(stem) as tables, tempfile.TemporaryFile(dir=stem.parent) as file:
        numerics = Numerics(review.recording, Spool(file))
        for event in settled(upheld(review, done)) if writers or "csv" in formats else ():
            if "csv" in formats:
                tables.add(event)
            if isinstance(event, Index):
                numerics.add(event)
            elif writers:
                marks.add(event)
                if isinstance(event, Alarm) and event.code == "device_alert":
                    alerts.add(event)
        numerics.duration_s = review.end_s
        if "csv" in formats:
            for row in numerics.legend.values():
                tables.spool("device-codes").add(row)
            tables.write()
        for write in writers:
            write(review, marks, stem)
            if numerics.channels:
                write(Review(numerics), alerts, stem.with_name(f"{stem.name}-device"), of_device=True)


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
        _write(review, formats, Path(scratch, name), done)
        moves = {file: folder / file.name for file in sorted(Path(scratch).iterdir())}
        for target in moves.values():
            check_free(target, source, overwrite)
        return [file.replace(target) for file, target in moves.items()]
