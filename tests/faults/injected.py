"""A monitor with every output and a synthetic ECG, into which errors are put by orders on standard input.

An order is a JSON list on a line, and its answer a JSON object on standard output.
"""

import asyncio
import contextlib
import itertools
import json
import os
import pkgutil
import sys
import threading
from unittest import mock

import numpy as np

from devices import Paced, Recording
from dsp import Batch, Block
from monitor import Command, Config, Monitor
from monitor.live import supervisor
from monitor.process.session import run_session
from monitor.recording import recorder, writer
from simulators import simulate

SPEED = 15


class Patient(Recording):
    arrested = False

    def __init__(self):
        self._sinus = next(simulate("sinus").read()).blocks[0]
        super().__init__("bed", self._sinus.channels)

    def read(self):
        rows = round(self._sinus.rate_hz)
        for k in itertools.count():
            samples = self._sinus.samples[k % 10 * rows :][:rows]
            flat = np.random.default_rng(k).normal(0, 0.01, samples.shape)
            yield Batch.of(Block(self.channels, k * rows, flat if self.arrested else samples))


class Orders:
    def __init__(self, monitor, patient):
        self._monitor, self._patient, self._patches, self._hits = monitor, patient, contextlib.ExitStack(), 0

    def parts(self):
        """All that there is to break, as it runs now."""
        slots = self._monitor.beds["bed"]._pipeline._slots
        stages = {type(stage) for slot in slots for stage in slot.stages or ()}
        return {
            "tasks": sorted(self._tasks()),
            "threads": sorted({thread.name.partition("_")[0] for thread in threading.enumerate()}),
            "stages": sorted(f"{stage.__module__}:{stage.__name__}.feed" for stage in stages),
        }

    def throw(self, name):
        """Into a task, wherever it waits."""
        waiter = self._tasks()[name]._fut_waiter
        if ready := waiter is not None and not waiter.done():
            waiter.set_exception(RuntimeError("injected"))
            self._hits += 1
        return ready

    def patch(self, target, times):
        owner, _, name = target.rpartition(".")
        owner = pkgutil.resolve_name(owner)
        whole = getattr(owner, name)

        def broken(*arguments, **options):
            if self._hits >= times:
                return whole(*arguments, **options)
            self._hits += 1
            raise RuntimeError("injected")

        static = isinstance(vars(owner).get(name), staticmethod)
        self._patches.enter_context(mock.patch.object(owner, name, staticmethod(broken) if static else broken))

    def hits(self):
        return self._hits

    def mend(self):
        self._patches.close()
        self._hits = 0

    def arrest(self, arrested):
        self._patient.arrested = arrested

    async def calm(self):
        await self._monitor.command("bed", Command(action="acknowledge"))
        return not self._monitor.statuses()[0].alarms

    def _tasks(self):
        """By the innermost of our functions that each one is in."""
        found = {}
        for task in asyncio.all_tasks() - {asyncio.current_task()}:
            names, inner = [], task.get_coro()
            while frame := getattr(inner, "cr_frame", None):
                if frame.f_globals["__name__"].startswith(("monitor.", "devices.")):
                    names.append(frame.f_code.co_qualname)
                inner = inner.cr_await
            if names := [name for name in names if name != "Supervisor.run"][:1] or (names and ["Supervisor.run"]):
                found[next(n for k in itertools.count(1) if (n := f"{names[0]} {k}") not in found)] = task
        return found

    async def obey(self):
        os.set_blocking(0, False)
        while True:
            await asyncio.sleep(0.01)
            with contextlib.suppress(BlockingIOError):
                name, *arguments = json.loads(os.read(0, 4096))
                answer = getattr(self, name)(*arguments)
                answer = await answer if asyncio.iscoroutine(answer) else answer
                os.write(1, json.dumps({"answer": answer}).encode() + b"\n")

    @contextlib.asynccontextmanager
    async def taken(self):
        task = asyncio.create_task(self.obey())
        yield
        task.cancel()


if __name__ == "__main__":
    url, _, events = sys.argv[1:]
    supervisor.RESTART_S, supervisor.PROVEN_S, recorder._TIDY_S, writer.RETRY_S = 0.1, 0.3, 0.2, 0.1
    config = Config(mqtt={"url": url, "commands": True}, web={"address": "127.0.0.1:0"})
    monitor = Monitor(Paced(patient := Patient(), speed=SPEED, block_s=0.05), f"{url}/senders/+", config=config)
    run_session(monitor, events, around=[Orders(monitor, patient).taken()])
