"""Limits on clients that dawdle or crowd, which uvicorn leaves to a proxy in front of it."""

import asyncio

from uvicorn.protocols.http.h11_impl import H11Protocol

MAX_CONNECTIONS = 256
IDLE_SECONDS = 10.0
"""How long a client may take to send its request."""
STALL_SECONDS = 60.0
"""How long a client may take to read a piece of the reply."""

_DAWDLING_SECONDS = 1


class HttpConnection(H11Protocol):
    """Hangs up on a client that keeps the server waiting, and makes room for each newcomer."""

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
