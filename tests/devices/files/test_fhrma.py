import struct
from datetime import UTC, datetime
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from devices.files import open_file
from devices.source import Options
from dsp.errors import InputError

NAN = np.nan


def write(name, layout, rows, stamp=0, extra=b""):
    Path(name).write_bytes(struct.pack("<I", stamp) + b"".join(struct.pack(layout, *row) for row in rows) + extra)
    return Path(name)


def read(path, **options):
    recording = open_file(path, Options(**options))
    return recording, np.concatenate([batch.blocks[0].samples for batch in recording.read()])


def test_fhr_merges_its_channels_and_zero_is_missing():
    recording, x = read(write("a.fhr", "<HHBB", [(561, 0, 41, 0), (0, 0, 0, 0), (0, 520, 200, 0)], 1_600_000_000))
    assert [channel.name for channel in recording.channels] == ["FHR", "TOCO"]
    np.testing.assert_array_equal(x, [[140.25, 20.5], [NAN, 0], [130, 100]])
    assert recording.start == datetime(2020, 9, 13, 12, 26, 40, tzinfo=UTC)
    assert "fhrma-twins" in recording.notes[0]


def test_fhrm_as_twins_with_the_mothers_rate():
    path = write("a.FHRM", "<HHHBB", [(560, 600, 330, 20, 21), (560, 0, 0, 22, 1)])
    recording, x = read(path, format="fhrma-twins")
    assert [channel.name for channel in recording.channels] == ["FHR1", "FHR2", "MHR", "TOCO"]
    np.testing.assert_array_equal(x, [[140, 150, 82.5, 10], [140, NAN, NAN, 11]])
    assert (recording.start, recording.notes) == (None, [])


def test_a_long_file_that_is_cut_off_gives_all_its_whole_samples():
    recording, x = read(write("a.fhr", "<HHBB", [(400 + k % 300, 0, 9, 0) for k in range(40000)], extra=b"\x01\x02"))
    np.testing.assert_array_equal(x[:, 0], 100 + np.arange(40000) % 300 / 4)
    assert "cut off" in recording.notes[0]


@pytest.mark.parametrize(
    ("content", "options", "words"),
    [
        (b"\0" * 7, {}, "too few"),
        (b"time,FHR\n0,140\n0.25,141\n" * 9, {}, "no FHRMA file"),
        (b"\0" * 4 + struct.pack("<HHHBB", 560, 0, 330, 20, 21) * 50, {}, r"must end in \.fhrm"),
        (b"\0" * 100, {"rate_hz": 2}, "4 Hz"),
    ],
)
def test_bad_files_are_refused_with_their_cause(content, options, words):
    Path("a.fhr").write_bytes(content)
    with pytest.raises(InputError, match=words):
        read(Path("a.fhr"), **options)


@given(st.binary(min_size=1, max_size=200), st.sampled_from(["a.fhr", "a.fhrm"]))
def test_any_bytes_are_read_or_refused(content, name):
    Path(name).write_bytes(content)
    try:
        recording, x = read(Path(name))
    except InputError:
        return
    assert len(x) == 4 * recording.duration_s == (len(content) - 4) // (8 if name.endswith("m") else 6)
