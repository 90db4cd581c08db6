"""What became of one published message."""

import logging
import threading
from collections.abc import Callable
from enum import Enum, auto

log = logging.getLogger(__name__)


class Outcome(Enum):
    PENDING = auto()
    ACCEPTED = auto()
    REFUSED = auto()
    """The link logs and counts it. Sending it again at once would not help."""
    LOST = auto()
    """The connection ended first, so consumers may or may not have it. Send it again."""


class Delivery:
    """Settles exactly once, at the latest when its connection ends."""

    def __init__(
        self,
        topic: str,
        payload: bytes,
        is_retained: bool,
        on_settled: Callable[[Outcome], object] | None = None,
    ) -> None:
        self.topic, self.payload, self.is_retained = topic, payload, is_retained
        self.outcome = Outcome.PENDING
        self._on_settled = on_settled
        self._settled = threading.Event()

    def wait(self, timeout_seconds: float) -> Outcome:
        self._settled.wait(timeout_seconds)
        return self.outcome

    def settle(self, outcome: Outcome) -> None:
        self.outcome = outcome
        self._settled.set()
        if self._on_settled:
            try:
                self._on_settled(outcome)
            except Exception:  # The other deliveries must still settle.
                log.exception("failed to note what became of a message to %r", self.topic)
