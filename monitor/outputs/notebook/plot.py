"""A stretch of a recording with its beats, as a Matplotlib figure."""

import io
import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from devices.source import Recording
from dsp.blocks import Channel, Kind
from dsp.errors import InputError
from dsp.events import Alarm, Beat, Event, settled
from monitor.config.sources import SourceLike, blaming
from monitor.offline.analyze import analyze, recording_of
from monitor.offline.window import Window, fill

MAX_SAMPLES = 20_000_000
_SETTLED_S = 10.0  # the analysis goes on this long past the stretch, for the labels of its last beats
_LETTERED = 60  # of more beats than this, normal ones go without their letter
_COLOURS = {"N": "tab:green", "S": "tab:blue", "V": "tab:red", "F": "tab:purple", "Q": "tab:gray"}


class _Shown(Figure):
    """A notebook shows it once, whether or not pyplot was ever imported."""

    def _repr_png_(self) -> bytes:
        self.savefig(picture := io.BytesIO(), format="png")
        return picture.getvalue()


def _chosen(recording: Recording, show: str | Sequence[str] | None) -> list[Channel]:
    known = {channel.name: channel for channel in recording.channels}
    names = list(known) if show is None else [show] if isinstance(show, str) else show
    if wrong := [name for name in names if name not in known]:
        raise InputError(f"it has no channel {wrong[0]!r}; it has {', '.join(known)}")
    if not names:
        raise InputError("there is no channel to plot")
    return [known[name] for name in names]


def _draw(axes: Any, channel: Channel, window: Window, beats: Sequence[Beat]) -> None:
    beats_s, colours = [beat.t for beat in beats], [_COLOURS[beat.label] for beat in beats]
    if channel.kind is Kind.BEATS:
        times_s, y = np.array(beats_s), np.array([beat.rr_ms for beat in beats], float)
    else:
        times_s, y = window.trace(channel)
        y[(y == 0) & (channel.kind in (Kind.FHR, Kind.MHR, Kind.SPO2))] = np.nan  # no reading
    axes.plot(times_s, y, color="black", linewidth=0.8)
    if channel.kind in (Kind.ECG, Kind.BEATS) and len(times_s):
        axes.scatter(beats_s, y[times_s.searchsorted(beats_s).clip(max=len(y) - 1)], s=16, c=colours, zorder=3)
    label = "RR\nms" if channel.kind is Kind.BEATS else f"{channel.name}\n{channel.unit}"
    axes.set_ylabel(label, parse_math=False)
    axes.grid(color="0.9")


def plot(
    source: SourceLike,
    start_s: float = 0.0,
    end_s: float | None = None,
    *,
    events: Iterable[Event] | None = None,
    show: str | Sequence[str] | None = None,
    **reading: Any,
) -> Figure:
    """The channels named in `show`, or all, with the beats and the starts of alarms. Ten seconds by default.

    Without `events`, the source is analysed up to the stretch's end. `reading` is `format`, `rate_hz`, `unit` and
    `channels`, as for `analyze`.
    """
    recording, end_s = recording_of(source, **reading), start_s + 10 if end_s is None else end_s
    with blaming(recording.name):
        length_s, channels = recording.duration_s or math.inf, _chosen(recording, show)
        if not 0 <= start_s < min(end_s, length_s):
            raise InputError(f"there is no stretch from {start_s:g} to {end_s:g} s in its {length_s:g} s")
        waves, end_s = [c for c in channels if c.kind is not Kind.BEATS], min(end_s, length_s)
        if not (end_s - start_s) * (1 + sum(channel.rate_hz for channel in waves)) <= MAX_SAMPLES:
            raise InputError(f"the stretch has over {MAX_SAMPLES:,} samples; plot a shorter one, or fewer channels")
        window = Window(waves, start_s, end_s)
        fill([window], recording.read())
    found = list(settled(analyze(recording, duration_s=end_s + _SETTLED_S) if events is None else events))
    beats = [event for event in found if isinstance(event, Beat) and start_s <= event.t < end_s]
    figure = _Shown((11, 1.2 + 1.3 * len(channels)), layout="constrained")
    panels = figure.subplots(len(channels), sharex=True, squeeze=False)[:, 0]
    for axes, channel in zip(panels, channels, strict=True):
        _draw(axes, channel, window, beats)
    top = {"transform": panels[0].get_xaxis_transform(), "fontsize": 8, "parse_math": False}
    for beat in beats:
        if len(beats) <= _LETTERED or beat.label != "N":
            panels[0].text(beat.t, 1.02, beat.label, color=_COLOURS[beat.label], ha="center", **top)
    alarms = (e for e in found if isinstance(e, Alarm) and e.phase == "start" and start_s <= e.at < end_s)
    for k, alarm in enumerate(alarms):
        panels[0].text(
            alarm.at, 0.97 - 0.11 * (k % 4), f" {alarm.message}", color="tab:red", va="top", clip_on=True, **top
        )
        for axes in panels:
            axes.axvline(alarm.at, color="tab:red", linestyle="--", linewidth=1)
    panels[-1].set(xlim=(start_s, end_s), xlabel="Seconds from the start")
    figure.suptitle(recording.name, parse_math=False)
    return figure
