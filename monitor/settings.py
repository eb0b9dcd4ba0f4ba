"""Checking tables of settings, with errors that name the key."""

import difflib
import re
from collections.abc import Iterable, Mapping
from typing import Any, TypeVar

import msgspec

from dsp.errors import InputError

T = TypeVar("T")


def unknown(where: str, given: str, known: Iterable[str]) -> InputError:
    names = list(known)
    near = difflib.get_close_matches(given, names, 1)
    way_out = f"did you mean {near[0]}?" if near else f"choose from {', '.join(names)}" if names else "remove it"
    return InputError(f"{where} is not known; {way_out}")


def convert(table: Mapping[str, Any], kind: type[T], where: str = "") -> T:
    """A table as a struct; `where` is the table's own key."""
    try:
        return msgspec.convert(table, kind)
    except msgspec.ValidationError as error:
        problem, _, path = str(error).partition(" - at `$")
        key = f"{where}{path.rstrip('`')}".lstrip(".")
        if field := re.search(r"unknown field `(.*)`", problem):
            full = f"{key}.{field[1]}".lstrip(".")
            if not path:
                raise unknown(full, field[1], getattr(kind, "__struct_encode_fields__", ())) from None
            raise InputError(f"{full} is not known") from None
        raise InputError(f"{key or 'settings'}: {problem[:1].lower()}{problem[1:]}".replace("`", "")) from None


def merged(base: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """Nested tables joined key by key; the changes win."""
    result = dict(base)
    for key, value in changes.items():
        both = isinstance(value, Mapping) and isinstance(result.get(key), Mapping)
        result[key] = merged(result[key], value) if both else value
    return result
