"""What `export`, `report` and `review` share."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from devices.files.bedside import BedsideRecording
from devices.source import Options
from dsp.errors import InputError
from monitor.bed import MAX_NAME
from monitor.cli.shared import flags
from monitor.config import BedConfig
from monitor.config.sources import open_recording
from monitor.console import say
from monitor.offline.review import Review

File = Annotated[str, Argument(metavar="FILE", help="A recording of any format, or sim:NAME.")]
Reanalyze = Annotated[bool, Option("--reanalyze", help="Analyse a .bedside file anew instead of using its events.")]
Overwrite = Annotated[bool, Option("--overwrite", help="Replace files that exist.")]
Duration = Annotated[float | None, Option("--duration", metavar="SECONDS", help="Stop after this much signal.")]


def stem(spec: str) -> str:
    return spec.removeprefix("sim:") if spec.startswith("sim:") else Path(spec).stem


def open_review(
    spec: str,
    options: Options,
    bed_flags: BedConfig,
    config: Path | None,
    reanalyze: bool,
    duration_s: float | None,
    *,
    served: bool = False,
) -> Review:
    """A review that is `served` may take a configuration for the sake of its `[web]` table alone."""
    flags.positive("--duration", duration_s)
    settings, recording = flags.configuration(config), open_recording(spec, options)
    stored = recording.format == "bedside" and not reanalyze
    if stored and (options.start or not isinstance(recording, BedsideRecording)):
        raise InputError("--channel, --unit and --start cannot change stored events; add --reanalyze")
    if stored and served:
        config, settings = None, flags.configuration(None)
    if stored and (config or bed_flags != BedConfig()):
        raise InputError("--only, --config and flags about the patient cannot change stored events; add --reanalyze")
    own = bed_flags.over(settings.bed(recording.name[:MAX_NAME]))
    path = Path(spec) if recording.format else None
    review = Review(recording, own, reanalyze=reanalyze, duration_s=duration_s, path=path)
    for note in recording.notes:
        say(f"{spec}: {note}")
    if review.corrections:
        say(f"{spec}: with its corrections: {review.corrections.describe()}")
    return review
