"""Episodes that are announced early and revised for a while."""

from collections import deque
from typing import Any

from msgspec import Struct

from dsp.ctg.trace import KEPT_S
from dsp.events import Episode, episode_id

_MOVED_S = 5  # an edge that moves by no more is not worth an event
_TOLD = ("cause", "gradual", "shoulder")  # values whose change is


class Stretch(Struct):
    start_s: float
    end_s: float  # so far, if it is open
    open: bool
    shape: str | None = None
    values: dict[str, Any] = {}
    id: str = ""

    @property
    def duration_s(self) -> float:
        return self.end_s - self.start_s


class Ledger:
    """The episodes of one kind. Each review says what stretches there are now; the ledger tells what has changed.

    An episode is settled `settle_s` after its end: nothing more is said about it, or about the time before.
    """

    def __init__(self, kind: str, channel: str | None, settle_s: float, start_s: float) -> None:
        self._kind, self._channel, self._settle_s = kind, channel, settle_s
        self.settled: deque[Stretch] = deque()
        self.current: list[Stretch] = []
        self.floor_s = start_s  # reviews start here
        self._told: dict[str, Stretch] = {}

    def since(self, start_s: float) -> list[Stretch]:
        return [stretch for stretch in (*self.settled, *self.current) if stretch.end_s > start_s]

    def review(self, found: list[Stretch], now_s: float) -> list[Episode]:
        if not found and not self.current:
            return []
        events, horizon_s = [], now_s - self._settle_s
        kept: list[Stretch] = []
        for new in found:
            if kept and new.start_s < kept[-1].end_s:  # a piece of one that is too old to be split
                new.start_s = kept[-1].end_s
                if new.duration_s <= _MOVED_S:
                    continue
            old = next((s for s in self.current if s.start_s < new.end_s and new.start_s < s.end_s), None)
            if old is not None:
                self.current.remove(old)
                new.id = old.id
                if new.end_s < horizon_s and not old.open:
                    new = old
            elif new.end_s < horizon_s:
                continue
            else:
                new.id = self._fresh_id(new.start_s)
            kept.append(new)
            if self._is_news(new):
                self._told[new.id] = new
                events.append(self._episode(new, now_s, None if new.open else new.end_s))
        for gone in self.current:
            events.append(self._episode(gone, now_s, gone.start_s))
            del self._told[gone.id]
        while kept and not kept[0].open and kept[0].end_s <= horizon_s + _MOVED_S:
            self.floor_s = kept[0].end_s
            self.settled.append(self._told.pop(kept.pop(0).id))
        while self.settled and self.settled[0].end_s < now_s - KEPT_S:
            self.settled.popleft()
        self.current = kept
        return events

    def _fresh_id(self, start_s: float) -> str:
        """An episode that is withdrawn and found again at the same onset is the same one, unless that id is in use."""
        name = episode_id(self._kind, start_s, self._channel)
        while name in self._told or any(stretch.id == name for stretch in self.settled):
            start_s += 0.001
            name = episode_id(self._kind, start_s, self._channel)
        return name

    def _is_news(self, new: Stretch) -> bool:
        told = self._told.get(new.id)
        return (
            told is None
            or (told.open, told.shape) != (new.open, new.shape)
            or abs(told.start_s - new.start_s) > _MOVED_S
            or (abs(told.end_s - new.end_s) > (30 if new.open else _MOVED_S))
            or any(told.values.get(key) != new.values.get(key) for key in _TOLD)
            or (told.values.get("lag_s") is None) != (new.values.get("lag_s") is None)
        )

    def _episode(self, stretch: Stretch, at: float, end_s: float | None) -> Episode:
        return Episode(
            t=stretch.start_s,
            at=at,
            id=stretch.id,
            kind=self._kind,
            end=end_s,
            shape=stretch.shape,
            channel=self._channel,
            values=dict(stretch.values) or None,
        )
