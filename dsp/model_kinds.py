"""How the learners of `bedside train` judge a row, in NumPy alone. Each gives a score that rises with the risk."""

from collections.abc import Callable, Mapping

import numpy as np

from dsp.blocks import Array

Arrays = Mapping[str, Array]

# A model names its activation and its kernel by their places here, so these only grow at the end.
ACTIVATIONS: dict[str, Callable[[Array], Array]] = {
    "relu": lambda x: np.maximum(x, 0.0),
    "tanh": np.tanh,
    "logistic": lambda x: 0.5 + 0.5 * np.tanh(x / 2),
}
KERNELS = ("rbf", "poly", "sigmoid")

_CELLS = 2**21  # of the largest array made on the way
_SUREST_SHARE = 0.99


def check(arrays: Arrays, features: int) -> int:
    """Refuse what a trial run might not show. Returns the number of inputs after the projection."""
    if not all(np.isfinite(array).all() for array in arrays.values()):
        raise ValueError("its weights are not finite")
    if any(arrays[name].shape != (features,) for name in ("fill", "center", "scale")) or not arrays["scale"].all():
        raise ValueError(f"its scaling does not fit its {features} features")
    return int(prepared(arrays, np.zeros((1, features))).shape[1])


def prepared(arrays: Arrays, x: Array) -> Array:
    """Missing values filled in, scaled, and projected on principal components if there are any."""
    z = (np.where(np.isfinite(x), x, arrays["fill"]) - arrays["center"]) / arrays["scale"]
    return np.asarray(z @ arrays["projection"] if "projection" in arrays else z)


def share_log_odds(share: Array) -> Array:
    """A unanimous vote is not certainty."""
    share = 0.5 + (share - 0.5) * (2 * _SUREST_SHARE - 1)
    return np.asarray(np.log(share / (1 - share)))


def _in_parts(judge: Callable[[Array], Array], z: Array, cells_a_row: int) -> Array:
    step = max(_CELLS // max(cells_a_row, 1), 1)
    return np.concatenate([judge(z[k : k + step]) for k in range(0, max(len(z), 1), step)])


def squared_distances(z: Array, points: Array) -> Array:
    return np.maximum((z * z).sum(axis=1)[:, None] - 2 * z @ points.T + (points * points).sum(axis=1), 0.0)


def _dense(arrays: Arrays, z: Array, activation: Callable[[Array], Array]) -> Array:
    z, layer = z @ arrays["w0"] + arrays["b0"], 1
    while f"w{layer}" in arrays:
        z = activation(z) @ arrays[f"w{layer}"] + arrays[f"b{layer}"]
        layer += 1
    return z[:, 0] if z.shape[1] == 1 else z


def layers(arrays: Arrays, x: Array) -> Array:
    """Layers w0, b0, w1, ... with one activation between them."""
    return _dense(arrays, prepared(arrays, x), list(ACTIVATIONS.values())[int(arrays["activation"])])


def kernels(arrays: Arrays, x: Array) -> Array:
    """A weighted sum of kernels about `points`: a support vector machine or an RBF network."""
    points, kernel = arrays["points"], KERNELS[int(arrays["kernel"])]
    gamma, shift, degree = arrays["shape"]

    def judge(z: Array) -> Array:
        if kernel == "rbf":
            near = np.exp(-gamma * squared_distances(z, points))
        else:
            inner = gamma * z @ points.T + shift
            near = inner**degree if kernel == "poly" else np.tanh(inner)
        return np.asarray(near @ arrays["weights"] + arrays["bias"])

    return _in_parts(judge, prepared(arrays, x), len(points))


def neighbours(arrays: Arrays, x: Array) -> Array:
    """The vote of the `k` nearest `points`."""
    points, cases, k = arrays["points"], arrays["cases"], int(arrays["k"])
    if cases.shape != points.shape[:1] or k < 1:
        raise ValueError("its neighbours and their labels do not fit")

    def judge(z: Array) -> Array:
        return np.asarray(cases[np.argpartition(squared_distances(z, points), k - 1, axis=1)[:, :k]].mean(axis=1))

    return share_log_odds(_in_parts(judge, prepared(arrays, x), len(points)))


def convolved(arrays: Arrays, z: Array) -> Array:
    """Along the features: linear convolutions c0, d0, c1, ... (out, in, width), max-pooling, then ReLU layers."""
    pool = int(arrays["pool"])
    if pool < 1:
        raise ValueError("its pooling is under 1")

    def judge(z: Array) -> Array:
        z, layer = z[:, :, None], 0
        while (taps := arrays.get(f"c{layer}")) is not None:
            width = taps.shape[2]
            padded = np.pad(z, ((0, 0), ((width - 1) // 2, width // 2), (0, 0)))
            windows = np.lib.stride_tricks.sliding_window_view(padded, width, axis=1)
            z = np.tensordot(windows, taps, ((2, 3), (1, 2))) + arrays[f"d{layer}"]
            layer += 1
        rows, length, channels = z.shape
        z = z[:, : length // pool * pool].reshape(rows, length // pool, pool, channels).max(axis=2)
        return _dense(arrays, z.transpose(0, 2, 1).reshape(rows, length // pool * channels), ACTIVATIONS["relu"])

    return _in_parts(judge, z, 8 * z.shape[1] * len(arrays["c0"]))


def convolution(arrays: Arrays, x: Array) -> Array:
    return convolved(arrays, prepared(arrays, x))
