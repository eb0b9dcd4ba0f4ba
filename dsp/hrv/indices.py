"""What each index is made of: its window, its cleaning and its values."""

from collections.abc import Callable, Mapping
from typing import Any, Literal

from msgspec import Struct

from dsp.events import Index, plain
from dsp.hrv import long_term, standard, theses, wavelets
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


def _wavelet(series: Tachogram, settings: Settings) -> dict[str, float]:
    samples, _ = resample(*detrend(series, settings.detrend_lambda).normal())
    return wavelets.band_values(*wavelets.energies(samples, settings.wavelet))


RECIPES = {
    "hrv": Recipe(
        "short", standard.KEYS, standard.standard_indices, ("detrend_lambda", "band_edges_hz", "welch_segments")
    ),
    "hrv_long": Recipe("long", long_term.KEYS, long_term.long_indices, ("detrend_lambda", "band_edges_hz")),
    "hrv_wavelet": Recipe("beats", wavelets.KEYS, _wavelet, ("detrend_lambda", "wavelet")),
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
    rule = recipe.thesis or settings.cleaning
    series, least_s = window.cleaned(rule, settings), LEAST_S[recipe.reach]
    quality = window.quality(series)
    if recipe.thesis:
        validity, reason = window.verdict(series, quality | {"corrected_pct": 0.0}, least_s, 0.0)
        if validity != "unavailable":
            validity, reason = (
                "questionable",
                "; ".join(filter(None, ("it reproduces a thesis, with its flaws", reason))),
            )
    else:
        validity, reason = window.verdict(series, quality, least_s, settings.max_corrected_pct)
    values: dict[str, Any] = dict.fromkeys(recipe.keys)
    if validity != "unavailable":
        values |= recipe.compute(series, settings)
    shown = recipe.shown + ("bilgin_threshold_ms",) * (rule == "bilgin")
    used = {"window_s": window.wanted_s, "cleaning": rule} | {key: getattr(settings, key) for key in shown}
    at = window.end_s
    return Index(
        t=at,
        at=at,
        name=name,
        values=values | quality,
        validity=validity,
        reason=reason,
        details={"settings": plain(used)},
    )
