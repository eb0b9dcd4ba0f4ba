"""Keeps each bed's stay on disk, so that it goes on after a restart.

A bed has one small SQLite file, which gives whole writes and, held exclusively, a lock that ends with the process. The
file's time of modification says when its monitor was last alive.
"""

import asyncio
import contextlib
import hashlib
import logging
import os
import sqlite3
import threading
import time
from collections.abc import AsyncIterator, Callable, Mapping
from pathlib import Path
from typing import Annotated, Any

import msgspec
from msgspec import Meta, Struct, structs

from devices.timing.paced import Paced
from monitor.bed.handover import Handover
from monitor.live.live_bed import LiveBed
from monitor.live.monitor import Monitor
from monitor.live.outlet import Gate, new_gate
from monitor.recording.recorder import data_directory
from monitor.settings import convert

ALIVE_S = 1.0  # how often the files are touched, and a failed write is tried again
STUCK_ROUNDS = 10
ALARM_WAIT_S = 0.03
CLOSE_S = 5.0
MAX_KEEP_MINUTES = 1440

_log = logging.getLogger(__name__)


class Settings(Struct, kw_only=True, forbid_unknown_fields=True):
    """The table `[state]`."""

    enabled: bool = True
    directory: Annotated[str, Meta(min_length=1)] | None = None
    # Enough for a reboot and a first compilation; much longer, and the bed may hold another patient.
    keep_minutes: Annotated[float, Meta(gt=0, le=MAX_KEEP_MINUTES)] = 15.0


class Saved(Struct, kw_only=True):
    bed: str
    handover: Handover
    hub: str | None = None  # where its sender is expected back
    played: str | None = None  # a file or simulator is a patient of its own, whatever the bed is called


def _played(live: LiveBed) -> str | None:
    return live.feed.name.encode(errors="replace").decode() if isinstance(live.feed, Paced) else None


def _read(path: Path) -> Saved | None:
    """None if a running monitor holds it."""
    with contextlib.closing(sqlite3.connect(path, timeout=0)) as db:
        try:
            return msgspec.json.decode(db.execute("SELECT json FROM state").fetchone()[0], type=Saved)
        except sqlite3.OperationalError as error:
            if error.sqlite_errorcode == sqlite3.SQLITE_BUSY:
                return None
            raise


