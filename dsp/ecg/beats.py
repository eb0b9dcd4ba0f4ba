"""The `beats` analysis."""

from msgspec import Struct

from dsp.ecg.given import GivenBeats
from dsp.stage import Context, Stage


class Settings(Struct, forbid_unknown_fields=True):
    pass


def stages(context: Context) -> list[Stage]:
    return [GivenBeats()]
