"""The sample message, as JSON and in binary. docs/devices.md specifies both."""

import functools
import math
import struct
from typing import Annotated

import msgspec
import numpy as np
from msgspec import Meta, Struct

from devices.channels import Layout
from devices.protocols.base import layout_of
from dsp.blocks import UNCALIBRATED, Array

MAX_BYTES, MAX_CHANNELS, MAX_SECONDS = 2**18, 16, 10.0
INDEX_TURN = 2**32
MAGIC, MISSING = b"B1", -32768
# magic, unit, length of the names, index, boot, lead-off bits, rate, scale
HEADER = struct.Struct("<2sBBIHHff")
UNITS = (UNCALIBRATED, "mV")
_LARGEST = 1e12
_MISSING_BYTES = struct.pack("<h", MISSING)

_Name = Annotated[str, Meta(pattern=r"\A[^\x00-\x1f\x7f-\x9f,]{1,32}\Z")]


class Shape(Struct, frozen=True):
    """What stays the same in all messages of a sender."""

    names: tuple[str, ...]
    rate_hz: float
    unit: str | None


class Message(Struct):
    shape: Shape
    index: int  # of its first sample, counted by the sender
    samples: Array  # a column for each name, NaN where missing
    lead_off: tuple[bool, ...]
    boot: int = 0  # differs after each start of the sender


class _Json(Struct, kw_only=True, omit_defaults=True):
    version: Annotated[int, Meta(ge=1, le=1)] = 1
    index: Annotated[int, Meta(ge=0)]
    boot: int = 0
    rate_hz: float
    channels: list[_Name]
    unit: str | None = None
    scale: float = 1.0
    lead_off: list[str] = []
    samples: list[float | list[float | None] | None]


_DECODER = msgspec.json.Decoder(_Json)


@functools.lru_cache(maxsize=256)
def layout(shape: Shape) -> Layout:
    """Raises InputError, a ValueError, if the shape holds nothing to analyse."""
    return layout_of(shape.names, shape.unit, shape.rate_hz)


def decode(payload: bytes) -> Message:
    """Raises ValueError, with the cause, for anything but a good message."""
    if len(payload) > MAX_BYTES:
        raise ValueError(f"it is larger than {MAX_BYTES >> 10} kB")
    try:
        return _from_binary(payload) if payload.startswith(MAGIC) else _from_json(payload)
    except (msgspec.DecodeError, struct.error, RecursionError) as error:
        raise ValueError(str(error)) from None


@functools.lru_cache(maxsize=256)
def _shape(names: tuple[str, ...], rate_hz: float, unit: str | None, scale: float) -> Shape:
    """A sender repeats these in each message, so they are checked once."""
    if not 0 < len(names) <= MAX_CHANNELS:
        raise ValueError(f"it must have 1 to {MAX_CHANNELS} channels")
    if not 0 < abs(scale) < _LARGEST:
        raise ValueError("its scale must be a number other than 0")
    if not 0 < rate_hz < math.inf:
        raise ValueError("its rate must be above 0")
    layout(shape := Shape(names, float(f"{rate_hz:.7g}"), unit))
    return shape


def _rows(values: Array, shape: Shape) -> Array:
    width = len(shape.names)
    if not values.size or values.size % width or values.shape[1:] not in ((), (width,)):
        raise ValueError(f"its samples are not whole rows of {width} channels")
    if values.size / width > MAX_SECONDS * shape.rate_hz:
        raise ValueError(f"its samples may last at most {MAX_SECONDS:g} s")
    return values.reshape(-1, width)


def _from_json(payload: bytes) -> Message:
    fields = _DECODER.decode(payload.removeprefix(b"\xef\xbb\xbf"))
    shape = _shape(tuple(fields.channels), fields.rate_hz, fields.unit, fields.scale)
    if not set(fields.lead_off) <= set(shape.names):
        raise ValueError("lead_off names a channel that it does not have")
    try:
        values = np.asarray(fields.samples, float)
    except (ValueError, TypeError):  # rows of different lengths
        values = np.empty(0)
    values[np.abs(values) > _LARGEST] = np.nan
    off = tuple([name in fields.lead_off for name in shape.names])
    return Message(shape, fields.index % INDEX_TURN, _rows(values, shape) * fields.scale, off, fields.boot)


@functools.lru_cache(maxsize=256)
def _binary_form(
    names: bytes, rate_hz: float, unit: int, scale: float, off: int
) -> tuple[Shape, float, tuple[bool, ...]]:
    scale = float(f"{scale:.7g}")
    shape = _shape(msgspec.convert(names.decode().split(","), tuple[_Name, ...]), rate_hz, UNITS[unit], scale)
    return shape, scale, tuple(bool(off >> k & 1) for k in range(len(shape.names)))


def _from_binary(payload: bytes) -> Message:
    _, unit, length, index, boot, off, rate_hz, scale = HEADER.unpack_from(payload)
    start = HEADER.size + length
    if unit >= len(UNITS) or len(payload) < start or (len(payload) - start) % 2:
        raise ValueError("its unit or its length is wrong")
    shape, scale, lead_off = _binary_form(payload[HEADER.size : start], rate_hz, unit, scale, off)
    counts = _rows(np.frombuffer(payload, "<i2", offset=start), shape)
    samples = counts.astype(float)
    samples *= scale
    if payload.find(_MISSING_BYTES, start) >= 0:
        samples[counts == MISSING] = np.nan
    return Message(shape, index, samples, lead_off, boot)


def to_json(message: Message) -> bytes:
    shape = message.shape
    fields = _Json(
        index=message.index % INDEX_TURN,
        boot=message.boot,
        rate_hz=shape.rate_hz,
        channels=list(shape.names),
        unit=shape.unit,
        lead_off=[name for name, off in zip(shape.names, message.lead_off, strict=True) if off],
        samples=message.samples.round(4).tolist(),
    )
    return msgspec.json.encode(fields)


def to_binary(message: Message, scale: float) -> bytes:
    """`scale` is the size of one count."""
    shape, names = message.shape, ",".join(message.shape.names).encode()
    off = sum(flag << k for k, flag in enumerate(message.lead_off))
    index, unit = message.index % INDEX_TURN, UNITS.index(shape.unit or UNCALIBRATED)
    header = HEADER.pack(MAGIC, unit, len(names), index, message.boot, off, shape.rate_hz, scale)
    counts = np.nan_to_num(np.clip(np.rint(message.samples / scale), MISSING + 1, -MISSING - 1), nan=MISSING)
    return header + names + counts.astype("<i2").tobytes()
