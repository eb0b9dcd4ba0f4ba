"""Wall time of `bedside analyze` on CTU-UHB with one worker and with two. It needs a quiet machine with two cores.

python benchmarks/cohort.py --data DIR [--records N] [--only ctg]
"""

import argparse
import subprocess
import sys
import tempfile
import time
from pathlib import Path

WANTED = 1.5


def timed(files: list[Path], jobs: int, options: list[str]) -> tuple[float, dict[str, int]]:
    """Seconds, start-up included, and a hash of each result."""
    with tempfile.TemporaryDirectory() as out:
        command = [sys.executable, "-m", "monitor", "analyze", *map(str, files), "--out", out, "--jobs", str(jobs)]
        start_s = time.perf_counter()
        done = subprocess.run([*command, *options], capture_output=True, text=True)
        seconds = time.perf_counter() - start_s
        if done.returncode:
            sys.exit(done.stderr)
        return seconds, {path.name: hash(path.read_bytes()) for path in Path(out).iterdir()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="the folder that holds ctu-uhb")
    parser.add_argument("--records", type=int, help="only the first N")
    parser.add_argument("--only", default="ctg", help="the analyses; ctg-risk takes many times as long")
    arguments = parser.parse_args()
    files, options = sorted((arguments.data / "ctu-uhb").glob("*.hea"))[: arguments.records], ["--only", arguments.only]
    if len(files) < 2:
        sys.exit(f"{arguments.data / 'ctu-uhb'} holds no records")
    timed(files[:1], 1, options)  # compiles
    (one_s, one), (two_s, two) = (timed(files, jobs, options) for jobs in (1, 2))
    print(f"{len(files)} records: {one_s:.1f} s on one worker, {two_s:.1f} s on two: {one_s / two_s:.2f} times as fast")
    if one != two:
        sys.exit("the results differ")
    if one_s / two_s < WANTED:
        sys.exit(f"that is under {WANTED}")


if __name__ == "__main__":
    main()
