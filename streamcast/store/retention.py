"""Lets go of what has outlived its retention, and of sites that were removed."""

import json
from collections import Counter
from collections.abc import Collection
from contextlib import suppress
from typing import NamedTuple

from streamcast.engine.event_codec import ISSUE, OUTAGES, PRICES, PROVIDER, WEATHER
from streamcast.engine.scores import PERIOD_SECONDS
from streamcast.engine.settings import ForecastSettings
from streamcast.store.points import period_of, thin_points
from streamcast.store.store import Store
from streamcast.times import DAY, HOUR

_RUNS_THAT_TELL_THE_TIME = 8
_ROWS_AT_ONCE = 2000
_TIMES_OF_THE_RECORD = {
    "points": "period_start",
    "scores": "period_start",
    "outcomes": "start",
    "prices": "start",
    "filed": "start",
}
_QUANTITIES = "'power', 'wind_speed'"

_IS_LEARNED = (
    "EXISTS (SELECT 1 FROM checkpoints c WHERE c.site = ?1 "
    "AND (events.imported OR events.position <= c.position) "
    "AND c.revision = coalesce((SELECT revision FROM sites WHERE site = ?1), 0))"
)


class StoredSite(NamedTuple):
    id: str
    removed_at: int | None


def prune_history(store: Store, site: str, settings: ForecastSettings, seconds: int) -> None:
    """An event goes only once the checkpoint covers it and enough newer ones are there.

    Age alone would let one jump of the clock wipe out the history.
    """
    ends = "SELECT known_at FROM events WHERE site = ? AND kind = ? ORDER BY known_at DESC LIMIT 1"
    with store.transaction(synced=False) as database:
        _prune_issues(store, site)
        for kind in (WEATHER, PROVIDER, PRICES):
            _prune_runs(store, site, kind, seconds)
        by_count = store.query(
            f"{ends} OFFSET ?", site, settings.quantity, seconds // settings.step_seconds
        )
        if by_count:
            cut = min(by_count[0][0], store.query(ends, site, settings.quantity)[0][0] - seconds)
            database.execute(
                "DELETE FROM events INDEXED BY events_by_time WHERE site = ?1 AND known_at <= ?2 "
                f"AND kind IN ({_QUANTITIES}, '{OUTAGES}') AND {_IS_LEARNED} "
                f"AND position IS NOT {plan_in_force('?2')}",
                (site, cut),
            )


