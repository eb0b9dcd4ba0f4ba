"""Days of one two-lead bed, replayed fast through the live monitor: memory and cost at the end and at the start.

An hour of a synthetic patient with arrhythmias is played in a loop, with every analysis on and a subscriber that reads
everything. Three hours come in blocks of 200 ms and are timed: the first, the one after it, when all windows are
full, and the last. The days between come in blocks of a minute. Nobody acknowledges the alarms. Linux only.
"""

import argparse
import asyncio
import gc
import os
import re
import time
from collections import Counter
from collections.abc import AsyncIterator
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np

from devices.source import Feed
from dsp.blocks import Batch, Block
from monitor import Monitor
from monitor.outputs.mqtt.outbox import Outbox
from monitor.process.service import tune
from simulators.rhythms import SCRIPTS, scripted

RATE_HZ, HOUR_S = 250, 3600


def memory_mb() -> float:
    return int(re.findall(r"VmRSS:\s*(\d+)", Path("/proc/self/status").read_text())[0]) / 1024


class Week(Feed):
    def __init__(self, hours: int) -> None:
        patient = scripted([*SCRIPTS["arrhythmias"], ("sinus", HOUR_S)], duration_s=HOUR_S)
        super().__init__("week", patient.channels)
        self._hour, self._hours = np.concatenate([batch.blocks[0].samples for batch in patient.read()]), hours
        self.head_start_s = hours * HOUR_S + 1  # as history, it waits for its windowed work and sheds none

    async def stream(self) -> AsyncIterator[Batch]:
        print(" hour      MB   objects  us a block", flush=True)
        for hour in range(1, self._hours + 1):
            timed, cpu_s = hour in (1, 2, self._hours), time.process_time()
            rows = RATE_HZ // 5 if timed else RATE_HZ * 60
            for start in range(0, len(self._hour), rows):
                samples = self._hour[start : start + rows].copy()
                yield Batch.of(Block(self.channels, (hour - 1) * len(self._hour) + start, samples))
                await asyncio.sleep(0)
            if timed or hour % 24 == 0:
                cost = f"{1e6 * (time.process_time() - cpu_s) / (5 * HOUR_S):11.0f}" if timed else ""
                print(f"{hour:5} {memory_mb():7.1f} {len(gc.get_objects()):9} {cost}", flush=True)


async def replay(hours: int) -> Counter[str]:
    monitor, counts = Monitor(Week(hours)), Counter[str]()
    monitor.warm_up()
    tune()
    outbox = Outbox(monitor.run_id, "monitor")
    async with monitor, monitor.subscribe() as events:
        async for event in events:
            counts[event.type] += 1
            if event.type == "alarm":
                counts["stage_failed"] += event.code == "stage_failed"  # type: ignore[attr-defined]
                outbox.keep(event)
                outbox.waiting.clear()
    return counts


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--days", type=float, default=2, help="two take about three minutes")
    counts = asyncio.run(replay(max(3, round(24 * parser.parse_args().days))))
    print(", ".join(f"{name} {count}" for name, count in counts.items()), f"in {time.process_time():.0f} s of CPU")
