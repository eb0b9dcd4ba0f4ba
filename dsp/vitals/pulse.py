"""The `pulse` index from the best of the waves, and the rate alarms while no ECG gives them."""

from collections.abc import Sequence

from dsp.events import Index, Priority
from dsp.stage import Context, Finding
from dsp.vitals.excursion import Excursion
from dsp.vitals.heart import Heart
from dsp.vitals.pulse_wave import PulseWave

ALONE_S, URGENT_S = 4.0, 15.0  # without an ECG, a missing pulse calls this soon, and then at high priority
BESIDE_ECG_S = 30.0  # beside a heartbeat it is only a probe that needs seeing to
_EXTREME_S = 3.0
_HYSTERESIS_BPM = 2.0
_ORDER = {"valid": 0, "questionable": 1, "unavailable": 2}
_RATE_ALARMS = {
    "extreme_brady": (-1, _EXTREME_S, "Extreme bradycardia by the pulse"),
    "extreme_tachy": (1, _EXTREME_S, "Extreme tachycardia by the pulse"),
    "hr_low": (-1, 1.0, "Pulse low"),
    "hr_high": (1, 1.0, "Pulse high"),
}


class Pulse:
    """Of equally good waves, the one in use is kept; otherwise the first is taken."""

    def __init__(self, context: Context, waves: Sequence[PulseWave], heart: Heart) -> None:
        self.wave, self._waves, self._heart, self._limits = waves[0], waves, heart, context.limits
        self._rates = {code: Excursion(code) for code in _RATE_ALARMS}
        self._lost, self._start_s = Excursion("pulse_lost"), context.start_s

    @property
    def stopped(self) -> bool:
        """Whether a wave that has shown a pulse now shows none, and no other does."""
        return self.wave.bpm is None and any(wave.had_pulse and wave.reason == "no pulse" for wave in self._waves)

    def advance(self, at: float, needed: bool, found: list[Finding]) -> None:
        """Unless it is `needed`, a wave that has never had a sample is not in use."""
        if self.wave.validity != "valid":
            self.wave = min(self._waves, key=lambda w: (_ORDER[w.validity], not w.had_signal, w is not self.wave))
        wave, heart = self.wave, self._heart
        validity, reason = wave.validity, wave.reason
        if validity == "valid" and heart.doubt:  # compressions make a fine pulse
            validity, reason = "questionable", heart.doubt
        values = {"bpm": wave.bpm, "source": wave.channel.name}
        found.append(Index(t=at, at=at, name="pulse", values=values, validity=validity, reason=reason))
        self._watch_loss(at, needed, found)
        for code, excursion in self._rates.items():
            if heart.watched or self._lost.present:
                excursion.forget(at, found)
            elif wave.bpm is not None and wave.validity == "valid":
                (side, needed_s, message), limit = _RATE_ALARMS[code], self._limits[code]["bpm"]
                beyond = side * (wave.bpm - limit) > (-_HYSTERESIS_BPM if excursion.present else 0)
                if excursion.lasts(beyond, at, needed_s, found):
                    excursion.state(at, found, "pulse", message, bpm=wave.bpm, limit_bpm=limit, source=values["source"])

    def _watch_loss(self, at: float, needed: bool, found: list[Finding]) -> None:
        wave, watched = self.wave, self._heart.watched
        in_use = needed or any(each.had_pulse for each in self._waves)
        missing = in_use and (wave.bpm is None if watched else wave.validity != "valid")
        # A disturbed wave is mostly a moving hand, and a first rate takes some pulses.
        soon = wave.had_pulse and wave.reason != "the wave is disturbed"
        if self._lost.lasts(missing, at, BESIDE_ECG_S if watched else ALONE_S if soon else 10.0, found):
            priority: Priority = "low" if watched else "medium" if at - self._lost.onset_s < URGENT_S else "high"
            message = "Pulse wave lost" if watched else "No pulse is found: check the patient"
            self._lost.state(at, found, None, message, priority, reason=wave.reason)
