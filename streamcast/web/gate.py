"""What every request passes: the token, read-only methods, and the headers of every reply."""

import asyncio
import base64
import hmac
import logging
from collections.abc import Callable
from http import HTTPStatus

from starlette.datastructures import Headers, MutableHeaders
from starlette.responses import JSONResponse, Response
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from streamcast.errors import InputError
from streamcast.settings.metrics import MetricsSettings
from streamcast.web.work_queue import WorkQueue

log = logging.getLogger(__name__)

HEALTH_PATHS = ("/healthz", "/readyz")
"""These need no token, because Docker and Kubernetes probe without one."""

_READING_METHODS = ("GET", "HEAD")
_HEADERS = {
    "Allow": ", ".join(_READING_METHODS),
    "Cache-Control": "no-store",
    "X-Content-Type-Options": "nosniff",
}


def refusal(status: HTTPStatus, detail: str) -> Response:
    return JSONResponse({"detail": detail}, status)


class Gate:
    def __init__(
        self, app: ASGIApp, queue: WorkQueue, settings: Callable[[], MetricsSettings]
    ) -> None:
        self._app = app
        self._queue = queue
        self._settings = settings
        self._token_problem = ""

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
            refused = None if is_probe else await self._queue.do(lambda: self._refuse(scope))
            await (refused or self._app)({**scope, "method": "GET"}, no_body, send_with_headers)
        except Exception:
            log.exception("cannot answer %s", scope["path"])

    def _refuse(self, scope: Scope) -> Response | None:
        if scope["method"] not in _READING_METHODS:
            return refusal(HTTPStatus.METHOD_NOT_ALLOWED, "This server is read-only. Use GET.")
        try:
            token, self._token_problem = self._settings().read_token(), ""
        except InputError as error:
            if str(error) != self._token_problem:
                self._token_problem = str(error)
                log.error("%s; until that is mended, only health checks are answered", error)
            detail = "The daemon cannot read its token. Its log says why."
            return refusal(HTTPStatus.SERVICE_UNAVAILABLE, detail)
        if token is None or hmac.compare_digest(_offered_token(scope), token.encode()):
            return None
        response = refusal(
            HTTPStatus.UNAUTHORIZED,
            "Send the token as 'Authorization: Bearer TOKEN'. In a browser, it is the password.",
        )
        response.headers.append("WWW-Authenticate", 'Bearer realm="streamcast"')
        response.headers.append("WWW-Authenticate", 'Basic realm="streamcast"')
        return response


def _offered_token(scope: Scope) -> bytes:
    scheme, _, credentials = Headers(scope=scope).get("Authorization", "").partition(" ")
    try:
        match scheme.lower():
            case "bearer":
                return credentials.strip().encode()
            case "basic":
                return base64.b64decode(credentials).partition(b":")[2]
    except ValueError:
        pass
    return b""


async def _departure(receive: Receive) -> None:
    while (await receive())["type"] != "http.disconnect":
        pass


async def no_body() -> Message:
    """No route reads a body, and the gate itself notices when a client leaves."""
    return await asyncio.Future[Message]()
