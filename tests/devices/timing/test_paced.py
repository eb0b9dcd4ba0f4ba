import asyncio
import random

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from devices import Samples
from devices.timing.paced import Paced
from dsp import InputError

SIGNAL = np.arange(35 * 250.0) / 1e4


def play(busy_s=lambda: 0.0, **options):
    """Each batch with the moment it was given, on a clock that costs no time."""
    now = [0.0]

    async def sleep(seconds):
        now[0] += seconds + busy_s()

    async def collect():
        feed = Paced(Samples(SIGNAL, rate_hz=250, unit="mV"), clock=lambda: now[0], sleep=sleep, **options)
        return [(now[0], batch) async for batch in feed.stream()]

    return asyncio.run(collect())


@given(st.sampled_from([0.25, 1, 7, 1000]), st.floats(0.03, 3), st.sampled_from([0, 10, 12.34]), st.integers(0, 99))
def test_every_sample_comes_once_and_none_early(speed, block_s, head_start_s, seed):
    dice = random.Random(seed)
    played = play(lambda: dice.choice([0, 0, 0.003, 0.7]), speed=speed, block_s=block_s, head_start_s=head_start_s)
    np.testing.assert_array_equal(np.concatenate([batch.blocks[0].samples[:, 0] for _, batch in played]), SIGNAL)
    assert all(now_s >= (batch.end_s - head_start_s) / speed - 0.01 for now_s, batch in played)


def test_lateness_does_not_add_up():
    assert [now_s - batch.end_s for now_s, batch in play(lambda: 0.03)] == pytest.approx([0.03] * 350)


def test_a_late_reader_catches_up_in_longer_batches():
    played = play(lambda: 0.45)
    assert len(played) < 90
    assert max(now_s - batch.end_s for now_s, batch in played) < 0.6


def test_history_comes_at_once():
    assert [batch.end_s for now_s, batch in play(head_start_s=20) if now_s == 0] == [10, 20]


@pytest.mark.parametrize("options", [{"speed": 0}, {"speed": float("nan")}, {"speed": float("inf")}, {"block_s": 0}])
def test_an_impossible_pace_is_refused(options):
    with pytest.raises(InputError):
        play(**options)
