"""The studies behind the shipped models and the published figures.

Each is a module with `rebuild(data, out)`, which writes its model files to the folder `out`, and `validate(data)`,
which returns its figures by name. `data` holds a folder for each public database.
"""

import importlib
from pathlib import Path
from types import ModuleType

from dsp.errors import InputError
from monitor.settings import unknown

STUDIES = {
    "ecg": "monitor.lab.shipped.ecg",
    "afib": "monitor.lab.shipped.afib",
    "ctg": "monitor.lab.shipped.ctg",
    "hrv": "monitor.lab.shipped.hrv",
    "apnea": "monitor.lab.shipped.apnea",
    "twelve-lead": "monitor.lab.shipped.twelve_lead",
}


def study(name: str) -> ModuleType:
    if name not in STUDIES:
        raise unknown(f"the study {name!r}", name, STUDIES)
    return importlib.import_module(STUDIES[name])


def database(data: Path, name: str) -> Path:
    if not (data / name).is_dir():
        raise InputError(f"{data} has no folder {name}; --data names the folder that holds the databases")
    return data / name
