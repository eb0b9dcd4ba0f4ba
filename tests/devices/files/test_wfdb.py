from pathlib import Path

import numpy as np
import pytest
import wfdb
from hypothesis import given
from hypothesis import strategies as st

from devices.files.wfdb import open_recording
from devices.source import Options
from dsp import InputError, Patient
from files_support import assert_same, damaged, damages, opened, read, reads_or_refuses, signals


def write(digital, fmt="16", name="rec", rate_hz=250, **more):
    n = digital.shape[1]
    settings = {"units": ["mV"] * n, "sig_name": ["II", "V1", "V5"][:n], "adc_gain": [200.0] * n, "baseline": [3] * n}
    wfdb.wrsamp(name, rate_hz, d_signal=digital, fmt=[fmt] * n, **settings | more)
    return Path(f"{name}.hea")


def test_every_public_sample_reads_as_in_the_wfdb_package(data):
    headers = sorted((data / "formats" / "wfdb").rglob("*.hea"))
    headers = [h for h in headers if not h.stem.startswith(("3234460", "flac_3")) and not h.stem.endswith("44n")]
    assert len(headers) > 25
    for header in headers:
        # Two hold ramps over the whole range of each format, which the check of size rightly refuses.
        recording = open_recording(header, Options()) if header.stem.endswith("formats") else opened(header)
        found, stem = signals(recording), str(header.with_suffix(""))
        described = wfdb.rdheader(stem, rd_segments=True)
        for channel in recording.channels:
            k = [name.upper() for name in described.sig_name].index(channel.name.upper())
            reference = wfdb.rdrecord(stem, channels=[k], smooth_frames=False)
            assert channel.rate_hz == pytest.approx(reference.fs * reference.samps_per_frame[0]), header
            assert channel.unit == reference.units[0] or channel.kind != "ecg"
            np.testing.assert_array_equal(found[channel.name], reference.e_p_signal[0], str(header))


@given(
    st.sampled_from([("16", 16), ("212", 12), ("80", 8), ("24", 24), ("32", 32), ("508", 8), ("516", 16), ("524", 24)]),
    st.integers(1, 3),
    st.integers(1, 200),
    st.integers(0, 7),
)
def test_any_record_reads_the_same_in_small_pieces(monkeypatch, storage, width, length, skew):
    monkeypatch.setattr("devices.files.wfdb.PIECE_SAMPLES", 20)
    (fmt, bits), generator = storage, np.random.default_rng(length)
    digital = generator.integers(-(2 ** (bits - 1)), 2 ** (bits - 1), (length, width))
    digital[length // 2, 0] = -(2 ** (bits - 1))
    header = write(digital, fmt)
    header.write_text(header.read_text().replace(f".dat {fmt} ", f".dat {fmt}:{skew} ", 1))
    expected = np.where(digital == -(2 ** (bits - 1)), np.nan, (digital - 3) / 200)
    expected[:, 0] = np.r_[expected[:, 0], np.full(skew, np.nan)][skew:]
    assert_same(read(header), dict(zip(["II", "V1", "V5"], expected.T, strict=False)))


def test_a_record_is_found_by_any_of_its_names_and_tells_of_its_patient():
    write(np.arange(500)[:, None], comments=["Age: 56", "Sex: Female"], units=["uV"])
    for name in ("rec", "rec.hea", "rec.dat"):
        assert opened(name).patient == Patient("female", 56)
        assert read(name)["II"][203] == pytest.approx(0.001)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda: Path("rec.hea").unlink(), "no such file"),
        (lambda: Path("rec.hea").write_text(""), "is empty"),
        (lambda: Path("rec.hea").write_text("Dear colleague,\n"), "no WFDB header"),
        (lambda: Path("rec.hea").write_bytes(bytes(range(256))), "binary"),
        (lambda: Path("rec.hea").write_text("rec 2 250 500\nrec.dat 16\n"), "1 of 2 signals"),
        (lambda: Path("rec.hea").write_text("rec 1\nrec.dat 16\n"), "--rate"),
        (lambda: Path("rec.hea").write_text("rec 1 250 1000000000000\nrec.dat 16\n"), "limit is 366 days"),
        (lambda: Path("rec.hea").write_text("rec 100000 250\n"), "limit is 512"),
        (lambda: Path("rec.hea").write_text("rec 1 50\nrec.dat 16 200 12 0 0 0 0 II\n"), "100 to 2000 Hz"),
        (lambda: Path("rec.hea").write_text("rec 1 250\nrec.dat 17\n"), "format 17"),
        (lambda: Path("rec.hea").write_text("rec 1 250\nrec.dat 516\n"), "not FLAC"),
        (lambda: Path("rec.hea").write_text("rec/1 1 250\npart 500\n"), "segment part is missing"),
        (lambda: Path("rec.dat").unlink(), "rec.dat is missing"),
        (lambda: Path("rec.dat").write_bytes(b""), "rec.dat is empty"),
        (lambda: Path("rec.dat").write_bytes(bytes(401)), "holds 200 of the 500 samples"),
    ],
)
def test_a_bad_record_is_refused_with_its_cause(spoil, message):
    write(np.arange(500)[:, None])
    spoil()
    with pytest.raises(InputError, match=message):
        opened("rec.hea")


def test_a_flac_file_that_is_cut_short_says_so():
    write(np.random.default_rng(0).integers(-999, 999, (30_000, 1)), "516")
    Path("rec.dat").write_bytes(Path("rec.dat").read_bytes()[:20_000])
    with pytest.raises(InputError, match="cut short"):
        read("rec.hea")


def test_rhythm_marks_and_noise_are_not_beats():
    ticks, symbols = [10, 200, 400, 410, 600, 90_000, 90_100, 90_200], ["+", "N", "A", "~", "V", "L", "!", "/"]
    wfdb.wrann("rec", "atr", np.array(ticks), symbols, aux_note=["(AFIB"] + [""] * 7, fs=200)
    beats = [block for batch in opened("rec.atr").read() for block in batch.blocks]
    assert np.concatenate([block.times_s for block in beats]).tolist() == [1, 2, 3, 450, 451]
    assert "".join(label for block in beats for label in block.labels) == "NSVNQ"


def test_a_header_without_signals_gives_its_annotations_their_rate():
    wfdb.wrann("rec", "qrs", np.array([128, 256]), ["N", "N"])
    with pytest.raises(InputError, match="--rate"):
        opened("rec.qrs")
    Path("rec.hea").write_text("rec 0 128\n")
    assert read("rec.hea")["beats"].tolist() == [1, 2]


def test_public_annotations_read_as_in_the_wfdb_package(data):
    folder = data / "formats" / "wfdb"
    for record, ending in (("100", "atr"), ("100", "qrs"), ("03700181", "gqrsh"), ("03700181", "sqrs")):
        reference = wfdb.rdann(str(folder / record), ending)
        ticks = reference.sample[np.isin(reference.symbol, list("NAV"))]
        assert_same(read(folder / f"{record}.{ending}"), {"beats": ticks / reference.fs})


@given(damages, st.sampled_from(["rec.hea", "rec.dat", "rec.atr"]), st.sampled_from(["212", "516"]))
def test_damage_gives_a_result_or_a_message(changes, name, fmt):
    write(np.arange(600).reshape(-1, 2), fmt)
    wfdb.wrann("rec", "atr", np.arange(1, 30) * 2000, ["N"] * 29, fs=250)
    Path(name).write_bytes(damaged(Path(name).read_bytes(), changes))
    reads_or_refuses(name)
