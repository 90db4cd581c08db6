"""The points of the published forecasts, kept by the time of their target.

An outcome finds all that was forecast for it here, however late it comes, so nothing waits in
memory. A row holds one forecast's points in one period.
"""

from collections.abc import Sequence
from itertools import groupby, pairwise
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np

from streamcast.arrays import Array, Indices, Mask
from streamcast.engine.forecast import Forecast
from streamcast.engine.scores import PERIOD_SECONDS
from streamcast.engine.settings import ForecastSettings
from streamcast.models.interface import FINE_SECONDS, LATEST_OUTCOME_SECONDS, LEVELS
from streamcast.store.store import SiteReader, SiteWriter
from streamcast.times import DAY, HOUR

_OWN_COLUMNS = 1 + len(LEVELS)
_FLOAT = np.dtype("<f4")
_MOST_POINTS_OFF_THE_HOUR = 288
"""Further points, and those past 48 hours, are kept only of forecasts issued on the hour."""


class Points(NamedTuple):
    """One entry for each point, in the site's unit."""

    issued_at: Indices
    start: Indices
    end: Indices
    persistence: Array
    """The newest value at the issue time. NaN if there was no sound one."""
    values: Array
    """The mean, and then the quantiles."""
    providers: dict[str, Array]
    """What each had said of the point by the issue time; NaN for nothing."""

    @property
    def lead_seconds(self) -> Indices:
        return self.end - self.issued_at

    def select(self, which: Indices | Mask) -> "Points":
        times = self.issued_at[which], self.start[which], self.end[which]
        providers = {name: column[which] for name, column in self.providers.items()}
        return Points(*times, self.persistence[which], self.values[which], providers)


def period_of(time: int) -> int:
    return time - time % PERIOD_SECONDS


