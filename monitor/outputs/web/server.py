"""The screen's web server."""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Mapping
from typing import Any

import msgspec
from aiohttp import web

from dsp.errors import InputError
from monitor.bed.commands import Command
from monitor.live.bus import TYPES
from monitor.live.ward import Ward
from monitor.outputs.review.look_back import LookBack
from monitor.outputs.web.settings import Settings
from monitor.outputs.web.site import application, hosted
from monitor.outputs.web.viewers import GATHER_S, Viewers, encode
from monitor.settings import convert


class _Request(msgspec.Struct, forbid_unknown_fields=True):
    bed: str
    command: Command


def _json(body: Any, status: int = 200) -> web.Response:
    return web.Response(body=encode(body), status=status, content_type="application/json")


def _application(ward: Ward, viewers: Viewers, look_back: LookBack) -> web.Application:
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

    app = application("index.html")
    app.router.add_get("/stream", viewers.attend)
    app.router.add_get("/strip", strip)
    app.router.add_post("/command", command)
    app.router.add_get("/past/{what}", look_back.answer)
    return app


@contextlib.asynccontextmanager
async def serve(ward: Ward, table: Mapping[str, Any]) -> AsyncIterator[str]:
    """Serve the screen of a ward, as the `[web]` table says. Gives its address."""
    settings = convert(table, Settings, "web")
    viewers, look_back = Viewers(ward), LookBack(ward)
    app = _application(ward, viewers, look_back)
    async with ward.subscribe(*TYPES) as subscription, hosted(app, settings) as url:
        start = ward.supervisor.start
        tasks = [start("screen", lambda: viewers.follow(subscription)), start("screen", viewers.beat)]
        try:
            yield url
            if viewers:
                await asyncio.sleep(3 * GATHER_S)  # so that pages learn that the beds have ended
        finally:
            for task in tasks:
                task.cancel()
            look_back.close()
            await asyncio.gather(*tasks, return_exceptions=True)
            viewers.close()
