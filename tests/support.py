"""Helpers that many tests share."""

import os
import shutil
import socket
import subprocess
import sys
import time
from pathlib import Path

import pytest

from dsp import Alarm, Beat, Episode, Index

ROOT = Path(__file__).resolve().parents[1]
DATA = ROOT.parent / "shared" / "data"
BEDSIDE = [sys.executable, "-m", "monitor"]


def require(present, reason):
    """Skip where something is absent, but never in CI."""
    if not present:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)


def program(name):
    path = shutil.which(name) or shutil.which(name, path="/usr/sbin")
    require(path, f"{name} is not installed")
    return path


def bedside(*arguments, **options):
    return subprocess.run([*BEDSIDE, *map(str, arguments)], capture_output=True, text=True, **options)


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def wait_until(check, timeout_s=60):
    deadline = time.monotonic() + timeout_s
    while not (result := check()):
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.02)
    return result


def beats(events):
    return [e for e in events if isinstance(e, Beat)]


def indices(events, name):
    return [e for e in events if isinstance(e, Index) and e.name == name]


def episodes(events, kind):
    """The last word on each episode that was not withdrawn."""
    last = {e.id: e for e in events if isinstance(e, Episode) and e.kind == kind}
    return [e for e in last.values() if e.end != e.t]


def started(events, *codes):
    return [e for e in events if isinstance(e, Alarm) and e.phase == "start" and (not codes or e.code in codes)]


class Mosquitto:
    """A real broker on a free loopback port."""

    def __init__(self, folder, settings="allow_anonymous true"):
        self.port, self.process = free_port(), None
        self.url = f"mqtt://127.0.0.1:{self.port}"
        self.config = Path(folder, f"mosquitto-{self.port}.conf")
        user = "user root\n" if os.geteuid() == 0 else ""  # otherwise it could not read the test's folder
        self.config.write_text(f"{user}listener {self.port} 127.0.0.1\n{settings}\n")

    def start(self):
        self.process = subprocess.Popen([program("mosquitto"), "-c", self.config], stderr=subprocess.DEVNULL)
        wait_until(self._listening)
        return self

    def stop(self, kill=False):
        if self.process:
            (self.process.kill if kill else self.process.terminate)()
            self.process.wait()
            self.process = None

    def _listening(self):
        assert self.process.poll() is None, "mosquitto did not start"
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", self.port)) == 0
