"""Emulators of real devices. Each is a module with an `EMULATOR` class, and a line in the table."""

import importlib
from typing import TYPE_CHECKING

from devices.source import Recording

if TYPE_CHECKING:
    from simulators.emulators.base import Emulator

EMULATORS = {
    "series50": "simulators.emulators.series50",
    "cyton": "simulators.emulators.cyton",
    "bitalino": "simulators.emulators.bitalino",
    "olimex-p2": "simulators.emulators.olimex",
    "berrymed": "simulators.emulators.berrymed",
    "lines": "simulators.emulators.lines",
    "intellivue": "simulators.emulators.intellivue",
    "mqtt": "simulators.emulators.mqtt",
}


def make_emulator(device: str, recording: Recording, /, **settings: object) -> "Emulator":
    from devices.query import read_settings

    kind = importlib.import_module(EMULATORS[device]).EMULATOR
    emulator: Emulator = kind(recording, read_settings(settings, kind.Settings, f"the {device} emulator"))
    return emulator
