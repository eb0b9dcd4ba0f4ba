"""Trains the networks that judge and label beats.

The judge's features depend on its own earlier decisions, so it learns in rounds: each runs the detector as it stands
on new excerpts, and adds what it saw, with the right answers, to the training set.
"""

from collections.abc import Iterator, Sequence

import numpy as np
import torch
from msgspec import Struct
from torch import Tensor
from torch.nn import functional

from dsp.blocks import Array
from dsp.ecg import detector, nets
from dsp.ecg.beats import Detector
from dsp.ecg.front import TICK_HZ
from dsp.ecg.inputs import CANDIDATE_FEATURES, LABEL_BLOCKS, LABEL_FEATURES, Candidate
from monitor.lab.scoring import nearest, within
from monitor.lab.shipped.ecg import augment
from monitor.lab.shipped.ecg.augment import Excerpt, Noises
from monitor.lab.shipped.ecg.cases import Patients, as_excerpt
from monitor.lab.shipped.ecg.corpus import RESTING, Record
from monitor.lab.shipped.ecg.fitting import AcrossLeads, fit
from monitor.lab.shipped.ecg.runs import Runs
from simulators.hearts import RHYTHMS
from simulators.nuisances import NUISANCES, ON_ONE_LEAD, Random

_SHARES = {
    "mitdb": 0.38, "svdb": 0.14, "ludb": 0.09, "ptb-xl-rhythm": 0.03, "cudb": 0.05, "vfdb": 0.05,
    "challenge-2015": 0.19, "challenge-2017": 0.06, "synthetic": 0.01,
}  # fmt: skip
_LABEL_SHARES = {
    "mitdb": 0.32, "svdb": 0.43, "ludb": 0.05, "ptb-xl-rhythm": 0.02, "vfdb": 0.05, "challenge-2015": 0.11,
    "synthetic": 0.02,
}  # fmt: skip
_CASES = 0.55  # generated cases for each excerpt
_CLASS_WEIGHTS = (1.0, 1.3, 1.0, 1.0)
_EXCERPT_S = 60.0
NO_LABELLER = np.zeros(nets.size(LABEL_FEATURES), np.float32)


