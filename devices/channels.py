"""Knowing channels by their names and units."""

import math
import re
import shlex
from collections.abc import Collection, Mapping, Sequence

from msgspec import Struct

from devices.units import TO_MV, usual
from dsp.blocks import TWELVE_LEADS, UNCALIBRATED, Channel, Kind
from dsp.errors import InputError

MAX_CHANNELS = 512
RATES_HZ = {Kind.ECG: (100.0, 2000.0), Kind.FHR: (0.5, 64.0), Kind.MHR: (0.1, 64.0), Kind.TOCO: (0.1, 64.0)}
RATES_HZ[Kind.SPO2] = (1 / 600, 2000.0)
# A slower channel of such a name holds a number that was measured on the wave.
VITALS_HZ = {Kind.PLETH: 20.0, Kind.ABP: 20.0, Kind.RESP: 4.0, Kind.SPO2: 0.0}

_OTHER_RATES_HZ = (1.0, 2000.0)
_LEADS = {lead.upper(): lead for lead in TWELVE_LEADS}
_APART = r"[\s_.:-]*"
# A minus that touches the lead and nothing before it turns the lead over. Any other dash only parts words.
_LEAD = re.compile(
    rf"(?:(?:ECG|EKG){_APART}?)?(?:LEAD{_APART}?)?(?P<minus>(?<![A-Z-])-|^- |(?:MINUS|NEG){_APART})?"
    rf"(?P<lead>I{{1,3}}|A{_APART}V{_APART}[RLF]|V{_APART}[1-6])(?P<neg>{_APART}NEG)?[\s_.:]*"
)
_ANY_LEAD = r"(?:I{1,3}|AV[RLF]|V[1-6])"
_DIFFERENCE = re.compile(rf"{_ANY_LEAD} ?- ?{_ANY_LEAD}?")
_DASHES = str.maketrans("\u2212\u2013\u2014", "---")
_KINDS = {
    Kind.ECG: r"(ECG|EKG).*|.*(ECG|EKG)\d*|ML(I{1,3})|MCL\d?|V[7-9]?|V[3-6]R|MV\d|C[CMS]\d|D[123]|A[IS]|ES",
    Kind.FHR: r"FHR[123]?|HR[123]",
    Kind.MHR: r"MHR|HRM",
    Kind.TOCO: r"UC|TOCO|UA",
    Kind.PLETH: r"PLETH\w?|PPG|BVP",
    Kind.ABP: r"ABP|ART\d?",
    Kind.RESP: r"RESP(?!\w*(RATE|FREQ))\w*",
    Kind.SPO2: r"%?(PLETH|OXI)?(S[PA][O0][2\u2082]|O2?SAT(URATION)?|SATO2|OXYGEN(SATURATION|LEVEL))(%|PCT|PERCENT)?",
}
# Columns about an ECG, such as "ECG quality" or "ECG_R_Peaks".
_ABOUT_ECG = re.compile(r".*(QUALITY|RATE|HR|RR$|STATUS|FLAG|PEAK|TIME|OFF|ONSET|PHASE|LABEL|ID$).*")
_NOT_ECG = re.compile(
    r".*(EEG|EMG|EOG|EDA|EGG|ACC|CHIN|LEG|FLOW|SNORE|THOR|ABD|SPO2|SAO2|TEMP|POS|PRES|NASAL|PULS).*"
    r"|.*(PPG|GSR|RSP|CO2|BATT|FORCE|TRIG|STIM|SYNC|BREATH|BELT|CUFF).*|(FP|[FCOPT])[Z\d]\d?([A-Z]+\d*)?"
)


class Layout(Struct):
    """The channels worth analysing, the column that each comes from, and the factor that gives its unit."""

    channels: tuple[Channel, ...]
    columns: tuple[int, ...]
    factors: tuple[float, ...]
    notes: list[str]
    read_in: dict[str, str] = {}  # for each lead in mV, the unit that its stored numbers are taken to have
    speed: float = 1.0  # how many times faster than the file says its samples come, by `--rate`


