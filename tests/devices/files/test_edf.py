from datetime import UTC, datetime
from pathlib import Path

import numpy as np
import pyedflib
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dsp import InputError, Patient
from files_support import assert_same, damaged, damages, opened, read, reads_or_refuses, signals

CHANNELS = [("EEG Cz", 100, "uV"), ("ECG II", 200, "uV"), ("Resp", 10, "V")]


def write(name="night.edf", kind=pyedflib.FILETYPE_EDFPLUS, seconds=6):
    top = 2**23 if name.endswith("bdf") else 2**15
    ranges = {"physical_min": -3000, "physical_max": 2500, "digital_min": -top, "digital_max": top - 1}
    generator = np.random.default_rng(seconds)
    with pyedflib.EdfWriter(name, len(CHANNELS), kind) as file:
        file.setSignalHeaders([{"label": n, "sample_frequency": hz, "dimension": u, **ranges} for n, hz, u in CHANNELS])
        file.setStartdatetime(datetime(2021, 3, 4, 22, 5, 6))
        file.setSex(0)
        file.setBirthdate(datetime(1970, 6, 1).date())
        file.writeSamples([generator.uniform(-2000, 2000, seconds * hz) for _, hz, _ in CHANNELS])
    with pyedflib.EdfReader(name) as file:
        return {"II": file.readSignal(1) / 1000, "Resp": file.readSignal(2)}


def discontinuous(onsets_s):
    """Give the records of a continuous file other times, as the EDF+ specification lays them out."""
    expected = write(seconds=len(onsets_s))
    data = bytearray(Path("night.edf").read_bytes().replace(b"EDF+C", b"EDF+D"))
    first = int(data[184:192])
    size = (len(data) - first) // len(onsets_s)
    for k, onset_s in enumerate(onsets_s):
        at = first + k * size + 2 * sum(hz for _, hz, _ in CHANNELS)
        data[at : at + 20] = f"+{onset_s:g}\x14\x14".encode().ljust(20, b"\0")
    Path("night.edf").write_bytes(data)
    return expected


@pytest.mark.parametrize(
    ("name", "kind"),
    [("a.edf", pyedflib.FILETYPE_EDF), ("a.edf", pyedflib.FILETYPE_EDFPLUS), ("a.bdf", pyedflib.FILETYPE_BDFPLUS)],
)
def test_signals_read_as_in_pyedflib(monkeypatch, name, kind):
    monkeypatch.setattr("devices.files.edf.PIECE_SAMPLES", 1500)
    expected, recording = write(name, kind), opened(name)
    assert [(c.rate_hz, c.unit) for c in recording.channels] == [(200, "mV"), (10, "V")]
    assert recording.start == datetime(2021, 3, 4, 22, 5, 6, tzinfo=UTC)
    assert recording.patient == Patient("female", 50)
    assert_same(signals(recording), expected)


@given(st.lists(st.sampled_from([0, 0, 0.5, 1, 30]), min_size=1, max_size=8), st.sampled_from([700, 2**17]))
def test_an_edf_d_keeps_its_gaps(monkeypatch, gaps_s, piece):
    monkeypatch.setattr("devices.files.edf.PIECE_SAMPLES", piece)
    onsets_s = np.r_[0, np.cumsum(np.add(gaps_s, 1))]
    stored, found = discontinuous(onsets_s), read("night.edf")
    for name, hz in (("II", 200), ("Resp", 10)):
        expected = np.full(round((onsets_s[-1] + 1) * hz), np.nan)
        expected[(np.rint(onsets_s * hz).astype(int)[:, None] + np.arange(hz)).ravel()] = stored[name]
        np.testing.assert_allclose(found[name], expected, atol=1e-9)


def test_records_out_of_order_are_refused():
    discontinuous([0, 5, 2, 9])
    with pytest.raises(InputError, match="record 3, at 2 s, is out of order"):
        read("night.edf")


@pytest.mark.parametrize(
    ("at", "field", "message"),
    [
        (0, b"%Hello!!", "no EDF"),
        (236, b"7       ", "holds 6 of the 7 records"),
        (236, b"99999999", "limit is 366 days"),
        (244, b"0       ", "give no rate"),
        (244, b"one     ", "duration of a record is 'one'"),
        (252, b"9999", "limits are 1 and 512"),
    ],
)
def test_a_bad_header_is_refused_with_its_cause(at, field, message):
    write()
    data = Path("night.edf").read_bytes()
    Path("night.edf").write_bytes(data[:at] + field + data[at + len(field) :])
    with pytest.raises(InputError, match=message):
        opened("night.edf")


def test_a_file_that_was_never_closed_is_read_as_far_as_it_goes():
    expected, data = write(), Path("night.edf").read_bytes()
    Path("unnamed").write_bytes(data[:236] + b"-1      " + data[244:-10])
    np.testing.assert_allclose(read("unnamed")["II"], expected["II"][:1000])


def test_public_samples_read_or_say_why_not(data):
    import edfio

    folder = data / "formats" / "edf"
    for name, cause in (("short_psg.edf", "no ECG"), ("short_psg.bdf", "no ECG"), ("test_edfann.edf", "only annot")):
        with pytest.raises(InputError, match=cause):
            opened(folder / name)
    reference = edfio.read_edf(folder / "test_generator_2.edf", header_encoding="latin-1").get_signal("ECG")
    assert_same(read(folder / "test_generator_2.edf"), {"ECG": reference.data / 1000})


@given(damages)
def test_damage_gives_a_result_or_a_message(changes):
    discontinuous([0, 1, 4])
    Path("night.edf").write_bytes(damaged(Path("night.edf").read_bytes(), changes, head=1280))
    reads_or_refuses("night.edf")
