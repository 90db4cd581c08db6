"""The page as a whole: the daemon's health, the table of a fleet, and the sections of one site."""

import math
import time
from collections import Counter
from collections.abc import Mapping
from datetime import datetime
from typing import NamedTuple
from zoneinfo import ZoneInfo

from streamcast.charts.templates import render
from streamcast.engine.forecast import Status
from streamcast.store.archive import Archive
from streamcast.web.page import ahead, basis, past, schedules
from streamcast.web.page.site_page import Address, SitePage, age, headline_figures
from streamcast.web.problems import Problem, Severity, daemon_problems, site_problems
from streamcast.web.snapshot import DaemonSnapshot, SiteSnapshot

ROWS_PER_PAGE = 100

_FEW_SITES = 4
"""Up to this many, the page opens with the first site below the table."""
_WORST_FIRST = (Status.STALE, Status.DEGRADED, Status.WARMING_UP, Status.OK)
_GROUP_NAMES = {"": "in all", "trouble": "to look at"} | {
    status.value: status.replace("_", " ") for status in _WORST_FIRST
}
_SECTIONS = (ahead, schedules, past, basis)


class _FleetRow(NamedTuple):
    site: SiteSnapshot
    problems: list[Problem]

    @property
    def severity(self) -> int:
        return self.problems[0].severity if self.problems else 0

    @property
    def groups(self) -> tuple[str, ...]:
        """The values of `show` that list it."""
        return "", self.site.status, *["trouble"] * (self.severity >= Severity.WARNING)


def page(
    snapshot: DaemonSnapshot,
    query: Mapping[str, str],
    archive: Archive | None = None,
    is_refresh: bool = False,
) -> str:
    """A refresh leaves out the script and the styles, which the browser already has."""
    now, address, sites = time.time(), Address(query), snapshot.sites
    site = chosen = snapshot.site(address.text("site"))
    if chosen is None and (name := address.text("site")):
        address.mistakes["site"] = f"There is no site {name!r}."
    elif chosen is None and 0 < len(sites) <= _FEW_SITES:
        site = sites[0]
    zones = {each.zone for each in ([site] if site else sites)}
    zone = zones.pop() if len(zones) == 1 else ZoneInfo("UTC")
    shown = site and SitePage(site, archive, address, now, site.moment(snapshot.clock, now))
    has_table = chosen is None and (len(sites) > 1 or site is None)
    return render(
        "web/page/main.html" if is_refresh else "web/page/page.html",
        title=f"{site.id} · streamcast" if site else "streamcast",
        now=now,
        clock=datetime.fromtimestamp(now, zone),
        is_replay=snapshot.clock == "event",
        address=address,
        is_fleet=len(sites) > 1,
        daemon_problems=list(daemon_problems(snapshot)),
        fleet=_fleet(snapshot, address, now, zone) if has_table else "",
        page=shown,
        problems=site_problems(site, snapshot.clock, now) if site else [],
        sections=[module.section(shown) for module in _SECTIONS] if shown else [],
    )


def _fleet(snapshot: DaemonSnapshot, address: Address, now: float, zone: ZoneInfo) -> str:
    """The troubled sites first, a page at a time."""
    rows = [_FleetRow(s, site_problems(s, snapshot.clock, now, zone)) for s in snapshot.sites]
    rows.sort(key=lambda row: (-row.severity, _WORST_FIRST.index(row.site.status)))
    group, sought = address.text("show"), address.text("find").strip().casefold()
    listed = [row for row in rows if group in row.groups and sought in row.site.id.casefold()]
    pages = max(1, math.ceil(len(listed) / ROWS_PER_PAGE))
    number = min(max(address.count("page") or 1, 1), pages)
    skipped = (number - 1) * ROWS_PER_PAGE
    counts = Counter(name for row in rows for name in row.groups)
    return render(
        "web/page/fleet.html",
        address=address,
        groups=[(key, name, counts[key]) for key, name in _GROUP_NAMES.items() if counts[key]],
        is_large=len(rows) > _FEW_SITES,
        rows=[
            (*row, headline_figures(row.site), age(row.site.last_reading_at, now))
            for row in listed[skipped : skipped + ROWS_PER_PAGE]
        ],
        number=number,
        pages=pages,
        skipped=skipped,
        listed=len(listed),
    )
