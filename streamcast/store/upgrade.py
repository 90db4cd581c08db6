"""The part of an upgrade that needs a site's settings, and so waits until the site is opened."""

import logging
from collections import defaultdict
from math import isfinite, nan

import numpy as np

from streamcast.engine.event_codec import WEATHER
from streamcast.engine.events import Interval
from streamcast.engine.forecast import Outcome
from streamcast.engine.scores import PERIOD_SECONDS
from streamcast.engine.settings import ForecastSettings
from streamcast.stateful import State
from streamcast.store.checkpoints import decode_checkpoint
from streamcast.store.journal import Journal, Origin
from streamcast.store.points import store_points
from streamcast.store.record import SOUND_FROM_REPORTING, read_forecast, store_outcomes
from streamcast.store.schema import with_paired_columns
from streamcast.store.scores import Sums
from streamcast.store.store import ALWAYS

log = logging.getLogger(__name__)


def finish_upgrade(journal: Journal, settings: ForecastSettings) -> None:
    """Call before a site's record or history is touched. Only the first call does anything."""
    store, site = journal.store, journal.site
    if not store.query("SELECT 1 FROM upgrades WHERE site = ?", site):
        return
    with store.transaction() as database:
        if database.execute("DELETE FROM upgrades WHERE site = ?", (site,)).rowcount:
            unscored = _inherit_format_1(journal, settings)
            _inherit_points(journal, settings)
            store_outcomes(store, site, settings, [(0, outcome) for outcome in unscored])
            _inherit_outcomes(journal, settings)


def _inherit_points(journal: Journal, settings: ForecastSettings) -> None:
    """Format 2 had them only in the messages."""
    store, site = journal.store, journal.site
    query = "SELECT message, persistence FROM forecasts WHERE site = ? ORDER BY issued_at"
    with store.transaction() as database:
        for message, persistence in database.execute(query, (site,)):
            # It did not score a forecast without a persistence, so its sums must not be asked to.
            if persistence is not None and (forecast := read_forecast(message, settings)):
                store_points(store, site, settings, forecast, persistence)


def _inherit_outcomes(journal: Journal, settings: ForecastSettings) -> None:
    """Format 2 kept only the sound outcomes of its last days. The history has the others."""
    site, step = journal.site, settings.step_seconds
    capacity = (
        "coalesce((SELECT capacity_kw FROM capacities WHERE site = :site AND since <= {} "
        "ORDER BY since DESC), :capacity)"
    )
    ((kept_from,),) = journal.store.query("SELECT min(start) FROM outcomes WHERE site = ?", site)
    names = {
        "site": site,
        "step": step,
        "quantity": settings.quantity,
        "capacity": settings.capacity,
        "kept_from": kept_from,
        "answered": journal.issued_position(),
    }
    with journal.store.transaction() as database:
        database.execute(
            "INSERT OR IGNORE INTO outcomes SELECT NULL, site, :step, known_at - :step, "
            "json_extract(body, '$.value'), "
            f"coalesce(json_extract(body, '$.available'), {capacity.format('known_at - :step')}), "
            f"coalesce(json_extract(body, '$.reporting') >= {SOUND_FROM_REPORTING} "
            "AND NOT json_extract(body, '$.curtailed') "
            "AND (imported OR known_at <= coalesce(:kept_from, known_at)), 0), NULL, 0, 0 "
            "FROM events WHERE site = :site AND kind = :quantity AND step_seconds = :step "
            "AND (imported OR position <= :answered) "
            "AND iif(json_valid(body), json_extract(body, '$.value'), NULL) IS NOT NULL "
            f"ORDER BY known_at, imported = {Origin.OVERWRITING:d} DESC, imported, position DESC",
            names,
        )
        database.execute(
            "UPDATE outcomes SET available = coalesce((SELECT json_extract(body, '$.available') "
            "FROM events WHERE site = :site AND kind = :quantity AND json_valid(body) "
            "AND known_at = start + outcomes.step_seconds ORDER BY position DESC), "
            f"{capacity.format('start')}) WHERE site = :site AND available IS NULL",
            names,
        )


