"""The published figures for pulse, pressure, breathing and SpO2. They come from rules, so nothing is trained.

Every second patient is held out: the rules were shaped on the others, who have all of BIDMC's arterial lines.
"""

from collections import Counter
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import wfdb
from scipy import signal

from devices.arrays import Samples
from dsp.blocks import Array
from dsp.events import Alarm, Event, Index
from monitor.lab import databases
from monitor.lab.metrics import auc, share
from monitor.offline.analyze import analyze

_SAME_PATIENT = {7: 6, 8: 6, 9: 6, 21: 20, 22: 20, 23: 20, 39: 38}  # in BIDMC
_WITHIN = {"breathing": 2, "pulse": 5}  # a minute; pressures within 3 mmHg
_STOP_S = (120, 180)
_ARTEFACTS = (0.1, 0.5, 1.0)  # the heartbeat in a still chest, as a share of the breathing's SD
_NOISE_HZ = {"white": 20.0, "slow": 1.0, "pulse_band": 4.0}
_FLAT_S, _QUIET_S = 60, 100  # a pulse wave is stopped at the first; the monitor's alarm has not begun at the second


class _Record(NamedTuple):
    path: Path
    rate_hz: float
    waves: dict[str, Array]
    units: dict[str, str]

    @classmethod
    def read(cls, path: Path) -> "_Record":
        r = wfdb.rdrecord(str(path))
        names = [name.strip(" ,") for name in r.sig_name]
        return cls(path, r.fs, dict(zip(names, r.p_signal.T, strict=True)), dict(zip(names, r.units, strict=True)))

    def events(self, names: Iterable[str], only: str = "vitals", end_s: float = 1e9, **changed: Array) -> list[Event]:
        names = [name for name in names if name in self.waves]
        x = np.column_stack([(self.waves | changed)[name][: round(end_s * self.rate_hz)] for name in names])
        source = Samples(x, rate_hz=self.rate_hz, unit=[self.units[name] for name in names], names=names)
        return analyze(source, only=only, strict=True)


def _valid(events: Sequence[Event], name: str, key: str, seconds: Array) -> Array:
    given = {e.at: e.values[key] for e in events if type(e) is Index and e.name == name and e.validity == "valid"}
    return np.array([given.get(t) for t in seconds.tolist()], float)


def _starts(events: Sequence[Event]) -> list[Alarm]:
    return [event for event in events if type(event) is Alarm and event.phase == "start"]


def _agreement(found: list[Array], wanted: list[Array], within: float) -> dict[str, Any]:
    ours, reference = np.concatenate(found), np.concatenate(wanted)
    error = np.abs(ours - reference)[np.isfinite(reference)]
    given = error[np.isfinite(error)]
    return {
        "windows": len(error),
        "valid_pct": round(100 * len(given) / len(error), 1),
        f"of_those_within_{within:g}_pct": round(100 * share(given <= within), 1),
        "mean_error": round(float(given.mean()), 2),
    }


def _per_hour(codes: Counter[str], hours: float) -> dict[str, float]:
    return {"hours": round(hours, 1)} | {code: round(n / hours, 2) for code, n in sorted(codes.items())}


def _delays(delays_s: list[float]) -> dict[str, Any]:
    caught = [s for s in delays_s if s < np.inf]
    return {"alarmed": len(caught), "of": len(delays_s), "median_s": np.median(caught or [np.nan])} | {
        "longest_s": max(caught, default=np.nan)
    }


def _first(events: Sequence[Event], codes: Sequence[str], after_s: float) -> float:
    return min((a.at - after_s for a in _starts(events) if a.code in codes and a.at > after_s), default=np.inf)


