"""The shape of the project: who imports whom, what is exported, and that a wheel works where it is installed."""

import ast
import graphlib
import importlib
import json
import os
import re
import subprocess
import sys
import tomllib
import zipfile
from importlib import metadata

import pytest

from monitor.cli import COMMANDS
from support import ROOT

PACKAGES = ("dsp", "devices", "simulators", "monitor")
DSP_TYPES = ("dsp.blocks", "dsp.errors", "dsp.events", "dsp.jit", "dsp.stage")
# In each of these, a folder imports only from those before it. "" stands for the modules beside the folders.
FLOORS = {
    "": ("", *PACKAGES),
    "dsp": ("", "ecg", "hrv", "sleep", "twelve_lead", "vitals", "ctg"),
    "devices": ("", "protocols", "timing", "files", "links", "mqtt", "hl7"),
    "simulators": ("", "emulators"),
    "monitor": ("", "alarms", "config", "bed", "offline", "live", "recording", "outputs", "process", "lab", "cli"),
    "monitor.lab": ("", "learners", "bench", "shipped", "theses"),
}
# These only pass on names from further up.
FACADES = {"devices", "monitor", "monitor.__main__", "simulators"}
MODULES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for package in PACKAGES
    for path in (ROOT / package).rglob("*.py")
}


def imported_by(path):
    """Also inside functions."""
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path} has a relative import"
            names = (f"{node.module}.{alias.name}" for alias in node.names)
            yield from (name if name in MODULES or "._" in name else node.module for name in names)
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


IMPORTS = {module: set(imported_by(path)) for module, path in MODULES.items()}
PAIRS = [(module, name) for module, names in IMPORTS.items() for name in sorted(names)]


def within(name, parent):
    return not parent or f"{name}.".startswith(f"{parent}.")


@pytest.mark.parametrize("parent", FLOORS)
def test_folders_import_one_way(parent):
    def floor(name):
        folder = [*name.removeprefix(parent).strip(".").split("."), ""][0]
        is_folder = (ROOT / parent.replace(".", "/") / folder).is_dir()
        return FLOORS[parent].index(folder if is_folder else "")

    inside = [(a, b) for a, b in PAIRS if b in MODULES and within(a, parent) and within(b, parent)]
    assert inside
    assert [(a, b) for a, b in inside if floor(a) < floor(b) and not (a in FACADES and parent)] == []


def test_no_modules_import_each_other_in_a_circle():
    graph = {module: names & MODULES.keys() - {module} for module, names in IMPORTS.items() if module not in FACADES}
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) >= len(graph)


def test_devices_know_only_the_types_of_dsp():
    assert [(a, b) for a, b in PAIRS if within(a, "devices") and within(b, "dsp") and b not in DSP_TYPES] == []


def test_no_command_imports_another():
    commands = {f"monitor.cli.{name}" for name in COMMANDS}
    assert [(a, b) for a, b in PAIRS if b in commands] == []


def test_nothing_private_is_imported():
    assert [(a, b) for a, b in PAIRS if re.search(r"\._(?!_)", b)] == []


def test_every_imported_package_is_declared():
    def plain(requirement):
        return re.match(r"[\w.-]+", requirement)[0].lower().replace("_", "-")

    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    extras = [each for name, group in project["optional-dependencies"].items() if name != "test" for each in group]
    declared, owners = set(map(plain, project["dependencies"] + extras)), metadata.packages_distributions()
    foreign = {b.split(".")[0] for _, b in PAIRS} - {*PACKAGES, *sys.stdlib_module_names}
    assert {name for name in foreign if declared.isdisjoint(map(plain, owners.get(name, [name])))} == set()


def test_stages_have_no_clock_no_event_loop_and_no_learning_library():
    banned = {"asyncio", "time", "socket", "threading", "sklearn", "torch"}
    assert [(a, b) for a, b in PAIRS if within(a, "dsp") and b.split(".")[0] in banned] == []


@pytest.mark.parametrize("package", PACKAGES)
def test_every_exported_name_exists_and_is_in_the_manual(package):
    module, manual = importlib.import_module(package), (ROOT / "docs/python.md").read_text("utf-8")
    assert [name for name in module.__all__ if not hasattr(module, name) or name not in manual] == []


def test_importing_the_packages_is_cheap():
    code = "import sys, dsp, devices, simulators, monitor; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.split()
    assert "monitor" in loaded
    assert not {"numba", "scipy", "sklearn", "pandas", "aiohttp", "wfdb"}.intersection(loaded)


def test_a_wheel_holds_everything_and_runs_where_nothing_can_be_written_beside_it(tmp_path):
    subprocess.run([sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path], cwd=ROOT, check=True)
    site = tmp_path / "site"
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        wheel.extractall(site)
    sources = {
        p.relative_to(ROOT) for name in PACKAGES for p in (ROOT / name).rglob("*.*") if "__pycache__" not in p.parts
    }
    assert [path for path in sources if not (site / path).exists()] == []
    # Root ignores permissions, so a file takes the place of each cache folder.
    for folder in {path.parent for path in site.rglob("*.py")}:
        (folder / "__pycache__").touch()
    (tmp_path / "rr.csv").write_text("rr_ms\n" + "800\n" * 50 + "2000\n" * 6)
    environment = {k: v for k, v in os.environ.items() if k != "NUMBA_CACHE_DIR"}
    environment |= {"PYTHONPATH": str(site), "XDG_CACHE_HOME": str(tmp_path / "cache")}
    command = [sys.executable, "-m", "monitor", "analyze", "rr.csv", "--only", "rhythm", "--events", "-"]
    first, second = (subprocess.run(command, env=environment, capture_output=True, text=True) for _ in range(2))
    assert "compiling" in first.stderr
    assert (second.returncode, second.stderr) == (0, "")
    assert "extreme_brady" in {json.loads(line).get("code") for line in second.stdout.splitlines()}
    assert any((tmp_path / "cache").rglob("*.nbi"))
