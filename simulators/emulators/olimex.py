"""A stack of Olimex EKG-EMG shields on an Arduino, one for each of the recording's leads."""

import numpy as np

from devices.protocols.base import layout_of
from devices.protocols.olimex import STOCK_RATE_HZ, SYNC
from devices.source import Recording
from dsp.blocks import Array
from simulators.emulators.base import Emulator, RateSettings, converted, ecg_leads, names, rows
from simulators.emulators.signal import Signal

COUNTS_PER_MV = 150


class OlimexEmulator(Emulator):
    Settings, unasked = RateSettings, True

    def __init__(self, recording: Recording, settings: RateSettings) -> None:
        super().__init__(Signal(recording, ecg_leads(recording, 6)), settings.rate or STOCK_RATE_HZ)
        layout_of(["ECG"], None, self.rate_hz)  # refuses a rate that no ECG has
        self.driver_settings = {"channels": ",".join(names(self.signal.channels)), "rate": f"{self.rate_hz:g}"}
        self._counter = 0

    def power_on(self) -> bytes:
        self._counter = 0
        return super().power_on()

    def _encode(self, samples: Array, first: int) -> list[bytes]:
        n, leads = samples.shape
        counts = np.full((n, 6), 512)
        counts[:, :leads] = converted(self.signal.in_mv(samples) * COUNTS_PER_MV + 512, 0, 1023)
        frames = np.ones((n, 17), np.uint8)
        frames[:, :3], frames[:, 3] = list(SYNC), (self._counter + np.arange(n)) % 256
        frames[:, 4:16] = counts.astype(">u2").view(np.uint8)
        self._counter += n
        return rows(frames)


EMULATOR = OlimexEmulator
