"""What the emulated monitor measures: a recording as its waves, rough numerics of its own, and alerts."""

import itertools
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from devices.source import Recording
from dsp.blocks import UNCALIBRATED, Array, Block, Channel, Kind
from dsp.errors import InputError
from simulators.emulators.intellivue.encoding import Object, a_float, a_list, a_string, u16, u32, with_length
from simulators.emulators.signal import Signal

RATE_HZ, BLOCK, STEP = 500, 128, 512  # the fastest rate, and its samples in a block and in a step of the monitor
COMPOUND, PLETH, ABP, ART, RESP, SPO2 = 0x0100, 0x4BB4, 0x4A14, 0x4A10, 0x5000, 0x4BB8
LEADS = {"II": 0x102, "V": 0x143, "aVR": 0x13E, "I": 0x101, "III": 0x13D, "aVL": 0x13F, "aVF": 0x140}
LEADS |= {f"V{k}": 0x102 + k for k in range(1, 7)} | {"MCL": 0x14B, "MCL1": 0x14C}
# The source, the code, the type and the text of each alert that can be staged.
STAGED = {
    "asystole": (COMPOUND, 3076, 0x0400, "*** ASYSTOLE"),
    "vfib": (COMPOUND, 61444, 0x0400, "*** VENT FIB/TACH"),
    "vtach": (COMPOUND, 3224, 0x0400, "*** VTACH"),
    "apnea": (0x500A, 3072, 0x0400, "*** APNEA"),
    "desat": (SPO2, 3246, 0x0400, "*** DESAT"),
    "hr_high": (0x4182, 40, 0x0200, "** HR HIGH"),
    "no_pulse": (SPO2, 442, 0x0002, "SpO2 NON-PULSAT."),
    "leads_off": (COMPOUND, 274, 0x0002, "ECG LEADS OFF"),
}
_ECG_HANDLE, _KEPT = 0x02AE, 16 * STEP


class _Form(NamedTuple):
    name: str
    every: int  # it keeps one of this many samples at 500 Hz
    zero: float  # the count of 0
    per_unit: float
    top: int
    context: str  # significant bits and flags, unit, scale


_LEAD = _Form("ECG", 1, 8192, 200, 0x3FFF, "0E3000 10B2 FEFFF000FD009FFB00003FFF")
_PRESSURE = _Form("ABP", 4, 800, 16, 0x23A0, "0DA000 0F20 00FFFFD80000020800A023A0")
_FORMS = {
    PLETH: _Form("Pleth", 4, 2048, 900, 0xFFF, "0C8000 0200 007FFFFF007FFFFF00000FFF"),
    ABP: _PRESSURE,
    ART: _PRESSURE._replace(name="ART"),
    RESP: _Form("Resp", 8, 0.6 * 4095 / 2.5, 4095 / 2.5, 0xFFF, "0C8000 10C0 FFFFFFFAFF00001300000FFF"),
}


def _assigned(channels: Sequence[Channel]) -> dict[int, Channel]:
    """The id that each channel is sent as. A lead of another name takes one that is free."""
    leads = [channel for channel in channels if channel.kind is Kind.ECG][: len(LEADS)]
    known = {LEADS[name]: c for c in reversed(leads) if (name := re.sub("^ML(?=I)", "", c.name)) in LEADS}
    free = (key for key in LEADS.values() if key not in known)
    ids = {next((key for key, c in known.items() if c is lead), None) or next(free): lead for lead in leads}
    if len(ids) > 3:  # the compound has three, and these look at the heart from different sides
        ids = {key: ids[key] for key in (LEADS["II"], LEADS["V2"], LEADS["V5"]) if key in ids} | ids
    for key, kind in ((PLETH, Kind.PLETH), (ABP, Kind.ABP), (RESP, Kind.RESP), (SPO2, Kind.SPO2)):
        own = (c for c in channels if c.kind is kind and (kind is not Kind.ABP or c.unit.lower() in ("mmhg", "kpa")))
        if channel := next(own, None):
            ids[ART if key == ABP and channel.name.upper().startswith("ART") else key] = channel
    return ids


def _level(recording: Recording, channel: Channel) -> tuple[float, float]:
    """The middle of a wave that has no fixed scale, and how far it swings from there, by its first seconds."""
    seen = np.empty(0)
    for batch in itertools.islice(recording.batches(10.0), 60):
        for block in batch.blocks:
            if isinstance(block, Block) and channel in block.channels:
                x = block.samples[:, block.channels.index(channel)]
                seen = np.r_[seen, x[np.isfinite(x)]]
        if len(seen) >= 20 * channel.rate_hz:
            break
    low, high = np.percentile(seen, [1, 99]) if len(seen) else (0.0, 0.0)
    return float(low + high) / 2, float(high - low) / 2 or 1.0


