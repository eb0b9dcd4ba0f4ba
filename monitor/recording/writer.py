"""The one thread that writes for all beds, and the few that wait for the disk in its place."""

import itertools
import logging
import queue
import sqlite3
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

from monitor.live.supervisor import Supervisor
from monitor.recording.journal import Chunk
from monitor.recording.store import Store

RETRY_S = 2.0
GATHER_S = 0.04  # signal waits this long for that of other beds, to be written in one turn of the thread
SYNCERS = 8  # syncs that wait together share the disk's flush; one after another, a ward's take over a second
BACKLOG_BYTES = 2**27  # over all beds, while the disk takes nothing
_VITAL_BYTES = 2**19  # what a bed may hold beyond its share, for alarms and commands

_log = logging.getLogger(__name__)


@dataclass(eq=False)
class Lane:
    """What one bed has waiting."""

    store: Store
    chunks: list[Chunk] = field(default_factory=list)
    size: int = 0
    since_s: float | None = None  # from when something has waited
    unsynced_s: float | None = None  # from when something written has waited for its sync
    sync_due: bool = False
    sync_error: str | None = None
    waiters: list[Callable[[], None]] = field(default_factory=list)
    error: str | None = None
    retry_s: float = 0.0
    lost_s: float = 0.0  # signal that was given up
    end_s: float = 0.0
    closing: bool = False


class Writer:
    """Beds take turns, but one with an alarm waiting goes first."""

    def __init__(self, folder: Path, supervisor: Supervisor) -> None:
        self._folder, self._supervisor = folder, supervisor
        self._lanes: list[Lane] = []
        self._turns: dict[Lane, None] = {}
        self._changed = threading.Condition()
        self._stopping = self._idle = False
        self._to_sync: queue.SimpleQueue[Lane | None] = queue.SimpleQueue()
        self._syncers = 0
        self._thread = supervisor.thread("recorder", "recorder", self._run)

    def lane(self) -> Lane:
        with self._changed:
            self._lanes.append(lane := Lane(Store(self._folder)))
        if self._syncers < SYNCERS:
            self._syncers += 1
            self._supervisor.thread("recorder", "recorder-sync", self._sync)
        return lane

    def submit(
        self, lane: Lane, chunks: list[Chunk], done: Callable[[], None] | None = None, last: bool = False
    ) -> None:
        """`done` is called on the writer's thread once the chunks are stored, or have failed to be."""
        with self._changed:
            room = BACKLOG_BYTES / len(self._lanes)
            for chunk in chunks:
                if lane.size > room:
                    lane.lost_s += chunk.end_s - lane.end_s
                    chunk = chunk.thinned()
                lane.end_s = chunk.end_s
                if lane.size <= room or ((chunk.vital or chunk.inputs) and lane.size <= room + _VITAL_BYTES):
                    lane.chunks.append(chunk)
                    lane.size += chunk.size
            if done:
                lane.waiters.append(done)
            lane.closing, lane.since_s = last, lane.since_s or time.monotonic()
            self._turns[lane] = None
            if done or self._idle:
                self._changed.notify()

    def close(self, patience_s: float) -> None:
        """Write what waits and seal the files. Gives up once no file has been finished for `patience_s`."""
        with self._changed:
            self._stopping = True
            for lane in self._lanes:
                lane.closing, lane.retry_s, self._turns[lane] = True, 0.0, None
            self._changed.notify()
        left = None
        while self._thread.is_alive() and left != len(self._lanes):
            left = len(self._lanes)
            self._thread.join(patience_s)
        for _ in range(self._syncers):
            self._to_sync.put(None)

    def _sync(self) -> None:
        while lane := self._to_sync.get():
            lane.sync_due = False  # whatever is written from now on needs another turn
            self._sync_now(lane)
            lane.unsynced_s = time.monotonic() if lane.sync_due else None

    @staticmethod
    def _sync_now(lane: Lane) -> None:
        try:
            lane.store.sync()
            lane.sync_error = None
        except OSError as error:
            lane.sync_error = error.strerror

    def _next(self) -> Lane | None:
        while self._turns or not self._stopping:
            now_s = time.monotonic()
            ready = [lane for lane in self._turns if lane.retry_s <= now_s or self._stopping]
            if ready:
                lane = next((lane for lane in ready if lane.waiters), ready[0])
                del self._turns[lane]
                return lane
            self._idle = True
            self._changed.wait(RETRY_S / 2 if self._turns else None)
            self._idle = False
            if not (self._stopping or any(lane.waiters for lane in self._turns)):
                self._changed.wait(GATHER_S)
        return None

    def _run(self) -> None:
        while True:
            with self._changed:
                if (lane := self._next()) is None:
                    return
                chunks, waiters, lane.waiters = list(lane.chunks), lane.waiters, []
            stored, error = self._write(lane.store, chunks)
            if waiters:
                self._sync_now(lane)
            elif stored and not lane.sync_due:
                lane.sync_due, lane.unsynced_s = True, lane.unsynced_s or time.monotonic()
                self._to_sync.put(lane)
            for done in waiters:
                done()
            with self._changed:
                del lane.chunks[:stored]
                lane.size -= sum(chunk.size for chunk in chunks[:stored])
                lane.error = error
                if error and not self._stopping:
                    lane.retry_s, self._turns[lane] = time.monotonic() + RETRY_S, None
                elif not error:
                    lane.since_s = time.monotonic() if lane.chunks else None
                finished = lane.closing and lane not in self._turns
            if finished:
                lane.store.close()
                with self._changed:
                    self._turns.pop(lane, None)
                    self._lanes.remove(lane)

    @staticmethod
    def _write(store: Store, chunks: list[Chunk]) -> tuple[int, str | None]:
        stored = 0
        try:
            for _, group in itertools.groupby(chunks, lambda chunk: id(chunk.header)):
                store.write(same_file := list(group))
                stored += len(same_file)
        except Exception as error:
            if not isinstance(error, OSError | sqlite3.Error):
                _log.exception("the recorder failed")
            return stored, getattr(error, "strerror", None) or str(error)
        return stored, None
