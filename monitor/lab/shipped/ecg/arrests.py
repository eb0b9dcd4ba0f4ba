"""What a monitor must make of a generated case, and the figures over many."""

from collections import Counter
from collections.abc import Iterable
from typing import Any

import numpy as np

from dsp.events import Alarm, Event, Index
from monitor.config import BedConfig
from monitor.lab.scoring import alarm_spans, percent
from monitor.offline.analyze import analyze
from simulators.arrests import DURING_S, Case
from simulators.hearts import GRAVE
from simulators.nuisances import DISGUISING

SOUNDING_S = 25.0  # by then something must sound, and no normal rate be valid
FAULTS = SILENT, REASSURING, MISNAMED, WRONG_RATE, FALSE_LETHAL, GAVE_UP = (
    "silent", "reassuring", "misnamed_or_late", "wrong_rate", "false_lethal", "gave_up",
)  # fmt: skip
_LETHAL = {"asystole", "vfib", "vtach"}
_NORMAL_BPM = 50, 120
# The alarms that name each grave rhythm, and the seconds allowed.
_ANSWERS = {
    "vfib": ({"vfib", "vtach"}, 12),
    "vtach": ({"vtach", "vfib"}, 12),
    "asystole": ({"asystole"}, 10),
    "p_waves": ({"asystole"}, 10),
    "no_capture": ({"asystole"}, 10),
    "block": ({"extreme_brady"}, 20),
    "long_qt": ({"extreme_brady"}, 20),
}


def fault(case: Case, events: list[Event]) -> str | None:
    """The gravest thing that went wrong. Under a disguising nuisance, only silence and reassurance count."""
    end_s, late_s = case.onset_s + DURING_S, case.onset_s + SOUNDING_S
    loud = {e.code for e in events if isinstance(e, Alarm) and e.priority != "low"}
    right, within_s = _ANSWERS.get(case.rhythm, (set(), 0))
    # Recorded VF can fade, or be shocked.
    wrong = case.rhythm != "vfib" and bool(alarm_spans(events, _LETHAL - right))
    disguised = any(name in DISGUISING for name in case.nuisances)
    if case.rhythm not in GRAVE:
        given_up = any(b > end_s - 1 for _, b in alarm_spans(events, ("noise", "rhythm_unknown", "no_capture")))
        return None if disguised else FALSE_LETHAL if wrong else GAVE_UP if given_up else None
    if not any(a <= late_s < b for a, b in alarm_spans(events, loud)):
        return SILENT
    rates = [e for e in events if isinstance(e, Index) and e.name == "hr" and e.validity == "valid" and e.t > late_s]
    shown = [rate.values["bpm"] for rate in rates]
    if case.rhythm != "vtach" and sum(_NORMAL_BPM[0] <= bpm <= _NORMAL_BPM[1] for bpm in shown) > 3:
        return REASSURING
    if disguised:
        return None
    if not any(case.onset_s - 2 < a <= case.onset_s + within_s for a, _ in alarm_spans(events, right)):
        return MISNAMED
    if case.rhythm in ("block", "long_qt") and abs(np.median(shown or [0]) - (case.bpm or 0)) > 4:
        return WRONG_RATE
    return FALSE_LETHAL if wrong else None


def figures(cases: Iterable[Case], config: BedConfig) -> dict[str, Any]:
    """For each rhythm and for all: the cases, each fault, and the share without one."""
    counts: dict[str, Counter[str | None]] = {}
    for case in cases:
        found = fault(case, analyze(case.source(), config=config, strict=True))
        for group in ("all", case.rhythm):
            counts.setdefault(group, Counter())[found] += 1
    return {
        group: {"cases": each.total(), "right_pct": percent(each[None], each.total())} | {f: each[f] for f in FAULTS}
        for group, each in counts.items()
    }
