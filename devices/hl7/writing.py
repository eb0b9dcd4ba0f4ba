"""Segments and acknowledgements as text. All that is not one of these helpers' own separators is escaped."""

import re
from collections.abc import Iterable
from datetime import UTC, datetime

from devices.hl7.reading import Segment

VERSION, APPLICATION, UTF_8 = "2.6", "BEDSIDE", "UNICODE UTF-8"

_ESCAPES = str.maketrans({"\\": "\\E\\", "|": "\\F\\", "^": "\\S\\", "~": "\\R\\", "&": "\\T\\"})
_UNFIT = re.compile("[\x00-\x1f\x7f-\x9f\u2028\u2029\ud800-\udfff]")


class Joined(str):
    """Text that is escaped already."""


def escaped(text: object) -> str:
    return text if isinstance(text, Joined) else _UNFIT.sub(" ", str(text)).translate(_ESCAPES)


def joined(*parts: object, by: str = "^") -> Joined:
    return Joined(by.join(map(escaped, parts)).rstrip(by))


def segment(name: str, fields: dict[int, object]) -> str:
    """From fields by their numbers."""
    first = 3 if name == "MSH" else 1
    start = "MSH|^~\\&" if name == "MSH" else name
    return f"{start}|{joined(*(fields.get(k, '') for k in range(first, max(fields) + 1)), by='|')}"


def encoded(segments: Iterable[str]) -> bytes:
    return "".join(f"{line}\r" for line in segments).encode()


def stamp(time: datetime) -> str:
    time = time.astimezone(UTC)
    return f"{time:%Y%m%d%H%M%S}.{time.microsecond // 1000:03}+0000"


def decimal(value: float) -> str:
    """HL7 has no exponents."""
    return f"{round(value, 6) + 0:.6f}".rstrip("0").rstrip(".")


def acknowledgement(header: Segment, outcome: str, control_id: str, now: datetime, reason: str = "") -> bytes | None:
    """The answer that this MSH asks for, if any. `outcome` is `A` accepted, `E` error or `R` rejected."""
    on_receipt, after = header.text(15), header.text(16)
    wanted = ("AL", "SU" if outcome == "A" else "ER")
    if on_receipt in wanted:
        code = f"C{outcome}"
    elif after in wanted or not (after or on_receipt in ("NE", "ER", "SU")):
        code = f"A{outcome}"
    else:
        return None
    fields: dict[int, object] = {
        3: joined(*header.components(5)) or APPLICATION,
        4: joined(*header.components(6)),
        5: joined(*header.components(3)),
        6: joined(*header.components(4)),
        7: stamp(now),
        9: joined("ACK", header.text(9, 2), "ACK"),
        10: control_id,
        11: header.text(11) or "P",
        12: header.text(12) or VERSION,
    }
    answer = segment("MSA", {1: code, 2: header.text(10), 3: reason})
    if not f"{answer}{segment('MSH', fields)}".isascii():
        fields[18] = UTF_8
    return encoded([segment("MSH", fields), answer])
