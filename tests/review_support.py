"""Files to review, and a server for them."""

import asyncio
import contextlib
import threading
from pathlib import Path

import numpy as np

from devices.source import Options
from monitor.bed import Bed
from monitor.cli.shared.review import open_review
from monitor.config import BedConfig
from monitor.outputs.review.server import serve
from monitor.outputs.web.settings import Settings
from monitor.recording.journal import DAY_S, Journal
from monitor.recording.store import Store


def reviewed(spec, only=None, duration_s=None, **options):
    return open_review(str(spec), Options(**options), BedConfig(only=only), None, False, duration_s)


def beat_table(path, times_s, labels=None):
    rows = zip(times_s, labels or "N" * len(times_s), strict=True)
    Path(path).write_text("beat_s,label\n" + "".join(f"{t:.3f},{label}\n" for t, label in rows))
    return Path(path)


def breathing_beats(seconds=400):
    """Times to the millisecond of a heart whose intervals swing by 40 ms around 800."""
    rr_ms = np.round(800 + 40 * np.sin(np.arange(seconds / 0.8) * 1.1))
    return np.cumsum(rr_ms) / 1000


def record(source, seconds, *, block_s=0.5, day_s=DAY_S, only=("rhythm",), kept=lambda chunk: chunk):
    """Store as a live bed does, and give the files. `kept` may change a chunk, or drop it."""
    bed = Bed(source.name, source, BedConfig(only=only and list(only)), strict=True)
    journal, store = Journal(bed, day_s), Store(Path("records"))
    for batch in source.batches(block_s):
        journal.add(batch, bed.push(batch))
        for chunk in filter(None, map(kept, journal.take())):
            store.write([chunk])
        if batch.end_s >= seconds:
            break
    store.close()
    return [path for _, path in store.files]


@contextlib.contextmanager
def serving(reviews, **settings):
    """Gives the address. The server has a thread of its own, since Playwright takes this one."""
    loop, server = asyncio.new_event_loop(), serve(reviews, Settings(address="127.0.0.1:0", **settings))
    thread = threading.Thread(target=loop.run_forever)
    thread.start()

    def run(work):
        return asyncio.run_coroutine_threadsafe(work, loop).result(120)

    try:
        url = run(server.__aenter__())
        try:
            yield url
        finally:
            run(server.__aexit__(None, None, None))
    finally:
        run(loop.shutdown_default_executor())
        loop.call_soon_threadsafe(loop.stop)
        thread.join()
        loop.close()
