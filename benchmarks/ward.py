"""The cost of a ward in real time, and the delay from an alarm's last sample to a subscriber on Mosquitto. Linux only.

Each bed has two leads at 250 Hz in blocks of 200 ms, with every analysis on, and an asystole or a run of VT every 20 s.
The beds first analyse enough signal to fill their windows. Each trial is then a fork of that state, run as `bedside
run` runs it. All beds have the same signal time, so all their windows fall due together, which is the worst case.
"""

import argparse
import asyncio
import contextlib
import copy
import itertools
import json
import math
import multiprocessing
import os
import re
import shutil
import socket
import subprocess
import sys
import tempfile
import time
from collections import Counter
from collections.abc import AsyncIterator, Callable, Iterator
from datetime import datetime
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np
from msgspec import structs
from paho.mqtt import client as paho

from devices.mqtt.message import Message, Shape, to_binary
from devices.source import Feed, Hub, Recording
from devices.timing.paced import Paced
from dsp.blocks import Array, Batch, Block, Channel, Kind
from dsp.events import Event
from monitor import Config, Monitor
from monitor.bed import Bed
from monitor.config.sources import open_source
from monitor.process.session import run_session
from simulators.rhythms import scripted

RATE_HZ, BLOCK_S, SETTLE_S = 250, 0.2, 3.0
ROWS = round(RATE_HZ * BLOCK_S)
CHANNELS = tuple(Channel(name, Kind.ECG, float(RATE_HZ), "mV") for name in ("II", "V1"))
CYCLE = [("asystole", 6), ("sinus", 14), ("vtach", 5), ("sinus", 15)]
FORK = multiprocessing.get_context("fork")


class Patient(Recording):
    """The shared signal, shifted so that the beds' alarms come at different times. It is read from `from_s` on."""

    def __init__(self, k: int, signal: Array) -> None:
        super().__init__(f"bed{k}", CHANNELS)
        self.samples, self.from_s = signal[round(k * 0.618 % 1 * 40 * RATE_HZ) :], 0

    def batches(self, block_s: float | None = None) -> Iterator[Batch]:
        rows = round((block_s or 10) * RATE_HZ)
        for start in range(self.from_s * RATE_HZ, len(self.samples), rows):
            yield Batch.of(Block(CHANNELS, start, self.samples[start : start + rows]))


def advance(bed: Bed, patient: Patient, until_s: int) -> list[Event]:
    patient.from_s = round(bed.now_s)
    batches = itertools.takewhile(lambda batch: batch.end_s <= until_s, patient.batches(30))
    events = [event for batch in batches for event in bed.push(batch)]
    patient.from_s = until_s
    return events


class Filler:
    """Makes beds with full windows. To save minutes, they are copies of one bed up to their last 30 s."""

    def __init__(self, signal: Array, seconds: int) -> None:
        self._signal, self._seconds, self._patient = signal, seconds, Patient(0, signal)
        self._model, witness = (Bed("bed", self._patient, strict=True) for _ in range(2))
        memos: list[dict[int, Any]] = [{}, {}]
        for bed, memo in zip((self._model, witness), memos, strict=True):
            advance(bed, self._patient, seconds - 30)
            copy.deepcopy(bed, memo)
        # What two beds share, such as model weights, their copies share too.
        self._shared = {id(each): each for each in memos[0][id(memos[0])] if id(each) in memos[1]}
        if advance(self._copy(), self._patient, seconds + 90) != advance(witness, self._patient, seconds + 90):
            print("a copied bed differs from the original, so each bed is filled from the start", flush=True)
            self._model = None

    def bed(self, k: int) -> Bed:
        patient = Patient(k, self._signal)
        bed = Bed(patient.name, patient, strict=True)
        if self._model:
            resume(bed, self._copy())
        advance(bed, patient, self._seconds)
        return bed

    def _copy(self) -> Bed:
        return copy.deepcopy(self._model, dict(self._shared))


def resume(bed: Bed, filled: Bed) -> None:
    bed._pipeline, bed.engine, bed.now_s = filled._pipeline, filled.engine, filled.now_s


class Later(Feed):
    """A device's feed, moved in time to where a filled bed stands."""

    def __init__(self, feed: Feed, by_s: float) -> None:
        super().__init__(feed.name, feed.channels)
        self._feed, self._by_s = feed, by_s

    async def stream(self) -> AsyncIterator[Batch]:
        by_s, rows = self._by_s, round(self._by_s * RATE_HZ)
        async for batch in self._feed.stream():
            self.start = self._feed.start
            blocks = [structs.replace(block, start=block.start + rows) for block in batch.blocks]
            yield Batch(
                blocks, batch.end_s + by_s, [structs.replace(f, at=f.at + by_s, t=None) for f in batch.findings]
            )


