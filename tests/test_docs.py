"""The manual's examples run, its links lead somewhere, and its table of alarms is the code's."""

import re
import shlex
import subprocess
import sys

import pytest

from dsp import from_json
from monitor import load_config
from monitor.alarms.rules import RULES
from support import ROOT, bedside

PAGES = {path: path.read_text("utf-8") for path in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]}


def examples(language):
    for path, text in PAGES.items():
        for k, code in enumerate(re.findall(rf"^```{language}\n(.*?)^```", text, re.MULTILINE | re.DOTALL)):
            yield pytest.param(code, id=f"{path.stem}-{k}")


def commands():
    lines = (line for example in examples("sh") for line in example.values[0].replace("\\\n", "").splitlines())
    return sorted({line.split("  #")[0].strip() for line in lines if line.startswith("bedside ")})


@pytest.mark.parametrize("code", list(examples("python")))
def test_python_examples_run(code):
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert done.stdout
    for promised in re.findall(r"print\(.*\)  # (\[.*\])", code):
        assert promised in done.stdout


@pytest.mark.parametrize("code", list(examples("toml")))
def test_configuration_examples_load(code, tmp_path):
    (tmp_path / "example.toml").write_text(code)
    assert load_config("example.toml").version == 1


@pytest.mark.parametrize(
    "line", [line for line in commands() if re.match(r"bedside (analyze|report|export) sim:", line)]
)
def test_commands_on_synthetic_patients_run(line):
    done = bedside(*shlex.split(line.split(" | ")[0])[1:])
    assert done.returncode == 0, done.stderr
    assert "stage_failed" not in done.stdout


def test_every_flag_in_a_command_exists():
    helps = {name: bedside(name, "--help").stdout for name in {line.split()[1] for line in commands()}}
    flags = [(line, flag) for line in commands() for flag in re.findall(r"(?<= )--[a-z0-9-]+", line.split(" | ")[0])]
    assert flags
    assert [(line, flag) for line, flag in flags if not re.search(rf"{flag}\b", helps[line.split()[1]])] == []


def test_the_example_event_is_an_event():
    (line,) = re.findall(r"```json\n(.*)\n", PAGES[ROOT / "docs/events.md"])
    assert from_json(line).code == "asystole"


@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.stem)
def test_links_lead_to_a_file_and_a_heading(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", PAGES[page]):
        path = (page.parent / target).resolve() if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", PAGES[path], re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings], target


@pytest.mark.parametrize("code", RULES)
def test_the_table_of_alarms_agrees_with_the_rules(code):
    rule = RULES[code]
    (row,) = re.findall(rf"^\| `{code}`.*", PAGES[ROOT / "docs/configuration.md"], re.MULTILINE)
    _, _, priority, limits, delay_s, clear_s, held, _ = (cell.strip() for cell in row.split("|"))
    assert (priority.split(",")[0], float(delay_s), float(clear_s)) == (rule.priority, rule.delay_s, rule.clear_s)
    assert re.findall(r"`(\w+)` ([\d.]+)", limits) == [
        (key, f"{limit.default:g}") for key, limit in rule.limits.items()
    ]
    assert tuple(re.findall(r"`(\w+)`", held)) == rule.explains
