"""Dumps of an IntelliVue's serial line, and captures of its network."""

import functools
import struct
from datetime import UTC, datetime

import numpy as np
import pytest
from intellivue_support import Patient, as_leads, capture, ecg_of, exchange, heard, link, message, value
from numpy.testing import assert_allclose, assert_array_equal

from devices.files import open_file
from devices.protocols.intellivue.framing import frame
from devices.source import Options
from dsp import InputError, blocks
from monitor import analyze
from simulators.rhythms import scripted
from support import started

BEGAN = datetime(2024, 3, 14, 22, 30, tzinfo=UTC)


@functools.cache
def frames():
    return link(Patient(30, patient=blocks.Patient("female", 80), start=BEGAN)).frames


@pytest.fixture
def dump(tmp_path):
    def opened(data, format="intellivue"):
        (path := tmp_path / "dump.bin").write_bytes(b"".join(data) if isinstance(data, list) else data)
        return open_file(path, Options(format=format))

    return opened


def arrest(after_s=30):
    return as_leads(ecg_of(scripted([("sinus", after_s), ("asystole", 10)], duration_s=after_s + 10)))


def codes(recording):
    return [alarm.code for alarm in started(analyze(recording, strict=True))]


def test_a_dump_is_known_by_its_frames_and_has_its_leads_patient_and_date(dump):
    recording = dump(frames(), None)
    described = [(c.name, c.rate_hz, c.unit) for c in recording.channels]
    assert described[:2] == [("II", 250, "mV"), ("V1", 250, "mV")] and len(described) == 6
    got = heard(recording)
    for name, every, atol in (("II", 1, 0.003), ("ABP", 2, 0.04), ("RESP", 4, 4e-4)):  # those before their scale too
        assert_allclose(got.samples[name][: 7400 // every], Patient(30).samples[name][:7400:every], atol=atol)
    assert recording.patient == blocks.Patient("female", 80) and not recording.synthetic
    assert abs((recording.start - BEGAN).total_seconds()) < 2
    assert_array_equal(heard(recording).samples["II"], got.samples["II"])


@pytest.mark.parametrize("seed", range(5))
def test_a_dump_may_begin_and_end_anywhere_and_be_damaged(dump, seed):
    data, random = bytearray(b"".join(frames())), np.random.default_rng(seed)
    for at in random.integers(len(data), size=8):
        data[at] ^= 0x10
    recording = dump(bytes(data[random.integers(5000, 20000) : -random.integers(1, 5000)]))
    x, whole = heard(recording).samples["II"], heard(dump(frames())).samples["II"]
    first = np.flatnonzero(np.isfinite(x))[0]
    shift = whole.tobytes().index(x[first : first + 64].tobytes()) // 8 - first
    known = np.flatnonzero(np.isfinite(x))
    assert_array_equal(x[known], whole[known + shift])
    assert len(known) > 0.85 * len(x) > 4000 and any("no sound frame" in note for note in recording.notes)


def test_a_dump_as_hexadecimal_text(dump):
    text = "\r\n".join(each.hex("-").upper() for each in frames()).encode()
    assert_array_equal(heard(dump(text)).samples["II"], heard(dump(frames())).samples["II"])


def test_waves_without_context_are_counts_and_still_alarm(dump):
    data = link(arrest(), monitor={"owner": "bare"}).frames
    recording = dump(data)
    assert recording.channels[0].unit == "uncalibrated" and "no scale for II, V1" in recording.notes[0]
    assert codes(recording) == ["asystole"]
    told = dump(data, "intellivue?scale=usual")
    assert_allclose(heard(told).samples["II"][:9000], ecg_of(arrest())[:9000, 0], atol=0.003)
    assert "usual one" in told.notes[0]


@pytest.mark.parametrize("every_s", [1.024, 12, 60])
def test_numerics_alone_at_any_interval_are_no_lost_device(dump, every_s):
    percents = [97 if k * every_s < 200 else 70 for k in range(round(400 / every_s))]
    results = [message(6, [value(0x4BB8, x, unit=0x0220)], round(8000 * every_s * k)) for k, x in enumerate(percents)]
    recording = dump(list(map(frame, results)))
    assert [index.values["spo2_percent"] for index in heard(recording).numerics] == percents
    assert codes(recording) == ["desaturation"]


@pytest.mark.parametrize(("fault", "gap_s"), [({"dropouts": ((10, 12),)}, 15.36), ({"unplugs": ((35, 2),)}, 10)])
def test_an_absence_in_a_dump_is_a_lost_device(dump, fault, gap_s):
    recording = dump(link(arrest(50), **fault).frames)
    [(start_s, end_s)] = heard(recording).gaps("II")
    assert end_s - start_s == pytest.approx(gap_s, abs=1.1) and codes(recording) == ["device_lost", "asystole"]
    assert any("restart" in note for note in recording.notes) == ("unplugs" in fault)


def test_the_analysis_follows_leads_that_change(dump):
    x = np.tile(ecg_of(arrest()), 3)
    x[4000:, :3] = x[:4000, 3:] = np.nan
    recording = dump(link(as_leads(x, ("II", "V2", "V5", "III", "aVF", "V3"))).frames)
    assert [c.name for c in recording.channels if c.kind == "ecg"] == ["ECG1", "ECG2", "ECG3"]
    assert codes(recording) == ["asystole"]


def test_the_real_exchange_as_a_capture_and_as_a_serial_line(data, dump):
    recording = open_file(capture(data), Options())
    got = heard(recording)
    assert recording.synthetic and recording.start.isoformat().startswith("2017-11-04T14:46")
    counts = {
        name: (got.samples[name] - zero) / step for name, zero, step in (("I", -40.96, 0.005), ("ABP", -50, 1 / 16))
    }
    assert {name: round(np.nansum(x)) for name, x in counts.items()} == {"I": 27296069, "ABP": 1885146}
    assert got.gaps("I") == got.gaps("RESP") == [[0, 0.256]]
    framed = heard(dump(list(map(frame, exchange(data)[0]))))
    assert framed.findings == got.findings
    assert_array_equal(framed.samples["ECG1"], got.samples["ECG1"])


@pytest.mark.parametrize(("order", "kind", "head"), [("<", 1, bytes(14)), (">", 113, bytes(16)), ("<", 101, b"")])
def test_a_pcap_gives_its_first_monitor(dump, order, kind, head):
    data = struct.pack(f"{order}IHH4I", 0xA1B2C3D4, 2, 4, 0, 0, 2**16, kind)
    for k in range(20):
        sent = message(6, [value(0x4182, 60 + k % 2)], 8192 * (k // 2))
        ip = b"\x45" + bytes(8) + b"\x11\0\0" + bytes([192, 0, 2, k % 2]) + bytes(4)
        packet = head + ip + struct.pack(">4H", 24105, 5, len(sent) + 8, 0) + sent
        data += struct.pack(f"{order}4I", k, 0, len(packet), len(packet)) + packet
    recording = dump(data[:-3], None)
    assert [index.values for index in heard(recording).numerics] == [{"hr_bpm": 60}] * 10
    assert "more than one monitor" in recording.notes[-1]


@pytest.mark.parametrize(
    ("data", "format", "cause"),
    [
        (np.random.default_rng(0).bytes(50_000), "intellivue", "holds no waves, numerics or alerts"),
        (b"\x0a\x0d\x0d\x0a" + bytes(99), None, "holds no waves, numerics or alerts"),
        ([frame(message(6, [value(1, 1)], k * 8000 * 21000)) for k in range(1600)], None, "the limit is 366 days"),
        (b"x", "intellivue?waves=EEG", "waves has no 'EEG'"),
        (b"x", "intellivue?rate=250", "leave the rate out"),
    ],
    ids=["junk", "capture", "years", "waves", "rate"],
)
def test_what_cannot_be_read_is_refused(dump, data, format, cause):
    with pytest.raises(InputError, match=cause):
        dump(data, format)
