"""Seeded cases of rhythm x nuisance x patient, for training, tests and figures."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from devices.arrays import Samples
from dsp.blocks import UNCALIBRATED, Array, Patient
from simulators.hearts import GRAVE, HARMLESS, LEADS, RHYTHMS, Heart, Strip, drawn_heart
from simulators.nuisances import NUISANCES, ON_ONE_LEAD, Random, log_uniform

OTHER_PATIENT = "other_patient"  # a nuisance too: someone else was on these leads before a gap
KINDS = (*NUISANCES, OTHER_PATIENT)
RATES_HZ = (128.0, 200.0, 250.0, 250.0, 256.0, 360.0, 500.0)
BEFORE_S, DURING_S = 24.0, 36.0


@dataclass
class Case:
    rhythm: str
    nuisances: tuple[str, ...]
    samples: Array
    rate_hz: float
    calibrated: bool
    paced: bool
    onset_s: float  # the rhythm lasts from here to the end
    bpm: float | None
    beats_s: Array
    labels: Array
    spikes_s: Array

    def source(self) -> Samples:
        unit, names = "mV" if self.calibrated else UNCALIBRATED, ["II", "V2", "V5"][: self.samples.shape[1]]
        return Samples(self.samples, rate_hz=self.rate_hz, unit=unit, names=names, patient=Patient(paced=self.paced))


def make_case(rhythm: str, nuisances: Sequence[str], random: Random, heart: Heart | None = None) -> Case:
    """Rate, gain, calibration and the number of leads are drawn, and so is whether the rhythm is there from the start.

    Each nuisance begins before, with or after the rhythm. One that spoils a lead leaves another whole.
    """
    heart, rate_hz = heart or drawn_heart(random), float(random.choice(RATES_HZ))
    leads = int(random.integers(2 if ON_ONE_LEAD.keys() & nuisances else 1, LEADS + 1))
    paced = rhythm in ("paced", "no_capture") or random.random() < 0.1
    start_s = BEFORE_S + log_uniform(random, 3, 60) if OTHER_PATIENT in nuisances else 0.0
    onset_s = start_s + BEFORE_S * (random.random() < 0.7)
    strip = Strip(np.zeros((int((onset_s + DURING_S) * rate_hz), LEADS)), rate_hz)
    if start_s:
        HARMLESS["sinus"](strip, drawn_heart(random), (0.0, BEFORE_S), random)
    if onset_s > start_s:
        earlier = "paced" if paced and rhythm != "vtach" and random.random() < 0.5 else "sinus"
        HARMLESS[earlier](strip, heart, (start_s, onset_s - 0.3), random)
    bpm = RHYTHMS[rhythm](strip, heart, (onset_s, onset_s + DURING_S), random)

    x = strip.samples[:, :leads] * log_uniform(random, 0.7, 1.5)
    x += random.normal(0, log_uniform(random, 0.003, 0.015), x.shape)
    for name in nuisances:
        if name != OTHER_PATIENT:
            after_s = [-BEFORE_S, -random.uniform(3, 15), 0.0, random.uniform(1, 12)][random.integers(4)]
            # Nobody compresses the chest before the arrest.
            after_s = abs(after_s) / 2 if name == "compressions" and rhythm in GRAVE else after_s
            NUISANCES[name](x[int(max(onset_s + after_s, start_s) * rate_hz) :], rate_hz, random)
    x[int(BEFORE_S * rate_hz) : int(start_s * rate_hz)] = np.nan
    if not (calibrated := random.random() < 0.85):
        x = np.round(x * log_uniform(random, 100, 1000)) if random.random() < 0.5 else x * log_uniform(random, 0.01, 30)
    beats_s, labels = np.array([t for t, _ in strip.beats]), np.array([label for _, label in strip.beats], "U1")
    return Case(
        rhythm, tuple(nuisances), x, rate_hz, calibrated, paced, onset_s, bpm, beats_s, labels, np.array(strip.spikes_s)
    )
