"""CPU time of the twelve-lead analysis: `python benchmarks/twelve_lead.py [--data DIR]`.

With DIR, the resting ECGs are LUDB's, and NeuroKit2 delineates their lead II for comparison.
"""

import argparse
import statistics
import time
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np

from devices.arrays import Samples
from devices.source import Recording
from dsp.blocks import TWELVE_LEADS, Array, Batch, Patient
from dsp.stage import Context, Job, Span
from dsp.twelve_lead import analysis
from monitor.alarms.settings import AlarmSettings
from monitor.bed.stages import Pipeline
from monitor.config.analyses import ANALYSES
from monitor.config.sources import open_recording
from monitor.offline.analyze import analyze
from simulators.rhythms import scripted
from simulators.twelve_lead import twelve_lead

STREAM_S = 300.0
BLOCK_S = 0.2


def cpu_ms(work: Callable[[Array], object], records: list[Array]) -> float:
    work(records[0])
    times_ms = []
    for samples in records:
        start = time.process_time()
        work(samples)
        times_ms.append(1000 * (time.process_time() - start))
    return statistics.median(times_ms)


def bedside(only: str) -> Callable[[Array], object]:
    patient = Patient("male", 60)
    return lambda x: analyze(Samples(x, rate_hz=500, unit="mV", names=TWELVE_LEADS, patient=patient), only=only)


def neurokit(samples: Array) -> None:
    import neurokit2

    with warnings.catch_warnings(action="ignore"):
        clean = neurokit2.ecg_clean(samples[:, 1], sampling_rate=500)
        neurokit2.ecg_delineate(clean, neurokit2.ecg_peaks(clean, sampling_rate=500)[1], sampling_rate=500)


def stream(name: str, recording: Recording) -> None:
    """The stage alone, on beats that were found beforehand."""
    context = Context(channels=recording.channels, limits=AlarmSettings({}).limits)
    beats = Pipeline([ANALYSES["beats"]], context, {}, strict=True)
    batches: list[Batch] = list(recording.batches(BLOCK_S))
    spans = [Span(batch.blocks, batch.end_s, beats.feed(batch)) for batch in batches]
    (stage,) = analysis.stages(context)
    start = time.process_time()
    jobs = [job for span in spans for job in stage.feed(span) if isinstance(job, Job)]
    fed = time.process_time()
    for job in jobs:
        list(job.run())
    done = time.process_time()
    print(
        f"{name}: {1000 * (done - start) / STREAM_S:.2f} ms a second of signal "
        f"({1e6 * (fed - start) / len(spans):.0f} us a block, "
        f"{1000 * (done - fed) / len(jobs):.1f} ms a result)"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, metavar="DIR")
    data = parser.parse_args().data
    sources: list[Recording] = [twelve_lead(duration_s=10, seed=seed) for seed in range(30)]
    if data:
        sources = [open_recording(header) for header in sorted((data / "ludb").glob("*.hea"))]
    records = [np.concatenate([batch.blocks[0].samples for batch in source.read()]) for source in sources]
    print(f"10 s of twelve leads at 500 Hz, median of {len(records)} records:")
    print(f"  beats, intervals and LVH: {cpu_ms(bedside('twelve-lead'), records):.1f} ms")
    print(f"  of which beats: {cpu_ms(bedside('beats'), records):.1f} ms")
    if data:
        print(f"  NeuroKit2, lead II only: {cpu_ms(neurokit, records[:10]):.0f} ms")
    stream("Two leads at 250 Hz", scripted([("sinus", STREAM_S)], duration_s=STREAM_S))
    stream("Twelve leads at 500 Hz", twelve_lead(duration_s=STREAM_S))


if __name__ == "__main__":
    main()
