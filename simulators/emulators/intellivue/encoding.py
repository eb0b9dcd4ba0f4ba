"""The monitor's side of Data Export, as bytes."""

import math
from collections.abc import Iterable, Mapping, Sequence
from datetime import datetime

NUMERICS, WAVES, SYSTEM, PATIENT, ALERTS = 0x06, 0x09, 0x21, 0x2A, 0x36
MDS = bytes.fromhex("0021 0000 0000")
REFUSE = bytes.fromhex("0C 03 32 01 00")
RELEASED = bytes.fromhex("0A 18 C1 16 61 80 30 80 02 01 01 A0 80 63 80 80 01 00") + bytes(8)
ABORT = bytes.fromhex(
    "19 2E 11 01 03 C1 29 A0 80 A0 80 30 80 02 01 01 06 02 51 01 00 00 00 00 61 80 30 80 02 01 01 A0 80 64 80 80 01 01"
) + bytes(10)
_ACCEPT = bytes.fromhex(
    "0E CE 05 08 13 01 00 16 01 02 80 00 14 02 00 02 C1 BE 31 80 A0 80 80 01 01 00 00 A2 80 A0 03 00 "
    "00 01 A5 80 30 80 80 01 00 81 02 51 01 00 00 30 80 80 01 00 81 0C 2A 86 48 CE 14 02 01 00 00 00 "
    "02 01 00 00 00 00 61 80 30 80 02 01 01 A0 80 61 80 A1 80 06 0C 2A 86 48 CE 14 02 01 00 00 00 03 "
    "01 00 00 A2 03 02 01 00 A3 05 A1 03 02 01 00 BE 80 28 80 02 01 02 81 "
    "48 80000000 40000000 00000000 00800000 80000000 0000 0000 0001 002C 0001 0028 80000000"
)

Object = tuple[int, Mapping[int, bytes]]  # a handle and its attributes


def u16(*numbers: int) -> bytes:
    return b"".join(number.to_bytes(2) for number in numbers)


def u32(*numbers: int) -> bytes:
    return b"".join((number % 2**32).to_bytes(4) for number in numbers)


def with_length(data: bytes) -> bytes:
    return u16(len(data)) + data


def a_list(items: Iterable[bytes]) -> bytes:
    items = list(items)
    return u16(len(items)) + with_length(b"".join(items))


def attribute_list(attributes: Mapping[int, bytes]) -> bytes:
    return a_list(u16(key) + with_length(value) for key, value in attributes.items())


def a_float(value: float | None, decimals: int = 0) -> bytes:
    if value is None or not math.isfinite(value) or abs(value) * 10**decimals > 8e6:
        return bytes.fromhex("007FFFFF")
    return (-decimals).to_bytes(1, signed=True) + round(value * 10**decimals).to_bytes(3, signed=True)


def a_string(text: str) -> bytes:
    return with_length(f"{text}\0".replace("*", "\ue40d").encode("utf-16-be"))


def a_date(moment: datetime) -> bytes:
    return bytes.fromhex(f"{moment.year:04}{moment:%m%d%H%M%S}00")


def acceptance(period: int, largest: int, extensions: int) -> bytes:
    profile = u32(period, largest, largest, 0xFFFFFFFF, 0x60000000)
    return _ACCEPT + profile + u16(1, 12, 0xF001, 8) + u32(extensions, 0) + bytes(16)


def data_message(kind: int, invoke: int, command: int, body: bytes, link: bytes = b"") -> bytes:
    return u16(0xE100, 2, kind) + with_length(link + u16(invoke, command) + with_length(body))


