"""One bed's events on their way to the bus. What must outlive a crash is stored before it is announced."""

import asyncio
import contextlib
from collections import deque
from collections.abc import Callable, Sequence
from typing import Any, Protocol

from dsp.blocks import Batch, Block
from dsp.events import Alarm, Episode, Event, Index, Note, Wave, to_json
from monitor.bed import Bed
from monitor.bed.handover import Handover
from monitor.live.bus import Bus

Gate = asyncio.Future[Any]

_FREE_FORM = frozenset((Alarm, Episode, Index, Note))


class Keeper(Protocol):
    """Stores what a bed saw and said."""

    def keep(self, bed: Bed, batch: Batch | None, events: Sequence[Event]) -> Gate | None:
        """Must not block. If it returns a future, the events are held until that is done, so it must be soon."""


class Memory(Protocol):
    """Stores what a stay needs to go on after a restart."""

    def remember(self, name: str, handover: Handover | None) -> Gate | None:
        """None forgets the bed. Otherwise as `Keeper.keep`."""


def new_gate(patience_s: float) -> tuple[Gate, Callable[[], None]]:
    """A gate, and what opens it from any thread. It opens by itself when patience is over."""
    loop = asyncio.get_running_loop()
    gate: Gate = loop.create_future()

    def release() -> None:
        if not gate.done():
            gate.set_result(None)

    def stored() -> None:
        with contextlib.suppress(RuntimeError):  # the loop is gone
            loop.call_soon_threadsafe(release)

    loop.call_later(patience_s, release)
    return gate, stored


class Outlet:
    def __init__(self, bus: Bus) -> None:
        self._bus = bus
        self._held: deque[tuple[list[Gate], Sequence[Event]]] = deque()

    @property
    def gates(self) -> list[Gate]:
        return [gate for gates, _ in self._held for gate in gates]

    def send(self, events: Sequence[Event], gates: list[Gate]) -> None:
        """In order, each lot once its gates are open."""
        if gates or self._held:
            self._held.append((gates, events))
            for gate in gates:
                gate.add_done_callback(lambda _: self.release())
            self.release()
        elif events:
            self._bus.publish(events)

    def release(self, everything: bool = False) -> None:
        while self._held and (everything or all(gate.done() for gate in self._held[0][0])):
            self._bus.publish(self._held.popleft()[1])


def make_encodable(events: Sequence[Event]) -> None:
    """One odd value, such as an undecodable file name in an error, must not stop the outputs that carry alarms."""
    for event in events:
        if type(event) in _FREE_FORM:
            _make_encodable(event)


def _make_encodable(event: Event) -> None:
    try:
        to_json(event)
    except (ValueError, TypeError, NotImplementedError, OverflowError, RecursionError):
        for name in ("evidence", "values", "details"):
            if table := getattr(event, name, None):
                setattr(event, name, {str(key): _encodable(value) for key, value in table.items()})
        for name in ("message", "text", "reason"):
            if text := getattr(event, name, None):
                setattr(event, name, _encodable(text))


def _encodable(value: Any) -> Any:
    return value if type(value) in (bool, int, float, type(None)) else str(value).encode(errors="replace").decode()


def waves(bed: Bed, batch: Batch) -> list[Event]:
    events: list[Event] = []
    for block in batch.blocks:
        if isinstance(block, Block) and len(block.samples):
            rate_hz = block.rate_hz
            t, at = block.start / rate_hz, (block.start + len(block.samples) - 1) / rate_hz
            for channel, samples in zip(block.channels, block.samples.T.round(4).tolist(), strict=True):
                if (total := sum(samples)) != total:
                    samples = [x if x == x else None for x in samples]
                name, kind, unit = channel.name, channel.kind, channel.unit
                wave = Wave(t=t, at=at, channel=name, kind=kind, unit=unit, rate_hz=rate_hz, samples=samples)
                wave.bed, wave.admission = bed.name, bed.admission
                events.append(wave)
    return events
