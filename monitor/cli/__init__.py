"""The `bedside` command. Each subcommand is the function of its name in the module of its name."""

import importlib
import logging
import os
import sys

COMMANDS = (
    "demo", "run", "analyze", "info", "replay", "alarms", "central",
    "review", "report", "export", "features", "train", "evaluate", "ports", "compile",
)  # fmt: skip
ABOUT = "A streaming bedside monitor for ECG and CTG. It is not a certified medical device: never rely on it for care."


def main() -> None:
    # Our matrices are small; idle BLAS threads would only burn the time of other beds and processes.
    for variable in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS"):
        os.environ.setdefault(variable, "1")
    import typer

    from dsp.errors import InputError
    from monitor.console import Said, say

    if sys.argv[1:] == ["--version"]:
        from importlib.metadata import version

        print(f"bedside {version('bedside-monitor')}")
        return
    logging.basicConfig(format="%(message)s", level=logging.WARNING, handlers=[Said()])
    app = typer.Typer(
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
        context_settings={"help_option_names": ["-h", "--help"]},
    )
    app.callback(help=ABOUT)(lambda: None)
    for name in [name for name in COMMANDS if name in sys.argv[1:2]] or COMMANDS:
        app.command(name)(getattr(importlib.import_module(f"monitor.cli.{name}"), name))
    try:
        app(prog_name="bedside")
    except InputError as error:
        say(str(error))
        sys.exit(2)
