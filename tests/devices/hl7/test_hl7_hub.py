"""The listener on real sockets, with a monitor behind it."""

import asyncio
import contextlib
import logging
import random
import signal
import socket
import ssl
import subprocess

import pytest
from hl7_support import (
    NAME,
    NUMBER,
    Client,
    alarm,
    certificate,
    fields,
    frame,
    message,
    numbers,
    played,
    standing,
    until,
    watching,
)  # fmt: skip

from devices.source import Options
from dsp import InputError
from monitor import Config, Monitor, analyze
from monitor.config.sources import open_recording, open_source
from support import BEDSIDE, free_port, indices, started, wait_until


@pytest.fixture(autouse=True)
def _brisk(monkeypatch):
    monkeypatch.setattr("devices.hl7.location.GATHER_S", 0.05)


def served(check, query="", **settings):
    async def main():
        hub = open_source(f"hl7://127.0.0.1:{free_port()}{query}")
        monitor = Monitor(hub, config=Config(**settings))
        async with watching(monitor) as events:
            await until(lambda: hub.listening)
            await check(hub, monitor, events)
        assert not monitor.errors

    asyncio.run(main())


def test_a_gateway_makes_a_bed_for_each_location_however_its_bytes_are_cut():
    async def check(hub, monitor, events):
        sent = [numbers(k, hr=60 + k, bed=f"ICU^^{k % 3}") for k in range(12)]
        data, draw = b"\r\nhello".join(map(frame, sent)), random.Random(0)
        async with Client(hub.port) as client:
            while data:
                client.writer.write(data[: (n := draw.choice([1, 2, 7, 300, 900]))])
                data = data[n:]
                await asyncio.sleep(0)
            answers = [fields(await client.answer())[1] for _ in sent]
        assert answers == [["MSA", "CA", fields(each)[0][10]] for each in sent]
        await until(lambda: len(indices(events, "device")) == 12)
        assert {(e.bed, e.values["hr_bpm"]) for e in indices(events, "device")} == {
            (f"ICU-{k % 3}", 60 + k) for k in range(12)
        }

    served(check)


def test_a_recording_over_a_socket_gives_its_alarms(monkeypatch):
    monkeypatch.setattr("devices.hl7.location.GATHER_S", 2.5)
    wanted = started(analyze("sim:icu-arrest", duration_s=50), "vfib")

    async def check(hub, monitor, events):
        async with Client(hub.port) as client:
            client.writer.write(
                b"".join(frame(m) for _, sent in played(open_recording("sim:icu-arrest"), 50) for m in sent)
            )
            (found,) = await until(lambda: started(events, "vfib"))
        assert found.at == pytest.approx(wanted[0].at, abs=0.05)
        assert {"rhythm", "vitals"} <= set(monitor.beds["ICU-3"].analyses)

    served(check)


def test_a_patient_whose_waves_come_late_or_who_follows_another_is_watched():
    async def check(hub, monitor, events):
        async with Client(hub.port) as client:
            await client.send(numbers())
            await until(lambda: indices(events, "device"))
            for k, patient in enumerate(["first", "second"], 1):
                sent = played(open_recording("sim:asystole"), 30, patient=patient)
                client.writer.write(b"".join(frame(data) for _, (data,) in sent))
                await until(lambda k=k: len(started(events, "asystole")) == k)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("devices.hl7.senders.CALM_S", -1)
        served(check)


def test_what_is_refused_is_answered_and_counted_and_the_next_message_is_taken(caplog):
    async def check(hub, monitor, events):
        async with Client(hub.port) as client:
            client.writer.write(frame(b"no message") + frame(numbers(acks="NE|NE")) + frame(message(kind="ACK")))
            assert (await client.send(message("NTE|" + "x" * 2**20)))[1::2] == ["CR", "it is larger than 1 MB"]
            assert (await client.send(numbers(acks="|") * 2))[1] == "AR"
            assert (await client.send(message(kind="ADT^A01")))[1] == "CA"
            assert "?max_beds" in (await client.send(numbers(bed="ICU^^4")))[3]
            assert [(await client.send(data))[1] for data in [numbers(hr=55)] * 2 + [numbers(hr=56)]] == ["CA"] * 3
            await until(lambda: indices(events, "device")[-1:] and indices(events, "device")[-1].values["hr_bpm"] == 56)
        assert [index.values["hr_bpm"] for index in indices(events, "device")] == [72, 55, 56]
        wanted = {"messages_malformed": 2, "messages_oversized": 1, "messages_ignored": 2, "messages_without_bed": 1,
                  "messages_repeated": 1}  # fmt: skip
        await until(lambda: monitor.statuses()[0].counters == wanted)

    served(check, "?max_beds=1")
    assert "a message is refused: there are 1 beds" in caplog.text


def test_an_alert_for_which_there_is_no_room_is_refused():
    async def check(hub, monitor, events):
        async with Client(hub.port) as client:
            answers = [(await client.send(alarm("start", priority="PL", own=f"k{k}")))[1] for k in range(51)]
        assert answers == ["CA"] * 50 + ["CR"]

    served(check)


def test_connections_are_limited_and_one_that_never_spoke_gives_way(monkeypatch):
    async def check(hub, monitor, events):
        async with Client(hub.port) as mute, Client(hub.port) as used:
            await used.send(numbers())
            async with Client(hub.port) as third:
                assert await third.reader.read() == b""
            monkeypatch.setattr("devices.hl7.server.IDLE_S", 0)
            async with Client(hub.port) as fourth:
                assert (await fourth.send(numbers()))[1] == (await used.send(numbers()))[1] == "CA"
                assert (await mute.reader.read(), hub.counters["connections_refused"]) == (b"", 1)

    monkeypatch.setattr("devices.hl7.server.IDLE_S", 1000)
    served(check, "?max_connections=2")


