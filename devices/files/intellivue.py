"""What an IntelliVue sent: a raw log, another program's dump of the serial line, or a capture of the network.

A raw log is read as it was live. The others are first looked through for their waves, and the monitor's stamps stand
in for the wall clock.
"""

import contextlib
import math
import re
from collections import Counter
from collections.abc import Iterator
from datetime import UTC, datetime, timedelta
from pathlib import Path

from msgspec import structs

from devices.files import packets
from devices.files.limits import check_duration
from devices.files.rawlog import MAX_JUNK_BYTES, as_timed, read_header, timing_path
from devices.protocols.intellivue import messages as m
from devices.protocols.intellivue import waves as w
from devices.protocols.intellivue.decoder import Clock, Decoder, Settings
from devices.protocols.intellivue.framing import Unframer
from devices.protocols.intellivue.messages import Created, Id, Message, Of, Result
from devices.query import read_settings, split_query, with_options
from devices.source import Options, Recording
from devices.timing.intellivue import SILENT_S, STREAMED, IntellivueReceiver, parsed
from devices.timing.stamped import JUMP_S
from dsp.blocks import UNCALIBRATED, Batch, Channel, Kind, Patient
from dsp.errors import InputError

MAX_GAP_S = 6 * 3600.0  # a stamp further on is taken for a restart, as one that goes back is
_RESTART_S = 10.0  # stands for a restart's unknown length
_MAX_WAVES = 32
_BLOCK_BYTES = {2**k for k in range(3, 10)}  # 15.625 to 1000 samples a second
_BATCH_S = 10.0
_HEX_TEXT = re.compile(rb"(\xef\xbb\xbf)?[0-9A-Fa-f\s,:-]+")  # as terminal programs log a line


def _raw_messages(path: Path, counters: Counter[str]) -> Iterator[bytes]:
    with open(path, "rb") as file:
        if packets.is_capture(file.peek(4)):
            monitor = None
            for sender, port, payload in packets.datagrams(file):
                if port == m.UDP_PORT and sender == (monitor := monitor or sender):
                    yield payload
                elif port == m.UDP_PORT:
                    counters["messages_foreign"] += 1
            return
        unframer, any_frame, odd = Unframer(counters), False, b""
        as_text = _HEX_TEXT.fullmatch(file.peek(4096)[:4096])
        while (data := file.read(2**16)) and (any_frame or file.tell() <= MAX_JUNK_BYTES):
            if as_text:
                digits = odd + re.sub(rb"[^0-9A-Fa-f]", b"", data)
                data, odd = bytes.fromhex(digits[: len(digits) & ~1].decode()), digits[len(digits) & ~1 :]
            for message in unframer.feed(data):
                any_frame = True
                yield message


def _messages(path: Path, counters: Counter[str]) -> Iterator[tuple[float, Message]]:
    """Each with the time at which it must have come, from the first result on."""
    clock, wall_s, latest_s = Clock(), 0.0, math.nan
    for message in filter(None, (parsed(each, counters) for each in _raw_messages(path, counters))):
        if isinstance(message, Result) and message.of in STREAMED and message.objects:
            step_s = (stamp_s := clock.seconds(message.ticks)) - latest_s
            if not -JUMP_S <= step_s <= 0:
                wall_s += 0.0 if math.isnan(step_s) else step_s if 0 < step_s <= MAX_GAP_S else _RESTART_S
                latest_s = stamp_s
                check_duration(wall_s)
        yield wall_s, message


