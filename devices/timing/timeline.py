"""Lays a device's runs of samples on signal time. Wall time is an argument, in seconds from the start of the stream.

- Samples pass at once and are never dropped or resampled, so a drifting clock adds no delay.
- Samples that come late after a silence are held for a moment. If the backlog follows, nothing was lost; if not,
  the clock gives the length of the gap, and the device's counter refines it.
- After a longer silence the device is lost, and NaN flows in its place.
- If it was the monitor that stood still, what has waited for it is old and says nothing of the device's clock. Once
  that has passed, whatever is still owed to the clock is a gap.
"""

import math
from collections import Counter, deque
from collections.abc import Iterator, Sequence
from operator import attrgetter

import numpy as np
from msgspec import Struct, structs

from devices.protocols.base import Item, Run
from devices.timing.clock import SampleClock
from dsp.blocks import Array, Batch, Block, Channel
from dsp.events import Index, Note
from dsp.stage import Condition

SILENT_S = 2.5  # a device is lost when a frame is this late
STARTING_S = 4.5  # or when the first one takes this long
RECOVERED_S = 2.0  # it is back after this much signal, so that a loose plug gives one alarm
JITTER_S = 0.1  # a shorter loss that leaves no trace in the bytes cannot be told from lateness
STILL_S = 3.0  # a timeline that was not looked after for this long has stood still
CATCH_UP_S = 3.0  # and this much later all that has waited for it is in, a new connection included
OWED_S = 1.0  # less than this behind the clock is lateness
WRONG_RATE, RIGHT_RATE = 0.05, 0.03
_FILL_BEHIND_S = 0.3  # NaN stays this far behind the clock, to leave room for samples that are on their way
_PIECE_ROWS = 2**15
_MAX_WAITING = 1000


class _Arrival(Struct):
    wall_s: float
    items: Sequence[Item]
    span: int  # samples, with those known to be missing
    unsure: Run | None  # the first run before which more may be missing than it says


