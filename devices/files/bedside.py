"""Bedside's own recordings. The format is laid down in docs/recordings.md."""

import bisect
import contextlib
import hashlib
import math
import sqlite3
import zlib
from collections.abc import Collection, Iterator
from datetime import datetime, timedelta
from operator import attrgetter
from pathlib import Path
from typing import Annotated, Any, NamedTuple

import msgspec
import numpy as np
from msgspec import Meta, Struct

from devices.channels import MAX_CHANNELS, rate_groups
from devices.files.limits import MAX_DURATION_S, MAX_RATE_HZ, PIECE_SAMPLES, check_duration
from devices.source import Options, Recording
from dsp.blocks import INSTANT_S, Array, Batch, BeatTimes, Block, Channel, Kind, Patient, samples_before
from dsp.errors import InputError
from dsp.events import Alarm, Beat, Episode, Event, Index, Note, Stay
from dsp.stage import Condition

VERSION = 1
APPLICATION_ID = int.from_bytes(b"BEDS")
SCHEMA = """
CREATE TABLE header (json TEXT NOT NULL);
CREATE TABLE chunks (
    id INTEGER PRIMARY KEY, end_s REAL NOT NULL,
    events TEXT NOT NULL, inputs TEXT NOT NULL, blocks TEXT NOT NULL, samples BLOB NOT NULL
);
CREATE VIEW events AS SELECT each.value AS json FROM chunks, json_each(chunks.events) AS each;
"""
_MAX_CHUNK_BYTES = 2**28
_LOOK_AHEAD_S = 20.0  # a slow channel's sample may be stored a little after its moment
_ROWS, _SKIMMED_S = 64, 1000.0
_UNSEALED = b"\2\2"  # in SQLite's header: the file relies on a log
_CUT = "it was never closed and its -wal file is missing, so its last minutes may be too; copy the two together"

_Count = Annotated[int, Meta(ge=0, le=2**53)]


class Header(Struct, kw_only=True):
    bed: str
    channels: Annotated[tuple[Channel, ...], Meta(max_length=MAX_CHANNELS)]
    start: datetime | None = None  # of the run, which may have begun in an earlier file
    offset_s: Annotated[float, Meta(ge=0, le=100 * MAX_DURATION_S)] = 0.0  # where in the run this file begins
    patient: Patient = Patient()
    settings: dict[str, Any] = msgspec.field(default_factory=dict)
    synthetic: bool = False


class Part(Struct, omit_defaults=True):
    """Describes the next `count` rows of a chunk's samples. `channels` are places in the header's list."""

    channels: Annotated[list[_Count], Meta(min_length=1)]
    first: _Count
    count: _Count
    labels: Annotated[str, Meta(pattern="^[NSVFQ]*$")] | None = None
    gaps: list[_Count] = []  # the places of the beats that follow missing ones


class Skimmed(NamedTuple):
    """Many chunks, without the cost of their samples."""

    id: int  # of the last
    end_s: float
    events: bytes  # JSON arrays with commas between, in the time of the run
    blank: list[tuple[float, float]]  # where no channel has a sample, to the nearest chunk


class StoredCondition(Condition, kw_only=True, tag="condition", tag_field="type", omit_defaults=True):
    pass


_PARTS = msgspec.json.Decoder(list[Part])
_INPUTS = msgspec.json.Decoder(list[StoredCondition | Note | Index | Episode | Beat])
_EVENTS = msgspec.json.Decoder(list[Beat | Index | Episode | Alarm | Note | Stay])


def has_log(path: Path) -> bool:
    """Whether the file that holds a recording's newest part is beside it. Any reader may leave an empty one."""
    try:
        return Path(f"{path.resolve()}-wal").stat().st_size > 0
    except OSError:
        return False


@contextlib.contextmanager
def _opened(path: Path) -> Iterator[sqlite3.Connection]:
    uri = f"{path.resolve().as_uri()}?mode=ro"
    try:
        with contextlib.ExitStack() as stack:
            db = stack.enter_context(contextlib.closing(sqlite3.connect(uri, uri=True, check_same_thread=False)))
            try:
                db.execute("PRAGMA schema_version")
            except sqlite3.OperationalError:
                if Path(f"{path}-wal").exists():
                    raise
                # A recording that was never closed, on a medium where SQLite cannot make its side files.
                db = sqlite3.connect(f"{uri}&immutable=1", uri=True, check_same_thread=False)
                stack.callback(db.close)
            yield db
    except InputError:
        raise
    except (sqlite3.Error, zlib.error, msgspec.MsgspecError, ValueError, TypeError, OverflowError) as error:
        raise InputError(f"the recording is damaged or cut short ({error})") from None


