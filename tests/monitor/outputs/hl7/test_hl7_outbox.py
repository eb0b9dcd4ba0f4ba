"""From events to messages, without I/O."""

import random

import pytest
from hl7_support import Heard, validated
from msgspec import structs

from devices.hl7.reading import parse
from devices.hl7.report import read_reports
from devices.numerics import Numeric, numerics
from dsp import Alarm, Index, InputError
from dsp.events import Status, Stay
from monitor import analyze
from monitor.alarms.rules import RULES
from monitor.outputs.hl7 import backlog, codes
from monitor.outputs.hl7.ledger import Ledger
from monitor.outputs.hl7.outbox import Outbox
from monitor.outputs.hl7.settings import read_settings

HR, SPO2, CUFF, ETCO2, QTC = 147842, 150456, 150021, 151728, 147236


def alarm(code="asystole", n=1, phase="start", state=None, bed="bed4", **more):
    rule, state = RULES[code], state or ("inactive" if phase in ("end", "reset") else "active")
    given = {"priority": rule.priority, "category": rule.category, "message": rule.message, "evidence": {}}
    return Alarm(bed=bed, t=0, at=0, id=f"{code}-{n}", code=code, phase=phase, state=state,
                 **({"acknowledged": False} | given | more))  # fmt: skip


def status(*alarms, at=0, bed="bed4", **more):
    given = {"limits": {"hr_low": {"bpm": 50}, "hr_high": {"bpm": 120}}, "audio_paused_s": 0, "state": "running"}
    return Status(bed=bed, t=at, at=at, channels=[], analyses=[], alarms=list(alarms), alarms_off=[], synthetic=False,
                  counters={}, **(given | more))  # fmt: skip


def index(name, validity="valid", **values):
    return Index(bed="bed4", t=0, at=0, name=name, values=values, validity=validity)


def device(*found):
    return structs.replace(numerics(found), bed="bed4")


def new_outbox(run="run1", resumed=False, **table):
    return Outbox(read_settings({"address": "2575", **table}), run, lambda _: (False, resumed))


def sent(outbox, *events, now_s=0):
    """All that a good receiver then gets."""
    for event in events:
        outbox.take(event, now_s)
    heard = []
    while message := outbox.next(now_s):
        heard.append(Heard(message.data))
        if message.occurrence:
            outbox.taken(message.occurrence, now_s)
    return heard


def test_the_life_of_an_alarm_is_told_under_the_id_of_its_first_message():
    outbox, acknowledged = new_outbox(values=False), alarm("lead_off", phase="update", acknowledged=True)
    heard = sent(outbox, alarm(), alarm(phase="end", state="latched"), alarm(phase="reset"))
    assert [(each.phase, each.state) for each in heard] == [
        ("start", "active"),
        ("update", "latched"),
        ("reset", "inactive"),
    ]
    assert ({each.alarm_id for each in heard}, len({each.id for each in heard})) == ({heard[0].id}, 3)
    heard = sent(outbox, alarm("lead_off"), acknowledged, status(acknowledged, audio_paused_s=9))
    heard += sent(outbox, alarm("lead_off", phase="escalate", priority="high"), alarm("lead_off", phase="end"))
    assert [(each.phase, each.quiet, each.priority) for each in heard][:4] == [
        ("start", "enabled", "PM"),
        ("update", "alert-acknowledged", "PM"),
        ("update", "audio-paused~alert-acknowledged", "PM"),
        ("escalate", "audio-paused", "PH"),
    ]
    assert [each.event for each in heard] == ["196882"] * 5


@pytest.mark.parametrize(
    ("given", "event", "source"),
    [
        (alarm("vfib"), "199806", "147842"),
        (alarm("hr_high", evidence={"bpm": 131.5}), "196648", "147842 131.5"),
        (alarm("hr_low", channel="pulse", evidence={"bpm": 44, "source": "PLETH"}), "196670", "149530 44"),
        (alarm("pressure_low", evidence={"systolic_mmhg": 95, "mean_mmhg": 55, "limits": {"mean_mmhg": 60}}),
         "196670", "150039 55"),
        (alarm("no_breath"), "199680", "151562"),
        (alarm("apnea"), "apnea", "68480 69965"),
        (alarm("lead_off", channel="V1"), "196882", "68480 131331"),
        (alarm("device_alert", evidence={"code": 196944, "source": SPO2}), "196944", "68480 150456"),
    ],
)  # fmt: skip
def test_an_alarm_has_its_code_and_source_and_is_valid_for_hl7apy(given, event, source):
    (heard,) = sent(new_outbox(), given)
    validated(heard.data)
    assert (heard.event, " ".join(heard.rows[1][k].split("^")[0] for k in (3, 5)).strip()) == (event, source)


def test_every_alarm_is_read_back_with_its_words_and_priority():
    assert codes.EVENTS.keys() <= RULES.keys()
    for code, rule in RULES.items():
        (heard,) = sent(new_outbox(), alarm(code))
        (notice,) = read_reports(parse(heard.data), "")[0].notices
        assert notice.alert[:3] == (rule.message, rule.priority, rule.category)


