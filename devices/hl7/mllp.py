"""MLLP, the frames around HL7 messages on a TCP connection. No I/O."""

import re
from typing import NamedTuple

MAX_BYTES = 2**20
_START, _END = b"\x0b", b"\x1c"
_MARK = re.compile(b"[\x0b\x1c]")
_HEAD_BYTES = 2000


class Frame(NamedTuple):
    data: bytes
    oversized: bool = False  # then `data` is only its beginning, enough to refuse it by its id


def framed(message: bytes) -> bytes:
    return _START + message + _END + b"\r"


class Unframer:
    """Bytes between frames are skipped, and a new start drops an unfinished frame."""

    def __init__(self, max_bytes: int = MAX_BYTES) -> None:
        self._max_bytes = max_bytes
        self._begun: bytearray | None = None
        self._oversized = False

    def feed(self, data: bytes) -> list[Frame]:
        frames, position = [], 0
        for mark in _MARK.finditer(data):
            if mark[0] == _START:
                self._begun, self._oversized = bytearray(), False
            elif self._begun is not None:
                self._add(data[position : mark.start()])
                frames.append(Frame(bytes(self._begun), self._oversized))
                self._begun = None
            position = mark.end()
        self._add(data[position:])
        return frames

    def _add(self, data: bytes) -> None:
        if self._begun is not None and not self._oversized:
            self._begun += data
            if len(self._begun) > self._max_bytes:
                self._oversized = True
                del self._begun[min(_HEAD_BYTES, self._max_bytes) :]
