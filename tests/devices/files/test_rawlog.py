"""Raw byte logs, with and without their timing."""

import pytest
from numpy.testing import assert_array_equal
from wired import DEVICES, Received, decoded, frames_of, noise_ctg, noise_ecg, signal_for

from devices.files import open_file
from devices.files.rawlog import RawLog, timing_path
from devices.source import Options
from dsp import InputError
from dsp.blocks import TWELVE_LEADS
from support import bedside


def loaded(path, format, **options):
    recording = open_file(path, Options(format=format, **options))
    return Received(recording.channels, list(recording.read()))


@pytest.mark.parametrize("device", DEVICES)
def test_plain_bytes_are_read_with_settings_after_the_format(device, tmp_path):
    frames, settings = frames_of(device, signal_for(device, 5), 5)
    (tmp_path / "log").write_bytes(b"".join(frames))
    format = f"{device}?{'&'.join(f'{key}={value}' for key, value in settings.items())}"
    assert_array_equal(loaded(tmp_path / "log", format).samples, decoded(device, *frames, **settings)[0])


def test_twelve_columns_are_twelve_leads(tmp_path):
    (tmp_path / "log").write_bytes(b"".join(frames_of("lines", noise_ecg(1, leads=TWELVE_LEADS), 1)[0]))
    channels = loaded(tmp_path / "log", "lines", rate_hz=250, unit="mV").channels
    assert [(channel.name, channel.unit) for channel in channels] == [(lead, "mV") for lead in TWELVE_LEADS]


@pytest.fixture
def timed_log(tmp_path):
    """Ten seconds of a fetal monitor, of which the fifth and sixth never came."""
    with RawLog(tmp_path / "ctg.raw", "series50", {}) as log:
        log.opened(0.0)
        for k, frame in enumerate(frames_of("series50", noise_ctg(10), 10)[0]):
            if k not in (4, 5):
                log.received(k + 1.3, frame)
    return tmp_path / "ctg.raw"


def test_the_timing_file_puts_silence_back(timed_log):
    assert loaded(timed_log, "series50").gaps() == [(16, 8)]
    timing_path(timed_log).unlink()
    assert len(loaded(timed_log, "series50").samples) == 32


@pytest.mark.parametrize(("suffix", "cut", "rows"), [(".timing", 5, 40), (".timing", 30, 40), ("", 20, 36)])
def test_a_log_cut_off_by_a_crash_gives_what_it_holds(timed_log, suffix, cut, rows):
    path = timed_log.with_name(timed_log.name + suffix)
    path.write_bytes(path.read_bytes()[:-cut])
    assert len(loaded(timed_log, "series50").samples) == rows


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (b"2.3000", b"9e99", "damaged at line 4"),
        (b"2.3000", b"nan", "damaged at line 4"),
        (b'"version":1', b'"version":2', "upgrade Bedside"),
        (b"series50", b"cyton", "give --format cyton"),
        (b"{", b"[", "is damaged"),
    ],
)
def test_a_wrong_timing_file_is_named(timed_log, old, new, message):
    timing_path(timed_log).write_bytes(timing_path(timed_log).read_bytes().replace(old, new))
    with pytest.raises(InputError, match=message):
        loaded(timed_log, "series50")


@pytest.mark.parametrize(
    ("format", "rate_hz", "message"),
    [
        ("cyton", None, "holds no cyton samples"),
        ("olimex-p2", None, "give --rate"),
        ("lines", 250, r"2 columns, not 1; name them, as in \?channels=ECG,-"),
    ],
)
def test_bytes_that_cannot_be_read_say_why(tmp_path, format, rate_hz, message):
    (tmp_path / "log").write_text("1,2\n" * 100)
    with pytest.raises(InputError, match=message):
        loaded(tmp_path / "log", format, rate_hz=rate_hz)


def test_analyze_reads_a_raw_log(timed_log):
    result = bedside("analyze", timed_log, "--format", "series50", "--only", "ctg", "--events", "-")
    assert result.returncode == 0 and '"name":"fetal_monitor"' in result.stdout
    assert "2 s of samples are damaged or missing" in result.stderr
