"""Trains the waveform network."""

from collections.abc import Iterator, Sequence

import numpy as np
import torch
from torch import Tensor, nn

from dsp.blocks import Array
from dsp.ecg import waveform
from dsp.ecg.front import TICK_HZ, FrontEnd
from dsp.ecg.waveform import ARTEFACT, FIBRILLATION, OTHER, TACHYCARDIA
from monitor.lab.shipped.ecg import augment
from monitor.lab.shipped.ecg.augment import Noises
from monitor.lab.shipped.ecg.beats import Material
from monitor.lab.shipped.ecg.corpus import RESTING, Record
from monitor.lab.shipped.ecg.fitting import fit, flatten
from monitor.lab.shipped.ecg.runs import Runs
from simulators.arrests import Case
from simulators.hearts import RHYTHMS
from simulators.nuisances import ON_ONE_LEAD, Random, log_uniform

_PIECE_S = 6.0
_WINDOW_S = waveform.WINDOW / TICK_HZ
_HARMLESS = (OTHER, ARTEFACT)
Stretch = tuple[Record, float, float, tuple[int, ...]]  # with the classes that it may be


class WaveformNet(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.convolutions = nn.ModuleList(nn.Linear(n * length, out) for n, out, length in waveform.CONVOLUTIONS)
        self.hidden = nn.Linear(2 * waveform.CONVOLUTIONS[-1][1] + waveform.EXTRAS, waveform.HIDDEN)
        self.last, self.dropout = nn.Linear(waveform.HIDDEN, len(waveform.CLASSES)), nn.Dropout(0.1)

    def forward(self, x: Tensor) -> Tensor:
        maps = x[:, None, None, : waveform.INPUTS]
        for layer, (n, out, length) in zip(self.convolutions, waveform.CONVOLUTIONS, strict=True):
            assert isinstance(layer, nn.Linear)
            kernel = layer.weight.view(out, 1, length, n).permute(0, 3, 1, 2)  # the stage keeps channels last
            maps = nn.functional.conv2d(maps, kernel, layer.bias, stride=(1, 2)).relu()
        pooled = self.dropout(torch.cat([maps.mean((2, 3)), maps.amax((2, 3))], 1))
        return self.last(self.hidden(torch.cat([pooled, x[:, waveform.INPUTS :]], 1)).relu())


def _outside(record: Record, spans: list[tuple[float, float]]) -> Iterator[tuple[float, float]]:
    start_s = 0.0
    for first_s, last_s in [*sorted(spans), (record.duration_s + 3, 0.0)]:
        if first_s - 3 - start_s > _PIECE_S:
            yield start_s, first_s - 3
        start_s = max(start_s, last_s + 3)


def _beats(record: Record, start_s: float, end_s: float) -> int:
    return int(np.diff(np.searchsorted(record.beats_s, [start_s, end_s]))[0])


def _stretches(record: Record) -> Iterator[tuple[str, Stretch]]:
    """What a record's labels say of its waveform, in groups that are drawn from evenly."""
    if record.alarm:
        kind, true = record.alarm
        if not kind.startswith("Ventricular"):
            yield "icu", (record, 0.0, record.duration_s - 15 * true, _HARMLESS)
        elif not true:
            yield "false", (record, record.duration_s - 16, record.duration_s, _HARMLESS)
    named = {
        "fibrillation": {"(VF": (FIBRILLATION,), "(VFIB": (FIBRILLATION,), "(VFL": (FIBRILLATION,)},
        "tachycardia": {"(VT": (TACHYCARDIA,)},
    }
    for group, rhythms in named.items():
        for rhythm, classes in rhythms.items():
            yield from (
                (group, (record, a, b, classes))
                for a, b in record.spans(rhythm)
                if b - a > 2.4 or _beats(record, a, b) >= 5
            )
    if record.database == "challenge-2017":
        if record.reading != "O":  # which may be VT
            yield "held" if record.reading != "~" else "shaken", (record, 0.0, record.duration_s, _HARMLESS)
    elif not record.alarm:
        unsure = record.spans("(VF", "(VFIB", "(VFL", "(VT", "(NOISE", "(unknown", "(IVR", "(HGEA", "(VER")
        if record.database == "cudb":  # its tachycardias carry no label, and much after a shock is unreadable
            fast = np.flatnonzero(record.beats_s[4:] - record.beats_s[:-4] < 4 * 60 / 135)
            bare = np.flatnonzero(np.diff(np.r_[0, record.beats_s, record.duration_s]) > 3)
            edges = np.r_[0, record.beats_s, record.duration_s]
            unsure += [(record.beats_s[k], record.beats_s[k + 4]) for k in fast] + [
                (edges[k], edges[k + 1]) for k in bare
            ]
        group = "clean" if record.database in ("mitdb", "svdb", "synthetic", *RESTING) else "sick"
        harmless = (OTHER,) if group == "clean" else _HARMLESS
        yield from ((group, (record, a, b, harmless)) for a, b in _outside(record, unsure))


_SHARES = {
    "fibrillation": 0.2, "tachycardia": 0.1, "clean": 0.27, "sick": 0.14, "icu": 0.2, "false": 0.12,
    "held": 0.06, "shaken": 0.08,
}  # fmt: skip
_CASES = 0.04  # generated cases for each stretch; each gives several windows


def windows(material: Material, records: Sequence[Record], count: int) -> tuple[Array, Array]:
    """The network's inputs, and for each the classes that it may be."""
    random, noises = np.random.default_rng(2), material.noises
    groups: dict[str, list[Stretch]] = {}
    for group, stretch in (pair for record in records for pair in _stretches(record)):
        groups.setdefault(group, []).append(stretch)
    inputs, allowed, runs = [], [], Runs(records)
    for group, stretches in groups.items():
        lengths_s = np.array([b - a for _, a, b, _ in stretches])
        patients = np.unique([r.database + r.name for r, *_ in stretches], return_inverse=True)[1]
        weights = lengths_s / np.bincount(patients, lengths_s)[patients] ** 0.7  # a long episode is one patient still
        for k in random.choice(len(stretches), int(count * _SHARES[group]), p=weights / weights.sum()):
            for x, classes in _examples(stretches[k], noises, runs if group in ("clean", "icu") else None, random):
                inputs.append(x)
                allowed.append([c in classes for c in waveform.CLASSES])
    rhythms = [*RHYTHMS, "vtach", "vtach", "fast", "fast", "paced"]
    for case in material.patients.cases(random, int(count * _CASES), material.kinds, rhythms):
        for x, classes in _from_case(case, random):
            inputs.append(x)
            allowed.append([c in classes for c in waveform.CLASSES])
    return np.array(inputs), np.array(allowed)


def _from_case(case: Case, random: Random) -> Iterator[tuple[Array, tuple[int, ...]]]:
    ticks = FrontEnd(case.rate_hz, case.samples.shape[1]).push(0, np.ascontiguousarray(case.samples)).values
    ventricular = {"vfib": (FIBRILLATION,), "vtach": (TACHYCARDIA,)}.get(case.rhythm)
    # A spoilt lead says nothing of the rhythm, and tremor on a flat line cannot be told from fine VF.
    whole = ticks.shape[1] - bool(ventricular and ON_ONE_LEAD.keys() & case.nuisances)
    if ("tremor" in case.nuisances and not case.bpm) or (ventricular and "clipped_hum" in case.nuisances):
        return
    for end in random.integers(int((case.onset_s + _WINDOW_S + 1) * TICK_HZ), len(ticks), 5):
        for lead in range(whole):
            row = np.empty(waveform.INPUTS + waveform.EXTRAS, np.float32)
            if waveform.prepare(ticks, end, lead, case.calibrated, row) > (0.02 if case.calibrated else 0.0):
                yield row, ventricular or _HARMLESS


def _examples(
    stretch: Stretch, noises: Noises, runs: Runs | None, random: Random
) -> Iterator[tuple[Array, tuple[int, ...]]]:
    record, first_s, last_s, classes = stretch
    end_s = min(random.uniform(min(first_s + 0.85 * _WINDOW_S, last_s), last_s) + 0.2, record.duration_s)
    if last_s - first_s < 0.85 * _WINDOW_S:  # a short run, anywhere in the window
        end_s = min(random.uniform(last_s, first_s + _WINDOW_S), record.duration_s)
    start_s = max(end_s - _PIECE_S, 0.0)
    excerpt = augment.cut(record, random, end_s - start_s, 2 if record.samples.shape[1] > 1 else 1, start_s)
    if runs and end_s > 5 and random.random() < 0.35:
        now_s = len(excerpt.samples) / excerpt.rate_hz
        run = runs.insert(excerpt, random, random.uniform(0, now_s - _WINDOW_S), random.choice([1, 2, 3, 5, 6, 8, 30]))
        seen = ((excerpt.beats_s >= max(run[0], now_s - _WINDOW_S)) & (excerpt.beats_s <= run[1])).sum()
        if seen == 4:
            return
        classes = (TACHYCARDIA,) if seen > 4 else classes
    elif classes == (OTHER,) and random.random() < 0.3:
        excerpt = augment.hurried(excerpt, random)
    x = excerpt.samples
    kinds = [classes] * x.shape[1]
    for lead in range(x.shape[1]):
        size, chance = np.diff(x[::3, lead]).std() * 2 + 0.005, random.random()
        if chance < 0.3:
            x[:, lead] += noises.draw(random, len(x), excerpt.rate_hz) * size * log_uniform(random, 0.04, 0.4)
        elif chance < 0.65 and OTHER in classes:
            # Smooth tremor with no beats in it cannot be told from flutter, so it always has beats riding on it.
            noise, gain = (
                noises.draw(random, len(x), excerpt.rate_hz, tremor=0.02),
                log_uniform(random, 0.4, 10),
            )
            x[:, lead] = (x[:, lead] + noise * size * gain) / np.sqrt(max(gain, 1))
            kinds[lead] = (ARTEFACT,) if gain > 2.5 else _HARMLESS
    ticks = FrontEnd(excerpt.rate_hz, x.shape[1]).push(0, np.ascontiguousarray(x, float)).values
    for lead in range(x.shape[1] if len(ticks) >= waveform.WINDOW else 0):
        row = np.empty(waveform.INPUTS + waveform.EXTRAS, np.float32)
        if waveform.prepare(ticks, len(ticks), lead, random.random() < 0.85, row) > (
            0.0 if OTHER in classes else 0.025
        ):
            yield row, kinds[lead]


def train_waveform(inputs: Array, allowed: Array, steps: int = 6000) -> Array:
    torch.manual_seed(2)
    net, x, mask = WaveformNet(), torch.from_numpy(inputs), torch.from_numpy(allowed)

    def loss(chosen: Tensor) -> Tensor:
        batch, possible = x[chosen], mask[chosen]
        batch[::2, : waveform.INPUTS] *= -1
        chances = net(batch).softmax(1) * 0.998 + 0.0005  # some labels are wrong
        # The databases draw the line between VT and VF differently; telling both from the rest matters more.
        either = possible.clone()
        either[:, TACHYCARDIA] = either[:, FIBRILLATION] = possible[:, TACHYCARDIA] | possible[:, FIBRILLATION]
        return -(0.4 * (chances * possible).sum(1).log() + 0.6 * (chances * either).sum(1).log()).mean()

    fit(net, loss, len(x), steps=steps, rate=5e-3, batch=128)
    return flatten([*net.convolutions, net.hidden, net.last])
