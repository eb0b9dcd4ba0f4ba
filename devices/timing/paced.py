"""A recording played as a live device."""

import asyncio
import math
import time
from collections.abc import AsyncIterator, Awaitable, Callable
from datetime import UTC, datetime, timedelta

from devices.source import Feed, Recording
from dsp.blocks import Batch
from dsp.errors import InputError

_PIECE_S = 10.0
_GRID_S = 0.01  # beds that are due at the same instant share one wake-up, and a warm cache
_SLACK_S = 1e-6


class Paced(Feed):
    """Each block is due at a time counted from the start, so lateness never adds up.

    A reader that is late gets all that is due in one batch, which costs less than the blocks one by one.
    """

    def __init__(
        self,
        recording: Recording,
        *,
        speed: float = 1.0,
        block_s: float = 0.1,
        head_start_s: float = 0.0,
        clock: Callable[[], float] = time.monotonic,
        sleep: Callable[[float], Awaitable[None]] = asyncio.sleep,
    ) -> None:
        if not 0 < speed < math.inf:
            raise InputError(f"the speed must be a number above 0, not {speed:g}")
        if not 0 < block_s < math.inf:
            raise InputError(f"a block must last more than 0 s, not {block_s:g}")
        super().__init__(recording.name, recording.channels, patient=recording.patient, start=recording.start)
        self.notes, self.counters = recording.notes, recording.counters
        self.synthetic, self.settings = recording.synthetic, recording.settings
        self.head_start_s = head_start_s
        self.speed = speed
        self._recording, self._clock, self._sleep = recording, clock, sleep
        # Fast replay keeps the number of blocks a second, not their length.
        self._block_s = min(block_s * max(speed, 1.0), _PIECE_S)
        self._given_s = 0.0

    async def stream(self) -> AsyncIterator[Batch]:
        """A further call goes on where the last has stopped. One that gets no further is not worth repeating."""
        self.resumes = False
        async for batch in self._play():
            self._given_s, self.resumes = batch.end_s, True
            yield batch

    async def _play(self) -> AsyncIterator[Batch]:
        done_s, block_s, speed, dated = self._given_s, self._block_s, self.speed, self.start is not None
        head_s = max(self.head_start_s, done_s)
        self.start = self.start or datetime.now(UTC) - timedelta(seconds=head_s)
        began_s: float | None = None
        given_s = head_s
        for piece in self._recording.batches(_PIECE_S):
            if done_s:
                if piece.end_s <= done_s:
                    await self._sleep(0)
                    continue
                piece, done_s = piece.split(done_s)[1], 0.0
            if piece.end_s <= head_s:
                yield piece
                await self._sleep(0)
                continue
            if began_s is None:
                early_s = (now_s := self._clock()) % _GRID_S
                began_s = now_s - early_s
                if not dated:  # any history took a while
                    self.start = datetime.now(UTC) - timedelta(seconds=head_s + early_s)
            while True:
                k = math.floor((given_s - head_s + _SLACK_S) / block_s) + 1
                due_s = began_s + min(k * block_s, piece.end_s - head_s) / speed
                await self._sleep(max(0.0, due_s - self._clock()))
                given_s = head_s + max(k, math.floor((self._clock() - began_s) * speed / block_s)) * block_s
                if given_s >= piece.end_s - _SLACK_S:
                    break
                batch, piece = piece.split(given_s)
                yield batch
            given_s = piece.end_s
            yield piece
