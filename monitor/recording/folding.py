"""Many small rows of a recording as one, in a third of the room. No I/O."""

import zlib
from collections.abc import Sequence

import msgspec
import numpy as np

from devices.files.bedside import Header, Part, blank
from devices.files.packing import pack
from dsp.blocks import Kind
from monitor.recording.journal import Chunk


def array(items: Sequence[bytes]) -> bytes:
    return b"[%s]" % b",".join(items)


def fold(chunks: Sequence[Chunk], begin_s: float) -> tuple[str, str, bytes, bytes]:
    """The columns `events`, `blocks`, `samples` and `folded` for chunks that follow each other from `begin_s` on."""
    header, lines, blanks = chunks[0].header, list[bytes](), []
    runs: list[tuple[Part, list[bytes]]] = []
    last: dict[int, tuple[Part, list[bytes]]] = {}  # by its first channel
    for chunk in chunks:
        lines += array(chunk.events), array(chunk.inputs)
        values = np.frombuffer(chunk.samples, "<f8")
        empty = not len(values) or (values[0] != values[0] and np.isnan(values).all())
        blanks += blank(header.channels, begin_s, chunk.end_s, None if empty else chunk.parts)
        begin_s, at = chunk.end_s, 0
        for part in chunk.parts:
            run = last.get(part.channels[0])
            if run is None or not _continues(header, run[0], part):
                run = last[part.channels[0]] = Part(part.channels, part.first, 0), []
                runs.append(run)
            whole, size = run[0], 8 * part.count * len(part.channels)
            whole.gaps = whole.gaps + [whole.count + k for k in part.gaps]
            whole.count, whole.labels = whole.count + part.count, part.labels and (whole.labels or "") + part.labels
            run[1].append(chunk.samples[at : (at := at + size)])
    rows = (np.frombuffer(b"".join(data), "<f8").reshape(part.count, -1) for part, data in runs)
    return (
        array([event for chunk in chunks for event in chunk.vital]).decode(),
        msgspec.json.encode([part for part, _ in runs]).decode(),
        pack(column for each in rows for column in each.T),
        zlib.compress(b"\n".join([msgspec.json.encode(blanks), *lines]), 3),
    )


def _continues(header: Header, run: Part, part: Part) -> bool:
    beats = header.channels[part.channels[0]].kind is Kind.BEATS
    return run.channels == part.channels and (beats or run.first + run.count == part.first)
