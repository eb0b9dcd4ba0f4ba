"""One open file: what the page asks of it, and the corrections that it makes."""

import contextlib
import copy
import math
import tempfile
import threading
from collections import Counter
from pathlib import Path
from typing import Any, Literal

import numpy as np

from dsp.blocks import Kind
from dsp.errors import InputError
from monitor.config.analyses import ANALYSES
from monitor.offline import corrected
from monitor.offline.beats import BeatSeries
from monitor.offline.corrections import Corrections, Edit, near
from monitor.offline.review import Review
from monitor.offline.stretches import Stretch, united
from monitor.outputs.review.contents import binned
from monitor.outputs.review.loading import Loading
from monitor.outputs.review.signals import usual_sizes, waves

MAX_BEATS = 50_000  # in one place
FETAL = (Kind.FHR, Kind.MHR, Kind.TOCO)
_OF_BEATS = ("add", "remove", "relabel")
_SHORTEST_GAP_S = 1.0
_PLOTTED = 3000  # pairs of intervals
_TREND_POINTS = 2000  # in one place
_READING_S, _ANALYSING_S = 3.0, 0.2  # how long a page waits for the whole before it is given a part

Step = Literal["undo", "redo"]


class Document:
    """Its methods may be called from any thread, and raise InputError with what to tell the user."""

    def __init__(self, review: Review, editable: bool) -> None:
        self._review, self._editable, self._loading = review, editable, Loading(review)
        self.close = self._loading.close
        self._editing, self._rendering = threading.RLock(), threading.Lock()
        self._edits: list[Edit] = []
        self._undone: list[Edit] = []
        self._unreadable = ""  # why the saved corrections do not apply
        self._edited: tuple[tuple[int, list[Edit]], BeatSeries] | None = None
        self._sizes: tuple[float, dict[str, float]] = 0.0, {}  # with the length that they were taken from
        self._reread()

    def _reread(self) -> None:
        """Another program may have the same file open."""
        with self._editing:
            try:
                sidecar = self._review.sidecar
                (self._edits, self._undone), self._unreadable = sidecar.read() if sidecar else ([], []), ""
            except InputError as error:
                self._edits, self._undone, self._unreadable = [], [], str(error)

    def _beats(self) -> BeatSeries:
        """With the edits of beats, and with those that are left out."""
        with self._editing, self._loading.lock:
            found, edits = self._loading.contents.beats, [edit for edit in self._edits if edit.action in _OF_BEATS]
            if not self._edited or self._edited[0] != (len(found), edits):
                self._edited = (len(found), edits), corrected.edited(found, Corrections(edits))
            return self._edited[1]

    def _locked(self) -> str:
        """Why nothing can be corrected, if that is so."""
        if not self._editable:
            return "To correct, print or export it, open the recording with bedside review"
        if not self._review.sidecar:
            return "Corrections are saved beside a file, and a simulator has none"
        if self._unreadable:
            return f"Corrections are not applied: {self._unreadable}. Move that file away to begin anew"
        return "" if self._loading.finished.is_set() else "Corrections wait for the end of the analysis"

    def about(self) -> dict[str, Any]:
        loading, recording = self._loading, self._review.recording
        loading.finished.wait(_READING_S if self._review.stored else _ANALYSING_S)
        finished = loading.finished.is_set()
        loading.grow()
        self._reread()
        with loading.lock:
            marks, gaps = loading.contents.marks(), list(loading.contents.gaps)
        fastest_hz, beats = max((channel.rate_hz for channel in recording.channels), default=0), self._beats()
        if not fastest_hz:
            times_s, after = beats.times_s, np.flatnonzero(np.isnan(beats.rr_ms[1:]))
            gaps = united(zip(times_s[after].tolist(), times_s[after + 1].tolist(), strict=True))
        shortest_s = max(_SHORTEST_GAP_S, 2 / (fastest_hz or math.inf))
        corrections = Corrections(self._edits)
        if loading.share and loading.end_s > 1.5 * self._sizes[0]:
            unscaled = [c for c in recording.channels if c.rate_hz and c.kind not in FETAL and c.unit != "mV"]
            with contextlib.suppress(InputError):  # a damaged stretch is told of when it is looked at
                self._sizes = loading.end_s, usual_sizes(loading.read, unscaled, loading.end_s)
        return marks | {
            "name": recording.name,
            "channels": recording.channels,
            "sizes": self._sizes[1],
            "patient": self._review.patient,
            "synthetic": recording.synthetic,
            "stored": self._review.stored,
            "start_ms": recording.start and 1000 * recording.start.timestamp(),
            "utc": bool(self._review.zone),
            "end": loading.end_s,
            "progress": None if finished else min(loading.share, 1),
            "problem": loading.problem or (self._unreadable and f"corrections are not applied: {self._unreadable}"),
            "remarks": [note for note in recording.notes if not note.startswith("corrections")],
            "gaps": [(a, min(b, loading.end_s)) for a, b in gaps if min(b, loading.end_s) - a >= shortest_s],
            "beats": len(beats),
            "locked": self._locked(),
            "corrections": {
                "edits": self._edits,
                "undone": len(self._undone),
                "summary": corrections.describe(),
                "left_out": corrections.left_out,
                "span": corrections.span,
                "changed": [*corrections.added, *(t for t, label in corrections.changed.items() if label)],
                "removed": [t for t, label in corrections.changed.items() if label is None],
            },
        }

    def overview(self, begin_s: float, end_s: float, columns: int) -> dict[str, Any]:
        """The trends, the intervals, and in which columns there are beats that are not normal."""
        with self._loading.lock:
            trends = self._loading.contents.trends(begin_s, end_s, columns)
        beats, odd = self._beats(), {}
        if len(beats):
            rows = np.stack([beats.times_s, beats.rr_ms, np.ones(len(beats))], axis=1)
            trends.append({"index": "beats", "key": "rr_ms", "channel": None} | binned(rows, begin_s, end_s, columns))
            column_s = (end_s - begin_s) / columns
            for label in "VS":
                places = Counter(((beats.times_of(label) - begin_s) // column_s).tolist())
                odd[label] = [(begin_s + k * column_s, n) for k, n in places.items() if 0 <= k < columns]
        return {"begin": begin_s, "end": end_s, "columns": columns, "trends": trends, "odd": odd}

    def place(self, begin_s: float, end_s: float, per_s: float, fetal: bool) -> dict[str, Any]:
        """All that is drawn of a stretch: on CTG paper if `fetal`, and otherwise in lanes."""
        channels = [c for c in self._review.recording.channels if c.rate_hz and (c.kind in FETAL) == fetal]
        beats = BeatSeries() if fetal else self._beats()
        first, last = beats.times_s.searchsorted((begin_s, end_s)).tolist()
        if last - first > MAX_BEATS:
            raise InputError(f"over {MAX_BEATS:,} beats cannot be shown at once; choose a faster paper")
        with self._loading.lock:
            trends = self._loading.contents.trends(begin_s, end_s, _TREND_POINTS)
        return {
            "waves": waves(self._loading.read, channels, begin_s, min(end_s, self._loading.end_s), per_s),
            "beats": [(x.t, x.label, x.rr_ms, x.paced) for x in beats[max(first - 1, 0) : last + 1].events()],
            "trends": trends,
        }

    def measured(self, time_s: float) -> dict[str, Any]:
        with self._loading.lock:
            return self._loading.contents.measured(time_s)

    def odd_beat(self, time_s: float, forwards: bool) -> float | None:
        """The next beat, or the last, that is not labelled normal."""
        times_s = self._beats().times_of("SVFQ")
        found = times_s[times_s > time_s + 1e-3][:1] if forwards else times_s[times_s < time_s - 1e-3][-1:]
        return float(found[0]) if len(found) else None

    def hrv(self, chosen: Stretch | None) -> dict[str, Any]:
        """Of a chosen stretch, or else of what the corrections leave."""
        from dsp.hrv import spectrum
        from monitor.offline.whole_hrv import LONGEST_PIECE_S, series_hrv

        self._wait()
        corrections, end_s = Corrections(self._edits), self._loading.end_s
        begin_s, until_s = chosen or corrections.span or (0.0, end_s)
        span, beats = (min(begin_s, end_s), min(until_s, end_s)), self._beats()
        counted = np.searchsorted(np.ravel(corrections.left_out), beats.times_s, "right") % 2 == 0
        with self._loading.lock:
            afib = [(e.t, e.end or end_s) for e in self._loading.contents.episodes if e.kind == "afib"]
        settings = ANALYSES["hrv"].settings(self._review.settings.get("analysis", {}).get("hrv", {}))
        whole = series_hrv(beats[counted], afib=afib, span=span, left_out=corrections.left_out, settings=settings)
        pairs = np.stack([whole.series.nn_ms[:-1], whole.series.nn_ms[1:]], axis=1)
        pairs = pairs[~np.isnan(pairs).any(axis=1)]
        found = {"index": whole.index, "pairs": pairs[:: len(pairs) // _PLOTTED + 1].round(1).tolist()}
        if span[1] - span[0] <= LONGEST_PIECE_S and whole.index.validity != "unavailable":
            with contextlib.suppress(InputError):
                hz, density = spectrum(whole.series)
                found["spectrum"] = np.stack([hz, density], axis=1)[hz <= 0.5].tolist()
        return found

    def correct(self, change: Edit | Step) -> None:
        """Saved before it is shown, so that the page never shows what would be lost."""
        with self._editing:
            self._reread()
            if (why := self._locked()) or not self._review.sidecar:
                raise InputError(why)
            edits, undone = list(self._edits), list(self._undone)
            if isinstance(change, Edit):
                self._check(change)
                edits, undone = [*edits, change], []
            else:
                source, target = (edits, undone) if change == "undo" else (undone, edits)
                if not source:
                    raise InputError(f"there is nothing to {change}")
                target.append(source.pop())
            self._review.sidecar.write(edits, undone)
            self._edits, self._undone = edits, undone

    def _check(self, edit: Edit) -> None:
        if edit.t >= self._loading.end_s:
            raise InputError(f"the recording ends at {self._loading.end_s:.1f} s, before {edit.t:.1f} s")
        if edit.action in _OF_BEATS:
            if not any(channel.kind in (Kind.ECG, Kind.BEATS) for channel in self._review.recording.channels):
                raise InputError("the recording has no ECG, and so no beats")
            if (near(self._beats().times_s.tolist(), edit.t) is None) != (edit.action == "add"):
                raise InputError(f"there is {'already a' if edit.action == 'add' else 'no'} beat at {edit.t:.3f} s")

    def _wait(self) -> None:
        if not self._loading.finished.is_set():
            raise InputError("the analysis has not finished")

    def _as_corrected(self) -> Review:
        self._wait()
        self._reread()
        review = copy.copy(self._review)
        review.corrections = Corrections(self._edits) or None
        if not review.stored:
            review.reuse(self._loading.events, self._loading.end_s)
        return review

    def report(self) -> bytes:
        from monitor.outputs.report import render

        with self._rendering:
            return render(self._as_corrected(), self._loading.go_on).encode(errors="replace")

    def annotations(self) -> bytes:
        from monitor.outputs.export import export

        with self._rendering, tempfile.TemporaryDirectory() as folder:
            review = copy.copy(whole := self._as_corrected())
            review.reuse(lambda: whole.uncorrected(self._loading.go_on), whole.end_s)
            review.limit_s = 1.0  # all the events, but little of the signal, whose file is not wanted
            export(review, ["wfdb"], Path(folder), "record")
            return Path(folder, "record.atr").read_bytes()
