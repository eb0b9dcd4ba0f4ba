"""From blocks of counts to channels. A bed's channels are fixed, while the monitor's waves come, go and change."""

import math
import struct
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from msgspec import Struct, structs

from devices.numerics import LEADS, UNITS
from devices.protocols.intellivue import messages as m
from devices.protocols.intellivue.messages import Attributes, Id, Result
from dsp.blocks import UNCALIBRATED, Array, Channel, Kind
from dsp.errors import InputError

BLOCK_S = 0.256
MDC, MDC_UNITS = 131072, 262144  # what makes an id or a unit an MDC code; a wave's label is its code
COMPOUND, PLETH, ABP, ART, HEART_RATE, SPO2 = 0x0100, 0x4BB4, 0x4A14, 0x4A10, 0x4182, 0x4BB8
PLACES = ("ECG1", "ECG2", "ECG3")  # for whichever leads the monitor sends
_MAX_LEADS, _MAX_CONTEXTS = 3, 64
_GONE_S = 0.6  # a wave gives up its channel after this long, so two leads never meet without a gap
_NO_PULSE = 2048  # what a pleth holds without a probe, although its state says valid
_MASKED, _QRS = 0x1000, 5
_FACTORS = {("uV", "mV"): 1e-3, ("kPa", "mmHg"): 7.50062}


class Wave(NamedTuple):
    channel: Channel
    numerics: tuple[int, ...]  # that the monitor takes from it


def _pressure(name: str, kind: Kind, wave: int) -> Wave:
    return Wave(Channel(name, kind, 125.0, "mmHg"), (wave + 1, wave + 2, wave + 3))


WAVES = {code - MDC: Wave(Channel(name, Kind.ECG, 500.0, "mV"), (HEART_RATE,)) for code, name in LEADS.items()}
WAVES |= {
    PLETH: Wave(Channel("PLETH", Kind.PLETH, 125.0, UNCALIBRATED), (SPO2,)),
    ABP: _pressure("ABP", Kind.ABP, ABP),
    ART: _pressure("ART", Kind.ABP, ART),
    0x4A1C: _pressure("PAP", Kind.OTHER, 0x4A1C),
    0x4A44: _pressure("CVP", Kind.OTHER, 0x4A44),
    0x5808: _pressure("ICP", Kind.OTHER, 0x5808),
    0x5000: Wave(Channel("RESP", Kind.RESP, 62.5, "ohm"), (0x500A,)),
    0x50AC: Wave(Channel("CO2", Kind.OTHER, 62.5, "mmHg"), (0x50B0,)),
}


def is_lead(wave: int) -> bool:
    return wave >> 8 == COMPOUND >> 8


def name_of(wave: int) -> str:
    return WAVES[wave].channel.name if wave in WAVES else f"mdc_{MDC + wave}"


class Route(NamedTuple):
    channel: Channel
    waves: tuple[int, ...]  # that may fill it; the compound stands for any lead

    def takes(self, wave: int) -> bool:
        return wave in self.waves or (COMPOUND in self.waves and is_lead(wave))


def routes_for(names: str, ecg_unit: str = "mV") -> list[Route]:
    """From the setting `waves`."""
    known = {wave.channel.name.upper(): Route(wave.channel, (key,)) for key, wave in WAVES.items()}
    known |= {name: Route(Channel(name, Kind.ECG, 250.0, "mV"), (COMPOUND,)) for name in PLACES}
    typed = [] if names.lower() == "none" else [name.strip().upper() for name in names.split(",")]
    wanted = list(dict.fromkeys(each for name in typed for each in (PLACES if name == "ECG" else [name])))
    if odd := [name for name in wanted if name not in known]:
        choices = ", ".join(route.channel.name for route in known.values())
        raise InputError(f"waves has no {odd[0][:20]!r}; give none, or choose from ECG, {choices}")
    if not {"ABP", "ART"} <= set(wanted):  # wards label the one arterial line either way
        known |= {name: Route(known[name].channel, (ABP, ART)) for name in ("ABP", "ART")}
    return [
        Route(structs.replace(channel, unit=ecg_unit) if channel.kind is Kind.ECG else channel, waves)
        for channel, waves in map(known.__getitem__, wanted)
    ]


