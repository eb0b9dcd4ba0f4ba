"""A monitor process whose patient follows orders on standard input, so that tests need no timing.

`+CODE` and `-CODE` begin and end a condition, `break` and `mend` a stage, `slow` and `quick` its windowed work.
"""

import argparse
import asyncio
import os
import time
from datetime import UTC, datetime

import numpy as np
from msgspec import Struct

from devices.source import Feed
from dsp.blocks import BEATS, Batch, BeatTimes, Kind
from dsp.events import Index
from dsp.stage import Condition, Job, Stage
from monitor import Config, Monitor
from monitor.config import analyses
from monitor.live import live_bed, worker
from monitor.process.session import run_session

SPEED = 10
moods = set()


class Patient(Feed):
    async def stream(self):
        os.set_blocking(0, False)
        self.start, now_s = datetime.now(UTC), 0
        while True:
            await asyncio.sleep(1 / SPEED)
            findings = []
            try:
                orders = os.read(0, 65536).decode().split()
            except BlockingIOError:
                orders = []
            for k, order in enumerate(orders):
                if order[0] in "+-":
                    findings.append(Condition(code=order[1:], at=now_s + k / len(orders), present=order[0] == "+"))
                else:
                    moods.add(order)
                    moods.discard({"mend": "break", "quick": "slow"}.get(order))
            now_s += 1
            yield Batch([BeatTimes(np.array([now_s - 0.5]), now_s)], now_s, findings)


class Settings(Struct):
    pass


class Moody(Stage):
    def feed(self, span):
        if "break" in moods:
            raise ZeroDivisionError("on purpose")

        def work():
            if "slow" in moods:
                time.sleep(0.5)
            return [Index(t=span.end_s, at=span.end_s, name="mood", values={})]

        return [Job(span.end_s - 0.01, work)]


def stages(context):
    return [Moody()]


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    for flag in ("--mqtt", "--events", "--record", "--state"):
        parser.add_argument(flag)
    flags = parser.parse_args()
    analyses.ANALYSES["beats"] = analyses.Analysis("beats", "__main__", (Kind.BEATS,))
    worker.MAX_WAIT_S, live_bed.OVERLOAD_S = 3.0, 1.0
    config = Config(
        only=["beats"],
        alarms={code: {"delay_s": 0, "clear_s": 0} for code in ("hr_high", "hr_low", "pause")},
        mqtt={"url": flags.mqtt, "commands": True},
        state={"directory": flags.state} if flags.state else {"enabled": False},
        web={"enabled": False},
        record={"directory": flags.record} if flags.record else {"enabled": False},
    )
    run_session(Monitor(Patient("bed", (BEATS,)), config=config), flags.events)
