"""Bytes against the published test values, and against a real monitor's exchange."""

import math
from collections import Counter, defaultdict

import numpy as np
import pytest
from intellivue_support import exchange

from devices.protocols.intellivue import client, messages
from devices.protocols.intellivue.decoder import Decoder
from devices.protocols.intellivue.framing import Unframer, crc, frame
from devices.protocols.intellivue.messages import Association, Created, Of, Result, WaveList, parse
from devices.protocols.intellivue.waves import COMPOUND, name_of, routes_for, streams
from dsp.blocks import Patient
from dsp.events import Index

# The first stamp, the samples and their sum, as the capture's description gives them. A * marks the compound.
REAL_WAVES = {
    **{"II*": (224512000, 1728, 14145231), "V*": (224512000, 1728, 14144396), "aVR*": (224512000, 1728, 14148700)},
    **{"I": (224514048, 3328, 27296069), "PLETH": (224514048, 832, 1718972), "ABP": (224514048, 832, 1885146)},
    **{"RESP": (224514048, 416, 577488), "II": (224579584, 896, 7336070), "III": (224579584, 896, 7325862)},
    **{"aVR": (224604160, 896, 7335685), "aVL": (224604160, 896, 7350747), "aVF": (224628736, 896, 7330421)},
    **{"V": (224628736, 896, 7334671), "MCL": (224653312, 384, 3140559)},
}


@pytest.mark.parametrize(("data", "expected"), [(b"123456789", "6e90"), (b"\x3a\x71", "9b26"), (b"\x3a\x91", "95c1")])
def test_the_crc(data, expected):
    assert crc(data).hex() == expected


def test_the_guides_frames():
    release = "C011 01001A09187DE11661803080020101A0806280800100 0000000000000000 4108C1"
    confirmed = "C011 01001CE10000020002001400010001000E0021000000000048 47000D060000 290EC1"
    assert frame(client.RELEASE) == bytes.fromhex(release)
    assert frame(client.confirmation(Created(1, 0x484700, {}))) == bytes.fromhex(confirmed)
    assert Unframer().feed(bytes.fromhex(release)) == [client.RELEASE]


def test_a_frame_that_is_abandoned_cut_or_of_another_kind_is_dropped_and_counted():
    good, counters = frame(b"\xc0\xc1\x7d\x5d\xe0"), Counter()
    other = b"\xc0\x12\x01\0\1x" + crc(b"\x12\x01\0\1x") + b"\xc1"
    bad = good[:-1] + b"\x7d\xc1" + other + frame(bytes(1501)) + good[:7]
    assert Unframer(counters).feed(bad + good) == [b"\xc0\xc1\x7d\x5d\xe0"]
    assert counters == {"bytes_skipped": len(bad)}


def test_floats():
    assert [messages.number(x) for x in (0xFD007D00, 0x01000140, 0xFFFFFFF1, 0xFEFFF000)] == [32, 3200, -1.5, -40.96]
    assert all(math.isnan(messages.number(x)) for x in (0x007FFFFF, 0xFF800000, 0x007FFFFE, 0x01800002))


def test_our_requests_are_those_that_a_real_monitor_answered(data):
    _, asked = exchange(data)
    labels = [0x20100, 0x20101, 0x24BB4, 0x24A14, 0x25000]
    ours = [client.RELEASE, client.wave_list(0x3ED, labels), client.poll(0x3EE, Of.WAVES, 0, 7.5)]
    ours += [client.poll(0x3EA, Of.PATIENT, 0x0807), client.confirmation(Created(1, 0, {}))]
    assert [message.hex() for message in ours if message not in asked] == []
    # That client wished for another period, size, bandwidth and set of extensions.
    request, real = client.association_request(1364, True), next(m for m in asked if m[0] == 0x0D)
    assert (len(request), request[:186], request[202:214]) == (238, real[:186], real[202:214])
    assert request[186:202].hex() + request[214:218].hex() == "00001f400000055400000554ffffffff88000000"


def test_all_of_a_real_exchange_is_understood(data):
    parsed = [parse(message) for message in exchange(data)[0]]
    assert Counter(map(type, parsed)) == {Result: 122, Association: 7, WaveList: 6, Created: 4}
    assert {each.granted for each in parsed if isinstance(each, Association) and each.kind == 0x0E} == {0x8C000000}
    first, counts = {}, defaultdict(list)
    for result in (each for each in parsed if isinstance(each, Result) and each.of == Of.WAVES):
        for stream, _, samples in streams(result):
            first.setdefault(name := name_of(stream.wave) + "*" * (stream.label == COMPOUND), result.ticks)
            counts[name] += np.frombuffer(samples, ">u2").tolist()
    assert {name: (first[name], len(x), sum(x)) for name, x in counts.items()} == REAL_WAVES


def test_a_real_monitors_numerics_scales_and_mode(data):
    decoder = Decoder(routes_for("ECG,ABP,RESP"), counters := Counter())
    told = [decoder.take(parse(message)) for message in exchange(data)[0]]
    indices = [finding for news in told for finding in news.findings if isinstance(finding, Index)]
    expected = {"hr_bpm": 60, "pulse_bpm": 60, "pressure_pulse_bpm": 60, "cuff_pulse_bpm": 60, "resp_per_min": 15}
    expected |= {"abp_systolic_mmhg": 120, "abp_diastolic_mmhg": 70, "abp_mean_mmhg": 91, "spo2_percent": 95}
    expected |= {"cuff_systolic_mmhg": 120, "cuff_diastolic_mmhg": 80, "cuff_mean_mmhg": 90, "perfusion": 10}
    assert [index.values for index in indices] == [expected] * 18  # the first three are linked
    assert indices[0].details["cuff_mean_mmhg"] == {"code": 150023, "unit": "mmHg", "measured": "2017-11-04T14:45:00"}
    pressure = np.concatenate([x for news in told for name, x in news.blocks if name == "ABP"])
    assert (pressure.min(), pressure.max()) == (70, 120.25)
    assert next(news.blocks[0][1][0] for news in told if news.blocks) == pytest.approx((8184 - 8192) * 0.005)
    assert decoder.states == {"demo": True, "standby": False, "alarms_off": False} and decoder.patient == Patient()
    assert set(counters) == {"blocks_unscaled"}
