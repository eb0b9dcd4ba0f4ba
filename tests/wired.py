"""An emulator wired to its driver in simulated time, and what tests of devices share."""

import itertools
import math

import numpy as np

from devices import Samples
from devices.protocols import make_decoder
from devices.protocols.base import Run
from devices.source import Recording
from devices.timing.receiver import Receiver
from dsp.stage import Condition
from simulators.emulators import make_emulator
from simulators.emulators.player import Faults, Player

ECG_DEVICES = ["cyton", "bitalino", "olimex-p2", "berrymed", "lines"]
DEVICES = ["series50", *ECG_DEVICES]


class Received(Recording):
    """Batches that a driver gave, as a source for `analyze`."""

    def __init__(self, channels, batches, counters=None):
        super().__init__("received", channels)
        self.all, self.counters = batches, counters or self.counters
        self.samples = np.concatenate([batch.blocks[0].samples for batch in batches])
        self.findings = [finding for batch in batches for finding in batch.findings]
        self.rate_hz, self.duration_s = channels[0].rate_hz, batches[-1].end_s

    def read(self):
        return iter(self.all)

    def conditions(self, code):
        """Each change, as (present, at)."""
        found = [f for f in self.findings if isinstance(f, Condition) and f.code == code]
        return [(present, next(same).at) for present, same in itertools.groupby(found, lambda f: f.present)]

    def gaps(self):
        """(first sample, length) of each stretch in which the first channel is missing."""
        edges = np.flatnonzero(np.diff(np.r_[False, np.isnan(self.samples[:, 0]), False])).reshape(-1, 2)
        return [(int(start), int(end - start)) for start, end in edges]


def wire(
    device, recording, seconds=math.inf, *, driver=None, emulator=None, stalled=None, still=None, step_s=0.05, **faults
):
    """`stalled(wall_s)` says when bytes are held up on the line. The result has `delays_s` and `requests` too.

    `still` is from when until when the driver stands still, and how many bytes the system keeps for it.
    """
    device_end = make_emulator(device, recording, **(emulator or {}))
    player = Player(device_end, Faults(**faults), duration_s=seconds)
    receiver = Receiver(make_decoder(device, **(device_end.driver_settings | (driver or {}))))
    timeline, dialogue = receiver.timeline, None
    batches, delays_s, requests, request, line, wall_s = [], [], [], b"", b"", 0.0
    while not player.ended:
        wall_s += step_s
        assert player.emulator.started or wall_s < 30, "the handshake never ended"
        plugged = player.plugged
        line += b"".join(player.step(wall_s, request))
        request = b""
        if still and still[0] <= wall_s < still[1]:
            line = line[: still[2]]
            continue
        if not plugged:
            dialogue = None
            receiver.closed("unplugged")
        else:
            if dialogue is None:
                receiver.opened()
                dialogue = receiver.decoder.dialogue()
            data, line = (b"", line) if stalled and stalled(wall_s) else (line, b"")
            request = dialogue.answer(data, receiver.receive(data, wall_s), wall_s)
            requests += [(wall_s, request)] if request else []
        receiver.advance(wall_s)
        batches += timeline.batches()
        delays_s.append(device_end.now_s - (batches[-1].end_s if batches else 0))
    receiver.receive(line, wall_s)
    received = Received(timeline.channels, [*batches, *timeline.batches(last=True)], timeline.counters)
    received.delays_s, received.requests, received.emulator = np.array(delays_s), requests, device_end
    return received


def frames_of(device, recording, seconds):
    """The frames that a device streams once its driver has started it, and that driver's settings."""
    emulator = make_emulator(device, recording)
    dialogue, reply, wall_s = make_decoder(device, **emulator.driver_settings).dialogue(), b"", 0.0
    emulator.power_on()
    while not emulator.streaming:
        wall_s += 0.05
        reply = emulator.hear(dialogue.answer(reply, False, wall_s))
    return emulator.play(seconds), emulator.driver_settings


def decoded(device, *pieces, **settings):
    """The samples, with NaN for those known to be missing, and each finding with the row that it precedes."""
    decoder = make_decoder(device, **settings)
    rows, findings = [np.empty((0, len(decoder.channels)))], []
    for item in [*(item for piece in pieces for item in decoder.feed(piece)), *decoder.finish()]:
        if isinstance(item, Run):
            rows += [np.full((item.skipped or 0, len(decoder.channels)), np.nan), item.samples]
        else:
            findings.append((sum(map(len, rows)), item))
    return np.concatenate(rows), findings


def noise_ecg(seconds, rate_hz=250.0, leads=("II", "V1")):
    """Smooth enough to resample, and without repeats, so that a misplaced sample shows."""
    times_s = np.arange(round(seconds * rate_hz))[:, None] / rate_hz + np.arange(len(leads))
    samples = 0.6 * np.sin(2 * np.pi * 7.3 * times_s) + 0.5 * np.sin(2 * np.pi * 1.117 * times_s)
    return Samples(samples, rate_hz=rate_hz, unit="mV", names=leads)


def noise_ctg(seconds):
    random = np.random.default_rng(1)
    samples = random.integers([480, 400, 280, 0], [640, 560, 380, 200], (4 * seconds, 4)) / [4, 4, 4, 2]
    return Samples(samples, rate_hz=4, unit="bpm", names=["FHR1", "FHR2", "MHR", "TOCO"])


def signal_for(device, seconds):
    return noise_ctg(seconds) if device == "series50" else noise_ecg(seconds)
