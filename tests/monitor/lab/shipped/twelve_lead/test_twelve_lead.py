"""The whole pipeline, on simulators and on real records."""

import numpy as np
import pytest

from devices.arrays import Samples
from devices.source import Options
from dsp import InputError, Patient, models
from dsp.stage import Context
from dsp.twelve_lead import align, analysis, measure, median, network, resample, waves
from monitor.config import BedConfig
from monitor.lab.shipped.twelve_lead import records as twelve_lead_data
from monitor.lab.shipped.twelve_lead import study
from monitor.lab.shipped.twelve_lead import waves as twelve_lead_network
from monitor.offline.analyze import analyze
from simulators import simulate
from support import beats, episodes, indices, started


def events(source, **options):
    return analyze(source, only="twelve-lead", strict=True, **options)


def simulated(name, **options):
    return events(simulate(name, Options(rate_hz=250)), duration_s=345, **options)


def subset(data, tmp_path, name, stems):
    (tmp_path / name).mkdir()
    for stem in stems:
        for path in (data / name).glob(f"{stem}[._]*"):
            (tmp_path / name / path.name).symlink_to(path)
    return tmp_path


def test_a_long_qt_alarms_after_five_minutes_unless_the_limit_is_raised():
    (alarm,) = started(simulated("long-qt"), "qtc_long")
    assert 300 < alarm.at <= 340 and alarm.evidence["qtc_ms"] == pytest.approx(550, abs=15)
    assert not started(simulated("long-qt", config=BedConfig(alarms={"qtc_long": {"ms": 600}})))


def test_hypertrophy_is_an_episode_and_no_alarm():
    found = simulated("lvh")
    assert [(each.t, each.end) for each in episodes(found, "lvh")] == [(10, None)] and not started(found)
    assert [index.t for index in indices(found, "lvh")] == [*range(10, 341, 10), 345]
    assert [index.t for index in indices(found, "median_beat")] == [*range(10, 311, 60), 345]
    assert {index.validity for index in indices(found, "lvh")} == {"valid"}


def test_a_normal_heart_has_neither():
    found = simulated("twelve-lead")
    assert not episodes(found, "lvh") and not started(found)
    assert {index.values["likely"] for index in indices(found, "lvh")} == {False}


def test_nothing_compiles_after_warm_up():
    modules = (align, measure, median, resample, waves)
    kernels = [each for module in modules for each in vars(module).values() if hasattr(each, "signatures")]
    analysis.stages(Context(channels=simulate("sinus").channels))[0].warm_up()
    loaded = [len(each.signatures) for each in kernels]
    for name in ("sim:lvh", "sim:ectopy"):
        for rate_hz in (100, 500):
            assert indices(events(name, rate_hz=rate_hz, duration_s=12), "intervals")[-1].validity == "valid"
    assert len(kernels) >= 8 and [len(each.signatures) for each in kernels] == loaded


def test_it_agrees_with_an_electrocardiograph(data):
    """The file holds the measurements of a GE machine."""
    values = indices(events(data / "formats" / "muse-xml" / "muse-sinus.xml"), "intervals")[-1].values
    machine = {"pr_ms": 144, "qrs_ms": 86, "qt_ms": 402, "qrs_axis_deg": 0, "t_axis_deg": 111}
    assert {name: values[name] for name in machine} == pytest.approx(machine, abs=20)


def test_voltages_are_those_of_the_raw_beats_and_the_probability_is_the_same_at_100_hz(data):
    import wfdb

    for header in sorted((data / "ptb-xl").glob("*_hr.hea"))[:12]:
        found = []
        for stem in (header.stem.replace("_hr", "_lr"), header.stem):
            record = wfdb.rdrecord(header.with_name(stem))
            options = {"rate_hz": record.fs, "unit": "mV", "names": record.sig_name, "patient": Patient("male", 60)}
            found.append(events(Samples(record.p_signal, **options)))
        slow, fast = (indices(each, "lvh")[-1].values["probability"] for each in found)
        assert slow == pytest.approx(fast, abs=0.03)
        v5 = record.p_signal[:, record.sig_name.index("V5")]
        normal = [round(500 * beat.t) for beat in beats(found[1]) if beat.label == "N" and 0.3 < beat.t < 9.8]
        peaks = [k - 50 + v5[k - 50 : k + 50].argmax() for k in normal]
        raw_mv = np.median([v5[k] - np.median(v5[k - 36 : k - 26]) for k in peaks])
        assert indices(found[1], "amplitudes")[-1].values["r_v5_mv"] == pytest.approx(raw_mv, abs=0.03, rel=0.03)


def test_intervals_against_cardiologists_and_that_training_learns(data, tmp_path):
    records = twelve_lead_data.ludb(subset(data, tmp_path, "ludb", range(1, 32, 2)))
    figures = study.interval_figures(records, [models.shipped(network.TASK).arrays] * len(records))["twelve_leads"]
    for name, most_ms in (("pr_ms", 18), ("qrs_ms", 13), ("qt_ms", 22)):
        assert figures[name]["sd"] < most_ms > abs(figures[name]["mean"]) and figures[name]["measured"] >= 14
    weights = twelve_lead_network.train([each for record in records[:8] for each in record.examples()], steps=150)
    unseen = study.interval_figures(records[8:], [weights] * 8)["twelve_leads"]["qt_ms"]
    assert unseen["measured"] >= 6 and unseen["sd"] < 30 > abs(unseen["mean"])


def test_the_study_of_hypertrophy_gives_a_usable_model(data, tmp_path):
    header, *rows = (data / "ptb-xl" / "labels.csv").read_text().splitlines()
    rows = [row for row in rows if row.split(",")[4] == "1"][:25] + [row for row in rows if "NORM" in row][:35]
    subset(data, tmp_path, "ptb-xl", {row[:5] for row in rows})
    with pytest.raises(InputError, match=r"labels\.csv"):
        twelve_lead_data.ptb_xl(tmp_path)
    (tmp_path / "ptb-xl" / "labels.csv").write_text("\n".join([header, *rows]))
    model, figures = study.study_lvh(twelve_lead_data.ptb_xl(tmp_path), models.shipped(network.TASK).arrays)
    assert figures["probability"]["auc"] > 0.9 and figures["criteria"]["sokolow_lyon"]["specificity"] > 85
    model.save(tmp_path / "own.npz")
    config = BedConfig(analysis={"twelve-lead": {"model": "own.npz"}})
    assert indices(events("sim:lvh", duration_s=10, config=config), "lvh")[-1].values["likely"]


def test_gradients_match_finite_differences():
    random = np.random.default_rng(0)
    weights = {name: value.astype(float) for name, value in twelve_lead_network.initial(random).items()}
    x = random.normal(size=(len(network.STEPS_MS), 2, len(network.INPUTS)))
    targets = np.zeros((len(x), 2, len(network.MARKS)))
    targets[random.integers(len(x), size=8), 0, np.arange(8)] = 1  # the second lead has no marks

    def loss(weights):
        chances = network.forward(weights, x)
        return -((targets * np.log(chances)).sum() + np.log(1 - chances[:, 1].sum(axis=0)).sum()) / 2

    for name, gradient in twelve_lead_network.gradients(weights, x, targets).items():
        step = 1e-7 * random.normal(size=gradient.shape)
        change = loss(weights | {name: weights[name] + step}) - loss(weights | {name: weights[name] - step})
        assert change / 2 == pytest.approx((gradient * step).sum(), rel=1e-2)
