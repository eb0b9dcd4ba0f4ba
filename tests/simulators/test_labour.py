from collections import Counter

import pytest

from monitor.offline.analyze import analyze
from simulators.labour import SCENARIOS
from support import episodes, started

# The alarms of 55 minutes, and the commonest shape of deceleration.
EXPECTED = {
    "labour": (
        {"fhr_coincidence", "fhr_low", "prolonged_deceleration", "ctg_pathological", "fhr_signal_lost"},
        "variable",
    ),
    "labour-normal": (set(), None),
    "labour-early": (set(), "early"),
    "labour-variable": (set(), "variable"),
    "labour-late": ({"ctg_pathological"}, "late"),
    "labour-prolonged": ({"fhr_low", "prolonged_deceleration", "ctg_pathological"}, "prolonged"),
    "labour-bradycardia": ({"fhr_low", "prolonged_deceleration", "ctg_pathological"}, None),
    "labour-tachycardia": ({"fhr_high"}, None),
    "labour-flat": ({"ctg_pathological"}, None),
    "labour-sinusoidal": ({"ctg_pathological"}, None),
    "labour-tachysystole": ({"tachysystole"}, None),
    "labour-signal-loss": ({"fhr_signal_lost"}, None),
    "labour-maternal": ({"fhr_coincidence"}, None),
    "labour-twins": ({"fhr_coincidence"}, "variable"),
}


@pytest.mark.parametrize("name", SCENARIOS)
def test_each_scenario_shows_what_its_name_says(name):
    alarms, shape = EXPECTED[name]
    events = analyze(f"sim:{name}", only="ctg", duration_s=3300, strict=True)
    assert {alarm.code for alarm in started(events)} == alarms
    if shape:
        assert Counter(e.shape for e in episodes(events, "deceleration")).most_common(1)[0][0] == shape
