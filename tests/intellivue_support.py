"""An emulated IntelliVue wired to its driver in simulated time, and messages made by hand."""

import math
from collections import Counter

import numpy as np

from devices import Samples
from devices.files import packets
from devices.protocols.intellivue.decoder import Settings
from devices.protocols.intellivue.framing import Unframer, frame
from devices.query import read_settings
from devices.source import Recording
from devices.timing.intellivue import IntellivueReceiver
from dsp.blocks import Batch, Block, Channel, Kind, samples_before
from dsp.events import Index, Note
from dsp.stage import Condition
from simulators.emulators import make_emulator
from simulators.emulators.intellivue import encoding as e
from simulators.emulators.player import Faults, Player


class Heard(Recording):
    """Batches that the driver gave, as a source for `analyze`. They are checked against the rules of the stream."""

    def __init__(self, channels, batches, counters=None):
        super().__init__("heard", channels)
        self.all, self.counters = batches, counters or self.counters
        self.findings = [finding for batch in batches for finding in batch.findings]
        self.duration_s = batches[-1].end_s if batches else 0.0
        parts, counts = {c.name: [np.empty(0)] for c in channels}, Counter()
        for batch in batches:
            for block in batch.blocks:
                assert block.start == counts[block.rate_hz]
                counts[block.rate_hz] += len(block.samples)
                assert counts[block.rate_hz] == samples_before(batch.end_s, block.rate_hz)
                for channel, column in zip(block.channels, block.samples.T, strict=True):
                    parts[channel.name].append(column)
        self.samples = {name: np.concatenate(each) for name, each in parts.items()}

    def read(self):
        return iter(self.all)

    def gaps(self, name):
        """From and to, in seconds, of each gap that has samples after it."""
        edges = np.flatnonzero(np.diff(np.r_[False, np.isnan(self.samples[name])]))
        rate_hz = next(c.rate_hz for c in self.channels if c.name == name)
        return (edges[: len(edges) // 2 * 2].reshape(-1, 2) / rate_hz).tolist()

    def conditions(self, code):
        return [f for f in self.findings if isinstance(f, Condition) and f.code == code]

    @property
    def numerics(self):
        return [f for f in self.findings if isinstance(f, Index)]

    @property
    def told(self):
        return [f.text for f in self.findings if isinstance(f, Note)]


def heard(recording):
    return Heard(recording.channels, list(recording.read()), recording.counters)


def receiver_for(largest=None, **settings):
    settings = read_settings(settings, Settings, "intellivue")
    return IntellivueReceiver(settings, settings.routes(), Counter(), None if settings.listen else largest)


def link(recording, seconds=math.inf, *, driver=None, monitor=None, deaf=None, step_s=0.05, **faults):
    """Over UDP unless `monitor` says otherwise. While `deaf(seconds)`, requests are lost.

    The result also has the `emulator`, the `receiver`, the `requests`, the monitor's `frames` and the `delays_s`.
    """
    monitor = {"link": "serial" if "owner" in (monitor or {}) else "udp"} | (monitor or {})
    emulator, serial = make_emulator("intellivue", recording, **monitor), monitor["link"] == "serial"
    player = Player(emulator, Faults(**faults), duration_s=seconds)
    receiver = receiver_for(1000 if serial else 1364, **emulator.driver_settings | (driver or {}))
    batches, requests, frames, delays_s, request, wall_s = [], [], [], [], b"", 0.0
    while not player.ended:
        wall_s += step_s
        assert emulator.started or wall_s < 120, "the association never came about"
        sent = player.step(wall_s, request if serial else b"".join(Unframer().feed(request)))
        sent = sent if serial else list(map(frame, sent))
        frames += sent
        receiver.receive(b"".join(sent), wall_s)
        receiver.advance(wall_s)
        request = receiver.answer(b"", False, wall_s)
        requests += [(wall_s, message) for message in Unframer().feed(request)]
        request = b"" if deaf and deaf(emulator.now_s) else request
        batches += receiver.timeline.batches()
        delays_s.append(emulator.now_s - (batches[-1].end_s if batches else 0))
    timeline = receiver.timeline
    result = Heard(timeline.channels, [*batches, *timeline.batches(last=True)], timeline.counters)
    vars(result).update(emulator=emulator, receiver=receiver, requests=requests, frames=frames, delays_s=delays_s)
    return result


class Patient(Recording):
    """Two leads, a pleth, a pressure, breathing and SpO2 without repeats. `off` blanks channels from and to."""

    def __init__(self, seconds, off=None, leads=("II", "V1"), **facts):
        waves = {"PLETH": (Kind.PLETH, "NU"), "ABP": (Kind.ABP, "mmHg"), "RESP": (Kind.RESP, "ohm")}
        kinds = dict.fromkeys(leads, (Kind.ECG, "mV")) | waves | {"SpO2": (Kind.SPO2, "%")}
        super().__init__(
            "patient", tuple(Channel(name, kind, 250.0, unit) for name, (kind, unit) in kinds.items()), **facts
        )
        t = np.arange(round(250 * seconds)) / 250
        x = {name: 0.6 * np.sin(45.9 * t + k) + 0.5 * np.sin(7.018 * t) for k, name in enumerate(leads)}
        x |= {"PLETH": np.sin(7.018 * t), "ABP": 90 + 25 * np.sin(7.018 * t), "RESP": 0.6 + 0.5 * np.sin(1.61 * t)}
        self.samples = x | {"SpO2": np.full(len(t), 96.0)}
        for name, (start_s, end_s) in (off or {}).items():
            self.samples[name][(start_s <= t) & (t < end_s)] = np.nan

    def read(self):
        yield Batch.of(Block(self.channels, 0, np.column_stack(list(self.samples.values()))))


def ecg_of(recording):
    return np.concatenate([batch.blocks[0].samples for batch in recording.read()])


def as_leads(samples, names=("II", "V1")):
    return Samples(samples, rate_hz=250, unit="mV", names=names)


def capture(data):
    return data / "captures" / "intellivue" / "intellivue_enumeration.pcapng"


def exchange(data):
    """The real messages from the monitor, and those to it."""
    with open(capture(data), "rb") as file:
        found = list(packets.datagrams(file))
    return [m for _, port, m in found if port == 24105], [m for sender, _, m in found if sender != "10.0.42.9"]


def message(of, objects, ticks=0, group=0, link=b""):
    """A poll result with these attributes for each handle; linked, given its state and count."""
    contexts = e.a_list([e.u16(0) + e.a_list(e.u16(handle) + e.attribute_list(each) for handle, each in objects)])
    poll = e.u16(0, 0) + e.u32(ticks) + b"\xff" * 8 + e.u16(1, of, group) + contexts
    return e.data_message(5 if link else 2, 1, 7, e.MDS + e.u16(0xF13B) + e.with_length(poll), link)


def block(wave, counts, state=0):
    return e.u16(wave, state) + e.with_length(np.asarray(counts, ">u2").tobytes())


def context(wave):
    """As the real monitor's for a lead."""
    known = {0x096D: "0080100e3000", 0x0996: "10b2", 0x096F: "fefff000fd009ffb00003fff"}
    known[0x0A16] = "0003000c000480080003400100028004"
    return {0x0924: e.u32(0x20000 + wave)} | {key: bytes.fromhex(value) for key, value in known.items()}


def value(key, number, state=0, unit=0x0AA0):
    return key, {0x0950: e.u16(key, state, unit) + e.a_float(number, 1)}
