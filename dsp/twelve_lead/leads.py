"""Which channels are measured, and the limb leads that follow from others."""

import itertools
import re
from collections import Counter
from collections.abc import Mapping, Sequence

import numpy as np

from dsp.blocks import TWELVE_LEADS, Array, Channel

MAX_LEADS = 18
# Each limb lead as a sum of I and II.
LIMBS = {"I": (1, 0), "II": (0, 1), "III": (-1, 1), "aVR": (-0.5, -0.5), "aVL": (1, -0.5), "aVF": (-0.5, 1)}
_BY_KEY = {lead.lower(): lead for lead in TWELVE_LEADS}
_MISFIT, _MISFIT_IN_TURN = 0.15, 0.35  # leads that were recorded in turn show different beats


def keys(names: Sequence[str]) -> list[str]:
    """The leads' names as they stand in the names of values, each its own."""
    found: list[str] = []
    for name in names:
        key = re.sub(r"[^a-z0-9]+", "_", name.lower()).strip("_") or "ecg"
        # "V5+" must not pass for V5.
        taken = {*found, *(_BY_KEY if name.lower() not in _BY_KEY else ())}
        found.append(next(each for k in itertools.count(1) if (each := f"{key}_{k}" if k > 1 else key) not in taken))
    return found


def usual_name(name: str) -> str:
    return _BY_KEY.get(name.lower(), name)


def choose(channels: Sequence[Channel]) -> tuple[Channel, ...]:
    """The channels of the rate that has most standard leads, in their own order. Past the limit, others go first."""
    weights: Counter[float] = Counter()
    for channel in channels:
        weights[channel.rate_hz] += MAX_LEADS if channel.name.lower() in _BY_KEY else 1
    rate_hz = weights.most_common(1)[0][0]
    same = [channel for channel in channels if channel.rate_hz == rate_hz]
    kept = sorted(same, key=lambda channel: channel.name.lower() not in _BY_KEY)[:MAX_LEADS]
    return tuple(channel for channel in same if channel in kept)


def complete(waves_mv: Mapping[str, Array], in_turn: bool = False) -> tuple[dict[str, Array], bool]:
    """The leads with the limb leads that two others give, and whether the given ones obey Einthoven's law."""
    given = [name for name in LIMBS if name in waves_mv]
    leads, fits = dict(waves_mv), True
    if len(given) >= 2:
        mix, measured = np.array([LIMBS[name] for name in given], float), np.array([leads[name] for name in given])
        one_and_two = np.linalg.solve(mix.T @ mix, mix.T) @ measured
        misfit = _MISFIT_IN_TURN if in_turn else _MISFIT
        fits = bool(np.linalg.norm(mix @ one_and_two - measured) <= misfit * np.linalg.norm(measured))
        leads |= {name: np.array(LIMBS[name]) @ one_and_two for name in LIMBS if name not in leads}
    return {name: leads[name] for name in TWELVE_LEADS if name in leads} | leads, fits
