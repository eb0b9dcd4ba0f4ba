"""What the learned reading of a trace looks at: the 61 features of Cömert's (2017) best support vector machine."""

import math

import numpy as np

from dsp.blocks import Array
from dsp.ctg import features, textures
from dsp.ctg.trace import RATE_HZ

TASK = "ctg-reading"
PERIOD_S = 300

_BANDS = ("vlf", "lf")
_STATISTICS = ("sd", "mean_deviation", "median_deviation", "skewness", "kurtosis")
FEATURES = (
    *("trimmed_baseline_bpm", "acceleration_count", "deceleration_count", "mean_bpm", "sd_bpm", "lti_bpm"),
    *("delta_bpm", "stv_bpm", "interval_index"),
    *(f"wavelet_{part}_{name}" for part in ("a5", "d5", "d4", "d3") for name in _STATISTICS),
    *(f"glcm_{b}_{angle}_{name}" for b in _BANDS for angle in textures.ANGLES for name in textures.GLCM_MEASURES),
)


def reading_features(bpm: Array) -> dict[str, float]:
    """Of the last 30 minutes, as `thesis_features` gives them by default, without its costly entropies and fractals."""
    bpm = bpm[-features.WINDOW_S * RATE_HZ :]
    if np.isfinite(bpm).sum() < features.LEAST_S * RATE_HZ:
        return dict.fromkeys(FEATURES, math.nan)
    x = features.fill_gaps(bpm)
    values = features.morphological(x) | features.linear(x) | features.wavelet(x)
    images = textures.Painter().band_images(x)
    for band in _BANDS:
        values |= features.co_occurrence(band, images[band])
    return {name: float(values[name]) for name in FEATURES}
