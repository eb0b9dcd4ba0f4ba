"""Plays an emulator in time, with the faults of a real line. Wall time is an argument."""

import math
import random

from msgspec import Struct

from simulators.emulators.base import Emulator

_MAX_STEP_S = 10.0  # of signal at once, for a player that has fallen behind


class Faults(Struct, kw_only=True, frozen=True):
    """Shares are of frames. Stretches are (start, length) in seconds of the recording."""

    corrupt: float = 0.0
    drop: float = 0.0
    repeat: float = 0.0
    swap: float = 0.0
    drift: float = 0.0  # 0.01 is a clock that runs 1 % fast
    dropouts: tuple[tuple[float, float], ...] = ()  # frames vanish while the device runs on
    unplugs: tuple[tuple[float, float], ...] = ()  # the port vanishes, and the device restarts
    seed: int = 0


class Player:
    """The recording starts when the device first streams, and from then on runs whether it is heard or not."""

    def __init__(
        self, emulator: Emulator, faults: Faults | None = None, speed: float = 1.0, duration_s: float = math.inf
    ) -> None:
        self.emulator, self._faults, self._duration_s = emulator, faults or Faults(), duration_s
        self._pace = speed * (1 + self._faults.drift)
        self._edges_s = [
            t for start, length in (*self._faults.dropouts, *self._faults.unplugs) for t in (start, start + length)
        ]
        self._random = random.Random(self._faults.seed)
        self._began_s: float | None = None
        self._powered, self._last_s = False, 0.0
        self._swapped: list[bytes] = []
        self._queued, self._credit = b"", 0.0

    @property
    def plugged(self) -> bool:
        return not self._within(self._faults.unplugs)

    @property
    def ended(self) -> bool:
        return (self.emulator.ended or self.emulator.now_s >= self._duration_s) and not self._queued

    def step(self, wall_s: float, heard: bytes = b"") -> list[bytes]:
        """What the device sends by now. Call it first when a host is there to listen."""
        emulator, sent = self.emulator, []
        if not self.plugged:
            self._powered, self._queued = False, b""
        else:
            sent += [b"" if self._powered else emulator.power_on(), emulator.hear(heard)]
            self._powered, answers = True, emulator.answers(wall_s)
            sent += [] if self._within(self._faults.dropouts) else self._damaged(answers)
        if self._began_s is None and emulator.started:
            self._began_s = wall_s
        if self._began_s is not None:
            until_s = min((wall_s - self._began_s) * self._pace, emulator.now_s + _MAX_STEP_S, self._duration_s)
            until_s = min([until_s, *(edge_s for edge_s in self._edges_s if edge_s > emulator.now_s)])
            audible = self.plugged and not self._within(self._faults.dropouts)
            frames = emulator.play(until_s)
            sent += self._damaged(frames) if audible else []
        if emulator.ended or emulator.now_s >= self._duration_s:
            sent, self._swapped = sent + self._swapped, []
        return [data for data in self._paced(sent, wall_s) if data]

    def _within(self, stretches: tuple[tuple[float, float], ...]) -> bool:
        started = self._began_s is not None
        return started and any(start <= self.emulator.now_s < start + length for start, length in stretches)

    def _damaged(self, frames: list[bytes]) -> list[bytes]:
        faults, draw = self._faults, self._random.random
        if not (faults.corrupt or faults.drop or faults.repeat or faults.swap):
            return frames
        sent: list[bytes] = []
        for frame in frames:
            if draw() < faults.drop:
                continue
            if draw() < faults.corrupt:
                k, bit = self._random.randrange(len(frame)), 1 << self._random.randrange(8)
                frame = frame[:k] + bytes([frame[k] ^ bit]) + frame[k + 1 :]
            copies = [frame] * (2 if draw() < faults.repeat else 1)
            if not self._swapped and draw() < faults.swap:
                self._swapped = copies
            else:
                sent, self._swapped = sent + copies + self._swapped, []
        return sent

    def _paced(self, sent: list[bytes], wall_s: float) -> list[bytes]:
        if self.emulator.bytes_per_s is None:
            return sent
        self._credit = (
            self._credit + (wall_s - self._last_s) * self._pace * self.emulator.bytes_per_s if self._queued else 0.0
        )
        queued = (self._queued + b"".join(sent))[: self.emulator.most_queued_bytes]
        n = min(int(self._credit), len(self._queued))
        self._queued, self._credit, self._last_s = queued[n:], self._credit - n, wall_s
        return [queued[:n]]
