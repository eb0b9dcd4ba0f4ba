"""ISHNE, SCP-ECG, .vital, DICOM and workbooks, written here from their descriptions."""

import binascii
import gzip
import io
import struct
import zipfile
from datetime import UTC, datetime, timedelta
from pathlib import Path

import numpy as np
import openpyxl
import pydicom
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dsp import InputError, Patient
from files_support import assert_same, damaged, damages, ecg_mv, opened, read, reads_or_refuses, signals
from monitor import analyze
from support import beats

COUNTS = np.round(200 * ecg_mv()).astype(int)  # of 5 uV
ECG = COUNTS / 200
START = datetime(2024, 3, 4, 9, 5, 6, tzinfo=UTC)


def saved(name, data):
    Path(name).write_bytes(data)
    return name


def crc(data):
    return struct.pack("<H", binascii.crc_hqx(data, 0xFFFF)) + data


def ishne(counts, claimed=None, codes=(6, 15), nanovolts=(5000, 2500)):
    head = bytearray(512)
    struct.pack_into("<4i", head, 0, 4, len(counts) if claimed is None else claimed, 522, 526)
    struct.pack_into("<17h", head, 118, 2, 0, 1, 6, 1970, 4, 3, 2024, 0, 0, 0, 9, 5, 6, 2, *codes)
    struct.pack_into("<2h", head, 196, *nanovolts)
    struct.pack_into("<h", head, 262, 250)
    return b"ISHNE1.0" + crc(bytes(head) + b"note") + counts.astype("<i2").tobytes()


def huffman(values):
    def code(x):
        if abs(x) <= 8:
            return "1" * abs(x) + "0" + ("" if not x else "1" if x < 0 else "0")
        return "1" * 9 + f"0{x & 255:08b}" if abs(x) < 128 else "1" * 10 + f"{x & 65535:016b}"

    return np.packbits([int(bit) for x in values for bit in code(int(x))]).tobytes()


def scp(leads, differences=2, coded=True, flags=0, change=lambda number, body: body):
    """`leads` are (code, first sample, counts)."""
    data = []
    for _, _, x in leads:
        x = np.r_[x[:differences], np.diff(x, differences)] if differences else x
        data.append(huffman(x) if coded else x.astype("<i2").tobytes())
    who = struct.pack("<BHHB BHB BHHBB BH3B BH", 4, 3, 61, 1, 8, 1, 1, 25, 4, 2024, 3, 4, 26, 3, 9, 5, 6, 255, 0)
    spans = b"".join(struct.pack("<IIB", first + 1, first + len(x), code) for code, first, x in leads)
    rhythm = struct.pack(f"<HHBB{len(leads)}H", 5000, 4000, differences, 0, *map(len, data)) + b"".join(data)
    bodies = {
        1: who,
        **({2: struct.pack("<H", 19999)} if coded else {}),
        3: bytes([len(leads), flags]) + spans,
        6: rhythm,
    }

    def section(number, body, mark=bytes(6)):
        return crc(struct.pack("<HIBB", number, 16 + len(body), 20, 20) + mark + body)

    sections, table, offset = b"", b"", 7 + 16 + 10 * len(bodies)
    for number, body in bodies.items():
        own = section(number, change(number, body))
        table, sections = table + struct.pack("<HII", number, len(own), offset + len(sections)), sections + own
    whole = section(0, table, b"SCPECG") + sections
    return crc(struct.pack("<I", 6 + len(whole)) + whole)


def packet(kind, body):
    return struct.pack("<BI", kind, len(body)) + body


def track(number, name, unit, rate_hz, code=5, gain=0.005, kind=1, meaning=0):
    texts = b"".join(struct.pack("<I", len(text)) + text.encode() for text in (name, unit))
    return packet(
        0,
        struct.pack("<HBB", number, kind, code)
        + texts
        + struct.pack("<ffIfddBI", 0, 1, 0, rate_hz, gain, 0, meaning, 1),
    )


def wave(number, after_s, x, dtype="<i2"):
    return packet(1, struct.pack("<HdHI", 10, START.timestamp() + after_s, number, len(x)) + x.astype(dtype).tobytes())


def vital(*packets):
    return b"VITA" + struct.pack("<IH", 3, 10) + bytes(10) + b"".join(packets)


def vital_ecg(seconds=range(6), late_s=0.0):
    return vital(
        track(1, "ECG_II", "mV", 250), *(wave(1, k + late_s * (k % 2), COUNTS[250 * k :][:250]) for k in seconds)
    )


