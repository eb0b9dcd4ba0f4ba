import os
import signal
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from dsp import InputError
from monitor.offline import cohort
from monitor.offline.receipts import Outcome, Store, model_digests
from support import BEDSIDE, ROOT, bedside, free_port, wait_until


def beat_tables(count, seconds=3000):
    for k in range(count):
        times_s = np.cumsum(0.8 + 0.02 * np.random.default_rng(k).normal(size=seconds))
        np.savetxt(f"r{k}.csv", times_s, "%.3f", header="beat_s", comments="")
    return [f"r{k}.csv" for k in range(count)]


def results(folder):
    return {path.name: path.read_bytes() for path in Path(folder).iterdir()}


def receipts(folder):
    return list(Path(folder).glob("*.json"))


def _copy(spec, target):
    target.write_text("result")
    return Outcome(notes=["a note"], models=model_digests({"apnea": {"model": "own.npz"}}))


def _swap_a_byte(name):
    def change(store):
        before = os.stat(name)
        Path(name).write_bytes(b"X" + Path(name).read_bytes()[1:])
        os.utime(name, ns=(before.st_atime_ns, before.st_mtime_ns))

    return change


CHANGES = {
    "nothing": lambda store: Path("other.dat").touch(),
    "header": _swap_a_byte("a.hea"),
    "a segment's signal": _swap_a_byte("signal.dat"),
    "new annotations": lambda store: Path("a.qrs").touch(),
    "model": _swap_a_byte("own.npz"),
    "result": _swap_a_byte("result"),
    "no result": lambda store: Path("result").unlink(),
    "settings": lambda store: setattr(store, "settings", b"other"),
    "cut receipt": lambda store: os.truncate(receipts(store.folder)[0], 50),
}


@pytest.mark.parametrize("change", CHANGES)
def test_a_result_is_reused_only_if_nothing_behind_it_changed(change, tmp_path):
    files = {
        "a.hea": "a/1 1 250\npart 9\n",
        "part.hea": "part 1 250\nsignal.dat 16\n",
        "signal.dat": "00",
        "own.npz": "0",
    }
    for name, text in files.items():
        Path(name).write_text(text)
    store = Store(tmp_path, b"settings")
    assert not store.once(_copy, "a", Path("result")).reused
    CHANGES[change](store)
    again = store.once(_copy, "a", Path("result"))
    assert (again.reused, again.notes, Path("result").read_text()) == (change == "nothing", ["a note"], "result")


def test_an_unfinished_result_never_has_the_final_name(tmp_path):
    def interrupted(spec, target):
        target.write_text("half")
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        Store(tmp_path, b"").once(interrupted, "a", Path("result"))
    assert not Path("result").exists() and not receipts(tmp_path)


def test_a_run_that_ends_leaves_the_folder_to_one_that_goes_on(tmp_path):
    store = Store(tmp_path / ".resume", b"")
    store.open(["a"])
    store.open(["b"])
    store.remove(["a"])
    assert store.once(_copy, "b", Path("result")).error is None
    store.remove(["b"])
    assert not store.folder.exists()


def test_a_crash_fails_only_the_file_that_caused_it(tmp_path, monkeypatch):
    (tmp_path / "fragile.py").write_text(
        "import os\nfrom monitor.offline.receipts import Outcome\n"
        "def work(spec):\n    return os._exit(1) if spec == 'crash' else Outcome(1 / int(spec))\n"
    )
    monkeypatch.syspath_prepend(tmp_path)
    counts = []
    outcomes = list(cohort.run(__import__("fragile").work, ["1", "crash", "0", "2", "4"], 2, done=counts.append))
    assert [outcome.value for outcome in outcomes] == [1, None, None, 0.5, 0.25]
    assert "its process died" in outcomes[1].error and "ZeroDivisionError" in outcomes[2].error
    assert counts == [1, 2, 3, 4, 5]


