"""A hospital monitor's waves, numerics and alerts come back from a recording as they went in."""

import numpy as np
import pytest
from beside_support import SECONDS, Hospital, recorded

from files_support import opened
from monitor import analyze
from support import indices, started


def waves(batches):
    pieces = {}
    for block in (block for batch in batches for block in batch.blocks):
        for channel, samples in zip(block.channels, block.samples.T, strict=True):
            pieces.setdefault(channel, []).append(samples)
    return {channel: np.concatenate(own) for channel, own in pieces.items()}


@pytest.mark.parametrize("with_waves", [True, False])
def test_waves_numerics_and_alerts_are_stored_and_analysed_again(with_waves):
    recording = opened(recorded(Hospital(with_waves), "records"))
    assert (recording.channels, recording.duration_s) == (Hospital(with_waves).channels, SECONDS)
    sent, kept = waves(Hospital(with_waves).batches()), waves(recording.read())
    assert {channel.rate_hz for channel in kept} == ({1, 62.5, 125, 500} if with_waves else set())
    for channel, samples in sent.items():
        np.testing.assert_array_equal(kept[channel], samples)

    given = [found for batch in Hospital(with_waves).batches() for found in batch.findings]
    stored, again = list(recording.events()), analyze(recording, strict=True)
    for events in (stored, again):
        assert [(x.t, x.values, x.details) for x in indices(events, "device")] == [
            (x.t, x.values, x.details) for x in indices(given, "device")
        ]
        assert [(a.at, a.priority, a.category) for a in started(events, "device_alert")] == [
            (at, priority, "physiological")
            for at, priority in ((26, "high"), (40, "medium"), (62, "high"), (110, "low"))
        ]
    assert [(a.id, a.at, a.message) for a in started(again)] == [(a.id, a.at, a.message) for a in started(stored)]
