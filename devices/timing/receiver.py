"""From what happens on a port to a timeline. A live port and its raw log take this same way."""

from devices.protocols.base import Decoder, Item, Run
from devices.timing.timeline import STARTING_S, Timeline


class Receiver:
    def __init__(self, decoder: Decoder) -> None:
        self.decoder = decoder
        self.timeline = Timeline(decoder.channels, decoder.counters, decoder.frame_samples, decoder.slip_samples)
        self._closed: str | None = None
        self._opened_s: float | None = None
        self._unread = 0  # bytes since the last sample

    def opened(self) -> None:
        self.decoder.reconnect()
        self._closed, self._opened_s, self._unread = None, None, 0

    def closed(self, reason: str) -> None:
        self._closed = reason
        self.timeline.disconnect()

    def receive(self, data: bytes, wall_s: float | None) -> bool:
        """Returns whether the bytes held samples."""
        items: list[Item] = self.decoder.feed(data)
        self.timeline.add(items, wall_s)
        sampled = any(isinstance(item, Run) for item in items)
        self._unread = 0 if sampled else self._unread + len(data)
        return sampled

    def advance(self, wall_s: float) -> None:
        unreadable = "bytes arrive but no samples; check the protocol and the baud rate"
        silent = unreadable if self._unread > 500 else "the device sends no samples"
        self._opened_s = wall_s if self._opened_s is None else self._opened_s
        if self.timeline.lost and wall_s < self._opened_s + STARTING_S:  # the handshake may still succeed
            silent = self.timeline.lost
        self.timeline.advance(wall_s, self._closed or self.decoder.problem or silent)
