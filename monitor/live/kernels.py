"""Compiling or loading the analyses' kernels before a patient depends on them."""

import asyncio
import contextlib
import logging

from devices.source import Source
from dsp.errors import InputError
from dsp.stage import Condition
from monitor.bed import Bed
from monitor.config import BedConfig
from monitor.config.compiling import ANY_SOURCE
from monitor.live.live_bed import SILENT_BEATS, LiveBed

_log = logging.getLogger(__name__)


class Kernels:
    def __init__(self) -> None:
        self._warm: set[object] = set()
        self._turn = asyncio.Lock()

    def warm_up(self, bed: Bed) -> None:
        if _needs(bed) not in self._warm:
            bed.warm_up()
            self._warm.add(_needs(bed))

    def warm_up_for_senders(self, config: BedConfig) -> None:
        for channels in ANY_SOURCE:
            with contextlib.suppress(InputError):  # these settings are for other channels
                self.warm_up(Bed("any", Source("any", channels), config))

    async def ready(self, live: LiveBed) -> None:
        """For a bed that comes while the others run. If its patient has to wait, that is an alarm."""
        if _needs(live.bed) in self._warm:
            return
        message = "Not watched yet: the analyses are being prepared"
        waiting = Condition(
            code="stage_failed", at=0.0, present=True, channel="start", message=message, priority="high"
        )
        timer = asyncio.get_running_loop().call_later(SILENT_BEATS, live.tell, waiting)
        try:
            async with self._turn:
                await asyncio.to_thread(self.warm_up, live.bed)
        except Exception:  # the pipeline will meet the same fault, and raise an alarm
            _log.exception("the analyses of bed %s could not be prepared", live.bed.name)
        finally:
            timer.cancel()
        live.report("stage_failed", False, "start")


def _needs(bed: Bed) -> object:
    return bed.source.channels, *bed.analyses, repr(bed.config.analysis)
