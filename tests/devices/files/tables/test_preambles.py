"""Exports of laboratory systems, monitors and wearables, made from descriptions of their layouts."""

from datetime import UTC, datetime, timedelta
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dsp import InputError
from files_support import (
    assert_same,
    damaged,
    damages,
    ecg_mv,
    intervals,
    opened,
    plain,
    read,
    reads_or_refuses,
    signals,
)

ECG = ecg_mv()
T = np.arange(len(ECG)) / 250
PULSE = np.sin(7 * T).round(3)
START = datetime(2024, 3, 4, 9, tzinfo=UTC)


def rows(form, *columns):
    return "".join(form.format(*row) + "\n" for row in zip(*columns, strict=True))


def labchart(body, titles="Pulse\tECG", ranges="10.000 V\t2.000 mV", more="", after_s=0.0, step="0.004 s"):
    days = 45355.375 + after_s / 86400
    head = f"Interval=\t{step}\nExcelDateTime=\t{days:.16e}\t04/03/2024 09:00:00.0\nTimeFormat=\tStartOfBlock\n"
    return f"{head}DateFormat=\t\nChannelTitle=\t{titles}\nRange=\t{ranges}\n{more}{body}"


def acqknowledge(mark="\t", time="min", counts=True):
    head = "a.acq\nRecording on: 2024-03-04 09:00:00.000\n4 msec/sample\n"
    head += "2 channels\nRSP100C\nVolts\nECG (.5 - 35 Hz)\nmV\n"
    head += f"{time}|" * bool(time) + "CH1|CH2|\n" + ("|" * bool(time) + "1500|1500|\n") * counts
    return (head + rows(("{0:.3g}|" if time else "") + "{1}|{2}|", T / 60, PULSE, ECG)).replace("|", mark)


def vscapture(kept=slice(None)):
    packets = np.arange(len(ECG)) // 64
    stamps = [f"{START + timedelta(seconds=0.256 * int(k)):%d-%m-%Y %H:%M:%S.%f}"[:-3] for k in packets]
    lines = rows("{0},{1},{0},{2},", stamps, 8000 + 2048 * packets, ECG).splitlines(True)
    return "".join(np.array(lines)[kept])


def physiozoo(channels, body):
    listed = "".join(
        f"    - type: {a}\n      name: {b}\n      unit: {c}\n      enable: {d}\n" for a, b, c, d in channels
    )
    return f"---\nMammal: human\nFs: 250\n\nChannels:\n\n{listed}\n---\n\n{body}"


def shimmer():
    names = ["TimestampSync_Unix", "ECG_EMG_Status1", "ECG_LA-RA_24BIT", "ECG_LL-RA_24BIT", "Battery", "ECGtoHR_LL_RA"]
    head = (
        '"sep=\t"\n' + "".join(f"Shimmer_B64E_{name}_CAL\t" for name in names) + "\nms\tno_units\tmV\tmV\tmV\tBPM\t\n"
    )
    return head + rows("{:.12E}\t128\t{}\t{}\t3900\t-1\t", 1000 * (START.timestamp() + T), ECG / 2, ECG)


@pytest.mark.parametrize("form", ["{0:g}\t{1}\t{2}", "{1}\t{2}", "04/03/2024\t{0:g}\t{1}\t{2}\t"])
@pytest.mark.parametrize("mark", ".,")
def test_labchart_is_read_from_the_column_that_its_title_names(form, mark):
    lines = rows(form, T, PULSE, ECG).splitlines()
    for k in (0, 700):
        lines[k] = lines[k].rstrip("\t") + "\t#* dose 2.5 given"
    recording = opened(plain(labchart("\n".join(lines)).replace(".", mark), "a.txt"))
    assert (recording.start, recording.channels[0].rate_hz, recording.writer) == (START, 250, "LabChart")
    assert_same(signals(recording), {"ECG": ECG})


def test_labchart_blocks_keep_their_times_and_their_units():
    first = labchart(rows("{}\t{}", PULSE[:500], ECG[:500]))
    second = labchart(rows("{}\t{}", PULSE[750:], ECG[750:] / 1000), ranges="10.000 V\t2.000 V", after_s=3)
    assert_same(read(plain(first + second)), {"ECG": np.r_[ECG[:500], [np.nan] * 250, ECG[750:]]})
    with pytest.raises(InputError, match="change at line 512; export each block"):
        opened(plain(first + second.replace("0.004 s", "0.002 s")))


