"""Recording files on disk: writing them, and tidying their folder."""

import bisect
import contextlib
import itertools
import os
import re
import sqlite3
import sys
import time
import zlib
from collections.abc import Sequence
from datetime import UTC, datetime, timedelta
from operator import attrgetter
from pathlib import Path

import msgspec

from devices.files.bedside import APPLICATION_ID, FOLDED_CHUNKS, FOLDED_S, SCHEMA, VERSION, Header, has_log
from monitor.recording.folding import array, fold
from monitor.recording.journal import Chunk

_INSERT = "INSERT INTO chunks (end_s, events, inputs, blocks, samples) VALUES (?, ?, ?, ?, ?)"
_FOLD = "UPDATE chunks SET events = ?, inputs = '[]', blocks = ?, samples = ?, folded = ? WHERE id = ?"
_NAME = re.compile(r".+-\d{8}T\d{6}Z(-\d+)?\.bedside")
_CHECK_WRITES = 16  # how often a file is looked for; writes to a deleted one would go on succeeding


def _claim(folder: Path, header: Header) -> Path:
    """A new, empty file that only its owner can read. SQLite gives its side files the same mode."""
    start = header.start + timedelta(seconds=header.offset_s) if header.start else datetime.now(UTC)
    bed = re.sub(r"^[.-]|[^\w.-]", "_", header.bed).encode()[:150].decode(errors="ignore")
    stem = f"{bed}-{start.year:04d}{start:%m%dT%H%M%S}Z"
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    for copy in itertools.count(1):
        path = folder / f"{stem}{f'-{copy}' if copy > 1 else ''}.bedside"
        with contextlib.suppress(FileExistsError):
            os.close(os.open(path, os.O_CREAT | os.O_EXCL | os.O_WRONLY, 0o600))
            break
    return path


def _remove(path: Path) -> None:
    for suffix in ("", "-wal", "-shm", "-journal"):
        with contextlib.suppress(OSError):
            Path(f"{path}{suffix}").unlink()


def _seal(db: sqlite3.Connection) -> None:
    """Fold the log in and close, so that the file stands alone. It stays valid if another program has it open."""
    with contextlib.closing(db), contextlib.suppress(sqlite3.Error):
        db.execute("PRAGMA busy_timeout = 0")
        db.execute("PRAGMA journal_mode = DELETE")


def _flush(descriptor: int) -> None:
    if sys.platform == "darwin":  # where fsync stops at the drive's cache
        import fcntl

        fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)
    else:
        getattr(os, "fdatasync", os.fsync)(descriptor)


def _row(chunk: Chunk) -> tuple[float, str, str, str, bytes]:
    deflater = zlib.compressobj(0, zlib.DEFLATED, 9, 1)  # as it is, since it is soon folded
    texts = array(chunk.events), array(chunk.inputs), msgspec.json.encode(chunk.parts)
    events, inputs, blocks = (text.decode() for text in texts)
    return chunk.end_s, events, inputs, blocks, deflater.compress(chunk.samples) + deflater.flush()


