"""Vital Recorder's files: one gzip stream of packets, with no index and in no fixed order of time.

A first pass copies the samples of all tracks that may be wanted to a temporary file, and notes when each record begins.
"""

import contextlib
import gzip
import struct
import tempfile
import threading
import weakref
import zlib
from array import array
from collections.abc import Iterator
from datetime import UTC, datetime
from pathlib import Path
from typing import IO

import numpy as np

from devices.channels import MAX_CHANNELS, identify, rate_groups
from devices.choice import lay_out
from devices.files import limits
from devices.source import Options, Recording
from dsp.blocks import Array, Batch, Block, Kind, samples_before
from dsp.errors import InputError

MAGIC = b"VITA"
_TRACK, _RECORD = 0, 1
_WAVE, _NUMBER = 1, 2
_TYPES = dict(enumerate(map(np.dtype, ("<f4", "<f8", "i1", "u1", "<i2", "<u2", "<i4", "<u4")), 1))
_MEANINGS = {1: "ECG", 4: "ABP", 8: "PLETH", 10: "SpO2", 11: "RESP", 94: "FHR", 95: "TOCO"}
_ONLY_WAVES = (Kind.ECG, Kind.ABP, Kind.PLETH, Kind.RESP)  # a number of such a name is one that is measured on the wave
_NUMBER_HZ, _HELD_S = 1.0, 5.0
_JITTER_S = 0.02  # a record that is off by less simply follows the one before
_MAX_RECORDS = 2**24


class _Track:
    def __init__(self, packet: bytes) -> None:
        self.id, self.kind, code = struct.unpack_from("<HBB", packet)
        k, texts = 4, []
        for _ in range(2):
            size = struct.unpack_from("<I", packet, k)[0]
            texts.append(packet[k + 4 : k + 4 + min(size, 200)].decode(errors="replace"))
            k += 4 + size
        (self.name, self.unit), self.type = texts, _TYPES.get(code)
        rest = packet[k + 12 : k + 33]  # old files end early
        rate_hz, self.gain, self.offset, meaning = struct.unpack(
            "<fddB", rest + struct.pack("<fddB", 0, 1, 0, 0)[len(rest) :]
        )
        self.rate_hz = float(f"{rate_hz:.7g}") if self.kind == _WAVE else _NUMBER_HZ
        if identify(self.name)[0] is None and meaning in _MEANINGS:
            self.name = _MEANINGS[meaning]
        scaled = abs(self.gain) < 1e30 and abs(self.offset) < 1e30
        sampled = self.kind == _WAVE or (self.kind == _NUMBER and identify(self.name)[0] not in (None, *_ONLY_WAVES))
        self.usable = sampled and self.type is not None and scaled and 0 < self.rate_hz <= limits.MAX_RATE_HZ
        self.times_s, self.offsets, self.counts = array("d"), array("q"), array("q")

    def values(self, data: bytes) -> Array:
        assert self.type is not None
        stored = np.frombuffer(data, self.type)
        if self.type.kind == "f":
            with np.errstate(invalid="ignore"):
                return np.where(np.abs(stored) < 1e30, stored, np.nan).astype(float)
        missing = np.iinfo(self.type).min if self.type.kind == "i" else np.iinfo(self.type).max
        return np.where(stored == missing, np.nan, stored * self.gain + self.offset)

    def place(self, origin_s: float, speed: float) -> None:
        """Give each record its first index. One that is late leaves a gap, and one that is early overwrites."""
        order = np.argsort(self.times_s, kind="stable")
        due = np.rint((np.array(self.times_s)[order] - origin_s) * self.rate_hz).astype(np.int64)
        self.places, self.lengths = np.array(self.offsets)[order], np.array(self.counts)[order]
        if self.kind == _WAVE:
            end, slack = -np.inf, max(3, _JITTER_S * self.rate_hz)
            for k, (first, count) in enumerate(zip(due.tolist(), self.lengths.tolist(), strict=True)):
                due[k] = first = int(end) if abs(first - end) <= slack else first
                end = first + count
        self.firsts, self.stops = due, due + (self.lengths if self.kind == _WAVE else round(_HELD_S * _NUMBER_HZ))
        self.reached = np.maximum.accumulate(self.stops)
        self.end_s = int((due + self.lengths).max()) / (self.rate_hz * speed)


class _Unpacked:
    """The stream, within its limit. One that is cut off ends there."""

    def __init__(self, file: gzip.GzipFile) -> None:
        self._file, self._size, self.cut = file, 0, False

    def read(self, size: int) -> bytes:
        if (total := self._size + size) > limits.MAX_UNPACKED_BYTES:
            raise InputError(f"it unpacks to more than the limit of {limits.MAX_UNPACKED_BYTES >> 20:,} MiB")
        try:
            data = self._file.read(size)
        except EOFError:
            data, self.cut = b"", True
        except (zlib.error, gzip.BadGzipFile) as error:
            raise InputError(f"it is damaged, or no .vital file ({error})") from None
        self._size, self.cut = total, self.cut or 0 < len(data) < size
        return data


