"""What every report begins and ends with."""

import time
from collections.abc import Iterable

from streamcast import __version__
from streamcast.charts.markup import document, note, tag, warning

_USES_FUTURE = (
    "Under the published protocol the whole series is decomposed before it is split, so every "
    "input already holds some of what it is asked to forecast. No live forecast can reach these "
    "scores. Leave out --protocol published to see what would have been published."
)


def report(
    title: str, subtitle: str, *sections: str, uses_future: bool, assumptions: Iterable[str] = ()
) -> str:
    # Pinned, so that it is also in a screenshot of any part of the report.
    banner = tag("p", tag("b", "These results use the future."), class_="warning pinned")
    return document(
        f"{title} (uses the future)" if uses_future else title,
        tag("header", tag("h1", title), note(subtitle)),
        *([banner, tag("p", _USES_FUTURE)] if uses_future else []),
        *(warning(text) for text in assumptions),
        *sections,
        note(f"streamcast {__version__}. Times are UTC. Persistence repeats the newest value."),
    )


def date(moment: float) -> str:
    return time.strftime("%d %b %Y", time.gmtime(moment)).removeprefix("0")
