"""Trains the networks that judge and label beats.

The judge's features depend on its own earlier decisions, so it learns in rounds: each runs the detector as it stands
on new excerpts, and adds what it saw, with the right answers, to the training set.
"""

from collections.abc import Iterator, Sequence

import numpy as np
import torch
from torch.nn import functional

from dsp.blocks import Array
from dsp.ecg import detector, nets
from dsp.ecg.beats import Detector
from dsp.ecg.candidates import PROMINENCE
from dsp.ecg.front import TICK_HZ
from dsp.ecg.labels import WAVES
from dsp.ecg.state import CANDIDATE_FEATURES, LABEL_FEATURES
from monitor.lab.scoring import nearest, within
from monitor.lab.shipped.ecg import augment
from monitor.lab.shipped.ecg.augment import Excerpt, Noises, Random
from monitor.lab.shipped.ecg.corpus import Record
from monitor.lab.shipped.ecg.fitting import AcrossLeads, fit
from monitor.lab.shipped.ecg.runs import Runs

_SHARES = {"mitdb": 0.5, "ludb": 0.11, "cudb": 0.06, "vfdb": 0.06, "challenge-2015": 0.25, "synthetic": 0.02}
_EXCERPT_S = 60.0
NO_LABELLER = np.zeros(nets.size(LABEL_FEATURES), np.float32)


