"""`bedside review` as a command, and the short flag for help."""

import sys

import pytest
from review_support import beat_table, breathing_beats

from monitor.cli import COMMANDS, main
from monitor.cli.review import _names
from support import bedside


@pytest.mark.parametrize("command", [(), *((name,) for name in COMMANDS)], ids=" ".join)
def test_h_is_help(command, monkeypatch, capsys):
    monkeypatch.setattr("logging.basicConfig", lambda **_: None)
    said = []
    for flag in ("-h", "--help"):
        monkeypatch.setattr(sys, "argv", ["bedside", *command, flag])
        with pytest.raises(SystemExit) as ended:
            main()
        said.append((ended.value.code, capsys.readouterr().out))
    assert said[0] == said[1]
    assert said[0][0] == 0 and "Usage: bedside" in said[0][1]


@pytest.mark.parametrize(
    ("arguments", "why"),
    [
        (["absent.csv"], "absent.csv"),
        (["absent.csv", "missing.csv"], "none of the files can be read"),
        (["a.csv", "--web", "0.0.0.0:0"], "needs a token"),
        (["a.csv", "--web", "nonsense"], "is no address"),
        (["a.csv", "--only", "ctg"], "its channels do not allow ctg"),
    ],
)
def test_a_mistake_is_told_before_anything_is_served(arguments, why, monkeypatch):
    monkeypatch.delenv("BEDSIDE_WEB_TOKEN", raising=False)
    beat_table("a.csv", breathing_beats(10))
    done = bedside("review", *arguments, timeout=120)
    assert done.returncode == 2
    assert why in done.stderr
    assert "Traceback" not in done.stderr


def test_files_are_known_by_their_own_names_unless_those_are_alike(tmp_path):
    assert _names(["x/a.edf", "y/b.edf", "sim:icu"]) == ["a.edf", "b.edf", "sim:icu"]
    assert _names(["x/a.edf", "y/a.edf", "x/a.edf"]) == ["x/a.edf", "y/a.edf", "x/a.edf"]
