"""RR intervals as straps, phones and programs write them."""

from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import resample_poly

from dsp import InputError
from files_support import ecg_mv, intervals, opened, plain
from monitor import analyze
from support import beats, bedside

EPOCH_S = 1710406800


def heart(seed=0, count=400, mean_ms=820):
    generator = np.random.default_rng(seed)
    waves = 0.04 * np.sin(np.arange(count) / 9) + generator.normal(0, 0.02, count)
    return np.round(mean_ms * (1 + waves))


def stamped(stamps_s, rr, header="Timestamp,RR"):
    return plain(
        f"{header}\n" + "".join(f"{1000 * (EPOCH_S + t):.0f},{x:.0f}\n" for t, x in zip(stamps_s, rr, strict=True))
    )


def packets(rr_ms):
    seconds = np.ceil(np.cumsum(rr_ms) / 1000)
    return [
        (f"10:{s // 60:02d}:{s % 60:02d}", rr_ms[seconds == s].astype(int).tolist())
        for s in range(1, int(seconds[-1]) + 1)
    ]


STAMPS = {
    "exact": lambda ends_s, rr_s, generator: ends_s,
    "at the start": lambda ends_s, rr_s, generator: ends_s - rr_s,
    "on arrival": lambda ends_s, rr_s, generator: ends_s + generator.uniform(0, 0.08, len(ends_s)),
    "each second": lambda ends_s, rr_s, generator: np.ceil(ends_s),
    "each second, late": lambda ends_s, rr_s, generator: (
        (s := np.ceil(ends_s)) + generator.uniform(0, 0.1, 9999)[s.astype(int)]
    ),
    "late by up to a second": lambda ends_s, rr_s, generator: np.maximum.accumulate(
        ends_s + generator.uniform(0, 1, len(ends_s))
    ),
}


@pytest.mark.parametrize("style", STAMPS)
@given(st.integers(0, 999), st.sampled_from([520, 820, 1000, 1300]), st.sampled_from([1500, 2**19]))
def test_late_stamps_alone_make_no_gap(monkeypatch, style, seed, mean_ms, block):
    monkeypatch.setattr("devices.files.text._BLOCK", block)
    rr_ms = heart(seed, 600, mean_ms)
    stamps_s = STAMPS[style](np.cumsum(rr_ms) / 1000, rr_ms / 1000, np.random.default_rng(seed))
    found_ms, gaps = intervals(opened(stamped(stamps_s, rr_ms)))
    assert gaps == [] and found_ms.tolist() == rr_ms.tolist()


@pytest.mark.parametrize("style", STAMPS)
@given(st.integers(0, 999), st.integers(40, 360), st.sampled_from([1, 2, 3, 70]), st.sampled_from([1500, 2**19]))
def test_no_difference_spans_even_one_missing_interval(monkeypatch, style, seed, first, count, block):
    monkeypatch.setattr("devices.files.text._BLOCK", block)
    rr_ms = heart(seed, 500)
    stamps_s = STAMPS[style](np.cumsum(rr_ms) / 1000, rr_ms / 1000, np.random.default_rng(seed))
    kept = np.r_[0:first, first + count : 500]
    recording = opened(stamped(stamps_s[kept], rr_ms[kept]))
    found_ms, gaps = intervals(recording)
    assert found_ms.tolist() == rr_ms[kept].tolist()
    assert first in gaps and max(gaps) - min(gaps) <= 14
    assert recording.duration_s == pytest.approx(rr_ms.sum() / 1000, abs=0.4)


def test_a_phone_that_stalls_or_one_wild_stamp_makes_no_gap():
    rr_ms = heart()
    stamps_s = np.ceil(np.cumsum(rr_ms) / 1000)
    stamps_s[100:106], stamps_s[200], stamps_s[300] = stamps_s[106], -1e6, 1e6
    assert intervals(opened(stamped(stamps_s, rr_ms)))[1] == []


def test_a_short_hole_is_neither_an_interval_nor_a_pause_even_after_an_export():
    rr_ms = heart()
    kept = np.r_[0:100, 104:400]
    path = stamped(np.cumsum(rr_ms)[kept] / 1000, rr_ms[kept])
    assert bedside("export", path, "--only", "beats", "--out", "out").returncode == 0
    assert bedside("run", path, "--speed", 1000, "--no-web", "--only", "beats", "--record", "kept").returncode == 0
    for source in (path, "out/table-beats.csv", *Path("kept").glob("*.bedside")):
        events = analyze(source, only="rhythm", block_s=7, strict=True)
        assert [beat.rr_ms for beat in beats(events)] == [None, *rr_ms[:100], None, *rr_ms[104:]]
        assert [event.code for event in events if event.type == "alarm"] == []


