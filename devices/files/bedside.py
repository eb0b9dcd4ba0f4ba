"""Bedside's own recordings. The format is laid down in docs/recordings.md."""

import bisect
import contextlib
import hashlib
import math
import sqlite3
import struct
import zlib
from collections.abc import Collection, Iterator, Sequence
from datetime import datetime, timedelta
from itertools import chain
from operator import attrgetter
from pathlib import Path
from typing import Annotated, Any, NamedTuple

import msgspec
import numpy as np
from msgspec import Meta, Struct

from devices.channels import MAX_CHANNELS, rate_groups
from devices.files.limits import MAX_DURATION_S, MAX_RATE_HZ, PIECE_SAMPLES, check_duration
from devices.files.packing import inflated, unpack
from devices.source import Options, Recording
from dsp.blocks import INSTANT_S, Array, Batch, BeatTimes, Block, Channel, Kind, Patient, samples_before
from dsp.errors import InputError
from dsp.events import Alarm, Beat, Episode, Event, Index, Note, Stay
from dsp.stage import Condition

VERSION = 2
FOLDED_S, FOLDED_CHUNKS = 60.0, 100  # the recorder folds its newest rows into one when they reach either
APPLICATION_ID = int.from_bytes(b"BEDS")
SCHEMA = """
CREATE TABLE header (json TEXT NOT NULL);
CREATE TABLE chunks (
    id INTEGER PRIMARY KEY, end_s REAL NOT NULL,
    events TEXT NOT NULL, inputs TEXT NOT NULL, blocks TEXT NOT NULL, samples BLOB NOT NULL, folded BLOB
);
CREATE VIEW events AS SELECT each.value AS json FROM chunks, json_each(chunks.events) AS each;
"""
_MAX_CHUNK_BYTES = 2**28
_USUAL_CHUNK_S = 1.0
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


class _Row(NamedTuple):
    id: int
    end_s: float
    events: bytes
    inputs: bytes
    blocks: str
    samples: bytes
    folded: bytes | None


class StoredCondition(Condition, kw_only=True, tag="condition", tag_field="type", omit_defaults=True):
    pass


_PARTS = msgspec.json.Decoder(list[Part])
_GAPS = msgspec.json.Decoder(list[tuple[float, float]])
_INPUTS = msgspec.json.Decoder(list[StoredCondition | Note | Index | Episode | Beat])
_EVENTS = msgspec.json.Decoder(list[Beat | Index | Episode | Alarm | Note | Stay])


