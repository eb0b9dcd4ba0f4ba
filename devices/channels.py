"""Knowing channels by their names and units."""

import re
from collections.abc import Collection, Sequence

from msgspec import Struct

from dsp.blocks import TWELVE_LEADS, UNCALIBRATED, Channel, Kind
from dsp.errors import InputError

MAX_CHANNELS = 512
RATES_HZ = {Kind.ECG: (100.0, 2000.0), Kind.FHR: (0.5, 64.0), Kind.MHR: (0.1, 64.0), Kind.TOCO: (0.1, 64.0)}
TO_MV = {"v": 1000.0, "mv": 1.0, "uv": 0.001, "\u00b5v": 0.001, "\u03bcv": 0.001, "nv": 1e-6}

_OTHER_RATES_HZ = (1.0, 2000.0)
_LEADS = {lead.upper(): lead for lead in TWELVE_LEADS}
_KINDS = {
    Kind.ECG: r"(ECG|EKG).*|.*(ECG|EKG)\d*|ML(I{1,3})|MCL\d?|V[7-9]?|V[3-6]R|MV\d|C[CMS]\d|D[123]|A[IS]|ES",
    Kind.FHR: r"FHR[123]?|HR[123]",
    Kind.MHR: r"MHR|HRM",
    Kind.TOCO: r"UC|TOCO|UA",
    Kind.PLETH: r"PLETH\w?|PPG|BVP",
    Kind.ABP: r"ABP|ART\d?",
    Kind.RESP: r"RESP\w*",
}
# Columns about an ECG, such as "ECG quality" or "ECG_R_Peaks".
_ABOUT_ECG = re.compile(r".*(QUALITY|RATE|HR|RR$|STATUS|FLAG|PEAK|TIME|OFF|ONSET|PHASE|LABEL|ID$).*")
_NOT_ECG = re.compile(
    r".*(EEG|EMG|EOG|EDA|EGG|ACC|CHIN|LEG|FLOW|SNORE|THOR|ABD|SPO2|SAO2|TEMP|POS|PRES|NASAL|PULSE).*|(FP|[FCOPT])[Z\d]\d?([A-Z]+\d*)?"
)


class Layout(Struct):
    """The channels worth analysing, the column that each comes from, and the factor that gives its unit."""

    channels: tuple[Channel, ...]
    columns: tuple[int, ...]
    factors: tuple[float, ...]
    notes: list[str]


def rate_groups(channels: Sequence[Channel]) -> list[tuple[tuple[Channel, ...], list[int]]]:
    """The channels that share a rate, and so a block, with their places in `channels`."""
    places: dict[float, list[int]] = {}
    for j, channel in enumerate(channels):
        places.setdefault(channel.rate_hz, []).append(j)
    return [(tuple(channels[j] for j in members), members) for members in places.values()]


def _key(name: str) -> str:
    return re.sub(r"[\s_.:-]", "", name[:100].upper())


def identify(name: str) -> tuple[Kind | None, str]:
    """The kind of a channel and its usual spelling."""
    key = _key(name)
    if lead := _LEADS.get(re.sub(r"^(ECG|EKG)?(LEAD)?", "", key)):
        return Kind.ECG, lead
    kind = next((kind for kind, pattern in _KINDS.items() if re.fullmatch(pattern, key)), None)
    return None if kind is Kind.ECG and _ABOUT_ECG.fullmatch(key) else kind, name.strip()


def _fits(kind: Kind, rate_hz: float) -> bool:
    low_hz, high_hz = RATES_HZ.get(kind, _OTHER_RATES_HZ)
    return low_hz <= rate_hz <= high_hz


def describe(
    names: Sequence[str],
    units: Sequence[str | None],
    rates_hz: Sequence[float],
    ecg_unit: str | None = None,
    telling: Collection[str] = ("mv",),
) -> Layout:
    """Choose and describe the channels of a source. An ECG in no voltage is in `ecg_unit`, or uncalibrated.

    Where no lead is known by name, a `telling` unit makes a channel an ECG.
    """
    if len(names) > MAX_CHANNELS:
        raise InputError(f"it has {len(names)} channels; the limit is {MAX_CHANNELS}")
    known = [identify(name) for name in names]
    keys = [(unit or "").strip().lower() for unit in units]
    notes = []
    if not any(kind is Kind.ECG for kind, _ in known):
        for k, (kind, name) in enumerate(known):
            if (
                kind is None
                and keys[k] in telling
                and _fits(Kind.ECG, rates_hz[k])
                and not _NOT_ECG.fullmatch(_key(name))
            ):
                known[k] = Kind.ECG, name or f"ECG{k + 1}"
                notes.append(f"channel {name!r} is in {units[k]} and is taken for an ECG")
    channels: list[Channel] = []
    columns, factors = [], []
    for k, (kind, name) in enumerate(known):
        if kind is None:
            continue
        if not _fits(kind, rates_hz[k]):
            low_hz, high_hz = RATES_HZ.get(kind, _OTHER_RATES_HZ)
            problem = f"channel {name!r} has {rates_hz[k]:g} Hz, and {kind.name} needs {low_hz:g} to {high_hz:g} Hz"
            others = any(each is kind and _fits(kind, hz) for (each, _), hz in zip(known, rates_hz, strict=True))
            if kind in (Kind.ECG, Kind.FHR) and not others:
                raise InputError(problem)
            notes.append(f"{problem}; it is passed over")
            continue
        unit = "bpm" if kind in (Kind.FHR, Kind.MHR) else (units[k] or "").strip() or UNCALIBRATED
        if kind is Kind.ECG:
            keys[k] = keys[k] if keys[k] in TO_MV else (ecg_unit or "").lower()
            unit = "mV" if keys[k] in TO_MV else UNCALIBRATED
            if unit == UNCALIBRATED:
                notes.append(f"channel {name!r} has no unit of voltage, so voltage criteria are off")
        unique, copy = name, 1
        while any(channel.name == unique for channel in channels):
            copy += 1
            unique = f"{name} ({copy})"
        channels.append(Channel(unique, kind, float(rates_hz[k]), unit))
        columns.append(k)
        factors.append(TO_MV.get(keys[k], 1.0) if kind is Kind.ECG else 1.0)
    if not any(channel.kind in (Kind.ECG, Kind.FHR) for channel in channels):
        listed = ", ".join(repr(name) for name in names[:20]) or "none"
        raise InputError(
            f"it holds no ECG or fetal heart rate (channels: {listed}); names such as ECG, II, FHR are known"
        )
    if passed := [repr(names[k]) for k, (kind, _) in enumerate(known) if kind is None]:
        notes.append(f"channels passed over: {', '.join(passed[:20])}")
    return Layout(tuple(channels), tuple(columns), tuple(factors), notes)
