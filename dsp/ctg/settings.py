"""The table `[analysis.ctg]`."""

from typing import Annotated, Literal

from msgspec import Meta, Struct

MATURE_WEEKS = 32  # a younger fetus accelerates less
_MATURE, _IMMATURE = (15.0, 15.0, 3.5), (10.0, 10.0, 1.0)


class Settings(Struct, forbid_unknown_fields=True):
    guideline: Literal["figo-2015", "nice-ng229", "nichd-2008", "figo-1987"] = "figo-2015"
    baseline: Literal["weighted-median", "trimmed-mean"] = "weighted-median"
    acceleration_bpm: Annotated[float, Meta(ge=8, le=40)] | None = None  # these three follow the weeks unless set
    acceleration_s: Annotated[float, Meta(ge=5, le=120)] | None = None
    acceleration_beats: Annotated[float, Meta(ge=0, le=100)] | None = None
    deceleration_bpm: Annotated[float, Meta(ge=8, le=40)] = 15.0
    deceleration_s: Annotated[float, Meta(ge=5, le=120)] = 15.0
    deceleration_beats: Annotated[float, Meta(ge=0, le=100)] = 4.5
    contraction_rise: Annotated[float, Meta(gt=0, le=100)] = 10.0

    def least_acceleration(self, weeks: float | None) -> tuple[float, float, float]:
        """Its height in bpm, its length in seconds and its area in beats."""
        usual = _IMMATURE if weeks is not None and weeks < MATURE_WEEKS else _MATURE
        given = self.acceleration_bpm, self.acceleration_s, self.acceleration_beats
        bpm, seconds, beats = (default if own is None else own for own, default in zip(given, usual, strict=True))
        return bpm, seconds, beats
