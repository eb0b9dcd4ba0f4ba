"""Resting ECGs and the exports of wearables."""

import base64
import json
import zlib
from datetime import UTC, datetime
from pathlib import Path

import numpy as np
import pydicom
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dsp import InputError, Patient
from dsp.blocks import TWELVE_LEADS
from files_support import assert_same, damaged, damages, opened, read, reads_or_refuses, signals

DIGITS = np.random.default_rng(0).integers(-200, 200, (2, 40))


def muse():
    leads = "".join(
        f"<LeadData><LeadAmplitudeUnitsPerBit>4,88</LeadAmplitudeUnitsPerBit><LeadID>{name}</LeadID>"
        f"<LeadAmplitudeUnits>MICROVOLTS</LeadAmplitudeUnits><LeadDataCRC32>{zlib.crc32(data)}</LeadDataCRC32>"
        f"<WaveFormData>{base64.encodebytes(data).decode()}</WaveFormData></LeadData>"
        for name, data in zip(("I", "II"), (x.astype("<i2").tobytes() for x in DIGITS), strict=True)
    )
    rhythm = f"<WaveformType>Rhythm</WaveformType><SampleBase>50</SampleBase><SampleExponent>1</SampleExponent>{leads}"
    return f"<RestingECG><Waveform>{rhythm}</Waveform></RestingECG>"


def aecg():
    """Two leads that were recorded one after the other."""
    sets = "".join(
        '<component><sequenceSet><component><sequence><code code="TIME_RELATIVE"/><value>'
        f'<head value="{head}" unit="ms"/><increment value="2" unit="ms"/></value></sequence></component>'
        f'<component><sequence><code code="MDC_ECG_LEAD_{name}"/><value><origin value="1" unit="mV"/>'
        f'<scale value="5" unit="uV"/><digits>{" ".join(map(str, x))}</digits></value></sequence></component>'
        "</sequenceSet></component>"
        for name, head, x in zip(("AVR", "V1"), (0, 80), DIGITS, strict=True)
    )
    return f'<AnnotatedECG xmlns="urn:hl7-org:v3"><component><series>{sets}</series></component></AnnotatedECG>'


def apple(labels=("Recorded Date", "Sample Rate", "512 hertz", "Lead,Lead I", "Unit"), mark="."):
    head = f'Name,Zo\u00eb\nBorn,"1 Jan 1990"\n{labels[0]},2024-05-01 07:30:12 +0200\nDevice,"Watch6,2"\n'
    samples = "".join(f"{x + 0.125:.3f}\n".replace(".", mark) for x in DIGITS[0])
    return f"{head}{labels[1]},{labels[2]}\n\n\n{labels[3]}\n{labels[4]},\u00b5V\n\n{samples}"


def opensignals(sensor="ECG", lost=()):
    device = {"sensor": ["EDA", sensor], "column": ["nSeq", "I1", "A1", "A2"], "resolution": [4, 1, 10, 10]}
    device |= {"sampling rate": 100, "device": "bitalino_rev", "date": "2018-5-28", "time": "7:3:4.5"}
    rows = "".join(f"{k % 16}\t0\t7\t{512 + x}\t\n" for k, x in enumerate(DIGITS[0]) if k not in lost)
    return f"# OpenSignals Text File Format\n# {json.dumps({'a': device})}\n# EndOfHeader\n{rows}"


def polar(interval=238):
    return f"[Params]\nDate=20080208\nStartTime=08:50:31.0\nInterval={interval}\n\n[HRData]\n800\n810\n790\n"


def saved(name, text):
    Path(name).write_text(text, "utf-8")
    return name


def test_muse_gives_the_limb_leads_that_it_leaves_out():
    one, two = DIGITS * 0.00488
    expected = {"I": one, "II": two, "III": two - one, "aVR": -(one + two) / 2, "aVL": one - two / 2}
    assert opened(saved("a.xml", muse())).channels[0].rate_hz == 500
    assert_same(read("a.xml"), expected | {"aVF": two - one / 2})


def test_aecg_leads_keep_their_own_times():
    first, second, hole = *(1 + DIGITS * 0.005), np.full(40, np.nan)
    assert_same(read(saved("a.xml", aecg())), {"aVR": np.r_[first, hole], "V1": np.r_[hole, second]})


@pytest.mark.parametrize(
    "text",
    [apple(), apple(("Aufzeichnungsdatum", "Messrate", '"512,0 Hertz"', "Ableitung,Ableitung I", "Einheit"), ",")],
)
def test_an_apple_watch_ecg_reads_in_any_language(text):
    recording = opened(saved("ecg.csv", text))
    assert recording.channels[0].rate_hz == 512 and recording.start == datetime(2024, 5, 1, 5, 30, 12, tzinfo=UTC)
    assert_same(signals(recording), {"I": (DIGITS[0] + 0.125) / 1000})


