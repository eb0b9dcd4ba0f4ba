"""OpenSignals text files, from BITalino and biosignalsplux devices."""

from collections.abc import Iterator
from pathlib import Path
from typing import Annotated

import msgspec
import numpy as np
from msgspec import Meta, Struct, field, structs

from devices.choice import lay_out
from devices.files import cells, text
from devices.files.tables.grid import Grid, Text
from devices.files.tables.signals import SignalTable
from devices.files.tables.spool import Spool
from devices.files.tables.stamps import Placed
from devices.headings import Column
from devices.source import Options, Recording
from dsp.blocks import UNCALIBRATED
from dsp.errors import InputError

# What the converter's range stands for: the supply voltage over the ECG sensor's gain.
_RANGE_MV = {"bitalino": 3300 / 1100, "biosignalsplux": 3000 / 1019}


class _Device(Struct):
    sensor: list[str]
    column: list[str]
    rate_hz: Annotated[float, Meta(gt=0)] = field(name="sampling rate")
    resolution: list[Annotated[int, Meta(ge=1, le=32)]] = field(default_factory=list)
    device: str = ""
    position: int = 0
    date: str = ""
    time: str = ""
    converted: int = field(name="convertedValues", default=0)


def recognises(lines: list[str]) -> bool:
    return bool(lines) and "opensignals text file" in lines[0].lower()


def _devices(lines: list[str]) -> list[_Device]:
    described = next((line for line in lines[:10] if line.lstrip("# ").startswith("{")), "")
    try:
        devices = msgspec.json.decode(described.strip("# \t"), type=dict[str, _Device])
    except (msgspec.MsgspecError, RecursionError) as error:
        raise InputError(f"its OpenSignals header is missing or damaged ({error})") from None
    if not devices or any(len(device.sensor) > len(device.column) for device in devices.values()):
        raise InputError("its OpenSignals header names no device, or more sensors than columns")
    return sorted(devices.values(), key=lambda device: device.position)


def open_recording(path: Path, options: Options) -> Recording:
    lines = text.first_lines(path)
    devices = _devices(lines)
    columns: list[Column] = []
    names, sensors, units, gains, zeros = [], [], [], [], []
    for device in devices:
        range_mv = next((mv for name, mv in _RANGE_MV.items() if device.device.lower().startswith(name)), None)
        for back, name in enumerate(device.column, -len(device.column)):  # the sensors are the last columns
            sensor = device.sensor[back] if len(device.sensor) >= -back else ""
            codes = 2 ** device.resolution[back] if len(device.resolution) >= -back and not device.converted else 0
            is_ecg = "ECG" in sensor.upper() and device.rate_hz == devices[0].rate_hz
            columns.append(Column(name, None, "other"))
            names.append(f"ECG {name}" if is_ecg else name)
            sensors += [f"{name} ({sensor})"] * bool(sensor)
            units.append("mV" if is_ecg and (device.converted or (range_mv and codes)) else UNCALIBRATED)
            gains.append(range_mv / codes if is_ecg and range_mv and codes else 1.0)
            zeros.append(codes / 2)
    if not options.channels and not any(name.startswith("ECG ") for name in names):
        raise InputError(
            f"it holds no ECG sensor (channels: {', '.join(sensors[:20]) or 'none'}); "
            f"if one is an ECG all the same, say which, as in --channel {len(names)}=ECG"
        )
    chosen = [(f"ECG {key}" if f"ECG {key}" in names else key, kind) for key, kind in options.channels]
    layout = lay_out(names, units, [devices[0].rate_hz] * len(names), structs.replace(options, channels=tuple(chosen)))
    wanted, layout.columns = list(layout.columns), tuple(range(len(layout.columns)))
    gains, zeros = [gains[k] for k in wanted], [zeros[k] for k in wanted]
    first_line = next((number for number, line in enumerate(lines, 1) if not line.startswith("#")), 1)
    separator = next((mark for mark in "\t;," if mark in lines[first_line - 1]), " ")
    grid = Grid(Text(path.stem, lambda: text.chunks(path), lines), separator, columns, first_line, decimal=True)
    # A BITalino numbers its frames from 0 to 15, the others without end; a skipped number is a lost frame.
    cycle = 16 if devices[0].device.lower().startswith("bitalino") else 2**16
    numbered = columns[0].name == "nSeq" and 0 not in wanted
    rows = Spool(lambda: grid.rows([0] * numbered + wanted))

    def placed() -> Iterator[Placed]:
        index, last = -1, None
        for block in rows:
            numbers = block.values[:, 0].clip(-1e15, 1e15)
            steps = np.nan_to_num(np.diff(numbers, prepend=numbers[0] - 1 if last is None else last), nan=1) % cycle
            indices = index + np.cumsum(np.maximum(steps, 1) if numbered else np.ones(len(steps))).astype(np.int64)
            index, last = int(indices[-1]), numbers[-1]
            yield indices, (block.values[:, int(numbered) :].clip(-1e30, 1e30) - zeros) * gains

    recording = SignalTable(path.stem, placed, layout, [])
    recording.start = cells.moment(f"{devices[0].date} {devices[0].time}")
    return recording