def dicom(groups, preamble=True):
    """`groups` are (lead codes, counts with a column a lead, further attributes)."""

    def item(**fields):
        dataset = pydicom.Dataset()
        dataset.update(fields)
        return dataset

    waveforms = []
    for codes, x, more in groups:
        unit = {"ChannelSensitivity": 5, "ChannelSensitivityUnitsSequence": [item(CodeValue="uV")]}
        channels = [item(ChannelSourceSequence=[item(CodeValue=f"2:{code}")], **unit) for code in codes]
        sizes = {"NumberOfWaveformChannels": len(codes), "NumberOfWaveformSamples": len(x), "WaveformBitsAllocated": 16}
        waveforms.append(item(ChannelDefinitionSequence=channels, SamplingFrequency=250, **sizes, **more))
        waveforms[-1].WaveformSampleInterpretation = "SS"
        waveforms[-1].add_new("WaveformPaddingValue", "OW", struct.pack("<h", -32000))
        waveforms[-1].add_new("WaveformData", "OW", x.astype("<i2").tobytes())
    kind, out = pydicom.uid.TwelveLeadECGWaveformStorage, io.BytesIO()
    dataset = item(SOPClassUID=kind, SOPInstanceUID="2.25.1", WaveformSequence=waveforms)
    dataset.save_as(out, implicit_vr=True, little_endian=True, enforce_file_format=preamble)
    return out.getvalue()


def workbook(*rows):
    book, out = openpyxl.Workbook(), io.BytesIO()
    for row in rows:
        book.active.append(row)
    book.create_sheet("cover", 0).append(["Exported on Monday"])
    book.save(out)
    return out.getvalue()


def repacked(data, change):
    out = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(data)) as old, zipfile.ZipFile(out, "w", zipfile.ZIP_DEFLATED) as new:
        for name in old.namelist():
            new.writestr(name, change(old.read(name)) if name.endswith("sheet2.xml") else old.read(name))
    return out.getvalue()


@pytest.mark.parametrize("claimed", [1500, 3000])
def test_ishne_gives_leads_patient_and_start_however_it_counts_its_samples(monkeypatch, claimed):
    monkeypatch.setattr("devices.files.ishne.PIECE_SAMPLES", 700)
    counts = np.c_[COUNTS, COUNTS]
    counts[10:20, 1] = -32768
    recording = opened(saved("a.ecg", ishne(counts, claimed)))
    assert (recording.start, recording.patient, recording.notes) == (START, Patient("female", 53), [])
    assert_same(signals(recording), {"II": ECG, "V5": np.where(counts[:, 1] == -32768, np.nan, ECG / 2)})


def test_ishne_says_what_is_amiss():
    recording = opened(saved("a.ecg", ishne(np.c_[COUNTS, COUNTS], 2000, (0, 2), (5000, -9)).replace(b"note", b"none")))
    assert [(c.name, c.unit) for c in recording.channels] == [("ECG1", "mV"), ("ECG X", "uncalibrated")]
    assert "1,500 a lead" in recording.notes[1] and "checksum" in recording.notes[2]


@pytest.mark.parametrize("differences", [0, 1, 2])
@pytest.mark.parametrize("coded", [True, False])
def test_scp_undoes_its_coding_and_keeps_each_lead_s_own_time(differences, coded):
    recording = opened(saved("a.bin", scp([(65, 0, COUNTS[:750]), (3, 750, 3 * COUNTS[750:])], differences, coded)))
    assert (recording.start, recording.patient, recording.channels[0].rate_hz) == (START, Patient("male", 61), 250)
    hole = np.full(750, np.nan)
    assert_same(signals(recording), {"aVR": np.r_[-ECG[:750], hole], "V1": np.r_[hole, 3 * ECG[750:]]})


def test_the_public_scp_example_equals_its_aecg(data):
    assert_same(read(data / "formats/scp-ecg/example.scp"), read(data / "formats/hl7-aecg/example-aecg.xml"))


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (scp([(1, 0, COUNTS)], flags=1), "reference beat"),
        (scp([(1, 0, COUNTS)], change=lambda number, body: b"\1\0" if number == 2 else body), "Huffman tables"),
        (scp([(1, 0, COUNTS)])[:-9], "cut short"),
        (scp([(1, 0, COUNTS)])[:-1] + b"\x55", "checksum"),
    ],
    ids=range(4),
)
def test_scp_refuses_what_it_cannot_read_rightly(data, message):
    with pytest.raises(InputError, match=message):
        opened(saved("a.scp", data))


