"""The Mamdani system for hypertrophy: and is the minimum, or the maximum, and outputs are centroids.

With steps for memberships it is the thesis's system. The graded one slopes each step around the same limit.
"""

from collections.abc import Mapping
from typing import Any, Literal

import numpy as np
from msgspec import Struct

from dsp.twelve_lead import criteria

SLOPE = 0.2  # a graded membership rises from this share below its limit to this share above


class Above(Struct, frozen=True):
    """The fuzzy set of values over a limit, which may depend on sex. It has no upper end."""

    input: str
    limit: float | Mapping[str, float]
    inclusive: bool = False

    def membership(self, value: float, sex: str, slope: float) -> float:
        limit = self.limit if isinstance(self.limit, float) else self.limit[sex]
        if slope:
            return min(max(0.5 + (value - limit) / (2 * slope * limit), 0.0), 1.0)
        return float(value >= limit if self.inclusive else value > limit)


class Rule(Struct, frozen=True):
    """If the terms (sets, or "not" and a set) hold, then the output set."""

    joint: Literal["and", "or"]
    terms: tuple[str, ...]
    then: str

    def __str__(self) -> str:
        return f"if {f' {self.joint} '.join(self.terms)} then {self.then}"


SETS = {
    "sokolow_lyon": Above("sokolow_lyon_mv", criteria.SOKOLOW_LYON_MV),
    "cornell": Above("cornell_mv", criteria.CORNELL_MV),
    "crta1": Above("crta1_mv", criteria.CRTA_MV[0]),
    "rec_crta_sum": Above("rec_crta_mv", criteria.REC_CRTA_MV),
    "five_crta": Above("crta_count", 4.5),
    "mv_female": Above("weighted_sum_mv", criteria.WEIGHTED_SUM_MV["female"]),
    "mv_male": Above("weighted_sum_mv", criteria.WEIGHTED_SUM_MV["male"], inclusive=True),
}
RULES = (
    Rule("or", ("cornell", "rec_crta_sum", "crta1"), "e1"),
    Rule("and", ("cornell", "sokolow_lyon", "five_crta"), "e2"),
    Rule("and", ("female", "mv_female"), "female_lvh"),
    Rule("and", ("male", "mv_male"), "male_lvh"),
    Rule("and", ("female", "not mv_female"), "normal"),
    Rule("and", ("male", "not mv_male"), "normal"),
)
# Each output's sets, as the ranges that they cover.
OUTPUTS = {
    "e1": {"e1": (0.0, 1.0)},
    "e2": {"e2": (0.0, 1.0)},
    "mv": {"female_lvh": (0.0, 1.0), "normal": (1.5, 2.5), "male_lvh": (3.0, 4.0)},
}
DIAGNOSIS = (("female_lvh", "e1"), ("male_lvh", "e1"), ("e2",))  # hypertrophy, if all of one row have fired


class Inference(Struct):
    strengths: list[float]  # of each rule
    fired: dict[str, float]  # of each output set

    @property
    def grade(self) -> float:
        return max(min(self.fired[name] for name in row) for row in DIAGNOSIS)

    def centroids(self) -> dict[str, float | None]:
        """None where no rule fired; the middle of the range would look like a fired set."""
        found: dict[str, float | None] = {}
        for output, sets in OUTPUTS.items():
            areas = [self.fired[name] * (high - low) for name, (low, high) in sets.items()]
            middles = [(low + high) / 2 for low, high in sets.values()]
            found[output] = round(float(np.dot(areas, middles)) / sum(areas), 3) if any(areas) else None
        return found

    def fired_rules(self) -> list[dict[str, Any]]:
        return [
            {"rule": k, "text": str(rule), "strength": round(strength, 3)}
            for k, (rule, strength) in enumerate(zip(RULES, self.strengths, strict=True), 1)
            if strength
        ]


def infer(measures: Mapping[str, float], sex: str, slope: float = 0.0) -> Inference:
    """From the measures that `criteria` gives."""
    truth = {name: above.membership(measures[above.input], sex, slope) for name, above in SETS.items()}
    truth |= {each: float(each == sex) for each in criteria.SEXES}
    strengths, fired = [], {name: 0.0 for sets in OUTPUTS.values() for name in sets}
    for rule in RULES:
        terms = [1 - truth[term[4:]] if term.startswith("not ") else truth[term] for term in rule.terms]
        strengths.append(min(terms) if rule.joint == "and" else max(terms))
        fired[rule.then] = max(fired[rule.then], strengths[-1])
    return Inference(strengths, fired)
