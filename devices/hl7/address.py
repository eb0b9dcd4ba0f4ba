"""Where an MLLP connection leads, and its TLS."""

import asyncio
import contextlib
import os
import re
import socket
import ssl

from dsp.errors import InputError

LOOPBACK, USUAL_PORT = "127.0.0.1", 2575
_KEEPALIVE = {"TCP_KEEPIDLE": 10, "TCP_KEEPINTVL": 3, "TCP_KEEPCNT": 3}


def host_and_port(address: str, example: str) -> tuple[str, int]:
    """Read `HOST:PORT`, `HOST`, `:PORT` or `PORT`. An IPv6 address stands in brackets."""
    text = f":{address}" if address.isdigit() else address
    parts = re.fullmatch(r"(?:\[([0-9A-Fa-f:.]+)\]|((?:[\w-]{1,63}\.)*[\w-]{1,63}\.?))?(?::(\d{1,5}))?", text, re.ASCII)
    if not parts or not 0 < int(parts[3] or USUAL_PORT) < 2**16:
        raise InputError(f"{address.rpartition('@')[2][:100]!r} is no HL7 address; write HOST:PORT, as in {example}")
    return parts[1] or parts[2] or LOOPBACK, int(parts[3] or USUAL_PORT)


def tls(server: bool, ca_file: str | None, cert_file: str | None, key_file: str | None) -> ssl.SSLContext:
    """A server with a `ca_file` admits only clients whose certificates that has signed."""
    if not cert_file and (server or key_file):
        raise InputError(f"{'key_file' if key_file else 'TLS'} for HL7 needs a cert_file")
    try:
        context = ssl.create_default_context(
            ssl.Purpose.CLIENT_AUTH if server else ssl.Purpose.SERVER_AUTH, cafile=ca_file
        )
        if cert_file:
            context.load_cert_chain(cert_file, key_file, password="")  # never prompt
    except (OSError, ValueError) as error:
        raise InputError(f"cannot load ca_file, cert_file or key_file for HL7 (PEM, no passphrase): {error}") from None
    if server and ca_file:
        context.verify_mode = ssl.CERT_REQUIRED
    return context


def keep_alive(transport: asyncio.BaseTransport) -> None:
    """MLLP has no heartbeat, so a peer that has lost its power would seem connected for good."""
    with contextlib.suppress(OSError):
        own = transport.get_extra_info("socket")
        own.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
        for name, value in _KEEPALIVE.items():
            if hasattr(socket, name):
                own.setsockopt(socket.IPPROTO_TCP, getattr(socket, name), value)


def cause(error: BaseException) -> str:
    """Without the address, which asyncio adds in its own words."""
    if isinstance(error, OSError) and not isinstance(error, ssl.SSLError) and (error.errno or 0) > 0:
        return os.strerror(error.errno or 0)
    return str(error) or "it does not answer"
