"""The network thread, which keeps a session with the broker up and computes nothing."""

import json
import logging
import secrets
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import Future
from contextlib import suppress
from dataclasses import dataclass, field

from streamcast import __version__
from streamcast.daemon.heartbeat import Backoff, Heartbeat
from streamcast.daemon.mqtt.connection import Hello, Will, connect
from streamcast.daemon.mqtt.inbox import Inbox
from streamcast.daemon.mqtt.monitor import LinkMonitor
from streamcast.daemon.mqtt.outbox import Outbox
from streamcast.daemon.mqtt.session import ConnectionLostError, RetainedQuery, Session
from streamcast.errors import InputError, OperationError
from streamcast.settings.config import Settings
from streamcast.settings.mqtt import MqttSettings
from streamcast.store.store import Store, StoreError
from streamcast.web.link_health import LinkHealth

log = logging.getLogger(__name__)

_STEADY_SECONDS = 10
"""A connection that ends sooner counts as a failed attempt, and the back-off goes on growing."""
_EVICTED_SECONDS = 60
"""A rival with the same client id is back sooner than this."""
_HANDOVER_SECONDS = 1
_RETORT_SECONDS = 1
"""A connection that ends this soon after a refusal ends because of it."""
_GOODBYE_SECONDS = 3
_QUERY_ATTEMPTS = 3
"""Some brokers hang up at each subscription that they do not allow."""
_OWNER = "link"


@dataclass(frozen=True, slots=True)
class Identity:
    """The daemon as the broker knows it."""

    client_id: str
    status_topic: str
    sites: Sequence[str]
    clock: str
    filters: Sequence[str]
    former_filters: Sequence[str]
    """Of earlier settings. The broker keeps subscriptions until it is told otherwise."""
    former_status_topic: str | None
    """Left alone once its site is gone, because that may have moved to another process."""
    expects_session: bool = False
    """This broker has accepted this client id before, and so should remember it."""
    note_session: Callable[[], object] = field(default=lambda: None, compare=False)
    """Makes `expects_session` true at later starts."""

    def status(self, status: str) -> str:
        return json.dumps(
            {"status": status, "version": __version__, "clock": self.clock, "sites": self.sites}
        )


def load_identity(settings: Settings, filters: Sequence[str], store: Store) -> Identity:
    """The default client id belongs to the state, as the session's unacknowledged readings do."""
    notes = {name: value.decode(errors="replace") for name, value in store.notes(_OWNER).items()}
    own_id = notes.get("client_id") or f"streamcast{secrets.token_hex(6)}"
    known_filters = {*notes.get("filters", "").split("\0"), *filters} - {""}
    former_status_topic = notes.get("status_topic", settings.status_topic)
    sites = [site.id for site in settings.sites]
    is_renamed = (
        former_status_topic != settings.status_topic and former_status_topic.split("/")[-2] in sites
    )
    client_id = settings.mqtt.client_id or own_id
    session = f"{client_id} at {settings.mqtt.address}"
    # Format 1 has no note of the session, though it had one.
    known_session = notes.get("session", session if notes else "")
    now = {
        "session": known_session,
        "client_id": own_id,
        "filters": "\0".join(sorted(known_filters)),
        "status_topic": settings.status_topic,
    }
    if now != notes:
        store.change_notes(_OWNER, {name: value.encode() for name, value in now.items()})

    def note_session() -> None:
        with suppress(StoreError):  # which the store counts and logs
            store.change_notes(_OWNER, {"session": session.encode()})

    return Identity(
        client_id=client_id,
        status_topic=settings.status_topic,
        sites=sites,
        clock=settings.clock,
        filters=filters,
        former_filters=sorted(known_filters.difference(filters)),
        former_status_topic=former_status_topic if is_renamed else None,
        expects_session=known_session == session,
        note_session=note_session,
    )


