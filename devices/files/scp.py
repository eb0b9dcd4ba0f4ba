"""SCP-ECG (EN 1064): the rhythm of a resting ECG, plain or in the default Huffman table."""

import binascii
import itertools
import re
import struct
from datetime import datetime
from pathlib import Path

import numpy as np

from devices.files.limits import check_whole
from devices.files.resting import CODED_LEADS, MAX_SAMPLES, Lead, assemble, moment, patient
from devices.source import Options, Recording
from dsp.blocks import UNCALIBRATED, Array, Patient
from dsp.errors import InputError

_SECTION_HEADER = 16
_DEFAULT_TABLE = 19999
# 0; up to eight ones, a zero and a sign; nine ones, a zero and 8 bits; ten ones and 16 bits.
_CODE = re.compile(r"0|1{1,8}0[01]|1{9}0[01]{8}|1{10}[01]{16}|(1)")
_YEARS = {1: 1.0, 2: 1 / 12, 3: 7 / 365.25, 4: 1 / 365.25, 5: 0.0}
_EXPORT = "export it again without high compression, or as DICOM or XML"


def _sections(data: bytes) -> dict[int, bytes]:
    """The contents of the sections that are read, by number."""
    _, number, length = struct.unpack_from("<HHI", data, 6)
    if number or not _SECTION_HEADER <= length <= len(data):
        raise InputError("it is no SCP-ECG file: it does not begin with a table of its sections")
    sections, table = {}, data[6 + _SECTION_HEADER : 6 + length]
    for number, length, offset in struct.iter_unpack("<HII", table[: min(len(table) // 10, 1024) * 10]):
        if length and number in (1, 2, 3, 6) and number not in sections:
            if len(section := data[offset - 1 : offset - 1 + length]) < max(length, _SECTION_HEADER):
                raise InputError(f"it is cut short within its section {number}")
            checksum, own_length = struct.unpack_from("<H2xI", section)
            # Those who take the patient's name out of section 1 often leave its checksum as it was.
            if number != 1 and checksum != binascii.crc_hqx(section[2:own_length], 0xFFFF):
                raise InputError(f"it is damaged: the checksum of its section {number} is wrong")
            sections[number] = section[_SECTION_HEADER:]
    if 3 not in sections or 6 not in sections:
        raise InputError("it holds no rhythm: it lacks section 3 or 6")
    return sections


def _patient(section: bytes) -> tuple[Patient, datetime | None]:
    fields, k = dict[int, bytes](), 0
    while k + 3 <= len(section) and section[k] != 255:
        tag, length = struct.unpack_from("<BH", section, k)
        fields.setdefault(tag, section[k + 3 : k + 3 + length])
        k += 3 + length

    def field(tag: int, form: str) -> tuple[int, ...]:
        return struct.unpack_from(form, fields.get(tag, b"")[:8].ljust(8, b"\0"))

    start, (age, unit) = moment(*field(25, "<HBB"), *field(26, "3B")), field(4, "<HB")
    sex = {1: "male", 2: "female"}.get(field(8, "B")[0])
    return patient(sex, age * _YEARS[unit] if age and unit in _YEARS else None, moment(*field(5, "<HBB")), start), start


def _value(code: str) -> int:
    if len(code) <= 10:
        return 0 if code == "0" else (len(code) - 2) * (-1 if code[-1] == "1" else 1)
    return int(code[10:], 2) - (int(code[10]) << len(code) - 10)


def _decoded(data: bytes, count: int) -> Array:
    bits = (np.unpackbits(np.frombuffer(data, np.uint8)) + ord("0")).tobytes().decode()
    codes = itertools.takewhile(lambda found: not found[1], _CODE.finditer(bits))
    return np.array([_value(found[0]) for found in itertools.islice(codes, count)], float)


def _undone(x: Array, differences: int) -> Array:
    """The first values are samples, and the others differences."""
    if differences == 2 and len(x) > 1:
        x = np.r_[x[0], np.cumsum(np.r_[x[1] - x[0], x[2:]])]
    return np.cumsum(x) if differences else x


def _leads(sections: dict[int, bytes]) -> tuple[list[Lead], int]:
    """The leads, and the microseconds from sample to sample."""
    n, flags = struct.unpack_from("BB", sections[3])
    spans = [struct.unpack_from("<IIB", sections[3], 2 + 9 * k) for k in range(n)]
    nanovolts, step_us, differences, bimodal, *sizes = struct.unpack_from(f"<HHBB{n}H", sections[6])
    if flags & 1 or bimodal:
        raise InputError(f"its samples are stored less a reference beat, or at two rates, which is not read; {_EXPORT}")
    if 2 in sections and struct.unpack_from("<H", sections[2])[0] != _DEFAULT_TABLE:
        raise InputError(f"it has Huffman tables of its own, which are not read; {_EXPORT}")
    if differences > 2 or any(last < first for first, last, _ in spans):
        raise InputError("it is damaged: its leads end before they begin, or their coding is not known")
    if sum(last - first for first, last, _ in spans) > MAX_SAMPLES // 8:
        raise InputError(f"it is past the limit of {MAX_SAMPLES // 8:,} samples")
    leads, k, origin = [], 6 + 2 * n, min((first for first, _, _ in spans), default=0)
    for number, ((first, last, code), size) in enumerate(zip(spans, sizes, strict=True), 1):
        data, count, k = sections[6][k : k + size], last - first + 1, k + size
        x = _decoded(data, count) if 2 in sections else np.frombuffer(data, "<i2", min(len(data) // 2, count)) * 1.0
        name = CODED_LEADS.get(code, f"ECG{number}")
        if len(x) < count - 1:  # some writers count the last sample one too high
            raise InputError(f"it is cut short: lead {name} holds {len(x):,} of its {count:,} samples")
        unit, size_uv = ("uV", nanovolts / 1000) if nanovolts else (UNCALIBRATED, 1.0)
        leads.append((name, unit, first - origin, _undone(x, differences) * size_uv))
    return leads, step_us


def open_recording(path: Path, options: Options) -> Recording:
    check_whole(path.stat().st_size, "SCP-ECG")
    try:
        sections = _sections(path.read_bytes())
        leads, step_us = _leads(sections)
    except struct.error:
        raise InputError("it is cut short, or no SCP-ECG file") from None
    if not step_us and not options.rate_hz:
        raise InputError("it gives no rate; give --rate")
    rate_hz = float(f"{1e6 / step_us:.9g}") if step_us else options.rate_hz or 0
    return assemble(path.stem, leads, rate_hz, *_patient(sections.get(1, b"")), options)