def test_labchart_prefers_converted_units_and_asks_among_nameless_channels():
    body = rows("{}\t{}", PULSE, 1000 * ECG)
    assert_same(read(plain(labchart(body, more="UnitName=\t*\t\u00b5V\n"))), {"ECG": ECG})
    assert opened(plain(labchart(body, more="UnitName=\t*\tuV\n", step="2.77778 ms"))).channels[0].rate_hz == 360
    path = plain(labchart(rows("{:g}\t{}\t{}", T, PULSE, ECG), "Channel 1\tChannel 2"))
    with pytest.raises(InputError, match="--channel 'Channel 2=ECG'"):
        opened(path)
    for key in ("Channel 2", "3"):
        assert_same(read(path, channels={key: "II"}), {"II": ECG})


@pytest.mark.parametrize(
    "text", [acqknowledge(), acqknowledge(",", "milliSec"), acqknowledge(time=""), acqknowledge(counts=False)]
)
def test_acqknowledge_goes_by_its_rate_and_not_by_its_rounded_times(text):
    recording = opened(plain(text, "a.txt"))
    assert (recording.start, recording.channels[0].rate_hz) == (START, 250)
    assert_same(signals(recording), {"ECG": ECG})


def test_vscapture_takes_the_lead_from_its_name_and_keeps_a_lost_packet_as_a_gap():
    path = plain(vscapture(np.r_[0:640, 704:1500]), "NOM_ECG_ELEC_POTL_AVFWaveExport.csv")
    with pytest.raises(InputError, match="--unit"):
        opened(path)
    recording = opened(path, unit="mV")
    assert (recording.start, recording.channels[0].rate_hz) == (START, 250)
    assert_same(signals(recording), {"aVF": np.r_[ECG[:640], [np.nan] * 64, ECG[704:]]})
    assert_same(read(plain(vscapture(), "renamed.csv"), unit="mV"), {"ECG1": ECG})
    with pytest.raises(InputError, match="no ECG"):
        opened(plain(vscapture(), "NOM_PLETHWaveExport.csv"), unit="mV")


def test_shimmer_gives_the_leads_of_its_electrodes():
    recording = opened(plain(shimmer()))
    assert (recording.start, recording.channels[0].rate_hz) == (START, 250)
    assert_same(signals(recording), {"I": ECG / 2, "II": ECG})
    older = "Shimmer,Shimmer,Shimmer,Shimmer\nTimestamp,Timestamp,ECG LL-RA,ECG LL-RA\nRAW,CAL,RAW,CAL\n"
    older += "No unit,mSecs,No unit,mVolts*\n" + rows("{:.0f},{:.0f},{:.0f},{}", 32768 * T, 1000 * T, 9000 * ECG, ECG)
    assert_same(read(plain(older)), {"ECG LL-RA": ECG})


@pytest.mark.parametrize(
    ("rate", "unit", "spell"),
    [
        ("512 hercios", "\u00b5V", lambda x: x.replace(".", ",")),
        ("512 \u0433\u0435\u0440\u0446", "\u043c\u043a\u0412", lambda x: f'"{x}"'.replace(".", ",")),
        ("512\u8d6b\u5179", "\u5fae\u4f0f", str),
        ("512 hertsi\u00e4", "\u03bcV", lambda x: x.replace(".", ",").replace("-", "\u2212")),
        ("\u0665\u0661\u0662 \u0647\u0631\u062a\u0632", "\u00b5V", lambda x: x.replace(".", "\u066b")),
    ],
)
def test_an_apple_watch_needs_no_known_word(rate, unit, spell):
    head = f'a,\nb,\nc,2024-03-04 10:00:00 +0100\nd,1.90\ne,"Watch6,2"\nf,{rate}\n\n\ng,h I\ni,{unit}\n\n'
    recording = opened(plain(head + "".join(spell(f"{1000 * x:.3f}") + "\n" for x in ECG)))
    assert (recording.start, recording.channels[0].rate_hz) == (START, 512)
    assert_same(signals(recording), {"I": ECG})


