"""`bedside compile`."""

from dsp.errors import InputError
from monitor.config import compiling
from monitor.config.analyses import ANALYSES
from monitor.console import announcing_compilation, say


def compile() -> None:
    """Compile the analyses now, so that no start has to: for installs and images."""
    from dsp.jit import cache_folder

    with announcing_compilation(), compiling.with_help(list(ANALYSES)):
        if (folder := cache_folder()) is None:
            raise InputError("no folder for the compiled code can be written; name one in NUMBA_CACHE_DIR")
        compiling.warm_up(list(ANALYSES))
    say(f"the analyses are compiled for this kind of processor, and kept under {folder}")
