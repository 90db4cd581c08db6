"""The network thread, which keeps a session with the broker up and computes nothing."""

import logging
import threading
import time
from contextlib import suppress

from streamcast.daemon.heartbeat import Backoff, Heartbeat
from streamcast.daemon.mqtt.identity import Identity
from streamcast.daemon.mqtt.inbox import Inbox
from streamcast.daemon.mqtt.session import Session
from streamcast.daemon.mqtt.settings import MqttSettings
from streamcast.errors import InputError, OperationError

log = logging.getLogger(__name__)

_STEADY_SECONDS = 10
"""A connection that ends sooner counts as a failed attempt, and the back-off goes on growing."""


class Link:
    def __init__(self, settings: MqttSettings, identity: Identity, inbox: Inbox) -> None:
        self.session: Session | None = None
        self.heartbeat = Heartbeat()
        self._settings = settings
        self._identity = identity
        self._inbox = inbox
        self._stopping = threading.Event()
        self._backoff = Backoff(0.5, 15)

    def run(self) -> None:
        while not self._stopping.is_set():
            self.heartbeat.beat()
            try:
                self._connect_and_serve()
            except (OperationError, InputError) as error:  # the latter: a credential file is gone
                self._wait_after(str(error))
            except Exception:
                log.exception("the network loop failed")
                self._wait_after("dropped the connection to the broker")

    def stop(self) -> None:
        self._stopping.set()

    def _connect_and_serve(self) -> None:
        address = self._settings.address
        session = Session(self._settings, self._identity, self._inbox)
        try:
            log.info("connected to %s with MQTT %s", address, session.version)
            session.say_hello()
            self.session = session
            self._serve(session)
        except OperationError as error:
            raise OperationError(f"lost {address}: {str(error).rstrip('.')}") from None
        finally:
            self.session = None
            session.close()
            if time.monotonic() - session.opened_at > _STEADY_SECONDS:
                self._backoff.reset()

    def _serve(self, session: Session) -> None:
        while not self._stopping.is_set():
            self.heartbeat.beat()
            session.serve(0.2)
        with suppress(OperationError):
            session.say_goodbye(timeout_seconds=3)

    def _wait_after(self, problem: str) -> None:
        seconds = self._backoff.next_seconds()
        log.warning("%s; trying again in %.1fs", problem, seconds)
        self.heartbeat.rest()
        self._stopping.wait(seconds)
