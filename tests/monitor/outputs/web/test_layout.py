"""No text is cut off or lies over other text, in any view or dialog, from a phone to a wall display."""

import time

from playwright.sync_api import expect
from screen_support import ALERTS, UNREADABLE, Device, button

from devices.timing.paced import Paced
from monitor.config import Config
from monitor.live.monitor import Monitor
from simulators import simulate
from simulators.rhythms import scripted
from simulators.vitals import IntensiveCare

SIZES = [(390, 844), (820, 1180), (1280, 720), (1920, 1080)]
PAST = "Room 12, second bay by the window"
SETTLED = "new Promise((done) => setTimeout(() => requestAnimationFrame(done), 260))"  # the page's timer has run


def unreadable(page):
    """A fault counts if it lasts; the page may be between a new size and its answer to it."""
    deadline = time.monotonic() + 20
    page.evaluate(SETTLED)
    while (faults := page.evaluate(UNREADABLE)) and time.monotonic() < deadline:
        page.evaluate(SETTLED)
    return faults


def test_every_view_and_dialog_can_be_read_at_every_size(page, rig):
    monitor = Monitor(config=Config(only=["rhythm", "vitals", "hrv", "ctg"]))
    monitor.add(Device(Paced(simulate("icu"), head_start_s=40)), name="icu")
    monitor.add(Paced(IntensiveCare([("sinus", 20), ("vfib", 3600)]), head_start_s=45), name="arrest")
    monitor.add(Paced(scripted([("sinus", 20), ("vtach", 12), ("sinus", 3600)]), head_start_s=50), name=PAST)
    monitor.add(Paced(simulate("labour-twins"), head_start_s=60), name="twins")
    monitor.add(Device(alerts=ALERTS), name="gateway")
    url = rig(monitor).url
    page.goto(url)
    expect(page.locator(".bed")).to_have_count(5)
    places = {"": [], "icu": ["Limits"], "arrest": ["History", "Patient"], "twins": [], "gateway": [], PAST: []}
    for bed, dialogs in places.items():
        page.evaluate("(bed) => (location.hash = `bed=${encodeURIComponent(bed)}`)", bed)
        expect(page.locator("#title")).to_have_text(bed or "Ward")
        for dialog in None, *dialogs:
            if dialog:
                button(page, dialog).click()
            for width, height in SIZES[: 2 if dialog else None]:
                page.set_viewport_size({"width": width, "height": height})
                assert unreadable(page) == [], (bed, dialog, width)
                if bed in ("", PAST):
                    past = page.locator("#banners .remark" if bed else ".bed .remark", has_text="ended")
                    expect(past.first).to_be_visible()
            page.keyboard.press("Escape")
    expect(page).to_have_title(f"*** (ended) Ventricular tachycardia · {PAST} · Bedside")

    page.evaluate("document.querySelector('#banners .message').style = 'width: 3em; overflow: clip; white-space: pre'")
    page.evaluate("document.querySelector('.hr .unit').style.translate = '-2em'")
    assert {fault.split(": ")[1].split()[0] for fault in page.evaluate(UNREADABLE)} == {"cut", "over"}  # it can tell