class Memory:
    """`remember` is for the event loop. All writing is left to a thread, as a disk can hang."""

    def __init__(self, monitor: Monitor, folder: Path) -> None:
        self._monitor, self._folder, self._loop = monitor, folder, asyncio.get_running_loop()
        self._last: dict[str, bytes | None] = {}
        self._due: dict[str, tuple[bytes | None, list[Callable[[], None]]]] = {}
        self._changed, self._closing = threading.Condition(), False
        self._files: dict[str, sqlite3.Connection] = {}
        self._missed_rounds = 0
        self._problems: dict[str, str] = {}
        self._thread = monitor.supervisor.thread("recorder", "bedside-state", self._work)

    def recall(self, keep_s: float) -> None:
        """Give the monitor's beds their stays back, before it starts."""
        monitor = self._monitor
        own, hubs = {self._path(name) for name in monitor.live}, {hub.address: hub for hub in monitor.hubs}
        for path in self._folder.glob("*.state"):
            try:
                away_s = abs(time.time() - path.stat().st_mtime)  # the clock may have been set back
                saved = _read(path) if path in own or hubs or away_s > 60 * MAX_KEEP_MINUTES else None
                if saved and away_s > 60 * MAX_KEEP_MINUTES:
                    path.unlink()
            except (OSError, sqlite3.Error, msgspec.MsgspecError, TypeError) as error:
                if path in own:
                    _log.warning("a bed starts afresh, as its state in %s cannot be read: %s", path, error)
                    with contextlib.suppress(OSError):
                        path.unlink()
                continue
            if saved and saved.hub and saved.hub in hubs and away_s <= keep_s:
                monitor.await_sender(saved.bed, hubs[saved.hub])
            if saved is None or (live := monitor.live.get(saved.bed)) is None or saved.played != _played(live):
                continue
            if away_s > keep_s:
                _log.warning("bed %s starts afresh: its last monitor stopped %.0f min ago", saved.bed, away_s / 60)
                continue
            now_s = time.time()
            unseen = [
                structs.replace(alarm, t=round(min(alarm.time.timestamp() - now_s if alarm.time else 0, -away_s), 3))
                for alarm in saved.handover.unseen
            ]
            live.earlier = structs.replace(saved.handover, unseen=unseen, away_s=round(away_s, 1))

    def remember(self, name: str, handover: Handover | None) -> Gate | None:
        live, data = self._monitor.live.get(name), None
        if handover and live:
            hub = live.hub.address if live.hub else None
            data = msgspec.json.encode(Saved(bed=name, handover=handover, hub=hub, played=_played(live)))
        if name in self._last and self._last[name] == data:
            return None
        self._last[name] = data
        gate, stored = new_gate(ALARM_WAIT_S)
        with self._changed:
            self._due[name] = data, [*self._due.get(name, (None, []))[1], stored]
            self._changed.notify()
        return gate

    async def watch(self) -> None:
        """A disk that hangs gives no error."""
        stuck = False
        while True:
            await asyncio.sleep(ALIVE_S)
            self._missed_rounds += 1
            if stuck != (stuck := self._missed_rounds > STUCK_ROUNDS):
                evidence = {"error": "the disk is stuck", "directory": str(self._folder)}
                self._monitor.report("recording_failed", stuck, None, "state disk", **evidence)

    def close(self) -> None:
        with self._changed:
            self._closing = True
            self._changed.notify()
        self._thread.join(CLOSE_S)

    def _path(self, name: str) -> Path:
        return self._folder / f"{hashlib.sha256(name.encode()).hexdigest()[:16]}.state"

    def _work(self) -> None:
        failed = dict(self._last)  # after an error, anything may be unwritten
        closing, touched_s = False, 0.0
        while not closing:
            with self._changed:
                self._changed.wait_for(lambda: self._due or self._closing, ALIVE_S)
                due, self._due, closing = self._due, {}, self._closing
            for name, (data, waiters) in ({name: (data, []) for name, data in failed.items()} | due).items():
                failed.pop(name, None)
                self._missed_rounds = 0
                if not self._attempt(name, data):
                    failed[name] = data
                for stored in waiters:
                    stored()
            if closing or time.monotonic() - touched_s >= ALIVE_S:
                touched_s, self._missed_rounds = time.monotonic(), 0
                for name in list(self._files):
                    try:
                        os.utime(self._path(name))
                    except OSError:  # someone has deleted it
                        self._files.pop(name).close()
                        failed[name] = self._last[name]
        for db in self._files.values():
            db.close()

    def _attempt(self, name: str, data: bytes | None) -> bool:
        problem = None
        try:
            self._write(name, data)
        except Exception as error:
            if getattr(error, "sqlite_errorcode", None) == sqlite3.SQLITE_BUSY:
                if name not in self._problems:
                    _log.warning("another monitor here has a bed named %s, so this one keeps no state", name)
                self._problems[name] = ""
                return True
            problem = f"the stay would not outlast a restart: {getattr(error, 'strerror', None) or error}"
            if db := self._files.pop(name, None):
                db.close()
        if bool(problem) != bool(self._problems.pop(name, None)):
            with contextlib.suppress(RuntimeError):  # the loop is gone
                self._loop.call_soon_threadsafe(self._report, name, problem)
        if problem:
            self._problems[name] = problem
        return problem is None

    def _report(self, name: str, problem: str | None) -> None:
        evidence = {"error": problem, "directory": str(self._folder)} if problem else {}
        self._monitor.report("recording_failed", bool(problem), name, "state", **evidence)

    def _write(self, name: str, data: bytes | None) -> None:
        path = self._path(name)
        if data is None:
            if db := self._files.pop(name, None):
                db.close()
                path.unlink(missing_ok=True)
            return
        if name not in self._files:
            self._files[name] = _claim(path)
        self._files[name].execute("REPLACE INTO state (rowid, json) VALUES (1, ?)", [data.decode()])


def _claim(path: Path) -> sqlite3.Connection:
    path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
    with contextlib.suppress(FileExistsError):
        path.touch(0o600, exist_ok=False)
    with contextlib.ExitStack() as undo:
        db = sqlite3.connect(path, isolation_level=None, timeout=0.2)
        undo.callback(db.close)
        db.executescript("""
            PRAGMA locking_mode = EXCLUSIVE;
            BEGIN EXCLUSIVE; CREATE TABLE IF NOT EXISTS state (json TEXT NOT NULL); COMMIT;
        """)
        undo.pop_all()
    return db


@contextlib.asynccontextmanager
async def serve(monitor: Monitor, table: Mapping[str, Any]) -> AsyncIterator[None]:
    """Take up the stays of an earlier run, and keep those of this one. Enter it before the monitor, leave it after."""
    settings = convert(table, Settings, "state")
    folder = Path(os.path.expanduser(settings.directory)) if settings.directory else data_directory() / "state"  # noqa: ASYNC240
    monitor.await_senders()
    monitor.memory = memory = Memory(monitor, folder)
    watching = monitor.supervisor.start("recorder", memory.watch)
    try:
        memory.recall(60 * settings.keep_minutes)
        yield
    finally:
        monitor.memory = None
        watching.cancel()
        await asyncio.to_thread(memory.close)
