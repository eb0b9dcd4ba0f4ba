"""The IntelliVue's driver on real sockets and pseudo-terminals, in real time."""

import asyncio
import contextlib
import socket
import threading

import numpy as np
import pytest
from intellivue_support import Heard, Patient, heard
from numpy.testing import assert_array_equal

from devices.files import open_file
from devices.source import Options
from dsp import InputError, blocks
from monitor.config.sources import open_source
from simulators.emulators import make_emulator
from simulators.emulators.player import Player
from simulators.emulators.wires import Pty, Tcp, serve, serve_datagrams, udp_socket
from support import wait_until

KNOWN = blocks.Patient("female", 54)


@contextlib.contextmanager
def emulating(way, port=0, **settings):
    monitor = make_emulator(
        "intellivue", Patient(200, patient=KNOWN), link="udp" if way == "udp" else "serial", **settings
    )
    stop = threading.Event()
    if way == "udp":
        bound = udp_socket("127.0.0.1", port)
        address, arguments = f"127.0.0.1:{bound.getsockname()[1]}", (monitor, bound, stop)
    else:
        line = Pty() if way == "pty" else Tcp("127.0.0.1", 0)
        address, arguments = line.port, (line, stop)
    thread = threading.Thread(target=serve_datagrams if way == "udp" else serve, args=(Player(monitor), *arguments))
    thread.start()
    try:
        yield f"intellivue:{address}", monitor
    finally:
        stop.set()
        thread.join()


async def read(feed, enough):
    batches = []
    async with asyncio.timeout(120), contextlib.aclosing(feed.stream()) as stream:
        async for batch in stream:
            batches.append(batch)
            if enough(got := Heard(feed.channels, batches)):
                return got


def three_seconds(got):
    return np.isfinite(got.samples["ECG1"]).sum() >= 750


def recovered(got):
    return [each.present for each in got.conditions("device_lost")][-1:] == [False]


def together(*work):
    async def every():
        return await asyncio.gather(*work)

    return asyncio.run(every())


def test_each_link_is_read_logged_without_names_and_released(tmp_path):
    async def one(way):
        with emulating(way, demo=True, abort="4") as (spec, monitor):
            feed = open_source(spec, Options(raw_log=tmp_path / way))
            got = await read(feed, lambda got: recovered(got) and three_seconds(got))
            await asyncio.to_thread(wait_until, lambda: not monitor.associated)
            assert monitor.counters["released"] and feed.synthetic and feed.patient == KNOWN
            return got

    ways = ("udp", "pty", "tcp")
    for way, live in zip(ways, together(*map(one, ways)), strict=True):
        recording = open_file(tmp_path / way, Options(format="intellivue"))
        again = heard(recording)
        assert (recording.channels, recording.patient, recording.synthetic) == (live.channels, KNOWN, True)
        assert_array_equal(again.samples["ECG1"][: len(live.samples["ECG1"])], live.samples["ECG1"])
        assert recovered(again)
        assert "Emulated".encode("utf-16-be") not in (tmp_path / way).read_bytes()


def test_a_listener_sends_nothing():
    with emulating("pty", owner="all") as (spec, monitor):
        asyncio.run(read(open_source(f"{spec}?listen", Options()), three_seconds))
    assert monitor.counters["bytes_heard"] == 0


def test_a_second_client_is_told_why_and_a_monitor_that_comes_late_is_found():
    async def second():
        with emulating("udp") as (spec, monitor):
            first = asyncio.create_task(read(open_source(spec, Options()), lambda _: False))
            await asyncio.to_thread(wait_until, lambda: monitor.associated)
            got = await read(open_source(spec, Options()), lambda got: got.conditions("device_lost"))
            first.cancel()
            await asyncio.wait([first])
            return got.conditions("device_lost")[0].evidence["reason"]

    async def late():
        with contextlib.ExitStack() as stack:
            silent = stack.enter_context(socket.socket(type=socket.SOCK_DGRAM))
            silent.bind(("127.0.0.1", 0))
            port = silent.getsockname()[1]

            def enough(got):
                if got.conditions("device_lost") and silent.fileno() >= 0:
                    silent.close()
                    stack.enter_context(emulating("udp", port))
                return recovered(got)

            got = await read(open_source(f"intellivue:127.0.0.1:{port}", Options()), enough)
            return got.conditions("device_lost")[0].evidence["reason"]

    refused, unanswered = together(second(), late())
    assert "another program" in refused and unanswered == "the monitor does not answer"


@pytest.mark.parametrize(
    ("address", "name"),
    [("127.0.0.1", "127.0.0.1"), ("//localhost:9", "localhost-9"), ("[::1]:24105", "::1"), ("COM3?wait", "COM3")],
)
def test_a_bed_is_named_by_its_host_or_port(address, name):
    assert open_source(f"intellivue:{address}").name == name


@pytest.mark.parametrize(
    ("address", "cause"),
    [
        ("", "name the monitor as"),
        ("24105", "name the monitor as"),
        ("127.0.0.1:70000", "name the monitor as"),
        ("./absent", "no such port"),
        ("127.0.0.1?listen", "listen is for a serial line"),
        ("127.0.0.1?waves=ECG,II", "either ECG"),
        ("127.0.0.1?unit=uV", "in mV"),
        ("127.0.0.1?silence=1", "silence cannot be"),
        ("loop://?baud=19200", "choose fewer"),
    ],
)
def test_a_wrong_source_is_refused_at_once(address, cause):
    with pytest.raises(InputError, match=cause):
        open_source(f"intellivue:{address}")
