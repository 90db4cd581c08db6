"""Recognises a message that was stored, but whose acknowledgement never reached the broker."""

from collections import deque
from collections.abc import Sequence
from hashlib import blake2b

from streamcast.daemon.mqtt.connection import RECEIVE_MAXIMUM
from streamcast.daemon.mqtt.inbox import Message
from streamcast.store.store import Store

_DIGEST_BYTES = 8
_REMEMBERED = 2 * RECEIVE_MAXIMUM


class Receipts:
    """Without them, a reading stamped on arrival would count again at its second delivery."""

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
                digest = blake2b(header + message.payload, digest_size=_DIGEST_BYTES).digest()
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
