"""The shape of the project: who imports whom, what is exported, and that a wheel works where it is installed."""

import ast
import importlib
import json
import os
import subprocess
import sys
import zipfile

import pytest

from support import ROOT

DSP_TYPES = ("dsp.blocks", "dsp.errors", "dsp.events", "dsp.stage")
MAY_IMPORT = {
    "dsp": ("dsp",),
    "devices": ("devices", *DSP_TYPES),
    "simulators": ("simulators", "devices", "dsp"),
    "monitor": ("monitor", "simulators", "devices", "dsp"),
}


def imports(package):
    for path in (ROOT / package).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom):
                yield path.relative_to(ROOT), node.module or "."
            elif isinstance(node, ast.Import):
                yield from ((path.relative_to(ROOT), alias.name) for alias in node.names)


@pytest.mark.parametrize("package", MAY_IMPORT)
def test_imports_point_one_way(package):
    ours = [(path, name) for path, name in imports(package) if name.split(".")[0] in (*MAY_IMPORT, "")]
    assert ours
    assert [(path, name) for path, name in ours if not name.startswith(MAY_IMPORT[package])] == []


def test_stages_have_no_clock_no_event_loop_and_no_learning_library():
    banned = {"asyncio", "time", "socket", "threading", "sklearn", "torch"}
    assert [(path, name) for path, name in imports("dsp") if name.split(".")[0] in banned] == []


@pytest.mark.parametrize("package", MAY_IMPORT)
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
        p.relative_to(ROOT) for name in MAY_IMPORT for p in (ROOT / name).rglob("*.*") if "__pycache__" not in p.parts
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
