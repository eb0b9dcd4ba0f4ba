"""Frames a second of the ward in headless Chromium, and the delay from an alarm's sample to its picture.

Each bed runs every analysis and goes into asystole at a moment of its own, so that all tiles are flashing by the end.
The delay counts from when the deciding sample was due at the source, so it includes the wait for its 0.1 s block.
"""

import argparse
import asyncio
import shutil
import time

import numpy as np
from playwright.async_api import async_playwright

from devices.timing.paced import Paced
from dsp import Alarm
from monitor.live.monitor import Monitor
from monitor.outputs.web.server import serve
from simulators.rhythms import scripted

HISTORY_S, QUIET_S = 20.0, 8.0
FLAGS = ["--disable-gpu", "--disable-quic", "--disable-background-networking", "--disable-component-update"]
# A frame counts if waves were drawn in it.
# A task queued from an animation frame runs once that frame is painted.
PROBE = """() => {
  window.probe = { frames: [], shown: {}, began: performance.now() };
  const stroke = CanvasRenderingContext2D.prototype.stroke;
  CanvasRenderingContext2D.prototype.stroke = function () {
    const now = document.timeline.currentTime;
    if (now !== probe.frames.at(-1)) probe.frames.push(now);
    stroke.call(this);
  };
  new MutationObserver((changes) => {
    for (const { target: { dataset } } of changes) {
      if (!dataset.bed || dataset.priority !== "high") continue;
      requestAnimationFrame(() => setTimeout(() => (probe.shown[dataset.bed] ??= Date.now() / 1000)));
    }
  }).observe(document.body, { subtree: true, attributeFilter: ["data-priority"] });
}"""


class Clock:
    """Remembers its first reading, which is when a paced source's live part begins."""

    began_s = 0.0

    def __call__(self) -> float:
        now_s = time.time()
        self.began_s = self.began_s or now_s
        return now_s


async def measure(beds: int, seconds: float, chromium: str, screenshot: str | None) -> None:
    monitor, clocks = Monitor(), {f"Bed {k + 1}": Clock() for k in range(beds)}
    for k, (name, clock) in enumerate(clocks.items()):
        script = [("sinus", HISTORY_S + QUIET_S + seconds * k / beds), ("asystole", 7.0), ("sinus", 600.0)]
        monitor.add(Paced(scripted(script, seed=k), head_start_s=HISTORY_S, clock=clock), name=name)
    async with async_playwright() as playwright, serve(monitor, {"address": "127.0.0.1:0"}) as url:
        browser = await playwright.chromium.launch(executable_path=chromium, args=FLAGS)
        page = await browser.new_page(viewport={"width": 1920, "height": 1080})
        await page.goto(url)
        async with monitor, monitor.subscribe("alarm") as alarms:
            await page.locator(".bed").nth(beds - 1).wait_for(timeout=300_000)
            await asyncio.sleep(QUIET_S - 3)
            await page.evaluate(PROBE)
            cpu_s = time.process_time()
            await asyncio.sleep(seconds + 7)
            cpu_s = time.process_time() - cpu_s
            probe = await page.evaluate("probe")
            if screenshot:
                await page.screenshot(path=screenshot)
            events = await alarms.drain()
        await browser.close()

    due_s: dict[str, float] = {}
    for event in events:
        if isinstance(event, Alarm) and event.priority == "high":
            due_s.setdefault(event.bed, clocks[event.bed].began_s + event.at - HISTORY_S)
    delays_ms = [1000 * (probe["shown"][bed] - at_s) for bed, at_s in due_s.items() if bed in probe["shown"]]
    each_second = np.histogram(probe["frames"], probe["began"] + 1000 * np.arange(int(seconds) + 7))[0]
    print(f"{beds} beds at 1920 x 1080, no GPU; monitor and server took {cpu_s / (seconds + 7):.2f} of a core")
    print(f"frames a second: mean {each_second.mean():.1f}, worst second {each_second.min()} (target 30)")
    print(f"{len(delays_ms)} of {len(due_s)} alarms shown; sample to screen (target 250 ms):", end=" ")
    print(
        "median {:.0f} ms, 95 % {:.0f} ms, worst {:.0f} ms".format(*np.percentile(delays_ms or [np.nan], [50, 95, 100]))
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--beds", type=int, default=32)
    parser.add_argument("--seconds", type=float, default=16.0, help="over which the alarms are spread")
    parser.add_argument("--chromium", default=shutil.which("chromium"), help="the browser, if it is not on PATH")
    parser.add_argument("--screenshot", metavar="FILE.png", help="keep a picture of the ward at the end")
    options = parser.parse_args()
    if not options.chromium:
        parser.error("chromium is not on PATH; name it with --chromium")
    asyncio.run(measure(options.beds, options.seconds, options.chromium, options.screenshot))


if __name__ == "__main__":
    main()
