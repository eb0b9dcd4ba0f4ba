"""What an observation message says of each bed. No I/O.

A patient's number and name end here: the number becomes a digest, and both are struck from every text that goes on.
"""

import hashlib
import os
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from datetime import datetime

from devices.hl7.alerts import ALARM, PHILIPS, Notice, read_alarm, read_philips
from devices.hl7.reading import Message, Segment, moment, number, seconds
from devices.hl7.waves import Unusable, Wave, attribute, name_and_kind, read_wave, with_attributes
from devices.numerics import MAX_TEXT, Numeric, printable

OLD_S = 5.0  # a number that is older than its message by more is a single reading, and carries its time

_KEY = os.urandom(16)  # of this process only, so that a digest cannot be looked up
_ATTRIBUTES = range(65536, 131072)  # of devices and patients, and no measurements
_CUFF = range(150021, 150024)
_RESP_WAVE, _RESP_RATE = 151552, 151562  # Philips sends the rate under either


@dataclass
class Report:
    place: tuple[str, ...]  # tells the bed from all others
    name: str
    device: tuple[str, ...]
    patient: bytes | None
    demo: bool
    stamp_s: float | None = None
    periodic: bool = False  # whether it is of a kind that the sender repeats
    numerics: list[Numeric] = field(default_factory=list)
    waves: list[Wave] = field(default_factory=list)
    unusable: list[Unusable] = field(default_factory=list)
    notices: list[Notice] = field(default_factory=list)


def digest(data: bytes) -> bytes:
    return hashlib.blake2b(data, key=_KEY, digest_size=16).digest()


def read_reports(message: Message, host: str) -> list[Report]:
    """One for each patient of an ORU^R01 or ORU^R40, and none for other messages. `host` is where it came from."""
    header = message.header
    if header.text(9) != "ORU" or header.text(9, 2) not in ("R01", "R40", ""):
        return []
    return [_Reader(header, Message([header, *group]), host).read() for group in _patients(message.segments[1:])]


def _patients(segments: Sequence[Segment]) -> Iterator[list[Segment]]:
    group: list[Segment] = []
    for segment in segments:
        if segment.name in ("PID", "PV1") and any(each.name == segment.name for each in group):
            yield group
            group = []
        group.append(segment)
    yield group


def _cleaner(patient: Segment) -> Callable[[str], str]:
    given = [*(patient.repetitions(k) for k in (2, 3, 4)), *(patient.repetitions(5, k) for k in (1, 2, 3))]
    words = {word.casefold() for texts in given for text in texts for word in re.findall(r"[^\W_]{2,}", text[:200])}
    words = {word for word in words if len(word) > 3 or not word.isdigit()}  # these would be values in a text

    def clean(text: str) -> str:
        text = text[: 4 * MAX_TEXT]
        return printable(re.sub(r"[^\W_]+", lambda word: "…" if word[0].casefold() in words else word[0], text))

    return clean


class _Reader:
    def __init__(self, header: Segment, message: Message, host: str) -> None:
        patient, visit = message.first("PID"), message.first("PV1")
        self._segments, self._clean = message.segments, _cleaner(patient)
        self._alarms = header.text(9, 2) == "R40"
        self._sent = moment(header.text(7))
        self._places: dict[str, list[str]] = {}

        application = [printable(header.text(3, k)) for k in (1, 2)]
        unit, room, bed, facility = (printable(text) for text in visit.components(3))
        parts = [unit, room, bed] if room or bed else [unit, *application, "" if application[1] else host]
        number = patient.text(3) or patient.text(2)
        self._report = Report(
            place=(facility, *parts),
            name="-".join(filter(None, parts)),
            device=(host, *application),
            patient=digest(number.encode()) if number else None,
            demo=header.text(11) in ("D", "T"),
            periodic=not self._alarms,
        )

    def read(self) -> Report:
        groups: list[tuple[Segment, list[Segment]]] = [(Segment(), [])]
        for segment in self._segments:
            if segment.name == "OBR":
                groups.append((segment, []))
            elif segment.name == "OBX":
                groups[-1][1].append(segment)
        for request, rows in groups:
            self._group(request, rows)
        return self._report

    def _time(self, segment: Segment, field: int) -> datetime | None:
        return moment(segment.text(field), self._sent.tzinfo if self._sent else None)

    def _group(self, request: Segment, rows: list[Segment]) -> None:
        report, began = self._report, self._time(request, 7)

        def time(row: Segment) -> datetime | None:
            return self._time(row, 14) or began or self._sent

        notices = [read_philips(row, self._clean) for row in rows if row.text(3, 3) == PHILIPS]
        if self._alarms or request.code(4) == ALARM:
            notices.append(read_alarm(request, rows, lambda row: seconds(time(row)), self._clean))
        else:
            self._waves(request, rows, began)
            now_s = seconds(self._sent or began)
            measured = (row for row in rows if row.text(2) == "NM" and not attribute(row))
            if found := [
                self._numeric(row, time(row), now_s) for row in measured if (row.code(3) or 0) not in _ATTRIBUTES
            ]:
                report.numerics += found
                report.stamp_s = seconds(began or self._sent)
        report.notices += filter(None, notices)

    def _waves(self, request: Segment, rows: list[Segment], began: datetime | None) -> None:
        first_s, last_s = seconds(began), seconds(self._time(request, 8))
        length_s = 0.0 if first_s is None or last_s is None else last_s - first_s
        for row, attributes in with_attributes(rows):
            name, kind = name_and_kind(row.code(3), row.text(3, 2) or row.text(3), self._clean)
            places = self._places.setdefault(name, [])
            places += [row.text(4)] * (row.text(4) not in places)
            if copy := places.index(row.text(4)):  # a second sensor of its kind
                name = f"{name} ({copy + 1})"
            if row.samples:
                stamp_s = seconds(began or self._time(row, 14) or self._sent)
                wave = read_wave(name, kind, row, attributes, stamp_s, length_s)
                if isinstance(wave, Wave):
                    self._report.waves.append(wave)
                else:
                    self._report.unusable.append(wave)

    def _numeric(self, row: Segment, time: datetime | None, now_s: float | None) -> Numeric:
        code, flags = row.code(3), set(row.repetitions(8))
        valid = row.text(11) not in ("X", "W", "D") and flags.isdisjoint(("INV", "NAV"))
        old = time and now_s and now_s - (seconds(time) or now_s) > OLD_S
        return Numeric(
            code=_RESP_RATE if code == _RESP_WAVE else code or self._local(row, 3),
            value=number(row.text(5)) if valid else None,
            unit=row.code(6) or self._local(row, 6),
            label=self._clean(row.text(3, 2)).removeprefix("MDC_"),
            measured=time.isoformat() if time and (old or (code or 0) in _CUFF) else None,
            questionable="QUES" in flags,
        )

    def _local(self, row: Segment, field: int) -> str:
        """A maker's own number says nothing, so its name stands for it."""
        code, name = row.text(field), row.text(field, 2)
        return self._clean(name if name and not re.match(r"[^\d]", code) else code)
