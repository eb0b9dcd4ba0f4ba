import asyncio
import itertools
import subprocess
import sys
import threading
import time

import numpy as np
import pytest

from devices import Beats
from devices.source import Feed, Hub
from dsp import InputError
from dsp.blocks import BEATS, Batch, BeatTimes
from dsp.events import to_json
from monitor import BedConfig, Command, Config, Monitor, analyze
from monitor.bed import Bed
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


async def next_alarm(alarms, code, phase="start"):
    async for alarm in alarms:
        if (alarm.code, alarm.phase) == (code, phase):
            return alarm


def test_an_error_outside_the_stages_is_an_alarm_and_the_bed_goes_on(monkeypatch):
    push, calls = Bed.push, itertools.count()
    monkeypatch.setattr(Bed, "push", lambda bed, batch: 1 / 0 if next(calls) == 15 else push(bed, batch))
    source = scripted([("sinus", 35), ("asystole", 9)], duration_s=44)
    events = watch(monitor := Monitor(source, config=Config(only=["rhythm"]), speed=500, block_s=0.002), "alarm")
    assert started(events, "stage_failed")[0].channel == "bed"
    assert started(events, "asystole") and not started(events, "device_lost") and not monitor.errors


@pytest.mark.parametrize("times", [1, 99])
def test_a_played_source_goes_on_after_an_error_unless_it_gets_no_further(times, monkeypatch):
    class Flaky(Beats):
        def read(self):
            for batch in Beats(np.arange(0.5, 30)).batches(1):
                if batch.end_s == 12 and next(failures) < times:
                    raise RuntimeError("bug")
                yield batch

    monkeypatch.setattr("monitor.live.live_bed.RESTART_S", 0)
    failures = itertools.count()
    events = watch(monitor := Monitor(Flaky([1.0]), config=ONLY_BEATS, speed=500))
    assert [e.t for e in events if e.type == "beat"] == list(np.arange(0.5, 30 if times == 1 else 11))
    assert started(events, "stage_failed") and bool(monitor.errors) == (times > 1)
    assert [alarm.priority for alarm in started(events, "device_lost")] == ["high"] * (times > 1)


def test_a_stuck_feed_escalates_and_the_monitor_no_longer_advances(quick_heart):
    async def scenario():
        feed = Manual("bed", True)
        async with Monitor(feed, config=ONLY_BEATS) as monitor, monitor.subscribe("alarm") as alarms:
            states = [monitor.advancing]
            alarm = await next_alarm(alarms, "device_lost", "escalate")
            states.append(monitor.advancing)
            feed.queue.put_nowait(True)
            await next_alarm(alarms, "device_lost", "end")
            return alarm.priority, [*states, monitor.advancing]

    assert asyncio.run(scenario()) == ("high", [True, False, True])


def test_a_bed_that_can_neither_work_nor_alarm_gives_no_sign_of_life(quick_heart, monkeypatch):
    async def scenario():
        feed = Manual("bed")
        async with Monitor(feed, config=ONLY_BEATS) as monitor, monitor.subscribe("status") as statuses:
            monkeypatch.setattr(Bed, "report", lambda *_: 1 / 0)
            feed.queue.put_nowait(True)
            await asyncio.sleep(0)
            await asyncio.sleep(0.05)
            before = statuses.queued
            while monitor.advancing:
                feed.queue.put_nowait(True)
                await asyncio.sleep(0.01)
            return statuses.queued - before

    assert asyncio.run(scenario()) == 0


def test_a_removed_bed_lets_go_of_its_source_and_the_others_go_on():
    async def scenario():
        leaving, staying = Manual("a", True), Manual("b")
        async with Monitor(leaving, staying, config=ONLY_BEATS) as monitor, monitor.subscribe() as events:
            await anext(events)
            monitor.report("link_lost", True)
            with pytest.raises(InputError, match="discharge the patient"):
                await monitor.command("a", Command(action="remove"))
            await monitor.remove("a")
            staying.queue.put_nowait(True)
            told = []
            while (event := await anext(events)).type != "beat":
                told += [event.state] if event.bed == "a" and event.type != "note" else []
            return told, leaving.closed, list(monitor.beds)

    assert asyncio.run(scenario()) == (["active", "discharged", "inactive", "removed"], True, ["b"])


@pytest.mark.parametrize(("topic", "table", "name"), [("ward/b1", {}, "b1"), ("ward/+", {"cot-7": {}}, "cot-7")])
def test_a_bed_that_was_asked_for_and_gets_no_signal_alarms(quick_heart, mosquitto, topic, table, name):
    async def scenario():
        monitor = Monitor(f"{mosquitto.url}/{topic}", config=Config(only=["beats"], beds=table))
        async with monitor, monitor.subscribe("alarm") as alarms:
            return await next_alarm(alarms, "device_lost", "escalate"), monitor.advancing

    alarm, advancing = asyncio.run(scenario())
    assert (alarm.bed, alarm.priority, advancing) == (name, "high", True)


def test_nothing_is_left_to_compile_when_the_first_sender_speaks():
    code = """if True:
        import sys
        from numba.core.dispatcher import Dispatcher
        from monitor import Monitor, analyze

        def loaded():
            modules = [module for name, module in list(sys.modules.items()) if name.startswith("dsp")]
            kernels = [each for module in modules for each in vars(module).values() if isinstance(each, Dispatcher)]
            return {(kernel.__name__, signature) for kernel in kernels for signature in kernel.signatures}

        Monitor("mqtt://127.0.0.1:1/ward/+").warm_up()
        before = loaded()
        Monitor("sim:sinus", "sim:lvh", "sim:labour").warm_up()
        analyze("sim:vfib", duration_s=40)
        print(len(before) > 3, loaded() - before)
    """
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout == "True set()\n"


def test_a_patient_who_has_to_wait_for_the_analyses_is_an_alarm(monkeypatch):
    async def scenario():
        async with Monitor(Manual("first"), config=ONLY_BEATS) as monitor, monitor.subscribe("alarm") as alarms:
            monkeypatch.setattr(Bed, "warm_up", lambda _: ready.wait())
            monitor.add(Manual("late"), config=BedConfig(only=["rhythm"]))
            alarm = await next_alarm(alarms, "stage_failed")
            ready.set()
            return alarm, await next_alarm(alarms, "stage_failed", "end")

    ready = threading.Event()
    monkeypatch.setattr("monitor.live.kernels.SILENT_BEATS", 0.01)
    assert [(alarm.bed, alarm.priority) for alarm in asyncio.run(scenario())] == [("late", "high")] * 2
