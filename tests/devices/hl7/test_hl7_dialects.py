"""What messages of several makers say. They are written after published examples; none is a capture."""

import numpy as np
import pytest
from hl7_support import BPM, CUFF, HR, LEAD_OFF, MMHG, MV, NONE, alarm, message, numbers, stamp, wave_rows, waves
from numpy.testing import assert_allclose

from devices.hl7.alerts import Standing
from devices.hl7.reading import parse
from devices.hl7.report import read_reports
from devices.numerics import MAX_ALERTS, Alert, numerics
from dsp.blocks import Channel, Kind


def read(data):
    (report,) = read_reports(parse(data), "127.0.0.1")
    return report


def philips(*rows):
    head = "MSH|^~\\&|||||||ORU^R01|HP01|P|2.3||||||8859/1\rPID|||55123^^^^MR||Zwicklmayr\rPV1||I|CCU^^Bed6&0&0"
    return "\r".join([head, "OBR|||||||20260802104800", *rows]).encode("latin-1")


def test_numerics_pass_with_their_units_and_no_value_is_never_a_number():
    rows = [
        "OBX|1||69965^MDC_DEV_MON_PHYSIO_MULTI_PARAM_MDS^MDC|1.0.0.0|||||||X",
        f"OBX|2|NM|147842^a wrong name^MDC|1.1.1.1|72|{BPM}|50-120||||R",
        "OBX|3|NM|150456^MDC_PULS_OXIM_SAT_O2^MDC|1.2.1.1|0|262688^MDC_DIM_PERCENT^MDC|||||X",
        f"OBX|4|NM|149530^MDC_PULS_OXIM_PULS_RATE^MDC|1.2.1.2|-100|{BPM}||INV|||R",
        'OBX|5|NM|150344^MDC_TEMP^MDC|1.3.1.1|""|268192^MDC_DIM_DEGC^MDC|||||R',
        f"OBX|6|NM|{CUFF}|1.4.1.1|16.1|265987^MDC_DIM_KILO_PASCAL^MDC|||||R|||{stamp(-600)}",
        "OBX|7|NM|147842^MNDRY_PPV^99MNDRY|1.5.1.1|9|262688^MDC_DIM_PERCENT^MDC||QUES|||R",
        "OBX|8|NM|67930^MDC_ATTR_PT_ID^MDC|1.0.0.1|7731905||||||R",
    ]
    index = numerics(read(message(f"OBR|1||||||{stamp(0)}", *rows)).numerics)
    assert index.values == {"hr_bpm": 72, "spo2_percent": None, "pulse_bpm": None, "temperature_c": None,
                            "cuff_systolic_kpa": 16.1, "mndry_ppv_percent": 9}  # fmt: skip
    assert index.details["cuff_systolic_kpa"]["measured"] == "2026-01-24T13:05:00+08:00"
    assert index.details["mndry_ppv_percent"]["questionable"]


def test_a_number_is_a_single_reading_only_if_it_is_older_than_its_message():
    assert read(numbers()).numerics[0].measured is None
    for time, measured in [("20260124131500", None), ("20260124130500", "2026-01-24T13:05:00+08:00")]:
        assert read(message(f"OBR|1||||||{time}", f"OBX|1|NM|{HR}||72|{BPM}")).numerics[0].measured == measured


def test_philips_codes_and_alerts():
    report = read(
        philips(
            "OBX||ST|0402-f8f5^sMode^MDIL|0|MONITORING||||||F||SETTING",
            "OBX||NM|0002-4182^HR^MDIL|0|80|0004-0aa0^bpm^MDIL|50-120||||F",
            "OBX||NM|0002-5000^Resp^MDIL|0|14|0004-0ae0^rpm^MDIL|||||F",
            "OBX||NM|0002-f0c7^Temp1^MDIL|0|36.9|0004-17a0^°C^MDIL|||||F",
            "OBX||TX|1^Red Alarm^MDIL-ALERT||***ASYSTOLE||||||F",
            "OBX||TX|2^Yellow Alarm^MDIL-ALERT||**RR 34>30||||||F",
            "OBX||TX|5^HardInop^MDIL-ALERT||SpO2  No Pulse||||||F",
            "OBX||TX|6^SoftInop^MDIL-ALERT||Battery low||||||F",
        )
    )
    assert report.name == "CCU-Bed6"
    assert numerics(report.numerics).values == {"hr_bpm": 80, "resp_per_min": 14, "mdc_192711_c": 36.9}
    assert [notice.alert[:3] for notice in report.notices] == [
        ("ASYSTOLE", "high", "physiological"),
        ("RR 34>30", "medium", "physiological"),
        ("SpO2 No Pulse", "medium", "technical"),
        ("Battery low", "low", "technical"),
    ]