def test_vital_places_records_by_their_times_in_any_order(monkeypatch):
    monkeypatch.setattr("devices.files.limits.PIECE_SAMPLES", 333)
    recording = opened(saved("a.vital", gzip.compress(vital_ecg([5, 0, 1, 2, 4], late_s=0.009))))
    assert recording.start == START
    assert_same(signals(recording), {"II": np.r_[ECG[:750], [np.nan] * 250, ECG[1000:]]})


def test_vital_reads_packed_floats_and_fetal_numbers_and_passes_over_the_rest():
    numbers = [
        packet(1, struct.pack("<HdHf", 10, START.timestamp() + 2 * k, n, 140 + k)) for k in range(3) for n in (2, 3)
    ]
    tracks = (
        track(1, "CH1", "mV", 250, 1, 7, meaning=1),
        track(2, "FHR", "/min", 0, 1, kind=2),
        track(3, "RESP_RATE", "", 0, 1, kind=2),
    )
    x = np.where(np.arange(1500) == 9, np.nan, ECG)
    data = vital(*tracks, packet(77, b"new"), wave(8, 0, COUNTS), wave(1, 0, x, "<f4"), *numbers)
    assert_same(read(saved("a.vital", gzip.compress(data))), {"ECG": x, "FHR": [140, 140, 141, 141, 142, 142]}, 1e-6)


