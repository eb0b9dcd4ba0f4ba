"""Vital signs and a device's own numbers and alerts, through Mosquitto to a subscriber and to `bedside central`."""

import asyncio
import json
import re
import subprocess
import threading

from playwright.sync_api import expect
from screen_support import ALERTS, BLANK, Device, button

from devices.timing.paced import Paced
from monitor.config import Config
from monitor.live.monitor import Monitor
from monitor.outputs.mqtt import publisher
from simulators import simulate
from support import program, wait_until

INDICES = {f"bedside/v1/icu/index/{name}" for name in ("device", "pulse", "pressure", "respiration", "spo2")}


def test_they_reach_subscribers_and_the_central_station(page, command, mosquitto):
    def messages(topic, count, *flags):
        subscriber = [program("mosquitto_sub"), "-h", "127.0.0.1", "-p", str(mosquitto.port), "-v", "-W", "90"]
        lines = subprocess.check_output([*subscriber, "-t", topic, "-C", str(count), *flags], text=True).splitlines()
        return [(name, json.loads(payload)) for name, _, payload in (line.partition(" ") for line in lines)]

    async def publish():
        async with publisher.serve(monitor, {"url": mosquitto.url}), monitor:
            await asyncio.to_thread(done.wait)

    central = command("central", "--mqtt", mosquitto.url, "--web", "127.0.0.1:0")
    device, done = Device(Paced(simulate("icu"), head_start_s=30), ALERTS), threading.Event()
    monitor = Monitor(config=Config(only=["vitals"]))
    monitor.add(device, name="icu")
    (thread := threading.Thread(target=asyncio.run, args=[publish()])).start()
    try:
        page.goto(central.url())
        expect(page.locator(".spo2 .value")).to_have_text(re.compile(r"^9\d$"))
        expect(page.locator(".device output").first).to_have_text("72")
        indices = dict(messages("bedside/v1/+/index/#", 40))
        assert indices.keys() >= INDICES
        assert indices["bedside/v1/icu/index/device"]["values"]["cuff_systolic_mmhg"] == 121
        [(_, status)] = messages("bedside/v1/+/status", 1)
        assert [alarm["channel"] for alarm in status["alarms"]] == list(ALERTS)
        button(page, "1 more alarms").click()
        expect(page.locator("dialog .message")).to_contain_text(["Device: Vent", "Device: NBPs", "off <img"])

        def retained():
            [(topic, alarm)] = messages("bedside/v1/+/alarm/#", 1)
            return topic, alarm["channel"], alarm["state"]

        assert retained() == ("bedside/v1/icu/alarm/device_alert", "b+", "active")
        device.alerts = {key: alert for key, alert in ALERTS.items() if key != "b+"}
        expect(page.locator("dialog .message")).to_have_count(2)
        wait_until(lambda: retained()[1:] == ("c", "active"))
        mosquitto.stop(kill=True)
        expect(page.locator(".device output, .numeric .value")).to_have_text([BLANK] * 10)
        expect(page.locator("dialog .remark", has_text="last known")).to_have_count(2)
    finally:
        done.set()
        thread.join()
