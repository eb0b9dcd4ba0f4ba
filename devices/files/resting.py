"""What the formats for resting ECGs share."""

from collections.abc import Sequence
from datetime import datetime
from typing import Literal

import numpy as np

from devices.arrays import Samples
from devices.channels import MAX_CHANNELS, identify
from devices.files import cells
from devices.source import Recording
from dsp.blocks import TWELVE_LEADS, Array, Patient
from dsp.errors import InputError

MAX_SAMPLES = 2**25  # over all leads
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


def patient(sex: str | None, age_years: float | None, born: datetime | None, start: datetime | None) -> Patient:
    if age_years is None and born and start:
        age_years = start.year - born.year - ((start.month, start.day) < (born.month, born.day))
    plausible = age_years is not None and 0 <= age_years <= 130
    return Patient(_SEXES.get((sex or "").strip().lower()), age_years if plausible else None)


def assemble(name: str, leads: Sequence[Lead], rate_hz: float, who: Patient, start: datetime | None) -> Recording:
    """Leads that were not recorded all the time are missing for the rest of it."""
    if not leads or not (length := max(first + len(x) for _, _, first, x in leads)):
        raise InputError("it holds no samples of an ECG")
    if len(leads) > MAX_CHANNELS or length * len(leads) > MAX_SAMPLES:
        raise InputError(f"it is past the limits of {MAX_CHANNELS} leads and {MAX_SAMPLES:,} samples")
    columns: dict[str, Array] = {}
    units: dict[str, str] = {}
    for label, unit, first, x in leads:
        lead = identify(label)[1]
        if units.setdefault(lead, unit) != unit:
            raise InputError(f"it gives lead {lead} in two units")
        columns.setdefault(lead, np.full(length, np.nan))[first : first + len(x)] = x
    derived = [lead for lead in _DERIVED if lead not in columns] if units.get("I", 1) == units.get("II", 2) else []
    for lead in derived:
        columns[lead], units[lead] = _DERIVED[lead][0] * columns["I"] + _DERIVED[lead][1] * columns["II"], units["I"]
    names = [lead for lead in TWELVE_LEADS if lead in columns] + [lead for lead in columns if lead not in TWELVE_LEADS]
    if length < len(names):
        raise InputError(f"it holds only {length} samples")
    samples = np.column_stack([columns[lead] for lead in names])
    recording = Samples(samples, rate_hz=rate_hz, unit=[units[x] for x in names], names=names, name=name, patient=who)
    recording.start = start
    recording.notes += [f"leads computed from I and II: {', '.join(derived)}"] * bool(derived)
    return recording
