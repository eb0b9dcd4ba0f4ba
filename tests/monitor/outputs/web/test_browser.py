"""The page, in Chromium."""

import asyncio
import itertools
import re
import signal

import numpy as np
import pytest
from playwright.sync_api import expect
from screen_support import BLANK, HEAR, button

from devices.arrays import Beats
from devices.timing.paced import Paced
from dsp import Index
from monitor.config import Config
from monitor.live.monitor import Monitor
from simulators import simulate
from simulators.rhythms import scripted
from support import wait_until

NUMBER = re.compile(r"^\d+$")
HTML = '<img src=x onerror="window.ran=1"> & #a/b?'
TOKEN = "correct horse battery staple"
# The columns of a canvas that hold some of the ECG's green, right of its legend.
INK = """(canvas) => {
  const { data, width } = canvas.getContext("2d").getImageData(0, 0, canvas.width || 1, canvas.height || 1);
  const columns = new Set();
  for (let k = 0; k < data.length; k += 4) {
    if (data[k + 3] > 100 && data[k + 1] > data[k] + 100 && (k / 4) % width > 60) columns.add((k / 4) % width);
  }
  return [...columns].sort((a, b) => a - b);
}"""


def ward(*scenarios, names=None, head_start_s=30.0, only=("rhythm",), **options):
    monitor = Monitor(config=Config(only=only and list(only)))
    for scenario, name in zip(scenarios, names or scenarios, strict=True):
        monitor.add(Paced(simulate(scenario), head_start_s=head_start_s, **options), name=name)
    return monitor


def ink(page):
    return page.locator(".sweep canvas").first.evaluate(INK)


def flash_hz(element):
    durations = element.evaluate("(e) => e.getAnimations().map((a) => a.effect.getTiming().duration)")
    return 1000 / durations[0] if durations else 0


def test_waves_move_and_a_reload_shows_the_recent_past(page, rig):
    page.goto(rig(ward("sinus")).url)
    expect(page.locator(".hr .value")).to_have_text(re.compile(r"^(6[89]|7[0-6])$"))
    gaps = set()

    def gap_moved():
        columns = ink(page)
        gaps.update(a for a, b in itertools.pairwise(columns) if b - a > 8)
        return len(gaps) >= 4

    wait_until(gap_moved)
    page.reload()
    assert len(wait_until(lambda: ink(page))) > 600  # the first picture is already a full sweep


def test_an_alarm_appears_sounds_is_acknowledged_and_has_its_strip(page, rig):
    monitor = ward("sinus")
    monitor.add(Paced(scripted([("sinus", 20), ("vtach", 12), ("sinus", 3600)]), head_start_s=50), name="vtach")
    screen = rig(monitor)
    page.add_init_script(HEAR)
    page.goto(screen.url)
    banner = page.locator(".banner").first
    expect(banner).to_contain_text("***endedvtach: Ventricular tachycardia")
    expect(page.locator("[data-bed=vtach]")).to_have_attribute("data-priority", "high")
    assert 1.4 <= wait_until(lambda: flash_hz(banner)) <= 2.8
    page.locator("[data-bed=vtach] .name").click()
    starts = np.array(wait_until(lambda: page.evaluate("tones.filter(([hz]) => hz === 880)")))[:10, 1]
    assert [len(group) for group in np.split(starts, np.flatnonzero(np.diff(starts) > 0.3) + 1)] == [3, 2, 3, 2]

    button(page, "Acknowledge").click()
    expect(page.locator(".banner[data-flashing=true]")).to_have_count(0)
    assert "vtach" not in [alarm.code for alarm in screen.call(monitor.statuses)[1].alarms]
    button(page, "History").click()
    expect(page.locator(".entry.note").filter(has_text="Acknowledged: Ventricular tachycardia").first).to_be_visible()
    page.locator("button.entry", has_text="Ventricular tachycardia").last.click()
    expect(page.locator(".detail .strip canvas")).to_be_visible()
    expect(page.locator(".evidence")).to_contain_text(re.compile(r"\d"))
    button(page, "Close").click()

    screen.call(screen.monitor.report, "link_lost", True, "sinus")
    other = page.locator("#others a", has_text="** Link to the MQTT broker lost")
    assert 0.4 <= wait_until(lambda: flash_hz(other)) <= 0.8


