"""The table `[analysis.hrv]`."""

from typing import Annotated, Literal

from msgspec import Meta, Struct

Rule = Literal["auto", "labels", "surucu", "bilgin", "none"]
IndexName = Literal[
    "hrv",
    "hrv_long",
    "hrv_wavelet",
    "paf_screening",
    "paf_imminent",
    "vtvf_risk",
    "paf_features",
    "vtvf_features",
    "hrv_surucu",
    "hrv_series",
    "hrv_bilgin",
]


class Settings(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    indices: tuple[IndexName, ...] = ("hrv", "hrv_wavelet", "hrv_long", "paf_screening", "paf_imminent", "vtvf_risk")
    window_s: Annotated[float, Meta(ge=60, le=3600)] = 300.0
    step_s: Annotated[float, Meta(ge=1, le=86400)] = 30.0
    slow_step_s: Annotated[float, Meta(ge=10, le=86400)] = 60.0
    long_step_s: Annotated[float, Meta(ge=10, le=86400)] = 300.0
    cleaning: Rule = "auto"
    bilgin_threshold_ms: Annotated[float, Meta(gt=0, le=1000)] = 50.0
    max_corrected_pct: Annotated[float, Meta(ge=0, le=50)] = 5.0
    detrend_lambda: Annotated[float, Meta(ge=0, le=100_000)] = 0.0
    band_edges_hz: tuple[float, float, float, float] = (0.003, 0.04, 0.15, 0.4)
    welch_segments: Annotated[int, Meta(ge=1, le=15)] = 3
    wavelet: Literal["db4", "db8", "db10", "db16", "db20"] = "db4"
    paf_screening_model: str | None = None
    paf_imminent_model: str | None = None
    vtvf_risk_model: str | None = None

    def __post_init__(self) -> None:
        vlf, lf, hf, top = self.band_edges_hz
        if not 0 <= vlf < lf < hf < top <= 1.5:
            raise ValueError("band_edges_hz must rise from 0 to at most 1.5: the starts of VLF, LF, HF and HF's end")


DEFAULTS = Settings()
