"""Frames, fields and acknowledgements."""

import itertools
import random
from datetime import UTC, datetime

import pytest
from hl7_support import alarm, fields, frame, message, numbers, validated, wave_rows, waves
from hl7apy.parser import parse_message
from hypothesis import given
from hypothesis import strategies as st

from devices.hl7.address import host_and_port
from devices.hl7.mllp import Frame, Unframer
from devices.hl7.reading import Malformed, moment, number, parse
from devices.hl7.writing import acknowledgement, decimal, encoded, segment
from dsp import InputError

NOW = datetime(2026, 1, 5, 10, 16, 20, 100000, UTC)
PAYLOADS = st.binary(max_size=60).map(lambda data: data.translate(None, b"\x0b\x1c"))


def unframed(data, cuts, max_bytes=2**20):
    unframer, edges = Unframer(max_bytes), [0, *sorted(cut % (len(data) + 1) for cut in cuts), len(data)]
    return [found for a, b in itertools.pairwise(edges) for found in unframer.feed(data[a:b])]


@given(st.lists(st.tuples(PAYLOADS, PAYLOADS, PAYLOADS), max_size=6), st.lists(st.integers(0, 2000)))
def test_any_cutting_gives_the_frames_without_what_lies_between_or_was_cut_off(parts, cuts):
    data = b"".join(rubbish + b"\x0b" + unfinished + frame(payload) for rubbish, unfinished, payload in parts)
    wanted = [Frame(payload[:40], len(payload) > 40) for _, _, payload in parts]
    assert unframed(data, cuts, 40) == unframed(data, range(len(data)), 40) == wanted


def test_a_frame_without_an_end_keeps_only_its_head():
    unframer = Unframer()
    assert [unframer.feed(data) for data in [b"\x0bMSH", *[b"x" * 2**16] * 100]] == [[]] * 101
    first, second = unframer.feed(b"\x1c\r" + frame(b"next"))
    assert (first.oversized, len(first.data), second) == (True, 2000, Frame(b"next"))


@pytest.mark.parametrize("data", [numbers(spo2=97), alarm("end", parent="a0"), waves(0, wave_rows("II", [0.1, 0.2]))])
def test_each_component_is_the_one_that_hl7apy_finds(data):
    def segments(element):
        for child in element.children:
            yield from [child] if child.classname == "Segment" else segments(child)

    theirs, compared = list(segments(parse_message(data.decode(), find_groups=False))), 0
    for ours, other in zip(parse(data).segments, theirs, strict=True):
        for field in other.children:
            k, parts = int(field.name.split("_")[1]), field.to_er7().split("^")
            if (ours.name, k) not in (("MSH", 1), ("MSH", 2)):
                found = ours.samples if ours.samples and k == 5 else [ours.text(k, j + 1) for j in range(len(parts))]
                assert found == [part.split("&")[0] for part in parts]
                compared += 1
    assert compared > 30


@pytest.mark.parametrize("end", ["\r", "\n", "\r\n"])
@pytest.mark.parametrize("marks", ["|^~\\&", "#@!$%", "|^~\\&#"])
def test_any_separators_and_line_ends(end, marks):
    text = 'MSH|^~\\&|A\rZXY|1\rOBX|1|ST|x^y&z~w||a\\F\\b\\E\\F\\X41\\|""\r'.translate(
        str.maketrans("|^~\\&", marks[:5])
    )
    _, row = parse((text[:8] + marks[5:] + text[8:]).replace("\r", end).encode()).segments
    assert (row.text(3, 2), row.text(3, 2, 2), row.repetitions(3)) == ("y", "z", ["x", "w"])
    assert (row.text(5), row.text(6), row.text(40, 3)) == (f"a{marks[0]}b{marks[3]}FA", "", "")


@pytest.mark.parametrize(
    ("declared", "encoding", "text"),
    [("UNICODE UTF-8", "utf-8", "SpO₂"), ("8859/1", "latin-1", "Süd"), ("8859/9", "iso8859-9", "Yoğun"),
     ("", "utf-8", "Süd"), ("", "latin-1", "Süd")],
)  # fmt: skip
def test_the_character_set_is_the_declared_one_or_the_one_that_fits(declared, encoding, text):
    assert parse(f"MSH|^~\\&{'|' * 16}{declared}\rPV1||I|{text}".encode(encoding)).first("PV1").text(3) == text


