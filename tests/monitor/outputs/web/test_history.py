import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from msgspec import structs

from dsp.blocks import Channel, Kind
from dsp.events import Alarm, Beat, Index, Status, Wave
from monitor.outputs.web import history
from monitor.outputs.web.history import History
from monitor.outputs.web.traces import Trace

RATE_HZ = 100.0


def samples(stretch):
    return np.frombuffer(stretch["data"], "<f4")


def status(t=0.0, leads=("I", "II"), alarms=(), **fields):
    channels = [Channel(name, Kind.ECG, RATE_HZ, "mV") for name in leads]
    rest = {"analyses": [], "limits": {}, "alarms_off": [], "audio_paused_s": 0, "synthetic": True, "counters": {}}
    return Status(**{"bed": "a"} | fields, t=t, at=t, state="running", channels=channels, alarms=list(alarms), **rest)


def alarm(t, at, id="vtach-1", phase="start", state="active"):
    rest = {"acknowledged": False, "priority": "high", "category": "physiological", "message": "VT", "evidence": {}}
    return Alarm(bed="a", t=t, at=at, id=id, code="vtach", phase=phase, state=state, **rest)


def second(t, channel="II", **fields):
    """Each sample's value is its time."""
    values = (t + np.arange(RATE_HZ) / RATE_HZ).tolist()
    about = {"channel": channel, "kind": Kind.ECG, "unit": "mV", "rate_hz": RATE_HZ}
    return Wave(bed="a", t=t, at=values[-1], samples=values, **about, **fields)


def play(ward, start, end):
    for t in range(start, end):
        ward.take(second(t))
        ward.take(Beat(bed="a", t=t + 0.5, at=t + 0.9, label="N", rr_ms=1000))


@given(st.lists(st.tuples(st.integers(-30, 70), st.integers(1, 120)), min_size=1, max_size=20))
def test_a_trace_holds_the_last_samples_through_gaps_and_repeats(steps):
    trace, known, end = Trace("II", "ecg", "mV", 10.0, 5.0), {}, 1000
    for jump, count in steps:
        start = end + jump
        trace.write(start / 10, [float(k) for k in range(start, start + count)])
        first_new = max(start, end) if known else start
        known |= {k: k for k in range(first_new, start + count)}
        end = max(known) + 1
    stretch = trace.read(0)
    first = round(stretch["t"] * 10)
    assert first <= min(k for k in known if k >= end - 50)
    np.testing.assert_array_equal(samples(stretch), [known.get(k, np.nan) for k in range(first, end)])
    assert end - first <= 50


def test_a_strip_covers_onset_and_alarm_and_outlives_the_ring():
    ward = History()
    ward.take(status())
    play(ward, 0, 30)
    ward.take(alarm(25.0, 29.0))
    play(ward, 30, 200)
    strip = ward.strip("a", "vtach-1")
    np.testing.assert_allclose(samples(strip["waves"][0]), np.arange(1900, 3500) / 100, atol=1e-4)
    assert [beat.t for beat in strip["beats"]] == [t + 0.5 for t in range(19, 35)]
    assert ward.beds["a"].snapshot(full=True)["waves"][0]["t"] == 140
    assert ward.strip("a", "vtach-2") is None


def test_the_oldest_strips_give_way_to_new_ones(monkeypatch):
    monkeypatch.setattr(history, "STRIP_BYTES", 20_000)
    ward = History()
    ward.take(status())
    for k in range(6):
        play(ward, 100 * k, 100 * k + 20)
        ward.take(alarm(100 * k + 19, 100 * k + 19, f"vtach-{k}"))
        play(ward, 100 * k + 20, 100 * k + 100)
    kept = [len(samples(ward.strip("a", f"vtach-{k}")["waves"][0])) > 0 for k in range(6)]
    assert kept == [False] * 4 + [True] * 2


def test_a_latched_alarm_stands_and_keeps_when_it_began_and_ended():
    ward = History()
    for event in status(), alarm(1, 3), alarm(1, 9, phase="end", state="latched"):
        ward.take(event)
    assert len(ward.beds["a"].snapshot(full=False)["standing"]) == 1
    ward.take(alarm(1, 50, phase="reset", state="inactive"))
    snapshot = ward.beds["a"].snapshot(full=True)
    assert snapshot["standing"] == []
    assert [(record["began"], record["ended"]) for record in snapshot["alarms"]] == [(3, 9)]


def test_a_restarted_monitor_starts_the_bed_afresh():
    ward = History()
    assert ward.take(status(500, run="one", alarms=[alarm(1, 3)]))[1]
    ward.take(second(500, run="one"))
    assert not ward.take(status(501, run="one"))[1]
    assert ward.take(status(0, run="two"))[1]
    ward.take(second(0, run="two"))
    snapshot = ward.beds["a"].snapshot(full=True)
    assert (snapshot["now"], snapshot["waves"][0]["t"], snapshot["alarms"]) == (0.99, 0, [])


def test_a_bed_is_shown_once_its_history_is_in():
    ward = History(lambda bed: 3.0)
    assert [ward.take(event)[1] for event in (status(), *map(second, range(5)))] == [0, 0, 0, 0, 1, 0]


def test_the_tiles_of_a_large_ward_get_one_lead():
    ward, leads = History(), ("I", "II", "V1")
    ward.take(status(leads=leads))
    assert [ward.take(second(0, name))[0] for name in leads] == [False, True, True]
    for k in range(history.FEW_BEDS):
        ward.take(status(bed=str(k)))
    assert [ward.take(second(1, name))[0] for name in leads] == [False, True, False]


def test_a_trend_is_thinned_bounded_and_empty_where_unavailable():
    ward = History()
    for t in range(6000):
        validity = "unavailable" if t >= 5990 else "valid"
        ward.take(Index(bed="a", t=t, at=t, name="hr", values={"bpm": 70}, validity=validity))
    [(name, _, points)] = ward.beds["a"].snapshot(full=True)["trends"]
    assert (name, len(points), points[-2:]) == ("hr", history.TREND_POINTS, [(5980, 70), (5990, None)])


def test_a_channel_takes_room_only_once_it_has_had_a_sample():
    ward, gaps = History(), structs.replace(second(0), samples=[None] * 100)
    ward.take(status())
    assert ward.take(gaps)[1]
    assert (ward.beds["a"].leads, ward.beds["a"].on_tile) == (["I"], ["I"])
    assert ward.take(second(1))[1]
    assert not ward.take(structs.replace(gaps, t=2, at=3))[1]  # a lead that comes off keeps its place
    assert ward.beds["a"].leads == ["II", "I"]


def test_a_serial_oximeter_does_not_pass_for_the_analysis_and_two_lines_share_a_trend():
    ward = History()
    ward.take(Index(bed="a", t=0, at=0, name="spo2", values={"spo2_percent": 96}))
    for t, line in (0, "ABP"), (10, "ART"):
        values = {"systolic_mmhg": 120 + t, "diastolic_mmhg": 70, "mean_mmhg": 90}
        ward.take(Index(bed="a", t=t, at=t, name="pressure", values=values, channel=line))
    snapshot = ward.beds["a"].snapshot(full=True)
    assert [index.channel for index in snapshot["indices"]] == ["ART"]
    assert snapshot["trends"] == [["pressure", None, [(0, [90, 70, 120]), (10, [90, 70, 130])]]]
    assert [number[:2] for number in snapshot["numbers"]] == [("SpO2", "96")]
