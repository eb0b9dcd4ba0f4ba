"""The labour ward's page, in Chromium."""

import re

from playwright.sync_api import expect

from devices.timing.paced import Paced
from monitor.config import Config
from monitor.live.monitor import Monitor
from simulators import simulate


def test_the_ward_and_the_bed_show_contractions_variability_reasons_and_what_is_research(page, rig):
    monitor = Monitor(config=Config(analysis={"ctg-risk": {"thesis_features": False}}))
    for name in ("variable", "normal"):
        monitor.add(Paced(simulate(f"labour-{name}"), head_start_s=1830), name=name)
    page.goto(rig(monitor).url)
    summary = page.locator("[data-bed=variable] .summary")
    expect(summary).to_contain_text(re.compile(r"Contractions[34]in 10 min"))
    expect(summary).to_contain_text("Acidemia risk (research)")
    expect(page.locator("[data-bed=variable] .reason")).to_contain_text("Repetitive decelerations for")
    expect(page.locator("[data-bed=normal] .reason")).to_be_hidden()
    page.get_by_role("link", name="variable").click()
    tile = page.locator("[data-index=ctg_class]")
    expect(tile.locator("dl")).to_have_text(re.compile(r"Contractions[34] in 10 minSTV\d+\.\d msReactive(Yes|No)"))
    expect(tile.locator("li").first).to_be_in_viewport(ratio=1)
    reading = page.locator("[data-index=ctg_reading]")
    expect(reading).to_contain_text("research")
    expect(reading.locator(".value")).to_have_text(re.compile(r"\d"))
    expect(reading.locator(".value")).to_be_in_viewport(ratio=1)
