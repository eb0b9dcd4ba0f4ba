"""Tables of beat times or intervals."""

from pathlib import Path

import numpy as np

from devices.arrays import Beats
from devices.source import Options, Recording
from dsp.errors import InputError


def open_recording(path: Path, options: Options) -> Recording:
    header, *rows = path.read_text("utf-8-sig").split()
    values = np.fromiter(map(float, rows), float, len(rows))
    if header == "beat_s":
        return Beats(values, name=path.stem)
    if header in ("rr_ms", "rr_s"):
        return Beats(np.r_[0, np.cumsum(values)] / (1000 if header == "rr_ms" else 1), name=path.stem)
    raise InputError("it has no column beat_s, rr_ms or rr_s")
