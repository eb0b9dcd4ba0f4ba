import sys
from pathlib import Path

from support import free_port, wait_until

WINDOWS = (sys.executable, Path(__file__).with_name("windows.py"))


def test_an_asystole_crosses_mqtt_twice_on_a_loop_that_cannot_watch_sockets(rig, mosquitto):
    witness, topic = rig.witness(mosquitto), f"{mosquitto.url}/ward/b1"
    subscriber = rig.start(*WINDOWS, "alarms", "--mqtt", mosquitto.url)
    central = rig.start(*WINDOWS, "central", "--mqtt", mosquitto.url, "--web", "127.0.0.1:0", events=False)
    monitor = rig.start(*WINDOWS, "run", topic, "--only", "rhythm", "--mqtt", mosquitto.url, "--web", "127.0.0.1:0")
    wait_until(lambda: "recording to" in monitor.log.read_text(), 200)
    rig.start(*WINDOWS, "replay", "sim:asystole", "--as", "mqtt", "--mqtt", topic, events=False)
    for process in (witness, subscriber):
        assert process.saw("asystole", timeout_s=120)
    assert [process.stop() for process in (monitor, subscriber, central)] == [0, 0, 0]
    assert list(Path("data-home").rglob("b1-*.bedside"))


def test_the_demo_runs_on_such_a_loop(rig):
    port = free_port()
    demo = rig.start(*WINDOWS, "demo", "--mqtt-port", port, "--web", "127.0.0.1:0")
    assert rig.subscriber(f"mqtt://127.0.0.1:{port}").saw("vtach", timeout_s=200)
    assert demo.stop() == 0
    assert "Traceback" not in demo.log.read_text()