def _copy(stream: _Unpacked, size: int, store: IO[bytes] | None) -> int:
    done = 0
    while done < size and (data := stream.read(min(size - done, 2**20))):
        done += store.write(data) if store else len(data)
    stream.cut = stream.cut or done < size
    return done


def _record(stream: _Unpacked, size: int, tracks: dict[int, _Track], store: IO[bytes]) -> int:
    """Keep the samples of a record. Returns how many of its bytes were read."""
    if len(head := stream.read(min(size, 12))) < 12:
        return len(head)
    length, time_s, number = struct.unpack("<HdH", head)
    if not (track := tracks.get(number)) or not track.usable or track.type is None:
        return 12
    used = 2 + length + 4 * (track.kind == _WAVE)
    if length < 10 or used > size or not 0 <= time_s < 1e11:
        raise InputError(f"it is damaged: a record of {track.name!r} has no valid time or length")
    more = stream.read(used - 12)
    count = int.from_bytes(more[-4:], "little") if track.kind == _WAVE else 1
    if used + count * track.type.itemsize > size and not stream.cut:
        raise InputError(f"it is damaged: a record of {track.name!r} claims more samples than it holds")
    offset, copied = store.tell(), 0 if stream.cut else _copy(stream, count * track.type.itemsize, store)
    if copied >= track.type.itemsize:
        track.times_s.append(time_s)
        track.offsets.append(offset)
        track.counts.append(copied // track.type.itemsize)
    return used + copied


def _tracks(stream: _Unpacked, store: IO[bytes]) -> list[_Track]:
    if len(head := stream.read(10)) < 10 or not head.startswith(MAGIC):
        raise InputError("it is no .vital file: it does not begin as one")
    stream.read(int.from_bytes(head[8:], "little"))
    tracks: dict[int, _Track] = {}
    for _ in range(_MAX_RECORDS):
        if stream.cut or len(head := stream.read(5)) < 5:
            return [track for track in tracks.values() if track.times_s]
        (kind, size), used = struct.unpack("<BI", head), 0
        if kind == _RECORD:
            used = _record(stream, size, tracks, store)
        elif kind == _TRACK:
            used = min(size, limits.MAX_LINE)
            with contextlib.suppress(struct.error):  # its records are then passed over, as those of no track
                track = _Track(stream.read(used))
                tracks.setdefault(track.id, track)
            if len(tracks) > 4 * MAX_CHANNELS:
                raise InputError(f"it has more than the limit of {4 * MAX_CHANNELS} tracks")
        _copy(stream, size - used, None)
    raise InputError(f"it has more than the limit of {_MAX_RECORDS:,} packets")


class VitalRecording(Recording):
    duration_s: float

    def __init__(self, path: Path, options: Options) -> None:
        self._store, self._lock = tempfile.TemporaryFile(), threading.Lock()  # noqa: SIM115
        weakref.finalize(self, self._store.close)
        with gzip.GzipFile(path) as file:
            tracks = _tracks(stream := _Unpacked(file), self._store)
        layout = lay_out([t.name for t in tracks], [t.unit for t in tracks], [t.rate_hz for t in tracks], options)
        self._tracks, self._factors = [tracks[k] for k in layout.columns], layout.factors
        origin_s = min(min(track.times_s) for track in self._tracks)
        limits.check_duration(max(max(track.times_s) for track in self._tracks) - origin_s)
        super().__init__(path.stem, layout.channels, start=datetime.fromtimestamp(origin_s, UTC))
        for track in self._tracks:
            track.place(origin_s, layout.speed)
        self.notes, self.read_in, self.duration_s = layout.notes, layout.read_in, max(t.end_s for t in self._tracks)
        limits.check_duration(self.duration_s)
        self.notes += ["it is cut off, and is read as far as it goes"] * stream.cut

    def _fill(self, out: Array, track: _Track, first: int) -> None:
        assert track.type is not None
        stop, size = first + len(out), track.type.itemsize
        for k in range(int(np.searchsorted(track.reached, first, "right")), int(np.searchsorted(track.firsts, stop))):
            own = int(track.firsts[k])
            if (a := max(own, first)) < (b := min(int(track.stops[k]), stop)):
                skipped, count = (a - own, b - a) if track.kind == _WAVE else (0, 1)
                with self._lock:
                    self._store.seek(int(track.places[k]) + skipped * size)
                    out[a - first : b - first] = track.values(self._store.read(count * size))

    def read(self) -> Iterator[Batch]:
        groups, begin_s = rate_groups(self.channels), 0.0
        step_s = limits.PIECE_SAMPLES / sum(channel.rate_hz for channel in self.channels)
        while begin_s < self.duration_s:
            end_s, blocks = min(begin_s + step_s, self.duration_s), []
            for channels, members in groups:
                first, stop = (samples_before(time_s, channels[0].rate_hz) for time_s in (begin_s, end_s))
                samples = np.full((stop - first, len(members)), np.nan)
                for column, j in enumerate(members):
                    self._fill(samples[:, column], self._tracks[j], first)
                blocks.append(Block(channels, first, samples * [self._factors[j] for j in members]))
            yield Batch(blocks, end_s)
            begin_s = end_s


def open_recording(path: Path, options: Options) -> Recording:
    return VitalRecording(path, options)