class Store:
    """One bed's files, of which the newest is open. Raises OSError or sqlite3.Error, and can be tried again."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._open: tuple[Header, Path, sqlite3.Connection] | None = None
        self._writes = self._last_id = 0
        self._unfolded: list[Chunk] = []
        self._folded_s = self._fold_s = 0.0  # where these begin, and when they are due
        self.files: list[tuple[float, Path]] = []  # all that were begun, each with its place in the run

    def write(self, chunks: Sequence[Chunk]) -> None:
        """Store all of these chunks of one file, or none. They then outlive the process, and after `sync` the power."""
        self._writes += 1
        if self._open and (
            self._open[0] is not chunks[0].header or (self._writes % _CHECK_WRITES == 0 and not self._open[1].exists())
        ):
            self.close()
        self._open = self._open or self._create(chunks[0].header)
        db = self._open[2]
        rows = list(map(_row, chunks))
        if len(rows) == 1:  # each statement more would be another wait for the interpreter lock
            db.execute(_INSERT, rows[0])
        else:
            with db:
                db.execute("BEGIN")
                db.executemany(_INSERT, rows)
        self._last_id += len(rows)
        self._unfolded += chunks
        self._fold(db)

    def _fold(self, db: sqlite3.Connection, everything: bool = False) -> None:
        """If it fails, the rows stay as they are, and the next write meets the cause."""
        waiting = self._unfolded
        while waiting and (everything or waiting[-1].end_s >= self._fold_s or len(waiting) >= FOLDED_CHUNKS):
            due = bisect.bisect_left(waiting, self._fold_s, key=attrgetter("end_s")) + 1
            chunks, before = waiting[: min(due, FOLDED_CHUNKS)], self._last_id - len(waiting)
            with contextlib.suppress(sqlite3.Error), db:
                db.execute("BEGIN")
                db.execute("DELETE FROM chunks WHERE id > ? AND id < ?", (before, before + len(chunks)))
                db.execute(_FOLD, (*fold(chunks, self._folded_s), before + len(chunks)))
            del waiting[: len(chunks)]
            self._folded_s, self._fold_s = chunks[-1].end_s, chunks[-1].end_s + FOLDED_S

    def sync(self) -> None:
        """On any thread. SQLite takes no lock on the log, so closing it here releases none."""
        if opened := self._open:
            with contextlib.suppress(FileNotFoundError):
                log = os.open(f"{opened[1]}-wal", os.O_WRONLY)
                try:
                    _flush(log)
                finally:
                    os.close(log)

    def close(self) -> None:
        if self._open:
            self._fold(self._open[2], everything=True)
            with contextlib.suppress(sqlite3.Error):
                self._open[2].executescript("PRAGMA incremental_vacuum")  # the room that the small rows took
            with contextlib.suppress(OSError):
                self.sync()  # a reader may keep the log from being folded in
            db, self._open = self._open[2], None
            _seal(db)

    def _create(self, header: Header) -> tuple[Header, Path, sqlite3.Connection]:
        path = _claim(self._folder, header)
        turn = zlib.crc32(path.name.encode())  # so that a ward's files do not all fold their rows or logs at once
        with contextlib.ExitStack() as undo:
            undo.callback(_remove, path)
            db = sqlite3.connect(path, isolation_level=None, timeout=0.2)
            undo.callback(db.close)
            quoted = msgspec.json.encode(header).decode().replace("'", "''")
            # The header goes into the file itself, not the log, and the change to WAL syncs it.
            db.executescript(f"""
                PRAGMA synchronous = OFF; PRAGMA journal_mode = MEMORY; PRAGMA auto_vacuum = INCREMENTAL;
                BEGIN;
                PRAGMA application_id = {APPLICATION_ID}; PRAGMA user_version = {VERSION};
                {SCHEMA}
                INSERT INTO header VALUES ('{quoted}');
                COMMIT;
                PRAGMA synchronous = FULL; PRAGMA fullfsync = ON; PRAGMA journal_mode = WAL;
                PRAGMA synchronous = NORMAL; PRAGMA cache_size = 16;
                PRAGMA wal_autocheckpoint = {200 + turn % 300};
            """)
            undo.pop_all()
        self.files.append((header.offset_s, path))
        self._last_id, self._folded_s = 0, header.offset_s
        self._fold_s = header.offset_s + FOLDED_S * (1 - turn % 300 / 300)
        return header, path, db


def tidy(folder: Path, keep_days: float | None) -> None:
    """Seal what a crash left open, and delete recordings last written over `keep_days` ago. Those in use are left."""
    for path in [path for path in folder.glob("*.bedside") if _NAME.fullmatch(path.name)]:
        log = Path(f"{path}-wal")
        with contextlib.suppress(OSError, sqlite3.Error):
            written_s = max(each.stat().st_mtime for each in (path, log) if each is path or each.exists())
            old = keep_days is not None and time.time() - written_s > keep_days * 86400
            if not old and not has_log(path):  # a copy that lacks its log must not come to look whole
                continue
            db = sqlite3.connect(f"{path.resolve().as_uri()}?mode=rw", uri=True, timeout=0)
            with contextlib.closing(db):
                if db.execute("PRAGMA application_id").fetchone()[0] != APPLICATION_ID:
                    continue
                db.execute("PRAGMA journal_mode = DELETE")  # fails while a monitor has the file open
            if old:
                _remove(path)
            else:
                os.utime(path, (written_s, written_s))
