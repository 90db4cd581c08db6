"""One site's card: what is wrong, the forecast, the weather, and how good it has been."""

import math
from collections.abc import Iterable

from streamcast.charts import forecasts as charts
from streamcast.charts.axes import lead_name, time_name
from streamcast.charts.markup import Html, columns, join, note, percent, table, tag, tiles
from streamcast.charts.weather import power_curve_chart, wind_chart
from streamcast.engine.forecast import Status
from streamcast.engine.portfolio import PortfolioSite
from streamcast.engine.scores import BANDS
from streamcast.engine.view import EngineView
from streamcast.store.archive import Archive
from streamcast.times import DAY, HOUR, MINUTE, WEEK, format_time
from streamcast.web.page.choices import Choices, csv_link
from streamcast.web.page.outlook import outage_part, outlook
from streamcast.web.page.schedules import schedule_links, schedules_part
from streamcast.web.problems import Problem, site_problems
from streamcast.web.snapshot import SiteSnapshot

_SHOWN_BAND = 0.8


def site_card(
    site: SiteSnapshot,
    now: float,
    clock: str = "wall",
    archive: Archive | None = None,
    choices: Choices | None = None,
) -> Html:
    parts = [
        _header(site, now),
        tag("p", site.made_up, class_="caveat") if site.made_up else "",
        problem_list(site_problems(site, clock, now)),
        tag("progress", value=f"{site.rebuild.share_done:.3f}") if site.rebuild else "",
    ]
    if (view := site.engine) and view.end is not None:
        parts += [
            tiles(_headlines(site, view)),
            outlook(site, view, view.end, archive, choices or Choices()),
            outage_part(site, view.outages),
            schedules_part(site, view, view.end, archive),
            _weather(site, view, site.weather_ages_seconds(site.moment(clock, now))),
            "" if site.made_up else _accuracy(site, view),
            _downloads(site, view.end) if archive else "",
        ]
    # Each part has a place of its own, so that one that comes or goes disturbs no other.
    return tag("section", *(tag("div", part) for part in parts))


def problem_list(problems: Iterable[Problem]) -> Html:
    items = (
        tag("li", tag("b", f"{title}. "), _with_code(advice), class_=f"is-{severity.name.lower()}")
        for severity, title, advice in problems
    )
    return tag("ul", *items, class_="problems")


def status_of(site: SiteSnapshot) -> Status:
    return site.status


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
    if site.engine is None or site.status is Status.STALE or not len(site.engine.recent):
        return math.nan
    return float(site.engine.recent[-1])


def expected(site: SiteSnapshot, lead: int) -> float:
    if site.forecast is None or lead >= len(site.forecast.mean):
        return math.nan
    return float(site.forecast.mean[lead])


def _with_code(text: str) -> Html:
    """What stands between backticks is a command or a setting."""
    return join(tag("code", part) if i % 2 else part for i, part in enumerate(text.split("`")))


def _header(site: SiteSnapshot, now: float) -> Html:
    settings = site.settings
    heard = f"last reading {age(site.last_reading_at, now)}"
    facts = [f"model {settings.model}", heard if site.last_reading_at else "no reading yet"]
    if isinstance(settings, PortfolioSite):
        facts = [f"a portfolio of {len(settings.members_kw):,} sites"]
    if settings.quantity == "power":
        facts.insert(0, charts.amount(settings.capacity, settings))
    if rejected := sum(site.rejected.values()):
        facts.append(f"{rejected:,} rejected")
    return tag("header", tag("h2", site.id), badge(site.status), note(" · ".join(facts)))


def _headlines(site: SiteSnapshot, view: EngineView) -> list[tuple[str, str]]:
    settings, grid = site.settings, site.settings.grid
    figures = [("Measured", charts.amount(measured(site), settings))]
    for steps in sorted({min(grid.steps(HOUR), grid.leads), grid.leads}):
        name = f"In {lead_name(steps * grid.step_seconds)}"
        figures.append((name, charts.amount(expected(site, steps - 1), settings)))
    if site.forecast and (ramps := site.forecast.ramps):
        figures.append(("Chance of ramp up", percent(ramps.rise, 0)))
        figures.append(("Chance of ramp down", percent(ramps.fall, 0)))
    if not site.made_up:
        figures.append(("Skill, past week", percent(view.rolling.mean_skill)))
    return figures


def _weather(site: SiteSnapshot, view: EngineView, ages_seconds: dict[str, float]) -> Html:
    if not view.weather:
        return Html()
    rows = (
        (
            source.name,
            time_name(source.issued_at, site.zone),
            age(0, ages_seconds[source.name]).removesuffix(" ago"),
            "yes" if source.is_used else "no",
        )
        for source in view.weather
    )
    in_use = sum(source.is_used for source in view.weather)
    # Their licence asks for this credit.
    credit = tag("a", "Weather data by Open-Meteo.com", href="https://open-meteo.com/")
    return join(
        [
            tag("h3", "Weather"),
            columns(
                wind_chart("Forecast wind", view.weather, view.end, site.zone),
                power_curve_chart("Learned power curve", view.weather, site.settings),
            ),
            tag(
                "details",
                tag("summary", f"Sources: {in_use} of {len(view.weather)} in use"),
                table(("Source", "Newest run", "Age", "In use"), rows),
            ),
            tag("p", credit, class_="note") if site.fetcher else "",
        ]
    )


def _accuracy(site: SiteSnapshot, view: EngineView) -> Html:
    week, settings, heading = view.rolling, site.settings, tag("h3", "Accuracy, past week")
    if not week.count.any():
        return join([heading, note("It appears once a forecast can be compared with its outcome.")])
    inside = charts.all_leads(week).coverage[0, BANDS.index(_SHOWN_BAND)]
    summary = (
        f"From {week.count.max():,.0f} published forecasts. The {_SHOWN_BAND:.0%} band held "
        f"{inside:.0%} of the outcomes. Persistence repeats the newest value."
    )
    figures = columns(
        charts.error_chart("RMSE", week, settings),
        charts.skill_chart("Skill", week, settings),
        charts.calibration_chart("Calibration", {settings.model: week}),
    )
    return join([heading, note(summary), figures])


def _downloads(site: SiteSnapshot, end: int) -> Html:
    links = [
        csv_link("Measured, past week", site.id, "history", **{"from": format_time(end - WEEK)}),
        csv_link("Measured, all", site.id, "history"),
        csv_link("Forecast, newest", site.id, "forecast") if site.forecast else "",
        csv_link("Forecasts, past day", site.id, "forecasts", **{"from": format_time(end - DAY)}),
        csv_link("Forecasts, all", site.id, "forecasts"),
        *schedule_links(site),
    ]
    return join([tag("h3", "Download as CSV"), tag("nav", *links, class_="buttons")])