class Timeline:
    """`slip_samples` is the unit in which samples can be lost unnoticed; 0 if they cannot."""

    def __init__(
        self, channels: tuple[Channel, ...], counters: Counter[str], frame_samples: int = 1, slip_samples: int = 0
    ) -> None:
        self.channels, self.counters, self._slip = channels, counters, slip_samples
        self._rate_hz = channels[0].rate_hz
        self.clock = SampleClock(self._rate_hz, frame_samples / self._rate_hz)
        self.lost: str | None = None  # why the device is away
        self._arrivals: deque[_Arrival] = deque()
        self._rows: deque[Array] = deque()
        self._findings: list[Condition | Index | Note] = []
        self._given = self._placed = 0  # samples handed out, and laid down
        self._filled = 0  # how many of the latter stand in for a device that is away
        self._deadline_s = STARTING_S
        self._recovered: float | None = None  # the position at which `device_lost` ends, while it stands
        self._wrong_rate, self._lead_off = False, False
        self._tended_s, self._excused = 0.0, False
        self._caught_up_s: float | None = None  # after a standstill, when that must be so

    @property
    def origin_s(self) -> float | None:
        """The wall time that the latest samples put signal time 0 at. It moves as the device's clock drifts."""
        last_s = self.clock.last_s
        return None if last_s is None else last_s - self.clock.expected(last_s) / self._rate_hz

    @property
    def backlog(self) -> int:
        """Samples that wait to be handed out."""
        return self._placed - self._given

    def add(self, items: Sequence[Item], wall_s: float | None = None) -> None:
        """Take what arrived together. Without a time, only what the bytes tell becomes a gap."""
        if wall_s is None:
            self.settle(math.inf)
            self._place(items, 0, None)
        elif items:
            self._tend(wall_s)
            self._arrivals.append(arrival := _Arrival(wall_s, items, 0, None))
            for run in items:
                if type(run) is Run:
                    arrival.span += len(run.samples) + (run.skipped or 0)
                    arrival.unsure = arrival.unsure or (run if run.skipped is None or run.jumped else None)
                    self._deadline_s, self._excused = wall_s + self.clock.frame_s + SILENT_S, False

    def disconnect(self) -> None:
        """The device is known to be away, so there is no need to wait."""
        self._deadline_s = -math.inf

    def advance(self, wall_s: float, reason: str = "no samples arrive") -> None:
        """All that had arrived by this time was added."""
        self._tend(wall_s)
        self.settle(wall_s)
        if self._arrivals or wall_s < self._deadline_s:
            return
        if self.clock.last_s is None:
            self.clock.observe(0.0, 0)
        if reason != self.lost:
            self.lost, self._recovered = reason, math.inf
            self._find(Condition(code="device_lost", at=0.0, present=True, evidence={"reason": reason}))
        due = self.clock.expected(wall_s - self.clock.frame_s - _FILL_BEHIND_S)
        # At least one sample, to carry the alarm.
        self._filled += self._gap(max(math.floor(due) - self._placed, 0 if self._filled else 1))

    def batches(self, last: bool = False) -> Iterator[Batch]:
        """All that is laid down. A finding waits for the sample that it is about, unless there will be none."""
        if last:
            self.settle(math.inf)
        alone = self._rows[0] if len(self._rows) == 1 and not self._findings else None
        if alone is not None and alone.flags.carray and len(alone) <= _PIECE_ROWS:  # as nearly always: no copy
            block = Block(self.channels, self._given, self._rows.pop())
            self._given += len(alone)
            yield Batch([block], block.end_s, [])
        self._findings.sort(key=attrgetter("at"))
        while self._rows or (last and self._findings):
            rows, room = [np.empty((0, len(self.channels)))], _PIECE_ROWS
            while self._rows and room:
                rows.append(self._rows.popleft())
                if len(rows[-1]) > room:
                    self._rows.appendleft(rows[-1][room:])
                    rows[-1] = rows[-1][:room]
                room -= len(rows[-1])
            block = Block(self.channels, self._given, np.concatenate(rows))
            self._given += len(block.samples)
            n = sum(finding.at < block.end_s or (last and not self._rows) for finding in self._findings)
            findings, self._findings = self._findings[:n], self._findings[n:]
            yield Batch([block], block.end_s, findings)

    def nothing(self) -> Batch:
        """A batch that says only that the source is still at work."""
        return Batch.of(Block(self.channels, self._given, np.empty((0, len(self.channels)))))

    def settle(self, wall_s: float) -> None:
        """Lay down the arrivals that need wait no longer."""
        while self._arrivals and (unseen := self._unseen(wall_s)) is not None:
            arrival = self._arrivals.popleft()
            if self._caught_up_s is not None and arrival.span:
                if unseen or self._owed(arrival) <= OWED_S * self._rate_hz:
                    self._caught_up_s = None
                else:
                    self._place(arrival.items, 0, arrival.unsure)
                    continue
            if unseen or self._filled or self._lead_off:  # an unclocked sketch prints `!` faster than numbers
                self.clock.interrupt()
            self._place(arrival.items, unseen, arrival.unsure)
            if arrival.span:
                self.clock.observe(arrival.wall_s, self._placed)
                self._check_rate()

    def _tend(self, wall_s: float) -> None:
        if wall_s - self._tended_s > STILL_S + self.clock.frame_s and self.clock.last_s is not None:
            self._caught_up_s = wall_s + CATCH_UP_S + self.clock.frame_s
            if not self._excused:  # or a monitor that stalls again and again would never miss its device
                self._deadline_s, self._excused = max(self._deadline_s, wall_s + SILENT_S), True
            self.clock.interrupt()
        self._tended_s = max(self._tended_s, wall_s)

    def _owed(self, arrival: _Arrival) -> int:
        return round(self.clock.expected(arrival.wall_s) - (self._placed - self._filled) - arrival.span)

    def _unseen(self, wall_s: float) -> int | None:
        """Samples missing before the oldest arrival beyond those it tells of; None while it is too early to say."""
        first, clock = self._arrivals[0], self.clock
        anew = first.unsure is not None and first.unsure.skipped is None
        unit = max(1, round(clock.frame_s * self._rate_hz)) if anew and self._slip else 1 if anew else self._slip
        if self._caught_up_s is not None and first.span and not (first.unsure and unit):
            # Nothing in the bytes says where the loss is, so it is put after all that can have waited.
            owed = self._owed(first) if first.wall_s > self._caught_up_s else 0
            return owed if owed > OWED_S * self._rate_hz else 0
        if not first.span or clock.last_s is None or not unit:
            return 0
        least = max(unit / 2, 0 if first.unsure else JITTER_S * clock.rate_hz)
        if not first.unsure and (first.wall_s - clock.last_s) * clock.rate_hz - first.span <= least / 2:
            return 0  # falling behind without a silence is a slow clock
        end, behind = self._placed - self._filled, math.inf
        for arrival in self._arrivals:
            if arrival.wall_s > first.wall_s + clock.memory_s:
                break
            end += arrival.span
            behind = min(behind, clock.expected(arrival.wall_s) - end)
            if behind <= least:
                return 0
        if wall_s < first.wall_s + clock.memory_s:
            return None
        whole = round(behind / unit) * unit
        if unit <= clock.frame_s * self._rate_hz + 0.5 or abs(whole - behind) <= JITTER_S * clock.rate_hz + behind / 50:
            return whole
        # No number of turns fits the clock: the counter began anew, or, if it ran on, the samples are only late.
        return round(behind) if first.unsure else 0

    def _place(self, items: Sequence[Item], unseen: int, before: Run | None) -> None:
        filled = self._filled
        waiting: list[Condition | Index | Note] = []
        for item in items:
            if not isinstance(item, Run):
                waiting.append(item)
                continue
            before = before or item
            missing = (item.skipped or 0) + (unseen if item is before else 0)
            self._gap(missing - filled)
            filled = max(0, filled - missing)
            while waiting:
                self._find(waiting.pop(0))
            if len(item.samples):
                if self.lost is not None:
                    self.lost, self._recovered = None, self._placed + RECOVERED_S * self._rate_hz
                self._rows.append(item.samples)
                self._placed, self._filled = self._placed + len(item.samples), 0
        for finding in waiting:
            self._find(finding)
        if self._recovered is not None and self._placed > self._recovered:
            at, self._recovered = self._recovered / self._rate_hz, None
            self._findings.append(Condition(code="device_lost", at=at, present=False))

    def _gap(self, samples: int) -> int:
        if samples <= 0:
            return 0
        self._rows.append(np.broadcast_to(np.nan, (samples, len(self.channels))))
        self._placed += samples
        self.counters["samples_lost"] += samples
        return samples

    def _find(self, finding: Condition | Index | Note) -> None:
        at = self._placed / self._rate_hz
        if isinstance(finding, Condition):
            self._findings.append(structs.replace(finding, at=at))
            if finding.code == "lead_off" and finding.channel is None:
                self._lead_off = finding.present
        elif len(self._findings) < _MAX_WAITING or self._findings[-_MAX_WAITING].at < at:
            self._findings.append(structs.replace(finding, t=at, at=at))

    def _check_rate(self) -> None:
        if (measured_hz := self.clock.measured_hz) is None:
            return
        wrong = abs(measured_hz / self._rate_hz - 1) > (RIGHT_RATE if self._wrong_rate else WRONG_RATE)
        if wrong != self._wrong_rate:
            self._wrong_rate = wrong
            message = f"Wrong sample rate: the device sends {measured_hz:.4g} Hz, not {self._rate_hz:g}"
            evidence = {"measured_hz": round(measured_hz, 2), "configured_hz": self._rate_hz}
            self._find(Condition(code="wrong_rate", at=0.0, present=wrong, message=message, evidence=evidence))
