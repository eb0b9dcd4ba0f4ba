"""A monitor and a receiver on real sockets. The heart stops while the link goes wrong."""

import asyncio
import contextlib
import threading

import pytest
from hl7_support import NAME, Receiver, certificate, fields, frame, standing, until, validated, watching
from hl7apy.mllp import AbstractHandler, MLLPServer

from devices.hl7.address import tls
from devices.source import Feed
from dsp import Alarm, InputError
from dsp.blocks import Batch, Block, Channel, Kind
from monitor import Command, Monitor
from monitor.config.sources import open_source
from monitor.outputs.hl7 import publisher
from monitor.outputs.mqtt import publisher as mqtt
from monitor.recording import memory
from stay_support import heart
from support import bedside, free_port, indices, started

ASYSTOLE, COMM_LOST, HR = 199684, 196748, 147842


class Patient(Feed):
    """Lives twenty times as fast, and his heart stops when it is told to."""

    def __init__(self, name="bed4"):
        super().__init__(name, (Channel("II", Kind.ECG, 250.0, "mV"),))
        self.beating = True

    async def stream(self):
        for start in range(0, 10**9, 250):
            samples = heart("sinus", 600)[start % 150_000 :][:250, None] * self.beating
            yield Batch.of(Block(self.channels, start, samples))
            await asyncio.sleep(0.05)


@pytest.fixture(autouse=True)
def _brisk(monkeypatch):
    monkeypatch.setattr(publisher, "RECONNECT_S", 0.2)
    monkeypatch.setattr(publisher, "FLUSH_S", 0.5)
    monkeypatch.setattr(publisher, "START_S", 0.2)
    monkeypatch.setattr("monitor.outputs.hl7.backlog.RETRY_S", 0.3)


@contextlib.asynccontextmanager
async def sending(port, *around, source=None, **table):
    """Gives the patient, the monitor and its events, once it has a heart rate."""
    patient = source or Patient()
    monitor = Monitor(patient)
    async with contextlib.AsyncExitStack() as stack:
        for module, settings in [*around, (publisher, {"address": f"127.0.0.1:{port}", "interval_s": 1} | table)]:
            await stack.enter_async_context(module.serve(monitor, settings))
        events = await stack.enter_async_context(watching(monitor))
        await until(lambda: any(index.validity == "valid" for index in indices(events, "hr")))
        yield patient, monitor, events
    assert not started(events, "stage_failed")


def with_receiver(check, manner="good"):
    async def main():
        receiver = Receiver(free_port(), manner)
        if manner != "away":
            await receiver.start()
        try:
            await check(receiver)
        finally:
            await receiver.stop()

    asyncio.run(main())


def lost(events):
    return standing(events, "link_lost", "hl7")


def rates(heard):
    return [
        each.value(HR) for each in heard if not each.is_alarm and any(row[3].startswith(f"{HR}^") for row in each.rows)
    ]


@pytest.mark.parametrize(
    ("manner", "message", "error"),
    [
        ("away", "Link to the HL7 receiver lost", "Connection refused"),
        ("silent", "Link to the HL7 receiver lost", "no acknowledgement for 0.5 s"),
        ("wrong id", "Link to the HL7 receiver lost", "it acknowledges other ids"),
        ("rubbish", "Link to the HL7 receiver lost", "is not HL7"),
        ("hanging up", "Link to the HL7 receiver lost", ""),
        ("refusing", "The HL7 receiver refuses messages", "it answers CR"),
    ],
)
def test_an_asystole_sounds_beside_link_lost_and_reaches_the_receiver_once_that_is_well(manner, message, error, caplog):
    async def check(receiver):
        async with sending(receiver.port, timeout_s=0.5) as (patient, _, events):
            patient.beating = False
            await until(lambda: standing(events, "asystole") and lost(events))
            assert (lost(events)[0].message, error in lost(events)[0].evidence["error"]) == (message, True)
            if manner != "away":
                await until(lambda: sum(each.is_alarm and each.event == str(ASYSTOLE) for each in receiver.heard) > 1)
            assert len(started(events, "link_lost")) == len(lost(events)) == 1
            receiver.manner = "good"
            if manner == "away":
                await receiver.start()
            await until(lambda: receiver.alarms(ASYSTOLE) and "0" in rates(receiver.taken) and not lost(events))
        first = receiver.alarms(ASYSTOLE)[0]
        assert (first.phase, first.state, first.priority) == ("start", "active", "PH")
        assert set(rates(receiver.taken)) <= {"0", None}
        assert NAME.split("^")[0] not in caplog.text + repr(events)

    with_receiver(check, manner)


