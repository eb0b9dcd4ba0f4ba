"""Time and memory of the file readers beside their peers, and what recording costs. All data is synthetic.

python benchmarks/files.py [--only readers|recorder] [--seconds 60] [--beds 200]
"""

import argparse
import asyncio
import functools
import importlib
import json
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from devices import Samples
from devices.files import open_file
from devices.source import Options
from dsp import Alarm, Batch, Block, Event
from dsp.blocks import TWELVE_LEADS

RATE_HZ = 250
PEERS: dict[str, tuple[str, Callable[[Any, str], object]]] = {
    "hea": ("wfdb", lambda wfdb, path: wfdb.rdrecord(path.removesuffix(".hea"))),
    "edf": ("edfio", lambda edfio, path: [signal.data for signal in edfio.read_edf(path).signals]),
    "csv": ("pandas", lambda pandas, path: pandas.read_csv(path)),
    "txt": ("pandas", lambda pandas, path: pandas.read_csv(path, sep=";", decimal=",")),
}


def ecg(seconds: int) -> Samples:
    """Two leads with the 5 uV steps of a converter, and noise that does not repeat."""
    from simulators import simulate

    piece = next(simulate("sinus").read()).blocks[0]
    assert isinstance(piece, Block)
    x = np.resize(np.rint(200 * piece.samples).astype(np.int16), (seconds * RATE_HZ, 2))
    x += np.random.default_rng(0).integers(-2, 3, x.shape, np.int16)
    return Samples(x, rate_hz=RATE_HZ, unit="uncalibrated", names=["II", "V1"], name="bed")


def write_signals(folder: Path, seconds: int, kind: str) -> Path:
    from monitor.offline.review import Review
    from monitor.outputs.export.edf import write_edf
    from monitor.outputs.export.marks import Marks
    from monitor.outputs.export.wfdb import write_wfdb

    (write_edf if kind == "edf" else write_wfdb)(Review(ecg(seconds)), Marks(), folder / "rec")
    return folder / f"rec.{kind}"


def write_recording(folder: Path, seconds: int) -> Path:
    from monitor.bed import Bed
    from monitor.config import BedConfig
    from monitor.recording.journal import CHUNK_S, Journal
    from monitor.recording.store import Store

    source = ecg(seconds)
    journal, store, chunks = Journal(Bed("bed", source, BedConfig(only=["beats"]))), Store(folder), []
    for batch in source.batches(CHUNK_S):
        journal.add(batch, [])
        chunks += journal.take()
    store.write(chunks)
    store.close()
    return next(folder.glob("*.bedside"))


def write_table(folder: Path, seconds: int, kind: str) -> Path:
    generator = np.random.default_rng(0)
    if kind in ("ecg", "german"):
        values = generator.normal(0, 0.3, seconds * RATE_HZ).tolist()
        header, rows = "time_s,II_mV", (f"{k / RATE_HZ:.3f},{x:.3f}" for k, x in enumerate(values))
        if kind == "german":
            header, rows = "Zeit (s);EKG (mV)", (row.replace(",", ";").replace(".", ",") for row in rows)
    elif kind == "twelve":
        lines = [",".join(f"{x:.0f}" for x in row) for row in generator.normal(0, 300, (9973, 12)).tolist()]
        header = ",".join(["time_ms", *(f"{lead}_uV" for lead in TWELVE_LEADS)])
        rows = (f"{4 * k},{lines[k % len(lines)]}" for k in range(seconds * RATE_HZ))
    elif kind in ("rr", "stamped"):
        rr_ms = generator.normal(864, 30, round(seconds / 0.864)).round().astype(int)
        stamps = np.datetime64("2020-01-01T08:00:00.000") + 1000 * (np.cumsum(rr_ms) // 1000 + 1)
        header, rows = "Time,RR (ms)", (f"{t},{x}" for t, x in zip(stamps, rr_ms, strict=True))
        if kind == "rr":
            header, rows = "rr_ms", (str(x) for x in rr_ms)
    elif kind == "ctg":
        stamps = np.datetime64("2020-01-01T08:00:00.000") + 250 * np.arange(4 * seconds)
        header, rows = "Date,HR1,HR2,HR3,HRM,TOCO", (f"{t},{140 + k % 9},0,0,88,20" for k, t in enumerate(stamps))
    else:
        header, rows = "beat_s", (f"{t:.4f}" for t in np.cumsum(generator.normal(0.864, 0.03, round(seconds / 0.864))))
    with open(path := folder / ("table.txt" if kind == "german" else "table.csv"), "w") as file:
        file.writelines(f"{row}\n" for part in ([header], rows) for row in part)
    return path


def read_once(path: str, who: str) -> None:
    """Runs in a process of its own. Imports are left out of the time."""
    if who == "peer":
        module, read = PEERS[path.rpartition(".")[2]]
        library = importlib.import_module(module)
    else:
        sum(1 for _ in open_file(Path(path), Options()).read())  # loads the reader and its kernels
    times_s = []
    while len(times_s) < 5 and sum(times_s) < 5:
        began = time.process_time()
        if who == "peer":
            read(library, path)
        else:
            sum(1 for _ in open_file(Path(path), Options()).read())
        times_s.append(time.process_time() - began)
    # Unlike rusage, this does not count what the parent held when it forked.
    peak = re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())
    print(json.dumps([min(times_s), int(peak[1]) / 1024 if peak else None]))


