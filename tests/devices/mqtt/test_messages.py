"""The sample message, and putting messages in order."""

import json
import struct
from collections import Counter

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from devices.mqtt.message import MAX_BYTES, Message, Shape, decode, to_binary, to_json
from devices.mqtt.order import Order

FIELDS = {"index": 1250, "rate_hz": 250, "channels": ["II", "V1"], "unit": "mV", "scale": 0.001}
BINARY = (
    b"B1\x01\x05" + struct.pack("<IHHff", 1250, 7, 2, 250, 0.001) + b"II,V1" + struct.pack("<4h", 12, -30, -32768, 5)
)
SHAPE = Shape(("II",), 100.0, "mV")


def text(**changes):
    return json.dumps(FIELDS | {"samples": [[12, -30], [None, 5]]} | changes).encode()


@pytest.mark.parametrize(
    "payload",
    [BINARY, text(boot=7, lead_off=["V1"]), text(boot=7, lead_off=["V1"], samples=[12, -30, None, 5], later="field")],
    ids=["binary", "rows", "flat"],
)
def test_every_form_says_the_same(payload):
    message = decode(payload)
    assert (message.shape, message.index, message.boot) == (Shape(("II", "V1"), 250.0, "mV"), 1250, 7)
    assert message.lead_off == (False, True)
    assert_allclose(message.samples, [[0.012, -0.03], [np.nan, 0.005]])
    assert to_binary(message, 0.001) == BINARY
    assert_allclose(decode(to_json(message)).samples, message.samples)


@pytest.mark.parametrize(
    ("payload", "cause"),
    [
        (b"", "truncated"),
        (b"[" * 10_000, "Expected `object`"),
        (text(index=-1), "index"),
        (text(version=2), "version"),
        (text(samples=[]), "whole rows"),
        (text(samples=[1, 2, 3]), "whole rows"),
        (text(samples=[[1, 2], [3]]), "whole rows"),
        (text(samples=[1, 2] * 2501), "at most 10 s"),
        (text(rate_hz=20), "100 to 2000 Hz"),
        (text(channels=["a", "b"], unit=None), "holds no ECG"),
        (text(channels=["II", "V1\n"]), "channels"),
        (text(unit="A"), "unit must be"),
        (text(scale=0), "scale"),
        (text(lead_off=["V2"]), "lead_off"),
        (BINARY[:-1], "length"),
        (BINARY[:10], "buffer"),
        (text() + b" " * MAX_BYTES, "larger than 256 kB"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_message_is_refused_with_its_cause(payload, cause):
    with pytest.raises(ValueError, match=cause):
        decode(payload)


@given(st.sampled_from([BINARY, text()]), st.lists(st.tuples(st.floats(0, 1), st.binary(max_size=3)), max_size=8))
def test_a_damaged_message_is_refused_or_well_formed(payload, damage):
    for share, data in damage:
        at = int(share * len(payload))
        payload = payload[:at] + data + payload[at + 1 :]
    try:
        message = decode(payload)
    except ValueError:
        return
    assert message.samples.shape[1] == len(message.shape.names) and not np.isinf(message.samples).any()


def ordered(arrivals, first=0):
    """Arrivals are a tenth of a second apart: a message's number, or (number, boot). Gives (number, skipped)."""
    order, passed = Order(counters := Counter()), []
    for k, arrival in enumerate(arrivals):
        number, boot = arrival if isinstance(arrival, tuple) else (arrival, 0)
        message = Message(SHAPE, (first + 10 * int(number)) % 2**32, np.full((10, 1), float(number)), (False,), boot)
        passed += order.add(message, k / 10) + order.due(k / 10)
    return [(each.message.samples[0, 0], each.skipped) for each in passed + order.due(1e9)], counters


@given(st.lists(st.sampled_from(["keep", "repeat", "drop", "swap"]), max_size=40), st.sampled_from([0, 2**32 - 55]))
def test_repeats_swaps_and_losses_leave_each_sample_in_its_place(fates, first):
    arrivals = [0]
    for number, fate in enumerate(fates, 1):
        at = len(arrivals) - (fate == "swap" and arrivals[-1] == number - 1 > 0)
        arrivals[at:at] = [number] * {"drop": 0, "repeat": 2}.get(fate, 1)
    passed, counters = ordered(arrivals, first)
    numbers = sorted(set(arrivals))
    assert passed == [(0, None), *zip(numbers[1:], 10 * (np.diff(numbers) - 1), strict=True)]
    assert counters["messages_repeated"] == fates.count("repeat")
    assert counters["messages_missing"] == numbers[-1] + 1 - len(numbers)


def test_a_swap_is_counted_and_messages_for_a_declared_gap_are_late():
    passed, counters = ordered([0, 2, 1, *range(5, 20), 3, 4, 20])
    assert [number for number, _ in passed] == [0, 1, 2, *range(5, 21)]
    assert counters == {"messages_reordered": 1, "messages_missing": 2, "messages_late": 2}


@pytest.mark.parametrize("anew", [[(0, 1), (1, 1), (2, 1)], [0.5, 1.5, 2.5], [10**6, 10**6 + 1, 10**6 + 2]])
def test_a_sender_that_starts_anew_is_followed(anew):
    passed, counters = ordered([*range(5), *anew])
    assert [skipped for _, skipped in passed[5:]] == [None, 0, 0]
    assert counters == {"sender_restarts": 1}


@pytest.mark.parametrize("wild", [50.5, 10**6])
def test_one_wrong_index_costs_no_other_message(wild):
    passed, counters = ordered([0, 1, wild, *range(2, 60)])
    assert [(int(number), skipped) for number, skipped in passed[1:]] == [(k, 0) for k in range(1, 60)]
    assert counters["messages_misplaced"] == 1


@pytest.mark.parametrize(("boot", "lead"), [(1, 0), (0, -5000), (0, 5000), (0, 85), (0, 20)])
@pytest.mark.parametrize("burst", [1, 3])
def test_a_second_sender_is_noticed_and_never_followed(boot, lead, burst):
    order, passed = Order(Counter()), []
    for k in range(300):
        first, second = (10**5 + 10 * k, 0.0, 0), (10**5 + 10 * (k + lead), 1.0, boot)
        others = [(second[0] - 10 * j, *second[1:]) for j in reversed(range(burst))] * (k > 9 and not k % burst)
        for index, value, its_boot in [first, *others]:
            passed += order.add(Message(SHAPE, index, np.full((10, 1), value), (False,), its_boot), k / 10)
    assert order.contested(30) and not order.contested(99)
    assert [(each.message.samples[0, 0], each.skipped or 0) for each in passed] == [(0, 0)] * 300


def test_a_second_sender_does_not_stand_in_for_a_first_that_falls_silent():
    passed, counters = ordered([*(each for k in range(20) for each in (k, (k, 1))), *((k, 1) for k in range(20, 99))])
    assert [number for number, _ in passed] == list(range(20)) and not counters["sender_restarts"]


def test_what_was_sent_while_the_monitor_stood_still_is_a_gap_and_no_restart():
    order, passed = Order(counters := Counter()), []
    arrivals = [(k, k / 10) for k in range(50)] + [(k, 65) for k in range(50, 200)] + [(660, 66), (661, 66.1)]
    for number, wall_s in arrivals:
        passed += order.add(Message(SHAPE, 10 * number, np.full((10, 1), float(number)), (False,)), wall_s)
    assert [each.skipped for each in (passed + order.due(70))[-2:]] == [4600, 0] and not counters["sender_restarts"]
