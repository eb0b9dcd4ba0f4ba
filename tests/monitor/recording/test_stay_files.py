"""What a stay leaves on disk: its recording, and the state that outlasts a restart."""

import asyncio
import contextlib
import os
import shutil
import sqlite3
import threading
import time
from pathlib import Path

import numpy as np
import pytest
from msgspec import structs

from devices import Beats, Feed
from devices.source import Hub
from dsp import Patient, to_json
from files_support import opened
from monitor import Command, Config, Monitor, analyze
from monitor.recording import memory, recorder
from monitor.recording.store import tidy
from stay_support import heart, joined, leads
from support import bedside, started

ARREST = (heart("sinus", 20), leads("flat", 8), heart("sinus", 12))
LIMIT = Command(action="set_limits", limits={"hr_high": {"bpm": 133}})


class Device(Feed):
    """Plays as fast as it goes, with commands by its own time. It never ends, but stops its monitor."""

    def __init__(self, recording, commands=None):
        super().__init__("bed", recording.channels)
        self.recording, self.commands, self.monitor = recording, commands or {}, None

    async def stream(self):
        for batch in self.recording.batches(0.5):
            yield batch
            if command := self.commands.get(batch.end_s):
                await self.monitor.command("bed", Command(action=command) if isinstance(command, str) else command)
            await asyncio.sleep(0)
        self.monitor.stop()
        await asyncio.Event().wait()


def run(device, source=None, record=False, state=None, **config):
    async def session():
        device.monitor = monitor = Monitor(source or device, config=Config(**{"only": ["rhythm"]} | config))
        async with contextlib.AsyncExitStack() as stack:
            await stack.enter_async_context(memory.serve(monitor, {"directory": "state"} | (state or {})))
            if record:
                await stack.enter_async_context(recorder.serve(monitor, {"directory": "records"}))
            async with monitor, monitor.subscribe() as events:
                return [event async for event in events], monitor.statuses()[0]

    return asyncio.run(session())


def gist(events):
    """A replay runs its jobs at once, and a command a microsecond after an alarm of the monitor's."""
    kept = [e for e in events if getattr(e, "code", None) != "overload"]
    return sorted(to_json(structs.replace(e, time=None, t=round(e.t, 3), at=round(e.at, 3))) for e in kept)


def standing(status):
    return sorted((alarm.code, alarm.state) for alarm in status.alarms)


def test_each_stay_has_its_own_recording_and_its_replay_gives_the_same_events():
    source = joined(
        *ARREST, leads("off", 20), heart("sinus", 30, 1), leads("off", 15), heart("vfib", 20), heart("fast", 45, 2)
    )
    commands = {5: LIMIT, 40: "standby", 90: "discharge", 125.5: Command(action="admit", age=64), 170: "discharge"}
    live, _ = run(Device(source, commands), record=True, only=["rhythm", "hrv"])
    replays = [analyze(path, strict=True, block_s=7) for path in Path("records").iterdir()]
    assert sorted(events[0].admission for events in replays) == [0, 1, 2]
    for events in replays:
        assert started(events) and gist(events) == gist(e for e in live if e.admission == events[0].admission)
    assert sorted(round(opened(path).duration_s) for path in Path("records").iterdir())[1:] == [44, 90]
    first = min(Path("records").iterdir(), key=os.path.getmtime)
    for command in (("report", first), ("export", first, "--as", "csv,edf,wfdb")):
        assert bedside(*command).returncode == 0


def test_a_restart_keeps_the_stay_its_limits_and_what_nobody_has_seen():
    run(Device(joined(heart("sinus", 2), *ARREST), {1: Command(action="admit", sex="male"), 5: LIMIT}), age_years=3)
    live, status = run(Device(joined(*ARREST), {30: Command(action="acknowledge", alarm_id="asystole-2")}), record=True)
    assert (status.patient, status.limits["hr_high"]) == (Patient("male"), {"bpm": 133})
    assert [alarm.id for alarm in status.alarms] == ["asystole-1", "interrupted-1"] and status.alarms[0].t < 0
    assert "restarted" in status.alarms[1].message
    assert gist(analyze(*Path("records").iterdir(), strict=True)) == gist(live)
    run(Device(joined(heart("sinus", 2)), {1: "acknowledge"}))
    assert standing(run(Device(joined(heart("sinus", 2))))[1]) == [("interrupted", "latched")]


def test_an_alarm_that_was_active_comes_back_latched_unless_it_was_acknowledged():
    arrest = joined(heart("sinus", 20), leads("flat", 8))
    for commands, expected in (({}, True), ({27: "acknowledge"}, False)):
        shutil.rmtree("state", ignore_errors=True)
        run(Device(arrest, commands))
        assert (("asystole", "latched") in standing(run(Device(joined(heart("sinus", 2))))[1])) == expected


@pytest.mark.parametrize(("action", "state"), [("standby", "standby"), ("discharge", "discharged")])
def test_an_empty_bed_stays_quiet_after_a_restart(action, state):
    run(Device(joined(heart("sinus", 3)), {2: action}))
    _, status = run(Device(joined(leads("off", 30))))
    assert (status.stay, status.alarms) == (state, [])


