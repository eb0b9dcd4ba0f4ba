"""This checkout beside another commit, in turns and with the default settings. Linux only.

    python benchmarks/beside.py --data DIR --commit 54632c2

Each figure is the best of `--repeats` runs of a whole process. The Holter is six hours of MIT-BIH records.
"""

import argparse
import contextlib
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

from ecg import BEDSIDE, PEERS, cost, first_rate_s

HERE = Path(__file__).resolve().parents[1]


def ward_cores(beds: int) -> float:
    """Each tree has its own script, as that reaches into the beds."""
    command = [sys.executable, "benchmarks/ward.py", "--beds", str(beds), "--setups", "full", "--seconds", "30"]
    return float(subprocess.check_output(command, env=os.environ | {"PYTHONPATH": "."}).splitlines()[-1].split()[2])


def cold_start_s(record: Path) -> float:
    with tempfile.TemporaryDirectory() as folder:
        os.environ["NUMBA_CACHE_DIR"] = f"{folder}/cache"
        try:
            return first_rate_s(record, Path(folder))
        finally:
            del os.environ["NUMBA_CACHE_DIR"]


def works(data: Path, folder: str, beds: int) -> dict[str, tuple[str, Callable[[], float]]]:
    def analyze_s(*arguments: object) -> float:
        return cost([*BEDSIDE, "analyze", *map(str, arguments), "--out", f"{folder}/out"], 1)[0]

    labours = sorted((data / "ctu-uhb").glob("*.hea"))[:20]
    return {
        "ward": (f"Cores for {beds} beds", lambda: ward_cores(beds)),
        "start": ("Seconds from an empty cache to a heart rate", lambda: cold_start_s(data / "mitdb/100.hea")),
        "holter": ("CPU seconds for 6 h of two leads", lambda: analyze_s(f"{folder}/day2.hea", "--duration", 21600)),
        "labours": ("CPU seconds for 20 labours", lambda: analyze_s(*labours)),
        "beats": ("CPU seconds for 24 h of beats", lambda: analyze_s(f"{folder}/day.hea", "--only", "beats")),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--data", type=Path, required=True, help="the folder that holds mitdb and ctu-uhb")
    parser.add_argument("--commit", required=True, help="or a folder that holds one")
    parser.add_argument("--works", nargs="+", help="some of ward, start, holter, labours, beats")
    parser.add_argument("--beds", type=int, default=100)
    parser.add_argument("--repeats", type=int, default=2)
    options = parser.parse_args()
    data = options.data.resolve()
    os.environ.update(OPENBLAS_NUM_THREADS="1", OMP_NUM_THREADS="1")
    with tempfile.TemporaryDirectory() as folder:
        other = Path(options.commit).resolve() if os.path.isdir(options.commit) else Path(folder, "other")
        if not other.exists():
            other.mkdir()
            archive = subprocess.check_output(["git", "archive", options.commit], cwd=HERE)
            subprocess.run(["tar", "-x", "-C", other], input=archive, check=True)
        subprocess.run([sys.executable, HERE / "benchmarks/ecg.py", "--data", data, "--write", folder], check=True)
        for tree in (other, HERE):
            with contextlib.chdir(tree):  # compiles, if that is still to do
                cost([*BEDSIDE, "analyze", "sim:sinus", "sim:labour", "--duration", "2000"], 1)
        print(f"{'':46}{'there':>8}{'here':>8}{'ratio':>8}")
        for name, (title, work) in works(data, folder, options.beds).items():
            if name in (options.works or [name]):
                found: dict[Path, list[float]] = {other: [], HERE: []}
                for tree in [other, HERE] * options.repeats:
                    with contextlib.chdir(tree):
                        found[tree].append(work())
                there, here = map(min, found.values())
                print(f"{title:46}{there:8.2f}{here:8.2f}{here / there:8.2f}", flush=True)
                if name == "beats":
                    peer_s = cost([sys.executable, "-c", PEERS["wfdb + sleepecg"], f"{folder}/day"], options.repeats)[0]
                    print(f"{'The same, with wfdb and sleepecg there':46}{peer_s:8.2f}{here:8.2f}{here / peer_s:8.2f}")


if __name__ == "__main__":
    main()
