"""Looking back from a live bed, with a real recorder and the process that reads for it."""

import asyncio
import contextlib
import os
import re
import signal
import sys

import aiohttp
import pytest
from playwright.sync_api import expect

from devices.timing.paced import Paced
from monitor.bed.commands import Command
from monitor.config import Config
from monitor.live.monitor import Monitor
from monitor.outputs.review import look_back
from monitor.outputs.web.server import serve
from monitor.recording import recorder
from simulators import simulate
from simulators.rhythms import scripted
from support import wait_until

HEAR = """{
  window.tones = 0;
  const start = OscillatorNode.prototype.start;
  OscillatorNode.prototype.start = function (at) { tones++; start.call(this, at); };
}"""


def monitor_of(source, head_start_s=30.0):
    monitor = Monitor(config=Config(only=["rhythm"]))
    monitor.add(Paced(source, head_start_s=head_start_s), name="a")
    return monitor


@pytest.fixture
def helpers(monkeypatch):
    """The processes that were started to read recordings."""
    started, start = [], look_back._Helper._start
    monkeypatch.setattr(look_back._Helper, "_start", staticmethod(lambda: started.append(start()) or started[-1]))
    return started


def recorded(monitor, check):
    """Run `check(ask)`, where `ask(what, **query)` gives the status and the answer of a route."""

    async def main():
        async def ask(what, method="GET", **query):
            async with client.request(method, f"{url}past/{what}", params={"bed": "a"} | query) as response:
                return response.status, await response.json() if response.content_type == "application/json" else None

        async with (
            asyncio.timeout(280),
            aiohttp.ClientSession() as client,
            serve(monitor, {"address": "127.0.0.1:0"}) as url,
            recorder.serve(monitor, {"directory": "records"}),
            monitor,
        ):
            await check(ask)

    asyncio.run(main())


async def until(question, holds):
    while not holds(answer := (await question())[1]):
        await asyncio.sleep(0.05)
    return answer


async def file_of(ask):
    return (await until(lambda: ask("files"), lambda answer: answer["files"]))["files"][-1]["name"]


def test_the_recording_grows_is_read_only_and_is_not_shown_to_the_next_patient(helpers):
    monitor = monitor_of(simulate("asystole"))

    async def check(ask):
        file = await file_of(ask)
        about = await until(lambda: ask("about", file=file), lambda about: about.get("alarms"))
        assert about["alarms"][0]["code"] == "asystole"
        later = await until(lambda: ask("about", file=file), lambda later: later["end"] > about["end"] + 1)
        assert (await ask("place", file=file, begin=about["end"], end=later["end"]))[1]["waves"][0]["data"]
        assert [(await ask(what, file=file))[0] for what in ("correct", "report", "annotations")] == [404] * 3
        assert (await ask("correct", "POST", file=file))[0] == 405
        assert (await ask("about", file=file, bed="b"))[0] == 404
        assert (await ask("about", file=os.path.abspath(f"records/{file}")))[0] == 404

        await monitor.command("a", Command(action="admit"))
        assert (await ask("about", file=file))[0] == 404
        assert await file_of(ask) != file

    recorded(monitor, check)
    assert len(helpers) == 1
    wait_until(lambda: helpers[0].returncode is not None)


@pytest.mark.skipif(sys.platform == "win32", reason="it stops a process by a signal")
def test_the_heart_stops_while_the_reader_hangs_and_the_alarm_is_given(helpers):
    monitor = monitor_of(scripted([("sinus", 30), ("asystole", 3600)]), head_start_s=25)

    async def check(ask):
        file = await file_of(ask)
        await ask("about", file=file)
        assert os.getpriority(os.PRIO_PROCESS, helpers[0].pid) >= 15
        helpers[0].send_signal(signal.SIGSTOP)
        asked = [asyncio.create_task(ask("about", file=file)) for _ in range(look_back.MAX_WAITING + 1)]
        assert "too many" in (await next(asyncio.as_completed(asked)))[1]["error"]
        while not (codes := [alarm.code for alarm in monitor.statuses()[0].alarms if alarm.priority == "high"]):
            await asyncio.sleep(0.05)
        assert codes == ["asystole"]
        assert sum(task.done() for task in asked) == 1

        helpers[0].kill()
        assert [status for status, _ in await asyncio.gather(*asked)].count(503) == 2
        await until(lambda: ask("about", file=file), lambda about: "asystole" in [x["code"] for x in about["alarms"]])
        assert "stage_failed" not in [alarm.code for alarm in monitor.statuses()[0].alarms]

    recorded(monitor, check)


def test_a_page_says_when_there_is_no_recording_and_opens_it_once_there_is(page, rig):
    screen = rig(monitor_of(simulate("sinus")))
    page.goto(screen.url)
    page.get_by_role("button", name="Look back").click()
    expect(page.locator(".look-box .empty")).to_contain_text("is not being recorded")
    stack = contextlib.AsyncExitStack()
    recording = recorder.serve(screen.monitor, {"directory": "records"})
    asyncio.run_coroutine_threadsafe(stack.enter_async_context(recording), screen._loop).result(60)
    try:
        expect(page.locator(".look")).to_have_attribute("data-ready", "true")
    finally:
        asyncio.run_coroutine_threadsafe(stack.aclose(), screen._loop).result(60)


def test_a_new_alarm_shows_and_sounds_while_an_old_one_is_looked_at(page, command):
    monitor = command(
        "run", "sim:asystole", "--only", "rhythm", "--speed", "8", "--web", "127.0.0.1:0", "--record", "records"
    )
    page.add_init_script(HEAR)
    page.goto(monitor.url())
    expect(page.locator(".banner").first).to_contain_text("Asystole")
    page.get_by_role("button", name="History").click()
    time = page.locator("dialog .entry[aria-current=true] time").text_content()
    page.locator("dialog").get_by_role("button", name="Look back").click()
    expect(page.locator(".look .entry[aria-current=true]")).to_contain_text(re.compile(f"{time}Asystole"))
    expect(page.locator(".look")).to_contain_text("Not live")
    expect(page.get_by_role("button", name="Print")).to_have_count(0)

    listed = page.locator(".look .entry").count()
    while page.locator(".banner[data-flashing=true]").count():  # the next one may come before the click does
        page.get_by_role("button", name="Acknowledge", exact=True).click(force=True)
    heard = page.evaluate("tones")
    expect(page.locator(".banner[data-flashing=true]").first).to_be_in_viewport()
    wait_until(lambda: page.evaluate("tones") > heard)
    wait_until(lambda: page.locator(".look .entry").count() > listed)
    expect(page.get_by_label("Go to")).to_have_value(time)
    page.get_by_role("button", name="Back to live").click()
    expect(page.locator(".look")).to_have_count(0)
