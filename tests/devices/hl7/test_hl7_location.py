"""One bed's senders in simulated time, with the alarms that come of them."""

import contextlib
import math
import random

import numpy as np
import pytest
from hl7_support import NAME, NONE, NUMBER, alarm, numbers, played, standing, wave_rows, waves

from devices.hl7.location import MAX_WAVES, Location, NoRoom
from devices.hl7.reading import Malformed, parse
from devices.hl7.report import read_reports
from dsp import Alarm, to_json
from monitor import analyze
from monitor.bed import Bed
from monitor.config.sources import open_recording
from stay_support import heart
from support import indices, started


class Place:
    """Each feed gets a `Bed`. `events` are those of the last one."""

    def __init__(self, monkeypatch):
        self.now_s, self.location, self.feeds, self.events = 0.0, Location("bed", None), [], []
        monkeypatch.setattr("devices.timing.timed_feed.elapsed_s", lambda: self.now_s)

    def play(self, *scripts, until=None, connected=True):
        """A script is pairs of a time and its messages."""
        for time_s, messages in sorted((pair for script in scripts for pair in script), key=lambda pair: pair[0]):
            self._wait(time_s, True)
            for data in messages:
                for report in read_reports(parse(data), "127.0.0.1"):
                    self._open(self.location.take(report, self.now_s))
        self._wait(until or self.now_s + 0.25, connected)
        return self

    @property
    def channels(self):
        return [[channel.name for channel in feed.channels] for feed in self.feeds]

    def onsets(self, *codes):
        """In the time of the scripts."""
        return [(e.code, e.at + self._began_s + self.feeds[-1].timeline.origin_s) for e in started(self.events, *codes)]

    def _open(self, feeds):
        for feed in feeds:
            self.feeds.append(feed)
            self._bed, self._began_s, self.events = Bed("bed", feed, strict=True), self.now_s, []

    def _wait(self, until_s, connected):
        while self.now_s < until_s:
            self.now_s = min(until_s, self.now_s + 0.25)
            self._open(self.location.tend(self.now_s, connected))
            for feed in self.feeds[-1:]:
                feed.timeline.advance(self.now_s - self._began_s, feed.problem or "")
                self.events += [event for batch in feed.timeline.batches() for event in self._bed.push(batch)]


@pytest.fixture
def place(monkeypatch):
    return Place(monkeypatch)


def ecg(first, last, stop=math.inf, lead="II", **header):
    """A heart that stops at `stop`."""
    for k in range(first, last):
        samples = heart("sinus", 200)[250 * k : 250 * k + 250] * (k < stop)
        yield k + 1, [waves(k, wave_rows(lead, samples), **header)]


def each(times_s, make, **header):
    return [(time_s, [make(time_s, **header)]) for time_s in times_s]


def story(events):
    return [(e.code, e.phase, e.at) for e in events if isinstance(e, Alarm)]


def assert_alarms_of_the_file(place, source, seconds, block_s=1):
    wanted, delays = story(analyze(source, duration_s=seconds)), random.Random(0)
    script = [
        (time_s + delays.uniform(0, 0.2), sent) for time_s, sent in played(open_recording(source), seconds, block_s)
    ]
    found = sorted(story(place.play(script).events))
    assert (len(place.feeds), [row[:2] for row in found]) == (1, [row[:2] for row in sorted(wanted)])
    for (code, _, at), (_, _, wanted_at) in zip(found, sorted(wanted), strict=True):
        assert at == pytest.approx(wanted_at, abs=1.01 if code in ("spo2_low", "desaturation", "spo2_lost") else 0.05)
    return {code for code, _, _ in found}


@pytest.mark.parametrize(
    ("name", "seconds", "block_s", "code"),
    [("asystole", 45, 1, "asystole"), ("vtach", 45, 0.25, "vtach"), ("vfib", 60, 5, "vfib"),
     ("signal-loss", 45, 1, "signal_lost"), ("no-breath", 110, 1, "desaturation")],
)  # fmt: skip
def test_a_synthetic_patient_sent_as_waves_gives_his_own_alarms(place, name, seconds, block_s, code):
    assert code in assert_alarms_of_the_file(place, f"sim:{name}", seconds, block_s)


def test_a_recording_sent_as_waves_gives_the_alarms_of_the_file(place, data):
    assert assert_alarms_of_the_file(place, next(data.rglob("207.hea")), 120) & {"vfib", "vtach"}


def test_lost_messages_are_a_gap_and_repeated_ones_count_once(place):
    script = [pair for k, pair in enumerate(ecg(0, 40, stop=25)) if k != 10 for _ in range(1 + (k == 15))]
    assert place.play(script).onsets("asystole", "pause") == [("asystole", pytest.approx(29, abs=1))]
    assert (place.location.counters["samples_lost"], place.location.counters["blocks_repeated"]) == (250, 1)


