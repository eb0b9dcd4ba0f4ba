"""`bedside compile`."""

import os
import subprocess
import sys

COUNT = """
import sys
from numba.core import event
import monitor
with event.install_recorder("numba:compile") as compiled:
    for source in sys.argv[1:]:
        monitor.analyze(source, duration_s=1900 if 'labour' in source else 400)
print([each.data["dispatcher"].py_func.__name__ for _, each in compiled.buffer if each.is_start])
"""


def test_no_start_compiles_after_it(tmp_path):
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    result = subprocess.run([sys.executable, "-m", "monitor", "compile"], env=environment, capture_output=True)
    assert result.returncode == 0 and bytes(tmp_path) in result.stderr
    command = [sys.executable, "-c", COUNT, "sim:sinus", "sim:icu", "sim:labour", "sim:lvh"]
    assert subprocess.check_output(command, env=environment, text=True) == "[]\n"
