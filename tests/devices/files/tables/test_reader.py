from datetime import UTC, datetime, timedelta
from pathlib import Path

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from devices import Beats
from dsp import InputError
from files_support import assert_same, damaged, damages, ecg_mv, opened, plain, read, reads_or_refuses, signals
from monitor import analyze

START = datetime(2020, 1, 13, 23, 59, 58, tzinfo=UTC)
GENERATOR = np.random.default_rng(0)
ECG = ecg_mv()
RR_MS = (960 + 50 * GENERATOR.standard_normal(120)).round()
FHR = 140 + GENERATOR.integers(-20, 20, 600) / 4
TOCO = GENERATOR.integers(5, 60, 600).astype(float)

TIMES = {
    "seconds": ("time", "s", lambda t: f"{t:.3f}"),
    "milliseconds": ("Time", "ms", lambda t: f"{1000 * t:.0f}"),
    "unnamed seconds": ("t", None, lambda t: f"{t:.3f}"),
    "epoch": ("timestamp", None, lambda t: f"{1000 * (START.timestamp() + t):.0f}"),
    "iso": ("Date", None, lambda t: (START + timedelta(seconds=t)).isoformat("T", "milliseconds")),
    "german": ("Zeit", None, lambda t: f"{START + timedelta(seconds=t):%d.%m.%Y %H:%M:%S.%f}"[:-3]),
    "american": ("Date", None, lambda t: f"{START + timedelta(seconds=t):%m/%d/%Y %I:%M:%S.%f %p}"),
    "clock": ("Time", None, lambda t: f"{START + timedelta(seconds=t):%H:%M:%S.%f}"[:-3]),
}
forms = st.fixed_dictionaries(
    {
        "encoding": st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]),
        "separator": st.sampled_from([",", ";", "\t", "|", ", "]),
        "comma": st.booleans(),
        "quoted": st.booleans(),
        "end": st.sampled_from(["\n", "\r\n", "\r"]),
        "titles": st.sampled_from([[], ["ECG export", ""], ["# Ward 3", "Name,Zo\u00eb", "Age,56"], ["RR intervals"]]),
        "units": st.sampled_from(["{} ({})", "{} [{}]", "{}_{}", "row"]),
        "blanks": st.booleans(),
        "trailing": st.booleans(),
        "time": st.sampled_from(list(TIMES)),
        "block": st.sampled_from([9000, 2**19]),
    }
)


def save(monkeypatch, form, columns, times_s=None):
    """A table of (name, unit, cells) columns as some program would have saved it."""
    monkeypatch.setattr("devices.files.text._BLOCK", form["block"])
    if times_s is not None:
        name, unit, spell = TIMES[form["time"]]
        columns = [(name, unit, [spell(t) for t in times_s]), *columns]
    rows = [
        [name if not unit or form["units"] == "row" else form["units"].format(name, unit) for name, unit, _ in columns]
    ]
    rows += [[unit or "" for _, unit, _ in columns]] * (form["units"] == "row")
    for k, row in enumerate(zip(*(cells for _, _, cells in columns), strict=True)):
        rows.append([cell.replace(".", ",") if form["comma"] and ":" not in cell else cell for cell in row])
        rows += [[""] * len(row), []] * (form["blanks"] and k % 40 == 0)
    quoted = form["quoted"] or (form["comma"] and "," in form["separator"])
    lines = [form["separator"].join([f'"{c}"' if quoted else c for c in row] + [""] * form["trailing"]) for row in rows]
    Path("table.csv").write_bytes(form["end"].join(form["titles"] + lines).encode(form["encoding"]))
    return "table.csv"


def ecg_table(times_s, header="time_s,II_mV", values=ECG, spelling="{:.6f}"):
    return plain("\n".join([header, *(f"{spelling.format(t)},{x}" for t, x in zip(times_s, values, strict=False))]))


def fetal_table(times_s, fhr=FHR, timespec="milliseconds"):
    stamps = [(START + timedelta(seconds=float(t))).replace(tzinfo=None).isoformat(" ", timespec) for t in times_s]
    rows = [f"{stamp},{x},0,0,88,20" for stamp, x in zip(stamps, fhr, strict=True)]
    return plain("\n".join(["Date,HR1,HR2,HR3,HRM,TOCO", *rows]))


@given(forms, st.sampled_from([("mV", 1, 3), ("V", 1e-3, 6), ("uV", 1e3, 0), ("\u00b5V", 1e3, 0)]))
def test_an_ecg_reads_the_same_however_it_was_saved(monkeypatch, form, unit):
    cells = [f"{x * unit[1]:.{unit[2]}f}" for x in ECG]
    recording = opened(save(monkeypatch, form, [("II", unit[0], cells)], np.arange(len(ECG)) / 250))
    assert [(c.rate_hz, c.unit) for c in recording.channels] == [(250, "mV")]
    assert recording.start == (START if form["time"] in ("epoch", "iso", "german", "american") else None)
    assert_same(signals(recording), {"II": ECG})


