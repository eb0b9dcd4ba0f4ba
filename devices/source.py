"""What every source of signal offers."""

import math
from collections import Counter
from collections.abc import AsyncIterator, Collection, Iterator
from datetime import datetime, time
from pathlib import Path
from typing import Any

from msgspec import Struct

from dsp.blocks import INSTANT_S, Batch, Channel, Patient


class Options(Struct, frozen=True, kw_only=True):
    """What the user says about a source. It goes over what a file says itself."""

    format: str | None = None
    rate_hz: float | None = None
    unit: str | None = None
    raw_log: Path | None = None
    channels: tuple[tuple[str, str], ...] = ()  # a channel's name or its number from 1, and what it holds
    start: datetime | time | None = None


class Source:
    """One patient's signals."""

    def __init__(
        self,
        name: str,
        channels: tuple[Channel, ...],
        *,
        patient: Patient | None = None,
        start: datetime | None = None,
    ) -> None:
        self.name = name
        self.channels = channels
        self.patient = patient or Patient()
        self.start = start  # UTC time of the first sample, if known
        self.notes: list[str] = []  # what was assumed or passed over, for the user
        self.counters: Counter[str] = Counter()  # lost frames and the like, shown in the bed's status
        self.read_in: dict[str, str] = {}  # for each lead in mV, the unit that its stored numbers are taken to have
        self.synthetic = False
        self.settings: dict[str, Any] | None = None  # the bed's configuration, where a recording has kept it


class Recording(Source):
    """A source that can be read at any pace: a file, an array or a simulator."""

    duration_s: float | None = None  # None if unknown; infinite for a simulator that never ends
    format: str | None = None  # of the file, as `--format` names it
    writer: str | None = None  # the program that wrote a table, where it shows

    def read(self) -> Iterator[Batch]:
        """The signal from its start, in pieces of bounded size. Raises InputError where the data is bad."""
        raise NotImplementedError

    def batches(self, block_s: float | None = None) -> Iterator[Batch]:
        """The pieces, cut at every multiple of `block_s`."""
        k = 1
        for batch in self.read():
            while block_s is not None and k * block_s < batch.end_s - INSTANT_S:
                first, batch = batch.split(k * block_s)
                k += 1
                yield first
            if block_s is not None:
                k = math.floor((batch.end_s + INSTANT_S) / block_s) + 1
            yield batch


class Feed(Source):
    """A source that sets its own pace. While its device is away it goes on with NaN, so that signal time runs."""

    head_start_s = 0.0  # signal before this moment is history, delivered at once
    resumes = False  # whether `stream` may be called again after an error, and then goes on where it stopped
    follows: "Feed | None" = None  # a hub's feed whose bed this one takes over, with other channels, when that ends
    new_patient = False  # whether the stay ends with that one

    def stream(self) -> AsyncIterator[Batch]:
        raise NotImplementedError


class Hub:
    """A source of feeds, such as an MQTT wildcard that makes a bed for each sender."""

    name: str | None = None  # what the user called it
    resumes = False  # whether `feeds` may be called again after an error, and then gives only new ones
    address: str | None = None  # the same in each run, so that its beds are expected back after a restart

    def awaited(self, configured: Collection[str]) -> list[str]:
        """The beds that the user expects of it. `configured` are names that have settings and no bed yet."""
        return []

    def forget(self, feed: Feed) -> None:
        """The feed's bed was removed."""

    def feeds(self) -> AsyncIterator[Feed]:
        raise NotImplementedError
