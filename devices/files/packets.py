"""The UDP datagrams over IPv4 in a pcap or pcapng file, as tcpdump and Wireshark write them."""

from collections.abc import Iterator
from typing import BinaryIO, Literal

_PCAPNG = b"\x0a\x0d\x0d\x0a"
_PCAP = (b"\xa1\xb2\xc3\xd4", b"\xa1\xb2\x3c\x4d")
_MAX_BLOCK = 2**20
# Where the IP header begins, by link type: loopback, Ethernet, raw, and the two kinds for all of Linux's interfaces.
_IP_AT = {0: 4, 1: 14, 101: 0, 113: 16, 276: 20}


def is_capture(head: bytes) -> bool:
    return head[:4] in (_PCAPNG, *_PCAP) or head[3::-1] in _PCAP


def _packets(file: BinaryIO) -> Iterator[tuple[int, bytes]]:
    """Each with its link type, until the file ends or turns bad."""
    head = file.read(24)
    order: Literal["big", "little"] = "big" if head[:4] in _PCAP or head[8:12] == b"\x1a\x2b\x3c\x4d" else "little"
    if head[:4] != _PCAPNG:
        while len(record := file.read(16)) == 16 and (size := int.from_bytes(record[8:12], order)) <= _MAX_BLOCK:
            yield int.from_bytes(head[20:], order), file.read(size)
        return
    file.seek(0)
    links: list[int] = []
    while len(record := file.read(8)) == 8 and 12 <= (size := int.from_bytes(record[4:], order)) <= _MAX_BLOCK:
        kind, body = int.from_bytes(record[:4], order), file.read(size - 8)
        if record[:4] == _PCAPNG:
            links = []
        elif kind == 1:
            links.append(int.from_bytes(body[:2], order))
        elif kind == 6 and (interface := int.from_bytes(body[:4], order)) < len(links):
            yield links[interface], body[20 : 20 + int.from_bytes(body[12:16], order)]


def datagrams(file: BinaryIO) -> Iterator[tuple[str, int, bytes]]:
    """The sender's address and port, and the payload, of each that was captured whole."""
    for link, packet in _packets(file):
        ip = packet[_IP_AT.get(link, len(packet)) + 4 * (link == 1 and packet[12:14] == b"\x81\0") :]
        if len(ip) > 28 and ip[0] >> 4 == 4 and ip[9] == 17 and not int.from_bytes(ip[6:8]) & 0x3FFF:
            udp = ip[4 * (ip[0] & 15) :]
            if 8 < (size := int.from_bytes(udp[4:6])) <= len(udp):
                yield ".".join(map(str, ip[12:16])), int.from_bytes(udp[:2]), udp[8:size]
