"""Pacing spikes that no beat follows."""

import statistics
from collections import deque
from itertools import pairwise

from dsp.stage import Finding, Flag

ANSWER_S = (-0.05, 0.35)  # a beat this near to a spike is its response, also to an atrial one
JUDGED_S = 1.3  # by then that beat would have been found
SPIKES, SPIKES_IN_ASYSTOLE = 4, 3  # so many in a row without a response are a failure to capture
PACE_S = (0.35, 2.1)  # if they come at a pacemaker's pace: 30 to 170 a minute
UNEVEN = 0.2  # and as evenly as this; a missed one may double an interval
OVER_S = 6.0  # it is over without a spike for this long


class Capture:
    """Where no pacemaker is known, it speaks only during asystole."""

    def __init__(self, paced: bool) -> None:
        self._paced, self._flag = paced, Flag("no_capture")
        self._beats_s: deque[float] = deque(maxlen=8)
        self._waiting_s: deque[float] = deque()
        self._bare_s: deque[float] = deque(maxlen=SPIKES)
        self._answered = 0

    @property
    def failing(self) -> bool:
        return self._flag.present

    def beat(self, t: float) -> None:
        self._beats_s.append(t)

    def look(self, at: float, spike_s: float, asystole: bool, found: list[Finding]) -> None:
        waiting, bare = self._waiting_s, self._bare_s
        if spike_s >= 0:
            waiting.append(spike_s)
        while waiting and at - waiting[0] > JUDGED_S:
            spike_s = waiting.popleft()
            if any(ANSWER_S[0] < t - spike_s < ANSWER_S[1] for t in self._beats_s):
                self._answered += 1  # once may be chance, beside an escape rhythm
            elif not bare or spike_s - bare[-1] > PACE_S[0]:
                bare.append(spike_s)
                self._answered = 0
        if bare and (self._answered > (self._flag.present or asystole) or at - bare[-1] > OVER_S):
            bare.clear()
            found += self._flag.set(False, at)
        if (
            not self._flag.present
            and len(bare) >= (SPIKES_IN_ASYSTOLE if asystole else SPIKES)
            and (asystole or self._paced)
        ):
            intervals_s = [b - a for a, b in pairwise(bare)]
            pace_s = statistics.median_low(intervals_s)
            even = all(abs(each / pace_s - round(each / pace_s)) < UNEVEN for each in intervals_s)
            if even and pace_s < PACE_S[1]:
                found += self._flag.set(True, at, bare[0], spikes=len(bare), per_min=round(60 / pace_s))
