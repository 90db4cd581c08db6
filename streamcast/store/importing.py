"""Changing a site's past: adding files to its history, and forgetting a period of it."""

import json
import time
from bisect import bisect_right
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Sequence
from math import isfinite, nan
from operator import itemgetter

from streamcast.engine.event_codec import PRICES, kind_of
from streamcast.engine.events import Event, Interval, News, PriceList
from streamcast.engine.forecast import Outcome
from streamcast.errors import InputError
from streamcast.ingest.series import Series, intervals
from streamcast.ingest.weather.archive import NO_WEATHER, WeatherArchive
from streamcast.settings.config import Settings, SiteSettings
from streamcast.store.capacities import capacities_of
from streamcast.store.history import intervals_between, plans_in_hindsight
from streamcast.store.journal import BY_TIME, Journal, Origin
from streamcast.store.record import SOUND_FROM_REPORTING, outcomes_between, store_outcomes
from streamcast.store.retention import PLAN_IN_FORCE
from streamcast.store.schedules import prices_between
from streamcast.store.store import ALWAYS, FOREVER
from streamcast.times import DAY, format_time

_PRICE_LISTS = f"{BY_TIME} AND kind = '{PRICES}' AND json_valid(body)"
_SAME_WITHIN = 1e-3
_SETTLED_SECONDS = 800 * DAY
"""How much of an import's end is also kept as outcomes. A running daemon waits meanwhile."""


def events_to_import(
    series: Series | None,
    site: SiteSettings,
    settings: Settings,
    weather: WeatherArchive = NO_WEATHER,
) -> list[News]:
    """The intervals up to the last that has a value and is over, and the weather known by now."""
    step, is_live = site.step_seconds, settings.clock == "wall"
    known_by = time.time() if is_live else FOREVER
    if series is None:
        return [run for run in weather.runs(site, since=0) if run.issued_at <= known_by]
    capacity_kw = site.capacity if site.quantity == "power" else None
    measured = list(intervals(series, step, capacity_kw, site.min_reporting))
    starts = [interval.start for interval in measured if isfinite(interval.value)]
    # A history that runs ahead of the clock would hold back every forecast until then.
    if starts and starts[-1] > known_by + site.max_skew_seconds:
        raise InputError(
            f"the history reaches {format_time(starts[-1])}, which is in the future; "
            "check --timezone, --stamped and --date-order"
        )
    over_by = min(known_by, series.start + len(series.values) * series.step_seconds)
    last = max((start for start in starts if start + step <= over_by), default=None)
    if last is None:
        raise InputError("the history has no complete interval with a usable value")
    # Later runs serve the live history and the first forecasts. A replay sends its own.
    known_by = known_by if is_live else last + step
    runs = weather.with_column_of(series).runs(site, since=series.start)
    return [
        *(interval for interval in measured if interval.start <= last),
        *(run for run in runs if run.issued_at <= known_by),
    ]


def add_history(
    journal: Journal, events: Sequence[Event], replace: bool = False, overwrite: bool = False
) -> Counter[str]:
    """All of it or none. Gives how much of each kind `replace` has dropped.

    If the training that follows is cut short, the daemon goes on with it.
    """
    rows = [journal.row_of(event) for event in events]  # first, as a daemon waits for the rest
    with journal.store.transaction() as database:
        dropped = _drop_imports(journal, events) if replace else Counter[str]()
        database.executemany(  # so that importing a file again takes no more room
            "DELETE FROM events WHERE site = ? AND kind = ? AND known_at = ? AND body = ? "
            f"AND step_seconds = ? AND imported = {Origin.IMPORTED:d}",
            ((journal.site, *row, journal.step_seconds) for row in rows),
        )
        journal.insert(rows, Origin.OVERWRITING if overwrite else Origin.IMPORTED)
        if any(row.kind == PRICES for row in rows):
            _restate_prices(journal)
        if imported := {event.start for event in events if isinstance(event, Interval)}:
            end = max(imported) + journal.step_seconds
            start = max(min(imported), end - _SETTLED_SECONDS)
            _restate_outcomes(journal, start, end, imported)
        journal.revise("history was imported")
    return dropped


def forget(
    journal: Journal, start: int, end: int, kinds: Iterable[str], is_replay: bool
) -> Counter[str]:
    """Drops the period's news of these kinds, and gives how much of each there was."""
    with journal.store.transaction():
        newest = journal.newest_end()
        dropped = +Counter({kind: _drop_news(journal, kind, start, end) for kind in kinds})
        if journal.quantity in dropped:
            _restate_outcomes(journal, start, end, imported=())
        if dropped:
            journal.revise("a period of its history was forgotten")
        if is_replay and journal.newest_end() != newest:  # where the readings are the clock
            journal.drop_issues_after(journal.newest_end() or ALWAYS)
    return dropped


def count_unused(journal: Journal, events: Sequence[Event]) -> int:
    """The imported intervals and prices that have given way to stored ones with other values."""
    return _count_unused_intervals(journal, events) + _count_unused_prices(journal, events)


def _count_unused_intervals(journal: Journal, events: Sequence[Event]) -> int:
    imported = {e.start: e.value for e in events if isinstance(e, Interval) and isfinite(e.value)}
    best = intervals_between(journal, min(imported), max(imported) + 1) if imported else ()
    return sum(abs(imported.get(i.start, i.value) - i.value) > _SAME_WITHIN for i in best)


