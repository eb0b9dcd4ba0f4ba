"""What every decoder is: bytes in, runs of samples and findings out. It does no I/O and reads no clock."""

from collections import Counter
from collections.abc import Sequence
from typing import Annotated, Any, ClassVar

import numpy as np
from msgspec import Meta, Struct

from devices.channels import TO_MV, Layout, describe, identify
from devices.protocols.dialogue import Dialogue
from dsp.blocks import TWELVE_LEADS, UNCALIBRATED, Array, Channel, Kind
from dsp.errors import InputError
from dsp.events import Index, Note
from dsp.stage import Condition, Flag

RAILED_S = 0.4  # longer at the end of the range than any wave of an ECG stays
UNUSED = "-"
_PIECE_BYTES = 2**14

Baud = Annotated[int, Meta(ge=50, le=12_000_000)]
Rate = Annotated[float, Meta(gt=0, le=1e6)]


class Run(Struct):
    """Consecutive samples, a column a channel. A run without rows says only that the device is there."""

    samples: Array
    skipped: int | None = 0  # samples known to be missing before it; None if only the clock can tell
    jumped: bool = False  # a counter gave `skipped`, and it may have wrapped meanwhile


# A finding is about the sample that follows it; the timeline fills in `t` and `at`.
Item = Run | Condition | Index | Note


class PortSettings(Struct, kw_only=True, frozen=True):
    baud: Baud = 115200
    rate: Rate | None = None
    unit: str | None = None
    wait: bool = False


class EcgSettings(PortSettings, kw_only=True, frozen=True):
    channels: str = "ECG"
    invert: bool = False


def channel_names(text: str, most: int) -> list[str]:
    names = list(TWELVE_LEADS) if text == "12" else [name.strip() for name in text.split(",")]
    if len(names) > most or not all(names):
        raise InputError(f"channels takes 1 to {most} names with commas between, not {text[:100]!r}")
    return names


def layout_of(names: Sequence[str], unit: str | None, rate_hz: float) -> Layout:
    """The channels of a device whose inputs have these names. `unit` is that of its ECG."""
    if unit is not None and unit.lower() not in (*TO_MV, UNCALIBRATED):
        raise InputError(f"the unit must be V, mV, uV or {UNCALIBRATED}, not {unit[:20]!r}")
    used = [k for k, name in enumerate(names) if name != UNUSED]
    units = [unit if identify(names[k])[0] in (Kind.ECG, None) else None for k in used]
    layout = describe([names[k] for k in used], units, [rate_hz] * len(used))
    notes = [note for note in layout.notes if "no unit of voltage" not in note]
    if len(notes) < len(layout.notes):
        notes.append("the ECG is uncalibrated, so voltage criteria are off")
    return Layout(layout.channels, tuple(used[k] for k in layout.columns), layout.factors, notes)


def fixed(settings: PortSettings, rate_hz: float, unit: str | None) -> float:
    """Refuse a rate or unit that the device cannot have."""
    if settings.rate not in (None, rate_hz):
        raise InputError(f"this device sends {rate_hz:g} samples a second, not {settings.rate:g}; leave the rate out")
    if settings.unit and settings.unit.lower() != (unit or UNCALIBRATED).lower():
        raise InputError(f"this device's samples are {unit or UNCALIBRATED}, not {settings.unit}; leave the unit out")
    return rate_hz


def vitals(name: str, values: dict[str, Any]) -> Index:
    """What the device itself measured."""
    if any(value is not None for value in values.values()):
        return Index(t=0.0, at=0.0, name=name, values=values)
    return Index(t=0.0, at=0.0, name=name, values=values, validity="unavailable", reason="the device has no value")


