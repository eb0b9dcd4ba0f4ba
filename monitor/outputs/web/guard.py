"""Who gets an answer. A page on another site must not read the beds or silence an alarm through a nurse's browser."""

import hmac
import socket
from collections.abc import Collection

from aiohttp import web
from aiohttp.typedefs import Handler, Middleware
from yarl import URL

from monitor.outputs.web.settings import is_loopback

HEADERS = {
    "Content-Security-Policy": "default-src 'self'; base-uri 'none'; form-action 'self'; frame-ancestors 'none'",
    "Cache-Control": "no-store",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
}
_COOKIE_S = 30 * 86400
_SIGN_IN = """<!doctype html><html lang="en"><meta charset="utf-8"><title>Bedside</title>
<meta name="viewport" content="width=device-width"><meta name="color-scheme" content="dark">
<h1>Bedside</h1><p>{}</p><form method="post"{}>
<label>Token <input name="token" type="password" autofocus required></label> <button>Open</button></form></html>"""


def _bytes(text: object) -> bytes:
    return str(text).encode(errors="replace")


def _place(address: str) -> tuple[str, int | None]:
    try:
        url = URL(address)
        return ("" if url.user else url.raw_host or "").lower().rstrip("."), url.explicit_port
    except ValueError:
        return "", None


def guard(names: Collection[str], token: str | None, port: int) -> Middleware:
    """`names` are the host names to answer to, besides loopback and the address that a request came in on."""
    known = {name.lower().rstrip(".") for name in names}
    if token is not None:
        known |= {socket.gethostname().lower(), f"{socket.gethostname().lower()}.local"}
    cookie = f"bedside-{port}"  # browsers share cookies among a host's ports
    ticket = hmac.new(_bytes(token), b"bedside screen", "sha256").hexdigest()

    def is_token(given: object) -> bool:
        return hmac.compare_digest(_bytes(given).strip(), _bytes(token))

    def refusal(request: web.Request, text: str) -> web.Response:
        # A form without an action keeps the fragment, which names the bed or the place that a link leads to.
        page = _SIGN_IN.format(text, "" if request.path == "/" else ' action="/"')
        return web.Response(status=401, text=page, content_type="text/html", headers={"WWW-Authenticate": "Bearer"})

    @web.middleware
    async def check(request: web.Request, handler: Handler) -> web.StreamResponse:
        host, host_port = _place(f"//{request.headers.get('Host', '')}")
        local = request.get_extra_info("sockname", ("",))[0]
        if not host or not (is_loopback(host) or host == local or host in known):
            raise web.HTTPForbidden(text="The screen does not answer to this host name; list it in web.hosts.")
        origin = request.headers.get("Origin")
        if origin is not None and _place(origin) != (host, host_port):
            raise web.HTTPForbidden(text="The screen does not answer to pages of other sites.")
        if token is None:
            return await handler(request)
        if request.path == "/" and (request.method == "POST" or "token" in request.query):
            form = await request.post() if request.method == "POST" else request.query
            if not is_token(form.get("token", "")):
                return refusal(request, "That token is wrong.")
            response = web.Response(status=303, headers={"Location": "/"})
            response.set_cookie(cookie, ticket, max_age=_COOKIE_S, httponly=True, samesite="Lax", secure=request.secure)
            return response
        scheme, _, bearer = request.headers.get("Authorization", "").partition(" ")
        signed_in = hmac.compare_digest(_bytes(request.cookies.get(cookie, "")), _bytes(ticket))
        if signed_in or (scheme.lower() == "bearer" and is_token(bearer)):
            return await handler(request)
        return refusal(request, "This screen needs its token.")

    return check