@given(st.text(st.sampled_from("ab|^~\\&\r\n\x0b\x1c\x00₂ü FX0D"), max_size=20))
def test_written_text_forges_nothing_and_is_read_back(text):
    data = encoded([segment("MSH", {3: "A"}), segment("PV1", {3: f"<{text}>", 4: "last"})])
    assert (data.count(b"\r"), data.translate(None, b"\n\x0b\x1c\x00")) == (2, data)
    assert len(fields(data)[1]) == 5
    assert parse(data).first("PV1").text(3) == "".join(c if c.isprintable() else " " for c in f"<{text}>")


@pytest.mark.parametrize(
    ("data", "reason"),
    [
        (b"", "MSH"), (b"MSH|", "MSH"), (b"PID|1", "MSH"), (b"MSH|^^^^|", "MSH"), (numbers() * 2, "several messages"),
        (message(*["NTE|1"] * 1001), "1000 segments"), (message("OBX|" + "^" * 20001), "20000 fields"),
        (message("OBX|1|NA|x||" + "^" * 100_000), "100000 samples"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)  # fmt: skip
def test_what_is_no_message_or_too_large_is_refused_by_its_cause(data, reason):
    with pytest.raises(Malformed, match=reason):
        parse(data)


@pytest.mark.parametrize(
    ("text", "wanted"),
    [
        ("20260124131540123+0800", "2026-01-24T13:15:40.123000+08:00"),
        ("20260124131540.1234-0330", "2026-01-24T13:15:40.123400-03:30"),
        ("202601241315", "2026-01-24T13:15:00"), ("20260124", None), ("20261324131540", None),
        ("20260124131540+9900", None),
    ],
)  # fmt: skip
def test_times(text, wanted):
    assert (moment(text) and moment(text).isoformat()) == wanted


def test_numbers_are_plain_decimals():
    assert [number(text) for text in ("72", "-.5", "+3.", "nan", "inf", "1,5", "1_0", "")] == [72, -0.5, 3, *[None] * 5]
    assert [decimal(x) for x in (100, 0, -0.0, 1e-9, 1e-5, 36.6, 1e16)] == [
        "100",
        *"000",
        "0.00001",
        "36.6",
        f"{10**16}",
    ]
    for value in (random.Random(k).uniform(-500, 500) for k in range(100)):
        assert number(decimal(value)) == pytest.approx(value, abs=1e-6)


@pytest.mark.parametrize(
    ("asked", "accepted", "rejected"),
    [("|", "AA", "AR"), ("AL|NE", "CA", "CR"), ("NE|AL", "AA", "AR"), ("NE|NE", None, None), ("AL|AL", "CA", "CR"),
     ("ER|NE", None, "CR"), ("NE|SU", "AA", None)],
)  # fmt: skip
def test_the_acknowledgement_is_the_one_asked_for(asked, accepted, rejected):
    header = parse(numbers(acks=asked)).header
    answers = [acknowledgement(header, outcome, "7", NOW) for outcome in "AR"]
    assert [answer and fields(answer)[1][1] for answer in answers] == [accepted, rejected]


def test_an_acknowledgement_is_valid_for_hl7apy_and_swaps_the_ends():
    data = numbers()
    answer = validated(acknowledgement(parse(data).header, "R", "7", NOW, "a|b"))
    assert (answer.msh.msh_5.value, answer.msh.msh_6.value) == ("N15^00A037", "WARD")
    assert (answer.msh.msh_7.value, answer.msh.msh_9.value) == ("20260105101620.100+0000", "ACK^R01^ACK")
    assert answer.msa.to_er7() == f"MSA|CR|{fields(data)[0][10]}|a\\F\\b"


def test_addresses():
    given = ("", "99", ":99", "gateway.example", "[::1]:99")
    wanted = [("127.0.0.1", 2575), ("127.0.0.1", 99), ("127.0.0.1", 99), ("gateway.example", 2575), ("::1", 99)]
    assert [host_and_port(text, "") for text in given] == wanted
    for text in ("host:0", "host:65536", "a b:1", "host:port", "me:secret@host:1"):
        with pytest.raises(InputError, match="is no HL7 address") as refused:
            host_and_port(text, "")
        assert "secret" not in str(refused.value)
