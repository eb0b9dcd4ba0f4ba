"""The `[mqtt]` table."""

from collections.abc import Mapping
from typing import Annotated, Any
from urllib.parse import urlsplit

from msgspec import Meta

from devices.links.broker import Broker
from dsp.errors import InputError
from monitor.bed.commands import Action
from monitor.settings import convert


class Settings(Broker, kw_only=True, forbid_unknown_fields=True):
    name: Annotated[str, Meta(min_length=1, max_length=100)] | None = None
    beats: bool = True
    waves: bool = True
    commands: bool | list[Action] = False

    @property
    def actions(self) -> list[str]:
        """What subscribers may ask. Changing limits or the stay from afar has to be named."""
        if self.commands is True:
            return ["acknowledge", "pause_audio", "resume_audio", "mark"]
        named: list[str] = list(self.commands or ())
        return [*named, "resume"] if "standby" in named and "resume" not in named else named


def read_settings(table: Mapping[str, Any], url: str | None = None) -> Settings:
    """The checked table, with `url` in place of its own."""
    table = {**table, "url": url} if url is not None else table
    if "url" not in table:
        raise InputError("name the broker with --mqtt mqtt://HOST:PORT, or as mqtt.url in the configuration")
    settings = convert(table, Settings, "mqtt")
    settings.check()
    if urlsplit(settings.url).path.strip("/"):
        raise InputError(f"{settings.url}: leave the topic out; events are always under bedside/v1")
    return settings