@pytest.mark.parametrize(
    ("header", "spell"),
    [
        ("Time,HR,RR (ms)", lambda x: " ".join(map(str, x))),
        ("Time,HR,RR (ms)", lambda x: ";".join(map(str, x))),
        ("Time,HR,RR (ms)", lambda x: "|".join(map(str, x))),
        ("Time,HR,RR (ms)", lambda x: f'"{x}"'),
        ("Time,HR,RR (ms)", lambda x: '"' + ",".join(map(str, x)) + '"'),
        ("Time,HR,RR (ms)", lambda x: ",".join(map(str, x))),
        ("Time,HR,RR (ms),,", lambda x: ",".join(map(str, x))),
        ("Time,HR,RR (s)", lambda x: " ".join(str(ms / 1000) for ms in x)),
        ("Time,HR,RR1,RR2,RR3", lambda x: ",".join(map(str, [*x, 0, 0, 0][:3]))),
        ("Time,HR,rr_1,rr_2,rr_3", lambda x: ",".join(map(str, [*x, "", "", ""][:3]))),
    ],
)
@pytest.mark.parametrize("mean_ms", [480, 820, 1100])
def test_all_intervals_of_a_packet_count_in_their_order(header, spell, mean_ms):
    rr_ms = heart(1, 200, mean_ms)
    found_ms, gaps = intervals(
        opened(plain(f"{header}\n" + "".join(f"{t},70,{spell(x)}\n" for t, x in packets(rr_ms))))
    )
    assert gaps == [] and found_ms.tolist() == rr_ms.tolist()


@pytest.mark.parametrize("mark", [",", " ", ";", "\t"])
def test_lines_of_bare_intervals_count_in_their_order(mark):
    rr_ms = heart(2, 700)
    for lines in ([rr_ms.astype(int).tolist()], [x for _, x in packets(rr_ms)]):
        path = plain("".join(mark.join(map(str, x)) + "\n" for x in lines))
        assert intervals(opened(path))[0].tolist() == rr_ms.tolist()


def test_decimal_commas_are_not_taken_for_lists():
    rr_ms = heart() + np.random.default_rng(0).integers(0, 1000, 400) / 1000
    found_ms = intervals(opened(plain("RR (ms)\n" + "".join(f"{x:.3f}\n" for x in rr_ms).replace(".", ","))))[0]
    np.testing.assert_allclose(found_ms, rr_ms)


def test_two_full_columns_of_intervals_are_asked_about():
    path = plain("RR1,RR2\n800,810\n820,830\n")
    with pytest.raises(InputError, match="--channel 1=rr_ms --channel 2=rr_ms"):
        opened(path)
    assert intervals(opened(path, channels="2=rr_ms"))[0].tolist() == [810, 830]
    assert intervals(opened(path, channels=["1=rr_ms", "2=rr_ms"]))[0].tolist() == [800, 810, 820, 830]


@pytest.mark.parametrize("header", ["RR [1/1024 s]", "RR (1/1024)", "rr_1024", "RR interval (1024ths of a second)"])
def test_1024ths_of_a_second_are_known_by_the_heading_or_the_flag(header):
    assert intervals(opened(plain(f"{header}\n1024\n768\n")))[0].tolist() == [1000, 750]
    assert intervals(opened(plain("1024\n768\n"), unit="1/1024s"))[0].tolist() == [1000, 750]


@pytest.mark.parametrize("style", STAMPS)
def test_stamps_show_1024ths_of_a_second_even_beside_a_gap(style):
    rr_ms, kept = heart(), np.r_[0:150, 200:400]
    stamps_s = STAMPS[style](np.cumsum(rr_ms) / 1000, rr_ms / 1000, np.random.default_rng(0))
    found_ms, gaps = intervals(opened(stamped(stamps_s[kept], 1.024 * rr_ms[kept])))
    np.testing.assert_allclose(found_ms, rr_ms[kept], atol=0.5)
    assert gaps == [150]


