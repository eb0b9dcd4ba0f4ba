"""The bytes of a serial device, as they came.

Bytes alone do not tell how long a device was silent, so `run --raw-log FILE` also writes FILE.timing: a JSON header,
then a line for each read (`SECONDS BYTES`) and for each `SECONDS opened` or `SECONDS closed REASON` of the port.
"""

import contextlib
import os
from collections.abc import Iterator
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import BinaryIO, Self

import msgspec
from msgspec import Struct

from devices.protocols import make_decoder
from devices.protocols.lines import count_columns
from devices.query import split_query, with_options
from devices.source import Options, Recording
from devices.timing.receiver import PortEnd, Receiver, T
from dsp.blocks import Batch
from dsp.errors import InputError

VERSION = 1
MAX_SECONDS = 366 * 86400.0
_READ_BYTES = 2**16
MAX_JUNK_BYTES = 2**20  # a file with no sample in this many bytes is of another kind
_MAX_STEP_S = 86400.0


class Header(Struct):
    version: int
    protocol: str
    settings: dict[str, str]
    start: datetime


def timing_path(path: Path) -> Path:
    return path.with_name(f"{path.name}.timing")


class RawLog:
    """Writes without buffering, so a crash loses nothing that was read."""

    def __init__(self, path: Path, protocol: str, settings: dict[str, str]) -> None:
        if path.is_dir() or not os.access(path.parent, os.W_OK):
            raise InputError(f"the raw log {path} cannot be written; name a file in a folder that exists")
        if path.exists() and path.stat().st_size:
            raise InputError(f"the raw log {path} exists already; name a new file")
        self._path, self._protocol, self._settings = path, protocol, settings

    def __enter__(self) -> Self:
        with contextlib.ExitStack() as stack:
            self._bytes = stack.enter_context(open(self._path, "wb", buffering=0))
            self._timing = stack.enter_context(open(timing_path(self._path), "wb", buffering=0))
            header = Header(VERSION, self._protocol, self._settings, datetime.now(UTC))
            self._timing.write(msgspec.json.encode(header) + b"\n")
            self._files = stack.pop_all()
        return self

    def __exit__(self, *error: object) -> None:
        self._files.close()

    def opened(self, wall_s: float) -> None:
        self._line(wall_s, "opened")

    def closed(self, wall_s: float, reason: str) -> None:
        self._line(wall_s, f"closed {' '.join(reason.split())[:300]}")

    def received(self, wall_s: float, data: bytes) -> None:
        self._line(wall_s, str(self._bytes.write(data)))

    def _line(self, wall_s: float, text: str) -> None:
        self._timing.write(f"{wall_s:.4f} {text}\n".encode())


def read_header(path: Path, protocol: str) -> Header | None:
    if not path.is_file():
        return None
    with open(path, "rb") as file:
        try:
            header = msgspec.json.decode(file.readline(_READ_BYTES), type=Header)
        except (msgspec.DecodeError, UnicodeError, RecursionError) as error:
            raise InputError(f"{path.name} is damaged ({error}); remove it to read the bytes alone") from None
    if header.version != VERSION:
        raise InputError(f"{path.name} has version {header.version} and this release reads {VERSION}; upgrade Bedside")
    if header.protocol != protocol:
        raise InputError(f"it was logged from {header.protocol}; give --format {header.protocol}")
    return header


class RawBytes(Recording):
    def __init__(self, path: Path, options: Options) -> None:
        protocol, typed = split_query(options.format or "")
        protocol = protocol.lower()
        header = read_header(timing_path(path), protocol)
        settings = (header.settings if header else {}) | with_options(typed, options)
        notes = []
        if protocol == "lines":
            with open(path, "rb") as file:
                opening = file.read(_READ_BYTES)
            if opening[:2] in (b"\xff\xfe", b"\xfe\xff"):
                raise InputError("it is UTF-16 text, not the bytes that a device sent; save it as UTF-8")
            if "channels" not in settings and count_columns(opening) == 12:
                settings["channels"] = "12"
                notes.append("its twelve columns are taken for I, II, III, aVR, aVL, aVF and V1 to V6")
        decoder = make_decoder(protocol, **settings)
        if decoder.assumed_rate and header is None:
            raise InputError("its bytes do not say how many samples come in a second; give --rate")
        super().__init__(path.stem, decoder.channels, start=header.start if header else None)
        self.notes = notes + decoder.notes
        self._path, self._protocol, self._settings, self._began = path, protocol, settings, self.start
        self._dated = options.start is not None

    def read(self) -> Iterator[Batch]:
        receiver = Receiver(make_decoder(self._protocol, **self._settings))
        self.counters.clear()
        receiver.decoder.counters = receiver.timeline.counters = self.counters
        timeline = receiver.timeline
        with open(self._path, "rb") as file:
            for _ in as_timed(file, receiver, self, None if self._dated else self._began) if self._began else ():
                if timeline.backlog > 10 * self.channels[0].rate_hz:
                    yield from timeline.batches()
            while data := file.read(_READ_BYTES):
                receiver.receive(data, None)
                yield from timeline.batches()
                if not receiver.decoder.sampled and file.tell() > MAX_JUNK_BYTES:
                    break
        timeline.add(receiver.decoder.finish())
        if not receiver.decoder.sampled:
            raise InputError(receiver.decoder.problem or f"it holds no {self._protocol} samples; check --format")
        yield from timeline.batches(last=True)
        if lost := self.counters["samples_lost"]:
            note = f"{lost / self.channels[0].rate_hz:.3g} s of samples are damaged or missing"
            self.notes += [] if note in self.notes else [note]


def as_timed(file: BinaryIO, receiver: PortEnd[T], recording: Recording, began: datetime | None) -> Iterator[float]:
    """Go through the reads again, pausing after each, until the timing or the bytes run out.

    The recording is dated from when the log `began`, if that is given.
    """
    path, last_s = timing_path(Path(file.name)), 0.0
    with open(path, "rb") as timing:
        timing.readline(_READ_BYTES)
        for number, line in enumerate(iter(lambda: timing.readline(2048), b""), 2):
            if not line.endswith(b"\n") and not timing.peek(1):
                break  # cut off by a crash
            try:
                seconds, what, *reason = line.decode().split(maxsplit=2)
                wall_s, size = float(seconds), 0 if what in ("opened", "closed") else int(what)
                if not (
                    last_s - 0.001 <= wall_s <= min(last_s + _MAX_STEP_S, MAX_SECONDS) and 0 <= size <= _READ_BYTES
                ):
                    raise ValueError
            except ValueError:
                raise InputError(
                    f"{path.name} is damaged at line {number}; remove it to read the bytes alone"
                ) from None
            last_s = wall_s
            if what == "opened":
                receiver.opened()
            elif what == "closed":
                receiver.closed("".join(reason).strip())
            elif len(data := file.read(size)) == size:
                receiver.receive(data, wall_s)
            else:
                file.seek(-len(data), os.SEEK_CUR)
                return
            receiver.advance(wall_s)
            if began and (origin_s := receiver.timeline.origin_s) is not None:
                recording.start, began = began + timedelta(seconds=origin_s), None
            yield wall_s


def open_recording(path: Path, options: Options) -> Recording:
    return RawBytes(path, options)
