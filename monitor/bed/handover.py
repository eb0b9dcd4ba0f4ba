"""What one `Bed` passes to the next: after a restart, or when the next patient is admitted."""

import msgspec
from msgspec import Struct, field

from dsp.blocks import Patient
from dsp.events import Alarm, Note, StayState
from monitor.config.file import Table

HANDOVER = "handover"


class Handover(Struct, kw_only=True, omit_defaults=True):
    stay: StayState = "admitted"
    patient: Patient | None = None  # as admitted; None for the one that the source and the configuration describe
    limits: dict[str, Table] = field(default_factory=dict)  # those changed at the bedside
    unseen: list[Alarm] = field(default_factory=list)  # latching alarms that nobody has acknowledged
    counts: dict[str, int] = field(default_factory=dict)  # so that no alarm id comes twice in a run
    admission: int = 0
    away_s: float | None = None  # after a restart, how long no monitor ran

    def note(self) -> Note:
        """It reaches the bed with the signal, so that it is recorded and a replay begins in the same state."""
        return Note(t=0.0, at=0.0, kind=HANDOVER, text="", values=msgspec.json.decode(msgspec.json.encode(self)))
