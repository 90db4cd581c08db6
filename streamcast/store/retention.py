"""Lets go of what has outlived its retention, and of sites that were removed."""

import json
from collections import Counter
from collections.abc import Collection
from contextlib import suppress

from streamcast.engine.event_codec import ISSUE, OUTAGES, PRICES, PROVIDER, WEATHER
from streamcast.engine.scores import PERIOD_SECONDS
from streamcast.store.journal import BY_TIME
from streamcast.store.points import period_of, thin_points
from streamcast.store.record import newest_published
from streamcast.store.store import SiteWriter, Store
from streamcast.times import DAY, HOUR

_RUNS_THAT_TELL_THE_TIME = 8
_ROWS_AT_ONCE = 2000
_TIMES_OF_THE_RECORD = {
    "points": "period_start",
    "scores": "period_start",
    "outcomes": "start",
    "prices": "start",
    "filed": "start",
    "schedule_blocks": "start",
}
_QUANTITIES = "'power', 'wind_speed'"
_DROPPED = "dropped"
"""Its notes say until when each deleted site had published, as its topics may await clearing."""

_IS_LEARNED = (
    "EXISTS (SELECT 1 FROM checkpoints c WHERE c.site = :site "
    "AND (events.imported OR events.position <= c.position) "
    "AND c.revision = coalesce((SELECT revision FROM sites WHERE site = :site), 0))"
)
PLAN_IN_FORCE = (
    f"(SELECT position {BY_TIME} AND kind = '{OUTAGES}' AND known_at <= :end "
    "ORDER BY known_at DESC, position DESC)"
)
"""For SQL, the position of the newest outage plan by :end, which still holds afterwards."""


def prune(site: SiteWriter, seconds: int, forecast_seconds: int) -> None:
    """An event goes only once the checkpoint covers it and enough newer ones are there.

    Age alone would let one jump of the clock wipe out the history, or the record.
    """
    with site.store.transaction(synced=False):
        _prune_issues(site)
        for kind in (WEATHER, PROVIDER, PRICES):
            _prune_runs(site, kind, seconds)
        _prune_intervals(site, seconds)
        _prune_record(site, seconds, forecast_seconds)


def stored_sites(store: Store) -> dict[str, int | None]:
    """By id, when each was removed from the settings. None while it is in use."""
    return dict(store.query("SELECT site, removed_at FROM sites ORDER BY 1"))


def stored_revisions(store: Store) -> dict[str, int]:
    """By id, that of each history which has ever been changed."""
    return dict(store.query("SELECT site, revision FROM sites WHERE revision"))


def note_sites_in_use(store: Store, sites: Collection[str], now: int) -> None:
    """All others count as removed from `now` on, unless they already did."""
    with store.transaction() as database:
        database.executemany("INSERT OR IGNORE INTO sites (site) VALUES (?)", zip(sites))
        database.executemany(
            "UPDATE sites SET removed_at = ? WHERE site = ?",
            [
                (None if site in sites else now, site)
                for site, removed_at in stored_sites(store).items()
                if (site in sites) != (removed_at is None)
            ],
        )


def published_until(store: Store, site: str) -> int:
    """The issue time of its newest forecast, also if it has been deleted since. Else zero."""
    return newest_published(store, site) or int(store.notes(_DROPPED).get(site, 0))


