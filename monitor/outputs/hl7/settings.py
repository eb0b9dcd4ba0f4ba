"""The `[hl7]` table."""

import ssl
from collections.abc import Mapping
from typing import Annotated, Any

from msgspec import Meta, Struct

from devices.hl7.address import host_and_port, tls
from devices.hl7.writing import APPLICATION
from dsp.errors import InputError
from monitor.settings import convert

Name = Annotated[str, Meta(max_length=100)]


class Settings(Struct, kw_only=True, forbid_unknown_fields=True):
    address: str
    alarms: bool = True
    values: bool = True
    interval_s: Annotated[float, Meta(ge=1, le=3600)] = 10.0
    timeout_s: Annotated[float, Meta(ge=0.1, le=60)] = 5.0
    application: Name = APPLICATION
    facility: Name = ""
    receiving_application: Name = ""
    receiving_facility: Name = ""
    unit: Name = ""
    tls: bool = False
    ca_file: str | None = None
    cert_file: str | None = None
    key_file: str | None = None

    @property
    def host_and_port(self) -> tuple[str, int]:
        return host_and_port(self._plain_address or self.address, "127.0.0.1:2575")

    def context(self) -> ssl.SSLContext | None:
        if self.tls or self.address.lower().startswith("hl7s://"):
            return tls(False, self.ca_file, self.cert_file, self.key_file)
        if self.ca_file or self.cert_file or self.key_file:
            raise InputError("certificates are set but the HL7 link is not encrypted; set hl7.tls = true")
        return None

    @property
    def _plain_address(self) -> str:
        scheme, _, rest = self.address.partition("://")
        return rest if scheme.lower() in ("hl7", "hl7s") else self.address


def read_settings(table: Mapping[str, Any]) -> Settings:
    if not table.get("address"):
        raise InputError("name the HL7 receiver with --hl7 HOST:PORT, or as hl7.address in the configuration")
    settings = convert(table, Settings, "hl7")
    _ = settings.host_and_port, settings.context()
    if not (settings.alarms or settings.values):
        raise InputError("hl7.alarms and hl7.values are both false, which leaves nothing to send")
    return settings
