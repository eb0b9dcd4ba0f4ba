"""Samples in a few bits each, and back bit for bit. The format is laid down in docs/recordings.md.

A converter's samples lie on a grid. Each is stored as its step along that grid from the one before, and as the
difference between its bits and those of its point of the grid. So any grid is exact, and a good one is small.
"""

import struct
import zlib
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from dsp.blocks import Array

_HEAD = struct.Struct("<ddBB")  # the grid's origin and step; bytes of a move, and of a rest
_MOST_STEPS = 2**31
_OFF_GRID = 0.05  # of a step


def inflated(packed: bytes, most_bytes: int) -> bytes:
    """Raises ValueError or zlib.error."""
    inflater = zlib.decompressobj()
    data = inflater.decompress(packed, most_bytes + 1)
    if len(data) > most_bytes or not inflater.eof:
        raise ValueError("a chunk is cut short, or larger than it says")
    return data


def _grid(x: Array) -> tuple[float, float]:
    """Its origin and its step, which is 0 where there is none."""
    x = x[np.abs(x) < 1e30]
    moves = np.abs(x[1:] - x[:-1])
    step = float(moves.min(initial=np.inf, where=moves > 0))
    if step == np.inf:
        return float(x[0]) if len(x) else 0.0, 0.0
    for origin in (0.0, float(x[0])):
        away = x - origin
        if (far := float(np.abs(away).max())) < _MOST_STEPS * step:
            exact = far / max(round(far / step), 1)
            places = away / exact
            if np.abs(places - np.rint(places)).max() < _OFF_GRID:
                return origin, exact
    return 0.0, 0.0


def _points(places: Array, origin: float, step: float) -> Array:
    with np.errstate(all="ignore"):
        return np.asarray(places * step + origin, "<f8").view("<i8")


def _planes(values: Array) -> Array:
    """Signs folded in, a row for each byte that is in use. Like bytes together compress best."""
    folded = ((values << 1) ^ (values >> 63)).astype("<u8")
    return folded.view(np.uint8).reshape(-1, 8).T[: (int(folded.max(initial=0)).bit_length() + 7) // 8]


def _values(planes: Array) -> Array:
    folded = np.zeros(planes.shape[1], np.uint64)
    for k, plane in enumerate(planes):
        folded |= plane.astype(np.uint64) << np.uint64(8 * k)
    return np.asarray((folded >> np.uint64(1)).view(np.int64) ^ -(folded & np.uint64(1)).view(np.int64))


def pack(columns: Iterable[Array]) -> bytes:
    deflater, out = zlib.compressobj(1, strategy=zlib.Z_RLE), []
    for column in columns:
        x = np.ascontiguousarray(column, "<f8")
        origin, step = _grid(x)
        places = np.zeros(len(x), np.int64)
        if step:
            places = np.rint((np.where(np.abs(x) < 1e30, x, origin) - origin) / step).astype(np.int64)
        moves, rests = _planes(np.diff(places, prepend=0)), _planes(x.view("<i8") - _points(places, origin, step))
        out.append(deflater.compress(_HEAD.pack(origin, step, len(moves), len(rests))))
        for plane in (*moves, *rests):
            out += deflater.compress(plane.tobytes()), deflater.flush(zlib.Z_BLOCK)  # each with codes of its own
    return b"".join([*out, deflater.flush()])


def unpack(packed: bytes, lengths: Sequence[int], most_bytes: int) -> Iterator[Array]:
    """Raises ValueError, struct.error or zlib.error."""
    if 8 * sum(lengths) > most_bytes:
        raise ValueError("a chunk is too large")
    data, at = inflated(packed, sum(_HEAD.size + 16 * n for n in lengths)), 0
    for n in lengths:
        origin, step, moves, rests = _HEAD.unpack_from(data, at)
        if max(moves, rests) > 8:
            raise ValueError("a chunk does not hold the samples that it describes")
        planes = np.frombuffer(data, np.uint8, (moves + rests) * n, at + _HEAD.size).reshape(moves + rests, n)
        at += _HEAD.size + planes.size
        points = _points(_values(planes[:moves]).cumsum(), origin, step)
        yield (points + _values(planes[moves:]) if rests else points).view(np.float64)
    if at != len(data):
        raise ValueError("a chunk does not hold the samples that it describes")
