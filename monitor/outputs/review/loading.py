"""Reading or analysing a file on a thread of its own, while what is known so far can be shown."""

import contextlib
import io
import logging
import math
import tempfile
import threading
from collections.abc import Iterator
from itertools import islice

import msgspec

from devices.files.bedside import BedsideRecording, Skimmed
from dsp.errors import InputError
from dsp.events import AnyEvent, Event, to_json_lines
from monitor.offline.review import Review
from monitor.outputs.review.contents import Contents
from monitor.outputs.review.signals import Reader, Spool

_LOT = 1000  # events
_STORED = msgspec.json.Decoder(list[AnyEvent])

_log = logging.getLogger(__name__)


class Loading:
    """Hold `lock` to use `contents`. A file that turns bad keeps all that came before, and gets a `problem`."""

    def __init__(self, review: Review) -> None:
        recording, self._review = review.recording, review
        self._own = recording if isinstance(recording, BedsideRecording) else None
        self.contents = Contents(self._own.offset_s if self._own and review.stored else 0.0)
        self.lock, self.finished = threading.Lock(), threading.Event()
        self.end_s = review.end_s if math.isfinite(review.end_s) else 0.0
        self.share, self.problem = 0.0, ""
        self._spool = Spool()
        self._events = io.BytesIO() if review.stored else tempfile.TemporaryFile()  # noqa: SIM115
        self.read: Reader = self._own.stretch if self._own else self._spool.stretch
        self._skimmed: Skimmed | None = None
        self._closed, self._growing = False, threading.Lock()
        threading.Thread(target=self._load, name="review", daemon=True).start()

    def go_on(self, share: float = 0.0) -> None:
        """Long work calls this, so that it ends with the file's closing."""
        if self._closed:
            raise InputError("the file was closed; ask again")

    def close(self) -> None:
        with self.lock:
            self._closed = True
            self._events.close()
        self._spool.close()

    def grow(self) -> None:
        """Take in what a monitor has written since."""
        if self._own and self._review.stored and self.finished.is_set() and not self.problem:
            with self._growing:
                self._own.grow()
                self._review.end_s = self.end_s = min(self._own.duration_s, self._review.limit_s)
                self._skim(self._own)

    def _load(self) -> None:
        try:
            if self._own and self._review.stored:
                self._skim(self._own)
            else:
                self._copy_samples()
                self._analyse()
        except (InputError, OSError) as error:
            self.problem = str(getattr(error, "strerror", None) or error)
        except Exception as error:
            _log.exception("the analysis of %s failed", self._review.recording.name)
            self.problem = f"the analysis failed ({error!r})"
        finally:
            self.finished.set()
            if self._closed:
                self._spool.close()

    def _skim(self, recording: BedsideRecording) -> None:
        for skimmed in recording.skim(self._skimmed):
            self.go_on()
            with self.lock:
                self.contents.add(skimmed.events, skimmed.blank, self._review.limit_s)
            self._skimmed, self.share = skimmed, skimmed.end_s / self.end_s
            if skimmed.end_s >= self._review.limit_s:
                return

    def _copy_samples(self) -> None:
        """This is far quicker than the analysis, so the signal can be read while that runs."""
        end_s = 0.0
        with contextlib.suppress(InputError):  # the analysis comes to the same place, and tells
            for batch in self._review.batches():
                self.go_on()
                gaps, end_s = self._spool.add(batch), batch.end_s
                with self.lock:
                    self.contents.add(b"", gaps)
                self.end_s = max(self.end_s, end_s)
        if end_s:
            self._review.end_s = self.end_s = end_s

    def _analyse(self) -> None:
        def done(share: float) -> None:
            self.share = share

        events, lot = self._review.uncorrected(done), list[Event]()
        while True:
            try:
                lot.extend(islice(events, _LOT))
            finally:
                text = b"[%s]" % b",".join(to_json_lines(lot).splitlines())
                with self.lock:
                    self.go_on()
                    self._events.write(text + b"\n")
                    self.contents.add(text)
            if len(lot) < _LOT:
                return
            lot.clear()

    def events(self) -> Iterator[Event]:
        """Those of the finished analysis again, for a report."""
        place = 0
        while True:
            with self.lock:
                self.go_on()
                self._events.seek(place)
                place += len(line := self._events.readline())
            if not line:
                return
            yield from _STORED.decode(line)
