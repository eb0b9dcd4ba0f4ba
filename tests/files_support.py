"""Helpers for the tests of files, recordings and exports."""

import contextlib
import itertools
import warnings
from pathlib import Path

import numpy as np
from hypothesis import strategies as st

from devices.files import open_file
from dsp import BeatTimes, InputError
from dsp.blocks import samples_before
from monitor.config.sources import checked_options
from simulators import simulate


def opened(path, *, format=None, rate_hz=None, unit=None, channels=None, start=None):
    return open_file(Path(path), checked_options(format, rate_hz, unit, channels, start))


def plain(text, name="table.csv"):
    Path(name).write_text(text, "utf-8")
    return name


def ecg_mv(seconds=6, name="sinus"):
    """A synthetic lead at 250 Hz, in whole microvolts."""
    batches = itertools.islice(simulate(name).batches(1.0), seconds)
    return np.concatenate([batch.blocks[0].samples[:, 0] for batch in batches])[: 250 * seconds].round(3)


def intervals(recording):
    """The intervals in ms, and the places among them before which a gap lies."""
    blocks = [block for batch in recording.read() for block in batch.blocks]
    gaps = np.concatenate([np.zeros(len(b.times_s), bool) if b.gaps is None else b.gaps for b in blocks])[1:]
    steps_ms = 1000 * np.diff(np.concatenate([block.times_s for block in blocks]))
    return steps_ms[~gaps].round(3), (np.flatnonzero(gaps) - np.arange(gaps.sum())).tolist()


def signals(recording):
    """Each channel's samples, or the beat times, checked against what sources promise."""
    pieces, counts, now_s = {c.name: [] for c in recording.channels}, dict.fromkeys(recording.channels, 0), 0.0
    for batch in recording.read():
        assert batch.end_s >= now_s
        now_s = batch.end_s
        for block in batch.blocks:
            if isinstance(block, BeatTimes):
                pieces["beats"].append(block.times_s)
                continue
            assert block.samples.dtype == np.float64 and not np.isinf(block.samples).any()
            for channel, x in zip(block.channels, block.samples.T, strict=True):
                assert block.start == counts[channel]
                counts[channel] += len(x)
                assert counts[channel] >= samples_before(now_s, channel.rate_hz)
                pieces[channel.name].append(x)
    return {name: np.concatenate(x) for name, x in pieces.items()}


def read(path, **options):
    return signals(opened(path, **options))


def assert_same(found, expected, tolerance=1e-9):
    assert list(found) == list(expected)
    for name in expected:
        np.testing.assert_allclose(found[name], expected[name], rtol=0, atol=tolerance, err_msg=name)


_SPLINTERS = [b"", b"0", b"9", b"-", b" ", b"\n", b",", b".", b"e", b"\0", b"\xff", b'"', b"x", b"999999999", b"1e308"]
# Places are shares of a length, and half of them fall near the start, where headers are.
damages = st.lists(
    st.tuples(st.floats(0, 1), st.booleans(), st.sampled_from(["put", "insert", "cut"]), st.sampled_from(_SPLINTERS)),
    min_size=1,
    max_size=4,
)


def damaged(data, changes, head=800):
    for share, near_start, how, splinter in changes:
        k = int(share * (min(head, len(data)) if near_start else len(data)))
        rest = {"put": data[k + max(len(splinter), 1) :], "insert": data[k:], "cut": b""}[how]
        data = data[:k] + splinter + rest
    return data


def reads_or_refuses(path, **options):
    """Anything but an InputError, even a warning, fails the test."""
    with warnings.catch_warnings(action="error"), contextlib.suppress(InputError):
        recording = opened(path, **options)
        if recording.duration_s < 86400:
            signals(recording)
