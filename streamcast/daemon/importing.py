"""Adding a file's history to a site's own, and training its model on the result."""

import time
from collections.abc import Iterator
from math import isfinite

from streamcast.daemon.settings import Settings, SiteSettings
from streamcast.daemon.sites.follower import Follower
from streamcast.daemon.store.journal import Journal
from streamcast.engine.events import Event, Interval
from streamcast.errors import InputError
from streamcast.evaluation.backtest import series_events
from streamcast.ingest.series import Series
from streamcast.times import format_time


def events_to_import(series: Series, site: SiteSettings, settings: Settings) -> list[Event]:
    """The backtest's events, up to the last interval that has a value and is over."""
    step = site.step_seconds
    over_by: float = series.start + len(series.values) * series.step_seconds
    events = list(series_events(series, site, site.min_reporting))
    starts = [e.start for e in events if isinstance(e, Interval) and isfinite(e.value)]
    if settings.clock == "wall":
        # A history that runs ahead of the clock would hold back every forecast until then.
        if starts and starts[-1] > time.time() + site.max_skew_seconds:
            raise InputError(
                f"the history reaches {format_time(starts[-1])}, which is in the future; "
                "check --timezone, --stamped and --date-order"
            )
        over_by = min(over_by, time.time())
    last = max((start for start in starts if start + step <= over_by), default=None)
    if last is None:
        raise InputError("the history has no complete interval with a usable value")
    return [e for e in events if (e.start if isinstance(e, Interval) else e.issued_at) <= last]


def add_history(journal: Journal, events: list[Event], replace: bool = False) -> None:
    """All of it or none. With the checkpoint gone, the daemon trains if `train` is cut short."""
    with journal.store.transaction():
        if replace:
            journal.drop_imports()
        journal.append(events, now=None, imported=True)
        journal.drop_checkpoint()


def train(follower: Follower) -> Iterator[Interval]:
    """Yields each interval of the site's whole history as it is learned from."""
    yield from (event for event in follower.rebuild() if isinstance(event, Interval))
    follower.save()