class _Survey:
    """What the whole file holds."""

    def __init__(self, path: Path, settings: Settings) -> None:
        self.patient, self.synthetic = Patient(), False
        self.began: datetime | None = None  # the monitor's time of the first result
        self.spans: dict[w.Stream, tuple[float, float, int]] = {}  # first and last seen, and the bytes of a block
        self.waves = w.Waves((), Counter(), settings.scale == "usual")  # with the first context of each
        self.first_ticks: int | None = None
        self._dated: tuple[datetime, int] | None = None
        decoder, steps_s, numerics_s, wall_s = Decoder((), Counter()), Counter[int](), 0.0, 0.0
        for wall_s, message in _messages(path, Counter()):
            decoder.take(message)
            self.synthetic |= decoder.states["demo"]
            self.patient = decoder.patient if self.patient == Patient() else self.patient
            with contextlib.suppress(*m.MALFORMED):
                self._look(message, wall_s, decoder.waves)
            if isinstance(message, Result) and message.of == Of.NUMERICS and wall_s > numerics_s + 0.9:
                steps_s[round(wall_s - numerics_s)] += 1
                numerics_s = wall_s
        # A record system may ask for numerics only now and then.
        usual_s = max(steps_s, key=lambda step_s: (steps_s[step_s], -step_s), default=0)
        self.silence_s = min(max(SILENT_S, 2.5 * usual_s), 900.0)
        if self._dated and self.first_ticks is not None:
            (clock := Clock()).seconds(self.first_ticks)
            after_s = clock.seconds(self._dated[1]) - self.first_ticks / m.TICKS_HZ
            if -3600 < after_s < wall_s + JUMP_S and 1990 < self._dated[0].year < 3000:
                self.began = self._dated[0].replace(tzinfo=UTC) - timedelta(seconds=after_s)

    def _look(self, message: Message, wall_s: float, learned: w.Waves) -> None:
        system = [message.attributes] if isinstance(message, Created) else []
        if isinstance(message, Result):
            system = [each for _, each in message.objects if message.of == Of.SYSTEM]
            if message.of in STREAMED and message.objects and self.first_ticks is None:
                self.first_ticks = message.ticks
        for each in system:
            if not self._dated and Id.TICKS in each and (date := m.moment(each.get(Id.DATE, b""))):
                self._dated = date, int.from_bytes(each[Id.TICKS][:4])
        if isinstance(message, Result) and message.of == Of.WAVES:
            for label, context in learned.contexts.items():
                if (first := self.waves.contexts.get(label)) is None or first.unit_name == UNCALIBRATED:
                    self.waves.contexts[label] = context
            for stream, state, data in w.streams(message):
                self.synthetic |= bool(state & m.DEMO)
                fits = len(data) in _BLOCK_BYTES and (len(data) >= 64 or not w.is_lead(stream.wave))
                if fits and not state & m.INVALID and (stream in self.spans or len(self.spans) < _MAX_WAVES):
                    self.spans[stream] = self.spans.get(stream, (wall_s,))[0], wall_s, len(data)

    def routes(self, ecg_unit: str, notes: list[str]) -> list[w.Route]:
        routes, bare = [], []
        for wave in dict.fromkeys(stream.wave for stream in sorted(self.spans, key=lambda s: not w.is_lead(s.wave))):
            own = [stream for stream in self.spans if stream.wave == wave]
            contexts = [self.waves.context(stream) for stream in own]
            if w.is_lead(wave):
                kind, unit = Kind.ECG, ecg_unit
            elif known := w.WAVES.get(wave):
                kind, unit = known.channel.kind, known.channel.unit
            else:
                kind, unit = Kind.OTHER, contexts[0].unit_name
            if unit != UNCALIBRATED and any(context.factor(unit) is None for context in contexts):
                unit = contexts[0].unit_name if kind is Kind.OTHER else UNCALIBRATED
                bare += [w.name_of(wave)] * (unit == UNCALIBRATED)
            rate_hz = max(self.spans[stream][2] for stream in own) / 2 / w.BLOCK_S
            routes.append(w.Route(Channel(w.name_of(wave), kind, rate_hz, unit), (wave,)))
        if bare:
            notes.append(f"it has no scale for {', '.join(bare)}: they are counts, unless you give ?scale=usual")
        return self._with_places(routes, notes)

    def _with_places(self, routes: list[w.Route], notes: list[str]) -> list[w.Route]:
        """The analyses keep to three leads of one rate. Where others take over, they need channels that follow."""
        leads = [route for route in routes if route.channel.kind is Kind.ECG]
        spans = [span for stream, span in self.spans.items() if w.is_lead(stream.wave)]
        steady = all(max(times) - min(times) < JUMP_S for times in list(zip(*spans, strict=True))[:2])
        if steady or (len(leads) <= len(w.PLACES) and len({route.channel.rate_hz for route in leads}) == 1):
            return routes
        notes.append("its leads change, so ECG1 to ECG3 follow them and are analysed; ?waves=II,V picks leads by name")
        unit = "mV" if all(route.channel.unit == "mV" for route in leads) else UNCALIBRATED
        shown = [w.Route(structs.replace(channel, kind=Kind.OTHER), waves) for channel, waves in leads]
        return w.routes_for("ECG", unit) + routes[len(leads) :] + shown


