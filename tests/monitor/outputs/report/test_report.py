import re
import shutil
from pathlib import Path

import numpy as np
import pytest

from devices import Beats, Samples
from dsp import Alarm, Note
from monitor import analyze
from monitor.config import BedConfig
from monitor.offline.review import Review
from monitor.outputs.report import drawing, moments, render
from simulators import simulate
from support import bedside, indices, program, started

PX_PER_MM = 96 / 25.4


@pytest.fixture(scope="module")
def browser():
    from playwright.sync_api import sync_playwright

    flags = ["--disable-gpu", "--disable-background-networking", "--disable-component-update"]
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=program("chromium"), args=flags)
        yield browser
        browser.close()


@pytest.fixture
def printed(browser):
    """Opens a report as it is printed. It must ask for nothing else, and cause no error."""
    tab, troubles = browser.new_page(), []
    tab.emulate_media(media="print")
    tab.on("request", lambda request: request.url.endswith("report.html") or troubles.append(request.url))
    tab.on("console", lambda message: troubles.append(message.text))

    def show(html):
        Path("report.html").write_text(html, "utf-8")
        tab.goto(Path("report.html").resolve().as_uri())
        return tab

    yield show
    tab.close()
    assert not troubles


def report(name, only, duration_s):
    return render(Review(simulate(name), BedConfig(only=[only]), duration_s=duration_s))


def sections(html):
    return re.findall(r"<h2>(.*?)</h2>", html)


def told(recording, events):
    review = Review(recording)
    review.events = lambda done: iter(events)
    return render(review)


def alarm(number, at, priority="high", text="Asystole"):
    fields = {
        "code": "asystole",
        "phase": "start",
        "state": "active",
        "acknowledged": False,
        "category": "physiological",
    }
    return Alarm(t=at, at=at, id=f"a-{number}", priority=priority, message=text, evidence={text: text}, **fields)


def test_a_strip_prints_at_25_mm_a_second_and_10_mm_a_millivolt(printed):
    pulse = np.full(5000, np.nan)
    pulse[2000:2501] = np.arange(501) > 250  # two seconds, one millivolt
    tab = printed(told(Samples(pulse, rate_hz=250, unit="mV"), [alarm(1, 11)]))
    size = tab.locator("#alarm-1 .trace").first.evaluate("path => path.getBoundingClientRect().toJSON()")
    assert (size["width"] / PX_PER_MM, size["height"] / PX_PER_MM) == pytest.approx((50, 10), abs=0.1)
    assert tab.pdf(format="A4").startswith(b"%PDF")


def test_a_ctg_prints_at_1_cm_a_minute_and_20_bpm_a_centimetre(printed):
    fhr = np.r_[np.linspace(100, 160, 4 * 300 + 1), np.zeros(4 * 900)]
    tab = printed(told(Samples(fhr, rate_hz=4, unit="bpm", names="FHR"), []))
    assert tab.locator("#cardiotocogram svg").count() == 2
    size = tab.locator("#cardiotocogram .trace").first.evaluate("path => path.getBoundingClientRect().toJSON()")
    assert (size["width"] / PX_PER_MM, size["height"] / PX_PER_MM) == pytest.approx((50, 30), abs=0.1)


def test_users_text_stays_text(printed):
    text = '</text></title><img src="x.png"><script>document.write("ran")</script> & "'
    source = Samples(np.zeros(2500), rate_hz=250, unit="mV", names=f"ECG {text}", name=text)
    tab = printed(told(source, [alarm(1, 5, text=text), Note(t=1, at=1, kind=text, text=text, values={"by": text})]))
    assert tab.locator("img, script").count() == 0
    assert text in tab.title() and all(
        text in tab.locator(part).text_content() for part in ("h1", "#alarm-1 svg", "#log")
    )


def test_each_alarm_of_an_ecg_has_its_strip():
    html, alarms = report("asystole", "rhythm", 90), started(analyze("sim:asystole", only="rhythm", duration_s=90))
    assert sections(html) == ["Summary", "Trends", "Rhythm strips", "Alarms"] and "synthetic patient" in html
    assert html.count('aria-label="ECG at') == len(alarms) > 0 and all(each.message in html for each in alarms)


def test_past_the_limit_the_gravest_alarms_keep_their_strips(monkeypatch):
    monkeypatch.setattr(moments, "MAX_STRIPS", 1)
    html = told(Beats(np.arange(1, 60.0)), [alarm(1, 5, "low"), alarm(2, 9), alarm(3, 12, "medium")])
    assert re.findall(r'id="alarm-(\d)"', html) == ["2"] and html.count("to the end") == 3


def test_twelve_leads_give_their_median_beats_and_criteria():
    html = report("lvh", "twelve-lead", 10)
    assert re.findall(r'class="title halo">(\w+)<', html)[:4] == ["I", "aVR", "V1", "V4"]
    assert re.search(r"Sokolow-Lyon</td><td>[\d.]+ mV</td><td><b>yes", html) and "QTc Fridericia" in html


def test_variability_has_its_three_plots_and_true_figures():
    times_s = np.cumsum(0.8 + 0.04 * np.sin(2 * np.pi * 0.1 * 0.8 * np.arange(600)))
    html = render(Review(Beats(times_s), BedConfig(only=["hrv"])))
    assert all(f'aria-label="{plot}' in html for plot in ("Tachogram", "Spectrum", "Poincar"))
    assert float(re.search(r">LF, ms\u00b2</td><td><b>(\d+)", html)[1]) == pytest.approx(800, rel=0.05)


def test_a_night_has_its_apnea_timeline():
    def beats_s(k):
        """Apnea in the middle third: the rate swings once in 50 s."""
        return np.cumsum(0.9 + 0.02 * np.sin(1.5 * k) + 0.15 * np.sin(k * 0.9 * 2 * np.pi / 50) * (k // 1200 == 1))

    source = Beats(beats_s(np.arange(3600)))
    html = render(Review(source, BedConfig(only=["apnea"])))
    minutes = [m for m in indices(analyze(source, only="apnea"), "apnea_minute") if m.validity == "valid"]
    found = sum(minute.values["apnea"] for minute in minutes)
    assert found and f"{found} of {len(minutes)} judged minutes" in html and "Probability of apnea" in html


def test_a_labour_has_its_trace_with_its_decelerations():
    html = report("labour-late", "ctg", 2400)
    assert sections(html)[-1] == "Cardiotocogram" and ">late</text>" in html and "Last FIGO class" in html


def test_thinning_a_long_trace_keeps_its_peak_and_its_gap():
    y = np.zeros(100_000)
    y[31_337], y[60_000:70_000] = 9, np.nan
    path = re.search(r'd="(.*?)"', drawing.line(np.arange(len(y)) / 1000, y, ""))[1]
    assert path.count("M") == 2 and " 180" in path and len(path) < 12_000


def test_the_command_reports_what_was_stored_and_keeps_an_existing_page():
    shutil.copy(Path(__file__).parents[2] / "recording" / "version-1.bedside", "rec.bedside")
    assert bedside("report", "rec.bedside").stdout == "rec.html\n"
    html = Path("rec.html").read_text("utf-8")
    assert "as the monitor gave them live" in html and "Limits changed: hr_low bpm = 45" in html
    again = bedside("report", "rec.bedside")
    assert again.returncode == 2 and "--overwrite" in again.stderr
