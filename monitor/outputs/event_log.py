"""Live events as JSON lines. Neither a slow reader nor a full disk holds up the beds."""

import asyncio
import contextlib
import errno
import logging
import os
import time
from collections.abc import AsyncIterator, Callable

from dsp.events import to_json_lines
from monitor.live.bus import Subscription
from monitor.live.supervisor import Supervisor

BUNDLE_S = 0.02
RETRY_S = 1.0
STALLED_S = 10.0

_log = logging.getLogger(__name__)


class EventLog:
    """`trouble` hears why writing fails, and None when it works again. `gone` is called if the reader leaves."""

    def __init__(self, descriptor: int, trouble: Callable[[str | None], None], gone: Callable[[], None]) -> None:
        self.problem: str | None = None
        self._descriptor, self._trouble, self._gone = descriptor, trouble, gone
        self._unwritten = memoryview(b"")
        self._closing, self._on_terminal = False, os.isatty(descriptor)

    @contextlib.asynccontextmanager
    async def writing(self, subscription: Subscription, supervisor: Supervisor) -> AsyncIterator[None]:
        async with subscription:
            task = supervisor.start("event log", lambda: self._copy(subscription))
            try:
                yield
            finally:
                self._closing = True
                subscription.close()
                await task
                if subscription.dropped:
                    _log.warning(
                        "%d beats and indices were not written, as the output fell behind", subscription.dropped
                    )

    async def _copy(self, subscription: Subscription) -> None:
        while self._unwritten or (events := await subscription.drain()):
            self._unwritten = self._unwritten or memoryview(to_json_lines(events))
            problem = None
            writing = asyncio.ensure_future(asyncio.to_thread(self._write))
            if not (await asyncio.wait([writing], timeout=STALLED_S))[0]:
                self._tell(f"the events have not been read for {STALLED_S:g} s")
            try:
                await writing
            except OSError as error:
                if isinstance(error, ConnectionError) or (self._on_terminal and error.errno == errno.EIO):
                    subscription.close()
                    return self._gone()
                problem = f"the events cannot be written: {error.strerror}"
            self._tell(problem)
            if problem and self._closing:
                return
            await asyncio.sleep(RETRY_S if problem else BUNDLE_S)

    def _tell(self, problem: str | None) -> None:
        if problem != self.problem:
            self.problem = problem
            self._trouble(problem)

    def _write(self) -> None:
        """After a failure this goes on in the middle of the line where it stopped."""
        while self._unwritten:
            try:
                self._unwritten = self._unwritten[os.write(self._descriptor, self._unwritten) :]
            except BlockingIOError:
                time.sleep(BUNDLE_S)
