"""HRV beside NeuroKit2: agreement, the time for one window, and the time for a day.

python benchmarks/hrv.py --data DIR    (DIR holds nsr2db)
"""

import argparse
import itertools
import math
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path

import neurokit2 as nk
import numpy as np

from devices.arrays import Beats
from dsp.blocks import Array
from dsp.events import Index
from dsp.hrv import Settings, Tachogram, standard_indices, tachogram
from dsp.hrv.analysis import RollingHrv
from dsp.stage import Span
from monitor.lab.databases import files, read_beats
from monitor.offline.analyze import analyze

NAMES = {
    **{
        "mean_nn_ms": "MeanNN",
        "sdnn_ms": "SDNN",
        "rmssd_ms": "RMSSD",
        "sdsd_ms": "SDSD",
        "cvnn": "CVNN",
        "cvsd": "CVSD",
    },
    **{"median_nn_ms": "MedianNN", "pnn50_pct": "pNN50", "pnn20_pct": "pNN20"},
}
BANDS = ("vlf", "lf", "hf")


def clean_windows(data: Path, every: int = 1) -> Iterator[Array]:
    """From each healthy subject, the first five minutes of every fourth hour that need no cleaning."""
    for path in files(data, "nsr2db", "*.ecg")[::every]:
        times_s, labels = read_beats(path)
        for hour_s in np.arange(times_s[0], times_s[-1], 4 * 3600):
            for start_s in hour_s + np.arange(0, 3600, 300):
                inside = (times_s >= start_s) & (times_s < start_s + 300)
                series = tachogram(times_s[inside], labels[inside].tolist())
                if not series.kinds.any() and series.rr_ms.sum() > 295_000:
                    yield times_s[inside] - start_s
                    break


def _intervals(times_s: Array) -> dict[str, Array]:
    return {"RRI": 1000 * np.diff(times_s), "RRI_Time": times_s[1:]}


def their_values(times_s: Array) -> dict[str, float]:
    """Only the indices that we give too: `nk.hrv` would compute dozens more."""
    rr_ms, table = 1000 * np.diff(times_s), nk.hrv_time(_intervals(times_s))
    values = {key: table[f"HRV_{name}"][0] for key, name in NAMES.items()}
    values["sample_entropy"] = nk.entropy_sample(rr_ms, dimension=2, tolerance=0.2 * rr_ms.std(ddof=1))[0]
    for key, scale in (("dfa_alpha1", np.arange(4, 17)), ("dfa_alpha2", np.arange(16, 65))):
        values[key] = nk.fractal_dfa(rr_ms, scale=scale, overlap=False)[0]
    table = nk.hrv_frequency(_intervals(times_s), normalize=False, interpolation_rate=4)
    return values | {f"{band}_ms2": table[f"HRV_{band.upper()}"][0] for band in BANDS}


def _their_bands(series: Tachogram) -> tuple[tuple[float, ...], dict[str, float]]:
    """Band edges on NeuroKit2's bins, as it drops the part of a band outside them, and its powers at our settings.

    Left to itself it takes a quadratic spline, drops all below 0.013 Hz, and at some lengths fits in only 2 segments.
    """
    even = nk.intervals_process(series.rr_ms, series.times_s, interpolate=True, interpolation_rate=4, method="cubic")[0]
    segment_s = len(even) // 4 / 2
    edges_hz = tuple(round(edge_hz * 2 * segment_s) / (2 * segment_s) for edge_hz in Settings().band_edges_hz)
    bands = [(low_hz - 1e-9, high_hz + 1e-9) for low_hz, high_hz in itertools.pairwise(edges_hz)]
    table = nk.signal_power(even, bands, sampling_rate=4, normalize=False, window=segment_s, min_frequency=0.001)
    return edges_hz, {f"{band}_ms2": power for band, power in zip(BANDS, table.iloc[0], strict=True)}


def disagreement_pct(data: Path, every: int = 1) -> dict[str, float]:
    """The largest difference in each index."""
    worst = {"windows": 0.0}
    for times_s in clean_windows(data, every):
        series, theirs = tachogram(times_s), their_values(times_s)
        poincare = nk.hrv_nonlinear(_intervals(times_s))
        theirs |= {
            key: poincare[f"HRV_{name}"][0]
            for key, name in (("sd1_ms", "SD1"), ("sd2_ms", "SD2"), ("ellipse_ms2", "S"))
        }
        edges_hz, bands = _their_bands(series)
        ours, theirs = standard_indices(series, Settings(band_edges_hz=edges_hz)), theirs | bands
        worst["windows"] += 1
        for key, value in theirs.items():
            off_pct = 0.0 if ours[key] == value else 100 * abs(ours[key] / value - 1)
            worst[key] = max(worst.get(key, 0.0), off_pct if math.isfinite(off_pct) else math.inf)
    return worst


def cpu_s(work: Callable[[], object], times: int = 1) -> float:
    start = time.process_time()
    for _ in range(times):
        work()
    return (time.process_time() - start) / times


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True)
    data = parser.parse_args().data
    warnings.simplefilter("ignore")
    worst = disagreement_pct(data)
    print(f"Largest difference from NeuroKit2 {nk.__version__} in {worst.pop('windows'):.0f} clean windows, %:")
    print("  " + ", ".join(f"{key} {value:.2g}" for key, value in worst.items()))

    windows = list(clean_windows(data, 4))
    ours_s = cpu_s(lambda: [standard_indices(tachogram(times_s)) for times_s in windows], 20) / len(windows)
    theirs_s = cpu_s(lambda: [their_values(times_s) for times_s in windows], 2) / len(windows)
    print(
        f"A 5-minute window: {1000 * ours_s:.2f} ms; NeuroKit2 {1000 * theirs_s:.1f} ms ({theirs_s / ours_s:.0f} times)"
    )
    print("  ours with cleaning, Poincare, FFT and Lomb-Scargle, theirs without")

    stage = RollingHrv(Settings())
    stage.warm_up()
    idle = Span((), 1.0)
    print(f"A feed with nothing due: {1e6 * cpu_s(lambda: stage.feed(idle), 100_000):.2f} us")
    times_s = read_beats(files(data, "nsr2db", "*.ecg")[0])[0]
    times_s = np.r_[times_s - times_s[0], times_s[1:] - 2 * times_s[0] + times_s[-1]]
    times_s, events = times_s[times_s < 86400], []
    day_s = cpu_s(lambda: events.extend(analyze(Beats(times_s), only="hrv", strict=True)))
    given = sum(isinstance(event, Index) and event.validity != "unavailable" for event in events)
    print(f"24 h, {len(times_s)} beats, the whole pipeline with all default indices: {day_s:.1f} s for {given} indices")


if __name__ == "__main__":
    main()
