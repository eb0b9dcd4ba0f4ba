import asyncio
import contextlib
import json
import socket
import ssl
import subprocess

import aiohttp
import pytest

from dsp import InputError
from dsp.blocks import Kind
from dsp.events import Wave
from monitor.config import Config
from monitor.live.monitor import Monitor
from monitor.outputs.web import settings, viewers
from monitor.outputs.web.server import serve
from support import program

TOKEN = "correct horse battery staple"
ROUTES = [("GET", ""), ("GET", "static/main.js"), ("GET", "stream"), ("GET", "strip"), ("POST", "command")]


@pytest.fixture(autouse=True)
def _no_token(monkeypatch):
    monkeypatch.delenv(settings.TOKEN_VARIABLE, raising=False)


def served(check, **table):
    """Run `check(client, url, monitor)` against the screen of one running bed."""

    async def main():
        monitor = Monitor("sim:sinus", config=Config(only=["beats"]))
        client = aiohttp.ClientSession(cookie_jar=aiohttp.CookieJar(unsafe=True))
        async with client, serve(monitor, {"address": "127.0.0.1:0"} | table) as url, monitor, asyncio.timeout(120):
            return await check(client, url, monitor)

    return asyncio.run(main())


async def statuses(client, url, **options):
    return [(await client.request(method, url + path, **options)).status for method, path in ROUTES]


@contextlib.asynccontextmanager
async def watching(client, url, bed=None):
    async with client.ws_connect(url + "stream", max_msg_size=0) as stream:
        await stream.send_json({"watch": bed})
        yield stream


async def next_event(stream, type):
    while True:
        for event in json.loads(await stream.receive_bytes()).get("events", []):
            if event["type"] == type:
                return event


def test_the_page_is_served_on_loopback_with_a_policy_against_foreign_code():
    async def check(client, url, _):
        page, script = await client.get(url), await client.get(url + "static/main.js")
        assert "default-src 'self'" in page.headers["Content-Security-Policy"]
        assert (page.content_type, script.content_type) == ("text/html", "text/javascript")
        assert (await client.get(url + "static/..%2Fserver.py")).status == 404

    served(check)
    assert settings.Settings().host_and_port[0] == "127.0.0.1"


def test_foreign_hosts_and_origins_are_refused_on_every_route():
    foreign = [
        *({"Host": host} for host in ("other.example", "localhost.other.example", "other.example@localhost", "[")),
        *({"Origin": origin} for origin in ("http://other.example", "null", "http://127.0.0.1:1", "")),
    ]

    async def check(client, url, _):
        for headers in foreign:
            assert await statuses(client, url, headers=headers) == [403] * len(ROUTES), headers
        assert (await client.get(url, headers={"Host": "localhost:9", "Origin": "http://localhost:9"})).status == 200

    served(check)


def test_only_the_token_opens_a_screen_that_has_one(tmp_path):
    (tmp_path / "token").write_text(f"\ufeff{TOKEN}\r\n")

    async def check(client, url, _):
        wrong = {}, {"params": {"token": "wrong é"}}, {"headers": {"Authorization": f"Bearer {TOKEN[:-1]}"}}
        for options in wrong:
            assert await statuses(client, url, **options) == [401] * len(ROUTES)
        right = {"Authorization": f"Bearer {TOKEN}"}
        assert (await client.get(url, headers=right | {"Host": "Ward.example"})).status == 200
        assert (await client.get(url, headers=right | {"Host": "other.example"})).status == 403
        response = await client.get(url, params={"token": TOKEN})
        assert (response.status, str(response.url)) == (200, url)
        [cookie] = client.cookie_jar
        assert cookie["httponly"] and TOKEN not in cookie.value

    served(check, token_file="token", hosts=["ward.example"])


def test_tls(monkeypatch):
    monkeypatch.setenv(settings.TOKEN_VARIABLE, TOKEN)
    request = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -keyout key.pem -out cert.pem"
    names = "-subj /CN=bedside -addext subjectAltName=IP:127.0.0.1"
    subprocess.run([program("openssl"), *request.split(), *names.split()], check=True, capture_output=True)

    async def check(client, url, _):
        response = await client.post(url, data={"token": TOKEN}, ssl=ssl.create_default_context(cafile="cert.pem"))
        assert url.startswith("https://") and response.status == 200
        assert next(iter(client.cookie_jar))["secure"]

    served(check, cert_file="cert.pem", key_file="key.pem")


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"hosts": ["ward.example"]}, "needs a token"),
        ({"address": "http://localhost:80/"}, "write HOST:PORT"),
        ({"address": "localhost:70000"}, "write HOST:PORT"),
        ({"adress": "localhost:1"}, "did you mean address"),
        ({"token_file": "missing"}, "cannot read web.token_file"),
        ({"token_file": "empty"}, "too short"),
        ({"cert_file": "empty"}, "cannot load web.cert_file"),
        ({"key_file": "empty"}, "needs web.cert_file"),
    ],
)
def test_bad_settings_are_named(tmp_path, table, message):
    (tmp_path / "empty").touch()
    with pytest.raises(InputError, match=message):
        served(None, **table)


