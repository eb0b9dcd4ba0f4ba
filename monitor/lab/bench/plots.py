"""The plots of an evaluation."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from sklearn.metrics import roc_curve

from dsp.blocks import Array


def _square(title: str, x: str, y: str) -> Any:
    axes = Figure((5, 5), dpi=150, layout="constrained").subplots()
    axes.set(title=title, xlabel=x, ylabel=y, aspect="equal")
    return axes


def _with_diagonal(title: str, x: str, y: str, meaning: str) -> Any:
    axes = _square(title, x, y)
    axes.plot((0, 1), (0, 1), ":", color="grey", label=meaning)
    axes.set(xlim=(-0.02, 1.02), ylim=(-0.02, 1.02))
    return axes


def _roc(figures: dict[str, Any], truth: Array, probability: Array) -> Any:
    title = "AUC {auc:.3f} (95 %: {auc_low:.3f} to {auc_high:.3f})".format(**figures)
    axes = _with_diagonal(title, "1 - specificity", "Sensitivity", "Chance")
    axes.plot(*roc_curve(truth, probability)[:2], label=f"{figures['subjects']} subjects")
    point = 1 - figures["specificity_pct"] / 100, figures["sensitivity_pct"] / 100
    axes.plot(*point, "o", label=f"Threshold {figures['threshold']:g}")
    axes.legend(loc="lower right")
    return axes


def _calibration(figures: dict[str, Any]) -> Any:
    axes = _with_diagonal(f"Brier score {figures['brier']:.3f}", "Predicted probability", "Share of cases", "Perfect")
    predicted, observed, rows = (
        [each[key] for each in figures["calibration"]] for key in ("predicted", "observed", "rows")
    )
    axes.plot(predicted, observed, "o-", label="Observed, with the number of rows")
    for x, y, count in zip(predicted, observed, rows, strict=True):
        axes.annotate(
            str(count), (x, y), xytext=(0, 7 if y < 0.9 else -13), textcoords="offset points", ha="center", size=8
        )
    axes.legend()
    return axes


def _confusion(figures: dict[str, Any]) -> Any:
    counts, names = np.reshape(list(figures["confusion"].values()), (2, 2)), ("Control", "Case")
    shares = counts / counts.sum(axis=1, keepdims=True)
    axes = _square(f"Rows at the threshold {figures['threshold']:g}", "Called", "Label")
    axes.imshow(shares, cmap="Blues", vmin=0, vmax=1)
    axes.set(xticks=(0, 1), xticklabels=names, yticks=(0, 1), yticklabels=names)
    for (row, column), share in np.ndenumerate(shares):
        text = f"{counts[row, column]}\n{100 * share:.1f} %"
        axes.text(column, row, text, ha="center", va="center", size=14, color="white" if share > 0.55 else "black")
    return axes


def draw(out: Path, figures: dict[str, Any], truth: Array, probability: Array) -> None:
    plots = {
        "roc": _roc(figures, truth, probability),
        "calibration": _calibration(figures),
        "confusion": _confusion(figures),
    }
    for name, axes in plots.items():
        axes.figure.savefig(out / f"{name}.png")