def test_a_configured_bed_alarms_until_its_sender_speaks_and_again_when_that_has_left():
    async def check(hub, monitor, events):
        await until(lambda: standing(events, "device_lost"))
        async with Client(hub.port) as client:
            await client.send(numbers(use="D"))
        await until(lambda: indices(events, "device"))
        assert [(status.bed, status.synthetic) for status in monitor.statuses()] == [("ICU-3", True)]
        await until(lambda: any("closed its connection" in str(a.evidence) for a in standing(events, "device_lost")))

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("monitor.live.live_bed.SILENT_BEATS", 2)
        served(check, "?silent_s=1", beds={"ICU-3": {}})


def test_a_removed_bed_returns_without_the_alerts_whose_end_was_lost():
    async def check(hub, monitor, events):
        async with Client(hub.port) as client:
            await client.send(alarm("start"))
            await until(lambda: standing(events, "device_alert"))
            await monitor.remove("ICU-3")
            await client.send(numbers())
            await until(lambda: indices(events, "device"))
        assert [(status.bed, status.alarms) for status in monitor.statuses()] == [("ICU-3", [])]

    served(check)


def test_an_error_in_one_message_is_told_without_its_words_and_costs_no_other(monkeypatch, caplog):
    async def check(hub, monitor, events):
        async with Client(hub.port) as client:
            with monkeypatch.context() as patch:
                patch.setattr("devices.hl7.hub.read_reports", lambda message, _: int(message.first("PID").text(3)))
                assert (await client.send(numbers()))[1] == "CE"
            assert (await client.send(numbers()))[1] == "CA"

    with caplog.at_level(logging.DEBUG):
        served(check)
    assert "an HL7 message has met a ValueError" in caplog.text
    assert NUMBER not in caplog.text


def test_tls_admits_only_senders_with_a_certificate():
    certificate("server"), certificate("sender")
    stranger, known = (ssl.create_default_context(cafile="server.pem") for _ in range(2))
    known.load_cert_chain("sender.pem", "sender.key")

    async def check(hub, monitor, events):
        for context in (None, stranger):
            with pytest.raises((OSError, asyncio.IncompleteReadError)):
                async with Client(hub.port, context) as client:
                    await client.send(numbers(bed="^^stranger"))
        async with Client(hub.port, known) as client:
            assert (await client.send(numbers()))[1] == "CA"
        assert list(await until(lambda: monitor.beds)) == ["ICU-3"]

    served(check, "?cert_file=server.pem&key_file=server.key&ca_file=sender.pem")


@pytest.mark.parametrize(
    ("tail", "options", "error"),
    [
        ("", {}, "cannot listen there: Address already in use"),
        ("/ward", {}, "is no HL7 address"),
        ("?beds=2", {}, "has no setting 'beds'"),
        ("?max_beds=0", {}, "max_beds cannot be"),
        ("?ca_file=x.pem", {}, "needs a cert_file"),
        ("?cert_file=x.pem", {}, "cannot load"),
        ("", {"rate_hz": 250}, "carry their own rate"),
    ],
)
def test_a_mistake_is_named_before_anything_starts(tail, options, error):
    with socket.create_server(("127.0.0.1", 0)) as taken, pytest.raises(InputError, match=error):
        open_source(f"hl7://:{taken.getsockname()[1]}{tail}", Options(**options))


def test_no_name_or_number_reaches_the_log_the_events_a_recording_or_the_state(tmp_path):
    port, events = free_port(), tmp_path / "events.jsonl"
    sent = [data for _, (data,) in played(open_recording("sim:asystole"), 30)]
    sent += [alarm("start", text=f"VTach {NAME.replace('^', ', ').upper()} ({NUMBER})"), numbers() * 2, numbers()]
    sent += [
        numbers()[70:],
        message(f"OBX|1|NM|7^{NUMBER}^L||1|{NUMBER}", f"OBX|2|NA|0^{NUMBER}||1^2", f"NTE|\\Z{NAME}"),
    ]
    command = [*BEDSIDE, "run", f"hl7://127.0.0.1:{port}", "--no-web", "--events", events]
    with subprocess.Popen(command, stderr=subprocess.PIPE) as process, contextlib.ExitStack() as stack:
        stack.callback(process.kill)
        said = b""
        while b"listening on" not in said:
            line = process.stderr.readline()
            assert line, said
            said += line
        stack.enter_context(socket.create_connection(("127.0.0.1", port))).sendall(b"".join(map(frame, sent)))
        wait_until(lambda: all(word in events.read_text() for word in ("Device: VTach …, … (…)", '"code":"asystole"')))
        process.send_signal(signal.SIGINT)
        said += process.communicate()[1]
        assert process.returncode == 0
    files = [path for path in tmp_path.rglob("*") if path.is_file()]
    assert {".state", ".bedside"} <= {path.suffix for path in files}
    recorded = [repr(analyze(path)).encode() for path in files if path.suffix == ".bedside"]
    assert b"Device: VTach" in b"".join(recorded)
    everything = b"".join([said, *recorded, *(bytes(path) + path.read_bytes() for path in files)]).lower()
    assert [word for word in (*NAME.split("^"), NUMBER, "19610302") if word.lower().encode() in everything] == []
