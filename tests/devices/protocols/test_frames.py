"""Frames and commands against the makers' documents, written out as literal bytes."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from wired import Received, decoded, noise_ctg, noise_ecg, wire

from devices.protocols import berrymed, make_decoder, series50
from dsp import Index, InputError
from dsp.blocks import Batch
from dsp.stage import Condition

NAN = np.nan
hexa = bytes.fromhex
CTG = hexa("43 8001 4230 4232 4A34 2210 0000 0000 0000 0000 4140 4140 4142 4144 10 14 19 1E 2060 08 00")


def changed(payload, offset, data):
    return series50.frame(payload[:offset] + hexa(data) + payload[offset + len(hexa(data)) :])


def conditions(findings):
    return [(row, f.code, f.channel, f.present) for row, f in findings if isinstance(f, Condition)]


def test_series50_frames_have_the_published_crc_and_stuffing():
    assert series50.frame(b"G") == hexa("10 02 47 10 03 42 1F")
    assert series50.frame(b"?C") == hexa("10 02 3F 43 10 03 D1 ED")
    assert series50.frame(CTG).endswith(hexa("41 44 10 10 14 19 1E 20 60 08 00 10 03 5A C5"))


@pytest.mark.parametrize("payload", [CTG, CTG[:-1]], ids=["with fetal SpO2", "without"])
def test_series50_ctg_block(payload):
    samples, findings = decoded("series50", series50.frame(payload))
    assert_array_equal(samples.T, [[140, 140.5, 141, 132], [NAN] * 4, [80, 80, 80.5, 81], [8, 10, 12.5, 15]])
    state, movement = (finding for _, finding in findings)
    assert state.values == {
        **{"hr1_source": "ultrasound", "hr1_quality": "yellow", "hr2_source": "none", "hr2_quality": None},
        **{"mhr_source": "maternal_ecg", "mhr_quality": "green", "toco_source": "external"},
        **{"twin_offset": False, "fspo2_percent": None},
    }
    assert (movement.kind, movement.text) == ("marker", "Fetal movement")


@pytest.mark.parametrize(
    ("quality", "expected"),
    [("red", [140, 140.5, 141, 132]), ("yellow", [NAN, 140.5, 141, 132]), ("green", [NAN, 140.5, 141, NAN])],
)
def test_series50_rates_below_the_chosen_quality_are_missing(quality, expected):
    assert_array_equal(decoded("series50", changed(CTG, 3, "0230"), quality=quality)[0][:, 0], expected)


def test_series50_twin_coincidence_and_inoperative_transducer():
    twins = CTG[:11] + hexa("4258" * 4) + CTG[19:31] + hexa("2260") + CTG[33:]
    frames = [changed(twins, 1, "8102"), changed(twins, 31, "2360"), changed(twins, 33, "00")]
    samples, findings = decoded("series50", *frames)
    assert_array_equal(samples[::4, 1], [150, NAN, 150])
    assert_array_equal(samples[::4, 3], [8, 8, NAN])
    assert findings[1][1].values["twin_offset"]
    assert conditions(findings) == [
        *[(0, "fhr_coincidence", "monitor", True), (4, "fhr_coincidence", "monitor", False)],
        *[(4, "lead_off", "HR2", True), (8, "lead_off", "HR2", False)],
    ]


@pytest.mark.parametrize(
    ("frame", "name", "values"),
    [
        ("1002 50 0078 0050 005D 0140 1003 0544", "maternal_pressure", [120, 80, 93, 80]),
        ("1002 53 BE 0154 1003 C51F", "maternal_spo2", [95, 85]),
        (series50.frame(hexa("53 00 FFFF")).hex(), "maternal_spo2", [None, None]),
        ("1002 54 78 1003 A374", "maternal_temperature", [37.0]),
    ],
)
def test_series50_maternal_vitals(frame, name, values):
    [(_, index)] = decoded("series50", hexa(frame))[1]
    assert (index.name, list(index.values.values())) == (name, values)
    assert index.validity == ("valid" if values[0] else "unavailable")


def test_series50_markers_notes_errors_and_identity():
    identity = b"\x10\x02IM1350AA20A.03.003019G10010\x10\x03\x9a\xb9"
    data = hexa("1002 4D4D 1003 65F1 1002 46353033 1003 1613") + series50.frame(b"N\0Turned\x1b[2J") + 2 * identity
    notes = [note for _, note in decoded("series50", series50.frame(b"Zunknown"), data)[1]]
    assert [(note.kind, note.text) for note in notes] == [
        *[("marker", "Event marker"), ("info", "The fetal monitor reports error 503")],
        *[("marker", "Turned [2J"), ("info", "Fetal monitor M1350A")],
    ]
    assert notes[-1].values["serial"] == "3019G10010"


def identity(revision):
    return series50.frame(b"IM1350C" + revision + b"A.03.003019G10010")


@pytest.mark.parametrize(("revision", "percent"), [(b"A20", 48), (b"A11", 24), (None, None)])
def test_series50_fetal_spo2_is_read_in_the_steps_of_the_named_revision(revision, percent):
    findings = decoded("series50", identity(revision) if revision else b"", changed(CTG, 34, "30"))[1]
    assert [f.values["fspo2_percent"] for _, f in findings if isinstance(f, Index)] == [percent]


@pytest.mark.parametrize("mode", ["stream", "poll"])
def test_series50_is_asked_for_fetal_spo2_and_again_after_a_restart(mode):
    (batch,) = noise_ctg(40).read()
    told = [Index(t=t, at=t, name="fetal_monitor", values={"fspo2_percent": x}) for t, x in [(8, 45), (30, 38)]]
    labour = Received(batch.blocks[0].channels, [Batch(batch.blocks, 40.0, told)])
    received = wire("series50", labour, emulator={"mode": mode}, unplugs=((15, 2),))
    assert received.requests[0][1].startswith(hexa("10 02 56 41 32 30 10 03 2C 2F  10 02 3F 49 10 03 16 2C"))
    heard = [f.values["fspo2_percent"] for f in received.findings if isinstance(f, Index)]
    assert (45 in heard, heard[-1]) == (True, 38)


@pytest.mark.parametrize(("answer", "asked"), [(b"A20", [0, 50]), (b"A11", [0, 1, 50, 51])])
def test_series50_asks_a_streaming_monitor_too_and_does_not_pester_an_old_one(answer, asked):
    decoder, times, reply = make_decoder("series50"), [], b""
    dialogue = decoder.dialogue()
    for second in range(100):
        decoder.feed(identity(b"A11") if second == 50 else reply)
        reply = identity(answer) if b"VA20" in dialogue.answer(b"", True, second) else b""
        times += [second] if reply else []
    assert times == asked


@pytest.mark.parametrize("cut", range(1, 43))
def test_series50_a_frame_broken_off_anywhere_spares_the_next(cut):
    frame = series50.frame(CTG)
    assert_array_equal(decoded("series50", frame[:cut] + frame + frame)[0][:, 3], [8, 10, 12.5, 15] * 2)


def cyton(counter, first):
    return bytes([0xA0, counter]) + hexa(first) + bytes(27) + b"\xc0"


def test_cyton_millivolts_gain_and_rail():
    data = cyton(255, "00AEC3") + cyton(0, "FF513D") + cyton(1, "7FFFFF") + cyton(2, "000000")
    samples, findings = decoded("cyton", data)
    assert_allclose(samples[:, 0], [1, -1, NAN, 0], atol=1e-4)
    assert conditions(findings) == [(2, "lead_off", None, True), (3, "lead_off", None, False)]
    assert_allclose(decoded("cyton", data, gain="12", invert="true")[0][:2, 0], [-2, 2], atol=1e-4)


def test_cyton_handshake_sets_the_inputs_in_use_and_takes_the_others_off_power_and_bias():
    received = wire("cyton", noise_ecg(1), driver={"channels": "-,V1", "gain": "8"})
    assert [request for _, request in received.requests] == [b"s", b"v", b"d", b"1345678", b"x2040100X", b"b"]
    assert_allclose(received.samples[:, 0], next(noise_ecg(1).read()).blocks[0].samples[:, 1], atol=1e-4)


def test_cyton_handshake_is_over_before_the_device_is_missed_on_a_slow_line():
    assert not wire("cyton", noise_ecg(3), step_s=0.4).conditions("device_lost")


def test_cyton_daisy_is_switched_off_and_a_board_that_is_off_is_named():
    decoder = make_decoder("cyton")
    dialogue = decoder.dialogue()
    said = [dialogue.answer(heard, False, k) for k, heard in enumerate([b"", b"", b"On Daisy ADS1299\n$$$"])]
    assert said == [b"s", b"v", b"c"]
    decoder.feed(b"Failure: Communications timeout - Device failed to poll Host$$$")
    assert "switch the board" in decoder.problem


def bitalino(counter, fields, size):
    """Bit by bit, as the firmware does it."""
    bits = f"{counter:04b}" + "0" * 8 + "".join(f"{x:0{10 if k < 4 else 6}b}" for k, x in enumerate(fields))
    frame, check = bytearray(int(bits.ljust(8 * size, "0"), 2).to_bytes(size, "little")), 0
    for bit in "".join(f"{byte:08b}" for byte in frame):
        check = check << 1 | int(bit)
        check ^= 0b10011 if check & 16 else 0
    frame[-1] |= check
    return bytes(frame)


def test_bitalino_example_frames():
    assert bitalino(5, [700], 3) == hexa("F0 0A 5F")
    assert bitalino(9, [1, 2, 3, 4, 5, 6], 8) == hexa("46 41 C0 00 02 04 00 95")


@pytest.mark.parametrize(("inputs", "size"), list(enumerate([3, 4, 6, 7, 8, 8], 1)))
def test_bitalino_millivolts_for_each_number_of_inputs(inputs, size):
    fields = [700, 512, 1, 300, 40, 7][:inputs]
    data = b"".join(bitalino(k % 16, fields, size) for k in range(20))
    samples, _ = decoded("bitalino", data, channels=",".join(f"ECG{k}" for k in range(inputs)))
    shares = np.array(fields) / [1024, 1024, 1024, 1024, 64, 64][:inputs]
    assert_allclose(samples, np.tile((shares - 0.5) * 3, (20, 1)))


def test_bitalino_handshake():
    received = wire("bitalino", noise_ecg(1), driver={"channels": "-,ECG", "rate": "100"})
    assert b"".join(request for _, request in received.requests) == hexa("FF 07 83 09")
    assert len(received.samples) == 100


def test_olimex_real_packet():
    packet = "A55A02 {:02X} 01F2 01EE 01E8 01E1 01DB 01D4 01"
    samples, _ = decoded("olimex-p2", hexa(packet.format(77) + packet.format(78)), channels="I,-,II")
    assert_array_equal(samples, [[498 - 512, 488 - 512]] * 2)


def test_a_clipped_peak_is_kept_but_a_lead_that_stays_at_the_rail_is_off():
    counts = [512] * 50 + [1023] * 20 + [512] * 50 + [0] * 100 + [512] * 10
    data = b"".join(hexa(f"A55A02 {k:02X} {x:04X}" + "0200" * 5 + "01") for k, x in enumerate(counts))
    samples, findings = decoded("olimex-p2", data, rate="125", channels="I,II")
    assert_array_equal(np.flatnonzero(np.isnan(samples).any(axis=1)), np.arange(170, 220))
    assert conditions(findings) == [(170, "lead_off", "I", True), (220, "lead_off", "I", False)]


def test_berrymed_real_wave_and_lead_off():
    wave, off, on = hexa("55AA0A01 F9890108F91830 28"), hexa("55AA0802 1A00000000 DB"), hexa("55AA0802 1848100001 84")
    samples, findings = decoded("berrymed", wave + off + wave + on + wave, channels="i,aVF,V")
    assert_array_equal(samples, [[121, -104, -80], [NAN] * 3, [121, -104, -80]])
    assert conditions(findings) == [(1, "lead_off", None, True), (2, "lead_off", None, False)]


def test_berrymed_vitals_come_when_they_change():
    bodies = ["04 01 7F FF", "04 00 61 48", "04 00 61 48", "05 00 24 08", "04 02 7F FF"]
    findings = decoded("berrymed", *(berrymed.frame(hexa(body)) for body in bodies))[1]
    assert [(index.name, *index.values.values()) for _, index in findings] == [
        *[("spo2", 97, 72), ("temperature", 36.8), ("spo2", None, None)]
    ]


def test_berrymed_reports_clipping():
    clipped, fine = ([berrymed.frame(bytes([1] + [x] * 7)) for x in pattern] for pattern in ([0, 250, 128], [99, 128]))
    _, findings = decoded("berrymed", b"".join(clipped * 200 + fine * 400))
    assert conditions(findings) == [(500, "ecg_clipped", None, True), (1000, "ecg_clipped", None, False)]


def test_berrymed_never_sends_a_cuff_or_calibration_command():
    received = wire("berrymed", noise_ecg(12), unplugs=((1, 1),), dropouts=((4, 5),))
    requests = [request for _, request in received.requests]
    assert b"".join(requests[:4]) == hexa("55AA040802F1 55AA040703F1 55AA040101F9 55AA04FB01FF")
    assert len(requests) >= 18
    assert not received.emulator.refused
    assert not set(berrymed.COMMANDS.values()) & {0x02, 0x0B, 0x0C, 0x0D, 0x0E, 0x10}
    received.emulator.hear(hexa("55AA040201F8"))
    assert received.emulator.refused == {0x02}


@pytest.mark.parametrize("line", ["1.5,-2", "1.5, -2", "1.5\t-2", "1.5;-2;", " 1.5 -2 ", "lead_1:1.5,II:-2e0"])
@pytest.mark.parametrize("end", ["\r\n", "\n", "\r", "\n\n"])
def test_lines_spellings(line, end):
    samples, _ = decoded("lines", f"2{end}{line}{end}{line}{end}1.".encode(), rate="250", channels="I,II", unit="uV")
    assert_allclose(samples, [[0.0015, -0.002]] * 2)


def test_lines_lead_off_and_unreadable_values():
    text = b"\n0,1,2\n!\n2,!,4\n3,inf,nan\nReady\n5,1_0,1\n6,1\n" + b"7,1," + b"1" * 2000 + b"\n8,5,6\n"
    samples, findings = decoded("lines", text, rate="250", channels="-,I,II")
    assert_array_equal(samples, [[1, 2], [NAN, NAN], [NAN, 4], *[[NAN, NAN]] * 5, [5, 6]])
    assert [row[::2] for row in conditions(findings)] == [(1, None), (2, None), (2, "I"), (3, "I")]


@pytest.mark.parametrize(
    ("device", "settings", "message"),
    [
        ("lines", {}, "give --rate"),
        ("lines", {"rate": "50"}, "100 to 2000 Hz"),
        ("lines", {"rate": "nan"}, "rate cannot be 'nan'"),
        ("lines", {"rate": "250", "unit": "volts"}, "must be V, mV, uV"),
        ("lines", {"rate": "250", "channels": "-"}, "holds no ECG"),
        ("cyton", {"rate": "500"}, "sends 250 samples a second"),
        ("cyton", {"gain": "3"}, "choose from 1, 2, 4"),
        ("cyton", {"channels": "12"}, "1 to 8 names"),
        ("bitalino", {"rate": "250"}, "100 or 1000"),
        ("berrymed", {"channels": "V5"}, "out of I, II"),
        ("olimex-p2", {"unit": "mV"}, "are uncalibrated"),
        ("series50", {"speed": "1"}, "no setting 'speed'; it has baud"),
    ],
)
def test_wrong_settings_name_the_way_out(device, settings, message):
    with pytest.raises(InputError, match=message):
        make_decoder(device, **settings)
