"""Tells fibrillation, ventricular tachycardia and artefact from three seconds of waveform, without finding beats."""

import numpy as np

from dsp.blocks import Array
from dsp.ecg.nets import dense
from dsp.jit import vector_kernel

WINDOW = 384  # ticks; the network sees them at half the rate
INPUTS, EXTRAS, HIDDEN = WINDOW // 2, 4, 32
CONVOLUTIONS = ((1, 16, 8), (16, 24, 5), (24, 24, 5), (24, 32, 7))  # channels in and out, and length; the stride is 2
CLASSES = OTHER, TACHYCARDIA, FIBRILLATION, ARTEFACT = 0, 1, 2, 3
SIZE = (
    sum((n_in * length + 1) * n_out for n_in, n_out, length in CONVOLUTIONS)
    + (2 * CONVOLUTIONS[-1][1] + EXTRAS + 1) * HIDDEN
    + (HIDDEN + 1) * len(CLASSES)
)
# Columns of a verdict over all leads: log odds of VT or VF, the same on the most and the least convinced lead,
# the share of that which is VF, and the chance of artefact.
VENTRICULAR, MOST, LEAST, FIBRILLATING, NOISY = range(5)
COLUMNS = 5
SURE = 7.0

FLAT_MV = 0.022  # RMS; waves under about 0.1 mV from peak to peak count as asystole
STILL_MV = 0.012  # two leads as still as this outvote a third, since no axis of the heart is square to both
FULL_MV = 0.06  # a smaller lead has less weight
STRANGER = 0.12  # the weight against VT and VF of a lead that does not show the patient's beats
MOST_MISSING = 0.45  # of a window


@vector_kernel
def prepare(ticks: Array, end: int, lead: int, calibrated: bool | np.bool_, x: Array) -> float:
    """Fill `x` with the network's input for the window before `end`. Returns its RMS, or 0 if much of it is missing."""
    missing, mean = 0, 0.0
    for i in range(INPUTS):
        value = ticks[end - WINDOW + 2 * i, lead] + ticks[end - WINDOW + 2 * i + 1, lead]
        missing += np.isnan(value)
        x[i] = 0.0 if np.isnan(value) else value / 2
    if missing > MOST_MISSING * INPUTS:
        return 0.0
    power, mean = 0.0, np.float64(x[0])
    for i in range(INPUTS):
        mean += 0.1 * (x[i] - mean)  # a second high-pass, at 1 Hz
        x[i] -= mean
        power += x[i] * x[i]
    rms = np.sqrt(power / INPUTS)
    if rms < 1e-8:
        return 0.0
    for i in range(INPUTS):
        x[i] /= rms
    best, best_lag, dipped = 0.0, 0, False
    for lag in range(3, 60):
        later, total = x[lag:], np.float32(0)
        for i in range(INPUTS - lag):
            total += x[i] * later[i]
        if total < 0:
            dipped = True
        if dipped and total / (INPUTS - 0.7 * lag) > best:
            best, best_lag = np.float64(total) / (INPUTS - 0.7 * lag), lag
    x[INPUTS] = min(max(np.log(rms / 0.25), -3.0), 2.0) if calibrated else 0.0
    x[INPUTS + 1], x[INPUTS + 2], x[INPUTS + 3] = calibrated, 3 * best - 1.5, np.log((best_lag + 5) / 25)
    return rms


@vector_kernel
def classify(net: Array, x: Array, chances: Array) -> None:
    maps, positions, offset = x[:INPUTS], INPUTS, np.int64(0)
    for n_in, n_out, length in CONVOLUTIONS:
        positions = (positions - length) // 2 + 1
        following = np.empty(positions * n_out, np.float32)
        for p in range(positions):
            dense(
                net, offset, maps[2 * p * n_in : (2 * p + length) * n_in], following[p * n_out : (p + 1) * n_out], 0.0
            )
        maps, offset = following, offset + (n_in * length + 1) * n_out
    channels = len(maps) // positions
    pooled, hidden = np.zeros(2 * channels + EXTRAS, np.float32), np.empty(HIDDEN, np.float32)
    for p in range(positions):
        for c in range(channels):
            pooled[c] += maps[p * channels + c] / positions
            pooled[channels + c] = max(pooled[channels + c], maps[p * channels + c])
    for i in range(EXTRAS):
        pooled[2 * channels + i] = x[INPUTS + i]
    dense(net, dense(net, offset, pooled, hidden, 0.0), hidden, chances, -np.inf)
    top, total = max(chances[0], chances[1], chances[2], chances[3]), 0.0
    for k in range(len(chances)):
        chances[k] = np.exp(chances[k] - top)
        total += chances[k]
    for k in range(len(chances)):
        chances[k] /= total


