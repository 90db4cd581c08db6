"""The connection that all threads share, its transactions, and its health."""

import logging
import sqlite3
import threading
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, Self

from streamcast.daemon.store.database import FILE_NAME, is_damage, lock, open_database
from streamcast.errors import OperationError

log = logging.getLogger(__name__)


class StoreError(OperationError):
    """The database cannot be read or written just now. Nothing was changed."""


class Store:
    def __init__(self, state_dir: Path) -> None:
        self.path = state_dir / FILE_NAME
        self.is_writable = True
        self.is_damaged = False
        """Only opening the store again repairs damage."""
        self.errors = 0
        self._state_lock = lock(state_dir)
        try:
            self._database = open_database(self.path)
        except OperationError:
            self._state_lock.close()
            raise
        self._turn = threading.RLock()
        self._in_transaction = False

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        with self._turn:
            self._database.close()
        self._state_lock.close()

    @contextmanager
    def transaction(self) -> Iterator[sqlite3.Connection]:
        """All or nothing, and on disk once the outermost one ends."""
        with self._turn:
            if self._in_transaction:
                yield self._database
                return
            self._in_transaction = True
            try:
                changes = self._database.total_changes
                with self._database:
                    yield self._database
            except sqlite3.Error as error:
                if self.is_writable:
                    log.error("cannot write %s: %s", self.path, error)
                self.is_writable = False
                raise self._failure(error) from None
            finally:
                self._in_transaction = False
            if not self.is_writable and self._database.total_changes > changes:
                log.info("%s can be written again", self.path)
                self.is_writable = True

    def query(self, statement: str, *parameters: object) -> Sequence[Any]:
        with self._turn:
            try:
                return self._database.execute(statement, parameters).fetchall()
            except sqlite3.Error as error:
                raise self._failure(error) from None

    def notes(self, owner: str) -> dict[str, bytes]:
        return dict(self.query("SELECT name, value FROM notes WHERE owner = ?", owner))

    def change_notes(self, owner: str, changes: Mapping[str, bytes | None]) -> None:
        """None deletes a note."""
        with self.transaction() as database:
            for name, value in changes.items():
                if value is None:
                    database.execute(
                        "DELETE FROM notes WHERE (owner, name) = (?, ?)", (owner, name)
                    )
                else:
                    database.execute(
                        "INSERT INTO notes VALUES (?, ?, ?) "
                        "ON CONFLICT (owner, name) DO UPDATE SET value = excluded.value",
                        (owner, name, value),
                    )

    def size_bytes(self) -> int:
        size = 0
        for suffix in ("", "-wal"):
            with suppress(OSError):
                size += Path(f"{self.path}{suffix}").stat().st_size
        return size

    def _failure(self, error: sqlite3.Error) -> StoreError:
        self.errors += 1
        self.is_damaged |= is_damage(error)
        return StoreError(f"cannot use {self.path}: {error}")
