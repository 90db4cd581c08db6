"""A site's schedules: the next gate with its draft, the fixed days, and their upload files."""

from datetime import date, datetime, timedelta
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from streamcast.charts.chart import Band, Chart, Line, Mark, Shade, time_axis
from streamcast.charts.figures import level_axis
from streamcast.charts.templates import render
from streamcast.engine.market.blocks import Block
from streamcast.engine.schedules.book import ScheduleSnapshot
from streamcast.engine.schedules.export import upload_rows
from streamcast.models.interface import QUANTILE_NAMES
from streamcast.store.schedules import fixed_blocks
from streamcast.times import DAY, HOUR
from streamcast.web.page.site_page import SitePage
from streamcast.web.snapshot import blocks_of, coming_periods

_PAST_SECONDS = 12 * HOUR
_BAND = [QUANTILE_NAMES.index(name) for name in ("p10", "p90")]


class _FixedDay(NamedTuple):
    day: date
    fixed: int
    blocks: int
    energy_mwh: float
    revision: int


def section(page: SitePage) -> str:
    schedules = [_described(page, schedule) for schedule in page.site.schedules]
    return render("web/page/schedules.html", page=page, schedules=schedules) if schedules else ""


def _described(page: SitePage, schedule: ScheduleSnapshot) -> dict[str, Any]:
    settings, since = schedule.settings, int(page.moment) - _PAST_SECONDS
    stored = partial(_stored_blocks, page)
    fixed = stored(settings.id, since, None) or blocks_of(schedule.message)
    draft = blocks_of(schedule.draft)
    zone = settings.calendar(page.site.settings.timezone).zone
    today = datetime.fromtimestamp(page.moment, zone).date()
    reach = (fixed[-1].end - int(page.moment)) // DAY if fixed else 0
    days = (today + timedelta(ahead) for ahead in range(max(reach, 0) + 1, -2, -1))
    return {
        "snapshot": schedule,
        "zone": zone,
        "chart": _chart(page, schedule, fixed, draft) if fixed or draft else None,
        "draft": draft,
        "draft_mwh": sum(block.value * (block.end - block.start) for block in draft) / HOUR / 1000,
        "provider_gaps": coming_periods(schedule.draft, "provider_gaps", page.moment),
        "newest": blocks_of(schedule.message),
        "days": [found for day in days if (found := _fixed_day(page, schedule, day)).fixed],
        "today": today,
    }


def _stored_blocks(page: SitePage, schedule: str, start: int, end: int | None) -> list[Block]:
    site = page.site.id
    return page.stored(lambda archive: [*fixed_blocks(archive, site, schedule, start, end)]) or []


def _fixed_day(page: SitePage, schedule: ScheduleSnapshot, day: date) -> _FixedDay:
    """From the very rows of its upload file."""
    rows = upload_rows(page.site.settings, schedule.settings, day, partial(_stored_blocks, page))
    fixed, energy_mwh, newest_revision = 0, 0.0, 0
    for _, start, end, value_mw, _, revision in rows:
        if value_mw is not None:
            length = datetime.fromisoformat(end) - datetime.fromisoformat(start)
            fixed, energy_mwh = fixed + 1, energy_mwh + value_mw * length.total_seconds() / HOUR
            newest_revision = max(newest_revision, revision or 0)
    return _FixedDay(day, fixed, len(rows), energy_mwh, newest_revision)


def _chart(
    page: SitePage, schedule: ScheduleSnapshot, fixed: list[Block], draft: list[Block]
) -> Chart:
    draft = [block for block in draft if not fixed or block.start >= fixed[-1].end]
    blocks = fixed + draft
    starts, ends = np.array([(block.start, block.end) for block in blocks]).T
    values, widths = np.array([block.value for block in blocks]), ends - starts
    low, high = np.array([block.quantiles for block in blocks]).T[_BAND]
    is_fixed = np.arange(len(blocks)) < len(fixed)
    measured = page.measured(int(starts[0]), int(ends[-1])).sound.means(starts, ends)
    lines = [
        Line("draft", ends, np.where(is_fixed, np.nan, values), "filed dashed", widths),
        Line("fixed", ends, np.where(is_fixed, values, np.nan), "filed", widths),
        Line("measured", ends, measured, "measured", widths),
    ]
    marks: list[Mark] = [Shade("now", page.present, page.present)]
    marks.append(Band("80%", ends, low, high, "model", widths))
    marks += (line for line in lines if np.isfinite(line.y).any())
    return Chart("Blocks", time_axis(page.zone), level_axis(page.site.settings), marks)
