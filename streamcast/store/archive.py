"""Reads history and published forecasts by period, for `export` and the API.

It never writes or migrates, and holds nothing open between two rows that it gives.
"""

import json
import sqlite3
from collections.abc import Iterator, Sequence
from contextlib import closing, suppress
from heapq import merge
from itertools import groupby
from math import isfinite, isnan, nan
from operator import attrgetter
from pathlib import Path
from typing import Any, NamedTuple, Protocol, cast

import numpy as np

from streamcast.arrays import Array, Indices, Mask
from streamcast.engine.events import Interval
from streamcast.engine.portfolio import PortfolioSite
from streamcast.engine.schedules.export import block_columns, block_row
from streamcast.engine.scores import PeriodScores
from streamcast.engine.settings import ForecastSettings
from streamcast.models.interface import QUANTILE_NAMES
from streamcast.store.database import connect_read_only, known_version
from streamcast.store.history import intervals_between
from streamcast.store.journal import BY_TIME, JournalReader
from streamcast.store.points import Points, points_at_lead
from streamcast.store.record import messages_between
from streamcast.store.schedules import fixed_blocks
from streamcast.store.scores import scores_over
from streamcast.store.store import ALWAYS, FOREVER, StoreError
from streamcast.times import DAY, format_time

Cell = str | float | None

_LONGEST_FILLED_GAP_SECONDS = 400 * DAY
_FORMULA_SIGNS = ("=", "+", "-", "@", "\t", "\r")
_OPTIONAL_COLUMNS = {
    "wind_speed_ms": "body LIKE '%\"wind_ms\"%'",
    "available_kw": "body LIKE '%\"available\"%'",
    "curtailed": "body LIKE '%\"curtailed\":true%'",
}


class Listing(NamedTuple):
    columns: tuple[str, ...]
    rows: Iterator[tuple[Cell, ...]]


class Measured(NamedTuple):
    """Intervals in order, in the site's unit. One with no value is left out."""

    start: Indices
    end: Indices
    values: Array
    is_sound: Mask


class _Named(Protocol):
    id: str


class Archive:
    """A period includes its start and excludes its end. None leaves that side open."""

    def __init__(self, path: Path) -> None:
        self.path = path

    def query(self, statement: str, /, *values: object, **named: object) -> Sequence[Any]:
        try:
            with closing(connect_read_only(self.path)) as database:
                known_version(database, self.path)
                return database.execute(statement, named or values).fetchall()
        except sqlite3.Error as error:
            raise StoreError(f"cannot read {self.path}: {error}") from None

    def history(self, site: ForecastSettings, start: int | None, end: int | None) -> Listing:
        """As `read` prints a file: a column only if it has values, and a row for each gap.

        `site` is a site's settings, with its `id`. A portfolio's history is its members' sum.
        """
        start, end = _bounds(start, end)
        if isinstance(site, PortfolioSite):
            totals = _totals([JournalReader(self, m, site) for m in site.members_kw], start, end)
            return Listing(("timestamp", "power_kw"), (_history_row(t, ()) for t in totals))
        journal = self._journal(site)
        query = (
            f"SELECT {', '.join(f'max({test})' for test in _OPTIONAL_COLUMNS.values())} "
            f"{BY_TIME} AND kind = :quantity "
            "AND known_at > :start AND known_at - step_seconds < :end"
        )
        (present,) = journal.query(query, start=start, end=end)
        main = "power_kw" if site.quantity == "power" else "wind_speed_ms"
        extras = [
            name
            for name, is_present in zip(_OPTIONAL_COLUMNS, present, strict=True)
            if is_present and name != main
        ]
        rows = (_history_row(interval, extras) for interval in _intervals(journal, start, end))
        return Listing(("timestamp", main, *extras), rows)

    def stored_period(self, site: ForecastSettings) -> tuple[int, int] | None:
        """From the first target that was measured or forecast, to the end of the last."""
        outcomes = "FROM outcomes WHERE site = :site AND step_seconds = :step"
        points = "FROM points WHERE site = :site ORDER BY"
        (bounds,) = self._journal(site).query(
            f"SELECT (SELECT min(start) {outcomes}), (SELECT max(start) + :step {outcomes}), "
            f"(SELECT start {points} period_start, issued_at), "
            f"(SELECT end {points} period_start DESC, issued_at DESC)"
        )
        times = [time for time in bounds if time is not None]
        return (min(times), max(times)) if times else None

    def measured(self, site: ForecastSettings, start: int, end: int) -> Measured:
        """At the present step, and before its first interval at any earlier step."""
        query = (
            "SELECT start, start + step_seconds, value, is_sound FROM outcomes WHERE site = :site "
            "AND start >= :start AND start < :end AND value IS NOT NULL AND (step_seconds = :step "
            "OR start < (SELECT coalesce(min(start), :end) FROM outcomes "
            "WHERE site = :site AND step_seconds = :step)) ORDER BY start"
        )
        rows = self._journal(site).query(query, start=start, end=end)
        starts, ends, values, is_sound = np.array(rows, float).reshape(-1, 4).T
        return Measured(starts.astype(np.int64), ends.astype(np.int64), values, is_sound > 0)

    def at_lead(self, site: ForecastSettings, start: int, end: int, lead_seconds: int) -> Points:
        return points_at_lead(self._journal(site), start, end, lead_seconds)

    def scores(
        self, site: ForecastSettings, start: int | None, end: int | None
    ) -> PeriodScores | None:
        return scores_over(self._journal(site), start, end)

    def forecasts(self, site: str, start: int | None, end: int | None) -> Listing:
        """A row for each lead of each forecast that was issued in the period."""
        names = ("start", "mean", *QUANTILE_NAMES)
        rows = (
            (message["issued_at"], *(point[name] for name in names))
            for message in self.messages(site, start, end)
            for point in message["points"]
        )
        return Listing(("issued_at", *names), rows)

    def schedules(
        self,
        site: str,
        schedule: str,
        start: int | None,
        end: int | None,
        members: tuple[str, ...] = (),
    ) -> Listing:
        """A row for each fixed block that starts in the period, with the parts of `members`."""
        blocks = fixed_blocks(self, site, schedule, start, end)
        return Listing(block_columns(members), (block_row(block, members) for block in blocks))

    def messages(self, site: str, start: int | None, end: int | None) -> Iterator[dict[str, Any]]:
        """As they were published, oldest first."""
        for _, text in messages_between(self, site, *_bounds(start, end)):
            with suppress(json.JSONDecodeError):  # a damaged row
                yield json.loads(text)

    def _journal(self, site: ForecastSettings) -> JournalReader:
        return JournalReader(self, cast(_Named, site).id, site)


