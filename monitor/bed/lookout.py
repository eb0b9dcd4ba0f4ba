"""Looks for a patient on a bed that nobody watches.

Loose leads give a flat line, noise or nothing, so the want of beats proves nobody there. A patient is shown by a valid
rate, by a rhythm that only a heart can make, or by what the device itself has found.
"""

import math
from collections import deque
from typing import NamedTuple

from dsp.blocks import Batch
from dsp.events import Beat, Index
from dsp.stage import Condition, Finding
from monitor.bed.bed import Bed
from monitor.bed.recent import KEPT_S

PROOFS = 8  # seconds with a valid rate, out of the last KEPT_S; handling the leads can mimic a few beats
LETHAL_S = 3.0  # and so can it mimic a lethal rhythm, for a moment
GONE_S = 8.0  # without a rate for this long, the patient has left; a rate takes half of it to appear
LEAVING_S = 30.0  # a patient who is still connected this long after the command is watched again

_ANALYSES = ("beats", "afib", "rhythm", "ctg", "vitals")
_SIGNS = {"hr": "bpm", "fhr": "bpm", "pulse": "bpm", "spo2": "percent", "respiration": "rate_per_min"}
_DEVICE_SIGNS = ("hr_bpm", "pulse_bpm", "spo2_percent")
_RATE_LAG_S = 2.0  # the beats behind a first rate
_LETHAL = ("vfib", "vtach", "no_capture")


class Sign(NamedTuple):
    since_s: float
    reason: str


class Lookout:
    def __init__(self, bed: Bed, start_s: float) -> None:
        self._pipeline, self._start_s = bed.pipeline(start_s, _ANALYSES), start_s
        self._by_beats = "rhythm" not in bed.analyses  # then there is no heart rate
        self._proofs: deque[int] = deque(maxlen=PROOFS)
        self._gone = False
        self._lethal: Condition | None = None  # as first seen
        self._alerts: dict[str | None, Condition] = {}  # the device's grave ones that have begun since

    def feed(self, batch: Batch) -> Sign | None:
        sign = None
        for finding in self._pipeline.feed(batch):
            if self._proves(finding) and (second := math.floor(finding.at)) not in self._proofs:
                self._gone |= second - (self._proofs[-1] if self._proofs else self._start_s) > GONE_S
                self._proofs.append(second)
                enough = len(self._proofs) == PROOFS and second - self._proofs[0] < KEPT_S
                if enough and (self._gone or second >= self._start_s + LEAVING_S):
                    breathes = type(finding) is Index and finding.name == "respiration"
                    sign = Sign(
                        self._proofs[0] - _RATE_LAG_S, "breathing is seen" if breathes else "a heartbeat is seen"
                    )
        sign = self._by_the_device(batch) or sign
        standing = self._pipeline.standing()
        self._lethal = lethal = next((self._lethal or each for each in standing if each.code in _LETHAL), None)
        if lethal and batch.end_s >= lethal.at + LETHAL_S:
            return Sign(lethal.at if lethal.t is None else lethal.t, "a lethal rhythm is seen")
        if any(condition.code == "stage_failed" for condition in standing):
            return Sign(batch.end_s, "an analysis has failed, so a patient could be missed")
        return sign

    def _by_the_device(self, batch: Batch) -> Sign | None:
        """Its numbers may come only once a minute, and it has checked them, so one is enough."""
        for finding in batch.findings:
            if type(finding) is Condition and finding.code == "device_alert":
                if finding.present and (finding.priority, finding.category) == ("high", "physiological"):
                    self._alerts.setdefault(finding.channel, finding)
                else:
                    self._alerts.pop(finding.channel, None)
            elif type(finding) is Index and finding.name == "device" and finding.at >= self._start_s + LEAVING_S:
                about = {key: (finding.details or {}).get(key, {}) for key in _DEVICE_SIGNS if finding.values.get(key)}
                if any(not (each.get("measured") or each.get("questionable")) for each in about.values()):
                    return Sign(finding.at, "the device measures a patient")
        began_s = min((alert.at for alert in self._alerts.values()), default=math.inf)
        return Sign(began_s, "the device gives a grave alert") if batch.end_s >= began_s + LETHAL_S else None

    def _proves(self, finding: Finding) -> bool:
        if type(finding) is Index:  # a rate of 0 is a flat line
            return finding.validity == "valid" and bool(finding.values.get(_SIGNS.get(finding.name, "")))
        return self._by_beats and type(finding) is Beat
