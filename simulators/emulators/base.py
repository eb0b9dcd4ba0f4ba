"""What every emulator is: commands in, frames out. It does no I/O, and its time is the recording's."""

import math
from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
from msgspec import Struct

from devices.protocols.base import Rate
from devices.source import Recording
from dsp.blocks import Array, Channel, Kind
from dsp.errors import InputError
from simulators.emulators.signal import Signal


class NoSettings(Struct, frozen=True):
    pass


class RateSettings(Struct, frozen=True):
    rate: Rate | None = None


def ecg_leads(recording: Recording, most: int) -> list[Channel]:
    """The leads that fit on the device. If not all do, II and V1 come first."""
    leads = [channel for channel in recording.channels if channel.kind is Kind.ECG]
    if not leads:
        raise InputError("it holds no ECG for this device to send; a CTG plays --as series50, lines or mqtt")
    if len(leads) > most:
        leads.sort(key=lambda lead: {"II": 0, "MLII": 0, "V1": 1}.get(lead.name, 2))
    return leads[:most]


def names(channels: Sequence[Channel]) -> list[str]:
    return [channel.name.replace(",", " ")[:32] for channel in channels]


def converted(values: Array, low: int, high: int) -> Array:
    """As a converter gives them. An amplifier without its electrode, here a missing sample, sits at the top."""
    return np.clip(np.rint(np.nan_to_num(values, nan=high)), low, high).astype(np.int64)


def rows(frames: Array) -> list[bytes]:
    data, size = frames.astype(np.uint8).tobytes(), frames.shape[1]
    return [data[start : start + size] for start in range(0, len(data), size)]


class Emulator:
    Settings: ClassVar[type[Struct]] = NoSettings
    bytes_per_s: float | None = None  # of a line slow enough to matter
    most_queued_bytes = 4096  # that wait for such a line
    unasked = False  # whether it streams from power-on

    def __init__(self, signal: Signal, rate_hz: float) -> None:
        self.signal, self.rate_hz = signal, rate_hz
        self.driver_settings: dict[str, Any] = {}  # what a driver must be told to read it
        self.now_s = 0.0
        self.streaming = False

    @property
    def started(self) -> bool:
        """Whether anyone has asked for samples. The recording waits at its start until then."""
        return self.streaming

    @property
    def ended(self) -> bool:
        return self.now_s >= self.signal.end_s

    def power_on(self) -> bytes:
        self.streaming = self.unasked
        return b""

    def hear(self, data: bytes) -> bytes:
        """The reply to the host's bytes."""
        return b""

    def answers(self, wall_s: float) -> list[bytes]:
        """Frames that go by the wall clock, and meet the line's faults: replies, and what timers bring."""
        return []

    def play(self, until_s: float) -> list[bytes]:
        """The frames up to a moment of the recording."""
        first, end = (math.floor(time_s * self.rate_hz + 1e-6) for time_s in (self.now_s, until_s))
        self.now_s = until_s
        samples = self.signal.take(first, end, self.rate_hz)
        return self._encode(samples, first) if self.streaming and len(samples) else []

    def _encode(self, samples: Array, first: int) -> list[bytes]:
        raise NotImplementedError
