"""What a person at a screen can ask of a bed."""

from typing import Annotated, Literal

from msgspec import Meta, Struct

from dsp.blocks import Patient
from monitor.config.file import Weeks

MAX_AUDIO_PAUSE_S = 600

Action = Literal[
    "acknowledge", "pause_audio", "resume_audio", "set_limits", "mark",
    "admit", "standby", "resume", "discharge", "remove",
]  # fmt: skip


class Command(Struct, kw_only=True, forbid_unknown_fields=True, omit_defaults=True):
    """One request. The bed logs it as a `note` event."""

    action: Action
    alarm_id: Annotated[str, Meta(max_length=100)] | None = None  # acknowledge; all alarms if not given
    seconds: Annotated[float, Meta(gt=0, le=MAX_AUDIO_PAUSE_S)] = 120.0  # pause_audio
    limits: dict[str, dict[str, float | bool]] | None = None  # set_limits; by alarm code, with `enabled` too
    text: Annotated[str, Meta(max_length=500)] | None = None  # mark; for a change of the stay, its reason
    by: Annotated[str, Meta(max_length=100)] | None = None  # where it came from, for the log
    sex: Literal["female", "male"] | None = None  # admit, as are the next three
    age: Annotated[float, Meta(ge=0, le=130)] | None = None  # years
    paced: bool | None = None
    weeks: Weeks | None = None  # of gestation

    @property
    def patient(self) -> Patient:
        return Patient(self.sex, self.age, bool(self.paced), self.weeks)
