"""Trains all five ECG models, each on what the ones before it see."""

from pathlib import Path

import numpy as np
from msgspec import structs

from dsp.blocks import Array
from dsp.ecg import naming, nets
from dsp.ecg.inputs import NAMES
from dsp.ecg.runs import RUN_FEATURES
from dsp.models import PACKED, Card, Model
from monitor.lab.shipped.ecg import beats, pseudo, strips, ventricular, verifier
from monitor.lab.shipped.ecg.augment import Noises
from monitor.lab.shipped.ecg.beats import Material
from monitor.lab.shipped.ecg.cases import Patients, training_kinds
from monitor.lab.shipped.ecg.corpus import Record, records

CARD = Card(
    task="",
    features=[],
    data=(
        "From PhysioNet: MIT-BIH Arrhythmia (Moody and Mark 2001), Noise Stress Test (Moody, Muldrow and Mark 1984), "
        "Creighton Ventricular Tachyarrhythmia (Nolle et al. 1986), Malignant Ventricular Ectopy (Greenwald 1986), "
        "Supraventricular Arrhythmia (Greenwald 1990), LUDB (Kalyakulina et al. 2020), PTB-XL (Wagner et al. 2020) and "
        "the Challenges of 2015 and 2017 (Clifford et al.); beats of the Malignant Ventricular Ectopy, PTB-XL and "
        "Challenge records are model-labelled. Also synthetic ECGs."
    ),
    licence="ODC-By 1.0; PTB-XL CC BY 4.0",
    split="Trained on all patients. The figures are those of a twin trained without the held-out ones, on these.",
    figures={},
    rebuild="bedside train --shipped ecg --data DIR --out dsp/weights",
    kind=PACKED,
)


def _save(task: str, weights: Array, out: Path) -> None:
    Model(structs.replace(CARD, task=task, features=NAMES.get(task, [])), {"weights": weights}).save(
        out / f"{task}.npz"
    )


def chosen(data: Path, hold_out: bool, *names: str) -> list[Record]:
    return [record for name in names for record in records(data, name) if not (hold_out and record.held_out)]


def gather(data: Path, hold_out: bool) -> tuple[Material, list[Record]]:
    """What has beats, labelled by people or by a first judge, and all records."""
    noises, kinds = Noises(data), training_kinds(hold_out)
    known = chosen(data, hold_out, "mitdb", "svdb", "ludb", "cudb") + pseudo.synthetic()
    known = [record for record in known if len(record.beats_s) > 3]
    teacher = beats.train_judge(Material(known, noises, Patients(known), kinds), ((400, 800), (1000, 2500)))
    others = chosen(data, hold_out, "challenge-2015", "vfdb", "ptb-xl-rhythm", "challenge-2017")
    everyone = known + [(r.reading != "~" and pseudo.model_labelled(r, teacher)) or r for r in others]
    with_beats = [record for record in everyone if len(record.beats_s) > 3]
    return Material(with_beats, noises, Patients(everyone), kinds), everyone


def build_judge(material: Material, out: Path) -> None:
    _save("qrs", beats.train_judge(material, ((500, 800), (2000, 3000), (3500, 5000), (4000, 24000))), out)


def build_labeller(material: Material, out: Path) -> None:
    judge = nets.load_across_leads("qrs", str(out))
    _save("beat_label", beats.train_labeller(material, judge, ((1000, 1000), (1500, 1500), (7000, 9000))), out)


def build_waveform(material: Material, everyone: list[Record], out: Path) -> None:
    _save("waveform", ventricular.train_waveform(*ventricular.windows(material, everyone, 70_000), steps=10000), out)


def build(data: Path, out: Path, hold_out: bool) -> None:
    material, everyone = gather(data, hold_out)
    build_judge(material, out)
    build_labeller(material, out)
    build_waveform(material, everyone, out)
    build_strips(material, everyone, out)
    build_verifier(material, everyone, out)


def build_strips(material: Material, everyone: list[Record], out: Path) -> None:
    strips.train(CARD, *strips.examples(everyone, out)).save(out / f"{naming.TASK}.npz")


def build_verifier(material: Material, everyone: list[Record], out: Path) -> None:
    # The stage needs some verifier to run at all; its answers do not change which runs are suspected.
    card, n = structs.replace(CARD, task="vt_run", features=list(RUN_FEATURES), kind="network"), len(RUN_FEATURES)
    Model(card, {"center": np.zeros(n), "scale": np.ones(n), "w0": np.zeros((n, 1)), "b0": np.zeros(1)}).save(
        out / "vt_run.npz"
    )
    verifier.train_verifier(card, verifier.bags(material, everyone, out)).save(out / "vt_run.npz")
