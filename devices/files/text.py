"""Text files as people save them: any usual encoding and line end, read in blocks of lines."""

import codecs
import re
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from devices.files.limits import MAX_LINE
from dsp.errors import InputError

_BLOCK = 2**19  # characters
_OPENING_LINES, _OPENING_BYTES = 5000, 2**18
Chunk = tuple[int, bytes]  # the number of its first line, and whole lines in UTF-8, each with its end

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_NOT_TEXT = {
    b"PK\x03\x04": "a zip archive or a spreadsheet; unpack it, or give --format xlsx",
    b"\xd0\xcf\x11\xe0": "a spreadsheet or document; save it as CSV or .xlsx",
    b"\x1f\x8b": "compressed with gzip; unpack it",
    b"%PDF": "a PDF, which holds a picture of the signal at best",
}


def _as_windows(error: UnicodeError) -> tuple[str, int]:
    # Only names and units are outside ASCII, and the usual code pages agree on the one that matters, the micro sign.
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error("bedside-windows", _as_windows)


def refuse_containers(head: bytes) -> None:
    for magic, what in _NOT_TEXT.items():
        if head.startswith(magic):
            raise InputError(f"it is {what}")


def encoding(head: bytes) -> str:
    if marked := next((name for mark, name in _MARKS if head.startswith(mark)), None):
        return marked
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 and min(even, odd) < len(head) / 40:
        return "utf-16-le" if odd > even else "utf-16-be"
    return "utf-8-sig"


def looks_like_numbers(head: bytes) -> bool:
    """Whether a file's first bytes are text with rows of numbers."""
    opening = head.decode(encoding(head), "replace")
    return not re.search(r"[\0-\x08\x0e-\x19]", opening) and len(re.findall(r"\d[^\r\n]*[\r\n]", opening)) >= 3


def _too_long(number: int) -> InputError:
    return InputError(f"line {number} is longer than the limit of {MAX_LINE:,} characters; a table has a row a sample")


def chunks(path: Path) -> Iterator[Chunk]:
    with open(path, "rb") as raw:
        head = raw.read(4096)
    refuse_containers(head)
    name, number, rest, more = encoding(head), 1, "", True
    with open(path, encoding=name, errors="bedside-windows" if name == "utf-8-sig" else "replace") as file:
        while more:
            text = rest + (new := file.read(_BLOCK))
            if more := len(new) == _BLOCK:
                end = text.rfind("\n") + 1
                text, rest = text[:end], text[end:]
            else:
                text, rest = text.rstrip("\x1a\0").removesuffix("\n") + "\n", ""
            if "\0" in text or "\0" in rest.rstrip("\0"):
                raise InputError("it holds binary data, not text; if it is another kind of file, give --format")
            data = text.replace("\ufeff", "").encode()
            count = int(np.count_nonzero(np.frombuffer(data, np.uint8) == 10))
            # A line past the limit leaves one of these stretches without a line end.
            if any(text.find("\n", k, k + MAX_LINE // 2) < 0 for k in range(0, len(text), MAX_LINE // 2)):
                for k, line in enumerate(text.split("\n")):
                    if len(line) > MAX_LINE:
                        raise _too_long(number + k)
            if len(rest) > MAX_LINE:
                raise _too_long(number + count)
            if data:
                yield number, data
            number += count


def blocks(path: Path) -> Iterator[tuple[int, list[str]]]:
    """Lines without their ends, a block at a time, each block with the number of its first line."""
    return ((number, data.decode().split("\n")[:-1]) for number, data in chunks(path))


def opening(source: Iterable[Chunk]) -> list[str]:
    """The first lines: enough to find a table in, and all of a small file."""
    lines: list[str] = []
    size = 0
    for _, data in source:
        lines += data.decode().split("\n", _OPENING_LINES)[:-1]
        if len(lines) >= _OPENING_LINES or (size := size + len(data)) > _OPENING_BYTES:
            break
    return lines


def first_lines(path: Path) -> list[str]:
    return opening(chunks(path))
