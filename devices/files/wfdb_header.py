"""The header of a WFDB record. The wfdb package would cost a second of import for every run."""

import contextlib
import math
import re
from datetime import UTC, datetime, timedelta
from pathlib import Path

from msgspec import Struct

from devices.channels import MAX_CHANNELS
from devices.files.limits import MAX_LINE, MAX_RATE_HZ, check_duration, check_whole
from dsp.blocks import Patient
from dsp.errors import InputError

DEFAULT_GAIN = 200.0
_MAX_SKEW = 2**16
_MAX_PER_FRAME = 2**14
_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_RECORD = re.compile(
    rf"[^\s/]+(?:/(\d{{1,9}}))?\s+(\d{{1,9}})(?:\s+({_NUMBER})(?:/\S*)?(?:\s+(\d{{1,30}})(?:\s+(.*))?)?)?"
)
_STORAGE = re.compile(r"(\d{1,3})(?:x(\d{1,9}))?(?::(\d{1,9}))?(?:\+(\d{1,15}))?")
_GAIN = re.compile(rf"({_NUMBER})(?:\((-?\d{{1,10}})\))?(?:/(\S*))?")
_INTEGER = re.compile(r"[-+]?\d{1,10}")


class Signal(Struct, frozen=True):
    file: str
    format: int
    per_frame: int
    skew: int
    offset: int
    gain: float  # 0 where the header gives none
    baseline: int
    unit: str
    initial: int
    name: str


class Header(Struct):
    path: Path
    rate_hz: float | None  # of frames
    frames: int | None
    start: datetime | None
    signals: list[Signal]
    segments: list[tuple[str, int]]  # record name ("~" for a gap) and frames
    patient: Patient


def _signal(line: str, number: int) -> Signal:
    fields = line.split(maxsplit=8)
    storage = _STORAGE.fullmatch(fields[1]) if len(fields) > 1 else None
    scale = _GAIN.fullmatch(fields[2] if len(fields) > 2 else "0")
    if not storage or not scale or not all(_INTEGER.fullmatch(x) for x in fields[3:8]):
        raise InputError(f"the line for signal {number} is not valid: {line[:80]!r}")
    gain, per_frame, skew = float(scale[1]), int(storage[2] or 1) or 1, int(storage[3] or 0)
    if gain and not 1e-30 < abs(gain) < 1e30:
        raise InputError(f"signal {number} has a gain of {gain:g}")
    if skew > _MAX_SKEW or per_frame > _MAX_PER_FRAME:
        raise InputError(f"signal {number} is past the limits of {_MAX_PER_FRAME} samples a frame, {_MAX_SKEW} of skew")
    zero = int(fields[4]) if len(fields) > 4 else 0
    return Signal(
        file=fields[0],
        format=int(storage[1]),
        per_frame=per_frame,
        skew=skew,
        offset=int(storage[4] or 0),
        gain=gain,
        baseline=int(scale[2]) if scale[2] else zero,
        unit=scale[3] or "mV",
        initial=int(fields[5]) if len(fields) > 5 else zero,
        name=fields[8] if len(fields) > 8 else f"signal {number}",
    )


def _start(text: str) -> datetime | None:
    if found := re.match(r"(?:(?:(\d+):)?(\d+):)?(\d+\.?\d*)\s+(\d+)/(\d+)/(\d{4})", text):
        hours, minutes, seconds, day, month, year = (float(x or 0) for x in found.groups())
        with contextlib.suppress(ValueError, OverflowError):
            midnight = datetime(int(year), int(month), int(day), tzinfo=UTC)
            return midnight + timedelta(hours=hours, minutes=minutes, seconds=seconds)
    return None


def _patient(comments: str) -> Patient:
    # MIT-BIH gives age and sex without their names, as in "69 M".
    bare = re.search(r"(?m)^# ?(\d{1,3}) ([FM])\b", comments)
    age = re.search(r"(?i)\bage>?[ \t:=]+(\d{1,3}(?:\.\d+)?)\b", comments)
    sex = re.search(r"(?i)\bsex>?[ \t]*[:=][ \t]*(f|m)(?:emale|ale)?\b", comments)
    years = float(age[1]) if age else float(bare[1]) if bare else math.inf
    letter = sex[1].upper() if sex else bare[2] if bare else None
    paced = re.search(r"(?i)\bpaced>?[ \t]*[:=][ \t]*(yes|true|1)\b", comments) is not None
    return Patient(
        None if not letter else "female" if letter == "F" else "male", years if years <= 130 else None, paced
    )


def _lines(path: Path) -> list[str]:
    check_whole(path.stat().st_size, "a WFDB header")
    data = path.read_bytes()
    try:
        text = data.decode("utf-16" if data[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
    except UnicodeDecodeError:
        text = data.decode("latin-1")
    lines = [line for raw in re.split(r"[\r\n]+", text.rstrip("\x1a\0")) if (line := raw.strip())]
    if "\0" in text.rstrip("\0"):
        raise InputError("it is no WFDB header: it holds binary data")
    if any(len(line) > MAX_LINE for line in lines):
        raise InputError(f"it is no WFDB header: a line is longer than the limit of {MAX_LINE} characters")
    return lines


def read_header(path: Path) -> Header:
    lines = _lines(path)
    first, *rest = [line for line in lines if line[0] != "#"] or [""]
    if not (record := _RECORD.fullmatch(first)):
        raise InputError(f"it is no WFDB header: it begins with {first[:60]!r}, not a name, signal count and rate")
    count, rate_hz = int(record[1] or record[2]), float(record[3]) if record[3] else None
    if int(record[2]) > MAX_CHANNELS:
        raise InputError(f"it has {record[2]} channels; the limit is {MAX_CHANNELS}")
    if rate_hz is not None and not 1e-6 < rate_hz <= MAX_RATE_HZ:
        raise InputError(f"its rate is {rate_hz:g} Hz; a rate must be above 0 and at most {MAX_RATE_HZ:,.0f} Hz")
    if len(rest) < count:
        raise InputError(
            f"it is cut short: it describes {len(rest)} of {count} {'segments' if record[1] else 'signals'}"
        )
    frames = int(record[4] or 0) or None
    signals, segments = [], []
    for number, line in enumerate(rest[:count], 1):
        if not record[1]:
            signals.append(_signal(line, number))
        elif segment := re.fullmatch(r"(\S+)\s+(\d{1,30})", line):
            segments.append((segment[1], int(segment[2])))
        else:
            raise InputError(f"the line for segment {number} is not valid: {line[:80]!r}")
    if rate_hz:
        check_duration(max(frames or 0, sum(n for _, n in segments)) / rate_hz)
    patient = _patient("\n".join(line for line in lines if line[0] == "#"))
    return Header(path, rate_hz, frames, _start(record[5] or ""), signals, segments, patient)
