"""The outbox and the remote bed, without a broker between them."""

import json
import random
import re

import msgspec
import pytest
from hypothesis import given
from hypothesis import strategies as st

from devices import Beats
from dsp import Beat, InputError
from dsp.events import Status, from_json
from dsp.stage import Condition
from monitor import BedConfig, Command
from monitor.bed import Bed
from monitor.outputs.mqtt import outbox as outbox_module
from monitor.outputs.mqtt.outbox import Outbox
from monitor.outputs.mqtt.remote import RemoteBed
from monitor.outputs.mqtt.settings import read_settings
from monitor.outputs.mqtt.wire import History, bed_topic, monitor_topic, parse


def new_bed():
    config = BedConfig(only=["beats"], alarms={code: {"delay_s": 0} for code in ("fhr_low", "afib")})
    return Bed("b", Beats([1.0]), config)


def condition(bed, code, present, channel=None):
    bed.now_s += 100
    return bed.report([Condition(code=code, at=bed.now_s - 99, present=bool(present), channel=channel)])


def outbox_of(events, run="r"):
    outbox = Outbox(run, "m")
    for event in events:
        outbox.keep(event)
    return outbox


def retained(outbox):
    return {m.topic.rpartition("/")[2]: from_json(m.payload) for m in outbox.waiting if m.retain}


@given(st.text(min_size=1) | st.sampled_from(["_monitors", "a/b", "#", "+", "$SYS", "50%2F", "\uffff", "Oda 3 ğ"]))
def test_any_bed_name_is_one_level_of_a_topic_and_comes_back(name):
    topic = bed_topic(name, "status")
    assert topic.count("/") == 3 and not re.search(r"[+#\x00-\x20\x7f-\x9f\ufffe\uffff]", topic)
    assert parse(topic) == (name, "status")
    assert parse(monitor_topic(name))[0] is None


def test_each_bed_and_family_has_its_own_sequence():
    outbox, bed = Outbox("r", "m"), new_bed()
    beats = [outbox.numbered(Beat(bed=name, t=1, at=1, label="N", rr_ms=None)) for name in "bcb"]
    for event in condition(bed, "hr_high", True) + condition(bed, "pause", True):
        outbox.keep(event)
    assert [json.loads(m.payload)["seq"] for m in [*beats, *outbox.waiting]] == [1, 1, 2, 1, 2]
    assert bed.status().alarms[0].run is None, "events are shared with other subscribers"


def test_the_end_of_one_twins_alarm_does_not_hide_the_others():
    bed = new_bed()
    events = [e for on, twin in [(1, "HR1"), (1, "HR2"), (0, "HR2")] for e in condition(bed, "fhr_low", on, twin)]
    outbox = outbox_of(events)
    assert (retained(outbox)["fhr_low"].channel, retained(outbox)["fhr_low"].state) == ("HR1", "active")
    assert [from_json(m.payload).seq for m in outbox.waiting] == [1, 2, 3, 1]


def test_a_latched_occurrence_stays_retained_when_a_later_one_is_reset():
    bed = new_bed()
    events = [event for present in (True, False, True, False) for event in condition(bed, "asystole", present)]
    events += bed.command(Command(action="acknowledge", alarm_id="asystole-2"))
    shown = retained(outbox_of(events))["asystole"]
    assert (shown.id, shown.state) == ("asystole-1", "latched")


def test_only_a_foreign_standing_alarm_is_reset():
    bed = new_bed()
    old = retained(outbox_of(condition(bed, "hr_high", True) + condition(bed, "afib", True), "old"))
    outbox = outbox_of(condition(new_bed(), "afib", True), "new")
    for alarm in [*old.values(), *retained(outbox).values()]:
        if alarm.run == "old":
            outbox.find(alarm)
    outbox.supersede("b", 0.0)
    now = {code: (alarm.run, alarm.phase) for code, alarm in retained(outbox).items()}
    assert now == {"afib": ("new", "start"), "hr_high": ("new", "reset")}


