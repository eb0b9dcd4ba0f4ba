"""`bedside review`."""

import asyncio
import os
import sys
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from dsp.errors import InputError
from monitor.cli.shared import flags
from monitor.cli.shared.review import Duration, Reanalyze, open_review
from monitor.config.analyses import choose
from monitor.config.sources import blaming
from monitor.console import printable, say
from monitor.offline.review import Review
from monitor.outputs.web.settings import Settings
from monitor.settings import convert


def _names(specs: list[str]) -> list[str]:
    """A file's own name, which keeps links good for the next time; with folders only where two would be alike."""
    parts = [Path(os.path.abspath(spec)).parts if os.path.exists(spec) else Path(spec).parts for spec in specs]
    depths = range(1, max(map(len, parts)) + 1)
    depth = next((k for k in depths if len({each[-k:] for each in parts}) == len(set(parts))), 1)
    return [printable("/".join(each[-depth:]).encode(errors="replace").decode()) for each in parts]


async def _serve(reviews: dict[str, Review], settings: Settings) -> None:
    from monitor.outputs.review.server import serve
    from monitor.process import service

    stop = asyncio.Event()
    service.stop_on_signals(stop.set, hang_up=stop.set)
    async with serve(reviews, settings):
        await stop.wait()


def review(
    files: Annotated[list[str], Argument(metavar="FILE...", help="Recordings of any format, or sim:NAME.")],
    web: Annotated[str | None, Option(metavar="HOST:PORT", help="Where to serve the page.")] = None,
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
    """Look through recordings in the browser: measure, correct and print them. Runs until Ctrl-C."""
    flags.positive("--duration", duration)
    settings = convert(flags.configuration(config).web | ({} if web is None else {"address": web}), Settings, "web")
    settings.token()  # a mistake is told before the files are read
    options = flags.source_options(format, rate, unit, channels=channel, start=start)
    bed_flags, reviews = flags.bed_flags(only, sex, age, paced, weeks), {}
    for name, spec in zip(_names(files), files, strict=True):
        try:
            opened = open_review(spec, options, bed_flags, config, reanalyze, duration, served=True)
            if not opened.stored:
                with blaming(spec):
                    choose(opened.recording.channels, opened.settings.get("only"))
            reviews[name] = opened
        except InputError as error:
            if len(files) == 1:
                raise
            say(f"left out: {error}")
    if not reviews:
        raise InputError("none of the files can be read")
    sys.setswitchinterval(0.001)  # pages are answered while an analysis runs
    asyncio.run(_serve(reviews, settings))
