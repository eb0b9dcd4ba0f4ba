"""The studies behind the shipped models and the published figures.

Each is a module with `rebuild(data, out)`, which writes its model files to the folder `out`, and `validate(data)`,
which returns its figures by name. `data` holds a folder for each public database.
"""

import importlib
from types import ModuleType

from monitor.settings import unknown

STUDIES = {
    "ecg": "monitor.lab.shipped.ecg",
    "afib": "monitor.lab.shipped.afib",
    "ctg": "monitor.lab.shipped.ctg.study",
    "hrv": "monitor.lab.shipped.hrv.study",
    "apnea": "monitor.lab.shipped.apnea.study",
    "twelve-lead": "monitor.lab.shipped.twelve_lead.study",
}


def study(name: str) -> ModuleType:
    if name not in STUDIES:
        raise unknown(f"the study {name!r}", name, STUDIES)
    return importlib.import_module(STUDIES[name])
