"""The web server of `bedside review`. A request names a file by its key among those given, and never by a path."""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Mapping

from aiohttp import web

from monitor.offline.review import Review
from monitor.outputs.review.desk import DOWNLOADS, READING, Answer, Desk, refusal
from monitor.outputs.web.settings import Settings
from monitor.outputs.web.site import application, hosted

DEFAULT_PORT = 8601  # not the screen's, or a monitor that starts later would lose its address to a review
_REPORT_POLICY = "default-src 'none'; style-src 'unsafe-inline'; frame-ancestors 'none'"


def response(answer: Answer) -> web.Response:
    return web.Response(status=answer.status, body=answer.body, content_type="application/json")


def _application(reviews: Mapping[str, Review], desk: Desk) -> web.Application:
    async def files(request: web.Request) -> web.Response:
        return web.json_response({"files": [{"name": name} for name in reviews]})

    async def answer(request: web.Request) -> web.Response:
        name, what = request.query.get("file", ""), request.match_info["what"]
        if name not in reviews:
            return response(refusal(404, "this file is not among those that bedside review was given"))
        if what == "correct" and request.content_type != "application/json":  # which no other site's form can send
            return response(refusal(415, "send the correction as application/json"))
        body = await request.read()
        found = response(await asyncio.to_thread(desk.answer, name, lambda: reviews[name], what, request.query, body))
        if what in DOWNLOADS and found.status == 200:
            found.content_type, found.headers["Content-Security-Policy"] = DOWNLOADS[what], _REPORT_POLICY
        return found

    app = application("look.html")
    app.router.add_get("/past/files", files)
    app.router.add_get(f"/past/{{what:{'|'.join([*READING, *DOWNLOADS])}}}", answer)
    app.router.add_post("/past/{what:correct}", answer)
    return app


@contextlib.asynccontextmanager
async def serve(reviews: Mapping[str, Review], settings: Settings) -> AsyncIterator[str]:
    """Serve these files by these names. Gives the address."""
    with contextlib.closing(Desk(editable=True)) as desk:
        async with hosted(_application(reviews, desk), settings, DEFAULT_PORT) as url:
            first = next(iter(reviews))
            desk.open(first, lambda: reviews[first])  # it is read while the browser starts
            yield url
