"""Alarms of recordings that pass through each emulator and its driver, against those of the files.

python benchmarks/replayed.py --data DIR
"""

import argparse
import math
import sys
from collections import Counter
from pathlib import Path

from monitor import analyze
from monitor.config.sources import SourceLike, open_recording

sys.path.append(str(Path(__file__).resolve().parents[1] / "tests"))
from wired import ECG_DEVICES, wire

from support import started

ECGS = [*(f"mitdb/{n}" for n in (100, 201, 205, 207, 232)), "cudb/cu01", "cudb/cu04", "cudb/cu07"]
CTGS = [f"ctu-uhb/{n}" for n in range(1001, 1009)]
ECG_S, SAME_S = 330.0, 3.0


def alarms(source: SourceLike, only: str, seconds: float) -> list[tuple[str, float]]:
    return [(alarm.code, alarm.at) for alarm in started(analyze(source, only=only, duration_s=seconds, strict=True))]


def compare(paths: list[Path], devices: list[str], only: str, seconds: float) -> None:
    expected = {path: alarms(path, only, seconds) for path in paths}
    for device in devices:
        counts: Counter[str] = Counter()
        for path in paths:
            extra, absent = alarms(wire(device, open_recording(path), seconds, step_s=0.33), only, seconds), []
            for code, at in expected[path]:
                if same := next((x for x in extra if x[0] == code and abs(x[1] - at) <= SAME_S), None):
                    extra.remove(same)
                else:
                    absent.append((code, at))
            counts.update(file=len(expected[path]), same=len(expected[path]) - len(absent), other=len(extra))
            for where, found in (("file", absent), (device, extra)):
                if found:
                    print(f"  {path.name}, {where} only:", ", ".join(f"{code} {at:.0f} s" for code, at in found))
        print(f"{device}: {counts['same']} of {counts['file']} alarms the same, {counts['other']} others", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True)
    data = parser.parse_args().data
    compare([data / name for name in ECGS], ECG_DEVICES, "rhythm", ECG_S)
    compare([data / name for name in CTGS], ["series50"], "ctg", math.inf)
