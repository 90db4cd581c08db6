"""What the page, the API and the metrics read from a schedule's newest message."""

from math import nan, sqrt

from streamcast.engine.forecast import Block
from streamcast.engine.schedules.book import ScheduleView
from streamcast.engine.settings import ForecastSettings
from streamcast.models.interface import QUANTILE_NAMES
from streamcast.times import HOUR, parse_time

FILINGS = ("value", "mean", "persistence")
"""What could have been filed: the schedule, the forecast's mean, or the newest reading."""


def newest_blocks(schedule: ScheduleView) -> list[Block]:
    return [
        Block(
            schedule.settings.id,
            start=parse_time(point["start"]),
            end=parse_time(point["end"]),
            issued_at=parse_time(point["issued_at"]),
            value=point["value"],
            mean=point["mean"],
            quantiles=tuple(point[name] for name in QUANTILE_NAMES),
        )
        for point in (schedule.message["points"] if schedule.message else ())
    ]


def missed_periods(schedule: ScheduleView, moment: float) -> list[tuple[int, int]]:
    """Those that got no schedule, and have not ended."""
    missed = schedule.message["missed"] if schedule.message else ()
    periods = ((parse_time(period["start"]), parse_time(period["end"])) for period in missed)
    return [(start, end) for start, end in periods if end > moment]


def weekly_losses(schedule: ScheduleView, site: ForecastSettings) -> dict[str, float]:
    """For each of FILINGS, the cost of a kWh; without prices, the RMSE as a share of capacity."""
    week = schedule.rolling
    costs = {filing: getattr(week, filing) for filing in FILINGS}
    if not schedule.settings.rule.is_squared:
        return {filing: week.loss(cost) for filing, cost in costs.items()}
    hours = week.blocks * schedule.settings.interval_seconds / HOUR or nan
    return {filing: sqrt(cost / hours) / site.capacity for filing, cost in costs.items()}