def csv_lines(table: Listing) -> Iterator[str]:
    """Numbers as `read` prints them in a history, and as `--forecasts` writes them elsewhere."""
    is_history = table.columns[0] == "timestamp"
    yield ",".join(map(_text_cell, table.columns)) + "\n"
    for row in table.rows:
        yield ",".join([_cell(value, is_history) for value in row]) + "\n"


def _cell(value: Cell, is_history: bool) -> str:
    if value is None or isinstance(value, str):
        return _text_cell(value or "")
    return repr(value) if is_history else f"{value:.10g}"


def _text_cell(text: str) -> str:
    """A spreadsheet must not take it for a formula."""
    text = f"'{text}" if text.startswith(_FORMULA_SIGNS) else text
    return '"' + text.replace('"', '""') + '"' if any(sign in text for sign in ',"\r\n') else text


def _bounds(start: int | None, end: int | None) -> tuple[int, int]:
    return ALWAYS if start is None else start, FOREVER if end is None else end


def _intervals(journal: JournalReader, start: int, end: int) -> Iterator[Interval]:
    """From the first one with a value to the last."""
    step, due = journal.step_seconds, None
    for interval in intervals_between(journal, start, end):
        if isfinite(interval.value) or isfinite(interval.wind_ms):
            if due is not None and interval.start - due <= _LONGEST_FILLED_GAP_SECONDS:
                yield from map(Interval, range(due, interval.start, step))
            yield interval
            due = interval.start + step


def _totals(members: Sequence[JournalReader], start: int, end: int) -> Iterator[Interval]:
    """A total is missing unless every member has a value."""
    by_start = attrgetter("start")
    everything = merge(*(_intervals(member, start, end) for member in members), key=by_start)
    for time, intervals in groupby(everything, by_start):
        values = [interval.value for interval in intervals]
        yield Interval(time, sum(values) if len(values) == len(members) else nan)


def _history_row(interval: Interval, extras: Sequence[str]) -> tuple[Cell, ...]:
    offered = {
        "wind_speed_ms": interval.wind_ms,
        "available_kw": interval.available,
        "curtailed": float(interval.curtailed),
    }
    values = (interval.value, *(offered[name] for name in extras))
    # Rounding hides the noise of sums and unit conversions; adding zero turns -0.0 into 0.0.
    return format_time(interval.start), *(None if isnan(v) else round(v, 6) + 0.0 for v in values)
