"""MQTT input against Mosquitto."""

import asyncio
import contextlib
import itertools
import json
import subprocess
import threading
import time

import aiomqtt
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from paho.mqtt import client as paho
from wired import Received, noise_ctg, noise_ecg

from devices.links.broker import Broker
from devices.source import Options
from dsp import InputError
from monitor.config.sources import open_source
from simulators.emulators import make_emulator
from simulators.emulators.player import Faults, Player
from simulators.emulators.wires import publish
from support import Mosquitto, program


@pytest.fixture(autouse=True)
def _patient_with_a_busy_machine(monkeypatch):
    monkeypatch.setattr("devices.mqtt.order.WAIT_S", 3.0)


def message(index, rows=25, **changes):
    fields = {"index": index, "rate_hz": 250, "channels": ["II"], "samples": list(range(index, index + rows))}
    return json.dumps(fields | changes)


class Listening:
    """Reads every feed of a source, as the monitor does."""

    def __init__(self, spec):
        self.hub, self.feeds, self._batches = open_source(spec, Options()), {}, {}

    async def __aenter__(self):
        self._tasks = [asyncio.create_task(self._gather())]
        return self

    async def __aexit__(self, *error):
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)

    async def _gather(self):
        async for feed in self.hub.feeds():
            self.feeds[feed.name] = feed
            self._tasks.append(asyncio.create_task(self._read(feed)))

    async def _read(self, feed):
        async for batch in feed.stream():
            self._batches.setdefault(feed.name, []).append(batch)

    def received(self, name):
        feed = self.feeds.get(name)
        return Received(feed.channels, self._batches[name], feed.counters) if name in self._batches else None

    async def until(self, check, name=None):
        async with asyncio.timeout(60):
            while not (check() if name is None else (received := self.received(name)) and check(received)):
                for task in self._tasks:
                    assert not task.done(), task.exception()
                await asyncio.sleep(0.05)
        return self.received(name)

    async def subscribed(self):
        await self.until(lambda: self.hub.subscribed)


@contextlib.asynccontextmanager
async def sending(broker):
    async with aiomqtt.Client("127.0.0.1", broker.port) as client:
        yield lambda topic, payload, **options: client.publish(topic, payload, qos=1, **options)


def test_faulty_messages_are_handled_and_counted(mosquitto):
    async def main():
        async with sending(mosquitto) as send:
            await send("ward/bed1", message(9000), retain=True)
            async with Listening(f"{mosquitto.url}/ward/bed1") as ward:
                await ward.subscribed()
                good = [message(25 * k) for k in (0, 1, 1, 3, 2, 5)]
                bad = ["{", b"\xff" * 300_000, message(150, rate_hz=500)]
                for payload in [*good, *bad, message(150, lead_off=["II"]), message(175)]:
                    await send("ward/bed1", payload)
                return await ward.until(lambda received: len(received.samples) >= 200, "bed1")

    received = asyncio.run(main())
    expected = np.arange(200.0)
    expected[100:125] = expected[150:175] = np.nan
    assert_array_equal(received.samples[:200, 0], expected)
    assert received.conditions("lead_off") == [(True, 0.6), (False, 0.7)]
    for name in ("repeated", "reordered", "missing", "malformed", "oversized", "mismatched", "without_bed"):
        assert received.counters[f"messages_{name}"] == 1, name


def test_a_wildcard_makes_a_bed_for_each_sender_up_to_the_limit(mosquitto, caplog):
    async def main():
        async with sending(mosquitto) as send, Listening(f"{mosquitto.url}/ward/+/ecg/#?max_beds=2") as ward:
            await ward.subscribed()
            await send("ward/junk/ecg", "no message")
            for index in (0, 25):
                for topic in ("ward/a/ecg", "ward/b/ecg/left", "ward/c/ecg"):
                    await send(topic, message(index))
            await ward.until(lambda received: received.counters["messages_without_bed"] == 3, "a")
            await ward.until(lambda received: len(received.samples) >= 50, "b-left")
            return list(ward.feeds)

    assert asyncio.run(main()) == ["a", "b-left"]
    assert caplog.text.count("max_beds raises the limit") == 1


def test_it_subscribes_again_and_the_gap_is_exact(mosquitto):
    async def main():
        async with Listening(f"{mosquitto.url}/bed") as ward:
            await ward.subscribed()
            async with sending(mosquitto) as send:
                await send("bed", message(0))
            await ward.until(lambda received: len(received.samples), "bed")
            mosquitto.stop(kill=True)
            lost = await ward.until(lambda received: received.conditions("device_lost"), "bed")
            assert "no link to the broker" in lost.findings[-1].evidence["reason"]
            mosquitto.start()
            await ward.subscribed()
            resumed = len(ward.received("bed").samples) + 2000
            async with sending(mosquitto) as send:
                await send("bed", message(resumed, 600))
            return await ward.until(lambda received: len(received.conditions("device_lost")) > 1, "bed")

    received = asyncio.run(main())
    known = np.flatnonzero(np.isfinite(received.samples[:, 0]))
    assert len(known) == 625
    assert_array_equal(received.samples[known, 0], known)