def test_users_text_forges_no_field_segment_or_frame():
    text, outbox = "a|b^c~d\\e&f\rOBX|9\x1c\x0b₂", new_outbox(unit="W|3", facility="St. Mary & Co")
    bed = "|^\r\x1c₂"  # the standard has room for 20 characters
    events = alarm("device_alert", bed=bed, message=text), alarm(bed=bed, message=text), status(bed=bed)
    for heard in sent(outbox, *events[:2]) + sent(outbox, events[2])[-1:]:
        location = validated(heard.data).oru_r01_patient_result.oru_r01_patient.oru_r01_visit.pv1.pv1_3
        assert (location.pl_1.value, location.pl_3.value) == ("W\\F\\3", "\\F\\\\S\\  ₂")
        assert heard.is_alarm == ("a\\F\\b\\S\\c\\R\\d\\E\\e\\T\\f OBX\\F\\9  ₂" in heard.rows[0][5])
        assert len(heard.lines) == (12 if heard.is_alarm else 6)
        assert heard.data.translate(None, b"\x0b\x1c") == heard.data


def test_values_have_their_codes_and_limits_and_a_doubtful_one_is_no_number():
    ours = index("hr", bpm=72.5), index("spo2", "questionable", percent=97), index("pulse", bpm=None)
    (heard,) = sent(new_outbox(), *ours, device(Numeric(HR, 70, 264864), Numeric("PPV", 9, "%")), status())
    validated(heard.data)
    assert [heard.value(code) for code in (HR, SPO2, 149530)] == ["72.5", None, None]
    assert (heard.value(HR, "DEVICE"), heard.value("PPV", "DEVICE"), heard.rows[1][7]) == ("70", "9", "50-120")


@pytest.mark.parametrize(
    ("later", "now_s"),
    [(status(at=0), 10), (status(at=10), 1), (status(stay="standby"), 1), (status(state="ended"), 1)],
    ids=["the bed stands still", "its index stopped", "standby", "ended"],
)
def test_a_number_that_may_no_longer_hold_is_withheld(later, now_s):
    outbox = new_outbox(interval_s=1)
    assert sent(outbox, index("hr", bpm=72), status())[0].value(HR) == "72"
    assert sent(outbox, later, now_s=now_s)[0].value(HR) is None


def test_values_are_read_when_they_go_out_and_not_when_they_fell_due():
    outbox = new_outbox()
    for now_s in range(100):
        outbox.take(index("hr", bpm=now_s), now_s), outbox.take(status(), now_s)
    assert [each.value(HR) for each in sent(outbox, now_s=99)] == ["99"]


@pytest.mark.parametrize(
    "arrest",
    [alarm(), alarm("vfib"), alarm("pressure_flat"), alarm("device_alert", priority="high", category="physiological")],
    ids=lambda each: each.code,
)
def test_an_arrest_takes_back_every_earlier_number_at_once(arrest):
    outbox, cuff = new_outbox(interval_s=60), Numeric(CUFF, 120, 266016, measured="2026-01-05T10:00:00+00:00")
    own = device(Numeric(HR, 70, 264864), Numeric(SPO2, 98, 262688), Numeric(ETCO2, 12, 266016), cuff)
    rhythm, qt = structs.replace(index("rhythm"), values={"name": "sinus"}), index("intervals", qtc_ms=410)
    (before,) = sent(outbox, index("hr", bpm=72), rhythm, qt, own, status())
    assert [row[5] for row in before.rows] == ["admitted", "72", "sinus", "410", "70", "98", "12", "120"]
    first, values = sent(outbox, arrest, now_s=1)
    assert (first.is_alarm, [row[5] for row in values.rows]) == (True, ["admitted", *[""] * 7])

    outbox.values_again("bed4")
    (soon,) = sent(outbox, index("hr", bpm=0), qt, own, now_s=2)
    assert [row[5] for row in soon.rows] == ["admitted", "0", *[""] * 6]
    outbox.values_again("bed4")
    (during,) = sent(outbox, *(structs.replace(each, at=6) for each in (index("hr", bpm=0), qt, own)), now_s=2)
    pulse = ["70", "98"] if arrest.code == "device_alert" else ["", ""]
    assert [row[5] for row in during.rows] == ["admitted", "0", "", "", *pulse, "12", ""]
    outbox.values_again("bed4")
    assert sent(outbox, now_s=9)[0].value(ETCO2, "DEVICE") is None
    after = sent(outbox, structs.replace(arrest, phase="end", state="latched"), own, status(), now_s=70)[-1]
    assert after.value(HR, "DEVICE") == "70"


