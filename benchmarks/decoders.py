"""How many times its device's data rate each decoder handles on one core, and what a port costs.

python benchmarks/decoders.py
"""

import time
from collections import Counter
from collections.abc import Callable

import numpy as np

from devices import Samples
from devices.links.serial_port import READ_S
from devices.mqtt.message import decode
from devices.mqtt.order import Order
from devices.protocols import make_decoder
from devices.protocols.intellivue.decoder import Decoder, Settings
from devices.protocols.intellivue.framing import Unframer
from devices.protocols.intellivue.messages import parse
from devices.timing.intellivue import IntellivueReceiver
from devices.timing.receiver import Receiver
from dsp.blocks import TWELVE_LEADS
from simulators import simulate
from simulators.emulators import make_emulator

SECONDS = 60


def ecg(leads: int, rate_hz: float = 250) -> Samples:
    beat = next(simulate("sinus").read()).blocks[0].samples
    samples = np.tile(beat, (round(SECONDS * rate_hz / len(beat)), 6))[:, :leads]
    return Samples(samples, rate_hz=rate_hz, unit="mV", names=TWELVE_LEADS[:leads])


def ctg() -> Samples:
    samples = np.random.default_rng(0).uniform([120, 120, 70, 0], [160, 160, 90, 100], (4 * SECONDS, 4))
    return Samples(samples, rate_hz=4, unit="bpm", names=["HR1", "HR2", "MHR", "TOCO"])


def times_real_time(work: Callable[[], object]) -> float:
    spent = []
    for _ in range(5):
        began = time.process_time()
        work()
        spent.append(time.process_time() - began)
    return SECONDS / min(spent)


def serial_row(device: str, recording: Samples) -> None:
    emulator = make_emulator(device, recording)
    settings, reply, wall_s = emulator.driver_settings, emulator.power_on(), 0.0
    dialogue = make_decoder(device, **settings).dialogue()
    while not emulator.streaming:
        wall_s += READ_S
        reply = emulator.hear(dialogue.answer(reply, False, wall_s))
    reads = [b"".join(emulator.play((k + 1) * READ_S)) for k in range(round(SECONDS / READ_S))]
    data = b"".join(reads)
    junk = np.random.default_rng(0).bytes(len(data))

    def in_reads() -> None:
        decoder = make_decoder(device, **settings)
        for read in reads:
            decoder.feed(read)

    def with_timeline() -> None:
        receiver = Receiver(make_decoder(device, **settings))
        for k, read in enumerate(reads):
            receiver.receive(read, k * READ_S)
            receiver.advance(k * READ_S)
            if k % 2:
                list(receiver.timeline.batches())
        assert receiver.timeline.clock.expected(SECONDS) > 0.95 * SECONDS * emulator.rate_hz

    whole, random = (times_real_time(lambda x=x: make_decoder(device, **settings).feed(x)) for x in (data, junk))
    figures = (len(data) / SECONDS, whole, times_real_time(in_reads), random, times_real_time(with_timeline))
    label = f"{device}, {len(emulator.signal.channels)} at {emulator.rate_hz:g} Hz"
    print(f"{label:28}", *(f"{figure:10,.0f}" for figure in figures))


def intellivue_row() -> None:
    emulator = make_emulator("intellivue", simulate("icu"), owner="all")
    emulator.power_on()
    reads = [b"".join(emulator.play((k + 1) * READ_S)) for k in range(round(SECONDS / READ_S))]
    data, settings = b"".join(reads), Settings()

    def decode_only(pieces: list[bytes]) -> None:
        unframer, decoder = Unframer(), Decoder(settings.routes(), Counter())
        for piece in pieces:
            for message in filter(None, map(parse, unframer.feed(piece))):
                decoder.take(message)

    def with_timeline() -> None:
        receiver, end_s = IntellivueReceiver(settings, settings.routes(), Counter()), 0.0
        for k, read in enumerate(reads):
            receiver.receive(read, k * READ_S)
            receiver.advance(k * READ_S)
            for batch in receiver.timeline.batches() if k % 2 else ():
                end_s = batch.end_s
        assert end_s > 0.95 * SECONDS

    junk = np.random.default_rng(0).bytes(len(data))
    speeds = [times_real_time(lambda x=x: decode_only(x)) for x in ([data], reads, [junk])]
    figures = (len(data) / SECONDS, *speeds, times_real_time(with_timeline))
    print(f"{'intellivue, 4 waves':28}", *(f"{figure:10,.0f}" for figure in figures))


def mqtt_row(encoding: str) -> None:
    payloads = make_emulator("mqtt", ecg(12, 500), encoding=encoding).play(SECONDS)

    def work() -> None:
        order = Order(Counter())
        assert all(order.add(decode(payload), 0.0) for payload in payloads)

    size, speed = sum(map(len, payloads)) / SECONDS, times_real_time(work)
    print(f"{f'mqtt {encoding}, 12 at 500 Hz':28} {size:10,.0f} {'':10} {speed:10,.0f}")


if __name__ == "__main__":
    print(f"{'device, channels':28}", *(f"{x:>10}" for x in ("bytes/s", "x, file", "x, live", "x, junk", "x, timed")))
    serial_row("series50", ctg())
    for name, leads in (("cyton", 8), ("bitalino", 4), ("olimex-p2", 6), ("berrymed", 3), ("lines", 1)):
        serial_row(name, ecg(leads))
    serial_row("lines", ecg(12, 500))
    intellivue_row()
    mqtt_row("json")
    mqtt_row("binary")
