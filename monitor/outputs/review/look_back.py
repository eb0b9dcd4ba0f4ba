"""A live bed's recording on the screen.

Reading a day takes seconds, and a thread would share the interpreter's lock with the alarms. So a process of low
priority does it, and the monitor only passes bytes on.
"""

import asyncio
import contextlib
import json
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from aiohttp import web

from monitor.live.monitor import Monitor
from monitor.live.ward import Ward
from monitor.outputs.review.desk import READING, Answer, refusal
from monitor.outputs.review.server import response
from monitor.recording.recorder import Recorder

MAX_WAITING = 32
PATIENCE_S = 120.0  # for one answer; the first HRV may have to compile
IDLE_S = 600.0  # the process ends after this long without a question, and gives its memory back
_NICENESS = 15


class _Helper:
    """`ask` and `end` wait, so they run on one thread. `kill` makes them return."""

    def __init__(self) -> None:
        self._process: subprocess.Popen[bytes] | None = None
        self.closed = False

    def ask(self, question: bytes) -> Answer:
        if self._process and self._process.poll() is not None:
            self.end()
        try:
            process = self._process = self._process or self._start()
            if self.closed or not (process.stdin and process.stdout):
                raise BrokenPipeError("the screen is closing")
            process.stdin.write(question)
            process.stdin.flush()
            status, size = map(int, process.stdout.readline().split())
            if len(body := process.stdout.read(size)) < size:
                raise BrokenPipeError("its answer was cut short")
            return Answer(status, body)
        except (OSError, ValueError):
            self.end()
            return refusal(503, "the process that reads the recording has stopped; monitoring goes on")

    @staticmethod
    def _start() -> "subprocess.Popen[bytes]":
        process = subprocess.Popen(
            [sys.executable, "-P", "-m", "monitor.outputs.review.helper"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path), "OPENBLAS_NUM_THREADS": "1"},
            creationflags=getattr(subprocess, "BELOW_NORMAL_PRIORITY_CLASS", 0),
        )
        with contextlib.suppress(AttributeError, OSError):
            os.setpriority(os.PRIO_PROCESS, process.pid, _NICENESS)
        with contextlib.suppress(OSError):  # if memory runs out, Linux then ends this one and not the monitor
            Path(f"/proc/{process.pid}/oom_score_adj").write_text("1000")
        return process

    def kill(self) -> None:
        if process := self._process:
            process.kill()

    def end(self) -> None:
        process, self._process = self._process, None
        if process:
            with contextlib.suppress(OSError), process:
                process.kill()


class LookBack:
    """Only the files of a bed's present stay are served, so one patient's screen never shows the one before."""

    def __init__(self, ward: Ward) -> None:
        self._ward, self._helper, self._waiting = ward, _Helper(), 0
        self._thread = ThreadPoolExecutor(1, "look-back")
        self._idle: asyncio.TimerHandle | None = None

    def _files(self, bed: str) -> tuple[list[tuple[float, Path]], str]:
        """With what to say if there are none."""
        if not isinstance(self._ward, Monitor):
            return [], "This bed is recorded by its own monitor. Look back on that monitor's screen."
        if not isinstance(self._ward.keeper, Recorder):
            return [], "This bed is not being recorded, so there is nothing to look back on."
        live = self._ward.live.get(bed)
        return list(self._ward.keeper.files.get(live.bed, ())) if live else [], "Nothing has been recorded yet."

    async def answer(self, request: web.Request) -> web.Response:
        what, (files, why) = request.match_info["what"], self._files(request.query.get("bed", ""))
        named = {path.name: k for k, (_, path) in enumerate(files)}  # one that was deleted is begun again by its name
        if what == "files":
            return web.json_response(
                {"files": [{"name": n, "offset": files[k][0]} for n, k in named.items()], "why": why}
            )
        if (k := named.get(request.query.get("file", ""))) is None or what not in READING:
            return response(refusal(404, "this recording does not belong to the bed's present stay"))
        if self._waiting >= MAX_WAITING or self._helper.closed:
            return response(refusal(503, "too many pages are looking back at once"))
        question = json.dumps([str(files[k][1]), k, what, dict(request.query)]).encode() + b"\n"
        loop = asyncio.get_running_loop()
        if self._idle:
            self._idle.cancel()
        self._idle = loop.call_later(IDLE_S, self._thread.submit, self._helper.end)
        self._waiting += 1
        stuck = loop.call_later(PATIENCE_S, self._helper.kill)
        try:
            return response(await loop.run_in_executor(self._thread, self._helper.ask, question))
        finally:
            self._waiting -= 1
            stuck.cancel()

    def close(self) -> None:
        if self._idle:
            self._idle.cancel()
        self._helper.closed = True
        self._helper.kill()
        self._thread.submit(self._helper.end)
        self._thread.shutdown(wait=False)
