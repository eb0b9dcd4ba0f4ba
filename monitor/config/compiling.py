"""Compiling kernels ahead of their use, on two cores."""

import contextlib
import os
import subprocess
import sys
from collections.abc import Iterator, Sequence
from typing import Any

from dsp.blocks import TWELVE_LEADS, Channel, Kind
from dsp.stage import Context
from monitor.alarms.settings import AlarmSettings
from monitor.config.analyses import ANALYSES

# Kernels do not depend on rates or the number of leads, so these stand for whatever a source may bring.
ANY_SOURCE = (
    tuple(Channel(lead, Kind.ECG, 500.0, "mV") for lead in TWELVE_LEADS),
    (Channel("II", Kind.ECG, 250.0, "mV"), *(Channel(k, k, 250.0, "") for k in (Kind.PLETH, Kind.ABP, Kind.RESP))),
    tuple(Channel(kind, kind, 4.0, "") for kind in (Kind.FHR, Kind.MHR, Kind.TOCO)),
)


def warm_up(names: Sequence[str]) -> None:
    """Compile or load these analyses, without those that they depend on."""
    for analysis in (ANALYSES[name] for name in names):
        for channels in ANY_SOURCE:
            context = Context(channels=channels, limits=AlarmSettings().limits, settings=analysis.settings({}))
            for stage in analysis.stages(context) if context.of_kind(*analysis.kinds) else ():
                stage.warm_up()


@contextlib.contextmanager
def with_help(names: Sequence[str]) -> Iterator[None]:
    """For work that goes through these analyses in order. If it has to compile, a second process begins at the end.

    They meet in the cache, so nothing depends on that process.
    """
    from numba.core import event

    command = [sys.executable, "-P", "-m", __name__, *names[:0:-1]]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    helpers: list[subprocess.Popen[bytes]] = []

    class Listener(event.Listener):
        wanted = len(names) > 1 and cores > 1

        def on_start(self, _: Any) -> None:
            with contextlib.suppress(OSError):
                if self.wanted:
                    self.wanted, quiet = False, subprocess.DEVNULL
                    helpers.append(subprocess.Popen(command, stdin=quiet, stdout=quiet, stderr=quiet, env=environment))

        def on_end(self, _: Any) -> None:
            pass

    try:
        with event.install_listener("numba:compile", Listener()):
            yield
    finally:
        for helper in helpers:
            helper.kill()
            helper.wait()


if __name__ == "__main__":
    warm_up(sys.argv[1:])
