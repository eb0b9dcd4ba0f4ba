"""HP/Philips Series 50 and Corometrics fetal monitors: blocks between DLE STX and DLE ETX, then a CRC."""

import math
import struct
from binascii import crc_hqx
from typing import Any, Literal

import numpy as np
from msgspec import structs

from devices.protocols.base import Baud, Decoder, Item, PortSettings, fixed, layout_of, vitals
from devices.protocols.dialogue import RETRY_S, Dialogue
from dsp.events import Index, Note
from dsp.stage import Flag

RATE_HZ = 4.0
CHANNELS = ("HR1", "HR2", "MHR", "TOCO")
DLE, START, END = b"\x10", b"\x10\x02", b"\x10\x03"
MAX_PAYLOAD = 512
CTG_BLOCK = struct.Struct(">cH12H4BHB")  # the byte of fetal SpO2 after it is missing on some monitors
TWIN_OFFSET, COINCIDENCE, FSPO2, DELETED, INSERTED, MONITOR_ON = 0x0002, 0x0100, 0x0800, 0x2000, 0x4000, 0x8000
QUALITIES = ("red", "yellow", "green", None)

_SOURCES = ("none", "ultrasound", "scalp_ecg", "maternal_ecg", "external", "unknown", "unknown", "unknown")
_TOCO_SOURCES = {0x00: "none", 0x08: "external", 0x0A: "intrauterine"}
_SAME_HEART = "The fetal monitor finds the same heart on two channels"
_FRAME_BYTES = 41  # of a CTG block with nothing doubled
_REVISION = b"A20"  # a monitor starts in an older one, in which it keeps fetal SpO2 to itself
_ANSWER_S = 2.0  # an identity that comes later than this was not asked for


def frame(payload: bytes) -> bytes:
    wire = START + payload.replace(DLE, DLE + DLE) + END
    return wire + crc_hqx(wire, 0).to_bytes(2)


def unframe(buffer: bytes) -> tuple[list[tuple[int, int, bytes]], int]:
    """The good frames as (start, end, payload), and how many bytes are done with."""
    frames: list[tuple[int, int, bytes]] = []
    at = done = 0
    while (start := buffer.find(START, at)) >= 0:
        last = start + 2 * MAX_PAYLOAD + 3
        at = buffer.find(DLE, start + 2, last)
        while at >= 0 and buffer[at + 1 : at + 2] == DLE:
            at = buffer.find(DLE, at + 2, last)
        closed = at >= 0 and buffer[at : at + 2] == END
        if len(buffer) < (last if at < 0 else at + 4 if closed else at + 2):
            return frames, start
        payload = buffer[start + 2 : at].replace(DLE + DLE, DLE) if closed else b""
        if 0 < len(payload) <= MAX_PAYLOAD and crc_hqx(buffer[start : at + 4], 0) == 0:
            done = at = at + 4
            frames.append((start, at, payload))
        else:
            at = start + 2  # a frame that was cut short may have swallowed the start of the next
    return frames, max(done, len(buffer) - 1)


def _text(data: bytes) -> str:
    return "".join(c if c.isprintable() else " " for c in data.decode("latin-1")).strip()


def _note(kind: str, text: str, **values: Any) -> Note:
    return Note(t=0.0, at=0.0, kind=kind, text=text, values=values or None)


def _pulse_bpm(word: int) -> float | None:
    return word / 4 if 0 < word <= 1200 else None


class Series50Settings(PortSettings, kw_only=True, frozen=True):
    baud: Baud = 1200
    mode: Literal["auto", "stream", "poll"] = "auto"
    quality: Literal["red", "yellow", "green"] = "yellow"


