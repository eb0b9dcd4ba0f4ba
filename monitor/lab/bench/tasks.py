"""What a user's model can do at the bedside, and the features that it is given there."""

from msgspec import Struct

from dsp.ctg import features as ctg_features
from dsp.ctg.risk_features import MEASURE_OF
from dsp.ecg import afib_features
from dsp.hrv.indices import RECIPES
from dsp.hrv.risk import SOURCES
from dsp.sleep import minute
from dsp.twelve_lead import features as lvh_features
from monitor.settings import unknown

_DEEPEST_WAVELET = 12


class Task(Struct, frozen=True):
    name: str
    indices: tuple[str, ...]
    analysis: str
    key: str = "model"  # in the analysis's table of settings

    def offered(self) -> set[str]:
        if self.name in SOURCES:
            return {key for index in self.indices for key in RECIPES[index].keys}
        if self.analysis == "ctg-risk":
            names = set(ctg_features.names())
            statistics = {name.split("_", 2)[2] for name in names if name.startswith("wavelet_")}
            parts = [f"{letter}{level + 1}" for letter in "ad" for level in range(_DEEPEST_WAVELET)]
            return names | set(MEASURE_OF) | {f"wavelet_{part}_{name}" for part in parts for name in statistics}
        return set({"afib": afib_features.NAMES, "apnea": minute.NAMES, "lvh": lvh_features.OFFERED}[self.name])


TASKS = {
    task.name: task
    for task in (
        Task("acidemia", ("ctg_features",), "ctg-risk"),
        Task("ctg-reading", ("ctg_features",), "ctg-risk", "reading_model"),
        Task("afib", ("afib_features",), "afib"),
        Task("apnea", ("apnea_features",), "apnea"),
        Task("lvh", ("lvh_features",), "twelve-lead"),
        *(Task(name, indices, "hrv", f"{name}_model") for name, indices in SOURCES.items()),
    )
}


def task(name: str) -> Task:
    if name not in TASKS:
        raise unknown(f"the task {name!r}", name, TASKS)
    return TASKS[name]