@given(forms, st.sampled_from(["s", "ms", None]))
def test_intervals_read_the_same_however_they_were_saved(monkeypatch, form, unit):
    cells = [f"{x / 1000:.3f}" if unit == "s" else f"{x:.0f}" for x in RR_MS]
    found = read(save(monkeypatch, form, [("RR", unit, cells)]))
    assert_same(found, {"beats": np.r_[0, np.cumsum(RR_MS)] / 1000}, 0)


@given(forms)
def test_a_ctg_reads_the_same_however_it_was_saved(monkeypatch, form):
    columns = [("FHR", "bpm", [f"{x:g}" for x in FHR]), ("TOCO", None, [f"{x:g}" for x in TOCO])]
    recording = opened(save(monkeypatch, form, columns, np.arange(len(FHR)) / 4))
    assert recording.channels[0].rate_hz == 4
    assert_same(signals(recording), {"FHR": FHR, "TOCO": TOCO}, 0)


def test_an_untidy_table_gives_the_clean_one_s_events(monkeypatch):
    clean = analyze(plain("rr_ms\n" + "\n".join(map(str, RR_MS))), only="beats", strict=True)
    untidy = "Pulse belt;\r\n\r\nNo;RR interval [s]\r\n" + "".join(f"{k};{x / 1000}\r\n" for k, x in enumerate(RR_MS))
    Path("table.csv").write_bytes(untidy.replace(".", ",").encode("utf-16"))
    assert len(clean) > 120 and analyze("table.csv", only="beats", strict=True) == clean


@pytest.mark.parametrize("rate_hz", [100, 128, 130, 249.89, 360, 500, 512, 720, 977, 1000, 1024, 2000])
@pytest.mark.parametrize("spelling", ["{:.3f}", "{:.7f}"])
def test_rounded_stamps_give_the_true_rate_and_no_gap(rate_hz, spelling):
    values = np.tile(ECG, 5)
    recording = opened(ecg_table(np.arange(len(values)) / rate_hz, values=values, spelling=spelling))
    assert recording.channels[0].rate_hz == pytest.approx(rate_hz, abs=0 if rate_hz % 1 == 0 else 0.12)
    assert_same(signals(recording), {"II": values})


