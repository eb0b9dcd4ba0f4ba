"""From a page's question to its answer, without the network, so that it can run on a thread or in another process."""

import logging
import threading
from collections import OrderedDict
from collections.abc import Callable, Mapping
from typing import Annotated, Any, NamedTuple

import msgspec
from msgspec import Meta, Struct

from dsp.errors import InputError
from monitor.offline.corrections import Edit
from monitor.offline.review import Review
from monitor.outputs.review.document import Document, Step

MAX_OPEN = 4  # files whose analyses are kept; the one that was looked at longest ago gives way
READING = ("about", "overview", "place", "measured", "odd", "hrv")
DOWNLOADS = {"report": "text/html", "annotations": "application/octet-stream"}

_Seconds = Annotated[float, Meta(ge=0, le=1e9)]
_log = logging.getLogger(__name__)


class Answer(NamedTuple):
    status: int
    body: bytes


class _Query(Struct):
    begin: _Seconds = 0.0
    end: _Seconds | None = None
    t: _Seconds = 0.0
    columns: Annotated[int, Meta(ge=1, le=4000)] = 1000
    per_s: Annotated[float, Meta(ge=0.01, le=1e6)] = 1e6
    fetal: bool = False
    back: bool = False

    @property
    def stretch(self) -> tuple[float, float]:
        if self.end is None or self.end - self.begin < 1e-3:
            raise InputError("a stretch needs an end after its beginning")
        return self.begin, self.end


def refusal(status: int, text: str) -> Answer:
    return Answer(status, msgspec.json.encode({"error": text.encode(errors="replace").decode()}))


def _result(document: Document, what: str, asked: _Query, body: bytes) -> Any:
    match what:
        case "about":
            return document.about()
        case "overview":
            return document.overview(*asked.stretch, asked.columns)
        case "place":
            return document.place(*asked.stretch, asked.per_s, asked.fetal)
        case "measured":
            return document.measured(asked.t)
        case "odd":
            return document.odd_beat(asked.t, not asked.back)
        case "hrv":
            return document.hrv(None if asked.end is None else asked.stretch)
        case "correct":
            return document.correct(msgspec.json.decode(body, type=Edit | Step))
        case _:
            return document.report() if what == "report" else document.annotations()


class Desk:
    def __init__(self, editable: bool) -> None:
        self._editable, self._lock = editable, threading.Lock()
        self._open: OrderedDict[str, Document] = OrderedDict()

    def open(self, name: str, review: Callable[[], Review]) -> Document:
        with self._lock:
            if name not in self._open:
                self._open[name] = Document(review(), self._editable)
                if len(self._open) > MAX_OPEN:
                    self._open.popitem(last=False)[1].close()
            self._open.move_to_end(name)
            return self._open[name]

    def answer(
        self, name: str, review: Callable[[], Review], what: str, query: Mapping[str, str], body: bytes = b""
    ) -> Answer:
        """`what` is `correct`, or one of `READING` or `DOWNLOADS`."""
        try:
            asked = msgspec.convert(dict(query), _Query, strict=False)
            result = _result(self.open(name, review), what, asked, body)
            return Answer(200, result if what in DOWNLOADS else msgspec.json.encode(result))
        except (InputError, msgspec.DecodeError, UnicodeError, RecursionError) as error:
            return refusal(400, str(error))
        except OSError as error:
            return refusal(500, f"the file cannot be read: {error.strerror or error}")
        except Exception as error:
            _log.exception("the review failed")
            return refusal(500, f"the review failed ({error!r})")

    def close(self) -> None:
        with self._lock:
            while self._open:
                self._open.popitem()[1].close()
