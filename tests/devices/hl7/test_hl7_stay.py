"""A bed stays the same bed when its sender's waves or patient change."""

import asyncio

from hl7_support import Client, alarm, frame, numbers, played, standing, until, watching

from dsp.events import Stay
from monitor import Command, Monitor, analyze
from monitor.config.sources import open_recording, open_source
from monitor.recording import recorder
from support import free_port, indices, started


def test_late_waves_keep_the_stay_and_another_patient_begins_a_new_one(monkeypatch, tmp_path):
    monkeypatch.setattr("devices.hl7.location.GATHER_S", 0.05)

    def arrest(**header):
        return b"".join(frame(data) for _, (data,) in played(open_recording("sim:asystole"), 30, **header))

    async def main():
        monitor = Monitor(hub := open_source(f"hl7://127.0.0.1:{free_port()}"))
        async with recorder.serve(monitor, {"directory": "kept"}), watching(monitor) as events:
            await until(lambda: hub.listening)
            async with Client(hub.port) as client:
                await client.send(numbers()), await client.send(alarm("start", priority="PL"))
                await until(lambda: standing(events, "device_alert"))
                await monitor.command("ICU-3", Command(action="set_limits", limits={"hr_high": {"bpm": 130}}))
                for k, (header, limit_bpm) in enumerate([({}, 130), ({"patient": "other"}, 120)], 1):
                    client.writer.write(arrest(**header))
                    await until(lambda k=k: len(started(events, "asystole")) == k)
                    (status,) = monitor.statuses()
                    assert (status.bed, status.admission, status.limits["hr_high"]["bpm"]) == ("ICU-3", k, limit_bpm)
                    assert sorted(each.code for each in status.alarms) == ["asystole", "device_alert"]
        assert [e.state for e in events if isinstance(e, Stay)] == ["discharged", "admitted"]

    asyncio.run(main())
    replays = [analyze(path) for path in (tmp_path / "kept").rglob("*.bedside")]
    found = [(len(indices(events, "device")), len(started(events, "asystole"))) for events in replays]
    assert sorted(found) == [(0, 1), (0, 1), (1, 0)]
