"""`bedside export`."""

from pathlib import Path
from typing import Annotated

from typer import Option

from dsp.errors import InputError
from monitor.cli.shared import flags
from monitor.cli.shared.review import Duration, File, Overwrite, Reanalyze, open_review, stem
from monitor.config.sources import blaming
from monitor.console import announcing_compilation, progress
from monitor.outputs.export import FIRST_FILES, record_name
from monitor.outputs.export import export as write_files


def export(
    file: File,
    kinds: Annotated[
        str, Option("--as", metavar="A,B", help="Out of csv (the events), samples, edf and wfdb.")
    ] = "csv",
    out: Annotated[Path, Option(metavar="DIR", help="Where to write.")] = Path(),
    overwrite: Overwrite = False,
    reanalyze: Reanalyze = False,
    only: flags.Only = None,
    format: flags.Format = None,
    rate: flags.Rate = None,
    unit: flags.Unit = None,
    channel: flags.Channels = None,
    start: flags.Start = None,
    sex: flags.Sex = None,
    age: flags.Age = None,
    paced: flags.Paced = False,
    weeks: flags.Weeks = None,
    config: flags.ConfigFile = None,
    duration: Duration = None,
) -> None:
    """Write a recording as EDF+ or WFDB with annotations, or its events or samples as CSV tables."""
    formats = [kind.strip().lower().removesuffix("+") for kind in kinds.split(",")]
    if not set(formats) <= set(FIRST_FILES):
        raise InputError(f"--as must be one or more of {', '.join(FIRST_FILES)}, not {kinds!r}")
    if out.exists() and not out.is_dir():
        raise InputError(f"--out must be a folder, and {out} is a file")
    options = flags.source_options(format, rate, unit, channels=channel, start=start)
    bed_flags = flags.bed_flags(only, sex, age, paced, weeks)
    review = open_review(file, options, bed_flags, config, reanalyze, duration)
    # A WFDB record may be named without its ending, or by its signal file.
    header = Path(file).parent / f"{stem(file)}.hea"
    name = record_name(stem(file))
    if "wfdb" in formats and header.exists() and header.resolve() == (out / f"{name}.hea").resolve():
        raise InputError(f"{header} belongs to the input itself; give another --out")
    with blaming(file), announcing_compilation(), progress("Exporting", 1) as done:
        written = write_files(review, formats, out, name, source=Path(file), overwrite=overwrite, done=done)
    print(*written, sep="\n")
