"""The pipeline, unpaced."""

import math
import os
from collections.abc import Collection, Iterator, Mapping

from devices.choice import Given
from devices.files.start import Moment
from devices.source import Recording, Source
from dsp.errors import InputError
from dsp.events import Event
from monitor.bed import MAX_NAME, Bed
from monitor.config import BedConfig, Config
from monitor.config.sources import SourceLike, blaming, checked_options, open_recording

SIMULATED_S = 600.0  # how much of an endless simulator is analysed unless told otherwise
MIN_BLOCK_S = 0.001


def play(
    bed: Bed, recording: Recording, block_s: float | None = None, duration_s: float | None = None
) -> Iterator[list[Event]]:
    """The events of each batch. Where a file turns bad, all before that is given, and then the error."""
    if block_s is not None and not MIN_BLOCK_S <= block_s < math.inf:
        raise InputError(f"a block must last {MIN_BLOCK_S} s or more, not {block_s:g}")
    if duration_s is None:
        duration_s = SIMULATED_S if recording.duration_s == math.inf else math.inf
    if not duration_s > 0:
        raise InputError(f"the duration must be above 0 s, not {duration_s:g}")
    try:
        for batch in recording.batches(block_s):
            yield bed.push(batch.split(duration_s)[0] if batch.end_s > duration_s else batch)
            if batch.end_s >= duration_s:
                break
    except InputError:
        if bed.now_s:
            yield bed.finish()
        raise
    yield bed.finish()


def recording_of(
    source: SourceLike,
    format: str | None = None,
    rate_hz: float | None = None,
    unit: str | None = None,
    channels: Given | None = None,
    start: Moment = None,
) -> Recording:
    """Open what a caller from Python has passed, or say how to pass it."""
    if isinstance(source, str | os.PathLike | Recording):
        return open_recording(source, checked_options(format, rate_hz, unit, channels, start))
    kind = type(source).__name__
    if isinstance(source, Source):
        raise InputError(f"a {kind} is live, not a recording; give it to monitor.Monitor")
    if isinstance(source, list | tuple) and source and isinstance(source[0], str | os.PathLike):
        raise InputError("give one file at a time; for many, there is `bedside analyze FILE... --summary TABLE.csv`")
    if isinstance(source, bytes | Mapping) or not hasattr(source, "__len__"):
        raise InputError(f"a source is a path, sim:NAME, devices.Samples or devices.Beats, not {kind}")
    names = ", names=list(x.columns)" if hasattr(source, "columns") else ""
    rate = f"{rate_hz:g}" if isinstance(rate_hz, int | float) else "..."
    raise InputError(
        f"a bare {kind} does not say what it holds. For a signal x, pass devices.Samples(x, rate_hz={rate}, "
        f"unit={unit or 'mV'!r}{names}); for the times of beats in seconds, devices.Beats(x); "
        "for RR intervals in ms, devices.Beats(numpy.cumsum(x) / 1000)"
    )


def analyze(
    source: SourceLike,
    *,
    only: str | Collection[str] | None = None,
    config: BedConfig | None = None,
    format: str | None = None,
    rate_hz: float | None = None,
    unit: str | None = None,
    channels: Given | None = None,
    start: Moment = None,
    block_s: float | None = None,
    duration_s: float | None = None,
    strict: bool = False,
) -> list[Event]:
    """All events of a file, a simulator (`sim:NAME`) or an array (`devices.Samples`, `devices.Beats`).

    `channels` says what columns hold, as in `{"A1": "II", 3: "FHR"}`, and `start` when the recording began.
    Bad input raises InputError. A stage that fails gives a `stage_failed` alarm, or with `strict` its exception.
    """
    recording = recording_of(source, format, rate_hz, unit, channels, start)
    config = config.bed(recording.name) if isinstance(config, Config) else config or BedConfig()
    if only is not None:
        config = BedConfig(only=only.split(",") if isinstance(only, str) else list(only)).over(config)
    with blaming(recording.name if isinstance(source, Recording) else source):
        bed = Bed(recording.name[:MAX_NAME], recording, config, strict=strict)
        return [event for events in play(bed, recording, block_s, duration_s) for event in events]
