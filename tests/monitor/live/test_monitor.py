import asyncio
import time

import numpy as np
import pytest

from devices import Beats
from devices.source import Feed, Hub
from dsp import InputError
from dsp.blocks import BEATS, Batch, BeatTimes
from dsp.events import to_json
from monitor import Command, Config, Monitor, analyze
from monitor.live import heart as live
from monitor.live import worker
from simulators.rhythms import scripted
from support import started

ONLY_BEATS = Config(only=["beats"])


class Manual(Feed):
    """Gives a second of beats for each `True` in its queue, raises an exception, and ends on None."""

    def __init__(self, name="bed", *items):
        super().__init__(name, (BEATS,))
        self.queue, self.closed = asyncio.Queue(), False
        for item in items:
            self.queue.put_nowait(item)

    async def stream(self):
        now_s = 0
        try:
            while item := await self.queue.get():
                if isinstance(item, Exception):
                    raise item
                now_s += 1
                yield Batch.of(BeatTimes(np.array([now_s - 0.5]), now_s))
        finally:
            self.closed = True


def watch(monitor, *types):
    async def scenario():
        async with monitor, monitor.subscribe(*types) as events:
            return [event async for event in events]

    return asyncio.run(scenario())


@pytest.fixture
def quick_heart(monkeypatch):
    monkeypatch.setattr(live, "HEARTBEAT_S", 0.02)


def test_fast_replay_gives_the_events_of_analyze_and_sheds_nothing(monkeypatch):
    monkeypatch.setattr(worker, "MAX_WAIT_S", -1.0)
    script = [("sinus", 330), ("asystole", 8), ("sinus", 20), ("tachycardia", 30), ("sinus", 20)]
    offline = analyze(scripted(script, duration_s=408), strict=True)
    events = watch(Monitor(scripted(script, duration_s=408), speed=500, block_s=0.002))
    for event in events:
        event.time = None
    assert started(offline, "asystole") and started(offline, "extreme_tachy")
    assert sorted(map(to_json, events)) == sorted(map(to_json, offline))


def test_a_silent_feed_is_lost_until_it_speaks_and_an_audio_pause_runs_out_meanwhile(quick_heart):
    async def scenario():
        feed = Manual("bed", True)
        async with Monitor(feed, config=ONLY_BEATS) as monitor, monitor.subscribe("alarm") as alarms:
            lost = await anext(alarms)
            await monitor.command("bed", Command(action="pause_audio", seconds=3))
            async with monitor.subscribe("status") as statuses:
                while (await anext(statuses)).audio_paused_s:
                    pass
            feed.queue.put_nowait(True)
            found = await anext(alarms)
        assert feed.closed
        return [(alarm.code, alarm.phase) for alarm in (lost, found)]

    assert asyncio.run(scenario()) == [("device_lost", "start"), ("device_lost", "end")]


def test_a_source_that_fails_ends_its_own_bed_only():
    broken, sound = Manual("a", True, InputError("cut off")), Manual("b", True, True, True, None)
    events = watch(monitor := Monitor(broken, sound, config=ONLY_BEATS))
    assert [(alarm.bed, alarm.code) for alarm in started(events)] == [("a", "device_lost")]
    assert [event.bed for event in events if event.type == "beat"].count("b") == 3
    assert monitor.errors == ["a: cut off"]


def test_an_alarm_whose_evidence_is_no_text_can_still_be_written():
    monitor = Monitor(Manual("a", InputError("caf\udce9.dat is cut off")), config=ONLY_BEATS)
    assert b"caf?.dat" in to_json(watch(monitor)[0])
    assert b"caf?.dat" in to_json(monitor.statuses()[0])


def test_an_alarm_of_an_output_reaches_later_beds_and_clears_on_ended_ones():
    async def scenario():
        monitor = Monitor(Manual("early", None), Manual("steady"), config=ONLY_BEATS)
        monitor.report("link_lost", True)
        async with monitor, monitor.subscribe("alarm") as alarms:
            monitor.add(Manual("late"))
            raised = {(await anext(alarms)).bed for _ in range(3)}
            while monitor.statuses()[0].state != "ended":
                await asyncio.sleep(0.01)
            monitor.report("link_lost", False)
            return raised, [
                alarm for status in monitor.statuses() for alarm in status.alarms if alarm.code == "link_lost"
            ]

    assert asyncio.run(scenario()) == ({"early", "steady", "late"}, [])


def test_a_hub_adds_beds_and_its_failure_is_told():
    class Senders(Hub):
        async def feeds(self):
            yield Manual("x", True, None)
            yield Manual("x", True, None)
            raise OSError("gone")

    events = watch(monitor := Monitor(Senders(), config=ONLY_BEATS), "beat")
    assert sorted(event.bed for event in events) == ["x", "x-2"]
    assert "gone" in monitor.errors[0]


def test_events_wait_in_order_for_the_keeper():
    class Slow:
        def __init__(self):
            self.gate = asyncio.get_running_loop().create_future()

        def keep(self, bed, batch, events):
            return self.gate if batch and batch.end_s == 2 else None

    async def scenario():
        monitor = Monitor(Manual("bed", True, True, True), config=ONLY_BEATS)
        monitor.keeper = keeper = Slow()
        async with monitor, monitor.subscribe("beat") as beats:
            before = await beats.drain()
            keeper.gate.set_result(None)
            return [[beat.t for beat in part] for part in (before, await beats.drain())]

    assert asyncio.run(scenario()) == [[0.5], [1.5, 2.5]]


def test_a_keeper_that_raises_is_an_alarm_and_the_bed_goes_on():
    class Broken:
        def keep(self, bed, batch, events):
            raise KeyError("bug")

    monitor = Monitor(Manual("bed", True, True, None), config=ONLY_BEATS)
    monitor.keeper = Broken()
    assert [getattr(event, "code", event.type) for event in watch(monitor)] == ["beat", "recording_failed", "beat"]


def test_a_loop_that_stays_late_raises_overload(quick_heart, monkeypatch):
    monkeypatch.setattr(live, "LATE_S", 0.01)

    async def hog():
        while True:
            time.sleep(0.03)
            await asyncio.sleep(0)

    async def scenario():
        async with (
            Monitor(Beats(np.arange(1.0, 99)), config=ONLY_BEATS) as monitor,
            monitor.subscribe("alarm") as alarms,
        ):
            task = asyncio.create_task(hog())
            alarm = await anext(alarms)
            task.cancel()
            return alarm

    alarm = asyncio.run(scenario())
    assert alarm.code == "overload" and "late_s" in alarm.evidence


def test_a_monitor_without_sources_ends_at_once():
    assert watch(Monitor()) == []


def test_two_beds_cannot_be_given_one_name():
    monitor = Monitor(config=ONLY_BEATS)
    monitor.add(Manual(), name="a")
    with pytest.raises(InputError, match="two beds named 'a'"):
        monitor.add(Manual(), name="a")
