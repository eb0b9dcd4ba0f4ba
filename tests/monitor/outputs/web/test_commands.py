"""`bedside demo` and `bedside central`, as a user sees them."""

import json
import re
import signal

import pytest
from playwright.sync_api import expect

from monitor.cli.demo import BEDS
from support import bedside, wait_until

NUMBER = re.compile(r"\d")


def button(page, name):
    return page.get_by_role("button", name=name, exact=True)


@pytest.mark.timeout(600)  # it may be the first to compile every kernel
def test_the_demo_fills_every_tile_and_alarms_within_30_s(page, command, tmp_path):
    demo = command("demo", "--web", "127.0.0.1:0", "--mqtt-port", 0, "--events", "events.jsonl")
    page.goto(demo.url())
    assert "patients are synthetic" in demo.said()
    expect(page.locator("#subtitle")).to_have_text("4 beds · all synthetic", timeout=240_000)
    page.locator(".bed .name").first.click()
    for name, count in zip(BEDS, (4, 4, 5, 3), strict=True):
        page.locator("#others a", has_text=name).click()
        expect(page.locator("#title")).to_have_text(name)
        expect(page.locator(".tile .value")).to_have_text([re.compile(r"\w")] * count)

    expect(page.locator(".numeric.fhr .value").first).to_have_text(NUMBER)
    expect(page.locator("[data-index=ctg_class] li").first).to_be_visible()
    colours = """(canvas) => {
      const { data } = canvas.getContext("2d").getImageData(0, 0, canvas.width || 1, canvas.height || 1);
      return new Set(new Uint32Array(data.buffer)).size;
    }"""
    button(page, "Spectrogram").click()
    wait_until(lambda: page.locator(".spectrogram canvas").evaluate(colours) > 1000)
    page.get_by_label("Paper").select_option("3")
    page.get_by_label("Scroll back").fill("1500")
    expect(page.locator(".past")).to_have_text(re.compile(r"Not live: \d\d min ago"))
    button(page, "Back to live").click()
    expect(page.locator(".past")).to_be_hidden()

    expect(page.locator("#others a").first).to_contain_text("*** Ventricular tachycardia")
    page.goto("about:blank")
    demo.send_signal(signal.SIGINT)
    assert demo.wait(120) == 0, demo.said()
    events = [json.loads(line) for line in (tmp_path / "events.jsonl").read_text().splitlines()]
    first = next(event for event in events if event.get("code") == "vtach")
    assert 0 < first["at"] - BEDS[first["bed"]][1] < 30
    assert not [event for event in events if event.get("code") == "stage_failed"]
    assert not list(tmp_path.rglob("*.bedside"))


def test_the_central_station_follows_a_monitor_and_shows_it_lost(page, command, mosquitto, tmp_path):
    (tmp_path / "bed.toml").write_text("[mqtt]\ncommands = true\n[alarms.hr_high]\nbpm = 60\ndelay_s = 0\n")
    page.goto(command("central", "--mqtt", mosquitto.url, "--web", "127.0.0.1:0").url())
    expect(page.get_by_text("Waiting for beds")).to_be_visible()
    options = "--only", "rhythm", "--no-web", "--no-record", "--config", "bed.toml", "--mqtt", mosquitto.url
    monitor = command("run", "sim:sinus", "--bed", "Room 1/2", *options)
    expect(page.locator("#title")).to_have_text("Room 1/2")
    expect(page.locator(".hr .value")).to_have_text(NUMBER)
    banner = page.locator(".banner", has_text="Heart rate high")
    expect(banner).to_be_visible()
    button(page, "Acknowledge").click()
    expect(banner).to_contain_text("acknowledged")

    monitor.kill()
    expect(page.locator("main > .fault")).to_have_text("Monitor lost")
    expect(page.locator(".hr .value")).not_to_have_text(NUMBER)
    expect(page.locator(".banner[data-flashing=true]", has_text="Monitor lost")).to_be_visible()
    mosquitto.stop()
    expect(page.locator("#stale")).to_contain_text("No connection to the MQTT broker")


def test_the_central_station_needs_a_broker():
    result = bedside("central")
    assert result.returncode == 2 and "--mqtt" in result.stderr
