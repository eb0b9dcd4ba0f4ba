"""What holds for the IntelliVue's decoder, whatever the bytes."""

import functools
import pickle

import msgspec
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from intellivue_support import Heard, Patient, link, receiver_for
from numpy.testing import assert_array_equal

from devices.protocols.intellivue.framing import Unframer, frame

LURES = [b"\xc0", b"\xc1", b"\x7d", b"\xc0\x11\x01", b"\xc0\x11\x01\x00\x08\xe1\x00\x00\x02"]
junk = st.lists(st.binary(max_size=40) | st.sampled_from(LURES), max_size=6).map(b"".join)
NAMES = ("ECG1", "ECG2", "PLETH", "ABP", "RESP")


@functools.cache
def stream():
    frames = link(Patient(12), monitor={"alerts": "asystole:3:4,no_pulse:3:2", "split": True}).frames
    return frames, decoded(frames)


def decoded(pieces):
    receiver = receiver_for()
    for piece in pieces:
        receiver.receive(piece, 0.0)
    receiver.flush(0.0)
    return Heard(receiver.timeline.channels, list(receiver.timeline.batches(last=True)), receiver.timeline.counters)


def wave_frames():
    """Those with samples, once all scales have come."""
    frames = stream()[0]
    return [k for k, each in enumerate(frames) if k > 0.6 * len(frames) and len(each) > 250][:-12]


@given(size=st.integers(1, 3000), damage=st.lists(st.tuples(st.floats(0, 1), st.integers(0, 40), junk), max_size=5))
def test_any_split_gives_the_same_samples_findings_and_counts(size, damage):
    data = b"".join(stream()[0])[:16000]
    for share, cut, inserted in damage:
        at = int(share * len(data))
        data = data[:at] + inserted + data[at + cut :]
    whole, split = decoded([data]), decoded([data[k : k + size] for k in range(0, len(data), size)])
    assert (split.findings, split.counters) == (whole.findings, whole.counters) and whole.duration_s > 2
    for name in whole.samples:
        assert_array_equal(split.samples[name], whole.samples[name])


def test_junk_is_no_sample_never_piles_up_and_the_signal_after_it_is_read():
    random, unframer = np.random.default_rng(0), Unframer()
    lures = b"".join(LURES[k] for k in random.integers(len(LURES), size=5000))
    junks = [random.bytes(300_000), lures, *(lure * 3000 for lure in LURES), b"\xc0" + bytes(50_000)]
    for data in junks:
        assert not [message for k in range(0, len(data), 777) for message in unframer.feed(data[k : k + 777])]
        assert len(pickle.dumps(unframer)) < 3500
    frames, clean = stream()
    assert_array_equal(decoded([*junks, *frames]).samples["ECG1"], clean.samples["ECG1"])


@given(place=st.floats(0, 0.999), share=st.floats(0, 0.999), bit=st.none() | st.integers(0, 7))
def test_a_flipped_bit_or_a_lost_byte_costs_only_its_frame_and_the_stamps_size_the_gap(place, share, bit):
    (frames, clean), k = stream(), wave_frames()[int(place * len(wave_frames()))]
    hit, at = bytearray(frames[k]), int(share * len(frames[k]))
    hit[at : at + 1] = [] if bit is None else [hit[at] ^ 1 << bit]
    damaged = decoded([*frames[:k], bytes(hit), *frames[k + 1 :]])
    lost_s = []
    for name in NAMES:
        x, expected = damaged.samples[name], clean.samples[name]
        assert_array_equal(x[np.isfinite(x)], expected[np.isfinite(x)])
        lost_s += [round(end - start, 3) for start, end in damaged.gaps(name) if start > 4]
    assert set(lost_s) == {0.256}


@pytest.mark.parametrize("seed", range(8))
def test_messages_with_a_sound_crc_and_any_content_break_nothing_for_good(seed):
    """The CRC shields the parser from noise, so these are changed before they are framed."""
    random, receiver = np.random.default_rng(seed), receiver_for(1000)
    messages, batches, wall_s = Unframer().feed(b"".join(stream()[0])), [], 0.0
    kinds = list({(len(message), message[:6]): message for message in messages}.values())

    def give(message, step_s):
        nonlocal wall_s
        wall_s += step_s
        receiver.receive(frame(bytes(message)), wall_s)
        receiver.for_log(b"")
        receiver.advance(wall_s)
        receiver.answer(b"", False, wall_s)
        batches.extend(receiver.timeline.batches())

    for _ in range(1500):
        message = bytearray(kinds[random.integers(len(kinds))])
        for at in random.integers(len(message), size=random.integers(1, 5)):
            message[at] = random.choice([0, 1, 0x7F, 0x80, 0xFF, random.integers(256), message[at] ^ 1])
        give(message[: random.integers(1, len(message))] if random.random() < 0.05 else message, 0.05)
    assert receiver.timeline.counters["messages_malformed"] > 100 and len(pickle.dumps(receiver.decoder)) < 50_000
    wall_s += 10
    for message in messages:
        give(message, 12 / len(messages))
    after = Heard(receiver.timeline.channels, [*batches, *receiver.timeline.batches(last=True)])
    assert msgspec.json.encode(after.findings) and after.duration_s < 3 * wall_s
    last_seconds = b"".join(after.samples[name][-2000:].tobytes() for name in ("ECG1", "ECG2", "ECG3"))
    assert stream()[1].samples["ECG1"][2000:2750].tobytes() in last_seconds
    assert all(np.isnan(x[~np.isfinite(x)]).all() for x in after.samples.values())
