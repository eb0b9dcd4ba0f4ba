"""The TOML configuration."""

import tomllib
from pathlib import Path
from typing import Annotated, Any, Literal

import msgspec
from msgspec import Meta, Struct, field, structs

from dsp.blocks import Patient
from dsp.errors import InputError
from monitor.alarms.settings import AlarmSettings
from monitor.config.analyses import ANALYSES, check_names
from monitor.settings import convert, merged, unknown

FORMAT = 1
MAX_BYTES = 2**22
MIN_WEEKS, MAX_WEEKS = 20, 45

Table = dict[str, Any]
Weeks = Annotated[float, Meta(ge=MIN_WEEKS, le=MAX_WEEKS)]


class BedConfig(Struct, kw_only=True, forbid_unknown_fields=True, omit_defaults=True):
    """Everything that decides one bed's results."""

    only: list[str] | None = None
    sex: Literal["female", "male"] | None = None
    age_years: Annotated[float, Meta(ge=0, le=130)] | None = None
    alarms: dict[str, Table] = field(default_factory=dict)
    analysis: dict[str, Table] = field(default_factory=dict)
    paced: bool | None = None
    weeks: Weeks | None = None

    def patient(self, known: Patient) -> Patient:
        """What a source knows of the patient, with what is set here in its place."""
        given = {key: value for key in Patient.__struct_fields__ if (value := getattr(self, key)) is not None}
        return structs.replace(known, **given)

    def check(self) -> None:
        AlarmSettings(self.alarms)
        if self.only is not None:
            check_names(self.only)
        for name, table in self.analysis.items():
            if name not in ANALYSES:
                raise unknown(f"analysis.{name}", name, ANALYSES)
            ANALYSES[name].settings(table)

    def over(self, base: "BedConfig") -> "BedConfig":
        """These settings, with `base` wherever they are silent."""
        return convert(merged(msgspec.to_builtins(base), msgspec.to_builtins(self)), BedConfig)


class BedSource(Struct, kw_only=True, forbid_unknown_fields=True):
    """Where a configured bed's signal comes from."""

    source: str | None = None
    format: str | None = None
    rate_hz: Annotated[float, Meta(gt=0)] | None = None
    unit: str | None = None
    channels: dict[str, str] | list[str] | None = None
    start: Any = None  # a text, or one of TOML's own dates and times


class Config(BedConfig, kw_only=True):
    """Top-level bed settings hold for all beds, and `[beds.NAME]` changes them for one. Outputs check their tables."""

    version: int = FORMAT
    beds: dict[str, Table] = field(default_factory=dict)
    mqtt: Table = field(default_factory=dict)
    hl7: Table = field(default_factory=dict)
    web: Table = field(default_factory=dict)
    record: Table = field(default_factory=dict)
    state: Table = field(default_factory=dict)

    def bed(self, name: str) -> BedConfig:
        own = {k: v for k, v in self.beds.get(name, {}).items() if k not in BedSource.__struct_fields__}
        common = BedConfig(**{key: getattr(self, key) for key in BedConfig.__struct_fields__})
        return convert(own, BedConfig, f"beds.{name}").over(common)

    def source(self, name: str) -> BedSource:
        own = {k: v for k, v in self.beds.get(name, {}).items() if k in BedSource.__struct_fields__}
        return convert(own, BedSource, f"beds.{name}")


def load_config(path: Path | str) -> Config:
    """Read and check a configuration file."""
    try:
        with open(path, "rb") as file:
            data = file.read(MAX_BYTES + 1)
        if len(data) > MAX_BYTES:
            raise InputError(f"it is larger than {MAX_BYTES >> 20} MB")
        text = data.decode("utf-16" if data[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
        table = tomllib.loads(text.replace("\r\n", "\n").replace("\r", "\n"))
        if table.get("version", FORMAT) != FORMAT:
            raise InputError(f"it has version {table['version']!r} and this release reads {FORMAT}; upgrade Bedside")
        config = convert(table, Config)
        config.check()
        for name in config.beds:
            config.source(name)
            bed = config.bed(name)
            try:
                bed.check()
            except InputError as error:
                raise InputError(f"beds.{name}: {error}") from None
    except OSError as error:
        raise InputError(f"cannot read the configuration {path}: {error.strerror}") from None
    except RecursionError:
        raise InputError(f"{path}: its tables or lists are nested too deeply") from None
    except UnicodeError:
        raise InputError(f"{path}: it is not UTF-8 text; save it as UTF-8") from None
    except ValueError as error:  # also a number with thousands of digits
        raise InputError(f"{path}: {error}") from None
    return config