def test_waves_that_come_after_the_bed_was_made_are_analysed_and_its_alerts_go_on(place):
    place.play(
        each(range(0, 50, 10), numbers), [(1, [alarm("start", priority="PL", text="Probe off")])], ecg(15, 50, 35)
    )
    assert place.channels == [[], ["II"]]
    assert (place.feeds[1].follows, place.feeds[1].new_patient) == (place.feeds[0], False)
    assert place.onsets("asystole") == [("asystole", pytest.approx(39, abs=1))]
    assert [a.message for a in standing(place.events, "device_alert")] == ["Device: Probe off"]


@pytest.mark.parametrize("time_s", [28, 31, 34, 40])
def test_a_wave_that_appears_while_the_heart_stops_leaves_the_asystole_sounding(place, time_s):
    other = each(range(time_s + 1, 55), lambda at: waves(at - 1, wave_rows("CO2", np.ones(50), 50, NONE)))
    assert place.play(ecg(0, 55, stop=30), other).channels == [["II"], ["II", "CO2"]]
    assert standing(place.events, "asystole")
    assert place.onsets("asystole")[0][1] < max(time_s, 30) + 6


def test_another_lead_takes_the_place_of_the_last_but_a_wave_that_only_stops_keeps_its_alarm(place):
    pleth = each(range(61, 70), lambda at: waves(at - 1, wave_rows("PLETH", np.ones(50), 50, NONE)))
    assert place.play(ecg(0, 30), ecg(30, 55, lead="I"), pleth).channels == [["II"], ["I"], ["I", "Pleth"]]
    assert standing(place.events, "signal_lost")


def test_a_lead_that_joins_long_blocks_takes_the_place_of_none(place):
    def block(lead):
        return lambda at: waves(at - 5, wave_rows(lead, heart("sinus", 200)[250 * (at - 5) : 250 * at]), length_s=5)

    place.play(each(range(5, 70, 5), block("II")), each(range(30, 70, 5), block("I")))
    assert (place.channels, place.onsets("device_lost", "signal_lost")) == ([["II"], ["II", "I"]], [])


def test_waves_that_stop_beside_slow_numerics_are_one_alarm_and_not_one_for_each_message(place):
    place.play(ecg(0, 12), each(range(0, 90, 10), numbers))
    assert [code for code, _ in place.onsets()] == ["device_lost", "signal_lost"]
    assert standing(place.events, "signal_lost")[0].priority == "high"


def test_ever_new_waves_leave_room_for_an_ecg(place):
    new = each(range(1, 70), lambda at: waves(at - 1, *(wave_rows(f"W{k}", [0] * 10, 10, NONE) for k in range(at))))
    place.play(ecg(40, 70, stop=50), new)
    assert len(place.channels[-1]) == MAX_WAVES // 2 + 1
    assert standing(place.events, "asystole")


def test_a_wave_whose_rate_keeps_changing_begins_ever_fewer_feeds(place):
    rates = each(range(1, 200), lambda at: waves(at - 1, wave_rows("W", [0] * (10 + at % 2), 10 + at % 2, NONE)))
    assert len(place.play(rates).feeds) == 4


def test_an_ecg_that_cannot_be_analysed_is_an_alarm(place):
    place.play(each(range(1, 6), lambda at: waves(at - 1, wave_rows("II", np.zeros(60), 60))))
    (found,) = standing(place.events, "wrong_rate")
    assert found.message == "The wave II is passed over: it has 60 Hz, and needs 100 to 2000 Hz"
    assert not standing(place.play(ecg(5, 12)).events, "wrong_rate")


@pytest.mark.parametrize(("period_s", "lost_s"), [(1, 15), (10, 25), (60, 150), (120, 300)])
def test_a_sender_of_numerics_is_lost_only_by_its_own_pace(place, period_s, lost_s):
    times_s = range(0, 8 * period_s, period_s)
    extra = [(times_s[1] + 0.9, [numbers(period_s + 0.9)])]
    place.play(each(times_s, numbers), extra, until=times_s[-1] + lost_s + 25, connected=False)
    assert len(indices(place.events, "device")) == 9
    assert place.onsets() == [("device_lost", pytest.approx(times_s[-1] + lost_s, abs=1))]
    (lost,) = standing(place.events, "device_lost")
    assert (lost.priority, lost.evidence) == ("high", {"reason": "the sender has closed its connection"})


def test_a_sender_of_waves_that_leaves_is_lost_in_seconds_and_watched_when_it_is_back(place):
    place.play(ecg(0, 20), [(5, [alarm("start", priority="PL")])], ecg(50, 70, stop=0))
    assert place.onsets("device_lost", "asystole") == [
        ("device_lost", pytest.approx(20, abs=1)),
        ("asystole", pytest.approx(54, abs=1.5)),
    ]
    assert (len(standing(place.events, "device_lost")), len(standing(place.events, "device_alert"))) == (0, 1)


def test_a_sender_of_alerts_alone_may_be_quiet_while_it_is_connected_and_a_high_one_does_not_wait(place):
    assert standing(place.play([(0, [alarm("start")])]).events, "device_alert")
    assert not standing(place.play(until=400).events, "device_lost")
    assert standing(place.play(until=560, connected=False).events, "device_lost")


