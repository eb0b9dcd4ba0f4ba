"""What each index is made of: its window, its cleaning and its values."""

from collections.abc import Callable, Mapping
from typing import Any, Literal

from msgspec import Struct

from dsp.events import Index, plain
from dsp.hrv import long_term, patterns, standard, theses, wavelets
from dsp.hrv.cleaning import Tachogram
from dsp.hrv.resampling import detrend, resample
from dsp.hrv.settings import Rule, Settings
from dsp.hrv.window import Window

Reach = Literal["short", "beats", "long"]

LONG_S = 1800.0
BEATS, BEATS_LEAST_S = 1024, 300.0
LEAST_S: dict[Reach, float] = {"short": 60.0, "beats": BEATS_LEAST_S, "long": LONG_S}


class Recipe(Struct, frozen=True):
    reach: Reach
    keys: tuple[str, ...]
    compute: Callable[[Tachogram, Settings], Mapping[str, float]]
    shown: tuple[str, ...] = ()  # the settings that bear on it, besides the cleaning
    thesis: Rule | None = None  # a reproduction, which cleans as its thesis does
    by_timing: bool = False  # model inputs, which neither labels nor settings change


def _wavelet(series: Tachogram, settings: Settings) -> dict[str, float]:
    samples, _ = resample(*detrend(series, settings.detrend_lambda).normal())
    return wavelets.band_values(*wavelets.energies(samples, settings.wavelet))


RECIPES = {
    "hrv": Recipe(
        "short", standard.KEYS, standard.standard_indices, ("detrend_lambda", "band_edges_hz", "welch_segments")
    ),
    "hrv_long": Recipe("long", long_term.KEYS, long_term.long_indices, ("detrend_lambda", "band_edges_hz")),
    "hrv_wavelet": Recipe("beats", wavelets.KEYS, _wavelet, ("detrend_lambda", "wavelet")),
    "paf_features": Recipe("long", patterns.KEYS, lambda x, _: patterns.pattern_values(x), by_timing=True),
    "vtvf_features": Recipe("beats", patterns.KEYS, lambda x, _: patterns.pattern_values(x), by_timing=True),
    "hrv_surucu": Recipe("long", theses.SURUCU_KEYS, lambda x, _: theses.surucu_indices(x.normal()[1]), (), "surucu"),
    "hrv_series": Recipe("long", theses.SERIES_KEYS, lambda x, _: theses.series_values(x.normal()[1]), (), "surucu"),
    "hrv_bilgin": Recipe(
        "beats",
        theses.BILGIN_KEYS,
        lambda x, s: theses.bilgin_indices(x.normal()[1], s.wavelet),
        ("wavelet",),
        "bilgin",
    ),
}


def measure(name: str, window: Window, settings: Settings) -> Index:
    """One index. Its keys are always the same; if it is unavailable, only those on its quality have a value."""
    recipe = RECIPES[name]
    rule, least_s = recipe.thesis or settings.cleaning, LEAST_S[recipe.reach]
    series = window.unlabelled() if recipe.by_timing else window.cleaned(rule, settings)
    quality = window.quality(series)
    if recipe.by_timing or recipe.thesis:  # ectopy is what the first measure, and the theses set no limit to it
        validity, reason = window.signal_verdict(quality, least_s)
    else:
        validity, reason = window.verdict(series, quality, least_s, settings.max_corrected_pct)
    if recipe.thesis and validity == "valid":
        validity, reason = "questionable", "it reproduces a thesis, with its flaws"
    values: dict[str, Any] = dict.fromkeys(recipe.keys)
    if validity != "unavailable":
        values |= recipe.compute(series, settings)
    used = {"window_s": window.wanted_s, "cleaning": "timing" if recipe.by_timing else rule}
    used |= {
        key: getattr(settings, key) for key in recipe.shown + ("bilgin_threshold_ms",) * (used["cleaning"] == "bilgin")
    }
    at, details = window.end_s, {"settings": plain(used)}
    return Index(t=at, at=at, name=name, values=values | quality, validity=validity, reason=reason, details=details)
