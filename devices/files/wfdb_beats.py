"""Beats from a WFDB annotation file."""

import re
from pathlib import Path

import numpy as np

from devices.arrays import Beats
from devices.files.limits import check_whole
from devices.files.wfdb_header import read_header
from devices.source import Options, Recording
from dsp.errors import InputError

SUFFIXES = (".atr", ".ecg", ".qrs")
NOTE, SKIP, AUX = 22, 59, 63
# The codes of beats, by AAMI class. Changes of rhythm, noise, flutter waves, P waves and the like are no beats.
_CLASSES = {"N": (1, 2, 3, 11, 25, 34), "S": (4, 7, 8, 9, 35), "V": (5, 10, 41), "F": (6,), "Q": (12, 13, 30, 38)}
_LABELS = {code: label for label, codes in _CLASSES.items() for code in codes}


def _annotations(data: bytes) -> tuple[list[int], list[str], float | None]:
    """The ticks and labels of the beats, and the ticks in a second if the file gives them."""
    words = np.frombuffer(data, "<u2", len(data) // 2).tolist()
    ticks, labels, rate_hz, now, k = [], [], None, 0, 0
    while k < len(words) and words[k]:
        code, value = words[k] >> 10, words[k] & 1023
        k += 1
        if code == SKIP and k + 2 <= len(words):
            step = words[k] << 16 | words[k + 1]
            now, k = now + step - (step >> 31 << 32), k + 2
        elif code == AUX:
            if not now and (found := re.match(rb"## time resolution: (\d+\.?\d*)", data[2 * k : 2 * k + value])):
                rate_hz = float(found[1])
            k += (value + 1) // 2
        elif code < SKIP:
            now += value
            if code in _LABELS:
                ticks.append(now)
                labels.append(_LABELS[code])
    if k >= len(words) or any(words[k:]):
        raise InputError("it is cut short, or no WFDB annotation file: it does not end as one")
    return ticks, labels, rate_hz


def open_recording(path: Path, options: Options) -> Recording:
    check_whole(path.stat().st_size, "an annotation file")
    ticks, labels, rate_hz = _annotations(path.read_bytes())
    if not ticks:
        raise InputError("its annotations mark no beats")
    header_path = path.with_suffix(".hea")
    header = read_header(header_path) if header_path.is_file() else None
    own_hz = rate_hz or (header.rate_hz if header else None)
    rate_hz = options.rate_hz or own_hz
    if not rate_hz:
        raise InputError(f"it gives no rate, and there is no {header_path.name} that does; give --rate")
    # One beat may be marked on several leads.
    unique, first = np.unique(ticks, return_index=True)
    beats = Beats(unique / rate_hz, labels=[labels[k] for k in first], name=path.stem)
    if own_hz not in (None, rate_hz):
        beats.notes.append(f"it is read at {rate_hz:g} Hz, as --rate says, not at {own_hz:g} Hz")
    if header:
        beats.patient, beats.start = header.patient, header.start
    return beats
