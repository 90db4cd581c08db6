"""The network thread, which keeps a session with the broker up and computes nothing."""

import logging
import threading
import time
from collections.abc import Collection
from concurrent.futures import Future
from contextlib import suppress
from queue import SimpleQueue

from streamcast.daemon.heartbeat import Backoff, Heartbeat
from streamcast.daemon.mqtt.delivery import Outcome
from streamcast.daemon.mqtt.findings import Findings
from streamcast.daemon.mqtt.identity import Identity
from streamcast.daemon.mqtt.inbox import Inbox
from streamcast.daemon.mqtt.outbox import Outbox
from streamcast.daemon.mqtt.session import ConnectionLostError, Session
from streamcast.errors import InputError, OperationError
from streamcast.settings.mqtt import MqttSettings
from streamcast.web.link_health import LinkHealth

log = logging.getLogger(__name__)

_STEADY_SECONDS = 10
"""A connection that ends sooner counts as a failed attempt, and the back-off goes on growing."""
_EVICTED_SECONDS = 60
"""A rival with the same client id is back sooner than this."""
_HANDOVER_SECONDS = 1
_RETORT_SECONDS = 1
"""A connection that ends this soon after a refusal ends because of it."""


class Link:
    def __init__(self, settings: MqttSettings, identity: Identity, inbox: Inbox) -> None:
        self.session: Session | None = None
        self.heartbeat = Heartbeat()
        self.outbox = Outbox()
        self._settings = settings
        self._identity = identity
        self._inbox = inbox
        self._findings = Findings()
        self._changes: SimpleQueue[tuple[MqttSettings, Identity, threading.Event]] = SimpleQueue()
        self._awaiting_change: list[threading.Event] = []
        self._expects_session = identity.expects_session
        self._was_hung_up_on = False
        """The last attempt connected, and was ended with no reason given."""
        self._stopping = threading.Event()
        self._backoff = Backoff(0.5, 15)

    @property
    def is_connected(self) -> bool:
        return self.session is not None

    @property
    def is_subscribed(self) -> bool:
        return (session := self.session) is not None and session.is_subscribed

    def fetch_retained(self, topics: Collection[str]) -> Future[dict[str, bytes]]:
        future: Future[dict[str, bytes]] = Future()
        future.set_result({})
        return future

    def _pump(self, session: Session) -> None:
        while each := self.outbox.take():
            expiry = max(1, round(each.expires_at - time.time())) if each.expires_at else 0
            session.retain(
                each.topic,
                each.payload.decode(),
                expiry,
                lambda outcome, each=each: (  # type: ignore[misc]
                    outcome is Outcome.LOST or self.outbox.settle(each, outcome is Outcome.ACCEPTED)
                ),
            )

    def health(self) -> LinkHealth:
        return self._findings.health()

    def change(self, settings: MqttSettings, identity: Identity) -> threading.Event:
        """Take on other subscriptions and another status. No message on a kept topic is missed.

        Other `settings`, or another client id, mean an ordinary reconnection. This returns at once;
        the event is set when the broker has answered the subscriptions.
        """
        done = threading.Event()
        self._changes.put((settings, identity, done))
        return done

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
        self._take_changes()
        was_hung_up_on, self._was_hung_up_on = self._was_hung_up_on, False
        session = Session(self._settings, self._identity, self._inbox, self._findings)
        try:
            log.info("connected to %s with MQTT %s", self._settings.address, session.version)
            self._begin(session)
            while not self._stopping.is_set():
                self.heartbeat.beat()
                self._pump(session)
                session.serve(0.01)
                if self._take_changes():
                    if (session.settings, session.identity.client_id) != (
                        self._settings,
                        self._identity.client_id,
                    ):
                        break
                    session = self._adopt_identity(session)
                while self._awaiting_change and not session.subscriptions.unanswered:
                    self._awaiting_change.pop().set()
            with suppress(OperationError):
                self._pump(session)
                session.say_goodbye(timeout_seconds=3)
        except OperationError as error:
            self._findings.lost_connections += 1
            cause = self._explain_loss(session, error, was_hung_up_on)
            raise OperationError(f"lost {session.settings.address}: {cause}") from None
        finally:
            self.session = None
            session.close()
            if time.monotonic() - session.listening_since > _STEADY_SECONDS:
                self._backoff.reset()

    def _begin(self, session: Session) -> None:
        if not self._expects_session:
            self._identity.note_session()
        elif not session.terms.has_session:
            self._findings.lost_session()
        self._expects_session = True
        if not session.terms.has_will:
            log.error(
                "the broker refuses a last will on %r, so consumers are not told if streamcast "
                "dies; give this user write access to that topic in its ACL",
                self._identity.status_topic,
            )
        self.outbox.restart()
        session.say_hello()
        self._findings.unreachable = ""
        self.session = session

    def _take_changes(self) -> bool:
        has_changes = not self._changes.empty()
        while not self._changes.empty():
            self._settings, self._identity, done = self._changes.get()
            self._expects_session = self._identity.expects_session
            self._awaiting_change.append(done)
            self._findings.forget_topics()
        return has_changes

    def _adopt_identity(self, session: Session) -> Session:
        """A will is fixed for its connection, so a new one needs a new connection.

        That is made while the old one stands, and the broker moves the session across.
        """
        old, new = session.identity, self._identity
        if (old.status_topic, old.status("offline")) == (new.status_topic, new.status("offline")):
            session.identity = new
            session.say_hello()
            return session
        if old.status_topic not in (new.status_topic, new.former_status_topic):
            session.retain(old.status_topic, old.status("offline"))
        session.flush(_HANDOVER_SECONDS)
        successor = Session(self._settings, new, self._inbox, self._findings, session)
        with suppress(OperationError):
            session.drain(_HANDOVER_SECONDS)
        self._begin(successor)
        session.close()
        return successor

    def _explain_loss(self, session: Session, error: OperationError, was_hung_up_on: bool) -> str:
        """Many brokers hang up without a word, so the cause is read from the circumstances."""
        if not isinstance(error, ConnectionLostError):
            return str(error)
        if error.reason == "Keep alive timeout":
            return "it stopped answering"
        if error.reason == "Session taken over":
            return self._findings.taken_over(self._identity.client_id, is_certain=True)
        now = time.monotonic()
        suspect = session.publisher.oldest_pending()
        if (refused := self._findings.last_refused) and now - refused[1] < _RETORT_SECONDS:
            is_withheld = self._findings.reason_to_withhold(refused[0].topic)
            suspect = suspect if is_withheld else refused[0]
        if topic := next(iter(session.subscriptions.unanswered), None):
            return f"{error} at the subscription to {topic!r}; may this user read that topic?"
        if suspect:
            self._findings.hung_up_on(suspect)
            return f"{error} after a message to {suspect.topic!r}"
        self._was_hung_up_on = not error.reason
        is_brief = now - session.opened_at < _EVICTED_SECONDS
        # A broker that restarts is gone for a while, or has forgotten the session.
        if was_hung_up_on and not error.reason and is_brief and session.terms.has_session:
            return self._findings.taken_over(self._identity.client_id, is_certain=False)
        return str(error)

    def _wait_after(self, problem: str) -> None:
        seconds = self._backoff.next_seconds()
        self._findings.unreachable = problem
        log.warning("%s; trying again in %.1fs", problem, seconds)
        self.heartbeat.rest()
        self._stopping.wait(seconds)
