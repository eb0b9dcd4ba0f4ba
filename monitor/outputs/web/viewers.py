"""From the bus to the open pages. Nothing here waits for a browser: one that falls behind is cut off."""

import asyncio
import contextlib
import logging
import time
from collections import deque
from collections.abc import Sequence
from typing import Any

import msgspec
from aiohttp import WSMsgType, web

from dsp.events import Alarm, Event, Index, Status, Stay, plain
from monitor.alarms.rules import RULES
from monitor.live.bus import Subscription
from monitor.live.ward import Ward
from monitor.outputs.device_numbers import is_from_device
from monitor.outputs.web.history import (
    MAX_SIGNAL_S,
    TREND_POINTS,
    TREND_STEP_S,
    TRENDS,
    History,
    OutdatedError,
    as_ranked,
)

GATHER_S = 0.03  # events are sent together, at most this late
HEARTBEAT_S = 1.0
STALLED_S = 10.0
MAX_QUEUED_BYTES = 32 * 2**20
MAX_VIEWERS = 50
# What a page raises by itself on a bed that has gone quiet: unacknowledged, then acknowledged.
_SILENCE = [
    as_ranked(
        Alarm(
            t=0.0, at=MAX_SIGNAL_S, id="", code="", phase="start", state="active", acknowledged=acknowledged,
            priority="medium", category="technical", message="No data", evidence={},
        )
    )
    for acknowledged in (False, True)
]  # fmt: skip

encode = msgspec.json.Encoder(enc_hook=plain).encode
_log = logging.getLogger(__name__)


class _Watch(msgspec.Struct):
    watch: str | None  # the bed that the page shows in full


class _Viewer:
    def __init__(self, request: web.Request) -> None:
        self.request = request
        self.asked = False
        self.watch: str | None = None
        self._leaving = False
        self._queue: deque[bytes] = deque()
        self._queued_bytes = 0
        self._ready = asyncio.Event()

    def offer(self, message: bytes) -> None:
        if self._queued_bytes > MAX_QUEUED_BYTES:
            self.cut_off()
            return
        self._queue.append(message)
        self._queued_bytes += len(message)
        self._ready.set()

    def cut_off(self) -> None:
        """The page reconnects and gets a snapshot, so it loses no alarm."""
        if self.request.transport is not None:
            self.request.transport.abort()

    def leave(self) -> None:
        """Close the connection once all that is queued has been sent."""
        self._leaving = True
        self._ready.set()

    async def send(self, socket: web.WebSocketResponse) -> None:
        """However this ends, the page is cut off, and so comes back."""
        try:
            while await self._ready.wait():
                while self._queue:
                    async with asyncio.timeout(STALLED_S):
                        await socket.send_bytes(self._queue[0])
                    self._queued_bytes -= len(self._queue.popleft())
                self._ready.clear()
                if self._leaving:
                    await socket.close()
        except (TimeoutError, ConnectionError):
            pass
        finally:
            self.cut_off()


