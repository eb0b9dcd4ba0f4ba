"""Signal time for a device that stamps its own blocks, at several rates at once. No I/O: wall time is an argument.

- A block lies where its stamp says. What is missing is NaN, and what comes twice, or after its place has passed, is
  dropped. Blocks pass as soon as they are there, so a drifting clock adds no delay.
- A wave that lags is waited for a moment, and then not again until it is back.
- Stamps that fit neither the last ones nor the wall clock are set aside. If they go on alone, the device has restarted
  or its clock was set, and wall time gives their place.
- When nothing comes, time runs on by the wall clock, with NaN; but not while what waited for a monitor that stood
  still may be coming in.
"""

import math
from collections import Counter, deque
from collections.abc import Iterator, Sequence
from operator import attrgetter

import numpy as np
from msgspec import Struct, structs

from devices.channels import rate_groups
from devices.timing.timeline import CATCH_UP_S, RECOVERED_S, SILENT_S, STARTING_S, STILL_S
from dsp.blocks import INSTANT_S, Array, Batch, Block, Channel, Kind, samples_before
from dsp.events import Index, Note
from dsp.stage import Condition

JUMP_S = 5.0  # a stamp further than this from where it is expected belongs to another clock
CONFIRM_S = 1.0  # which is believed when it has been the only one for this long
_BEHIND_S = 2.0  # a device that stays behind the NaN for this long is late for good, and is not sending a backlog
_DRIFT = 0.02
_STEP_S = 1e-3  # time moves on by this much to carry a finding
_PIECE_S, _PIECES = 30.0, 20  # the longest batch, and the most of them in one call
_MAX_SAMPLES, _MAX_STRAYS, _MAX_FINDINGS = 2**22, 1000, 5000


class Piece(Struct):
    """Consecutive samples of one wave, in its channel's unit. `stamp_s` is the device's time of the first."""

    channel: str
    stamp_s: float
    samples: Array


class Reading(Struct):
    """The value of a numeric channel, such as SpO2, until the next one or until it is stale. None is no reading."""

    channel: str
    value: float | None


Finding = Condition | Index | Note
Item = Piece | Reading | Finding


class _Wave:
    def __init__(self, rate_hz: float) -> None:
        self.rate_hz = rate_hz
        self.next: int | None = None  # the index after the device's last sample
        self.awaited = True
        self.stored = self._length = 0
        self._pieces: deque[tuple[int, Array]] = deque()

    @property
    def end_s(self) -> float:
        return (self.next or 0) / self.rate_hz

    def locate(self, time_s: float, jitter_s: float) -> int:
        """The index of a block: a whole number of blocks on from the last, if its stamp allows that."""
        exact = time_s * self.rate_hz
        if self.next is not None:
            whole = self.next + round((exact - self.next) / self._length) * self._length
            if abs(whole - exact) <= max(jitter_s * self.rate_hz, 1.0):
                return whole
        return round(exact)

    def put(self, index: int, samples: Array, first: int) -> int:
        """Keep what lies at `first` or later, and return how much that is."""
        kept = samples[max(0, first - index) :]
        self.next, self._length, self.awaited = index + len(samples), len(samples), True
        if len(kept):
            self._pieces.append((self.next - len(kept), kept))
            self.stored += len(kept)
        return len(kept)

    def take(self, start: int, column: Array) -> int:
        """Write the samples from `start` on into a column of NaN, and return how many there were."""
        stop, before = start + len(column), self.stored
        while self._pieces and self._pieces[0][0] < stop:
            index, samples = self._pieces.popleft()
            if len(samples) > stop - index:
                self._pieces.appendleft((stop, samples[stop - index :]))
                samples = samples[: stop - index]
            column[index - start : index - start + len(samples)] = samples
            self.stored -= len(samples)
        return before - self.stored


class _Held:
    def __init__(self, rate_hz: float, stale_s: float) -> None:
        self._rate_hz, self._stale_s = rate_hz, stale_s
        self._readings: deque[tuple[float, float]] = deque([(0.0, math.nan)], maxlen=_MAX_FINDINGS)

    def put(self, time_s: float, value: float | None) -> None:
        self._readings.append((max(time_s, self._readings[-1][0]), math.nan if value is None else value))

    def take(self, start: int, column: Array) -> None:
        for k in range(len(column)):
            time_s = (start + k) / self._rate_hz
            while len(self._readings) > 1 and self._readings[1][0] <= time_s + INSTANT_S:
                self._readings.popleft()
            if time_s - self._readings[0][0] <= self._stale_s:
                column[k] = self._readings[0][1]