class Leads:
    """Blanks leads that are off, and says so: once for all leads together, otherwise for each."""

    def __init__(self, channels: Sequence[Channel]) -> None:
        self._names = [channel.name for channel in channels]
        self._ecg = np.array([channel.kind is Kind.ECG for channel in channels])
        self._off, self._any_off = np.zeros(len(channels), bool), False
        self._flags = {name: Flag("lead_off", name) for name in (None, *self._names)}

    def mark(self, run: Run, off: Array | None) -> list[Item]:
        """`off` has the shape of the samples; None means that all leads are on."""
        if not len(run.samples) or (off is None and not self._any_off):
            return [run]
        off = np.zeros(run.samples.shape, bool) if off is None else off
        run.samples[off] = np.nan
        changes = np.flatnonzero((off != np.vstack([self._off, off[:-1]])).any(axis=1)).tolist()
        items: list[Item] = [Run(run.samples[: changes[0] if changes else None], run.skipped, run.jumped)]
        for start, end in zip(changes, [*changes[1:], None], strict=False):
            self._off, self._any_off = off[start].copy(), bool(off[start].any())
            every = bool(self._ecg.any() and self._off[self._ecg].all())
            items += self._flags[None].set(every, 0.0)
            for name, present in zip(self._names, self._off.tolist(), strict=True):
                items += self._flags[name].set(present and not every, 0.0)
            items.append(Run(run.samples[start:end]))
        return items


class Rails:
    """Finds ECG samples that have stayed at the end of the converter's range for too long to be a wave."""

    def __init__(self, channels: Sequence[Channel], low: int, high: int, hold_s: float = RAILED_S) -> None:
        self._low, self._high, self._hold = low, high, hold_s * channels[0].rate_hz
        self._ecg = np.array([channel.kind is Kind.ECG for channel in channels])
        self._stayed = np.zeros(len(channels), int)

    def off(self, counts: Array) -> Array | None:
        railed = ((counts <= self._low) | (counts >= self._high)) & self._ecg
        if not railed.any():
            self._stayed[:] = 0
            return None
        rows = np.arange(len(counts))[:, None]
        stayed = rows - np.maximum.accumulate(np.where(railed, -1 - self._stayed, rows))
        self._stayed = stayed[-1]
        off: Array = stayed > self._hold
        return off


class Decoder:
    """Any split of the bytes gives the same samples and findings, and no bytes make it raise."""

    Settings: ClassVar[type[PortSettings]]
    frame_samples = 1
    slip_samples = 1  # a multiple of this can be lost without a trace in the bytes: a frame, or a turn of the counter
    assumed_rate = False  # the rate was neither given nor fixed by the device

    def __init__(self, settings: Any, layout: Layout) -> None:
        self.settings, self.channels, self.notes = settings, layout.channels, list(layout.notes)
        self.counters: Counter[str] = Counter()
        self.problem: str | None = None  # why no samples come, if the bytes tell
        self.sampled = False  # whether any sample ever came
        self._columns = list(layout.columns)
        sign = -1.0 if getattr(settings, "invert", False) else 1.0
        self._factors = np.array(layout.factors) * [sign if c.kind is Kind.ECG else 1.0 for c in self.channels]
        self._leads = Leads(self.channels)
        self.reconnect()

    def reconnect(self) -> None:
        """The next bytes do not continue the last ones."""
        self._buffer = b""
        self._fresh = True

    def feed(self, data: bytes) -> list[Item]:
        items: list[Item] = []
        for start in range(0, len(data), _PIECE_BYTES):
            self._buffer += data[start : start + _PIECE_BYTES]
            used = self._decode(self._buffer, items)
            self._buffer = self._buffer[used:]
        return items

    def finish(self) -> list[Item]:
        """No more bytes come: give what was held back."""
        return []

    def dialogue(self) -> Dialogue:
        """What to say to the device on a new connection."""
        return Dialogue()

    def _decode(self, buffer: bytes, items: list[Item]) -> int:
        """Append what the buffer holds, and return how many of its bytes are done with. The rest is bounded."""
        raise NotImplementedError

    def _run(self, samples: Array, skipped: int = 0, off: Array | None = None, jumped: bool = False) -> list[Item]:
        run = Run(samples * self._factors, None if self._fresh else skipped, jumped)
        self._fresh, self.sampled, self.problem = False, True, None
        return self._leads.mark(run, off)
