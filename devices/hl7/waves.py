"""Waves, from rows of the type NA and the rows of their attributes. No I/O."""

import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from devices.channels import RATES_HZ, VITALS_HZ, identify
from devices.hl7.reading import Segment, number
from devices.numerics import LEADS, UNITS, printable
from devices.units import TO_MV, usual
from dsp.blocks import UNCALIBRATED, Array, Channel, Kind

MAX_RATE_HZ = 2000.0
SAME_RATE = 0.02  # a rate that is reckoned from two times is no more exact than this
FETAL = (Kind.FHR, Kind.MHR)

_NAMES = LEADS | {131328: "ECG", 150452: "Pleth", 151780: "Resp", 151552: "Resp", 150036: "ABP", 150032: "ART"}
_NAMES |= {150044: "PAP", 150084: "CVP", 153608: "ICP", 151724: "CO2"}
_OTHER_LEADS = range(131328, 131584)
_PREFIX = re.compile(r"^MDC_(ECG_(ELEC_POTL|LEAD)_(?=.)|PULS_OXIM_|PRESS_BLD_(ART_(?=ABP))?)?")
_RATE, _RESOLUTION, _INVALID = "SAMP_RATE", "NU_MSMT_RES", "EVT_INOP"
_USUAL_HZ = (25, 50, 60, 62.5, 64, 100, 120, 125, 128, 200, 240, 250, 256, 300, 360, 500, 512, 1000, 1024, 2000)
_USUAL_INVALID = 32767
_HUGE = 1e9


class Wave(NamedTuple):
    channel: Channel
    stamp_s: float
    samples: Array


class Unusable(NamedTuple):
    name: str
    kind: Kind
    problem: str


def attribute(row: Segment) -> str | None:
    """Their codes are not proper ones and differ between makers, so the name counts."""
    name = row.text(3, 2) or row.text(3)
    return next((each for each in (_RATE, _RESOLUTION, _INVALID) if name.endswith(each)), None)


def with_attributes(rows: Sequence[Segment]) -> list[tuple[Segment, dict[str, Segment]]]:
    """An attribute is of the wave that its OBX-4 names, or else of the one before it. Before any, it is of all."""
    common: dict[str, Segment] = {}
    waves: list[tuple[Segment, dict[str, Segment]]] = []
    places: dict[str, dict[str, Segment]] = {}
    for row in rows:
        if row.text(2) == "NA":
            waves.append((row, dict(common)))
            places[row.text(4)] = waves[-1][1]
        elif name := attribute(row):
            places.get(row.text(4).rpartition(".")[0], waves[-1][1] if waves else common)[name] = row
    return waves


def name_and_kind(code: int | None, label: str, clean: Callable[[str], str]) -> tuple[str, Kind]:
    name = _NAMES.get(code or 0) or _PREFIX.sub("", printable(label))[:40] or f"MDC {code or 0}"
    kind, name = identify(name)
    name = name if name in _NAMES.values() else clean(name)
    if (code or 0) in _OTHER_LEADS:
        return (name if kind is Kind.ECG else f"ECG {name}"), Kind.ECG
    if kind is Kind.SPO2:  # that channel takes the numbers, and makers call the pleth so too
        return "SpO2 wave", Kind.OTHER
    return name, kind or Kind.OTHER


def read_wave(
    name: str, kind: Kind, row: Segment, attributes: dict[str, Segment], stamp_s: float | None, length_s: float
) -> Wave | Unusable:
    """`length_s` is by the times of its OBR, and 0 where those do not tell."""
    rate_hz, resolution, invalid = (
        number(attributes[key].text(5)) if key in attributes else None for key in (_RATE, _RESOLUTION, _INVALID)
    )
    rate_hz = rate_hz or (_rounded(len(row.samples) / length_s) if length_s > 0 else None)
    low_hz, high_hz = RATES_HZ.get(kind, (1.0, MAX_RATE_HZ))
    if rate_hz is None or stamp_s is None:
        return Unusable(name, kind, f"it comes without a {'rate' if rate_hz is None else 'time'}")
    if not low_hz <= rate_hz <= high_hz:
        return Unusable(name, kind, f"it has {rate_hz:g} Hz, and needs {low_hz:g} to {high_hz:g} Hz")

    samples = _numbers(row.samples)
    samples[samples == (_USUAL_INVALID if invalid is None and resolution else invalid)] = np.nan
    if row.text(11) == "X":
        samples[:] = np.nan
    unit, factor = _unit(row), 1.0
    if _RESOLUTION in attributes:  # the samples are counts, whatever their own row says
        unit, factor = (_unit(attributes[_RESOLUTION]) or unit, resolution) if resolution else ("", 1.0)
    if kind is Kind.ECG:
        unit, factor = ("mV", factor * TO_MV[unit.lower()]) if unit.lower() in TO_MV else ("", factor)
    samples *= factor
    samples[np.abs(samples) > _HUGE] = np.nan
    if kind in FETAL:
        unit, samples[samples <= 0] = "bpm", np.nan
    kind = kind if rate_hz >= VITALS_HZ.get(kind, 0.0) else Kind.OTHER
    return Wave(Channel(name, kind, rate_hz, unit or UNCALIBRATED), stamp_s, samples)


def _rounded(rate_hz: float) -> float:
    nearest = min(_USUAL_HZ, key=lambda usual_hz: abs(usual_hz - rate_hz))
    return float(nearest if abs(nearest - rate_hz) <= SAME_RATE * nearest else round(rate_hz, 1))


def _numbers(texts: list[str]) -> Array:
    try:
        samples = np.array(texts, float)
    except ValueError:
        samples = np.array([number(text.strip()) for text in texts], float)
    return np.where(np.abs(samples) <= _HUGE, samples, np.nan)


def _unit(row: Segment) -> str:
    if (code := row.code(6)) in UNITS:
        return UNITS[code][0]
    known = filter(None, (usual(row.text(6, k).replace("[Hg]", "Hg")) for k in (1, 2)))
    return next(known, None) or printable(row.text(6, 2) or row.text(6)).removeprefix("MDC_DIM_")[:20]
