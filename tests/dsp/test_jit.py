import os
import shutil
import subprocess
import sys

from support import ROOT


def test_a_kernel_is_cached_until_one_that_it_calls_in_another_file_changes(tmp_path):
    package = tmp_path / "dsp"
    package.mkdir()
    (package / "__init__.py").touch()
    shutil.copy(ROOT / "dsp/jit.py", package)
    head = "from dsp.jit import kernel\n"
    (package / "outer.py").write_text(f"{head}from dsp.inner import inner\n@kernel\ndef outer(): return inner()\n")

    def result(value):
        (package / "inner.py").write_text(f"{head}@kernel\ndef inner(): return {value}\n")
        code = "from dsp.outer import outer; print(outer(), len(outer.stats.cache_hits))"
        environment = os.environ | {"PYTHONPATH": str(tmp_path)}
        return subprocess.check_output([sys.executable, "-B", "-c", code], env=environment, text=True).split()

    assert [result(1), result(1), result(2)] == [["1", "0"], ["1", "1"], ["2", "0"]]
