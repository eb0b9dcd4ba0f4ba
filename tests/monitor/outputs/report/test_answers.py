"""The report's figures, its vitals, the device beside it, and corrections."""

import html
import re
from datetime import UTC, datetime

import numpy as np
import pytest
from beside_support import HOSTILE, Hospital, journalled

from devices import Beats, Recording, Samples
from dsp import Alarm
from files_support import opened
from monitor import analyze
from monitor.config import BedConfig
from monitor.offline.corrections import Corrections, Edit
from monitor.offline.review import Review
from monitor.offline.tally import Tally
from monitor.outputs.report import beside, drawing, render
from simulators import simulate
from simulators.rhythms import scripted
from stay_support import heart
from support import beats


def part(page, name):
    return re.search(rf'<section id="{name}">(.*?)</section>', page)[1]


def cells(markup):
    rows = re.findall(r"<tr>(.*?)</tr>", markup)
    plain = (re.findall(r"<t[dh]>(.*?)</t[dh]>", row) for row in rows)
    return [[" ".join(html.unescape(re.sub("<.*?>", " ", cell)).split()) for cell in row] for row in plain]


def drawn(markup):
    return re.findall(r'aria-label="(.*?)"', markup)


def reported(source, only, duration_s=None, edits=()):
    review = Review(source, BedConfig(only=only.split(",")), duration_s=duration_s)
    review.corrections = Corrections(edits) or None
    return render(review)


def test_the_hours_follow_the_clock_and_add_up():
    times_s = np.r_[
        np.arange(0.5, 1800), np.arange(1800.5, 3600, 0.75), np.arange(5400, 6000.0), np.arange(6002, 7200.0)
    ]
    source = Beats(times_s, labels=["V" if k == 2000 else "N" for k in range(len(times_s))])
    source.start = datetime(2024, 1, 1, 22, 30, tzinfo=UTC)
    head, *rows = cells(part(reported(source, "beats"), "hour-by-hour"))
    columns = dict(zip(head, zip(*rows, strict=True), strict=True))
    assert columns["Clock"] == ("22:30", "23:00", "00:00") and columns["Usable"] == ("99.9 %", "50 %", "100 %")
    assert columns["Beats"] == ("1,800", "2,400", "1,798") and columns["Mean rate"] == ("60", "80", "60")
    assert (columns["V"], columns["Pauses"]) == (("0", "1", "0"), ("0", "0", "1"))


def test_a_labour_s_rows_do_not_hide_its_last_minutes_behind_the_baseline():
    fhr = np.r_[140 + 5 * np.sin(np.arange(4 * 1200) / 20), np.full(4 * 300, 70.0), np.zeros(4 * 300)]
    page = reported(Samples(fhr, rate_hz=4, unit="bpm", names="FHR"), "ctg")
    head, *rows = cells(part(page, "every-five-minutes"))
    slow, lost = (dict(zip(head, row, strict=True)) for row in rows[-2:])
    assert slow["Fetal rate"] == "70" and lost["Known"] in ("0 %", "0.3 %")
    assert lost["Contractions"] == "\u2013" and "badge high" in part(page, "every-five-minutes")


def test_the_strips_show_what_their_titles_say():
    source = scripted([("sinus", 60), ("slow", 20), ("sinus", 30), ("pause", 20), ("vtach", 4), ("sinus", 20)])
    page = part(reported(source, "rhythm", 150), "rhythm-strips")
    strips = dict(re.findall(r"<h3>([\w ]+).*?</h3>(.*?)</svg>", page))
    marks = {title: re.findall(r'x="([\d.]+)" y="3.00" class="[\w ]+">(\w)<', rest) for title, rest in strips.items()}
    rr_s = {title: np.diff([float(x) for x, _ in own]) / 25 for title, own in marks.items()}
    assert 60 / rr_s["At the median rate"] == pytest.approx(72, abs=4)
    assert rr_s["The longest pause"].max() == pytest.approx(3.4, abs=0.02)
    assert rr_s["The lowest rate"].mean() > 1.1 and rr_s["The highest rate"].min() < 0.35
    assert "NVVVVVVVV" in "".join(label for _, label in marks["The longest ventricular run"])


def test_a_strip_passes_over_leads_that_nothing_is_plugged_into():
    x = np.full((2500, 3), np.nan)
    x[:, 2] = heart("sinus", 10)
    page = part(reported(Samples(x, rate_hz=250, unit="mV"), "rhythm"), "rhythm-strips")
    assert re.findall(r'"halo">(.*?)<', page) == ["ECG3, 10 mm/mV"] * 2


def test_vitals_have_their_trends_and_each_alarm_the_waves_that_show_it():
    page = reported(simulate("no-breath"), "vitals", 120)
    assert drawn(part(page, "trends"))[-4:] == ["Pulse, bpm", "Pressure, mmHg", "Breathing, /min", "SpO2, %"]
    strips = {title: drawn(rest) for title, rest in re.findall(r"<h3>\d\. (.*?) at .*?</h3>(.*?)</div>", page)}
    assert strips["No breath"] == ["RESP, ohm", "SpO2, %"] and strips["Desaturation"] == ["SpO2, %", "RESP, ohm"]


def night():
    seconds = np.arange(3600)
    return Samples(np.where(seconds % 300 > 270, 88.0, 96.0)[:, None], rate_hz=1, unit="%", names="SpO2")


