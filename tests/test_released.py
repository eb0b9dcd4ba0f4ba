"""What users stored with earlier releases still opens whole."""

import hashlib
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import wfdb

from monitor import BedConfig, analyze, load_config
from support import ROOT, bedside, indices, require, started

RELEASES = sorted((ROOT.parent / "shared" / "released").glob("*/stored.json"))


@pytest.fixture(params=RELEASES or [None], ids=lambda path: path and path.parent.name)
def release(request):
    """Its folder, and what it read from its own files."""
    require(request.param, "the files of earlier releases are not in ../shared/released")
    return request.param.parent, json.loads(request.param.read_text())


@pytest.mark.parametrize("name", ["asystole", "labour"])
def test_a_recording_gives_all_its_samples_and_alarms(release, name):
    folder, stored = release
    done = bedside("export", shutil.copyfile(folder / f"{name}.bedside", f"{name}.bedside"), "--as", "wfdb,csv")
    assert done.returncode == 0, done.stderr
    samples = np.round(np.nan_to_num(wfdb.rdrecord(name).p_signal), 2) + 0.0
    assert hashlib.sha256(samples.tobytes()).hexdigest() == stored[name]["samples"]
    assert Path(f"{name}-alarms.csv").read_text("utf-8-sig").count("\n") == stored[name]["alarm rows"]


def test_a_recording_replays(release):
    assert started(analyze(shutil.copyfile(release[0] / "asystole.bedside", "copy.bedside"), strict=True), "asystole")


def test_a_configuration_with_every_key_is_taken(release):
    assert analyze("sim:sinus", config=load_config(release[0] / "every-key.toml"), duration_s=20, strict=True)


def test_a_users_model_gives_what_it_gave(release):
    folder, stored = release
    config = BedConfig(analysis={"apnea": {"model": str(folder / "own.npz")}})
    minutes = indices(analyze("sim:sleeper", only="apnea", config=config, duration_s=2400), "apnea_minute")
    given = [minute.values["probability"] for minute in minutes if minute.validity != "unavailable"]
    assert len(given) == len(stored["own.npz"])
    assert np.median(np.abs(np.subtract(given, stored["own.npz"]))) < 0.05
