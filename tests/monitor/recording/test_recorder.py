import asyncio
import json
import os
import resource
import shutil
import sqlite3
import stat
import subprocess
import sys
import threading
import time
from pathlib import Path

import numpy as np
import pytest

from devices import Beats, Feed
from dsp import Alarm, InputError
from files_support import assert_same, opened, read, signals
from monitor import Monitor, analyze
from monitor.bed.commands import Command
from monitor.config import BedConfig
from monitor.recording import recorder, writer
from monitor.recording.store import Store, tidy
from simulators import simulate
from support import BEDSIDE, started, wait_until

FOLDER = Path("records")
TABLE = {"directory": str(FOLDER), "alarm_wait_ms": 5000}
# A minute at 75 bpm, half a minute at 30, and a minute at 75 again.
SLOWING_S = np.cumsum([0.8] * 75 + [2.0] * 15 + [0.8] * 75)
VERSION_1 = Path(__file__).with_name("version-1.bedside")


class Stepped(Feed):
    """Plays a recording as fast as it goes, and calls `between(time_s)` after each block."""

    def __init__(self, recording, between=None, until_s=1e9, block_s=0.5):
        super().__init__(recording.name, recording.channels)
        self._recording, self._between, self._until_s, self._block_s = recording, between, until_s, block_s

    async def stream(self):
        for batch in self._recording.batches(self._block_s):
            yield batch
            await (self._between(batch.end_s) if self._between else asyncio.sleep(0))
            if batch.end_s >= self._until_s:
                return


def record(monitor, table=TABLE, heard=lambda event: None):
    async def session():
        events = []
        async with recorder.serve(monitor, table), monitor, monitor.subscribe("alarm", "note") as subscription:
            async for event in subscription:
                heard(event)
                events.append(event)
        return events

    return asyncio.run(session())


def watching(*feeds, only="rhythm", **settings):
    monitor = Monitor()
    for feed in feeds:
        monitor.add(feed, config=BedConfig(only=[only], **settings))
    return monitor


def story(events):
    alarms = [e for e in events if isinstance(e, Alarm) and e.code != "overload"]  # a busy machine adds that
    return [(e.id, e.phase, e.state, e.acknowledged, round(e.at, 3)) for e in alarms]


def the_file():
    (path,) = FOLDER.glob("*.bedside")
    return path


async def until(check):
    async with asyncio.timeout(60):
        while not check():
            await asyncio.sleep(0.02)


def test_a_recording_holds_the_signal_and_gives_the_alarms_that_it_gave_live():
    live = record(watching(Stepped(simulate("asystole"), until_s=90)))
    assert started(live, "asystole")
    whole = np.concatenate([b.blocks[0].samples for b, _ in zip(simulate("asystole").read(), range(9), strict=False)])
    assert_same(read(the_file()), {"II": whole[:, 0], "V1": whole[:, 1]}, 0)
    assert story(opened(the_file()).events()) == story(analyze(the_file(), strict=True)) == story(live)
    assert os.listdir(FOLDER) == [the_file().name]
    assert [stat.S_IMODE(path.stat().st_mode) for path in (FOLDER, the_file())] == [0o700, 0o600]


def test_commands_settings_and_technical_alarms_are_replayed():
    async def nurse(time_s):
        if time_s == 10:
            await monitor.command("beats", Command(action="set_limits", limits={"hr_high": {"bpm": 70}}))
        elif time_s == 30:
            monitor.report("device_lost", True, "beats")
            await monitor.command("beats", Command(action="acknowledge", alarm_id="device_lost-1"))
            monitor.report("device_lost", False, "beats")
        elif time_s == 130:
            await monitor.command("beats", Command(action="acknowledge", by="desk"))

    monitor = watching(Stepped(Beats(SLOWING_S), nurse), alarms={"pause": {"seconds": 1.8}})
    live = record(monitor)
    assert {"hr_high", "device_lost", "pause", "extreme_brady"} <= {alarm.code for alarm in started(live)}
    assert any(alarm.phase == "reset" for alarm in live if isinstance(alarm, Alarm))
    replayed = analyze(the_file(), strict=True, block_s=0.13)
    assert story(replayed) == story(live)
    assert [e.text for e in replayed if e.type == "note"] == [e.text for e in live if e.type == "note"]


def test_an_alarm_is_on_disk_before_it_is_announced():
    heard = []

    def check(event):
        assert event.id in [e.id for e in opened(the_file()).events() if isinstance(e, Alarm)]
        heard.append(event)

    async def between(time_s):
        await until(lambda: time_s < 120 or started(heard, "extreme_brady"))
        await asyncio.sleep(0)

    record(watching(Stepped(Beats(SLOWING_S), between)), heard=check)
    assert started(heard, "extreme_brady")


def test_a_stuck_disk_holds_no_alarm_back_and_raises_its_own(monkeypatch):
    freed, write, heard = threading.Event(), Store.write, []
    monkeypatch.setattr(Store, "write", lambda *arguments: freed.wait(90) and write(*arguments))
    monkeypatch.setattr(recorder, "STUCK_S", 1.0)

    async def between(time_s):
        if time_s == 100:
            await until(lambda: started(heard, "extreme_brady") and started(heard, "recording_failed"))
            freed.set()
            await until(lambda: any(e.code == "recording_failed" and e.phase == "end" for e in heard))
            monkeypatch.setattr(recorder, "STUCK_S", 60.0)

    monitor = watching(Stepped(Beats(SLOWING_S), between))
    record(monitor, {"directory": str(FOLDER)}, heard.append)
    assert not monitor.errors
    assert_same(read(the_file()), {"beats": SLOWING_S})


