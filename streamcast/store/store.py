"""The connection that all threads share, its transactions, and one site's rows in it."""

import logging
import sqlite3
import threading
import time
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path
from typing import Any, Protocol, Self

from streamcast.engine.settings import ForecastSettings
from streamcast.errors import OperationError
from streamcast.store.database import (
    FILE_NAME,
    WriteLock,
    is_damage,
    join_database,
    lock,
    open_database,
)

log = logging.getLogger(__name__)

ALWAYS, FOREVER = -(2**62), 2**62
"""Before and after any time or position."""

_PAGES_FREED_AT_ONCE = 1000
_PAUSE_SECONDS = 0.02


class StoreError(OperationError):
    """The database cannot be read or written just now. Nothing was changed."""


class Queryable(Protocol):
    def query(self, statement: str, /, *values: object, **named: object) -> Sequence[Any]: ...


class Store:
    def __init__(self, state_dir: Path, *, shared: bool = False) -> None:
        """A daemon has the state to itself among daemons. A command opens it `shared`."""
        self.path = state_dir / FILE_NAME
        self.is_writable = True
        self.is_damaged = False
        """Only opening the store again repairs damage."""
        self.errors = 0
        with ExitStack() as stack:
            if shared:
                self._database = join_database(self.path)
            else:
                stack.enter_context(lock(state_dir))
                self._database = open_database(self.path)
            self._write_lock = stack.enter_context(closing(WriteLock(self.path)))
            self._state_lock = stack.pop_all()
        self._writer = threading.RLock()
        """Held for a transaction or a checkpoint, and always before the write lock and the turn."""
        self._turn = threading.RLock()
        """To use the connection."""
        self._in_transaction = False
        self._is_synced = True

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        with self._writer, self._turn:
            self._database.close()
        self._state_lock.close()

    @contextmanager
    def transaction(self, *, synced: bool = True) -> Iterator[sqlite3.Connection]:
        """All or nothing, and on disk once the outermost one ends.

        Unless `synced`, it survives a kill at once, but a power cut only after the next `sync`.
        """
        with self._writer:
            if self._in_transaction:
                yield self._database
                return
            self._in_transaction = True
            try:
                with self._write_lock, self._turn:
                    changes = self._database.total_changes
                    if synced != self._is_synced:
                        level = "FULL" if synced else "NORMAL"
                        self._database.execute(f"PRAGMA synchronous = {level}")
                        self._is_synced = synced
                    with self._database:
                        self._database.execute("BEGIN IMMEDIATE")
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

    def query(self, statement: str, /, *values: object, **named: object) -> Sequence[Any]:
        with self._turn:
            try:
                return self._database.execute(statement, named or values).fetchall()
            except sqlite3.Error as error:
                raise self._failure(error) from None

    def write(self, statement: str, /, *values: object, **named: object) -> int:
        """Gives the number of rows that it has changed."""
        with self.transaction() as database:
            return database.execute(statement, named or values).rowcount

    def write_each(self, statement: str, rows: Iterable[Sequence[object]]) -> None:
        with self.transaction() as database:
            database.executemany(statement, rows)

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

    def sync(self) -> None:
        """Put the log on disk and fold it into the file, so that no commit has to wait for that."""
        try:
            # On a connection of its own, so that queries go on meanwhile.
            with self._writer, self._write_lock, closing(sqlite3.connect(self.path)) as database:
                database.execute("PRAGMA wal_checkpoint(PASSIVE)")
        except sqlite3.Error as error:
            raise self._failure(error) from None

    def shrink(self, keep_share: float = 0) -> None:
        """Give free pages back to the disk, a few at a time so that other writers get a turn."""
        kept_pages = keep_share * self._pragma("page_count")
        while self._pragma("auto_vacuum") and self._pragma("freelist_count") > kept_pages:
            with self.transaction(synced=False) as database:
                for _ in range(_PAGES_FREED_AT_ONCE):  # Python's module frees one at each call
                    database.execute("PRAGMA incremental_vacuum(1)").fetchall()
            time.sleep(_PAUSE_SECONDS)
        self.sync()

    def others_version(self) -> int:
        """A number that changes whenever another process has written."""
        return self._pragma("data_version")

    def size_bytes(self) -> int:
        size = 0
        for suffix in ("", "-wal"):
            with suppress(OSError):
                size += Path(f"{self.path}{suffix}").stat().st_size
        return size

    def _pragma(self, name: str) -> int:
        return int(self.query(f"PRAGMA {name}")[0][0])

    def _failure(self, error: sqlite3.Error) -> StoreError:
        self.errors += 1
        self.is_damaged |= is_damage(error)
        return StoreError(f"cannot use {self.path}: {error}")


class SiteReader:
    """One site's or portfolio's rows. Any statement may use :site, :step and :quantity."""

    def __init__(self, source: Queryable, site: str, settings: ForecastSettings) -> None:
        self.site, self.settings = site, settings
        self.step_seconds, self.quantity = settings.step_seconds, settings.quantity
        self._source = source
        self._own = {"site": site, "step": self.step_seconds, "quantity": self.quantity}

    def query(self, statement: str, /, **named: object) -> Sequence[Any]:
        return self._source.query(statement, **self._own, **named)

    def value(self, statement: str, /, **named: object) -> Any:
        """The first column of the first row, or None."""
        rows = self.query(statement, **named)
        return rows[0][0] if rows else None


class SiteWriter(SiteReader):
    def __init__(self, store: Store, site: str, settings: ForecastSettings) -> None:
        super().__init__(store, site, settings)
        self.store = store

    def write(self, statement: str, /, **named: object) -> int:
        """Gives the number of rows that it has changed."""
        return self.store.write(statement, **self._own, **named)
