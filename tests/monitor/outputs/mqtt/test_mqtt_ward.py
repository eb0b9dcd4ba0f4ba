"""A monitor and a remote ward, with a real broker between them."""

import asyncio
import contextlib
import json
import socket

import aiomqtt
import numpy as np
import pytest
from msgspec import structs

from devices import Beats, Samples
from devices.links.broker import Broker
from dsp import InputError
from monitor import Command, Config, Monitor
from monitor.outputs.mqtt import echo, publisher
from monitor.outputs.mqtt.embedded import embedded_broker
from monitor.outputs.mqtt.settings import Settings
from monitor.outputs.mqtt.ward import RemoteWard
from support import Mosquitto

NAME = "Oda 3/#+ <b>ğ"


async def until(check):
    async with asyncio.timeout(60):
        while not (result := check()):
            await asyncio.sleep(0.01)
    return result


@contextlib.asynccontextmanager
async def monitoring(url, name=NAME, source=None, **table):
    monitor = Monitor(config=Config(only=["beats"]))
    monitor.add(source or Beats(np.arange(0.1, 600, 0.3)), name=name)
    async with publisher.serve(monitor, {"url": url, **table}), monitor:
        yield monitor


@contextlib.asynccontextmanager
async def following(url, **options):
    events = []

    async def read(subscription):
        async for event in subscription:
            events.append(event)

    async with (
        RemoteWard(Broker(url=url), **options) as ward,
        ward.subscribe("alarm", "beat", "wave", "note") as chosen,
    ):
        reader = asyncio.create_task(read(chosen))
        await until(lambda: ward.connected)
        yield ward, events
    await reader


def standing(ward):
    return {status.bed: [alarm.code for alarm in status.alarms] for status in ward.statuses()}


@pytest.mark.parametrize("kind", ["mosquitto", "embedded"])
def test_events_and_commands_cross_the_broker(kind, request):
    broker = embedded_broker() if kind == "embedded" else contextlib.nullcontext(request.getfixturevalue(kind).url)

    async def scenario():
        async with broker as url, following(url) as (ward, events):
            async with monitoring(url, commands=True) as monitor:
                await until(lambda: sum(event.type == "beat" for event in events) > 2)
                monitor.report("recording_failed", True, error="full")
                alarm = await until(lambda: next((event for event in events if event.type == "alarm"), None))
                assert alarm == structs.replace(monitor.statuses()[0].alarms[0], run=monitor.run_id, seq=1)
                await ward.command(NAME, Command(action="acknowledge", alarm_id=alarm.id))
                assert monitor.statuses()[0].alarms[0].acknowledged
                with pytest.raises(InputError, match="does not take set_limits"):
                    await ward.command(NAME, Command(action="set_limits", limits={"hr_high": {"bpm": 200}}))
            await until(lambda: ward.statuses()[0].state == "ended")

    asyncio.run(scenario())


def test_waves_arrive_with_their_gaps_unless_switched_off(mosquitto):
    samples = np.round(np.sin(np.arange(25_000) / 7), 3)
    samples[::10] = np.nan

    async def scenario():
        async with following(mosquitto.url) as (_, events):
            quiet = monitoring(mosquitto.url, "quiet", Samples(samples, rate_hz=250, unit="mV"), waves=False)
            async with quiet, monitoring(mosquitto.url, source=Samples(samples, rate_hz=250, unit="mV")):
                await until(lambda: sum(event.type == "wave" for event in events) > 8)
        return [event for event in events if event.type == "wave"]

    waves = asyncio.run(scenario())
    assert {wave.bed for wave in waves} == {NAME}
    for wave in waves:
        first = round(wave.t * 250)
        np.testing.assert_array_equal(np.array(wave.samples, float), samples[first : first + len(wave.samples)])


def test_one_who_joins_late_is_told_what_stands_and_not_what_is_over(mosquitto):
    async def scenario():
        async with monitoring(mosquitto.url) as monitor, following(mosquitto.url) as (early, _):
            monitor.report("overload", True)
            monitor.report("overload", False)
            monitor.report("recording_failed", True)
            await until(lambda: standing(early) == {NAME: ["recording_failed"]})
            raised_s = early.statuses()[0].alarms[0].at
            await until(lambda: early.statuses()[0].at > raised_s)
            async with following(mosquitto.url) as (late, events):
                await until(lambda: late.statuses() and late.statuses()[0].at > raised_s + 2)
            return [event.code for event in events if event.type == "alarm"]

    assert asyncio.run(scenario()) == ["recording_failed"]


