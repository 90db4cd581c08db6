"""What the newest forecast rests on: the views and their weights, the weather and the providers."""

from streamcast.charts import figures
from streamcast.charts.chart import LEAD_AXIS, Axis, Chart, Line
from streamcast.charts.templates import render
from streamcast.engine.forecast import Status
from streamcast.times import parse_duration
from streamcast.web.metrics_site import chosen_leads
from streamcast.web.page.site_page import SitePage

_VIEW_NAMES = {"power": "recent power"}


def section(page: SitePage) -> str:
    site, settings = page.site, page.site.settings
    if (snapshot := site.engine) is None:
        return ""
    is_stale = site.status is Status.STALE
    weights = {
        _VIEW_NAMES.get(name, name): y for name, y in snapshot.view_weights.items() if not is_stale
    }
    leads, styles = settings.grid.edges[1:], figures.line_styles(weights)
    lines = [Line(name, leads, 100 * y, styles[name]) for name, y in weights.items()]
    shown = chosen_leads(settings)
    return render(
        "web/page/basis.html",
        page=page,
        weights={name: y[[*shown.values()]].tolist() for name, y in weights.items()},
        leads=[*map(parse_duration, shown)],
        charts=[
            Chart("Weight of each view", LEAD_AXIS, Axis("%", (0, 100), 0), lines[::-1])
            if len(lines) > 1
            else None,
            figures.wind_chart("Forecast wind", snapshot.weather, page.present, page.zone),
            figures.power_curve_chart("Learned power curve", snapshot.weather, settings),
        ],
    )
