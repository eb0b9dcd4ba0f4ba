"""Synthetic patients by name. Each module listed here has `SCENARIOS`, from a name to a function of the options."""

import importlib
from collections.abc import Callable

from devices.source import Options, Recording
from dsp.errors import InputError

_MODULES = ("rhythms", "vitals", "sleeper", "twelve_lead", "labour")


def scenarios() -> dict[str, Callable[[Options], Recording]]:
    found: dict[str, Callable[[Options], Recording]] = {}
    for module in _MODULES:
        found |= importlib.import_module(f"simulators.{module}").SCENARIOS
    return found


def simulate(name: str, options: Options | None = None) -> Recording:
    """The synthetic patient that `sim:NAME` stands for. It is the same in every run, and may never end."""
    known = scenarios()
    if name not in known:
        raise InputError(f"there is no such simulator; choose from {', '.join(f'sim:{name}' for name in known)}")
    recording = known[name](options or Options())
    recording.name, recording.synthetic = name, True
    return recording
