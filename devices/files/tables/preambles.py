"""Programs that describe their table in lines above it, or in its file's name. Each gives the same kind of grid."""

import re
from collections.abc import Callable
from datetime import UTC, datetime

import msgspec
from msgspec import Struct, field

from devices.channels import identify
from devices.files import cells
from devices.files.tables import sections
from devices.files.tables.finding import find_grid, trimmed
from devices.files.tables.grid import Grid, Text, is_blank
from devices.files.tables.times import EPOCH_S
from devices.headings import Column, column, role_of, unit_of
from devices.units import TO_S, usual
from dsp.blocks import TWELVE_LEADS, Kind
from dsp.errors import InputError

_HEAD = 40
_MAX_YAML = 2**14
_LABEL = r'[^,;\t]*[^,;\t\d][,;\t] ?"?\W?'
_WATCH_RATE = re.compile(rf'{_LABEL}(\d{{3}}(?:[.,\u066b]\d+)?)\s*[^\d,;\t]+"?[,;\t]*')
_WATCH_UNIT = re.compile(rf'{_LABEL}([^\d,;\t"]+)"?[,;\t]*')


def _separator(line: str) -> str | None:
    return next((mark for mark in "\t;," if mark in line), None)


def _channel(name: str, unit: str | None) -> Column:
    named = column(name)
    unit = usual(unit) or unit
    role = role_of(named.name, unit)
    return Column(named.name, unit, role if role in ("signal", "other") else "other")


def _labchart(text: Text) -> Grid | None:
    if not (found := re.match(r'"?Interval="?([\t,;])', text.lines[0])):
        return None
    first = next((k for k, line in enumerate(text.lines) if not re.match(r'"?[A-Za-z]+=|\W*$', line)), None)
    if first is None:
        raise InputError("it has a header, but no rows of numbers")
    head = sections.section(text.lines[:first], found[1])
    grid = Grid(text, found[1], [], first + 1, rate_hz=head.rate_hz, start=head.start, decimal=True, sections={})
    # Date and time are optional and have no title. The interval and the start of each block say more than they do.
    spare = len(trimmed(grid.cells_of(text.lines[first]) or [])) - len(head.names)
    if not head.names or not 0 <= spare <= 2:
        raise InputError(f"line {first + 1} does not fit the {len(head.names)} channels that its header gives")
    grid.columns = [Column("time", None, "count") for _ in range(spare)] + list(map(_channel, head.names, head.units))
    return grid


def _acqknowledge(text: Text) -> Grid | None:
    lines = [line.strip('\t;," ') for line in text.lines[:1100]]
    steps = ((k, re.fullmatch(r"([\d.,eE+-]+) (\w+)/sample", line)) for k, line in enumerate(lines[:_HEAD]))
    k, step = next(((k, step) for k, step in steps if step), (0, None))
    if not step or not (count := re.fullmatch(r"(\d{1,3}) channels?", "".join(lines[k + 1 : k + 2]))):
        return None
    n, first = int(count[1]), k + 2 + 2 * int(count[1])
    if not n or len(lines) < first + 2:
        raise InputError("it has a header, but no rows of numbers")
    columns = list(map(_channel, lines[k + 2 : first : 2], lines[k + 3 : first : 2]))
    separator = _separator(text.lines[first])
    if re.search(r"CH\d", lines[first]):
        counts = cells.split(text.lines[first + 1], separator)
        first += 1 + all(re.fullmatch(r"|[1-9]\d+(?: samples)?", cell) for cell in counts)
    width = len(trimmed(cells.split("".join(text.lines[first : first + 1]), separator)))
    if width not in (n, n + 1):
        raise InputError(f"line {first + 1} does not fit the {n} channels that its header gives")
    start = next((cells.moment(line[13:].strip()) for line in lines[:k] if line.startswith("Recording on:")), None)
    columns = [Column("time", None, "count")] * (width - n) + columns  # it is rounded, and the rate says more
    return Grid(
        text, separator, columns, first + 1, rate_hz=sections.rate_of(*step.groups()), start=start, decimal=True
    )


class _ZooChannel(Struct):
    type: str = ""
    name: str = ""
    unit: str = ""
    enable: str = "yes"


class _Zoo(Struct):
    rate: str = field(name="Fs", default="")
    channels: list[_ZooChannel] = field(name="Channels", default_factory=list)


def _zoo_column(channel: _ZooChannel) -> Column:
    unit = unit_of(channel.unit) or channel.unit
    if channel.enable.lower() in ("no", "false", "off"):
        return Column(channel.name, unit, "unwanted")
    match channel.type.lower():
        case "electrography":
            return Column(channel.name if identify(channel.name)[0] is Kind.ECG else "ECG", unit, "signal")
        case "peak":
            return Column(channel.name, unit, "beat")
        case "interval":
            return Column(channel.name, unit, "rr")
    return Column(channel.name, unit, "time" if channel.type.lower() == "time" and unit in TO_S else "other")


