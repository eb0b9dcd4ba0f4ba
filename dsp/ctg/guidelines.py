"""The guidelines as tables. A trace has the grade of the gravest clause that it meets: 0, 1 or 2."""

from collections.abc import Callable
from math import nan

from msgspec import Struct


class Facts(Struct, kw_only=True):
    """A trace as the guidelines see it. NaN is unknown and meets no clause. A `_min` is how long it has been so."""

    baseline_bpm: float = nan
    baseline_rise_bpm: float = nan  # since monitoring began, or over the last hour
    variability_bpm: float = nan
    reduced_min: float = 0  # variability under 5 bpm
    narrow_min: float = 0  # under 10 bpm
    increased_min: float = 0  # over 25 bpm
    flat_deceleration_min: float = 0  # under 5 bpm within a deceleration
    sinusoidal_min: float = 0
    longest_deceleration_min: float = 0  # of the last 10 minutes
    # Decelerations are repetitive when they come with over half of the contractions.
    repetitive_min: float = 0
    repetitive_early_min: float = 0
    repetitive_late_min: float = 0
    repetitive_late_or_prolonged_min: float = 0
    repetitive_late_or_variable_min: float = 0
    repetitive_concerning_min: float = 0  # variable ones with concerning features
    concerning_min: float = 0  # the same, with any share of the contractions
    # Counts of the last 30 minutes.
    late: int = 0
    variable: int = 0
    severe_variable: int = 0  # over 60 s and over 60 bpm deep
    severe_early: int = 0  # over 40 bpm deep
    untyped: int = 0  # for want of a toco; they are counted above as the gravest shape that they may have
    contractions_per_10min: int = 0
    longest_contraction_s: float = 0  # of the last 10 minutes


class Clause(Struct, frozen=True):
    grade: int
    feature: str
    met: Callable[[Facts], bool]
    words: str


class Guideline(Struct, frozen=True):
    title: str
    classes: tuple[str, str, str]
    clauses: tuple[Clause, ...]
    ambers_add_up: bool = False  # two features of grade 1 make grade 2

    def judge(self, facts: Facts) -> tuple[int, list[str]]:
        """The grade and its reasons, gravest first. Each feature is described by its gravest clause."""
        met: dict[str, Clause] = {}
        for clause in sorted(self.clauses, key=lambda clause: -clause.grade):
            if clause.feature not in met and clause.met(facts):
                met[clause.feature] = clause
        grade = max((clause.grade for clause in met.values()), default=0)
        reasons = [clause.words.format(f=facts) for clause in met.values()]
        if facts.untyped and "decelerations" in met:
            reasons.append("without contractions to go by, gradual decelerations count as late")
        return 2 if self.ambers_add_up and len(met) > 1 else grade, reasons


_BASELINE = "baseline {f.baseline_bpm:.0f} bpm is "
_VARIABILITY = "variability {f.variability_bpm:.1f} bpm is "
_REDUCED = "variability under 5 bpm for {f.reduced_min:.0f} min"
_INCREASED = "variability over 25 bpm for {f.increased_min:.0f} min"
_SINUSOIDAL = "sinusoidal pattern for {f.sinusoidal_min:.0f} min"
_LONG = "a deceleration of {f.longest_deceleration_min:.1f} min"
_LATE_OR_PROLONGED = "repetitive late or prolonged decelerations for {f.repetitive_late_or_prolonged_min:.0f} min"
_CONCERNING = "repetitive variable decelerations with concerning features for {f.repetitive_concerning_min:.0f} min"
_ABSENT_BPM = 2.0  # NICHD's "undetectable" as a number
_USUAL_WORDS = ("normal", "suspicious", "pathological")

# fmt: off
FIGO_2015 = Guideline("FIGO 2015", _USUAL_WORDS, (
    Clause(2, "baseline", lambda f: f.baseline_bpm < 100, _BASELINE + "under 100"),
    Clause(2, "variability", lambda f: f.reduced_min > 50, _REDUCED),
    Clause(2, "variability", lambda f: f.flat_deceleration_min > 3,
           "variability under 5 bpm for {f.flat_deceleration_min:.0f} min within a deceleration"),
    Clause(2, "variability", lambda f: f.increased_min > 30, _INCREASED),
    Clause(2, "variability", lambda f: f.sinusoidal_min > 30, _SINUSOIDAL),
    Clause(2, "decelerations", lambda f: f.longest_deceleration_min > 5, _LONG),
    Clause(2, "decelerations", lambda f: f.repetitive_late_or_prolonged_min > 30, _LATE_OR_PROLONGED),
    Clause(2, "decelerations", lambda f: f.repetitive_late_or_prolonged_min > 20 and f.variability_bpm < 5,
           _LATE_OR_PROLONGED + " with reduced variability"),
    Clause(1, "baseline", lambda f: f.baseline_bpm < 110, _BASELINE + "under 110"),
    Clause(1, "baseline", lambda f: f.baseline_bpm > 160, _BASELINE + "over 160"),
    Clause(1, "variability", lambda f: f.sinusoidal_min >= 10, _SINUSOIDAL),
    Clause(1, "variability", lambda f: f.variability_bpm < 5, _VARIABILITY + "under 5"),
    Clause(1, "variability", lambda f: f.variability_bpm > 25, _VARIABILITY + "over 25"),
    Clause(1, "decelerations", lambda f: f.longest_deceleration_min > 3, _LONG),
    Clause(1, "decelerations", lambda f: f.repetitive_late_or_prolonged_min > 0, _LATE_OR_PROLONGED),
    Clause(1, "decelerations", lambda f: f.repetitive_min > 0,
           "repetitive decelerations for {f.repetitive_min:.0f} min"),
))