def run(excerpt: Excerpt, judge: Array, labeller: Array = NO_LABELLER, calibrated: bool = True) -> tuple[Array, ...]:
    """The detector's beat rows, and its traces of candidates and of labels."""
    found = Detector(excerpt.rate_hz, [calibrated] * excerpt.samples.shape[1], judge, labeller)
    first, ticks = found.condition(0, np.ascontiguousarray(excerpt.samples, float))
    judged, labelled = (
        np.empty((len(ticks) // 4, detector.TRACE_HEAD + nets.MAX_LEADS * n), np.float32)
        for n in (CANDIDATE_FEATURES, LABEL_FEATURES)
    )
    beats, _, n = found.run(first, ticks, judged, labelled)
    return beats, judged[:n], labelled[: len(beats)]


def draw(records: Sequence[Record], random: Random, count: int) -> Iterator[tuple[Record, Excerpt]]:
    groups = {name: group for name in _SHARES if (group := [r for r in records if r.database == name])}
    shares = np.array([_SHARES[name] for name in groups])
    for name in random.choice(list(groups), count, p=shares / shares.sum()):
        record = groups[name][random.integers(len(groups[name]))]
        leads = 1 if name == "cudb" else random.choice([1, 2, 3], p=[0.55, 0.4, 0.05])
        odd_s = record.beats_s[np.isin(record.labels, ["V", "F", "S"])]
        start_s = (
            max(random.choice(odd_s) - random.uniform(0, 55), 0) if len(odd_s) > 8 and random.random() < 0.5 else None
        )
        excerpt = augment.cut(record, random, _EXCERPT_S, leads, start_s)
        if name == "ludb":
            excerpt = augment.looped(excerpt, _EXCERPT_S / 2)
        yield record, excerpt


def _candidates(records: Sequence[Record], noises: Noises, judge: Array, random: Random, count: int) -> Array:
    """Trace rows, with the right answer in place of the position and a weight in place of the logit."""
    kept, runs = [], Runs(records)
    # Where a model gave the labels, it will have missed beats of a true alarm's rhythm.
    trusted = [
        r for r in records if r.database != "vfdb" and not (r.alarm and r.alarm[1] and r.alarm[0] != "Tachycardia")
    ]
    for _, excerpt in draw(trusted, random, count):
        if random.random() < 0.28:
            runs.scatter(excerpt, random)
        elif random.random() < 0.33:
            excerpt = augment.retimed(excerpt, random)
        elif random.random() < 0.03:
            excerpt = augment.hurried(excerpt, random)
        elif random.random() < 0.25:
            augment.dwarf_some(excerpt, random)
        if random.random() < 0.08 and len(excerpt.beats_s):
            augment.add_tall_t_waves(excerpt, random)
        if random.random() < 0.06:
            augment.add_pacing_spikes(excerpt, random)
        if random.random() < 0.14:
            augment.drown(excerpt, noises, random)
        if random.random() < 0.7:
            noises.disturb(excerpt, random)
        beats, rows, _ = run(excerpt, judge, calibrated=random.random() < 0.85)
        times_s, found_s = rows[:, 0] / TICK_HZ, beats[:, detector.POSITION] / TICK_HZ
        k, off_s = nearest(times_s, excerpt.beats_s)
        beat_s = times_s - off_s
        previous_s = np.r_[-1e9, found_s][np.searchsorted(found_s, times_s - 0.08)]
        taken = np.abs(previous_s - beat_s) < 0.14
        bettered = np.abs(nearest(beat_s, times_s)[1]) < np.abs(off_s) - 0.03
        truth = ~taken & (np.abs(off_s) < 0.14) & ((off_s > -0.07) | ~bettered)
        # A fast run is a sine wave, whose beats may be counted at any phase.
        rr_s, ventricular = np.r_[np.diff(excerpt.beats_s, prepend=-9), 9][k], np.r_[excerpt.labels == "V", False][k]
        racing = (
            ventricular & (rr_s < 0.4) & np.r_[False, excerpt.labels == "V", False][k] & (np.abs(off_s) < 0.55 * rr_s)
        )
        truth = np.where(racing & (off_s < 0.14), times_s - previous_s > 0.72 * rr_s, truth)
        doubt = np.abs(truth - 1 / (1 + np.exp(-np.clip(rows[:, 4], -30, 30))))
        chance = np.clip(8 * doubt, 0.1, 1)  # most candidates are easy, and teach little
        keep = (random.random(len(rows)) < chance) & ~within(times_s, excerpt.unknown, 0.3, 0.3)
        rows[:, 0], rows[:, 4] = truth, chance**-0.5 * np.where(truth & ventricular, 1.5, 1)
        kept.append(_packed(rows[keep]))
    return np.concatenate(kept)


def _packed(rows: Array) -> Array:
    """Half precision, and zeros for the leads that were not used."""
    features = rows[:, detector.TRACE_HEAD :].reshape(
        len(rows), nets.MAX_LEADS, (rows.shape[1] - detector.TRACE_HEAD) // nets.MAX_LEADS
    )
    packed = np.where(rows[:, 1 : 1 + nets.MAX_LEADS, None] > 0, features, 0).reshape(
        len(rows), features.shape[1] * features.shape[2]
    )
    return torch.from_numpy(np.c_[rows[:, : detector.TRACE_HEAD], packed]).half().numpy()


def crude_judge() -> Array:
    """A network that takes any candidate with half the envelope of the largest one near it."""
    net = AcrossLeads(CANDIDATE_FEATURES)
    state = {name: torch.zeros_like(value) for name, value in net.state_dict().items()}
    for k, (source, gain) in enumerate([(PROMINENCE, 1), (0, 1), (0, 1), (0, 16)]):
        state[f"layers.{k}.weight"][0, source] = gain
    state["layers.3.bias"][0] = -8
    net.load_state_dict(state)
    return net.weights()


def train_judge(
    records: Sequence[Record],
    noises: Noises,
    rounds: Sequence[tuple[int, int]],
) -> Array:
    """Each round is a number of excerpts and of training steps."""
    torch.manual_seed(0)
    random, net, weights = np.random.default_rng(0), AcrossLeads(CANDIDATE_FEATURES), crude_judge()
    seen: list[Array] = []
    for count, steps in rounds:
        seen.append(_candidates(records, noises, weights, random, count))
        table = torch.from_numpy(np.concatenate(seen))

        def loss(chosen: torch.Tensor, table: torch.Tensor = table) -> torch.Tensor:
            rows = table[chosen]
            return functional.binary_cross_entropy_with_logits(net(rows)[:, 0], rows[:, 0].float(), rows[:, 4].float())

        fit(net, loss, len(table), steps=steps)
        weights = net.weights()
    return weights


def label_rows(records: Sequence[Record], noises: Noises, judge: Array, count: int) -> Array:
    """Trace rows with the class in place of the position. Paced beats and artefacts count as N: neither is ectopic."""
    random, kept, runs = np.random.default_rng(1), [], Runs(records)
    for record, excerpt in draw([r for r in records if r.database != "cudb"], random, count):
        if random.random() < 0.35:
            runs.scatter(excerpt, random)
        if random.random() < 0.12 and len(excerpt.beats_s):  # another lead is chosen, or the patient turns over
            row, leads = random.integers(len(excerpt.samples)), excerpt.samples.shape[1]
            excerpt.samples[row:] = excerpt.samples[row:] @ random.normal(0, 0.9, (leads, leads))
        if random.random() < 0.5:
            noises.disturb(excerpt, random, 0.7)
        beats, _, rows = run(excerpt, judge, calibrated=random.random() < 0.85)
        times_s = beats[:, detector.POSITION] / TICK_HZ
        k, off_s = nearest(times_s, excerpt.beats_s)
        labels = np.where(np.abs(off_s) < 0.15, np.r_[excerpt.labels, ["N"]][k], "N")
        rows[:, 0] = sum(k * (labels == label) for k, label in enumerate("NSVF"))
        plain = (labels == "N") & (beats[:, detector.SIMILARITY] > 0.9)
        keep = (
            ~within(times_s, excerpt.unknown, 0.3, 0.3) & (labels != "?") & (~plain | (random.random(len(rows)) < 0.25))
        )
        rows[:, 4] = np.where(plain, 3, 1)
        if record.database == "ludb":
            keep &= (labels == "V") | (beats[:, detector.SIMILARITY] > 0.8)  # its own ectopic beats are labelled N
        kept.append(_packed(rows[keep]))
    return np.concatenate(kept)


def train_labeller(rows: Array, steps: int = 5000) -> Array:
    torch.manual_seed(1)
    net, table = AcrossLeads(LABEL_FEATURES, 0.15), torch.from_numpy(rows)

    def loss(chosen: torch.Tensor) -> torch.Tensor:
        batch = table[chosen].float()
        features = batch[:, detector.TRACE_HEAD :].view(len(batch), nets.MAX_LEADS, LABEL_FEATURES)
        # With so few patients the raw shapes could be learnt by heart, so half of the time they are hidden.
        features[:, :, :WAVES] *= torch.rand(len(batch), 1, 1) < 0.5
        return (functional.cross_entropy(net(batch), batch[:, 0].long(), reduction="none") * batch[:, 4]).mean()

    fit(net, loss, len(table), steps=steps, decay=0.3)
    return net.weights()