@vector_kernel
def _plainly_organised(ticks: Array, end: int, lead: int) -> bool:
    """Whether the lead is nearly level most of the time, with a sharp deflection in each half of the window."""
    first = second = np.float32(0)
    for i in range(end - WINDOW, end - WINDOW // 2, 2):
        first = max(first, abs(ticks[i + 2, lead] - ticks[i, lead]))
        second = max(second, abs(ticks[i + WINDOW // 2, lead] - ticks[i + WINDOW // 2 - 2, lead]))
    limit, level = min(first, second) / 8, 0
    for i in range(end - WINDOW, end - 2, 2):
        level += abs(ticks[i + 2, lead] - ticks[i, lead]) < limit
    return level > 0.72 * INPUTS


@vector_kernel
def verdicts(
    net: Array, ticks: Array, ends: Array, calibrated: Array, showing: Array, left_out: Array, thorough: bool
) -> Array:
    """A row for the window before each of `ends`, with a bit for each lead that shows the beats, or is left out.

    Only a lead that shows the patient's beats has a full voice against VT and VF. Unless `thorough`, one that is also
    plainly organised spares the network.
    """
    x, chances = np.empty(INPUTS + EXTRAS, np.float32), np.empty(len(CLASSES), np.float32)
    out = np.empty((len(ends), COLUMNS))
    for k in range(len(ends)):
        row, plain, trusted = out[k], False, False
        row[VENTRICULAR], row[MOST], row[LEAST], row[FIBRILLATING], row[NOISY] = -SURE, -SURE, -SURE, 0.0, 0.0
        for lead in range(ticks.shape[1]):
            plain = plain or (not thorough and showing[k] >> lead & 1 and _plainly_organised(ticks, ends[k], lead))
        if plain:
            continue
        for lead in range(ticks.shape[1]):
            trusted = trusted or (not left_out[k] >> lead & 1 and prepare(ticks, ends[k], lead, np.bool_(False), x) > 0)
        total = odds = fibrillation = ventricular = 0.0
        most, least, noisy, flat = -SURE, SURE, 1.0, 0
        for lead in range(ticks.shape[1]):
            rms = 0.0 if trusted and left_out[k] >> lead & 1 else prepare(ticks, ends[k], lead, calibrated[lead], x)
            flat += calibrated[lead] and 0 < rms < STILL_MV
            if rms > (FLAT_MV if calibrated[lead] else 0.0):
                classify(net, x, chances)
                chance = min(max(np.float64(chances[TACHYCARDIA] + chances[FIBRILLATION]), 1e-9), 1 - 1e-6)
                own = min(max(np.log(chance / (1 - chance)), -SURE), SURE)
                weight = (1.05 - chances[ARTEFACT]) * (min(rms / FULL_MV, 1.0) if calibrated[lead] else 1.0)
                if own < 0 and not showing[k] >> lead & 1:
                    weight = min(weight, STRANGER)
                total, odds = total + weight, odds + weight * own
                most, least, noisy = max(most, own), min(least, own), min(noisy, chances[ARTEFACT])
                fibrillation, ventricular = fibrillation + chances[FIBRILLATION], ventricular + chance
        if total > 0 and flat < 2:
            row[VENTRICULAR], row[MOST], row[LEAST] = odds / total, most, least
            row[FIBRILLATING], row[NOISY] = fibrillation / ventricular, noisy
    return out