def _marked_rate(record: Path, ends_s: Array) -> Array:
    """The mean of the two people's rates over 32 s, where they agree within 2 a minute."""
    times_s, _, notes = databases.marks(record, "breath")
    rates = []
    for person in sorted(set(notes.values())):
        own_s = times_s[[k for k, note in notes.items() if note == person]]
        first, stop = np.searchsorted(own_s, [ends_s - 32, ends_s], "right")
        span_s = own_s[np.maximum(stop - 1, 0)] - own_s[np.minimum(first, len(own_s) - 1)]
        rates.append(np.where(stop - first > 2, 60 * (stop - first - 1) / np.maximum(span_s, 1e-9), np.nan))
    return np.where(np.ptp(rates, axis=0) <= 2, np.mean(rates, axis=0), np.nan)


def _still(record: _Record, size: float) -> Array:
    resp, rows = record.waves["RESP"].copy(), slice(*(round(t * record.rate_hz) for t in _STOP_S))
    heart = signal.sosfiltfilt(signal.butter(2, 0.6, "high", fs=record.rate_hz, output="sos"), record.waves["PLETH"])
    resp[rows] = np.median(resp) + size * resp.std() * heart[rows] / heart[rows].std()
    return resp


def _bidmc(records: Sequence[_Record]) -> dict[str, Any]:
    ends_s, codes = np.arange(32.0, 480, 8), Counter[str]()
    found: dict[str, list[Array]] = {key: [] for key in ("breathing", "pulse", "mean", "systolic", "diastolic")}
    wanted: dict[str, list[Array]] = {key: [] for key in found}
    stops: dict[str, list[float]] = {}
    for record in records:
        events = record.events(record.waves)
        codes.update(alarm.code for alarm in _starts(record.events(record.waves, "rhythm,vitals")))
        found["breathing"].append(_valid(events, "respiration", "rate_per_min", ends_s))
        wanted["breathing"].append(_marked_rate(record.path, ends_s))
        found["pulse"].append(_valid(events, "pulse", "bpm", ends_s))
        wanted["pulse"].append(_Record.read(Path(f"{record.path}n")).waves["HR"][ends_s.astype(int)])
        if (abp := record.waves.get("ABP")) is not None:
            windows = [abp[round((end - 8) * record.rate_hz) : round(end * record.rate_hz)] for end in ends_s]
            wanted["mean"].append(np.mean(windows, axis=1))
            for key, side in (("systolic", 1), ("diastolic", -1)):
                turns = (signal.find_peaks(side * x, prominence=np.ptp(x) / 3)[0] for x in windows)
                wanted[key].append(
                    np.array([x[k].mean() if len(k) else np.nan for x, k in zip(windows, turns, strict=True)])
                )
            for key in ("mean", "systolic", "diastolic"):
                found[key].append(_valid(events, "pressure", f"{key}_mmhg", ends_s))
        for size in _ARTEFACTS:
            for how, names in (("with_pleth", ("RESP", "PLETH")), ("alone", ("RESP",))):
                stopped = record.events(names, end_s=_STOP_S[1], RESP=_still(record, size))
                stops.setdefault(f"{how}_artefact_{size:g}", []).append(_first(stopped, ["no_breath"], _STOP_S[0]))
    return {
        "records": len(records),
        **{key: _agreement(found[key], wanted[key], _WITHIN.get(key, 3)) for key in found if found[key]},
        "stopped_breathing": {key: _delays(delays_s) for key, delays_s in stops.items()},
        "alarms_per_h": _per_hour(codes, len(records) * 8 / 60),
    }


def _noisy(record: _Record, name: str, top_hz: float, random: np.random.Generator) -> Array:
    """The pulse gives way to noise of its own size, as when a monitor turns up the gain of a flat line."""
    wave, first = record.waves[name].copy(), round(_FLAT_S * record.rate_hz)
    noise = signal.sosfilt(signal.butter(2, top_hz, fs=record.rate_hz, output="sos"), random.standard_normal(len(wave)))
    wave[first:] = np.nanmean(wave[:first]) + np.nanstd(wave[:first]) * noise[first:] / noise.std()
    return wave


