"""The decorators of all compiled kernels."""

import functools
import hashlib
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

F = TypeVar("F", bound=Callable[..., Any])

_ROOT = Path(__file__).parents[1]
_IMPORT = re.compile(rb"^from (dsp[\w.]*) import (\w*)", re.MULTILINE)
_NEVER_COMPILED = {"blocks", "errors", "events", "models", "stage"}


@functools.cache
def _stamp(path: Path) -> bytes:
    """A hash of a module and the modules it imports. Numba alone misses a change to a kernel in another file."""
    source = path.read_bytes() if path.is_file() else b""
    digest = hashlib.sha256(source)
    for module, name in _IMPORT.findall(source):
        imported = _ROOT.joinpath(*module.decode().split("."))
        imported = (imported / name.decode() if imported.is_dir() else imported).with_suffix(".py")
        if imported.is_file() and not (imported.parent.name == "dsp" and imported.stem in _NEVER_COMPILED):
            digest.update(_stamp(imported))
    return digest.digest()


def _compile(function: F, **options: Any) -> F:
    # Kernels keep the interpreter lock. Most take microseconds, and getting it back from a busy thread a millisecond.
    options["error_model"] = "numpy"
    # Numba names a cache file after its function, so a changed stamp finds no old code.
    function.__qualname__ += f"_{_stamp(Path(function.__code__.co_filename)).hex()[:8]}"
    try:
        return cast(F, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # no folder is writable, so every start compiles
        return cast(F, numba.njit(**options)(function))


def kernel(function: F) -> F:
    """Compile a sample loop: cached on disk, with IEEE division."""
    return _compile(function)


def vector_kernel(function: F) -> F:
    """A kernel whose sums may be reordered for SIMD. NaN keeps its meaning."""
    return _compile(function, fastmath={"reassoc", "contract", "nsz", "arcp"})


def cache_folder() -> Path | None:
    """Where Numba keeps the compiled code of the packages, if anywhere."""

    def probe() -> None:
        pass

    path = cast(Any, kernel(probe)).stats.cache_path
    return path and Path(path).parent