class IntellivueFile(Recording):
    def __init__(self, path: Path, options: Options) -> None:
        header = read_header(timing_path(path), "intellivue")
        typed = (header.settings if header else {}) | with_options(split_query(options.format or "")[1], options)
        settings = read_settings(typed, Settings, "intellivue")
        routes, notes, survey = settings.routes(), settings.notes(), _Survey(path, settings)
        if survey.first_ticks is None:
            raise InputError(
                "it holds no waves, numerics or alerts from an IntelliVue; check --format and the baud rate"
            )
        if header is None:
            settings = structs.replace(settings, silence=settings.silence or survey.silence_s)
            routes = survey.routes(settings.ecg_unit, notes) if settings.waves is None else routes
        start = header.start if header else survey.began
        super().__init__(path.stem, Decoder(routes, Counter()).channels, patient=survey.patient, start=start)
        self.notes, self.synthetic = notes, survey.synthetic
        self.notes += ["the monitor was in demo mode: these signals are no patient's"] * survey.synthetic
        self.notes += [] if routes else ["it holds the monitor's numbers and alerts, and no waves"]
        self._path, self._settings, self._routes, self._timed = path, settings, routes, header is not None
        self._contexts, self._began = survey.waves.contexts, None if options.start else start

    def read(self) -> Iterator[Batch]:
        self.counters.clear()
        receiver = IntellivueReceiver(self._settings, self._routes, self.counters)
        timeline, given_s, wall_s = receiver.timeline, 0.0, 0.0
        for wall_s in self._as_logged(receiver) if self._timed else self._as_stamped(receiver):
            if wall_s >= given_s + _BATCH_S:
                given_s = wall_s
                yield from timeline.batches()
        receiver.flush(wall_s)
        yield from timeline.batches(last=True)
        fastest_hz, counters = max(channel.rate_hz for channel in self.channels), self.counters
        told = {
            f"{counters['samples_lost'] / fastest_hz:.3g} s of samples are damaged or missing": "samples_lost",
            f"{counters['bytes_skipped']} bytes are in no sound frame": "bytes_skipped",
            f"{counters['messages_malformed']} messages could not be understood": "messages_malformed",
            "it holds more than one monitor, and only the first is read": "messages_foreign",
            "the monitor's clock jumps, as at a restart; the gap there may have been longer": "clock_jumps",
        }
        self.notes += [note for note, counter in told.items() if counters[counter] and note not in self.notes]

    def _as_logged(self, receiver: IntellivueReceiver) -> Iterator[float]:
        with open(self._path, "rb") as file:
            yield from as_timed(file, receiver, self, self._began)

    def _as_stamped(self, receiver: IntellivueReceiver) -> Iterator[float]:
        receiver.decoder.waves.contexts |= self._contexts
        now_s, began = 0.0, self._began
        for wall_s, message in _messages(self._path, self.counters):
            while now_s < wall_s:
                receiver.advance(now_s)
                now_s = min(wall_s, now_s + 0.5)
                yield now_s
            receiver.take(message, wall_s)
            if began and (origin_s := receiver.timeline.origin_s) is not None:
                self.start, began = began + timedelta(seconds=origin_s), None


def open_recording(path: Path, options: Options) -> Recording:
    return IntellivueFile(path, options)