def test_physiozoo_gives_samples_peaks_or_intervals():
    channels = [
        ("time", "t", "second", "yes"),
        ("electrography", "a", "mV", "no"),
        ("electrography", "b", "microvolt", "yes"),
    ]
    assert_same(read(plain(physiozoo(channels, rows("{:.3f} {} {:.0f}", T, PULSE, 1000 * ECG)))), {"ECG": ECG})
    assert read(plain(physiozoo([("peak", "x", "index", "yes")], "25\n225\n450\n")))["beats"].tolist() == [
        0.1,
        0.9,
        1.8,
    ]
    listed = physiozoo([("interval", "x", "millisecond", "yes")], "800\n900\n")
    assert read(plain(listed))["beats"].tolist() == [0, 0.8, 1.7]


def test_public_physiozoo_files_read_as_plain_numpy_reads_them(data):
    ecg, peaks = (data / "formats" / "physiozoo" / f"Dog_example_{name}.txt" for name in ("ecg", "Peaks"))
    assert_same(read(ecg), {"ECG": np.loadtxt(ecg, skiprows=14)}, 0)
    assert_same(read(peaks), {"beats": np.loadtxt(peaks, skiprows=14) / 500})


def test_empatica_leaves_out_doubtful_beats():
    recording = opened(
        plain("1709542800.000000, IBI\n10.8,0.8\n11.7,0.9\n13.3,0.8\n14.05,0.75\n14.85,0.8\n", "IBI.csv")
    )
    assert recording.start == START + timedelta(seconds=10)
    assert (intervals(recording)[0].tolist(), intervals(recording)[1]) == ([800, 900, 800, 750, 800], [2])


def test_a_kubios_report_gives_the_intervals_at_its_end():
    head = "Kubios HRV\n" + "Mean RR (ms):,812.5\n" * 300 + "RR INTERVAL DATA and SPECTRUM ESTIMATES\n,SAMPLE 1\n"
    head += ",RR Data,,FFT spectrum\n,Time,RR interval,Frequency,PSD\n,(s),(s),(Hz),(ms^2/Hz)\n"
    body = ",0.8,0.8,0.0,11.0\n,1.7,0.9,0.1,12.0\n,2.45,0.75,0.2,9.0\n,,,0.3,7.0\n"
    assert intervals(opened(plain(head + body)))[0].tolist() == [800, 900, 750]


@pytest.mark.parametrize("stamped", [False, True])
@pytest.mark.parametrize("off", [slice(0, 300), slice(600, 900), slice(1200, None)])
def test_an_arduino_s_loose_lead_is_missing_signal_of_the_same_length(off, stamped):
    counts = np.round(340 + 200 * ECG)
    counts[off] = np.nan
    form = "10:00:{0:06.3f} -> {1:.0f}" if stamped else "{1:.0f}"
    path = plain(rows(form, T // 0.032 * 0.032, counts).replace("nan", "!"), "putty.log")
    assert_same(read(path, rate_hz=250, unit="uncalibrated"), {"ECG1": counts})
    with pytest.raises(InputError, match=r"--(unit|channel)"):
        opened(path)


SAMPLES = {
    "labchart": labchart(rows("{}\t{}", PULSE[:9], ECG[:9])) * 2,
    "acqknowledge": acqknowledge()[:400],
    "vscapture": vscapture(slice(None, 400, 16)),
    "physiozoo": physiozoo([("peak", "x", "index", "yes")], "25\n225\n450\n"),
    "shimmer": shimmer()[:900],
    "empatica": "1709542800.000000, IBI\n" + rows("{:.1f},0.8", 0.8 * np.r_[1:9, 12:20]),
    "packets": "Time,HR,RR (ms)\n" + rows("10:00:{:02d},70,480 520", range(20)),
}


@pytest.mark.parametrize("name", SAMPLES)
@given(damages, st.sampled_from([{}, {"unit": "mV", "rate_hz": 250}, {"channels": "2=rr_ms"}]))
def test_damage_gives_a_result_or_a_message(name, changes, options):
    Path("a.txt").write_bytes(damaged(SAMPLES[name].encode(), changes, 300))
    reads_or_refuses("a.txt", **options)