def test_a_sample_is_its_count_times_the_resolution_in_the_unit_of_that():
    rows = wave_rows("II", [0, 1000, np.nan, -200], 500, "266419^MDC_DIM_MICRO_VOLT^MDC", 5)
    rows[0] = rows[0].replace(NONE, MV)
    ecg, pressure, other = read(
        waves(0, rows, wave_rows("ABP", [80, 120], 125, MMHG, 0.1), wave_rows("Flow", [1]))
    ).waves
    assert (ecg.channel, pressure.channel) == (
        Channel("II", Kind.ECG, 500, "mV"),
        Channel("ABP", Kind.ABP, 125, "mmHg"),
    )
    assert_allclose([*ecg.samples, *pressure.samples], [0, 1, np.nan, -0.2, 80, 120])
    assert (other.channel.name, other.channel.kind, read(waves(0, rows)).numerics) == ("Flow", Kind.OTHER, [])


@pytest.mark.parametrize(
    ("what", "unit", "channel"),
    [
        ("131329^MDC_ECG_LEAD_II^MDC", MV, Channel("I", Kind.ECG, 250, "mV")),
        ("0^MDC_ECG_ELEC_POTL_AVF^MDC", "mV", Channel("aVF", Kind.ECG, 250, "mV")),
        ("131345^MDC_ECG_ELEC_POTL_VY^MDC", "", Channel("ECG VY", Kind.ECG, 250, "uncalibrated")),
        ("ECG_II", "^mV", Channel("II", Kind.ECG, 250, "mV")),
        ("150452^MDC_PULS_OXIM_PLETH^MDC", NONE, Channel("Pleth", Kind.PLETH, 250, "uncalibrated")),
        ("0^SpO2^MDC", "", Channel("SpO2 wave", Kind.OTHER, 250, "uncalibrated")),
        ("150032^^MDC", "mm[Hg]^^UCUM", Channel("ART", Kind.ABP, 250, "mmHg")),
    ],
)
def test_decimals_without_attributes_have_the_rate_of_their_times(what, unit, channel):
    samples = "^".join(["0.25", "", "nan", "1e999", "x"] * 50)
    rows = [f"OBX|1|NA|{what}|1|{samples}|{unit}", "OBX|2|NR|0^MDC_ATTR_DATA_RANGE^MDC|1.1|-5^5"]
    (wave,) = read(waves(0, rows, length_s=0.996)).waves
    assert wave.channel == channel
    assert_allclose(wave.samples, [0.25, *[np.nan] * 4] * 50)


def test_attributes_go_by_their_place_and_two_sensors_of_a_kind_stay_apart():
    first, second = wave_rows("ABP", [90], 125, MMHG, 0.5), wave_rows("ABP", [30], 100, MMHG, 2)
    second = [row.replace("1.7.6", "1.8.6") for row in second]
    found = read(waves(0, [first[0], second[0], *second[1:], *first[1:]])).waves
    assert [(w.channel.name, w.channel.rate_hz, *w.samples) for w in found] == [("ABP", 125, 90), ("ABP (2)", 100, 30)]


@pytest.mark.parametrize(
    ("bed", "device", "name"),
    [("ICU^12^B", "N15", "ICU-12-B"), ("^^2", "N15", "2"), ("ICU", "N15^00A037", "ICU-N15-00A037"),
     ("", "B40", "B40-127.0.0.1"), ("A\\X0D\\B^^\\F\\", "", "A B-|")],
)  # fmt: skip
def test_a_bed_is_named_after_its_location_or_else_its_device(bed, device, name):
    assert read(numbers(bed=bed, device=device)).name == name


