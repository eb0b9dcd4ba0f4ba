"""The host's side of a handshake. Time is an argument."""

import math
from collections.abc import Sequence

from msgspec import Struct

RETRY_S = 3.0  # the handshake starts again after this long without samples
_HEARD_BYTES = 1024


class Step(Struct, frozen=True):
    """Send a command, then wait: for `reply` at most `wait_s`, or without one for all of `wait_s`."""

    command: bytes
    wait_s: float = 0.05
    reply: bytes | None = None
    only_after: bytes | None = None  # left out unless the last reply held this


class Dialogue:
    def __init__(self, steps: Sequence[Step] = (), farewell: bytes = b"") -> None:
        self.farewell = farewell
        self._steps, self._next = steps, 0
        self._due_s = -math.inf
        self._awaited: bytes | None = None
        self._heard = b""

    def answer(self, heard: bytes, got_samples: bool, now_s: float) -> bytes:
        """What to send, given the bytes since the last call. Call it at least ten times a second."""
        if self._awaited is not None:
            self._heard = (self._heard + heard)[-_HEARD_BYTES:]
            if self._awaited in self._heard:
                self._awaited, self._due_s = None, now_s
            elif now_s >= self._due_s:
                self._awaited, self._next = None, 0
        if self._next == len(self._steps):
            if got_samples:
                self._due_s = now_s
            if not self._steps or now_s < self._due_s + RETRY_S:
                return b""
            self._next = 0
        if now_s < self._due_s:
            return b""
        step = self._steps[self._next]
        self._next += 1
        if step.only_after is not None and step.only_after not in self._heard:
            return b""
        self._awaited, self._due_s, self._heard = step.reply, now_s + step.wait_s, b""
        return step.command
