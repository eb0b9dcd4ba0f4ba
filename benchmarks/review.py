"""How soon `bedside review` shows a recorded day and any place in it, in Chromium, and its memory.

    python benchmarks/review.py --data DIR

The 48 MIT-BIH records, joined, make the day. It is stored as a live bed stores it: every analysis, a row each 0.6 s.
"""

import argparse
import asyncio
import bisect
import os
import random
import re
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
import urllib.parse
import urllib.request
from pathlib import Path

from ecg import BEDSIDE, write_records
from screen import FLAGS

PLACES = 50
# Resolves once the place is painted: a task queued from an animation frame runs after that frame.
GO = """(hash) => new Promise((done) => {
  const began = performance.now();
  const painted = () => setTimeout(() => done(performance.now() - began));
  document.addEventListener("drawn", painted, { once: true });
  location.hash = hash;
})"""


def write_day(data: Path, folder: Path) -> None:
    from monitor.bed import Bed
    from monitor.config import BedConfig
    from monitor.config.sources import open_recording
    from monitor.recording.journal import CHUNK_S, Journal
    from monitor.recording.store import Store

    write_records(data, folder)
    recording = open_recording(folder / "day2.hea")
    bed = Bed("day", recording, BedConfig())
    journal, store, k = Journal(bed), Store(folder), 0
    for batch in recording.batches(1000 * CHUNK_S):
        events, chunks, end_s = bed.push(batch), [], batch.end_s
        while k * CHUNK_S < end_s - 1e-3:
            k += 1
            piece, batch = batch.split(min(k * CHUNK_S, end_s))
            due = bisect.bisect_right(events, piece.end_s, key=lambda event: event.at)
            journal.add(piece, events[:due])
            events, chunks = events[due:], chunks + journal.take()
        store.write(chunks)
    store.close()


def used(pid: int) -> tuple[float, float]:
    """CPU seconds and peak MB of a running process."""
    ticks = Path(f"/proc/{pid}/stat").read_text().split()[13:15]
    peak_kb = Path(f"/proc/{pid}/status").read_text().partition("VmHWM:")[2].split()[0]
    return sum(map(int, ticks)) / os.sysconf("SC_CLK_TCK"), int(peak_kb) / 1024


def measure(day: Path, chromium: str) -> None:
    from playwright.sync_api import sync_playwright

    def tell(what: str, began_s: float, before_s: float) -> float:
        cpu_s, peak_mb = used(server.pid)
        print(f"{what:44} {time.monotonic() - began_s:6.2f} s, {cpu_s - before_s:5.2f} s of the server's CPU, ", end="")
        print(f"peak {peak_mb:.0f} MB", flush=True)
        return cpu_s

    def page_cpu_s() -> float:
        return next(m["value"] for m in probe.send("Performance.getMetrics")["metrics"] if m["name"] == "TaskDuration")

    print(f"The day takes {day.stat().st_size / 1e6:.0f} MB")
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=chromium, args=FLAGS).new_page()
        page.set_viewport_size({"width": 1920, "height": 1080})
        page.set_default_timeout(600_000)
        probe = page.context.new_cdp_session(page)
        probe.send("Performance.enable", {"timeDomain": "threadTicks"})
        page.wait_for_timeout(3000)  # for the browser's own start
        began_s, command = time.monotonic(), [*BEDSIDE, "review", str(day), "--web", "127.0.0.1:0"]
        with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as server:
            try:
                url = next(found[0] for line in server.stderr or () if (found := re.search(r"http\S+", line)))
                cpu_s, began_s = tell("From the command to its address", began_s, 0.0), time.monotonic()
                page.goto(url)
                page.wait_for_function("() => document.querySelector('.look[data-ready=true]')", polling=20)
                cpu_s = tell("From then to the whole overview", began_s, cpu_s)
                for speed in (25, 6.25, 1.5):
                    chance, drawing_s = random.Random(speed), page_cpu_s()
                    took_ms = [page.evaluate(GO, f"t={chance.uniform(0, 86400)}&speed={speed}") for _ in range(PLACES)]
                    before_s, (cpu_s, peak_mb) = cpu_s, used(server.pid)
                    print(
                        f"A place at {speed} mm/s, until painted: median {statistics.median(took_ms):.0f} ms, "
                        f"worst of {PLACES} {max(took_ms):.0f} ms; CPU of the server "
                        f"{1000 * (cpu_s - before_s) / PLACES:.0f} ms and of the page "
                        f"{1000 * (page_cpu_s() - drawing_s) / PLACES:.0f} ms; peak {peak_mb:.0f} MB"
                    )
                began_s = time.monotonic()
                page.get_by_role("tab", name="HRV").click()
                page.locator(".look-hrv dd").first.wait_for()
                cpu_s = tell("HRV of the whole day, with loading its code", began_s, cpu_s)
                for name in ("Report", "WFDB"):
                    began_s = time.monotonic()
                    with page.expect_download():
                        page.get_by_role("button", name=name).click()
                    cpu_s = tell(f"{name} of the whole day", began_s, cpu_s)
            finally:
                server.terminate()


async def measure_live(day: Path) -> None:
    """What it costs a monitor that a page looks back over the day, which is put in the place of its bed's recording."""
    from monitor.live.monitor import Monitor
    from monitor.outputs.web.server import serve
    from monitor.recording import recorder

    async def ask(what: str, **query: float) -> float:
        """The CPU time that the monitor's thread has spent meanwhile, its bed included."""
        began_s = time.thread_time()
        address = f"{url}past/{what}?{urllib.parse.urlencode({'bed': 'a', 'file': day.name} | query)}"
        await asyncio.to_thread(lambda: urllib.request.urlopen(address).read())
        return 1000 * (time.thread_time() - began_s)

    monitor = Monitor()
    monitor.add("sim:sinus", name="a")
    with tempfile.TemporaryDirectory() as folder:
        async with (
            serve(monitor, {"address": "127.0.0.1:0"}) as url,
            recorder.serve(monitor, {"directory": folder}),
            monitor,
        ):
            await asyncio.sleep(5)
            monitor.keeper.files[monitor.beds["a"]] = [(0.0, day)]
            opening_ms = await ask("about") + await ask("overview", end=86400)
            places_ms = [await ask("place", begin=1000 * k, end=1000 * k + 1100, per_s=9) for k in range(PLACES)]
    print(f"A live monitor's event loop spends {opening_ms:.0f} ms while the day is opened, its bed included, ", end="")
    print(f"and {statistics.median(places_ms):.1f} ms on a place at 1.5 mm/s")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="the folder that holds mitdb")
    parser.add_argument("--keep", type=Path, help="a folder that keeps the day, which takes minutes to make")
    parser.add_argument("--chromium", default=shutil.which("chromium"))
    parser.add_argument("--write", type=Path, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.write:
        return write_day(options.data, options.write)
    with tempfile.TemporaryDirectory() as scratch:
        folder = options.keep or Path(scratch)
        folder.mkdir(exist_ok=True)
        if not any(folder.glob("day-*.bedside")):
            subprocess.run([sys.executable, __file__, "--data", options.data, "--write", folder], check=True)
        day = next(folder.glob("day-*.bedside"))
        measure(day, options.chromium)
        asyncio.run(measure_live(day))


if __name__ == "__main__":
    main()
