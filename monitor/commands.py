"""What a person at a screen can ask of a bed."""

from typing import TYPE_CHECKING, Annotated, Literal, Protocol

from msgspec import Meta, Struct

from dsp.events import Status

if TYPE_CHECKING:
    from collections.abc import Collection

    from monitor.bus import Subscription

MAX_AUDIO_PAUSE_S = 600


class Command(Struct, kw_only=True, forbid_unknown_fields=True, omit_defaults=True):
    """One request. The bed logs it as a `note` event."""

    action: Literal["acknowledge", "pause_audio", "resume_audio", "set_limits", "mark"]
    alarm_id: Annotated[str, Meta(max_length=100)] | None = None  # acknowledge; all alarms if not given
    seconds: Annotated[float, Meta(gt=0, le=MAX_AUDIO_PAUSE_S)] = 120.0  # pause_audio
    limits: dict[str, dict[str, float | bool]] | None = None  # set_limits; by alarm code, with `enabled` too
    text: Annotated[str, Meta(max_length=500)] | None = None  # mark
    by: Annotated[str, Meta(max_length=100)] | None = None  # where it came from, for the log


class Ward(Protocol):
    """Beds to watch, in this process or behind a broker."""

    def subscribe(self, *types: str, beds: "Collection[str] | None" = None) -> "Subscription": ...

    def statuses(self) -> list[Status]: ...

    async def command(self, bed: str, command: Command) -> None:
        """Raises InputError if the command is refused."""
