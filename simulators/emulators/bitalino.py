"""A BITalino (r)evolution. The recording's leads go round its inputs, with the first on A2."""

import numpy as np

from devices.protocols.bitalino import BITS, FRAME_BYTES, MV_PER_COUNT, RATE_COMMANDS, crc, shifts
from devices.source import Recording
from dsp.blocks import Array
from dsp.errors import InputError
from simulators.emulators.base import Emulator, RateSettings, converted, ecg_leads, names, rows
from simulators.emulators.signal import Signal

_RATES_HZ = {command: float(rate_hz) for rate_hz, command in RATE_COMMANDS.items()}


class BitalinoEmulator(Emulator):
    Settings = RateSettings

    def __init__(self, recording: Recording, settings: RateSettings) -> None:
        if settings.rate not in (None, 100, 1000):
            raise InputError(f"a BITalino samples an ECG 100 or 1000 times a second, not {settings.rate:g}")
        super().__init__(Signal(recording, ecg_leads(recording, 4)), 1000.0)
        self.driver_settings = {"channels": ",".join(["-", *names(self.signal.channels)])}
        if settings.rate:  # it is the host that sets the rate
            self.driver_settings["rate"] = f"{settings.rate:g}"
        self._inputs: list[int] = []
        self._counter = 0

    def hear(self, data: bytes) -> bytes:
        reply = b""
        for command in data:
            if self.streaming:
                self.streaming = command not in (0x00, 0xFF)
            elif command == 0x07:
                reply += b"BITalino_v5.2\n"
            elif command in _RATES_HZ:
                self.rate_hz = _RATES_HZ[command]
            elif command & 3 in (1, 2) and command >> 2:
                self._inputs = [k for k in range(6) if command >> 2 + k & 1]
                self.streaming, self._counter = True, 0
        return reply

    def _encode(self, samples: Array, first: int) -> list[bytes]:
        n, inputs = len(samples), len(self._inputs)
        leads = [(k - 1) % samples.shape[1] for k in self._inputs]
        counts = converted(self.signal.in_mv(samples)[:, leads] / MV_PER_COUNT + 512, 0, 1023)
        words = ((counts >> 10 - np.array(BITS[:inputs])).astype(np.uint64) << shifts(inputs)).sum(axis=1)
        frames = words.astype("<u8").view(np.uint8).reshape(n, 8)[:, : FRAME_BYTES[inputs - 1]].copy()
        frames[:, -1] = (self._counter + np.arange(n)) % 16 << 4
        frames[:, -1] |= crc(list(frames.T))
        self._counter += n
        return rows(frames)


EMULATOR = BitalinoEmulator
