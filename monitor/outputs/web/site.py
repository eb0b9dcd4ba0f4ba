"""What the screen and the review share: the pages' files, and listening behind the guard."""

import contextlib
import socket
from collections.abc import AsyncIterator
from importlib import resources

from aiohttp import web

from monitor.console import say
from monitor.outputs.web.guard import HEADERS, guard
from monitor.outputs.web.settings import DEFAULT_PORT, Settings, is_loopback

MAX_REQUEST_BYTES = 2**14
# Named here because a system's own table may be wrong, and a browser runs no module of another type.
_TYPES = {"html": "text/html", "css": "text/css", "js": "text/javascript", "svg": "image/svg+xml"}


def application(front: str) -> web.Application:
    """It serves the files of `static/`, and the one named `front` at the root."""
    files = {
        file.name: file.read_bytes() for file in resources.files("monitor.outputs.web").joinpath("static").iterdir()
    }

    async def file(request: web.Request) -> web.Response:
        name = request.match_info.get("name", front)
        if name not in files:
            raise web.HTTPNotFound
        return web.Response(body=files[name], content_type=_TYPES.get(name.rpartition(".")[2]), charset="utf-8")

    async def add_headers(request: web.Request, response: web.StreamResponse) -> None:
        for name, value in HEADERS.items():
            response.headers.setdefault(name, value)

    app = web.Application(client_max_size=MAX_REQUEST_BYTES)
    app.on_response_prepare.append(add_headers)
    app.router.add_get("/", file)
    app.router.add_get("/static/{name}", file)
    return app


@contextlib.asynccontextmanager
async def hosted(app: web.Application, settings: Settings, default_port: int = DEFAULT_PORT) -> AsyncIterator[str]:
    """Serve while the context lasts. Says the address, and gives it."""
    host, token, tls = settings.host_and_port[0], settings.token(), settings.tls()
    with settings.listen(default_port) as listener:
        port = listener.getsockname()[1]
        app.middlewares.append(guard([host, *settings.hosts], token, port))
        runner = web.AppRunner(app, access_log=None, shutdown_timeout=1.0)
        await runner.setup()
        try:
            await web.SockSite(runner, listener, ssl_context=tls).start()
            name = socket.gethostname() if host in ("0.0.0.0", "::") else f"[{host}]" if ":" in host else host
            url = f"{'https' if tls else 'http'}://{name}:{port}/"
            say(f"the screen is at {url}")
            if tls is None and not is_loopback(host):
                say("the screen and its token cross the network unencrypted; set web.cert_file and web.key_file")
            yield url
        finally:
            await runner.cleanup()