def test_past_the_bound_of_the_outbox_what_stands_is_still_restored(monkeypatch):
    monkeypatch.setattr(outbox_module, "MAX_WAITING", 10)
    bed = new_bed()
    outbox = outbox_of(
        condition(bed, "afib", True) + [e for k in range(40) for e in condition(bed, "pause", k % 2 == 0)]
    )
    assert len(outbox.waiting) == 10 and outbox.overflowed == 31
    outbox.restore()
    assert retained(outbox)["afib"].state == "active"


@given(st.integers(0, 10**6))
def test_a_subscriber_heals_from_loss_repeats_and_disorder(seed):
    dice, bed, outbox = random.Random(seed), new_bed(), Outbox("r", "m")
    truth, messages = [], []
    for _ in range(30):
        code, channel = dice.choice([("asystole", None), ("hr_high", None), ("fhr_low", "HR1"), ("fhr_low", "HR2")])
        if dice.random() < 0.85:
            events = condition(bed, code, dice.random() < 0.5, channel)
        else:
            events = bed.command(Command(action="acknowledge"))[1:]
        for event in events:
            truth.append(event)
            outbox.keep(event)
        messages += [*outbox.waiting, *[outbox.status(bed.status())] * (dice.random() < 0.3)]
        outbox.waiting.clear()
    delivered = [(k + dice.uniform(0, 6), m) for k, m in enumerate(messages) for _ in range(dice.choice([0, 1, 1, 2]))]
    remote, told = RemoteBed("b", "r", 0.0), []
    for _, message in sorted(delivered):
        event = from_json(message.payload)
        told += remote.take_status(event, False) if isinstance(event, Status) else remote.take_alarm(event)

    def state(alarms):
        return {a.id: (a.state, a.acknowledged) for a in {a.id: a for a in alarms}.values() if a.state != "inactive"}

    told += remote.take_status(from_json(outbox.status(bed.status()).payload), False)
    assert state(told) == state(remote.status().alarms) == state(bed.engine.standing)
    for alarm in msgspec.json.decode(outbox.history("b").payload, type=History).alarms:
        told += remote.take_alarm(alarm)
    assert state(told) == state(remote.status().alarms) == state(bed.engine.standing)
    assert {(a.id, a.phase) for a in truth} <= {(a.id, a.phase) for a in told}


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({}, "--mqtt"),
        ({"url": "localhost:1883"}, "mqtt://HOST:PORT"),
        ({"url": "mqtt://localhost:99999"}, "no MQTT address"),
        ({"url": "mqtt://localhost:0"}, "no MQTT address"),
        ({"url": "mqtt://a..b"}, "no MQTT address"),
        ({"url": "mqtt://localhost/ward"}, "leave the topic out"),
        ({"url": "mqtt://me:secret@localhost"}, "BEDSIDE_MQTT_PASSWORD"),
        ({"url": "me:secret@localhost"}, "BEDSIDE_MQTT_PASSWORD"),
        ({"url": "mqtt://me:secret/x@localhost"}, "BEDSIDE_MQTT_PASSWORD"),
        ({"url": "mqtt://localhost", "wave": False}, "mqtt.wave is not known; did you mean waves"),
        ({"url": "mqtt://localhost", "commands": ["reboot"]}, "mqtt.commands"),
        ({"url": "mqtt://localhost", "username": "me", "password_file": "absent"}, "mqtt.password_file"),
        ({"url": "mqtt://localhost", "password_file": __file__}, "user name"),
        ({"url": "mqtt://localhost", "ca_file": "ca.crt"}, "mqtts://"),
        ({"url": "mqtts://localhost", "ca_file": "absent"}, "mqtt.ca_file"),
        ({"url": "mqtts://localhost", "key_file": "my.key"}, "mqtt.cert_file"),
    ],
)
def test_wrong_settings_name_their_cause_and_no_secret(table, message):
    with pytest.raises(InputError, match=message) as caught:
        read_settings(table)
    assert "secret" not in str(caught.value)