def labels_for(routes: Sequence[Route]) -> list[int]:
    """What to ask the monitor for."""
    waves = list(dict.fromkeys(wave for route in routes for wave in route.waves))
    leads = [wave for wave in waves if is_lead(wave)]
    if len(leads) > (1 if COMPOUND in leads else _MAX_LEADS):
        raise InputError(f"the monitor sends either ECG, with the leads that it picks, or up to {_MAX_LEADS} by name")
    return [MDC + wave for wave in leads + [wave for wave in waves if wave not in leads]]


class Context(Struct, frozen=True):
    """A value is `zero + step * count`, in `unit`. Both are NaN for a wave that is not calibrated."""

    zero: float | None = None
    step: float = math.nan
    unit: int | None = None
    mask: int = 0xFFFF  # the bits of the count
    markers: tuple[tuple[int, ...], ...] = ()  # each a meaning and its bits

    def updated(self, attributes: Attributes) -> "Context":
        """Each part may come alone."""
        new = self
        if Id.SCALE in attributes:
            low, high, low_count, high_count = struct.unpack_from(">IIHH", attributes[Id.SCALE])
            step = (m.number(high) - m.number(low)) / (high_count - low_count or math.nan) or math.nan
            new = structs.replace(new, zero=m.number(low) - step * low_count, step=step)
        if Id.UNIT in attributes:
            new = structs.replace(new, unit=int.from_bytes(attributes[Id.UNIT]))
        if Id.SAMPLE_FORM in attributes:
            bits, flags = struct.unpack_from(">3xBH", attributes[Id.SAMPLE_FORM])
            new = structs.replace(new, mask=2 ** min(bits, 16) - 1 if flags & _MASKED else 0xFFFF)
        if Id.MARKERS in attributes:
            new = structs.replace(new, markers=tuple(m.rows(attributes[Id.MARKERS], ">HH")[:8]))
        return new

    @property
    def unit_name(self) -> str:
        known = self.unit is not None and math.isfinite(self.step)
        code = MDC_UNITS + (self.unit or 0)
        return (known and UNITS.get(code, (f"MDC {code}",))[0]) or UNCALIBRATED

    def factor(self, unit: str) -> float | None:
        """What turns its values into this unit; None if nothing does."""
        return 1.0 if unit == self.unit_name else _FACTORS.get((self.unit_name, unit))

    def counts(self, data: bytes) -> Array:
        """NaN for a sample that is a marker, such as of a pacing pulse, and no value."""
        words = np.frombuffer(data, ">u2", len(data) // 2)
        marked, harmless = np.zeros(len(words), bool), self.mask
        for meaning, bits in self.markers:
            if meaning == _QRS:
                harmless |= bits
            elif bits:
                marked |= words & bits == bits
        return np.where(marked | (words & (0xFFFF ^ harmless) > 0), np.nan, words & self.mask)


_BARE_LEAD = Context(mask=0x3FFF)
# As one real monitor gives them. They are used only when the user says so.
USUAL = {COMPOUND: Context(-40.96, 0.005, 0x10B2, 0x3FFF), 0x5000: Context(-0.6, 2.5 / 4095, 0x10C0)}
USUAL |= dict.fromkeys((ABP, ART), Context(-50.0, 1 / 16, 0x0F20))


class Stream(NamedTuple):
    """A lead can come twice: alone, and at half the rate in the compound."""

    wave: int
    label: int  # of its context


def streams(result: Result) -> Iterator[tuple[Stream, int, bytes]]:
    for _, attributes in result.objects:
        found = m.blocks(attributes)
        for k, (wave, state, data) in enumerate(found):
            alone = Id.BLOCK in attributes and k == len(found) - 1
            yield Stream(wave, COMPOUND if is_lead(wave) and not alone else wave), state, data


def _fitted(samples: Array, rate_hz: float) -> Array | None:
    """A block at its channel's rate, which is its own or a power of two from it."""
    have, need = len(samples), round(rate_hz * BLOCK_S)
    if have == need:
        return samples
    if have in (2 * need, 4 * need):
        halved: Array = samples.reshape(need, -1).mean(axis=1)
        return halved
    return np.interp(np.arange(need) * have / need, np.arange(have), samples) if need in (2 * have, 4 * have) else None


class Waves:
    def __init__(self, routes: Sequence[Route], counters: Counter[str], usual_scale: bool = False) -> None:
        self.routes, self._counters, self._usual = routes, counters, USUAL if usual_scale else {}
        self.contexts: dict[int, Context] = {}
        self.unscaled: set[str] = set()  # channels whose samples come, and cannot be put in their unit
        self.holders: dict[str, tuple[Stream, float]] = {}  # the stream that fills each channel, and its last stamp
        self._labels: dict[int, int] = {}  # by handle, for a context that comes without its label

    def learn(self, result: Result) -> None:
        for handle, attributes in result.objects:
            if max(len(self._labels), len(self.contexts)) > _MAX_CONTEXTS:  # true ones come round again
                self._labels, self.contexts = {}, {}
            if Id.LABEL in attributes:
                self._labels[handle] = int.from_bytes(attributes[Id.LABEL][-2:])
            if attributes.keys() - {Id.BLOCK, Id.BLOCKS} and (label := self._labels.get(handle)) is not None:
                self.contexts[label] = self.contexts.get(label, _bare(label)).updated(attributes)

    def context(self, stream: Stream) -> Context:
        own = self.contexts.get(stream.label, _bare(stream.wave))
        return own if own.zero is not None else self._usual.get(COMPOUND if is_lead(stream.wave) else stream.wave, own)

    def awaits_scale(self, stream: Stream) -> bool:
        wanted = any(route.takes(stream.wave) and route.channel.unit != UNCALIBRATED for route in self.routes)
        return wanted and self.context(stream).zero is None

    def take(self, result: Result, stamp_s: float, unmeasured: Collection[int]) -> list[tuple[str, Array]]:
        """Each channel's block. One that is constant, while the monitor reads no number from it, is no signal."""
        found: dict[Stream, Array] = {}
        for stream, state, data in streams(result):
            counts = self.context(stream).counts(data)
            if len(counts) and not state & m.INVALID:  # a questionable wave is left to the analyses
                idle = stream.wave in unmeasured or (stream.wave == PLETH and counts[0] == _NO_PULSE)
                if not (idle and (counts == counts[0]).all()):
                    found[stream] = counts
        for name, (stream, _) in self.holders.items():
            if stream in found:
                self.holders[name] = stream, stamp_s
        for stream in found:
            self._seat(stream, stamp_s)
        blocks = []
        for channel, _ in self.routes:
            holder = self.holders.get(channel.name, (None,))[0]
            if holder in found and (samples := self._scaled(found[holder], holder, channel)) is not None:
                blocks.append((channel.name, samples))
        return blocks

    def _seat(self, stream: Stream, stamp_s: float) -> None:
        """Give a wave the channels that are free for it. A lead that takes over from another gets that one's place."""
        held = {name: each for name, each in self.holders.items() if abs(stamp_s - each[1]) <= _GONE_S}
        placed = any(name in PLACES and holder.wave == stream.wave for name, (holder, _) in held.items())
        for route in self.routes:
            name = route.channel.name
            if route.takes(stream.wave) and not (name in PLACES and placed):
                holder, last_s = held.get(name, (None, None))
                if holder is None or (holder == (stream.wave, COMPOUND) and name not in PLACES):  # alone it is finer
                    self.holders[name] = stream, stamp_s
                placed |= name in PLACES and last_s != stamp_s

    def _scaled(self, counts: Array, stream: Stream, channel: Channel) -> Array | None:
        context = self.context(stream)
        if channel.unit != UNCALIBRATED:
            if (factor := context.factor(channel.unit)) is None:
                self.unscaled.add(channel.name)
                self._counters["blocks_unscaled"] += 1
                return None
            self.unscaled.discard(channel.name)
            counts = (counts * context.step + (context.zero or 0.0)) * factor
        if (samples := _fitted(counts, channel.rate_hz)) is None:
            self._counters["blocks_unplaced"] += 1
        return samples


def _bare(wave: int) -> Context:
    return _BARE_LEAD if is_lead(wave) else Context()
