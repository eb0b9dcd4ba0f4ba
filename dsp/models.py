"""Models as plain data: one .npz file of arrays with a JSON card. Loading one runs no code."""

import functools
import zipfile
import zlib
from collections.abc import Callable, Collection, Mapping
from pathlib import Path
from typing import Any

import msgspec
import numpy as np
from msgspec import Struct, field

from dsp import model_kinds
from dsp.blocks import Array
from dsp.errors import InputError
from dsp.jit import kernel

FORMAT = 1
SHIPPED = Path(__file__).parent / "weights"
MAX_BYTES = 256 * 2**20
PACKED = "packed"  # the kind of a flat array of `weights` that a stage's own kernel evaluates
_DAMAGE = (ValueError, TypeError, IndexError, EOFError, MemoryError, RuntimeError, zipfile.BadZipFile, zlib.error)


class Card(Struct, kw_only=True):
    """What a model is for, what it was trained on, and how well it does on subjects that it never saw."""

    task: str
    features: list[str]
    data: str
    licence: str
    split: str
    figures: dict[str, Any]
    rebuild: str
    kind: str = "network"
    threshold: float = 0.5
    extra: dict[str, Any] = field(default_factory=dict)
    format: int = FORMAT


def _network(arrays: Mapping[str, Array], x: Array) -> Array:
    """Layers w0, b0, w1, ... with ReLU between them. One layer is logistic regression."""
    x = (x - arrays["center"]) / arrays["scale"]
    x[~np.isfinite(x)] = 0.0
    layer = 0
    while f"w{layer}" in arrays:
        x = (np.maximum(x, 0.0) if layer else x) @ arrays[f"w{layer}"] + arrays[f"b{layer}"]
        layer += 1
    return x[:, 0] if x.shape[1] == 1 else x


@kernel
def _walk(x: Array, roots: Array, links: Array, numbers: Array) -> Array:
    total = np.zeros(len(x))
    for row in range(len(x)):
        for root in roots:
            node = root
            while links[node, 0] >= 0:
                value = x[row, links[node, 0]]
                left = links[node, 3] == 1 if np.isnan(value) else value <= numbers[node]
                node = links[node, 1] if left else links[node, 2]
            total[row] += numbers[node]
    return total


def _trees(arrays: Mapping[str, Array], x: Array) -> Array:
    """A row of `links` is feature (-1 in a leaf), left, right, NaN goes left; `numbers` is threshold or leaf value."""
    return _walk(x, arrays["roots"], arrays["links"], arrays["numbers"]) + arrays["bias"]


def _check_trees(arrays: Mapping[str, Array], features: int) -> None:
    # The kernel checks no bounds; children after their parent also rule out a loop.
    roots, links, n = arrays["roots"], arrays["links"], len(arrays["numbers"])
    whole = (roots.dtype.kind, roots.ndim, links.dtype.kind, links.shape, arrays["numbers"].ndim)
    if whole != ("i", 1, "i", (n, 4), 1) or arrays["numbers"].dtype.char not in "fd" or not len(roots):
        raise ValueError("its trees have the wrong shape")
    inner = np.flatnonzero(links[:, 0] >= 0)
    children = links[inner, 1:3]
    linked = ((children > inner[:, None]) & (children < n)).all() and ((roots >= 0) & (roots < n)).all()
    if not linked or (links[:, 0] >= features).any():
        raise ValueError("its trees are not linked up")


def _forest(arrays: Mapping[str, Array], x: Array) -> Array:
    """Trees whose leaves hold the share of cases. They were grown on single precision."""
    z = model_kinds.prepared(arrays, x).clip(-1e38, 1e38).astype(np.float32).astype(np.float64, order="C")
    total = _walk(z, arrays["roots"], arrays["links"], arrays["numbers"])
    return model_kinds.share_log_odds(total / len(arrays["roots"]))


KINDS: dict[str, Callable[[Mapping[str, Array], Array], Array]] = {
    "network": _network,
    "trees": _trees,
    "forest": _forest,
    "layers": model_kinds.layers,
    "kernels": model_kinds.kernels,
    "neighbours": model_kinds.neighbours,
    "convolution": model_kinds.convolution,
}