class Poll:
    """A request, and the results that answer it."""

    def __init__(self, invoke: int, number: int, of: int, group: int, ticks: int | None = None) -> None:
        self.invoke, self.number, self.of, self.group = invoke, number, of, group
        self.ticks_left, self.extended = ticks or 0, ticks is not None
        self.sequence = 0

    def results(self, ticks: int, objects: Sequence[Object], largest: int) -> list[bytes]:
        """One message, or linked ones and an empty one to close them."""
        parts: list[list[bytes]] = [[]]
        for handle, attributes in objects:
            item = u16(handle) + attribute_list(attributes)
            if parts[-1] and sum(map(len, parts[-1])) + len(item) + 64 > largest:
                parts.append([])
            parts[-1].append(item)
        head = u16(self.number, self.sequence % 2**16) if self.extended else u16(self.number)
        head += u32(ticks) + b"\xff" * 8 + u16(1, self.of, self.group)
        self.sequence += 1

        def message(kind: int, contexts: list[bytes], link: bytes = b"") -> bytes:
            body = MDS + u16(0xF13B if self.extended else 0x0C16) + with_length(head + a_list(contexts))
            return data_message(kind, self.invoke, 7, body, link)

        idle = [u16(0) + a_list([])] * (self.of == WAVES)  # real wave results begin with a context that is empty
        contexts = [[*idle, u16(len(idle)) + a_list(part)] for part in parts]
        if len(parts) == 1:
            return [message(2, contexts[0])]
        states = [1, *[2] * (len(parts) - 2), 3]
        return [*(message(5, each, bytes([states[k], k + 1])) for k, each in enumerate(contexts)), message(2, [])]


def _table_entry(byte: int) -> int:
    for _ in range(8):
        byte = byte >> 1 ^ 0x8408 * (byte & 1)
    return byte


_TABLE = [_table_entry(byte) for byte in range(256)]
_ESCAPED = [bytes([0x7D, byte ^ 0x20] if byte in (0xC0, 0xC1, 0x7D) else [byte]) for byte in range(256)]


def _remainder(data: bytes | bytearray) -> int:
    remainder = 0xFFFF
    for byte in data:
        remainder = remainder >> 8 ^ _TABLE[(remainder ^ byte) & 0xFF]
    return remainder


def framed(message: bytes) -> bytes:
    plain = b"\x11\x01" + with_length(message)
    plain += (_remainder(plain) ^ 0xFFFF).to_bytes(2, "little")
    return b"\xc0" + b"".join(map(_ESCAPED.__getitem__, plain)) + b"\xc1"


class Line:
    """Takes the frames off a serial line, a byte at a time."""

    def __init__(self) -> None:
        self._frame: bytearray | None = None
        self._escaped = False

    def read(self, data: bytes) -> list[bytes]:
        messages = []
        for byte in data:
            frame, escaped, self._escaped = self._frame, self._escaped, byte == 0x7D
            if byte == 0xC0:
                self._frame = bytearray()
            elif frame is None or byte == 0xC1 or len(frame) > 1500:
                self._frame = None
                if frame and not escaped and frame[:2] == b"\x11\x01" and _remainder(frame) == 0xF0B8:
                    messages.append(bytes(frame[4:-2]))
            elif byte != 0x7D:
                frame.append(byte ^ 0x20 * escaped)
        return messages


class Reader:
    """Goes through a client's message. Raises IndexError past its end."""

    def __init__(self, data: bytes) -> None:
        self._data = data

    def take(self, size: int) -> bytes:
        if size > len(self._data):
            raise IndexError("the message is too short")
        taken, self._data = self._data[:size], self._data[size:]
        return taken

    def number(self, size: int = 2) -> int:
        return int.from_bytes(self.take(size))

    def inner(self) -> "Reader":
        return Reader(self.take(self.number()))

    def attributes(self) -> dict[int, "Reader"]:
        count, items = self.number(), self.inner()
        return {items.number(): items.inner() for _ in range(count)}


def wishes(request: bytes) -> tuple[int, int, int]:
    """Of an association request: the shortest poll period, the largest message to send, and the extensions."""
    data = Reader(request.partition(bytes.fromhex("02 01 00 00 00 01 01 02 01 02 81"))[2])
    size = data.number(1)
    data = Reader(data.take(data.number(size - 0x80) if size > 0x80 else size))
    data.take(20)
    data.attributes()
    profile = data.attributes()[1]
    _, period, largest, *_ = (profile.number(4) for _ in range(6))
    return period, largest, profile.attributes()[0xF001].number(4)
