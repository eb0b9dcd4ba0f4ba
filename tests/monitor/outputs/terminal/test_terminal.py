import contextlib
import json
import os
import re
import select
import signal
import subprocess
import sys

import pytest
from msgspec import structs
from screen_support import NUMERICS, Device

from devices.numerics import numerics
from dsp import Alarm, Index
from monitor.bed import Bed
from monitor.outputs.terminal.lines import Board
from support import BEDSIDE, bedside, wait_until

QUIET = ("--no-web", "--no-record")


def alarm(bed, priority="high", **changes):
    fields = {
        "id": "x-1",
        "code": "x",
        "phase": "start",
        "state": "active",
        "acknowledged": False,
        "message": "Trouble",
    }
    return Alarm(bed=bed, t=1, at=1, priority=priority, category="physiological", evidence={}, **fields | changes)


def text(lines):
    return ["".join(piece for piece, _ in line) for line in lines]


def test_a_full_screen_shows_the_gravest_beds_and_counts_the_rest():
    board = Board()
    for k in range(10):
        board.take(alarm(f"bed{k}", "high" if k == 7 else "low"), 0)
    lines = text(board.lines(0, height=3))
    assert "bed7" in lines[0] and "*** Trouble" in lines[0]
    assert lines[2:] == ["and 8 more beds, 8 with alarms"]


def test_a_stale_rate_is_blanked():
    board = Board()
    board.take(Index(bed="a", t=1, at=1, name="hr", values={"bpm": 72.4}), 0)
    assert "HR  72" in text(board.lines(1, 9))[0]
    assert "HR ---" in text(board.lines(6, 9))[0]


def vital_signs(board, spo2="valid", **values):
    pressure = {"systolic_mmhg": 118.2, "diastolic_mmhg": 71, "mean_mmhg": 88}
    sent = {"respiration": {"rate_per_min": 14}, "pressure": pressure, "spo2": {"percent": 97}, "pulse": {"bpm": 71}}
    for name, each in (sent | values).items():
        board.take(Index(bed="a", t=1, at=1, name=name, values=each, validity=spo2 if name == "spo2" else "valid"), 0)


def test_vital_signs_follow_the_alarms_and_the_pulse_stands_in_for_the_rate():
    board = Board()
    board.take(alarm("a", state="latched"), 0)
    vital_signs(board)
    assert re.search(
        r"Pulse  71 .* \(ended\) Trouble +SpO2  97  ABP 118/71 \(88\)  Resp  14$", text(board.lines(1, 9))[0]
    )
    vital_signs(board, hr={"bpm": 72})
    assert "HR  72" in (line := text(board.lines(1, 9))[0]) and "Pulse" not in line
    assert text(board.lines(6, 9))[0].endswith("SpO2 ---  ABP ---  Resp ---")


def test_an_arrest_leaves_no_reassuring_number():
    board = Board()
    vital_signs(board, hr={"bpm": 72})
    board.take(alarm("a", code="asystole"), 0)
    assert not re.search(r"\d\d", text(board.lines(0, 9))[0].partition("0:00:00")[2])
    vital_signs(board)
    assert re.search(r"Pulse 71\? .* SpO2 ---  ABP 118/71 \(88\)\?  Resp 14\?", text(board.lines(0, 9))[0])
    vital_signs(board := Board())
    vital_signs(board, spo2="questionable")
    assert "SpO2 ---" in text(board.lines(0, 9))[0]


def test_a_devices_numbers_are_marked_and_go_blank_with_its_heartbeat():
    board, status = Board(), Bed("a", Device()).status()
    board.take(structs.replace(status, at=1, state="running", replay=True), 0)
    board.take(structs.replace(numerics(NUMERICS), bed="a", at=1), 0)
    bed, device = text(board.lines(1, 9))
    assert bed.endswith("replay") and "\x1b" not in device
    assert device.strip().startswith(
        "device:  HR 72 bpm  SpO2 97 %  NIBP 121/78 (92) mmHg [2020-01-02 03:04]  Temp 36.8?"
    )
    assert "device:  HR ---  SpO2 ---" in text(board.lines(6, 1))[0]