@pytest.mark.parametrize("packet", [13, 73, 130])
def test_rows_that_share_their_packet_s_stamp_follow_each_other(packet):
    recording = opened(ecg_table((np.arange(len(ECG)) + 5) // packet * packet / 130))
    assert recording.channels[0].rate_hz == 130
    assert_same(signals(recording), {"II": ECG})


@given(st.integers(5, 1400), st.integers(1, 90), st.integers(0, 1400))
def test_missing_rows_stay_a_gap_and_a_repeated_row_counts_once(first, count, repeated):
    rows = np.delete(np.arange(len(ECG)), slice(first, first + count))
    rows = np.insert(rows, repeated, rows[repeated])
    expected = ECG.copy()
    expected[first : first + count] = np.nan
    assert_same(read(ecg_table(rows / 250, values=ECG[rows])), {"II": expected})


def test_empty_cells_are_missing_samples():
    values = [*ECG[:100], "", "NaN", "#N/A", *ECG[103:]]
    found = read(ecg_table(np.arange(len(ECG)) / 250, values=values))["II"]
    assert np.flatnonzero(np.isnan(found)).tolist() == [100, 101, 102] and len(found) == len(ECG)


@given(st.integers(0, 999), st.sampled_from([2000, 2**19]))
def test_uneven_repeated_and_backward_fetal_stamps_move_no_sample(monkeypatch, seed, block):
    monkeypatch.setattr("devices.files.text._BLOCK", block)
    generator = np.random.default_rng(seed)
    times_s = np.arange(len(FHR)) / 4 + generator.uniform(-0.09, 0.09, len(FHR))
    repeated, backward = generator.integers(15, len(FHR) - 15, (2, 8))
    times_s[repeated], times_s[backward] = times_s[repeated - 1], times_s[backward] - 3
    recording = opened(fetal_table(times_s))
    assert [channel.name for channel in recording.channels] == ["HR1", "HRM", "TOCO"]
    assert "'HR2', 'HR3'" in " ".join(recording.notes)
    np.testing.assert_array_equal(signals(recording)["HR1"], FHR)


def test_a_fetal_gap_keeps_its_length_and_rows_sent_twice_count_once():
    rows = np.r_[0:100, 220:400, 388:600]
    expected = np.where(np.isin(np.arange(600), rows), FHR, np.nan)
    np.testing.assert_array_equal(read(fetal_table(rows / 4, FHR[rows]))["HR1"], expected)


def test_fetal_stamps_in_whole_seconds_and_a_clock_set_back_lose_nothing():
    np.testing.assert_array_equal(read(fetal_table(np.arange(600) / 4, timespec="seconds"))["HR1"], FHR)
    recording = opened(fetal_table(np.arange(600) / 4 - 3600 * (np.arange(600) >= 300)))
    np.testing.assert_array_equal(signals(recording)["HR1"], FHR)
    assert "set back" in " ".join(recording.notes)


@pytest.mark.parametrize("rate_hz", [3.3, 3.95, 4.1])
def test_a_fetal_monitor_off_4_hz_keeps_its_time(rate_hz):
    found = read(fetal_table(np.arange(600) / rate_hz, 100 + np.arange(600) / 10))["HR1"]
    np.testing.assert_allclose((found - 100) * 10 / rate_hz, np.arange(len(found)) / 4, atol=0.6)


def test_stamps_in_whole_minutes_and_one_wild_stamp_make_no_gap():
    np.testing.assert_array_equal(read(fetal_table(40 + np.arange(600) / 4, timespec="minutes"))["HR1"], FHR)
    np.testing.assert_array_equal(read(fetal_table(np.arange(600) / 4 - 1.5e9 * (np.arange(600) == 50)))["HR1"], FHR)


def test_a_comma_in_bare_numbers_is_a_decimal_mark_only_where_it_must_be():
    assert_same(
        read(plain("\n".join(f"{x:.3f}" for x in ECG).replace(".", ",")), rate_hz=250, unit="mV"), {"ECG1": ECG}
    )
    with pytest.raises(InputError, match="one number or two"):
        opened(plain("512,498\n515,501\n" * 200), rate_hz=250, unit="uncalibrated")


def test_a_date_that_may_be_either_gives_no_start_but_the_right_times():
    moments = [datetime(2024, 2, 1, 23, 59) + timedelta(seconds=k / 4) for k in range(200)]
    recording = opened(plain("Date;Time;FHR\n" + "".join(f"{m:%d/%m/%Y;%H:%M:%S.%f};140\n" for m in moments)))
    assert recording.start is None and recording.duration_s == 50 and "day from month" in recording.notes[-1]


def test_thousands_are_not_taken_for_decimals():
    for mark in ",.' ":
        found = read(plain(f'rr_ms;note\n987;a\n"1{mark}012";b\n990;c\n'))["beats"]
        assert found.tolist() == [0, 0.987, 1.999, 2.989]


@given(st.sampled_from([60, 500, 2**19]), st.sampled_from([0, 2**17]), st.sampled_from([0.0005, 0.8, 600.0]))
def test_a_table_of_beats_is_the_same_in_any_pieces(monkeypatch, block, kept, step_s):
    monkeypatch.setattr("devices.files.text._BLOCK", block)
    monkeypatch.setattr("devices.files.tables.spool._KEPT_BYTES", kept)
    times_s, labels = np.cumsum([1.0, 1.0, step_s] * 30).round(4), "NNV" * 30
    path = plain("beat_s,label\n" + "".join(f"{t},{label}\n" for t, label in zip(times_s, labels, strict=True)))
    assert_same(read(path), {"beats": times_s}, 0)
    reference = analyze(Beats(times_s, labels=labels, name="table"), only="beats", strict=True)
    assert analyze(path, only="beats", strict=True) == reference


def test_a_dropout_between_stamped_intervals_is_a_gap():
    rows = [f"10:00:{t:02d}.000;1000" for t in (1, 2, 3, 30, 31)]
    assert read(plain("\n".join(["Phone timestamp;RR-interval [ms]", *rows])))["beats"].tolist() == [
        0,
        1,
        2,
        3,
        29,
        30,
        31,
    ]


def test_what_the_file_leaves_open_is_given_by_options_or_its_titles():
    bare = "\n".join(map(str, ECG))
    assert_same(read(plain(bare), rate_hz=250, unit="mV"), {"ECG1": ECG})
    assert opened(plain(f"Sampling rate: 250 Hz\nUnit: mV\nECG\n{bare}")).duration_s == 6
    assert opened(plain(f"ECG\n{bare}"), rate_hz=250, unit="uncalibrated").channels[0].unit == "uncalibrated"
    assert_same(read(ecg_table(np.arange(1500) / 250, "Time (s),Voltage (V)", ECG / 1000)), {"Voltage": ECG})
    assert len(read(plain("Subject 12\n2020-01-01\n812\n790\n"))["beats"]) == 3
    assert "in ms" in opened(plain("812\n790\n805\n", "list.txt")).notes[0]
    assert_same(read(ecg_table(np.arange(1500) / 250, values=ECG * 1000), unit="uV"), {"II": ECG})


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: plain("ECG (mV)\n" + "\n".join(map(str, ECG))), "give --rate"),
        (lambda: ecg_table(np.arange(1500) / 250, "time_s,II"), "give --unit"),
        (lambda: ecg_table(range(1500), "time,II_mV"), "sample numbers; give --rate"),
        (lambda: ecg_table(np.arange(1500) / 10), "100 to 2000"),
        (lambda: ecg_table(np.arange(1500)[::-1] / 250), "runs backwards"),
        (lambda: ecg_table(np.r_[0:700, 0:800] / 250), "goes back .* at line 702"),
        (lambda: ecg_table(np.r_[np.arange(750) / 250, 3 + np.arange(750) / 500]), "no steady rate"),
        (lambda: ecg_table(np.r_[np.arange(1499) / 250, 1e12]), "limit is 366 days"),
        (lambda: ecg_table(np.arange(1500) / 250, values=ECG * 1000), "no ECG does"),
        (lambda: ecg_table(np.arange(1500) / 250, values=ECG / 1000), "no ECG does"),
        (lambda: ecg_table(np.arange(1500) / 250, values=[*ECG[:9], "0,5", *ECG]), "line 11 has 3 cells"),
        (lambda: ecg_table(np.arange(1500) / 250, values=[*ECG[:9], "off", *ECG]), "line 11 has 'off'"),
        (lambda: fetal_table(np.arange(600) / 4, FHR * 100), "no heart rate"),
        (lambda: fetal_table(np.arange(600) / 4, FHR * 0), "only zeros"),
        (lambda: plain("72\n75\n71\n"), "do not pass for RR"),
        (lambda: plain("\n".join(f"{512 + 200 * x:.0f}" for x in ECG)), "--rate and --unit"),
        (lambda: plain("\n".join(map(str, np.arange(1, 900) * 0.8))), "beat_s"),
        (lambda: plain("rr_s\n" + "800\n" * 9), "true unit"),
        (lambda: plain("rr_ms\n800\n-5\n"), "line 3 has an interval of -5"),
        (lambda: plain("rr_ms\n#DIV/0!\n800\n"), "line 2"),
        (lambda: plain("beat_s\n1\n3\n2\n"), "line 4"),
        (lambda: plain("rr_ms\n"), "no rows"),
        (lambda: ecg_table(np.arange(1500) / 250, "time_s,EEG Cz (uV)"), "no ECG"),
        (lambda: plain("a,b\n1,2\n"), "columns: 1 'a', 2 'b'.* --channel a=II"),
        (lambda: plain("1,2,3\n4,5,6\n"), "no names"),
        (lambda: plain("0.1," * 20_000), "line 1 is longer than the limit"),
        (lambda: plain("ECG_mV," * 600 + "\n" + "1," * 600), "limit is 512"),
        (lambda: plain("PK\x03\x04"), "spreadsheet"),
        (lambda: plain("\n\n"), "empty"),
    ],
)
def test_what_cannot_be_read_for_sure_is_refused_with_its_cause(make, message):
    with pytest.raises(InputError, match=message):
        opened(make())


