"""The page as a whole: the daemon's health, then every site."""

import math
import time
from collections import Counter
from importlib.resources import files
from urllib.parse import urlencode

from streamcast import __version__
from streamcast.charts.forecasts import amount
from streamcast.charts.markup import Html, document, join, note, percent, table, tag, warning
from streamcast.daemon.page.site import age, badge, expected, measured, site_card, status_of
from streamcast.daemon.snapshot import DaemonSnapshot, SiteSnapshot
from streamcast.engine.forecast import Status
from streamcast.times import HOUR

MOST_CARDS = 4
"""A larger fleet gets a table, and the charts of one site at a time."""

_SCRIPT = files("streamcast.daemon.page").joinpath("refresh.js").read_text(encoding="utf-8")
_WORST_FIRST = (Status.STALE, Status.DEGRADED, Status.WARMING_UP, Status.OK)


def render(snapshot: DaemonSnapshot, chosen: str | None = None) -> str:
    now = time.time()
    clock = time.strftime("%H:%M:%S", time.gmtime(now))
    header = tag("header", tag("h1", "streamcast"), note(f"as of {clock} UTC"))
    footer = tag(
        "p", f"streamcast {__version__} · ", tag("a", "metrics", href="metrics"), class_="note"
    )
    return document(
        "streamcast",
        tag("p", id="gone", class_="warning pinned", role="alert", hidden="hidden"),
        tag("main", header, tag("div", *_faults(snapshot)), _sites(snapshot, chosen, now), footer),
        tag("noscript", Html('<meta http-equiv="refresh" content="10">')),
        script=_SCRIPT,
    )


def _faults(snapshot: DaemonSnapshot) -> list[Html]:
    faults = []
    if not snapshot.connected:
        faults.append("Not connected to the broker: no readings come in and no forecasts go out.")
    elif not snapshot.subscribed:
        faults.append("Connected to the broker, but not subscribed to the inputs.")
    if not snapshot.store_writable:
        faults.append("The store cannot be written. Check the disk and the log.")
    if snapshot.stuck_loops:
        faults.append(f"Making no progress: {', '.join(snapshot.stuck_loops)}.")
    return [warning(fault) for fault in faults]


def _sites(snapshot: DaemonSnapshot, chosen: str | None, now: float) -> Html:
    sites = snapshot.sites
    shown = [site for site in sites if site.id == chosen]
    unknown = warning(f"There is no site {chosen!r}.") if chosen and not shown else ""
    if not shown and len(sites) <= MOST_CARDS:
        return join([unknown, *(site_card(site, now) for site in sites)])
    return join([unknown, *(site_card(site, now) for site in shown), _fleet(sites, now)])


def _fleet(sites: tuple[SiteSnapshot, ...], now: float) -> Html:
    counts = Counter(status_of(site) for site in sites)
    summary = (badge(status, f"{counts[status]} ") for status in _WORST_FIRST if counts[status])
    rows = [
        (
            tag("a", site.id, href="?" + urlencode({"site": site.id})),
            badge(status_of(site)),
            amount(measured(site), site.settings),
            amount(expected(site, site.settings.grid.steps(HOUR) - 1), site.settings),
            percent(site.engine.rolling.mean_skill if site.engine else math.nan),
            age(site.last_reading_at, now),
        )
        for site in sorted(sites, key=lambda site: _WORST_FIRST.index(status_of(site)))
    ]
    headings = ("Site", "Status", "Measured", "In 1 h", "Skill, past week", "Last reading")
    return tag("section", tag("header", tag("h2", "All sites"), *summary), table(headings, rows))
