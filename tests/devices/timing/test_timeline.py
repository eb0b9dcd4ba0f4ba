"""Emulators read by their drivers in simulated time: gaps, drift, stalls and unplugging."""

import functools
import random

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from wired import DEVICES, ECG_DEVICES, noise_ctg, noise_ecg, signal_for, wire

from devices import Samples
from devices.protocols import make_decoder
from devices.timing.receiver import Receiver
from dsp.stage import Condition

every_device = pytest.mark.parametrize("device", DEVICES)
COUNTS_PER_MV = {"olimex-p2": 150, "berrymed": 40}
RESOLUTION_MV = {"cyton": 3e-5, "bitalino": 0.003, "olimex-p2": 1 / 150, "berrymed": 1 / 40, "lines": 1e-4}


@functools.cache
def clean(device, seconds):
    return wire(device, signal_for(device, 60), seconds).samples


@pytest.mark.parametrize("device", ECG_DEVICES)
def test_an_ecg_arrives_within_the_resolution_of_the_device(device):
    received = wire(device, noise_ecg(4, 360.0))
    expected = next(noise_ecg(4, received.rate_hz).read()).blocks[0].samples
    assert len(received.samples) == len(expected)
    mv = received.samples / COUNTS_PER_MV.get(device, 1)
    assert_allclose(mv[5:-5], expected[5:-5], atol=RESOLUTION_MV[device] / 2 + 1e-4)
    assert {channel.unit for channel in received.channels} == {"uncalibrated" if device in COUNTS_PER_MV else "mV"}


@pytest.mark.parametrize(("driver", "emulator"), [("stream", "stream"), ("poll", "stream"), ("auto", "poll")])
def test_a_ctg_arrives_exactly_in_each_mode(driver, emulator):
    received = wire("series50", noise_ctg(60), driver={"mode": driver}, emulator={"mode": emulator})
    assert_array_equal(received.samples, next(noise_ctg(60).read()).blocks[0].samples)
    assert not received.conditions("device_lost") and not received.counters
    polls_s = [wall_s for wall_s, request in received.requests if b"?C" in request]
    assert len(polls_s) >= 60 or driver == "stream"
    assert_allclose(np.diff(polls_s), 1, atol=0.1)


@pytest.mark.parametrize("device", ["series50", "cyton", "bitalino", "olimex-p2"])
@pytest.mark.parametrize("seconds", [0.016, 0.05, 1.0, 1.024, 1.5, 2.048, 2.2])
def test_a_gap_has_its_exact_length_however_often_the_counter_wraps(device, seconds):
    received = wire(device, signal_for(device, 60), 12, dropouts=((6.1, seconds),))
    kept = ~np.isnan(received.samples)
    if (device, seconds) == ("bitalino", 0.016):  # one whole turn, shorter than the jitter of a real line
        assert kept.all() and len(kept) == 12000 - 16
        return
    assert len(received.samples) == len(clean(device, 12))
    assert_array_equal(received.samples[kept], clean(device, 12)[kept])
    assert abs((~kept[:, 0]).sum() - seconds * received.rate_hz) <= (4 if device == "series50" else 1)
    assert not received.conditions("device_lost")


@pytest.mark.parametrize("device", ["berrymed", "lines"])
@pytest.mark.parametrize("drift", [-0.01, 0.01])
def test_without_a_counter_the_clock_sizes_a_gap(device, drift):
    received = wire(device, noise_ecg(14), dropouts=((10, 1.3),), drift=drift)
    [(first, length)] = received.gaps()
    assert first == 2500 and length == pytest.approx(325, abs=2)


@every_device
def test_a_long_silence_is_one_lost_device_and_time_runs_on(device):
    received = wire(device, signal_for(device, 60), 40, dropouts=((10, 15),))
    [(_, lost_s), (_, back_s)] = received.conditions("device_lost")
    assert lost_s == pytest.approx(10, abs=1) and 26 <= back_s <= 31
    assert received.delays_s.max() < 4.6 and received.delays_s[350:450].max() < 2
    assert received.duration_s == pytest.approx(40, abs=0.05)
    assert len(received.gaps()) == 1


@every_device
def test_a_loose_plug_is_one_lost_device_and_the_signal_resumes_in_its_place(device):
    received = wire(device, signal_for(device, 60), 24, unplugs=((8, 4), (13.5, 2)))
    assert [present for present, _ in received.conditions("device_lost")] == [True, False]
    assert received.duration_s == pytest.approx(24, abs=0.02)
    assert not np.isnan(received.samples[-round(4 * received.rate_hz) :]).any()


