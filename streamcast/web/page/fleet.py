"""The table of all sites, the troubled ones first, a page at a time."""

import math
from collections import Counter
from typing import NamedTuple

from streamcast.charts.forecasts import amount
from streamcast.charts.markup import Html, join, note, percent, table, tag
from streamcast.engine.forecast import Status
from streamcast.engine.portfolio import PortfolioSite
from streamcast.times import HOUR
from streamcast.web.page.choices import Choices, site_link
from streamcast.web.page.site import age, badge, expected, measured
from streamcast.web.problems import Problem, Severity, site_problems
from streamcast.web.snapshot import DaemonSnapshot, SiteSnapshot

ROWS_PER_PAGE = 100

_TROUBLE = "trouble"
_LEAST_SITES_TO_SEARCH = 10
_WORST_FIRST = (Status.STALE, Status.DEGRADED, Status.WARMING_UP, Status.OK)
_HEADINGS = ("Site", "Status", "Measured", "In 1 h", "Skill, past week", "Last reading")


class _FleetRow(NamedTuple):
    site: SiteSnapshot
    problems: list[Problem]

    @property
    def severity(self) -> int:
        return self.problems[0].severity if self.problems else 0

    @property
    def groups(self) -> tuple[str, ...]:
        """The values of `show` that list it."""
        return "", self.site.status, *[_TROUBLE] * (self.severity >= Severity.WARNING)


def fleet_table(snapshot: DaemonSnapshot, choices: Choices, now: float) -> Html:
    rows = [_FleetRow(site, site_problems(site, snapshot.clock, now)) for site in snapshot.sites]
    rows.sort(key=lambda row: (-row.severity, _WORST_FIRST.index(row.site.status)))
    sought = choices.find.strip().casefold()
    listed = [
        row for row in rows if choices.show in row.groups and sought in row.site.id.casefold()
    ]
    page = min(choices.page, max(1, math.ceil(len(listed) / ROWS_PER_PAGE)))
    shown = listed[(page - 1) * ROWS_PER_PAGE : page * ROWS_PER_PAGE]
    search = _search(choices) if len(rows) >= _LEAST_SITES_TO_SEARCH else ""
    return tag(
        "section",
        tag("header", tag("h2", "All sites"), _filters(rows, choices), search),
        table(_HEADINGS, (_cells(row, now) for row in shown))
        if shown
        else note("No site matches."),
        _pager(choices, page, len(listed)),
        class_="fleet",
    )


def _filters(rows: list[_FleetRow], choices: Choices) -> Html:
    counts = Counter(group for row in rows for group in row.groups)
    names = {"": "in all", _TROUBLE: "to look at"} | {s: s.replace("_", " ") for s in _WORST_FIRST}
    links = (
        choices.link(
            tag("span", f"{counts[group]:,} {name}", class_=f"count {group}"),
            is_current=group == choices.show,
            show=group,
            find="",
            page=1,
        )
        for group, name in names.items()
        if counts[group]
    )
    return tag("nav", *links, aria_label="Sites by status")


def _search(choices: Choices) -> Html:
    hint = "Find a site"
    box = tag("input", type="search", name="find", value=choices.find, placeholder=hint, title=hint)
    return tag("form", box, role="search")


def _cells(row: _FleetRow, now: float) -> tuple[str, ...]:
    site, titles = row.site, [problem.title for problem in row.problems]
    remarks = " · ".join([*titles, "Made-up inputs"] if site.made_up else titles)
    severity = Severity(row.severity).name.lower() if row.problems else ""
    return (
        join(
            [site_link(site.id), tag("small", remarks, class_=f"is-{severity}") if remarks else ""]
        ),
        badge(site.status),
        amount(measured(site), site.settings),
        amount(expected(site, site.settings.grid.steps(HOUR) - 1), site.settings),
        percent(site.engine.rolling.mean_skill if site.engine and not site.made_up else math.nan),
        "portfolio" if isinstance(site.settings, PortfolioSite) else age(site.last_reading_at, now),
    )


def _pager(choices: Choices, page: int, listed: int) -> Html:
    if listed <= ROWS_PER_PAGE:
        return Html()
    first, last = (page - 1) * ROWS_PER_PAGE + 1, min(listed, page * ROWS_PER_PAGE)
    return tag(
        "nav",
        choices.link("Previous", page=page - 1) if page > 1 else "",
        tag("span", f"{first:,} to {last:,} of {listed:,}"),
        choices.link("Next", page=page + 1) if last < listed else "",
        class_="pager",
        aria_label="Pages",
    )
