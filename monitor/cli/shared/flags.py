"""Options that several commands share."""

import math
from pathlib import Path
from typing import Annotated, Literal

from typer import Option

from devices.choice import Given
from devices.files.start import Moment
from devices.source import Options
from dsp.errors import InputError
from monitor.config import BedConfig, Config, load_config
from monitor.config.analyses import CHOICES
from monitor.config.file import MAX_WEEKS, MIN_WEEKS
from monitor.config.sources import checked_options

Format = Annotated[str | None, Option("--format", help="The file's format, where its name does not tell.")]
Rate = Annotated[
    float | None, Option("--rate", metavar="HZ", help="Samples a second; goes over time stamps and headers.")
]
Unit = Annotated[
    str | None,
    Option(
        "--unit", help="V, mV, uV or uncalibrated for an ECG; ms, s or 1/1024s for intervals. Goes over any header."
    ),
]
Channels = Annotated[
    list[str] | None,
    Option("--channel", metavar="NAME=KIND", help="What a column holds, by name or number: A1=II, 2=FHR. May repeat."),
]
Start = Annotated[str | None, Option("--start", metavar="TIME", help="When it began: 22:30, or 2024-03-14T22:30.")]
Sex = Annotated[str | None, Option("--sex", help="female or male.")]
Age = Annotated[float | None, Option("--age", metavar="YEARS", help="The patient's age.")]
Paced = Annotated[bool, Option("--paced", help="The patient has a pacemaker.")]
Weeks = Annotated[float | None, Option("--weeks", metavar="N", help="Weeks of gestation.")]
Only = Annotated[str | None, Option("--only", metavar="A,B", help=f"Analyses to run, out of {', '.join(CHOICES)}.")]
ConfigFile = Annotated[Path | None, Option("--config", metavar="FILE.toml", help="Limits, beds and outputs.")]
Events = Annotated[str | None, Option("--events", metavar="FILE", help="Write events as JSON lines; - is the output.")]

_SEXES: dict[str, Literal["female", "male"]] = {"f": "female", "female": "female", "m": "male", "male": "male"}


def positive(flag: str, value: float | None) -> None:
    if value is not None and not 0 < value < math.inf:
        raise InputError(f"{flag} must be a number above 0, not {value:g}")


def source_options(
    format: str | None,
    rate: float | None,
    unit: str | None,
    raw_log: Path | None = None,
    *,
    channels: Given | None = None,
    start: Moment = None,
) -> Options:
    return checked_options(format, rate, unit, channels, start, raw_log)


def bed_flags(
    only: str | None, sex: str | None, age: float | None, paced: bool = False, weeks: float | None = None
) -> BedConfig:
    """The bed settings given as flags, which go over the configuration's."""
    if sex is not None and sex.lower() not in _SEXES:
        raise InputError(f"--sex must be female or male, not {sex!r}")
    if age is not None and not 0 <= age <= 130:
        raise InputError(f"--age must be from 0 to 130 years, not {age:g}")
    if weeks is not None and not MIN_WEEKS <= weeks <= MAX_WEEKS:
        raise InputError(f"--weeks must be from {MIN_WEEKS} to {MAX_WEEKS}, not {weeks:g}")
    names = None if only is None else [name.strip().lower() for name in only.split(",") if name.strip()]
    flags = BedConfig(
        only=names, sex=_SEXES[sex.lower()] if sex else None, age_years=age, paced=paced or None, weeks=weeks
    )
    flags.check()
    return flags


def configuration(path: Path | None) -> Config:
    return Config() if path is None else load_config(path)