class Link:
    """`run` is the network thread. Any other may call the rest."""

    def __init__(self, settings: MqttSettings, identity: Identity, inbox: Inbox) -> None:
        self.outbox = Outbox()
        self.heartbeat = Heartbeat()
        self._settings = settings
        self._identity = identity
        self._inbox = inbox
        self._session: Session | None = None
        self._monitor = LinkMonitor()
        self._changes: deque[tuple[MqttSettings, Identity, threading.Event]] = deque()
        self._awaiting_change: list[threading.Event] = []
        self._queries: deque[RetainedQuery] = deque()
        self._expects_session = identity.expects_session
        self._was_hung_up_on = False
        """The last attempt connected, and was ended with no reason given."""
        self._stopping = threading.Event()
        self._backoff = Backoff(0.5, 15)

    @property
    def is_connected(self) -> bool:
        return self._session is not None

    @property
    def is_subscribed(self) -> bool:
        return (session := self._session) is not None and session.subscriptions.are_granted

    @property
    def listening_since(self) -> float | None:
        """It changes whenever a message may have been missed, or held back by the broker."""
        return session.listening_since if (session := self._session) else None

    def health(self) -> LinkHealth:
        return self._monitor.health()

    def fetch_retained(self, topics: Iterable[str]) -> Future[dict[str, bytes]]:
        """What the broker retains on topics of our own, once it can be asked."""
        query = RetainedQuery(frozenset(topics if self._settings.read_back else ()))
        self._queries.append(query)
        self.outbox.wake()
        return query.answer

    def change(self, settings: MqttSettings, identity: Identity) -> threading.Event:
        """Take on other subscriptions and another status. No message on a kept topic is missed.

        Other `settings`, or another client id, mean an ordinary reconnection. This returns at once;
        the event is set when the broker has answered the subscriptions.
        """
        done = threading.Event()
        self._changes.append((settings, identity, done))
        self.outbox.wake()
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
        self.outbox.wake()

    def _connect_and_serve(self) -> None:
        self._take_changes()
        was_hung_up_on, self._was_hung_up_on = self._was_hung_up_on, False
        session, identity = self._open_session(), self._identity
        try:
            log.info("connected to %s with MQTT %s", self._settings.address, session.terms.version)
            self._begin(session)
            while not self._stopping.is_set():
                self._serve(session)
                if self._take_changes():
                    is_same_client = identity.client_id == self._identity.client_id
                    if session.settings != self._settings or not is_same_client:
                        break
                    session, identity = self._adopt_identity(session, identity), self._identity
            with suppress(OperationError):
                self._say_offline(identity)
                if session.flush(_GOODBYE_SECONDS):
                    session.leave()
        except OperationError as error:
            self._monitor.lost_connections += 1
            cause = self._explain_loss(session, error, was_hung_up_on)
            raise OperationError(f"lost {session.settings.address}: {cause}") from None
        finally:
            self._session = None
            session.connection.close()
            if time.monotonic() - session.listening_since > _STEADY_SECONDS:
                self._backoff.reset()

    def _serve(self, session: Session) -> None:
        self.heartbeat.beat()
        session.serve(0.2)
        if self._queries:
            query = self._queries[0]
            if query.attempts > _QUERY_ATTEMPTS:
                query.answer.set_result(query.found)
            else:
                session.look_up(query)
            if query.answer.done():
                self._queries.popleft()
        while self._awaiting_change and not session.subscriptions.unanswered:
            self._awaiting_change.pop().set()

    def _open_session(self, predecessor: Session | None = None) -> Session:
        identity, settings = self._identity, self._settings
        will = Will(identity.status_topic, identity.status("offline"))
        version = predecessor.terms.version if predecessor else None
        connection = connect(settings, Hello(identity.client_id, True, will, version))
        return Session(connection, settings, self._inbox, self.outbox, self._monitor, predecessor)

    def _begin(self, session: Session) -> None:
        if not self._expects_session:
            self._identity.note_session()
        elif not session.terms.has_session:
            self._monitor.lost_session()
        self._expects_session = True
        if not session.terms.has_will:
            log.error(
                "the broker refuses a last will on %r, so consumers are not told if streamcast "
                "dies; give this user write access to that topic in its ACL",
                self._identity.status_topic,
            )
        self.outbox.restart()
        self._say_hello(session)
        self._monitor.unreachable = ""
        self._session = session

    def _say_hello(self, session: Session) -> None:
        """The subscriptions go first, so that "online" means that readings are heard."""
        identity = self._identity
        session.subscriptions.want(identity.filters, identity.former_filters)
        if identity.former_status_topic:
            self.outbox.put(identity.former_status_topic, "")
        self.outbox.put(identity.status_topic, identity.status("online"), replaceable=True)

    def _say_offline(self, identity: Identity) -> None:
        """What the will would have said."""
        self.outbox.put(identity.status_topic, identity.status("offline"), replaceable=True)
        self.outbox.forget(identity.status_topic)

    def _take_changes(self) -> bool:
        has_changes = bool(self._changes)
        while self._changes:
            old = self._identity
            self._settings, self._identity, done = self._changes.popleft()
            if old.status_topic != self._identity.status_topic:
                self._say_offline(old)
            self._expects_session = self._identity.expects_session
            self._awaiting_change.append(done)
            self._monitor.forget_topics()
        return has_changes

    def _adopt_identity(self, session: Session, old: Identity) -> Session:
        """A will is fixed for its connection, so a new one needs a new connection.

        That is made while the old one stands, and the broker moves the session across.
        """
        new = self._identity
        if (old.status_topic, old.status("offline")) == (new.status_topic, new.status("offline")):
            self._say_hello(session)
            return session
        session.flush(_HANDOVER_SECONDS)
        successor = self._open_session(predecessor=session)
        session.drain(_HANDOVER_SECONDS)
        self._begin(successor)
        session.connection.close()
        return successor

    def _explain_loss(self, session: Session, error: OperationError, was_hung_up_on: bool) -> str:
        """Many brokers hang up without a word, so the cause is read from the circumstances."""
        if not isinstance(error, ConnectionLostError):
            return str(error)
        if error.reason == "Keep alive timeout":
            return "it stopped answering"
        if error.reason == "Session taken over":
            return self._monitor.taken_over(self._identity.client_id, is_certain=True)
        now = time.monotonic()
        suspect = session.publisher.oldest_pending
        if (refused := self._monitor.last_refused) and now - refused[1] < _RETORT_SECONDS:
            is_withheld = self._monitor.reason_to_withhold(refused[0].topic)
            suspect = suspect if is_withheld else refused[0]
        if topic := next(iter(session.subscriptions.unanswered), None):
            return f"{error} at the subscription to {topic!r}; may this user read that topic?"
        if suspect:
            self._monitor.hung_up_on(suspect)
            return f"{error} after a message to {suspect.topic!r}"
        self._was_hung_up_on = not error.reason
        is_brief = now - session.opened_at < _EVICTED_SECONDS
        # A broker that restarts is gone for a while, or has forgotten the session.
        if was_hung_up_on and not error.reason and is_brief and session.terms.has_session:
            return self._monitor.taken_over(self._identity.client_id, is_certain=False)
        return str(error)

    def _wait_after(self, problem: str) -> None:
        seconds = self._backoff.next_seconds()
        self._monitor.unreachable = problem
        log.warning("%s; trying again in %.1fs", problem, seconds)
        self.heartbeat.rest()
        self._stopping.wait(seconds)
