"""Turns each window of ECG into events."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from msgspec import Struct, structs

from dsp import models
from dsp.blocks import INSTANT_S, TWELVE_LEADS, Array, Channel, Patient
from dsp.events import Index
from dsp.stage import Finding
from dsp.twelve_lead import features, leads, lvh, measure, network
from dsp.twelve_lead.median import RATE_HZ, MedianBeat, NoBeat, between, median_beat
from dsp.twelve_lead.reading import WIDE_MS, Reading, holding, read
from dsp.twelve_lead.settings import Settings
from dsp.twelve_lead.watch import Advisory, LongQt
from dsp.twelve_lead.waves import Waves

STALE_S = 8.0  # a median beat whose newest beat is older than this is history
_DOUBT_MS = 30.0
_DOUBT_AT_LIMIT_MS = 25.0
_FAST_BPM, _TOO_FAST_BPM = 120.0, 150.0
_NO_INTERVALS = dict.fromkeys(measure.intervals(Waves(None, None, None, 0, 0, 0, None, None, None), 1, "", {}))


class Window(Struct):
    """Samples (a column a lead) from `start_s` to `end_s`, and the time, label and interval of each beat in them."""

    samples: Array
    rate_hz: float
    start_s: float
    end_s: float
    beats: Sequence[tuple[float, str, float | None]]

    def median_beat(self) -> MedianBeat:
        x = np.ascontiguousarray(self.samples.T)
        times_s = np.array([t for t, _, _ in self.beats], float) - self.start_s
        labels, rr_ms = np.array([beat[1] for beat in self.beats]), np.array([beat[2] for beat in self.beats], float)
        beat = median_beat(x, self.rate_hz, times_s, labels, rr_ms)
        beat.centres_s += self.start_s
        if beat.centres_s[-1] < self.end_s - STALE_S:
            raise NoBeat(f"no beat of the usual shape in the last {STALE_S:g} s")
        return beat


def _index(name: str, at: float, values: dict[str, Any], doubts: Sequence[str], **more: Any) -> Index:
    reason = "; ".join(doubts) or None
    return Index(
        t=at, at=at, name=name, values=values, validity="questionable" if doubts else "valid", reason=reason, **more
    )


def _unavailable(name: str, at: float, values: dict[str, Any], reason: str) -> Index:
    return Index(t=at, at=at, name=name, values=dict(values), validity="unavailable", reason=reason)


def _interval_doubts(reading: Reading) -> list[str]:
    has_t = reading.waves.t_end_ms is not None
    own = {
        "no T wave can be measured": not has_t,
        "the end of the T wave is unclear": has_t and reading.t_doubt_ms > _DOUBT_MS,
        f"over {_FAST_BPM:g} bpm the T wave runs into the next P wave": 60000 / reading.beat.rr_ms > _FAST_BPM,
        "a wide QRS lengthens QT": (reading.intervals["qrs_ms"] or 0) >= WIDE_MS,
    }
    return [*reading.doubts, *holding(own)]


def _decides(reading: Reading, limit_ms: float) -> bool:
    """Whether a QT counts for the alarm. The further it is from the limit, the less clear its end has to be."""
    qtc_ms = reading.intervals["qtc_ms"]
    if qtc_ms is None or 60000 / reading.beat.rr_ms > _TOO_FAST_BPM:
        return False
    return reading.t_doubt_ms <= _DOUBT_AT_LIMIT_MS + abs(qtc_ms - limit_ms) / 2


def _drawing(reading: Reading) -> dict[str, Any]:
    """The median beats, at half their rate if that loses nothing."""
    every = 2 if reading.beat.source_hz <= RATE_HZ / 2 else 1
    span = between(*reading.beat.span_ms)
    calibrated = bool(reading.leads_mv)
    waves = reading.leads_mv if calibrated else reading.shapes
    decimals = 3 if calibrated else 3 - math.floor(math.log10(max(np.ptp(wave) for wave in waves.values())))
    return {
        "rate_hz": RATE_HZ / every,
        "start_ms": reading.beat.span_ms[0],
        "unit": "mV" if calibrated else "uncalibrated",
        "beats": len(reading.beat.centres_s),
        "leads": {name: wave[span][::every].round(decimals).tolist() for name, wave in waves.items()},
    }


class Reporter:
    """Keeps what one window's events need to know of earlier ones, so windows come in order."""

    def __init__(self, channels: Sequence[Channel], patient: Patient, settings: Settings, restarted: bool) -> None:
        self._channels, self._patient, self._settings = channels, patient, settings
        self._weights = models.shipped(network.TASK).arrays
        self._model = models.for_task(lvh.TASK, features.OFFERED, settings.model)
        self._long_qt, self._advisory = LongQt(restarted), Advisory(self._model.card.threshold)
        self._draw_s = 0.0
        self._uncalibrated = [leads.usual_name(channel.name) for channel in channels if channel.unit != "mV"]
        in_mv = {leads.usual_name(channel.name): np.zeros(1) for channel in channels if channel.unit == "mV"}
        self._offered = list(leads.complete(in_mv)[0])
        self._no_amplitudes = dict.fromkeys(measure.amplitude_names((*self._offered, *self._uncalibrated)))

    def report(self, window: Window, limit_ms: float, last: bool = False) -> Iterator[Finding]:
        at = window.end_s
        draw = self._settings.median_beat_s > 0 and (last or at >= self._draw_s - INSTANT_S)
        try:
            reading = read(window.median_beat(), self._channels, self._weights, self._settings.qtc)
        except NoBeat as error:
            yield _unavailable("intervals", at, _NO_INTERVALS, str(error))
            yield _unavailable("amplitudes", at, self._no_amplitudes, str(error))
            index = _unavailable("lvh", at, lvh.NOTHING, self._lacking(self._offered) or str(error))
            yield index
            if draw:
                yield _unavailable("median_beat", at, dict.fromkeys(Waves.__struct_fields__), str(error))
            yield from self._advisory.update(index)
            yield from self._long_qt.update(at, None, limit_ms)
            return
        yield _index("intervals", at, dict(reading.intervals), _interval_doubts(reading))
        yield self._amplitudes(at, reading)
        yield from self._hypertrophy(at, reading)
        if draw:
            self._draw_s = at + self._settings.median_beat_s
            marks = {name: ms if ms is None else round(ms, 1) for name, ms in structs.asdict(reading.waves).items()}
            yield _index("median_beat", at, marks, reading.doubts, details=_drawing(reading))
        yield from self._long_qt.update(at, reading.intervals if _decides(reading, limit_ms) else None, limit_ms)

    def _lacking(self, present: Sequence[str]) -> str | None:
        """Why these leads are not the twelve."""
        lacking = [lead for lead in TWELVE_LEADS if lead not in present]
        groups = {
            "uncalibrated": [lead for lead in lacking if lead in self._uncalibrated],
            "unreadable": [lead for lead in lacking if lead in self._offered],
            "missing": [lead for lead in lacking if lead not in self._offered and lead not in self._uncalibrated],
        }
        return "; ".join(f"{why}: {', '.join(names)}" for why, names in groups.items() if names) or None

    def _amplitudes(self, at: float, reading: Reading) -> Index:
        if not reading.leads_mv:
            reason = "no lead is readable" if self._offered else "the signal is uncalibrated"
            return _unavailable("amplitudes", at, self._no_amplitudes, reason)
        return _index(
            "amplitudes", at, self._no_amplitudes | reading.amplitudes, reading.doubts + reading.voltage_doubts
        )

    def _hypertrophy(self, at: float, reading: Reading) -> Iterator[Finding]:
        if lacking := self._lacking(list(reading.leads_mv)):
            monitoring = len(self._channels) <= 2  # such leads are seldom where the criteria need them
            values = lvh.NOTHING if monitoring else lvh.assess(reading, self._patient, self._model, None)[0]
            index = _unavailable("lvh", at, values, lacking)
        else:
            inputs, doubts = lvh.model_inputs(reading, self._patient), lvh.doubts(reading, self._patient)
            values, details = lvh.assess(reading, self._patient, self._model, inputs)
            index = _index("lvh", at, values, doubts, details=details)
            if self._settings.features:
                yield _index("lvh_features", at, inputs, doubts)
        yield index
        yield from self._advisory.update(index)