@pytest.mark.parametrize("address", ["0.0.0.0:8600", "[::]:8600", "ward.example:8600"])
def test_any_address_but_loopback_needs_a_token(address):
    with pytest.raises(InputError, match=f"needs a token: set {settings.TOKEN_VARIABLE}"):
        settings.Settings(address=address).token()


def test_a_busy_default_port_gives_way_and_a_busy_named_one_is_an_error(monkeypatch):
    async def check(client, url, _):
        assert (await client.get(url)).status == 200
        return url

    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        monkeypatch.setattr(settings, "DEFAULT_PORT", port)
        assert f":{port}/" not in served(check, address=None)
        with pytest.raises(InputError, match=f"port {port} is in use"):
            served(check, address=f"127.0.0.1:{port}")


def test_commands_are_checked_and_logged_with_where_they_came_from():
    def limits(bpm):
        return {"bed": "sinus", "command": {"action": "set_limits", "limits": {"hr_high": {"bpm": bpm}}, "by": "me"}}

    async def check(client, url, monitor):
        async def refusal(status=400, **options):
            response = await client.post(url + "command", **options)
            assert response.status == status
            return await response.text()

        as_json = {"Content-Type": "application/json"}
        assert "from 60 to 300" in await refusal(json=limits(1000))
        assert "no bed" in await refusal(json=limits(130) | {"bed": "other"})
        for junk in b"", b"{", b"[" * 9000, b'{"bed": "\xff"}', b'{"bed": "sinus", "command": {"action": "x"}}':
            await refusal(data=junk, headers=as_json)
        await refusal(413, data=b" " * 20_000, headers=as_json)
        await refusal(415, data=json.dumps(limits(130)))
        assert monitor.statuses()[0].limits["hr_high"] == {"bpm": 120}
        async with monitor.subscribe("note") as notes:
            assert (await client.post(url + "command", json=limits(130))).status == 200
            assert (await anext(notes)).values["by"] == "screen at 127.0.0.1"
        assert monitor.statuses()[0].limits["hr_high"] == {"bpm": 130}

    served(check)


def test_a_stalled_browser_delays_no_alarm_and_is_cut_off(monkeypatch):
    monkeypatch.setattr(viewers, "STALLED_S", 1000.0)
    ward = []
    monkeypatch.setattr("monitor.outputs.web.server.Viewers", lambda w: ward.append(viewers.Viewers(w)) or ward[0])

    async def check(client, url, monitor):
        async def flood_until(done):
            about = {"channel": "bulk", "kind": Kind.RESP, "unit": "x" * 500_000, "rate_hz": 1.0}
            while not done():
                ward[0].take([Wave(bed="sinus", t=0, at=0, samples=[0.0], **about)])
                await asyncio.sleep(0.001)

        async with watching(client, url) as reader, watching(client, url, "sinus") as stalled:
            await next_event(stalled, "wave")
            stalled._conn.transport.pause_reading()
            [behind] = [viewer for viewer in ward[0]._viewers if viewer.watch]
            await flood_until(lambda: behind._queued_bytes > 4_000_000)
            monitor.report("asystole", True, "sinus")
            assert (await next_event(reader, "alarm"))["code"] == "asystole"
            assert len(ward[0]) == 2 and behind._queued_bytes > 4_000_000
            await flood_until(lambda: len(ward[0]) == 1)
            stalled._conn.transport.abort()
        async with watching(client, url) as returned:
            [bed] = json.loads(await returned.receive_bytes())["beds"]
            assert [alarm["code"] for alarm in bed["standing"]] == ["asystole"]

    served(check)


def test_junk_from_a_page_or_a_remote_bed_stops_nothing():
    async def check(client, url, monitor):
        async with watching(client, url) as reader, client.ws_connect(url + "stream") as rude:
            await rude.send_str('{"watch": 3}')
            async for _ in rude:
                pass
            for rate_hz, t in (0.0, 0.0), (1e12, 0.0), (1.0, 1e308), (100.0, 1e308):
                about = {"channel": str(rate_hz), "kind": Kind.ECG, "unit": "mV", "rate_hz": rate_hz}
                monitor._bus.publish([Wave(bed="sinus", t=t, at=0, samples=[1.0], **about)])
            monitor.report("asystole", True, "sinus")
            assert (await next_event(reader, "alarm"))["code"] == "asystole"
        async with watching(client, url, "sinus") as later:
            assert json.loads(await later.receive_bytes())["beds"][0]["standing"]

    served(check)