class StampedTimeline:
    """Channels of kind SPO2 take readings, and all others pieces. There may be none of either.

    The device is lost after `silent_s` without news, or `starting_s` at the start. A wave may lag the others by
    `wait_s`. A stamp may be off by `jitter_s`. A reading holds for `stale_s`, by default as long as `silent_s`.
    The newest sample is `late_s` old when it arrives.
    """

    def __init__(
        self,
        channels: tuple[Channel, ...],
        counters: Counter[str],
        *,
        silent_s: float = 3.0,
        starting_s: float = STARTING_S,
        wait_s: float = 1.5,
        jitter_s: float = 0.0,
        stale_s: float | None = None,
        late_s: float = 0.0,
    ) -> None:
        self.channels, self.counters, self.silent_s = channels, counters, silent_s
        self.lost: str | None = None  # why the device is away
        self._wait_s, self._jitter_s, self._late_s = wait_s, jitter_s, late_s
        self._groups = [group for group, _ in rate_groups(channels)]
        self._waves = {c.name: _Wave(c.rate_hz) for c in channels if c.kind is not Kind.SPO2}
        self._held = {c.name: _Held(c.rate_hz, stale_s or silent_s) for c in channels if c.kind is Kind.SPO2}
        self._findings: list[Finding] = []
        self._strays: list[tuple[float, Piece]] = []
        self._offset_s: float | None = None  # signal time less the stamp
        self._front_s = self._front_wall_s = 0.0  # the latest signal time that the device has told of, and when
        self._block_s = 0.0  # the length of the block that did so
        self._lead_s: float | None = None  # signal time less wall time, by the promptest arrivals
        self._behind: tuple[float, float] | None = None  # wall time and front when late blocks began to come
        self._given_s = self._end_s = 0.0  # handed out, and settled
        self._deadline_s = max(starting_s, silent_s)
        self._recovered_s: float | None = None  # when `device_lost` ends, once the device is back
        self._tended_s = self._caught_up_s = 0.0
        self._excused = False  # only one standstill excuses a silence
        self._flowed = False

    @property
    def origin_s(self) -> float | None:
        """The wall time that the latest blocks put signal time 0 at. It moves as the device's clock drifts."""
        return None if self._lead_s is None else -self._lead_s - self._late_s

    @property
    def backlog(self) -> int:
        """Samples that wait to be handed out. Past a limit, new ones are shed."""
        return sum(wave.stored for wave in self._waves.values())

    def add(self, items: Sequence[Item], wall_s: float, stamp_s: float | None = None) -> None:
        """Take one message. `stamp_s` is the time of its readings and findings; without it they count at once.

        Any message shows that the device is there, except one that holds nothing but repeated or late blocks.
        """
        self._tend(wall_s)
        pieces = [item for item in items if isinstance(item, Piece)]
        fresh = [self._take(piece, wall_s) for piece in pieces if self._fits(piece)]
        stamp_s = stamp_s if stamp_s is not None and math.isfinite(stamp_s) else None
        flowing = any(wave.awaited and wave.next is not None for wave in self._waves.values())
        if stamp_s is not None and not flowing and not pieces:  # numerics alone must keep the time
            self._take(Piece("", stamp_s, np.empty(0)), wall_s)
        if self._lead_s is None:
            self._front_wall_s, self._lead_s = wall_s, -wall_s
        if any(fresh) or len(pieces) < len(items) or not items:
            self._deadline_s, self._excused = wall_s + self.silent_s, False
            if self.lost is not None:
                self.lost, self._recovered_s = None, max(self._end_s, self._front_s - self._block_s) + RECOVERED_S
        at = self._end_s
        if stamp_s is not None and self._offset_s is not None:
            at = max(at, min(stamp_s + self._offset_s, self._now_s(wall_s)))
        for item in items:
            if isinstance(item, Reading):
                if item.channel in self._held:
                    self._held[item.channel].put(at, item.value)
            elif not isinstance(item, Piece):
                self.find(item, at)
        self._release(self._front_s - self._block_s - self._wait_s if self._waves else at + _STEP_S)

    def find(self, finding: Finding, at: float = 0.0) -> None:
        """Add a finding that is no sign of the device's life, at this signal time or as soon as can be."""
        at = max(at, self._end_s)
        if isinstance(finding, Condition):
            if len(self._findings) < 2 * _MAX_FINDINGS:
                self._findings.append(structs.replace(finding, at=at))
        elif len(self._findings) < _MAX_FINDINGS:
            self._findings.append(structs.replace(finding, t=at, at=at))

    def disconnect(self) -> None:
        """The device is known to be away, so there is no need to wait."""
        self._deadline_s = -math.inf

    def advance(self, wall_s: float, reason: str = "no samples arrive") -> None:
        """All that had arrived by this time was added."""
        self._tend(wall_s)
        if self._strays and wall_s >= self._strays[0][0] + CONFIRM_S:
            self._anchor()
        if wall_s < self._caught_up_s:
            return
        if wall_s >= self._deadline_s and reason != self.lost:
            self._lose(reason)
        if self._lead_s is None or self._strays:
            return
        if wall_s - self._front_wall_s > self._wait_s and any(w.end_s > self._end_s for w in self._waves.values()):
            self._release(self._front_s)
        self._release(self._now_s(wall_s) - (self._block_s + max(SILENT_S, self._wait_s) if self._waves else 0.0))

    def batches(self, last: bool = False) -> Iterator[Batch]:
        """What is settled; a long gap takes several calls. With `last`, all that is left."""
        if last:
            self._anchor()
            self._release(max([self._front_s, *(finding.at + _STEP_S for finding in self._findings)]))
        self._findings.sort(key=attrgetter("at"))
        stop_s = self._end_s if last else min(self._end_s, self._given_s + _PIECES * _PIECE_S)
        while self._given_s < stop_s:
            yield self._batch(min(stop_s, self._given_s + _PIECE_S))

    def nothing(self) -> Batch:
        """A batch that says only that the source is still at work."""
        return self._batch(self._given_s)

    def _now_s(self, wall_s: float) -> float:
        return self._front_s + max(0.0, wall_s - self._front_wall_s)

    def _tend(self, wall_s: float) -> None:
        if wall_s - self._tended_s > STILL_S and self._lead_s is not None and not self._excused:
            self._caught_up_s, self._behind, self._excused = wall_s + CATCH_UP_S, None, True
        self._tended_s = max(self._tended_s, wall_s)

    def _fits(self, piece: Piece) -> bool:
        if piece.channel not in self._waves or not len(piece.samples) or not abs(piece.stamp_s) < 1e12:
            self.counters["blocks_unplaced"] += 1
        elif self.backlog + sum(len(stray.samples) for _, stray in self._strays) > _MAX_SAMPLES:
            self.counters["blocks_shed"] += 1
        else:
            return True
        return False

    def _length_s(self, piece: Piece) -> float:
        return len(piece.samples) / self._waves[piece.channel].rate_hz if len(piece.samples) else 0.0

    def _take(self, piece: Piece, wall_s: float) -> bool:
        """Returns whether the piece is, or may be, news."""
        if self._offset_s is not None and self._lead_s is not None:
            time_s = piece.stamp_s + self._offset_s
            latest_s = max(wall_s + self._lead_s, self._front_s) + JUMP_S
            if self._front_s - self._block_s - JUMP_S - self._length_s(piece) <= time_s <= latest_s:
                front_s, fresh = self._front_s, self._place(piece, wall_s)
                if self._strays and self._front_s > front_s:
                    self.counters["blocks_unplaced"] += len(self._strays)
                    self._strays.clear()
                return fresh
        self._strays.append((wall_s, piece))
        if self._offset_s is None or len(self._strays) >= _MAX_STRAYS or wall_s >= self._strays[0][0] + CONFIRM_S:
            self._anchor()
        return True

    def _anchor(self) -> None:
        """Believe the clock of the newest stray."""
        if not self._strays:
            return
        (wall_s, newest), kept = self._strays[-1], self._strays[-1:]
        for arrived_s, piece in reversed(self._strays[:-1]):
            if abs(kept[-1][1].stamp_s - piece.stamp_s) <= JUMP_S + self._length_s(piece):
                kept.append((arrived_s, piece))
        if dropped := len(self._strays) - len(kept):
            self.counters["blocks_unplaced"] += dropped
        if self._offset_s is not None:
            self.counters["clock_jumps"] += 1
        self._strays = []
        self._offset_s = max(self._end_s, self._front_s) - min(piece.stamp_s for _, piece in kept)
        if self._lead_s is not None:
            self._offset_s = max(self._offset_s, wall_s + self._lead_s - newest.stamp_s - self._length_s(newest))
        for arrived_s, piece in reversed(kept):
            self._place(piece, arrived_s)
        if self._recovered_s is not None:
            self._recovered_s = max(self._recovered_s, kept[-1][1].stamp_s + self._offset_s + RECOVERED_S)

    def _place(self, piece: Piece, wall_s: float) -> bool:
        assert self._offset_s is not None
        time_s, length_s = piece.stamp_s + self._offset_s, self._length_s(piece)
        if not len(piece.samples):
            self._reach(time_s, 0.0, wall_s)
            return True
        wave = self._waves[piece.channel]
        index = wave.locate(time_s, self._jitter_s)
        if wave.next is not None and index + len(piece.samples) <= wave.next:
            self.counters["blocks_repeated"] += 1
            return False
        if self._jitter_s:  # the clock that stamps need not be the one that samples
            self._offset_s += 0.1 * (index / wave.rate_hz - time_s)
        first = samples_before(self._end_s, wave.rate_hz)
        if self._late_for_good(wall_s, (index + len(piece.samples)) / wave.rate_hz):
            self._offset_s += (first - index) / wave.rate_hz
            self.counters["clock_jumps"] += 1
            index = first
        if wave.next is not None and index > wave.next:
            self.counters["gaps"] += 1
        kept = wave.put(index, piece.samples, max(first, wave.next or 0))
        if not kept:
            self.counters["blocks_late"] += 1
        self._reach(wave.end_s, length_s, wall_s)
        return kept > 0

    def _late_for_good(self, wall_s: float, end_s: float) -> bool:
        if max(end_s, self._front_s) >= self._end_s:
            self._behind = None
        elif self._behind is None or end_s - self._behind[1] > 2 * max(wall_s - self._behind[0], _BEHIND_S):
            self._behind = wall_s, end_s
        elif wall_s - self._behind[0] >= _BEHIND_S:
            self._behind = None
            return True
        return False

    def _reach(self, time_s: float, block_s: float, wall_s: float) -> None:
        if self._lead_s is None:
            self._lead_s, self._front_wall_s = time_s - wall_s, wall_s
        if time_s > self._front_s:
            self._lead_s = max(time_s - wall_s, self._lead_s - _DRIFT * min(time_s - self._front_s, 1.0))
            self._front_s, self._front_wall_s, self._block_s = time_s, wall_s, block_s

    def _lose(self, reason: str) -> None:
        if self._lead_s is None:
            self._lead_s = 0.0
        self.lost, self._recovered_s = reason, None
        self._release(self._front_s)
        self.find(Condition(code="device_lost", at=0.0, present=True, evidence={"reason": reason}))
        for held in self._held.values():
            held.put(self._end_s, None)
        self._release(self._end_s + _STEP_S)

    def _release(self, least_s: float) -> None:
        """Settle all before this time, and beyond it as far as every awaited wave has come."""
        least_s = max(least_s, self._end_s)
        for wave in self._waves.values():
            wave.awaited = wave.awaited and (wave.end_s >= least_s - 1 / wave.rate_hz or self._behind is not None)
        self._end_s = max(least_s, min((wave.end_s for wave in self._waves.values() if wave.awaited), default=0.0))
        if self._recovered_s is not None and self._end_s > self._recovered_s:
            self._findings.append(Condition(code="device_lost", at=self._recovered_s, present=False))
            self._recovered_s = None

    def _batch(self, end_s: float) -> Batch:
        blocks, missing_s = [], []
        for group in self._groups:
            rate_hz = group[0].rate_hz
            start = samples_before(self._given_s, rate_hz)
            samples = np.full((samples_before(end_s, rate_hz) - start, len(group)), np.nan)
            for channel, column in zip(group, samples.T, strict=True):
                if channel.name in self._held:
                    self._held[channel.name].take(start, column)
                else:
                    taken = self._waves[channel.name].take(start, column)
                    self._flowed = self._flowed or taken > 0
                    missing_s.append((len(column) - taken) / rate_hz if len(column) else math.inf)
            blocks.append(Block(group, start, samples))
        if self._flowed and 0 < min(missing_s) < math.inf:  # of all waves at once, in samples of the fastest
            self.counters["samples_lost"] += round(min(missing_s) * max(c.rate_hz for c in self.channels))
        n = sum(finding.at < end_s - INSTANT_S for finding in self._findings) if end_s > self._given_s else 0
        findings, self._findings, self._given_s = self._findings[:n], self._findings[n:], end_s
        return Batch(blocks, end_s, findings)