def rate_groups(channels: Sequence[Channel]) -> list[tuple[tuple[Channel, ...], list[int]]]:
    """The channels that share a rate, and so a block, with their places in `channels`."""
    places: dict[float, list[int]] = {}
    for j, channel in enumerate(channels):
        places.setdefault(channel.rate_hz, []).append(j)
    return [(tuple(channels[j] for j in members), members) for members in places.values()]


def _key(name: str) -> str:
    return re.sub(r"[\s_.:-]", "", name[:100].upper())


def _standard(name: str) -> re.Match[str] | None:
    return _LEAD.fullmatch(name[:100].translate(_DASHES).strip(" _.:").upper())


def is_inverted(name: str) -> bool:
    """Whether this names a standard lead upside down, as `-aVR` does in the Cabrera order."""
    return bool((found := _standard(name)) and (found["minus"] or found["neg"]))


def identify(name: str) -> tuple[Kind | None, str]:
    """The kind of a channel and its usual spelling."""
    if found := _standard(name):
        return Kind.ECG, _LEADS[_key(found["lead"])]
    if _DIFFERENCE.fullmatch(name[:100].translate(_DASHES).strip().upper()):
        return Kind.ECG, name.strip()
    key = _key(name)
    kind = next((kind for kind, pattern in _KINDS.items() if re.fullmatch(pattern, key)), None)
    return None if kind is Kind.ECG and _ABOUT_ECG.fullmatch(key) else kind, name.strip()


def may_be_ecg(name: str) -> bool:
    """Whether a channel is known as nothing, and its name does not speak against an ECG."""
    return identify(name)[0] is None and not _NOT_ECG.fullmatch(key := _key(name)) and not _ABOUT_ECG.fullmatch(key)


def channel_flag(names: Sequence[str], k: int, kind: str) -> str:
    """The flag that says what a channel holds, ready for a shell."""
    plain = re.fullmatch(r"[A-Za-z][\w .-]{0,30}", names[k]) and names.count(names[k]) == 1
    return f"--channel {shlex.quote(f'{names[k] if plain else k + 1}={kind}')}"


def listing(names: Sequence[str]) -> str:
    return ", ".join(f"{k} {name[:40]!r}" for k, name in enumerate(names[:20], 1)) or "none"


def _fits(kind: Kind, rate_hz: float) -> bool:
    low_hz, high_hz = RATES_HZ.get(kind, _OTHER_RATES_HZ)
    return low_hz <= rate_hz <= high_hz


def is_vital(channel: Channel) -> bool:
    """Whether pulse, pressure, breathing or SpO2 can be read from it."""
    return channel.rate_hz >= VITALS_HZ.get(channel.kind, math.inf)


class NothingKnown(InputError):
    """No channel is known as an ECG, a fetal rate or a vital sign."""


class UnfitRate(InputError):
    """The ECG or the fetal rate has too few samples a second, or too many."""


def _recognise(
    names: Sequence[str],
    keys: Sequence[str],
    rates_hz: Sequence[float],
    telling: Collection[str],
    skip: Collection[int],
) -> tuple[list[tuple[Kind | None, str]], list[int]]:
    """The kind and name of each channel, and the places of those that only their unit makes an ECG."""
    known = [(None, name) if k in skip else identify(name) for k, name in enumerate(names)]
    if any(kind is Kind.ECG for kind, _ in known):
        return known, []
    fitting = (k for k, key in enumerate(keys) if key in telling and k not in skip and _fits(Kind.ECG, rates_hz[k]))
    guessed = [k for k in fitting if may_be_ecg(names[k])]
    for k in guessed:
        known[k] = Kind.ECG, known[k][1] or f"ECG{k + 1}"
    return known, guessed


