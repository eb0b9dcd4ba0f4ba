"""DICOM ECG waveforms."""

import re
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from devices.files.limits import check_whole
from devices.files.resting import Lead, assemble, compact_moment, patient
from devices.source import Options, Recording
from dsp.errors import InputError

_TYPES = {"SB": "i1", "UB": "u1", "SS": "i2", "US": "u2", "SL": "i4", "UL": "u4"}
# SCP-ECG and MDC codes end in the same number, and do not depend on the language of the device.
_LEADS = {"1": "I", "2": "II", "61": "III", "62": "aVR", "63": "aVL", "64": "aVF"} | {
    str(k + 2): f"V{k}" for k in range(1, 7)
}
_YEARS = {"Y": 1.0, "M": 1 / 12, "W": 7 / 365.25, "D": 1 / 365.25}


def _name(channel: Any) -> str:
    source = channel.ChannelSourceSequence[0]
    coded = re.fullmatch(r"(?:5\.6\.3-9-|2:)(\d+)", str(source.get("CodeValue", "")))
    spelled = re.sub(r"\s*\(.*\)|, .*", "", str(source.get("CodeMeaning") or channel.get("ChannelLabel") or ""))
    return _LEADS.get(coded[1] if coded else "", spelled)


def _leads(group: Any, little_endian: bool) -> list[Lead]:
    channels, count = group.ChannelDefinitionSequence, int(group.NumberOfWaveformSamples)
    if (kind := _TYPES.get(group.WaveformSampleInterpretation)) is None:
        raise InputError(f"its samples are of the kind {group.WaveformSampleInterpretation}, which is not read")
    dtype = np.dtype(f"{'<' if little_endian else '>'}{kind}")
    if len(group.WaveformData) < count * len(channels) * dtype.itemsize or group.NumberOfWaveformChannels != len(
        channels
    ):
        raise InputError(f"it is cut short: it does not hold the {count:,} samples a lead that it claims")
    digital = np.frombuffer(group.WaveformData, dtype, count * len(channels)).reshape(count, len(channels))
    leads = []
    for k, channel in enumerate(channels):
        units = channel.get("ChannelSensitivityUnitsSequence") if channel.get("ChannelSensitivity") else None
        gain = float(channel.get("ChannelSensitivity") or 1) * float(
            channel.get("ChannelSensitivityCorrectionFactor") or 1
        )
        samples = digital[:, k] * gain + float(channel.get("ChannelBaseline") or 0)
        leads.append((_name(channel), str(units[0].CodeValue) if units else "", 0, samples))
    return leads


def _recording(dataset: Any, name: str) -> Recording:
    if not (groups := list(dataset.get("WaveformSequence") or ())):
        raise InputError("it holds no waveform: it is cut short, or an image or a report")
    # The others are median beats.
    group = max(groups, key=lambda g: (g.get("WaveformOriginality") != "DERIVED", int(g.NumberOfWaveformSamples)))
    start = compact_moment(str(dataset.get("AcquisitionDateTime") or ""))
    age = re.fullmatch(r"(\d+)([YMWD])", str(dataset.get("PatientAge") or ""))
    born = compact_moment(str(dataset.get("PatientBirthDate") or ""))
    who = patient(str(dataset.get("PatientSex")), int(age[1]) * _YEARS[age[2]] if age else None, born, start)
    leads = _leads(group, dataset.original_encoding[1] is not False)
    return assemble(name, leads, float(group.SamplingFrequency), who, start)


def open_recording(path: Path, options: Options) -> Recording:
    try:
        import pydicom
    except ModuleNotFoundError:
        raise InputError("reading DICOM needs pydicom: pip install 'bedside-monitor[dicom]'") from None
    check_whole(path.stat().st_size, "DICOM")
    try:
        with warnings.catch_warnings(action="ignore"):
            return _recording(pydicom.dcmread(path), path.stem)
    except (InputError, PermissionError):
        raise
    except pydicom.errors.InvalidDicomError:
        raise InputError("it is no DICOM file: it lacks the DICM mark") from None
    except Exception as error:  # pydicom parses lazily, and fails in many ways
        raise InputError(f"it is damaged or cut short ({type(error).__name__}: {str(error)[:200]})") from None
