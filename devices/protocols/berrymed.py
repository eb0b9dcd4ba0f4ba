"""BerryMed PM6750: 55 AA, a length, a type, data and a sum. There is no counter."""

from typing import Any, Literal

import numpy as np

from devices.protocols.base import Decoder, EcgSettings, Item, Rails, channel_names, fixed, layout_of, vitals
from devices.protocols.dialogue import Dialogue, Step
from dsp.errors import InputError
from dsp.stage import Flag

RATE_HZ = 250.0
LEADS = ("I", "II", "III", "aVR", "aVL", "aVF", "V")
SYNC = b"\x55\xaa"
WAVE, ECG_STATUS, OXIMETER, TEMPERATURE = 1, 2, 4, 5
ZERO, TOP, LEAD_OFF = 128, 250, 0x02
GAINS = ("0.25", "0.5", "1", "2")
FILTERS = ("surgery", "monitor", "diagnostic")
# The only commands that can be built. Others inflate the cuff, test its pressure or change the calibration.
COMMANDS = {"ecg": 0x01, "oximeter": 0x03, "temperature": 0x04, "gain": 0x07, "filter": 0x08, "ecg_wave": 0xFB}

_LONGEST = 64
_WAVE_BYTES = 12
_CLIP_SAMPLES, _CLIP_SHARE = 500, 0.25


def frame(body: bytes) -> bytes:
    """`body` is a type and its data."""
    length = len(body) + 2
    return SYNC + bytes([length]) + body + bytes([~(length + sum(body)) & 0xFF])


def command(name: str, value: int) -> bytes:
    return frame(bytes([COMMANDS[name], value]))


class BerrymedSettings(EcgSettings, kw_only=True, frozen=True):
    channels: str = "II,I,V"
    gain: Literal["0.25", "0.5", "1", "2"] = "1"
    filter: Literal["surgery", "monitor", "diagnostic"] = "monitor"


class Berrymed(Decoder):
    Settings = BerrymedSettings

    def __init__(self, settings: BerrymedSettings) -> None:
        super().__init__(settings, layout_of(channel_names(settings.channels, 7), None, fixed(settings, RATE_HZ, None)))
        names = [name.strip().upper() for name in settings.channels.split(",")]
        if not set(names) <= {lead.upper() for lead in LEADS}:
            raise InputError(f"channels must be out of {', '.join(LEADS)}, not {settings.channels!r}")
        self._columns = [[lead.upper() for lead in LEADS].index(name) for name in names]
        self._rails, self._clipping = Rails(self.channels, 0, TOP), Flag("ecg_clipped")
        self._lead_off = False
        self._window, self._clipped = 0, np.zeros(len(names), int)
        self._vitals: dict[int, dict[str, Any]] = {}

    def reconnect(self) -> None:
        super().reconnect()
        self._stray = self._broken = 0  # bytes since the last frame, and wave frames that began among them
        self._skipped = 0

    def dialogue(self) -> Dialogue:
        settings = {"filter": FILTERS.index(self.settings.filter) + 1, "gain": GAINS.index(self.settings.gain) + 1}
        settings |= dict.fromkeys(("ecg", "ecg_wave", "oximeter", "temperature"), 1)
        return Dialogue([Step(command(*setting)) for setting in settings.items()], farewell=command("ecg_wave", 0))

    def _decode(self, buffer: bytes, items: list[Item]) -> int:
        waves: list[bytes] = []
        done = at = 0
        while 0 <= (at := buffer.find(SYNC, at)) < len(buffer) - 3:
            length, kind = buffer[at + 2], buffer[at + 3]
            end = at + length + 2
            plausible = 3 <= length <= (_WAVE_BYTES if kind == WAVE else _LONGEST)
            if plausible and end > len(buffer):
                break
            if not plausible or sum(buffer[at + 2 : end]) & 0xFF != 0xFF:
                self._broken += kind == WAVE and length == _WAVE_BYTES - 2
                at += 1
                continue
            if stray := self._stray + at - done:
                self._flush(waves, items)
                self._skipped += max(self._broken, (stray + 1) // _WAVE_BYTES)
                if not self._fresh:
                    self.counters["bytes_skipped"] += stray
                self._stray = self._broken = 0
            if kind == WAVE and length >= _WAVE_BYTES - 2:
                waves.append(buffer[at + 4 : at + 11])
                if self._window + len(waves) == _CLIP_SAMPLES:
                    self._flush(waves, items)
            elif kind == WAVE:
                self.problem = "this firmware sends fewer than seven leads"
            elif ECG_STATUS <= kind <= TEMPERATURE and length > 3:
                self._flush(waves, items)
                self._report(kind, buffer[at + 4 : end - 1], items)
            done = at = end
        self._flush(waves, items)
        used = max(done, len(buffer) - 1 if at < 0 else at)
        self._stray += used - done
        return used

    def _flush(self, waves: list[bytes], items: list[Item]) -> None:
        if not waves:
            return
        counts = np.frombuffer(b"".join(waves), np.uint8).reshape(-1, 7)[:, self._columns].astype(float)
        waves.clear()
        off = self._rails.off(counts)
        if self._lead_off:
            off = np.ones(counts.shape, bool)
        elif off is not None:
            self._clipped += (((counts <= 0) | (counts >= TOP)) & ~off).sum(axis=0)
        items += self._run(counts - ZERO, self._skipped, off)
        self._skipped, self._window = 0, self._window + len(counts)
        if self._window == _CLIP_SAMPLES:
            share = float(self._clipped.max()) / _CLIP_SAMPLES
            items += self._clipping.set(share > _CLIP_SHARE, 0.0, clipped_percent=round(100 * share))
            self._window = self._clipped[:] = 0

    def _report(self, kind: int, data: bytes, items: list[Item]) -> None:
        values: dict[str, Any]
        if kind == ECG_STATUS:
            self._lead_off = bool(data[0] & LEAD_OFF)
            return
        if kind == OXIMETER and len(data) >= 3:
            values = {
                "spo2_percent": data[1] if data[0] == 0 and data[1] <= 100 else None,
                "pulse_bpm": data[2] if data[0] == 0 and 0 < data[2] < 255 else None,
            }
        elif kind == TEMPERATURE and len(data) >= 3:
            values = {"temperature_c": round(data[1] + data[2] / 10, 1) if data[0] == 0 else None}
        else:
            return
        if values != self._vitals.get(kind, dict.fromkeys(values)):
            self._vitals[kind] = values
            items.append(vitals("spo2" if kind == OXIMETER else "temperature", values))


DECODER = Berrymed
