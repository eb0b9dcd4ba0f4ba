"""The studies behind the shipped models and the published figures.

Each is a module with `validate(data)`, which returns its figures by name. One that has models also has
`rebuild(data, out)`, which writes them to the folder `out`. `data` holds a folder for each public database.
"""

import importlib
from types import ModuleType

from monitor.settings import unknown

WITH_MODELS = {
    "ecg": "monitor.lab.shipped.ecg",
    "afib": "monitor.lab.shipped.afib",
    "ctg": "monitor.lab.shipped.ctg.study",
    "hrv": "monitor.lab.shipped.hrv.study",
    "apnea": "monitor.lab.shipped.apnea.study",
    "twelve-lead": "monitor.lab.shipped.twelve_lead.study",
}
STUDIES = WITH_MODELS | {"vitals": "monitor.lab.shipped.vitals"}


def study(name: str, among: dict[str, str] = STUDIES) -> ModuleType:
    if name not in among:
        raise unknown(f"the study {name!r}", name, among)
    return importlib.import_module(among[name])
