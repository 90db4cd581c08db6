"""The record of a site's schedules: every fixed block, and each book as it stands."""

import json
import logging
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamcast.engine.forecast import Block
from streamcast.engine.schedules.book import ScheduleBook
from streamcast.store.journal import Queryable
from streamcast.store.store import Store

log = logging.getLogger(__name__)

_BLOCKS_AT_ONCE = 1000


class ScheduleRecord:
    def __init__(self, store: Store, site: str) -> None:
        self.store, self._site, self._owner = store, site, f"schedules/{site}"

    def load(self, book: ScheduleBook) -> list[str]:
        """Restore a new book, and give the messages that were saved with it."""
        name = book.schedule.id
        if (note := self.store.notes(self._owner).get(name)) is not None:
            try:
                saved = json.loads(note)
                book.restore(
                    {k: _array(saved["book"][k], like) for k, like in book.state().items()}
                )
                return [str(message) for message in saved["messages"]]
            except (ValueError, KeyError, TypeError):
                log.warning(
                    "site %r: the stored costs of the schedule %r are damaged, and start from zero",
                    *(self._site, name),
                )
        # Whatever else is lost, no block may be fixed twice.
        ((newest,),) = self.store.query(
            "SELECT max(start) FROM schedule_blocks WHERE site = ? AND schedule = ?",
            *(self._site, name),
        )
        if newest is not None:
            book.fixed_until = newest + 1
        return []

    def save(self, book: ScheduleBook, fixed: Iterable[Block], messages: Sequence[str]) -> None:
        state = {key: _plain(array) for key, array in book.state().items()}
        note = json.dumps({"book": state, "messages": messages}, separators=(",", ":"))
        with self.store.transaction() as database:
            database.executemany(
                "INSERT OR IGNORE INTO schedule_blocks VALUES (?, ?, ?, ?)",
                [(self._site, b.schedule, b.start, json.dumps(b._asdict())) for b in fixed],
            )
            self.store.change_notes(self._owner, {book.schedule.id: note.encode()})

    def prune(self, schedule: str, before: int) -> None:
        with self.store.transaction() as database:
            database.execute(
                "DELETE FROM schedule_blocks WHERE site = ? AND schedule = ? AND start < ?",
                (self._site, schedule, before),
            )


def fixed_blocks(
    source: Queryable, site: str, schedule: str, start: int | None, end: int | None
) -> Iterator[Block]:
    """Those that begin in a period, in order. None leaves that side open."""
    while rows := source.query(
        "SELECT start, body FROM schedule_blocks WHERE site = ?1 AND schedule = ?2 "
        "AND start >= coalesce(?3, 0) AND (start < ?4 OR ?4 IS NULL) ORDER BY start LIMIT ?5",
        *(site, schedule, start, end, _BLOCKS_AT_ONCE),
    ):
        for _, body in rows:
            with suppress(ValueError, TypeError):  # a damaged row
                yield Block(**json.loads(body))
        start = rows[-1][0] + 1


def _plain(array: NDArray[Any]) -> Any:
    if array.dtype.names:
        return {name: array[name].tolist() for name in array.dtype.names}
    return array.tolist()


def _array(plain: Any, like: NDArray[Any]) -> NDArray[Any]:
    """The reverse of `_plain`. Only the first axis may differ from that of `like`."""
    if not like.dtype.names:
        return np.array(plain, like.dtype).reshape((-1, *like.shape[1:]) if like.ndim else ())
    columns = {name: _array(plain[name], like[name]) for name in like.dtype.names}
    array = np.zeros(len(columns[like.dtype.names[0]]), like.dtype)
    for name, column in columns.items():
        array[name] = column
    return array
