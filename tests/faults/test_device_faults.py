import contextlib
import signal
import sys
import time

import pytest

from simulators import simulate
from simulators.emulators import make_emulator
from simulators.emulators.wires import Pty


@pytest.mark.skipif(sys.platform == "win32", reason="needs a pseudo-terminal")
def test_a_device_is_unplugged_mid_frame_and_later_the_monitor_stands_still(rig, mosquitto):
    wire, board = Pty(rig.folder / "port"), make_emulator("olimex-p2", simulate("sinus"))
    source = f"olimex-p2:{wire.port}"
    monitor = rig.bedside("run", source, "--only", "rhythm", "--mqtt", mosquitto.url, "--no-web", "--no-record")
    subscriber = rig.subscriber(mosquitto.url)

    def play_until(check):
        """In real time, from when the monitor opens the port."""
        deadline, origin_s = time.monotonic() + 280, None  # it may have to compile
        while not check():
            assert time.monotonic() < deadline and monitor.popen.poll() is None, monitor.log.read_text()
            if origin_s is None and wire.read() is not None:
                origin_s = time.monotonic() - board.now_s
            if origin_s is not None:
                wire.write(b"".join(board.play(time.monotonic() - origin_s)))
            time.sleep(0.03)

    with contextlib.ExitStack() as stack:
        stack.callback(wire.unplug)
        board.power_on()
        play_until(lambda: len(monitor.events("beat")) >= 3)
        wire.write(board.play(board.now_s + 0.1)[0][:9])
        time.sleep(0.1)
        wire.unplug()
        lost_s = subscriber.saw("device_lost")[-1]["at"]
        time.sleep(4.5)  # long enough to pass for asystole
        wire.plug()
        board.power_on()
        play_until(lambda: not monitor.standing() and sum(beat["t"] > lost_s for beat in monitor.events("beat")) >= 2)

        monitor.popen.send_signal(signal.SIGSTOP)
        time.sleep(4)
        board.play(board.now_s + 4)  # which nobody has kept
        monitor.popen.send_signal(signal.SIGCONT)
        play_until(lambda: monitor.standing() == [("interrupted", "latched")])
        assert monitor.stop() == 0
    rig.agree(monitor, subscriber, [("interrupted", "latched"), ("monitor_stopped", "active")])
    assert {alarm["category"] for alarm in monitor.events()} == {"technical"}
    assert next(beat for beat in monitor.events("beat") if beat["t"] > lost_s + 2)["rr_ms"] is None
