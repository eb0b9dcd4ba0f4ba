import asyncio
import contextlib
import re
import subprocess
import threading

import pytest

from monitor.outputs.web.server import serve
from support import BEDSIDE, program, wait_until

FLAGS = ["--disable-gpu", "--disable-quic", "--disable-background-networking", "--disable-component-update"]
# Twenty frames a second are plenty for a test, and a third of the work.
FEWER_FRAMES = "window.requestAnimationFrame = (draw) => setTimeout(() => draw(performance.now()), 50)"


@pytest.fixture(scope="module")
def browser():
    from playwright.sync_api import expect, sync_playwright

    expect.set_options(timeout=90_000)
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=program("chromium"), args=FLAGS)
        yield browser
        browser.close()


@pytest.fixture
def page(browser):
    """A page that must end without a script error or a breach of its content policy."""
    page, errors = browser.new_page(viewport={"width": 1024, "height": 700}), []
    page.set_default_timeout(90_000)
    page.add_init_script(FEWER_FRAMES)
    page.on("pageerror", lambda error: errors.append(error.stack))
    page.on("console", lambda message: "Content Security Policy" in message.text and errors.append(message.text))
    yield page
    page.close()
    assert not errors


class Rig:
    """A monitor and its screen on a thread of their own, since Playwright takes this one."""

    def __init__(self, monitor, table):
        self.monitor, self.url = monitor, None
        self._thread = threading.Thread(target=asyncio.run, args=[self._run(table)])
        self._thread.start()
        assert wait_until(lambda: self.url or not self._thread.is_alive(), 240) == self.url

    async def _run(self, table):
        self._loop = asyncio.get_running_loop()
        async with serve(self.monitor, {"address": "127.0.0.1:0"} | table) as url, self.monitor:
            self.url = url
            await self.monitor.wait()

    def call(self, function, *arguments, **options):
        async def inside():
            return function(*arguments, **options)

        return asyncio.run_coroutine_threadsafe(inside(), self._loop).result(60)

    def stop(self):
        if self._thread.is_alive():
            self._loop.call_soon_threadsafe(self.monitor.stop)
            self._thread.join()


@pytest.fixture
def rig():
    rigs = []
    yield lambda monitor, **table: rigs.append(Rig(monitor, table)) or rigs[-1]
    for each in rigs:
        each.stop()


@pytest.fixture
def command(tmp_path):
    """Starts a `bedside` command. Its process gets `said()`, and `url()`, which waits for the screen's address."""

    def start(*arguments):
        log = tmp_path / f"{arguments[0]}-{len(list(tmp_path.glob('*.log')))}.log"
        with log.open("w") as file:
            process = stack.enter_context(subprocess.Popen([*BEDSIDE, *map(str, arguments)], stderr=file))
        stack.callback(process.kill)

        def address():
            assert process.poll() is None, log.read_text()
            return re.search(r"the screen is at (\S+)\n", log.read_text())

        process.said, process.url = log.read_text, lambda: wait_until(address, 280)[1]
        return process

    with contextlib.ExitStack() as stack:
        yield start