def test_audio_pause_limits_and_marks(page, rig):
    screen = rig(ward("sinus", names=[HTML]))
    page.goto(screen.url)
    button(page, "Pause audio").click()
    expect(page.locator("#paused")).to_have_text(re.compile(r"Audio paused [01]:\d\d"))
    button(page, "Resume audio").click()
    expect(page.locator("#paused")).to_be_hidden()

    button(page, "Limits").click()
    page.fill("[name='hr_low.bpm']", "130")
    button(page, "Apply").click()
    expect(page.locator(".error")).to_have_text("“Heart rate low” (130) must be under “Heart rate high” (120)")
    page.fill("[name='hr_low.bpm']", "45")
    page.uncheck("[name='pause.enabled']")
    button(page, "Apply").click()
    expect(page.locator(".hr .limits")).to_have_text("120 45")
    expect(page.locator("#subtitle")).to_contain_text("Alarms off: Pause")

    button(page, "Mark event").click()
    page.get_by_label("Note").fill(HTML)
    page.keyboard.press("Enter")
    button(page, "History").click()
    expect(page.locator(".entry.note").first).to_contain_text(HTML)
    expect(page.locator(".list")).to_contain_text("hr_low bpm = 45")
    assert page.locator("img").count() == 0


def test_a_bed_named_with_html_stays_text(page, rig):
    screen = rig(ward("sinus", "sinus", names=[HTML, "__proto__"]))
    screen.call(screen.monitor.report, "link_lost", True, HTML)
    page.goto(screen.url)
    expect(page.locator(".banner", has_text=HTML).first).to_be_visible()
    page.get_by_role("link", name=HTML, exact=True).click()
    expect(page.locator("#title")).to_have_text(HTML)
    assert page.evaluate("[document.images.length, window.ran]") == [0, None]


def test_a_wrong_token_gets_nothing(page, rig, monkeypatch):
    monkeypatch.setenv("BEDSIDE_WEB_TOKEN", TOKEN)
    url = rig(ward("sinus")).url
    assert page.goto(f"{url}?token=wrong").status == 401
    assert "sinus" not in page.content()
    opens = """new Promise((done) => Object.assign(new WebSocket(`ws://${location.host}/stream`),
        { onopen: () => done(true), onclose: () => done(false) }))"""
    assert not page.evaluate(opens)
    page.get_by_label("Token").fill(TOKEN)
    button(page, "Open").click()
    expect(page.locator("#title")).to_have_text("sinus")
    assert page.evaluate(opens)


def test_blocked_sound_is_said_until_a_click_allows_it(page, rig):
    # Playwright's own calls count as a user's gesture, so the browser's refusal is put in place by hand.
    page.add_init_script(
        "window.AudioContext = class extends AudioContext { constructor() { super(); this.suspend(); } }"
    )
    page.goto(rig(ward("sinus")).url)
    expect(page.locator("#sound")).to_be_visible()
    page.locator("#title").click()
    expect(page.locator("#sound")).to_be_hidden()


@pytest.mark.skipif(not hasattr(signal, "SIGSTOP"), reason="needs SIGSTOP")
def test_a_frozen_server_blanks_the_page_within_5_s_and_it_recovers(page, command):
    process = command("run", "sim:sinus", "--only", "rhythm", "--no-record", "--web", "127.0.0.1:0")
    page.clock.install()
    page.goto(process.url())
    expect(page.locator(".hr .value")).to_have_text(NUMBER)
    process.send_signal(signal.SIGSTOP)
    page.clock.run_for(5000)  # on the page's clock, so that a busy machine changes nothing
    assert page.locator("#stale").is_visible()
    assert page.locator(".hr .value").text_content() == BLANK
    assert ink(page) == []
    process.send_signal(signal.SIGCONT)
    page.clock.fast_forward(10_000)
    expect(page.locator("#stale")).to_be_hidden()
    expect(page.locator(".hr .value")).to_have_text(NUMBER)


