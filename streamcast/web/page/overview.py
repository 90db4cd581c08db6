"""The page as a whole: the daemon's health, then the fleet or its sites."""

import time
from datetime import UTC, datetime
from importlib.resources import files

from streamcast import __version__
from streamcast.charts.markup import Html, document, join, note, tag, warning
from streamcast.store.archive import Archive
from streamcast.web.page.choices import Choices
from streamcast.web.page.fleet import fleet_table
from streamcast.web.page.site import problem_list, site_card
from streamcast.web.problems import daemon_problems
from streamcast.web.snapshot import DaemonSnapshot

MOST_CARDS = 4
"""A larger fleet gets only its table, and the charts of one site at a time."""

_SCRIPT, _STYLE = (
    files("streamcast.web.page").joinpath(name).read_text(encoding="utf-8")
    for name in ("refresh.js", "page.css")
)


def render(
    snapshot: DaemonSnapshot,
    chosen: str | None = None,
    archive: Archive | None = None,
    choices: Choices | None = None,
) -> str:
    """Without an archive, the page has no past forecasts and no downloads."""
    now, choices = time.time(), choices or Choices(site=chosen)
    site = snapshot.site(chosen) if chosen else None
    is_fleet = len(snapshot.sites) > 1
    shown = (site,) if site else snapshot.sites if len(snapshot.sites) <= MOST_CARDS else ()
    zones = {each.zone for each in shown or snapshot.sites}
    clock = datetime.fromtimestamp(now, zones.pop() if len(zones) == 1 else UTC)
    main = tag(
        "main",
        tag(
            "header",
            tag("h1", "streamcast"),
            tag("a", "All sites", href="?") if site and is_fleet else "",
            note(f"as of {clock:%H:%M:%S %Z}"),
        ),
        problem_list(daemon_problems(snapshot)),
        warning(f"There is no site {chosen!r}.") if chosen and not site else "",
        fleet_table(snapshot, choices, now) if is_fleet and not site else "",
        join(site_card(each, now, snapshot.clock, archive, choices) for each in shown),
        _footer(),
    )
    return document(
        f"{site.id} · streamcast" if site else "streamcast",
        tag("p", id="gone", class_="warning pinned", role="alert", hidden="hidden"),
        main,
        tag("noscript", Html('<meta http-equiv="refresh" content="10">')),
        script=_SCRIPT,
        style=_STYLE,
    )


def _footer() -> Html:
    metrics, api = tag("a", "metrics", href="metrics"), tag("a", "API", href="openapi.json")
    return tag("p", f"streamcast {__version__} · ", metrics, " · ", api, class_="note")
