"""Synthetic ECGs with their true beats."""

import itertools

import numpy as np

from devices import Samples
from monitor import BedConfig, analyze
from simulators.heart import Stroke, draw, sinus_bells
from simulators.rhythms import scripted
from support import beats


def recorded(script, rate_hz=250, seed=100):
    """The samples of a script played once, and its beats. The seed is one that training does not use."""
    seconds = sum(length for _, length in script)
    source = scripted(script, rate_hz=rate_hz, duration_s=seconds, seed=seed)
    truth = [s for s in itertools.takewhile(lambda s: s.time_s < seconds, source.strokes()) if s.label]
    return np.concatenate([batch.blocks[0].samples for batch in source.read()]), truth


def drawn(times_s, seconds, rate_hz=250, bells=sinus_bells):
    """Two leads with a beat at each of the times."""
    strokes = [Stroke(t, bells(rr_s)) for t, rr_s in zip(times_s, np.gradient(times_s), strict=True)]
    clean = draw(strokes, np.arange(round(seconds * rate_hz)) / rate_hz, 2)
    return clean + np.random.default_rng(0).normal(0, 0.008, clean.shape)


def watch(samples, rate_hz=250, only="rhythm", unit="mV", names=None, block_s=None, **alarms):
    source = Samples(samples, rate_hz=rate_hz, unit=unit, names=names)
    return analyze(source, only=only, config=BedConfig(alarms=alarms), block_s=block_s, strict=True)


def times(events):
    return np.array([beat.t for beat in beats(events)])


def errors(events, truth_s, start_s=0.0, end_s=np.inf):
    """Missed and invented beats between two moments."""
    truth_s, found_s = np.asarray(truth_s), times(events)
    near = np.abs(truth_s[:, None] - found_s) < 0.1
    missed = ~near.any(axis=1) & (truth_s > start_s) & (truth_s < end_s)
    return int(missed.sum()), int((~near.any(axis=0) & (found_s > start_s) & (found_s < end_s)).sum())