def measured(path: Path, who: str) -> list[float]:
    done = subprocess.run([sys.executable, __file__, "--read", str(path), who], capture_output=True, check=True)
    return list(json.loads(done.stdout))


def readers() -> None:
    cases: list[tuple[str, int, Callable[[Path, int], Path]]] = [
        ("WFDB, 2 leads", 8640, lambda folder, s: write_signals(folder, s, "hea")),
        ("EDF+, 2 leads", 8640, lambda folder, s: write_signals(folder, s, "edf")),
        ("Recording, 2 leads", 3600, write_recording),
        ("CSV, 1 lead", 900, lambda folder, s: write_table(folder, s, "ecg")),
        ("CSV, 1 lead, decimal commas", 900, lambda folder, s: write_table(folder, s, "german")),
        ("CSV, 12 leads", 360, lambda folder, s: write_table(folder, s, "twelve")),
        ("CSV, fetal, dated", 8640, lambda folder, s: write_table(folder, s, "ctg")),
        ("CSV, beats", 86400, lambda folder, s: write_table(folder, s, "beats")),
        ("CSV, intervals", 86400, lambda folder, s: write_table(folder, s, "rr")),
        ("CSV, intervals, dated", 86400, lambda folder, s: write_table(folder, s, "stamped")),
    ]
    print(
        "| File | Hours | CPU s | Ratio | Peak MB | Peer on the longer file | Times the peer's |\n" + "|---" * 7 + "|"
    )
    for title, seconds, write in cases:
        results, peer = [], "|"
        for factor in (1, 10):
            with tempfile.TemporaryDirectory() as folder:
                path = write(Path(folder), factor * seconds)
                results.append(measured(path, "ours"))
                if factor > 1 and path.suffix[1:] in PEERS:
                    peer_s, peer_mb = measured(path, "peer")
                    peer = (
                        f"{PEERS[path.suffix[1:]][0]} {peer_s:.2f} s, {peer_mb:.0f} MB | {results[1][0] / peer_s:.1f}"
                    )
        (short_s, short_mb), (long_s, long_mb) = results
        print(
            f"| {title} | {seconds / 3600:g}, {seconds / 360:g} | {short_s:.3f}, {long_s:.2f} | {long_s / short_s:.1f} "
            f"| {short_mb:.0f}, {long_mb:.0f} | {peer} |",
            flush=True,
        )


def analysed(seconds: int, block_s: float) -> Iterator[tuple[Batch, list[Event]]]:
    """What a bed with every analysis hands to the recorder, once its windows have filled."""
    from monitor.bed import Bed

    digital = np.concatenate([b.blocks[0].samples for b in ecg(300 + seconds).read() if isinstance(b.blocks[0], Block)])
    source = Samples(digital / 200, rate_hz=RATE_HZ, unit="mV", names=["II", "V1"])
    bed = Bed("bed", source)
    for batch in source.batches(block_s):
        events = bed.push(batch)
        if batch.end_s > 300:
            yield batch, events


