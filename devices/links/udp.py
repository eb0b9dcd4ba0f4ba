"""A UDP peer that is read and written like a serial port, with each datagram as a frame."""

import contextlib
import socket
from collections.abc import Callable
from typing import Self

_BUFFER_BYTES = 2**20  # for a process that stands still; the system may allow less


class UdpPort:
    """It keeps one socket, as a peer may know us by its port, and hears nobody but that peer."""

    def __init__(
        self, host: str, port: int, frame: Callable[[bytes], bytes], unframe: Callable[[bytes], list[bytes]]
    ) -> None:
        self._frame, self._unframe = frame, unframe
        # These devices speak IPv4, and a name may have both kinds of address.
        found = socket.getaddrinfo(host, port, type=socket.SOCK_DGRAM)
        family, kind, _, _, address = min(found, key=lambda each: each[0] != socket.AF_INET)
        with contextlib.ExitStack() as stack:
            self._socket = stack.enter_context(socket.socket(family, kind))
            self._socket.setblocking(False)
            self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _BUFFER_BYTES)
            self._socket.connect(address)
            stack.pop_all()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self._socket.close()

    def read(self, size: int) -> bytes:
        """The next datagram whole, whatever `size` is, or nothing. A peer that is not there is only silent."""
        with contextlib.suppress(BlockingIOError, ConnectionError):
            return self._frame(self._socket.recv(2**16))
        return b""

    def write(self, data: bytes) -> None:
        for datagram in self._unframe(data):
            with contextlib.suppress(BlockingIOError, ConnectionError):
                self._socket.send(datagram)
