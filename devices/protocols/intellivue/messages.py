"""What the monitor's messages say. Numbers are big-endian, and each length counts the bytes after it."""

import math
import struct
from collections.abc import Iterator
from datetime import datetime
from enum import IntEnum

from msgspec import Struct

UDP_PORT, TICKS_HZ = 24105, 8000
DATA = b"\xe1\x00\x00\x02"
ACCEPTED, REFUSED, RELEASED, ABORTED = 0x0E, 0x0C, 0x0A, 0x19
REQUEST, RESULT, ERROR, LINKED = 1, 2, 3, 5
EVENT, GET, SET, ACTION = 1, 3, 5, 7
CREATE, SINGLE_POLL, EXTENDED_POLL = 0x0D06, 0x0C16, 0xF13B
WITH_NUMERICS, WITH_WAVES = 0x80000000, 0x08000000
DEMO, QUESTIONABLE, INVALID = 0x0400, 0x4000, 0xBB00  # in the state of a value or a block

Attributes = dict[int, bytes]


class Of(IntEnum):
    """The classes of object."""

    NUMERICS = 0x0006
    WAVES = 0x0009
    SYSTEM = 0x0021
    PATIENT = 0x002A
    ALERTS = 0x0036


class Id(IntEnum):
    """The attributes that are read."""

    PATIENT_ALERTS, TECHNICAL_ALERTS, ALERT_STATE = 0x0902, 0x0904, 0x0916
    LABEL, LABEL_TEXT, UNIT, MEASURED = 0x0924, 0x0927, 0x0996, 0x0990
    VALUE, VALUES = 0x0950, 0x094B
    BLOCK, BLOCKS, SAMPLE_FORM, SCALE, MARKERS = 0x096E, 0x0967, 0x096D, 0x096F, 0x0A16
    MODE, DATE, TICKS, WAVE_LIST = 0x0946, 0x0987, 0x098F, 0xF23A
    STAY, SEX, AGE, PACED, PATIENT_TYPE, PATIENT_KEY = 0x0957, 0x0961, 0x09D8, 0x0A1E, 0x0962, 0xF001


# All else that a patient has is dropped as it is parsed: names, numbers, the date of birth, notes.
_ANONYMOUS = (Id.STAY, Id.SEX, Id.AGE, Id.PACED, Id.PATIENT_TYPE, Id.PATIENT_KEY)
# Whatever is cut short or overruns raises one of these.
MALFORMED = (ValueError, struct.error)


class Association(Struct):
    kind: int
    granted: int = WITH_NUMERICS | WITH_WAVES


class Created(Struct):
    invoke: int
    ticks: int
    attributes: Attributes


class WaveList(Struct):
    labels: list[int]


class Result(Struct):
    """A poll's result, or a linked part of it."""

    of: int
    group: int
    ticks: int
    objects: list[tuple[int, Attributes]]  # by handle, which all leads share
    whole: tuple[int, int, int]  # the same for all parts of a result
    part: int = 0  # from 1; 0 closes the result
    last_part: bool = False


Message = Association | Created | WaveList | Result


def sized(data: bytes, at: int) -> tuple[bytes, int]:
    """The bytes that the length at this place counts, and where they end."""
    end = at + 2 + int.from_bytes(data[at : at + 2])
    if end > len(data):
        raise ValueError("a length overruns its message")
    return data[at + 2 : end], end


def entries(data: bytes, head: int, at: int = 0) -> Iterator[tuple[bytes, bytes]]:
    """Of a list whose entries are `head` bytes, a length and a value: each head and value."""
    count, (items, _), at = int.from_bytes(data[at : at + 2]), sized(data, at + 2), 0
    for _ in range(count):
        value, end = sized(items, at + head)
        yield items[at : at + head], value
        at = end


def rows(data: bytes, layout: str) -> list[tuple[int, ...]]:
    """A list whose entries have one size."""
    return list(struct.iter_unpack(layout, sized(data, 2)[0]))


def number(word: int) -> float:
    """A FLOAT, with NaN for all that is no number."""
    exponent, mantissa = ((word >> 24) ^ 0x80) - 0x80, ((word & 0xFFFFFF) ^ 0x800000) - 0x800000
    return math.nan if abs(mantissa) >= 0x7FFFFE else float(f"{mantissa}e{exponent}")


def text(data: bytes, at: int = 0) -> str:
    found = data[at + 2 :][: int.from_bytes(data[at : at + 2])].decode("utf-16-be", "replace").partition("\0")[0]
    return found.replace("\ue40d", "*").replace("\ufeff", "").strip()


