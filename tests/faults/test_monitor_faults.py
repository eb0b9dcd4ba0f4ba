import glob
import os
import resource
import signal
import subprocess
from datetime import datetime

import pytest

from support import bedside, require, wait_until

BLIP = ("+pause", "-pause")


@pytest.fixture
def pair(rig, mosquitto):
    """Starts a monitor and a subscriber, and waits until an alarm has passed between them."""

    def start(*flags, **options):
        monitor, subscriber = rig.patient(mosquitto.url, *flags, **options), rig.subscriber(mosquitto.url)
        monitor.order("+hr_high")
        subscriber.saw("hr_high")
        return monitor, subscriber

    return start


def test_the_monitor_is_killed_and_restarted(rig, mosquitto, pair):
    monitor, subscriber = pair("--state", "state")
    monitor.order("+asystole")
    subscriber.saw("asystole")
    monitor.popen.kill()
    subscriber.saw("link_lost", timeout_s=10)
    assert subscriber.standing() == [("asystole", "active"), ("hr_high", "active"), ("link_lost", "active")]
    latecomer = rig.subscriber(mosquitto.url)
    wait_until(lambda: latecomer.standing() == subscriber.standing())

    monitor = rig.patient(mosquitto.url, "--state", "state")
    monitor.order("+hr_low")
    expected = {"asystole": "latched", "hr_low": "active", "interrupted": "latched"}
    rig.agree(monitor, subscriber, list(expected.items()))
    wait_until(lambda: rig.retained(mosquitto) == expected | {"hr_high": "inactive"})
    wait_until(lambda: latecomer.standing() == list(expected.items()))


def test_the_monitor_freezes_and_thaws(rig, pair):
    monitor, subscriber = pair()
    monitor.popen.send_signal(signal.SIGSTOP)
    subscriber.saw("link_lost", timeout_s=10)
    monitor.popen.send_signal(signal.SIGCONT)
    monitor.order("-hr_high")
    rig.agree(monitor, subscriber, [])
    assert "device_lost" not in {event["code"] for event in monitor.events()}
    assert any("stood still" in note["text"] for note in monitor.events("note"))


def test_a_stage_raises(rig, pair):
    monitor, subscriber = pair()
    monitor.order("break")
    assert "ZeroDivisionError" in subscriber.saw("stage_failed")[0]["evidence"]["error"]
    monitor.order("+asystole", "-hr_high")
    subscriber.saw("asystole")
    monitor.order("mend")
    rig.agree(monitor, subscriber, [("asystole", "active")])


def test_overload_sheds_indices_and_no_alarm(rig, pair):
    monitor, subscriber = pair()
    monitor.order("slow")
    assert subscriber.saw("overload")[0]["category"] == "technical"
    monitor.order(*BLIP * 20, "-hr_high")
    subscriber.saw("pause", "end", times=20)
    assert ("overload", "active") in subscriber.standing()
    monitor.order("quick")
    rig.agree(monitor, subscriber, [])
    ticks = [event["t"] for event in monitor.events("index")]
    assert ticks == sorted(ticks) and len(ticks) < ticks[-1]


def test_the_disk_fills(rig, pair):
    """A limit on the size of files makes every write fail, as a full disk does."""
    require(hasattr(resource, "prlimit"), "this system cannot limit another process")
    monitor, subscriber = pair("--record", rig.folder / "recordings", stderr=subprocess.DEVNULL)
    monitor.saw("hr_high")
    resource.prlimit(monitor.popen.pid, resource.RLIMIT_FSIZE, (10, resource.RLIM_INFINITY))
    monitor.order(*BLIP)
    failures = subscriber.saw("recording_failed", times=2)
    assert {event.get("channel") for event in failures} == {None, "events"}
    monitor.order("+asystole", "-hr_high")
    subscriber.saw("asystole")
    resource.prlimit(monitor.popen.pid, resource.RLIMIT_FSIZE, (resource.RLIM_INFINITY,) * 2)
    rig.agree(monitor, subscriber, [("asystole", "active")])
    assert monitor.saw("pause", "end")
    assert monitor.stop() == 0


