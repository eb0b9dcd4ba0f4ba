"""How to reach an MQTT broker, for input and output alike."""

import os
import re
import ssl
from pathlib import Path
from typing import TYPE_CHECKING
from urllib.parse import urlsplit

from msgspec import Struct

from dsp.errors import InputError

if TYPE_CHECKING:
    from paho.mqtt.client import Client

USERNAME_VARIABLE, PASSWORD_VARIABLE = "BEDSIDE_MQTT_USERNAME", "BEDSIDE_MQTT_PASSWORD"


class Broker(Struct, kw_only=True, forbid_unknown_fields=True):
    """`url` is mqtt://HOST:PORT, or mqtts:// for TLS. A password comes from the environment or from a file."""

    url: str
    username: str | None = None
    password_file: str | None = None
    ca_file: str | None = None
    cert_file: str | None = None
    key_file: str | None = None

    @property
    def address(self) -> tuple[str, int]:
        if re.match(r"(\w+://)?([^/]*@|[^/]*:(?!\d+/|//)[^/]*/.*@)", self.url):
            raise InputError(
                f"keep credentials out of the MQTT address, where others can see them: "
                f"set {USERNAME_VARIABLE} and {PASSWORD_VARIABLE}"
            )
        try:
            parts = urlsplit(self.url)
            if parts.scheme in ("mqtt", "mqtts") and parts.hostname and parts.port != 0:
                parts.hostname.encode("idna")  # raises a ValueError for what no resolver takes
                return parts.hostname, parts.port or (8883 if parts.scheme == "mqtts" else 1883)
        except ValueError:
            pass
        raise InputError(f"{self.url!r} is no MQTT address; write mqtt://HOST:PORT, or mqtts://HOST:PORT for TLS")

    def check(self) -> None:
        """Refuse now what would fail at every attempt to connect."""
        _ = self.address, self._tls()
        if self._password() is not None and self.password_file and not self._username():
            raise InputError(f"a password needs a user name: set mqtt.username or {USERNAME_VARIABLE}")

    def client(self, identifier: str, version_5: bool = False) -> "Client":
        from paho.mqtt.client import Client
        from paho.mqtt.enums import CallbackAPIVersion, MQTTProtocolVersion

        protocol = MQTTProtocolVersion.MQTTv5 if version_5 else MQTTProtocolVersion.MQTTv311
        client = Client(CallbackAPIVersion.VERSION2, identifier, protocol=protocol, reconnect_on_failure=False)
        if username := self._username():
            client.username_pw_set(username, self._password())
        if context := self._tls():
            client.tls_set_context(context)
        return client

    def _username(self) -> str | None:
        return self.username or os.environ.get(USERNAME_VARIABLE) or None

    def _password(self) -> str | None:
        if self.password_file is None:
            return os.environ.get(PASSWORD_VARIABLE)
        try:
            return Path(self.password_file).read_text("utf-8-sig").rstrip("\r\n")
        except (OSError, UnicodeError) as error:
            raise InputError(f"cannot read mqtt.password_file: {error}") from None

    def _tls(self) -> ssl.SSLContext | None:
        if not self.url.lower().startswith("mqtts:"):
            if self.ca_file or self.cert_file or self.key_file:
                raise InputError("certificates are set but the address is not encrypted; write mqtts://HOST:PORT")
            return None
        if self.key_file and not self.cert_file:
            raise InputError("mqtt.key_file needs mqtt.cert_file")
        try:
            context = ssl.create_default_context(cafile=self.ca_file)
            if self.cert_file:
                context.load_cert_chain(self.cert_file, self.key_file, password="")  # never prompt
        except OSError as error:
            raise InputError(f"cannot load mqtt.ca_file, cert_file or key_file: {error}") from None
        return context
