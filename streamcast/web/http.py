"""The HTTP server: uvicorn in a thread of its own, and the limits that it lacks."""

import asyncio
import logging
import socket
import threading
from collections.abc import Callable

import uvicorn
from uvicorn.protocols.http.h11_impl import H11Protocol

from streamcast.errors import OperationError
from streamcast.settings.metrics import MetricsSettings
from streamcast.store.archive import Archive
from streamcast.web.access import Access, AccessMiddleware, is_loopback
from streamcast.web.backend import HEALTH_SHARE, WORK_SHARE, Backend, WorkQueue
from streamcast.web.routes import application
from streamcast.web.snapshot import DaemonSnapshot

log = logging.getLogger(__name__)

MAX_CONNECTIONS = 256
IDLE_SECONDS = 10.0
"""How long a client may take to send its request."""
STALL_SECONDS = 60.0
"""How long a client may take to read a piece of the reply."""

_DAWDLING_SECONDS = 1
_SEND_BUFFER_BYTES = 128 * 1024
"""Small, so that little is computed for a client that does not read."""
_STOP_SECONDS = 2


def serve(
    host: str,
    port: int,
    snapshot: Callable[[], DaemonSnapshot],
    archive: Archive | None = None,
    settings: Callable[[], MetricsSettings] = MetricsSettings,
    is_forecasting: Callable[[], bool] = lambda: False,
) -> "HttpServer":
    """Answer from background threads until `close`. Port 0 takes any free one.

    `settings` is asked at each request, so a reload can change them. Work on replies pauses while
    `is_forecasting`.
    """
    has_token = settings().read_token() is not None
    listener = _listen(host, port)
    address, port = listener.getsockname()[:2]
    if not has_token and not is_loopback(address):
        log.info(
            "anyone who can reach %s:%d can read the forecasts and the history; "
            "to ask for a secret, set metrics.token_file",
            *(host, port),
        )
    backend = Backend(
        queue=WorkQueue("http work", WORK_SHARE, snapshot, is_forecasting),
        health_queue=WorkQueue("http health", HEALTH_SHARE, snapshot),
        archive=archive,
        settings=settings,
    )
    return HttpServer(listener, backend, Access(settings, host, is_loopback(address)))


def _listen(host: str, port: int) -> socket.socket:
    try:
        family, *_, address = socket.getaddrinfo(host.strip("[]"), port, type=socket.SOCK_STREAM)[0]
        listener = socket.create_server(address, family=family, dualstack_ipv6=address[0] == "::")
    except (OSError, UnicodeError) as error:
        raise OperationError(f"cannot listen on {host}:{port} (metrics.listen): {error}") from error
    listener.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, _SEND_BUFFER_BYTES)
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, True)
    return listener


class HttpServer:
    def __init__(self, listener: socket.socket, backend: Backend, access: Access) -> None:
        self.port: int = listener.getsockname()[1]
        self._listener, self._backend = listener, backend
        config = uvicorn.Config(
            AccessMiddleware(application(backend, access), access, backend.queue),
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
        self._thread = threading.Thread(
            target=self._server.run, args=([listener],), name="http", daemon=True
        )
        self._thread.start()

    def close(self) -> None:
        self._server.should_exit = True
        self._thread.join(_STOP_SECONDS)
        self._listener.close()
        self._backend.queue.close()
        self._backend.health_queue.close()


class HttpConnection(H11Protocol):
    """Hangs up on a client that keeps the server waiting, and makes room for each newcomer.

    uvicorn has no such timeouts, and past its `limit_concurrency` it refuses even a health check.
    """

    _patience_seconds: float | None = None
    """None while the client waits for the server."""
    _timer: asyncio.TimerHandle | None = None

    def connection_made(self, transport: asyncio.Transport) -> None:  # type: ignore[override]
        # Never the newcomer, which may be a health check.
        others = [other for other in self.connections if isinstance(other, HttpConnection)]
        if len(others) >= MAX_CONNECTIONS:
            min(others, key=HttpConnection._claim).hang_up()
        self._opened_at = self._changed_at = self.loop.time()
        transport.set_write_buffer_limits(0)
        super().connection_made(transport)
        self._review()

    def connection_lost(self, exc: Exception | None) -> None:
        super().connection_lost(exc)
        if self._timer:
            self._timer.cancel()

    def eof_received(self) -> bool:  # type: ignore[override]
        """A client that has no more to say may still listen, as a health check by netcat does."""
        if self._is_answering:
            self.cycle.keep_alive = False
        return self._is_answering

    def handle_events(self) -> None:
        super().handle_events()
        self._review()

    def on_response_complete(self) -> None:
        super().on_response_complete()
        self._review()

    def pause_writing(self) -> None:
        super().pause_writing()
        self._review()

    def resume_writing(self) -> None:
        super().resume_writing()
        self._review()

    def shutdown(self) -> None:
        """A download must not hold up the daemon's stop."""
        self.hang_up()

    def hang_up(self) -> None:
        self.connections.discard(self)
        self.transport.abort()

    @property
    def _is_answering(self) -> bool:
        return self.cycle is not None and not self.cycle.response_complete

    def _claim(self) -> tuple[bool, float]:
        """To a place: the least is the longest dawdler's, or without one the oldest client's."""
        waited_seconds = self.loop.time() - self._changed_at
        if self._patience_seconds is not None and waited_seconds > _DAWDLING_SECONDS:
            return False, self._changed_at
        return True, self._opened_at

    def _review(self) -> None:
        patience_seconds = None if self._is_answering else IDLE_SECONDS
        if self.flow.write_paused:
            patience_seconds = STALL_SECONDS
        if patience_seconds == self._patience_seconds:
            return
        self._patience_seconds, self._changed_at = patience_seconds, self.loop.time()
        if self._timer:
            self._timer.cancel()
        if patience_seconds is not None:
            self._timer = self.loop.call_later(patience_seconds, self.hang_up)
