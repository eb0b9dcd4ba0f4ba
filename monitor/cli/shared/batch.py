"""What the commands that take many recordings share."""

import os
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Annotated, Any

import msgspec
from msgspec import Struct
from typer import Exit, Option

from devices.source import Options, Recording
from dsp.errors import InputError
from monitor.bed import MAX_NAME
from monitor.config import BedConfig, Config
from monitor.config.sources import blaming
from monitor.console import say
from monitor.offline.receipts import Outcome, Store, is_model_setting

Jobs = Annotated[int | None, Option("--jobs", min=1, metavar="N", help="Processes to use; all cores by default.")]
Scheduler = Annotated[str | None, Option("--scheduler", metavar="ADDRESS", help="Run on this Dask cluster.")]
Duration = Annotated[float | None, Option("--duration", metavar="SECONDS", help="Stop after this much signal.")]


class Reading(Struct, kw_only=True):
    """How each recording is opened and set up."""

    options: Options
    config: Config
    bed_flags: BedConfig
    duration_s: float | None = None

    def bed_config(self, recording: Recording) -> BedConfig:
        return self.bed_flags.over(self.config.bed(recording.name[:MAX_NAME]))

    def for_cluster(self, specs: Sequence[str]) -> list[str]:
        """Make the models' paths absolute and return the recordings' so, since workers start in other folders."""
        self.config = msgspec.convert(_absolute(msgspec.to_builtins(self.config)), Config)
        return [spec if spec.startswith("sim:") else os.path.abspath(spec) for spec in specs]

    def store(self, folder: Path, specs: Sequence[str]) -> Store:
        store = Store(folder, repr(self).encode(errors="backslashreplace"))
        with blaming(folder.parent):
            store.open(specs)
        return store


def _absolute(table: dict[str, Any]) -> dict[str, Any]:
    return {
        key: _absolute(item)
        if isinstance(item, dict)
        else os.path.abspath(item)
        if is_model_setting(key, item)
        else item
        for key, item in table.items()
    }


def stem(spec: str) -> str:
    return spec.removeprefix("sim:") if spec.startswith("sim:") else Path(spec).stem


def distinct(specs: Iterable[str], clash: str) -> list[str]:
    """Each once. `clash` says what is wrong with two of one stem, which stands in for its {}."""
    seen: dict[str, str] = {}
    for spec in specs:
        if (other := seen.setdefault(stem(spec).lower(), spec)) != spec:
            raise InputError(f"{other} and {spec} would both {clash.format(stem(spec))}")
    return list(seen.values())


class Tally:
    """Says what the user must know of each recording, and in the end which ones failed."""

    def __init__(self, specs: Sequence[str]) -> None:
        self._specs, self._reused = specs, 0
        self.failed: list[str] = []

    def watch(self, outcomes: Iterable[Outcome]) -> Iterator[tuple[str, Outcome]]:
        for spec, outcome in zip(self._specs, outcomes, strict=True):
            for note in outcome.notes:
                say(f"{spec}: {note}")
            if outcome.error is not None:
                say(outcome.error)
                self.failed.append(spec)
            self._reused += outcome.reused
            yield spec, outcome

    def close(self, store: Store | None = None) -> None:
        """The receipts stay while a file has failed, so that the next run does only what is left."""
        if self._reused:
            say(f"{self._reused} of {len(self._specs)} files were done by an earlier run")
        if store and len(self.failed) in (0, len(self._specs)):
            store.remove(self._specs)
        if self.failed:
            if len(self._specs) > 1:
                say(f"{len(self.failed)} of {len(self._specs)} files failed: {', '.join(self.failed)}")
            raise Exit(2)
