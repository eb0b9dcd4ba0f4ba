"""`--channel`, `--rate`, `--unit` and `--start` go over what a file says, in every format."""

import json
import re
import shlex
from datetime import UTC, datetime, time
from pathlib import Path

import edfio
import numpy as np
import pytest

from devices import Samples
from dsp import InputError
from files_support import assert_same, ecg_mv, opened, plain, read, signals
from monitor import analyze
from support import beats, bedside

ECG = ecg_mv(12)
T = np.arange(len(ECG)) / 250
OTHER = np.sin(7 * T).round(3)


def table(columns, unit="mV", rate_hz=250):
    rows = np.column_stack([np.arange(len(ECG)) / rate_hz, *columns.values()])
    np.savetxt(
        "a.csv", rows, "%.6f", ",", header=",".join(["time_s", *(f"{x} ({unit})" for x in columns)]), comments=""
    )
    return "a.csv"


def edf(columns, unit="mV", rate_hz=250):
    ranges = {"physical_range": (-32, 32), "digital_range": (-32000, 32000), "physical_dimension": unit}
    edfio.Edf([edfio.EdfSignal(x, rate_hz, label=name, **ranges) for name, x in columns.items()]).write("a.edf")
    return "a.edf"


def wfdb(columns, unit="mV", rate_hz=250, gain=1000):
    np.round(1000 * np.column_stack(list(columns.values()))).astype("<i2").tofile("a.dat")
    lines = "".join(f"a.dat 16 {gain}/{unit} 16 0 0 0 0 {name}\n" for name in columns)
    return plain(f"a {len(columns)} {rate_hz} {len(ECG)}\n{lines}", "a.hea")


formats = pytest.mark.parametrize("write", [table, edf, wfdb])


@formats
def test_the_flag_that_a_refusal_shows_is_its_way_out(write):
    for path in (lambda: write({"II": ECG}, "uV"), lambda: write({"II": ECG}, "V")):
        with pytest.raises(InputError) as refusal:
            opened(path())
        assert_same(read(path(), unit=re.search(r"--unit (\w+)", str(refusal.value))[1]), {"II": ECG})
    with pytest.raises(InputError) as refusal:
        opened(path := write({"Input A": ECG}, "au"))
    (flag,) = shlex.split(re.search(r"--channel ('.*?'|\d=\w+)", str(refusal.value))[1])
    np.testing.assert_allclose(*read(path, channels=flag, unit="mV").values(), ECG, atol=1e-9)
    with pytest.raises(InputError, match="--rate"):
        opened(path := write({"II": ECG}, rate_hz=25))
    assert opened(path, rate_hz=250).duration_s == 12


@formats
def test_rate_and_unit_go_over_the_file_and_say_so(write):
    recording = opened(write({"II": ECG, "PLETH": OTHER}, rate_hz=1000), rate_hz=250, unit="uncalibrated")
    assert [(c.rate_hz, c.unit) for c in recording.channels] == [(250, "uncalibrated"), (250, "mV")]
    assert recording.duration_s == 12 and "1000 Hz" in str(recording.notes) and "not in mV" in str(recording.notes)


@formats
def test_a_chosen_channel_displaces_its_kind_but_a_new_lead_joins_the_standard_ones(write):
    path = write({"ECG": OTHER, "I": ECG / 2, "X9": ECG, "PLETH": OTHER})
    assert list(read(path, channels={"x9": "ECG"})) == ["ECG", "PLETH"]
    assert list(read(path, channels={"I": "I"})) == ["I", "PLETH"]
    assert list(read(path, channels={"ECG": "none"})) == ["I", "PLETH"]
    found = read(path, channels={4 if write is table else 3: "-aVR"})
    assert_same(found, {"I": ECG / 2, "aVR": -ECG, "PLETH": OTHER}, 6e-4)
    assert_same(read(write({"ECG": ECG}, "uV"), channels="ECG=V5_mV", unit="V"), {"V5": ECG})


@formats
@pytest.mark.parametrize(
    ("given", "message"),
    [("9=II", "no channel '9'.* 'II"), ("II", "NAME=KIND"), ("II=EEG", "kind 'EEG'"), (["II=I", "ii=V1"], "twice")],
)
def test_a_mistaken_channel_flag_says_what_would_do(write, given, message):
    with pytest.raises(InputError, match=message):
        opened(write({"II": ECG}), channels=given)


def test_a_rate_goes_over_stamps_that_are_of_no_use_and_keeps_a_gap_s_rows():
    def stamped(times_s, x=ECG):
        return plain("time_s,II_mV\n" + "".join(f"{t:.3f},{value}\n" for t, value in zip(times_s, x, strict=True)))

    for times_s in (0 * T, T % 5, T**2):
        assert_same(read(stamped(times_s), rate_hz=250), {"II": ECG})
    kept = np.r_[0:500, 600 : len(T)]
    assert_same(read(stamped(T[kept] / 4, ECG[kept]), rate_hz=250), {"II": np.r_[ECG[:500], [np.nan] * 100, ECG[600:]]})
    fetal = plain("time_s,FHR\n" + "".join(f"{k / 2},{140 + k % 7}\n" for k in range(400)))
    assert opened(fetal, rate_hz=4).duration_s == 100


