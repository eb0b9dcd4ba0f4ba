"""What no real bytes have shown, from messages made by hand."""

from collections import Counter

import numpy as np
import pytest
from intellivue_support import block, context, message, value
from numpy.testing import assert_allclose

from devices.protocols.intellivue.decoder import Decoder
from devices.protocols.intellivue.messages import anonymous, parse
from devices.protocols.intellivue.waves import labels_for, routes_for
from dsp import InputError
from dsp.blocks import Patient
from dsp.stage import Condition
from simulators.emulators.intellivue.encoding import a_float, a_list, a_string, u16, with_length

II, LEAD_I, V, AVR, HR, SPO2 = 0x102, 0x101, 0x143, 0x13E, 0x4182, 0x4BB8
RAMP = 8192 + np.arange(128)
# The guide's example, up to its text.
NO_PULSE = bytes.fromhex("4BB8 01BA 0002 1000 0002 0000 833A 0204 0032 0001 80150402 0007 7800")
NO_PULSE += a_string("SpO\u2082 NON-PULSAT.  ")


class Bench:
    def __init__(self, waves="ECG,PLETH"):
        self.decoder, self.ticks = Decoder(routes_for(waves), Counter()), 0

    def take(self, of, objects, step=2048, **more):
        self.ticks += step
        return self.decoder.take(parse(message(of, objects, self.ticks, **more)))

    def lead(self, counts, state=0):
        return dict(self.take(9, [(1, context(II) | {0x096E: block(II, counts, state)})]).blocks)

    def compound(self, *leads):
        """Which lead each channel gets."""
        blocks = a_list(block(lead, np.full(64, 8192 + lead)) for lead in leads)
        return {name: round(x[0] * 200) for name, x in self.take(9, [(1, context(0x100) | {0x0967: blocks})]).blocks}

    def alerts(self, patient=(), technical=(), **more):
        lists = {0x0916: bytes(10), 0x0902: a_list(patient), 0x0904: a_list(technical)}
        return self.take(0x36, [(1, lists)], **more).findings


def alert(source, code, kind):
    return u16(source, code, kind, 0, 2, 0, 7, 0x0201) + with_length(bytes(10))


def test_a_marker_is_a_missing_sample_and_an_invalid_block_none_at_all():
    counts = RAMP.copy()
    counts[[3, 5, 7, 9]] = 0x8004, 0x8008, 0x4001, 0x4000 + 8192
    expected = np.where(counts > 0x3FFF, np.nan, np.arange(128) * 0.005)
    assert_allclose(Bench("II").lead(counts)["II"], expected, atol=1e-9)
    kept = [state for state in (0x8000, 0x4000, 0x2000, 0x1000, 0x0800, 0x0400, 0x0002) if Bench().lead(RAMP, state)]
    assert kept == [0x4000, 0x0400, 0x0002]


def test_a_scale_that_changes_holds_from_its_own_block():
    bench = Bench("II")
    bench.lead(RAMP)
    doubled = {0x096F: a_float(-81.92, 2) + a_float(81.91, 2) + u16(0, 0x3FFF), 0x096E: block(II, RAMP)}
    assert bench.take(9, [(1, doubled)]).blocks[0][1][100] == pytest.approx(1.0)


def test_a_constant_ecg_is_missing_only_while_the_monitor_says_that_it_has_none():
    bench, flat = Bench(), np.full(128, 8192)
    assert bench.lead(flat)
    bench.take(6, [value(HR, 0)])  # asystole
    assert bench.lead(flat)
    bench.take(6, [value(HR, None, 0x8000)])
    assert not bench.lead(flat) and bench.lead(RAMP)
    bench.ticks += 6 * 8000  # its word has grown old
    assert bench.lead(flat)
    bench.alerts(technical=[alert(0x5000, 274, 2)])  # the leads for breathing
    assert bench.lead(flat)
    bench.alerts(technical=[alert(0x0100, 274, 2)])
    assert not bench.lead(flat)


def test_the_pleth_of_a_probe_that_is_off_is_missing():
    pleths = (np.full(32, 2048), 2048 + np.arange(32))
    assert [len(Bench().take(9, [(2, {0x096E: block(0x4BB4, x)})]).blocks) for x in pleths] == [0, 1]


def test_a_lead_keeps_its_channel_and_a_new_one_takes_over_after_a_gap():
    bench = Bench()
    assert bench.compound(II, V) == bench.compound(V, II) == {"ECG1": II, "ECG2": V}
    assert [bench.compound(LEAD_I, V) for _ in range(3)] == [{"ECG2": V}] * 2 + [{"ECG1": LEAD_I, "ECG2": V}]
    assert bench.compound(AVR, V, LEAD_I) == {"ECG1": LEAD_I, "ECG2": V, "ECG3": AVR}


