"""What flows from a source to the stages. Sample `i` of a channel lies at `i / rate_hz` seconds of signal time."""

import math
from collections.abc import Sequence
from enum import StrEnum
from typing import Any, Literal

import numpy as np
from msgspec import Struct
from numpy.typing import NDArray

Array = NDArray[Any]

UNCALIBRATED = "uncalibrated"
TWELVE_LEADS = ("I", "II", "III", "aVR", "aVL", "aVF", "V1", "V2", "V3", "V4", "V5", "V6")
# Times closer than this are the same moment, so that rounding never moves a sample across the edge of a block.
INSTANT_S = 1e-7


class Kind(StrEnum):
    ECG = "ecg"
    FHR = "fhr"
    MHR = "mhr"
    TOCO = "toco"
    PLETH = "pleth"
    ABP = "abp"
    RESP = "resp"
    SPO2 = "spo2"
    OTHER = "other"  # a device's wave that is shown and recorded, and not analysed
    BEATS = "beats"


class Channel(Struct, frozen=True, cache_hash=True):
    """One signal. An ECG is in "mV" or "uncalibrated". Names are unique within a source."""

    name: str
    kind: Kind
    rate_hz: float
    unit: str


BEATS = Channel("beats", Kind.BEATS, 0.0, "s")


class Patient(Struct, frozen=True):
    sex: Literal["female", "male"] | None = None
    age_years: float | None = None
    paced: bool = False
    weeks: float | None = None  # of gestation


def samples_before(time_s: float, rate_hz: float) -> int:
    """How many samples lie before a moment."""
    return max(0, math.ceil((time_s - INSTANT_S) * rate_hz))


class Block(Struct):
    """Consecutive samples of channels that share a rate: float64, a column a channel, NaN where missing."""

    channels: tuple[Channel, ...]
    start: int
    samples: Array

    @property
    def rate_hz(self) -> float:
        return self.channels[0].rate_hz

    @property
    def end_s(self) -> float:
        return (self.start + len(self.samples)) / self.channels[0].rate_hz

    def split(self, time_s: float) -> tuple["Block", "Block"]:
        n = min(max(samples_before(time_s, self.rate_hz) - self.start, 0), len(self.samples))
        before, after = self.samples[:n], self.samples[n:]
        return Block(self.channels, self.start, before), Block(self.channels, self.start + n, after)


class BeatTimes(Struct):
    """Beats found elsewhere: all that lie before `end_s` and were not sent yet. Labels are AAMI letters, if known."""

    times_s: Array
    end_s: float
    labels: Sequence[str] | None = None
    gaps: Array | None = None  # true for each beat that follows missing ones, so that no interval ends at it

    def split(self, time_s: float) -> tuple["BeatTimes", "BeatTimes"]:
        n = int(np.searchsorted(self.times_s, time_s - INSTANT_S))
        before, after = (None, None) if self.labels is None else (self.labels[:n], self.labels[n:])
        early, late = (None, None) if self.gaps is None else (self.gaps[:n], self.gaps[n:])
        return BeatTimes(self.times_s[:n], time_s, before, early), BeatTimes(self.times_s[n:], self.end_s, after, late)


class Batch(Struct):
    """All of a source's signal from the previous batch up to, and without, `end_s`.

    Blocks follow each other without holes, in the same grouping of channels throughout: a gap is NaN samples.
    `findings` is what the source itself knows, in order of `at`: a Condition such as lead off, a Note, an Index.
    """

    blocks: Sequence[Block | BeatTimes]
    end_s: float
    findings: Sequence[Any] = ()

    @classmethod
    def of(cls, *blocks: Block | BeatTimes) -> "Batch":
        return cls(blocks, min(block.end_s for block in blocks))

    def split(self, time_s: float) -> tuple["Batch", "Batch"]:
        halves = [block.split(time_s) for block in self.blocks]
        n = sum(finding.at < time_s - INSTANT_S for finding in self.findings) if self.findings else 0
        return (
            Batch([half[0] for half in halves], time_s, self.findings[:n]),
            Batch([half[1] for half in halves], self.end_s, self.findings[n:]),
        )
