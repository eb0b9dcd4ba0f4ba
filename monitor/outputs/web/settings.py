"""The `[web]` table: where the screen listens, and who may see it."""

import errno
import ipaddress
import os
import re
import socket
import ssl
from pathlib import Path

from msgspec import Struct, field

from dsp.errors import InputError

TOKEN_VARIABLE = "BEDSIDE_WEB_TOKEN"
MIN_TOKEN = 16
LOOPBACK, DEFAULT_PORT = "127.0.0.1", 8600


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"


class Settings(Struct, kw_only=True, forbid_unknown_fields=True):
    enabled: bool = True
    address: str | None = None
    token_file: str | None = None
    cert_file: str | None = None
    key_file: str | None = None
    hosts: list[str] = field(default_factory=list)  # further names by which browsers reach it

    @property
    def host_and_port(self) -> tuple[str, int]:
        if self.address is None:
            return LOOPBACK, DEFAULT_PORT
        parts = re.fullmatch(r"(?:(?:\[([0-9A-Fa-f:.]+)\]|([A-Za-z0-9._-]*)):)?([0-9]{1,5})", self.address.strip())
        if not parts or int(parts[3]) > 65535:
            raise InputError(f"{self.address!r} is no address for the screen; write HOST:PORT, as in {LOOPBACK}:8600")
        return parts[1] or parts[2] or LOOPBACK, int(parts[3])

    def token(self) -> str | None:
        """The token, which is required unless only this machine can reach the screen."""
        token = os.environ.get(TOKEN_VARIABLE) or None
        if self.token_file is not None:
            try:
                token = Path(self.token_file).read_text("utf-8-sig")
            except (OSError, UnicodeError) as error:
                raise InputError(f"cannot read web.token_file: {error}") from None
        if token is None:
            host = self.host_and_port[0]
            if exposed := [name for name in (host, *self.hosts) if not is_loopback(name)]:
                raise InputError(
                    f"other machines can reach a screen at {exposed[0]}, so it needs a token: "
                    f"set {TOKEN_VARIABLE} or web.token_file to a secret of {MIN_TOKEN} characters or more"
                )
            return None
        if len(token := token.strip()) < MIN_TOKEN:
            raise InputError(f"the screen's token is too short; give {MIN_TOKEN} characters or more")
        return token

    def tls(self) -> ssl.SSLContext | None:
        if self.cert_file is None:
            if self.key_file is not None:
                raise InputError("web.key_file needs web.cert_file")
            return None
        context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
        try:
            context.load_cert_chain(self.cert_file, self.key_file, password="")  # never stop to prompt
        except OSError as error:
            raise InputError(f"cannot load web.cert_file and web.key_file (PEM, no passphrase): {error}") from None
        return context

    def listen(self, default_port: int = DEFAULT_PORT) -> socket.socket:
        """A listening socket. The default port gives way to a free one; a port that was asked for does not."""
        host, port = (LOOPBACK, default_port) if self.address is None else self.host_and_port
        try:
            return socket.create_server((host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET)
        except OSError as error:
            if self.address is None:
                return socket.create_server((host, 0))
            if error.errno == errno.EADDRINUSE:
                raise InputError(f"port {port} is in use; give the screen another with --web {host}:PORT") from None
            cause = (error.strerror or str(error)).partition(" (while")[0]
            raise InputError(f"cannot serve the screen at {self.address}: {cause}") from None
