"""From recordings to a table, to a model, to the bedside."""

import csv
import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import wfdb
from sklearn.metrics import confusion_matrix, roc_auc_score

from dsp import models
from dsp.events import Episode
from monitor import analyze
from monitor.config import BedConfig
from monitor.config.sources import open_recording
from monitor.lab.bench import annotations, table, tasks
from monitor.lab.bench.evaluation import NO_CARD
from monitor.lab.bench.extract import Extractor, settings
from monitor.lab.bench.recipe import Data, Recipe
from support import ROOT, bedside, indices


def night(path, apneic, seed, minutes=6):
    """An apneic heart slows and races once a minute."""
    random, times_s = np.random.default_rng(seed), [0.5]
    while (t := times_s[-1]) < 60 * minutes:
        times_s.append(t + 0.9 + 0.1 * apneic * np.sin(t / 9) + 0.02 * np.sin(1.5 * t) + 0.01 * random.normal())
    np.savetxt(path, times_s, "%.3f", header="beat_s", comments="")
    return path


def rows_of(path):
    return list(csv.DictReader(Path(path).read_text("utf-8-sig").splitlines()))


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    folder = tmp_path_factory.mktemp("study")
    files = [night(folder / f"n{k}.csv", k % 2, k) for k in range(12)]
    (folder / "labels.csv").write_text("record,subject,label\n" + "".join(f"n{k},p{k},{k % 2}\n" for k in range(12)))
    done = bedside(
        "features", *files, "--index", "apnea_features", "--out", folder / "t.parquet", "--jobs", 1, cwd=ROOT
    )
    assert done.returncode == 0, done.stderr
    assert not list(folder.glob(".*"))
    return folder / "t.parquet", "--labels", folder / "labels.csv"


def test_a_model_goes_from_features_through_train_to_a_live_run(study):
    recipe = "--task", "apnea", "--learner", "svm", "--select", "t-test:0.01", "--features", "*_ms,lf_hf"
    for out in ("own.npz", "again.npz"):
        done = bedside("train", *study, *recipe, "--out", out)
        assert done.returncode == 0, done.stderr
    assert Path("own.npz").read_bytes() == Path("again.npz").read_bytes()
    assert json.loads(done.stdout)["auc"] == models.load("own.npz").card.figures["auc"] > 0.95
    assert 'set model = "again.npz" under [analysis.apnea]' in done.stderr

    Path("own.toml").write_text('[analysis.apnea]\nmodel = "own.npz"\nfeatures = true\n')
    barred = "import sys; sys.modules.update(sklearn=None, torch=None); from monitor.cli import main; main()"
    live = "run", night("ill.csv", True, 20), night("well.csv", False, 21), "--config", "own.toml", "--only", "apnea"
    options = "--speed", "200", "--no-web", "--no-record", "--events", "-"
    done = subprocess.run([sys.executable, "-c", barred, *live, *options], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    events = [json.loads(line) for line in done.stdout.splitlines()]
    for bed, apneic in (("ill", True), ("well", False)):
        inputs, minutes = (
            [e["values"] for e in events if (e["bed"], e.get("name")) == (bed, name)]
            for name in ("apnea_features", "apnea_minute")
        )
        assert [minute["apnea"] for minute in minutes] == [apneic] * 6
        wanted = [models.load("own.npz").probability(values) for values in inputs]
        assert [minute["probability"] for minute in minutes] == pytest.approx(wanted, abs=1e-4)

    Path("own.toml").write_text('[analysis.afib]\nmodel = "own.npz"\n')
    done = bedside("analyze", "ill.csv", "--config", "own.toml")
    assert done.returncode == 2 and "a model for 'apnea', not for 'afib'" in done.stderr
    assert json.loads(bedside("evaluate", *study, "--model", "own.npz").stdout)["accuracy_pct"] == 100


def test_evaluate_writes_figures_that_its_predictions_bear_out(study):
    done = bedside("evaluate", *study, "--features", "median_ms,nn50", "--learner", "knn", "--out", "report")
    figures, rows = json.loads(done.stdout), rows_of("report/predictions.csv")
    truth, risk = np.array([(row["label"], row["probability"]) for row in rows], float).T
    assert figures["auc_low"] <= figures["auc"] == pytest.approx(roc_auc_score(truth, risk), abs=1e-3)
    assert list(figures["confusion"].values()) == confusion_matrix(truth, risk >= 0.5).ravel().tolist()
    assert len({(row["subject"], row["fold"]) for row in rows}) == figures["subjects"] == 12
    assert all(Path(f"report/{x}.png").read_bytes()[1:4] == b"PNG" for x in ("roc", "calibration", "confusion"))


def test_the_table_holds_what_analyze_gives(study):
    events = analyze(study[0].with_name("n3.csv"), config=settings(["apnea_features"], BedConfig()), strict=True)
    read, wanted = table.read(study[0]), [index.values for index in indices(events, "apnea_features")]
    own = np.array(read.texts("record")) == "n3"
    np.testing.assert_equal(read.matrix(list(wanted[0]))[own], np.array([list(x.values()) for x in wanted], float))


SOURCES = {"acidemia": ("sim:labour", 1800), "ctg-reading": ("sim:labour", 1800), "lvh": ("sim:twelve-lead", 20)}


@pytest.mark.parametrize("task", tasks.TASKS.values(), ids=tasks.TASKS)
def test_each_task_runs_a_model_on_all_that_its_indices_give(task):
    source, duration_s = SOURCES.get(task.name) or (night("long.csv", True, 0, 31), 1859)
    (row,) = Extractor(open_recording(source), task.indices, BedConfig(), last=True).rows(duration_s)
    names = [name for name in row if name in task.offered() and row[name] is not None]
    assert len(names) > 0.6 * len(task.offered())
    x = np.random.default_rng(0).normal(size=(12, len(names)))
    model = Recipe.parse("knn").fit(Data(x, np.arange(12) < 6, np.arange(12))).model(NO_CARD, names)
    model.card.task = task.name
    model.save("own.npz")
    own = {"acidemia": "acidemia_risk", "ctg-reading": "ctg_reading", "afib": "afib_features", "apnea": "apnea_minute"}
    index = own.get(task.name, task.name)
    config = BedConfig(analysis={task.analysis: {task.key: "own.npz"}})
    (live,) = Extractor(open_recording(source), [index], config, last=True).rows(duration_s)
    assert task.name == "afib" or live["probability"] == pytest.approx(model.probability(row), abs=1e-4)
    assert live["probability"] is not None


def test_the_last_row_alone_is_the_last_of_all():
    path, names = night("a.csv", True, 0), ["hrv", "vtvf_features"]
    every, last = (list(Extractor(open_recording(path), names, BedConfig(), last).rows()) for last in (False, True))
    assert len(every) > 5 and last == every[-1:]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["features", "a.csv", "--index", "hrv_lng", "--out", "t.csv"], "did you mean hrv_long"),
        (["features", "a.csv", "--index", "hrv", "--out", "./a.csv"], "would overwrite the input"),
        (["features", "a.csv", "--index", "fhr", "--out", "t.csv"], "its channels do not allow ctg"),
        (["train", "--shipped", "hrv", "--learner", "knn", "--out", "m"], "--learner does not go with --shipped"),
        (["evaluate", "a.csv", "--annotations", "atr"], "cannot read"),
    ],
)
def test_wrong_options_end_with_status_2_and_the_cause(arguments, message):
    night("a.csv", False, 0, 1)
    done = bedside(*arguments)
    assert (done.returncode, done.stdout) == (2, "")
    assert message in done.stderr and "Traceback" not in done.stderr
    assert [path.name for path in Path().iterdir()] == ["a.csv"]