def blank(
    channels: Sequence[Channel], begin_s: float, end_s: float, parts: Sequence[Part] | None
) -> list[tuple[float, float]]:
    """Where a chunk has no sample: all of it without `parts`, or what was given up before a long one."""
    if parts is not None and end_s - begin_s <= _USUAL_CHUNK_S:
        return []
    rates = {k: channel.rate_hz for k, channel in enumerate(channels) if channel.rate_hz}
    first_s = min((p.first / rates[p.channels[0]] for p in parts or () if p.channels[0] in rates), default=end_s)
    return [(begin_s, first_s)] if rates and first_s > begin_s + INSTANT_S else []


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
    except (
        sqlite3.Error,
        zlib.error,
        struct.error,
        msgspec.MsgspecError,
        ValueError,
        TypeError,
        OverflowError,
    ) as error:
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
            self._version = version = db.execute("PRAGMA user_version").fetchone()[0]
            if not 1 <= version <= VERSION:
                raise InputError(f"it has format version {version} and this release reads 1 and 2; upgrade Bedside")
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
            return hashlib.sha256(header.encode() + first * (self._version == 1)).hexdigest()  # later, rows change

    def grow(self) -> None:
        """Take in what was written since the file was opened."""
        with _opened(self._path) as db:
            last_id, end_s = db.execute("SELECT id, end_s FROM chunks ORDER BY id DESC LIMIT 1").fetchone()
            check_duration(end_s - self._offset_s)
            self._last_id, self.duration_s = last_id, end_s - self._offset_s

    def skim(self, after: Skimmed | None = None) -> Iterator[Skimmed]:
        """The events and the gaps of the whole file, or of what follows an earlier result."""
        chunk_s, rate_hz = self.duration_s / self._last_id, sum(channel.rate_hz for channel in self.channels)
        # A run of one value packs to under a hundredth, so only the smallest chunks of version 1 can be all NaN.
        room = 48 + 8 * rate_hz / 100 * max(2 * chunk_s, 1)
        wanted = f"length(samples) <= {room}" if self._version == 1 else "folded IS NULL"
        done, begin_s = (after.id, after.end_s + self._offset_s) if after else (0, self._offset_s)
        with _opened(self._path) as db:
            columns = f"CAST(events AS BLOB), NULL, blocks, CASE WHEN {wanted} THEN samples END"
            for rows in self._lots(db, columns, done, math.ceil(_SKIMMED_S / max(chunk_s, 0.5))):
                events, gaps = [], []
                for row in rows:
                    end_s = min(row.end_s, self.duration_s + self._offset_s)
                    if row.folded:
                        found, said, _ = self._unfolded(row, done)
                        gaps += [(max(a, begin_s), min(b, end_s)) for a, b in found if a < end_s and b > begin_s]
                        events.append(b"[%s]" % b",".join([each[1:-1] for each in said if each != b"[]"]))
                    else:
                        if row.samples is not None and all(np.isnan(x).all() for _, x in self._parts(row)):
                            gaps.append((begin_s, end_s))
                        elif end_s - begin_s > _USUAL_CHUNK_S:
                            gaps += blank(self.channels, begin_s, end_s, _PARTS.decode(row.blocks))
                        events.append(row.events)
                    done, begin_s = min(row.id, self._last_id), end_s
                gaps = [(a - self._offset_s, b - self._offset_s) for a, b in gaps] if rate_hz else []
                yield Skimmed(done, begin_s - self._offset_s, b",".join(events), gaps)

    def stretch(self, begin_s: float, end_s: float, rates_hz: Collection[float]) -> list[Block]:
        """The samples of the channels with these rates, found by bisection whatever the length of the file."""
        held: list[tuple[Part, Array]] = []
        with _opened(self._path) as db:
            query = "SELECT end_s FROM chunks WHERE id >= ? ORDER BY id LIMIT 1"
            ids, run_s = range(self._last_id + 1), begin_s + self._offset_s - 1 / min(rates_hz)
            first_id = bisect.bisect_left(ids, run_s, key=lambda k: db.execute(query, (k,)).fetchone()[0])
            for row in chain.from_iterable(self._lots(db, "NULL, NULL, blocks, samples", first_id - 1)):
                # Copies, so that the other channels of the chunk are let go.
                parts = self._parts(row)
                held += [(part, x.copy()) for part, x in parts if self.channels[part.channels[0]].rate_hz in rates_hz]
                if row.end_s - self._offset_s >= end_s + _LOOK_AHEAD_S:
                    break
            return [block for block in self._blocks(held, begin_s, end_s, rates_hz) if isinstance(block, Block)]

    def _lots(self, db: sqlite3.Connection, columns: str, done: int = 0, chunks: int = _ROWS) -> Iterator[list[_Row]]:
        """Rows after `done`, with about so many chunks in each lot. A folded one may reach past either end.

        Queries are short, since an open one would keep the recorder from folding its log into the file.
        """
        query = f"SELECT id, end_s, {columns}, {'folded' if self._version > 1 else 'NULL'} FROM chunks WHERE id > ?"
        while done < self._last_id:
            limit = chunks if self._version == 1 else math.ceil(chunks / FOLDED_CHUNKS)
            rows = db.execute(f"{query} ORDER BY id LIMIT {limit}", (done,)).fetchall()
            if self._version > 1 and rows and not rows[-1][-1]:  # the newest at once, as they may be folded meanwhile
                rows = db.execute(f"{query} ORDER BY id LIMIT {limit + 4 * FOLDED_CHUNKS}", (done,)).fetchall()
            if not rows:
                return
            last = next((k for k, row in enumerate(rows) if row[0] >= self._last_id), len(rows))
            done = rows[-1][0]
            yield [_Row(*row) for row in rows[: last + 1]]

    def _unfolded(self, row: _Row, done: int = 0) -> tuple[list[tuple[float, float]], list[bytes], list[bytes]]:
        """The blank stretches of a folded row, and the events and the inputs of each of its chunks that is wanted."""
        if row.folded is None:
            return [], [row.events], [row.inputs]
        gaps, *lines = inflated(row.folded, _MAX_CHUNK_BYTES).split(b"\n")
        before = row.id - len(lines) // 2
        lines = lines[2 * max(done - before, 0) : 2 * max(self._last_id - before, 0)]
        return _GAPS.decode(gaps), lines[::2], lines[1::2]

    def _shifted(self, finding: Any) -> Any:
        for name in ("t", "at", "end") if self._offset_s else ():
            if (value := getattr(finding, name, None)) is not None:
                setattr(finding, name, value - self._offset_s)
        return finding

    def events(self) -> Iterator[Event]:
        """What the monitor announced. Whatever began in an earlier file has a time before 0."""
        with _opened(self._path) as db:
            for row in chain.from_iterable(self._lots(db, "events, NULL, NULL, NULL")):
                for text in self._unfolded(row)[1]:
                    yield from map(self._shifted, _EVENTS.decode(text))
        yield from self._end_notes()

    def _end_notes(self) -> list[Note]:
        at = self.duration_s
        return [Note(bed=self.name, t=at, at=at, kind="info", text=f"The recording ends here: {_CUT}")] * self._cut

    def _inputs(self, text: bytes) -> Iterator[Any]:
        for found in map(self._shifted, _INPUTS.decode(text)):
            yield Condition(**msgspec.structs.asdict(found)) if isinstance(found, Condition) else found

    def _parts(self, row: _Row) -> Iterator[tuple[Part, Array]]:
        parts = _PARTS.decode(row.blocks)
        size = 8 * sum(part.count * len(part.channels) for part in parts)
        if not size:
            return
        if any(max(part.channels) >= len(self.channels) for part in parts):
            raise ValueError("a chunk has a channel that the header lacks")
        if row.folded:
            columns = list(unpack(row.samples, [p.count for p in parts for _ in p.channels], _MAX_CHUNK_BYTES))
        else:
            values = np.frombuffer(inflated(row.samples, min(size, _MAX_CHUNK_BYTES)), "<f8")
            if values.nbytes != size:
                raise ValueError("a chunk does not hold the samples that it describes")
        for part in parts:
            width = len(part.channels)
            part.first -= samples_before(self._offset_s, self.channels[part.channels[0]].rate_hz)
            if row.folded:
                samples, columns = np.column_stack(columns[:width]), columns[width:]
            else:
                samples, values = values[: part.count * width].reshape(-1, width), values[part.count * width :]
            yield part, samples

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
            rows = chain.from_iterable(self._lots(db, "NULL, inputs, blocks, samples"))
            while begin_s < self.duration_s:
                end_s = min(begin_s + piece_s, self.duration_s)
                while loaded_s < end_s + _LOOK_AHEAD_S and (row := next(rows, None)):
                    loaded_s = row.end_s - self._offset_s
                    inputs += (found for text in self._unfolded(row)[2] for found in self._inputs(text))
                    held += self._parts(row)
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
