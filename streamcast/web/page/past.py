"""A chosen period: what was forecast at a chosen lead, what happened, the money and the scores."""

from collections.abc import Iterator
from datetime import timedelta
from typing import Any, NamedTuple

import numpy as np

from streamcast.arrays import Array, Indices
from streamcast.charts import figures
from streamcast.charts.chart import Axis, Chart, Line, Mark, time_axis
from streamcast.charts.templates import render
from streamcast.charts.text import error_unit, lead_name
from streamcast.engine.market.blocks import Block
from streamcast.engine.portfolio import PortfolioSite
from streamcast.engine.schedules.book import ScheduleSnapshot
from streamcast.engine.schedules.settlement import (
    FILED,
    MEAN,
    OURS,
    PROVIDER,
    Settlement,
    Track,
    split_cost,
)
from streamcast.engine.scores import BANDS, ErrorSums, error_terms
from streamcast.engine.settings import ForecastSettings
from streamcast.store.archive import Archive
from streamcast.store.points import Points
from streamcast.store.record import outcomes_between
from streamcast.store.schedules import settled_blocks
from streamcast.times import DAY, HOUR, WEEK, format_duration, format_time, parse_duration
from streamcast.web.metrics_site import chosen_leads, headline_lead
from streamcast.web.page.site_page import LEAST_SCORED_SECONDS, Output, SitePage
from streamcast.web.snapshot import weekly_losses

_USUAL_SECONDS = WEEK
_MOST_POINTS = 2500
_MOST_SITES_SPLIT = 50
_ROUND_SECONDS = (HOUR, 3 * HOUR, 6 * HOUR, DAY, WEEK)
_BAND = BANDS.index(0.8)
_WAY_NAMES = {OURS: "This schedule", MEAN: "The forecast's mean", FILED: "As really filed"}
_LIFE_SECONDS_PER_WEEK = 10
"""A longer period takes longer to read, so it is read less often."""


class _Period(NamedTuple):
    start: int
    end: int

    @property
    def seconds(self) -> int:
        return self.end - self.start


def section(page: SitePage) -> str:
    settings, address = page.site.settings, page.address
    stored = page.stored(lambda archive: archive.stored_period(settings))
    if not stored or not page.moment:
        return render("web/page/past.html", page=page, period=None)
    leads = chosen_leads(settings)
    asked = address.duration("lead") or parse_duration(headline_lead(leads))
    offered = settings.grid.edges[1:]
    lead = int(offered[offered[:-1].searchsorted(asked)])
    period = _chosen_period(page, stored[0])
    life_seconds = _LIFE_SECONDS_PER_WEEK * period.seconds / WEEK
    return render(
        "web/page/past.html",
        page=page,
        period=period,
        periods=list(_offered_periods(page, stored[0])),
        moves=_moves(page, period),
        utc={"from_": format_time(period.start), "to": format_time(period.end)},
        lead=lead,
        lead_text=format_duration(lead),
        leads={label: parse_duration(label) for label in leads},
        error_unit=error_unit(settings),
        losses=[(each, weekly_losses(each, settings)) for each in page.site.schedules],
        **page.remembered((period, lead), life_seconds, lambda: _read(page, period, lead)),
    )


def _chosen_period(page: SitePage, first: int) -> _Period:
    """In whole steps. By default, the past week as far as it is stored."""
    address, step = page.address, page.site.settings.step_seconds
    start, end = address.time("from", page.zone), address.time("to", page.zone) or page.present
    if start is None:
        start = end - (address.duration("last") or _USUAL_SECONDS)
        start = max(start, first) if first < end else start
    start, end = sorted((max(start, 0), end))
    start -= start % step
    return _Period(start, max(end + -end % step, start + step))


def _offered_periods(page: SitePage, first: int) -> Iterator[tuple[str, str, bool]]:
    """Each has a name, a link, and whether it is the present choice."""
    today = page.local(page.moment).date()
    offers: dict[str, dict[str, str]] = {
        page.day_name(day): {"from": f"{day}", "to": f"{day + timedelta(1)}"}
        for day in (today, today - timedelta(1))
    }
    offers |= {"7 days": {}, "30 days": {"last": "30d"}}
    offers["All"] = {"from": f"{page.local(first).date()}"}
    keys = ("from", "to", "last")
    chosen = {key: text for key in keys if (text := page.address.text(key))}
    for name, offer in offers.items():
        yield name, page.link(**dict.fromkeys(keys) | offer), offer == chosen


def _moves(page: SitePage, period: _Period) -> dict[str, str]:
    """By the local clock, so that a day stays a day when the clocks change."""
    start, end = (page.local(moment).replace(tzinfo=None) for moment in period)
    length = end - start
    moved = {
        "Earlier": (start - length, start),
        "Later": (end, end + length),
        "Zoom in": (start + length / 4, end - length / 4),
        "Zoom out": (start - length / 2, end + length / 2),
    }
    return {
        name: page.link(from_=f"{since:%Y-%m-%dT%H:%M}", to=f"{until:%Y-%m-%dT%H:%M}", last=None)
        for name, (since, until) in moved.items()
    }


