"""Messages on the serial line: C0, a header, the message and a CRC, C1."""

import re
from binascii import crc_hqx
from collections import Counter

MAX_MESSAGE = 1500
_START, _END, _ESCAPE, _HEADER = b"\xc0", b"\xc1", b"\x7d", b"\x11\x01"
_MAX_FRAME = 2 * (MAX_MESSAGE + 6) + 2  # with every byte escaped
_FRAME = re.compile(b"\xc0([^\xc0\xc1]{6,%d})\xc1" % (_MAX_FRAME - 2))
_MIRRORED = bytes(int(f"{byte:08b}"[::-1], 2) for byte in range(256))


def crc(data: bytes) -> bytes:
    """CRC-16/X-25, low byte first. It is the mirror image of the CRC that the library has."""
    return (crc_hqx(data.translate(_MIRRORED), 0xFFFF) ^ 0xFFFF).to_bytes(2).translate(_MIRRORED)


def frame(message: bytes) -> bytes:
    body = _HEADER + len(message).to_bytes(2) + message
    body += crc(body)
    for byte in (_ESCAPE, _START, _END):
        body = body.replace(byte, _ESCAPE + bytes([byte[0] ^ 0x20]))
    return _START + body + _END


class Unframer:
    """Any split of the bytes gives the same messages. What is no whole, sound frame counts as `bytes_skipped`."""

    def __init__(self, counters: Counter[str] | None = None) -> None:
        self._counters = Counter() if counters is None else counters
        self._rest = b""

    def feed(self, data: bytes) -> list[bytes]:
        data, messages, used = self._rest + data, [], 0
        for found in _FRAME.finditer(data):
            body = found[1]
            for byte in (_START, _END, _ESCAPE):
                body = body.replace(_ESCAPE + bytes([byte[0] ^ 0x20]), byte)
            size = len(body) - 6
            if 0 < size <= MAX_MESSAGE and body[:4] == _HEADER + size.to_bytes(2) and crc(body[:-2]) == body[-2:]:
                messages.append(body[4:-2])
                used += len(found[0])
        start = data.rfind(_START, max(0, len(data) - _MAX_FRAME))
        self._rest = data[start:] if start > data.rfind(_END) else b""
        if skipped := len(data) - used - len(self._rest):
            self._counters["bytes_skipped"] += skipped
        return messages
