"""The voltage criteria for left ventricular hypertrophy.

No criterion falls when an input rises. So trying a missing input at 0 and at infinity tells whether it matters.
"""

from collections.abc import Mapping
from typing import Any

from dsp.blocks import TWELVE_LEADS

LEADS = tuple(lead.lower() for lead in TWELVE_LEADS)
SIGNS = ("strain", "left_atrium", "left_axis", "late_peak")  # of Romhilt and Estes; 0 where absent
INPUTS = (*(f"{wave}_{lead}_mv" for wave in "rs" for lead in LEADS), "qrs_ms", *SIGNS)
SEXES = ("female", "male")

SOKOLOW_LYON_MV = 3.5
CORNELL_MV = {"female": 2.0, "male": 2.8}
CORNELL_PRODUCT_MV_MS = 244.0
CORNELL_PRODUCT_ADDED_MV = {"female": 0.8, "male": 0.0}
PEGUERO_LO_PRESTI_MV = {"female": 2.3, "male": 2.8}
ROMHILT_ESTES_POINTS = 5
CRTA_MV = (1.3, 2.5, 2.0, 1.4, 2.5, 3.5)
REC_CRTA_MV = 3.0
WEIGHTED_SUM_MV = {"female": 7.5, "male": 10.5}
WEIGHT = 0.5


def _exact(value: float) -> float:
    """Without binary rounding error, which would lift a sum that equals a limit over it."""
    return round(value, 6)


def _romhilt_estes(x: Mapping[str, float], r: Mapping[str, float], s: Mapping[str, float]) -> int:
    """The points for a patient who takes no digitalis."""
    limb_mv = max(wave[lead] for wave in (r, s) for lead in LEADS[:6])
    tall = limb_mv >= 2.0 or max(s["v1"], s["v2"], r["v5"], r["v6"]) >= 3.0
    signs = ((3, tall), (3, x["strain"]), (3, x["left_atrium"]), (2, x["left_axis"]), (1, x["late_peak"]))
    return sum(points for points, present in signs if present) + (x["qrs_ms"] >= 90)


def criteria(x: Mapping[str, float], sex: str, weight: float = WEIGHT) -> dict[str, Any]:
    """Each criterion's measure and verdict, from a value for each of INPUTS."""
    r, s = ({lead: x[f"{wave}_{lead}_mv"] for lead in LEADS} for wave in "rs")
    left_mv, tallest_mv = max(r["v5"], r["v6"]), max(r["v4"], r["v5"], r["v6"])
    sokolow_mv, cornell_mv = _exact(s["v1"] + left_mv), _exact(r["avl"] + s["v3"])
    product = _exact((cornell_mv + CORNELL_PRODUCT_ADDED_MV[sex]) * x["qrs_ms"])
    gubner_mv, peguero_mv = _exact(r["i"] + s["iii"]), _exact(max(s.values()) + s["v4"])
    crta_mv = (r["avl"], gubner_mv, r["avf"], s["avr"], tallest_mv, _exact(max(s["v1"], s["v2"]) + left_mv))
    crta = [measure > limit for measure, limit in zip(crta_mv, CRTA_MV, strict=True)]
    rec_mv = _exact(s["iii"] + max(s["v1"], s["v2"], s["v3"], tallest_mv))
    sum_mv = _exact(r["v5"] + r["v6"] + s["iii"] + weight * (s["v1"] + s["v2"] + s["v3"] + r["v4"] + r["avf"]))
    points = _romhilt_estes(x, r, s)
    return {
        "sokolow_lyon_mv": sokolow_mv,
        "cornell_mv": cornell_mv,
        "cornell_product_mv_ms": product,
        "gubner_mv": gubner_mv,
        "peguero_lo_presti_mv": peguero_mv,
        "romhilt_estes_points": points,
        **{f"crta{k}_mv": measure for k, measure in enumerate(crta_mv, 1)},
        "crta_count": sum(crta),
        "rec_crta_mv": rec_mv,
        "weighted_sum_mv": sum_mv,
        "sokolow_lyon": sokolow_mv > SOKOLOW_LYON_MV,
        "cornell": cornell_mv > CORNELL_MV[sex],
        "cornell_product": product > CORNELL_PRODUCT_MV_MS,
        "gubner": crta[1],
        "peguero_lo_presti": peguero_mv >= PEGUERO_LO_PRESTI_MV[sex],
        "romhilt_estes": points >= ROMHILT_ESTES_POINTS,
        **{f"crta{k}": met for k, met in enumerate(crta, 1)},
        "rec_crta": rec_mv > REC_CRTA_MV or crta[0],
        "weighted_sum": sum_mv > WEIGHTED_SUM_MV[sex] if sex == "female" else sum_mv >= WEIGHTED_SUM_MV[sex],
    }
