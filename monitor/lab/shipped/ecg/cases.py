"""Cases of rhythm x nuisance x patient with recorded beats and fibrillation, and what a monitor must make of them."""

from collections.abc import Iterator, Sequence

import numpy as np

from dsp.blocks import Array
from monitor.lab.shipped.ecg.augment import Excerpt
from monitor.lab.shipped.ecg.corpus import FIBRILLATION, RESTING, Record
from monitor.lab.shipped.ecg.runs import LAGS_S as RUN_LAGS_S
from monitor.lab.shipped.ecg.runs import Runs
from simulators.arrests import KINDS, Case, make_case
from simulators.hearts import LAGS_S, LEADS, RHYTHMS, Heart, drawn_heart, recorded_heart
from simulators.nuisances import Random

HELD_OUT_KINDS = ("pump", "tapping", "rails")  # the twin never trains on these
_DRAWN_SHARE = 0.25
_LEAST_MV = 0.3


def _usual_beat(record: Record) -> Array | None:
    """The median of the normal beats that have room around them."""
    rr_s = np.diff(record.beats_s)
    times_s = record.beats_s[1:-1][(record.labels[1:-1] == "N") & (rr_s[:-1] > 0.7) & (rr_s[1:] > 0.7)][:60]
    if len(times_s) < 3:
        return None
    x = np.nan_to_num(record.samples[:, : 12 if record.database in RESTING else 2])
    rows = np.clip((times_s[:, None] + LAGS_S) * record.rate_hz, 0, len(x) - 2)
    whole, part = rows.astype(int), rows[..., None] % 1
    beats = x[whole] * (1 - part) + x[whole + 1] * part
    return np.asarray(np.median(beats - beats.mean(axis=1, keepdims=True), axis=0))


def _seen_on_three_leads(x: Array, random: Random) -> Array:
    if x.shape[1] >= LEADS:
        return x[:, random.permutation(x.shape[1])[:LEADS]]
    x = np.c_[x, x @ random.normal(0, 0.7, (x.shape[1], LEADS - x.shape[1]))]
    return x[:, np.r_[random.permutation(2), 2]] * random.choice([-1, 1], LEADS)


class Patients:
    def __init__(self, records: Sequence[Record]) -> None:
        names = ("mitdb", "svdb", "ludb", "ptb-xl-rhythm")
        beats = {name: [_usual_beat(r) for r in records if r.database == name] for name in names}
        self._beats = [usable for group in beats.values() if (usable := [b for b in group if b is not None])]
        self._fibrillation = [(r, a, b) for r in records for a, b in r.spans(*FIBRILLATION) if b - a > 45]
        self._runs = Runs(records)

    def _fibrillate(self, t: Array, random: Random) -> Array:
        record, start_s, _ = self._fibrillation[random.integers(len(self._fibrillation))]
        x = np.nan_to_num(record.samples[int((start_s + 2) * record.rate_hz) :][: int((t[-1] + 1) * record.rate_hz)])
        x = np.column_stack([np.interp(t * record.rate_hz, np.arange(len(x)), lead - lead.mean()) for lead in x.T])
        return _seen_on_three_leads(x if x.shape[1] > 1 else np.c_[x, np.roll(x, 6)], random)

    def draw(self, random: Random) -> Heart:
        heart = drawn_heart(random)
        if random.random() > _DRAWN_SHARE:
            group = self._beats[random.integers(len(self._beats))]
            own = recorded_heart(_seen_on_three_leads(group[random.integers(len(group))], random), random)
            heart = own if np.ptp(own.qrs_t[:, 0]) > _LEAST_MV else heart
            heart.fibrillation = self._fibrillate
        if random.random() < 0.5:
            wide = self._runs.complex(random, LEADS) * random.uniform(0.9, 2.8, LEADS)
            heart.wide = np.column_stack([np.interp(LAGS_S, RUN_LAGS_S, lead) for lead in wide.T])
        return heart

    def cases(self, random: Random, count: int, kinds: Sequence[str], rhythms: Sequence[str] = ()) -> Iterator[Case]:
        """With no nuisance, one or two."""
        for rhythm in random.choice(rhythms or list(RHYTHMS), count):
            chosen = random.choice(kinds, random.choice([0, 1, 2], p=[0.25, 0.55, 0.2]), replace=False)
            yield make_case(rhythm, chosen.tolist(), random, self.draw(random))


def training_kinds(hold_out: bool) -> list[str]:
    """Compressions are left out, since a network that learnt to pass over them would pass over slow VT."""
    return [kind for kind in KINDS if kind != "compressions" and not (hold_out and kind in HELD_OUT_KINDS)]


def as_excerpt(case: Case) -> Excerpt:
    end_s = len(case.samples) / case.rate_hz
    unknown = [(case.onset_s, end_s)] if case.rhythm == "vfib" else []
    shown = np.isfinite(case.samples[(case.beats_s * case.rate_hz).astype(int)]).any(axis=1)
    unknown += [(t + 0.2, t - 0.2) for t in case.beats_s[~shown]]  # spans are widened by 0.3 s where they are used
    beats_s, labels = case.beats_s[shown], case.labels[shown]
    return Excerpt(case.samples, case.rate_hz, beats_s, labels, unknown, case.spikes_s, case.paced, case.calibrated)