NICE_NG229 = Guideline("NICE NG229", _USUAL_WORDS, ambers_add_up=True, clauses=(
    Clause(2, "baseline", lambda f: f.baseline_bpm < 100, _BASELINE + "under 100"),
    Clause(2, "baseline", lambda f: f.baseline_bpm > 160, _BASELINE + "over 160"),
    Clause(2, "variability", lambda f: f.reduced_min > 50, _REDUCED),
    Clause(2, "variability", lambda f: f.increased_min > 10, _INCREASED),
    Clause(2, "variability", lambda f: f.sinusoidal_min >= 10, _SINUSOIDAL),
    Clause(2, "decelerations", lambda f: f.longest_deceleration_min >= 3, _LONG),
    Clause(2, "decelerations", lambda f: f.late > 0, "late decelerations: {f.late} in 30 min"),
    Clause(2, "decelerations", lambda f: f.repetitive_concerning_min > 30, _CONCERNING),
    Clause(1, "contractions", lambda f: f.contractions_per_10min >= 5,
           "{f.contractions_per_10min} contractions in 10 min"),
    Clause(1, "contractions", lambda f: f.longest_contraction_s >= 120,
           "hypertonus: a contraction of {f.longest_contraction_s:.0f} s"),
    Clause(1, "baseline", lambda f: f.baseline_bpm < 110, _BASELINE + "under 110"),
    Clause(1, "baseline", lambda f: f.baseline_rise_bpm >= 20, "baseline has risen by {f.baseline_rise_bpm:.0f} bpm"),
    Clause(1, "baseline", lambda f: f.baseline_bpm != f.baseline_bpm, "baseline cannot be determined"),
    Clause(1, "variability", lambda f: f.reduced_min >= 30, _REDUCED),
    Clause(1, "variability", lambda f: f.increased_min > 0, _INCREASED),
    Clause(1, "decelerations", lambda f: f.repetitive_concerning_min > 0, _CONCERNING),
    Clause(1, "decelerations", lambda f: f.concerning_min > 30,
           "variable decelerations with concerning features for {f.concerning_min:.0f} min"),
))

# NICHD rounds the baseline to 5 bpm, so 107.5 is 110.
NICHD_2008 = Guideline("NICHD 2008", ("I", "II", "III"), (
    Clause(2, "variability", lambda f: f.sinusoidal_min >= 20, _SINUSOIDAL),
    Clause(2, "decelerations", lambda f: f.variability_bpm < _ABSENT_BPM and f.repetitive_late_or_variable_min > 0,
           "absent variability with recurrent late or variable decelerations"),
    Clause(2, "baseline", lambda f: f.variability_bpm < _ABSENT_BPM and f.baseline_bpm < 107.5,
           "absent variability with bradycardia of {f.baseline_bpm:.0f} bpm"),
    Clause(1, "baseline", lambda f: f.baseline_bpm < 107.5, _BASELINE + "under 110"),
    Clause(1, "baseline", lambda f: f.baseline_bpm >= 162.5, _BASELINE + "over 160"),
    Clause(1, "variability", lambda f: f.sinusoidal_min >= 10, _SINUSOIDAL),
    Clause(1, "variability", lambda f: f.variability_bpm <= 5, _VARIABILITY + "minimal or absent"),
    Clause(1, "variability", lambda f: f.variability_bpm > 25, _VARIABILITY + "marked"),
    Clause(1, "decelerations", lambda f: f.longest_deceleration_min >= 2, _LONG),
    Clause(1, "decelerations", lambda f: f.late + f.variable > 0,
           "{f.late} late and {f.variable} variable decelerations in 30 min"),
))

# As Cömert (2017) prints it. He leaves "severe" and "repeated" undefined; see Facts.
FIGO_1987 = Guideline("FIGO 1987", _USUAL_WORDS, (
    Clause(2, "baseline", lambda f: f.baseline_bpm < 100, _BASELINE + "under 100"),
    Clause(2, "baseline", lambda f: f.baseline_bpm > 170, _BASELINE + "over 170"),
    Clause(2, "variability", lambda f: f.reduced_min > 40, _REDUCED),
    Clause(2, "variability", lambda f: f.sinusoidal_min >= 20, _SINUSOIDAL),
    Clause(2, "decelerations", lambda f: f.longest_deceleration_min > 3, _LONG),
    Clause(2, "decelerations", lambda f: f.repetitive_late_min > 0,
           "repetitive late decelerations for {f.repetitive_late_min:.0f} min"),
    Clause(2, "decelerations", lambda f: f.severe_variable > 0,
           "{f.severe_variable} severe variable decelerations in 30 min"),
    Clause(2, "decelerations", lambda f: f.severe_early > 1 and f.repetitive_early_min > 0,
           "severe, repeated early decelerations"),
    Clause(1, "baseline", lambda f: f.baseline_bpm < 110, _BASELINE + "under 110"),
    Clause(1, "baseline", lambda f: f.baseline_bpm > 150, _BASELINE + "over 150"),
    Clause(1, "variability", lambda f: f.narrow_min > 40, "variability under 10 bpm for {f.narrow_min:.0f} min"),
    Clause(1, "variability", lambda f: f.variability_bpm > 25, _VARIABILITY + "over 25"),
))
# fmt: on

GUIDELINES = {"figo-2015": FIGO_2015, "nice-ng229": NICE_NG229, "nichd-2008": NICHD_2008, "figo-1987": FIGO_1987}
