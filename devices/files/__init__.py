"""File readers. Each is a module with `open_recording(path, options)`, and a line in the table."""

import importlib
from pathlib import Path

from devices.source import Options, Recording
from dsp.errors import InputError

FORMATS: dict[str, tuple[str, tuple[str, ...]]] = {
    "wfdb": ("devices.files.wfdb", (".hea", ".dat", ".mat")),
    "bedside": ("devices.files.bedside", (".bedside",)),
    "table": ("devices.files.table", (".csv", ".tsv", ".txt")),
    "fhrma": ("devices.files.fhrma", (".fhr", ".fhrm")),
    "fhrma-twins": ("devices.files.fhrma", ()),
}


def open_file(path: Path, options: Options) -> Recording:
    if not path.exists() and Path(f"{path}.hea").exists():
        path = Path(f"{path}.hea")
    if not path.is_file():
        raise InputError("it is a folder, not a file" if path.is_dir() else "there is no such file")
    if not path.stat().st_size:
        raise InputError("the file is empty")
    by_suffix = (name for name, (_, suffixes) in FORMATS.items() if path.suffix.lower() in suffixes)
    name = options.format or next(by_suffix, None)
    if name not in FORMATS:
        raise InputError(f"its format is not known; give --format, one of {', '.join(FORMATS)}")
    recording: Recording = importlib.import_module(FORMATS[name][0]).open_recording(path, options)
    return recording
