"""Features of the cyclic swing of heart rate that recurring apneas cause, from beat times alone.

An apnea slows the heart and stills its respiratory ripple; the arousal that ends it speeds the heart up abruptly. The
log RR series around a minute is split into bands, and products of those are averaged over windows of 1 to 7 minutes.
"""

import numpy as np

from dsp.blocks import Array
from dsp.jit import kernel

BEFORE_S, AFTER_S = 210.0, 236.0  # the window, from the start of the minute
RATE_HZ = 2.0

_GRID_S = np.arange(-BEFORE_S, AFTER_S, 1 / RATE_HZ)
_N, _FFT = len(_GRID_S), 1024
_HZ = np.fft.rfftfreq(_FFT, 1 / RATE_HZ)
_THIN = 4  # slow series are kept at 0.5 Hz
_SLOW_S = _GRID_S[::_THIN]
_FLOOR = 0.003  # relative swings under this are the noise of 10 ms beat timing
_LONGEST_BRIDGE_S = 6.0


def _band(low_hz: float, high_hz: float) -> Array:
    with np.errstate(divide="ignore"):
        return np.asarray(1 / np.sqrt((1 + (low_hz / _HZ) ** 6) * (1 + (_HZ / high_hz) ** 6)))


def _window(first_s: float, last_s: float, edge_s: float) -> Array:
    return np.asarray(np.clip(np.minimum(_SLOW_S - first_s, last_s - _SLOW_S) / edge_s + 0.5, 0, 1))


