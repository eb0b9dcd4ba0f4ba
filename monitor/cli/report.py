"""`bedside report`."""

from pathlib import Path
from typing import Annotated

from typer import Option

from dsp.errors import InputError
from monitor.cli.shared import flags
from monitor.cli.shared.review import Duration, File, Overwrite, Reanalyze, open_review, stem
from monitor.config.sources import blaming
from monitor.console import announcing_compilation, progress
from monitor.outputs.export import check_free


def report(
    file: File,
    out: Annotated[Path, Option(metavar="FILE.html", help="The page, or a folder for <stem>.html.")] = Path(),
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
    """Write one self-contained HTML page about a recording, to read or to print."""
    from monitor.outputs.report import render

    target = out / f"{stem(file)}.html" if out.is_dir() or not out.suffix else out
    if target.suffix.lower() not in (".html", ".htm"):
        raise InputError(
            f"--out must end in .html, or be a folder, not {out}; for a PDF, print the page from a browser"
        )
    options = flags.source_options(format, rate, unit, channels=channel, start=start)
    bed_flags = flags.bed_flags(only, sex, age, paced, weeks)
    review = open_review(file, options, bed_flags, config, reanalyze, duration)
    check_free(target, Path(file), overwrite)
    with blaming(target):
        target.parent.mkdir(parents=True, exist_ok=True)
    with blaming(file), announcing_compilation(), progress("Reporting", 1) as done:
        page = render(review, done)
    with blaming(target):
        target.write_text(page, "utf-8", "replace")
    print(target)