class BedsideRecording(Recording):
    """Time 0 is the start of the file, also where it continues an earlier one."""

    duration_s: float

    def __init__(self, path: Path) -> None:
        with open(path, "rb") as file:
            if not (head := file.read(20)).startswith(b"SQLite format 3\0"):
                raise InputError("it is no Bedside recording")
        self._cut = head[18:] == _UNSEALED and not has_log(path)
        with _opened(path) as db:
            if db.execute("PRAGMA application_id").fetchone()[0] != APPLICATION_ID:
                raise InputError("it is an SQLite database, but no Bedside recording")
            if (version := db.execute("PRAGMA user_version").fetchone()[0]) != VERSION:
                raise InputError(f"it has format version {version} and this release reads {VERSION}; upgrade Bedside")
            header = msgspec.json.decode(db.execute("SELECT json FROM header").fetchone()[0], type=Header)
            # A recording that is still being written is read as far as it goes now.
            last = db.execute("SELECT id, end_s FROM chunks ORDER BY id DESC LIMIT 1").fetchone() or (0, 0.0)
            self._last_id, self.duration_s = last[0], last[1] - header.offset_s
            start = header.start and header.start + timedelta(seconds=header.offset_s)
        super().__init__(header.bed, header.channels, patient=header.patient, start=start)
        self._path, self._offset_s = path, header.offset_s
        self.settings, self.synthetic = header.settings, header.synthetic
        if not all(c.kind is Kind.BEATS or 0 < c.rate_hz <= MAX_RATE_HZ for c in self.channels):
            raise InputError("the recording is damaged: a channel has no valid rate")
        if not self.duration_s > 0:
            raise InputError(f"the recording holds no signal{f': {_CUT}' if self._cut else ''}")
        check_duration(self.duration_s)
        if self._cut:
            self.notes.append(_CUT)
        if self._offset_s:
            self.notes.append(f"it continues a run at {self._offset_s / 3600:.0f} h; an analysis starts afresh here")

    @property
    def offset_s(self) -> float:
        """Where in its run the file begins."""
        return self._offset_s

    def fingerprint(self) -> str:
        """A SHA-256 that stays the same while the file grows."""
        with _opened(self._path) as db:
            header = db.execute("SELECT json FROM header").fetchone()[0]
            first = db.execute("SELECT samples FROM chunks ORDER BY id LIMIT 1").fetchone()[0]
            return hashlib.sha256(header.encode() + first).hexdigest()

    def grow(self) -> None:
        """Take in what was written since the file was opened."""
        with _opened(self._path) as db:
            last_id, end_s = db.execute("SELECT id, end_s FROM chunks ORDER BY id DESC LIMIT 1").fetchone()
            check_duration(end_s - self._offset_s)
            self._last_id, self.duration_s = last_id, end_s - self._offset_s

    def skim(self, after: Skimmed | None = None) -> Iterator[Skimmed]:
        """The events and the gaps of the whole file, or of what follows an earlier result."""
        chunk_s, rate_hz = self.duration_s / self._last_id, sum(channel.rate_hz for channel in self.channels)
        # A run of one value packs to under a hundredth, so only the smallest chunks can be all NaN.
        room = 48 + 8 * rate_hz / 100 * max(2 * chunk_s, 1)
        # SQLite joins the rows: a day has 144,000, and fetching them one by one would take three times as long.
        query = """
            SELECT CAST(group_concat(events) AS BLOB), group_concat(CAST(end_s AS INTEGER)), max(end_s),
                min(length(samples))
            FROM chunks WHERE id > ? AND id <= ?"""
        done, begin_s = (after.id, after.end_s) if after else (0, 0.0)
        with _opened(self._path) as db:
            while done < self._last_id:
                (first,) = db.execute("SELECT min(id) FROM chunks WHERE id > ?", (done,)).fetchone()
                ids = done, min(first + math.ceil(_SKIMMED_S / max(chunk_s, 0.5)), self._last_id)
                events, ends_s, run_s, smallest = db.execute(query, ids).fetchone()
                steps_s = np.diff(msgspec.json.decode(f"[{ends_s}]"), prepend=int(begin_s + self._offset_s))
                doubtful = rate_hz and (smallest <= room or steps_s.max() > 1)
                blank = list(self._blank(db, ids, begin_s, room)) if doubtful else []
                done, begin_s = ids[1], run_s - self._offset_s
                yield Skimmed(done, begin_s, events, blank)

    def _blank(
        self, db: sqlite3.Connection, ids: tuple[int, int], begin_s: float, room: float
    ) -> Iterator[tuple[float, float]]:
        query = """
            SELECT end_s - ?, blocks, CASE WHEN length(samples) <= ? THEN samples END
            FROM chunks WHERE id > ? AND id <= ? ORDER BY id"""
        for end_s, text, packed in db.execute(query, (self._offset_s, room, *ids)).fetchall():
            if packed is not None and all(np.isnan(x).all() for _, x in self._parts(text, packed)):
                yield begin_s, end_s
            elif end_s - begin_s > 1:  # chunks before this one may have been given up
                yield begin_s, self._first_sample_s(text)
            begin_s = end_s

    def _first_sample_s(self, text: str) -> float:
        rates = {k: channel.rate_hz for k, channel in enumerate(self.channels) if channel.rate_hz}
        firsts_s = (part.first / rates[part.channels[0]] for part in _PARTS.decode(text) if part.channels[0] in rates)
        return min(firsts_s, default=0.0) - self._offset_s

    def stretch(self, begin_s: float, end_s: float, rates_hz: Collection[float]) -> list[Block]:
        """The samples of the channels with these rates, found by bisection whatever the length of the file."""
        held: list[tuple[Part, Array]] = []
        with _opened(self._path) as db:
            query = "SELECT end_s FROM chunks WHERE id >= ? ORDER BY id LIMIT 1"
            ids, run_s = range(self._last_id + 1), begin_s + self._offset_s - 1 / min(rates_hz)
            first_id = bisect.bisect_left(ids, run_s, key=lambda k: db.execute(query, (k,)).fetchone()[0])
            for loaded_s, text, packed in self._rows(db, "end_s, blocks, samples", first_id - 1):
                # Copies, so that the other channels of the chunk are let go.
                parts = self._parts(text, packed)
                held += [(part, x.copy()) for part, x in parts if self.channels[part.channels[0]].rate_hz in rates_hz]
                if loaded_s - self._offset_s >= end_s + _LOOK_AHEAD_S:
                    break
            return [block for block in self._blocks(held, begin_s, end_s, rates_hz) if isinstance(block, Block)]

    def _rows(self, db: sqlite3.Connection, columns: str, done: int = 0) -> Iterator[Any]:
        # Short queries, since an open one would keep the recorder from folding its log into the file.
        query = f"SELECT id, {columns} FROM chunks WHERE id > ? AND id <= ? ORDER BY id LIMIT {_ROWS}"
        while rows := db.execute(query, (done, self._last_id)).fetchall():
            done = rows[-1][0]
            yield from (row[1:] for row in rows)

    def _shifted(self, finding: Any) -> Any:
        for name in ("t", "at", "end") if self._offset_s else ():
            if (value := getattr(finding, name, None)) is not None:
                setattr(finding, name, value - self._offset_s)
        return finding

    def events(self) -> Iterator[Event]:
        """What the monitor announced. Whatever began in an earlier file has a time before 0."""
        with _opened(self._path) as db:
            for (text,) in self._rows(db, "events"):
                yield from map(self._shifted, _EVENTS.decode(text))
        yield from self._end_notes()

    def _end_notes(self) -> list[Note]:
        at = self.duration_s
        return [Note(bed=self.name, t=at, at=at, kind="info", text=f"The recording ends here: {_CUT}")] * self._cut

    def _inputs(self, text: str) -> Iterator[Any]:
        for found in map(self._shifted, _INPUTS.decode(text)):
            yield Condition(**msgspec.structs.asdict(found)) if isinstance(found, Condition) else found

    def _parts(self, text: str, packed: bytes) -> Iterator[tuple[Part, Array]]:
        parts = _PARTS.decode(text)
        size = 8 * sum(part.count * len(part.channels) for part in parts)
        if not size:
            return
        inflater = zlib.decompressobj()
        data = inflater.decompress(packed, min(size, _MAX_CHUNK_BYTES) + 1)
        if len(data) != size or not inflater.eof or any(max(p.channels) >= len(self.channels) for p in parts):
            raise ValueError("a chunk does not hold the samples that it describes")
        values = np.frombuffer(data, "<f8")
        for part in parts:
            n = part.count * len(part.channels)
            part.first -= samples_before(self._offset_s, self.channels[part.channels[0]].rate_hz)
            yield part, values[:n].reshape(part.count, len(part.channels))
            values = values[n:]

    def _blocks(
        self, held: list[tuple[Part, Array]], begin_s: float, end_s: float, rates_hz: Collection[float] = ()
    ) -> list[Block | BeatTimes]:
        """The stretch between two moments, NaN where nothing was stored. What is used up leaves `held`."""
        blocks: list[Block | BeatTimes] = []
        left = []
        for channels, members in rate_groups(self.channels):
            if rates_hz and channels[0].rate_hz not in rates_hz:
                continue
            own = [(part, x) for part, x in held if part.channels[0] in members and part.count]
            if channels[0].kind is Kind.BEATS:
                times_s = np.concatenate([np.empty(0), *(x[:, 0] for _, x in own)])
                labels = "".join(part.labels or "N" * part.count for part, _ in own)
                if len(labels) != len(times_s):
                    raise ValueError("beats and their labels differ in number")
                n = int(np.searchsorted(times_s - self._offset_s, end_s - INSTANT_S))
                gaps = np.concatenate([np.empty(0, bool), *(np.isin(np.arange(p.count), p.gaps) for p, _ in own)])
                blocks.append(BeatTimes(times_s[:n] - self._offset_s, end_s, list(labels[:n]), gaps[:n]))
                later = np.flatnonzero(gaps[n:]).tolist()
                left.append((Part(members, 0, len(times_s) - n, labels[n:], later), times_s[n:, None]))
                continue
            first, stop = (samples_before(time_s, channels[0].rate_hz) for time_s in (begin_s, end_s))
            samples = np.full((stop - first, len(members)), np.nan)
            for part, x in own:
                a, b = max(part.first, first), min(part.first + part.count, stop)
                if a < b:
                    columns = slice(None) if part.channels == members else [members.index(k) for k in part.channels]
                    samples[a - first : b - first, columns] = x[a - part.first : b - part.first]
                if part.first + part.count > stop:
                    left.append((part, x))
            blocks.append(Block(channels, first, samples))
        held[:] = left
        return blocks

    def read(self) -> Iterator[Batch]:
        piece_s = min(600, math.ceil(PIECE_SAMPLES / (1 + sum(channel.rate_hz for channel in self.channels))))
        held: list[tuple[Part, Array]] = []
        inputs: list[Any] = []
        begin_s = loaded_s = 0.0
        with _opened(self._path) as db:
            rows = self._rows(db, "end_s, inputs, blocks, samples")
            while begin_s < self.duration_s:
                end_s = min(begin_s + piece_s, self.duration_s)
                while loaded_s < end_s + _LOOK_AHEAD_S and (row := next(rows, None)):
                    loaded_s = row[0] - self._offset_s
                    inputs += self._inputs(row[1])
                    held += self._parts(row[2], row[3])
                inputs.sort(key=attrgetter("at"))
                n = len(inputs) if end_s == self.duration_s else sum(x.at < end_s - INSTANT_S for x in inputs)
                due, inputs = inputs[:n], inputs[n:]
                for finding in due:
                    finding.at = min(max(finding.at, begin_s), end_s)
                due += self._end_notes() if end_s == self.duration_s else []
                yield Batch(self._blocks(held, begin_s, end_s), end_s, due)
                begin_s = end_s


def open_recording(path: Path, options: Options) -> Recording:
    return BedsideRecording(path)
