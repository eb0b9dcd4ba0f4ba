"""What holds for every decoder, whatever the bytes."""

import functools
import itertools
import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from wired import DEVICES, decoded, frames_of, signal_for

from devices.protocols import make_decoder

every_device = pytest.mark.parametrize("device", DEVICES)
FRAMES = 200
# The beginnings of frames, which plain random bytes would hardly ever hold.
LURES = [b"\x10\x02C", b"\x10\x03", b"\x10", b"\xa0", b"\xc0", b"\xa5\x5a\x02", b"\x55\xaa\x0a\x01", b"\n", b"!", b"1,"]
junk = st.lists(st.binary(max_size=40) | st.sampled_from(LURES), max_size=6).map(b"".join)


@functools.cache
def stream(device):
    frames, settings = frames_of(device, signal_for(device, FRAMES), FRAMES if device == "series50" else 1)
    frames = [b"\n" * (device == "lines") + frames[0], *frames[1:FRAMES]]
    return frames, settings, decoded(device, b"".join(frames), **settings)[0]


def pieces(data, sizes):
    edges = [0, *itertools.takewhile(lambda edge: edge < len(data), itertools.accumulate(itertools.cycle(sizes)))]
    return [data[start:end] for start, end in zip(edges, [*edges[1:], None], strict=True)]


@every_device
@given(
    sizes=st.lists(st.integers(1, 300), min_size=1, max_size=8),
    damage=st.lists(st.tuples(st.floats(0, 1), st.integers(0, 40), junk), max_size=5),
)
def test_any_split_gives_the_same_samples_and_findings(device, sizes, damage):
    frames, settings, _ = stream(device)
    data = b"".join(frames[:60])
    for share, cut, inserted in damage:
        at = int(share * len(data))
        data = data[:at] + inserted + data[at + cut :]
    whole, split = decoded(device, data, **settings), decoded(device, *pieces(data, sizes), **settings)
    assert_array_equal(split[0], whole[0])
    assert split[1] == whole[1]


@every_device
def test_junk_never_raises_or_piles_up_and_the_signal_after_it_is_read(device):
    frames, settings, clean = stream(device)
    random, decoder = np.random.default_rng(0), make_decoder(device, **settings)
    empty = len(pickle.dumps(decoder))
    lures = b"".join(LURES[k] for k in random.integers(len(LURES), size=5000))
    for data in (random.bytes(300_000), lures, *(lure * 3000 for lure in LURES), bytes(50_000), b"7" * 50_000):
        for piece in pieces(data, [4096, 1, 777]):
            decoder.feed(piece)
        assert len(pickle.dumps(decoder)) < empty + 2000
    rows = np.concatenate([run.samples for run in decoder.feed(b"".join(frames)) if hasattr(run, "samples")])
    assert_array_equal(rows[-len(clean) + 4 :], clean[4:])


@pytest.mark.parametrize("device", ["series50", "bitalino", "olimex-p2", "berrymed"])
def test_random_bytes_are_not_taken_for_samples(device):
    assert not len(decoded(device, np.random.default_rng(1).bytes(300_000))[0])


@every_device
@given(hits=st.lists(st.tuples(st.integers(1, 18), st.floats(0, 0.999), st.integers(0, 7)), unique_by=lambda h: h[0]))
def test_a_flipped_bit_costs_only_its_frame(device, hits):
    frames, settings, clean = stream(device)
    frames, size = list(frames), len(clean) // FRAMES
    spared = np.ones(len(clean), bool)
    for tenth, share, bit in hits:
        frame = bytearray(frames[10 * tenth])
        frame[int(share * (len(frame) - 2 * (device == "lines")))] ^= 1 << bit
        if device == "lines" and len(frame.splitlines()) > 1:
            continue
        frames[10 * tenth] = bytes(frame)
        spared[10 * tenth * size :][:size] = False
    samples, _ = decoded(device, b"".join(frames), **settings)
    assert len(samples) == len(clean)
    assert_array_equal(samples[spared], clean[spared])
    if device in ("series50", "bitalino", "berrymed"):  # the others have no check on their samples
        assert np.isnan(samples[~spared]).all()


@pytest.mark.parametrize("device", ["cyton", "bitalino", "olimex-p2"])
@given(start=st.integers(10, 150), frames_lost=st.integers(1, 14))
def test_the_counter_sizes_a_gap(device, start, frames_lost):
    frames, settings, clean = stream(device)
    expected = clean.copy()
    expected[start : start + frames_lost] = np.nan
    samples, _ = decoded(device, b"".join(frames[:start] + frames[start + frames_lost :]), **settings)
    assert_array_equal(samples, expected)


@pytest.mark.parametrize("device", ["series50", "cyton", "bitalino", "olimex-p2", "berrymed"])
@given(at=st.integers(10, 150), share=st.floats(0.1, 0.9))
def test_a_lost_byte_costs_only_its_frame(device, at, share):
    frames, settings, clean = stream(device)
    k, size = int(share * len(frames[at])), len(clean) // FRAMES
    data = b"".join([*frames[:at], frames[at][:k], frames[at][k + 1 :], *frames[at + 1 :]])
    samples, frame = decoded(device, data, **settings)[0], slice(at * size, (at + 1) * size)
    assert_array_equal(np.delete(samples, frame, 0), np.delete(clean, frame, 0))