@every_device
@pytest.mark.parametrize("drift", [-0.01, 0.01])
def test_a_drifting_clock_on_a_jittery_line_gives_no_gap_and_no_growing_delay(device, drift):
    draw, seconds = random.Random(1).random, 600 if device == "series50" else 60
    received = wire(device, signal_for(device, seconds), drift=drift, stalled=lambda _: draw() < 0.6, step_s=0.07)
    assert not received.gaps() and received.duration_s == seconds
    assert not [finding for finding in received.findings if isinstance(finding, Condition)]
    assert np.median(received.delays_s[-100:]) < (1.3 if device == "series50" else 0.15)


@every_device
def test_samples_that_are_only_late_leave_no_gap(device):
    received = wire(device, signal_for(device, 60), 12, stalled=lambda wall_s: 6 < wall_s < 8.2)
    assert_array_equal(received.samples, clean(device, 12))


def test_samples_that_come_after_the_device_was_given_up_are_still_analysed():
    received = wire("olimex-p2", noise_ecg(60), 12, stalled=lambda wall_s: 4 < wall_s < 9)
    assert_array_equal(received.samples[~np.isnan(received.samples[:, 0])], clean("olimex-p2", 12))


@pytest.mark.parametrize("device", ["olimex-p2", "lines"])
@pytest.mark.parametrize("rate_hz", [125, 235, 500])
def test_a_wrong_rate_is_reported_and_not_taken_for_gaps(device, rate_hz):
    received = wire(device, noise_ecg(14), emulator={"rate": rate_hz}, driver={"rate": 256})
    [wrong] = received.findings
    assert (wrong.code, wrong.evidence["configured_hz"]) == ("wrong_rate", 256)
    assert wrong.evidence["measured_hz"] == pytest.approx(rate_hz, rel=0.01)
    assert not received.gaps()


@pytest.mark.parametrize("device", ["series50", "cyton", "bitalino", "olimex-p2"])
def test_drops_and_corruption_keep_every_other_sample_in_its_place(device):
    seconds, share = (60, 0.05) if device == "series50" else (10, 0.01)
    received = wire(device, signal_for(device, 60), seconds, drop=share, corrupt=share, seed=3)
    expected = clean(device, seconds)[: len(received.samples)]
    assert received.duration_s > 0.97 * seconds
    assert 0.75 * share < (received.samples != expected).any(axis=1).mean() < 3 * share
    assert received.counters["samples_lost"] and not received.conditions("wrong_rate")


@pytest.mark.parametrize("device", ECG_DEVICES)
def test_findings_lie_inside_their_batches_and_a_lead_that_is_off_is_missing(device):
    samples = next(noise_ecg(10).read()).blocks[0].samples
    samples[750:1500] = np.nan
    received = wire(device, Samples(samples, rate_hz=250, unit="mV", names=["II", "V1"]))
    [(_, off_s), (_, on_s)] = received.conditions("lead_off")
    assert 2.98 <= off_s <= 3.41 and 6 <= on_s <= 6.02
    assert received.gaps() == [(round(off_s * received.rate_hz), round((on_s - off_s) * received.rate_hz))]
    for batch in received.all:
        assert all(batch.blocks[0].start / received.rate_hz <= f.at < batch.end_s for f in batch.findings)


@every_device
@pytest.mark.parametrize("kept", [0, 200, 4096, 10**9], ids=["nothing", "little", "4 kB", "all"])
@pytest.mark.parametrize("seconds", [8.192, 21.3])
def test_signal_that_was_lost_while_the_monitor_stood_still_keeps_its_time(device, kept, seconds):
    received = wire(device, signal_for(device, 60), 45, still=(10, 10 + seconds, kept))
    assert abs(len(received.samples) - len(clean(device, 45))) <= 1.0 * received.rate_hz
    assert not received.conditions("wrong_rate")
    if kept == 10**9:
        assert_array_equal(received.samples, clean(device, 45))


def test_a_monitor_that_stalls_again_and_again_still_misses_its_device():
    receiver = Receiver(make_decoder("lines", rate=250))
    for tenth in range(1, 8):
        receiver.receive(b"1\n" * 25, tenth / 10)
        receiver.advance(tenth / 10)
    receiver.advance(4.0)
    assert receiver.timeline.lost is None
    receiver.advance(8.0)
    assert receiver.timeline.lost
