"""Frames of one size with a counter, whose sync bytes or check are too weak to be trusted alone.

A frame is taken if it stands where the last one predicts, with the predicted counter. Anywhere else the frames after
it must vouch for it. So a damaged counter costs one frame, not a turn of the counter.
"""

import numpy as np

from devices.protocols.base import Decoder, Item
from dsp.blocks import Array

_PREDICTED_FRAMES = 4


class CountedDecoder(Decoder):
    frame_bytes: int
    witnesses = 1  # frames that must follow one that was not predicted
    witness_step = 8  # the most that the counter may rise from one of these to the next
    banner = b""  # what the device prints when it starts anew, and its counter with it

    def reconnect(self) -> None:
        super().reconnect()
        self._counter: int | None = None
        self._stray = 0  # bytes since the last frame
        self._text = b""  # the last of them

    def _candidates(self, data: Array, n: int) -> tuple[Array, Array]:
        """For each of the first `n` offsets: whether a frame could start there, and its counter as uint8."""
        raise NotImplementedError

    def _frames(self, frames: Array, skipped: int, jumped: bool) -> list[Item]:
        """Decode consecutive frames, a row of bytes each."""
        raise NotImplementedError

    def _decode(self, buffer: bytes, items: list[Item]) -> int:
        size, turn = self.frame_bytes, self.slip_samples
        n = len(buffer) - size + 1
        if n <= 0:
            return 0
        data = np.frombuffer(buffer, np.uint8)
        valid, counters = self._candidates(data, n)
        followed = np.zeros(n, bool)
        followed[:-size] = valid[size:] & ((counters[size:] - counters[:-size]) & (turn - 1) == 1)
        possible, counts = valid.tobytes(), counters.tobytes()
        done = read = at = 0
        while (at := possible.find(1, at)) >= 0:
            self._read(buffer[read:at])
            stray, read = self._stray + at - done, at
            step = 0 if self._counter is None else (counts[at] - self._counter - 1) % turn + 1
            predicted = 0 < step <= _PREDICTED_FRAMES and stray == (step - 1) * size
            vouched = predicted or self._vouched(possible, counts, at, step)
            if vouched is None:
                break
            if not vouched:
                at += 1
                continue
            end = at + size * (int(followed[at::size].argmin()) + 1)
            if stray and step:
                self.counters["bytes_skipped"] += stray
            # Damaged frames are still there to be counted, however often the counter turned meanwhile.
            turns = max(0, round((stray / size - step + 1) / turn)) if stray % size == 0 else 0
            skipped = step - 1 + turns * turn if step else 0
            self._counter, self._stray = counts[end - size], 0
            items += self._frames(data[at:end].reshape(-1, size), skipped, abs(skipped * size - stray) >= size)
            done = read = at = end
            self._text = b""
        used = max(done, n if at < 0 else at)
        self._read(buffer[read:used])
        self._stray += used - done
        return used

    def _read(self, text: bytes) -> None:
        """Bytes between frames. After a restart the counter says nothing of the gap, though it may seem to fit."""
        if text and self.banner:
            text = self._text + text
            if self.banner in text:
                self._counter, self._fresh = None, True
            self._text = text[1 - len(self.banner) :]

    def _vouched(self, possible: bytes, counts: bytes, at: int, step: int) -> bool | None:
        """None while more bytes are needed."""
        for _ in range(self.witnesses):
            at, before = at + self.frame_bytes, counts[at]
            if at >= len(possible):
                return None
            rise = (counts[at] - before) % self.slip_samples
            if not possible[at] or not 0 < rise <= self.witness_step or (rise > 1 and step + rise > self.slip_samples):
                return False
        return True
