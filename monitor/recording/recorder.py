"""Records every bed of a running monitor."""

import asyncio
import contextlib
import errno
import logging
import os
import sys
import threading
import time
from collections.abc import AsyncIterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any
from weakref import WeakKeyDictionary

from msgspec import Meta, Struct

from dsp.blocks import Batch
from dsp.errors import InputError
from dsp.events import Event
from monitor.bed import Bed
from monitor.console import say
from monitor.live.monitor import Monitor
from monitor.live.outlet import Gate, new_gate
from monitor.recording.journal import CHUNK_S, Journal
from monitor.recording.store import tidy
from monitor.recording.writer import Lane, Writer
from monitor.settings import convert

STUCK_S = 10.0  # a recording that is this far behind has failed
_ROUND_S = 0.25
_TIDY_S = 3600.0

_log = logging.getLogger(__name__)


class Settings(Struct, kw_only=True, forbid_unknown_fields=True):
    """The table `[record]`."""

    enabled: bool = True
    directory: Annotated[str, Meta(min_length=1)] | None = None
    keep_days: Annotated[float, Meta(gt=0)] | None = None
    alarm_wait_ms: Annotated[float, Meta(ge=0, le=5000)] = 30.0


def data_directory() -> Path:
    home = os.environ.get("XDG_DATA_HOME", "")
    return Path(home if os.path.isabs(home) else os.path.expanduser("~/.local/share"), "bedside")


@dataclass
class _Kept:
    journal: Journal
    lane: Lane
    handed_s: float
    problem: str | None = None


class Recorder:
    """The monitor's keeper. It lives on the event loop and leaves all I/O to the writer's thread."""

    def __init__(self, monitor: Monitor, folder: Path, alarm_wait_s: float) -> None:
        self._monitor, self._folder, self._alarm_wait_s = monitor, folder, alarm_wait_s
        self._writer = Writer(folder, monitor.supervisor)
        self._beds: dict[Bed, _Kept] = {}
        # For each stay, its files with their places in the run. The writer's thread adds to the lists.
        self.files: WeakKeyDictionary[Bed, list[tuple[float, Path]]] = WeakKeyDictionary()

    def keep(self, bed: Bed, batch: Batch | None, events: Sequence[Event]) -> Gate | None:
        if (kept := self._beds.get(bed)) is None:
            self._beds[bed] = kept = _Kept(Journal(bed), self._writer.lane(), time.monotonic())
            self.files[bed] = kept.lane.store.files
        urgent = kept.journal.add(batch, events)
        if not urgent or kept.problem:
            if urgent or kept.journal.due:
                self._hand_over(kept)
            return None
        gate, stored = new_gate(self._alarm_wait_s)
        self._writer.submit(kept.lane, kept.journal.take(), stored)
        return gate

    def _hand_over(self, kept: _Kept) -> None:
        kept.handed_s = time.monotonic()
        if chunks := kept.journal.take():
            self._writer.submit(kept.lane, chunks)

    async def watch(self) -> None:
        """Hand over what a slow or silent bed has left, and turn the writer's troubles into alarms."""
        while True:
            await asyncio.sleep(_ROUND_S)
            now_s = time.monotonic()
            for bed, kept in list(self._beds.items()):
                lane, live = kept.lane, self._monitor.live.get(bed.name)
                if not (live and live.is_recorded(bed)):
                    self._writer.submit(self._beds.pop(bed).lane, kept.journal.take(), last=True)
                    if kept.problem and not any(k.problem for b, k in self._beds.items() if b.name == bed.name):
                        self._monitor.report("recording_failed", False, bed.name)
                    continue
                if now_s - kept.handed_s > CHUNK_S + _ROUND_S / 2:
                    self._hand_over(kept)
                problem = lane.error or lane.sync_error
                if not problem and now_s - min(lane.since_s or now_s, lane.unsynced_s or now_s) > STUCK_S:
                    problem = f"writing is over {STUCK_S:g} s behind: the disk is stuck, or the machine overloaded"
                counters = bed.source.counters
                if round(lane.lost_s) > counters["unrecorded_s"]:
                    counters["unrecorded_s"] = round(lane.lost_s)
                    problem = problem or "the disk is too slow"
                changed, kept.problem = bool(problem) != bool(kept.problem), problem
                if changed:
                    evidence = {"error": problem, "directory": str(self._folder)} if problem else {}
                    self._monitor.report("recording_failed", bool(problem), bed.name, **evidence)

    def close(self) -> None:
        for kept in self._beds.values():
            self._hand_over(kept)
        self._writer.close(STUCK_S)
        for bed, kept in self._beds.items():
            if kept.lane.chunks or kept.lane.lost_s:
                _log.warning(
                    "the recording of bed %s is incomplete: %s", bed.name, kept.lane.error or "the disk fell behind"
                )


def _prepare(settings: Settings) -> Path:
    """A folder that the user names and cannot use is a mistake. Any other trouble is an alarm, and monitoring runs."""
    if settings.directory is None:
        return data_directory() / "recordings"
    folder = Path(os.path.expanduser(settings.directory)).absolute()
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        if not os.access(folder, os.W_OK | os.X_OK):
            raise OSError(errno.EACCES, os.strerror(errno.EACCES))
    except OSError as error:
        if error.errno not in (errno.ENOSPC, errno.EDQUOT):
            cause = "it is a file" if isinstance(error, FileExistsError) else error.strerror
            raise InputError(f"cannot record in {folder}: {cause}; give another --record DIR, or --no-record") from None
    return folder


def _allow_open_files() -> None:
    """Each bed holds four, and a ward would run into the usual soft limit."""
    if sys.platform != "win32":
        import resource

        soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
        if 0 <= soft < 8192:
            with contextlib.suppress(ValueError, OSError):
                resource.setrlimit(resource.RLIMIT_NOFILE, (8192 if hard < 0 else min(hard, 8192), hard))


def _keep_tidy(folder: Path, keep_days: float | None, stop: threading.Event) -> None:
    while True:
        with contextlib.suppress(OSError):
            tidy(folder, keep_days)
        if stop.wait(_TIDY_S):
            return


@contextlib.asynccontextmanager
async def serve(monitor: Monitor, table: Mapping[str, Any]) -> AsyncIterator[None]:
    """Record while the context lasts. Enter it before the monitor, and leave it after."""
    settings = convert(table, Settings, "record")
    folder, stop = _prepare(settings), threading.Event()
    say(f"recording to {folder}")
    _allow_open_files()
    monitor.supervisor.thread("recorder", "tidy", lambda: _keep_tidy(folder, settings.keep_days, stop))
    monitor.keeper = recorder = Recorder(monitor, folder, settings.alarm_wait_ms / 1000)
    watching = monitor.supervisor.start("recorder", recorder.watch)
    try:
        yield
    finally:
        monitor.keeper = None
        watching.cancel()
        stop.set()
        await asyncio.to_thread(recorder.close)
