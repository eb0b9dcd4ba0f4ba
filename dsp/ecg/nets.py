"""Inference of the small networks that judge and label beats. Their weights are one flat float32 array.

Each lead goes through the same two layers and gives itself a weight. The weighted mean and the maximum over the leads
go through two more, so one network serves any number of leads and learns to pass over a bad one.
"""

from pathlib import Path

import numpy as np

from dsp import models
from dsp.blocks import Array
from dsp.ecg.inputs import NAMES, UNNAMED
from dsp.errors import InputError
from dsp.jit import vector_kernel

# Callers pass a constant as np.int64, and a record's field as a slice, or Numba would compile the callee anew for each.
Count = int | np.int64

MAX_LEADS = 3
FIRST, SECOND, JOINT, OUTPUTS = 96, 48, 32, 4
BEAT, SPIKE = 0, 1  # the judge's outputs: log odds of a beat, and of a pacing spike at or just before it
WORK = FIRST + 2 * SECOND + JOINT + SECOND + 4


def layers(inputs: int) -> list[tuple[int, int]]:
    """Inputs and outputs of each layer, in the order of the flat array: its weights by output, then its biases."""
    return [(inputs, FIRST), (FIRST, SECOND + 4), (2 * SECOND, JOINT), (JOINT, OUTPUTS)]


def _load(task: str, folder: str | None) -> models.Model:
    return models.for_task(task, NAMES.get(task, ()), None if folder is None else str(Path(folder, f"{task}.npz")))


def _weights(model: models.Model, size: int, folder: str | None) -> Array:
    weights = model.arrays.get("weights")
    if weights is None or weights.shape != (size,):
        where = folder or "the package"
        raise InputError(f"the model {model.card.task} in {where} does not fit this release's network")
    return np.require(weights, np.float32, ("C", "W"))


def load_weights(task: str, size: int, folder: str | None) -> Array:
    return _weights(_load(task, folder), size, folder)


def load_across_leads(task: str, folder: str | None) -> Array:
    """A beat network, fitted to today's inputs by their names. Those that it does not know get no weight."""
    model, names = _load(task, folder), NAMES[task]
    known = model.card.features or names[: UNNAMED[task]]
    weights, first = _weights(model, size(len(known)), folder), np.zeros((FIRST, len(names)), np.float32)
    first[:, [names.index(name) for name in known]] = weights[: FIRST * len(known)].reshape(FIRST, -1)
    fitted = np.r_[first.ravel(), weights[FIRST * len(known) :]]
    if task == "qrs" and not model.card.features:
        fitted[SPIKE - OUTPUTS] = -1e9  # that output was never trained, so it sees no spike
    return fitted


def size(inputs: int) -> int:
    return sum((n_in + 1) * n_out for n_in, n_out in layers(inputs))


@vector_kernel
def dense(net: Array, offset: Count, x: Array, out: Array, least: float) -> Count:
    """One layer, four outputs at a time; `least` 0 makes it a ReLU. Returns where the next layer starts."""
    n = len(x)
    biases = net[offset + n * len(out) :]
    for j in range(0, len(out), 4):
        row = offset + j * n
        w0, w1, w2, w3 = net[row:], net[row + n :], net[row + 2 * n :], net[row + 3 * n :]
        a = b = c = d = np.float32(0)
        for i in range(n):
            a += w0[i] * x[i]
            b += w1[i] * x[i]
            c += w2[i] * x[i]
            d += w3[i] * x[i]
        out[j], out[j + 1] = max(a + biases[j], least), max(b + biases[j + 1], least)
        out[j + 2], out[j + 3] = max(c + biases[j + 2], least), max(d + biases[j + 3], least)
    return offset + (n + 1) * len(out)


@vector_kernel
def across_leads(net: Array, features: Array, used: Array, work: Array, out: Array) -> None:
    """Logits from a row of features for each lead that is used. At least one is."""
    first = work[:FIRST]
    pooled = work[FIRST : FIRST + 2 * SECOND]
    joint = work[FIRST + 2 * SECOND : FIRST + 2 * SECOND + JOINT]
    second = work[FIRST + 2 * SECOND + JOINT :][: SECOND + 4]
    for j in range(2 * SECOND):
        pooled[j] = 0
    offset: Count = np.int64(0)
    total = np.float64(0)
    for lead in range(len(used)):
        if used[lead]:
            offset = dense(net, dense(net, np.int64(0), features[lead], first, 0.0), first, second, -np.inf)
            weight = np.float32(np.exp(min(max(second[SECOND], -15.0), 15.0)))
            total += weight
            for j in range(SECOND):
                value = max(second[j], np.float32(0))
                pooled[j] += weight * value
                pooled[SECOND + j] = max(pooled[SECOND + j], value)
    for j in range(SECOND):
        pooled[j] /= total
    dense(net, dense(net, offset, pooled, joint, 0.0), joint, out, -np.inf)