def test_intervals_that_a_logger_repeats_each_second_are_refused_with_a_way_out():
    rr_ms = heart(mean_ms=1300)
    path = stamped(np.arange(400), rr_ms[np.searchsorted(np.cumsum(rr_ms) / 1000, np.arange(400))])
    with pytest.raises(InputError, match="--channel 1=none"):
        opened(path)
    assert len(intervals(opened(path, channels="1=none"))[0]) == 400


def test_zeros_are_filler_and_a_missing_value_in_a_list_is_a_gap():
    found_ms, gaps = intervals(opened(plain("0\n800\n810\n0\n820\nNaN\n830\n0\n")))
    assert (found_ms.tolist(), gaps) == ([800, 810, 820, 830], [3])


@pytest.mark.parametrize(("time_ms", "own_ms"), [(1000, 1000), (1000, 1), (1, 1)])
def test_intervals_beside_their_times_need_no_header(time_ms, own_ms):
    rr_ms = heart()
    path = plain("".join(f"{t / time_ms:.10g}\t{x / own_ms:g}\n" for t, x in zip(np.cumsum(rr_ms), rr_ms, strict=True)))
    assert intervals(opened(path))[0].tolist() == rr_ms.tolist()


def test_an_optical_sensor_s_packets_of_five_seconds_follow_each_other():
    rr_ms = heart()
    stamps_s = 5 * np.ceil(np.cumsum(rr_ms) / 5000) + np.arange(400) / 1e4
    lines = [
        f"2024-03-14T09:{t // 60:02.0f}:{t % 60:06.3f};{x:.0f};10;0;1;1;74"
        for t, x in zip(stamps_s, rr_ms, strict=True)
    ]
    header = "Phone Data RX timestamp;PP-interval [ms];error estimate [ms];blocker;contact;contact;hr [bpm]"
    lost = np.flatnonzero(stamps_s // 5 == 20)
    found_ms, gaps = intervals(opened(plain("\n".join([header, *np.delete(lines, lost)]))))
    assert found_ms.tolist() == np.delete(rr_ms, lost).tolist() and gaps == [lost[0]]


@pytest.mark.parametrize("name", ["sinus", "afib", "flat"])
@pytest.mark.parametrize("rate_hz", [100, 250, 1000])
@pytest.mark.parametrize("hum_mv", [0, 0.3])
def test_a_converter_s_counts_are_not_taken_for_intervals(name, rate_hz, hum_mv):
    x = np.zeros(20 * rate_hz) if name == "flat" else resample_poly(ecg_mv(120, name)[-5000:], rate_hz, 250)
    x = (
        x
        + hum_mv * np.sin(2 * np.pi * 60 * np.arange(len(x)) / rate_hz)
        + np.random.default_rng(0).normal(0, 0.02, len(x))
    )
    for middle in (340, 512, 2048) if name == "flat" else (340, 512, 800, 2048):
        with pytest.raises(InputError, match="--rate and --unit"):
            opened(plain("".join(f"{middle + 200 * value:.0f}\n" for value in x)))


def test_real_intervals_are_not_taken_for_counts(data):
    refused = []
    for path in (paths := sorted((data / "mitdb").glob("*.atr"))):
        try:
            opened(plain("".join(f"{x:.0f}\n" for x in intervals(opened(path))[0])))
        except InputError:
            refused.append(path.stem)
    assert len(refused) < 0.05 * len(paths)


@pytest.mark.parametrize("shift", [0, 1])
def test_intervals_beside_beat_times_show_a_hole_and_keep_a_true_pause(shift):
    rr_ms = heart()
    rr_ms[20] = 2500
    rows = np.delete(np.c_[np.cumsum(rr_ms) / 1000, np.roll(rr_ms, -shift)][:-1], [50, 51], axis=0)
    found_ms, gaps = intervals(opened(plain("R-peak time (s),RR\n" + "".join(f"{t:.3f},{x:g}\n" for t, x in rows))))
    assert gaps == [49] and found_ms.max() == 2500


def test_bare_rows_may_have_a_count_before_and_a_class_after():
    rr_ms = heart().astype(int)
    assert intervals(opened(plain("".join(f"{k},{x}\n" for k, x in enumerate(rr_ms))), unit="ms"))[0].tolist() == [
        *rr_ms
    ]
    path = plain("".join(f"{t / 1000}\t{x / 1000}\tN\n" for t, x in zip(np.cumsum(rr_ms), rr_ms, strict=True)))
    assert intervals(opened(path))[0].tolist() == [*rr_ms]
