"""The five theses, rerun: the published figure, ours by the published protocol, and ours with subjects kept apart.

Each is a module with `load(data)`, which reads the databases, and `tables(loaded)`, which yields titles and rows.
"""

import importlib
from pathlib import Path

from monitor.lab.theses.rows import Tables
from monitor.settings import unknown

THESES = ("ctg", "paf", "wavelet", "apnea", "lvh")


def rerun(name: str, data: Path) -> Tables:
    if name not in THESES:
        raise unknown(f"the thesis {name!r}", name, THESES)
    module = importlib.import_module(f"{__name__}.{name}")
    yield from module.tables(module.load(data))