def test_a_night_of_spo2_has_its_desaturation_index_which_follows_the_span():
    page = part(reported(night(), "vitals"), "sleep-apnea")
    assert drawn(page) == ["Episodes", "SpO2, %"] and "ODI3 12.0/h" in page and "lowest 88" in page
    two_in_12_minutes = reported(night(), "vitals", edits=[Edit("span", 400, 1120)])
    assert "ODI3 10.0/h" in part(two_in_12_minutes, "sleep-apnea")


@pytest.mark.parametrize("with_waves", [True, False])
def test_the_device_s_alerts_stand_beside_our_alarms(with_waves):
    page = render(Review(opened(journalled(Hospital(with_waves), "records"))))
    rows = {row[0].partition(" ")[2]: row[1:] for row in cells(part(page, "beside-the-device"))}
    meanwhile = "; meanwhile Bedside had: Arterial pressure low" * with_waves  # as the heart starts again
    assert rows["medium ** HR 130>120"] == ["\u2013", f"Only the device{meanwhile}"] and f"low {HOSTILE}" in rows
    assert rows["(HR)"] == ["0", "74", "74"] and "<b>Temp" not in page
    assert "Device: *** ASYSTOLIE" in part(page, "summary") and "the device&#x27;s" in part(page, "trends")
    if with_waves:
        assert rows["high *** ASYSTOLIE"] == ["0:00:24 high Asystole", "Bedside, by 1.9 s"]
        assert re.fullmatch(r"0:01:\d\d high No breath The device, by \d+\.\d s", " ".join(rows["high *** APNEA"]))
        assert "Desaturation</td><td>Only Bedside" in page and "ABP, 0 to 150 mmHg" in part(page, "alarms")
        assert drawn(part(page, "alerts-that-only-the-device-gave")) == ["ECG at 0:00:40"]
    else:
        assert "no wave to analyse" in page and "only the device 4" in page


def alarm(name, at, code="device_alert", category="physiological", state="active", **evidence):
    fields = {"phase": "start", "acknowledged": False, "priority": "high", "category": category, "state": state}
    return Alarm(
        t=at, at=at, id=name, code=code, message=name, evidence={"code": evidence.get("event")} | evidence, **fields
    )


@pytest.mark.parametrize(
    ("text", "about", "ours"),
    [
        ("Kammerflimmern", {"event": 258052}, "vfib"),
        ("*** VENT FIB/TACH", {}, "vfib"),
        ("V-Tach", {"event": ["odd"], "source": {}}, "vtach"),
        ("** ABPs 70<90", {"event": 196670, "source": 150037}, "pressure_low"),
        ("** NBPs low", {"event": 196670, "source": 150021}, None),
        ("SpO2 Low", {}, "spo2_low"),
        ("SpO2 low perfusion", {"category": "technical"}, "spo2_lost"),
        ("Resp leads off", {"category": "technical", "event": 196882, "source": 151562}, None),
        ("Battery low", {"category": "technical"}, None),
    ],
)
def test_an_alert_is_known_by_its_code_or_else_by_its_words(text, about, ours):
    assert beside.meaning(alarm(text, 1, **about)) == ours


def test_like_is_paired_with_like_once_and_only_when_near():
    tally = Tally(Recording("x", ()), {})
    given = [
        ("vt", 10, "vtach"),
        ("vf", 14, "vfib"),
        ("V-Fib", 11),
        ("V-Fib again", 60),
        ("Asystole", 12),
        ("a", 200, "asystole"),
    ]
    for name, at, *code in given:
        tally.add([alarm(name, at, *code), alarm(name, at + 5, *code, state="inactive")])
    assert beside.pairs(tally) == {"V-Fib": "vf"}


def test_the_report_follows_corrections_and_says_so():
    def source():
        return scripted([("sinus", 100), ("asystole", 6), ("sinus", 40), ("vtach", 8), ("sinus", 200)], duration_s=300)

    plain, events = reported(source(), "rhythm,hrv"), analyze(source(), only="rhythm")
    edits = [Edit("leave_out", 95, 110), Edit("span", 10, 280)]
    edits += [Edit("relabel", beat.t, label="S") for beat in beats(events) if 140 < beat.t < 155 and beat.label != "N"]
    page = reported(source(), "rhythm,hrv", edits=edits)
    before, after = (dict(cells(part(each, "summary"))) for each in (plain, page))
    assert "Corrections</b> were applied" in page and "Corrections" not in plain
    assert "lowest 0" in before["Heart rate"] and "lowest 7" in after["Heart rate"]
    assert "that counts" in after["Usable"] and after["Pauses"].startswith("none") and "Ventricular" not in after
    assert after["Beats"].startswith(f"{sum(10 < b.t < 280 and not 95 < b.t < 110 for b in beats(events))} ")
    assert after["HRV of the whole"] != before["HRV of the whole"]
    assert "Asystole (in what is left out)" in page and ">V run<" in plain and ">V run<" not in page


def test_a_trend_is_broken_by_a_long_gap_of_which_only_the_ends_are_kept():
    x, y = np.r_[0:50:0.001, 100:150:0.001], np.ones(100_000)
    y[49_999:50_001] = np.nan
    assert drawing.line(x, y, "").count("M") == 2
