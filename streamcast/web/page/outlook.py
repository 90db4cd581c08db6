"""A site's main chart: what happened, what had been forecast for it, and what comes next."""

import logging
from functools import lru_cache

import numpy as np

from streamcast.arrays import Array
from streamcast.charts.axes import lead_name, time_name
from streamcast.charts.forecasts import amount, fan_chart
from streamcast.charts.markup import Html, join, note, percent, tag
from streamcast.charts.plot import Band, Line, Mark
from streamcast.engine.events import Outage
from streamcast.engine.forecast import Forecast, Status
from streamcast.engine.settings import ForecastSettings
from streamcast.engine.view import EngineView
from streamcast.errors import OperationError
from streamcast.store.archive import Archive
from streamcast.times import format_time, parse_duration
from streamcast.web.metrics_site import chosen_leads, headline_lead
from streamcast.web.page.choices import Choices
from streamcast.web.snapshot import SiteSnapshot

log = logging.getLogger(__name__)

MOST_OUTAGES = 12

_HORIZONS_OF_PAST = 3
_PAST_KEYS = ("mean", "p10", "p90")


def outlook(
    site: SiteSnapshot, view: EngineView, end: int, archive: Archive | None, choices: Choices
) -> Html:
    settings, leads = site.settings, chosen_leads(site.settings)
    forecast = site.forecast or Forecast.stale(end)
    is_stale = forecast.status is Status.STALE
    # During a backlog, the snapshot may have caught the measurements behind the forecast.
    behind = 0 if is_stale else max(0, forecast.issued_at - end) // settings.step_seconds
    shown = min(len(view.recent), settings.grid.steps(_HORIZONS_OF_PAST * settings.horizon_seconds))
    before = np.append(view.recent, np.full(behind, np.nan))[-shown:]
    end += behind * settings.step_seconds
    chosen = choices.lead if choices.lead in leads else headline_lead(leads)
    past = _past_marks(archive, site, end, len(before), leads[chosen]) if archive else []
    figure = fan_chart(
        "No forecast" if is_stale else f"Forecast of {time_name(forecast.issued_at, site.zone)}",
        settings,
        end,
        before,
        *_from(forecast, end, settings),
        zone=site.zone,
        behind=[*_restriction_marks(forecast, settings), *past],
    )
    links = (
        choices.link(lead_name(parse_duration(label)), is_current=label == chosen, lead=label)
        for label in leads
    )
    switch = tag("nav", "Compare with the forecasts made earlier by", *links, class_="switch")
    return join([figure, switch if archive else "", note(_small_print(forecast, settings))])


def outage_part(site: SiteSnapshot, outages: tuple[Outage, ...]) -> Html:
    if not outages:
        return Html()

    items = (tag("li", _outage_words(outage, site)) for outage in outages[:MOST_OUTAGES])
    more = len(outages) - MOST_OUTAGES
    return join(
        [
            tag("h3", "Announced outages and limits"),
            tag("ul", *items, class_="outages"),
            note(f"{more:,} more come later.") if more > 0 else "",
        ]
    )


def _outage_words(outage: Outage, site: SiteSnapshot) -> Html:
    figures = {"In service": outage.available_kw, "Export limit": outage.limit_kw}
    what = (
        f"{name}: {amount(kw, site.settings)}" for name, kw in figures.items() if kw is not None
    )
    when = f"{time_name(outage.start, site.zone)} to {time_name(outage.end, site.zone)}"
    return join([tag("b", ". ".join(what)), tag("span", when)])


def _from(forecast: Forecast, end: int, settings: ForecastSettings) -> tuple[Array, Array]:
    """The mean and the quantiles of the intervals that start at `end` or later."""
    passed = max(0, end - forecast.issued_at) // settings.step_seconds
    leads = slice(passed, passed + settings.grid.leads)
    return forecast.mean[leads], forecast.quantiles[leads]


def _restriction_marks(forecast: Forecast, settings: ForecastSettings) -> list[Mark]:
    """What outages and limits take away, where they do."""
    potential, step = forecast.potential, settings.step_seconds
    if potential is None or not (is_held := potential.ceiling < settings.capacity).any():
        return []
    ends = forecast.issued_at + step * np.arange(1.0, len(is_held) + 1)
    ceiling = np.where(is_held, potential.ceiling, np.nan)
    return [
        Band("unavailable", ends, ceiling, np.full(len(ends), settings.capacity), "lost", step),
        Line(
            "possible", ends, np.where(is_held, potential.possible, np.nan), "model stroke-1 thin"
        ),
    ]


def _past_marks(
    archive: Archive, site: SiteSnapshot, end: int, intervals: int, lead: int
) -> list[Mark]:
    step = site.settings.step_seconds
    starts = range(end - intervals * step, end, step)
    try:
        mean, low, high = _published_for(archive, site.id, starts, lead)
    except OperationError as error:  # the rest of the page is needed most just then
        log.debug("no past forecasts on the page: %s", error)
        return []
    if np.isnan(mean).all():
        return []
    ends = np.array(starts, dtype=float) + step
    label = f"{lead_name((lead + 1) * step)} earlier"
    return [Band(f"80%, {label}", ends, low, high, "earlier"), Line(label, ends, mean, "earlier")]


@lru_cache(maxsize=64)
def _published_for(archive: Archive, site: str, starts: range, lead: int) -> Array:
    """A row for each of _PAST_KEYS, with what was published at this lead for each interval."""
    columns = {format_time(start): column for column, start in enumerate(starts)}
    table = np.full((len(_PAST_KEYS), len(starts)), np.nan)
    earlier = lead * starts.step
    for message in archive.messages(site, starts.start - earlier, starts.stop - earlier):
        for point in message["points"][lead : lead + 1]:
            if message["step_seconds"] == starts.step and point["start"] in columns:
                table[:, columns[point["start"]]] = [point[key] for key in _PAST_KEYS]
    return table


def _small_print(forecast: Forecast, settings: ForecastSettings) -> str:
    if not (ramps := forecast.ramps):
        return ""
    return (
        f"Inputs in use: {', '.join(forecast.inputs).replace('_', ' ')}. "
        f"Reporting: {percent(forecast.reporting, 0)}. "
        f"A ramp is a change of more than {amount(ramps.threshold, settings)} "
        f"within {lead_name(ramps.within_seconds)}."
    )