def run(excerpt: Excerpt, judge: Array, labeller: Array = NO_LABELLER, judging: bool = True) -> tuple[Array, ...]:
    """The detector's beat rows, and its traces of labels and, if it is the judge that learns, of candidates."""
    found = Detector(excerpt.rate_hz, [excerpt.calibrated] * excerpt.samples.shape[1], judge, labeller, excerpt.paced)
    ticks = found.condition(0, np.ascontiguousarray(excerpt.samples, float))
    judged, labelled = (
        np.empty((len(ticks.values) // 4 * wanted, detector.TRACE_HEAD + nets.MAX_LEADS * n), np.float32)
        for n, wanted in ((CANDIDATE_FEATURES, judging), (LABEL_FEATURES, not judging))
    )
    labelled[:, 0] = -1  # the row of a beat that was never settled stays so
    beats, _, n = found.run(ticks, judged, labelled)
    return beats, judged[:n], labelled[labelled[:, 0] >= 0]


class Material(Struct):
    """What the networks learn from."""

    records: Sequence[Record]
    noises: Noises
    patients: Patients
    kinds: Sequence[str]  # of nuisance


def draw(
    records: Sequence[Record], random: Random, count: int, parts: dict[str, float] = _SHARES
) -> Iterator[tuple[Record, Excerpt]]:
    groups = {name: group for name in parts if (group := [r for r in records if r.database == name])}
    shares = np.array([parts[name] for name in groups])
    for name in random.choice(list(groups), count, p=shares / shares.sum()):
        record = groups[name][random.integers(len(groups[name]))]
        leads = (
            1
            if record.samples.shape[1] == 1
            else random.choice([1, 2, 3], p=[0.35, 0.6, 0.05] if parts is _LABEL_SHARES else [0.52, 0.4, 0.08])
        )
        odd_s = record.beats_s[np.isin(record.labels, ["V", "F", "S"])]
        start_s = (
            max(random.choice(odd_s) - random.uniform(0, 55), 0) if len(odd_s) > 8 and random.random() < 0.5 else None
        )
        excerpt = augment.cut(record, random, _EXCERPT_S, leads, start_s)
        if name in RESTING:
            excerpt = augment.looped(excerpt, _EXCERPT_S / 2)
        excerpt.paced, excerpt.calibrated = random.random() < (0.1 if record.unpaced else 0.4), random.random() < 0.85
        yield record, excerpt


def _spoil_a_lead(excerpt: Excerpt, kinds: Sequence[str], random: Random) -> None:
    if excerpt.samples.shape[1] > 1 and random.random() < 0.15:
        spoil = NUISANCES[random.choice([kind for kind in kinds if kind in ON_ONE_LEAD])]
        spoil(excerpt.samples[int(max(random.uniform(-0.2, 0.8), 0) * len(excerpt.samples)) :], excerpt.rate_hz, random)


def _to_judge(material: Material, random: Random, count: int) -> Iterator[Excerpt]:
    runs, noises = Runs(material.records), material.noises
    # Where a model gave the labels, it will have missed beats of a true alarm's rhythm.
    doubted = [
        r.database == "vfdb" or (r.alarm and r.alarm[1] and r.alarm[0] != "Tachycardia") for r in material.records
    ]
    for record, excerpt in draw(
        [r for r, out in zip(material.records, doubted, strict=True) if not out], random, count
    ):
        given = excerpt
        if random.random() < 0.28:
            runs.scatter(excerpt, random)
        elif random.random() < 0.28:
            excerpt = augment.retimed(excerpt, random)
        elif random.random() < 0.03:
            excerpt = augment.hurried(excerpt, random)
        elif random.random() < 0.25:
            augment.dwarf_some(excerpt, random)
        excerpt.paced, excerpt.calibrated = given.paced, given.calibrated
        excerpt.spikes_s = np.empty(0) if record.unpaced else None
        if random.random() < 0.08 and len(excerpt.beats_s):
            augment.add_tall_t_waves(excerpt, random)
        if random.random() < 0.05 and record.unpaced:
            augment.add_pacing_spikes(excerpt, random)
        if random.random() < 0.14:
            augment.drown(excerpt, noises, random)
        if random.random() < 0.7:
            noises.disturb(excerpt, random)
        else:
            _spoil_a_lead(excerpt, material.kinds, random)
        yield excerpt
    hard = ["p_waves", "p_waves", "no_capture", "no_capture", "long_qt", "long_qt", "block", "paced"]
    rhythms = [rhythm for rhythm in RHYTHMS if rhythm != "vfib"] + hard
    yield from map(as_excerpt, material.patients.cases(random, int(_CASES * count), material.kinds, rhythms))


def _candidates(material: Material, judge: Array, random: Random, count: int) -> tuple[Array, Array]:
    """Trace rows, with the right answer in place of the position and a weight in place of the logit.

    With them, whether each has a pacing spike, or NaN where that is not known.
    """
    kept, spiked = [], []
    for excerpt in _to_judge(material, random, count):
        beats, rows, _ = run(excerpt, judge)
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
        if excerpt.spikes_s is None:
            spiked.append(np.full(keep.sum(), np.nan))
        else:
            spiked.append(np.abs(nearest(times_s[keep] - 0.04, excerpt.spikes_s)[1]) < 0.09)
    return np.concatenate(kept), np.concatenate(spiked).astype(np.float32)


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
    for k, (source, gain) in enumerate([(Candidate.prominence, 1), (0, 1), (0, 1), (0, 16)]):
        state[f"layers.{k}.weight"][0, source] = gain
    state["layers.3.bias"][0] = -8
    net.load_state_dict(state)
    return net.weights()


def train_judge(material: Material, rounds: Sequence[tuple[int, int]]) -> Array:
    """Each round is a number of excerpts and of training steps."""
    torch.manual_seed(0)
    random, net, weights = np.random.default_rng(0), AcrossLeads(CANDIDATE_FEATURES), crude_judge()
    seen: list[tuple[Array, Array]] = []
    for count, steps in rounds:
        seen.append(_candidates(material, weights, random, count))
        table, spiked = (torch.from_numpy(np.concatenate(part)) for part in zip(*seen, strict=True))

        def loss(chosen: Tensor, table: Tensor = table, spiked: Tensor = spiked) -> Tensor:
            rows, spikes, miss = table[chosen], spiked[chosen], functional.binary_cross_entropy_with_logits
            logits = net(rows)
            of_spikes = miss(logits[:, nets.SPIKE], spikes.nan_to_num(), spikes.isfinite().float())
            return miss(logits[:, nets.BEAT], rows[:, 0].float(), rows[:, 4].float()) + 0.3 * of_spikes

        fit(net, loss, len(table), steps=steps)
        weights = net.weights()
    return weights


def _to_label(material: Material, random: Random, count: int) -> Iterator[tuple[str, Excerpt]]:
    runs = Runs(material.records)
    for record, excerpt in draw(material.records, random, count, _LABEL_SHARES):
        if random.random() < 0.22:
            runs.scatter(excerpt, random)
        elif random.random() < 0.2 and record.unpaced:
            augment.hasten_some(excerpt, random)
        elif random.random() < 0.04 and record.unpaced:
            calibrated, excerpt = excerpt.calibrated, augment.hurried(excerpt, random)
            excerpt.calibrated = calibrated
        if random.random() < 0.08 and len(excerpt.beats_s):  # another lead is chosen, or the patient turns over
            row, leads = random.integers(len(excerpt.samples)), excerpt.samples.shape[1]
            excerpt.samples[row:] = excerpt.samples[row:] @ random.normal(0, 0.9, (leads, leads))
        if random.random() < 0.35:
            material.noises.disturb(excerpt, random, 0.7)
        yield record.database, excerpt
    rhythms = ["sinus", "fast", "fast", "afib", "flutter", "paced", "vtach", "vtach", "block"]
    for case in material.patients.cases(random, count // 6, material.kinds, rhythms):
        yield "generated", as_excerpt(case)


def _label_rows(material: Material, judge: Array, labeller: Array, random: Random, count: int) -> Array:
    """Trace rows with the class in place of the position. Paced beats and artefacts count as N: neither is ectopic."""
    kept = []
    for database, excerpt in _to_label(material, random, count):
        beats, _, rows = run(excerpt, judge, labeller, judging=False)
        times_s = rows[:, 0] / TICK_HZ
        k, off_s = nearest(times_s, excerpt.beats_s)
        similarity = beats[nearest(rows[:, 0], beats[:, detector.POSITION])[0], detector.SIMILARITY]
        labels = np.where(np.abs(off_s) < 0.15, np.r_[excerpt.labels, ["N"]][k], "N")
        rows[:, 0] = sum(k * (labels == label) for k, label in enumerate("NSVF"))
        called = beats[nearest(times_s * TICK_HZ, beats[:, detector.POSITION])[0], detector.LABEL]
        plain = (labels == "N") & (similarity > 0.9) & (called == 0)
        rare = plain | (database == "generated")
        keep = (
            ~within(times_s, excerpt.unknown, 0.3, 0.3) & (labels != "?") & (~rare | (random.random(len(rows)) < 0.2))
        )
        rows[:, 4] = np.where(plain, 4, 1)
        if database in RESTING:
            keep &= (labels == "V") | (similarity > 0.8)  # their own ectopic beats are labelled N
        kept.append(_packed(rows[keep]))
    return np.concatenate(kept)


def train_labeller(material: Material, judge: Array, rounds: Sequence[tuple[int, int]]) -> Array:
    """Some inputs follow from earlier labels, so it learns in rounds too, each on its own excerpts."""
    torch.manual_seed(1)
    random, weights, waves = np.random.default_rng(1), NO_LABELLER, sum(LABEL_BLOCKS.values())
    for count, steps in rounds:
        net = AcrossLeads(LABEL_FEATURES, 0.15)
        table = torch.from_numpy(_label_rows(material, judge, weights, random, count))

        def loss(chosen: Tensor, net: AcrossLeads = net, table: Tensor = table) -> Tensor:
            batch = table[chosen].float()
            features = batch[:, detector.TRACE_HEAD :].view(len(batch), nets.MAX_LEADS, LABEL_FEATURES)
            # With so few patients the raw shapes could be learnt by heart, so half of the time they are hidden.
            features[:, :, :waves] *= torch.rand(len(batch), 1, 1) < 0.5
            misses = functional.cross_entropy(
                net(batch), batch[:, 0].long(), torch.tensor(_CLASS_WEIGHTS), reduction="none"
            )
            return (misses * batch[:, 4]).mean()

        fit(net, loss, len(table), steps=steps, decay=0.3)
        weights = net.weights()
    return weights
