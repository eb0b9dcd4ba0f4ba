"""File readers. Each is a module with `open_recording(path, options)`, and a line in the table."""

import importlib
import re
from pathlib import Path

from devices import size
from devices.choice import Relabelled
from devices.files import packets, text
from devices.files.resting import prefer_rhythm_leads
from devices.files.start import set_start
from devices.source import Options, Recording
from devices.units import suits_ecg, usual
from dsp.blocks import Kind
from dsp.errors import InputError

FORMATS: dict[str, tuple[str, tuple[str, ...]]] = {
    "wfdb": ("devices.files.wfdb", (".hea", ".dat", ".mat")),
    "bedside": ("devices.files.bedside", (".bedside",)),
    "wfdb-beats": ("devices.files.wfdb_beats", (".atr", ".ecg", ".qrs")),
    "edf": ("devices.files.edf", (".edf", ".bdf", ".rec")),
    "dicom": ("devices.files.dicom", (".dcm", ".dicom")),
    "xml": ("devices.files.ecg_xml", (".xml",)),
    "scp": ("devices.files.scp", (".scp",)),
    "ishne": ("devices.files.ishne", ()),
    "vital": ("devices.files.vital", (".vital",)),
    "xlsx": ("devices.files.xlsx", (".xlsx", ".xlsm")),
    "polar": ("devices.files.polar", (".hrm",)),
    "opensignals": ("devices.files.opensignals", ()),
    "apple": ("devices.files.tables.reader", ()),
    "table": ("devices.files.tables.reader", (".csv", ".tsv", ".txt", ".tab", ".rr", ".rri", ".ibi")),
    "fhrma": ("devices.files.fhrma", (".fhr", ".fhrm")),
    "fhrma-twins": ("devices.files.fhrma", ()),
    "series50": ("devices.files.rawlog", ()),
    "cyton": ("devices.files.rawlog", ()),
    "bitalino": ("devices.files.rawlog", ()),
    "olimex-p2": ("devices.files.rawlog", ()),
    "berrymed": ("devices.files.rawlog", ()),
    "lines": ("devices.files.rawlog", ()),
    "intellivue": ("devices.files.intellivue", ()),
}
_MAGIC = (
    (0, b"SQLite format 3\0", "bedside"),
    (0, b"\xffBIOSEMI", "edf"),
    (128, b"DICM", "dicom"),
    (0, b"ISHNE1.0", "ishne"),
    (16, b"SCPECG", "scp"),
)
# Without its preamble, DICOM begins with an early element of group 2 or 8, and then a kind of value or a small length.
BARE_DICOM = re.compile(rb"(?s)[\x02\x08]\0[\0-\x20]\0([A-Z]{2}|.\0\0\0)")
_INTELLIVUE_FRAME = re.compile(rb"(?s)\xc0\x11\x01.{2,3}\xe1\0\0\x02")
# These settle their own channels, so names and units are laid over them afterwards.
_SETTLED = ("devices.files.bedside", "devices.files.fhrma", "devices.files.rawlog", "devices.files.intellivue")
_TEXT_WITH_HEADER = ("opensignals", "polar")  # these have `recognises(lines)` too


def _format_of(path: Path) -> str:
    """By the ending, unless the content is unmistakable."""
    with open(path, "rb") as file:
        head = file.read(4096)
    if name := next((name for at, magic, name in _MAGIC if head.startswith(magic, at)), None):
        return name
    name = next((name for name, (_, suffixes) in FORMATS.items() if path.suffix.lower() in suffixes), None)
    if name in (None, "table") and re.match(rb"(?s)0 {7}.{160}\d\d\.\d\d\.\d{4}\.", head):
        return "edf"
    if name in (None, "table") and re.match(rb"(\xef\xbb\xbf)?\s*<(\?xml|RestingECG|AnnotatedECG)", head):
        return "xml"
    if name is None and BARE_DICOM.match(head):
        return "dicom"
    if (
        name in (None, "table")
        and head.startswith(b"PK\x03\x04")
        and re.search(rb"xl/|\[Content_Types|docProps/", head)
    ):
        return "xlsx"
    if name in (None, "table") and (_INTELLIVUE_FRAME.search(head) or packets.is_capture(head)):
        return "intellivue"
    wfdb_like = name is None or path.suffix.lower() in (".dat", ".ecg")
    if wfdb_like and not any(path.with_suffix(x).is_file() for x in (".hea", ".HEA")) and text.looks_like_numbers(head):
        name = "table"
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
    own = recording
    if FORMATS[name][0] in _SETTLED:
        recording = _relabelled(recording, name, options)
    elif options.channels and name in ("polar", "wfdb-beats"):
        raise InputError("it holds beats, and no channels for --channel to choose from")
    recording.format = name
    if options.start is not None:
        set_start(recording, options.start)
    # What we stored always opens, and a device of a known make has its own scale.
    if FORMATS[name][0] not in _SETTLED or name == "lines" or recording is not own:
        size.check(recording)
    if FORMATS[name][0] not in _SETTLED:
        prefer_rhythm_leads(recording)
    return recording


def _relabelled(recording: Recording, name: str, options: Options) -> Recording:
    stored = {channel.unit for channel in recording.channels if channel.kind is Kind.ECG}
    unit = options.unit if name == "bedside" and suits_ecg(options.unit) and stored - {usual(options.unit)} else None
    if name == "bedside" and options.rate_hz:
        recording.notes.append("--rate is passed over: a recording keeps the rate at which it was monitored")
    return (
        Relabelled(recording, Options(channels=options.channels, unit=unit)) if unit or options.channels else recording
    )
