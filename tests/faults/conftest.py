import contextlib
import json
import select
import socket
import subprocess
import sys
import threading
from pathlib import Path

import pytest

from support import BEDSIDE, free_port, program, wait_until


class Process:
    """A process whose events, a JSON object a line, go to a file."""

    def __init__(self, command, path, **options):
        self.path, self.log = path, path.with_suffix(".log")
        with self.log.open("wb") as log:
            streams = {"stdin": subprocess.PIPE, "stdout": log, "stderr": log}
            self.popen = subprocess.Popen([str(word) for word in command], **streams | options)

    def order(self, *orders):
        self.popen.stdin.write(f"{' '.join(orders)} ".encode())
        self.popen.stdin.flush()

    def events(self, kind="alarm"):
        lines = self.path.read_bytes().split(b"\n")[:-1] if self.path.exists() else []
        return [event for event in map(json.loads, lines) if event["type"] == kind]

    def saw(self, code, phase="start", times=1, timeout_s=60):
        def found():
            events = {
                (e.get("run"), e["bed"], e["id"]): e for e in self.events() if (e["code"], e["phase"]) == (code, phase)
            }
            return len(events) >= times and list(events.values())

        return wait_until(found, timeout_s)

    def standing(self):
        last = {(event.get("run"), event["bed"], event["id"]): event for event in self.events()}
        return sorted((event["code"], event["state"]) for event in last.values() if event["state"] != "inactive")

    def stop(self):
        self.popen.terminate()
        return self.popen.wait(60)


class Relay:
    """A loopback relay to the broker. While it hangs, it swallows all bytes and closes nothing."""

    def __init__(self, port):
        self.hanging, self._port, self._open = False, port, True
        self._server = socket.create_server(("127.0.0.1", 0))
        self.url = f"mqtt://127.0.0.1:{self._server.getsockname()[1]}"
        self._thread = threading.Thread(target=self._work)
        self._thread.start()

    def close(self):
        self._open = False
        self._thread.join()

    def _work(self):
        peers, dead = {}, set()
        with contextlib.ExitStack() as sockets:
            sockets.enter_context(self._server)
            while self._open:
                if self.hanging:
                    dead |= peers.keys()
                for ready in select.select([self._server, *peers.keys() - dead], [], [], 0.02)[0]:
                    if ready is self._server:
                        near = sockets.enter_context(ready.accept()[0])
                        with contextlib.suppress(ConnectionError):  # at a test's end, the broker goes first
                            far = sockets.enter_context(socket.create_connection(("127.0.0.1", self._port)))
                            peers |= {near: far, far: near}
                        continue
                    with contextlib.suppress(OSError):
                        if data := ready.recv(65536):
                            peers[ready].sendall(data)
                            continue
                        peers[ready].shutdown(socket.SHUT_RDWR)
                    dead |= {ready, peers[ready]}


class Rig:
    """Starts processes, and ends whatever a test leaves."""

    def __init__(self, folder, stack):
        self.folder, self._stack, self._count = folder, stack, 0

    def start(self, *command, events=True, **options):
        self._count += 1
        path = self.folder / f"process-{self._count}.jsonl"
        process = Process([*command, *(["--events", path] if events else [])], path, **options)
        self._stack.enter_context(process.popen)
        self._stack.callback(process.popen.kill)
        return process

    def patient(self, url, *flags, **options):
        return self.start(sys.executable, Path(__file__).with_name("patient.py"), "--mqtt", url, *flags, **options)

    def bedside(self, *arguments, **options):
        return self.start(*BEDSIDE, *arguments, **options)

    def subscriber(self, url):
        return self.bedside("alarms", "--mqtt", url)

    def witness(self, broker, topic="bedside/v1/+/alarm/#"):
        """Mosquitto's own client, which knows nothing of ours. It is subscribed when this returns."""
        where, ready = ["-h", "127.0.0.1", "-p", str(broker.port)], f"ready/{free_port()}"
        subprocess.run([program("mosquitto_pub"), *where, "-r", "-t", ready, "-m", '{"type": "ready"}'], check=True)
        process = self.start(program("mosquitto_sub"), *where, "-q", "1", "-t", topic, "-t", ready, events=False)
        process.path = process.log
        wait_until(lambda: process.events("ready"))
        return process

    def retained(self, broker):
        """The state of each alarm topic, as someone who joins now is told."""
        witness = self.witness(broker)
        witness.stop()
        return {event["code"]: event["state"] for event in witness.events()}

    def relay(self, broker):
        return self._stack.enter_context(contextlib.closing(Relay(broker.port)))

    def broker(self, broker):
        self._stack.callback(broker.stop, kill=True)
        return broker

    @staticmethod
    def agree(monitor, subscriber, standing):
        """No alarm is lost, and none stands without cause."""

        def told(process):
            return {(e["id"], e["phase"], e["state"]) for e in process.events()}

        try:
            wait_until(
                lambda: monitor.standing() == subscriber.standing() == standing and told(monitor) <= told(subscriber)
            )
        except AssertionError:
            pytest.fail(f"{monitor.log.read_text()}\nbut the subscriber has\n{subscriber.log.read_text()}")


@pytest.fixture
def rig(tmp_path):
    with contextlib.ExitStack() as stack:
        yield Rig(tmp_path, stack)
