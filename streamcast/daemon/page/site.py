"""One site's card: its status, the forecast fan, and how wrong it has been."""

import math
import time

from streamcast.charts import forecasts as charts
from streamcast.charts.axes import lead_name
from streamcast.charts.markup import Html, columns, join, note, percent, tag, tiles
from streamcast.daemon.snapshot import SiteSnapshot
from streamcast.engine.forecast import Forecast, Reason, Status
from streamcast.engine.settings import ForecastSettings
from streamcast.engine.view import EngineView
from streamcast.times import DAY, HOUR, MINUTE

_EXPLANATIONS = {
    Reason.INPUT_FILLED: "The newest interval is missing and was filled in.",
    Reason.INPUT_PARTIAL: "Only part of the farm is reporting; the rest is estimated.",
    Reason.CURTAILED: "The farm is curtailed.",
    Reason.OUTAGE: "The farm produces far less than the wind allows.",
    Reason.SUSPECT_FEED: "The feed looks frozen or dead.",
    Reason.MEMBER_FAILED: "A member of the ensemble failed and was left out.",
    Reason.NO_DATA: "No usable reading has arrived for too long, so there is no forecast.",
}


def site_card(site: SiteSnapshot, now: float) -> Html:
    settings = site.settings
    facts = [f"model {settings.model}", f"last reading {age(site.last_reading_at, now)}"]
    if settings.quantity == "power":
        facts.insert(0, charts.amount(settings.capacity, settings))
    if rejected := sum(site.rejected.values()):
        facts.append(f"{rejected:,} rejected")
    header = tag("header", tag("h2", site.id), badge(status_of(site)), note(" · ".join(facts)))
    view = site.engine
    if view is None or view.end is None:
        return tag("section", header, note("Waiting for the first complete interval."))
    forecast = site.forecast or Forecast.stale(view.end)
    return tag(
        "section",
        header,
        tag("div", *(note(text) for text in _explanations(forecast))),
        tiles(_headlines(site, forecast, view)),
        _fan(forecast, view, view.end, settings),
        _accuracy(view, settings),
    )


def status_of(site: SiteSnapshot) -> Status:
    return site.forecast.status if site.forecast else Status.STALE


def badge(status: Status, prefix: str = "") -> Html:
    return tag("span", prefix + status.replace("_", " "), class_=f"badge {status}")


def age(moment: float | None, now: float) -> str:
    if moment is None:
        return "not yet"
    seconds = max(0.0, now - moment)
    for unit, size in (("d", DAY), ("h", HOUR), ("min", MINUTE)):
        if seconds >= 2 * size:
            return f"{seconds // size:.0f} {unit} ago"
    return f"{seconds:.0f} s ago"


def measured(site: SiteSnapshot) -> float:
    if site.engine is None or status_of(site) is Status.STALE:
        return math.nan
    return float(site.engine.recent[-1])


def expected(site: SiteSnapshot, lead: int) -> float:
    if site.forecast is None or lead >= len(site.forecast.mean):
        return math.nan
    return float(site.forecast.mean[lead])


def _explanations(forecast: Forecast) -> list[str]:
    texts = [_EXPLANATIONS.get(reason, reason.replace("_", " ")) for reason in forecast.reasons]
    if forecast.status is Status.WARMING_UP:
        texts.append("There is too little history for the model, so a baseline answers.")
    return texts


def _headlines(site: SiteSnapshot, forecast: Forecast, view: EngineView) -> list[tuple[str, str]]:
    settings, grid = site.settings, site.settings.grid
    figures = [("Measured", charts.amount(measured(site), settings))]
    for steps in sorted({min(grid.steps(HOUR), grid.leads), grid.leads}):
        name = f"In {lead_name(steps * grid.step_seconds)}"
        figures.append((name, charts.amount(expected(site, steps - 1), settings)))
    if ramps := forecast.ramps:
        figures.append(("Chance of ramp up", percent(ramps.rise, 0)))
        figures.append(("Chance of ramp down", percent(ramps.fall, 0)))
    figures.append(("Skill, past week", percent(view.rolling.mean_skill)))
    return figures


def _fan(forecast: Forecast, view: EngineView, end: int, settings: ForecastSettings) -> Html:
    issued = time.strftime("%d %b %Y, %H:%M", time.gmtime(forecast.issued_at))
    title = "No forecast" if forecast.status is Status.STALE else f"Forecast of {issued}"
    before = view.recent[-settings.grid.steps(3 * settings.horizon_seconds) :]
    figure = charts.fan_chart(title, settings, end, before, forecast.mean, forecast.quantiles)
    return join([figure, note(_small_print(forecast, settings))])


def _small_print(forecast: Forecast, settings: ForecastSettings) -> str:
    if not (ramps := forecast.ramps):
        return ""
    return (
        f"Inputs in use: {', '.join(forecast.inputs).replace('_', ' ')}. "
        f"Reporting: {percent(forecast.reporting, 0)}. "
        f"A ramp is a change of more than {charts.amount(ramps.threshold, settings)} "
        f"within {lead_name(ramps.within_seconds)}."
    )


def _accuracy(view: EngineView, settings: ForecastSettings) -> Html:
    if not view.rolling.count.any():
        return note("Errors appear here once a forecast has been scored against its outcome.")
    return columns(
        charts.error_chart("RMSE, past week", view.rolling, settings),
        charts.skill_chart("Skill", view.rolling, settings),
        charts.calibration_chart("Calibration", {settings.model: view.rolling}),
    )