def _read(page: SitePage, period: _Period, lead: int) -> dict[str, Any]:
    settings, output = page.site.settings, page.measured(*period)
    points = page.stored(lambda archive: archive.at_lead(settings, *period, lead))
    scores = page.stored(lambda archive: archive.scores(settings, *period))
    scored = scores.errors.count.max() if scores and not page.site.made_up else 0
    is_enough = scores and scored * settings.step_seconds >= LEAST_SCORED_SECONDS
    return {
        "chart": _chart(page, period, lead, output, points),
        "at_lead": points and _errors_at_lead(points, output.sound, settings.capacity),
        "money": [found for each in page.site.schedules if (found := _money(page, each, period))],
        "scores": scores,
        "scored": scored,
        "accuracy": [
            figures.error_chart("RMSE", scores.errors, settings),
            figures.skill_chart("Skill", scores.errors, settings),
            figures.calibration_chart("Calibration", {settings.model: scores.errors}),
        ]
        if scores and is_enough
        else [],
    }


def _errors_at_lead(points: Points, sound: Track, capacity: float) -> dict[str, float] | None:
    """Over the points that were both forecast and soundly measured."""
    outcomes = sound.means(points.start, points.end)
    if not (known := np.isfinite(outcomes)).any():
        return None
    terms = error_terms(points.values[known] / capacity, np.nan, outcomes[known] / capacity)
    sums, mwh_per_kw = ErrorSums(terms.sum(axis=0)[None]), (points.end - points.start) / HOUR / 1000
    return {
        "count": sums.count[0],
        "measured_mwh": outcomes[known] @ mwh_per_kw[known],
        "forecast_mwh": points.values[known, 0] @ mwh_per_kw[known],
        "nmae": sums.nmae[0],
        "nrmse": sums.nrmse[0],
        "inside": sums.coverage[0, _BAND],
    }


def _chart(
    page: SitePage, period: _Period, lead: int, output: Output, points: Points | None
) -> Chart:
    settings, title = page.site.settings, f"As forecast {lead_name(lead)} earlier"
    edges = None
    if period.seconds > _MOST_POINTS * settings.step_seconds:
        fitting = (size for size in _ROUND_SECONDS if size * _MOST_POINTS >= period.seconds)
        size = next(fitting, _ROUND_SECONDS[-1])
        edges = np.arange(period.start, period.end + size, size)
        title += f", in means of {lead_name(size)}"
        output = Output(*(Track(edges, _means(t.edges[1:], t.values, edges)) for t in output))
    marks: list[Mark] = []
    if points and len(points.end):
        ends, widths = points.end, points.end - points.start
        values, providers = points.values, points.providers
        if edges is not None:
            values = np.column_stack([_means(ends, column, edges) for column in values.T])
            providers = {name: _means(ends, column, edges) for name, column in providers.items()}
            ends, widths = edges[1:], np.diff(edges)
        marks += page.provider_lines(ends, providers, widths)
        marks += figures.forecast_marks(ends, values[:, 0], values[:, 1:], widths)[_BAND::2]
    marks += page.measured_lines(output)
    return Chart(title, time_axis(page.zone, *period), figures.level_axis(settings), marks, "tall")


def _means(ends: Indices, values: Array, edges: Indices) -> Array:
    """Of the known values that end between each two edges."""
    known = np.isfinite(values)
    bins = edges + 0.5
    sums, counts = (np.histogram(ends[known], bins, weights=w)[0] for w in (values[known], None))
    return np.asarray(sums / np.where(counts > 0, counts, np.nan))


def _money(page: SitePage, schedule: ScheduleSnapshot, period: _Period) -> dict[str, Any] | None:
    """None where no block has both an outcome and prices."""
    name, settings = schedule.settings.id, page.site.settings
    found = page.stored(lambda archive: settled_blocks(archive, settings, name, *period))
    if not found or not (summary := found[1].summary()):
        return None
    blocks, settlement = found
    names = {
        way: _WAY_NAMES.get(way) or f"Provider {way.removeprefix(PROVIDER)}" for way in summary
    }
    ends = np.array([block.end for block in blocks])
    shown = np.unique(np.linspace(0, len(ends) - 1, _MOST_POINTS // 5).round().astype(int))
    styles = page.provider_styles(way.removeprefix(PROVIDER) for way in summary if PROVIDER in way)
    styles = {PROVIDER + provider: style for provider, style in styles.items()}
    styles |= {OURS: "model", MEAN: "persistence", FILED: "filed"}
    # On the blocks that every way has, or one with a missed day would look cheap.
    costs = np.array([settlement.imbalance_cost(way) for way in summary])
    so_far = np.where(np.isfinite(costs).all(axis=0), costs, 0).cumsum(axis=1)
    lines = [
        Line(names[way], ends[shown], curve[shown], styles.get(way, "unsound"))
        for way, curve in zip(summary, so_far, strict=True)
    ]
    return {
        "schedule": name,
        "ours": summary[OURS],
        "split": page.stored(lambda archive: _split(archive, settings, blocks, settlement)),
        "ways": [(names[way], money, way == OURS) for way, money in summary.items()],
        "chart": Chart(
            "Cost of imbalance so far", time_axis(page.zone), Axis("", decimals=0), lines[::-1]
        ),
    }


def _split(
    archive: Archive, pool: ForecastSettings, blocks: list[Block], settlement: Settlement
) -> dict[str, float]:
    """Each site's part of a portfolio's cost of imbalance."""
    if not isinstance(pool, PortfolioSite) or len(pool.members_kw) > _MOST_SITES_SPLIT:
        return {}
    step = pool.step_seconds
    period = blocks[0].start - blocks[0].start % step, blocks[-1].end
    outputs = {
        name: Track.metered(outcomes_between(archive, name, step, *period), step)
        for name in pool.members_kw
    }
    return split_cost(blocks, settlement.imbalance_cost(), outputs)
