"""Looks for a patient on a bed that nobody watches.

Loose leads give a flat line, noise or nothing, so the want of beats proves nobody there. A patient is shown by a valid
rate, or by a rhythm that only a heart can make.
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
        standing = self._pipeline.standing()
        self._lethal = lethal = next((self._lethal or each for each in standing if each.code in _LETHAL), None)
        if lethal and batch.end_s >= lethal.at + LETHAL_S:
            return Sign(lethal.at if lethal.t is None else lethal.t, "a lethal rhythm is seen")
        if any(condition.code == "stage_failed" for condition in standing):
            return Sign(batch.end_s, "an analysis has failed, so a patient could be missed")
        return sign

    def _proves(self, finding: Finding) -> bool:
        if type(finding) is Index:  # a rate of 0 is a flat line
            return finding.validity == "valid" and bool(finding.values.get(_SIGNS.get(finding.name, "")))
        return self._by_beats and type(finding) is Beat
