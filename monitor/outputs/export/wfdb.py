"""A WFDB record with its annotations."""

import heapq
import math
import re
import struct
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from devices.files.wfdb_beats import AUX, NOTE, SKIP
from dsp.blocks import UNCALIBRATED, Channel, Kind
from monitor.offline.review import Review
from monitor.outputs.export.marks import Marks
from monitor.outputs.export.samples import TOP, Levels, common_frame, digitised, framed, survey

_BEATS = {ord("N"): 1, ord("S"): 9, ord("V"): 5, ord("F"): 6, ord("Q"): 13}
_RHYTHM = 28
_RHYTHMS = {"vfib": "(VF", "vtach": "(VT", "afib": "(AFIB"}  # the gravest first
_TICKS_HZ = 1000.0  # without a signal
_WIDE_TOP = 2**31 - 1


def _ascii(text: str) -> str:
    return re.sub(r"[^ -~]", "?", text.replace("\u00b5", "u"))


def _exact(levels: Levels) -> tuple[float, int] | None:
    """The gain and baseline with which 16 bits hold every sample as it is."""
    if levels.low == levels.high:
        return 1 / (abs(levels.low) or 1), 0
    through_zero = (step for step in levels.steps() if abs(levels.low / step - round(levels.low / step)) < 1e-6)
    if (step := next(through_zero, None)) is None:
        return None
    low, high = round(levels.low / step), round(levels.high / step)
    baseline = 0 if low >= -TOP and high <= TOP else -TOP - low
    return (float(f"{1 / step:.12g}"), baseline) if abs(baseline) < _WIDE_TOP else None


def _signals(review: Review, channels: list[Channel], stem: Path) -> tuple[float, int, list[str]]:
    frame_hz, counts = common_frame(channels)
    levels = survey(review.batches(), channels)
    exact = [scale for each in levels if (scale := _exact(each))]
    wide = len(exact) < len(channels)
    top, bits = (_WIDE_TOP, 32) if wide else (TOP, 16)
    fine = [(10.0 ** np.floor(np.log10(2e9 / max(-each.low, each.high, 1e-3))), 0) for each in levels]
    scales = fine if wide else exact
    frames, sums, firsts = 0, [0] * len(channels), [0] * len(channels)
    with open(f"{stem}.dat", "wb") as file:
        for pieces in framed(review.batches(), channels, counts):
            digital = [
                digitised(x, gain, baseline, -top, top).astype(f"<i{bits // 8}")
                for x, (gain, baseline) in zip(pieces, scales, strict=True)
            ]
            firsts = firsts if frames else [int(x[0, 0]) for x in digital]
            sums = [total + int(x.sum(dtype=np.int64)) for total, x in zip(sums, digital, strict=True)]
            frames += len(digital[0])
            file.write(np.hstack(digital).tobytes())
    lines = []
    for channel, count, (gain, baseline), first, total in zip(channels, counts, scales, firsts, sums, strict=True):
        unit = "NU" if channel.unit in (UNCALIBRATED, "") else re.sub(r"[^\w%/^-]", "_", _ascii(channel.unit))
        storage = f"{bits}x{count}" if count > 1 else bits
        checksum = (total + 2**15) % 2**16 - 2**15
        scaling = f"{gain:.12g}({baseline})/{unit}"
        lines.append(f"{stem.name}.dat {storage} {scaling} {bits} 0 {first} {checksum} 0 {_ascii(channel.name)}")
    return frame_hz, frames, lines


def _rhythms(marks: Marks) -> Iterator[tuple[float, int, str]]:
    episodes = [episode for episode in marks.episodes if episode.kind in _RHYTHMS]
    edges = [(max(e.t, 0), 1, e.kind) for e in episodes] + [(e.end, -1, e.kind) for e in episodes if e.end is not None]
    going, shown = dict.fromkeys(_RHYTHMS, 0), "(N"
    for time_s, change, kind in sorted(edges):
        going[kind] += change
        if (now := next((name for each, name in _RHYTHMS.items() if going[each] > 0), "(N")) != shown:
            yield time_s, _RHYTHM, (shown := now)


def _annotation(step: int, code: int, text: str) -> bytes:
    data = b""
    while step > 1023:
        skip = min(step, _WIDE_TOP)
        data, step = data + struct.pack("<3H", SKIP << 10, skip >> 16, skip & 0xFFFF), step - skip
    data += struct.pack("<H", code << 10 | step)
    if aux := _ascii(text).encode()[:254]:
        data += struct.pack("<H", AUX << 10 | len(aux)) + aux + b"\0" * (len(aux) % 2)
    return data


def _annotations(marks: Marks, ticks_hz: float, end_s: float, path: Path) -> None:
    beats = ((t, _BEATS[label], "") for t, label in zip(marks.beats_s, marks.labels, strict=True))
    # Readers take a note at tick 0 for a definition, not for an annotation.
    notes = [
        (max(t, 1 / ticks_hz), NOTE, text if duration_s is None else f"{text}, {duration_s:.1f} s")
        for t, duration_s, text in marks.texts(end_s)
    ]
    with open(path, "wb") as file:
        file.write(_annotation(0, NOTE, f"## time resolution: {ticks_hz:.12g}"))
        last = 0
        for time_s, code, text in heapq.merge(beats, _rhythms(marks), notes, key=lambda mark: mark[0]):
            tick = max(round(time_s * ticks_hz), last)
            file.write(_annotation(tick - last, code, text))
            last = tick
        file.write(b"\0\0")


def write_wfdb(review: Review, marks: Marks, stem: Path, *, of_device: bool = False) -> None:
    channels = [channel for channel in review.recording.channels if channel.kind is not Kind.BEATS]
    rate_hz, frames, signals = (
        _signals(review, channels, stem) if channels else (_TICKS_HZ, math.ceil(review.end_s * _TICKS_HZ), [])
    )
    record = f"{stem.name} {len(signals)} {rate_hz:.12g} {frames}"
    if start := review.recording.start:
        record += f" {start:%H:%M:%S}.{start.microsecond // 1000:03d} {start:%d/%m}/{start.year:04d}"
    patient, origin = review.patient, "The annotations are automatic and not reviewed."
    if of_device:
        origin = "The signals are the device's own numerics, and the annotations its own alerts."
    elif review.corrections:
        origin = f"The annotations are automatic, with corrections: {review.corrections.describe()}."
    comments = [
        patient.age_years is not None and f"Age: {patient.age_years:g}",
        patient.paced and "Paced: yes",
        patient.sex and f"Sex: {patient.sex.capitalize()}",
        review.recording.synthetic and "Synthetic signal",
        f"Exported by Bedside. {origin}",
    ]
    lines = [record, *signals, *(f"# {comment}" for comment in comments if comment)]
    Path(f"{stem}.hea").write_text("".join(f"{line}\n" for line in lines), "ascii", newline="\n")
    ticks_hz = max((channel.rate_hz for channel in channels), default=_TICKS_HZ)
    _annotations(marks, ticks_hz, review.end_s, Path(f"{stem}.atr"))