def test_a_bed_whose_data_stops_blanks_alone(page, rig):
    held = []

    async def sleep(seconds):
        await asyncio.sleep(seconds)
        while held:
            await asyncio.sleep(0.05)

    monitor = ward("sinus", names=["stops"], sleep=sleep)
    monitor.add(Beats(np.arange(1, 600), name="beats"))
    page.goto(rig(monitor).url)
    expect(page.locator(".hr .value")).to_have_text([NUMBER, NUMBER])
    held.append(True)
    expect(page.locator("[data-bed=stops] .fault")).to_have_text("No data")
    expect(page.locator(".hr .value")).to_have_text(["60", BLANK])
    expect(page.locator("[data-bed=stops]")).to_have_attribute("data-priority", "medium")
    held.clear()
    expect(page.locator(".hr .value")).to_have_text([NUMBER, NUMBER])


def test_a_tile_says_that_it_is_warming_up_or_unreliable_and_why(page, rig):
    screen = rig(ward("sinus", only=["hrv"], head_start_s=0, speed=0.2))
    page.goto(screen.url)
    tile = page.locator("[data-index=hrv]")
    expect(tile).to_contain_text("Warming up: it takes")
    doubt = {"validity": "questionable", "reason": "9 % of the intervals were corrected"}
    screen.call(
        screen.monitor._bus.publish, [Index(bed="sinus", t=0, at=0, name="hrv", values={"rmssd_ms": 41}, **doubt)]
    )
    expect(tile).to_contain_text("Unreliable: 9 % of the intervals were corrected")
    expect(tile.locator(".value")).to_have_text("41")


def test_the_spectrogram_agrees_with_scipy(page, rig):
    from scipy.signal import periodogram

    fhr = 140 + 5 * np.sin(np.arange(256) * 0.3) + np.random.default_rng(0).standard_normal(256)
    page.goto(rig(ward("sinus")).url)
    levels = page.evaluate("async (x) => (await import('/static/spectrogram.js')).spectrum(x, 4)", fhr.tolist())
    np.testing.assert_allclose(levels, 10 * np.log10(periodogram(fhr, 4, "hann")[1][1:65]), atol=1e-6)


def test_a_stay_from_standby_to_the_next_patient_and_the_beds_removal(page, rig):
    def do(label, under="Patient"):
        button(page.locator("#tools"), under).click()
        button(page.locator("dialog"), label).click()

    page.goto(rig(monitor := ward("asystole", "sinus", head_start_s=38)).url + "#bed=asystole")
    expect(page.locator(".banner")).to_contain_text("Asystole")
    do("Standby")
    expect(page.locator("main > .fault")).to_have_text("Standby: not watched")
    expect(page.locator(".hr .value")).to_have_text(BLANK)
    button(page, "Resume").click()
    expect(page.locator(".hr .value")).to_have_text(NUMBER)

    do("Admit next")
    page.locator("[name=sex]").select_option("female")
    page.locator("[name=age]").fill("64")
    button(page.locator("dialog"), "Admit").click()
    expect(page.locator("#subtitle")).to_contain_text("Female, 64 y")
    expect(page.locator(".banner")).to_have_count(0)
    expect(page.locator(".hr .value")).to_have_text(NUMBER)
    button(page, "History").click()
    expect(page.locator("dialog .list")).to_contain_text("Admitted")
    expect(page.locator("dialog .list")).not_to_contain_text("Standby")
    button(page, "Close").click()

    do("Discharge")
    page.locator("#home").click()
    expect(page.locator('[data-bed="asystole"] .fault')).to_have_text("No patient: not watched")
    page.locator('[data-bed="asystole"] .name').click()
    do("Remove bed", "Remove bed")
    expect(page.locator("#title")).to_have_text("sinus")
    assert list(monitor.beds) == ["sinus"]
