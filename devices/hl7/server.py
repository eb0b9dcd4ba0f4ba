"""The listening end of MLLP."""

import asyncio
import contextlib
import ssl
import time
from collections import Counter
from collections.abc import AsyncIterator, Callable
from dataclasses import dataclass

from devices.hl7.address import keep_alive
from devices.hl7.mllp import Frame, Unframer, framed
from devices.timing.clock import elapsed_s

IDLE_S = 10.0  # a connection that has never brought a message gives up its place after this long
# A flood must not hold up the beds, and a busy monitor must still read more than one of a gateway's messages in a turn.
_TURN_S = 0.05
_READ_BYTES = _UNREAD_BYTES = 2**16


@dataclass(eq=False)
class Connection:
    host: str
    opened_s: float
    used: bool = False  # it has brought a message
    open: bool = True


class Server:
    """`answer` takes each frame, and gives the message to send back, if any."""

    def __init__(
        self,
        answer: Callable[[Frame, Connection], bytes | None],
        max_connections: int,
        counters: Counter[str],
        warn: Callable[[str], None],
    ) -> None:
        self._answer, self._max_connections, self._counters, self._warn = answer, max_connections, counters, warn
        self._tasks: dict[Connection, asyncio.Task[None]] = {}

    @contextlib.asynccontextmanager
    async def listening(self, host: str, port: int, context: ssl.SSLContext | None) -> AsyncIterator[None]:
        handshake_s = IDLE_S if context else None
        server = await asyncio.start_server(self._accept, host, port, ssl=context, ssl_handshake_timeout=handshake_s)
        try:
            yield
        finally:
            server.close()
            for task in (tasks := list(self._tasks.values())):
                task.cancel()
            await asyncio.gather(*tasks, return_exceptions=True)

    def _accept(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        now_s = elapsed_s()
        if len(self._tasks) >= self._max_connections:
            idle = next((each for each in self._tasks if not each.used and now_s - each.opened_s > IDLE_S), None)
            if idle is None:
                self._counters["connections_refused"] += 1
                self._warn(
                    f"a connection is refused, as there are {len(self._tasks)}; ?max_connections raises the limit"
                )
                return writer.transport.abort()
            self._tasks.pop(idle).cancel()
        connection = Connection((writer.get_extra_info("peername") or "?")[0], now_s)
        keep_alive(writer.transport)

        def ended(task: asyncio.Task[None]) -> None:
            connection.open = False
            self._tasks.pop(connection, None)
            writer.transport.abort()
            if not task.cancelled():
                task.result()  # an error becomes the event loop's, and so an alarm

        self._tasks[connection] = asyncio.create_task(self._serve(connection, reader, writer))
        self._tasks[connection].add_done_callback(ended)

    async def _serve(self, connection: Connection, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        unframer, spent_s = Unframer(), 0.0
        with contextlib.suppress(OSError):
            while data := await reader.read(_READ_BYTES):
                for frame in unframer.feed(data):
                    began_s, answer = time.thread_time(), self._answer(frame, connection)
                    # A sender that never reads its answers is heard all the same.
                    if answer and not writer.is_closing() and writer.transport.get_write_buffer_size() < _UNREAD_BYTES:
                        writer.write(framed(answer))
                    if (spent_s := spent_s + time.thread_time() - began_s) > _TURN_S:
                        await asyncio.sleep(spent_s if spent_s > 2 * _TURN_S else 0)
                        spent_s = 0.0