class Viewers:
    def __init__(self, ward: Ward) -> None:
        self.history = History(self._past_s)
        self._ward = ward
        self._viewers: set[_Viewer] = set()
        self._failed = False

    def __len__(self) -> int:
        return len(self._viewers)

    async def follow(self, subscription: Subscription) -> None:
        for viewer in self._viewers:
            viewer.cut_off()  # after an error, pages may have missed something; they reconnect and are told all
        self.take(self._ward.statuses())
        while events := await subscription.drain():
            self.take(events)
            await asyncio.sleep(GATHER_S)

    async def beat(self) -> None:
        while True:
            await asyncio.sleep(HEARTBEAT_S)
            message = _message(problem=getattr(self._ward, "problem", None), removed=self._remove_beds())
            for viewer in self._viewers:
                viewer.offer(message)

    def take(self, events: Sequence[Event]) -> None:
        taken: list[tuple[Event, bool]] = []
        anew: set[str] = set()
        for event in events:
            if isinstance(event, Stay) and event.state == "removed":
                if self.history.beds.get(event.bed):
                    self.history.remove(event.bed)
                taken, anew = [each for each in taken if each[0].bed != event.bed], anew - {event.bed}
                for viewer in self._viewers:
                    viewer.offer(_message(removed=[event.bed]))
                continue
            try:
                on_tile, new = self.history.take(event)
            except OutdatedError:
                continue
            except Exception:
                # Events may come from other machines. One that makes no sense must not stop the screen.
                if not self._failed:
                    _log.exception("the screen passed over a %s of bed %s", event.type, event.bed)
                self._failed = True
                continue
            if self.history.beds[event.bed].shown and not (type(event) is Index and is_from_device(event)):
                taken.append((event, on_tile))
            if new:
                anew.add(event.bed)
        changed = {event.bed for event, _ in taken if isinstance(event, Alarm | Status)} if self._viewers else set()
        standing = [(name, self.history.beds[name].ranked()) for name in changed - anew]
        # A device's numbers go with each heartbeat and alarm, since both can make them out of date.
        numbered = [(name, bed) for name in changed - anew if (bed := self.history.beds[name]).numbers]
        on_tiles = {name: bed.device_numbers(bed.handed_over) for name, bed in numbered}
        messages: dict[str | None, bytes] = {}
        for viewer in self._viewers:
            if viewer.asked:
                watch = viewer.watch
                if watch not in messages:
                    wanted = [e for e, on_tile in taken if (on_tile or e.bed == watch) and e.bed not in anew]
                    beds = self._snapshots(sorted(anew), watch)
                    numbers = on_tiles | {name: bed.device_numbers(True) for name, bed in numbered if name == watch}
                    parts = {"events": wanted, "standing": standing, "beds": beds, "numbers": list(numbers.items())}
                    messages[watch] = _message(**parts) if wanted or beds else b""
                if messages[watch]:
                    viewer.offer(messages[watch])
        self._hand_over(changed)

    async def attend(self, request: web.Request) -> web.WebSocketResponse:
        if len(self._viewers) >= MAX_VIEWERS:
            raise web.HTTPServiceUnavailable(text=f"{MAX_VIEWERS} screens are open already.")
        socket = web.WebSocketResponse(compress=False, max_msg_size=4096, heartbeat=2 * STALLED_S)
        await socket.prepare(request)
        viewer = _Viewer(request)
        self._viewers.add(viewer)
        sending = asyncio.create_task(viewer.send(socket))
        try:
            async for message in socket:
                if message.type is not WSMsgType.TEXT:
                    break
                try:
                    viewer.watch = msgspec.json.decode(message.data, type=_Watch).watch
                except (msgspec.DecodeError, RecursionError):
                    break
                viewer.offer(self._opening(viewer))
                viewer.asked = True
                await asyncio.sleep(0.1)  # snapshots cost time, which the beds need
        finally:
            self._viewers.discard(viewer)
            sending.cancel()
            with contextlib.suppress(asyncio.CancelledError):
                await sending
        return socket

    def close(self) -> None:
        for viewer in self._viewers:
            viewer.offer(_message(left=True))
            viewer.leave()

    def _hand_over(self, names: set[str]) -> None:
        """The process may exit with its last replay, and a page must still be able to open each of those beds."""
        for name in names:
            bed = self.history.beds[name]
            if bed.replay_ended and bed.few and not bed.handed_over:
                bed.handed_over, message = True, _message(beds=[bed.snapshot(full=True)])
                for viewer in self._viewers:
                    if viewer.asked and viewer.watch != name:
                        viewer.offer(message)

    def _past_s(self, name: str) -> float:
        live = getattr(self._ward, "live", {}).get(name)  # only a local ward has them
        return live.history_s if live else 0.0

    def _remove_beds(self) -> list[str]:
        beds = self.history.beds
        quiet = {name for name, bed in beds.items() if time.monotonic() - bed.heard_s > 2}
        gone = quiet and quiet - {status.bed for status in self._ward.statuses()}
        for name in gone:
            self.history.remove(name)
        return sorted(gone)

    def _opening(self, viewer: _Viewer) -> bytes:
        if viewer.asked:
            return _message(beds=self._snapshots([viewer.watch or ""], viewer.watch))
        rules = {code: {"message": r.message, "optional": r.optional, "limits": r.limits} for code, r in RULES.items()}
        trends = {"values": TRENDS, "points": TREND_POINTS, "step_s": TREND_STEP_S}
        return _message(
            hello={"rules": rules, "trends": trends, "silence": _SILENCE},
            problem=getattr(self._ward, "problem", None),
            beds=self._snapshots(list(self.history.beds), viewer.watch),
        )

    def _snapshots(self, names: Sequence[str], watch: str | None) -> list[dict[str, Any]]:
        beds = self.history.beds
        shown = [(name, beds[name]) for name in names if name in beds and beds[name].shown]
        return [bed.snapshot(name == watch or (bed.replay_ended and bed.few)) for name, bed in shown]


def _message(**parts: Any) -> bytes:
    """`sent` lets a page tell a message that was long on its way from a fresh one."""
    return encode({"sent": time.monotonic(), **parts})