@pytest.mark.parametrize("commands", [False, ["mark", "set_limits"]])
def test_only_fresh_well_formed_and_enabled_commands_are_obeyed(mosquitto, commands):
    topic = "bedside/v1/b/command"

    async def scenario():
        async with aiomqtt.Client("127.0.0.1", mosquitto.port) as client, following(mosquitto.url) as (ward, events):
            await client.publish(topic, '{"action": "mark", "text": "stale"}', qos=1, retain=True)
            async with monitoring(mosquitto.url, "b", commands=commands):
                await until(lambda: ward.statuses() and ward.statuses()[0].at > 0.5)
                for payload in (
                    b"\xff",
                    "[" * 9999,
                    '{"action": "acknowledge"}',
                    '{"action": "mark", "text": "fresh"}',
                ):
                    await client.publish(topic, payload, qos=1)
                with pytest.raises(InputError, match="from 60 to 300" if commands else "mqtt.commands"):
                    await ward.command("b", Command(action="set_limits", limits={"hr_high": {"bpm": 1}}))
            await until(lambda: ward.statuses()[0].state == "ended")
        return [event.text for event in events if event.type == "note" and event.kind == "command"]

    assert asyncio.run(scenario()) == (["fresh"] if commands else [])


def test_junk_and_misplaced_messages_change_nothing(mosquitto):
    async def scenario():
        async with aiomqtt.Client("127.0.0.1", mosquitto.port) as client, following(mosquitto.url) as (ward, _):
            async with monitoring(mosquitto.url, "b") as monitor:
                await until(ward.statuses)
                monitor.report("overload", True)
                await until(lambda: standing(ward) == {"b": ["overload"]})
                alarm = structs.asdict(ward.statuses()[0].alarms[0]) | {"type": "alarm", "time": None}
                misplaced = json.dumps(alarm | {"state": "inactive", "phase": "end", "seq": 2})
                for leaf in ("c/alarm/overload", "b/status", "b/history", "b/beat", "_monitors/x/status"):
                    for payload in (b"\x00\xff", "{}", "[" * 9999, '{"type": "status"}', misplaced):
                        await client.publish(f"bedside/v1/{leaf}", payload, qos=1)
                monitor.report("recording_failed", True)
                await until(lambda: standing(ward) == {"b": ["overload", "recording_failed"]})
            await until(lambda: ward.statuses()[0].state == "ended")
            await client.publish("bedside/v1/b/status", b"", qos=1, retain=True)
            await until(lambda: not ward.statuses())

    asyncio.run(scenario())


def test_two_monitors_with_one_bed_name_are_shown_apart(mosquitto):
    async def scenario():
        one, other = monitoring(mosquitto.url, "b", commands=True), monitoring(mosquitto.url, "b")
        async with following(mosquitto.url) as (ward, _), one as first, other as second:
            expected = [["link_lost", "overload"], ["link_lost", "recording_failed"]]
            first.report("overload", True)
            second.report("recording_failed", True)
            await until(lambda: sorted(map(sorted, standing(ward).values())) == expected)
            await until(lambda: all(status.at > 1 for status in ward.statuses()))
            with pytest.raises(InputError, match="two monitors"):
                await ward.command("b", Command(action="acknowledge"))

    asyncio.run(scenario())


def test_a_bed_that_was_asked_for_and_is_not_there_is_lost(mosquitto):
    async def scenario():
        now = [0.0]
        async with following(mosquitto.url, beds=["b"], clock=lambda: now[0]) as (ward, _):
            now[0] = 6.0
            await until(lambda: standing(ward) == {"b": ["link_lost"]})
            await ward.command("b", Command(action="acknowledge"))
            assert ward.statuses()[0].state == "lost" and ward.statuses()[0].alarms[0].acknowledged
            now[0] = 21.0
            await until(lambda: [(a.priority, a.acknowledged) for a in ward.statuses()[0].alarms] == [("high", False)])
            with pytest.raises(InputError, match="out of reach"):
                await ward.command("b", Command(action="pause_audio"))
            async with monitoring(mosquitto.url, "other"), monitoring(mosquitto.url, "b"):
                await until(lambda: standing(ward) == {"b": []})

    asyncio.run(scenario())


def test_a_bed_that_the_topic_permissions_forbid_raises_link_lost(tmp_path, monkeypatch):
    monkeypatch.setattr(echo, "STATUS_BEATS", 3)
    (tmp_path / "acl").write_text("topic readwrite bedside/v1/allowed/#\n")
    broker = Mosquitto(tmp_path, f"allow_anonymous true\nacl_file {tmp_path / 'acl'}").start()

    async def scenario():
        async with monitoring(broker.url, "allowed") as allowed, monitoring(broker.url, "forbidden") as forbidden:
            await until(lambda: standing(forbidden) == {"forbidden": ["link_lost"]})
            await until(lambda: standing(allowed) == {"allowed": []})
            return forbidden.statuses()[0].alarms[0].evidence["error"]

    try:
        assert "bedside/v1/forbidden/#" in asyncio.run(scenario())
    finally:
        broker.stop()


