"""`bedside replay`, read by clients that we did not write."""

import contextlib
import importlib.resources
import json
import os
import shlex
import subprocess
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from wired import Received, noise_ctg, noise_ecg, wire

from devices import Beats
from devices.protocols.series50 import DELETED, INSERTED, frame, unframe
from dsp import InputError
from dsp.blocks import Batch
from dsp.events import Index, Note
from monitor.cli.ports import ports
from simulators import simulate
from simulators.emulators import make_emulator
from simulators.emulators.player import Player
from support import BEDSIDE, bedside, require, wait_until


@contextlib.contextmanager
def replaying(*arguments):
    """Gives the port and the source that reads it."""
    command = [*BEDSIDE, "replay", *arguments]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as process:
        try:
            yield process.stdout.readline().strip(), shlex.split(process.stderr.readline())[-1]
        finally:
            process.terminate()
    assert process.returncode == 0


def simulated(rate_hz):
    return next(simulate("sinus").read()).blocks[0].samples[:: 250 // rate_hz]


def test_brainflow_reads_the_cyton(monkeypatch):
    from brainflow.board_shim import BoardShim, BrainFlowInputParams

    # On Python 3.11 it looks for its own library with pkg_resources, which setuptools no longer has.
    monkeypatch.setattr("brainflow.board_shim.files", lambda _: importlib.resources.files("brainflow"))
    with replaying("sim:sinus", "--as", "cyton") as (port, _):
        parameters = BrainFlowInputParams()
        parameters.serial_port = port
        BoardShim.disable_board_logger()
        board = BoardShim(0, parameters)
        board.prepare_session()
        board.start_stream()
        wait_until(lambda: board.get_board_data_count() >= 300)
        data = board.get_board_data()
        board.release_session()
    assert_allclose(data[0, :300], np.arange(300) % 256)
    assert_allclose(data[1:3, :300].T / 1000, simulated(250)[:300], atol=3e-5)


def test_the_bitalino_client_reads_the_bitalino():
    try:
        from bitalino import BITalino
    except ImportError:
        require(False, "bitalino is not installed: pip install --no-deps bitalino")
    with replaying("sim:sinus", "--as", "bitalino") as (port, _):
        board = BITalino(port, timeout=60)
        board.start(1000, [0, 1, 2, 3, 4, 5])
        data = board.read(1000)  # it checks each frame's CRC
        board.stop()
        board.close()
    assert_allclose(data[:, 0], np.arange(1000) % 16)
    expected = simulated(250)[:250]
    assert_allclose((data[::4, 6:8] / 1024 - 0.5) * 3, expected, atol=0.002)
    assert_allclose((data[::4, 10] / 64 - 0.5) * 3, expected[:, 0], atol=0.05)


def test_markers_and_vitals_of_a_recording_pass_through_the_fetal_monitor():
    [batch] = noise_ctg(8).read()
    pressure = {"systolic_mmhg": 120, "diastolic_mmhg": 80, "mean_mmhg": 93, "pulse_bpm": 80.0}
    findings = [
        Note(t=2, at=2, kind="marker", text="Event marker"),
        Note(t=3, at=3, kind="marker", text="Epidural"),
        Index(t=4, at=4, name="maternal_pressure", values=pressure),
        Index(t=5, at=5, name="maternal_spo2", values={"spo2_percent": 95.5, "pulse_bpm": None}),
        Index(t=6, at=6, name="maternal_temperature", values={"temperature_c": 37.2}),
    ]
    received = wire("series50", Received(batch.blocks[0].channels, [Batch(batch.blocks, 8.0, findings)]))
    assert [finding for finding in received.findings if finding.at] == findings


def test_the_fetal_monitor_is_silent_until_asked_and_sends_120_bytes_a_second():
    player = Player(make_emulator("series50", noise_ctg(60)))

    def sent(start_s, seconds, request=b""):
        steps = [player.step(start_s + k / 20, request * (k == 0)) for k in range(round(20 * seconds))]
        assert max(len(b"".join(step)) for step in steps) <= 7
        return [payload for _, _, payload in unframe(b"".join(b"".join(step) for step in steps))[0]]

    assert [payload[:1] for payload in sent(0, 3)] == [b"I"]
    assert [payload[:1] for payload in sent(3, 3.5, frame(b"G"))] == [b"C"] * 3
    polled = [sent(start_s, seconds, frame(b"?C")) for start_s, seconds in [(6.5, 3.5), (10, 0.45), (10.45, 1)]]
    flags = [int.from_bytes(payload[1:3]) & (DELETED | INSERTED) for [payload] in polled]
    assert flags == [0, DELETED, INSERTED]


@pytest.mark.parametrize(
    ("device", "make", "cause"),
    [
        ("series50", lambda: noise_ecg(1), "no fetal heart rate"),
        ("cyton", lambda: noise_ctg(5), "no ECG"),
        ("lines", lambda: Beats([1, 2]), "only beat times"),
    ],
)
def test_a_recording_that_the_device_cannot_send_is_refused(device, make, cause):
    with pytest.raises(InputError, match=cause):
        make_emulator(device, make())


@pytest.mark.parametrize("device", ["olimex-p2", "mqtt"])
def test_replay_prints_the_source_that_run_reads(device, mosquitto):
    line = ("--mqtt", mosquitto.url) if device == "mqtt" else ("--tcp", "0")
    with replaying("sim:sinus", "--as", device, *line) as (_, source):
        command = [*BEDSIDE, "run", source, "--bed", "a", "--only", "beats", "--no-web", "--no-record", "--events", "-"]
        with subprocess.Popen(command, stdout=subprocess.PIPE) as run:
            beat = next(event for event in map(json.loads, run.stdout) if event["type"] == "beat")
            run.terminate()
    assert beat["bed"] == "a" and "time" in beat


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("--as holter", "choose from series50"),
        ("--as mqtt", "takes --mqtt"),
        ("--as cyton --unplug 5", "as in --unplug"),
    ],
)
def test_replay_refuses_wrong_flags(arguments, cause):
    result = bedside("replay", "sim:sinus", *arguments.split())
    assert result.returncode == 2 and cause in result.stderr and not result.stdout


def test_ports_lists_what_the_system_reports_with_its_lasting_name(tmp_path, monkeypatch, capsys):
    (tmp_path / "by-id").mkdir()
    (device := tmp_path / "ttyUSB0").touch()
    (tmp_path / "by-id" / "usb-FTDI").symlink_to(device)
    found = [SimpleNamespace(device=os.path.realpath(device), description="FT231X", vid=0x403, pid=0x6015)]
    monkeypatch.setattr("serial.tools.list_ports.comports", lambda: found)
    monkeypatch.setattr("monitor.cli.ports.BY_ID", tmp_path / "by-id")
    ports()
    assert capsys.readouterr().out.endswith(f"ttyUSB0 FT231X, USB 0403:6015, also {tmp_path}/by-id/usb-FTDI\n")
    found.clear()
    ports()
    assert "there are no serial ports" in capsys.readouterr().err
