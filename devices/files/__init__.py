"""File readers. Each is a module with `open_recording(path, options)`, and a line in the table."""

import importlib
import re
from pathlib import Path

from devices.files import text
from devices.source import Options, Recording
from dsp.errors import InputError

FORMATS: dict[str, tuple[str, tuple[str, ...]]] = {
    "wfdb": ("devices.files.wfdb", (".hea", ".dat", ".mat")),
    "bedside": ("devices.files.bedside", (".bedside",)),
    "wfdb-beats": ("devices.files.wfdb_beats", (".atr", ".ecg", ".qrs")),
    "edf": ("devices.files.edf", (".edf", ".bdf", ".rec")),
    "dicom": ("devices.files.dicom", (".dcm", ".dicom")),
    "xml": ("devices.files.ecg_xml", (".xml",)),
    "polar": ("devices.files.polar", (".hrm",)),
    "opensignals": ("devices.files.opensignals", ()),
    "apple": ("devices.files.apple", ()),
    "table": ("devices.files.table", (".csv", ".tsv", ".txt", ".tab", ".rr", ".rri", ".ibi")),
    "fhrma": ("devices.files.fhrma", (".fhr", ".fhrm")),
    "fhrma-twins": ("devices.files.fhrma", ()),
    "series50": ("devices.files.rawlog", ()),
    "cyton": ("devices.files.rawlog", ()),
    "bitalino": ("devices.files.rawlog", ()),
    "olimex-p2": ("devices.files.rawlog", ()),
    "berrymed": ("devices.files.rawlog", ()),
    "lines": ("devices.files.rawlog", ()),
}
_MAGIC = (
    (0, b"SQLite format 3\0", "bedside"),
    (0, b"\xffBIOSEMI", "edf"),
    (128, b"DICM", "dicom"),
)
_TEXT_WITH_HEADER = ("opensignals", "polar", "apple")  # these have `recognises(lines)` too


def _format_of(path: Path) -> str:
    """By the ending, unless the content is unmistakable."""
    with open(path, "rb") as file:
        head = file.read(256)
    if name := next((name for at, magic, name in _MAGIC if head.startswith(magic, at)), None):
        return name
    name = next((name for name, (_, suffixes) in FORMATS.items() if path.suffix.lower() in suffixes), None)
    if name in (None, "table") and re.match(rb"(?s)0 {7}.{160}\d\d\.\d\d\.\d{4}\.", head):
        return "edf"
    if name in (None, "table") and re.match(rb"(\xef\xbb\xbf)?\s*<(\?xml|RestingECG|AnnotatedECG)", head):
        return "xml"
    if name == "table":
        lines = text.first_lines(path)
        return next((x for x in _TEXT_WITH_HEADER if importlib.import_module(FORMATS[x][0]).recognises(lines)), name)
    if name is None and path.with_suffix(".hea").is_file():
        return "wfdb-beats"  # an annotator may have any name
    if name is None:
        text.refuse_containers(head)
        raise InputError(f"its format is not known; give --format, one of {', '.join(FORMATS)}")
    return name


def open_file(path: Path, options: Options) -> Recording:
    if not path.is_file() and Path(f"{path}.hea").exists():
        path = Path(f"{path}.hea")
    if not path.exists():
        raise InputError("there is no such file")
    if not path.is_file():
        raise InputError("it is a folder, not a file" if path.is_dir() else "it is a pipe or a device, not a file")
    if not path.stat().st_size:
        raise InputError("the file is empty")
    name = options.format.partition("?")[0].lower() if options.format else _format_of(path)
    if name not in FORMATS:
        raise InputError(f"--format {name} is not known; choose from {', '.join(FORMATS)}")
    recording: Recording = importlib.import_module(FORMATS[name][0]).open_recording(path, options)
    return recording
