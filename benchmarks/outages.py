"""Lays announced outages over a farm's history, and sees what they cost the forecast.

    python -m benchmarks.outages [FILE:CAPACITY_KW ...] [--days 120]

Every fifth day has an outage of 3 to 24 hours, announced a day before. The figure is the RMSE over
that of the undisturbed forecast put under the same outages, for forecasts issued during an outage
or in the day after it. Under a full stop or a limit the farm's own power is hidden, which the
undisturbed forecast still sees, so 1.00 is out of reach there.
"""

from dataclasses import replace

import numpy as np

from benchmarks.farms import WIND_COLUMN, arguments, print_variants
from benchmarks.scoring import following
from streamcast.engine.events import Outage, OutagePlan
from streamcast.engine.restrictions import Restrictions
from streamcast.engine.settings import ForecastSettings
from streamcast.engine.site import SiteEngine
from streamcast.ingest.series import intervals
from streamcast.times import DAY, HOUR, WEEK, format_duration
from tests.support.engines import answer

KINDS = {
    "25 to 75% in service": [(0.25, None), (0.5, None), (0.75, None)],
    "full stop": [(0.0, None)],
    "limit of 25 to 50%": [(None, 0.25), (None, 0.5)],
    "all of these": [
        (0.25, None),
        (0.5, None),
        (0.75, None),
        (0.0, None),
        (None, 0.25),
        (None, 0.5),
    ],
}
"""Shares of capacity: in service, and the limit."""


def outages_over(events, kinds, capacity_kw):
    rng = np.random.default_rng(0)
    days = range(events[0].start + 2 * WEEK, events[-1].start - 2 * DAY, 5 * DAY)
    for number, day in enumerate(days):
        start = day + HOUR * int(rng.integers(24))
        figures = (share and share * capacity_kw for share in kinds[number % len(kinds)])
        yield Outage(start, start + HOUR * int(rng.integers(3, 25)), *figures)


def points_of(site, events, outages=()):
    """Shape (rows, leads, 1 + levels), in shares of capacity."""
    engine, rows, told = SiteEngine(site), [], ()
    for event in events:
        known = tuple(o for o in outages if o.start - DAY <= event.start < o.end)
        if known != told:
            engine.apply(OutagePlan(event.start, told := known))
        forecast = answer(engine, event)
        points = np.column_stack([forecast.mean, forecast.quantiles]) / site.capacity
        rows.append(points if len(points) else np.full((site.grid.leads, 8), np.nan))
    return np.array(rows)


def rmse_ratio(farm, variant):
    kinds, has_wind, days = variant
    series = farm.read(wind_column=WIND_COLUMN if has_wind else None, skip_absent_columns=True)
    step, capacity = series.step_seconds, farm.capacity_kw
    site = ForecastSettings(capacity_kw=capacity, step=format_duration(step))
    events, leads = list(intervals(series, step, capacity))[: days * DAY // step], site.grid.leads
    outages = list(outages_over(events, kinds, capacity))
    edges = events[0].start + step * np.arange(len(events) + leads + 1)
    held = Restrictions.planned(outages, edges, capacity)
    output = np.array([event.value for event in events]) / capacity
    output = np.minimum(output * held.available[: len(events)], held.limit[: len(events)])
    disturbed = [replace(e, value=kw) for e, kw in zip(events, output * capacity, strict=True)]

    mean, ideal = points_of(site, disturbed, outages)[:, :, 0], points_of(site, events)
    issued_at = edges[1 : len(events) + 1]
    rows = np.flatnonzero(
        np.any([(issued_at > o.start) & (issued_at <= o.end + DAY) for o in outages], 0)
    )
    ideal = [
        Restrictions.planned(outages, edges[row + 1 : row + leads + 2], capacity).apply(ideal[row])[
            :, 0
        ]
        for row in rows
    ]
    errors = np.array([mean[rows], ideal]) - following(output, leads)[rows]
    ours, theirs = np.sqrt(np.mean(errors[:, ~np.isnan(errors).any(axis=0)] ** 2, axis=1))
    return f"{ours / theirs:.3f}"


if __name__ == "__main__":
    parser = arguments(__doc__)
    parser.add_argument("--days", type=int, default=120, help="how much of each history to use")
    args = parser.parse_args()
    variants = {
        name + ", with measured wind" * has_wind: (kinds, has_wind, args.days)
        for has_wind in (False, True)
        for name, kinds in KINDS.items()
    }
    print_variants("RMSE over the undisturbed", rmse_ratio, variants, args.farms, args.jobs)
