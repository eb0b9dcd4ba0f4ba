"""From the bytes of a message to its segments and fields.

No error quotes the message, which may name a patient.
"""

import re
from datetime import UTC, datetime, timedelta, timezone, tzinfo

import hl7

# The library takes some microseconds for each piece, and alarms must not wait for it.
MAX_SEGMENTS, MAX_PIECES, MAX_SAMPLES = 1000, 20_000, 100_000

_WANTED = ("MSH", "MSA", "PID", "PV1", "OBR", "OBX")
_SEPARATORS = re.compile(r"MSH([!-/:-@\[-`{-~])([!-/:-@\[-`{-~]{4,5}?)\1")
_CHARACTER_SETS = {f"8859/{k}": f"iso8859-{k}" for k in (*range(1, 10), 15)} | {"GB 18030-2000": "gb18030"}
_TIME = re.compile(r"(\d{4})(\d\d)(\d\d)(\d\d)(\d\d)(?:(\d\d)\.?(\d{0,6}))?(?:([+-])(\d\d)(\d\d))?", re.ASCII)
_NUMBER = re.compile(r"[+-]?(\d{1,20}\.?\d{0,30}|\.\d{1,30})([eE][+-]?\d{1,2})?", re.ASCII)


class Malformed(ValueError):
    """The peer sent something that is no message, or too large a one."""


class Segment:
    """Fields and components count from 1, as in the standard. What is left off, or `""`, is empty."""

    def __init__(self, fields: hl7.Segment | None = None, samples: list[str] | None = None) -> None:
        self._fields = fields or ()
        self.name = str(fields[0]) if fields else ""
        self.samples = samples or []  # of a row of the type NA

    def text(self, field: int, component: int = 1, subcomponent: int = 1, *, repetition: int = 1) -> str:
        part = self._fields
        for k in (field, repetition - 1, component - 1, subcomponent - 1):
            parts = [part] if isinstance(part, str) else part  # the library splits only where there are separators
            part = parts[k] if k < len(parts) else ""
        text = str(part).strip()
        return "" if text == '""' else self._unescaped(text)

    def components(self, field: int) -> list[str]:
        return [self.text(field, k) for k in range(1, 5)]

    def repetitions(self, field: int, component: int = 1) -> list[str]:
        count = len(self._fields[field]) if field < len(self._fields) else 0
        return [self.text(field, component, repetition=k) for k in range(1, min(count, 10) + 1)]

    def code(self, field: int) -> int | None:
        """The MDC number of a coded field. Philips writes its partition and term in hex."""
        code, system = self.text(field), self.text(field, 3).upper()
        if system.startswith("MDIL") and re.fullmatch(r"[0-9A-Fa-f]{4}-[0-9A-Fa-f]{4}", code):
            return int(code.replace("-", ""), 16) or None
        return int(code) or None if system in ("MDC", "") and re.fullmatch(r"[0-9]{1,10}", code) else None

    def _unescaped(self, text: str) -> str:
        """The library's own way logs the text if it has a bad escape."""
        if not isinstance(self._fields, hl7.Segment) or self._fields.esc not in text:
            return text
        escape = self._fields.esc
        meanings = dict(zip("FRSTE", self._fields.separators[1:] + escape, strict=True))

        def meaning(code: str) -> str:
            if re.fullmatch(r"X([0-9A-Fa-f]{2})+", code):
                return _decoded(bytes.fromhex(code[1:]), "")
            return meanings.get(code, " " if code == ".br" else "")

        mark = re.escape(escape)
        return re.sub(rf"{mark}([FRSTEHN]|X[0-9A-Fa-f]+|\.br){mark}", lambda found: meaning(found[1]), text)


class Message:
    def __init__(self, segments: list[Segment]) -> None:
        self.segments, self.header = segments, segments[0]

    def first(self, name: str) -> Segment:
        """An empty one where there is none."""
        return next((segment for segment in self.segments if segment.name == name), Segment())


def _decoded(data: bytes, character_set: str) -> str:
    try:
        return data.decode(_CHARACTER_SETS.get(character_set, "utf-8"))
    except UnicodeError:
        return data.decode("latin-1")


def parse(data: bytes, header_only: bool = False) -> Message:
    """Raises Malformed. Segments that Bedside has no use for are left out."""
    data = data.removeprefix(b"\xef\xbb\xbf").lstrip()
    first = re.split(b"[\r\n]", data[:5000], maxsplit=1)[0]
    marks = _SEPARATORS.match(head := first.decode("latin-1"))
    if not marks or len({marks[1], *marks[2]}) <= len(marks[2]):
        raise Malformed("it does not begin with an MSH segment")
    bar, caret, tilde, _, ampersand = list(marks[1] + marks[2][:4])
    text = _decoded(first if header_only else data, "".join(head.split(bar)[17:18]).partition(tilde)[0].strip())
    lines = re.split("[\r\n]+", text, maxsplit=MAX_SEGMENTS)
    if len(lines) > MAX_SEGMENTS:
        raise Malformed(f"it has more than {MAX_SEGMENTS} segments")
    kept, samples = lines[:1], {}
    for line in lines[1:]:
        if line[:3] == "MSH":
            raise Malformed("one frame holds several messages")
        if line[:3] in _WANTED and line[3:4] == bar:
            fields = line.split(bar, 6)
            if fields[0] == "OBX" and len(fields) > 5 and fields[2] == "NA":  # far too many pieces for the library
                samples[len(kept)], fields[5] = fields[5].split(caret) if fields[5] else [], ""
            kept.append(bar.join(fields))
    text = "\r".join(kept)
    if sum(map(text.count, (bar, caret, tilde, ampersand))) > MAX_PIECES:
        raise Malformed(f"it has more than {MAX_PIECES} fields and components")
    if sum(map(len, samples.values())) > MAX_SAMPLES:
        raise Malformed(f"it has more than {MAX_SAMPLES} samples")
    return Message([Segment(fields, samples.get(k)) for k, fields in enumerate(hl7.parse(text))])


def number(text: str) -> float | None:
    return float(text) if _NUMBER.fullmatch(text) else None


def moment(text: str, zone: tzinfo | None = None) -> datetime | None:
    """`zone` is for a time that names none. Milliseconds may lack their point."""
    if not (found := _TIME.fullmatch(text)):
        return None
    year, month, day, hour, minute, second = (int(part or 0) for part in found.groups()[:6])
    try:
        offset = timedelta(hours=int(found[9] or 0), minutes=int(found[10] or 0))
        zone = timezone(-offset if found[8] == "-" else offset) if found[8] else zone
        return datetime(year, month, day, hour, minute, second, int((found[7] or "").ljust(6, "0")), zone)
    except ValueError:
        return None


def seconds(time: datetime | None) -> float | None:
    """On the sender's clock, and so good only for differences."""
    return None if time is None else time.replace(tzinfo=time.tzinfo or UTC).timestamp()
