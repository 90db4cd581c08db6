"""Adding a file's history to a site's own, and training its model on the result."""

import time
from collections.abc import Sequence
from math import isfinite

from streamcast.engine.events import Event, Interval
from streamcast.errors import InputError
from streamcast.evaluation.backtest import series_events
from streamcast.ingest.series import Series
from streamcast.ingest.weather.archive import NO_WEATHER, WeatherArchive
from streamcast.settings.config import Settings, SiteSettings
from streamcast.store.history import history
from streamcast.store.journal import FOREVER, Journal, Origin
from streamcast.times import DAY, format_time

_SAME_WITHIN = 1e-3


def events_to_import(
    series: Series, site: SiteSettings, settings: Settings, weather: WeatherArchive = NO_WEATHER
) -> list[Event]:
    """The backtest's events, up to the last interval that has a value and is over."""
    step = site.step_seconds
    over_by: float = series.start + len(series.values) * series.step_seconds
    events = list(series_events(series, site, site.min_reporting, weather))
    starts = {
        index: event.start
        for index, event in enumerate(events)
        if isinstance(event, Interval) and isfinite(event.value)
    }
    if settings.clock == "wall":
        # A history that runs ahead of the clock would hold back every forecast until then.
        if (newest := max(starts.values(), default=0)) > time.time() + site.max_skew_seconds:
            raise InputError(
                f"the history reaches {format_time(newest)}, which is in the future; "
                "check --timezone, --stamped and --date-order"
            )
        over_by = min(over_by, time.time())
    last = max((index for index, start in starts.items() if start + step <= over_by), default=None)
    if last is None:
        raise InputError("the history has no complete interval with a usable value")
    # Later runs serve the live history and the first forecasts. A replay has none yet.
    known_by = time.time() if settings.clock == "wall" else starts[last] + step
    runs = weather.with_column_of(series).runs(site, since=series.start)
    return events[: last + 1] + [r for r in runs if starts[last] + step < r.issued_at <= known_by]


def add_history(
    journal: Journal, events: list[Event], replace: bool = False, overwrite: bool = False
) -> None:
    """All of it or none. If the training that follows is cut short, the daemon goes on with it."""
    rows = journal.imported_rows(events)  # beforehand, as a running daemon waits for what follows
    with journal.store.transaction():
        if replace:
            journal.drop_imports()
        journal.insert(rows, Origin.OVERWRITING if overwrite else Origin.IMPORTED)
        journal.revise("history was imported")


def count_unused(journal: Journal, events: Sequence[Event]) -> int:
    """The imported intervals that have given way to a stored one with another value."""
    imported = {e.start: e.value for e in events if isinstance(e, Interval) and isfinite(e.value)}
    first, last, unused = min(imported), max(imported), 0
    for event in history(journal, FOREVER, first - first % DAY, weather=False):
        if isinstance(event, Interval):
            if event.start > last:
                break
            unused += abs(imported.get(event.start, event.value) - event.value) > _SAME_WITHIN
    return unused
