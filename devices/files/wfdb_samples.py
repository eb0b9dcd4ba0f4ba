"""The storage formats of WFDB signal files."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from devices.files.wfdb_header import Signal
from dsp.blocks import Array
from dsp.errors import InputError


def _signed(x: Array, bits: int) -> Array:
    spare = 8 * x.itemsize - bits
    x <<= spare
    x >>= spare
    return x


def _decode_212(data: bytes) -> Array:
    # Each sample lies within two bytes, so two overlapping views of 16 bits reach all of them.
    n = len(data) // 3
    out = np.empty(2 * n, np.int16)
    first, second = (np.ndarray(n, "<i2", data, offset, (3,)).copy() for offset in (0, 1))
    out[0::2] = _signed(first, 12)
    out[1::2] = ((second << 8) >> 4) & -256 | (second >> 8) & 255
    return out


def _decode_310(data: bytes) -> Array:
    a, b = np.frombuffer(data, "<u2").reshape(-1, 2).T
    return _signed(np.stack([a >> 1, b >> 1, (a >> 11) | (b >> 11) << 5], 1).astype(np.int16).ravel(), 10)


def _decode_311(data: bytes) -> Array:
    words = np.frombuffer(data, "<u4")
    return _signed(np.stack([words, words >> 10, words >> 20], 1).astype(np.int16).ravel(), 10)


def decode_24(data: bytes) -> Array:
    return np.ndarray(len(data) // 3, "<i4", b"\0" + data, 0, (3,)) >> 8


class _Packing(NamedTuple):
    samples: int  # in a group...
    size: int  # ...of so many bytes
    bits: int
    decode: Callable[[bytes], Array]


_PACKINGS = {
    8: _Packing(1, 1, 64, lambda data: np.frombuffer(data, np.int8)),
    16: _Packing(1, 2, 16, lambda data: np.frombuffer(data, "<i2")),
    24: _Packing(1, 3, 24, decode_24),
    32: _Packing(1, 4, 32, lambda data: np.frombuffer(data, "<i4")),
    61: _Packing(1, 2, 16, lambda data: np.frombuffer(data, ">i2")),
    80: _Packing(1, 1, 8, lambda data: (np.frombuffer(data, np.uint8) ^ 0x80).view(np.int8)),
    160: _Packing(1, 2, 16, lambda data: (np.frombuffer(data, "<u2") ^ 0x8000).view(np.int16)),
    212: _Packing(2, 3, 12, _decode_212),
    310: _Packing(3, 4, 10, _decode_310),
    311: _Packing(3, 4, 10, _decode_311),
}
_FLAC_BITS = {508: 8, 516: 16, 524: 24}
FRAME_MULTIPLE = 6  # so many frames always end at the end of a group of packed samples


class SignalFile:
    """The signals that share a file."""

    def __init__(self, folder: Path, signals: Sequence[Signal]) -> None:
        self._signals, first = signals, signals[0]
        self._path, self._format, self._offset = folder / first.file, first.format, first.offset
        self._width = sum(signal.per_frame for signal in signals)
        if self._format not in _PACKINGS and self._format not in _FLAC_BITS:
            raise InputError(f"its signal file {first.file} has the storage format {self._format}, which is not known")
        if any(signal.format != self._format for signal in signals):
            raise InputError(f"its signal file {first.file} is given more than one storage format")
        if "\0" in first.file or not self._path.is_file():
            raise InputError(f"its signal file {first.file} is missing; it belongs beside the header")
        size = self._path.stat().st_size
        if size <= self._offset:
            raise InputError(f"its signal file {first.file} is empty")
        if self._format in _FLAC_BITS:
            bits, self.frames = _FLAC_BITS[self._format], self._flac_frames()
        else:
            packing = _PACKINGS[self._format]
            bits, (groups, rest) = packing.bits, divmod(size - self._offset, packing.size)
            partial = {212: rest // 2, 310: rest // 2, 311: max(rest - 1, 0)}.get(self._format, 0)
            self.frames = (groups * packing.samples + partial) // self._width
        self.invalid = -(2 ** (bits - 1))  # the value that marks a missing sample

    def _flac_frames(self) -> int:
        import soundfile

        try:
            info = soundfile.info(self._path)
        except soundfile.SoundFileError:
            raise InputError(f"its signal file {self._path.name} is damaged or is not FLAC") from None
        bits = {"PCM_S8": 8, "PCM_16": 16, "PCM_24": 24}.get(info.subtype, 99)
        rates = {signal.per_frame for signal in self._signals}
        if info.channels != len(self._signals) or bits > _FLAC_BITS[self._format] or len(rates) > 1:
            raise InputError(f"its signal file {self._path.name} does not hold the signals that the header describes")
        self._flac_bits = bits
        return int(info.frames - self._offset) // self._signals[0].per_frame

    def _flac(self, step: int, frames: int) -> Iterator[list[Array]]:
        import soundfile

        per_frame, wide = self._signals[0].per_frame, self._flac_bits > 16
        shift = (32 if wide else 16) - self._flac_bits
        with soundfile.SoundFile(self._path) as file:
            for start in range(0, frames, step):
                n = min(step, frames - start) * per_frame
                try:
                    if self._offset and not start:
                        file.seek(self._offset)
                    x = file.read(n, "int32" if wide else "int16", always_2d=True)
                except soundfile.SoundFileError:
                    x = np.empty(0)
                if len(x) < n:
                    raise InputError(f"its signal file {self._path.name} is cut short or damaged")
                yield list((x >> shift if shift else x).T)

    def _packed(self, step: int, frames: int) -> Iterator[list[Array]]:
        packing = _PACKINGS[self._format]
        edges = np.cumsum([0] + [signal.per_frame for signal in self._signals]).tolist()
        last = [signal.initial for signal in self._signals]
        with open(self._path, "rb") as file:
            file.seek(self._offset)
            for start in range(0, frames, step):
                n = min(step, frames - start) * self._width
                size = -(-n // packing.samples) * packing.size
                data = file.read(size)
                if len(data) < n * packing.size / packing.samples:
                    raise InputError(f"its signal file {self._path.name} was cut short while it was read")
                x = packing.decode(data.ljust(size, b"\0"))[:n].reshape(-1, self._width)
                columns = [x[:, a:b].reshape(-1) for a, b in itertools.pairwise(edges)]
                if self._format == 8:  # first differences
                    columns = [np.cumsum(d, dtype=np.int64) + x0 for d, x0 in zip(columns, last, strict=True)]
                    last = [int(column[-1]) for column in columns]
                yield columns

    def pieces(self, step: int, frames: int) -> Iterator[list[Array]]:
        """The digital samples of each signal, `step` frames at a time, with the skew taken out."""
        stored = self._flac if self._format in _FLAC_BITS else self._packed
        if not any(signal.skew for signal in self._signals):
            yield from stored(step, frames)
            return
        ahead = max(signal.skew for signal in self._signals)
        source = stored(step, min(frames + ahead, self.frames))
        held: list[Array] = [np.empty(0, np.int64) for _ in self._signals]
        for start in range(0, frames, step):
            n = min(step, frames - start)
            while len(held[0]) < (n + ahead) * self._signals[0].per_frame:
                more = next(source, None) or [np.full(step * s.per_frame, self.invalid) for s in self._signals]
                held = [np.concatenate(pair) for pair in zip(held, more, strict=True)]
            yield [x[s.skew * s.per_frame :][: n * s.per_frame] for x, s in zip(held, self._signals, strict=True)]
            held = [x[n * s.per_frame :] for x, s in zip(held, self._signals, strict=True)]
