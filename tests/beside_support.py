"""A hospital monitor as a feed: waves at four rates, or none, with its own numerics and alerts."""

import asyncio
from datetime import UTC, datetime
from pathlib import Path

import numpy as np
from msgspec import structs

from devices import Feed
from devices.numerics import Alert, Alerts, Numeric, numerics
from dsp import Batch, Block, Channel, Kind
from monitor import Monitor
from monitor.bed import Bed
from monitor.recording.journal import Journal
from monitor.recording.recorder import serve
from monitor.recording.store import Store
from simulators.vitals import IntensiveCare

SECONDS = 120
START = datetime(2024, 5, 6, 7, 8, 9, tzinfo=UTC)
CO2 = Channel("CO2", Kind.OTHER, 62.5, "mmHg")
HR, SPO2, CUFF, TEMPERATURE = 147842, 150456, 150021, 150344
HOSTILE = "=1+1 <b>Temp</b> high"
# The heart stops from 20 s to 32 s, and the breath from 50 s to 100 s.
ALERTS = [
    (26, 34, Alert("*** ASYSTOLIE", "high", "physiological", {"code": 199684, "source": HR})),
    (40, 45, Alert("** HR 130>120", "medium", "physiological", {"code": 196648, "source": HR})),
    (62, 101, Alert("*** APNEA", "high", "physiological")),
    (110, None, Alert(HOSTILE, "low", "physiological", {"code": 196648, "source": TEMPERATURE})),
]


class Hospital(Feed):
    def __init__(self, waves=True):
        self._patient = IntensiveCare([("sinus", 20), ("asystole", 12), ("sinus", 99)], [(50, 100)], rate_hz=500)
        super().__init__("icu", (*self._patient.channels, CO2) if waves else (), start=START)

    def batches(self):
        alerts = Alerts()
        for second, batch in zip(range(0, SECONDS, 2), self._patient.batches(2), strict=False):
            first = round(second * CO2.rate_hz)
            co2 = np.round(20 + 18 * np.sin(np.arange(first, first + 125) / 43), 1)[:, None]
            co2[:] = np.nan if second == 10 else co2
            found = []
            for t in (second, second + 1):
                values = [
                    Numeric(HR, 0.0 if 25 <= t < 33 else 70.0 + t % 5, 264864, "HR"),
                    Numeric(SPO2, None if t == 7 else 96.5, 262688, "SpO2", questionable=t == 9),
                    Numeric(TEMPERATURE, 37.2, 268192, HOSTILE),
                ]
                values += [Numeric(CUFF, 121.0, 266016, "NBP", "2024-05-06T07:09:00")] * (t == 60)
                standing = {alert.text: alert for a, b, alert in ALERTS if a <= t < (b or SECONDS)}
                found.append(structs.replace(numerics(values), t=float(t), at=float(t)))
                found += [structs.replace(condition, at=float(t)) for condition in alerts.replace(standing)]
            yield Batch([*batch.blocks, Block((CO2,), first, co2)] if self.channels else (), batch.end_s, found)

    async def stream(self):
        for batch in self.batches():
            yield batch
            await asyncio.sleep(0)


def recorded(feed, folder):
    """The file that a running monitor leaves of it."""

    async def run():
        monitor = Monitor(feed)
        async with serve(monitor, {"directory": str(folder)}), monitor:
            await monitor.wait()

    asyncio.run(run())
    (path,) = Path(folder).glob("*.bedside")
    return path


def journalled(feed, folder):
    """The same without a running monitor."""
    bed = Bed(feed.name, feed, strict=True)
    journal, store = Journal(bed), Store(Path(folder))
    for batch in feed.batches():
        journal.add(batch, bed.push(batch))
        store.write(journal.take())
    store.close()
    (path,) = Path(folder).glob("*.bedside")
    return path
