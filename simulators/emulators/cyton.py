"""An OpenBCI Cyton behind its dongle, with the recording's leads on its first inputs."""

import re

import numpy as np

from devices.protocols.cyton import FOOTER, FULL_SCALE, GAINS, HEADER, PROMPT, RATE_HZ, REFERENCE_MV
from devices.source import Recording
from dsp.blocks import Array
from simulators.emulators.base import Emulator, NoSettings, converted, ecg_leads, names, rows
from simulators.emulators.signal import Signal

_BANNER = b"OpenBCI V3 8-16 channel\nOn Board ADS1299 Device ID: 0x3E\nLIS3DH Device ID: 0x33\nFirmware: v3.1.2\n"
_CHANNEL = re.compile(rb"x([1-8])([01])([0-6])[0-7][01][01][01]X")


class CytonEmulator(Emulator):
    def __init__(self, recording: Recording, settings: NoSettings) -> None:
        super().__init__(Signal(recording, ecg_leads(recording, 8)), RATE_HZ)
        self.driver_settings = {"channels": ",".join(names(self.signal.channels))}
        self.power_on()

    def power_on(self) -> bytes:
        self._gains, self._counter, self._command = np.full(8, GAINS[-1]), 0, b""
        return super().power_on()

    def hear(self, data: bytes) -> bytes:
        replies = [self._obey(data[k : k + 1]) for k in range(len(data))]
        return b"".join(reply + PROMPT for reply in replies if reply)

    def _obey(self, letter: bytes) -> bytes:
        reply = b""
        if self._command or letter == b"x":
            self._command += letter
            if letter != b"X" and len(self._command) < 9:
                return b""
            fields, self._command = _CHANNEL.fullmatch(self._command), b""
            reply = b"Success: Channel set for " + fields[1] if fields else b"Failure: invalid channel settings"
            if fields:
                self._gains[int(fields[1]) - 1] = 0 if fields[2] == b"1" else GAINS[int(fields[3])]
        elif letter == b"v":
            self.power_on()
            reply = _BANNER
        elif letter == b"d":
            self._gains[:] = GAINS[-1]
            reply = b"updating channel settings to default"
        elif letter in b"12345678":
            self._gains[int(letter) - 1] = 0
        elif letter in b"bs":
            self.streaming = letter == b"b"
        return b"" if self.streaming else reply

    def _encode(self, samples: Array, first: int) -> list[bytes]:
        n, leads = samples.shape
        values = self.signal.in_mv(samples) * self._gains[:leads] * FULL_SCALE / REFERENCE_MV
        counts = converted(values, -FULL_SCALE - 1, FULL_SCALE)
        frames = np.zeros((n, 33), np.int64)
        frames[:, 0], frames[:, 1], frames[:, 32] = HEADER, self._counter + np.arange(n), FOOTER
        frames[:, 2 : 2 + 3 * leads] = (counts[:, :, None] >> np.array([16, 8, 0])).reshape(n, -1)
        self._counter += n
        return rows(frames & 0xFF)


EMULATOR = CytonEmulator
