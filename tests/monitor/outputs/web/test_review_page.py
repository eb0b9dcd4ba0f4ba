"""The page of `bedside review`, in Chromium."""

import contextlib
import json
import re
import signal
import subprocess
from pathlib import Path

import numpy as np
import pytest
import wfdb
from matplotlib.image import imread
from playwright.sync_api import expect
from review_support import beat_table, breathing_beats, record, reviewed, serving

from devices import Samples
from dsp.blocks import TWELVE_LEADS
from monitor import analyze
from monitor.config import BedConfig
from monitor.offline.review import Review
from simulators import simulate
from support import indices, program, started, wait_until

PX_PER_MM = 96 / 25.4
HTML = '<img src=x onerror="window.ran=1"> & #a?.csv'
TOKEN = "correct horse battery staple"


@pytest.fixture
def show(page):
    def open_(review, place=""):
        page.goto(stack.enter_context(serving({"a": review})) + place)
        ready(page)

    with contextlib.ExitStack() as stack:
        yield open_


def ready(page):
    page.evaluate("new Promise((done) => requestAnimationFrame(() => requestAnimationFrame(done)))")
    page.locator(".look[data-ready=true]").wait_for()


def button(page, name):
    return page.get_by_role("button", name=name, exact=True)


def expect_place(page, t):
    wait_until(lambda: (found := re.search(r"[#&]t=([\d.]+)", page.evaluate("location.hash"))) and float(found[1]) == t)


def here(page):
    """The point of the first lane that lies under the mark of the place."""
    box = page.locator(".look-here").bounding_box()
    return box["x"] + box["width"] / 2, box["y"] + 70


def drag(page, x, y, dx, dy=0):
    page.mouse.move(x, y)
    page.mouse.down()
    page.mouse.move(x + dx, y + dy, steps=3)
    page.mouse.up()


def squares(names=("II", "V1"), heights_mv=(1.0, 0.5), seconds=60):
    """A square wave of 1 Hz in each lead."""
    wave = np.arange(seconds * 500) % 500 < 250
    return Review(
        Samples(np.outer(wave, heights_mv), rate_hz=500, unit="mV", names=list(names)), BedConfig(only=["beats"])
    )


def printed(page, **options):
    """The pages of the PDF, at ten dots a millimetre."""
    page.pdf(path="out.pdf", prefer_css_page_size=True, **options)
    subprocess.run([program("pdftoppm"), "-r", "254", "-png", "out.pdf", "out"], check=True)
    return [imread(path)[:, :, :3] for path in sorted(Path().glob("out-*.png"))]


def strokes(dark, least, most):
    """Column, top and length of each upright stroke whose length lies between two."""
    edges = np.diff(dark.T, axis=1, prepend=False, append=False)
    columns, rows = np.nonzero(edges)
    found = np.stack([columns[::2], rows[::2], rows[1::2] - rows[::2]], axis=1)
    return found[(found[:, 2] > least) & (found[:, 2] < most)]


def test_the_command_serves_its_files_steps_from_alarm_to_alarm_and_each_place_has_a_link(page, command):
    (path,) = record(simulate("asystole"), 170)
    alarms = [round(alarm.at, 3) for alarm in started(reviewed(path).events())]
    assert len(alarms) == 3
    server = command("review", path, beat_table(HTML, breathing_beats(30)), "absent.csv", "--web", "127.0.0.1:0")
    page.goto(server.url())
    ready(page)
    assert "left out: absent.csv" in server.said()
    for key, k in (("a", 0), ("ArrowDown", 1), ("a", 2), ("Shift+A", 1)):
        page.keyboard.press(key)
        expect_place(page, alarms[k])
    page.go_back()
    expect_place(page, alarms[2])
    page.reload()
    expect(page.locator(".entry[aria-current=true]")).to_contain_text(re.compile("Asystole.*Limit 4 s"))
    expect(page.locator(".look-readings")).to_have_text("HR 0")
    page.keyboard.press("a")
    expect(page.locator(".look-notice")).to_have_text("There is no later alarm.")

    page.get_by_label("File").select_option(HTML)
    expect(page.locator("#about")).to_contain_text("00:00:30 long")
    expect(page).to_have_title(f"{HTML} · Bedside review")
    assert page.evaluate("window.ran") is None
    server.send_signal(signal.SIGINT)
    assert server.wait() == 0
    page.keyboard.press("+")
    expect(page.locator(".look-notice")).to_contain_text("No connection")


