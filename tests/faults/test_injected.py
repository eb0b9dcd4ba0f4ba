"""The rule: whatever fails, an asystole that follows reaches a subscriber within 10 s, or a technical alarm does."""

import json
import math
import random
import subprocess
import sys
from pathlib import Path

from support import wait_until

WITHIN_S = 10
# A function that each thread cannot do without. Python's own pool serves single calls, whose callers get the error.
THREADS = {
    "MainThread": "monitor.live.worker:Worker.heartbeat",
    "asyncio": "monitor.outputs.event_log:EventLog._write",
    "bedside-jobs": "monitor.bed.bed:Bed.run",
    "bedside-state": "monitor.recording.memory:Memory._attempt",
    "bedside-terminal": "monitor.outputs.terminal.view:_Printer._print",
    "recorder": "monitor.recording.writer:Writer._next",
    "recorder-sync": "monitor.recording.writer:Writer._sync_now",
    "tidy": "monitor.recording.recorder.tidy",
}
# The way of an alarm, from the source to each output. These fail for as long as the arrest is watched for.
WAY = [
    "monitor.bed.bed:Bed.push",
    "monitor.alarms.engine:Engine.apply",
    "monitor.live.worker:Worker._finish",
    "monitor.recording.journal:Journal.add",
    "monitor.recording.memory:Memory.remember",
    "monitor.outputs.mqtt.outbox:Outbox.keep",
    "monitor.outputs.web.viewers:Viewers.take",
    "monitor.outputs.terminal.lines:Board.take",
]
# And these fail once, which may cost the one event that mattered.
ONCE = ["monitor.outputs.mqtt.outbox:Outbox.keep", "devices.links.mqtt:Link.publish", "monitor.live.outlet:Outlet.send"]
ENDS_IT = "_session 1"


def test_an_error_in_each_task_thread_stage_and_output(rig, mosquitto):
    subscriber = rig.subscriber(mosquitto.url)
    monitor = rig.start(sys.executable, Path(__file__).with_name("injected.py"), mosquitto.url, stdout=subprocess.PIPE)

    def ask(*order):
        monitor.popen.stdin.write(json.dumps(order).encode())
        monitor.popen.stdin.flush()
        answer = monitor.popen.stdout.readline()
        assert answer, monitor.log.read_text()[-3000:]
        return json.loads(answer)["answer"]

    def until(check, what, timeout_s=60):
        try:
            wait_until(check, timeout_s)
        except AssertionError:
            raise AssertionError(f"{what}: {subscriber.standing()}\n{monitor.log.read_text()[-3000:]}") from None

    def sounds(since):
        """Low priorities, which a busy machine can raise too, do not count."""
        new = [e for e in subscriber.events()[since:] if e["state"] == "active" and e["priority"] != "low"]
        return any(e["code"] == "asystole" or e["category"] == "technical" for e in new)

    wait_until(lambda: "HR" in monitor.log.read_text(), 280)
    parts = ask("parts")
    assert set(parts["threads"]) <= THREADS.keys(), "a new thread needs its entry"
    assert len(parts["tasks"]) > 12 and len(parts["stages"]) > 5 and ENDS_IT in parts["tasks"]
    faults = [("throw", task) for task in parts["tasks"] if task != ENDS_IT]
    faults += [("patch", target, math.inf) for target in (*THREADS.values(), *parts["stages"], *WAY)]
    faults += [("patch", target, 1) for target in ONCE]
    random.Random(17).shuffle(faults)
    for fault in faults:
        until(lambda: ask("calm") and not subscriber.standing(), f"calm before {fault}")
        until(lambda: ask("parts")["tasks"] == parts["tasks"], f"all tasks are back before {fault}")
        since = len(subscriber.events())
        until(lambda fault=fault: ask(*fault) is not False, f"{fault} is put in")
        ask("arrest", True)
        until(lambda since=since: sounds(since), f"{fault} is silent", WITHIN_S)
        until(lambda: ask("hits"), f"{fault} takes effect")
        ask("mend")
        until(lambda: ("asystole", "active") in subscriber.standing(), f"recovery from {fault}")
        ask("arrest", False)

    until(lambda: ask("calm") and not subscriber.standing(), "calm at the end")
    ask("throw", ENDS_IT)
    assert subscriber.saw("monitor_stopped", timeout_s=WITHIN_S)[0]["priority"] == "high"
