"""The table `[analysis.ctg]`."""

from typing import Annotated, Literal

from msgspec import Meta, Struct


class Settings(Struct, forbid_unknown_fields=True):
    guideline: Literal["figo-2015", "nice-ng229", "nichd-2008", "figo-1987"] = "figo-2015"
    baseline: Literal["weighted-median", "trimmed-mean"] = "weighted-median"
    acceleration_bpm: Annotated[float, Meta(ge=8, le=40)] = 15.0
    acceleration_s: Annotated[float, Meta(ge=5, le=120)] = 15.0
    acceleration_beats: Annotated[float, Meta(ge=0, le=100)] = 3.5
    deceleration_bpm: Annotated[float, Meta(ge=8, le=40)] = 15.0
    deceleration_s: Annotated[float, Meta(ge=5, le=120)] = 15.0
    deceleration_beats: Annotated[float, Meta(ge=0, le=100)] = 4.5
    contraction_rise: Annotated[float, Meta(gt=0, le=100)] = 10.0
