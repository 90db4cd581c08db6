"""Who may read: the token, the host's name, and read-only methods."""

import asyncio
import base64
import hmac
import logging
import re
from collections.abc import Callable
from http import HTTPStatus
from ipaddress import ip_address

from starlette.datastructures import Headers, MutableHeaders
from starlette.responses import JSONResponse, Response
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from streamcast.errors import InputError
from streamcast.settings.metrics import MetricsSettings
from streamcast.web.backend import WorkQueue

log = logging.getLogger(__name__)

HEALTH_PATHS = ("/healthz", "/readyz")
"""These need no token, because Docker and Kubernetes probe without one."""

REFRESH_HEADER = "Streamcast-Refresh"
"""Marks a request that the open page makes by itself."""

_READING_METHODS = ("GET", "HEAD")
_HEADERS = {
    "Allow": ", ".join(_READING_METHODS),
    "Cache-Control": "no-store",
    "X-Content-Type-Options": "nosniff",
}


def refusal(status: HTTPStatus, detail: str) -> Response:
    return JSONResponse({"detail": detail}, status)


def is_loopback(host: str) -> bool:
    try:
        return ip_address(host.strip("[]")).is_loopback
    except ValueError:
        return host == "localhost"


class Access:
    def __init__(self, settings: Callable[[], MetricsSettings], host: str, is_local: bool) -> None:
        """The server listens on `host`. If it `is_local`, no other computer can reach that."""
        self._settings, self._host, self._is_local = settings, host.lower(), is_local
        self._token_problem = ""

    def refusal(self, scope: Scope) -> Response | None:
        """None if the request may read."""
        if scope["method"] not in _READING_METHODS:
            return refusal(HTTPStatus.METHOD_NOT_ALLOWED, "This server is read-only. Use GET.")
        try:
            token, self._token_problem = self._settings().read_token(), ""
        except InputError as error:
            if str(error) != self._token_problem:
                self._token_problem = str(error)
                log.error("%s; until that is mended, only health checks are answered", error)
            detail = "The daemon cannot read its token file. Its log says why."
            return refusal(HTTPStatus.SERVICE_UNAVAILABLE, detail)
        headers = Headers(scope=scope)
        return self._by_host(headers) if token is None else _by_token(headers, token)

    def _by_host(self, headers: Headers) -> Response | None:
        """Any web page can point a name of its own at this address, and then read from it."""
        listed = self._settings().hosts
        host = re.sub(r"\.?(:\d*)?$", "", headers.get("Host", self._host).lower())
        if is_loopback(host) or host in (self._host, *listed) or not (self._is_local or listed):
            return None
        detail = "This host name is unknown to the daemon. Add it to metrics.hosts, or set a token."
        return refusal(HTTPStatus.FORBIDDEN, detail)


def _by_token(headers: Headers, token: str) -> Response | None:
    if hmac.compare_digest(_offered_token(headers), token.encode()):
        return None
    response = refusal(
        HTTPStatus.UNAUTHORIZED,
        "Send the token as 'Authorization: Bearer TOKEN'. In a browser, it is the password.",
    )
    response.headers.append("WWW-Authenticate", 'Bearer realm="streamcast"')
    if REFRESH_HEADER not in headers:  # or the browser would ask for a password at every refresh
        response.headers.append("WWW-Authenticate", 'Basic realm="streamcast"')
    return response


def _offered_token(headers: Headers) -> bytes:
    scheme, _, credentials = headers.get("Authorization", "").partition(" ")
    try:
        match scheme.lower():
            case "bearer":
                return credentials.strip().encode()
            case "basic":
                return base64.b64decode(credentials).partition(b":")[2]
    except ValueError:
        pass
    return b""


class AccessMiddleware:
    """Lets a request through or refuses it, and adds the headers of every reply."""

    def __init__(self, app: ASGIApp, access: Access, queue: WorkQueue) -> None:
        self._app, self._access, self._queue = app, access, queue

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        """Work for a client that has left is dropped, so that it holds up nobody who waits."""
        answer = asyncio.create_task(self._answer(scope, send))
        departure = asyncio.create_task(_departure(receive))
        try:
            await asyncio.wait([answer, departure], return_when=asyncio.FIRST_COMPLETED)
        finally:
            answer.cancel()
            departure.cancel()

    async def _answer(self, scope: Scope, send: Send) -> None:
        async def send_with_headers(message: Message) -> None:
            is_start = message["type"] == "http.response.start"
            if is_start:
                MutableHeaders(scope=message).update(_HEADERS)
            if is_start or scope["method"] != "HEAD":
                await send(message)
            elif not is_ended.is_set():  # which spares a HEAD the rest of a download
                is_ended.set()
                await send({"type": "http.response.body"})

        is_ended = asyncio.Event()
        try:
            is_probe = scope["path"] in HEALTH_PATHS and scope["method"] in _READING_METHODS
            refused = (
                None if is_probe else await self._queue.do(lambda: self._access.refusal(scope))
            )
            await (refused or self._app)({**scope, "method": "GET"}, _no_body, send_with_headers)
        except Exception:
            log.exception("cannot answer %s", scope["path"])


async def _departure(receive: Receive) -> None:
    while (await receive())["type"] != "http.disconnect":
        pass


async def _no_body() -> Message:
    """No route reads a body, and the middleware notices when a client leaves."""
    return await asyncio.Future[Message]()