@pytest.mark.parametrize(("period_s", "watched"), [(1, True), (5, True), (10, False), (60, False)])
def test_spo2_is_a_channel_where_it_comes_often_enough(place, period_s, watched):
    place.play(each(range(0, 121, period_s), lambda at: numbers(at, spo2=97 if at < 60 else 70)))
    assert place.channels[-1] == ["SpO2"] * watched
    assert place.onsets("desaturation", "spo2_lost") == [("desaturation", pytest.approx(70, abs=2))] * watched
    assert indices(place.events, "device")[-1].values["spo2_percent"] == 70


def test_a_few_messages_out_of_turn_make_no_spo2_channel(place):
    assert place.play(each([0, 10, 20, 22, 24, 26, 30, 40], numbers, spo2=97)).channels == [[]]


def test_an_spo2_that_is_no_longer_sent_is_no_longer_shown(place):
    place.play(each(range(40), lambda at: numbers(at, spo2=97 if at < 10 else None)))
    assert max(index.at for index in indices(place.events, "spo2") if index.values["percent"]) < 13
    assert standing(place.events, "spo2_lost")


def test_a_changed_patient_begins_a_stay_at_once_and_an_arrest_is_his(place):
    place.play(ecg(0, 20), ecg(20, 30, stop=0, patient="other"))
    assert [feed.new_patient for feed in place.feeds] == [False, True]
    assert place.onsets("asystole", "device_lost", "second_sender") == [("asystole", pytest.approx(24, abs=1))]


def test_a_number_that_comes_late_or_is_left_out_is_no_new_patient(place):
    place.play(ecg(0, 5, patient=""), ecg(5, 10), ecg(10, 15, patient=""), ecg(15, 20))
    assert (len(place.feeds), place.onsets()) == (1, [])


def test_patients_who_take_turns_are_an_alarm_and_do_not_restart_the_analyses(place):
    place.play(*(ecg(k, k + 1, stop=20, patient=f"p{k % 2 * (k > 4)}") for k in range(30)))
    assert (len(place.feeds), [code for code, _ in place.onsets()]) == (2, ["second_sender", "asystole"])
    place.play(each(range(31, 120), numbers, patient="p2"))
    assert ([feed.new_patient for feed in place.feeds], standing(place.events, "second_sender")) == ([0, 1, 1], [])


def test_a_demonstration_is_marked_and_is_a_stay_of_its_own(place):
    place.play(each(range(5), numbers, use="D"), each(range(100, 105), numbers))
    assert [(feed.synthetic, feed.new_patient) for feed in place.feeds] == [(True, False), (False, True)]


@pytest.mark.parametrize("header", [{}, {"patient": "other"}, {"use": "D"}])
def test_a_second_monitor_at_the_bed_is_an_alarm_and_its_beats_hide_no_asystole(place, header):
    other = [(time_s - 0.5, sent) for time_s, sent in ecg(5, 30, device="other", **header)]
    place.play(ecg(0, 30, stop=15), other)
    assert (len(place.feeds), [code for code, _ in place.onsets()]) == (1, ["second_sender", "asystole"])


def test_a_monitor_that_takes_the_place_of_another_is_no_conflict(place):
    place.play(ecg(0, 10), ecg(11, 35, stop=25, device="other"))
    assert (len(place.feeds), [code for code, _ in place.onsets("second_sender", "asystole")]) == (1, ["asystole"])


def test_another_device_adds_its_numbers_and_alerts_but_does_not_stand_in_for_a_dead_monitor(place):
    other = each(range(40), lambda at: numbers(at, hr=None, spo2=95, device="oximeter"))
    place.play(each(range(10), numbers), other, [(30, [alarm("start", device="oximeter")])])
    assert [code for code, _ in place.onsets()] == ["device_lost", "device_alert"]
    assert indices(place.events, "device")[-1].values == {"spo2_percent": 95}


@pytest.mark.parametrize("seed", range(4))
def test_damaged_messages_raise_nothing_but_malformed_and_name_no_patient(place, seed):
    draw, taken = random.Random(seed), 0
    odd = [b"|", b"^", b"~", b"\\", b"&", b"\r", b"\xff", b"-", b"0", b"9" * 30, b"1e99", b'""', b"NA", b"NM", b""]
    for k in range(400):
        data = draw.choice(
            [numbers(k / 4, spo2=97), alarm("start", own=str(k)), alarm("end"), *next(ecg(k // 4, 200))[1]]
        )
        parts = data.split(b"|")
        for _ in range(draw.randint(0, 4)):
            j = draw.choice([*range(18), *range(28, len(parts))])  # a PID that is moved elsewhere is no PID
            cut = draw.randint(0, len(parts[j]))
            kept = b"\r" + parts[j].rpartition(b"\r")[2] if b"\r" in parts[j] else parts[j][cut + draw.randint(0, 9) :]
            parts[j] = parts[j][:cut].partition(b"\r")[0] + draw.choice(odd) + kept
        with contextlib.suppress(Malformed, NoRoom):
            place.play([(k / 4, [b"|".join(parts)])], until=k / 4)
            taken += 1
        said = b"".join(map(to_json, place.events[-20:])).decode()
        assert [word for word in (*NAME.split("^"), NUMBER) if word in said] == []
    assert taken > 300
