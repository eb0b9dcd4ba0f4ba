"""A Series 50 fetal monitor. It is silent until asked, and forgets that it was when it restarts."""

import math
import struct
from typing import Any, Literal

import numpy as np
from msgspec import Struct

from devices.protocols import series50
from devices.protocols.series50 import CTG_BLOCK, RATE_HZ, frame, unframe
from devices.source import Recording
from dsp.blocks import Kind
from dsp.errors import InputError
from dsp.events import Index, Note
from dsp.stage import Condition
from simulators.emulators.base import Emulator
from simulators.emulators.signal import Signal

_OLD, _NEW = b"A11", b"A20"  # revisions of the protocol
_GREEN, _ULTRASOUND, _MATERNAL_ECG, _EXTERNAL_TOCO = 0x4000, 2, 6, 0x08


class Series50Settings(Struct, frozen=True):
    mode: Literal["stream", "poll"] = "stream"  # `poll` ignores the request to stream, as a Corometrics may


def _scaled(values: dict[str, Any], name: str, factor: float, most: int) -> int:
    return min(max(round((values.get(name) or 0) * factor), 0), most)


def _block_of(finding: Any) -> bytes | None:
    if isinstance(finding, Note) and finding.kind == "marker":
        return b"MM" if finding.text == "Event marker" else b"N\0" + finding.text.encode("latin-1", "replace")[:510]
    if not isinstance(finding, Index):
        return None
    values, pulse = finding.values, _scaled(finding.values, "pulse_bpm", 4, 1200)
    if finding.name == "maternal_pressure":
        pressures = [_scaled(values, f"{name}_mmhg", 1, 399) for name in ("systolic", "diastolic", "mean")]
        return struct.pack(">c4H", b"P", *pressures, pulse)
    if finding.name == "maternal_spo2":
        return struct.pack(">cBH", b"S", _scaled(values, "spo2_percent", 2, 200), pulse)
    if finding.name == "maternal_temperature":
        return b"T" + bytes([max(_scaled(values, "temperature_c", 10, 505) - 250, 0)])
    return None


class Series50Emulator(Emulator):
    Settings, bytes_per_s = Series50Settings, 120.0

    def __init__(self, recording: Recording, settings: Series50Settings) -> None:
        fetal, maternal, toco = (
            [c for c in recording.channels if c.kind is k] for k in (Kind.FHR, Kind.MHR, Kind.TOCO)
        )
        if not fetal:
            raise InputError("it holds no fetal heart rate for a fetal monitor to send")
        inputs = [fetal[:1], fetal[1:2], maternal[:1], toco[:1]]
        super().__init__(Signal(recording, [channel for found in inputs for channel in found]), RATE_HZ)
        self._plugged = [bool(found) for found in inputs]
        self._streams, self._polled, self._coincidence = settings.mode == "stream", False, False
        self._second, self._heard, self._asked = 0, b"", False
        self._revision, self._fspo2_percent = _OLD, 0

    @property
    def started(self) -> bool:
        return self.streaming or self._polled

    @property
    def ended(self) -> bool:
        return self.now_s >= math.ceil(self.signal.end_s) if self.signal.end_s < math.inf else False

    def power_on(self) -> bytes:
        self._heard, self._asked, self._revision = b"", False, _OLD
        return super().power_on() + self._identity()

    def hear(self, data: bytes) -> bytes:
        self._heard += data
        frames, used = unframe(self._heard)
        self._heard, reply = self._heard[used:], b""
        for _, _, request in frames:
            if request == b"?I":
                reply += self._identity()
            elif request[:1] == b"V":
                self._revision = _NEW if request[1:] >= _NEW else _OLD
            elif request == b"?C":
                self.streaming, self._polled, self._asked = False, True, True
            elif request in (b"G", b"H"):
                if not self.streaming:
                    self._second = math.floor(self.now_s)
                self.streaming = request == b"G" and self._streams
        return reply

    def play(self, until_s: float) -> list[bytes]:
        self.now_s, payloads = until_s, []
        if self._asked:
            self._asked = False
            payloads += self._answer_poll()
        while self.streaming and self._second + 1 <= until_s + 1e-6:
            payloads += self._ctg(self._second, 0)
            self._second += 1
        self.signal.read_to(until_s + 1, keep_s=until_s - 2)
        return [frame(payload) for payload in payloads + self._events(until_s)]

    def _identity(self) -> bytes:
        return frame(b"IM1350C" + self._revision + b"A.03.00EMULATOR00")

    def _answer_poll(self) -> list[bytes]:
        """A poll that is not about a second after the last makes the monitor repeat or leave out samples."""
        if self._second > self.now_s + 0.5:
            return self._ctg(self._second - 1, series50.INSERTED)
        late = self._second < self.now_s - 0.75
        self._second = (round(self.now_s) if late else self._second) + 1
        return self._ctg(self._second - 1, series50.DELETED if late else 0)

    def _events(self, before_s: float) -> list[bytes]:
        findings = self.signal.findings(before_s)
        for finding in findings:
            if isinstance(finding, Condition) and finding.code == "fhr_coincidence":
                self._coincidence = finding.present
            elif isinstance(finding, Index) and finding.name == "fetal_monitor":
                self._fspo2_percent = _scaled(finding.values, "fspo2_percent", 1, 100)
        return [block for block in map(_block_of, findings) if block]

    def _ctg(self, second: int, status: int) -> list[bytes]:
        taken = self.signal.take(4 * second, 4 * second + 4, RATE_HZ)
        if not len(taken):
            return []
        samples = np.full((4, 4), np.nan)
        samples[: len(taken), self._plugged] = taken
        quarters = np.clip(np.rint(np.nan_to_num(samples[:, :3].T) * 4), 0, 1200).astype(int).ravel()
        toco = np.clip(np.rint(np.nan_to_num(samples[:, 3]) * 2), 0, 255).astype(int)
        hr1, hr2, mhr, _ = self._plugged
        modes = hr1 * _ULTRASOUND << 12 | hr2 * _ULTRASOUND << 8 | mhr * _MATERNAL_ECG << 4
        status |= series50.MONITOR_ON | self._coincidence * series50.COINCIDENCE
        fspo2 = self._fspo2_percent if self._revision == _NEW else 0
        status |= series50.FSPO2 if fspo2 else 0
        toco_mode = 0 if np.isnan(samples[:, 3]).all() else _EXTERNAL_TOCO
        words = np.where(quarters > 0, quarters | _GREEN, 0)
        return [CTG_BLOCK.pack(b"C", status, *words.tolist(), *toco.tolist(), modes, toco_mode) + bytes([fspo2])]


EMULATOR = Series50Emulator