def prune_record(
    store: Store, site: str, settings: ForecastSettings, seconds: int, forecast_seconds: int
) -> None:
    ((newest,),) = store.query("SELECT max(issued_at) FROM forecasts WHERE site = ?", site)
    if newest is None:
        return
    # Portfolios and missed gates read the messages of the last horizon.
    cut = newest - max(forecast_seconds, min(settings.horizon_seconds, 2 * DAY) + 2 * HOUR)
    # As with the history, age alone would let one jump of the clock wipe out the record.
    kept = store.query(
        "SELECT DISTINCT period_start FROM points WHERE site = ? "
        "ORDER BY period_start DESC LIMIT 1 OFFSET ?",
        *(site, seconds // PERIOD_SECONDS),
    )
    with store.transaction(synced=False) as database:
        database.execute("DELETE FROM forecasts WHERE site = ? AND issued_at < ?", (site, cut))
        thin_points(store, site, settings, cut, newest)
        for (oldest,) in kept:
            for table, time in _TIMES_OF_THE_RECORD.items():
                query = f"DELETE FROM {table} WHERE site = ? AND {time} < ?"
                database.execute(query, (site, min(oldest, period_of(newest - seconds))))


def stored_sites(store: Store) -> list[StoredSite]:
    return [
        StoredSite(*row) for row in store.query("SELECT site, removed_at FROM sites ORDER BY 1")
    ]


def note_sites_in_use(store: Store, sites: Collection[str], now: int) -> None:
    """All others count as removed from `now` on, unless they already did."""
    with store.transaction() as database:
        database.executemany("INSERT OR IGNORE INTO sites (site) VALUES (?)", zip(sites))
        database.executemany(
            "UPDATE sites SET removed_at = ? WHERE site = ?",
            [
                (None if site in sites else now, site)
                for site, removed_at in stored_sites(store)
                if (site in sites) != (removed_at is None)
            ],
        )


def drop_site(store: Store, site: str) -> Counter[str]:
    """All that is stored of it, a little at a time. Gives the number of rows of each table.

    If it is cut short, it can be done again.
    """
    counts = Counter[str]()
    tables = store.query(
        "SELECT t.name FROM sqlite_master t, pragma_table_info(t.name) c "
        "WHERE t.type = 'table' AND c.name = 'site' ORDER BY t.name = 'sites', t.name = 'records'"
    )
    with store.transaction() as database:
        # Should the site come back before the end, its model must not outlive its history.
        database.execute("UPDATE sites SET revision = revision + 1 WHERE site = ?", (site,))
        # An owner is a kind of note, a slash and the site, whose id has no slash.
        database.execute(
            "DELETE FROM notes WHERE instr(owner, '/') "
            "AND substr(owner, instr(owner, '/') + 1) = ?",
            (site,),
        )
    for (table,) in tables:
        deleted = _ROWS_AT_ONCE
        while deleted == _ROWS_AT_ONCE:
            with store.transaction() as database:
                deleted = database.execute(
                    f"DELETE FROM {table} WHERE rowid IN "
                    f"(SELECT rowid FROM {table} WHERE site = ? LIMIT {_ROWS_AT_ONCE})",
                    (site,),
                ).rowcount
            counts[table] += deleted
    return counts


def plan_in_force(time: str) -> str:
    """SQL for the position of the newest outage plan by then, which still holds afterwards."""
    return (
        "(SELECT position FROM events INDEXED BY events_by_time WHERE site = ?1 "
        f"AND kind = '{OUTAGES}' AND known_at <= {time} ORDER BY known_at DESC, position DESC)"
    )


def _prune_issues(store: Store, site: str) -> None:
    """A rebuild makes its own. The newest that every model has passed says where those end."""
    with store.transaction() as database:
        database.execute(
            "DELETE FROM events INDEXED BY events_by_time WHERE site = ?1 AND kind = ?2 "
            "AND known_at < (SELECT known_at FROM events INDEXED BY events_by_time "
            f"WHERE site = ?1 AND kind = ?2 AND {_IS_LEARNED} "
            "AND NOT EXISTS (SELECT 1 FROM drafts d WHERE d.site = ?1 "
            "AND d.position < events.position) "
            f"ORDER BY known_at DESC) AND {_IS_LEARNED}",
            (site, ISSUE),
        )


def _prune_runs(store: Store, site: str, kind: str, seconds: int) -> None:
    """Runs age by their own time, since the intervals stand still while the power feed is dead."""
    runs = (
        "SELECT position, known_at, body FROM events INDEXED BY events_by_time "
        f"WHERE site = ?1 AND kind = '{kind}'"
    )
    newest = store.query(
        f"{runs} ORDER BY known_at DESC, position DESC LIMIT {_RUNS_THAT_TELL_THE_TIME}", site
    )
    cut = min((_time_of_run(*run[1:]) for run in newest), default=0) - seconds
    while newest:
        oldest = store.query(
            f"{runs} AND known_at <= ?2 AND {_IS_LEARNED} ORDER BY known_at, position LIMIT 50",
            *(site, cut),
        )
        expired = [(run[0],) for run in oldest if _time_of_run(*run[1:]) <= cut]
        if not expired:
            return
        with store.transaction() as database:
            database.executemany("DELETE FROM events WHERE position = ?", expired)


def _time_of_run(known_at: int, body: str) -> int:
    with suppress(ValueError, KeyError, TypeError):  # a damaged one goes by its arrival
        return max(known_at, int(json.loads(body)["issued_at"]))
    return known_at
