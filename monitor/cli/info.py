"""`bedside info`."""

import json
import math
from typing import Annotated, Any

import numpy as np
from msgspec import structs
from typer import Argument, Exit, Option

from devices.source import Recording
from dsp.blocks import Array, BeatTimes, Channel, Kind
from dsp.ecg.given import GAP_S
from dsp.errors import InputError
from monitor.cli.shared import flags
from monitor.config.sources import blaming, open_recording
from monitor.console import announcing_compilation, say

_LISTED = 10


class _Tally:
    """What one channel holds, and where it holds nothing."""

    def __init__(self, channel: Channel) -> None:
        self.channel, self.count, self.low, self.high = channel, 0, math.inf, -math.inf
        self.gaps: list[list[float]] = []  # the first few, each from and to
        self.gap_count, self.missing_s, self._until_s, self._last_s = 0, 0.0, -1.0, math.nan

    def _extend(self, values: Array, starts_s: Array, ends_s: Array) -> None:
        if len(values):
            self.low, self.high = min(self.low, float(values.min())), max(self.high, float(values.max()))
        if len(starts_s):
            goes_on = int(starts_s[0] == self._until_s)
            if goes_on and self.gap_count <= _LISTED:
                self.gaps[-1][1] = float(ends_s[0])
            self.gaps += np.c_[starts_s, ends_s][goes_on:][: _LISTED - len(self.gaps)].tolist()
            self.gap_count, self._until_s = self.gap_count + len(starts_s) - goes_on, ends_s[-1]
            self.missing_s += float((ends_s - starts_s).sum())

    def add_samples(self, start: int, x: Array) -> None:
        missing = np.isnan(x) | ((x == 0) & (self.channel.kind in (Kind.FHR, Kind.MHR)))
        edges_s = (start + np.flatnonzero(np.diff(missing, prepend=False, append=False))) / self.channel.rate_hz
        self.count += len(x)
        self._extend(x[~missing], edges_s[::2], edges_s[1::2])

    def add_beats(self, block: BeatTimes) -> None:
        times_s = np.r_[self._last_s, block.times_s]
        steps_s = np.diff(times_s)
        gaps = ((steps_s > GAP_S) | (False if block.gaps is None else block.gaps)) & (steps_s > 0)
        self.count, self._last_s = self.count + len(steps_s), times_s[-1]
        self._extend(1000 * steps_s[~gaps & (steps_s > 0)], times_s[:-1][gaps], times_s[1:][gaps])

    def facts(self, read_in: str | None) -> dict[str, Any]:
        beats, seen = self.channel.kind is Kind.BEATS, self.low <= self.high
        return {
            "name": self.channel.name,
            "kind": self.channel.kind.value,
            "rate_hz": None if beats else self.channel.rate_hz,
            "unit": "ms" if beats else self.channel.unit,
            "stored_in": read_in,
            "count": self.count,
            "lowest": float(f"{self.low:.5g}") if seen else None,
            "highest": float(f"{self.high:.5g}") if seen else None,
            "gaps": self.gap_count,
            "missing_s": round(self.missing_s, 3),
            "first_gaps_s": [[round(moment, 3) for moment in gap] for gap in self.gaps],
        }


def _facts(spec: str, recording: Recording) -> dict[str, Any]:
    tallies, end_s = {channel: _Tally(channel) for channel in recording.channels}, None
    for batch in () if recording.duration_s == math.inf else recording.read():
        end_s = round(batch.end_s, 3)
        for block in batch.blocks:
            if isinstance(block, BeatTimes):
                next(tally for channel, tally in tallies.items() if channel.kind is Kind.BEATS).add_beats(block)
                continue
            for channel, x in zip(block.channels, block.samples.T, strict=True):
                tallies[channel].add_samples(block.start, x)
    return {
        "file": spec,
        "format": recording.format,
        "writer": recording.writer,
        "start": recording.start and recording.start.isoformat(timespec="milliseconds").replace("+00:00", "Z"),
        "duration_s": end_s,
        "patient": {
            key: value for key, value in structs.asdict(recording.patient).items() if value not in (None, False)
        },
        "channels": [tally.facts(recording.read_in.get(channel.name)) for channel, tally in tallies.items()],
        "notes": recording.notes,
    }


def _row(channel: dict[str, Any]) -> list[str]:
    unit = channel["unit"] + (f" (from {channel['stored_in']})" if channel["stored_in"] not in (None, "mV") else "")
    gaps = ", ".join(f"{a:g} to {b:g}" for a, b in channel["first_gaps_s"][:3]) + ", ..." * (channel["gaps"] > 3)
    return [
        channel["name"],
        channel["kind"],
        f"{channel['rate_hz']:g} Hz" if channel["rate_hz"] else f"{channel['count']} beats",
        unit,
        "" if channel["lowest"] is None else f"{channel['lowest']:.4g} to {channel['highest']:.4g}",
        f"{channel['gaps']}, of {channel['missing_s']:g} s: {gaps}" if channel["gaps"] else "none",
    ]


def _text(facts: dict[str, Any]) -> str:
    seconds = facts["duration_s"]
    clock = (
        f" ({seconds // 3600:.0f}:{seconds // 60 % 60:02.0f}:{seconds % 60 // 1:02.0f})" if (seconds or 0) >= 60 else ""
    )
    head = {
        "format": (facts["format"] or "simulator") + (f", from {facts['writer']}" if facts["writer"] else ""),
        "start": facts["start"] or "not known; --start gives it",
        "duration": "without end" if seconds is None else f"{seconds:.10g} s{clock}",
        "patient": ", ".join(f"{key} {value}" for key, value in facts["patient"].items()) or "not described",
    }
    rows = [["channel", "kind", "rate", "unit", "range", "gaps"], *map(_row, facts["channels"])]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = [f"{key:<9} {value}" for key, value in head.items()]
    lines += ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
    lines += [f"note: {note}" for note in facts["notes"]]
    # A file's own words must not steer the terminal.
    return "\n  ".join("".join(c if c.isprintable() else "?" for c in line) for line in [facts["file"], *lines])


def info(
    files: Annotated[list[str], Argument(metavar="FILE...", help="Recordings of any format.")],
    as_json: Annotated[bool, Option("--json", help="A line of JSON for each file.")] = False,
    format: flags.Format = None,
    rate: flags.Rate = None,
    unit: flags.Unit = None,
    channel: flags.Channels = None,
    start: flags.Start = None,
) -> None:
    """Say what is understood of each file: channels, rates, units, duration, gaps and guesses. Analyses nothing."""
    options, failed = flags.source_options(format, rate, unit, channels=channel, start=start), False
    for spec in files:
        try:
            with announcing_compilation():
                recording = open_recording(spec, options)
            with blaming(spec):
                facts = _facts(spec, recording)
        except InputError as error:
            say(str(error))
            failed = True
        else:
            print(json.dumps(facts) if as_json else _text(facts), flush=True)
    if failed:
        raise Exit(2)