def test_public_exports_that_mislead_are_refused_until_explained(data):
    folder = data / "formats" / "ctg-csv"
    with pytest.raises(InputError, match=r"'seconds' .* sample numbers; give --rate"):
        opened(folder / "1001.csv")
    with pytest.raises(InputError, match="no names"):
        opened(folder / "1001.txt")
    recording = opened(folder / "1001.csv", rate_hz=4)
    assert recording.duration_s == 4800 and signals(recording)["FHR"][:3].tolist() == [150.5, 150.5, 151]


@given(damages, st.sampled_from(range(4)))
@example([(1.0, False, "insert", b"1e308")], 0)
def test_damage_gives_a_result_or_a_message(changes, kind):
    makers = [
        lambda: ecg_table(np.arange(60) / 250),
        lambda: fetal_table(np.arange(40) / 4, FHR[:40]),
        lambda: plain("\n".join(map(str, RR_MS))),
        lambda: plain("beat_s,label\n" + "".join(f"{k},N\n" for k in range(40))),
    ]
    path = Path(makers[kind]())
    path.write_bytes(damaged(path.read_bytes(), changes))
    reads_or_refuses(path)


@pytest.mark.parametrize("above", ["Ward 3 report,\n", "sep=,\n", "```csv\n"])
def test_a_title_is_no_header_and_a_total_is_no_row(above):
    rows = "".join(f"{t / 1000:.3f},{x:.0f}\n" for t, x in zip(np.cumsum(RR_MS), RR_MS, strict=True))
    assert_same(read(plain(f"{above}{rows}Total,{RR_MS.sum()}\n```\n")), {"beats": np.r_[0, np.cumsum(RR_MS)] / 1000})