def test_text_from_elsewhere_cannot_steer_the_terminal():
    board = Board()
    line = board.take(alarm("a\x1b[2J", message="b\r\x9b"), 0)
    assert not re.search("[\x1b\r\x9b]", "".join(text([line, *board.lines(0, 9)])))


@pytest.fixture
def table(tmp_path):
    """Beats at 150 bpm."""
    path = tmp_path / "fast.csv"
    path.write_text("beat_s\n" + "".join(f"{0.4 * k:.1f}\n" for k in range(1, 9000)))
    return path


@pytest.mark.skipif(sys.platform == "win32", reason="needs a pseudo-terminal")
def test_on_a_terminal_the_rate_is_live_a_key_acknowledges_and_ctrl_c_ends_cleanly(table):
    import fcntl
    import termios

    master, slave = os.openpty()
    modes, shown = termios.tcgetattr(slave), bytearray()

    def sees(pattern):
        with contextlib.suppress(OSError):
            while select.select([master], [], [], 0)[0] and (data := os.read(master, 65536)):
                shown.extend(data)
        return re.search(pattern, shown.decode(errors="replace"))

    process = subprocess.Popen(
        [*BEDSIDE, "run", table, "--only", "rhythm", "--speed", "10", "--bed", "[red]1", *QUIET],
        **dict.fromkeys(["stdin", "stdout", "stderr"], slave),
        env=os.environ | {"TERM": "xterm", "COLUMNS": "120"},
        start_new_session=True,
        preexec_fn=lambda: fcntl.ioctl(0, termios.TIOCSCTTY, 0),
    )
    try:
        wait_until(lambda: sees(r"\[red\]1.*HR 150.*\*\*\* Extreme tachycardia") and sees("\a"), 280)
        os.write(master, b"a")
        wait_until(lambda: sees(r"Extreme tachycardia \(acknowledged\)"))
        os.write(master, b"\x03")
        wait_until(lambda: sees("monitoring ended") and process.poll() is not None)
        assert process.returncode == 0 and not sees("Traceback")
        assert termios.tcgetattr(slave) == modes
    finally:
        process.kill()
        os.close(master)
        os.close(slave)


def test_run_publishes_what_analyze_finds_and_alarms_shows_it(mosquitto, tmp_path):
    seen, source = tmp_path / "seen.txt", ["sim:asystole", "--only", "rhythm"]
    with seen.open("w") as output:
        follower = subprocess.Popen([*BEDSIDE, "alarms", "--mqtt", mosquitto.url], stdout=output)
    monitor = subprocess.Popen(
        [*BEDSIDE, "run", *source, "--speed", "20", "--mqtt", mosquitto.url, "--events", "live", *QUIET]
    )
    try:
        wait_until(lambda: re.search(r"asystole .* \*\*\* Asystole", seen.read_text()), 280)
        for process in (monitor, follower):
            process.send_signal(signal.SIGINT)
            assert process.wait(60) == 0
    finally:
        monitor.kill()
        follower.kill()

    def first_alarm(lines):
        return next(event for event in map(json.loads, lines.splitlines()) if event.get("code") == "asystole") | {
            "time": 0
        }

    assert first_alarm((tmp_path / "live").read_text()) == first_alarm(
        bedside("analyze", *source, "--events", "-").stdout
    )


def test_a_reader_that_leaves_ends_the_run_quietly(table):
    command = [*BEDSIDE, "run", table, "--only", "beats", "--events", "-", *QUIET]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as process:
        assert json.loads(process.stdout.readline())["type"] == "beat"
        process.stdout.close()
        assert "Error" not in process.stderr.read()
        assert process.wait(60) == 0


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["run"], "name a source"),
        (["run", "fast.csv", "--events", "./fast.csv"], "would overwrite"),
        (["run", "fast.csv", "--bed", "a", "--bed", "b"], "once for each source"),
        (["run", "fast.csv", "--mqtt", "localhost"], "mqtt://HOST:PORT"),
        (["alarms"], "--mqtt"),
    ],
)
def test_wrong_input_ends_with_status_2_and_the_way_out(table, arguments, message):
    result = bedside(*arguments)
    assert result.returncode == 2 and message in result.stderr and "Traceback" not in result.stderr
    assert table.read_text().startswith("beat_s")
