"""The read-only HTTP endpoints: metrics, health, readiness and the status page."""

import gzip
import logging
import socket
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from socketserver import ThreadingTCPServer
from typing import Any
from urllib.parse import parse_qsl

from streamcast.daemon import metrics, page
from streamcast.daemon.snapshot import DaemonSnapshot
from streamcast.errors import OperationError

MAX_CONNECTIONS = 32
IDLE_SECONDS = 10

log = logging.getLogger(__name__)


@dataclass(frozen=True, slots=True)
class _Response:
    status: HTTPStatus
    body: str
    content_type: str = "text/plain; charset=utf-8"


def serve(host: str, port: int, snapshot: Callable[[], DaemonSnapshot]) -> "HttpServer":
    """Answer from background threads until `close`. Port 0 takes any free one."""
    try:
        family, *_, address = socket.getaddrinfo(
            host.strip("[]") or "0.0.0.0", port, type=socket.SOCK_STREAM
        )[0]
        server = HttpServer(family, address, snapshot)
    except (OSError, UnicodeError) as error:
        raise OperationError(f"cannot listen on {host}:{port} (metrics.listen): {error}") from error
    threading.Thread(target=server.serve_forever, args=(0.2,), name="http", daemon=True).start()
    return server


class HttpServer(ThreadingTCPServer):
    allow_reuse_address = True
    daemon_threads = True
    request_queue_size = 128

    def __init__(
        self, family: socket.AddressFamily, address: Any, snapshot: Callable[[], DaemonSnapshot]
    ) -> None:
        self.address_family = family
        self._snapshot = snapshot
        self._connections: list[socket.socket] = []
        self._connections_lock = threading.Lock()
        # One at a time, so that a crowd of viewers cannot take the processor from the forecasts.
        self._render_lock = threading.Lock()
        super().__init__(address, _Handler)

    @property
    def port(self) -> int:
        return int(self.server_address[1])

    def close(self) -> None:
        self.shutdown()
        self.server_close()

    def respond(self, path: str, query: str) -> _Response:
        match path:
            case "/healthz":
                return _health(self._snapshot())
            case "/readyz":
                return _readiness(self._snapshot())
            case "/metrics":
                with self._render_lock:
                    text = metrics.exposition(self._snapshot())
                return _Response(HTTPStatus.OK, text, metrics.CONTENT_TYPE)
            case "/":
                with self._render_lock:
                    html = page.render(self._snapshot(), dict(parse_qsl(query)).get("site"))
                return _Response(HTTPStatus.OK, html, "text/html; charset=utf-8")
        return _Response(HTTPStatus.NOT_FOUND, "not found; try /, /metrics, /healthz or /readyz\n")

    def process_request(self, request: Any, client_address: Any) -> None:
        # Hang up on the oldest client, not the newest: dawdlers must not shut out a health check.
        with self._connections_lock:
            self._connections.append(request)
            if len(self._connections) > MAX_CONNECTIONS:
                with suppress(OSError):
                    self._connections.pop(0).shutdown(socket.SHUT_RDWR)
        super().process_request(request, client_address)

    def shutdown_request(self, request: Any) -> None:
        with self._connections_lock, suppress(ValueError):
            self._connections.remove(request)
        super().shutdown_request(request)

    def handle_error(self, request: Any, client_address: Any) -> None:
        if not isinstance(sys.exception(), OSError):  # which only says that the client left
            log.exception("an HTTP request failed")


def _health(snapshot: DaemonSnapshot) -> _Response:
    if snapshot.stuck_loops:
        stuck = ", ".join(snapshot.stuck_loops)
        return _Response(HTTPStatus.SERVICE_UNAVAILABLE, f"stuck: {stuck}\n")
    return _Response(HTTPStatus.OK, "ok\n")


def _readiness(snapshot: DaemonSnapshot) -> _Response:
    if not snapshot.connected:
        return _Response(HTTPStatus.SERVICE_UNAVAILABLE, "not connected to the broker\n")
    if not snapshot.subscribed:
        return _Response(HTTPStatus.SERVICE_UNAVAILABLE, "not subscribed\n")
    return _Response(HTTPStatus.OK, "ok\n")


class _Handler(BaseHTTPRequestHandler):
    server: HttpServer
    timeout = IDLE_SECONDS

    def do_GET(self) -> None:
        path, _, query = self.path.partition("?")
        try:
            response = self.server.respond(path, query)
        except Exception:
            log.exception("cannot answer %s", path)
            response = _Response(HTTPStatus.INTERNAL_SERVER_ERROR, "failed; see the daemon's log\n")
        self._send(response)

    do_HEAD = do_GET  # noqa: N815

    def _refuse(self) -> None:
        self._send(_Response(HTTPStatus.METHOD_NOT_ALLOWED, "read-only\n"))

    do_POST = do_PUT = do_PATCH = do_DELETE = _refuse  # noqa: N815

    def _send(self, response: _Response) -> None:
        body = response.body.encode()
        self.send_response(response.status)
        if len(body) > 1024 and "gzip" in self.headers.get("Accept-Encoding", ""):
            body = gzip.compress(body, compresslevel=1)
            self.send_header("Content-Encoding", "gzip")
        self.send_header("Content-Type", response.content_type)
        self.send_header("Content-Length", str(len(body)))
        self.send_header("Allow", "GET, HEAD")
        self.send_header("Cache-Control", "no-store")
        self.send_header("X-Content-Type-Options", "nosniff")
        self.end_headers()
        if self.command != "HEAD":
            self.wfile.write(body)

    def version_string(self) -> str:
        return "streamcast"

    def log_message(self, format: str, *args: Any) -> None:
        log.debug(format, *args)
