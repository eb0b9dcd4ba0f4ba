"""The transport on real pseudo-terminals and sockets, in real time."""

import asyncio
import contextlib
import select
import socket
import threading
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import serial
from numpy.testing import assert_allclose, assert_array_equal
from serial.rfc2217 import PortManager
from wired import DEVICES, Received, decoded, frames_of, noise_ecg, signal_for, wire

from devices.files import open_file
from devices.files.rawlog import RawLog
from devices.links import serial_port as transport
from devices.query import join_query
from devices.source import Options
from dsp import InputError
from monitor.config import BedConfig
from monitor.config.sources import open_source
from monitor.live.monitor import Monitor
from simulators import simulate
from simulators.emulators import make_emulator
from simulators.emulators.player import Faults, Player
from simulators.emulators.wires import Pty, Tcp, serve
from support import free_port, started


@contextlib.contextmanager
def emulating(device, recording, line, **faults):
    emulator, stop = make_emulator(device, recording), threading.Event()
    thread = threading.Thread(target=serve, args=(Player(emulator, Faults(**faults)), line, stop))
    thread.start()
    try:
        yield join_query(f"{device}:{line.port}", emulator.driver_settings), emulator
    finally:
        stop.set()
        thread.join()


async def read(feed, enough):
    batches = []
    async with asyncio.timeout(60), contextlib.aclosing(feed.stream()) as stream:
        async for batch in stream:
            batches.append(batch)
            if enough(received := Received(feed.channels, batches, feed.counters)):
                return received


def present(seconds):
    return lambda received: np.isfinite(received.samples[:, 0]).sum() >= seconds * received.rate_hz


def recovered(received):
    return [state for state, _ in received.conditions("device_lost")][-1:] == [False]


@pytest.mark.parametrize("make_line", [Pty, lambda: Tcp("127.0.0.1", 0)], ids=["pty", "tcp"])
def test_every_driver_reads_its_emulator(make_line):
    async def one(device):
        with emulating(device, signal_for(device, 90), make_line()) as (spec, _):
            return await read(open_source(spec, Options()), present(2))

    async def every():
        return await asyncio.gather(*map(one, DEVICES))

    for device, received in zip(DEVICES, asyncio.run(every()), strict=True):
        # A device that streams unasked may begin before the port is ready.
        known = received.samples[np.isfinite(received.samples[:, 0])][: round(2 * received.rate_hz)]
        assert known.tobytes() in wire(device, signal_for(device, 90), 10).samples.tobytes(), device


@pytest.mark.parametrize(
    "make_line", [lambda: Pty(Path("port")), lambda: Tcp("127.0.0.1", free_port())], ids=["pty", "tcp"]
)
def test_unplugging_is_one_alarm_without_a_busy_loop_and_the_device_comes_back(make_line, monkeypatch):
    opened, real_open = [], serial.serial_for_url
    monkeypatch.setattr(serial, "serial_for_url", lambda *a, **k: opened.append(a) or real_open(*a, **k))

    async def watch(spec):
        monitor, events = Monitor(), []
        monitor.add(spec, config=BedConfig(only=["beats"]))
        async with asyncio.timeout(200), monitor, monitor.subscribe("alarm") as alarms:
            async for alarm in alarms:
                events.append(alarm)
                if (alarm.code, alarm.phase) == ("device_lost", "end"):
                    return events

    with emulating("cyton", simulate("sinus"), make_line(), unplugs=((1, 2),)) as (spec, _):
        [alarm] = started(events := asyncio.run(watch(spec)))
    assert alarm.code == "device_lost" and alarm.at <= 1.0 and "unplugged" in alarm.evidence["reason"]
    assert events[-1].at > 4
    assert len(opened) <= 2 + events[-1].at / transport.REOPEN_S


def test_a_raw_log_gives_the_signal_that_was_seen_live(tmp_path):
    log, faults = tmp_path / "ecg.raw", {"unplugs": ((1, 1),), "dropouts": ((3.5, 0.5),), "corrupt": 0.01}
    with emulating("berrymed", noise_ecg(90), Pty(tmp_path / "port"), **faults) as (spec, _):
        feed = open_source(spec, Options(raw_log=log))
        live = asyncio.run(read(feed, lambda received: recovered(received) and present(4)(received)))
    recording = open_file(log, Options(format="berrymed"))
    again = Received(recording.channels, list(recording.read()))
    assert again.channels == live.channels
    assert_array_equal(again.samples[: len(live.samples)], live.samples)
    assert again.conditions("device_lost") == live.conditions("device_lost")
    assert abs((recording.start - feed.start).total_seconds()) < 5
    with pytest.raises(InputError, match="exists already"):
        open_source("berrymed:loop://", Options(raw_log=log))