class Senders(Hub):
    def __init__(self, url: str, monitor: Monitor, filled: list[Bed]) -> None:
        self.hub: Any = open_source(f"{url}/in/+?max_beds={len(filled)}")
        self._monitor, self._filled = monitor, {bed.name: bed for bed in filled}

    async def feeds(self) -> AsyncIterator[Feed]:
        async for feed in self.hub.feeds():
            yield Later(feed, self._filled[feed.name].now_s)
            resume(self._monitor.beds[feed.name], self._filled[feed.name])


async def until(check: Callable[[], object]) -> None:
    while not check():  # noqa: ASYNC110
        await asyncio.sleep(0.1)


def memory_mb(part: str) -> float:
    return int(re.findall(rf"{part}:\s*(\d+)", Path("/proc/self/status").read_text())[0]) / 1024


def monitor_process(
    filled: list[Bed], url: str, folder: str, setup: str, seconds: float, others: dict[str, int], pipe: Connection
) -> None:
    os.dup2(os.open(f"{folder}/log", os.O_WRONLY | os.O_CREAT), 2)
    config = Config(
        mqtt={"url": url, "waves": setup != "lean", "beats": setup != "lean"},
        web={"enabled": False} if setup == "lean" else {"address": "127.0.0.1:0"},
        state={"directory": f"{folder}/state"},
        record={"directory": folder} if setup == "full" else {"enabled": False},
    )
    monitor = Monitor(config=config)
    if setup == "full":
        monitor.add(senders := Senders(url, monitor, filled))
    else:
        for bed in filled:
            assert isinstance(bed.source, Patient)
            monitor.add(Paced(bed.source, block_s=BLOCK_S, head_start_s=bed.now_s))
            resume(monitor.beds[bed.name], bed)

    async def measure() -> None:
        await until(lambda: setup != "full" or senders.hub.subscribed)
        pipe.send("listening")
        await until(lambda: any(bed.source.start for bed in monitor.beds.values()))
        await asyncio.sleep(SETTLE_S)
        began, cpu_s = time.time(), time.process_time()
        before = {name: usage(pid) for name, pid in others.items()}
        await asyncio.sleep(seconds)
        rates = {name: (usage(pid) - before[name]) / (time.time() - began) for name, pid in others.items()}
        cores = (time.process_time() - cpu_s) / (time.time() - began)
        shed = sum(bed.source.counters["jobs_shed"] for bed in monitor.beds.values())
        pipe.send((began, time.time(), cores, rates, memory_mb("RssAnon"), shed, len(monitor.beds)))
        monitor.stop()

    @contextlib.asynccontextmanager
    async def measuring() -> AsyncIterator[None]:
        task = asyncio.create_task(measure())
        yield
        task.cancel()

    run_session(monitor, around=[measuring()])


@contextlib.contextmanager
def mosquitto(folder: str) -> Iterator[tuple[int, int]]:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    config = Path(folder, "mosquitto.conf")
    config.write_text(f"listener {port} 127.0.0.1\nallow_anonymous true\nset_tcp_nodelay true\n")
    with subprocess.Popen(
        [shutil.which("mosquitto") or "/usr/sbin/mosquitto", "-c", config], stderr=subprocess.DEVNULL
    ) as broker:
        try:
            time.sleep(0.5)
            yield port, broker.pid
        finally:
            broker.terminate()


def connect(port: int) -> paho.Client:
    client = paho.Client(paho.CallbackAPIVersion.VERSION2)
    client.connect("127.0.0.1", port)
    client.socket().setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)  # type: ignore[union-attr]
    return client


def send(filled: list[Bed], port: int, done: Connection) -> dict[str, list[float]]:
    """Plays the devices, in turn, until the monitor has measured. Returns when each message was sent."""
    client, shape, sent = connect(port), Shape(("II", "V1"), RATE_HZ, "mV"), {bed.name: [] for bed in filled}
    began_s = time.monotonic()
    for n in range(10**9):
        k, bed = n // len(filled), filled[n % len(filled)]
        assert isinstance(bed.source, Patient)
        samples = bed.source.samples[round(bed.now_s * RATE_HZ) + k * ROWS :][:ROWS]
        if n % len(filled) == 0 and (done.poll() or len(samples) < ROWS):
            break
        payload = to_binary(Message(shape, k * ROWS, samples, (False, False), 1), 0.001)
        time.sleep(max(0, began_s + n * BLOCK_S / len(filled) - time.monotonic()))
        sent[bed.name].append(time.time())
        client.publish(f"in/{bed.name}", payload)
    return sent


def usage(pid: int) -> Array:
    """A process's CPU seconds, and the megabytes that it has read."""
    ticks = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[11:13]
    read = re.findall(r"rchar: (\d+)", Path(f"/proc/{pid}/io").read_text())[0]
    return np.array([sum(map(int, ticks)) / os.sysconf("SC_CLK_TCK"), int(read) / 1e6])


@contextlib.contextmanager
def bedside(*arguments: str) -> Iterator[int]:
    quiet = subprocess.DEVNULL
    with subprocess.Popen([sys.executable, "-m", "monitor", *arguments], stdout=quiet, stderr=quiet) as process:
        try:
            yield process.pid
        finally:
            process.terminate()