def _inherit_format_1(journal: Journal, settings: ForecastSettings) -> list[Outcome]:
    """It kept the scores in its checkpoint. Gives the outcomes that came after that."""
    store, site = journal.store, journal.site
    with store.transaction() as database:
        query = "SELECT position, arrays FROM format_1_checkpoints WHERE site = ?"
        for position, arrays in store.query(query, site):
            database.execute("DELETE FROM format_1_checkpoints WHERE site = ?", (site,))
            try:
                if position:
                    _inherit_checkpoint(journal, settings, decode_checkpoint(arrays)[0], position)
            except (ValueError, KeyError) as error:
                log.warning(
                    "site %r: the scores of the earlier version are damaged, so they start from "
                    "zero (%r)",
                    *(site, error),
                )
            else:
                return _outcomes_since(journal, position)
    return []


def _inherit_checkpoint(
    journal: Journal, settings: ForecastSettings, state: State, position: int
) -> None:
    store, site = journal.store, journal.site
    steps = store.query(
        "SELECT step_seconds FROM events WHERE site = ? AND position <= ? AND kind != ? "
        "ORDER BY position DESC LIMIT 1",
        *(site, position, WEATHER),
    )
    step = steps[0][0] if steps else settings.step_seconds
    errors = with_paired_columns(state["scores.errors.total"])
    lead_seconds = step * np.arange(1.0, len(errors) + 1)
    total = Sums(lead_seconds, errors, state["scores.ramps.total"])
    periods: defaultdict[int, Sums] = defaultdict(
        lambda: Sums(lead_seconds, 0 * total.errors, 0 * total.ramps, settings.capacity)
    )
    for part in ("errors", "ramps"):
        numbers, buckets = (state[f"scores.{part}.{key}"] for key in ("bucket_numbers", "buckets"))
        for number, bucket in zip(numbers.tolist(), buckets, strict=True):
            if number != ALWAYS:
                table = with_paired_columns(bucket) if part == "errors" else bucket
                getattr(periods[number * PERIOD_SECONDS], part)[:] = table
    values, measured = state["history.values"] * settings.capacity, state["history.measured"]
    starts = int(state["_end"]) - step * np.arange(len(values), 0, -1)
    with store.transaction() as database:
        database.execute(
            "INSERT INTO records VALUES (?1, 0, ?2) "
            "ON CONFLICT (site) DO UPDATE SET total_sums = ?2",
            (site, total.encode()),
        )
        database.executemany(
            "INSERT OR REPLACE INTO scores VALUES (?, ?, ?, NULL)",
            [(site, start, sums.encode()) for start, sums in periods.items()],
        )
        database.executemany(
            "INSERT OR REPLACE INTO outcomes VALUES (NULL, ?1, ?2, ?3, ?4, NULL, 1, ?4, 1, 0)",
            [
                (site, step, start, value)
                for start, value in np.column_stack([starts, values])[measured].tolist()
            ],
        )
        database.execute(
            "UPDATE forecasts SET persistence = (SELECT value FROM outcomes "
            "WHERE (site, step_seconds, start) = (?1, ?2, issued_at - ?2)) WHERE site = ?1",
            (site, step),
        )


def _outcomes_since(journal: Journal, position: int) -> list[Outcome]:
    """After a kill, the scores that had been shown were ahead of the checkpoint's."""
    store, site, answered, outcomes = journal.store, journal.site, journal.issued_position(), []
    query = "SELECT position FROM forecasts WHERE site = ? AND instr(message, '\"suspect_feed\"')"
    suspect = {position for (position,) in store.query(query, site)}
    while position < answered and (entries := journal.after(position, 1000, live_only=True)):
        for position, *_, interval, _ in entries:
            if not isinstance(interval, Interval) or position > answered:
                continue
            is_whole = isfinite(interval.value) and interval.reporting >= SOUND_FROM_REPORTING
            if is_whole and not interval.curtailed and position not in suspect:
                outcomes.append(Outcome(interval.start, interval.value, nan, is_sound=True))
                with store.transaction() as database:
                    database.execute(
                        "UPDATE forecasts SET persistence = ? "
                        "WHERE (site, issued_at, position) = (?, ?, ?)",
                        (interval.value, site, interval.start + journal.step_seconds, position),
                    )
    return outcomes
