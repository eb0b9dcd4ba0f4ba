"""The table `[analysis.twelve-lead]`."""

from typing import Annotated, Literal

from msgspec import Meta, Struct


class Settings(Struct, forbid_unknown_fields=True):
    window_s: Annotated[float, Meta(ge=10, le=60)] = 20.0
    qtc: Literal["bazett", "fridericia", "framingham", "hodges"] = "fridericia"
    median_beat_s: Annotated[float, Meta(ge=0, le=86400)] = 60.0
    features: bool = False
    model: str | None = None
