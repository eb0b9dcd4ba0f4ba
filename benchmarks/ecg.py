"""Beat detection beside sleepecg and NeuroKit2, and the cost of rhythm analysis, each as a whole process.

    python benchmarks/ecg.py --data DIR

The 48 MIT-BIH records, joined, make the 24 h recording.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

BEDSIDE = [sys.executable, "-m", "monitor"]
READ = "import sys, wfdb; r = wfdb.rdrecord(sys.argv[1]); x = r.p_signal[:, 0]; "
PEERS = {
    "wfdb + sleepecg": READ + "import sleepecg; sleepecg.detect_heartbeats(x, r.fs)",
    "wfdb + NeuroKit2": READ + "import neurokit2 as nk; nk.ecg_peaks(nk.ecg_clean(x, r.fs), r.fs)",
}


def write_records(data: Path, folder: Path) -> None:
    import numpy as np
    import wfdb

    headers = sorted((data / "mitdb").glob("*.hea"))
    day = np.concatenate(
        [wfdb.rdrecord(str(h.with_suffix("")), physical=False, return_res=16).d_signal for h in headers]
    )
    for name, hours, leads in (("day", 24, 1), ("tenth", 2.4, 1), ("day2", 24, 2)):
        samples = day[: int(hours * 3600 * 360), :leads]
        samples.astype("<i2").tofile(folder / f"{name}.dat")
        lines = [f"{name}.dat 16 200(1024)/mV 16 0 0 0 0 ECG{lead + 1}" for lead in range(leads)]
        (folder / f"{name}.hea").write_text("\n".join([f"{name} {leads} 360 {len(samples)}", *lines, ""]))


def cost(command: list[str], repeats: int) -> tuple[float, float]:
    """The least CPU seconds of several runs, and the peak memory in MB."""
    runs = []
    for _ in range(repeats):
        process = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
        _, status, usage = os.wait4(process.pid, 0)
        if status:
            raise SystemExit(f"failed: {' '.join(command)}")
        runs.append((usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024))
    return min(runs)


def first_rate_s(record: Path, folder: Path) -> float:
    began = time.monotonic()
    command = [*BEDSIDE, "run", str(record), "--events", "-", "--record", str(folder), "--duration", "30"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as process:
        next(e for e in map(json.loads, process.stdout or ()) if e.get("name") == "hr" and e["values"]["bpm"])
        waited_s = time.monotonic() - began
        process.terminate()
    return waited_s


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="the folder that holds mitdb")
    parser.add_argument("--repeats", type=int, default=2)
    parser.add_argument("--write", type=Path, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.write:
        return write_records(options.data, options.write)
    os.environ.update(OPENBLAS_NUM_THREADS="1", OMP_NUM_THREADS="1")
    with tempfile.TemporaryDirectory() as folder:
        # In a process of its own: a child's peak memory starts from its parent's.
        subprocess.run([sys.executable, __file__, "--data", options.data, "--write", folder], check=True)

        def ours(record: str, *flags: str) -> list[str]:
            return [*BEDSIDE, "analyze", f"{folder}/{record}.hea", "--out", folder, *flags]

        cost(ours("tenth"), 1)  # compiles, if that is still to do
        for name, hours, command in (
            ("Bedside, beats, one lead", 24, ours("day", "--only", "beats")),
            ("Bedside, beats, one lead", 2.4, ours("tenth", "--only", "beats")),
            *((name, 24, [sys.executable, "-c", code, f"{folder}/day"]) for name, code in PEERS.items()),
            ("Bedside, rhythm, two leads", 24, ours("day2", "--only", "rhythm")),
            ("Bedside, everything, one lead", 24, ours("day")),
        ):
            cpu_s, peak_mb = cost(command, options.repeats)
            print(f"{name:30} {hours:4} h {cpu_s:6.2f} s CPU {hours * 3600 / cpu_s:7.0f} x real time {peak_mb:5.0f} MB")
        print(f"First heart rate {first_rate_s(options.data / 'mitdb/100.hea', Path(folder)):.1f} s after the start")


if __name__ == "__main__":
    main()
