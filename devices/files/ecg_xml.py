"""Resting ECGs in XML: GE MUSE and HL7 aECG."""

import base64
import re
import zlib
from pathlib import Path
from xml.etree.ElementTree import Element, ParseError

import numpy as np
from defusedxml import DefusedXmlException, ElementTree

from devices.files import cells, text
from devices.files.limits import check_whole
from devices.files.resting import Lead, assemble, compact_moment, patient
from devices.source import Options, Recording
from devices.units import TO_MV
from dsp.errors import InputError

_MUSE_UNITS = {"MICROVOLTS": "uV", "MILLIVOLTS": "mV"}
_YEARS = {"YEARS": 1.0, "MONTHS": 1 / 12, "WEEKS": 7 / 365.25, "DAYS": 1 / 365.25, "HOURS": 0.0}
_SECONDS = {"s": 1.0, "ms": 1e-3, "us": 1e-6}


def _parse(path: Path) -> Element:
    check_whole(path.stat().st_size, "XML")
    data = path.read_bytes()
    text.refuse_containers(data)
    # All that is read is ASCII, so a declaration that an editor has made untrue does no harm.
    document = re.sub(r"^\s*<\?xml[^>]*>", "", data.decode(text.encoding(data[:4096]), "replace").rstrip("\0\x1a"))
    try:
        root: Element = ElementTree.fromstring(document)
    except DefusedXmlException:
        raise InputError("it declares XML entities, which are refused; an ECG file has no need of them") from None
    except (ParseError, ValueError) as error:
        raise InputError(f"it is damaged, cut short or no XML: {error}") from None
    for element in root.iter():
        element.tag = element.tag.rpartition("}")[2]
    return root


def _number(value: str | None, what: str) -> float:
    if value is None or not cells.is_number(value.strip()) or not abs(number := cells.number(value.strip())) < 1e12:
        raise InputError(f"its {what} is {'missing' if value is None else f'{value[:40]!r}, which is no number'}")
    return number


def _word(element: Element, path: str) -> str:
    return (element.findtext(path) or "").strip()


def _muse_lead(lead: Element) -> Lead:
    name = _word(lead, "LeadID")
    try:
        data = base64.b64decode("".join(_word(lead, "WaveFormData").split()), validate=True)
    except ValueError:
        raise InputError(f"the samples of lead {name} are damaged: they are not Base64") from None
    checksum, count = _word(lead, "LeadDataCRC32"), _word(lead, "LeadSampleCountTotal")
    if _word(lead, "LeadSampleSize") not in ("", "2"):
        raise InputError(f"lead {name} does not have samples of two bytes")
    if len(data) % 2 or count not in ("", str(len(data) // 2)) or checksum not in ("", str(zlib.crc32(data))):
        raise InputError(f"the samples of lead {name} are damaged: their number or checksum is wrong")
    gain = _number(lead.findtext("LeadAmplitudeUnitsPerBit"), f"LeadAmplitudeUnitsPerBit of lead {name}")
    unit = _MUSE_UNITS.get(_word(lead, "LeadAmplitudeUnits").upper(), "")
    return name, unit, 0, np.frombuffer(data, "<i2") * gain


def _muse(root: Element, name: str, options: Options) -> Recording:
    rhythm = next((w for w in root.findall("Waveform") if _word(w, "WaveformType").lower() == "rhythm"), None)
    if rhythm is None:
        raise InputError("it holds no rhythm waveform; export it from MUSE with the waveforms")
    exponent = _number(rhythm.findtext("SampleExponent", "0"), "SampleExponent")
    rate_hz = _number(rhythm.findtext("SampleBase"), "SampleBase") * 10 ** min(exponent, 9)
    month, _, rest = _word(root, "TestDemographics/AcquisitionDate").partition("-")
    day, _, year = rest.partition("-")
    start = cells.moment(f"{year}-{month}-{day} {_word(root, 'TestDemographics/AcquisitionTime')}")
    age, per_year = _word(root, "*/PatientAge"), _YEARS.get(_word(root, "*/AgeUnits").upper() or "YEARS")
    age_years = float(age) * per_year if age.isdecimal() and per_year is not None else None
    leads = [_muse_lead(lead) for lead in rhythm.findall("LeadData")]
    return assemble(name, leads, rate_hz, patient(_word(root, "*/Gender"), age_years, None, None), start, options)


def _attribute(element: Element, path: str, name: str = "value") -> str | None:
    return None if (found := element.find(path)) is None else found.get(name)


def _quantity(sequence: Element, path: str, factors: dict[str, float], what: str) -> float:
    unit = _attribute(sequence, f"value/{path}", "unit") or ""
    value = _number(_attribute(sequence, f"value/{path}"), f"{path} of {what}")
    if value and unit.lower() not in factors:
        raise InputError(f"its {path} of {what} has the unit {unit[:20]!r}, which is not known")
    return value and value * factors[unit.lower()]


def _aecg(root: Element, name: str, options: Options) -> Recording:
    every = root.findall("component/series")
    if not (rhythms := [series for series in every if _attribute(series, "code", "code") != "REPRESENTATIVE_BEAT"]):
        raise InputError("it holds no rhythm series")
    leads: list[Lead] = []
    start, origin_s, step_s = None, None, 0.0
    for group in rhythms[0].findall("component/sequenceSet"):
        sequences = [(_attribute(s, "code", "code") or "", s) for s in group.findall("component/sequence")]
        code, time = next(((code, s) for code, s in sequences if code.startswith("TIME_")), ("", None))
        if time is None:
            raise InputError("a set of its leads has no sequence of time")
        own_step_s = _quantity(time, "increment", _SECONDS, "time")
        if not own_step_s > 1e-9 or step_s not in (0.0, own_step_s):
            raise InputError("its leads do not share one valid rate")
        if code == "TIME_RELATIVE":
            began, head_s = None, _quantity(time, "head", _SECONDS, "time")
        else:
            began = compact_moment(_attribute(time, "value/head") or "")
            head_s = began.timestamp() if began else 0.0
        if origin_s is None:
            start, origin_s, step_s = began, head_s, own_step_s
        if (first := round((head_s - origin_s) / step_s)) < 0:
            raise InputError("its sets of leads are not in order of time")
        for code, sequence in sequences:
            if lead := code.partition("ECG_LEAD_")[2]:
                try:
                    digits = np.array(_word(sequence, "value/digits").split(), float).clip(-1e12, 1e12)
                except ValueError:
                    raise InputError(f"the digits of lead {lead} are not all numbers") from None
                scale, origin = (_quantity(sequence, part, TO_MV, f"lead {lead}") for part in ("scale", "origin"))
                leads.append((lead, "mV", first, digits * scale + origin))
    start = start or compact_moment(_attribute(rhythms[0], "effectiveTime/low") or "")
    born = compact_moment(_attribute(root, ".//subjectDemographicPerson/birthTime") or "")
    who = patient(_attribute(root, ".//subjectDemographicPerson/administrativeGenderCode", "code"), None, born, start)
    recording = assemble(name, leads, float(f"{1 / (step_s or 1):.9g}"), who, start, options)
    recording.notes += [f"only the first of its {len(rhythms)} rhythm series is read"] * (len(rhythms) > 1)
    return recording


def open_recording(path: Path, options: Options) -> Recording:
    root = _parse(path)
    if root.tag not in ("RestingECG", "AnnotatedECG"):
        raise InputError(
            f"it is XML of the kind <{root.tag[:60]}>; GE MUSE <RestingECG> and HL7 <AnnotatedECG> are read"
        )
    return (_muse if root.tag == "RestingECG" else _aecg)(root, path.stem, options)
