"""HTML and SVG elements. A plain string is always escaped; only `Html` passes as it is."""

import base64
import hashlib
import math
from collections.abc import Iterable, Sequence
from html import escape
from importlib.resources import files

UNKNOWN = "\N{EN DASH}"
UNIT_SPACE = "\N{NO-BREAK SPACE}"

_STYLE = files("streamcast.charts").joinpath("old.css").read_text(encoding="utf-8")
_READOUT = files("streamcast.charts").joinpath("readout.js").read_text(encoding="utf-8")


class Html(str):
    """Markup that is known to be safe."""


def join(parts: Iterable[str]) -> Html:
    return Html(
        "".join(
            part if isinstance(part, Html) or hasattr(part, "__html__") else escape(part)
            for part in parts
        )
    )


def tag(name: str, /, *children: str, **attributes: str | float) -> Html:
    """An element. In an attribute's name a trailing _ is dropped, and any other becomes -."""
    written = "".join(
        f' {key.rstrip("_").replace("_", "-")}="{escape(str(value))}"'
        for key, value in attributes.items()
        if value != ""
    )
    if name == "input":
        return Html(f"<{name}{written}>")
    return Html(f"<{name}{written}>{join(children)}</{name}>")


def number(value: float, decimals: int = 0, unit: str = "") -> str:
    if not math.isfinite(value):
        return UNKNOWN
    return f"{value:z,.{decimals}f}{UNIT_SPACE}{unit}".rstrip()


def percent(share: float, decimals: int = 1) -> str:
    return number(100 * share, decimals, "%")


def table(headings: Sequence[str], rows: Iterable[Sequence[str]]) -> Html:
    """The first cell of each row names it."""
    head = tag("tr", *(tag("th", heading, scope="col") for heading in headings))
    body = (
        tag("tr", tag("th", name, scope="row"), *(tag("td", cell) for cell in cells))
        for name, *cells in rows
    )
    return tag("div", tag("table", tag("thead", head), tag("tbody", *body)), class_="scroll")


def tiles(figures: Iterable[tuple[str, str]]) -> Html:
    """Headline figures, each a name and a value."""
    items = (tag("div", tag("dt", name), tag("dd", value)) for name, value in figures)
    return tag("dl", *items, class_="tiles")


def section(heading: str, *content: str) -> Html:
    return tag("section", tag("h2", heading), *content)


def columns(*figures: str) -> Html:
    """Side by side where there is room."""
    return tag("div", *figures, class_="columns")


def note(text: str) -> Html:
    return tag("p", text, class_="note")


def warning(*content: str) -> Html:
    return tag("p", *content, class_="warning", role="alert")


def document(title: str, *body: str, script: str = "", style: str = "") -> str:
    """A whole page. Its policy lets it run no other script, and load nothing from elsewhere."""
    script = _READOUT + script
    digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    policy = (
        "default-src 'none'; style-src 'unsafe-inline'; img-src data:; connect-src 'self'; "
        f"script-src 'sha256-{digest}'"
    )
    head = Html(
        '<meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f'<meta http-equiv="Content-Security-Policy" content="{policy}">'
        '<link rel="icon" href="data:,">'
    )
    page = tag(
        "html",
        tag("head", head, tag("title", title), tag("style", Html(_STYLE + style))),
        tag("body", *body, tag("script", Html(script))),
        lang="en",
    )
    return f"<!doctype html>\n{page}\n"
