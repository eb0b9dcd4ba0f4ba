"""A synthetic twelve-lead patient: normal, with left ventricular hypertrophy, or with a long QT."""

import functools
import math
from collections.abc import Callable, Iterator

import numpy as np
from msgspec import Struct

from devices.channels import describe
from devices.source import Options, Recording
from dsp.blocks import TWELVE_LEADS, Patient
from simulators.heart import Bell, Stroke, SyntheticEcg

Heights = tuple[float, ...]  # mV on I, II and V1 to V6; the other limb leads follow from the first two

_VISIBLE = 2.4  # a bell can be told from the baseline up to this many standard deviations from its centre


class Heart(Struct, frozen=True, kw_only=True):
    """The intervals that a reader would measure (QTc by Fridericia), and the height of each wave."""

    bpm: float = 68.0
    pr_ms: float = 160.0
    qrs_ms: float = 90.0
    qtc_ms: float = 410.0
    right_atrium: Heights = (0.05, 0.11, 0.06, 0.06, 0.05, 0.05, 0.04, 0.04)
    left_atrium: Heights = (0.06, 0.08, -0.04, 0.01, 0.03, 0.04, 0.04, 0.04)
    septum: Heights = (-0.07, -0.07, 0.2, 0.4, 0.25, 0.0, -0.09, -0.1)
    wall: Heights = (0.75, 1.1, -0.65, -0.45, 0.55, 1.35, 1.4, 1.1)
    base: Heights = (-0.12, -0.18, -0.45, -0.95, -0.75, -0.45, -0.25, -0.12)
    st_shift: Heights = (0.0,) * 8
    t_wave: Heights = (0.22, 0.3, 0.06, 0.5, 0.5, 0.42, 0.34, 0.26)

    def bells(self, rr_s: float, gain: float = 1.0) -> list[Bell]:
        qrs_s, qt_s = self.qrs_ms / 1000, self.qtc_ms / 1000 * rr_s ** (1 / 3)
        onset_s, t_width_s = -0.46 * qrs_s, 0.085 * qt_s
        p_s = onset_s - self.pr_ms / 1000 + _VISIBLE * 0.015
        t_s = onset_s + qt_s - _VISIBLE * t_width_s
        waves = [
            (p_s, 0.015, self.right_atrium, 1.0),
            (p_s + 0.032, 0.015, self.left_atrium, 1.0),
            (onset_s + _VISIBLE * 0.08 * qrs_s, 0.08 * qrs_s, self.septum, gain),
            (0.0, 0.11 * qrs_s, self.wall, gain),
            (onset_s + qrs_s - _VISIBLE * 0.11 * qrs_s, 0.11 * qrs_s, self.base, gain),
            (onset_s + qrs_s + 0.07, 0.04, self.st_shift, 1.0),
            (t_s - 1.7 * t_width_s, 1.6 * t_width_s, self.t_wave, 0.35),  # a T wave rises more slowly than it falls
            (t_s, t_width_s, self.t_wave, 0.8),
        ]
        return [Bell(centre, width, tuple(size * h for h in _twelve(eight))) for centre, width, eight, size in waves]


def _twelve(eight: Heights) -> Heights:
    one, two, *chest = eight
    return one, two, two - one, -(one + two) / 2, one - two / 2, two - one / 2, *chest


NORMAL = Heart()
LONG_QT = Heart(bpm=60.0, qtc_ms=550.0)
# Tall voltages, a left axis, a strain pattern and a large left atrium.
HYPERTROPHY = Heart(
    qrs_ms=96.0,
    qtc_ms=430.0,
    left_atrium=(0.08, 0.09, -0.14, -0.04, 0.03, 0.05, 0.05, 0.05),
    septum=(-0.1, 0.08, 0.12, 0.25, 0.25, 0.1, -0.1, -0.12),
    wall=(1.8, 0.5, -2.1, -2.3, -0.9, 2.3, 3.2, 2.7),
    base=(0.0, -0.5, -0.8, -1.4, -1.9, -1.1, -0.4, -0.1),
    st_shift=(-0.06, -0.02, 0.1, 0.14, 0.08, -0.05, -0.1, -0.09),
    t_wave=(-0.2, -0.06, 0.35, 0.6, 0.4, -0.15, -0.38, -0.34),
)


def _strokes(heart: Heart, random: np.random.Generator) -> Iterator[Stroke]:
    t, rr_s = 0.5, 60 / heart.bpm
    while True:
        breath = math.sin(2 * math.pi * 0.23 * t)
        yield Stroke(t, heart.bells(rr_s, 1 + 0.03 * breath))
        t += rr_s * (1 + 0.02 * breath + 0.02 * math.sin(2 * math.pi * 0.09 * t) + 0.005 * random.standard_normal())


def twelve_lead(
    heart: Heart = NORMAL,
    *,
    patient: Patient | None = None,
    rate_hz: float | None = None,
    duration_s: float = math.inf,
    seed: int = 0,
) -> SyntheticEcg:
    if rate_hz is not None:
        describe(["ECG"], ["mV"], [rate_hz])  # refuses a rate that no ECG has
    return SyntheticEcg(
        functools.partial(_strokes, heart),
        leads=TWELVE_LEADS,
        rate_hz=rate_hz or 500.0,
        duration_s=duration_s,
        patient=patient,
        seed=seed,
    )


def _scenario(heart: Heart, patient: Patient, options: Options) -> Recording:
    return twelve_lead(heart, patient=patient, rate_hz=options.rate_hz)


SCENARIOS: dict[str, Callable[[Options], Recording]] = {
    "twelve-lead": functools.partial(_scenario, NORMAL, Patient("male", 52)),
    "lvh": functools.partial(_scenario, HYPERTROPHY, Patient("female", 71)),
    "long-qt": functools.partial(_scenario, LONG_QT, Patient("female", 58)),
}