def delays_ms(heard: list[tuple[float, Any]], from_s: float, sent: dict[str, list[float]]) -> Iterator[float]:
    """A sample is at hand when the block that holds it is due, or was sent."""
    for when, alarm in heard:
        k = math.floor((alarm["at"] - from_s + 1e-6) / BLOCK_S)
        origin = datetime.fromisoformat(alarm["time"]).timestamp() - alarm["t"]
        due = sent[alarm["bed"]][: k + 1][-1] if sent else origin + from_s + (k + 1) * BLOCK_S
        yield 1000 * (when - due)


def trial(filled: list[Bed], setup: str, seconds: float, libraries_mb: float) -> None:
    with tempfile.TemporaryDirectory() as folder, contextlib.ExitStack() as stack:
        port, broker = stack.enter_context(mosquitto(folder))
        url, others = f"mqtt://127.0.0.1:{port}", {"mosquitto": broker}
        if setup == "watched":
            others["alarms"] = stack.enter_context(bedside("alarms", "--mqtt", url))
            others["central"] = stack.enter_context(bedside("central", "--mqtt", url, "--web", "127.0.0.1:0"))
        results, pipe = FORK.Pipe(duplex=False)
        process = FORK.Process(target=monitor_process, args=(filled, url, folder, setup, seconds, others, pipe))
        process.start()
        pipe.close()
        messages: list[tuple[float, bytes]] = []
        subscriber = connect(port)
        subscriber.on_message = lambda _, __, message: messages.append((time.time(), message.payload))
        subscriber.subscribe("bedside/v1/+/alarm/+", qos=1)
        subscriber.loop_start()
        try:
            results.recv()
            sent = send(filled, port, results) if setup == "full" else {}
            began, ended, cores, rates, own_mb, shed, beds = results.recv()
        except EOFError:
            raise SystemExit(Path(folder, "log").read_text()) from None
        process.join()
        subscriber.loop_stop()

    first: dict[tuple[str, int], tuple[float, Any]] = {}
    for when, payload in messages:
        alarm = json.loads(payload)
        if when < ended and "time" in alarm:  # one from the filling has none, and no delay to measure
            first.setdefault((alarm["bed"], alarm["seq"]), (when, alarm))
    technical = Counter(a["code"] for _, a in first.values() if (a["category"], a["phase"]) == ("technical", "start"))
    heard = [(when, a) for when, a in first.values() if when > began and a["category"] == "physiological"]
    middle, high, worst = np.percentile(list(delays_ms(heard, filled[0].now_s, sent)) or [math.nan], [50, 99, 100])
    remarks = [f"{rates['mosquitto'][1]:.2f} MB/s", *(f"{name} {rate[0]:.3f}" for name, rate in rates.items())]
    remarks += [f"{count} {code} alarms" for code, count in technical.items()]
    print(
        f"{beds:5} {setup:>8} {cores:6.3f} {own_mb + libraries_mb:6.0f} {len(heard):7}"
        f" {middle:7.1f} {high:7.1f} {worst:7.1f} {shed:5}  {', '.join(remarks)}",
        flush=True,
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--beds", type=int, nargs="+", default=[1, 20, 100])
    parser.add_argument(
        "--seconds", type=float, default=60, help="of the largest ward's trials; 60 takes in every periodic index"
    )
    parser.add_argument("--fill-minutes", type=int, default=31, help="the longest window is 30 minutes")
    parser.add_argument(
        "--setups",
        nargs="+",
        choices=["lean", "usual", "full", "watched"],
        default=["full", "usual"],
        help="smaller wards get only the first. full: MQTT input, recording, everything published, the screen served. "
        "usual: replayed and not recorded. lean: as usual, without waves, beats or screen. watched: as usual, with "
        "`bedside alarms` and `bedside central` subscribed",
    )
    flags = parser.parse_args()
    fill_s = 60 * flags.fill_minutes
    script = [("sinus", fill_s), *CYCLE * math.ceil(flags.seconds / 40 + 4)]
    pieces = scripted(script, duration_s=sum(seconds for _, seconds in script)).read()
    signal = np.concatenate([batch.blocks[0].samples for batch in pieces])

    print(
        " beds    setup  cores     MB  alarms  p50 ms  p99 ms  max ms  shed  into the broker, cores of others",
        flush=True,
    )
    filler = Filler(signal, fill_s)
    filled: list[Bed] = []
    running: list[Any] = []
    for count in sorted(flags.beds):
        filled += [filler.bed(k) for k in range(len(filled), count)]
        largest = count == max(flags.beds)
        for setup in flags.setups if largest else flags.setups[:1]:
            for process in running if largest else ():  # small wards are tried side by side
                process.join()
            seconds = flags.seconds if largest else min(flags.seconds, 30)
            running.append(FORK.Process(target=trial, args=(filled, setup, seconds, memory_mb("RssFile"))))
            running[-1].start()
    for process in running:
        process.join()
    raise SystemExit(any(process.exitcode for process in running))


if __name__ == "__main__":
    main()