def _per_minute(x: Array, apart_s: float, least: float) -> float:
    """By how often it rises through half of its height."""
    x = np.nan_to_num(x - np.nanmedian(x))
    high = np.flatnonzero(x > max(least, x.max() / 2))
    onsets = high[np.diff(high, prepend=-len(x)) > apart_s * RATE_HZ]
    return 60 * RATE_HZ * (len(onsets) - 1) / float(onsets[-1] - onsets[0]) if len(onsets) > 1 else 0.0


class Sensors:
    """A sensor is plugged in when its channel has its first sample."""

    def __init__(self, recording: Recording, demo: bool, kpa: bool) -> None:
        self.channels = _assigned(recording.channels)
        if not self.channels:
            raise InputError("it holds no ECG, pleth, pressure, breathing or SpO2 for this monitor to send")
        self.signal = Signal(recording, list(self.channels.values()))
        self._state, self._kpa = 0x0400 * demo, kpa
        self._levels = {key: _level(recording, c) for key, c in self.channels.items() if key in (PLETH, RESP)}
        self._recent = {key: np.empty(0) for key in self.channels}
        first = self.signal.take(0, STEP, RATE_HZ)
        self.plugged = {key for key, x in zip(self.channels, first.T, strict=True) if np.isfinite(x).any()}

    def measure(self, step: int) -> None:
        """Take in the next 1.024 s of the recording."""
        samples = np.full((STEP, len(self.channels)), np.nan)
        taken = self.signal.take(step * STEP, (step + 1) * STEP, RATE_HZ)
        samples[: len(taken)] = taken
        for (key, channel), x, in_mv in zip(
            self.channels.items(), samples.T, self.signal.in_mv(samples).T, strict=True
        ):
            if key in self._levels:
                middle, swing = self._levels[key]
                if key == PLETH:
                    x = (x - middle) / swing
                elif channel.unit != "ohm" or abs(middle - 0.65) + swing > 1.25:  # its range is -0.6 to 1.9 ohm
                    x = 0.65 + 0.4 * (x - middle) / swing
            elif channel.unit == UNCALIBRATED or channel.unit.lower() == "kpa":
                x = in_mv if channel.kind is Kind.ECG else x * 7.50062
            self._recent[key] = np.r_[self._recent[key][STEP - _KEPT :], x]
            self.plugged |= {key} if np.isfinite(x).any() else set()

    def _has_signal(self, key: int) -> bool:
        return bool(np.isfinite(self._recent[key][-STEP:]).any())

    def _leads(self) -> list[int]:
        """Those of the compound. A lead without a signal makes room for another."""
        leads = [key for key in self.channels if key in LEADS.values() and key in self.plugged]
        best = sorted(leads, key=lambda key: not self._has_signal(key))[:3]
        return [key for key in leads if key in best]

    def has(self, label: int) -> bool:
        key = label - 0x20000
        return bool(self._leads()) if key == COMPOUND else key in self.plugged and key != SPO2

    def context(self, label: int) -> dict[int, bytes]:
        key = label & 0xFFFF
        form = _FORMS.get(key, _LEAD)
        every, (bits, unit, scale) = 2 if key == COMPOUND else form.every, map(bytes.fromhex, form.context.split())
        if form.top == _PRESSURE.top and self._kpa:
            unit, scale = u16(0x0F03), a_float(-40 / 7.50062, 4) + a_float(520 / 7.50062, 4) + scale[8:]
        markers = {0x0A16: a_list([u16(4, 0x8008), u16(3, 0x4001), u16(2, 0x8004)])} if form is _LEAD else {}
        return {
            0x0921: u16(self._handle(key)),
            0x096D: u16(BLOCK // every) + b"\x10" + bits,
            **markers,
            0x098D: u32(16 * every),
            0x0924: u32(label),
            0x0927: a_string(form.name),
            0x0996: unit,
            0x0911: u16(2),
            0x096F: scale,
            0x0964: a_float(0) + a_float(1) + u16(0x1F9C, 0x2064, 0, 0),  # the calibration bar, which is no scale
        }

    def wave(self, label: int, block: int | None, with_context: bool) -> Object:
        """One of the last step's four blocks, or none."""
        key, attributes = label & 0xFFFF, self.context(label) if with_context else {}
        if block is not None and key == COMPOUND:
            attributes[0x0967] = a_list(self._block(lead, block, 2) for lead in self._leads())
        elif block is not None:
            attributes[0x096E] = self._block(key, block, _FORMS.get(key, _LEAD).every)
        return self._handle(key), attributes

    @staticmethod
    def _handle(key: int) -> int:
        return 0x0300 + list(_FORMS).index(key) if key in _FORMS else _ECG_HANDLE

    def _block(self, key: int, block: int, every: int) -> bytes:
        form, x = _FORMS.get(key, _LEAD), self._recent[key][-STEP:][block * BLOCK :][:BLOCK:every]
        missing, state = np.isnan(x), self._state
        if form is not _LEAD and 0 < missing.sum() <= 2:  # only an ECG has a marker for single samples
            x, missing = np.interp(np.arange(len(x)), np.flatnonzero(~missing), x[~missing]), missing & False
        counts = np.clip(np.rint(np.nan_to_num(x) * form.per_unit + form.zero), 0, form.top)
        if form is _LEAD:
            counts[missing] = 0x8008
        if key == PLETH and missing.any():
            counts[:] = 2048  # with a state that says valid, as a real monitor has it
        elif missing.all() or (missing.any() and form is not _LEAD):
            state |= 0x8000
        return u16(key, state) + with_length(counts.astype(">u2").tobytes())

    def _value(self, key: int, unit: int, value: float | None, decimals: int = 0) -> bytes:
        if unit == 0x0F20 and self._kpa:
            unit, value, decimals = 0x0F03, value and value / 7.50062, 1
        return u16(key, self._state | 0x8000 * (value is None), unit) + a_float(value, decimals)

    def numerics(self, with_context: bool) -> list[Object]:
        now = {key: x for key, x in self._recent.items() if self._has_signal(key)}
        found: list[tuple[int, str, dict[int, bytes]]] = [(0x8649, "PPV", {})]  # one that is switched off
        if leads := self._leads():
            ecg = next((now[key][-6 * RATE_HZ :] for key in leads if key in now), None)
            bpm = None if ecg is None else _per_minute(np.abs(ecg[8:] - ecg[:-8]), 0.2, 0.1)
            found.append((0x82B3, "HR", {0x0950: self._value(0x4182, 0x0AA0, bpm)}))
        if RESP in self.plugged:
            rate = _per_minute(now[RESP], 0.8, 0.1) if RESP in now else None
            found.append((0x82BA, "RR", {0x0950: self._value(0x500A, 0x0AE0, rate)}))
        if {SPO2, PLETH} & self.plugged:
            percent = float(now[SPO2][-1]) if SPO2 in now and 0 < now[SPO2][-1] <= 100 else None
            found.append((0x83D5, "SpO2", {0x0950: self._value(SPO2, 0x0220, percent, 1), 0xF008: u16(0x06D1)}))
        for key in {ABP, ART} & self.plugged:
            x = now[key][-2 * RATE_HZ :] if key in now else None
            parts = ((3, np.nanmean), (1, np.nanmax), (2, np.nanmin))
            each = [self._value(key + k, 0x0F20, None if x is None else float(part(x))) for k, part in parts]
            found.append((0x891A, _FORMS[key].name, {0x094B: a_list(each)}))
        no_cuff = a_list(u16(key, 0x2000, 0x0F20) + a_float(None) for key in (0x4A05, 0x4A06, 0x4A07))
        found.append((0x826A, "NBP", {0x094B: no_cuff}))
        for handle, name, own in found if with_context else ():
            own |= {0x0921: u16(handle), 0x093F: bytes(12), 0x0927: a_string(f"{name:6}")}
        return [(handle, own) for handle, _, own in found]

    def alerts(self, staged: Sequence[str], state: int, spread: bool) -> list[Object]:
        """The alert object. With `spread`, each alert after a list's first is in a piece of its own."""
        leads = self._leads()
        off = bool(leads) and len(self._recent[leads[0]]) > 0 and not any(map(self._has_signal, leads))
        standing = [STAGED[name] for name in dict.fromkeys([*staged, *["leads_off"] * off])]
        lists: dict[int, list[bytes]] = {0x0902: [], 0x0904: []}
        for source, code, kind, text in standing:
            details = u16(1) + u32(0x80150402) + u16(7, 0x7800) + a_string(f"{text:18}")
            entry = u16(source, code, kind, state, 2, 0, 0x833A, 0x0204) + with_length(details)
            lists[0x0902 if kind > 0xFF else 0x0904].append(entry)
        kinds = [kind for _, _, kind, _ in standing]
        highest = (
            max([0, *(kind for kind in kinds if kind > 0xFF)]),
            max([0, *(kind for kind in kinds if kind <= 0xFF)]),
        )
        n = 1 if spread else len(standing)
        first = {0x0916: u16(state, 0x0607, *highest, max(highest))} | {key: a_list(x[:n]) for key, x in lists.items()}
        return [(0x8401, first), *((0x8401, {key: a_list([entry])}) for key, x in lists.items() for entry in x[n:])]
