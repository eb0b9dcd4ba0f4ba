"""The screen's web server."""

import asyncio
import contextlib
import socket
from collections.abc import AsyncIterator, Mapping
from importlib import resources
from typing import Any

import msgspec
from aiohttp import web

from dsp.errors import InputError
from monitor.bed.commands import Command
from monitor.console import say
from monitor.live.bus import TYPES
from monitor.live.ward import Ward
from monitor.outputs.web.guard import HEADERS, guard
from monitor.outputs.web.settings import Settings, is_loopback
from monitor.outputs.web.viewers import GATHER_S, Viewers, encode
from monitor.settings import convert

MAX_REQUEST_BYTES = 2**14
# Named here because a system's own table may be wrong, and a browser runs no module of another type.
_TYPES = {"html": "text/html", "css": "text/css", "js": "text/javascript", "svg": "image/svg+xml"}


class _Request(msgspec.Struct, forbid_unknown_fields=True):
    bed: str
    command: Command


def _json(body: Any, status: int = 200) -> web.Response:
    return web.Response(body=encode(body), status=status, content_type="application/json")


def _application(ward: Ward, viewers: Viewers) -> web.Application:
    files = {
        file.name: file.read_bytes() for file in resources.files("monitor.outputs.web").joinpath("static").iterdir()
    }

    async def file(request: web.Request) -> web.Response:
        name = request.match_info.get("name", "index.html")
        if name not in files:
            raise web.HTTPNotFound
        return web.Response(body=files[name], content_type=_TYPES.get(name.rpartition(".")[2]), charset="utf-8")

    async def strip(request: web.Request) -> web.Response:
        found = viewers.history.strip(request.query.get("bed", ""), request.query.get("alarm", ""))
        return _json(found) if found else _json({"error": "this alarm is no longer kept"}, 404)

    async def command(request: web.Request) -> web.Response:
        if request.content_type != "application/json":  # which no other site's form can send
            return _json({"error": "send the command as application/json"}, 415)
        try:
            asked = msgspec.json.decode(await request.read(), type=_Request)
            asked.command.by = f"screen at {request.remote}"
            await ward.command(asked.bed, asked.command)
        except (msgspec.DecodeError, UnicodeError, RecursionError, InputError) as error:
            return _json({"error": str(error)}, 400)
        return _json({})

    async def add_headers(request: web.Request, response: web.StreamResponse) -> None:
        response.headers.update(HEADERS)

    app = web.Application(client_max_size=MAX_REQUEST_BYTES)
    app.on_response_prepare.append(add_headers)
    app.router.add_get("/", file)
    app.router.add_get("/static/{name}", file)
    app.router.add_get("/stream", viewers.attend)
    app.router.add_get("/strip", strip)
    app.router.add_post("/command", command)
    return app


@contextlib.asynccontextmanager
async def serve(ward: Ward, table: Mapping[str, Any]) -> AsyncIterator[str]:
    """Serve the screen of a ward, as the `[web]` table says. Gives its address."""
    settings = convert(table, Settings, "web")
    host, token, tls = settings.host_and_port[0], settings.token(), settings.tls()
    viewers = Viewers(ward)
    app = _application(ward, viewers)
    with settings.listen() as listener:
        port = listener.getsockname()[1]
        app.middlewares.append(guard([host, *settings.hosts], token, port))
        runner = web.AppRunner(app, access_log=None, shutdown_timeout=1.0)
        await runner.setup()
        async with ward.subscribe(*TYPES) as subscription:
            start = ward.supervisor.start
            tasks = [start("screen", lambda: viewers.follow(subscription)), start("screen", viewers.beat)]
            try:
                await web.SockSite(runner, listener, ssl_context=tls).start()
                name = socket.gethostname() if host in ("0.0.0.0", "::") else f"[{host}]" if ":" in host else host
                url = f"{'https' if tls else 'http'}://{name}:{port}/"
                say(f"the screen is at {url}")
                if tls is None and not is_loopback(host):
                    say("the screen and its token cross the network unencrypted; set web.cert_file and web.key_file")
                yield url
                if viewers:
                    await asyncio.sleep(3 * GATHER_S)  # so that pages learn that the beds have ended
            finally:
                for task in tasks:
                    task.cancel()
                await asyncio.gather(*tasks, return_exceptions=True)
                viewers.close()
                await runner.cleanup()