def _physiozoo(text: Text) -> Grid | None:
    rules = [k for k, line in enumerate(text.lines[:1000]) if line.strip() == "---"]
    if len(rules) < 2 or rules[0] or "Channels:" not in (described := "\n".join(text.lines[1 : rules[1]])):
        return None
    import yaml

    try:
        if len(described) > _MAX_YAML:
            raise ValueError(f"it is longer than {_MAX_YAML} characters")
        head = msgspec.convert(yaml.load(described.expandtabs(), yaml.BaseLoader), _Zoo)  # gives only text
    except (yaml.YAMLError, ValueError, RecursionError, msgspec.ValidationError) as error:
        raise InputError(f"its PhysioZoo header is damaged: {' '.join(str(error).split())[:200]}") from None
    row = next((line for line in text.lines[rules[1] + 1 :] if not is_blank(line)), "")
    rate_hz = cells.number(head.rate) if cells.is_number(head.rate) and 0 < cells.number(head.rate) < 1e9 else None
    separator = (_separator(row) or " ") if len(head.channels) > 1 else None
    return Grid(text, separator, list(map(_zoo_column, head.channels)), rules[1] + 2, rate_hz=rate_hz, decimal=True)


def _empatica(text: Text) -> Grid | None:
    for k, line in enumerate(text.lines[:_HEAD]):
        found = re.fullmatch(r'(.{9,30}?)([,;\t])[ "]*IBI\W*', line.strip())
        if found and cells.is_number(start := found[1].strip('" ')) and EPOCH_S[0] < cells.number(start) < EPOCH_S[1]:
            columns = [Column("time", "s", "time"), Column("IBI", "s", "rr")]
            return Grid(text, found[2], columns, k + 2, start=datetime.fromtimestamp(cells.number(start), UTC))
    return None


def _vscapture(text: Text) -> Grid | None:
    """Only the file's name says which wave it holds: the monitor's time, its ticks, the computer's time, a sample."""
    wave = re.search(r"NOM_(\w+?)_?WaveExport", text.name)
    for k, line in enumerate(text.lines[: _HEAD if wave else 1]):
        row = cells.split(line, separator := _separator(line))
        if 3 <= len(trimmed(row)) <= 4 <= len(row) and cells.is_time(row[0]) and cells.is_time(row[2]):
            sample = Column(wave[1] if wave else "column 4", None, "unwanted" if wave else "other")
            if wave and wave[1].startswith("ECG"):
                lead = identify(wave[1].removeprefix("ECG_ELEC_POTL").strip("_"))[1]
                sample = Column(lead if lead in TWELVE_LEADS else f"ECG {lead}".strip(), None, "signal")
            columns = [Column("time", None, "time"), Column("ticks", None, "count"), Column("received", None, "count")]
            names = [each.name for each in (*columns, sample)]
            grid = Grid(text, separator, [*columns, sample], k + 1, names, day_first=bool(wave), decimal=True)
            return grid if cells.is_number(row[1]) and (wave or cells.number(row[1]) > 3000) else None
    return None


def _kubios(text: Text) -> Grid | None:
    """A report ends with the intervals that it rests on."""
    k = next((k for k, line in enumerate(text.lines) if "RR INTERVAL DATA" in line), None)
    return None if k is None else find_grid(text, k + 1)


def _apple(text: Text) -> Grid | None:
    """Its labels and the names of its units are in the phone's language, so values are found by their form."""
    lines = [line.strip() for line in text.lines[:_HEAD]]
    first = next((k for k, line in enumerate(lines) if cells.is_number(line.strip('",; \t'))), 0)
    head = [line for line in lines[:first] if not is_blank(line)]
    rate = next((found for line in reversed(head) if (found := _WATCH_RATE.fullmatch(line))), None)
    unit = _WATCH_UNIT.fullmatch(head[-1]) if head else None
    watch = any(re.search(r"Watch\d", line) for line in head)
    if not rate or not unit or not (usual(unit[1]) == "uV" or watch):
        return None
    # A spreadsheet that saves the file again pads each sample to the two columns of the lines above.
    padding = text.lines[first].strip(" ")[-1]
    dates = (re.search(r"\d{4}-\d\d-\d\d \d\d:\d\d:\d\d [-+]\d{4}", line) for line in head)
    start = next((cells.moment(found[0]) for found in dates if found), None)
    columns = [Column("I", usual(unit[1]) or "uV", "signal")]
    separator = padding if padding in ",;\t" else None
    return Grid(text, separator, columns, first + 1, rate_hz=cells.number(rate[1]), start=start, decimal=True)


_WRITERS: dict[str, Callable[[Text], Grid | None]] = {
    "LabChart": _labchart,
    "AcqKnowledge": _acqknowledge,
    "PhysioZoo": _physiozoo,
    "Empatica": _empatica,
    "VSCapture": _vscapture,
    "Kubios": _kubios,
    "Apple Watch": _apple,
}


def known_grid(text: Text) -> tuple[str, Grid] | None:
    """The program that wrote a table and the table, if its first lines tell."""
    return next(((name, grid) for name, find in _WRITERS.items() if text.lines and (grid := find(text))), None)