def drop_site(store: Store, site: str) -> Counter[str]:
    """All that is stored of it, a little at a time. Gives the number of rows of each table.

    If it is cut short, it can be done again.
    """
    counts = Counter[str]()
    tables = store.query(
        "SELECT t.name FROM sqlite_master t, pragma_table_info(t.name) c "
        "WHERE t.type = 'table' AND c.name = 'site' ORDER BY t.name = 'sites', t.name = 'records'"
    )
    with store.transaction():
        store.change_notes(_DROPPED, {site: b"%d" % published_until(store, site)})
        # Should the site come back before the end, its model must not outlive its history.
        store.write("UPDATE sites SET revision = revision + 1 WHERE site = ?", site)
        # An owner is a kind of note, a slash and the site, whose id has no slash.
        is_own = "instr(owner, '/') AND substr(owner, instr(owner, '/') + 1) = ?"
        store.write(f"DELETE FROM notes WHERE {is_own}", site)
    for (table,) in tables:
        some = f"SELECT rowid FROM {table} WHERE site = ? LIMIT {_ROWS_AT_ONCE}"
        while deleted := store.write(f"DELETE FROM {table} WHERE rowid IN ({some})", site):
            counts[table] += deleted
    return counts


def _prune_issues(site: SiteWriter) -> None:
    """A rebuild makes its own. The newest that every model has passed says where those end."""
    learned = f"{BY_TIME} AND kind = '{ISSUE}' AND {_IS_LEARNED}"
    site.write(
        f"DELETE {learned} AND known_at < (SELECT known_at {learned} AND NOT EXISTS "
        "(SELECT 1 FROM drafts d WHERE d.site = :site AND d.position < events.position) "
        "ORDER BY known_at DESC)"
    )


def _prune_runs(site: SiteWriter, kind: str, seconds: int) -> None:
    """Runs age by their own time, since the intervals stand still while the power feed is dead."""
    runs = f"SELECT position, known_at, body {BY_TIME} AND kind = '{kind}'"
    newest = site.query(
        f"{runs} ORDER BY known_at DESC, position DESC LIMIT {_RUNS_THAT_TELL_THE_TIME}"
    )
    if not newest:
        return
    cut = min(_time_of_run(*run[1:]) for run in newest) - seconds
    oldest = f"{runs} AND known_at <= :cut AND {_IS_LEARNED} ORDER BY known_at, position LIMIT 50"
    while expired := [r[:1] for r in site.query(oldest, cut=cut) if _time_of_run(*r[1:]) <= cut]:
        site.store.write_each("DELETE FROM events WHERE position = ?", expired)


def _prune_intervals(site: SiteWriter, seconds: int) -> None:
    """The outage plans of their time go with them."""
    end = f"SELECT known_at {BY_TIME} AND kind = :quantity ORDER BY known_at DESC LIMIT 1"
    by_count = site.value(f"{end} OFFSET :kept", kept=seconds // site.step_seconds)
    if by_count is not None:
        site.write(
            f"DELETE {BY_TIME} AND known_at <= :end AND kind IN ({_QUANTITIES}, '{OUTAGES}') "
            f"AND {_IS_LEARNED} AND position IS NOT {PLAN_IN_FORCE}",
            end=min(by_count, site.value(end) - seconds),
        )


def _prune_record(site: SiteWriter, seconds: int, forecast_seconds: int) -> None:
    if (newest := newest_published(site.store, site.site)) is None:
        return
    by_count = site.value(
        "SELECT DISTINCT period_start FROM points WHERE site = :site "
        "ORDER BY period_start DESC LIMIT 1 OFFSET :kept",
        kept=seconds // PERIOD_SECONDS,
    )
    # Portfolios and missed gates read the messages of the last horizon.
    cut = newest - max(forecast_seconds, min(site.settings.horizon_seconds, 2 * DAY) + 2 * HOUR)
    site.write("DELETE FROM forecasts WHERE site = :site AND issued_at < :cut", cut=cut)
    thin_points(site, cut, newest)
    if by_count is not None:
        cut = min(by_count, period_of(newest - seconds))
        for table, time in _TIMES_OF_THE_RECORD.items():
            site.write(f"DELETE FROM {table} WHERE site = :site AND {time} < :cut", cut=cut)


def _time_of_run(known_at: int, body: str) -> int:
    with suppress(ValueError, KeyError, TypeError):  # a damaged one goes by its arrival
        return max(known_at, int(json.loads(body)["issued_at"]))
    return known_at