def test_an_unanswered_alarm_goes_again_as_the_same_bytes():
    async def check(receiver):
        receiver.manner = lambda _: "silent" if len(receiver.heard) == 1 else "good"
        async with sending(receiver.port, timeout_s=0.5, values=False) as (patient, _, _):
            patient.beating = False
            await until(lambda: receiver.alarms(ASYSTOLE))
        assert receiver.heard[0].data == receiver.alarms(ASYSTOLE)[0].data

    with_receiver(check)


def test_a_slow_receiver_gets_the_asystole_before_lesser_alarms_and_is_called_slow(monkeypatch):
    monkeypatch.setattr(publisher, "LATE_S", 0.5)

    async def check(receiver):
        async with sending(receiver.port, timeout_s=60) as (patient, monitor, events):
            for k in range(200):
                monitor.report("recording_failed", True, channel=str(k))
            await until(lambda: lost(events))
            assert lost(events)[0].message == "The HL7 receiver is too slow"
            patient.beating = False
            await until(lambda: standing(events, "asystole"))
            before = len(receiver.heard)
            (heard,) = await until(lambda: receiver.alarms(ASYSTOLE))
            assert receiver.heard.index(heard) <= before + 1
            receiver.manner = "good"
            await until(lambda: not lost(events))

    with_receiver(check, "slow")


@pytest.mark.parametrize("manner", ["silent", "refusing", "hanging up"])
def test_a_receiver_that_chokes_on_values_and_on_one_alarm_still_gets_the_asystole(manner):
    async def check(receiver):
        receiver.manner = lambda heard: manner if not heard.is_alarm or heard.event == "monitor_stopped" else "good"
        async with sending(receiver.port, timeout_s=0.5) as (patient, monitor, events):
            monitor.report("monitor_stopped", True)
            patient.beating = False
            await until(lambda: receiver.alarms(ASYSTOLE) and started(events, "link_lost"))

    with_receiver(check)


def test_a_receiver_that_has_restarted_is_told_what_stands():
    async def check(receiver):
        async with sending(receiver.port) as (patient, _, events):
            patient.beating = False
            await until(lambda: receiver.alarms(ASYSTOLE) and "0" in rates(receiver.taken))
            await receiver.stop()
            await until(lambda: lost(events))
            await receiver.start()
            await until(lambda: len(receiver.alarms(ASYSTOLE)) == 2)
        start, again = receiver.alarms(ASYSTOLE)
        assert (again.phase, again.state, again.alarm_id) == ("continue", "active", start.alarm_id)

    with_receiver(check)


def test_with_mqtt_down_too_each_link_has_its_own_alarm_and_neither_holds_the_other_back(mosquitto):
    async def check(receiver):
        async with sending(receiver.port, (mqtt, {"url": mosquitto.url})) as (patient, _, events):
            mosquitto.stop(kill=True)
            patient.beating = False
            await until(lambda: standing(events, "asystole") and len(standing(events, "link_lost")) == 2)
            assert ["MQTT" in each.message for each in lost(events)] == [False]
            receiver.manner = "good"
            await receiver.start()
            await until(lambda: receiver.alarms(ASYSTOLE) and not lost(events))
            assert [each.message for each in standing(events, "link_lost")] == ["Link to the MQTT broker lost"]
            await until(lambda: any(b"MQTT broker" in each.data for each in receiver.alarms(COMM_LOST)))
            await asyncio.to_thread(mosquitto.start)
            await until(lambda: not standing(events, "link_lost"))

    with_receiver(check, "away")