def moment(data: bytes) -> datetime | None:
    """By the monitor's clock, which has no zone."""
    digits = data.hex()
    try:
        return datetime.fromisoformat(f"{digits[:8]}T{digits[8:14]}") if len(data) == 8 else None
    except ValueError:
        return None


def values(attributes: Attributes) -> list[tuple[int, ...]]:
    """A numeric's id, state, unit and FLOAT, for each of its values."""
    single = [struct.unpack_from(">HHHI", attributes[Id.VALUE])] if Id.VALUE in attributes else []
    return single + (rows(attributes[Id.VALUES], ">HHHI") if Id.VALUES in attributes else [])


def blocks(attributes: Attributes) -> list[tuple[int, int, bytes]]:
    """A wave's id, state and samples, for each of its blocks."""
    found = list(entries(attributes[Id.BLOCKS], 4)) if Id.BLOCKS in attributes else []
    if single := attributes.get(Id.BLOCK):
        found.append((single[:4], sized(single, 4)[0]))
    return [(int.from_bytes(head[:2]), int.from_bytes(head[2:]), samples) for head, samples in found]


def parse(message: bytes) -> Message | None:
    """None for one that is of no use here."""
    if message[0] in (ACCEPTED, REFUSED, RELEASED, ABORTED):
        at = message.find(b"\xf0\x01\x00\x08")  # the package of extensions
        return Association(message[0], int.from_bytes(message[at + 4 : at + 8])) if at > 0 else Association(message[0])
    if message[:2] != DATA[:2]:
        return None
    kind, (rest, _) = int.from_bytes(message[4:6]), sized(message, 6)
    state, part = struct.unpack_from(">BB", rest) if kind == LINKED else (0, 0)
    at = 2 * (kind == LINKED)
    (invoke, command), (body, _) = struct.unpack_from(">HH", rest, at), sized(rest, at + 4)
    if (kind, command) == (REQUEST, EVENT) and body[10:12] == CREATE.to_bytes(2):
        return Created(invoke, int.from_bytes(body[6:10]), _attributes(sized(body, 12)[0], 6))
    if kind == RESULT and command in (GET, SET) and (labels := _attributes(body, 6).get(Id.WAVE_LIST)):
        return WaveList([label for (label,) in rows(labels, ">I")])
    action = int.from_bytes(body[6:8])
    if kind not in (RESULT, LINKED) or command != ACTION or action not in (SINGLE_POLL, EXTENDED_POLL):
        return None
    poll, at = sized(body, 8)[0], 2 * (action == EXTENDED_POLL)
    sequence, ticks, of, group = struct.unpack_from(">HI10xHH", poll, at)
    objects = list(_objects(poll, at + 20))
    if of == Of.PATIENT:
        objects = [(handle, {key: each[key] for key in _ANONYMOUS if key in each}) for handle, each in objects]
    return Result(of, group, ticks, objects, (invoke, sequence, ticks), part, state == 3)


def _attributes(data: bytes, at: int) -> Attributes:
    return {int.from_bytes(key): value for key, value in entries(data, 2, at)}


def _objects(poll: bytes, at: int) -> Iterator[tuple[int, Attributes]]:
    for context, inner in entries(poll, 4, at):
        for head, items in entries(context[2:] + len(inner).to_bytes(2) + inner, 4):
            yield int.from_bytes(head[:2]), _attributes(head[2:] + len(items).to_bytes(2) + items, 0)


def anonymous(message: bytes, parsed: Message | None) -> bytes:
    """The message as it may be kept: a patient's result is built anew, and what was not understood is left out."""
    if not isinstance(parsed, Result) or parsed.of != Of.PATIENT:
        return message if parsed else b""

    def counted(head: bytes, items: list[bytes]) -> bytes:
        return head + struct.pack(">HH", len(items), sum(map(len, items))) + b"".join(items)

    kept = [(key, value) for _, each in parsed.objects for key, value in each.items() if key != Id.PATIENT_KEY]
    patient = counted(bytes(2), [struct.pack(">HH", key, len(value)) + value for key, value in kept])
    body = struct.pack(">HI8xHHH", 0, parsed.ticks, 1, parsed.of, parsed.group)
    body = counted(body, [counted(bytes(2), [patient])])
    for head in (struct.pack(">H4xH", Of.SYSTEM, SINGLE_POLL), struct.pack(">HH", 0, ACTION), DATA + b"\0\2"):
        body = head + len(body).to_bytes(2) + body
    return body
