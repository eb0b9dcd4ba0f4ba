"""`bedside export`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from devices.files.bedside import BedsideRecording
from devices.source import Options
from dsp.errors import InputError
from monitor.bed import MAX_NAME
from monitor.cli import flags
from monitor.cli.console import announcing_compilation, progress, say
from monitor.config import BedConfig
from monitor.export import FIRST_FILES, record_name
from monitor.export import export as write_files
from monitor.recording.review import Review
from monitor.sources import blaming, open_recording

File = Annotated[str, Argument(metavar="FILE", help="A recording of any format, or sim:NAME.")]
Reanalyze = Annotated[bool, Option("--reanalyze", help="Analyse a .bedside file anew instead of using its events.")]
Overwrite = Annotated[bool, Option("--overwrite", help="Replace files that exist.")]
Duration = Annotated[float | None, Option("--duration", metavar="SECONDS", help="Stop after this much signal.")]


def stem(spec: str) -> str:
    return spec.removeprefix("sim:") if spec.startswith("sim:") else Path(spec).stem


def open_review(
    spec: str, options: Options, bed_flags: BedConfig, config: Path | None, reanalyze: bool, duration_s: float | None
) -> Review:
    flags.positive("--duration", duration_s)
    settings, recording = flags.configuration(config), open_recording(spec, options)
    if isinstance(recording, BedsideRecording) and not reanalyze and (config or bed_flags != BedConfig()):
        raise InputError("--only, --sex, --age and --config cannot change stored events; add --reanalyze")
    for note in recording.notes:
        say(f"{spec}: {note}")
    own = bed_flags.over(settings.bed(recording.name[:MAX_NAME]))
    return Review(recording, own, reanalyze=reanalyze, duration_s=duration_s)


def export(
    file: File,
    kinds: Annotated[str, Option("--as", metavar="A,B", help="What to write, out of csv, edf and wfdb.")] = "csv",
    out: Annotated[Path, Option(metavar="DIR", help="Where to write.")] = Path(),
    overwrite: Overwrite = False,
    reanalyze: Reanalyze = False,
    only: flags.Only = None,
    format: flags.Format = None,
    rate: flags.Rate = None,
    unit: flags.Unit = None,
    sex: flags.Sex = None,
    age: flags.Age = None,
    config: flags.ConfigFile = None,
    duration: Duration = None,
) -> None:
    """Write a recording as EDF+ or WFDB with annotations, or its events as CSV tables."""
    formats = [kind.strip().lower().removesuffix("+") for kind in kinds.split(",")]
    if not set(formats) <= set(FIRST_FILES):
        raise InputError(f"--as must be one or more of {', '.join(FIRST_FILES)}, not {kinds!r}")
    if out.exists() and not out.is_dir():
        raise InputError(f"--out must be a folder, and {out} is a file")
    options, bed_flags = flags.source_options(format, rate, unit), flags.bed_flags(only, sex, age)
    review = open_review(file, options, bed_flags, config, reanalyze, duration)
    # A WFDB record may be named without its ending, or by its signal file.
    header = Path(file).parent / f"{stem(file)}.hea"
    name = record_name(stem(file))
    if "wfdb" in formats and header.exists() and header.resolve() == (out / f"{name}.hea").resolve():
        raise InputError(f"{header} belongs to the input itself; give another --out")
    with blaming(file), announcing_compilation(), progress("Exporting", 1) as done:
        written = write_files(review, formats, out, name, source=Path(file), overwrite=overwrite, done=done)
    print(*written, sep="\n")
