"""The `beats` analysis: labelled beats from an ECG, or from a table of beat times."""

from typing import cast

import numpy as np
from msgspec import Struct

from dsp.blocks import UNCALIBRATED, Array, Channel, Kind
from dsp.ecg import detector, nets
from dsp.ecg.front import TICK_HZ, FrontEnd, Ticks
from dsp.ecg.given import GivenBeats
from dsp.ecg.labels import LABELS
from dsp.ecg.state import new_state
from dsp.ecg.taps import BeatDetails, Conditioned
from dsp.errors import InputError
from dsp.events import Beat, Label
from dsp.stage import Context, Finding, Span, Stage

# Of many leads, these three look at the heart from different sides.
_PREFERRED = ("II", "MLII", "V2", "V5", "V1", "I")
_NO_TRACE = np.empty((0, 1), np.float32)


class Settings(Struct, forbid_unknown_fields=True):
    leads: list[str] | None = None  # up to three; chosen by name if not given
    models: str | None = None  # a folder with networks to use in place of the shipped ones


def choose_leads(channels: tuple[Channel, ...], names: list[str] | None = None) -> tuple[Channel, ...]:
    leads = [channel for channel in channels if channel.kind is Kind.ECG]
    if names is None:
        ranked = sorted(leads, key=lambda c: _PREFERRED.index(c.name) if c.name in _PREFERRED else len(_PREFERRED))
        chosen = [lead for lead in ranked if lead.rate_hz == ranked[0].rate_hz][: nets.MAX_LEADS]
    else:
        chosen = [lead for lead in leads if lead.name.lower() in map(str.lower, names)]
        if len(chosen) != len(names) or len({c.rate_hz for c in chosen}) != 1 or len(chosen) > nets.MAX_LEADS:
            known = ", ".join(lead.name for lead in leads)
            raise InputError(f"analysis.beats.leads must name one to three leads of one rate, out of {known}")
    return tuple(lead for lead in leads if lead in chosen)


class Detector:
    """The front end and the detector's kernel, with their state."""

    def __init__(
        self, rate_hz: float, calibrated: list[bool], judge: Array, labeller: Array, paced: bool = False
    ) -> None:
        self.front = FrontEnd(rate_hz, len(calibrated))
        self._state, self._judge, self._labeller = new_state(calibrated, paced), judge, labeller
        self._whole = [lead for lead, known in enumerate(calibrated) if not known]
        self._state["whole_until"] = np.inf

    def condition(self, start: int, samples: Array) -> Ticks:
        for lead in list(self._whole):
            if len(fractions := np.flatnonzero(samples[:, lead] - np.floor(samples[:, lead]) > 0)):
                self._state["whole_until"][0, lead] = (start + fractions[0]) * TICK_HZ / self.front.rate_hz
                self._whole.remove(lead)
        return self.front.push(start, samples)

    def run(self, ticks: Ticks, judged: Array = _NO_TRACE, labelled: Array = _NO_TRACE) -> tuple[Array, Array, int]:
        """Beat rows, status rows and the number of candidates judged. Training passes arrays for the traces."""
        beats = np.empty((len(ticks.values) // 8 + 16, detector.BEAT_COLUMNS))
        statuses = np.empty((len(ticks.values) // detector.STATUS_TICKS + 1, detector.STATUS_COLUMNS))
        n_beats, n_statuses, n_judged = detector.detect(
            self._state, *ticks, self._judge, self._labeller, beats, statuses, judged, labelled
        )
        return beats[:n_beats], statuses[:n_statuses], int(n_judged)


class EcgBeats(Stage):
    def __init__(self, context: Context) -> None:
        settings = context.settings or Settings()
        self._leads = choose_leads(context.channels, settings.leads)
        self._weights = [nets.load_across_leads(task, settings.models) for task in ("qrs", "beat_label")]
        self._paced = context.patient.paced
        self._detector = self._new_detector()
        self._last_s = 0.0

    def _new_detector(self) -> Detector:
        calibrated, (judge, labeller) = [lead.unit != UNCALIBRATED for lead in self._leads], self._weights
        return Detector(self._leads[0].rate_hz, calibrated, judge, labeller, self._paced)

    def warm_up(self) -> None:
        spare = self._new_detector()
        spare.run(spare.front.push(0, np.zeros((2, len(self._leads)))))

    def feed(self, span: Span) -> list[Finding]:
        start, samples = span.samples(self._leads)
        if not len(samples):
            return []
        ticks = self._detector.condition(start, samples)
        beats, statuses, _ = self._detector.run(ticks)
        return self._findings(start / self._leads[0].rate_hz, ticks, beats, statuses)

    def finish(self, span: Span) -> list[Finding]:
        if self._detector.front.next_tick < 0:
            return []
        ticks = self._detector.front.flush()
        # The last value is held for as long as the candidates still waiting need.
        more = ((0, detector.SECOND_LOOK + 1), (0, 0))
        held = Ticks(ticks.first, np.pad(ticks.values, more, "edge"), np.pad(ticks.cuts, more))
        beats, statuses, _ = self._detector.run(held)
        beats = beats[beats[:, detector.POSITION] / TICK_HZ < span.end_s - 0.03]
        return self._findings(span.end_s, ticks, beats, statuses[:0], span.end_s)

    def _findings(
        self, at: float, ticks: Ticks, beats: Array, statuses: Array, end_s: float | None = None
    ) -> list[Finding]:
        known_s = self._detector.front.known_s
        statuses_at = [known_s(tick) for tick in statuses[:, detector.STATUS_TICK].tolist()] if len(statuses) else []
        findings: list[Finding] = [
            Conditioned(at, self._leads, ticks.first, ticks.values, beats, statuses, statuses_at)
        ]
        if len(beats):
            findings.append(BeatDetails(at, beats[:, detector.NOISE], beats[:, detector.P_WAVE]))
            last_s = self._last_s
            for position, tick, gap, label, previous, paced in beats[:, : detector.PACED + 1].tolist():
                t = int(position * (1e5 / TICK_HZ) + 0.5) / 1e5
                rr_ms = None if gap else int((t - last_s) * 1e5 + 0.5) / 100
                beat = Beat(t=t, at=end_s or known_s(tick), label=_LABELS[int(label)], rr_ms=rr_ms, paced=paced > 0)
                if previous >= 0:
                    beat.previous_label = _LABELS[int(previous)]
                findings.append(beat)
                last_s = t
            self._last_s = last_s
        return findings


_LABELS = cast(tuple[Label, ...], tuple(LABELS))


def stages(context: Context) -> list[Stage]:
    return [EcgBeats(context) if context.of_kind(Kind.ECG) else GivenBeats()]
