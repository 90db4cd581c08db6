"""A site's schedules: what is filed against what was measured, and what it has cost."""

import math
from collections.abc import Iterator
from datetime import tzinfo

import numpy as np

from streamcast.arrays import Array
from streamcast.charts.axes import lead_name, period_name, time_name
from streamcast.charts.forecasts import amount, interval_axis, level_axis
from streamcast.charts.markup import Html, columns, join, note, number, percent, table, tag, tiles
from streamcast.charts.plot import Band, Line, Mark, guide, plot
from streamcast.engine.forecast import Block
from streamcast.engine.schedules.book import ScheduleView
from streamcast.engine.view import EngineView
from streamcast.errors import OperationError
from streamcast.models.interface import QUANTILE_NAMES
from streamcast.store.archive import Archive
from streamcast.store.schedules import fixed_blocks
from streamcast.times import HOUR
from streamcast.web.page.choices import csv_link
from streamcast.web.snapshot import SiteSnapshot, blocks_of, weekly_losses

_PAST_SECONDS = 12 * HOUR
_FILING_NAMES = {"value": "This schedule", "mean": "The mean", "persistence": "Persistence"}


def schedules_part(site: SiteSnapshot, view: EngineView, end: int, archive: Archive | None) -> Html:
    def part(schedule: ScheduleView) -> Html:
        newest = blocks_of(schedule.message)
        blocks = [*_earlier_blocks(archive, site, schedule, end, newest), *newest]
        zone = schedule.settings.calendar(site.settings.timezone).zone
        return tag(
            "div",
            tag("h3", f"Schedule {schedule.settings.id}"),
            note(_terms(schedule)),
            _chart(site, schedule, blocks, view.recent, end, zone) if blocks else "",
            _costs(site, schedule),
            _table(site, newest, zone) if newest else "",
        )

    return columns(*map(part, site.schedules))


def schedule_links(site: SiteSnapshot) -> Iterator[Html]:
    for name in (schedule.settings.id for schedule in site.schedules if schedule.message):
        yield csv_link(f"Schedule {name}, newest", site.id, "schedules", name)
        yield csv_link(f"Schedule {name}, all", site.id, "schedules", name, "blocks")


def _terms(schedule: ScheduleView) -> str:
    settings = schedule.settings
    when = f"at {settings.gate} on the day before"
    if settings.gate is None:
        when = f"{lead_name(settings.notice_seconds or 0)} before they start"
    terms = f"Blocks of {lead_name(settings.interval_seconds)}, fixed {when}."
    if schedule.message is None:
        return f"{terms} The first gate is still to come."
    status = schedule.message["status"].replace("_", " ")
    return terms if status == "ok" else f"{terms} Status at the newest gate: {status}."


def _earlier_blocks(
    archive: Archive | None,
    site: SiteSnapshot,
    schedule: ScheduleView,
    end: int,
    newest: list[Block],
) -> list[Block]:
    """Today's blocks are no longer in the message once tomorrow's are fixed."""
    if archive is None:
        return []
    period = (end - _PAST_SECONDS, newest[0].start if newest else None)
    try:
        return list(fixed_blocks(archive, site.id, schedule.settings.id, *period))
    except OperationError:  # the rest of the page is needed most just then
        return []


def _chart(
    site: SiteSnapshot,
    schedule: ScheduleView,
    blocks: list[Block],
    recent: Array,
    now: int,
    zone: tzinfo,
) -> Html:
    width, step = schedule.settings.interval_seconds, site.settings.step_seconds
    starts, ends = np.array([(block.start, block.end) for block in blocks], dtype=float).T
    gaps = np.flatnonzero(starts[1:] > ends[:-1]) + 1
    x = np.insert(ends, gaps, starts[gaps])
    figures = np.array(
        [(block.value, block.mean, *block.quantiles) for block in blocks], dtype=float
    )
    column = dict(
        zip(
            ("value", "mean", *QUANTILE_NAMES),
            np.insert(figures, gaps, np.nan, axis=0).T,
            strict=True,
        )
    )
    marks: list[Mark] = [
        Band("80%", x, column["p10"], column["p90"], "model within-0", width),
        Line("mean", x, column["mean"], "model thin", width=width),
        Line("to file", x, column["value"], "filed", width=width),
    ]
    measured = block_means(recent, now, step, starts, ends)
    if np.isfinite(measured).any():
        marks.append(
            Line("measured", x, np.insert(measured, gaps, np.nan), "measured", width=width)
        )
    x_axis = interval_axis(blocks[0].start, blocks[-1].end, width, zone)
    y_axis = level_axis(marks, site.settings)
    if x_axis.low < now < x_axis.high:
        marks.insert(0, guide((now, now), (y_axis.low, y_axis.high)))
    return plot(f"Until {time_name(blocks[-1].end, zone)}", x_axis, y_axis, marks)


def block_means(recent: Array, end: int, step_seconds: int, starts: Array, ends: Array) -> Array:
    """From the intervals up to `end`. NaN for a block that is not measured in whole."""
    edges = end - step_seconds * np.arange(len(recent) + 1)[::-1]

    def integral(values: Array) -> Array:
        sums = step_seconds * np.append(0, values.cumsum())
        return np.asarray(np.interp(ends, edges, sums) - np.interp(starts, edges, sums))

    is_whole = np.isclose(integral(np.isfinite(recent).astype(float)), ends - starts)
    return np.where(is_whole, integral(np.nan_to_num(recent)) / (ends - starts), np.nan)


def _table(site: SiteSnapshot, blocks: list[Block], zone: tzinfo) -> Html:
    rows = (
        (
            period_name(block.start, block.end, zone),
            amount(block.value, site.settings),
            amount(block.mean, site.settings),
        )
        for block in blocks
    )
    summary = tag("summary", f"The {len(blocks)} newest blocks as a table")
    return tag("details", summary, table(("Block", "To file", "Mean"), rows))


def _costs(site: SiteSnapshot, schedule: ScheduleView) -> Html:
    losses = weekly_losses(schedule, site.settings)
    if site.made_up or math.isnan(losses["value"]):
        return Html()
    if schedule.settings.rule.is_squared:
        measure, words = "RMSE as a share of capacity", [percent(loss) for loss in losses.values()]
    else:
        measure = "Cost for each MWh made"
        words = [number(1000 * loss, 2) for loss in losses.values()]
    names = (_FILING_NAMES[filing] for filing in losses)
    caption = f"{measure}, past week ({schedule.rolling.blocks:,.0f} blocks):"
    return join([note(caption), tiles(zip(names, words, strict=True))])