def test_nobody_reads_the_output(rig, pair):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    monitor, subscriber = pair("--events", "-", events=False, **pipes)
    for k in range(1, 6):  # far more than a pipe holds
        monitor.order(*BLIP * 200)
        subscriber.saw("pause", "end", times=200 * k)
    monitor.popen.terminate()
    output, _ = monitor.popen.communicate(timeout=60)
    assert output.count(b'"code":"pause"') == 2000


def test_the_wall_clock_jumps(rig, mosquitto):
    libraries = glob.glob("/usr/lib/*/faketime/libfaketimeMT.so.1")
    require(libraries, "faketime is not installed")
    clock = rig.folder / "clock"

    def jump(offset):
        clock.with_suffix(".new").write_text(offset)
        clock.with_suffix(".new").replace(clock)

    jump("+0")
    faked = {"FAKETIME_TIMESTAMP_FILE": str(clock), "FAKETIME_CACHE_DURATION": "1", "FAKETIME_DONT_FAKE_MONOTONIC": "1"}
    environment = os.environ | faked | {"LD_PRELOAD": libraries[0], "FAKETIME_FORCE_MONOTONIC_FIX": "0"}
    monitor = rig.patient(mosquitto.url, env=environment)
    subscriber = rig.bedside("alarms", "--mqtt", mosquitto.url, env=environment)
    monitor.order("+hr_high")
    subscriber.saw("hr_high")
    for k, offset in enumerate(["+5h", "-5h"], 1):
        jump(offset)
        count = len(monitor.events("index"))
        wait_until(lambda count=count: len(monitor.events("index")) > count + 25)
        monitor.order(*BLIP)
        subscriber.saw("pause", "end", times=k)
    rig.agree(monitor, subscriber, [("hr_high", "active")])
    assert {event["code"] for event in subscriber.events()} == {"hr_high", "pause"}
    origins = [datetime.fromisoformat(event["time"]).timestamp() - event["t"] for event in subscriber.events()]
    assert max(origins) - min(origins) < 0.001
    # The terminal does show the wall clock, which proves that it jumped.
    wait_until(lambda: len({line[:2] for line in monitor.log.read_text().splitlines() if "ALARM" in line}) == 3)


def test_the_reader_of_the_events_leaves_and_the_terminal_hangs_up(rig, pair):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    monitor, subscriber = pair("--events", "-", events=False, **pipes)
    monitor.popen.stdout.close()
    monitor.popen.stderr.close()
    monitor.popen.send_signal(signal.SIGHUP)
    assert subscriber.saw("recording_failed")[0]["channel"] == "events"
    monitor.order("break", "+asystole")
    subscriber.saw("asystole")
    assert monitor.stop() == 0
    assert subscriber.saw("monitor_stopped")[0]["priority"] == "high"


@pytest.mark.parametrize("end", ["pipe", "hang-up"])
def test_a_monitor_that_nobody_listens_to_ends(rig, end):
    events = ["--events", "-"] * (end == "pipe")
    arguments = ["run", "sim:sinus", "--only", "rhythm", "--no-web", *events]
    monitor = rig.bedside(*arguments, events=False, stdout=subprocess.PIPE)
    wait_until(lambda: "HR" in monitor.log.read_text(), 280)
    monitor.popen.stdout.close() if events else monitor.popen.send_signal(signal.SIGHUP)
    assert monitor.popen.wait(60) == 0 and "monitor_stopped" in monitor.log.read_text()


def test_a_mistyped_bed_is_named_and_no_name_steers_the_terminal(rig):
    (rig.folder / "a.toml").write_text('[beds."cot-7\\u001b[2J"]\nage_years = 3\n')
    done = bedside("run", "sim:sinus", "--only", "beats", "--config", "a.toml", "--no-web", "--duration", "0.1")
    assert "[beds.cot-7?[2J] are not in force" in done.stderr and "monitor_stopped" not in done.stderr
    for command in ("run", "analyze", "report", "export"):
        said = bedside(command, "\x1b]0;x\x07.csv").stderr
        assert "?]0;x?.csv" in said and "\x1b" not in said
