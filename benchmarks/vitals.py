"""What the vitals add to the analyses of a bed with one ECG lead and all four signals: python benchmarks/vitals.py"""

import time

from devices.source import Options
from monitor.bed import Bed
from monitor.config import BedConfig
from monitor.config.analyses import CHOICES
from simulators import simulate

SECONDS = 1800


def cpu_s(only: list[str], block_s: float) -> float:
    """The best of three, so that loading the kernels is not counted."""
    patient, times = simulate("icu", Options()), []
    batches = [batch for _, batch in zip(range(round(SECONDS / block_s)), patient.batches(block_s), strict=False)]
    for _ in range(3):
        bed, start = Bed("bed", patient, BedConfig(only=only), strict=True), time.process_time()
        for batch in batches:
            bed.push(batch)
        times.append(time.process_time() - start)
    return min(times)


if __name__ == "__main__":
    for block_s in (0.1, 0.2):
        others, everything = cpu_s([name for name in CHOICES if name != "vitals"], block_s), cpu_s(CHOICES, block_s)
        print(
            f"blocks of {block_s} s: {1000 * others / SECONDS:.2f} ms a second of signal without vitals, "
            f"{1000 * everything / SECONDS:.2f} ms with them: {100 * (everything / others - 1):.0f} % more"
        )