def _intensive_care(records: Sequence[_Record]) -> dict[str, Any]:
    """The pulse against our heart rate before the monitor's alarm, and pulse waves alone that stop."""
    seconds, random = np.arange(16.0, _QUIET_S, 4), np.random.default_rng(0)
    found: dict[str, list[Array]] = {"PLETH": [], "ABP": []}
    wanted: dict[str, list[Array]] = {"PLETH": [], "ABP": []}
    beside, alone = Counter[str](), Counter[str]()
    delays: dict[str, list[float]] = {key: [] for key in _NOISE_HZ}
    shown: dict[str, list[Array]] = {key: [] for key in _NOISE_HZ}
    for record in records:
        name = next(name for name in found if name in record.waves)
        events = record.events(record.waves, "rhythm,vitals", _QUIET_S)
        found[name].append(_valid(events, "pulse", "bpm", seconds))
        wanted[name].append(np.where((hr := _valid(events, "hr", "bpm", seconds)) > 0, hr, np.nan))
        beside.update(a.code for a in _starts(events) if a.code.endswith("_lost") or a.code.startswith("pressure"))
        events = record.events([name], end_s=_QUIET_S)
        alone.update(alarm.code for alarm in _starts(events))
        if name == "PLETH" and not _starts(events):
            for key, top_hz in _NOISE_HZ.items():
                events = record.events([name], PLETH=_noisy(record, name, top_hz, random))
                delays[key].append(_first(events, ["pulse_lost"], _FLAT_S))
                shown[key].append(np.isfinite(_valid(events, "pulse", "bpm", np.arange(_FLAT_S + 5.0, 120))))
    hours = len(records) * _QUIET_S / 3600
    return {
        "records": len(records),
        **{f"pulse_from_{name.lower()}": _agreement(found[name], wanted[name], 5) for name in found if found[name]},
        "alarms_per_h_beside_the_ecg": _per_hour(beside, hours),
        "alarms_per_h_of_the_wave_alone": _per_hour(alone, hours),
        "pleth_turns_to_noise": {
            key: _delays(delays[key]) | {"seconds_with_a_valid_pulse_pct": round(100 * np.mean(shown[key]), 2)}
            for key in _NOISE_HZ
            if shown[key]
        },
    }


def _nights(paths: Sequence[Path]) -> dict[str, Any]:
    odi, codes, hours = [], {True: Counter[str](), False: Counter[str]()}, {True: 0.0, False: 0.0}
    ill = np.array([not path.name.startswith("C") for path in paths])
    for path, patient in zip(paths, ill.tolist(), strict=True):
        events = _Record.read(path).events(["SpO2"])
        odi.append(next(e for e in reversed(events) if type(e) is Index and e.name == "oximetry").values["odi3_per_h"])
        codes[patient].update(alarm.code for alarm in _starts(events))
        hours[patient] += events[-1].at / 3600
    return {
        "nights": len(paths),
        "odi3_auc": round(auc(ill, np.array(odi)), 3),
        "median_odi3_per_h": {"patients": np.median(np.array(odi)[ill]), "controls": np.median(np.array(odi)[~ill])},
        "patients_alarms_per_h": _per_hour(codes[True], hours[True]),
        "controls_alarms_per_h": _per_hour(codes[False], hours[False]),
    }


def part(data: Path, held_out: bool) -> dict[str, Any]:
    paths = databases.records(data, "bidmc", "bidmc[0-9][0-9]")
    patients = [_SAME_PATIENT.get(int(path.name[-2:]), int(path.name[-2:])) for path in paths]
    chosen = sorted(set(patients))[held_out::2]
    return {
        "bidmc": _bidmc([_Record.read(path) for path, who in zip(paths, patients, strict=True) if who in chosen]),
        "challenge_2015": _intensive_care([*map(_Record.read, databases.records(data, "challenge-2015")[held_out::2])]),
    }


def validate(data: Path) -> dict[str, Any]:
    nights = _nights(databases.records(data, "hugcdn-spo2"))
    return {"held_out": part(data, True), "development": part(data, False), "hugcdn": nights}
