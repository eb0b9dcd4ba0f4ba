"""Vital signs, a device's own numbers, ended replays and looking back, in Chromium."""

import asyncio
import re

import numpy as np
import pytest
from playwright.sync_api import expect
from screen_support import ALERTS, BLANK, HEAR, Device, button

from devices import Samples
from devices.timing.paced import Paced
from dsp.stage import Condition
from monitor.config import Config
from monitor.live.monitor import Monitor
from simulators import simulate
from simulators.vitals import IntensiveCare
from support import wait_until

# From the top to the bottom of what is drawn in a canvas, right of its legend.
HEIGHT = """(canvas) => {
  const { data, width } = canvas.getContext("2d").getImageData(0, 0, canvas.width || 1, canvas.height || 1);
  const rows = [];
  const coloured = (k) => data[k + 3] > 100 && Math.abs(data[k + 1] - data[k]) + Math.abs(data[k + 2] - data[k]) > 100;
  for (let k = 0; k < data.length; k += 4)
    if (coloured(k) && (k / 4) % width > 60) rows.push(Math.floor(k / 4 / width));
  return rows.length ? rows.at(-1) - rows[0] : 0;
}"""
LOOK_BACK = """export class LookBack {
  constructor(...given) { window.given = given; this.element = document.createElement("article"); }
  close() { window.closes = (window.closes ?? 0) + 1; }
}"""


def watching(**feeds):
    monitor = Monitor(config=Config(only=["rhythm", "vitals"]))
    for name, feed in feeds.items():
        monitor.add(feed, name=name)
    return monitor


def value(within, name):
    return within.locator(f".numeric.{name} .value").locator("visible=true")


def heights(page, selector=".sweep canvas"):
    return [canvas.evaluate(HEIGHT) for canvas in page.locator(selector).all()]


