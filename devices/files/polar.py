"""Polar .hrm files that hold RR intervals."""

from pathlib import Path

import numpy as np

from devices.files import cells, text
from devices.files.limits import check_whole
from devices.files.tables.beats import from_intervals
from devices.files.tables.spool import Rows
from devices.source import Options, Recording
from devices.units import TO_S, usual
from dsp.errors import InputError

_BEAT_TO_BEAT = "238"  # any other `Interval` is a time over which the rate was averaged


def recognises(lines: list[str]) -> bool:
    return bool(lines) and lines[0].strip().lower() == "[params]"


def open_recording(path: Path, options: Options) -> Recording:
    check_whole(path.stat().st_size, "a Polar file")
    section, params, values, numbers = "", {}, [], []
    for first, lines in text.blocks(path):
        for number, line in enumerate(map(str.strip, lines), first):
            if line.startswith("["):
                section = line.lower()
            elif section == "[params]":
                key, _, value = line.partition("=")
                params[key.strip().lower()] = value.strip()
            elif section == "[hrdata]" and line:
                if not (cell := line.split()[0]).isdecimal() or len(cell) > 9:
                    raise cells.bad_cell(number, "HRData", cell, "whole number")
                if int(cell):  # 0 is filler
                    values.append(int(cell))
                    numbers.append(number)
    if "interval" not in params:
        raise InputError("it is no Polar .hrm file: it has no [Params] with an Interval")
    if params["interval"] != _BEAT_TO_BEAT:
        raise InputError(
            f"it holds mean heart rates (Interval={params['interval'][:10]}), not RR intervals; record in R-R mode"
        )
    if not values:
        raise InputError("it is cut short: it has no intervals under [HRData]")
    unit = given if (given := usual(options.unit) or "") in TO_S else "ms"
    beats = from_intervals(path.stem, "HRData", Rows(np.array(values, float)[:, None], np.array(numbers)), unit)
    day = params.get("date", "")
    beats.start = cells.moment(f"{day[:4]}-{day[4:6]}-{day[6:]} {params.get('starttime', '')}")
    return beats