def test_a_full_disk_ends_the_raw_log_but_not_the_monitoring(tmp_path, monkeypatch):
    def full(*_, **__):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(RawLog, "received", full)
    with emulating("lines", noise_ecg(90), Pty()) as (spec, _):
        received = asyncio.run(read(open_source(spec, Options(raw_log=tmp_path / "log")), present(0.5)))
    [failure] = [finding for finding in received.findings if finding.code == "recording_failed"]
    assert "No space left" in failure.evidence["error"]


def test_a_port_that_appears_later_is_waited_for_and_the_device_is_told_to_stop(tmp_path):
    async def late():
        feed = open_source(f"cyton:{tmp_path / 'port'}?wait", Options())
        reading = asyncio.create_task(read(feed, present(0.5)))
        while not feed.counters["samples_lost"]:
            await asyncio.sleep(0.05)
        with emulating("cyton", noise_ecg(90), Pty(tmp_path / "port")) as (_, emulator):
            received = await reading
            async with asyncio.timeout(60):
                while emulator.streaming:
                    await asyncio.sleep(0.05)
            return received

    received = asyncio.run(late())
    [(first, length)] = received.gaps()
    assert first == 0 and "no such port" in received.findings[0].evidence["reason"]
    assert_allclose(received.samples[length:][:100, 0], wire("cyton", noise_ecg(1)).samples[:100, 0])


def test_a_port_in_use_is_refused():
    line = Pty()
    with serial.Serial(line.port, exclusive=True), pytest.raises(InputError, match="in use"):
        asyncio.run(read(open_source(f"cyton:{line.port}", Options()), present(1)))
    line.unplug()


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        ("series50:", "name the port"),
        ("series50:absent", "no such port"),
        ("series51:absent", "choose from series50"),
        (f"series50:{__file__}", "it is a file"),
        ("series50:socket://127.0.0.1", "socket://HOST:PORT"),
        ("series50:sockets://127.0.0.1:1", "are known"),
        ("series50:loop://?baud=fast", "baud cannot be 'fast'"),
    ],
)
def test_a_wrong_source_is_refused_at_once(spec, message):
    with pytest.raises(InputError, match=message):
        open_source(spec, Options())


@pytest.mark.filterwarnings("ignore::DeprecationWarning:serial")
@pytest.mark.parametrize("scheme", ["socket", "rfc2217"])
def test_a_device_server_is_read_to_its_last_byte(scheme):
    frames, settings = frames_of("olimex-p2", noise_ecg(8), 8)
    ready, done = threading.Event(), threading.Event()

    def device_server():
        with server.accept()[0] as client:
            data = b"".join(frames)
            if scheme == "rfc2217":
                manager = PortManager(serial.serial_for_url("loop://"), SimpleNamespace(write=client.sendall))
                data = b"".join(manager.escape(data))
                while not ready.is_set():
                    if select.select([client], [], [], 0.05)[0]:
                        list(manager.filter(client.recv(1024)))
            ready.wait(60)
            client.sendall(data)
            if scheme == "rfc2217":  # pyserial's client drops what it holds when the server hangs up
                done.wait(60)

    async def main(feed):
        reading = asyncio.create_task(read(feed, present(8)))
        while not (feed._connected or reading.done()):
            await asyncio.sleep(0.05)
        ready.set()
        return await reading

    with socket.create_server(("127.0.0.1", 0)) as server:
        thread = threading.Thread(target=device_server, daemon=True)
        thread.start()
        spec = join_query(f"olimex-p2:{scheme}://127.0.0.1:{server.getsockname()[1]}", settings)
        samples = asyncio.run(main(open_source(spec, Options()))).samples
        done.set()
        thread.join()
    assert_array_equal(samples[np.isfinite(samples[:, 0])], decoded("olimex-p2", *frames, **settings)[0])


@pytest.mark.parametrize(("fate", "code"), [("raises", "stage_failed"), ("hangs", "device_lost")])
def test_a_reading_thread_that_fails_is_an_alarm_and_the_bed_goes_on(fate, code, monkeypatch):
    whole, freed = transport._waiting_bytes, threading.Event()

    def broken(port):
        monkeypatch.setattr(transport, "_waiting_bytes", whole)
        return freed.wait() and b"" if fate == "hangs" else 1 / 0

    async def scenario(spec):
        monitor = Monitor()
        monitor.add(spec, config=BedConfig(only=["beats"]))
        async with asyncio.timeout(60), monitor, monitor.subscribe("beat", "alarm") as events:
            await anext(events)
            monkeypatch.setattr(transport, "_waiting_bytes", broken)
            while (alarm := await anext(events)).type != "alarm":
                pass
            freed.set()
            while (await anext(events)).t < alarm.at + 1:
                pass
            return alarm.code, monitor.errors

    with emulating("olimex-p2", simulate("sinus"), Tcp("127.0.0.1", 0)) as (spec, _):
        assert asyncio.run(scenario(spec)) == (code, [])
