"""The patients of one source, one after another. No I/O.

Each stay is a new `Bed`, whose signal time begins at 0. So nothing can be inherited, and a replay of its recording is
the very same run. Whatever is decided here reaches the bed as a command or a note, and is recorded with the signal.
"""

import logging
import math
from collections.abc import Callable, Iterator, Sequence
from datetime import timedelta
from typing import Any, NamedTuple

import msgspec
from msgspec import structs

from devices.source import Feed
from dsp.blocks import INSTANT_S, Batch, BeatTimes, Block, Channel, Patient, samples_before
from dsp.errors import InputError
from dsp.events import Event
from dsp.stage import Condition, Job
from monitor.alarms.settings import AlarmSettings
from monitor.bed.bed import Bed
from monitor.bed.commands import Command
from monitor.bed.handover import Handover
from monitor.bed.lookout import Lookout, Sign
from monitor.bed.recent import Recent
from monitor.config import BedConfig
from monitor.settings import convert

_log = logging.getLogger(__name__)


class Step(NamedTuple):
    """What a bed was given, in its own time, and what it said. A batch without blocks did not come from the source."""

    bed: Bed
    batch: Batch | None
    events: Sequence[Event]


class Stays:
    """The methods that give steps act as they are iterated. Times are the feed's, except in steps."""

    def __init__(self, name: str, feed: Feed, config: BedConfig, defer: Callable[[Bed, Job], None] | None) -> None:
        self.feed, self._given, self._defer = feed, config, defer
        self.bed = Bed(name, feed, config, defer=defer)
        self.cut_short = False  # whether an error kept the last batch from going through
        self._config = self.bed.config
        self._patient: Patient | None = None
        self._origin_s = 0.0  # where the stay began
        self._recent = Recent()
        self._lookout: Lookout | None = None
        self._told: dict[tuple[str, str | None], Condition] = {}  # what the monitor has raised; it outlasts a stay

    def push(self, batch: Batch) -> Iterator[Step]:
        began_s = self._recent.end_s
        self._recent.add(batch)
        if self.cut_short:
            self._lookout, standing = None, [*self._recent.standing(began_s), *self._told.values()]
            yield Step(self.bed, None, self.bed.recover(began_s - self._origin_s, standing))
        self.cut_short = True
        yield from self._give(batch, began_s)
        if self.bed.stay == "admitted":
            self._lookout = None
        else:
            self._lookout = self._lookout or Lookout(self.bed, began_s)
            if sign := self._lookout.feed(batch):
                yield from self._resume(sign)
        self.cut_short = False

    def tell(self, condition: Condition) -> Step:
        """Raise or end a condition that only the monitor can know of, now."""
        bed, key = self.bed, (condition.code, condition.channel)
        condition, before = structs.replace(condition, at=bed.now_s), self._told.pop(key, None)
        if condition.present:
            self._told[key] = condition
        same = before is not None and condition.present and before.priority == condition.priority
        return Step(bed, None if same else Batch((), bed.now_s, [condition]), bed.report([condition]))

    def command(self, command: Command) -> Iterator[Step]:
        """Raises InputError, and changes nothing, if the command is refused."""
        if command.action == "admit":
            yield from self._admit(convert(msgspec.to_builtins(command), Command), self._recent.end_s)
        else:
            stay = self.bed.stay
            yield Step(self.bed, None, self.bed.command(command))
            self._lookout = self._lookout if self.bed.stay == stay else None

    def handover(self) -> Handover:
        """What lets this stay go on in another process."""
        bed = self.bed
        unseen = [structs.replace(alarm, admission=0) for alarm in bed.engine.unseen()]
        return Handover(stay=bed.stay, patient=self._patient, limits=bed.engine.settings.changed, unseen=unseen)

    def take_up(self, handover: Handover) -> Iterator[Step]:
        """Go on with a stay, before the first batch."""
        try:
            AlarmSettings(self._config.alarms).change(handover.limits)
        except InputError as error:
            _log.warning(
                "bed %s: limits changed at the bedside no longer fit and are dropped: %s", self.bed.name, error
            )
            handover = structs.replace(handover, limits={})
        yield from self._begin(self._new_bed(handover.patient), handover)

    def attach(self, feed: Feed) -> Iterator[Step]:
        """The stay goes on with this feed, in place of one that never gave a signal."""
        self._config = Bed(self.bed.name, feed, self._given).config  # raises if its channels do not fit
        self.feed, handover = feed, structs.replace(self.handover(), admission=self.bed.admission)
        self._told.pop(("device_lost", None), None)
        yield from self._begin(self._new_bed(self._patient), handover)

    def follow(self, feed: Feed) -> Iterator[Step]:
        """Signal time begins again with this feed, and so `admission` rises, even if the patient is the same."""
        Bed(self.bed.name, feed, self._given)  # raises if its channels do not fit
        self.feed, self._recent, self._origin_s = feed, Recent(), 0.0
        if feed.new_patient:
            yield from self._admit(Command(action="admit", by="the monitor", text="its sender names a new patient"), 0)
        else:
            handover = structs.replace(self.handover(), admission=self.bed.admission + 1)
            handover.unseen = [structs.replace(alarm, t=alarm.t - self.bed.now_s) for alarm in handover.unseen]
            yield from self._begin(self._new_bed(self._patient), handover)

    def _resume(self, sign: Sign) -> Iterator[Step]:
        if self.bed.stay == "standby":
            yield from self.command(Command(action="resume", by="the monitor", text=sign.reason))
        else:
            admit = Command(action="admit", by="the monitor", text=sign.reason)
            yield from self._admit(admit, max(sign.since_s, self._recent.first_s))

    def _admit(self, command: Command, since_s: float) -> Iterator[Step]:
        bed = self._new_bed(command.patient)
        if self.bed.stay != "discharged":
            yield Step(self.bed, None, self.bed.command(Command(action="discharge", by=command.by)))
        self._origin_s = _on_a_sample(since_s, self.feed.channels)
        yield from self._begin(bed, Handover(patient=command.patient, admission=self.bed.admission + 1))
        yield Step(bed, None, bed.command(command))
        for batch in self._recent.since(self._origin_s):
            batch = _moved(batch, self._origin_s)
            yield Step(bed, batch, bed.push(batch))

    def _new_bed(self, patient: Patient | None) -> Bed:
        feed, config = self.feed, self._config
        source = Feed(feed.name, feed.channels, patient=patient or feed.patient)
        source.counters, source.synthetic = feed.counters, feed.synthetic
        if patient is not None:  # the flags and the configuration described the first one
            config = structs.replace(config, **dict.fromkeys(Patient.__struct_fields__))
        return Bed(self.bed.name, source, config, defer=self._defer)

    def _begin(self, bed: Bed, handover: Handover) -> Iterator[Step]:
        old, kept = self.bed, {alarm.id for alarm in handover.unseen}
        if left := old.engine.reset(old.now_s, lambda alarm: alarm.id not in kept):
            yield Step(old, None, old.stamped([*left]))
        self.bed, self._patient, self._lookout = bed, handover.patient, None
        self._date()
        batch = Batch((), 0.0, [structs.replace(handover, counts=dict(old.engine.counts)).note()])
        yield Step(bed, batch, bed.push(batch))
        for condition in list(self._told.values()):
            del self._told[condition.code, condition.channel]
            yield self.tell(condition)

    def _date(self) -> None:
        source, feed = self.bed.source, self.feed
        if source is not feed and isinstance(source, Feed):
            source.start = feed.start and feed.start + timedelta(seconds=self._origin_s)
            source.head_start_s, source.synthetic = max(0.0, feed.head_start_s - self._origin_s), feed.synthetic

    def _give(self, batch: Batch, began_s: float) -> Iterator[Step]:
        self._date()
        if origin_s := self._origin_s:
            if batch.end_s <= origin_s + INSTANT_S:
                return
            batch = _moved(self._recent.since(origin_s)[0] if began_s <= origin_s + INSTANT_S else batch, origin_s)
        yield Step(self.bed, batch, self.bed.push(batch))


def _on_a_sample(time_s: float, channels: Sequence[Channel]) -> float:
    """The next moment at which all channels have a sample: a whole second, for all but odd rates."""
    time_s, rates = float(math.ceil(time_s - INSTANT_S)), {channel.rate_hz for channel in channels}
    return samples_before(time_s, rate) / rate if len(rates) == 1 and (rate := rates.pop()) >= 0.5 else time_s


def _moved(batch: Batch, origin_s: float) -> Batch:
    blocks = [
        Block(block.channels, block.start - samples_before(origin_s, block.rate_hz), block.samples)
        if isinstance(block, Block)
        else BeatTimes(block.times_s - origin_s, block.end_s - origin_s, block.labels, block.gaps)
        for block in batch.blocks
    ]

    def moved(finding: Any) -> Any:
        times = {name: getattr(finding, name, None) for name in ("t", "at", "end")}
        return structs.replace(finding, **{name: t - origin_s for name, t in times.items() if t is not None})

    return Batch(blocks, batch.end_s - origin_s, [moved(finding) for finding in batch.findings])
