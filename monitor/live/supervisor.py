"""No part of a monitor ends unnoticed: its failure is told, and it is started again."""

import asyncio
import logging
import threading
import time
from collections.abc import Awaitable, Callable

from monitor.bed.stages import describe

RESTART_S = 0.5
PROVEN_S = 10.0  # a part is well again when it has not failed for this long

_log = logging.getLogger(__name__)


class Supervisor:
    """`tell` hears a part's name with its error, and with None once it is well. Several tasks may be one part."""

    def __init__(self, tell: Callable[[str, str | None], None]) -> None:
        self._tell = tell
        self._mending: dict[str, asyncio.TimerHandle] = {}

    def start(self, part: str, work: Callable[[], Awaitable[object]]) -> asyncio.Task[None]:
        """A task that runs `work` until it returns, or the task is cancelled."""
        return asyncio.create_task(self.run(part, work), name=f"bedside {part}")

    async def run(self, part: str, work: Callable[[], Awaitable[object]]) -> None:
        while True:
            try:
                await work()
                return
            except (Exception, asyncio.CancelledError) as error:  # the latter may leak from what it awaited
                if (task := asyncio.current_task()) and task.cancelling():
                    raise
                self.failed(part, error)
            await asyncio.sleep(RESTART_S)

    def failed(self, part: str, error: BaseException) -> None:
        """On the event loop. It never raises."""
        if timer := self._mending.get(part):
            timer.cancel()
        else:
            _log.error("the %s failed and is restarting", part, exc_info=error)
        self._mending[part] = asyncio.get_running_loop().call_later(PROVEN_S, self._mended, part)
        self._say(part, describe(error))

    def thread(self, part: str, name: str, work: Callable[[], None]) -> threading.Thread:
        """A thread that runs `work` until it returns. A daemon, so that one that hangs cannot keep the process."""
        failed, loop = self.from_threads(part), asyncio.get_running_loop()

        def persist() -> None:
            while True:
                try:
                    return work()
                except Exception as error:
                    failed(error)
                if loop.is_closed():
                    return
                time.sleep(RESTART_S)

        (thread := threading.Thread(target=persist, name=name, daemon=True)).start()
        return thread

    def from_threads(self, part: str) -> Callable[[BaseException], None]:
        """What a thread calls in place of `failed`."""
        loop = asyncio.get_running_loop()

        def failed(error: BaseException) -> None:
            try:
                loop.call_soon_threadsafe(self.failed, part, error)
            except RuntimeError:  # the loop is gone
                _log.error("the %s failed", part, exc_info=error)

        return failed

    def _mended(self, part: str) -> None:
        del self._mending[part]
        self._say(part, None)

    def _say(self, part: str, error: str | None) -> None:
        try:
            self._tell(part, error)
        except Exception:
            _log.exception("the failure of the %s could not be announced", part)
