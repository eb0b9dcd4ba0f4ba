"""Systolic, diastolic and mean pressure from an arterial line, and their alarms."""

import numpy as np

from dsp.blocks import Array, Channel
from dsp.events import Index, Priority, Validity
from dsp.jit import kernel
from dsp.stage import Context, Finding
from dsp.vitals.excursion import LOST_S, Excursion
from dsp.vitals.heart import Heart
from dsp.vitals.pulse_wave import PulseWave

AVERAGED_S, UNPULSED_S = 8.0, 3.0  # whole beats of the first; without any, the samples of the second
LEAST_PULSE_MMHG = 4.0
# Sun et al. (2006) leave out low beats too, but those may be shock.
MOST_SYSTOLIC_MMHG, MOST_MEAN_MMHG = 300.0, 200.0
OPEN_MMHG = 10.0  # a transducer that is open to the air reads within this of 0
_TO_MMHG = {"mmhg": 1.0, "kpa": 7.50062}
_KEYS = ("systolic_mmhg", "diastolic_mmhg", "mean_mmhg")


def mmhg_per_unit(channel: Channel) -> float | None:
    return _TO_MMHG.get("".join(filter(str.isalpha, channel.unit.lower())))


@kernel
def _average(kept: Array, places: Array, first: int, last_few: int, scale: float, out: Array) -> int:
    """Fills `out` with the three pressures over the beats from `first` on, and the mean of the last samples.

    A beat runs from one upstroke to the next. Returns how many were left out as impossible.
    """
    highs = lows = total = 0.0
    beats = samples = spoilt = 0
    for k in range(len(places) - 1):
        a, b = round(places[k]), round(places[k + 1])
        if b <= first or a < 0 or b <= a:
            continue
        high, low, area = -np.inf, np.inf, 0.0
        for j in range(a, b):
            high, low, area = max(high, kept[j]), min(low, kept[j]), area + kept[j]
        if high * scale > MOST_SYSTOLIC_MMHG or area * scale / (b - a) > MOST_MEAN_MMHG:
            spoilt += 1
        elif area == area:
            highs, lows, total, beats, samples = highs + high, lows + low, total + area, beats + 1, samples + b - a
    out[0], out[1], out[2] = scale * highs / beats, scale * lows / beats, scale * total / samples
    total, samples = 0.0, 0
    for j in range(len(kept) - last_few, len(kept)):
        if kept[j] == kept[j]:
            total, samples = total + kept[j], samples + 1
    out[3] = scale * total / samples if 2 * samples > last_few else np.nan
    return spoilt


class Pressure:
    """Of several lines, the one in use is kept until it has no pulse and another has."""

    def __init__(self, context: Context, waves: list[PulseWave], heart: Heart) -> None:
        self._wave, self._waves, self._heart, self._limits = waves[0], waves, heart, context.limits
        self._low, self._high = Excursion("pressure_low"), Excursion("pressure_high")
        self._flat, self._lost = Excursion("pressure_flat"), Excursion("pressure_lost")
        self._out, self._in_use = np.empty(4), False

    def warm_up(self) -> None:
        _average(self._wave.kept, np.zeros(0), 0, 1, 1.0, self._out)

    def advance(self, at: float, found: list[Finding]) -> None:
        if self._wave.bpm is None:
            self._wave = min(self._waves, key=lambda w: (w.bpm is None, not w.has_signal, w is not self._wave))
        values, validity, reason = self._measure()
        pulsing, mean = values["systolic_mmhg"] is not None, values["mean_mmhg"]
        if validity == "valid" and self._heart.doubt:
            validity, reason = "questionable", self._heart.doubt
        name = self._wave.channel.name
        found.append(Index(t=at, at=at, name="pressure", values=values, validity=validity, reason=reason, channel=name))
        self._in_use |= pulsing or (mean is not None and abs(mean) > OPEN_MMHG)
        if not self._in_use:
            return
        low, high = self._limits["pressure_low"], self._limits["pressure_high"]
        flat = mean is not None and not pulsing and mean < low["mean_mmhg"]
        if self._lost.lasts(not pulsing and not flat, at, LOST_S, found):
            self._lost.state(at, found, reason=reason)
        if mean is None:
            for excursion in (self._low, self._high, self._flat) if self._lost.present else ():
                excursion.forget(at, found)
            return
        if self._heart.arrested and not self._flat.present:  # or it would sound as the heart starts again
            self._flat.forget(at, found)
        elif self._flat.lasts(flat, at, self._limits["pressure_flat"]["seconds"], found):
            self._flat.state(at, found, mean_mmhg=mean, limit_mmhg=low["mean_mmhg"])
        under = [key for key in _KEYS if (value := values[key]) is not None and value < low[key]]
        if self._low.lasts(bool(under), at, low["seconds"], found):
            priority: Priority | None = "high" if mean < low["escalate_mean_mmhg"] else None
            self._low.state(at, found, None, None, priority, **values, limits={key: low[key] for key in under})
        over = [key for key in _KEYS if pulsing and (values[key] or 0) > high[key]]
        if self._high.lasts(bool(over), at, high["seconds"], found):
            self._high.state(at, found, None, None, None, **values, limits={key: high[key] for key in over})

    def _measure(self) -> tuple[dict[str, float | None], Validity, str | None]:
        wave, values = self._wave, dict[str, float | None].fromkeys(_KEYS)
        if (scale := mmhg_per_unit(wave.channel)) is None:
            return values, "unavailable", "the wave is not in mmHg or kPa"
        first, last_few = (round(seconds * wave.channel.rate_hz) for seconds in (AVERAGED_S - 0.5, UNPULSED_S))
        spoilt = _average(wave.kept, wave.places, len(wave.kept) - first, last_few, scale, self._out)
        systolic, diastolic, mean, level = self._out.tolist()
        if wave.bpm is not None and mean == mean:
            values.update(zip(_KEYS, (round(x, 1) for x in (systolic, diastolic, mean)), strict=True))
            return (values, "questionable", "the line is disturbed") if spoilt else (values, wave.validity, wave.reason)
        if level != level:
            return values, "unavailable", "no signal"
        if level > MOST_MEAN_MMHG:
            return values, "unavailable", "the line is being flushed, or is blocked"
        values["mean_mmhg"] = round(level, 1)
        return values, "questionable", "no pulsation" if wave.reason == "no pulse" else "the line is disturbed"
