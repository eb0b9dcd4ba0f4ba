"""Which of the devices that name a bed is its monitor, and whether the patient is still the same. No I/O.

One device leads: the one that tells most of the heart. Only its waves are taken, as a second patient's beats would
hide the first one's arrest. Others, such as a ventilator, may add their numbers unless they contradict it.
"""

import math

from devices.hl7.report import Report
from dsp.blocks import Kind

CALM_S = 75.0  # a conflict is over after this long, which is longer than a slow sender's period
DEVICES, PATIENTS = "Two devices send to this bed", "The sender names more than one patient for this bed"

_HEART_RATE = 147842
_ECG = 4  # the highest rank; then come a heart rate, other waves, other numbers, and alerts alone


class Senders:
    def __init__(self) -> None:
        self.leader: object = None
        self.demo = False
        self.changed = False  # the stay is another's; whoever begins a new one clears this
        self.conflict: str | None = None
        self._rank, self._led_s, self._rivalled = 0, -math.inf, False
        self._has_rate = False
        self._patient: bytes | None = None  # of the stay
        self._named: tuple[bytes | None, bool] | None = None  # in the leader's last message
        self._renamed_s = self._conflict_s = -math.inf

    def take(self, report: Report, now_s: float, silent_s: float) -> bool:
        """Returns whether its numbers are of the bed's patient. A leader gives way after `silent_s` without news."""
        kinds = {wave.channel.kind for wave in report.waves}
        has_rate = any(numeric.code == _HEART_RATE for numeric in report.numerics)
        rank = _ECG if kinds & {Kind.ECG, Kind.FHR} else 3 if has_rate else 2 if kinds else len(report.numerics[:1])
        if self.conflict and now_s - self._conflict_s > CALM_S:
            self.conflict = None
        if report.device != self.leader:
            stranger = self._differs(report, self._patient, self.demo)
            rival = stranger or (has_rate and self._has_rate) or rank == self._rank == _ECG
            away = now_s - self._led_s > silent_s
            if not (rank >= self._rank if away else rank > self._rank):
                self._rivalled |= rival
                return not rival
            self.leader, self._has_rate, self._rivalled = report.device, False, False
        elif self._rivalled:  # one that only took the other's place is no conflict
            self.conflict, self._conflict_s, self._rivalled = DEVICES, now_s, False
        self._rank, self._led_s, self._has_rate = max(rank, self._rank), now_s, self._has_rate or has_rate
        self._follow_patient(report, now_s)
        return True

    def _follow_patient(self, report: Report, now_s: float) -> None:
        """A number that is missing, or given late, changes nothing. Nor does one that keeps changing: each new stay
        would begin the analyses anew, and no alarm would ever ripen."""
        if self._named is None:
            self._named, self.demo = (None, report.demo), report.demo
        if self._differs(report, *self._named):
            if now_s - self._renamed_s <= CALM_S:
                self.conflict, self._conflict_s = PATIENTS, now_s
            self._renamed_s = now_s
        self._named = patient, demo = report.patient or self._named[0], report.demo
        self._patient = self._patient or patient
        if (patient, demo) != (self._patient, self.demo) and self.conflict != PATIENTS:
            self._patient, self.demo, self.changed = patient, demo, True

    @staticmethod
    def _differs(report: Report, patient: bytes | None, demo: bool) -> bool:
        return report.demo != demo or bool(report.patient and patient and report.patient != patient)
