"""The public databases: their folders and records, and the beats and rhythms in their WFDB annotation files."""

import functools
from pathlib import Path

import numpy as np
import wfdb

from dsp.blocks import Array
from dsp.errors import InputError

_AAMI = {"N": "NLRBejn", "S": "AaJS", "V": "VrE", "F": "F", "Q": "/fQ?"}
LABELS = {symbol: label for label, symbols in _AAMI.items() for symbol in symbols}


def database(data: Path, name: str) -> Path:
    if not (data / name).is_dir():
        raise InputError(f"{data} has no folder {name}; --data names the folder that holds the databases")
    return data / name


def files(data: Path, name: str, pattern: str) -> list[Path]:
    if not (found := sorted(database(data, name).glob(pattern))):
        raise InputError(f"{data / name} holds no {pattern} files")
    return found


def records(data: Path, name: str, pattern: str = "*") -> list[Path]:
    return [header.with_suffix("") for header in files(data, name, f"{pattern}.hea")]


@functools.lru_cache(4)
def marks(record: Path, extension: str) -> tuple[Array, Array, dict[int, str]]:
    """Times in seconds, symbols, and the notes by position."""
    try:
        read = wfdb.rdann(str(record), extension)
    except (OSError, ValueError, IndexError) as error:
        raise InputError(f"cannot read {record}.{extension}: {error}") from None
    notes = {k: note.strip("\0 ") for k, note in enumerate(read.aux_note) if note}
    return read.sample / read.fs, np.array(read.symbol), notes


def beats(record: Path, extension: str) -> tuple[Array, Array]:
    """Rising times and their AAMI labels."""
    times_s, symbols, _ = marks(record, extension)
    is_beat = np.isin(symbols, list(LABELS))
    times_s, first = np.unique(times_s[is_beat], return_index=True)
    return times_s, np.array([LABELS[symbol] for symbol in symbols[is_beat][first].tolist()])


def read_beats(path: Path) -> tuple[Array, Array]:
    """The same, by the name of the annotation file."""
    return beats(path.with_suffix(""), path.suffix[1:])


def rhythm_spans(record: Path, rhythm: str, end_s: float) -> list[tuple[float, float]]:
    """Where the .atr file names a rhythm, such as "(AFIB"."""
    times_s, _, notes = marks(record, "atr")
    changes = [(float(times_s[k]), note == rhythm) for k, note in notes.items() if note.startswith("(")]
    edges: list[float] = []
    for time_s, present in [*changes, (end_s, False)]:
        if present != len(edges) % 2:
            edges.append(min(time_s, end_s))
    return list(zip(edges[::2], edges[1::2], strict=True))


def inside(times_s: Array, spans: list[tuple[float, float]]) -> Array:
    """Which times lie in spans that are in order and do not overlap."""
    return np.searchsorted(np.ravel(spans), times_s, "right") % 2 == 1