def test_a_lead_comes_at_its_channels_rate_however_it_is_sent():
    assert_allclose(Bench().lead(RAMP)["ECG1"], (np.arange(0, 128, 2) + 0.5) * 0.005, atol=1e-9)
    bench = Bench("II")
    assert bench.compound(V, II) == {"II": II}
    both = [(1, {0x0967: a_list([block(II, np.zeros(64))])}), (1, context(II) | {0x096E: block(II, RAMP)})]
    assert_allclose(bench.take(9, both).blocks[0][1], np.arange(128) * 0.005, atol=1e-9)


def test_the_wave_list():
    assert labels_for(routes_for("pleth, ECG,art")) == [0x20100, 0x24BB4, 0x24A14, 0x24A10]
    assert [route.waves for route in routes_for("ABP,ART")] == [(0x4A14,), (0x4A10,)]
    for waves in ("ECG,II", "I,II,III,V"):
        with pytest.raises(InputError, match="either ECG"):
            labels_for(routes_for(waves))


def test_numerics_pass_with_their_validity_and_unknown_ones_with_their_label():
    odd = value(0xF123, 7.5, unit=0x0F03)[1] | {0x0927: a_string("Neu\x1b[2J  ")}
    objects = [(1, odd), value(HR, 80, 0x8000), value(SPO2, 93, unit=0x0220), value(SPO2, 70, 0x4000, 0x0220), (9, {})]
    news = Bench().take(6, objects)
    [index] = news.findings
    assert index.values == {"mdc_192803_kpa": 7.5, "hr_bpm": None, "spo2_percent": 93, "spo2_2_percent": 70}
    assert index.details["mdc_192803_kpa"]["label"] == "Neu [2J" and index.details["spo2_2_percent"]["questionable"]
    assert news.spo2 == [93, None]


def test_demo_mode_is_followed_in_and_out():
    bench = Bench()
    notes = [bench.take(6, [value(HR, 60, state)]).findings[:-1] for state in (0, 0x0400, 0x0400, 0)]
    assert [[note.values for note in each] for each in notes] == [[], [{"demo": True}], [], [{"demo": False}]]


def test_an_alert_stands_while_it_is_listed():
    bench = Bench()
    red, technical = bench.alerts([alert(0x0100, 3076, 0x0400)], [NO_PULSE])
    assert (red.message, red.priority, red.category) == ("Device: ECG asystole", "high", "physiological")
    assert (technical.message, technical.priority) == ("Device: SpO\u2082 NON-PULSAT.", "medium")
    assert (technical.category, technical.evidence) == (
        "technical",
        {"code": 197050, "source": 150456, "silenced": True},
    )
    assert [(each.channel, each.present) for each in bench.alerts([], [NO_PULSE])] == [(red.channel, False)]


def test_an_alert_is_not_ended_by_a_result_that_is_partial_old_or_of_another_group():
    bench, red, first, last = Bench(), [alert(0x0100, 3076, 0x0400)], b"\1\1", b"\3\2"
    told = bench.alerts(link=first) + bench.alerts(red, step=0, link=last) + bench.alerts(step=0)
    assert [each.present for each in told] == [True]
    told = bench.alerts()  # both linked parts are lost
    told += bench.alerts(link=first) + bench.alerts(step=0)
    told += bench.alerts(link=first) + bench.alerts(link=last) + bench.alerts(step=0)
    told += bench.alerts(step=-8192) + bench.take(0x36, [(1, {0x0921: u16(1)})], 20000, group=0x0811).findings
    assert told == []
    told = bench.alerts(link=first) + bench.alerts(step=0, link=last) + bench.alerts(step=0)
    assert [each.present for each in told] == [False]


def test_an_alert_whose_closing_part_is_lost_comes_with_the_next_result():
    bench = Bench()
    told = bench.alerts([alert(0x0100, 3076, 0x0400)], link=b"\3\1") + bench.alerts(link=b"\3\1")
    assert [each.present for each in told] == [True]


def test_an_alert_that_cannot_be_read_sounds():
    [told] = Bench().alerts([NO_PULSE[:30]])
    assert isinstance(told, Condition) and told.priority == "high" and "cannot be read" in told.message


def test_of_the_patient_only_sex_age_and_pacing_are_taken_or_kept():
    private = dict.fromkeys((0x095C, 0x095D, 0x095A, 0x0958, 0xF129, 0xF2E1, 0xFFF0), a_string("Secret"))
    facts = {0x0961: u16(2), 0x0A1E: u16(1), 0x09D8: a_float(18) + u16(0x0920), 0xF001: b"one" * 3}
    bench, sent = Bench(), message(0x2A, [(0x50, private | facts)])
    [note] = bench.decoder.take(parse(sent)).findings
    assert note.text == "The monitor's patient: female, 1.5 years, paced"
    kept, other = anonymous(sent, parse(sent)), Bench().decoder
    other.take(parse(kept))
    assert other.patient == bench.decoder.patient == Patient("female", 1.5, True)
    assert a_string("Secret") not in kept and b"one" not in kept and "S\\x00e" not in repr(parse(sent))
    [note] = bench.take(0x2A, [(0x50, facts | {0xF001: b"two" * 3})]).findings
    assert "new patient" in note.text