class Model(Struct):
    card: Card
    arrays: dict[str, Array]

    def logit(self, x: Array) -> Array:
        """Log odds for rows of features in the card's order; NaN is a missing value."""
        score = KINDS[self.card.kind](self.arrays, np.array(x, np.float64, copy=None, order="C", ndmin=2))
        calibration = self.arrays.get("calibration")
        return score if calibration is None else np.asarray(calibration[0] * score + calibration[1])

    def predict(self, x: Array) -> Array:
        return np.asarray(1 / (1 + np.exp(-np.maximum(np.minimum(self.logit(x), 40), -40))))

    def probability(self, features: Mapping[str, float | None]) -> float:
        return float(self.predict(np.array([features[name] for name in self.card.features], float))[0])

    def save(self, path: Path) -> None:
        contents: dict[str, Any] = {"card": np.frombuffer(msgspec.json.encode(self.card), np.uint8), **self.arrays}
        with open(path, "wb") as file:
            np.savez_compressed(file, **contents)


def _check_archive(path: Path | str) -> None:
    with open(path, "rb") as file, zipfile.ZipFile(file) as archive:
        if sum(entry.file_size for entry in archive.infolist()) > MAX_BYTES:
            raise ValueError(f"it holds more than {MAX_BYTES >> 20} MB")
        if damaged := archive.testzip():
            raise ValueError(f"its part {damaged} is damaged")
        # No checksum covers the list of parts, and damage to it can hide the last ones. The end record counts them.
        file.seek(-12 - len(archive.comment), 2)
        if int.from_bytes(file.read(2), "little") != len(archive.infolist()):
            raise ValueError("its list of parts is damaged")


def _check(model: Model) -> None:
    card, arrays = model.card, model.arrays
    if not 0 < card.threshold < 1:
        raise ValueError("its threshold is not between 0 and 1")
    inputs = len(card.features)
    if card.kind not in ("network", "trees"):
        inputs = model_kinds.check(arrays, inputs)
    if card.kind in ("trees", "forest"):
        _check_trees(arrays, inputs)
    with np.errstate(all="ignore"):
        if not np.isfinite(model.logit(np.zeros(len(card.features)))).all():
            raise ValueError("its weights are not finite")


def load(path: Path | str) -> Model:
    try:
        _check_archive(path)
        with np.load(path, allow_pickle=False) as file:
            arrays = {name: file[name] for name in file.files}
        if odd := [name for name, a in arrays.items() if not isinstance(a, np.ndarray) or a.dtype.kind not in "biuf"]:
            raise ValueError(f"its part {odd[0]} holds no numbers")
        text = arrays.pop("card").tobytes()
        version = msgspec.json.decode(text, type=dict).get("format")
        if version != FORMAT:
            raise ValueError(f"it has format version {version} and this release reads {FORMAT}; upgrade Bedside")
        model = Model(msgspec.json.decode(text, type=Card), arrays)
        if model.card.kind == PACKED:
            if not np.isfinite(arrays["weights"]).all():
                raise ValueError("its weights are not finite")
            return model
        if model.card.kind not in KINDS:
            raise ValueError(f"its kind {model.card.kind!r} is unknown")
        _check(model)
    except OSError as error:
        raise InputError(f"cannot read the model {path}: {error.strerror or error}") from None
    except KeyError as error:
        raise InputError(f"{path} is not a usable model: it lacks {error}") from None
    except _DAMAGE as error:
        raise InputError(f"{path} is not a usable model: {error}") from None
    return model


@functools.cache
def shipped(task: str) -> Model:
    return load(SHIPPED / f"{task}.npz")


def for_task(task: str, offered: Collection[str], path: str | None = None) -> Model:
    """The user's model at `path`, or else the shipped one, checked against the features that a stage offers."""
    model = shipped(task) if path is None else load(path)
    if model.card.task != task:
        raise InputError(f"{path} is a model for {model.card.task!r}, not for {task!r}")
    if unknown := [name for name in model.card.features if name not in offered]:
        raise InputError(f"{path or task} needs features that {task!r} does not give: {', '.join(unknown[:8])}")
    if path and model.card.kind != PACKED and model.logit(np.zeros(len(model.card.features))).shape != (1,):
        raise InputError(f"{path} is not a usable model: it gives more than one probability")
    return model
