"""An EDF+ file with its annotations, written a record at a time."""

import heapq
import math
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from devices.files.edf import MISSING_MARK, SIGNAL_FIELDS
from dsp.blocks import UNCALIBRATED, Channel, Kind, samples_before
from dsp.errors import InputError
from monitor.offline.review import Review
from monitor.outputs.export.marks import Marks
from monitor.outputs.export.samples import TOP, Levels, common_frame, digitised, framed, survey

_MONTHS = ("JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC")
_CLOCK_BYTES = 28  # the annotation that gives a record's time


class _Scale(NamedTuple):
    low: str
    high: str
    digital_low: int  # this one marks a missing sample
    digital_high: int


def _eight(value: float, rounding: Callable[[float], int] = round) -> str:
    """A number in the eight characters that EDF has for it."""
    texts = (f"{rounding(round(value * 10**d, 4)) / 10**d:.{d}f}" for d in range(6, -1, -1))
    shortest = (text.rstrip("0").rstrip(".") if "." in text else text for text in texts)
    return next(text for text in shortest if len(text) <= 8)


def _scale(levels: Levels) -> _Scale:
    span = levels.high - levels.low
    if step := next(levels.steps(), None):
        steps = round(span / step)
        low, high = levels.low - step, levels.high
        if abs(float(_eight(low)) - low) + abs(float(_eight(high)) - high) < 0.01 * step:
            first = -(steps // 2) - 1
            return _Scale(_eight(low), _eight(high), first, first + steps + 1)
    margin = max(span / TOP, 1e-5) if span else 1.0
    return _Scale(_eight(levels.low - margin, math.floor), _eight(levels.high + margin, math.ceil), -TOP - 1, TOP)


def _record(channels: list[Channel]) -> tuple[str, list[int]]:
    """A duration of a second or more that eight characters give best, and each channel's samples in it."""
    if not channels:
        return "1", []
    frame_hz, counts = common_frame(channels)
    choices = range(math.ceil(frame_hz - 1e-9), math.ceil(10 * frame_hz) + 1)
    frames = min(choices, key=lambda n: round(abs(float(_eight(n / frame_hz)) * frame_hz / n - 1), 12))
    return _eight(frames / frame_hz), [frames * count for count in counts]


def _annotations(marks: Marks, end_s: float, shift_s: float) -> Iterator[tuple[float, bytes]]:
    beats = ((t, None, chr(label)) for t, label in zip(marks.beats_s, marks.labels, strict=True))
    for onset_s, duration_s, text in heapq.merge(beats, marks.texts(end_s), key=lambda mark: mark[0]):
        duration = "" if duration_s is None else f"\x15{duration_s:.3f}"
        words = re.sub(r"[\x00-\x1f]", " ", text[:200])
        yield onset_s, f"+{onset_s + shift_s:.4f}{duration}\x14{words}\x14\0".encode(errors="replace")


def _room(annotations: Iterator[tuple[float, bytes]], records: int, record_s: float) -> int:
    """The bytes a record needs. An annotation that does not fit its own record goes in a later one."""
    sizes, longest = np.zeros(records), 0
    for onset_s, data in annotations:
        sizes[min(int(onset_s / record_s), records - 1)] += len(data)
        longest = max(longest, len(data))
    return _CLOCK_BYTES + longest + math.ceil((np.cumsum(sizes[::-1]) / np.arange(1, records + 1)).max())


def _field(value: object, width: int) -> bytes:
    return re.sub(r"[^ -~]", "_", str(value).replace("\u00b5", "u"))[:width].ljust(width).encode()


def _header(review: Review, signals: list[tuple[object, ...]], records: int, record: str, origin: str) -> bytes:
    start = review.recording.start
    dated = start is not None and 1985 <= start.year <= 2084
    day = f"{start.day:02d}-{_MONTHS[start.month - 1]}-{start.year}" if start and dated else "X"
    fields = [
        (0, 8),
        (f"X {(review.patient.sex or 'x')[0].upper()} X X", 80),
        (f"Startdate {day} X X {origin}{'_synthetic' * review.recording.synthetic}", 80),
        (f"{start:%d.%m.%y}" if dated else "01.01.85", 8),
        (f"{start:%H.%M.%S}" if start else "00.00.00", 8),
        (256 * (len(signals) + 1), 8),
        ("EDF+C", 44),
        (records, 8),
        (record, 8),
        (len(signals), 4),
        *((signal[k], width) for k, width in enumerate(SIGNAL_FIELDS) for signal in signals),
    ]
    return b"".join(_field(value, width) for value, width in fields)


def _rows(review: Review, channels: list[Channel], counts: list[int], scales: list[_Scale]) -> Iterator[bytes]:
    for pieces in framed(review.batches(), channels, counts) if channels else ():
        digital = []
        for x, scale in zip(pieces, scales, strict=True):
            gain = (scale.digital_high - scale.digital_low) / (float(scale.high) - float(scale.low))
            offset = scale.digital_low - float(scale.low) * gain
            digital.append(digitised(x, gain, offset, scale.digital_low + 1, scale.digital_high))
        yield from (row.tobytes() for row in np.hstack(digital).astype("<i2"))


def write_edf(review: Review, marks: Marks, stem: Path, *, of_device: bool = False) -> None:
    channels = [channel for channel in review.recording.channels if channel.kind is not Kind.BEATS]
    record, counts = _record(channels)
    record_s, start = float(record), review.recording.start
    needed = [-(-samples_before(review.end_s, c.rate_hz) // n) for c, n in zip(channels, counts, strict=True)]
    records = max(needed, default=math.ceil(review.end_s))
    shift_s = start.microsecond / 1e6 if start else 0.0  # the header has whole seconds only
    room = _room(_annotations(marks, review.end_s, shift_s), records, record_s)
    room += room % 2
    scales = [_scale(levels) for levels in survey(review.batches(), channels)]
    signals: list[tuple[object, ...]] = [
        (c.name, MISSING_MARK, "" if c.unit == UNCALIBRATED else c.unit, *scale, "", count, "")
        for c, scale, count in zip(channels, scales, counts, strict=True)
    ]
    signals.append(("EDF Annotations", "", "", -1, 1, -TOP - 1, TOP, "", room // 2, ""))
    rows, source = _rows(review, channels, counts, scales), _annotations(marks, review.end_s, shift_s)
    waiting = next(source, None)
    with open(f"{stem}.edf", "wb") as file:
        file.write(_header(review, signals, records, record, "The_device's_own_numerics" if of_device else "Bedside"))
        for k in range(records):
            data = f"+{k * record_s + shift_s:.6f}\x14\x14\0".encode()
            due_s = (k + 1) * record_s if k + 1 < records else math.inf
            while waiting and waiting[0] < due_s and len(data) + len(waiting[1]) <= room:
                data, waiting = data + waiting[1], next(source, None)
            if (row := next(rows, b"")) == b"" and channels:
                raise InputError("it changed while it was exported")
            file.write(row + data.ljust(room, b"\0"))
