"""From what happens on a port to a timeline. A live port and its raw log take this same way."""

from typing import Generic, TypeVar

from devices.protocols.base import Decoder, Item, Run
from devices.timing.stamped import StampedTimeline
from devices.timing.timeline import STARTING_S, Timeline

T = TypeVar("T", Timeline, StampedTimeline)

UNREADABLE = "bytes arrive but no samples; check the protocol and the baud rate"


class PortEnd(Generic[T]):
    """What a port is read into, and takes its requests from."""

    timeline: T
    farewell = b""  # is sent before the port is closed

    def opened(self) -> None:
        raise NotImplementedError

    def closed(self, reason: str) -> None:
        raise NotImplementedError

    def receive(self, data: bytes, wall_s: float) -> bool:
        """Returns whether the bytes held samples."""
        raise NotImplementedError

    def advance(self, wall_s: float) -> None:
        raise NotImplementedError

    def answer(self, data: bytes, sampled: bool, wall_s: float) -> bytes:
        """What to send after a read."""
        raise NotImplementedError

    def for_log(self, data: bytes) -> bytes:
        """What a raw log may keep of the last read."""
        return data


class Receiver(PortEnd[Timeline]):
    def __init__(self, decoder: Decoder) -> None:
        self.decoder, self._dialogue = decoder, decoder.dialogue()
        self.timeline = Timeline(decoder.channels, decoder.counters, decoder.frame_samples, decoder.slip_samples)
        self._closed: str | None = None
        self._opened_s: float | None = None
        self._unread = 0  # bytes since the last sample

    def opened(self) -> None:
        self.decoder.reconnect()
        self._dialogue = self.decoder.dialogue()
        self.farewell = self._dialogue.farewell
        self._closed, self._opened_s, self._unread = None, None, 0

    def closed(self, reason: str) -> None:
        self._closed = reason
        self.timeline.disconnect()

    def receive(self, data: bytes, wall_s: float | None) -> bool:
        items: list[Item] = self.decoder.feed(data)
        self.timeline.add(items, wall_s)
        sampled = any(isinstance(item, Run) for item in items)
        self._unread = 0 if sampled else self._unread + len(data)
        return sampled

    def answer(self, data: bytes, sampled: bool, wall_s: float) -> bytes:
        return self._dialogue.answer(data, sampled, wall_s)

    def advance(self, wall_s: float) -> None:
        silent = UNREADABLE if self._unread > 500 else "the device sends no samples"
        self._opened_s = wall_s if self._opened_s is None else self._opened_s
        if self.timeline.lost and wall_s < self._opened_s + STARTING_S:  # the handshake may still succeed
            silent = self.timeline.lost
        self.timeline.advance(wall_s, self._closed or self.decoder.problem or silent)