def test_columns_without_a_header_are_chosen_by_number():
    found = read(plain("12,140\n13,141\n14,139\n" * 9), channels=["2=FHR", "1=UC"], rate_hz=4)
    assert_same(found, {"UC": [12, 13, 14] * 9, "FHR": [140, 141, 139] * 9})
    path = plain("".join(f"{x};{1000 * t:.0f};7\n" for t, x in zip(T, ECG, strict=True)))
    assert opened(path, channels={1: "II_mV", 2: "time_ms"}).channels[0].rate_hz == 250
    path = plain("ECG (mV),gap\n0.1,800\n0.2,810\n")
    assert read(path, channels="gap=rr_ms")["beats"].tolist() == [0, 0.8, 1.61]
    assert read(plain("250\n450\n"), channels="1=beat_samples", rate_hz=250)["beats"].tolist() == [1, 1.8]


def test_a_wfdb_lead_without_a_gain_is_uncalibrated_until_a_unit_is_given():
    path = wfdb({"II": ECG / 5}, gain=0)
    assert opened(path).channels[0].unit == "uncalibrated"
    assert_same(read(path, unit="mV"), {"II": ECG}, 0.003)
    assert_same(read(path, unit="uV"), {"II": ECG / 5}, 0.0005)


def test_an_unused_edf_channel_spoils_no_other():
    data = bytearray(Path(edf({"ECG II": ECG, "ECG2": 0 * ECG})).read_bytes())
    for field in (104, 112):  # its physical minimum and maximum
        data[256 + 2 * field + 8 : 256 + 2 * field + 16] = b"0".ljust(8)
    Path("a.edf").write_bytes(data)
    assert_same(read("a.edf"), {"II": ECG})


@pytest.mark.parametrize(
    ("given", "dated", "start"),
    [
        ("2024-03-14 22:30", False, datetime(2024, 3, 14, 22, 30)),
        ("2024-03-14T22:30:05.5+02:00", True, datetime(2024, 3, 14, 20, 30, 5, 500000)),
        ("14.03.2024 22:30", False, datetime(2024, 3, 14, 22, 30)),
        ("7:30", True, datetime(2020, 1, 2, 7, 30)),
        (time(22, 30), False, datetime(1985, 1, 1, 22, 30)),
    ],
)
def test_start_gives_the_time_of_day_and_keeps_the_file_s_date(given, dated, start):
    path = plain("Time,rr_ms\n" + "".join(f"{'2020-01-02 ' * dated}10:00:0{k},1000\n" for k in range(1, 6)))
    assert beats(analyze(path, only="beats", start=given))[0].time == start.replace(tzinfo=UTC)


@pytest.mark.parametrize("given", ["25:00", "noon", "01/02/2024 10:00", "2024", "0001-01-01T00:00+09:00"])
def test_a_start_with_no_single_reading_is_refused(given):
    with pytest.raises(InputError, match="--start takes"):
        analyze("sim:sinus", start=given)


def test_arrays_and_our_own_recordings_take_the_options_too():
    samples = Samples(np.c_[OTHER, ECG], rate_hz=250, unit="mV")
    found = beats(analyze(samples, only="beats", channels={2: "II"}, start="2024-03-14"))
    assert [beat.t for beat in found] == [beat.t for beat in beats(analyze(table({"II": ECG}), only="beats"))]
    assert found[0].time.year == 2024 and samples.start is None
    with pytest.raises(InputError, match="for files"):
        analyze("lines:no-such-port", channels="1=II")


def test_a_bed_s_source_takes_them_from_the_configuration():
    table({"A0": OTHER, "A1": ECG}, "uV")
    plain('[beds.one]\nsource = "a.csv"\nunit = "mV"\nchannels = {A1 = "II"}\nstart = 2024-03-14T22:30:00\n', "a.toml")
    done = bedside("run", "--config", "a.toml", "--speed", 100, "--no-web", "--record", "kept", "--events", "-")
    assert done.returncode == 0, done.stderr
    assert json.loads(done.stdout.splitlines()[0])["time"].startswith("2024-03-14T22:30")
    (stored,) = Path("kept").glob("*.bedside")
    assert_same(read(stored), {"II": ECG})
    recording = opened(stored, channels="II=V1", unit="uncalibrated")
    assert recording.channels[0].unit == "uncalibrated" and list(signals(recording)) == ["V1"]
    assert "--reanalyze" in bedside("export", stored, "--channel", "II=V1").stderr


@pytest.mark.parametrize("command", ["analyze", "info", "run", "replay", "export", "report", "features", "evaluate"])
def test_every_command_that_opens_files_has_the_flags(command):
    assert {"--channel", "--rate", "--unit", "--start"} <= set(bedside(command, "--help").stdout.split())