def test_after_a_restart_the_old_alarm_is_closed_and_the_unseen_asystole_is_told_anew():
    async def check(receiver):
        async with sending(receiver.port, (memory, {})) as (patient, _, _):
            patient.beating = False
            (old,) = await until(lambda: receiver.alarms(ASYSTOLE))
        async with sending(receiver.port, (memory, {})):
            await until(lambda: len(receiver.alarms(ASYSTOLE)) >= 3)
        last = {each.alarm_id: each for each in receiver.alarms(ASYSTOLE)}
        assert (last.pop(old.alarm_id).state, [each.state for each in last.values()]) == ("inactive", ["latched"])
        assert len({each.lines[1][3] for each in receiver.taken}) == 1

    with_receiver(check)


def test_the_server_of_hl7apy_which_hangs_up_after_each_message_takes_everything():
    heard = []

    class Handler(AbstractHandler):
        def reply(self):
            heard.append(data := self.incoming_message.encode())
            return frame(f"MSH|^~\\&|||||||ACK|1|P|2.6\rMSA|AA|{fields(data)[0][10]}\r".encode()).decode()

    async def check(port):
        async with sending(port, timeout_s=60) as (patient, _, events):
            await until(lambda: any(b"147842" in data for data in heard))
            patient.beating = False
            await until(lambda: any(b"ASYSTOLE" in data for data in heard) and b"R01" in heard[-1])
        assert not started(events, "link_lost")

    with MLLPServer("127.0.0.1", 0, {f"ORU^{event}^ORU_{event}": (Handler,) for event in ("R01", "R40")}) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        try:
            asyncio.run(check(server.server_address[1]))
        finally:
            server.shutdown()
    assert {validated(data).msh.msh_11.value for data in heard[:8]} == {"P"}


def test_tls_is_checked():
    certificate("receiver"), certificate("other")

    async def check(receiver):
        receiver.manner = "good"
        await receiver.start(tls(True, None, "receiver.pem", "receiver.key"))
        async with sending(receiver.port, tls=True, ca_file="other.pem") as (_, _, events):
            assert "certificate verify failed" in (await until(lambda: lost(events)))[0].evidence["error"]
        assert not receiver.heard
        async with sending(receiver.port, tls=True, ca_file="receiver.pem"):
            await until(lambda: receiver.taken)

    with_receiver(check, "away")


def test_one_bedside_hears_the_alarms_and_numbers_of_another(monkeypatch):
    monkeypatch.setattr("devices.hl7.location.GATHER_S", 0.05)

    async def main():
        hub = open_source(f"hl7://127.0.0.1:{free_port()}")
        async with watching(Monitor(hub)) as far:
            await until(lambda: hub.listening)
            async with sending(hub.port, source=Patient("a|b^₂"), unit="W3") as (patient, monitor, _):
                await until(lambda: any(50 < (e.values.get("hr_bpm") or 0) < 100 for e in indices(far, "device")))
                patient.beating = False
                (alert,) = await until(lambda: standing(far, "device_alert"))
                assert (alert.bed, alert.message, alert.priority) == ("W3-a|b^₂", "Device: Asystole", "high")
                await until(lambda: indices(far, "device")[-1].values["hr_bpm"] == 0)
                await monitor.command(patient.name, Command(action="discharge"))
                await until(lambda: not standing(far, "device_alert"))
        assert {e.code for e in far if isinstance(e, Alarm)} == {"device_alert"}

    asyncio.run(main())


def test_a_monitor_will_not_send_to_itself():
    async def main(address):
        async with publisher.serve(Monitor(f"hl7://{address}"), {"address": address}):
            pass

    with pytest.raises(InputError, match="this monitor's own source"):
        asyncio.run(main(f"127.0.0.1:{free_port()}"))


def test_the_command_sends_a_played_file_as_test_data_and_delivers_its_last_alarm(tmp_path):
    (tmp_path / "rr.csv").write_text("rr_ms\n" + "800\n" * 30 + "2000\n" * 6)
    (tmp_path / "ward.toml").write_text('[hl7]\naddress = "127.0.0.1:1"\nunit = "W3"\n')

    async def check(receiver):
        arguments = f"run rr.csv --speed 50 --no-web --no-record --config ward.toml --hl7 127.0.0.1:{receiver.port}"
        done = await asyncio.to_thread(bedside, *arguments.split())
        assert (done.returncode, "never took" in done.stderr) == (0, False), done.stderr
        assert receiver.alarms(199694)
        assert {(each.lines[0][11], each.lines[2][3]) for each in receiver.taken} == {("D", "W3^^rr")}

    with_receiver(check)
