"""The part of an upgrade that needs a site's settings, and so waits until the site is opened."""

import logging
from collections import defaultdict
from math import isfinite, nan

import numpy as np

from streamcast.engine.event_codec import WEATHER
from streamcast.engine.events import Interval
from streamcast.engine.forecast import Outcome
from streamcast.engine.scores import PERIOD_SECONDS
from streamcast.stateful import State
from streamcast.store.checkpoints import decode_checkpoint
from streamcast.store.journal import BEST_FIRST, Journal
from streamcast.store.points import store_points
from streamcast.store.record import SOUND_FROM_REPORTING, read_forecast, store_outcomes
from streamcast.store.schema import with_paired_columns
from streamcast.store.scores import Sums, store_period_sums, store_total_sums
from streamcast.store.store import ALWAYS

log = logging.getLogger(__name__)


def finish_upgrade(journal: Journal) -> None:
    """Call before a site's record or history is touched. Only the first call does anything."""
    if not journal.query("SELECT 1 FROM upgrades WHERE site = :site"):
        return
    with journal.store.transaction():
        if journal.write("DELETE FROM upgrades WHERE site = :site"):
            unscored = _inherit_format_1(journal)
            _inherit_points(journal)
            store_outcomes(journal, [(0, outcome) for outcome in unscored])
            _inherit_outcomes(journal)


def _inherit_points(journal: Journal) -> None:
    """Format 2 had them only in the messages."""
    query = "SELECT message, persistence FROM forecasts WHERE site = ? ORDER BY issued_at"
    with journal.store.transaction() as database:
        for message, persistence in database.execute(query, (journal.site,)):
            # It did not score a forecast without a persistence, so its sums must not be asked to.
            if persistence is not None and (forecast := read_forecast(message, journal.settings)):
                store_points(journal, forecast, persistence)


def _inherit_outcomes(journal: Journal) -> None:
    """Format 2 kept only the sound outcomes of its last days. The history has the others."""
    capacity = (
        "coalesce((SELECT capacity_kw FROM capacities WHERE site = :site AND since <= {} "
        "ORDER BY since DESC), :capacity)"
    )
    journal.write(
        "INSERT OR IGNORE INTO outcomes SELECT NULL, site, :step, known_at - :step, "
        "json_extract(body, '$.value'), "
        f"coalesce(json_extract(body, '$.available'), {capacity.format('known_at - :step')}), "
        f"coalesce(json_extract(body, '$.reporting') >= {SOUND_FROM_REPORTING} "
        "AND NOT json_extract(body, '$.curtailed') "
        "AND (imported OR known_at <= coalesce(:kept_from, known_at)), 0), "
        f"coalesce(json_extract(body, '$.reporting') >= {SOUND_FROM_REPORTING} "
        "AND json_extract(body, '$.curtailed'), 0), NULL, 0, 0 "
        "FROM events WHERE site = :site AND kind = :quantity AND step_seconds = :step "
        "AND (imported OR position <= :answered) "
        "AND iif(json_valid(body), json_extract(body, '$.value'), NULL) IS NOT NULL "
        f"ORDER BY known_at, {BEST_FIRST}",
        capacity=journal.settings.capacity,
        kept_from=journal.value("SELECT min(start) FROM outcomes WHERE site = :site"),
        answered=journal.answered_position(),
    )
    journal.write(
        "UPDATE outcomes SET available = coalesce((SELECT json_extract(body, '$.available') "
        "FROM events WHERE site = :site AND kind = :quantity AND json_valid(body) "
        "AND known_at = start + outcomes.step_seconds ORDER BY position DESC), "
        f"{capacity.format('start')}) WHERE site = :site AND available IS NULL",
        capacity=journal.settings.capacity,
    )


def _inherit_format_1(journal: Journal) -> list[Outcome]:
    """It kept the scores in its checkpoint. Gives the outcomes that came after that."""
    own = "FROM format_1_checkpoints WHERE site = :site"
    for position, arrays in journal.query(f"SELECT position, arrays {own}"):
        journal.write(f"DELETE {own}")
        try:
            if position:
                _inherit_checkpoint(journal, decode_checkpoint(arrays)[0], position)
        except (ValueError, KeyError) as error:
            log.warning(
                "site %r: the scores of the earlier version are damaged, so they start from "
                "zero (%r)",
                *(journal.site, error),
            )
        else:
            return _outcomes_since(journal, position)
    return []


def _inherit_checkpoint(journal: Journal, state: State, position: int) -> None:
    query = (
        "SELECT step_seconds FROM events WHERE site = :site AND position <= :position "
        f"AND kind != '{WEATHER}' ORDER BY position DESC LIMIT 1"
    )
    step, settings = (
        journal.value(query, position=position) or journal.step_seconds,
        journal.settings,
    )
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
    store_total_sums(journal, total)
    for start, sums in periods.items():
        store_period_sums(journal, start, sums)
    journal.store.write_each(
        "INSERT OR REPLACE INTO outcomes VALUES (NULL, ?1, ?2, ?3, ?4, NULL, 1, 0, ?4, 1, 0)",
        [
            (journal.site, step, *row)
            for row in np.column_stack([starts, values])[measured].tolist()
        ],
    )
    journal.write(
        "UPDATE forecasts SET persistence = (SELECT value FROM outcomes WHERE site = :site "
        "AND step_seconds = :its_step AND start = issued_at - :its_step) WHERE site = :site",
        its_step=step,
    )


def _outcomes_since(journal: Journal, position: int) -> list[Outcome]:
    """After a kill, the scores that had been shown were ahead of the checkpoint's."""
    answered, outcomes = journal.answered_position(), []
    query = "SELECT position FROM forecasts WHERE site = :site AND instr(message, :reason)"
    suspect = {position for (position,) in journal.query(query, reason='"suspect_feed"')}
    while position < answered and (entries := journal.after(position, 1000, live_only=True)):
        for position, *_, interval in entries:
            if not isinstance(interval, Interval) or position > answered:
                continue
            is_whole = isfinite(interval.value) and interval.reporting >= SOUND_FROM_REPORTING
            if is_whole and not interval.curtailed and position not in suspect:
                outcomes.append(Outcome(interval.start, interval.value, nan, is_sound=True))
                journal.write(
                    "UPDATE forecasts SET persistence = :value WHERE site = :site "
                    "AND issued_at = :start + :step AND position = :position",
                    value=interval.value,
                    start=interval.start,
                    position=position,
                )
    return outcomes
