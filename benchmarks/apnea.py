"""CPU time of AF detection and of the apnea analysis, on synthetic patients: python benchmarks/apnea.py"""

import functools
import itertools
import time
from collections.abc import Callable

import numpy as np

from devices.arrays import Beats, Samples
from dsp.blocks import BEATS
from dsp.ecg import afib
from dsp.ecg.given import GivenBeats
from dsp.stage import Context, Span
from monitor import analyze
from monitor.config import BedConfig
from simulators.heart import SyntheticEcg
from simulators.rhythms import SCRIPTS, scripted
from simulators.sleeper import sleeper

NIGHT_S, ECG_S = 8 * 3600, 900


def cpu_s(work: Callable[[], object]) -> float:
    """The best of three, so that loading the kernels is not counted."""
    times = []
    for _ in range(3):
        start = time.process_time()
        work()
        times.append(time.process_time() - start)
    return min(times)


def night_of(patient: SyntheticEcg) -> Beats:
    return Beats([stroke.time_s for stroke in itertools.takewhile(lambda s: s.time_s < NIGHT_S, patient.strokes())])


def afib_alone() -> None:
    given = GivenBeats()
    spans = [
        Span(batch.blocks, batch.end_s, list(given.feed(Span(batch.blocks, batch.end_s))))
        for batch in night_of(scripted(SCRIPTS["afib"])).batches()
    ]

    def work() -> None:
        (stage,) = afib.stages(Context(channels=(BEATS,)))
        for span in spans:
            stage.feed(span)

    print(f"AF detection: {1e6 * cpu_s(work) / sum(len(span.findings) for span in spans):.1f} us a beat")


def apnea() -> None:
    night, features = night_of(sleeper()), BedConfig(analysis={"apnea": {"features": True}})
    print(f"8 h of beats: {cpu_s(lambda: analyze(night, only='apnea')):.2f} s")
    print(f"8 h of beats, with all features: {cpu_s(lambda: analyze(night, only='apnea', config=features)):.2f} s")
    x = np.concatenate([np.asarray(batch.blocks[0].samples) for batch in sleeper(duration_s=ECG_S).read()])
    live = functools.partial(analyze, Samples(x, rate_hz=250, unit="mV"), block_s=0.2)
    extra_s = cpu_s(lambda: live(only="apnea")) - cpu_s(lambda: live(only="beats"))
    print(f"ECG in 0.2 s blocks, beyond finding beats: {1000 * extra_s / ECG_S:.2f} ms a second of signal")


if __name__ == "__main__":
    afib_alone()
    apnea()