_BANDS = {
    "drift": (0.004, 0.011),
    "long": (0.011, 0.02),
    "short": (0.02, 0.036),
    "brief": (0.036, 0.07),
    "mayer": (0.07, 0.14),
}
_CYCLE = _band(0.009, 0.09)
_SLOPE = _CYCLE * 2j * np.pi * _HZ / 0.2
_CHANGE = _band(1e-9, 0.12) * 2j * np.sin(np.pi * _HZ * 8)  # over 8 s
_SLOW_FILTERS = np.array([*(_band(*edges) for edges in _BANDS.values()), _CYCLE, _SLOPE, _CHANGE])
_SLOW_FILTERS = _SLOW_FILTERS[:, : _FFT // _THIN] * 2 / _THIN
_BREATH = 2 * _band(0.15, 0.42)
_ENVELOPE = 2 * _band(0.009, 0.06)[: _FFT // _THIN // 2 + 1]
_WINDOWS = {
    "1min": _window(-5, 60, 20),
    "before": _window(-80, 0, 30),
    "after": _window(55, 135, 30),
    "3min": _window(-60, 120, 60),
    "7min": _window(-190, 220, 40),
}
_WEIGHTS = np.array(list(_WINDOWS.values()))
_ECHOES = {
    lag_s: np.clip(np.arange(len(_SLOW_S)) + np.array([[-1], [1]]) * (lag_s // 4), 0, len(_SLOW_S) - 1)
    for lag_s in (12, 20, 28, 40, 52, 68)
}
_TRAITS = (
    *("rr", "power", *(f"{band}_share" for band in _BANDS), "skew", "slope_skew", "slope", "peakedness", "steadiness"),
    *("fall", "rise", "asymmetry", "fall_share", "rise_share", "ripple", "ripple_share", "ripple_dip", "ripple_burst"),
    *("ripple_swing", "ripple_skew", "ripple_with", "ripple_ahead", "ripple_coupling", "breath_order", "breath_hz"),
    *("mayer_with", "mayer_ahead", *(f"echo_{lag_s}s" for lag_s in _ECHOES)),
)
_MEMORIES = {"lately": 10, "usually": 90}  # time constants in minutes
_REMEMBERED = list(_WINDOWS).index("3min")
NAMES = (
    *(f"{trait}_{window}" for window in _WINDOWS for trait in _TRAITS),
    *(f"{trait}_{memory}" for memory in _MEMORIES for trait in _TRAITS),
    *(f"{trait}_excess" for trait in _TRAITS),
)


@kernel
def _peaks(series: Array, reach: int) -> Array:
    """The running maximum of each row."""
    peaks = series.copy()
    for row in range(len(series)):
        for i in range(series.shape[1]):
            for j in range(max(i - reach, 0), min(i + reach + 1, series.shape[1])):
                peaks[row, i] = max(peaks[row, i], series[row, j])
    return peaks


def _extended(x: Array, length: int) -> Array:
    """Led back to its start, so that the transform sees no step."""
    return np.concatenate([x, x[-1] + (x[0] - x[-1]) * np.arange(length - len(x)) / (length - len(x))])


def _products(series: Array) -> dict[str, Array]:
    """Series at 0.5 Hz whose means give the traits."""
    n, thin = len(_SLOW_S), _FFT // _THIN
    spectrum = np.fft.rfft(_extended(series, _FFT))
    slow = np.fft.ifft(spectrum[:thin] * _SLOW_FILTERS)[:, :n]
    powers = (slow.real**2 + slow.imag**2) / 2
    cycle, power = slow[-3], powers[-3]
    x, slope, change = slow[-3:].real
    breath = np.fft.ifft(spectrum * _BREATH, _FFT)[:_N]
    ripple = np.log(breath.real**2 + breath.imag**2 + _FLOOR**2).reshape(n, _THIN).sum(1) / (2 * _THIN)
    envelope = np.fft.ifft(np.fft.rfft(_extended(ripple, thin)) * _ENVELOPE, thin)[:n]
    swing, coupled = envelope.real, envelope * cycle.conj()
    turn = breath[1::_THIN] * breath[::_THIN].conj()
    turn /= np.abs(turn) + 1e-12
    mayer = 0.5 * np.log(powers[4] + _FLOOR**2)
    fall, rise, trough, crest = _peaks(np.array([-change, change, -ripple, ripple]), 11)
    x2, slope2, swing2 = x * x, slope * slope, swing * swing
    products = {
        "rr": series[::_THIN], "power": power, "amplitude": np.sqrt(power), "x2": x2, "x3": x2 * x, "x4": x2 * x2,
        "slope2": slope2, "slope3": slope2 * slope, "change2": change * change, "fall": fall, "rise": rise,
        "log_fall": np.log(np.maximum(fall, 0.005)), "log_rise": np.log(np.maximum(rise, 0.005)),
        "ripple": ripple, "trough": -trough, "crest": crest, "swing2": swing2, "swing3": swing2 * swing,
        "along": coupled.real, "ahead": coupled.imag, "turn_x": turn.real, "turn_y": turn.imag,
        "mayer_with": mayer * x, "mayer_ahead": mayer * cycle.imag,
    }  # fmt: skip
    products.update(zip(_BANDS, powers, strict=False))
    for lag_s, (earlier, later) in _ECHOES.items():
        products[f"echo{lag_s}"], products[f"both{lag_s}"] = x[earlier] * x[later], power[earlier] + power[later]
    return products


def _traits(times_s: Array, rr_s: Array) -> Array:
    """A row of `_TRAITS` for each window."""
    products = _products(np.interp(_GRID_S, times_s, np.log(rr_s)))
    after = np.minimum(np.searchsorted(times_s, _SLOW_S), len(times_s) - 1)
    distance_s = np.minimum(np.abs(times_s[after] - _SLOW_S), np.abs(times_s[after - 1] - _SLOW_S))
    weights = _WEIGHTS * (distance_s <= _LONGEST_BRIDGE_S / 2)
    seen = weights.sum(1)
    means = np.array(list(products.values())) @ weights.T / np.where(seen >= 10, seen, np.nan)
    m = dict(zip(products, means, strict=True))
    x2, slope2, power = m["x2"] + _FLOOR**2, m["slope2"] + _FLOOR**2, m["power"] + _FLOOR**2
    swing2, change = m["swing2"] + 1e-3, np.sqrt(m["change2"] + 1e-4)
    sd, level, both = np.sqrt(x2), 0.5 * np.log(power), 2 * np.sqrt(power * swing2)
    traits = {
        "rr": m["rr"],
        "power": level,
        **{f"{band}_share": 0.5 * np.log(m[band] + _FLOOR**2 / 4) - level for band in _BANDS},
        "skew": m["x3"] / (x2 * sd),
        "slope_skew": m["slope3"] / slope2**1.5,
        "slope": 0.5 * np.log(slope2 / x2),
        "peakedness": np.log(m["x4"] / (x2 * x2) + 0.1),
        "steadiness": m["amplitude"] / np.sqrt(power),
        "fall": m["log_fall"],
        "rise": m["log_rise"],
        "asymmetry": m["log_fall"] - m["log_rise"],
        "fall_share": m["fall"] / change,
        "rise_share": m["rise"] / change,
        "ripple": m["ripple"],
        "ripple_share": m["ripple"] - level,
        "ripple_dip": m["ripple"] - m["trough"],
        "ripple_burst": m["crest"] - m["ripple"],
        "ripple_swing": 0.5 * np.log(swing2),
        "ripple_skew": m["swing3"] / swing2**1.5,
        "ripple_with": m["along"] / both,
        "ripple_ahead": m["ahead"] / both,
        "ripple_coupling": np.hypot(m["along"], m["ahead"]) / both,
        "breath_order": -np.log(1.01 - np.hypot(m["turn_x"], m["turn_y"])),
        "breath_hz": np.arctan2(m["turn_y"], m["turn_x"]) * (RATE_HZ / (2 * np.pi)),
        "mayer_with": m["mayer_with"] / sd,
        "mayer_ahead": m["mayer_ahead"] / sd,
        **{f"echo_{lag}s": 2 * m[f"echo{lag}"] / (m[f"both{lag}"] + 2 * _FLOOR**2) for lag in _ECHOES},
    }
    return np.array([traits[name] for name in _TRAITS]).T


class Cycles:
    """Gives `NAMES` for one minute after another, and remembers what is usual for this sleeper."""

    def __init__(self) -> None:
        self._usual = np.zeros((len(_MEMORIES), len(_TRAITS)))
        self._spans = np.array(list(_MEMORIES.values()), float)[:, None]
        self._minutes = 0

    def next(self, times_s: Array, rr_s: Array) -> Array:
        """From sinus intervals and their ends, in seconds from the start of the minute."""
        traits = _traits(times_s, rr_s)
        if np.isfinite(traits[_REMEMBERED]).all():
            self._minutes += 1
            self._usual += (traits[_REMEMBERED] - self._usual) / np.minimum(self._spans, self._minutes)
        return np.concatenate([traits.ravel(), self._usual.ravel(), traits[_REMEMBERED] - self._usual[1]])
