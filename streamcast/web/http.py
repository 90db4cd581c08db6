"""The HTTP server: uvicorn, in a thread of its own."""

import asyncio
import ipaddress
import logging
import socket
import threading
from collections.abc import Callable
from http import HTTPStatus
from typing import Any, NamedTuple

import uvicorn
from starlette.datastructures import Headers
from starlette.types import Message

from streamcast.errors import OperationError
from streamcast.settings.metrics import MetricsSettings
from streamcast.store.archive import Archive
from streamcast.web.backend import Backend
from streamcast.web.connections import MAX_CONNECTIONS, HttpConnection
from streamcast.web.gate import Gate, no_body
from streamcast.web.routes import application
from streamcast.web.snapshot import DaemonSnapshot
from streamcast.web.work_queue import HEALTH_SHARE, WORK_SHARE, WorkQueue

log = logging.getLogger(__name__)

_SEND_BUFFER_BYTES = 128 * 1024
"""Small, so that little is computed for a client that does not read."""
_STOP_SECONDS = 2


class HttpAnswer(NamedTuple):
    status: HTTPStatus
    body: str
    content_type: str


def serve(
    host: str,
    port: int,
    snapshot: Callable[[], DaemonSnapshot],
    archive: Archive | None = None,
    settings: Callable[[], MetricsSettings] = MetricsSettings,
    is_forecasting: Callable[[], bool] = lambda: False,
) -> "HttpServer":
    """Answer from background threads until `close`. Port 0 takes any free one.

    `settings` is asked for the token and the detail at each request, so a reload can change them.
    Work on replies pauses while `is_forecasting`.
    """
    has_token = settings().read_token() is not None
    try:
        family, *_, address = socket.getaddrinfo(
            host.strip("[]") or "0.0.0.0", port, type=socket.SOCK_STREAM
        )[0]
        server = HttpServer(family, address, snapshot, archive, settings, is_forecasting)
    except (OSError, UnicodeError) as error:
        raise OperationError(f"cannot listen on {host}:{port} (metrics.listen): {error}") from error
    if not has_token and not ipaddress.ip_address(address[0]).is_loopback:
        log.info(
            "anyone who can reach %s:%d can read the forecasts and the history; "
            "to ask for a secret, set metrics.token_file",
            *(host, server.port),
        )
    threading.Thread(target=server.serve_forever, name="http", daemon=True).start()
    return server


class HttpServer:
    """Listens from the start, and answers while `serve_forever` runs."""

    def __init__(
        self,
        family: socket.AddressFamily,
        address: Any,
        snapshot: Callable[[], DaemonSnapshot],
        archive: Archive | None = None,
        settings: Callable[[], MetricsSettings] = MetricsSettings,
        is_forecasting: Callable[[], bool] = lambda: False,
    ) -> None:
        is_everywhere = address[0] == "::"
        self._socket = socket.create_server(address, family=family, dualstack_ipv6=is_everywhere)
        self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, _SEND_BUFFER_BYTES)
        self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, True)
        self.server_address = self._socket.getsockname()
        self.port = int(self.server_address[1])
        queue = WorkQueue("http work", WORK_SHARE, snapshot, is_forecasting)
        health_queue = WorkQueue("http health", HEALTH_SHARE, snapshot)
        self._queues = (queue, health_queue)
        self._app = application(Backend(queue, health_queue, archive, settings))
        config = uvicorn.Config(
            Gate(self._app, queue, settings),
            loop="asyncio",
            http=HttpConnection,
            ws="none",
            lifespan="off",
            interface="asgi3",
            # Fewer than can be held, so that one batch of newcomers cannot push each other out.
            backlog=MAX_CONNECTIONS // 2,
            log_config=None,
            log_level="error",  # it warns of every malformed request, with which a client can flood
            access_log=False,
            proxy_headers=False,
            server_header=False,
            workers=1,
        )
        self._server = uvicorn.Server(config)
        self._stopped = threading.Event()

    def serve_forever(self) -> None:
        try:
            self._server.run([self._socket])
        finally:
            self._stopped.set()

    def respond(self, path: str, query: str) -> HttpAnswer:
        """What a GET would give, for a caller in this process, who needs no token."""
        sent: list[Message] = []

        async def keep(message: Message) -> None:
            sent.append(message)

        scope = {"type": "http", "method": "GET", "path": path, "headers": []}
        asyncio.run(self._app(scope | {"query_string": query.encode()}, no_body, keep))
        start, *pieces = sent
        body = b"".join(piece["body"] for piece in pieces).decode()
        return HttpAnswer(
            HTTPStatus(start["status"]), body, Headers(raw=start["headers"])["content-type"]
        )

    def close(self) -> None:
        self.shutdown()
        self.server_close()

    def shutdown(self) -> None:
        """Makes `serve_forever` return."""
        self._server.should_exit = True
        self._stopped.wait(_STOP_SECONDS)

    def server_close(self) -> None:
        """Frees the port and the threads."""
        self._socket.close()
        for queue in self._queues:
            queue.close()
