"""A timer-driven Arduino sketch that prints a line for each sample."""

import math

from devices.protocols.base import layout_of
from devices.source import Recording
from dsp.blocks import UNCALIBRATED, Array, Kind
from dsp.errors import InputError
from simulators.emulators.base import Emulator, RateSettings, names
from simulators.emulators.signal import Signal


def whole_signal(recording: Recording, most: int) -> Signal:
    """The ECG, or else the CTG, for a device that takes channels of any name."""
    for kinds in ((Kind.ECG,), (Kind.FHR, Kind.MHR, Kind.TOCO)):
        if channels := [channel for channel in recording.channels if channel.kind in kinds]:
            return Signal(recording, channels[:most])
    raise InputError("it holds only beat times, and a device sends samples")


def unit_of(signal: Signal) -> str:
    return "mV" if all(channel.unit == "mV" for channel in signal.channels) else UNCALIBRATED


class LinesEmulator(Emulator):
    Settings, unasked = RateSettings, True

    def __init__(self, recording: Recording, settings: RateSettings) -> None:
        signal = whole_signal(recording, 64)
        super().__init__(signal, settings.rate or signal.channels[0].rate_hz)
        layout_of(names(signal.channels), None, self.rate_hz)  # refuses a rate that the driver would
        self.driver_settings = {"channels": ",".join(names(signal.channels)), "rate": f"{self.rate_hz:.10g}"}
        if unit_of(signal) == "mV":
            self.driver_settings["unit"] = "mV"
        self._missing = "!" if signal.channels[0].kind is Kind.ECG else "nan"

    def power_on(self) -> bytes:
        super().power_on()
        return b"\r\n"  # a reader drops its first line, which may be a part of one

    def _encode(self, samples: Array, first: int) -> list[bytes]:
        lines = ([self._missing if math.isnan(x) else f"{x:.8g}" for x in row] for row in samples.round(4).tolist())
        return [f"{'!' if set(line) == {'!'} else ','.join(line)}\r\n".encode() for line in lines]


EMULATOR = LinesEmulator