def _count_unused_prices(journal: Journal, events: Sequence[Event]) -> int:
    imported = defaultdict[tuple[int, int], dict[int, float]](dict)
    for price in (price for e in events if isinstance(e, PriceList) for price in e.prices):
        imported[price[:2]] |= {n: value for n, value in enumerate(price) if isfinite(value)}
    if not imported:
        return 0
    stored = prices_between(journal.store, journal.site, min(imported)[0], max(imported)[1])
    return sum(
        any(abs(price[n] - value) > _SAME_WITHIN for n, value in imported[price[:2]].items())
        for price in stored
    )


def _restate_prices(journal: Journal) -> None:
    """From all lists. A live price wins over an imported one, unless that was told to overwrite."""
    query = f"SELECT body {_PRICE_LISTS} ORDER BY imported != {Origin.IMPORTED:d}, position"
    journal.add_prices([body for (body,) in journal.query(query)])


def _restate_outcomes(journal: Journal, start: int, end: int, imported: Collection[int]) -> None:
    """Bring the record into line with the history, which scores and settles what was published."""
    before = outcomes_between(journal.store, journal.site, journal.step_seconds, start, end)
    stored = {outcome.start: outcome for outcome in before}
    plans, capacities = plans_in_hindsight(journal.plans(FOREVER)), capacities_of(journal)
    outcomes = []
    for interval in intervals_between(journal, start, end):
        at, value = interval.start, interval.value
        if not isfinite(value):
            continue
        former = stored.pop(at, None)
        # An engine has judged a live value, and knows more of it.
        if abs(former.value - value) <= _SAME_WITHIN if former else at not in imported:
            continue
        limits = [capacities.at(at) if capacities.changes else journal.settings.capacity]
        limits += [interval.available] if isfinite(interval.available) else []
        if in_force := bisect_right(plans, at, key=itemgetter(0)):
            outages = (o for o in plans[in_force - 1][1].outages if o.start <= at < o.end)
            limits += [o.available_kw for o in outages if o.available_kw is not None]
        is_whole = interval.reporting >= SOUND_FROM_REPORTING
        is_curtailed = is_whole and interval.curtailed
        outcomes.append(
            Outcome(at, value, min(limits), is_whole and not is_curtailed, is_curtailed)
        )
    outcomes += [Outcome(gone.start, nan, gone.available, False) for gone in stored.values()]
    store_outcomes(journal, [(0, outcome) for outcome in outcomes], imported=True)


def _drop_news(journal: Journal, kind: str, start: int, end: int) -> int:
    """Drop, and count, the intervals or prices that start in a period, or news that came in it.

    An interval counts once, however many versions it had. The plan in force at the end stays.
    """
    if kind == PRICES:
        return _drop_prices(journal, start, end)
    is_interval = kind == journal.quantity
    moment = "known_at - step_seconds" if is_interval else "known_at + 1"
    news = (
        f"{BY_TIME} AND kind = :kind AND {moment} >= :start AND {moment} < :end "
        f"AND position IS NOT {PLAN_IN_FORCE}"
    )
    counted = "DISTINCT known_at" if is_interval else "*"
    count = journal.value(f"SELECT count({counted}) {news}", kind=kind, start=start, end=end)
    journal.write(f"DELETE {news}", kind=kind, start=start, end=end)
    return int(count)


def _drop_prices(journal: Journal, start: int, end: int) -> int:
    """A list keeps its prices for other periods."""
    for position, body in journal.query(f"SELECT position, body {_PRICE_LISTS}"):
        listed = json.loads(body)
        kept = [price for price in listed["prices"] if not start <= price[0] < end]
        if not kept:
            journal.write("DELETE FROM events WHERE position = :position", position=position)
        elif len(kept) < len(listed["prices"]):
            query = "UPDATE events SET body = :body WHERE position = :position"
            journal.write(query, body=json.dumps(listed | {"prices": kept}), position=position)
    query = "DELETE FROM prices WHERE site = :site AND start >= :start AND start < :end"
    return journal.write(query, start=start, end=end)


def _drop_imports(journal: Journal, events: Sequence[Event]) -> Counter[str]:
    """Drop, and count by kind, what was imported for the period, kinds and sources of these."""
    times = defaultdict[tuple[str, str | None], list[int]](list)
    for event in events:
        key = kind_of(event, journal.quantity), getattr(event, "source", None)
        if isinstance(event, PriceList):
            times[key] += [price.start for price in event.prices]
        else:
            times[key].append(journal.stated_time(event))
    counts = Counter[str]()
    for (kind, source), each in times.items():
        first, last = min(each), max(each)
        if kind == PRICES:
            counts[kind] = _drop_imported_prices(journal, first, last)
            continue
        # An interval's time is its end, and one of a finer step can end sooner.
        first -= (journal.step_seconds - 1) * (kind == journal.quantity)
        query = (
            f"DELETE {BY_TIME} AND kind = :kind AND imported AND known_at BETWEEN :first AND :last "
            "AND json_valid(body) AND json_extract(body, '$.source') IS :source"
        )
        counts[kind] += journal.write(query, kind=kind, first=first, last=last, source=source)
    return +counts


def _drop_imported_prices(journal: Journal, first: int, last: int) -> int:
    """The lists that lie within the period. Its prices must then be restated."""
    dropped = (
        f"{_PRICE_LISTS} AND imported AND NOT EXISTS (SELECT 1 FROM json_each(body, '$.prices') "
        "WHERE json_extract(value, '$[0]') NOT BETWEEN :first AND :last)"
    )
    period = {"first": first, "last": last}
    count = journal.value(f"SELECT total(json_array_length(body, '$.prices')) {dropped}", **period)
    journal.write(f"DELETE {dropped}", **period)
    journal.write(
        "DELETE FROM prices WHERE site = :site AND start BETWEEN :first AND :last", **period
    )
    return int(count)