class Series50(Decoder):
    Settings = Series50Settings
    frame_samples = slip_samples = 4

    def __init__(self, settings: Series50Settings) -> None:
        super().__init__(settings, layout_of(CHANNELS, None, fixed(settings, RATE_HZ, "bpm")))
        self.restarts = 0  # blocks after which the monitor may have forgotten that it was to stream
        self._least_quality = QUALITIES.index(settings.quality)
        self._coincidence = Flag("fhr_coincidence", "monitor")
        self._state: dict[str, Any] = {}
        self._identity, self._moving = b"", False

    @property
    def revision(self) -> bytes:
        """Of the protocol, as the monitor last named it."""
        return self._identity[6:9]

    def reconnect(self) -> None:
        super().reconnect()
        self._stray = self._skipped = 0

    def dialogue(self) -> Dialogue:
        return _Requests(self)

    def _decode(self, buffer: bytes, items: list[Item]) -> int:
        frames, used = unframe(buffer)
        done = 0
        for start, end, payload in frames:
            if (stray := self._stray + start - done) and not self._fresh:
                self.counters["bytes_skipped"] += stray
                self._skipped += self.frame_samples * round(stray / (_FRAME_BYTES + 1))
            self._stray, done = 0, end
            if payload[:1] == b"C" and len(payload) >= CTG_BLOCK.size:
                items += self._ctg(payload)
            else:
                items += self._other(payload[:1], payload[1:])
        self._stray += used - done
        return used

    def _ctg(self, payload: bytes) -> list[Item]:
        _, status, *fields, modes, toco_mode = CTG_BLOCK.unpack_from(payload)
        words, nibbles = [fields[0:4], fields[4:8], fields[8:12]], [modes >> shift & 15 for shift in (12, 8, 4)]
        samples, off = np.full((4, 4), np.nan), np.zeros((4, 4), bool)
        state: dict[str, Any] = {}
        for k, name in enumerate(("hr1", "hr2", "mhr")):
            least = self._least_quality if k < 2 else 0
            samples[:, k] = [(word >> 13 & 3 >= least and _pulse_bpm(word & 0x7FF)) or math.nan for word in words[k]]
            source = state[f"{name}_source"] = _SOURCES[nibbles[k] >> 1]
            state[f"{name}_quality"] = None if source == "none" else QUALITIES[words[k][-1] >> 13 & 3]
            off[:, k] = nibbles[k] & 1 and source != "none"
        if toco_mode & 0x0E:
            samples[:, 3] = [value / 2 for value in fields[12:]]
        fspo2 = payload[CTG_BLOCK.size] if len(payload) > CTG_BLOCK.size else 0
        fspo2_percent = fspo2 if self.revision >= _REVISION else fspo2 / 2 if self.revision[:2] == b"A1" else 0
        state["toco_source"] = _TOCO_SOURCES.get(toco_mode & 0x0E, "unknown")
        state["twin_offset"] = bool(status & TWIN_OFFSET)
        state["fspo2_percent"] = fspo2_percent if 0 < fspo2_percent <= 100 else None

        changes = self._coincidence.set(bool(status & COINCIDENCE), 0.0)
        items: list[Item] = [structs.replace(change, message=_SAME_HEART) for change in changes]
        if state != self._state:
            self._state = state
            items.append(Index(t=0.0, at=0.0, name="fetal_monitor", values=dict(state)))
        moving = any(word >> 11 & 3 == 1 for word in words[0])
        if moving and not self._moving:
            items.append(_note("marker", "Fetal movement"))
        for flag, name in ((DELETED, "blocks_shortened"), (INSERTED, "blocks_padded")):
            if status & flag:
                self.counters[name] += 1
        skipped, self._skipped, self._moving = self._skipped, 0, moving
        return items + self._run(samples, skipped, off)

    def _other(self, kind: bytes, data: bytes) -> list[Item]:
        if kind == b"M" and data == b"M":
            return [_note("marker", "Event marker")]
        if kind == b"N" and data and (text := _text(data[1 + data[0] :])):
            return [_note("marker", text)]
        if kind == b"F":
            self.restarts += 1
            return [_note("info", f"The fetal monitor reports error {_text(data[:3])}", error=_text(data[:3]))]
        if kind == b"I":
            self.restarts += 1
            known, self._identity = data == self._identity, data
            model, protocol, software, serial = map(_text, (data[:6], data[6:9], data[9:16], data[16:26]))
            values = {"model": model, "protocol": protocol, "software": software, "serial": serial}
            return [] if known else [_note("info", f"Fetal monitor {model}", **values)]
        if kind == b"P" and len(data) >= 8:
            *pressures, pulse = struct.unpack_from(">4H", data)
            names = ("systolic_mmhg", "diastolic_mmhg", "mean_mmhg")
            mmhg = {name: x if 0 < x < 400 else None for name, x in zip(names, pressures, strict=True)}
            return [vitals("maternal_pressure", {**mmhg, "pulse_bpm": _pulse_bpm(pulse)})]
        if kind == b"S" and len(data) >= 3:
            spo2, pulse_bpm = data[0] / 2 if 0 < data[0] <= 200 else None, _pulse_bpm(int.from_bytes(data[1:3]))
            return [vitals("maternal_spo2", {"spo2_percent": spo2, "pulse_bpm": pulse_bpm})]
        if kind == b"T" and data:
            return [vitals("maternal_temperature", {"temperature_c": (250 + data[0]) / 10})]
        return []


class _Requests(Dialogue):
    """Asks for a stream, or polls each second. In `auto` it changes over whenever a request brings nothing."""

    def __init__(self, decoder: Series50) -> None:
        super().__init__(farewell=frame(b"H"))
        self._decoder, self._restarts = decoder, decoder.restarts
        self._polling, self._working = decoder.settings.mode == "poll", True
        self._retry_s = self._poll_s = self._asked_s = -math.inf
        self._asked_twice = False

    def answer(self, heard: bytes, got_samples: bool, now_s: float) -> bytes:
        restarted, self._restarts = self._decoder.restarts != self._restarts, self._decoder.restarts
        ask = self._asked_s == -math.inf
        if restarted and self._decoder.revision < _REVISION:
            # What looks like the answer may be the greeting of a monitor that was still starting.
            answered = now_s < self._asked_s + _ANSWER_S
            ask, self._asked_twice = not (answered and self._asked_twice), answered
        if got_samples:
            self._retry_s, self._working = now_s + RETRY_S, True
        elif now_s >= self._retry_s:
            self._polling ^= self._decoder.settings.mode == "auto" and not self._working
            self._retry_s, self._working, restarted, ask = now_s + RETRY_S, False, True, True
        request = b""
        if ask:
            self._asked_s, request = now_s, frame(b"V" + _REVISION) + frame(b"?I")
        if self._polling and now_s >= self._poll_s:
            # Counted from the last poll's due time, so that lateness does not add up.
            self._poll_s = self._poll_s + 1 if now_s < self._poll_s + 0.5 else now_s + 1
            return request + frame(b"?C")
        return request + frame(b"G") if restarted and not self._polling else request


DECODER = Series50
