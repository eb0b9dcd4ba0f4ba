"""Ventricular beats and runs, put into other patients' rhythms. The databases hold too few real runs to learn from."""

from collections.abc import Sequence

import numpy as np

from dsp.blocks import Array
from monitor.lab.shipped.ecg.augment import Excerpt
from monitor.lab.shipped.ecg.corpus import Record
from simulators.nuisances import Random, log_uniform

LAGS_S = np.arange(-0.16, 0.48, 0.004)


class Runs:
    def __init__(self, records: Sequence[Record]) -> None:
        self._patients: list[Array] = []
        for record in (r for r in records if r.database in ("mitdb", "svdb")):
            room = np.diff(record.beats_s, append=0) > 0.65
            times_s = record.beats_s[(record.labels == "V") & room & (record.beats_s > 1)]
            if len(times_s):
                rows = (times_s[:: len(times_s) // 60 + 1, None] + LAGS_S) * record.rate_hz
                whole, part = rows.astype(int), rows[..., None] % 1
                self._patients.append(record.samples[whole] * (1 - part) + record.samples[whole + 1] * part)

    def complex(self, random: Random, leads: int) -> Array:
        """One ventricular beat with a span of 1 on each lead: a recorded one seen from new sides, or a drawn one."""
        if random.random() < 0.55:
            beats = self._patients[random.integers(len(self._patients))]
            wave = beats[random.integers(len(beats))] @ random.normal(0, 1, (2, leads))
        else:
            centres_s = np.array(
                [-random.uniform(0.03, 0.07), 0, random.uniform(0.03, 0.09), random.uniform(0.2, 0.32)]
            )
            widths_s = np.r_[
                log_uniform(random, 0.018, 0.05) * random.uniform(0.6, 1.2, 3), random.uniform(0.045, 0.08)
            ]
            heights = random.normal([[0.0], [1.0], [0.1], [-0.4]], [[0.25], [0.15], [0.5], [0.18]], (4, leads))
            wave = np.exp(-0.5 * ((LAGS_S[:, None] - centres_s) / widths_s) ** 2) @ heights
            wave *= random.choice([-1, 1], leads)
        wave = wave - np.linspace(wave[0], wave[-1], len(wave))
        return np.asarray(wave / (np.ptp(wave, axis=0) + 1e-6))

    def insert(
        self, excerpt: Excerpt, random: Random, start_s: float, count: int, gain: float = 1.0
    ) -> tuple[float, float]:
        """Replace what follows the first beat after `start_s` by a run. Returns the run's first and last beat."""
        x, rate_hz, old_s = excerpt.samples, excerpt.rate_hz, excerpt.beats_s
        k, end_s = int(np.searchsorted(old_s, start_s)), len(x) / rate_hz
        if k >= len(old_s) - 1 or old_s[k] > end_s - 0.6:
            return end_s, end_s
        rr_s = log_uniform(random, 0.24, 0.6)
        intervals_s = np.maximum(rr_s * np.exp(random.normal(0, log_uniform(random, 0.01, 0.18), count)), 0.21)
        intervals_s[0] = max(random.uniform(0.5, 0.9) * min(old_s[k + 1] - old_s[k], 0.9), 0.3)
        new_s = old_s[k] + np.cumsum(intervals_s)
        resume = np.searchsorted(old_s, new_s[-1] + 0.6)
        first = int((new_s[0] - 0.14) * rate_hz)
        last = int((old_s[resume] - 0.25) * rate_hz) if resume < len(old_s) else len(x) - 1
        new_s = new_s[new_s < end_s]
        if not len(new_s) or last - first < 10:
            return end_s, end_s
        sizes = gain * np.sqrt(excerpt.sizes()) * np.exp(random.normal(0.15, 0.45) + random.normal(0, 0.35, x.shape[1]))
        grain = np.median(np.abs(np.diff(x[:2000], 2, axis=0)), axis=0) * random.uniform(0.4, 1.2)
        x[first:last] = np.linspace(x[first], x[last], last - first) + grain * random.standard_normal(
            x[first:last].shape
        )

        one, other = self.complex(random, x.shape[1]), self.complex(random, x.shape[1])
        varied, widening, blend = random.choice([0.05, 0.15, 0.5]), log_uniform(random, 0.95, 1.6) ** (count > 1), 0.0
        # The T wave comes sooner in a fast run, and the QRS does not narrow.
        tail_s = max(min(1.15 * rr_s, 0.48), 0.1 * widening + 0.12) if count > 1 else 0.48
        lags_s = np.interp(
            LAGS_S, [-0.16, -0.08, 0.08, 0.48], [-0.08 * widening - 0.07, -0.08 * widening, 0.08 * widening, tail_s]
        )
        for t in new_s:
            blend = np.clip(blend + random.normal(0, varied), -0.3, 1.2)
            wave = ((1 - blend) * one + blend * other) * sizes * np.exp(random.normal(0, 0.1))
            rows = np.arange(max(int((t + lags_s[0]) * rate_hz), 0), min(int((t + lags_s[-1]) * rate_hz), len(x)))
            for lead in range(x.shape[1]):
                x[rows, lead] += np.interp(rows / rate_hz - t, lags_s, wave[:, lead])
        excerpt.beats_s = np.r_[old_s[: k + 1], new_s, old_s[resume:]]
        excerpt.labels = np.r_[excerpt.labels[: k + 1], np.full(len(new_s), "V"), excerpt.labels[resume:]]
        return float(new_s[0]), float(new_s[-1])

    def _pattern(self, excerpt: Excerpt, random: Random) -> None:
        """Bigeminy or trigeminy of one shape, which may dwarf the patient's own beats, from the start or later."""
        period, start_s = random.choice([2, 2, 3]), random.uniform(-30, 30)
        seed, k = random.integers(2**32), int(np.searchsorted(excerpt.beats_s, start_s))
        excerpt.samples *= log_uniform(random, 0.25, 0.9)
        while k < len(excerpt.beats_s) - 2:
            self.insert(excerpt, np.random.default_rng(seed), excerpt.beats_s[k], 1, 1.5)
            k += period

    def scatter(self, excerpt: Excerpt, random: Random) -> None:
        """Single beats, couplets and runs all through an excerpt."""
        if random.random() < 0.22:
            return self._pattern(excerpt, random)
        t = random.uniform(3, 25)
        while t < len(excerpt.samples) / excerpt.rate_hz:
            count = random.choice(
                [1, 1, 1, 2, 3, 5, 6, 8, 12, 40], p=[0.2, 0.1, 0.1, 0.1, 0.1, 0.1, 0.1, 0.1, 0.07, 0.03]
            )
            t = self.insert(excerpt, random, t, count)[1] + random.uniform(3, 20)