def test_a_sender_that_is_announced_but_never_speaks_is_lost(mosquitto):
    async def main():
        async with Listening(f"{mosquitto.url}/bed?channels=II&rate=250") as ward:
            return await ward.until(lambda received: received.conditions("device_lost"), "bed")

    assert asyncio.run(main()).conditions("device_lost") == [(True, 0.0)]


@pytest.mark.parametrize("encoding", ["json", "binary"])
@pytest.mark.parametrize(("make", "seconds"), [(noise_ecg, 8), (noise_ctg, 10)])
def test_the_emulator_is_read_back_through_repeats_and_swaps(mosquitto, encoding, make, seconds):
    expected = next(make(seconds).read()).blocks[0].samples

    async def main():
        async with Listening(f"{mosquitto.url}/bed") as ward:
            await ward.subscribed()
            emulator = make_emulator("mqtt", make(seconds), encoding=encoding)
            await publish(Player(emulator, Faults(repeat=0.2, swap=0.2), 20), Broker(url=mosquitto.url), "bed", list)
            return await ward.until(lambda received: len(received.samples) >= len(expected), "bed")

    received = asyncio.run(main())
    assert_allclose(received.samples[: len(expected)], expected, atol=6e-4)
    assert received.counters["messages_repeated"] and received.counters["messages_reordered"]


def test_the_password_comes_from_a_file_and_a_wrong_one_is_an_error(tmp_path):
    users = tmp_path / "users"
    subprocess.run([program("mosquitto_passwd"), "-c", "-b", users, "ward", "right"], check=True, capture_output=True)
    broker = Mosquitto(tmp_path, f"password_file {users}").start()
    spec = f"{broker.url}/bed?username=ward&password_file=secret"

    async def right():
        async with Listening(spec) as ward:
            await ward.subscribed()

    async def wrong():
        await asyncio.wait_for(anext(open_source(spec, Options()).feeds()), 60)

    try:
        (tmp_path / "secret").write_text("right\n")
        asyncio.run(right())
        (tmp_path / "secret").write_text("wrong\n")
        with pytest.raises(InputError, match="check the user name and password"):
            asyncio.run(wrong())
    finally:
        broker.stop()


@pytest.mark.parametrize(
    ("rest", "cause"),
    [
        ("127.0.0.1:1", "name a topic"),
        ("127.0.0.1:1/a/#/b", "name a topic"),
        ("user:secret@127.0.0.1:1/a", "credentials"),
        ("127.0.0.1:1/+?channels=II&rate=250", "without wildcards"),
        ("127.0.0.1:1/a?rate=250", "only together with channels"),
        ("127.0.0.1:1/a?max_beds=0", "max_beds cannot be"),
        ("127.0.0.1:1/a?ca_file=ca.pem", "not encrypted"),
    ],
)
def test_a_wrong_address_is_refused_at_once(rest, cause):
    with pytest.raises(InputError, match=cause):
        open_source(f"mqtt://{rest}", Options())


@pytest.mark.parametrize("other", [{"boot": 2}, {"rate_hz": 500}], ids=["like the first", "of another shape"])
def test_a_second_sender_on_a_topic_is_an_alarm(other):
    async def scenario():
        hub = open_source("mqtt://127.0.0.1:1/ward/a", Options())
        feed = hub._take("ward/a", message(0).encode(), False)
        for index in range(25, 250, 25):
            hub._take("ward/a", message(index, **other).encode(), False)
            hub._take("ward/a", message(index).encode(), False)
        async with contextlib.aclosing(feed.stream()) as batches:
            received = [await anext(batches)]
            hub._take("ward/a", message(250).encode(), False)
            return Received(feed.channels, [*received, await anext(batches)])

    received = asyncio.run(scenario())
    assert_array_equal(received.samples[:, 0], np.arange(275))
    assert received.conditions("second_sender")[0][0]


def test_a_late_monitor_blames_no_sender_but_finds_the_one_that_stops(mosquitto):
    def play(done):
        client = paho.Client(paho.CallbackAPIVersion.VERSION2)
        client.connect("127.0.0.1", mosquitto.port)
        began_s = time.monotonic()
        for k in itertools.count():
            if done.wait(max(0, began_s + 0.1 * k - time.monotonic())):
                return
            for name in ["steady", "stops"] if k < 60 else ["steady"]:
                client.publish(f"ward/{name}", message(25 * k))

    async def main():
        async with Listening(f"{mosquitto.url}/ward/+") as ward:
            await ward.subscribed()
            threading.Thread(target=play, args=[done]).start()
            await ward.until(lambda received: received.duration_s > 2, "steady")
            for busy_s in (0.5, 0.7, 0.9, 2.8, 0.9, 1.5, 2.0, 2.8, 0.9):
                time.sleep(busy_s)
                await asyncio.sleep(0)
            await ward.until(lambda received: received.duration_s > 19, "steady")
            return ward.received("steady"), ward.received("stops")

    done = threading.Event()
    try:
        steady, stops = asyncio.run(main())
    finally:
        done.set()
    assert (steady.conditions("device_lost"), steady.conditions("wrong_rate"), steady.gaps()) == ([], [], [])
    assert stops.conditions("device_lost") == [(True, pytest.approx(6, abs=0.1))]
