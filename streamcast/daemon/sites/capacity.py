"""Notes a change of `capacity_kw`, and tells a repowering from the correction of a mistake."""

import logging

from streamcast.settings.config import SiteSettings
from streamcast.store.capacities import ALWAYS, Capacities
from streamcast.store.journal import Journal
from streamcast.times import format_time

log = logging.getLogger(__name__)

_OVERSHOOT = 1.05
"""A farm may briefly deliver a little more than its rated power."""


def note_capacity(journal: Journal, site: SiteSettings) -> None:
    if site.quantity != "power":
        return
    capacities, end, kw = journal.capacities(), journal.newest_end(), site.capacity
    if capacities.changes and capacities.changes[-1].kw == kw and end is not None:
        return
    if not capacities.changes or end is None:
        if (only := Capacities([]).with_period(ALWAYS, None, kw)) != capacities:
            journal.set_capacities(only)
        return
    since, former_kw = capacities.changes[-1]
    peak_kw = journal.peak(since)
    fits_former = kw * _OVERSHOOT < peak_kw if kw < former_kw else peak_kw <= former_kw * _OVERSHOOT
    since = max(since, end) if fits_former else since
    journal.set_capacities(capacities.with_period(since, None, kw))
    reading = (
        f"a change of the farm at {format_time(since)}, and its earlier history is scaled to match"
        if fits_former
        else f"a correction, because its history peaks at {peak_kw:,.0f} kW"
    )
    log.warning(
        "site %r: capacity_kw went from %s to %s. That is taken as %s. "
        "If this is wrong, see `streamcast capacity --help`",
        *(site.id, f"{former_kw:,.10g}", f"{kw:,.10g}", reading),
    )