def test_the_embedded_broker_says_when_its_port_is_taken():
    async def scenario(port):
        async with embedded_broker(port):
            pass

    with socket.create_server(("127.0.0.1", 0)) as taken, pytest.raises(InputError, match="cannot start the MQTT"):
        asyncio.run(scenario(taken.getsockname()[1]))


async def retained(broker):
    found = {}
    async with aiomqtt.Client("127.0.0.1", broker.port) as client:
        await client.subscribe([("bedside/v1/b/#", 0), ("done", 0)])
        await client.publish("done")
        while (message := await anext(client.messages)).topic.value != "done":
            if message.retain:
                found[message.topic.value.removeprefix("bedside/v1/b/")] = json.loads(message.payload)
    return found


def test_a_second_monitor_with_a_beds_name_leaves_the_first_ones_alarms_standing(mosquitto):
    async def scenario():
        async with monitoring(mosquitto.url, "b") as first:
            first.report("recording_failed", True)
            first.report("wrong_rate", True)
            async with monitoring(mosquitto.url, "b") as second:
                await until(lambda: all("link_lost" in standing(each)["b"] for each in (first, second)))
                second.report("wrong_rate", True)
                second.report("wrong_rate", False)
                await until(lambda: second.statuses()[0].at > echo.ALONE_BEATS + 1.5)
                topics = await retained(mosquitto)
        return [(topics[f"alarm/{code}"]["state"], topics[f"alarm/{code}"]["run"]) for code in codes], first.run_id

    codes = ("recording_failed", "wrong_rate")
    found, run = asyncio.run(scenario())
    assert found == [("active", run)] * 2


def test_permissions_that_drop_only_the_alarms_are_noticed_and_the_status_still_carries_them(tmp_path):
    (tmp_path / "acl").write_text("topic deny bedside/v1/+/alarm/#\ntopic readwrite #\n")
    broker = Mosquitto(tmp_path, f"allow_anonymous true\nacl_file {tmp_path / 'acl'}").start()

    async def scenario():
        async with monitoring(broker.url, "b") as monitor, following(broker.url) as (ward, _):
            monitor.report("wrong_rate", True)
            await until(lambda: standing(ward) == {"b": ["wrong_rate", "link_lost"]})
            return ward.statuses()[0].alarms[1].evidence["error"]

    try:
        assert "bedside/v1/b/alarm/#" in asyncio.run(scenario())
    finally:
        broker.stop()


def test_a_broker_without_retained_messages_is_named_and_still_gets_the_alarms(tmp_path, caplog):
    broker = Mosquitto(tmp_path, "allow_anonymous true\nretain_available false").start()

    async def scenario():
        async with monitoring(broker.url, "b") as monitor, following(broker.url) as (ward, _):
            monitor.report("wrong_rate", True)
            await until(lambda: standing(ward) == {"b": ["wrong_rate"]})

    try:
        asyncio.run(scenario())
    finally:
        broker.stop()
    assert "allows no retained messages" in caplog.text


@pytest.mark.parametrize("alive", [True, False], ids=["by its monitor", "after its monitor has gone"])
def test_the_stay_is_changed_from_a_station_and_a_removed_bed_leaves_no_topic(mosquitto, alive):
    async def scenario():
        actions = ["standby", "admit", "discharge", "remove"]
        async with following(mosquitto.url) as (ward, _), contextlib.AsyncExitStack() as stack:
            monitor = await stack.enter_async_context(monitoring(mosquitto.url, "b", commands=actions))
            monitor.report("recording_failed", True)
            await until(lambda: standing(ward) == {"b": ["recording_failed"]} and ward.statuses()[0].at)
            states = [(await retained(mosquitto))["stay"]["state"]]
            for action in ("standby", "resume", "discharge", "admit", "discharge"):
                await ward.command("b", Command(action=action))
                await until(lambda: ward.statuses()[0].stay != states[-1])
                states.append((await retained(mosquitto))["stay"]["state"])
            assert standing(ward) == {"b": ["recording_failed"]}
            if not alive:
                await stack.aclose()
                await until(lambda: ward.statuses()[0].state == "ended")
            await ward.command("b", Command(action="remove"))
            await until(lambda: not ward.statuses())
            await stack.aclose()
            return states, await retained(mosquitto)

    assert asyncio.run(scenario()) == (["admitted", "standby", "admitted", "discharged", "admitted", "discharged"], {})


def test_changes_of_the_stay_must_be_named_to_be_taken():
    assert not {"admit", "standby", "resume", "discharge", "remove"} & set(Settings(url="", commands=True).actions)
