"""The `spo2` index and its alarms. The value is the device's: one pleth wave cannot give it."""

import math
from collections.abc import Sequence

from dsp.blocks import Array, Channel
from dsp.events import Index, Priority, Validity
from dsp.stage import Context, Finding
from dsp.vitals.excursion import LOST_S, Excursion

# Devices write 0, 127 and the like for no reading. Real readings fall below 50, so no more is left out.
READINGS_PERCENT = (1.0, 100.5)


class Oxygen:
    def __init__(self, context: Context, channels: Sequence[Channel]) -> None:
        self.percent: float | None = None
        self._limits, self._channels = context.limits, channels
        self._held: list[tuple[float, float | None]] = [(-math.inf, None)] * len(channels)
        self._last: float | None = None
        self._low, self._desaturated = Excursion("spo2_low"), Excursion("desaturation")
        self._lost, self._lost_low = Excursion("spo2_lost"), False

    @property
    def had_signal(self) -> bool:
        return self._last is not None

    def advance(
        self, at: float, seconds: Sequence[tuple[int, Array]], doubt: str | None, needed: bool, found: list[Finding]
    ) -> None:
        """`doubt` is why the reading may be old: an oximeter keeps its last one for a while without a pulse."""
        self.percent = percent = self._read(at, seconds)
        validity: Validity = "unavailable" if percent is None else "questionable" if doubt else "valid"
        reason = "no reading" if percent is None else doubt
        found.append(Index(t=at, at=at, name="spo2", values={"percent": percent}, validity=validity, reason=reason))
        if self._lost.lasts(percent is None and (needed or self.had_signal), at, LOST_S, found):
            # A probe also fails because the patient has become too poorly to read.
            priority: Priority | None = "high" if self._desaturated.present or self._lost_low else None
            self._lost_low = priority is not None
            self._lost.state(at, found, priority=priority, last_percent=self._last)
        for code, excursion in (("spo2_low", self._low), ("desaturation", self._desaturated)):
            limits = self._limits[code]
            if percent is None:
                if self._lost.present:
                    excursion.forget(at, found)
            elif excursion.lasts(percent < limits["percent"], at, limits["seconds"], found):
                excursion.state(at, found, percent=percent, limit_percent=limits["percent"])
        if percent is not None:
            self._last, self._lost_low = percent, False

    def _read(self, at: float, seconds: Sequence[tuple[int, Array]]) -> float | None:
        """The lowest reading of the probes. A slow channel's holds until its next is due."""
        lowest = None
        for k, (start, samples) in enumerate(seconds):
            if n := len(samples):
                value, rate_hz = float(samples[-1]), self._channels[k].rate_hz
                if not READINGS_PERCENT[0] < value < READINGS_PERCENT[1] and n > 1:  # a table may fill one row a second
                    good = samples[(samples > READINGS_PERCENT[0]) & (samples < READINGS_PERCENT[1])]
                    value = float(good[-1]) if len(good) else value
                read = READINGS_PERCENT[0] < value < READINGS_PERCENT[1]
                self._held[k] = (start + n) / rate_hz + 1, min(round(value, 1), 100.0) if read else None
            until_s, percent = self._held[k]
            if percent is not None and at < until_s and (lowest is None or percent < lowest):
                lowest = percent
        return lowest