def test_each_patient_of_one_message_gets_his_own_rows():
    data = numbers(hr=70) + numbers(hr=0, bed="ICU^^4", patient="other").partition(b"\r")[2]
    found = read_reports(parse(data), "")
    assert [(report.name, report.numerics[0].value) for report in found] == [("ICU-3", 70), ("ICU-4", 0)]
    assert found[0].patient != found[1].patient


def test_both_forms_of_an_alarm():
    evidence = {"code": 199684, "source": 147842, "value": 0}
    assert read(alarm("start")).notices[0].alert == Alert("Asystole", "high", "physiological", evidence)
    rows = [
        f"OBX|1|CWE|196616^MDC_EVT_ALARM^MDC|1.7.0.9.1|{LEAD_OFF}^^^^^^LL is off|||A~PL~ST|||R",
        "OBX|2|CWE|68164^MDC_ATTR_ALERT_SOURCE^MDC|1.7.0.9.2|131328^MDC_ECG_ELEC_POTL^MDC",
        "OBX|3|ST|68165^^MDC|1.7.0.9.3|start",
        "OBX|4|ST|68167^MDC_ATTR_ALARM_INACTIVATION_STATE^MDC|1|audio-paused~alert-acknowledged",
    ]
    report = read(message(*rows, kind="ORU^R40"))
    evidence = {"code": 196882, "source": 131328, "silenced": True}
    assert (report.notices[0].alert, report.numerics) == (Alert("LL is off", "low", "technical", evidence), [])
    assert report.notices[0].starts


def test_a_lethal_alarm_that_names_no_priority_is_high():
    assert read(alarm("start", priority="")).notices[0].alert.priority == "high"


@pytest.mark.parametrize(
    ("messages", "left"),
    [
        ([alarm("start"), alarm("end", own="a2", parent="a1")], []),
        ([alarm("start"), alarm("end", own="a2")], []),
        ([alarm("start"), alarm("start")], [1]),
        ([alarm("continue", own="a2", parent="a1"), alarm("continue", own="a3", parent="a1")], [1]),
        ([alarm("start"), alarm("end", state="latched", own="a2", parent="a1")], [1]),
        ([alarm("start"), alarm("end", own="a2", parent="a0")], [1]),
        ([alarm("start"), alarm("end", LEAD_OFF)], [1]),
        ([alarm("start"), alarm("end", own="a2", device="pump")], [1]),
        ([alarm("start"), alarm("start", own="b1", at=60)], [2]),
        ([alarm("start", at=60), alarm("start", own="b1"), alarm("end", own="b2", parent="b1")], [1]),
        ([alarm("start"), alarm("update", state="latched", parent="a1"), alarm("start", own="b1", at=9),
          alarm("reset", own="a3", parent="a1")], [2]),
        ([alarm("start", priority="PN")], []),
    ],
    ids=["ended by id", "ended by kind", "sent twice", "joined late", "latched", "another's id", "another kind",
         "another device", "its end was lost", "an old one told late", "the latched one reset", "no alarm"],
)  # fmt: skip
def test_which_alerts_stand(messages, left):
    alerts = Standing()
    for report in map(read, messages):
        assert alerts.take(report.device, *report.notices, 0)
    assert list(alerts.alerts) == [f"alert {k}" for k in left]


def test_a_philips_alert_stands_while_it_is_repeated_whatever_its_value():
    alerts = Standing()
    for now_s, text in [(0, "**HR 130>120"), (60, "**HR 141>120"), (60, "V1 off"), (60, "V2 off")]:
        alerts.take("m", *read(philips(f"OBX||TX|2^Yellow Alarm^MDIL-ALERT||{text}")).notices, now_s)
        alerts.age("m", now_s)
    alerts.age("another", 120)
    assert [(key, a.text) for key, a in alerts.alerts.items()][:2] == [("alert 1", "HR 141>120"), ("alert 2", "V1 off")]
    assert len(alerts.alerts) == 3
    alerts.age("m", 120)
    assert not alerts.alerts


def test_lesser_alerts_leave_room_for_a_high_one():
    alerts, lesser = Standing(), [read(alarm("start", priority="PL", own=f"k{k}")) for k in range(MAX_ALERTS + 1)]
    assert [alerts.take("m", *report.notices, 0) for report in lesser] == [True] * MAX_ALERTS + [False]
    assert alerts.take("m", *read(alarm("start")).notices, 0)
