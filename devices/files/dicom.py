"""DICOM ECG waveforms."""

import contextlib
import itertools
import re
import warnings
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from devices.files import BARE_DICOM
from devices.files.limits import MAX_LINE, MAX_WHOLE_BYTES, check_whole
from devices.files.resting import CODED_LEADS, Lead, assemble, compact_moment, patient
from devices.source import Options, Recording
from dsp.errors import InputError

_TYPES = {"SB": "i1", "UB": "u1", "SS": "i2", "US": "u2", "SL": "i4", "UL": "u4"}
_IN_TURN_S = 5.0  # the longest stretch of a lead in a 4x3 or 6x2 layout
_DEFLATED = b"1.2.840.10008.1.2.1.99"
_YEARS = {"Y": 1.0, "M": 1 / 12, "W": 7 / 365.25, "D": 1 / 365.25}


def _name(channel: Any) -> str:
    source = channel.ChannelSourceSequence[0]
    coded = re.fullmatch(r"(?:5\.6\.3-9-|2:)(\d{1,5})", str(source.get("CodeValue", "")))
    spelled = re.sub(r"\s*\(.*\)|, .*", "", str(source.get("CodeMeaning") or channel.get("ChannelLabel") or ""))
    return CODED_LEADS.get(int(coded[1]) if coded else 0, spelled)  # codes do not depend on the device's language


def _leads(group: Any, first: int, little_endian: bool) -> list[Lead]:
    channels, count = group.ChannelDefinitionSequence, int(group.NumberOfWaveformSamples)
    if (kind := _TYPES.get(group.WaveformSampleInterpretation)) is None:
        raise InputError(f"its samples are of the kind {group.WaveformSampleInterpretation}, which is not read")
    dtype = np.dtype(f"{'<' if little_endian else '>'}{kind}")
    if len(group.WaveformData) < count * len(channels) * dtype.itemsize or group.NumberOfWaveformChannels != len(
        channels
    ):
        raise InputError(f"it is cut short: it does not hold the {count:,} samples a lead that it claims")
    digital = np.frombuffer(group.WaveformData, dtype, count * len(channels)).reshape(count, len(channels))
    padding = group.get("WaveformPaddingValue")
    padded = digital == np.frombuffer(padding, dtype, 1)[0] if padding else np.zeros(digital.shape, bool)
    leads = []
    for k, channel in enumerate(channels):
        units = channel.get("ChannelSensitivityUnitsSequence") if channel.get("ChannelSensitivity") else None
        gain = float(channel.get("ChannelSensitivity") or 1) * float(
            channel.get("ChannelSensitivityCorrectionFactor") or 1
        )
        samples = digital[:, k] * gain + float(channel.get("ChannelBaseline") or 0)
        leads.append(
            (_name(channel), str(units[0].CodeValue) if units else "", first, np.where(padded[:, k], np.nan, samples))
        )
    return leads


def _is_rhythm(group: Any) -> bool:
    label = str(group.get("MultiplexGroupLabel") or "")
    return group.get("WaveformOriginality") != "DERIVED" and not re.search(r"(?i)median|repres|averag|beat", label)


def _firsts(groups: list[Any], rate_hz: float, notes: list[str]) -> list[int]:
    """The first sample of each group. Short groups that do not say when they begin were recorded in turn."""
    counts = [int(group.NumberOfWaveformSamples) for group in groups]
    offsets_ms = [group.get("MultiplexGroupTimeOffset") for group in groups]
    short = [count <= _IN_TURN_S * rate_hz for count in counts]
    fill_the_longest = sum(itertools.compress(counts, short)) == max(counts)
    if sum(short) > 1 and not any(offsets_ms) and (None in offsets_ms or fill_the_longest):
        notes.append("its groups of leads do not say when they begin, and are taken to follow each other")
        return [sum(itertools.compress(counts[:k], short)) if short[k] else 0 for k in range(len(groups))]
    firsts = [round(float(offset_ms or 0) * rate_hz / 1000) for offset_ms in offsets_ms]
    return [first - min(firsts) for first in firsts]


def _recording(dataset: Any, name: str, options: Options) -> Recording:
    if not (groups := list(dataset.get("WaveformSequence") or ())):
        raise InputError("it holds no waveform: it is cut short, or an image or a report")
    groups = list(filter(_is_rhythm, groups)) or [max(groups, key=lambda group: int(group.NumberOfWaveformSamples))]
    rate_hz = float(max(groups, key=lambda group: len(group.WaveformData)).SamplingFrequency)
    others = [group for group in groups if float(group.SamplingFrequency) != rate_hz]
    notes = [f"{len(others)} groups of channels at another rate than {rate_hz:g} Hz are passed over"] * bool(others)
    groups = [group for group in groups if float(group.SamplingFrequency) == rate_hz]
    start = compact_moment(str(dataset.get("AcquisitionDateTime") or ""))
    age = re.fullmatch(r"(\d+)([YMWD])", str(dataset.get("PatientAge") or ""))
    born = compact_moment(str(dataset.get("PatientBirthDate") or ""))
    who = patient(str(dataset.get("PatientSex")), int(age[1]) * _YEARS[age[2]] if age else None, born, start)
    placed, little_endian = zip(groups, _firsts(groups, rate_hz, notes), strict=True), dataset.original_encoding[1]
    leads = [lead for group, first in placed for lead in _leads(group, first, little_endian is not False)]
    recording = assemble(name, leads, rate_hz, who, start, options)
    recording.notes += notes
    return recording


def _check_unpacked(path: Path) -> None:
    """pydicom would unpack a deflated data set whatever its size."""
    data = path.read_bytes()
    if _DEFLATED in data[:MAX_LINE]:
        if not (group := re.search(rb"(?s)\x02\0\0\0UL\x04\0(....)", data[:MAX_LINE])):
            raise InputError("it is damaged: it is deflated, and does not say from where on")
        with contextlib.suppress(zlib.error):
            packed = data[group.end() + int.from_bytes(group[1], "little") :]
            if len(zlib.decompressobj(-zlib.MAX_WBITS).decompress(packed, MAX_WHOLE_BYTES + 1)) <= MAX_WHOLE_BYTES:
                return
        raise InputError(f"it is damaged, or unpacks to more than the limit of {MAX_WHOLE_BYTES >> 20} MiB")


def open_recording(path: Path, options: Options) -> Recording:
    try:
        import pydicom
    except ModuleNotFoundError:
        raise InputError("reading DICOM needs pydicom: pip install 'bedside-monitor[dicom]'") from None
    check_whole(path.stat().st_size, "DICOM")
    with open(path, "rb") as file:
        bare = BARE_DICOM.match(file.read(8)) is not None
    _check_unpacked(path)
    try:
        with warnings.catch_warnings(action="ignore"):
            return _recording(pydicom.dcmread(path, force=bare), path.stem, options)
    except (InputError, PermissionError):
        raise
    except pydicom.errors.InvalidDicomError:
        raise InputError("it is no DICOM file: it lacks the DICM mark") from None
    except Exception as error:  # pydicom parses lazily, and fails in many ways
        raise InputError(f"it is damaged or cut short ({type(error).__name__}: {str(error)[:200]})") from None