def test_what_finds_no_room_during_a_failure_is_a_gap_but_its_alarms_are_kept(monkeypatch):
    write, heard, full = Store.write, [], [False]

    def fussy(store, chunks):
        if full[0]:
            raise sqlite3.OperationalError("database or disk is full")
        write(store, chunks)

    async def between(time_s):
        await until(lambda: not monitor.keeper._beds[monitor.beds["beats"]].lane.chunks or full[0])
        full[0] = 20 <= time_s < 100
        if time_s == 21:
            await until(lambda: started(heard, "recording_failed"))

    monkeypatch.setattr(Store, "write", fussy)
    monkeypatch.setattr(writer, "BACKLOG_BYTES", 10_000)
    monkeypatch.setattr(writer, "RETRY_S", 0.1)
    monitor = watching(Stepped(Beats(SLOWING_S), between, block_s=1))
    live = record(monitor, heard=heard.append)
    assert started(live, "recording_failed")[0].evidence["error"] == "database or disk is full"
    assert story(opened(the_file()).events()) == story(live)
    kept = read(the_file())["beats"]
    assert not ((kept > 50) & (kept < 100)).any() and set(SLOWING_S[(SLOWING_S < 22) | (SLOWING_S > 102)]) <= set(kept)


def test_many_beds_get_a_file_each_whatever_their_names():
    names = ["../up", "a/b", "a_b", ".hidden", "Zo\u00eb's", "\u5e8a" * 100, *(f"bed {k}" for k in range(24))]
    record(watching(*(Stepped(Beats(SLOWING_S[:9], name=name), block_s=5) for name in names), only="beats"))
    assert sorted(opened(path).name for path in FOLDER.iterdir()) == sorted(names)


def test_a_folder_that_cannot_be_used_and_a_wrong_key_are_refused():
    Path("taken").touch()
    with pytest.raises(InputError, match=r"cannot record in .*taken: it is a file"):
        record(watching(Stepped(Beats(SLOWING_S))), {"directory": "taken"})
    with pytest.raises(InputError, match=r"record\.keep_day is not known; did you mean keep_days"):
        record(watching(Stepped(Beats(SLOWING_S))), {"keep_day": 3})


def test_nothing_is_deleted_but_old_recordings_under_a_retention():
    FOLDER.mkdir()
    old, new, busy = (FOLDER / f"{name}-20200101T000000Z.bedside" for name in ("old", "new", "busy"))
    renamed, foreign = FOLDER / "case report.bedside", FOLDER / "other-20200101T000000Z.bedside"
    for path in (old, new, busy, renamed):
        shutil.copy(VERSION_1, path)
    foreign.write_text("not ours")
    in_use = sqlite3.connect(busy)
    in_use.executescript("PRAGMA journal_mode = WAL; SELECT * FROM header")
    for path in set(FOLDER.iterdir()) - {new}:
        os.utime(path, (time.time() - 3 * 86400,) * 2)
    tidy(FOLDER, None)
    assert old.exists()
    tidy(FOLDER, 2)
    assert set(FOLDER.glob("*.bedside")) == {new, busy, renamed, foreign}
    in_use.close()


@pytest.fixture
def running():
    """`bedside run`, recording where it does by default, with its events as they come."""
    Path("bed.csv").write_text("beat_s\n" + "\n".join(map(str, np.cumsum([0.8] * 3 + [2.0] * 6 + [0.8] * 500))))
    Path("slow.toml").write_text("[record]\nalarm_wait_ms = 5000\n")
    arguments = [
        "run",
        "bed.csv",
        "--only",
        "rhythm",
        "--no-web",
        "--events",
        "-",
        "--speed",
        "4",
        "--config",
        "slow.toml",
    ]
    with subprocess.Popen([*BEDSIDE, *arguments], stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as process:
        yield process, map(json.loads, process.stdout), Path("data-home/bedside/recordings")
        process.kill()


def test_after_kill_9_the_file_opens_with_its_alarm_and_is_sealed_by_the_next_run(running):
    process, events, folder = running
    alarm = next(event for event in events if event.get("code") == "extreme_brady")
    process.kill()
    process.wait()
    (path,) = folder.glob("*.bedside")
    assert all(stat.S_IMODE(each.stat().st_mode) == 0o600 for each in folder.iterdir())
    for _ in range(2):
        recording = opened(path)
        assert recording.duration_s >= alarm["at"] and started(recording.events(), "extreme_brady")
        assert signals(recording)["beats"][-1] >= alarm["at"] - 1
        tidy(folder, None)
        assert list(folder.iterdir()) == [path]


@pytest.mark.skipif(sys.platform != "linux", reason="needs prlimit")
def test_when_the_file_cannot_grow_an_alarm_says_so_and_monitoring_goes_on(running):
    process, events, folder = running
    next(events)
    wait_until(lambda: list(folder.glob("*-wal")))
    resource.prlimit(process.pid, resource.RLIMIT_FSIZE, (1000, resource.RLIM_INFINITY))
    failed = next(event for event in events if event.get("code") == "recording_failed")
    assert next(event for event in events if event["type"] == "beat" and event["t"] > failed["at"] + 2)
    resource.prlimit(process.pid, resource.RLIMIT_FSIZE, (resource.RLIM_INFINITY,) * 2)
    over = next(event for event in events if event.get("code") == "recording_failed")
    assert (failed["phase"], over["phase"]) == ("start", "end")
    process.terminate()
    process.communicate()
    beats_s = read(*folder.iterdir())["beats"]
    assert beats_s[0] == 0.8 and beats_s[-1] > over["at"] - 2.01 and np.diff(beats_s).max() < 2.01
