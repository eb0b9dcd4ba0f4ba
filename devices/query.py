"""Settings written after a source, as in `cyton:/dev/ttyUSB0?gain=12&channels=I,II`."""

from collections.abc import Mapping
from typing import TypeVar
from urllib.parse import quote, unquote

import msgspec
from msgspec import Struct

from devices.source import Options
from dsp.errors import InputError

T = TypeVar("T", bound=Struct)


def split_query(text: str) -> tuple[str, dict[str, str]]:
    """What stands before the `?`, and the settings after it. A key alone means true."""
    head, _, query = text.partition("?")
    settings: dict[str, str] = {}
    for part in filter(None, query.split("&")):
        key, equals, value = part.partition("=")
        if key in settings:
            raise InputError(f"the setting {key!r} is given twice")
        settings[key] = unquote(value) if equals else "true"
    return head, settings


def join_query(head: str, settings: Mapping[str, object]) -> str:
    query = "&".join(f"{key}={quote(str(value), safe=',/')}" for key, value in settings.items())
    return f"{head}?{query}" if query else head


def with_options(settings: Mapping[str, str], options: Options) -> dict[str, str]:
    """The settings, with `--rate` and `--unit` where they are silent."""
    given = {"rate": None if options.rate_hz is None else f"{options.rate_hz:.10g}", "unit": options.unit}
    return {key: value for key, value in given.items() if value} | dict(settings)


def read_settings(settings: Mapping[str, object], kind: type[T], owner: str) -> T:
    for key, value in settings.items():
        if key not in kind.__struct_fields__:
            raise InputError(f"{owner} has no setting {key!r}; it has {', '.join(kind.__struct_fields__)}")
        try:
            msgspec.convert({key: value}, kind, strict=False)
        except msgspec.ValidationError as error:
            info = next(field.type for field in msgspec.inspect.type_info(kind).fields if field.name == key)  # type: ignore[attr-defined]
            problem = str(error).partition(" - at ")[0].replace("`", "").replace(" | null", "").lower()
            if isinstance(info, msgspec.inspect.LiteralType):
                problem = f"choose from {', '.join(map(str, info.values))}"
            raise InputError(f"{key} cannot be {value!r}: {problem}") from None
    return msgspec.convert(settings, kind, strict=False)
