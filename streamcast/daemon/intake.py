"""The loop that turns messages into the sites' journals: decode, align, commit, acknowledge."""

import logging
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import Future
from contextlib import suppress
from hashlib import blake2b
from math import inf
from typing import Any, TypeVar

from streamcast.daemon.heartbeat import Backoff, Heartbeat
from streamcast.daemon.mqtt.connection import RECEIVE_MAXIMUM
from streamcast.daemon.mqtt.inbox import Inbox, Message, acknowledge_all
from streamcast.daemon.mqtt.link import Link
from streamcast.daemon.sites.feed import Feed
from streamcast.errors import OperationError
from streamcast.ingest.payloads.decoder import Decoder
from streamcast.ingest.readings import Changes, Entry, quote
from streamcast.settings.config import Settings
from streamcast.store.store import Store, StoreError

log = logging.getLogger(__name__)

Result = TypeVar("Result")

_DECODER = "decoder"
_ERRAND_SECONDS = 20
_DIGEST_BYTES = 8
_REMEMBERED = 2 * RECEIVE_MAXIMUM


def load_decoder(settings: Settings, store: Store) -> Decoder:
    sites, state = settings.feeds(), store.notes(_DECODER)
    try:
        return Decoder(sites, state)
    except Exception:
        log.exception("the decoder's state is damaged, and was dropped")
        store.change_notes(_DECODER, dict.fromkeys(state))
        return Decoder(sites)


class Backlog:
    """Guesses when the broker has handed over what it queued, which MQTT does not say."""

    FEW_MESSAGES = 20
    LONGEST_SECONDS = 60
    STOCK_QUEUE = range(1000, 1000 + 2 * FEW_MESSAGES)
    """All that Mosquitto and HiveMQ queue by default, with what came live meanwhile."""

    def __init__(self) -> None:
        self.expect()

    def expect(self) -> None:
        self.is_drained = False
        self._expected_at = self._counted_from = time.monotonic()
        self._messages = self._queued = 0

    def count(self, messages: Sequence[Message]) -> None:
        """It is over with the first second that brings few messages."""
        if self.is_drained:
            return
        now = time.monotonic()
        self._messages += len(messages)
        self._queued += sum(not message.retained for message in messages)
        if now - self._counted_from >= 1:
            is_overdue = now - self._expected_at > self.LONGEST_SECONDS
            self.is_drained = self._messages < self.FEW_MESSAGES or is_overdue
            self._counted_from, self._messages = now, 0
        if self.is_drained and self._queued in self.STOCK_QUEUE:
            log.warning(
                "the broker's backlog ended after %d messages, so it has most likely dropped the "
                "rest; raise its limit, which in Mosquitto is max_queued_messages",
                self._queued,
            )


class Receipts:
    """Recognises a message that was stored, but whose acknowledgement never reached the broker.

    Otherwise a reading stamped on arrival would count again at its second delivery.
    """

    def __init__(self, store: Store) -> None:
        self._store = store
        self._digests: deque[bytes] = deque(maxlen=_REMEMBERED)
        self._unsaved: list[bytes] = []
        self._position = 0
        for position, digests in store.query("SELECT * FROM receipts ORDER BY position"):
            starts = range(0, len(digests), _DIGEST_BYTES)
            self._digests.extend(digests[start : start + _DIGEST_BYTES] for start in starts)
            self._position = position

    def admit(self, messages: Sequence[Message]) -> list[Message]:
        """Those that are new. The next `save` stores their receipts."""
        self._unsaved = []
        admitted = []
        for message in messages:
            if message.packet_id:
                header = f"{message.packet_id} {message.topic}\0".encode()
                hashed = blake2b(header, digest_size=_DIGEST_BYTES)
                hashed.update(message.payload)
                digest = hashed.digest()
                if message.redelivered and digest in self._digests:
                    continue
                self._digests.append(digest)
                self._unsaved.append(digest)
            admitted.append(message)
        self._position += len(self._unsaved)
        return admitted

    def save(self) -> None:
        if self._unsaved:
            with self._store.transaction() as database:
                row = (self._position, b"".join(self._unsaved))
                database.execute("INSERT OR REPLACE INTO receipts VALUES (?, ?)", row)
                oldest = self._position - _REMEMBERED
                database.execute("DELETE FROM receipts WHERE position <= ?", (oldest,))


