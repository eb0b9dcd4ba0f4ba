"""A recording played as a live device."""

import asyncio
import math
import time
from collections.abc import AsyncIterator, Awaitable, Callable
from datetime import UTC, datetime, timedelta

from devices.source import Feed, Recording
from dsp.blocks import Batch
from dsp.errors import InputError

_HISTORY_BLOCK_S = 10.0


class Paced(Feed):
    """Each block is due at a time counted from the start, so lateness never adds up."""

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
        super().__init__(recording.name, recording.channels, patient=recording.patient, start=recording.start)
        self.notes, self.counters = recording.notes, recording.counters
        self.synthetic, self.settings = recording.synthetic, recording.settings
        self.head_start_s = head_start_s
        self._recording, self._speed, self._clock, self._sleep = recording, speed, clock, sleep
        # Fast replay keeps the number of blocks a second, not their length.
        self._block_s = min(block_s * max(speed, 1.0), _HISTORY_BLOCK_S)

    async def stream(self) -> AsyncIterator[Batch]:
        self.start = self.start or datetime.now(UTC) - timedelta(seconds=self.head_start_s)
        began: float | None = None
        k = 1
        for piece in self._recording.batches(_HISTORY_BLOCK_S):
            if piece.end_s <= self.head_start_s:
                yield piece
                await self._sleep(0)
                continue
            began = self._clock() if began is None else began
            while True:
                last = k * self._block_s + self.head_start_s >= piece.end_s - 1e-6
                if last:
                    batch = piece
                else:
                    batch, piece = piece.split(k * self._block_s + self.head_start_s)
                k = math.floor((batch.end_s - self.head_start_s + 1e-6) / self._block_s) + 1
                await self._sleep(max(0.0, began + (batch.end_s - self.head_start_s) / self._speed - self._clock()))
                yield batch
                if last:
                    break
