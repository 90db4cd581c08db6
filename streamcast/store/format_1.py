"""Carries the live scores of a format 1 state, which were in its checkpoints, into the record."""

import logging
from collections import defaultdict
from math import isfinite, nan

import numpy as np

from streamcast.engine.base import MEASURED_FROM_REPORTING
from streamcast.engine.event_codec import WEATHER
from streamcast.engine.events import Interval
from streamcast.engine.forecast import Forecast
from streamcast.engine.scorekeeper import NEVER
from streamcast.engine.settings import ForecastSettings
from streamcast.stateful import State
from streamcast.store.codec import decode_checkpoint
from streamcast.store.journal import Journal
from streamcast.store.record import PERIOD_SECONDS, Issued, Record, read_forecast
from streamcast.store.sums import Sums

log = logging.getLogger(__name__)


def inherit_scores(journal: Journal, settings: ForecastSettings) -> None:
    """Call before a site's record or history is touched. Only the first call does anything.

    It is apart from the migration because the checkpoint does not say the site's capacity.
    """
    store, site = journal.store, journal.site
    if not store.query("SELECT 1 FROM format_1_checkpoints WHERE site = ?", site):
        return
    with store.transaction() as database:
        for position, arrays in store.query(
            "SELECT position, arrays FROM format_1_checkpoints WHERE site = ?", site
        ):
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
                _score_since(journal, settings, position)
        database.execute("DELETE FROM format_1_checkpoints WHERE site = ?", (site,))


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
    lead_seconds = step * np.arange(1.0, len(state["scores.errors.total"]) + 1)
    total = Sums(lead_seconds, state["scores.errors.total"], state["scores.ramps.total"])
    periods: defaultdict[int, Sums] = defaultdict(
        lambda: Sums(lead_seconds, 0 * total.errors, 0 * total.ramps, settings.capacity)
    )
    for part in ("errors", "ramps"):
        numbers, buckets = (state[f"scores.{part}.{key}"] for key in ("bucket_numbers", "buckets"))
        for number, bucket in zip(numbers.tolist(), buckets, strict=True):
            if number != NEVER:
                getattr(periods[number * PERIOD_SECONDS], part)[:] = bucket
    values, measured = state["history.values"] * settings.capacity, state["history.measured"]
    starts = int(state["_end"]) - step * np.arange(len(values), 0, -1)
    with store.transaction() as database:
        database.execute(
            "INSERT INTO records VALUES (?1, 0, ?2) "
            "ON CONFLICT (site) DO UPDATE SET total_sums = ?2",
            (site, total.encode()),
        )
        database.executemany(
            "INSERT OR REPLACE INTO scores VALUES (?, ?, ?)",
            [(site, start, sums.encode()) for start, sums in periods.items()],
        )
        database.executemany(
            "INSERT OR REPLACE INTO outcomes VALUES (?, ?, ?, ?)",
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


def _score_since(journal: Journal, settings: ForecastSettings, position: int) -> None:
    """After a kill, the scores that had been shown were ahead of the checkpoint's."""
    store, site = journal.store, journal.site
    record = Record(store, site, settings, through_position=position)
    messages = dict(
        store.query(
            "SELECT position, message FROM forecasts WHERE site = ? AND position > ?",
            site,
            position,
        )
    )
    while position < record.position and (entries := journal.after(position, 1000, live_only=True)):
        for entry in entries:
            position, event = entry.position, entry.event
            if not isinstance(event, Interval) or position > record.position:
                continue
            forecast = read_forecast(messages[position], settings) if position in messages else None
            value = event.value if _was_scored(event, forecast) else nan
            record.observe(event.start, value)
            if forecast:
                record.add(
                    Issued(forecast.issued_at, position, messages[position], value), forecast
                )
                with store.transaction() as database:
                    database.execute(
                        "UPDATE forecasts SET persistence = ? WHERE (site, issued_at) = (?, ?)",
                        (value, site, forecast.issued_at),
                    )
    record.save()


def _was_scored(interval: Interval, forecast: Forecast | None) -> bool:
    is_suspect = forecast is not None and "suspect_feed" in forecast.reasons
    is_whole = isfinite(interval.value) and interval.reporting >= MEASURED_FROM_REPORTING
    return is_whole and not interval.curtailed and not is_suspect
