"""A microcontroller that publishes its samples. Each frame is one message."""

import math
import secrets
from typing import Literal

import numpy as np
from msgspec import Struct

from devices.mqtt.message import MAX_CHANNELS, Message, Shape, layout, to_binary, to_json
from devices.protocols.base import Rate
from devices.source import Recording
from dsp.blocks import Kind
from simulators.emulators.base import Emulator, names
from simulators.emulators.lines import unit_of, whole_signal

MESSAGE_S = 0.2


class MqttSettings(Struct, kw_only=True, frozen=True):
    encoding: Literal["json", "binary"] = "json"
    rate: Rate | None = None


class MqttEmulator(Emulator):
    Settings, unasked = MqttSettings, True

    def __init__(self, recording: Recording, settings: MqttSettings) -> None:
        signal = whole_signal(recording, MAX_CHANNELS)
        super().__init__(signal, settings.rate or signal.channels[0].rate_hz)
        self.settings = settings
        self._shape = Shape(tuple(names(signal.channels)), self.rate_hz, unit_of(signal))
        layout(self._shape)  # refuses a rate that the driver would
        self._rows, self._ecg = max(1, round(MESSAGE_S * self.rate_hz)), signal.channels[0].kind is Kind.ECG
        self._next = self._zero = 0
        self._boot = secrets.randbelow(2**16)

    def power_on(self) -> bytes:
        self._boot, self._zero = (self._boot + 1) % 2**16, self._next
        return super().power_on()

    def play(self, until_s: float) -> list[bytes]:
        self.now_s, payloads = until_s, []
        while self._next + self._rows <= math.floor(until_s * self.rate_hz + 1e-6) or self.ended:
            samples = self.signal.take(self._next, self._next + self._rows, self.rate_hz)
            if not len(samples):
                break
            message = Message(self._shape, self._next - self._zero, samples, (False,) * samples.shape[1], self._boot)
            self._next += len(samples)
            # A microvolt or a quarter beat, or coarser where the values would not fit.
            scale = max(0.001 if self._ecg else 0.25, float(np.abs(np.nan_to_num(samples)).max()) / 32767)
            payloads.append(to_json(message) if self.settings.encoding == "json" else to_binary(message, scale))
        return payloads


EMULATOR = MqttEmulator
