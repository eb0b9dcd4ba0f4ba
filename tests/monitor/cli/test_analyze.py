import csv
import json
import shutil

import numpy as np
import pytest

from support import bedside


@pytest.fixture
def table(tmp_path):
    times_s = np.r_[np.arange(1, 60, 0.8), np.arange(60.6, 90, 1.7)]
    np.savetxt(tmp_path / "slow.csv", times_s, "%.3f", header="beat_s", comments="")
    return "slow.csv"


def test_a_person_gets_a_summary(table):
    done = bedside("analyze", table, "--only", "rhythm")
    assert (done.returncode, done.stderr) == (0, "")
    assert "Beats: 92" in done.stdout
    assert "Extreme bradycardia" in done.stdout


def test_events_alone_go_to_standard_output_and_are_the_same_in_a_file(table, tmp_path):
    done = bedside("analyze", table, "--only", "rhythm", "--events", "-", "--out", "out", "--block", "0.7")
    events = [json.loads(line) for line in done.stdout.splitlines()]
    assert all({"type", "bed", "t", "at"} <= event.keys() for event in events)
    assert events[0] == {"type": "beat", "bed": "slow", "t": 1.0, "at": 1.0, "label": "N", "rr_ms": None}
    assert (tmp_path / "out/slow.jsonl").read_text() == done.stdout


def test_in_a_batch_each_bad_file_gets_one_message_and_the_others_their_results(table, tmp_path):
    (tmp_path / "empty.hea").touch()
    (tmp_path / "wrong.hea").write_bytes(b"\x89PNG\r\n\x1a\n\0\0")
    (tmp_path / "cut.hea").write_text("cut 1 250 5000\ncut.dat 16 200/mV 16 0 0 0 0 II\n")
    (tmp_path / "cut.dat").write_bytes(bytes(100))
    bad = ["missing.hea", "empty.hea", "wrong.hea", "cut.hea"]
    done = bedside("analyze", *bad, table, "--only", "beats", "--out", "out", "--jobs", "2")
    assert done.returncode == 2
    assert [done.stderr.count(f"bedside: {name}: ") for name in bad] == [1] * 4
    assert "Traceback" not in done.stderr
    assert len((tmp_path / "out/slow.jsonl").read_text().splitlines()) == 92


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--only", "rythm"], "did you mean rhythm"),
        (["--block", "0"], "--block must be a number above 0"),
        (["--sex", "x"], "--sex must be female or male"),
        (["--events", "slow.csv"], "would overwrite the input"),
        (["--config", "none.toml"], "cannot read the configuration none.toml"),
        (["--summary", "slow.csv"], "would overwrite slow.csv"),
        (["--summary", "b/slow.csv"], "exists and is no summary"),
        (["b/slow.csv", "--out", "out"], "would both write slow.jsonl"),
    ],
)
def test_wrong_options_end_with_status_2_and_the_cause(table, tmp_path, arguments, message):
    (tmp_path / "b").mkdir()
    shutil.copy(table, "b")
    done = bedside("analyze", table, *arguments)
    assert (done.returncode, done.stdout) == (2, "")
    assert message in done.stderr
    assert "Traceback" not in done.stderr


def rows(path):
    with open(path, encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


@pytest.mark.parametrize("more", [["--jobs", "2"], ["--jobs", "1", "--out", "out"]])
def test_a_summary_has_a_row_for_each_file_and_does_only_the_failed_ones_again(table, tmp_path, more):
    shutil.copy(table, "=1+1.csv")
    command = "analyze", table, "late.csv", "=1+1.csv", "--only", "rhythm", "--summary", "all/s.csv", *more
    done = bedside(*command)
    assert (done.returncode, done.stdout) == (2, "")
    first = rows("all/s.csv")
    assert [(row["file"], row["beats"]) for row in first] == [(table, "92"), ("late.csv", ""), ("'=1+1.csv", "92")]
    assert "no such file" in first[1]["error"] and (first[0]["error"], first[0]["critical"]) == ("", "extreme_brady")
    assert float(first[0]["hr_lowest_bpm"]) == pytest.approx(60 / 1.7, abs=0.01)
    shutil.copy(table, "late.csv")
    done = bedside(*command)
    assert done.returncode == 0 and "2 of 3 files were done by an earlier run" in done.stderr
    assert rows("all/s.csv") == [first[0] | {"file": row["file"]} for row in first]
    assert [path.name for path in (tmp_path / "all").iterdir()] == ["s.csv"]
    assert len(list(tmp_path.glob("out/*"))) == 3 * ("--out" in more)