def test_a_killed_run_resumes_and_ends_as_one_that_was_left_alone():
    command = "analyze", *beat_tables(16), "--only", "rhythm", "--jobs", "1", "--out"
    assert bedside(*command, "whole").returncode == 0
    with subprocess.Popen([*BEDSIDE, *command, "cut"]) as process:
        wait_until(lambda: len(receipts("cut/.resume")) > 1, 200)
        process.kill()
    assert process.returncode == -signal.SIGKILL
    assert "files were done by an earlier run" in bedside(*command, "cut").stderr
    assert results("cut") == results("whole")


def test_failed_files_are_listed_and_only_they_are_done_again():
    command = "features", *beat_tables(3, 200), "--index", "hr", "--out", "t.csv", "--jobs", "1"
    good = Path("r1.csv").read_text()
    Path("r1.csv").write_text("")
    done = bedside(*command)
    assert done.returncode == 2 and done.stderr.endswith("1 of 3 files failed: r1.csv\n")
    assert {line[:2] for line in Path("t.csv").read_text().splitlines()[1:]} == {"r0", "r2"}
    assert "earlier run" not in bedside(*command, "--duration", "50").stderr
    Path("r1.csv").write_text(good)
    done = bedside(*command, "--duration", "50")
    assert done.returncode == 0 and "2 of 3 files were done by an earlier run" in done.stderr
    assert len(Path("t.csv").read_text().splitlines()) == pytest.approx(150, abs=5)


_LOCAL = "host='127.0.0.1', dashboard=False, dashboard_address='127.0.0.1:0'"
_NODE = """
import asyncio, distributed
async def main():
    async with distributed.{} as node:
        await node.finished()
asyncio.run(main())
"""


@pytest.fixture
def cluster():
    """A scheduler and two workers, each a process, in another folder than the client's."""
    port, processes = free_port(), []
    address = f"tcp://127.0.0.1:{port}"
    try:
        for node in (f"Scheduler(port={port}, {_LOCAL})", *[f"Worker('{address}', nthreads=1, {_LOCAL})"] * 2):
            command = [sys.executable, "-c", _NODE.format(node)]
            processes.append(subprocess.Popen(command, cwd=ROOT, stderr=subprocess.DEVNULL))
        yield address, processes
    finally:
        for process in processes:
            process.kill()
            process.wait()


def test_a_cluster_gives_the_local_results_although_a_worker_is_killed(cluster):
    import distributed

    address, (_, victim, _) = cluster
    files = beat_tables(24)
    analyze, features = ("analyze", *files, "--only", "rhythm"), ("features", *files[:3], "--index", "hr")
    with distributed.Client(address, timeout=200) as client:
        client.wait_for_workers(2, 200)
        (doomed,) = (worker for worker, pid in client.run(os.getpid).items() if pid == victim.pid)
        with subprocess.Popen([*BEDSIDE, *analyze, "--out", "far", "--scheduler", address]) as process:
            wait_until(lambda: receipts("far/.resume") and client.processing()[doomed], 200)
            victim.kill()
        assert process.returncode == 0 and len(client.nthreads()) == 1
    assert bedside(*features, "--out", "far/t.csv", "--scheduler", address).returncode == 0
    assert bedside(*analyze, "--out", "near", "--jobs", 1).returncode == 0
    assert bedside(*features, "--out", "near/t.csv", "--jobs", 1).returncode == 0
    assert results("far") == results("near") and len(results("far")) == 25


def test_a_scheduler_that_is_not_there(monkeypatch):
    monkeypatch.setattr(cohort, "CONNECT_S", 0.2)
    with socket.socket() as taken:
        taken.bind(("127.0.0.1", 0))
        with pytest.raises(InputError, match="no Dask scheduler answers"):
            list(cohort.run(Outcome, ["a"], scheduler=f"tcp://127.0.0.1:{taken.getsockname()[1]}"))
