"""Labours with one finding under one or more artefacts, to show that no artefact silences an alarm.

The seed draws the finding's depth and each artefact's rhythm. The heart is the same with and without the artefacts.
"""

from collections.abc import Callable, Sequence

import numpy as np
from msgspec import Struct

from devices.arrays import Samples
from dsp.blocks import Array
from dsp.errors import InputError
from simulators.labour import RATE_HZ, Wander

ONSET_S = 600.0
_PERIOD_S = 180.0  # of the contractions


class _Ward(Struct):
    t: Array
    random: np.random.Generator
    fhr: Array
    others: dict[str, Array]

    def wander(self, spread_bpm: float) -> Array:
        return spread_bpm * Wander(self.random)(len(self.t))

    def change(self, before: tuple[float, float], after: tuple[float, float], spread_bpm: float = 2.0) -> Array:
        """From a level in one range to a level in another, at once or within half a minute."""
        times_s = ONSET_S, ONSET_S + self.random.choice((0.25, 10.0, 30.0))
        levels = self.random.uniform(*before), self.random.uniform(*after)
        return np.asarray(
            np.interp(self.t, times_s, levels) + self.wander(1) * np.interp(self.t, times_s, (3, spread_bpm))
        )


def _late(ward: _Ward) -> Array:
    dips = np.interp(ward.t % _PERIOD_S, (50, 100, 150), (0, ward.random.uniform(28, 45), 0))
    return np.asarray(ward.change((145, 145), (145, 145), 3.0) - dips * (ward.t > ONSET_S))


def _sinusoidal(ward: _Ward) -> Array:
    wave = 7 * np.sin(2 * np.pi * ward.t / ward.random.uniform(13, 19)) * (ward.t > ONSET_S)
    return np.asarray(ward.change((140, 140), (140, 140), 0.6) + wave)


# How long the trace lasts, and its fetal rate.
FINDINGS: dict[str, tuple[float, Callable[[_Ward], Array]]] = {
    "bradycardia": (1200, lambda ward: ward.change((125, 150), (55, 100))),
    "prolonged": (1200, lambda ward: ward.change((152, 154), (116, 122), 1.5)),
    "tachycardia": (1500, lambda ward: ward.change((135, 150), (172, 205))),
    "late": (3000, _late),
    "sinusoidal": (3000, _sinusoidal),
    "flat": (4200, lambda ward: ward.change((140, 140), (140, 140), 0.5)),
}


def _mother(ward: _Ward, during: Array, recorded: bool) -> None:
    # A mother in labour may be well over a fetus's lower limit.
    pulse = ward.others.get("MHR", ward.random.uniform(70, 115) + ward.wander(2))
    ward.fhr = np.where(during, pulse + ward.random.normal(0, 0.4, len(pulse)), ward.fhr)
    if recorded:
        ward.others["MHR"] = pulse


def _twins(ward: _Ward, during: Array) -> None:
    twin = ward.random.choice((122, 153)) + ward.wander(2.5)
    ward.fhr, ward.others["FHR2"] = np.where(during, twin, ward.fhr), np.where(during, ward.fhr, twin)


def _scaled(factor: float) -> Callable[[_Ward, Array], None]:
    def apply(ward: _Ward, during: Array) -> None:
        ward.fhr = np.where(during, factor * ward.fhr, ward.fhr)

    return apply


ARTEFACTS: dict[str, Callable[[_Ward, Array], None]] = {
    "doubling": _scaled(2.0),
    "halving": _scaled(0.5),
    "loss": _scaled(0.0),
    "mother": lambda ward, during: _mother(ward, during, True),
    "unrecorded-mother": lambda ward, during: _mother(ward, during, False),
    "twins": _twins,
}


def doubtful_labour(finding: str, artefacts: Sequence[str] = (), seed: int = 0) -> Samples:
    """The finding begins at ONSET_S. From then on each artefact takes 10 to 70 % of every 20 to 90 s."""
    for name, known in [(finding, list(FINDINGS)), *((artefact, list(ARTEFACTS)) for artefact in artefacts)]:
        if name not in known:
            raise InputError(f"{name!r} is unknown; choose from {', '.join(known)}")
    duration_s, draw = FINDINGS[finding]
    t, random = np.arange(0, duration_s, 1 / RATE_HZ), np.random.default_rng(seed)
    ward = _Ward(t, random, t, {})
    ward.others["TOCO"] = 12 + ward.wander(0.8) + 55 * np.exp(-(((t % _PERIOD_S - 55) / 22) ** 2))
    ward.fhr = draw(ward)
    for artefact in artefacts:
        period_s, share = random.uniform(20, 90), random.uniform(0.1, 0.7)
        ARTEFACTS[artefact](ward, (t > ONSET_S) & ((t - ONSET_S) % period_s > (1 - share) * period_s))
    columns = {"FHR": ward.fhr, **ward.others}
    units = ["nd" if name == "TOCO" else "bpm" for name in columns]
    return Samples(
        np.round(4 * np.column_stack(list(columns.values()))) / 4, rate_hz=RATE_HZ, unit=units, names=list(columns)
    )
