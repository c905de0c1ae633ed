"""Serves one folder's live page, and nothing else."""

import asyncio
import ipaddress
import math
import socket
import time
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from urllib.parse import urlsplit

import uvicorn
from plotly.offline import get_plotlyjs
from starlette.applications import Starlette
from starlette.middleware import Middleware
from starlette.requests import Request
from starlette.responses import HTMLResponse, PlainTextResponse, Response
from starlette.routing import Route
from starlette.types import ASGIApp, Receive, Scope, Send

from bms.record.folder import to_json
from bms.report.figure import TIME_UNITS_S
from bms.report.live.record import Interval
from bms.report.live.view import View
from bms.report.page import TEMPLATES, pages

_REFRESH_S = 0.2
_OPENING_S = 3.0  # left to the first page, before the rest of a long record is read
_LAST_LOOK_S = 2.0  # that an open page is given to fetch the end of the run
_HEADERS = {"Cache-Control": "no-store", "X-Content-Type-Options": "nosniff", "X-Frame-Options": "DENY"}


class _OwnHostOnly:
    """Another site can point a name of its own at this address, and a browser would then let it read the answers."""

    def __init__(self, app: ASGIApp, host: str) -> None:
        self._app, self._names = app, {"localhost", host.lower()}

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] == "http" and not self._is_own(Request(scope).headers.get("host", ""), scope["server"][0]):
            refusal = "This server answers only to its own address, or to the name that --host gave it."
            await PlainTextResponse(refusal, 400)(scope, receive, send)
        else:
            await self._app(scope, receive, send)

    def _is_own(self, header: str, address: str) -> bool:
        names = self._names | {address}
        if not ipaddress.ip_address(address).is_loopback:
            names |= {socket.gethostname().lower() + suffix for suffix in ("", ".local")}
        try:
            given = urlsplit(f"//{header}")
        except ValueError:
            return False
        return given.hostname in names and given.netloc == header and "@" not in header


class Server:
    """One thread does everything, and never for long. `wanted` says whether to go on."""

    def __init__(self, view: View, host: str, wanted: Callable[[], bool] = lambda: True) -> None:
        self._view, self._wanted, self._asked_s = view, wanted, -math.inf
        routes = [
            Route("/", self._page),
            Route("/state", self._state),
            Route("/plotly.js", _script(get_plotlyjs())),
            Route("/live.js", _script((TEMPLATES / "live.js").read_text(encoding="utf-8"))),
        ]
        app = Starlette(routes=routes, middleware=[Middleware(_OwnHostOnly, host=host)], lifespan=self._lifespan)
        app.router.redirect_slashes = False
        config = uvicorn.Config(app, log_level="error", ws="none", proxy_headers=False, timeout_graceful_shutdown=1)
        self._server = uvicorn.Server(config)

    def serve(self, listener: socket.socket) -> None:
        """Until Ctrl-C, or until it is not wanted."""
        self._server.run([listener])

    @asynccontextmanager
    async def _lifespan(self, app: Starlette) -> AsyncIterator[None]:
        following = asyncio.create_task(self._follow())
        yield
        following.cancel()

    async def _follow(self) -> None:
        opened_s = time.monotonic() + _OPENING_S
        try:
            while self._wanted():
                self._view.refresh()
                began_s = time.monotonic()
                busy = began_s > opened_s and self._view.take_unread()
                # A long record takes half of one core at most, since the run may need the rest.
                await asyncio.sleep(time.monotonic() - began_s if busy else _REFRESH_S)
            if time.monotonic() - self._asked_s < _LAST_LOOK_S:
                await asyncio.sleep(_LAST_LOOK_S)
        finally:
            self._server.should_exit = True

    async def _page(self, request: Request) -> Response:
        self._view.refresh()
        self._asked_s, state = time.monotonic(), self._view.state()
        text = pages.get_template("live.html").render(state=state, title=state["title"])
        return HTMLResponse(text.encode(errors="backslashreplace"), headers=_HEADERS)

    async def _state(self, request: Request) -> Response:
        self._view.refresh()
        self._asked_s, query = time.monotonic(), request.query_params
        try:
            unit = query.get("unit", "")
            if unit:
                ends_s = sorted(_finite(query[end]) * TIME_UNITS_S[unit] for end in ("from", "to"))
                interval = Interval(*ends_s)
            else:
                interval = self._view.last(abs(_finite(query.get("last", "0"))))
        except (LookupError, ValueError):
            return PlainTextResponse("Give numbers for last, or for from and to with a unit of s, min or h.", 400)
        state = self._view.state(interval, unit, query.get("drawn", ""))
        return Response(to_json(state), media_type="application/json", headers=_HEADERS)


def _finite(text: str) -> float:
    if not abs(value := float(text)) < 1e12 or 0 < abs(value) < 1e-100:
        raise ValueError(text)
    return value


def _script(text: str) -> Callable[[Request], Response]:
    response = Response(text, media_type="text/javascript", headers=_HEADERS)
    return lambda request: response
