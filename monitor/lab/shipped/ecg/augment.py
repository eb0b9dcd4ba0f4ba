"""Training excerpts: real ECGs with other leads, speeds, rhythms and faults than they were recorded with."""

from pathlib import Path

import numpy as np
from msgspec import Struct

from dsp.blocks import Array
from monitor.lab.shipped.ecg.corpus import FIBRILLATION, RESTING, Record, records
from simulators.nuisances import Random, log_uniform

# The first channel of each noise record is kept for testing up to here.
NOISE_TEST_S = 540
_STRETCHES = (0.7, 0.78, 0.85, 0.92, 1.0, 1.0, 1.0, 1.08, 1.17, 1.28)


class Excerpt(Struct):
    samples: Array
    rate_hz: float
    beats_s: Array
    labels: Array
    unknown: list[tuple[float, float]]  # stretches that say nothing about beats
    spikes_s: Array | None = None  # pacing spikes, where it is known that there are no others
    paced: bool = False  # whether the monitor is told of a pacemaker
    calibrated: bool = True

    @property
    def times_s(self) -> Array:
        return np.arange(len(self.samples)) / self.rate_hz

    def sizes(self) -> Array:
        """Each lead's usual QRS span."""
        rows = (self.beats_s[:40, None] * self.rate_hz + np.arange(-0.06 * self.rate_hz, 0.06 * self.rate_hz)).astype(
            int
        )
        if not len(rows):
            return np.ptp(self.samples, axis=0) + 0.01
        return np.median(np.ptp(self.samples[np.clip(rows, 0, len(self.samples) - 1)], axis=1), axis=0) + 0.01


