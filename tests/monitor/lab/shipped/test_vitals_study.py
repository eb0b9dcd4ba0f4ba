from monitor.lab.shipped import vitals
from support import bedside


def test_the_study_scores_real_records(data, tmp_path):
    for folder, pattern in [("bidmc", "bidmc0[45]*"), ("challenge-2015", "a10[34]*")]:
        (tmp_path / folder).mkdir()
        for path in (data / folder).glob(pattern):
            (tmp_path / folder / path.name).symlink_to(path)
    figures = vitals.part(tmp_path, held_out=False)["bidmc"]
    assert figures["records"] == 1
    assert figures["breathing"]["mean_error"] < 1 and figures["mean"]["mean_error"] < 2
    assert figures["stopped_breathing"]["alone_artefact_1"]["alarmed"] == 1
    assert "mean" not in vitals.part(tmp_path, held_out=True)["bidmc"]


def test_it_has_no_model_to_rebuild(tmp_path):
    done = bedside("train", "--shipped", "vitals", "--data", tmp_path, "--out", tmp_path)
    assert done.returncode == 2 and "twelve-lead" in done.stderr
