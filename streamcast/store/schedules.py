"""The record of a site's schedules: the fixed blocks, each book, and what settles them."""

import json
import logging
from collections.abc import Iterable, Iterator
from contextlib import suppress
from math import isfinite
from typing import NamedTuple

from streamcast.engine.events import Price
from streamcast.engine.market.blocks import Block
from streamcast.engine.schedules.book import ScheduleBook
from streamcast.engine.schedules.settlement import Prices, Settlement, Track, settle
from streamcast.settings.config import Published
from streamcast.store.record import nan_if_null, outcomes_between
from streamcast.store.store import Queryable, Store
from streamcast.times import DAY, WEEK

log = logging.getLogger(__name__)

_BLOCKS_AT_ONCE = 1000


class Saved(NamedTuple):
    """What is kept beside a book."""

    messages: list[str]
    """Those that must go out after a restart. The last is the newest."""
    revision: int = 0
    """Of the history whose imports the book has scored."""
    draft: str = ""


class ScheduleRecord:
    def __init__(self, store: Store, site: str) -> None:
        self._store, self._site, self._owner = store, site, f"schedules/{site}"

    def load(self, book: ScheduleBook) -> Saved:
        """Restores a new book."""
        name = book.schedule.id
        if (note := self._store.notes(self._owner).get(name)) is not None:
            try:
                saved = json.loads(note)
                book.load(saved["book"])
                messages = [str(text) for text in saved["messages"]]
                return Saved(messages, saved.get("revision", 0), str(saved.get("draft", "")))
            except (ValueError, KeyError, TypeError):
                log.warning(
                    "site %r: the stored costs of the schedule %r are damaged, and start from zero",
                    *(self._site, name),
                )
        # Whatever else is lost, no block may be fixed twice.
        book.fixed_until = self._fixed_until(name) or book.fixed_until
        return Saved([])

    def reopen_future_gates(self, book: ScheduleBook, now: int) -> None:
        """A clock that was ahead has passed them. What it fixed stands, and the rest is open."""
        if book.gates_until > now + 3 * book.step_seconds:
            book.gates_until = now - now % book.step_seconds
            book.last_missed_gate = min(book.last_missed_gate, book.gates_until - 1)
            book.fixed_until, book.missed = self._fixed_until(book.schedule.id), []

    def save(self, book: ScheduleBook, fixed: Iterable[Block], saved: Saved) -> None:
        note = json.dumps({"book": book.dump(), **saved._asdict()}, separators=(",", ":"))
        with self._store.transaction() as database:
            database.executemany(
                "INSERT OR IGNORE INTO schedule_blocks VALUES (?, ?, ?, ?)",
                [(self._site, b.schedule, b.start, json.dumps(b._asdict())) for b in fixed],
            )
            self._store.change_notes(self._owner, {book.schedule.id: note.encode()})

    def _fixed_until(self, schedule: str) -> int:
        ((newest,),) = self._store.query(
            "SELECT max(start) FROM schedule_blocks WHERE site = ? AND schedule = ?",
            *(self._site, schedule),
        )
        if newest is None:
            return 0
        blocks = fixed_blocks(self._store, self._site, schedule, newest, None)
        return next((block.end for block in blocks), int(newest) + 1)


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


def settled_blocks(
    source: Queryable, site: Published, schedule: str, start: int | None, end: int | None
) -> tuple[list[Block], Settlement]:
    """The blocks that begin in a period, and what each has earned at its own prices."""
    blocks, step = list(fixed_blocks(source, site.id, schedule, start, end)), site.step_seconds
    first, last = (blocks[0].start, blocks[-1].end) if blocks else (0, 0)
    outcomes = outcomes_between(source, site.id, step, first - first % step, last)
    prices = Prices.of(prices_between(source, site.id, first, last))
    filed = _filed_between(source, site.id, first, last)
    return blocks, settle(blocks, Track.metered(outcomes, step), prices, filed)


def has_prices(source: Queryable, site: str) -> bool:
    return bool(source.query("SELECT 1 FROM prices WHERE site = ? LIMIT 1", site))


def prices_between(source: Queryable, site: str, start: int, end: int) -> list[Price]:
    """All that is known of the prices that overlap a period, in order."""
    rows = source.query(
        "SELECT start, end, price, surplus_price, shortfall_price FROM prices "
        "WHERE site = ? AND start > ? AND start < ? AND end > ? ORDER BY start, end",
        *(site, start - WEEK, end, start),
    )
    return [Price(first, last, *map(nan_if_null, prices)) for first, last, *prices in rows]


def store_filed(store: Store, site: str, filed: Track) -> None:
    """What the farm really filed, in place of what was stored for that period."""
    edges = filed.edges.tolist()
    rows = zip(edges, edges[1:], filed.values.tolist(), strict=False)
    with store.transaction():
        query = "DELETE FROM filed WHERE site = ? AND start >= ? AND start < ?"
        store.write(query, site, edges[0], edges[-1])
        query = "INSERT INTO filed VALUES (?, ?, ?, ?)"
        store.write_each(query, ((site, *row) for row in rows if isfinite(row[2])))


def _filed_between(source: Queryable, site: str, start: int, end: int) -> Track | None:
    query = "SELECT start, end, kw FROM filed WHERE site = ? AND start > ? AND start < ?"
    rows = source.query(query, site, start - DAY, end)
    return Track.of(*zip(*rows, strict=True)) if rows else None
