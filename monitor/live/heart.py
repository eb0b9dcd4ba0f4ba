"""Gives each bed a heartbeat a second, and notices when the event loop is late or has stood still."""

import asyncio
from collections.abc import Callable, Collection

from devices.timing.clock import elapsed_s
from monitor.live.live_bed import HEARTBEAT_S, LiveBed

SLICES = 10  # the beds' heartbeats take turns, a tenth of them at a time
LATE_S, LATE_SLICES = 0.5, 6  # a loop that is this late so many times running is overloaded
STILL_S = 3.0  # and one that is this late once has stood still


class Heart:
    def __init__(self, beds: Callable[[], Collection[LiveBed]], each_second: Callable[[], None]) -> None:
        self._beds, self._each_second = beds, each_second
        self._beat_s = elapsed_s()

    @property
    def beating(self) -> bool:
        return elapsed_s() - self._beat_s < STILL_S

    async def beat(self) -> None:
        """A slice whose turn has passed is made up for, so that a busy monitor is not taken for a dead one."""
        period_s, turn, late = HEARTBEAT_S / SLICES, 0, 0
        loop = asyncio.get_running_loop()
        due_s, woke_s = loop.time(), elapsed_s()
        while True:
            late_s, beds = max(0.0, loop.time() - due_s), list(self._beds())
            still_s, woke_s = elapsed_s() - woke_s, elapsed_s()
            late = late + 1 if late_s > LATE_S else 0
            for live in beds if still_s > STILL_S else ():
                if live.listening and not (live.ended or live.can_wait):
                    with live.guarded():
                        live.stood_still(round(still_s, 1))
            turns = 1 + int(late_s / period_s)
            for k in range(turn, turn + min(turns, SLICES)):
                for live in beds[k % SLICES :: SLICES]:
                    with live.guarded():
                        if late >= LATE_SLICES and not live.can_wait:
                            live.overloaded(late_s=round(late_s, 1))
                        live.heartbeat()
                if k % SLICES == SLICES - 1:
                    self._each_second()
                    self._beat_s = woke_s
            turn, due_s = turn + turns, due_s + turns * period_s
            await asyncio.sleep(due_s - loop.time())
