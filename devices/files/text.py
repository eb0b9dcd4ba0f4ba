"""Text files as people save them: any usual encoding and line end, read in blocks of lines."""

import codecs
from collections.abc import Iterator
from pathlib import Path

from devices.files.limits import MAX_LINE
from dsp.errors import InputError

_BLOCK = 2**19  # characters
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_NOT_TEXT = {
    b"PK\x03\x04": "a zip archive or a spreadsheet; unpack it, or save it as CSV",
    b"\xd0\xcf\x11\xe0": "a spreadsheet or document; save it as CSV",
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


def blocks(path: Path) -> Iterator[tuple[int, list[str]]]:
    """Lines without their ends, a block at a time, each block with the number of its first line."""
    with open(path, "rb") as raw:
        head = raw.read(4096)
    refuse_containers(head)
    name, number, rest = encoding(head), 1, ""
    with open(path, encoding=name, errors="bedside-windows" if name == "utf-8-sig" else "replace") as file:
        while True:
            text = file.read(_BLOCK)
            lines = (rest + text).replace("\ufeff", "").split("\n")
            rest = lines.pop()
            if not text:
                lines, rest = [rest.rstrip("\x1a\0")], ""
            if "\0" in text and any("\0" in line for line in [*lines, rest.rstrip("\0")]):
                raise InputError("it holds binary data, not text; if it is another kind of file, give --format")
            if len(rest) > MAX_LINE or max(map(len, lines), default=0) > MAX_LINE:
                k = next((k for k, line in enumerate(lines) if len(line) > MAX_LINE), len(lines))
                raise InputError(
                    f"line {number + k} is longer than the limit of {MAX_LINE:,} characters; a table has a row a sample"
                )
            yield number, lines
            number += len(lines)
            if not text:
                return


def first_lines(path: Path) -> list[str]:
    """The first block of lines; all of them in a small file."""
    source = blocks(path)
    lines = next(source)[1]
    return lines if path.stat().st_size > _BLOCK else lines + [line for _, more in source for line in more]