def icu_waves(*names, seconds=300):
    """The synthetic patient's waves at 125 Hz, with nothing but gaps in those that are not named."""
    (block, _) = next(IntensiveCare([("sinus", 600)], rate_hz=125).batches()).blocks
    samples = np.tile(block.samples, (seconds * 125 // len(block.samples), 1))
    samples[:, [channel.name not in names for channel in block.channels]] = np.nan
    named, units = zip(*((channel.name, channel.unit) for channel in block.channels), strict=True)
    return samples, {"rate_hz": 125, "names": named, "unit": units}


def test_each_sign_stands_beside_its_wave_with_limits_that_can_be_changed(page, rig):
    page.goto((screen := rig(watching(icu=Paced(simulate("icu"), head_start_s=60)))).url)
    expect(value(page.locator(".row.pleth"), "spo2")).to_have_text(re.compile(r"^9[678]$"))
    expect(value(page.locator(".row.pleth"), "pulse")).to_have_text(re.compile(r"^7[0-4]$"))
    expect(value(page.locator(".row.abp"), "pressure")).to_have_text(re.compile(r"^11\d/7\d\(8\d\)$"))
    expect(value(page.locator(".row.resp"), "respiration")).to_have_text("14")  # it breathes at 0.23 Hz
    expect(page.locator(".pressure .limits")).to_have_text("160/110 (110) 90/30 (60)")
    button(page, "Limits").click()
    page.fill("[name='resp_high.per_min']", "12")
    page.fill("[name='resp_high.seconds']", "0")
    page.uncheck("[name='spo2_low.enabled']")
    button(page, "Apply").click()
    expect(page.locator(".respiration .limits")).to_have_text("12 8")
    expect(page.locator(".spo2 .limits")).to_have_text("low off desat 80")
    expect(page.locator(".numeric.respiration")).to_have_attribute("data-alarm", "medium")
    screen.call(screen.monitor.report, "pressure_flat", True)  # beside a sound pulse, this is no arrest
    expect(page.locator(".numeric.pressure")).to_have_attribute("data-alarm", "high")
    assert value(page, "spo2").text_content() != BLANK
    button(page, "Trends").click()
    wait_until(lambda: heights(page, ".row.abp .trend canvas")[0] > 0)


def test_nothing_reassures_in_an_arrest(page, rig):
    patient = IntensiveCare([("sinus", 70), ("vfib", 3600)])  # its oximeter and its chest go on
    page.goto(rig(watching(icu=Device(Paced(patient, head_start_s=140)))).url)
    expect(page.locator(".banner").first).to_contain_text("Ventricular fibrillation")
    for name in "hr", "spo2", "pulse":
        expect(value(page, name)).to_have_text(BLANK)
    expect(value(page, "pressure")).to_have_text(re.compile(r"^\D/\D\(1\d\)$"))
    expect(value(page, "respiration")).to_have_attribute("data-doubtful", "true")
    expect(page.locator(".tile .value")).to_have_text([BLANK, BLANK])
    expect(page.locator(".device output")).to_have_text(["72", BLANK, BLANK, "36.8", "12.3"])
    expect(page.locator(".device output").first).to_have_attribute("data-doubtful", "true")
    lane = page.locator(".row.pleth .sweep").bounding_box()["height"]
    assert wait_until(lambda: heights(page, ".row.pleth .sweep canvas")[0]) < 0.25 * lane  # no ripple is enlarged


def test_beds_without_an_ecg_and_sensors_that_are_not_in_use(page, rig):
    samples, about = icu_waves("PLETH")
    finger = Samples(samples[:, 1:], rate_hz=125, names=about["names"][1:], unit=about["unit"][1:])
    nights = {"night": np.full(600, 93.0), "probe off": np.r_[np.full(25, 93.0), np.zeros(600)]}
    feeds = {"finger": finger, "leads off": Samples(samples, **about)}
    feeds |= {name: Samples(percent, rate_hz=1, names="SpO2", unit="%") for name, percent in nights.items()}
    page.goto(rig(watching(**{name: Paced(each, head_start_s=30) for name, each in feeds.items()})).url)
    for name in "finger", "leads off":
        expect(value(page.locator(f"[data-bed='{name}']"), "pulse")).to_have_text(re.compile(r"^7\d$"))
    expect(value(page.locator("[data-bed=night]"), "spo2")).to_have_text("93")
    expect(page.locator("[data-bed='probe off'] .alarm")).to_contain_text("No SpO2 reading")
    expect(value(page.locator("[data-bed='probe off']"), "spo2")).to_have_text(BLANK)
    page.get_by_role("link", name="finger", exact=True).click()
    expect(page.locator(".row")).to_have_class(["row pleth"])
    expect(page.locator(".pulse .limits")).to_have_text("120 50")
    button(page, "Limits").click()
    expect(page.locator("[name='hr_low.bpm']")).to_be_visible()
    expect(page.locator("[name^=vtach], [name^=spo2_low]")).to_have_count(0)


def test_a_devices_numbers_and_alerts_are_marked_stay_text_and_go_blank(page, rig):
    device = Device(alerts=ALERTS)
    screen = rig(watching(gateway=device))
    page.goto(screen.url)
    panel = page.locator(".device", has_text="From the device")
    expect(panel.locator("output")).to_have_text(["72", "97", "121/78 (92)", "36.8", "12.3"])
    expect(panel).to_contain_text("<img src=x")
    expect(panel).to_contain_text("2020-01-02 03:04")
    button(page, "1 more alarms").click()
    expect(page.locator("dialog .banner .message")).to_contain_text(["Device: Vent", "Device: NBPs", "off <img"])
    assert page.evaluate("[document.images.length, window.ran]") == [0, None]
    device.conditions = [Condition(code="device_lost", at=0, present=True)]
    expect(panel.locator("output")).to_have_text([BLANK] * 5)
    device.conditions = [Condition(code="device_lost", at=0, present=False)]
    expect(panel.locator("output").first).to_have_text("72")
    screen.stop()
    expect(panel.locator("output")).to_have_text([BLANK] * 5)
    expect(page.locator("#stale")).to_be_visible()  # it was no replay
    expect(page.locator("#banners .remark")).to_have_text(["at the end"] * 2)
    page.keyboard.press("Escape")
    button(page, "Acknowledge").click()  # no monitor is left to ask
    expect(page.locator("#banners .banner[data-flashing=false]")).to_have_count(2)


def test_a_resting_ecg_stays_at_one_gain_after_the_monitor_has_exited(page, rig):
    lead = next(simulate("sinus").batches()).blocks[0]
    beats = np.resize(lead.samples[:, 0], round(10 * lead.rate_hz))[:, None]
    ecg = Samples(beats * [1, 0.5, 0.25], rate_hz=lead.rate_hz, names=["II", "V1", "V5"], unit="mV")
    opened = []

    async def sleep(seconds):
        while seconds and not opened:
            await asyncio.sleep(0.05)

    page.add_init_script(HEAR)
    screen = rig(watching(a=Paced(ecg, sleep=sleep), b=Paced(ecg, sleep=sleep)))
    page.goto(screen.url)
    expect(page.locator(".bed .replay")).to_have_text(["Replay"] * 2)
    opened.append(True)
    expect(page.locator("#live > .fault")).to_have_text("All replays have ended. The monitor has exited.")
    screen.stop()
    page.get_by_role("link", name="b", exact=True).click()
    expect(page.locator("#live > .fault")).to_contain_text("Replay ended at")
    expect(value(page, "hr")).to_have_text(re.compile(r"^7\d$"))
    first, second, third = wait_until(lambda: all(found := heights(page)) and found)
    assert (second, third) == pytest.approx((first / 2, first / 4), abs=3)
    page.get_by_label("Size").select_option(label="Each lead")
    wait_until(lambda: heights(page)[2] > 0.6 * first)
    assert page.locator("#stale").is_hidden()
    assert page.evaluate("tones") == []


def test_looking_back_keeps_the_present_in_sight_and_sounding(page, rig):
    screen = rig(watching(icu=Paced(simulate("icu"), head_start_s=40)))
    page.add_init_script(HEAR)
    page.route("**/lookback.js", lambda route: route.abort())
    page.route("**/lookback.js?*", lambda route: route.fulfill(body=LOOK_BACK, content_type="text/javascript"))
    page.goto(screen.url)
    button(page, "Look back").click()
    expect(page.locator(".recording")).to_contain_text("The recording cannot be shown")
    button(page, "Back to live").click()
    button(page, "Look back").click()
    expect(page.locator(".recording article")).to_be_visible()
    assert page.evaluate("given") == ["icu", None]
    expect(value(page.locator(".present"), "spo2")).to_have_text(re.compile(r"^9\d$"))
    screen.call(screen.monitor.report, "link_lost", True)
    expect(page.locator(".banner")).to_be_in_viewport(ratio=1)
    wait_until(lambda: page.evaluate("tones.length"))
    page.keyboard.press("Escape")
    expect(page.locator(".row.pleth")).to_be_visible()
    assert page.evaluate("closes") == 1
    button(page, "History").click()
    button(page.locator("dialog"), "Look back").click()
    expect(page.locator(".recording article")).to_be_visible()
    assert page.evaluate("given") == ["icu", screen.call(screen.monitor.statuses)[0].alarms[0].at]


def test_a_dense_wave_keeps_its_peaks_and_its_gaps(page, rig):
    page.goto(rig(watching(gateway=Device())).url)
    points = page.evaluate("""async () => {
      const [{ drawWave }, points] = [await import("/static/draw.js"), []];
      const sample = (k) => (k === 4321 ? 9 : k === 4322 ? -7 : k >= 7000 && k < 8000 ? NaN : Math.sin(k));
      const each = (from, to, visit) => Array.from({ length: 10000 }, (_, k) => visit(k, sample(k)));
      const line = (colour, width, trace) => trace((x, y) => points.push([x, y]));
      drawWave({ line }, { each }, 0, 10000, (t) => t / 100, (value) => value);
      return points;
    }""")
    x, y = np.array(points).T
    drawn = ~np.isnan(y)
    assert (y[drawn].min(), y[drawn].max(), drawn.sum()) == (-7, 9, 2 * 90)
    assert x[drawn][np.diff(x[drawn], append=0) > 2] < 70 and not drawn[140]