def test_a_cut_off_vital_file_is_read_as_far_as_it_goes():
    data = gzip.compress(vital_ecg())
    recording = opened(saved("a.vital", data[: len(data) * 2 // 3]))
    found = signals(recording)["II"]
    assert 500 < len(found) < 1500 and "cut off" in recording.notes[-1]
    np.testing.assert_allclose(found, ECG[: len(found)])


@pytest.mark.parametrize(
    ("name", "count", "first_mv", "mean_mmhg"),
    [("test_intellivue_demo1", 12800, -0.105, 91.23), ("test_data_demo", 17536, -0.08, 90.97)],
)
def test_public_vital_files_read_as_their_maker_s_reader_gives_them(data, name, count, first_mv, mean_mmhg):
    found = read(data / "formats" / "vital" / f"{name}.vital")
    ecg = found["II"][~np.isnan(found["II"])]
    assert (len(ecg), ecg[0], np.nanmean(found["ABP"])) == pytest.approx((count, first_mv, mean_mmhg), abs=0.01)


def test_what_unpacks_past_its_limit_is_refused(monkeypatch):
    monkeypatch.setattr("devices.files.limits.MAX_UNPACKED_BYTES", 2**21)
    monkeypatch.setattr("devices.files.xlsx.MAX_SHEET_BYTES", 2**21)
    with pytest.raises(InputError, match="limit of 2 MiB"):
        opened(saved("a.vital", gzip.compress(vital(packet(77, bytes(2**22))))))
    with pytest.raises(InputError, match="4 MiB in all; the limit is 2 MiB"):
        opened(saved("a.xlsx", repacked(workbook(["rr_ms"], [800]), lambda xml: xml + b" " * 2**22)))
    with pytest.raises(InputError, match="rows that a sheet can have"):
        opened(
            saved("a.xlsx", repacked(workbook(["rr_ms"], [800], [810]), lambda xml: xml.replace(b'3"', b'999999999"')))
        )
    with pytest.raises(InputError, match="limit is 366 days"):
        opened(saved("a.vital", gzip.compress(vital_ecg() + wave(1, 1e9, COUNTS))))


@pytest.mark.parametrize("offsets_ms", [(1000, 4000), (None, None), (0, 0)])
@pytest.mark.parametrize("preamble", [True, False])
def test_dicom_groups_lie_at_their_own_times_and_padding_is_missing(offsets_ms, preamble):
    x = np.c_[COUNTS, -COUNTS]
    x[100:150, 0] = -32000
    early, late = ({} if ms is None else {"MultiplexGroupTimeOffset": ms} for ms in offsets_ms)
    groups = [((1, 65), x[:750], early), ((3, 4), x[750:], late), ((7,), COUNTS[:, None], early)]
    groups += [
        ((3,), x[:300, :1], {"WaveformOriginality": "DERIVED"}),
        ((4,), x[:300, :1], {"MultiplexGroupLabel": "MEDIAN"}),
    ]
    recording, hole = opened(saved("ECG00001", dicom(groups, preamble))), np.full(750, np.nan)
    expected = {"I": np.r_[ECG[:100], hole[:50], ECG[150:750], hole], "aVR": np.r_[ECG[:750], hole]}
    assert_same(signals(recording), expected | {"V1": np.r_[hole, ECG[750:]], "V2": np.r_[hole, -ECG[750:]], "V5": ECG})


def test_a_rhythm_lead_finds_the_beats_where_other_leads_come_and_go():
    x = np.tile(COUNTS[:, None], 3)
    groups = [((1, 61, 62), x[:750], {}), ((3, 4, 7), x[750:], {}), ((2,), x[:, :1], {})]
    found = beats(analyze(saved("a.dcm", dicom(groups)), only="beats"))
    alone = beats(analyze(saved("b.dcm", dicom(groups[-1:])), only="beats"))
    assert len(found) > 5 and [beat.t for beat in found] == [beat.t for beat in alone]


def test_a_deflated_dicom_is_read_within_its_limit(monkeypatch):
    dataset = pydicom.dcmread(io.BytesIO(dicom([((1,), COUNTS[:, None], {})])))
    dataset.file_meta.TransferSyntaxUID = pydicom.uid.DeflatedExplicitVRLittleEndian
    pydicom.dcmwrite("a.dcm", dataset, enforce_file_format=True)
    assert_same(read("a.dcm"), {"I": ECG})
    monkeypatch.setattr("devices.files.dicom.MAX_WHOLE_BYTES", 2000)
    with pytest.raises(InputError, match="unpacks to more"):
        opened("a.dcm")


@pytest.mark.parametrize(
    "stamp",
    [lambda t: t, lambda t: START.replace(tzinfo=None) + timedelta(seconds=t), lambda t: timedelta(seconds=t)],
    ids=["seconds", "dates", "durations"],
)
def test_a_workbook_s_first_sheet_with_numbers_is_a_table_like_any_other(monkeypatch, stamp):
    monkeypatch.setattr("devices.files.xlsx._CHUNK_ROWS", 400)
    rows = [[None, stamp(k / 250), None if k == 7 else x, "a\tnote\n" * (k == 3)] for k, x in enumerate(ECG.tolist())]
    recording = opened(saved("a.xlsx", workbook(["Ward 3"], [], [None, "Time", "II (mV)", "Remark"], *rows)))
    assert recording.channels[0].rate_hz == 250 and "2 sheets, only 'Sheet'" in recording.notes[-1]
    assert_same(signals(recording), {"II": np.where(np.arange(1500) == 7, np.nan, ECG)})
    with pytest.raises(InputError, match="line 3 has '#DIV/0!'"):
        opened(saved("a.xlsx", workbook(["rr_ms"], [800], ["#DIV/0!"], [810])))


SHEET = workbook(["rr_ms"], *[[800]] * 9)
LEADS = [(1, 0, COUNTS[:300]), (2, 0, COUNTS[:300])]
# Checksums and compression would stop most damage at the door, so it is also done inside them.
DAMAGE = {
    "a.ecg": lambda harm: harm(ishne(np.c_[COUNTS, COUNTS][:300])),
    "a.scp": lambda harm: harm(scp(LEADS)),
    "section-1.scp": lambda harm: scp(LEADS, change=lambda number, body: harm(body) if number == 1 else body),
    "section-3.scp": lambda harm: scp(LEADS, change=lambda number, body: harm(body) if number == 3 else body),
    "section-6.scp": lambda harm: scp(LEADS, change=lambda number, body: harm(body) if number == 6 else body),
    "a.vital": lambda harm: harm(gzip.compress(vital_ecg(range(2)), mtime=0)),
    "inside.vital": lambda harm: gzip.compress(harm(vital_ecg(range(2)))),
    "a.xlsx": lambda harm: harm(SHEET),
    "inside.xlsx": lambda harm: repacked(SHEET, harm),
    "a.dcm": lambda harm: harm(dicom([((1,), COUNTS[:50, None], {"MultiplexGroupTimeOffset": 8})] * 2, False)),
}


@pytest.mark.parametrize("name", DAMAGE)
@settings(max_examples=120)
@given(damages, st.lists(st.tuples(st.integers(0, 280), st.integers(0, 255)), max_size=4), st.booleans())
def test_damage_gives_a_result_or_a_message(name, changes, bytes_set, in_place):
    def harm(data):
        data = bytearray(data if in_place else damaged(data, changes, 280))
        for k, value in bytes_set if data else ():
            data[k % len(data)] = value
        return bytes(data)

    reads_or_refuses(saved(name, DAMAGE[name](harm)))