def watch_stores() -> tuple[list[float], list[float]]:
    """How old the newest written and the newest synced signal of a file get, after its first ten writes."""
    from monitor.recording.store import Store

    write, sync = (getattr(method, "__wrapped__", method) for method in (Store.write, Store.sync))
    writes: dict[Store, list[float]] = {}
    safe: dict[Store, float] = {}
    written_s: list[float] = []
    synced_s: list[float] = []

    @functools.wraps(write)
    def timed_write(store: Store, chunks: Any) -> None:
        began = time.monotonic()
        write(store, chunks)
        if len(own := writes.setdefault(store, [])) > 10:
            written_s.append(time.monotonic() - own[-1])
        own.append(began)

    @functools.wraps(sync)
    def timed_sync(store: Store) -> None:
        covered = writes[store][-1]
        sync(store)
        if len(writes[store]) > 10 and covered > safe.get(store, covered):
            synced_s.append(time.monotonic() - safe[store])
        safe[store] = covered

    Store.write, Store.sync = timed_write, timed_sync  # type: ignore[method-assign, assignment]
    return written_s, synced_s


async def record(beds: int, seconds: int, block_s: float) -> None:
    """The recorder alone, in real time: the same loop runs once without it, and that time is taken off."""
    from monitor import Monitor
    from monitor.recording.recorder import serve

    steps, monitor = list(analysed(seconds, block_s)), Monitor()
    for k in range(beds):
        monitor.add(Samples(np.zeros((9, 2)), rate_hz=RATE_HZ, unit="mV", names=["II", "V1"]), name=f"bed-{k}")
    for live in monitor.live.values():  # or the recorder would take each stay for over
        live._recorded.add(live.bed)
    fields: dict[str, Any] = {"code": "pause", "phase": "start", "state": "active", "acknowledged": False}
    alarm = Alarm(t=0, at=0, id="a", priority="low", category="technical", message="", evidence={}, **fields)
    waits_ms: list[float] = []

    async def play() -> float:
        began_cpu, began, ward = time.process_time(), time.monotonic(), list(monitor.beds.values())
        for k, (batch, events) in enumerate(steps):
            for turn in range(turns := min(beds, 20)):
                await asyncio.sleep(began + (k + turn / turns) * block_s - time.monotonic())
                for bed in ward[turn::turns] if monitor.keeper else ():
                    urgent = bed is ward[k % beds] and k * block_s > 3 and k % round(1 / block_s) == 0
                    now = time.monotonic()
                    if monitor.keeper and (gate := monitor.keeper.keep(bed, batch, events + [alarm] * urgent)):
                        gate.add_done_callback(lambda _, now=now: waits_ms.append(1000 * (time.monotonic() - now)))
        return time.process_time() - began_cpu

    idle_s = await play()
    written_s, synced_s = watch_stores()
    with tempfile.TemporaryDirectory(dir=".") as folder:
        async with serve(monitor, {"directory": folder, "alarm_wait_ms": 5000}):
            busy_s = await play()
            written_s, synced_s = list(written_s), list(synced_s)  # closing is no part of it
    share = 100 * (busy_s - idle_s) / seconds
    cells = [f"{beds}", f"{share:.2f}", f"{share / beds:.3f}", f"{np.median(waits_ms):.0f}, {max(waits_ms):.0f}"]
    cells += [f"{max(written_s):.2f}", f"{np.quantile(synced_s, 0.99):.2f}, {max(synced_s):.2f}"]
    print("|", " | ".join(cells), "|", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=int, default=60, help="how long each recording runs")
    parser.add_argument("--beds", type=int, default=200)
    parser.add_argument("--only", choices=["readers", "recorder"])
    parser.add_argument("--read", nargs=2, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.read:
        return read_once(*arguments.read)
    if arguments.only != "recorder":
        readers()
    if arguments.only != "readers":
        print(
            "\n| Beds | % of a core | A bed | Alarm to disk, ms: median, most | At risk from kill -9, s: most ", end=""
        )
        print("| At risk from a power cut, s: 99 %, most |\n|---|---|---|---|---|---|")
        asyncio.run(record(1, arguments.seconds, 0.1))
        asyncio.run(record(arguments.beds, arguments.seconds, 0.2))


if __name__ == "__main__":
    main()
