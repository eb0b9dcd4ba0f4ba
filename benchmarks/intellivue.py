"""Alarms of recordings that pass through the emulated IntelliVue and its driver, against those of the files.

python benchmarks/intellivue.py --data DIR
"""

import argparse
import sys
from collections import Counter
from pathlib import Path

from replayed import ECG_S, ECGS, SAME_S, alarms

from monitor.config.sources import open_recording

sys.path.append(str(Path(__file__).resolve().parents[1] / "tests"))
from intellivue_support import link

WAYS = {
    "UDP": {},
    "serial, linked results": {"monitor": {"link": "serial", "split": True}},
    "UDP, 1 % lost, 1 % twice": {"drop": 0.01, "repeat": 0.01},
}


def compare(paths: list[Path], only: str) -> None:
    lengths_s = {path: min(ECG_S, open_recording(path).duration_s or ECG_S) for path in paths}
    expected = {path: alarms(path, only, lengths_s[path]) for path in paths}
    for name, way in WAYS.items():
        counts: Counter[str] = Counter()
        for path, own in expected.items():
            heard = link(open_recording(path), ECG_S + 2, **way)
            extra = [x for x in alarms(heard, only, lengths_s[path]) if x[0] != "device_alert"]  # no file has these
            for code, at in own:
                same = next((x for x in extra if x[0] == code and abs(x[1] - at) <= SAME_S), None)
                extra.remove(same) if same else print(f"  {path.stem}, file only: {code} {at:.0f} s")
                counts.update(file=1, same=bool(same))
            for code, at in extra:
                print(f"  {path.stem}, monitor only: {code} {at:.0f} s")
            counts["other"] += len(extra)
        print(f"{only}, {name}: {counts['same']} of {counts['file']} the same, {counts['other']} others", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True)
    data = parser.parse_args().data
    compare([data / name for name in ECGS], "rhythm")
    compare(sorted((data / "challenge-2015").glob("*.hea"))[::20], "rhythm,vitals")