def test_clicking_dragging_zooming_and_typing_move_the_paper(page, show):
    show(squares(seconds=600), "#t=100")
    drag(page, *here(page), -50 * PX_PER_MM)
    expect_place(page, pytest.approx(102, abs=0.02))
    box = page.locator(".look-overview").bounding_box()
    middle = box["x"] + 84 + (box["width"] - 92) / 2, box["y"] + 25
    page.mouse.click(*middle)
    expect_place(page, pytest.approx(300, abs=1.5))
    button(page, "Zoom the overview in").click()
    drag(page, *middle, (box["width"] - 92) / 4)
    expect_place(page, pytest.approx(350, abs=2))
    page.get_by_label("Go to").fill("0:08:20")
    page.keyboard.press("Enter")
    expect_place(page, 500)
    page.keyboard.press("-")
    expect(page.locator(".look-caption")).to_have_text("12.5 mm/s · 10 mm/mV · unfiltered")
    expect(page).to_have_url(re.compile(r"t=500&speed=12\.5$"))
    page.get_by_label("Go to").fill("7:00")
    page.keyboard.press("Enter")
    expect(page.locator(".look-notice")).to_contain_text("Give a time from 00:00:00 to 00:10:00")


def test_calipers_measure_by_the_speed_and_the_gain(page, show):
    show(squares(), "#t=30&speed=50&gain=20")
    button(page, "Calipers").click()
    x, y = here(page)
    drag(page, x, y, 40 * PX_PER_MM, 10 * PX_PER_MM)
    expect(page.locator(".look-context output")).to_have_text("800 ms · 75 /min · 0.50 mV")
    drag(page, x + 40 * PX_PER_MM, y + 10 * PX_PER_MM, 10 * PX_PER_MM)
    expect(page.locator(".look-context output")).to_have_text("1000 ms · 60 /min · 0.50 mV")


@pytest.mark.parametrize(("gain", "heights_mm"), [("auto", [10, 5]), ("own", [20, 20])])
def test_a_print_is_true_to_scale_and_leads_share_a_gain_unless_asked(page, show, gain, heights_mm):
    show(squares(), f"#t=30&gain={gain}")
    (sheet,) = printed(page, format="A4")
    found = strokes(sheet[200:700, 330:].max(axis=2) < 0.45, 40, 250)  # the first row, without its labels
    for lead, height_mm in zip((found[found[:, 1] < 230], found[found[:, 1] >= 230]), heights_mm, strict=True):
        edges = np.unique(lead[:, 0])
        edges = edges[np.diff(edges, prepend=-99) > 20]
        assert len(edges) > 10
        assert (edges[-1] - edges[0]) / 10 / (len(edges) - 1) == pytest.approx(12.5, rel=0.003)
        assert lead[:, 2].max() / 10 == pytest.approx(height_mm, abs=0.5)


def test_a_resting_ecg_opens_as_a_sheet_with_its_measurements_and_prints_on_one_page(page, show):
    show(reviewed("sim:lvh", duration_s=10))
    values = indices(analyze("sim:lvh", duration_s=10), "intervals")[-1].values
    expect(page.locator(".look")).to_have_attribute("data-view", "sheet")
    expect(page.locator(".look-heading")).to_contain_text(f"QRS{values['qrs_ms']:.0f} ms")
    expect(page.locator(".look-heading")).to_contain_text(f"QTc{values['qt_ms']:.0f} / {values['qtc_ms']:.0f} ms")
    assert len(printed(page, format="Letter")) == 1


def test_a_sheet_derives_missing_limb_leads_and_has_each_lead_in_its_place(page, show):
    names = [name for name in TWELVE_LEADS if name[0] == "V" or name in ("I", "II")]
    show(squares(names, [0.6, 1.6, 0.7, 0.9, 1.2, 1.4, 1.5, 1.8], seconds=10))
    expect(page.locator(".look-caption")).to_contain_text("* derived")
    (sheet,) = printed(page, format="A4")
    found = strokes(sheet.max(axis=2) < 0.3, 18, 250)
    found, left = found[found[:, 1] > 350], (2970 - 2600) / 2 + 100  # below the heading; after the calibration pulse
    expected_mv = [[0.6, 1.1, 0.7, 1.4], [1.6, 0.2, 0.9, 1.5], [1.0, 1.3, 1.2, 1.8]]
    for column, heights_mv in enumerate(zip(*expected_mv, strict=True)):
        edge = found[np.abs(found[:, 0] - left - 625 * column - 375) < 8]
        edge = edge[np.argsort(edge[:, 1])]
        lines = np.split(edge[:, 2], np.flatnonzero(np.diff(edge[:, 1]) > 150) + 1)
        assert [line.max() / 100 for line in lines[:3]] == pytest.approx(heights_mv, abs=0.06)