def store_points(site: SiteWriter, forecast: Forecast, persistence: float) -> None:
    """A point belongs to the period of its last interval."""
    step, issued_at, edges = site.step_seconds, forecast.issued_at, forecast.edges
    count = len(forecast.mean)
    if issued_at % HOUR >= step:
        count = min(count, _MOST_POINTS_OFF_THE_HOUR, FINE_SECONDS // step)
    columns = [forecast.mean, forecast.quantiles, *forecast.providers.values()]
    table = np.column_stack(columns).astype(_FLOAT)
    same = site.site, issued_at, site.quantity, step, persistence, "\n".join(forecast.providers)
    ramps = (forecast.ramps.rise, forecast.ramps.fall) if forecast.ramps else (None, None)
    periods, lengths = (edges[1:] - step) // PERIOD_SECONDS, edges[1:] - edges[:-1]
    is_break = (periods[1:] != periods[:-1]) | (lengths[1:] != lengths[:-1])
    breaks = [place + 1 for place in is_break.nonzero()[0].tolist() if place + 1 < count]
    rows = []
    for first, last in pairwise([0, *breaks, count] if count else ()):
        start, end, seconds = int(edges[first]), int(edges[last]), int(lengths[first])
        content = table[first:last].tobytes()
        rows.append((*same, period_of(end - step), start, end, seconds, *ramps, content))
        ramps = None, None
    site.store.write_each(
        "INSERT OR IGNORE INTO points (site, issued_at, quantity, step_seconds, persistence, "
        "providers, period_start, start, end, point_seconds, rise, fall, numbers) "
        "VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)",
        rows,
    )


def points_over(site: SiteReader, start: int, end: int) -> Points:
    """Those that overlap a period, of forecasts at the present step."""
    return _load(site, start, end, "step_seconds = :step")


def points_at_lead(site: SiteReader, start: int, end: int, lead: int) -> Points:
    """For each target in order, the newest that was issued `lead` seconds or more before its end.

    That is somewhat earlier where the forecasts have been thinned out.
    """
    longest = lead + _thinned_seconds(site.settings) - 1
    if lead <= FINE_SECONDS:
        longest = min(longest, FINE_SECONDS)  # an hourly point would overlap its neighbours
    condition = "end - issued_at >= :lead AND start - issued_at < :longest"
    points = _load(site, start, end, condition, lead=lead, longest=longest)
    points = points.select((points.lead_seconds >= lead) & (points.lead_seconds <= longest))
    points = points.select(np.lexsort((points.lead_seconds, points.end)))
    return points.select(np.unique(points.end, return_index=True)[1])


def ramp_chances(site: SiteReader, start: int, end: int) -> Array:
    """Rows of issue time, persistence, rise and fall, for the issue times in a period."""
    query = (
        "SELECT issued_at, persistence, rise, fall FROM points WHERE site = :site "
        "AND period_start BETWEEN :period AND :end AND issued_at >= :start AND issued_at < :end "
        "AND start = issued_at AND rise + persistence IS NOT NULL "
        "AND step_seconds = :step AND quantity = :quantity"
    )
    rows = site.query(query, period=period_of(start), start=start, end=end)
    return np.array(rows, float).reshape(-1, 4)


def thin_points(site: SiteWriter, before: int, newest: int) -> None:
    """Of the periods `before` a time that await no outcome, keep about four forecasts a target."""
    thin = "DELETE FROM points WHERE site = :site AND issued_at % :kept_every >= :step"
    times = {
        "kept_every": _thinned_seconds(site.settings),
        "before": period_of(before),
        "awaited_from": period_of(newest - LATEST_OUTCOME_SECONDS),
    }
    site.write(f"{thin} AND period_start < min(:before, :awaited_from)", **times)
    site.write(
        f"{thin} AND period_start IN (SELECT start - start % {PERIOD_SECONDS} FROM outcomes "
        "WHERE site = :site AND step_seconds = :step AND start >= :awaited_from "
        f"AND start < :before AND is_final GROUP BY 1 HAVING count(*) >= {PERIOD_SECONDS} / :step)",
        **times,
    )


def _thinned_seconds(settings: ForecastSettings) -> int:
    """The time between the issues that are kept for good."""
    fitting = (s for s in (DAY, 6 * HOUR, 3 * HOUR) if 4 * s <= settings.horizon_seconds)
    return next(fitting, HOUR)


def _load(site: SiteReader, start: int, end: int, condition: str, **named: int) -> Points:
    query = (
        "SELECT CAST(providers AS BLOB), numbers, issued_at, start, end, point_seconds, "
        f"persistence FROM points WHERE site = :site AND quantity = :quantity AND {condition} "
        f"AND period_start BETWEEN :period AND :end + {HOUR} AND start < :end AND end > :start"
    )
    rows = site.query(query, period=period_of(start), start=start, end=end, **named)
    rows = sorted(rows, key=itemgetter(0))
    groups = [_decode(list(group), start, end) for _, group in groupby(rows, itemgetter(0))]
    points = groups[0] if len(groups) == 1 else _joined(groups)
    # Single precision holds the digits that were published, and rounding gives them back exactly.
    return points._replace(values=site.settings.rounded(points.values))


def _decode(rows: Sequence[Any], start: int, end: int) -> Points:
    """Of rows with the same providers. One that is damaged is left out."""
    names = rows[0][0].decode(errors="replace").split("\n") if rows and rows[0][0] else []
    width = _OWN_COLUMNS + len(names)
    size = _FLOAT.itemsize * width
    rows = [r for r in rows if len(r[1]) * r[5] == size * (r[4] - r[3])]
    table = np.frombuffer(b"".join([row[1] for row in rows]), _FLOAT).reshape(-1, width)
    heads = np.array([row[2:] for row in rows], float).reshape(-1, 5)
    issued_at, first, last, seconds = heads[:, :4].astype(np.int64).T
    counts = (last - first) // seconds
    row = np.arange(len(rows)).repeat(counts)
    ends = last[row] - seconds[row] * (counts.cumsum()[row] - 1 - np.arange(len(row)))
    wanted = (ends > start) & (ends - seconds[row] < end)
    row, ends, table = row[wanted], ends[wanted], table[wanted].astype(float)
    providers = dict(zip(names, table[:, _OWN_COLUMNS:].T, strict=True))
    own = table[:, :_OWN_COLUMNS]
    return Points(issued_at[row], ends - seconds[row], ends, heads[row, 4], own, providers)


def _joined(groups: Sequence[Points]) -> Points:
    groups = groups or [_decode([], 0, 0)]
    providers = {
        name: np.concatenate([g.providers.get(name, np.full(len(g.end), np.nan)) for g in groups])
        for name in sorted({name for group in groups for name in group.providers})
    }
    issued_at, start, end, persistence, values = (
        np.concatenate(columns) for columns in zip(*(group[:-1] for group in groups), strict=True)
    )
    return Points(issued_at, start, end, persistence, values, providers)
