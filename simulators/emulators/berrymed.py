"""A BerryMed PM6750 with its ECG cable, and no other sensor."""

import numpy as np

from devices.protocols import berrymed
from devices.protocols.berrymed import COMMANDS, FILTERS, GAINS, RATE_HZ, SYNC, TOP, ZERO, frame
from devices.source import Recording
from dsp.blocks import Array
from simulators.emulators.base import Emulator, NoSettings, converted, ecg_leads, rows
from simulators.emulators.signal import Signal

COUNTS_PER_MV = 40  # at gain 1; no source gives the real module's
_FROM_I_AND_II = np.array([[1, 0, -1, -0.5, 1, -0.5], [0, 1, 1, -0.5, -0.5, 1]])
_NAMES = {code: name for name, code in COMMANDS.items()}


class BerrymedEmulator(Emulator):
    def __init__(self, recording: Recording, settings: NoSettings) -> None:
        first, *others = ecg_leads(recording, 2)
        lead_i = [channel for channel in recording.channels if channel.name == "I" and channel not in (first, *others)]
        super().__init__(Signal(recording, [first, *others, *lead_i]), RATE_HZ)
        self.driver_settings = {"channels": ",".join(["II", "V", "I"][: len(self.signal.channels)])}
        self.refused: set[int] = set()  # codes of commands that a driver must never send
        self.power_on()

    def power_on(self) -> bytes:
        self._state = dict.fromkeys(COMMANDS, 0) | {"gain": 3, "filter": 2}
        self._heard = b""
        return super().power_on()

    def hear(self, data: bytes) -> bytes:
        self._heard += data
        while 0 <= (at := self._heard.find(SYNC)) <= len(self._heard) - 6:
            code, value = self._heard[at + 3 : at + 5]
            good = self._heard[at : at + 6] == frame(bytes([code, value]))
            self._heard = self._heard[at + (6 if good else 1) :]
            if good and code not in _NAMES:
                self.refused.add(code)
            elif good and value - 1 in {"gain": range(len(GAINS)), "filter": range(len(FILTERS))}.get(
                _NAMES[code], (-1, 0)
            ):
                self._state[_NAMES[code]] = value
        self._heard = self._heard[-5:]
        self.streaming = bool(self._state["ecg_wave"])
        return b""

    def _encode(self, samples: Array, first: int) -> list[bytes]:
        mv, leads = self.signal.in_mv(samples), samples.shape[1]
        limbs = np.column_stack([mv[:, 2] if leads > 2 else mv[:, 0] / 2, mv[:, 0]])
        seven = np.column_stack([limbs, limbs @ _FROM_I_AND_II[:, 2:], mv[:, min(1, leads - 1)]])
        counts = converted(seven * COUNTS_PER_MV * float(GAINS[self._state["gain"] - 1]) + ZERO, 0, TOP)
        frames = [frame(bytes([berrymed.WAVE]) + row) for row in rows(counts)]
        for k in range(-first % round(RATE_HZ), len(frames), round(RATE_HZ)):
            frames[k] += self._reports(bool(np.isnan(mv[k]).all()))
        return frames

    def _reports(self, lead_off: bool) -> bytes:
        status = lead_off * berrymed.LEAD_OFF | self._state["gain"] - 1 << 2 | self._state["filter"] - 1 << 4
        bodies = {
            "ecg": [berrymed.ECG_STATUS, status, 0, 0, 0, 0],
            "oximeter": [berrymed.OXIMETER, 1, 127, 255],
            "temperature": [berrymed.TEMPERATURE, 1, 0, 0],
        }
        return b"".join(frame(bytes(body)) for name, body in bodies.items() if self._state[name])


EMULATOR = BerrymedEmulator
