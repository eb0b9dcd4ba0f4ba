"""Trains all four ECG models, each on what the ones before it see."""

from pathlib import Path

import numpy as np
from msgspec import structs

from dsp.blocks import Array
from dsp.ecg.ventricular import RUN_FEATURES
from dsp.models import PACKED, Card, Model
from monitor.lab.shipped.ecg import beats, pseudo, ventricular, verifier
from monitor.lab.shipped.ecg.augment import Noises
from monitor.lab.shipped.ecg.corpus import Record, records

CARD = Card(
    task="",
    features=[],
    data=(
        "From PhysioNet: MIT-BIH Arrhythmia (Moody and Mark 2001), Noise Stress Test (Moody, Muldrow and Mark 1984), "
        "Creighton Ventricular Tachyarrhythmia (Nolle et al. 1986), Malignant Ventricular Ectopy (Greenwald 1986), "
        "LUDB (Kalyakulina et al. 2020) and Challenge 2015 (Clifford et al. 2015); beats of the Malignant Ventricular "
        "Ectopy and Challenge records are model-labelled. Also synthetic ECGs."
    ),
    licence="ODC-By 1.0",
    split="Trained on all patients. The figures are those of a twin trained without the held-out ones, on these.",
    figures={},
    rebuild="bedside train --shipped ecg --data DIR --out dsp/weights",
    kind=PACKED,
)


def _save(task: str, weights: Array, out: Path) -> None:
    Model(structs.replace(CARD, task=task), {"weights": weights}).save(out / f"{task}.npz")


def build(data: Path, out: Path, hold_out: bool) -> None:
    def chosen(*names: str) -> list[Record]:
        return [record for name in names for record in records(data, name) if not (hold_out and record.held_out)]

    noises = Noises(data)
    known = [record for record in chosen("mitdb", "ludb", "cudb") if len(record.beats_s) > 3] + pseudo.synthetic()
    teacher = beats.train_judge(known, noises, ((500, 800), (1500, 2500)))
    everyone = known + [pseudo.model_labelled(record, teacher) or record for record in chosen("challenge-2015", "vfdb")]
    with_beats = [record for record in everyone if len(record.beats_s) > 3]

    judge = beats.train_judge(with_beats, noises, ((500, 800), (2000, 3000), (3500, 5000), (4000, 20000)))
    _save("qrs", judge, out)
    _save("beat_label", beats.train_labeller(beats.label_rows(with_beats, noises, judge, 5000)), out)
    _save("waveform", ventricular.train_waveform(*ventricular.windows(everyone, noises, 70_000), steps=8000), out)

    # The stage needs some verifier to run at all; its answers do not change which runs are suspected.
    card, n = structs.replace(CARD, task="vt_run", features=list(RUN_FEATURES), kind="network"), len(RUN_FEATURES)
    Model(card, {"center": np.zeros(n), "scale": np.ones(n), "w0": np.zeros((n, 1)), "b0": np.zeros(1)}).save(
        out / "vt_run.npz"
    )
    verifier.train_verifier(card, verifier.bags(everyone, noises, out)).save(out / "vt_run.npz")
