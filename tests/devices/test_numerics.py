import math

from hypothesis import given
from hypothesis import strategies as st

from devices.numerics import MAX_ALERTS, MAX_NUMERICS, MAX_TEXT, Alert, Alerts, Numeric, numerics, printable
from dsp.events import from_json, to_json

LOW, HIGH = Alert("Battery", "low", "technical"), Alert("Asystole", "high", "physiological", {"code": 199684})


def test_a_key_is_the_name_and_the_unit_that_the_device_used():
    found = [Numeric(147842, 61, 264864), Numeric(150037, 16.0, 265987), Numeric(131842, -0.5, 263442)]
    found += [Numeric(7, 1, 9, "Odd"), Numeric("Cardiac Output", 5.1, "L/min"), Numeric("", 2)]
    index = numerics(found)
    keys = ["hr_bpm", "abp_systolic_kpa", "st_ii_mm", "mdc_7", "cardiac_output_l_min", "unnamed"]
    assert (index.name, index.values) == ("device", dict(zip(keys, [61, 16, -0.5, 1, 5.1, 2], strict=True)))
    assert index.details["mdc_7"] == {"code": 7, "unit": "MDC 9", "label": "Odd"}


def test_sensors_of_one_kind_do_not_overwrite_each_other():
    values = numerics(Numeric(150456, percent, 262688) for percent in (97, 88, 91)).values
    assert values == {"spo2_percent": 97, "spo2_2_percent": 88, "spo2_3_percent": 91}


def test_without_any_number_the_index_is_unavailable():
    index = numerics(Numeric(147842, each) for each in (None, math.nan, math.inf))
    assert set(index.values.values()) == {None} and index.validity == numerics([]).validity == "unavailable"


@given(st.lists(st.builds(Numeric, st.integers(0, 9) | st.text(), st.floats(), st.text(), st.text()), max_size=20))
def test_any_numerics_all_pass_as_an_event_with_plain_keys(found):
    index = numerics(found)
    assert len(index.values) == len(found) and from_json(to_json(index)) == index
    assert all(key.isascii() and key.replace("_", "").isalnum() for key in index.values)


def test_numbers_and_text_are_bounded():
    assert len(numerics(Numeric(1, 1) for _ in range(10 * MAX_NUMERICS)).values) == MAX_NUMERICS
    assert printable("a\x1b[2J\r\n b\0") == "a [2J b" and len(printable("x" * 10**6)) == MAX_TEXT


def test_an_alert_is_told_when_it_begins_changes_and_ends():
    alerts = Alerts()
    [began] = alerts.set("a", HIGH)
    assert (began.code, began.channel, began.message) == ("device_alert", "a", "Device: Asystole")
    assert (began.priority, began.category, began.evidence) == ("high", "physiological", {"code": 199684})
    assert alerts.set("a", HIGH) == alerts.set("b", None) == []
    assert [(each.channel, each.present) for each in alerts.replace({"b": LOW})] == [("a", False), ("b", True)]
    assert [each.message for each in alerts.replace({"b": LOW._replace(text="")})] == [
        "Device: an alert without a text"
    ]


def test_a_flood_of_lesser_alerts_does_not_keep_a_grave_one_out():
    alerts = Alerts()
    assert len(alerts.replace({str(k): LOW for k in range(10 * MAX_ALERTS)})) == MAX_ALERTS
    assert alerts.set("grave", HIGH)
