"""CPU time and memory of fetal monitoring: `python benchmarks/ctg.py [--data DIR]`."""

import argparse
import itertools
import statistics
import time
import tracemalloc
from collections.abc import Callable
from pathlib import Path

import numpy as np

from devices.source import Options, Recording
from dsp.ctg import features
from monitor.bed import Bed
from monitor.config import BedConfig
from monitor.config.sources import open_recording
from monitor.offline.analyze import play

LABOUR_S = 5400.0
LIGHT = BedConfig(analysis={"ctg-risk": {"thesis_features": False}})


def cpu_s(work: Callable[[], object], runs: int = 3) -> float:
    times = []
    for _ in range(runs):
        start = time.process_time()
        work()
        times.append(time.process_time() - start)
    return statistics.median(times)


def watch(recording: Recording, config: BedConfig | None = None, block_s: float | None = None) -> Bed:
    bed = Bed("bed", recording, config, strict=True)
    for _ in play(bed, recording, block_s, LABOUR_S):
        pass
    return bed


def beside_neurokit(labour: Recording) -> None:
    try:
        import neurokit2
    except ImportError:
        return
    bpm = features.fill_gaps(
        np.concatenate([b.blocks[0].samples[:, 0] for b in itertools.islice(labour.read(), 12)])[:7200]
    )

    def theirs() -> None:
        for share in (0.15, 0.2):
            neurokit2.entropy_approximate(bpm, dimension=2, tolerance=share * bpm.std())
            neurokit2.entropy_sample(bpm, dimension=2, tolerance=share * bpm.std())
        neurokit2.complexity_lempelziv(np.diff(bpm))

    ours_ms, theirs_ms = 1000 * cpu_s(lambda: features.nonlinear(bpm)), 1000 * cpu_s(theirs, 1)
    print(f"entropies and Lempel-Ziv of one window: {ours_ms:.0f} ms; NeuroKit2 {theirs_ms:.0f} ms")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="the folder that holds ctu-uhb")
    data = parser.parse_args().data
    labour = open_recording("sim:labour", Options())
    watch(labour)
    for label, config, block_s in (
        ("all features", None, None),
        ("all features, in blocks of 0.25 s", None, 0.25),
        ("without the thesis's features", LIGHT, None),
        ("ctg alone", BedConfig(only=["ctg"]), None),
    ):
        print(f"90 min, {label}: {cpu_s(lambda c=config, b=block_s: watch(labour, c, b)):.2f} s")
    if data:
        records = (open_recording(path, Options()) for path in sorted((data / "ctu-uhb").glob("*.hea")))
        full = list(itertools.islice((record for record in records if record.duration_s == LABOUR_S), 10))
        times = [cpu_s(lambda r=record: watch(r), 1) for record in full]
        print(
            f"{len(full)} CTU-UHB records of 90 min: median {statistics.median(times):.2f} s, most {max(times):.2f} s"
        )
    tracemalloc.start()
    bed = watch(labour, LIGHT)
    print(f"memory of a bed after {bed.now_s / 60:.0f} min: {tracemalloc.get_traced_memory()[0] / 1e6:.2f} MB")
    tracemalloc.stop()
    beside_neurokit(labour)


if __name__ == "__main__":
    main()