def test_opensignals_gives_millivolts_and_keeps_lost_frames_as_gaps():
    expected = DIGITS[0] / 1024 * 3.3 / 1100 * 1000
    expected[14:18] = np.nan
    assert_same(read(saved("a.txt", opensignals(lost=range(14, 18)))), {"ECG A2": expected})


def test_polar_gives_beats_and_their_start():
    assert read(saved("a.hrm", polar()))["beats"].tolist() == [0, 0.8, 1.61, 2.4]
    assert opened("a.hrm").start == datetime(2008, 2, 8, 8, 50, 31, tzinfo=UTC)


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.xml", '<!DOCTYPE a [<!ENTITY b "bb"><!ENTITY c "&b;&b;">]><RestingECG>&c;</RestingECG>', "entities"),
        ("a.xml", '<!DOCTYPE a [<!ENTITY b SYSTEM "other.txt">]><RestingECG>&b;</RestingECG>', "entities"),
        ("a.xml", muse()[:-40], "cut short"),
        ("a.xml", muse().replace("<LeadDataCRC32>", "<LeadDataCRC32>1"), "checksum"),
        ("a.xml", muse().replace("Rhythm", "Median"), "no rhythm"),
        ("a.xml", aecg().replace('"80"', '"80000000000"'), "past the limits"),
        ("a.xml", "<restingecgdata/>", "restingecgdata"),
        ("a.txt", opensignals("RAW"), r"no ECG sensor .*A2 \(RAW\)"),
        ("a.hrm", polar(5), "mean heart rates"),
        ("a.dcm", "text", "no DICOM"),
        ("a.doc", "text", "give --format"),
        ("a.bedside", "text", "no Bedside recording"),
    ],
)
def test_a_file_without_what_is_needed_says_why(name, text, message):
    with pytest.raises(InputError, match=message):
        opened(saved(name, text))


@pytest.mark.parametrize(
    ("name", "rate_hz", "patient"),
    [
        ("dicom/anonymous_ecg.dcm", 1000, Patient("female", 42)),
        ("muse-xml/muse-sinus.xml", 500, Patient("male", 43)),
        ("hl7-aecg/example-aecg.xml", 500, Patient("male", 49)),
    ],
)
def test_public_resting_ecgs_have_twelve_consistent_leads(data, name, rate_hz, patient):
    recording = opened(data / "formats" / name)
    assert [(c.name, c.rate_hz, c.unit) for c in recording.channels] == [(lead, rate_hz, "mV") for lead in TWELVE_LEADS]
    assert (recording.duration_s, recording.patient) == (10, patient)
    leads = signals(recording)
    np.testing.assert_allclose(leads["III"], leads["II"] - leads["I"], atol=0.01)
    assert 0.5 < np.ptp(leads["II"]) < 2


def test_dicom_reads_as_in_pydicom_and_says_when_it_is_cut_short(data):
    path = data / "formats" / "dicom" / "anonymous_ecg.dcm"
    assert_same(read(path), dict(zip(TWELVE_LEADS, pydicom.dcmread(path).waveform_array(0).T / 1000, strict=True)))
    for size in (200, 5000, 100_000):
        Path("cut.dcm").write_bytes(path.read_bytes()[:size])
        with pytest.raises(InputError, match="cut short"):
            opened("cut.dcm")


def test_public_wearable_exports_read_as_plain_numpy_reads_them(data):
    folder = data / "formats"
    for name, column, rate_hz in (("SampleECG.txt", 5, 1000), ("OSmontage1A.txt", 6, 100)):
        recording = opened(folder / "opensignals" / name)
        assert [(c.rate_hz, c.unit) for c in recording.channels] == [(rate_hz, "mV")]
        expected = (np.loadtxt(folder / "opensignals" / name)[:, column] / 1024 - 0.5) * 3
        np.testing.assert_allclose(*signals(recording).values(), expected, atol=1e-9)
    for path in (folder / "rr-text").rglob("*.txt"):
        np.testing.assert_allclose(np.diff(read(path)["beats"]), np.loadtxt(path) / 1000)
    assert opened(folder / "rr-text" / "exercise_rri.hrm").duration_s == pytest.approx(42 * 60 + 41.7, abs=0.2)


@pytest.mark.parametrize(
    ("name", "text"),
    [("a.xml", muse()), ("a.xml", aecg()), ("a.csv", apple()), ("a.txt", opensignals()), ("a.hrm", polar())],
    ids=["muse", "aecg", "apple", "opensignals", "polar"],
)
@given(damages)
def test_damage_gives_a_result_or_a_message(name, text, changes):
    Path(name).write_bytes(damaged(text.encode(), changes))
    reads_or_refuses(name)


@given(st.binary(min_size=1, max_size=600), st.sampled_from(["hea", "atr", "edf", "dcm", "xml", "hrm", "csv"]))
def test_junk_gives_a_result_or_a_message(junk, ending):
    Path(f"junk.{ending}").write_bytes(junk)
    reads_or_refuses(f"junk.{ending}")
