"""Heart rate variability of a whole recording, or of a span, by the rules and the arithmetic of the live index."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from msgspec import Struct

from dsp.blocks import Array
from dsp.errors import InputError
from dsp.events import Beat, Episode, Event, Index, plain
from dsp.hrv.bands import ratio
from dsp.hrv.cleaning import BREAK, Tachogram
from dsp.hrv.indices import LEAST_S, measure
from dsp.hrv.settings import DEFAULTS, Settings
from dsp.hrv.standard import KEYS, dfa, standard_indices, time_domain
from dsp.hrv.window import Window
from monitor.offline.beats import BeatSeries
from monitor.offline.stretches import Stretch, seconds, touched, within

SEGMENT_S = 300.0
LONGEST_PIECE_S = 3600.0  # the longest window of the live index; past it, spectra are means over segments
_LEAST_SEGMENTS = 3
_BIN_MS = 1000 / 128  # of the triangular index, by convention
_MOST_PACED_PCT = 5.0
_LONG_KEYS = ("sdann_ms", "sdnn_index_ms", "triangular_index")
_AVERAGED = tuple(key for key in KEYS if key.endswith(("lf_ms2", "hf_ms2", "total_ms2", "_hz", "entropy")))


class WholeHrv(Struct, frozen=True):
    """`index` is named `hrv_whole`. `series` holds the cleaned intervals, for a tachogram or a Poincaré plot."""

    index: Index
    series: Tachogram


def whole_hrv(
    events: Iterable[Event],
    *,
    span: Stretch | None = None,
    left_out: Sequence[Stretch] = (),
    settings: Settings = DEFAULTS,
) -> WholeHrv:
    """From the beats and the AF episodes among `events`, of which nothing else is kept.

    `span` is by default from the first beat to the last. No interval that touches a stretch in `left_out` is used.
    """
    beats, afib = BeatSeries(), {}
    for event in events:
        if isinstance(event, Beat):
            beats.add(event)
        elif isinstance(event, Episode) and event.kind == "afib":
            afib[event.id] = event.t, math.inf if event.end is None else event.end
    return series_hrv(beats, afib=list(afib.values()), span=span, left_out=left_out, settings=settings)


def series_hrv(
    beats: BeatSeries,
    *,
    afib: Sequence[Stretch] = (),
    span: Stretch | None = None,
    left_out: Sequence[Stretch] = (),
    settings: Settings = DEFAULTS,
) -> WholeHrv:
    """The same from beats that were gathered already, as when many spans of one recording are asked for."""
    times_s = beats.times_s
    start_s, end_s = span or ((float(times_s[0]), float(times_s[-1])) if len(beats) else (0.0, 0.0))
    if not -math.inf < start_s <= end_s < math.inf:
        raise InputError(f"a span must run forwards between two times, not from {start_s:g} to {end_s:g} s")
    chosen = slice(times_s.searchsorted(start_s), times_s.searchsorted(end_s, "right"))
    times_s, codes = times_s[chosen], beats.labels[chosen]
    left_out, afib = within(left_out, (start_s, end_s)), within(afib, (start_s, end_s))
    codes[np.isnan(beats.rr_ms[chosen])] |= BREAK
    codes[1:][touched(times_s[:-1], times_s[1:], left_out)] |= BREAK

    window = Window(times_s, codes, afib, start_s, end_s, end_s - start_s)
    # What the user left out is no fault of the signal, so the verdict is on the rest.
    window.length_s = window.wanted_s = end_s - start_s - seconds(left_out)
    series = window.cleaned(settings.cleaning, settings)
    quality = window.quality(series)
    validity, reason = window.verdict(series, quality, LEAST_S["short"], settings.max_corrected_pct)
    reason = reason and reason.replace(" so far", "").replace("the window", "the time")
    paced_pct = 100 * float(beats.paced[chosen].mean()) if len(times_s) else 0.0
    if validity != "unavailable" and paced_pct > _MOST_PACED_PCT:
        validity, reason = (
            "questionable",
            "; ".join(filter(None, (reason, f"{paced_pct:.0f} % of the beats are paced"))),
        )

    values: dict[str, Any] = dict.fromkeys((*KEYS, *_LONG_KEYS))
    segments = _segments(window, start_s, settings) if validity != "unavailable" else []
    whole = end_s - start_s <= LONGEST_PIECE_S
    if validity != "unavailable":
        values |= standard_indices(series, settings) if whole else _over_hours(series, segments)
        values |= _long_term(series, segments)
    normal_s = float(np.nansum(series.nn_ms)) / 1000
    values |= quality | {
        "window_s": end_s - start_s,
        "usable_pct": min(100 * normal_s / (end_s - start_s), 100.0) if end_s > start_s else 0.0,
        "left_out_s": seconds(left_out),
        "segment_count": len(segments),
    }
    used = {key: getattr(settings, key) for key in ("cleaning", "detrend_lambda", "band_edges_hz", "welch_segments")}
    details = {"span_s": [start_s, end_s], "spectrum": "whole" if whole else "segments", "settings": used}
    index = Index(t=end_s, at=end_s, name="hrv_whole", values=plain(values), validity=validity, reason=reason)
    index.details = plain(details)
    return WholeHrv(index, series)


def _segments(window: Window, start_s: float, settings: Settings) -> list[dict[str, float]]:
    """The live index of each full five minutes that has one. Only those with beats are tried: a table may skip far."""
    found = []
    for k in np.unique((window.times_s - start_s) // SEGMENT_S).tolist():
        first_s, last_s = start_s + k * SEGMENT_S, start_s + (k + 1) * SEGMENT_S
        if last_s <= window.end_s:
            own = slice(*window.times_s.searchsorted((first_s, last_s)))
            index = measure(
                "hrv", Window(window.times_s[own], window.codes[own], (), first_s, last_s, SEGMENT_S), settings
            )
            if index.validity != "unavailable":
                found.append({key: index.values[key] for key in ("mean_nn_ms", "sdnn_ms", *_AVERAGED)})
    return found


def _column(segments: Sequence[dict[str, float]], key: str) -> Array:
    values = np.array([segment[key] for segment in segments], float)
    return np.asarray(values[~np.isnan(values)])


def _over_hours(series: Tachogram, segments: Sequence[dict[str, float]]) -> dict[str, float]:
    """The time domain of all intervals, with their trend. Band powers are means, and their ratios are of the means."""
    values = time_domain(series.nn_ms)
    nn_ms = series.normal()[1]
    values["dfa_alpha1"], values["dfa_alpha2"] = dfa(nn_ms, 4, 16), dfa(nn_ms, 16, 64)
    for key in _AVERAGED:
        known = _column(segments, key)
        values[key] = float((np.median if key.endswith("_hz") else np.mean)(known)) if len(known) else math.nan
    for method in ("", "fft_", "lomb_"):
        values[f"{method}lf_hf"] = ratio(values[f"{method}lf_ms2"], values[f"{method}hf_ms2"])
    for band in ("lf", "hf"):
        values[f"{band}_nu"] = 100 * ratio(values[f"{band}_ms2"], values["lf_ms2"] + values["hf_ms2"])
    return values


def _long_term(series: Tachogram, segments: Sequence[dict[str, float]]) -> dict[str, float]:
    if len(segments) < _LEAST_SEGMENTS:
        return {}
    nn_ms = series.normal()[1]
    # Bins are centred on multiples of their width, so that beats timed at 128 Hz do not lie on the edges.
    tallest = int(np.bincount(np.round(nn_ms / _BIN_MS).astype(int)).max())
    values = _column(segments, "mean_nn_ms").std(ddof=1), _column(segments, "sdnn_ms").mean(), len(nn_ms) / tallest
    return dict(zip(_LONG_KEYS, map(float, values), strict=True))
