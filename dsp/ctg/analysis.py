"""The analysis `ctg`: every fetal channel of a bed, with the mother's rate and the contractions that they share."""

import math

import numpy as np
from msgspec import structs

from dsp.blocks import INSTANT_S, Block, Kind
from dsp.ctg import marks
from dsp.ctg.contractions import Contractions
from dsp.ctg.fetus import Fetus
from dsp.ctg.settings import Settings
from dsp.ctg.toco import TocoWatch
from dsp.ctg.trace import RATE_HZ, Grid
from dsp.stage import Context, Finding, Flag, Span, Stage

__all__ = ["Settings", "stages"]

_MMHG_PER_KPA = 7.5


class Labour(Stage):
    def __init__(self, context: Context) -> None:
        settings: Settings = context.settings or Settings()
        fetal, mother, toco = (context.of_kind(kind) for kind in (Kind.FHR, Kind.MHR, Kind.TOCO))
        self._context, self._channels = context, (*fetal, *mother[:1], *toco[:1])
        self._now_s = math.ceil(context.start_s)
        self._grid = Grid(self._channels, self._now_s)
        self._mother_column = len(fetal) if mother else -1
        in_kpa = toco and toco[0].unit.lower() == "kpa"
        least_rise = settings.contraction_rise / (_MMHG_PER_KPA if in_kpa else 1)
        self._toco = TocoWatch(least_rise, self._now_s) if toco else None
        self._contractions = Contractions(least_rise, self._toco, self._now_s)
        shared = settings, context.patient.weeks, context.limits, self._contractions, self._now_s
        self._fetuses = [Fetus(channel.name if len(fetal) > 1 else None, *shared) for channel in fetal]
        self._tachysystole, self._toco_lost = Flag("tachysystole"), Flag("toco_lost")

    def warm_up(self) -> None:
        spare = Labour(structs.replace(self._context, start_s=0.0))
        channels = tuple(structs.replace(channel, rate_hz=float(RATE_HZ)) for channel in self._channels)
        spare._grid = Grid(channels, 0)
        spare.feed(Span([Block(channels, 0, np.full((61 * RATE_HZ, len(channels)), 140.0))], 61.0))
        trace = spare._fetuses[0].trace
        marks.maternal_runs(trace.slow, 0, trace.n)

    def feed(self, span: Span) -> list[Finding]:
        self._grid.add(span)
        return self._run(int(span.end_s - INSTANT_S) - self._now_s)

    def finish(self, span: Span) -> list[Finding]:
        out = self._run(int(span.end_s + INSTANT_S) - self._now_s)
        for fetus in self._fetuses:
            out += fetus.finish(span.end_s)
        return out

    def _run(self, count: int) -> list[Finding]:
        out: list[Finding] = []
        if count <= 0:
            return out
        seconds, fetuses = self._grid.take(count), self._fetuses
        for second, toco in zip(seconds, seconds[:, -1, -1].tolist(), strict=True):
            self._now_s += 1
            if self._toco:
                out += self._read_toco(self._toco, toco, float(self._now_s))
            for k, fetus in enumerate(fetuses):
                # A twin monitor sends both channels for one baby too. While none has a rate, the first stands for all.
                expected = k == 0 and not any(other.in_use for other in fetuses[1:])
                fetus.add(second, k, self._mother_column, expected, out)
            if self._now_s % 5 == 0:
                for k, fetus in enumerate(fetuses):
                    out += fetus.check_source(fetuses[:k])
            if self._now_s % 60 == 0:
                self._count_contractions(float(self._now_s), out)
        return out

    def _read_toco(self, watch: TocoWatch, toco: float, now_s: float) -> list[Finding]:
        watch.add(toco, self._context.limits["toco_lost"], now_s)
        lost = self._toco_lost.set(watch.lost, now_s, watch.still_since_s, seconds=now_s - watch.still_since_s)
        return [*self._contractions.add(toco, watch.missing_s, now_s), *lost]

    def _count_contractions(self, now_s: float, out: list[Finding]) -> None:
        """FIGO 2015: too many in two periods of ten minutes running, or on average over thirty."""
        most = self._context.limits["tachysystole"]["per_10min"]
        counts = [self._contractions.count(now_s - 600 * (k + 1), now_s - 600 * k) for k in range(3)]
        present = min(counts[:2]) > most or sum(counts) > 3 * most
        out += self._tachysystole.set(present, now_s, per_10min=counts[::-1], limit_per_10min=most)


def stages(context: Context) -> list[Stage]:
    return [Labour(context)]
