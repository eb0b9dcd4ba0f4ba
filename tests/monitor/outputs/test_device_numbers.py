from hypothesis import given
from hypothesis import strategies as st
from msgspec import structs

from devices.numerics import MAX_NUMERICS, Numeric, numerics
from dsp import Alarm, Index
from monitor.outputs.device_numbers import DeviceNumbers, is_from_device

HR, SPO2 = Numeric(147842, 72, 264864), Numeric(150456, 97, 262688)
CUFF = [Numeric(150021 + k, mmhg, 266016) for k, mmhg in enumerate((121, 78, 92))]


def heard(times_s, *sent, numbers=None):
    numbers = DeviceNumbers() if numbers is None else numbers
    for at in times_s:
        numbers.take(structs.replace(numerics(sent), t=at, at=at))
    return numbers


def alarm(code, t, priority="high", category="physiological"):
    fields = {"id": code, "phase": "start", "state": "active", "acknowledged": False, "message": "", "evidence": {}}
    return Alarm(t=t, at=t, code=code, priority=priority, category=category, **fields)


def texts(numbers, now_s, *standing):
    for each in standing:
        numbers.take_alarm(each)
    return {n.label: n.text and n.text + "?" * n.doubtful for n in numbers.shown(now_s, standing)}


def test_the_vital_signs_come_first_and_a_pressure_is_one_number():
    others = [Numeric(7, 0.456, "l", "Tidal"), Numeric(8, 3), Numeric(151728, None), Numeric(150087, 8, 266016)]
    shown = heard([1], *others, *CUFF, SPO2, HR).shown(1, [])
    assert [number[:3] for number in shown] == [
        ("HR", "72", "bpm"),
        ("SpO2", "97", "%"),
        ("NIBP", "121/78 (92)", "mmHg"),
        ("Tidal", "0.46", "l"),
        ("MDC 8", "3", ""),
        ("CVP", "-/- (8)", "mmHg"),
    ]


def test_a_number_holds_for_its_own_interval_and_says_its_age():
    assert [texts(heard(range(10), HR), now_s)["HR"] for now_s in (14, 14.1)] == ["72", None]
    slow = heard([0, 60, 60.1], HR)
    assert [slow.shown(now_s, [])[0][1::2] for now_s in (62, 100, 211)] == [("72", ""), ("72", "40 s ago"), (None, "")]
    assert [heard([0], *CUFF).shown(now_s, [])[0].note for now_s in (1800, 3601)] == ["30 min ago", ""]
    old = heard([0, 60], HR._replace(measured="2020-01-02T03:04:00"))
    assert (old.shown(100, [])[0].note, texts(old, 61, alarm("vfib", 59))) == ("2020-01-02 03:04", {"HR": None})


def test_a_message_with_some_numerics_keeps_the_others_and_no_reading_blanks_at_once():
    numbers = heard([2], SPO2._replace(value=None), numbers=heard([1], HR, SPO2))
    assert texts(numbers, 2) == {"HR": "72", "SpO2": None}


def test_in_an_arrest_only_fresh_numbers_show_and_no_spo2_or_cuff():
    asystole = alarm("asystole", 100)
    assert texts(heard([104], HR, SPO2, *CUFF), 104, asystole) == {"HR": "72?", "SpO2": None, "NIBP": None}
    slow = heard([30, 90], HR)
    assert texts(slow, 104, asystole) == {"HR": None}
    assert texts(slow, 110) == {"HR": None}  # nor does it come back


def test_a_lost_device_and_its_own_grave_alert_void_what_came_before():
    assert texts(heard([99], HR), 100, alarm("device_lost", 100, "medium", "technical")) == {"HR": None}
    assert texts(heard([30, 90], HR), 101, alarm("device_alert", 100)) == {"HR": None}
    assert texts(heard([30, 90], HR), 101, alarm("device_alert", 100, "medium")) == {"HR": "72"}


def test_a_serial_oximeter_is_the_devices_and_holds_until_it_changes():
    index, numbers = Index(t=0, at=0, name="spo2", values={"spo2_percent": 96, "pulse_bpm": 61}), DeviceNumbers()
    assert is_from_device(index) and not is_from_device(structs.replace(index, values={"percent": 96}))
    numbers.take(index)
    assert [number[:4] for number in numbers.shown(900, [])] == [("SpO2", "96", "%", ""), ("Pulse", "61", "bpm", "")]


ANY = st.none() | st.floats() | st.integers() | st.text() | st.lists(st.integers(), max_size=1)
KEYS = st.text(max_size=5) | st.sampled_from(["hr_bpm", "cuff_mean_mmhg", "cuff__mmhg", "_mean"])
ABOUT = ANY | st.dictionaries(st.sampled_from(["code", "label", "unit", "measured", "questionable"]), ANY)


@given(st.lists(st.tuples(st.floats(0, 100), st.dictionaries(KEYS, st.tuples(ANY, ABOUT)))))
def test_whatever_another_machine_sends_gives_printable_text(messages):
    numbers = DeviceNumbers()
    for at, sent in messages:
        values, details = ({key: pair[k] for key, pair in sent.items()} for k in (0, 1))
        numbers.take(Index(t=at, at=at, name="device", values=values, details=details))
    assert all("".join(filter(None, number[:4])).isprintable() for number in numbers.shown(100, []))


def test_the_count_is_bounded():
    numbers = DeviceNumbers()
    for k in range(3):
        heard([k], *(Numeric(1000 * k + code, 1) for code in range(MAX_NUMERICS)), numbers=numbers)
    assert len(numbers.shown(3, [])) == MAX_NUMERICS