def test_no_number_of_a_beating_heart_goes_out_during_a_real_run_of_fibrillation():
    outbox, active, seen = new_outbox(interval_s=1), {}, []
    for event in analyze("sim:icu-arrest", duration_s=60):
        if isinstance(event, Alarm):
            active[event.id] = event
        now = [each for each in active.values() if each.state != "inactive"]
        heard = sent(outbox, event, status(*now, at=event.at, bed=event.bed), now_s=event.at)
        arrest = any(each.code in ("vtach", "vfib") and each.state == "active" for each in now)
        seen += [
            (arrest, row[3].split("^")[0], row[5]) for each in heard if not each.is_alarm for row in each.rows if row[5]
        ]
    assert {"147842", "149514", "150456", "150037", "151562", "rhythm"} <= {
        code for arrest, code, _ in seen if not arrest
    }
    during = {(code, value) for arrest, code, value in seen if arrest}
    assert ("rhythm", "vfib") in during
    assert [
        pair for pair in during if pair[0] in ("147842", "149514", "149530", "150456", "150037") or pair[1] == "sinus"
    ] == []


def test_after_an_outage_what_stands_goes_first_and_only_what_is_past_is_dropped(monkeypatch):
    monkeypatch.setattr(backlog, "MAX_PAST", 5)
    outbox = new_outbox(values=False)
    sent(outbox, alarm("afib"))
    past = [
        alarm(code, n, phase)
        for n in range(20)
        for code in ("pause", "vtach")[: 1 + (n == 0)]
        for phase in ("start", "end")
    ]
    heard = sent(outbox, alarm("lead_off"), *past, alarm("afib", phase="end"), alarm())
    assert [(each.event, each.phase) for each in heard[:5]] == [
        ("199684", "start"), ("196882", "start"), ("199736", "end"), ("199832", "start"), ("199832", "end"),
    ]  # fmt: skip
    assert (len(heard), outbox.undelivered) == (3 + 2 * 5, 2 * 16)


def test_an_active_alarm_is_said_again_after_the_end_of_an_older_one_of_its_code():
    heard = sent(new_outbox(), alarm(), alarm(phase="end"), alarm(n=2))
    assert [(each.phase, each.alarm_id == heard[0].id) for each in heard] == [
        ("start", True), ("start", False), ("end", False), ("continue", True),
    ]  # fmt: skip


@pytest.mark.parametrize("seed", range(20))
def test_whatever_is_lost_or_refused_the_receiver_comes_to_hold_what_stands(seed):
    draw, outbox, stands, held, now_s = random.Random(seed), new_outbox(values=False), {}, {}, 0.0

    def deliver(fate):
        if message := outbox.next(now_s):
            heard, occurrence = Heard(message.data), message.occurrence
            if fate in ("taken", "answer lost"):
                held[heard.alarm_id] = heard
            if fate == "taken":
                outbox.taken(occurrence, now_s)
            elif fate == "refused":
                outbox.backlog.refuse(occurrence, "no", now_s)
            else:
                outbox.backlog.unanswered(occurrence, now_s)

    for n in range(150):
        code, now_s = draw.choice(["asystole", "vfib", "hr_high", "lead_off", "bigeminy"]), now_s + draw.random()
        if draw.random() < 0.5:
            deliver(draw.choice(["taken", "taken", "lost", "answer lost", "refused"]))
        elif code in stands and draw.random() < 0.5:
            outbox.take(alarm(code, stands.pop(code), "end"), now_s)
        else:
            outbox.take(alarm(code, stands.get(code, n), "update" if code in stands else "start"), now_s)
            stands.setdefault(code, n)
    for _ in range(300):
        now_s += 1
        deliver("taken")
    active = sorted(heard.event for heard in held.values() if heard.state == "active")
    assert (active, list(outbox.backlog)) == (sorted(str(codes.EVENTS[code][0]) for code in stands), [])


def test_a_stay_keeps_its_id_until_its_discharge():
    outbox = new_outbox()
    heard = sent(outbox, status()) + sent(outbox, status(admission=1))
    sent(outbox, Stay(bed="bed4", t=0, at=0, state="discharged", admission=1))
    first, same, other = (each.lines[1][3] for each in heard + sent(outbox, status(admission=2)))
    assert first == same != other


def test_the_next_run_ends_the_alarms_that_the_last_one_left_with_the_receiver(tmp_path):
    before, after, ledger = new_outbox(), new_outbox("run2", resumed=True), Ledger(tmp_path, "receiver")
    (start,) = sent(before, alarm("hr_high"))
    assert ledger.write(before.pages()) == []
    assert Ledger(tmp_path, "another receiver").read() == {}
    after.earlier = ledger.read()
    end, values = sent(after, status())
    assert (end.phase, end.alarm_id, values.lines[1]) == ("reset", start.alarm_id, start.lines[1])
    next(tmp_path.glob("*.hl7-alarms")).write_text("{")
    assert (ledger.read(), list(tmp_path.iterdir())) == ({}, [])


@pytest.mark.parametrize(
    ("table", "error"),
    [
        ({"address": ""}, "name the HL7 receiver"),
        ({"address": "http://host:1"}, "is no HL7 address"),
        ({"interval": 5}, "interval"),
        ({"interval_s": 0}, "interval_s"),
        ({"alarms": False, "values": False}, "nothing to send"),
        ({"ca_file": "ca.pem"}, "not encrypted"),
        ({"tls": True, "ca_file": "ca.pem"}, "cannot load"),
    ],
)
def test_a_mistake_in_the_settings_is_named(table, error):
    with pytest.raises(InputError, match=error):
        new_outbox(**table)
