"""The time ahead: the forecast, each day's energy, storms, outages and the calmest window."""

from datetime import timedelta
from typing import NamedTuple

import numpy as np

from streamcast.charts import figures
from streamcast.charts.chart import Band, Chart, Line, Mark, Shade, time_axis
from streamcast.charts.templates import render
from streamcast.charts.text import time_name
from streamcast.engine.forecast import Forecast
from streamcast.engine.scenarios import Energy, calmest_window, energy
from streamcast.errors import InputError
from streamcast.times import DAY, HOUR, MINUTE, WEEK
from streamcast.web.page.site_page import SitePage, headline_figures

_STOP_LENGTHS_SECONDS = tuple(hours * HOUR for hours in (2, 4, 8, 24))
_SHOWN_SECONDS = (6 * HOUR, DAY, 3 * DAY, WEEK)
_USUAL_STOP_SECONDS = 8 * HOUR


class _ComingDay(NamedTuple):
    name: str
    part: str
    """Which hours, where the forecast does not cover the whole day."""
    energy: Energy
    storm_chance: float


def section(page: SitePage) -> str:
    site, settings = page.site, page.site.settings
    forecast = site.forecast or Forecast.stale(int(page.moment))
    has_energy = len(forecast.mean) > 0 and settings.quantity == "power"
    reach = int(forecast.edges[-1] - forecast.edges[0]) if has_energy else 0
    lengths = [length for length in _STOP_LENGTHS_SECONDS if length < reach]
    usual = max((length for length in lengths if length <= _USUAL_STOP_SECONDS), default=0)
    length = min(page.address.duration("stop") or usual, reach)
    window = _calmest(forecast, settings.capacity, length)
    key = forecast.issued_at, forecast.quantiles.tobytes()
    days = page.remembered(key, MINUTE, lambda: _days(page, forecast)) if has_energy else []
    horizon = settings.horizon_seconds
    shown = min(page.address.duration("ahead") or horizon, horizon)
    return render(
        "web/page/ahead.html",
        page=page,
        forecast=forecast,
        figures=headline_figures(site),
        chart=_chart(page, forecast, window, shown) if page.moment else None,
        shown=shown,
        spans=[span for span in _SHOWN_SECONDS if span < horizon],
        days=days,
        most_mwh=max((day.energy.quantiles[-1] for day in days), default=0) or 1,
        window=window,
        length=length,
        lengths=lengths,
    )


def _calmest(forecast: Forecast, capacity: float, seconds: int) -> Energy | None:
    try:
        return calmest_window(forecast, capacity, seconds) if seconds else None
    except InputError:  # storms leave no window that long
        return None


def _days(page: SitePage, forecast: Forecast) -> list[_ComingDay]:
    first, last = forecast.edges[[0, -1]].tolist()
    days, day = [], page.local(first).date()
    while (whole := page.bounds(day))[0] < last:
        start, end = max(first, whole[0]), min(last, whole[1])
        limits = (("from", start), ("until", end))
        part = " ".join(f"{word} {page.local(at):%H:%M}" for word, at in limits if at not in whole)
        chances = (
            each.chance for each in forecast.warnings if each.start < end and start < each.end
        )
        found = energy(forecast, page.site.settings.capacity, start, end)
        days.append(_ComingDay(page.day_name(day), part, found, max(chances, default=0)))
        day += timedelta(days=1)
    return days


def _chart(page: SitePage, forecast: Forecast, window: Energy | None, seconds: int) -> Chart:
    settings, issued_at = page.site.settings, forecast.issued_at
    ends, widths = forecast.edges[1:], np.diff(forecast.edges)
    start = issued_at - min(DAY, max(seconds, 6 * HOUR))
    marks: list[Mark] = [Shade("now", issued_at, issued_at)]
    marks += (Shade("storm", storm.start, storm.end, "storm") for storm in forecast.warnings)
    if window and settings.horizon_seconds >= DAY:  # or it would tint most of the chart
        marks.append(Shade("calmest", window.start, window.end, "calm"))
    if (potential := forecast.potential) and (held := potential.ceiling < settings.capacity).any():
        ceiling, possible = np.where(held, [potential.ceiling, potential.possible], np.nan)
        top = np.full(len(ends), settings.capacity)
        marks.append(Band("unavailable", ends, ceiling, top, "lost", widths))
        marks.append(Line("without outages", ends, possible, "model dashed thin", widths))
    marks += page.provider_lines(ends, forecast.providers, widths)
    if len(ends):
        marks += figures.forecast_marks(ends, forecast.mean, forecast.quantiles, widths)
    marks += page.measured_lines(page.measured(start, issued_at))
    title = f"Forecast of {time_name(issued_at, page.zone)}" if len(ends) else "No forecast"
    x_axis = time_axis(page.zone, start, issued_at + seconds)
    return Chart(title, x_axis, figures.level_axis(settings), marks, "tall")
