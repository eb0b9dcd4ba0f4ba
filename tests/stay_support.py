"""Patients, and what empty leads give, as arrays of one lead."""

import functools

import numpy as np

from devices import Samples
from simulators.rhythms import scripted

RATE_HZ = 250


@functools.cache
def heart(rhythm, seconds, seed=0):
    source = scripted([(rhythm, seconds + 1)], rate_hz=RATE_HZ, duration_s=seconds, seed=seed)
    return np.concatenate([batch.blocks[0].samples[:, 0] for batch in source.read()])


def leads(kind, seconds, seed=0):
    t, random = np.arange(round(seconds * RATE_HZ)) / RATE_HZ, np.random.default_rng(seed)
    return {
        "off": np.full(len(t), np.nan),
        "flat": random.normal(0, 0.01, len(t)),
        "hum": 0.8 * np.sin(2 * np.pi * 50 * t) + random.normal(0, 0.02, len(t)),
        "noise": random.normal(0, 0.5, len(t)),
        "drift": np.cumsum(random.normal(0, 0.01, len(t))),
        "rail": np.where(t % 17 < 9, 5.0, -5.0),
    }[kind]


def joined(*parts):
    return Samples(np.concatenate(parts), rate_hz=RATE_HZ, unit="mV", names=["II"])