def describe(
    names: Sequence[str],
    units: Sequence[str | None],
    rates_hz: Sequence[float],
    ecg_units: Mapping[int, str] | None = None,
    telling: Collection[str] = ("mv",),
    skip: Collection[int] = (),
) -> Layout:
    """Choose and describe the channels of a source, without those in `skip`. An ECG in no voltage is uncalibrated.

    `ecg_units`, by place, go over `units`. Where no lead is known by name, a `telling` unit makes a channel an ECG.
    """
    if len(names) > MAX_CHANNELS:
        raise InputError(f"it has {len(names)} channels; the limit is {MAX_CHANNELS}")
    keys = [(usual(unit) or "").lower() for unit in units]
    known, guessed = _recognise(names, keys, rates_hz, telling, skip)
    notes = [
        f"channel {names[k]!r} is in {units[k]} and is taken for an ECG; --channel chooses another" for k in guessed
    ]
    channels: list[Channel] = []
    columns, factors, read_in = [], [], {}
    overruled: dict[str, list[str]] = {}
    for k, (kind, name) in enumerate(known):
        if kind is None:
            continue
        if not _fits(kind, rates_hz[k]):
            low_hz, high_hz = RATES_HZ.get(kind, _OTHER_RATES_HZ)
            problem = f"channel {name!r} has {rates_hz[k]:g} Hz, and {kind.name} needs {low_hz:g} to {high_hz:g} Hz"
            others = any(each is kind and _fits(kind, hz) for (each, _), hz in zip(known, rates_hz, strict=True))
            if kind in (Kind.ECG, Kind.FHR) and not others:
                raise UnfitRate(problem)
            notes.append(f"{problem}; it is passed over")
            continue
        unique, copy = name, 1
        while any(channel.name == unique for channel in channels):
            copy += 1
            unique = f"{name} ({copy})"
        unit, factor = "bpm" if kind in (Kind.FHR, Kind.MHR) else (units[k] or "").strip() or UNCALIBRATED, 1.0
        if kind is Kind.SPO2:
            unit = "%"
        elif kind is Kind.ABP and unit.lower().replace(" ", "") not in ("mmhg", "mm[hg]", "kpa"):
            notes.append(f"channel {name!r} is not in mmHg or kPa, so it gives a pulse and no pressure")
        elif kind is Kind.ECG:
            stored = usual((ecg_units or {}).get(k, units[k])) or UNCALIBRATED
            if keys[k] in TO_MV and stored.lower() != keys[k]:
                overruled.setdefault(f"read as {stored}, as given, and not in {units[k]}", []).append(unique)
            if stored.lower() in TO_MV:
                unit, factor, read_in[unique] = "mV", TO_MV[stored.lower()], stored
            else:
                unit = UNCALIBRATED
                notes.append(f"channel {name!r} has no unit of voltage, so voltage criteria are off")
            if is_inverted(names[k]):
                factor = -factor
                notes.append(f"channel {names[k]!r} is turned over, which gives {name}")
        channels.append(Channel(unique, kind, float(rates_hz[k]), unit))
        columns.append(k)
        factors.append(factor)
    if not any(channel.kind in (Kind.ECG, Kind.FHR) for channel in channels):
        if not any(is_vital(channel) for channel in channels):
            raise NothingKnown(
                f"it holds no ECG, fetal heart rate or vital sign (channels: {listing(names)}); "
                "names such as ECG, II, FHR, PLETH and SpO2 are known"
            )
        if likely := [k for k, name in enumerate(names) if k not in skip and may_be_ecg(name)]:
            notes.append(f"no ECG is known; if it holds one, say which, as in {channel_flag(names, likely[0], 'ECG')}")
    notes += [f"{how}: {', '.join(leads)}" for how, leads in overruled.items()]
    if passed := [repr(names[k]) for k, (kind, _) in enumerate(known) if kind is None]:
        notes.append(f"channels passed over: {', '.join(passed[:20])}")
    return Layout(tuple(channels), tuple(columns), tuple(factors), notes, read_in)