def test_ctg_prints_at_a_centimetre_a_minute_and_20_bpm_a_centimetre(page, show):
    bpm = np.where(np.arange(4 * 3600) % 960 < 480, 120.0, 160.0)
    show(Review(Samples(bpm, rate_hz=4, unit="bpm", names="FHR"), BedConfig(only=["ctg"])))
    button(page, "Select").click()
    x, y = here(page)
    drag(page, x + 100, y, 60)
    for name, time in (("From", "0:00"), ("To", "1:00")):
        page.get_by_label(name, exact=True).fill(time)
        page.keyboard.press("Enter")
        ready(page)
    page.evaluate("window.print = () => (window.asked = true); 0")
    button(page, "Print").click()
    wait_until(lambda: page.evaluate("window.asked"))
    first, *others = printed(page, format="A4")
    assert len(others) == 2  # of 26 minutes each
    found = strokes((first[:, :, 0] < 0.3) & (first[:, :, 1] < 0.35) & (first[:, :, 2] > 0.25), 150, 300)
    edges = np.unique(found[:, 0])
    edges = edges[np.diff(edges, prepend=-99) > 20]
    assert (edges[-1] - edges[0]) / 10 / (len(edges) - 1) == pytest.approx(20, rel=0.003)
    assert found[:, 2].max() / 10 == pytest.approx(20, abs=0.6)


def test_beats_are_corrected_by_pointer_and_keys_and_hrv_and_the_export_follow(page, show):
    times_s = breathing_beats()
    beat_table("a.csv", times_s)
    show(reviewed("a.csv", only=["rhythm", "hrv"]), f"#t={times_s[100]}&speed=25")
    page.get_by_role("tab", name="HRV").click()
    rmssd = page.locator(".look-hrv dl div", has_text="RMSSD").locator("dd")
    expect(rmssd).to_have_text(f"{np.sqrt(np.mean(np.diff(1000 * times_s, 2) ** 2)):.1f} ms")
    before = rmssd.text_content()
    x, y = here(page)
    page.mouse.click(x + 3, y)
    button(page, "Remove").click()
    expect(button(page, "Undo")).to_be_enabled()
    ready(page)
    page.mouse.click(x + 2 * PX_PER_MM, y)
    page.keyboard.press("n")
    expect(page.locator(".look-context output")).to_contain_text("Normal beat")
    expect(rmssd).not_to_have_text(before)
    page.keyboard.press(".")
    page.keyboard.press("v")
    expect(page.locator(".look-context output")).to_contain_text("Ventricular beat")
    page.keyboard.down("Shift")
    drag(page, x + 50 * PX_PER_MM, y, 25 * PX_PER_MM)
    page.keyboard.up("Shift")
    button(page, "Leave out").click()
    expect(page.locator(".look-hrv")).to_contain_text("less 1 s left out")
    edits = json.loads(Path("a.csv.corrections.json").read_text())["edits"]
    assert [edit["action"] for edit in edits] == ["remove", "add", "relabel", "leave_out"]
    assert [edit["t"] for edit in edits] == pytest.approx(
        [times_s[100], times_s[100] + 0.08, times_s[101], times_s[100] + 2], abs=0.015
    )

    with page.expect_download() as download:
        button(page, "WFDB").click()
    download.value.save_as(download.value.suggested_filename)
    assert wfdb.rdann("a", "corrected").symbol.count("V") == 1
    for _ in edits:
        page.keyboard.press("Control+z")
    expect(button(page, "Undo")).to_be_disabled()
    expect(rmssd).to_have_text(before)


def test_a_link_leads_to_its_place_through_the_question_for_the_token(page, monkeypatch):
    monkeypatch.setenv("BEDSIDE_WEB_TOKEN", TOKEN)
    with serving({"a": squares()}) as url:
        page.goto(f"{url}#file=a&t=42")
        page.get_by_label("Token").fill(TOKEN)
        page.keyboard.press("Enter")
        expect(page.get_by_label("Go to")).to_have_value("00:00:42")
        page.goto(f"{url}#file=b&t=1e99&speed=0")
        expect(page.get_by_role("alert")).to_contain_text("not among those")


@pytest.mark.parametrize("width", [390, 820, 1920])
def test_vital_signs_are_shown_and_every_control_is_within_the_width(page, show, width):
    page.set_viewport_size({"width": width, "height": 900})
    show(reviewed("sim:no-breath", only=["rhythm", "vitals"], duration_s=100))
    button(page, "Next alarm").click()
    expect(page.locator(".entry[aria-current=true]")).to_contain_text("No breath")
    expect(page.locator(".look-readings")).to_have_text(re.compile(r"HR \d+SpO2 \d+ABP \d+/\d+ \(\d+\)Resp 0"))
    beyond = "(all) => all.filter((e) => e.getBoundingClientRect().right > innerWidth + 0.5).map((e) => e.outerHTML)"
    assert page.locator("button, select, input, canvas").evaluate_all(beyond) == []
