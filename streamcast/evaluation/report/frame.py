"""What every report begins and ends with."""

import time
from collections.abc import Iterable

from streamcast import __version__
from streamcast.charts.markup import document, note, tag


def report(
    title: str, subtitle: str, *sections: str, uses_future: bool, assumptions: Iterable[str] = ()
) -> str:
    # Pinned, so that it is also in a screenshot of any part of the report.
    banner = tag("p", tag("b", "These results use the future."), class_="warning pinned")
    return document(
        f"{title} (uses the future)" if uses_future else title,
        tag("header", tag("h1", title), note(subtitle)),
        banner if uses_future else "",
        *(tag("p", text, class_="caveat") for text in assumptions),
        *sections,
        note(f"streamcast {__version__}. Times are UTC. Persistence repeats the newest value."),
    )


def date(moment: float) -> str:
    return time.strftime("%d %b %Y", time.gmtime(moment)).removeprefix("0")
