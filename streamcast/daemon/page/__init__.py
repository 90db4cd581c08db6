"""The read-only status page."""

from html import escape

from streamcast.daemon.snapshot import DaemonSnapshot


def render(snapshot: DaemonSnapshot, chosen: str | None) -> str:
    return "".join(
        f"<p>{escape(site.id)}: {site.forecast.status if site.forecast else 'waiting'}"
        for site in snapshot.sites
    )