@pytest.mark.parametrize(("minutes", "kept"), [(14, True), (16, False), (-16, False)])
def test_an_old_state_is_not_taken_up(minutes, kept, caplog):
    run(Device(joined(heart("sinus", 2)), {1: LIMIT}))
    os.utime(*Path("state").glob("*.state"), (time.time() - 60 * minutes,) * 2)
    assert (run(Device(joined(heart("sinus", 2))))[1].limits["hr_high"]["bpm"] == 133) == kept
    assert ("16 min ago" in caplog.text) != kept


@pytest.mark.parametrize(
    "damage", [lambda data: b"", lambda data: b"x" * 9000, lambda data: data.replace(b"133", b"[[[")]
)
def test_a_damaged_state_is_said_and_replaced(damage, caplog):
    run(Device(joined(heart("sinus", 2)), {1: LIMIT}))
    (path,) = Path("state").glob("*.state")
    path.write_bytes(damage(path.read_bytes()))
    assert not run(Device(joined(heart("sinus", 2)), {1: LIMIT}))[1].alarms and "cannot be read" in caplog.text
    assert run(Device(joined(heart("sinus", 2))))[1].limits["hr_high"]["bpm"] == 133


def test_limits_that_no_longer_fit_are_dropped_and_the_alarms_kept(caplog):
    run(Device(joined(*ARREST), {1: LIMIT}))
    _, status = run(Device(joined(heart("sinus", 2))), alarms={"hr_low": {"bpm": 140}, "hr_high": {"bpm": 190}})
    assert status.limits["hr_high"]["bpm"] == 190 and ("asystole", "latched") in standing(status)
    assert "no longer fit" in caplog.text


def test_a_file_that_was_played_to_its_end_leaves_no_state():
    async def session():
        monitor = Monitor(Beats(np.arange(1, 30, 2.0)), config=Config(only=["rhythm"]), speed=100)
        async with memory.serve(monitor, {"directory": "state"}), monitor:
            await monitor.wait()
        return monitor.statuses()[0]

    assert asyncio.run(session()).alarms and not list(Path("state").iterdir())


def test_a_sender_that_does_not_come_back_still_has_its_bed_and_its_alarm():
    class Senders(Hub):
        address = "ward/+"

        def __init__(self, *feeds):
            self.waiting = feeds

        async def feeds(self):
            for feed in self.waiting:
                yield feed
            await asyncio.Event().wait()

    async def session():
        monitor = Monitor(Senders())
        async with memory.serve(monitor, {"directory": "state"}), monitor, monitor.subscribe("alarm") as alarms:
            while (await anext(alarms)).code != "device_lost":
                pass
            return monitor.statuses()[0]

    run(device := Device(joined(*ARREST)), Senders(device))
    assert {("asystole", "latched"), ("device_lost", "active")} <= set(standing(asyncio.run(session())))
    _, status = run(device := Device(joined(heart("sinus", 5))), Senders(device))
    assert status.channels and {code for code, _ in standing(status)} == {"asystole", "interrupted"}


def test_a_second_monitor_neither_takes_nor_overwrites_a_state_in_use(caplog):
    run(Device(joined(heart("sinus", 2)), {1: LIMIT}))
    with contextlib.closing(sqlite3.connect(*Path("state").glob("*.state"))) as holder:
        holder.execute("BEGIN EXCLUSIVE")
        _, status = run(Device(joined(heart("sinus", 2))))
    assert status.limits["hr_high"]["bpm"] == 120 and not status.alarms and "another monitor" in caplog.text
    assert run(Device(joined(heart("sinus", 2))))[1].limits["hr_high"]["bpm"] == 133


@pytest.mark.parametrize("channel", ["state", "state disk"])
def test_a_state_that_cannot_be_written_is_an_alarm(channel, monkeypatch):
    async def session():
        monitor = Monitor("sim:sinus", config=Config(only=["beats"]))
        async with memory.serve(monitor, {"directory": "taken/state"}), monitor, monitor.subscribe("alarm") as alarms:
            alarm = await anext(alarms)
            freed.set()
            return alarm

    Path("taken").touch()
    freed = threading.Event()
    if channel == "state disk":
        monkeypatch.setattr(memory, "ALIVE_S", 0.01)
        monkeypatch.setattr(memory.Memory, "_write", lambda *_: freed.wait())
    alarm = asyncio.run(session())
    assert (alarm.code, alarm.channel) == ("recording_failed", channel)


def test_a_recording_without_its_log_says_so_however_often_it_is_opened():
    run(Device(joined(heart("sinus", 10))), record=True)
    (path,) = Path("records").iterdir()
    Path("copies").mkdir()
    with contextlib.closing(sqlite3.connect(path, isolation_level=None)) as db:
        db.executescript("PRAGMA journal_mode = WAL; UPDATE chunks SET inputs = '[ ]'")
        copy = Path(shutil.copy(path, "copies"))
        assert not opened(path).notes
    for _ in range(2):
        assert "-wal" in opened(copy).notes[0] and "-wal" in list(opened(copy).events())[-1].text
        assert any("-wal" in event.text for event in analyze(copy) if event.type == "note")
        tidy(copy.parent, None)