class Intake:
    def __init__(
        self,
        store: Store,
        link: Link,
        inbox: Inbox,
        decoder: Decoder,
        feeds: Mapping[str, Feed],
        on_news: Callable[[str], object],
        before_batch: Callable[[], object] = lambda: None,
    ) -> None:
        """`on_news` is given each site whose journal has grown."""
        self.heartbeat = Heartbeat()
        self._store = store
        self._link = link
        self._inbox = inbox
        self._decoder = decoder
        self._feeds = feeds
        self._on_news = on_news
        self._before_batch = before_batch
        self._is_handling = False
        self._errands: deque[tuple[float, Callable[[], Any], Future[Any]]] = deque()
        self._fetched: deque[tuple[str, Sequence[Entry]]] = deque()
        self._receipts = Receipts(store)
        self._backlog = Backlog()
        self._listening_since: float | None = None
        self._ticked_at = 0
        self._stopping = threading.Event()

    @property
    def is_busy(self) -> bool:
        return self._is_handling or len(self._inbox) > 0

    def deliver(self, site: str, entries: Sequence[Entry]) -> None:
        """From any thread: what has come by another way than MQTT."""
        self._fetched.append((site, entries))
        self._inbox.put_all([])

    def between_batches(self, action: Callable[[], Result]) -> Result:
        """Have it done on the intake's thread, once all that has arrived so far is stored."""
        future: Future[Result] = Future()
        self._errands.append((time.time(), action, future))
        self._inbox.put_all([])
        with suppress(TimeoutError):
            return future.result(_ERRAND_SECONDS)
        if future.cancel():
            raise OperationError("readings are waiting to be stored; is the disk full?")
        return future.result()

    def stop(self) -> None:
        self._stopping.set()
        self._inbox.close()

    def run(self) -> None:
        while not self._stopping.is_set():
            self.heartbeat.beat()
            # Intervals close on whole seconds.
            messages = self._inbox.take(RECEIVE_MAXIMUM, timeout_seconds=1 - time.time() % 1)
            self._is_handling = True
            if not self._handle(messages):
                return
            self._is_handling = False
            self._run_errands(messages[-1].arrived_at if messages and len(self._inbox) else inf)
        # Nobody will send those at QoS 0 again.
        self._handle(self._inbox.take(len(self._inbox), timeout_seconds=0))

    def _handle(self, messages: Sequence[Message]) -> bool:
        """False if the daemon stops before they could be stored."""
        with suppress(StoreError):
            self._before_batch()
        touched = {*self._watch_session(), *self._take_fetched()}
        self._backlog.count(messages)
        with self._inbox.turn():
            touched.update(self._align(self._receipts.admit(messages)))
        now = messages[-1].arrived_at if messages and len(self._inbox) else time.time()
        if int(now) != self._ticked_at:
            self._ticked_at = int(now)
            touched.update(self._tick(now))
        unsaved = {site: feed for site in touched if (feed := self._feeds[site]).has_unsaved()}
        changes = self._decoder.take_changes()
        if (messages or unsaved or changes) and not self._commit(unsaved, changes, now):
            return False
        acknowledge_all(messages)
        for site, feed in unsaved.items():
            if feed.mark_saved():
                self._on_news(site)
        for topic, payload in self._decoder.take_requests(time.time()):
            self._link.outbox.send_once(topic, payload)
        return True

    def _run_errands(self, stored_until: float) -> None:
        while self._errands and self._errands[0][0] <= stored_until:
            _, action, future = self._errands.popleft()
            if future.set_running_or_notify_cancel():
                try:
                    future.set_result(action())
                except Exception as error:
                    future.set_exception(error)

    def _watch_session(self) -> Iterable[str]:
        """A connection that took over from another at a reload has missed nothing."""
        listening_since = self._link.listening_since
        if listening_since == self._listening_since:
            return ()
        self._listening_since = listening_since
        self._backlog.expect()
        now = time.time()
        doubted = self._decoder.connected(now) if listening_since else {}
        for site, entries in doubted.items():
            self._feeds[site].add(entries, "", now)
        return doubted

    def _take_fetched(self) -> Iterator[str]:
        while self._fetched:
            site, entries = self._fetched.popleft()
            if site in self._feeds:
                self._feeds[site].add(entries, "Open-Meteo", time.time())
                yield site

    def _align(self, messages: Iterable[Message]) -> Iterator[str]:
        for message in messages:
            topic, arrived_at = message.topic, message.arrived_at
            try:
                decoded = self._decoder.decode(topic, message.payload, message.retained, arrived_at)
            except Exception:
                # It is acknowledged all the same, or it would come back after every restart.
                log.exception("failed to decode a message on %s", quote(topic))
                continue
            for site, entries in decoded.items():
                self._feeds[site].add(entries, topic, arrived_at)
                yield site

    def _tick(self, now: float) -> Iterable[str]:
        """Time closes no interval whose readings may still be waiting at the broker."""
        is_listening = self._listening_since is not None and self._backlog.is_drained
        for feed in self._feeds.values():
            feed.tick(now, is_listening)
        return self._feeds

    def _commit(self, feeds: Mapping[str, Feed], decoder_changes: Changes, now: float) -> bool:
        """Insists until the daemon stops. Meanwhile the broker holds on to all that follows."""
        backoff = Backoff(0.2, 5)
        while True:
            try:
                with self._store.transaction():
                    self._receipts.save()
                    self._store.change_notes(_DECODER, decoder_changes)
                    for feed in feeds.values():
                        feed.save(now)
            except StoreError:  # which the store counts and logs
                # A restart would not help a full disk, so this does not count as being stuck.
                self.heartbeat.beat()
                if self._stopping.wait(backoff.next_seconds()):
                    return False
                self._backlog.expect()
            else:
                return True
