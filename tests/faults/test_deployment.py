"""The files in deploy/, with only their paths and the port changed."""

import asyncio
import configparser
import json
import os
import re
import shlex
import socket
import subprocess
import sys

import aiohttp
import pytest

from monitor.process import service
from support import ROOT, Mosquitto, free_port, program, wait_until


@pytest.fixture
def site(rig):
    """Installs the deployment in the test's folder and starts its broker. Gives the function that localises a text."""
    folder, broker = rig.folder, rig.broker(Mosquitto(rig.folder))

    def local(text):
        text = re.sub(r"/etc/mosquitto(/certs)?|/etc/bedside|/var/lib/bedside", str(folder), text)
        return text.replace("listener 8883", "listener 8883 127.0.0.1").replace("8883", str(broker.port))

    for path in (ROOT / "deploy").iterdir():
        (folder / path.name).write_text(local(path.read_text()))
    ward_b = (folder / "ward-a.toml").read_text().replace("ward-a", "ward-b").replace("beds.a", "beds.b")
    (folder / "ward-b.toml").write_text(ward_b)
    user = "user root\n" if os.geteuid() == 0 else ""
    broker.config.write_text(f"{user}persistence_location {folder}/\n{(folder / 'mosquitto.conf').read_text()}")

    manual = (ROOT / "docs" / "deployment.md").read_text()
    program("openssl"), program("mosquitto_passwd")
    for script in re.findall(r"```sh\n(.*?)```", manual, re.S):
        if script.startswith(("openssl", "touch")):
            subprocess.run(["sh", "-ec", local(script)], check=True, capture_output=True, cwd=folder)
    broker.start()
    return local


def start_unit(rig, instance):
    """Runs the unit's command as systemd would, and waits for it to say that it is ready."""
    unit = configparser.ConfigParser(interpolation=None)
    unit.read(rig.folder / "bedside@.service")
    assert unit["Service"]["Type"] == "notify"
    arguments = shlex.split(unit["Service"]["ExecStart"].replace("%i", instance))[1:]
    address = f"@bedside-test-{os.getpid()}-{instance}"
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as notices:
        notices.bind(address.replace("@", "\0"))
        notices.settimeout(280)  # it may have to compile
        process = rig.bedside(*arguments, env=os.environ | {"NOTIFY_SOCKET": address})
        assert b"READY=1" in notices.recv(100)
        assert b"WATCHDOG=1" in notices.recv(100)
    return process


def screen(port, command=None):
    """The state of each bed on the central station's screen, or its answer to a command."""

    async def ask():
        async with aiohttp.ClientSession(f"http://127.0.0.1:{port}") as session:
            if command:
                async with session.post("/command", json=command) as answer:
                    return answer.status
            async with session.ws_connect("/stream") as stream:
                await stream.send_json({"watch": None})
                while "hello" not in (message := json.loads(await stream.receive_bytes())):
                    pass
        return {bed["status"]["bed"]: bed["status"]["state"] for bed in message["beds"]}

    try:
        return asyncio.run(ask())
    except aiohttp.ClientConnectionError:
        return None


@pytest.mark.skipif(sys.platform != "linux", reason="systemd is Linux only")
def test_two_monitors_and_a_central_station_share_a_secured_broker_and_one_monitor_dies(rig, site):
    port, config = free_port(), rig.folder / "central.toml"
    rig.bedside("central", "--config", config, "--web", f"127.0.0.1:{port}", events=False)
    subscriber = rig.bedside("alarms", "--config", config)
    ward_a, ward_b = start_unit(rig, "ward-a"), start_unit(rig, "ward-b")
    wait_until(lambda: screen(port) == dict.fromkeys(["a1", "a2", "b1", "b2"], "running"))
    assert screen(port, {"bed": "b1", "command": {"action": "mark", "text": "seen"}}) == 200
    wait_until(lambda: any(note["text"] == "seen" for note in ward_b.events("note")))

    ward_a.popen.kill()
    assert {alarm["bed"] for alarm in subscriber.saw("link_lost", times=2, timeout_s=10)} == {"a1", "a2"}
    wait_until(lambda: screen(port) == {"a1": "lost", "a2": "lost", "b1": "running", "b2": "running"})
    assert ward_b.stop() == 0
    wait_until(lambda: screen(port) == {"a1": "lost", "a2": "lost", "b1": "ended", "b2": "ended"})
    assert not [alarm for alarm in ward_b.events() if alarm["code"] == "link_lost"]
    assert {alarm["bed"] for alarm in subscriber.saw("monitor_stopped", times=2)} == {"b1", "b2"}
    assert screen(port, {"bed": "a1", "command": {"action": "remove"}}) == 200
    wait_until(lambda: set(screen(port)) == {"a2", "b1", "b2"})


@pytest.mark.parametrize(
    ("right", "wrong", "message"),
    [("central.password", "ward-a.password", "Not authorized"), ("ca_file", "# ca_file", "certificate verify failed")],
)
def test_a_wrong_password_or_an_unknown_certificate_is_named(rig, site, right, wrong, message):
    config = rig.folder / "central.toml"
    config.write_text(config.read_text().replace(right, wrong))
    subscriber = rig.bedside("alarms", "--config", config)
    wait_until(lambda: message in subscriber.log.read_text())
    assert subscriber.stop() == 0
    assert "Traceback" not in subscriber.log.read_text()


def test_credentials_may_come_from_the_environment(rig, site):
    config = rig.folder / "bare.toml"
    config.write_text(site('[mqtt]\nurl = "mqtts://localhost:8883"\nca_file = "/etc/bedside/ca.crt"\n'))
    password = (rig.folder / "ward-a.password").read_text().strip()
    environment = os.environ | {"BEDSIDE_MQTT_USERNAME": "ward-a", "BEDSIDE_MQTT_PASSWORD": password}
    (rig.folder / "a1.csv").write_text("beat_s\n1\n2\n3\n")
    subscriber = rig.bedside("alarms", "--config", rig.folder / "central.toml")
    rig.bedside("run", rig.folder / "a1.csv", "--only", "beats", "--config", config, "--no-web", env=environment)
    wait_until(lambda: re.search("a1 .* monitoring ended", subscriber.log.read_text()))


@pytest.mark.skipif(sys.platform != "linux", reason="systemd is Linux only")
def test_the_watchdog_is_fed_only_while_all_is_well(monkeypatch):
    async def scenario(notices):
        answers = [False, True]
        async with service.supervised(answers.pop):
            while answers:
                await asyncio.sleep(0.01)
        return [notices.recv(100) for _ in range(3)]

    monkeypatch.setenv("NOTIFY_SOCKET", address := f"@bedside-test-{os.getpid()}")
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as notices:
        notices.bind(address.replace("@", "\0"))
        assert asyncio.run(scenario(notices)) == [b"READY=1", b"WATCHDOG=1", b"STOPPING=1"]


def test_systemd_accepts_the_unit(tmp_path):
    unit = tmp_path / "bedside@ward-a.service"
    unit.write_text(
        (ROOT / "deploy" / "bedside@.service").read_text().replace("/opt/bedside/bin/bedside", sys.executable)
    )
    verdict = subprocess.run([program("systemd-analyze"), "verify", unit], capture_output=True, text=True)
    assert verdict.returncode == 0 and "bedside" not in verdict.stderr, verdict.stderr