def test_beats_and_alarms_against_a_table_of_annotations():
    times_s = np.r_[np.arange(1, 60, 0.8), np.arange(60.6, 100, 1.7), np.arange(101, 200, 0.8)]
    np.savetxt("slow.csv", times_s[:-10], "%.3f", header="beat_s", comments="")
    marks = [f"slow,N,{t + 0.1 * (k > 0) + 0.2 * (k < 4):.2f}," for k, t in enumerate(times_s[:-11])]
    marks += ["slow,extreme_brady,60,100", "slow,asystole,150,160"]
    Path("marks.csv").write_text("\n".join(["record,kind,start_s,end_s", *marks]))
    figures = json.loads(bedside("evaluate", "slow.csv", "--annotations", "marks.csv", "--only", "rhythm").stdout)
    assert figures["beats"]["all"]["sensitivity_pct"] == round(100 * (1 - 4 / (len(times_s) - 11)), 2)
    slow, still = figures["alarms"]["extreme_brady"], figures["alarms"]["asystole"]
    assert (slow["sensitivity_pct"], slow["false_alarms"], still["sensitivity_pct"]) == (100, 0, 0)
    assert 0 < slow["median_delay_s"] < 20


def test_episodes_against_wfdb_rhythm_notes():
    notes = ["(N", "(AFIB", "(N", "(AFIB", "(N", "(AFIB"]
    wfdb.wrann("r", "atr", np.array([1, 1000, 2000, 3000, 4000, 9000]), ["+"] * 6, aux_note=notes, fs=10)
    found, score = annotations.Found(end_s=1000), annotations.Score()
    spans = [(150, 250), (300, 300), (600, 650), (700, 750), (920, None)]
    found.add([Episode(t=t, at=t, id=str(t), kind="afib", end=end) for t, end in spans])
    score.add(annotations.from_wfdb(Path("r"), "atr"), found)
    assert score.figures()["episodes"]["afib"] == {
        "reference": 3,
        "found": 4,
        "sensitivity_pct": 66.67,
        "precision_pct": 50,
        "duration_sensitivity_pct": round(100 * 130 / 300, 2),
        "duration_precision_pct": round(100 * 130 / 280, 2),
    }
