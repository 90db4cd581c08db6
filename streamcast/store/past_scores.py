"""How the published forecasts scored over any period, from the record alone."""

from dataclasses import replace
from math import nan
from typing import NamedTuple

import numpy as np

from streamcast.engine.scorekeeper import PendingForecasts
from streamcast.engine.settings import ForecastSettings
from streamcast.store.capacities import ALWAYS
from streamcast.store.journal import FOREVER, Queryable
from streamcast.store.record import PERIOD_SECONDS, expect, read_forecast, terms_of
from streamcast.store.sums import Sums
from streamcast.times import HOUR


class Part(NamedTuple):
    """The scores of the intervals that start from `start` and before `end`."""

    start: int
    end: int
    sums: Sums


def scores_over(
    store: Queryable, site: str, settings: ForecastSettings, start: int | None, end: int | None
) -> list[Part]:
    """In order of time. The first and last reach beyond the period where they cannot be cut.

    That is so once their forecasts are no longer kept.
    """
    start, end = ALWAYS if start is None else start, FOREVER if end is None else end
    parts = []
    ((scored_until,),) = store.query(
        "SELECT max(start + step_seconds) FROM outcomes WHERE site = ?", site
    )
    for period_start, content in store.query(
        "SELECT period_start, sums FROM scores WHERE site = ? AND period_start > ? "
        "AND period_start < ? ORDER BY period_start",
        *(site, start - PERIOD_SECONDS, end),
    ):
        sums = Sums.empty(settings.grid) + Sums.decode(content)
        period_end = period_start + PERIOD_SECONDS
        is_open = period_start < (scored_until or 0) < period_end
        whole = Part(period_start, scored_until if is_open else period_end, sums)
        cut = max(start, whole.start), min(end, whole.end)
        if cut == (whole.start, whole.end):
            parts.append(whole)
        elif cut[0] < cut[1]:
            parts.append(_cut(whole, *cut, _score_again(store, site, settings, whole), settings))
    return parts


def _cut(
    whole: Part, start: int, end: int, by_interval: dict[int, Sums], settings: ForecastSettings
) -> Part:
    """Only if scoring its intervals again has given the sums that were stored."""
    none = replace(Sums.empty(settings.grid), capacity=whole.sums.capacity)
    if not np.isclose(whole.sums.errors.sum(), sum(by_interval.values(), none).errors.sum()):
        return whole
    return Part(start, end, sum((s for at, s in by_interval.items() if start <= at < end), none))


def _score_again(
    store: Queryable, site: str, settings: ForecastSettings, part: Part
) -> dict[int, Sums]:
    """By the start of each interval, as far as the forecasts and outcomes are still there."""
    since = part.start - settings.horizon_seconds - 2 * HOUR
    outcomes = dict(
        store.query(
            "SELECT start, value FROM outcomes WHERE site = ? AND step_seconds = ? "
            "AND start >= ? AND start < ? ORDER BY start",
            *(site, settings.step_seconds, since, part.end),
        )
    )
    forecasts = list(
        store.query(
            "SELECT issued_at, message, persistence FROM forecasts WHERE site = ? "
            "AND issued_at >= ? AND issued_at < ? ORDER BY issued_at DESC",
            *(site, since, part.end),
        )
    )
    capacity = part.sums.capacity or settings.capacity
    pending, scored = PendingForecasts(settings.grid, settings.ramp_share), {}
    for start in (start for start in outcomes if start >= part.start):
        while forecasts and forecasts[-1][0] <= start:
            _, message, persistence = forecasts.pop()
            if forecast := read_forecast(message, settings):
                expect(pending, forecast, nan if persistence is None else persistence)
        leads, errors, ramps = terms_of(pending, outcomes, start, capacity)
        scored[start] = sums = Sums.empty(settings.grid)
        sums.errors[leads], sums.ramps[:] = errors, ramps
    return scored