def cut(record: Record, random: Random, seconds: float, leads: int, start_s: float | None = None) -> Excerpt:
    """A stretch at another speed, on leads mixed from the record's own."""
    if start_s is None:
        start_s = random.uniform(0, max(record.duration_s - seconds, 0))
    first = int(start_s * record.rate_hz)
    x = record.samples[first : first + int(seconds * record.rate_hz), : 12 if record.database in RESTING else 2]
    x = np.nan_to_num(x - np.nan_to_num(x[:: len(x) // 50 + 1]).mean(axis=0))
    own = random.permutation(x.shape[1]) if random.random() < 0.7 else np.arange(x.shape[1])
    mix = np.eye(x.shape[1])[:, np.resize(own, leads)]
    for lead in range(leads):
        if x.shape[1] == 2 and (lead > 1 or random.random() < 0.4):
            angle = random.uniform(0, np.pi)
            mix[:, lead] = np.cos(angle), np.sin(angle)
    mix *= random.choice([-1, 1], leads) * np.exp(random.normal(0, 0.35, leads))
    stretch, start_s = random.choice(_STRETCHES), first / record.rate_hz
    inside = (record.beats_s >= start_s) & (record.beats_s < start_s + len(x) / record.rate_hz)
    unknown = [((a - start_s) * stretch, (b - start_s) * stretch) for a, b in record.spans(*FIBRILLATION, "(unknown")]
    beats_s = (record.beats_s[inside] - start_s) * stretch
    return Excerpt(x @ mix, record.rate_hz / stretch, beats_s, record.labels[inside], unknown)


def looped(excerpt: Excerpt, seconds: float) -> Excerpt:
    """The whole cycles of a short record, repeated."""
    whole = excerpt.beats_s > 0.1
    rate_hz, beats_s = excerpt.rate_hz, excerpt.beats_s[whole]
    first, last = (int((t - 0.06) * rate_hz) for t in (beats_s[0], beats_s[-1]))
    x = excerpt.samples[first:last]
    x = x - np.linspace(x[0], excerpt.samples[last], len(x))
    copies = int(seconds * rate_hz / len(x)) + 1
    beats_s = (beats_s[:-1] + (np.arange(copies)[:, None] * len(x) - first) / rate_hz).ravel()
    skip = int(0.45 * rate_hz)
    labels = np.tile(excerpt.labels[whole][:-1], copies)
    return Excerpt(np.tile(x, (copies, 1))[skip:], rate_hz, beats_s[1:] - skip / rate_hz, labels[1:], [])


def retimed(excerpt: Excerpt, random: Random) -> Excerpt:
    """The same beats in stretches of another rhythm: very fast, very slow, blocked, or none at all."""
    rate_hz, source = excerpt.rate_hz, excerpt.samples
    usable = np.flatnonzero((excerpt.beats_s > 0.5) & (excerpt.beats_s < len(source) / rate_hz - 0.7))[1:-1]
    if len(usable) < 5 or excerpt.unknown:
        return excerpt
    out, beats, t, k = np.zeros_like(source), [], 0.6, 0
    end_s, p_s = len(source) / rate_hz - 0.7, t
    modes = ["fast", "fast", "slow", "none", "standstill", "block", "block", "escape", "escape", "uneven"]
    mode, p_gain = "same" if random.random() < 0.5 else random.choice(modes), log_uniform(random, 0.8, 1.7)
    while t < end_s:
        until_s = t + random.uniform(6, 18)
        fast_s, slow_s, uneven = (
            log_uniform(random, 0.195, 0.45),
            log_uniform(random, 1.2, 4),
            random.choice([0.01, 0.2]),
        )
        ratio, escape_s = random.integers(2, 5), t + random.uniform(0, 1.5)
        while t < min(until_s, end_s):
            j, k = usable[k % len(usable)], k + 1
            before_s, after_s = np.diff(excerpt.beats_s[j - 1 : j + 2])
            rr_s = {"fast": fast_s, "slow": slow_s}.get(mode, after_s)
            rr_s = max(rr_s * np.exp(random.normal(0, uneven)), 0.195) if mode in ("fast", "slow") else rr_s
            rr_s = log_uniform(random, 0.3, 1.3) if mode == "uneven" else rr_s
            left_s, right_s = min(0.3, 0.38 * before_s, 0.5 * rr_s), min(0.55, 0.65 * after_s, 0.65 * rr_s)
            dropped = (
                mode in ("none", "standstill") or (mode == "block" and k % ratio) or (mode == "escape" and t < escape_s)
            )
            if dropped:
                right_s = -0.075  # the P wave alone
            if mode != "none" and left_s + right_s > 0.1 and (not dropped or excerpt.labels[j] == "N"):
                rows = np.arange(-int(left_s * rate_hz), int(right_s * rate_hz))
                piece = source[int(excerpt.beats_s[j] * rate_hz) + rows]
                piece = piece - np.linspace(piece[:3].mean(axis=0), piece[-3:].mean(axis=0), len(piece))
                edge = np.minimum(np.arange(len(rows)), np.arange(len(rows))[::-1]) / (0.03 * rate_hz)
                out[int(t * rate_hz) + rows] += piece * np.minimum(edge, 1)[:, None] * (p_gain if dropped else 1)
                if not dropped:
                    beats.append((t, excerpt.labels[j]))
            if mode == "escape":  # complete block: the P waves keep their own pace, and so do the beats
                p_s += after_s * (dropped or p_s < t + 0.25)
                escape_s += 0 if dropped else slow_s
                t = max(min(p_s, escape_s), t + 1e-3)
            else:
                t = p_s = t + rr_s
        mode = "same" if mode != "same" and random.random() < 0.6 else random.choice(modes)
    out += random.standard_normal(out.shape) * log_uniform(random, 0.002, 0.03)
    return Excerpt(out, rate_hz, np.array([t for t, _ in beats]), np.array([label for _, label in beats], "U1"), [])


def dwarf_some(excerpt: Excerpt, random: Random) -> None:
    """Shrink every second or third beat, and maybe turn it over: small beats between large ones are beats still."""
    if len(excerpt.beats_s) < 4:
        return
    k, period = np.arange(len(excerpt.beats_s)), random.choice([2, 2, 2, 3])
    small = (k % period == random.integers(period)) & (excerpt.beats_s > random.uniform(-40, 30))
    if (excerpt.labels == "V").mean() > 0.2:
        small = excerpt.labels != "V"
    edges_s = excerpt.beats_s[:-1] + 0.68 * np.diff(excerpt.beats_s)
    share = np.interp(
        excerpt.times_s, np.c_[edges_s - 0.03, edges_s + 0.03].ravel(), np.c_[small[:-1], small[1:]].ravel()
    )
    for column, size in zip(excerpt.samples.T, excerpt.sizes(), strict=True):
        baseline = np.interp(excerpt.times_s, edges_s, column[(edges_s * excerpt.rate_hz).astype(int)])
        gain = log_uniform(random, min(max(0.22, 0.2 / size), 0.6), 0.6) * random.choice([-1, 1])
        column += share * (gain - 1) * (column - baseline)


def hasten_some(excerpt: Excerpt, random: Random) -> None:
    """Make atrial premature beats of normal ones: sooner, after another P wave, and often with a longer pause."""
    x, rate_hz, old_s, labels = excerpt.samples, excerpt.rate_hz, excerpt.beats_s, excerpt.labels
    rr_s = np.diff(old_s)
    if len(rr_s) < 12 or excerpt.unknown or np.median(np.abs(np.diff(rr_s))) > 0.06 * np.median(rr_s):
        return
    share, early = log_uniform(random, 0.03, 0.35), random.uniform(0.58, 0.85)
    p_gains = random.normal(0.2, 0.8, (x.shape[1],))
    if early < 0.72 and random.random() < 0.3:
        p_gains = np.ones_like(p_gains)  # a focus beside the sinus node leaves the P wave as it was
    pause, runs = random.uniform(1.0, 1.25), random.choice([0, 0, 0.3, 0.7])
    edges = ((old_s - 0.26) * rate_hz).astype(int)
    out, new_s, hastened = np.zeros((2 * len(x), x.shape[1])), old_s.copy(), False
    for k in range(1, len(old_s) - 1):
        after = hastened
        hastened = labels[k] == "N" and labels[k - 1] in "NS" and k > 4 and random.random() < (runs if after else share)
        new_s[k] = new_s[k - 1] + rr_s[k - 1] * (early + random.normal(0, 0.03) if hastened else pause if after else 1)
        if edges[k] >= 0 and edges[k + 1] > edges[k]:
            cycle = x[edges[k] : edges[k + 1]] - np.linspace(x[edges[k]], x[edges[k + 1]], edges[k + 1] - edges[k])
            if hastened:
                labels[k], p_wave = "S", cycle[: int(0.19 * rate_hz)]
                p_wave += (p_gains - 1) * (p_wave - np.linspace(p_wave[0], p_wave[-1], len(p_wave)))
            room = out[max(edges[k] + round((new_s[k] - old_s[k]) * rate_hz), 0) :][: len(cycle)]
            room += cycle[: len(room)]
    excerpt.samples, excerpt.beats_s, excerpt.labels = out[: int(new_s[-2] * rate_hz)], new_s[1:-2], labels[1:-2]


def drown(excerpt: Excerpt, noises: "Noises", random: Random) -> None:
    """Put noise alone in place of a stretch. Without such stretches the judge learns to guess beats by the rhythm."""
    x, sizes = excerpt.samples, excerpt.sizes()
    first = int(max(random.uniform(-0.15, 0.8), 0) * len(x))
    n = min(int(random.uniform(3, 25) * excerpt.rate_hz), len(x) - first)
    size, white = log_uniform(random, 0.03, 2), random.random() < 0.4
    for lead in range(x.shape[1]):
        noise = random.standard_normal(n) if white else noises.draw(random, n, excerpt.rate_hz, tremor=0)
        x[first : first + n, lead] = x[first, lead] + noise * size * sizes[lead]
    start_s, end_s = first / excerpt.rate_hz, (first + n) / excerpt.rate_hz
    keep = (excerpt.beats_s < start_s) | (excerpt.beats_s > end_s)
    excerpt.beats_s, excerpt.labels = excerpt.beats_s[keep], excerpt.labels[keep]


def hurried(excerpt: Excerpt, random: Random) -> Excerpt:
    """A supraventricular tachycardia made of one of the excerpt's beats, whose T wave comes sooner at that rate."""
    rate_hz, n = excerpt.rate_hz, len(excerpt.samples)
    usable = excerpt.beats_s[(excerpt.beats_s > 0.3) & (excerpt.beats_s < n / rate_hz - 0.5) & (excerpt.labels == "N")]
    if not len(usable):
        return excerpt
    rr_s, uneven = log_uniform(random, 0.24, 0.55), random.choice([0.01, 0.18])
    beats_s = np.cumsum(rr_s * np.exp(random.normal(0, uneven, int(2 * n / rate_hz / rr_s)))) - 2 * rr_s
    lags_s = np.arange(-0.3 * rr_s, 0.8 * rr_s, 1 / rate_hz)
    source_s = np.interp(lags_s, [lags_s[0], -0.06, 0.07, lags_s[-1]], [-0.2, -0.06, 0.07, 0.45]) + random.choice(
        usable
    )
    piece = excerpt.samples[(source_s * rate_hz).astype(int)]
    piece, out = piece - np.linspace(piece[0], piece[-1], len(piece)), np.zeros((n + 4 * len(piece), piece.shape[1]))
    for first in (beats_s[beats_s < n / rate_hz] * rate_hz).astype(int) + 2 * len(piece):
        out[max(first, 0) :][: len(piece)] += piece * random.normal(1, 0.04)
    out = out[2 * len(piece) :][:n] + 0.008 * random.standard_normal((n, piece.shape[1]))
    beats_s = beats_s - lags_s[0]
    beats_s = beats_s[(beats_s > 0) & (beats_s < n / rate_hz)]
    return Excerpt(out, rate_hz, beats_s, np.full(len(beats_s), "N"), [])


def add_tall_t_waves(excerpt: Excerpt, random: Random) -> None:
    intervals_s = np.diff(excerpt.beats_s, append=np.inf)
    lag_s, width_s = random.uniform(0.2, 0.36), random.uniform(0.03, 0.065)
    marks = np.zeros(len(excerpt.samples) + int(excerpt.rate_hz))
    marks[((excerpt.beats_s[intervals_s > lag_s + 0.15] + lag_s) * excerpt.rate_hz).astype(int)] = 1
    bell = np.exp(
        -0.5 * (np.arange(-int(0.2 * excerpt.rate_hz), int(0.2 * excerpt.rate_hz)) / excerpt.rate_hz / width_s) ** 2
    )
    heights = excerpt.sizes() * random.uniform(0.3, 1.3) * random.choice([-1, 1], excerpt.samples.shape[1])
    if random.random() < 0.3:  # a T wave that swings both ways
        bell = np.gradient(bell) / np.abs(np.gradient(bell)).max() / 2
    excerpt.samples += np.convolve(marks, bell, "same")[: len(excerpt.samples), None] * heights


def add_pacing_spikes(excerpt: Excerpt, random: Random) -> None:
    """Spikes before the beats, and at a steady rate where there are none."""
    steady_s = np.arange(random.random(), len(excerpt.samples) / excerpt.rate_hz, random.uniform(0.6, 1.1))
    if len(excerpt.beats_s) and random.random() < 0.6:
        alone = np.abs(steady_s[:, None] - excerpt.beats_s).min(axis=1) > 0.7
        steady_s = np.r_[steady_s[alone], excerpt.beats_s - random.choice([0.05, 0.07, 0.18, 0.22])]
    rows = np.clip(steady_s * excerpt.rate_hz, 0, len(excerpt.samples) - 5).astype(int)
    excerpt.spikes_s, excerpt.paced = np.sort(rows / excerpt.rate_hz), random.random() < 0.6
    heights = excerpt.sizes() * log_uniform(random, 0.4, 5) * random.choice([-1, 1], excerpt.samples.shape[1])
    lags_s = np.arange(-0.06, 0.06, 1 / excerpt.rate_hz)
    # A monitor's own filters leave a spike ringing.
    ringing = np.exp(-np.abs(lags_s) / random.uniform(0.01, 0.03)) * np.cos(
        random.uniform(230, 380) * lags_s + random.uniform(0, 6)
    )
    for k, share in enumerate(
        [(1.0,), (1.0, 0.4), (1.0, -0.5), (0.3, 1.0, -0.3, -0.1), ringing, ringing][random.integers(6)]
    ):
        excerpt.samples[np.minimum(rows + k, len(excerpt.samples) - 1)] += share * heights


class Noises:
    """Recorded electrode motion, muscle noise and wander, and made-up faults. Each has about unit power."""

    def __init__(self, data: Path) -> None:
        self._recorded = {
            record.name: (record.samples[:, 1], record.samples[int(NOISE_TEST_S * record.rate_hz) :, 0])
            for record in records(data, "nstdb-noise")
        }

    def draw(self, random: Random, n: int, rate_hz: float, tremor: float = 0.025) -> Array:
        shares = {"em": 0.51 - tremor, "ma": 0.25, "bw": 0.05, "white": 0.08, "bumps": 0.11, "tremor": tremor}
        kind = random.choice(list(shares), p=list(shares.values()))
        times_s = np.arange(n) / rate_hz
        if kind in self._recorded:
            source = self._recorded[kind][random.integers(2)]
            step = 360 * log_uniform(random, 0.75, 1.4) * random.choice([-1, 1], p=[0.2, 0.8])
            rows = np.abs(
                (random.uniform(0, 2 * len(source)) + times_s * step) % (2 * len(source) - 4) - len(source) + 2
            )
            whole = rows.astype(int)
            noise = source[whole] + (rows - whole) * (source[whole + 1] - source[whole])
        elif kind == "tremor":
            hz = log_uniform(random, 1.5, 12)
            knots = np.arange(0, times_s[-1] + 1, 0.7)
            phase = hz * times_s + np.interp(times_s, knots, random.normal(0, 0.25, len(knots)))
            noise = np.sin(2 * np.pi * phase) + random.uniform(0, 0.5) * np.sin(
                4 * np.pi * phase + random.uniform(0, 6)
            )
            noise *= np.interp(times_s, knots, random.uniform(0.5, 1, len(knots)))
        else:
            noise = random.standard_normal(n)
            if kind == "bumps":
                noise *= random.random(n) < log_uniform(random, 0.5, 10) / rate_hz
            decay = np.exp(-np.arange(int(0.5 * rate_hz)) / rate_hz / log_uniform(random, 0.001, 0.2))
            noise = np.convolve(noise, decay)[:n]
        seconds = noise[: n // int(rate_hz) * int(rate_hz)].reshape(-1, int(rate_hz))
        power = seconds.var(axis=1).mean() if len(seconds) else noise.var()
        return np.asarray((noise - noise.mean()) * random.choice([-1, 1]) / np.sqrt(power + 1e-9))

    def disturb(self, excerpt: Excerpt, random: Random, harsh: float = 1.0) -> None:
        """Noise, changes of gain and lost leads. Where no lead is left readable, nothing counts as a beat."""
        x, rate_hz, sizes = excerpt.samples, excerpt.rate_hz, excerpt.sizes()
        n, leads = x.shape
        buried = np.zeros((n, leads), bool)

        def stretch(least_s: float, most_s: float) -> slice:
            first = int(max(random.uniform(-0.05, 0.95), 0) * n)
            return slice(first, min(first + int(log_uniform(random, least_s, most_s) * rate_hz), n))

        together = stretch(2, 20)
        if random.random() < 0.15 * harsh:  # electrodes that have just been put on settle
            rows = slice(0, min(int(random.uniform(0.6, 4) * rate_hz), n))
            fading = np.linspace(1, 0, rows.stop) ** 2 * log_uniform(random, 1.5, 10)
            for lead in range(leads):
                x[rows, lead] += self.draw(random, rows.stop, rate_hz, tremor=0) * fading * sizes[lead]
            buried[rows] |= fading[:, None] > 1.5
        for lead in range(leads):
            size = sizes[lead] / np.sqrt(8)
            if random.random() < 0.5 * harsh:
                x[:, lead] += self.draw(random, n, rate_hz) * size * 10 ** (-random.uniform(1, 20) / 20)
            for _ in range(random.poisson(0.6 * harsh)):
                rows, snr_db = together if random.random() < 0.4 else stretch(0.7, 20), random.uniform(-26, 8)
                x[rows, lead] += self.draw(random, rows.stop - rows.start, rate_hz) * size * 10 ** (-snr_db / 20)
                buried[rows, lead] |= snr_db < -13
            if random.random() < 0.25 * harsh:
                x[stretch(10, 100), lead] *= log_uniform(random, max(0.12, min(0.15 / sizes[lead], 1)), 4)
            if random.random() < (0.25 if leads > 1 else 0.12) * harsh:
                rows = stretch(0.1, 100 if leads > 1 else 15)
                rest = random.choice([np.nan, 0, 0.003, 0.015]) * random.standard_normal(rows.stop - rows.start)
                x[rows, lead] = x[rows.start, lead] * random.integers(2) + rest
                buried[rows, lead] = True
        rows = np.minimum(excerpt.beats_s * rate_hz, n - 1).astype(int)
        keep = ~buried[rows].all(axis=1)
        excerpt.beats_s, excerpt.labels = excerpt.beats_s[keep], excerpt.labels[keep]
