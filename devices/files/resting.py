"""What the formats for resting ECGs share."""

import contextlib
from collections.abc import Sequence
from datetime import UTC, datetime
from typing import Literal

import numpy as np
from msgspec import structs

from devices.arrays import Columns
from devices.channels import MAX_CHANNELS
from devices.choice import lay_out
from devices.files import cells
from devices.source import Options, Recording
from dsp.blocks import TWELVE_LEADS, Array, Channel, Kind, Patient
from dsp.errors import InputError
from dsp.stage import Span

MAX_SAMPLES = 2**25  # over all leads
_RESTING_S = 30.0
# The codes of SCP-ECG, which DICOM and MDC borrow.
CODED_LEADS = dict(zip((1, 2, 61, 62, 63, 64, *range(3, 9)), TWELVE_LEADS, strict=True))
CODED_LEADS |= {9: "V7", 11: "V3R", 12: "V4R", 13: "V5R", 14: "V6R", 65: "-aVR", 66: "V8", 67: "V9"}
# The other limb leads, as weights of I and II.
_DERIVED = {"III": (-1.0, 1.0), "aVR": (-0.5, -0.5), "aVL": (1.0, -0.5), "aVF": (-0.5, 1.0)}
_SEXES: dict[str, Literal["female", "male"]] = {"f": "female", "female": "female", "m": "male", "male": "male"}

Lead = tuple[str, str, int, Array]  # name, unit, first index and samples


def compact_moment(text: str) -> datetime | None:
    """A time as DICOM and HL7 write it: 20021122091000.000+0100, or its beginning."""
    sign = next((sign for sign in "+-" if sign in text), "+")
    digits, _, zone = text.strip().partition(sign)
    d = digits.ljust(14, "0")
    return cells.moment(f"{d[:4]}-{d[4:6]}-{d[6:8]} {d[8:10]}:{d[10:12]}:{d[12:]}{sign + zone if zone else ''}")


def moment(year: int, month: int, day: int, hour: int = 0, minute: int = 0, second: int = 0) -> datetime | None:
    """None for the zeros or negative numbers that stand for a date that is not known."""
    with contextlib.suppress(ValueError):
        return datetime(year, month, day, hour, minute, second, tzinfo=UTC) if 1800 < year < 3000 else None
    return None


def patient(sex: str | None, age_years: float | None, born: datetime | None, start: datetime | None) -> Patient:
    if age_years is None and born and start:
        age_years = start.year - born.year - ((start.month, start.day) < (born.month, born.day))
    plausible = age_years is not None and 0 <= age_years <= 130
    return Patient(_SEXES.get((sex or "").strip().lower()), age_years if plausible else None)


def assemble(
    name: str, leads: Sequence[Lead], rate_hz: float, who: Patient, start: datetime | None, options: Options
) -> Recording:
    """Leads that were not recorded all the time are missing for the rest of it. Of two copies, the longer counts."""
    if not leads or not (length := max(first + len(x) for _, _, first, x in leads)):
        raise InputError("it holds no samples of an ECG")
    if len(leads) > MAX_CHANNELS or length * len(leads) > MAX_SAMPLES:
        raise InputError(f"it is past the limits of {MAX_CHANNELS} leads and {MAX_SAMPLES:,} samples")
    units: dict[str, str] = {}
    for label, unit, _, _ in leads:
        if units.setdefault(label, unit) != unit:
            raise InputError(f"it gives lead {label} in two units")
    stored = {label: np.full(length, np.nan) for label in units}
    for label, _, first, x in sorted(leads, key=lambda lead: len(lead[3])):
        np.copyto(stored[label][first : first + len(x)], x, where=np.abs(x) < 1e30)
    labels = list(units)
    layout = lay_out(labels, list(units.values()), [rate_hz] * len(units), options)
    found = zip(layout.channels, layout.columns, layout.factors, strict=True)
    columns = {channel.name: (channel, stored[labels[k]] * factor) for channel, k, factor in found}
    if "I" in columns and "II" in columns and columns["I"][0].unit == columns["II"][0].unit:
        (like, one), (_, two) = columns["I"], columns["II"]
        derived = [] if options.channels else [lead for lead in _DERIVED if lead not in columns]
        for lead in derived:
            columns[lead] = (
                Channel(lead, Kind.ECG, like.rate_hz, like.unit),
                _DERIVED[lead][0] * one + _DERIVED[lead][1] * two,
            )
            layout.read_in |= {lead: layout.read_in["I"]} if "I" in layout.read_in else {}
        layout.notes += [f"leads computed from I and II: {', '.join(derived)}"] * bool(derived)
    names = [lead for lead in TWELVE_LEADS if lead in columns] + [lead for lead in columns if lead not in TWELVE_LEADS]
    if length < len(names):
        raise InputError(f"it holds only {length} samples")
    channels, places = tuple(columns[lead][0] for lead in names), tuple(range(len(names)))
    layout = structs.replace(layout, channels=channels, columns=places, factors=(1.0,) * len(names))
    recording = Columns(np.column_stack([columns[lead][1] for lead in names]), layout, name, who)
    recording.start = start
    return recording


def prefer_rhythm_leads(recording: Recording) -> None:
    """Where most leads were recorded in turn, have beats sought in the few that run throughout and so see them all."""
    leads = tuple(channel for channel in recording.channels if channel.kind is Kind.ECG)
    if len(leads) < 6 or not 0 < (recording.duration_s or 0) <= _RESTING_S or len({c.rate_hz for c in leads}) > 1:
        return
    with contextlib.suppress(InputError):  # damage is told where the analysis meets it
        x = np.concatenate([Span(batch.blocks, batch.end_s).samples(leads)[1] for batch in recording.read()])
        moves = [np.flatnonzero(np.abs(np.diff(column)) > 0) for column in x.T]
        shares = [np.ptp(own) / len(x) if len(own) else 0.0 for own in moves]
        rhythm = [lead.name for lead, share in zip(leads, shares, strict=True) if share > 0.95]
        if 0 < len(rhythm) <= 3 and sum(0.15 < share < 0.55 for share in shares) >= 4:
            recording.settings = {"analysis": {"beats": {"leads": rhythm}}}
