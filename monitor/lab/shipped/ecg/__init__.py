"""The study behind beat detection, beat labels and the ventricular alarms. Training needs PyTorch."""

import importlib
import tempfile
from pathlib import Path
from types import ModuleType
from typing import Any

from dsp import models
from dsp.errors import InputError
from dsp.events import plain


def _builder() -> ModuleType:
    try:
        return importlib.import_module("monitor.lab.shipped.ecg.build")
    except ModuleNotFoundError as error:
        if error.name != "torch":
            raise
        raise InputError('training the ECG networks needs PyTorch: pip install ".[neural]"') from None


def validate(data: Path) -> dict[str, Any]:
    """Train a twin of the shipped models without the held-out patients, and measure it on them."""
    from monitor.lab.shipped.ecg.figures import measure

    with tempfile.TemporaryDirectory() as folder:
        _builder().build(data, Path(folder), hold_out=True)
        return measure(data, Path(folder))


def rebuild(data: Path, out: Path) -> None:
    _builder().build(data, out, hold_out=False)
    sign(out, validate(data))


def sign(out: Path, figures: dict[str, Any]) -> None:
    """Put on each model's card the figures that speak of it."""
    own = {
        "qrs": {key: figures[key] for key in ("beats", "beats_at_6_db")},
        "beat_label": {key: {"mitdb": figures[key], "svdb": figures["svdb"][key]} for key in ("V_beats", "S_beats")},
        "afib_strip": figures["handheld"],
        "waveform": figures["alarms"]["vfib"],
        "vt_run": figures["alarms"]["vtach"] | {"icu": figures["icu"]["Ventricular_Tachycardia"]},
    }
    for task, values in own.items():
        model = models.load(out / f"{task}.npz")
        model.card.figures = plain(values)
        model.save(out / f"{task}.npz")
