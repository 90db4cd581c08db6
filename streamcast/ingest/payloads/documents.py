"""Messages that are read whole: weather runs, providers' runs, prices and lists of outages."""

import re
from collections import defaultdict
from collections.abc import Callable
from datetime import tzinfo
from functools import partial
from typing import Any

from streamcast.engine.events import DEFAULT_SOURCE, MOST_SOURCES, PriceList
from streamcast.errors import InputError
from streamcast.ingest.readings import Document, Flaw, RejectedError, quote
from streamcast.ingest.settings import FeedSettings
from streamcast.ingest.syntax.text import read_json, read_text
from streamcast.ingest.validation import (
    MOST_POINTS,
    PRICE_COLUMNS,
    parse_outages,
    prices_of,
    provider_run,
    source_name,
)
from streamcast.ingest.weather.open_meteo.reply import read_place
from streamcast.ingest.weather.points import (
    COMPONENTS,
    VARIABLES,
    check_list,
    read_time,
    read_times,
    read_values,
    spelled,
    usable_points,
)

DEFAULT_PROVIDER = "provider"

_OTHER_UNITS = {
    "in m/s": re.compile(r"km_?h|kph|kn|kts?|knots|mp_?h"),
    "in kW": re.compile(r"[mg]?w|[kmg]?wh"),
    "per MWh": re.compile(r".*kwh"),
}
"""By the unit that is wanted: the others that a message may state, as `spelled` gives them."""

Body = dict[str, Any]
Reader = Callable[[bytes, FeedSettings], list[Document]]


def read_documents(
    kind: str, payload: bytes, site: FeedSettings, matched: str = ""
) -> list[Document]:
    """All that the message holds, or RejectedError. `kind` is a key of `site.document_topics`.

    `matched` is what the topic's wildcards matched. It names a provider that gives no source.
    """
    providers = partial(_providers, default_source=matched or DEFAULT_PROVIDER)
    readers: dict[str, tuple[Reader, Flaw | None, str]] = {
        "weather": (_weather, None, "The runs before it stay"),
        "providers": (providers, Flaw.BAD_PROVIDER, "The runs before it stay"),
        "prices": (_prices, Flaw.BAD_PRICES, "The prices before it stay"),
        "outages": (_outages, Flaw.BAD_OUTAGES, "The list before it stays"),
    }
    read, flaw, consequence = readers[kind]
    try:
        return read(payload, site)
    except (InputError, RejectedError) as error:
        own = error.rejection.reason if isinstance(error, RejectedError) else Flaw.MALFORMED
        raise RejectedError(flaw or own, f"{error}. {consequence}") from None


def _outages(payload: bytes, site: FeedSettings) -> list[Document]:
    return [Document(parse_outages(payload, site.capacity))]


def _weather(payload: bytes, site: FeedSettings) -> list[Document]:
    """Plain JSON, Open-Meteo's reply, or a list of either."""
    documents: list[Document] = []
    for number, body in enumerate(_bodies(payload, MOST_SOURCES), start=1):
        is_plain = "valid_at" in body
        documents += [_plain_run(body, site)] if is_plain else _open_meteo_runs(body, number, site)
    return _distinct_runs(documents)


def _plain_run(body: Body, site: FeedSettings) -> Document:
    _check_unit(body, "in m/s")
    valid_at = read_times("valid_at", body["valid_at"], site.zone)
    given = {
        name: read_values(name, body[name], len(valid_at))
        for name in VARIABLES
        if body.get(name) not in (None, [])
    }
    if "wind_ms" not in given and not all(name in given for name in COMPONENTS):
        raise InputError("the run needs a list wind_ms, or both u_ms and v_ms")
    points = usable_points(valid_at, given)
    return Document(points.as_run(_source(body) or DEFAULT_SOURCE, _issued_at(body, site.zone)))


def _open_meteo_runs(body: Body, number: int, site: FeedSettings) -> list[Document]:
    """A source is named by its model, and from the second place on by that place's number."""
    source, issued_at, documents = _source(body), _issued_at(body, site.zone), []
    variable = site.weather.variable if site.weather else None
    for model, points in read_place(body, variable).items():
        name = "/".join(filter(None, [source, model])) or DEFAULT_SOURCE
        name += f"/{number}" if number > 1 and not source else ""
        documents.append(Document(points.as_run(source_name(name), issued_at), slides=True))
    return documents


def _providers(payload: bytes, site: FeedSettings, default_source: str) -> list[Document]:
    documents = []
    for body in _bodies(payload, MOST_SOURCES):
        _check_unit(body, "in kW")
        start = read_times("start", body.get("start"), site.zone)
        power_kw = read_values("power_kw", body.get("power_kw"), len(start))
        source, issued_at = _source(body) or default_source, _issued_at(body, site.zone)
        run = provider_run(issued_at, source, start.tolist(), power_kw, site.capacity)
        documents.append(Document(run))
    return _distinct_runs(documents)


def _prices(payload: bytes, site: FeedSettings) -> list[Document]:
    """An object of lists, an object with one block's prices, or a list of such objects."""
    rows = [row for body in _bodies(payload, MOST_POINTS) for row in _price_rows(body)]
    if len(rows) > MOST_POINTS:
        raise InputError(f"it has {len(rows):,} blocks, and the limit is {MOST_POINTS:,}")
    start = read_times("start", [row["start"] for row in rows], site.zone)
    ends = [row.get("end") for row in rows]
    end = read_times("end", ends, site.zone).tolist() if any(ends) else None
    columns = {
        name: read_values(name, [row.get(name) for row in rows], len(rows))
        for name in PRICE_COLUMNS
    }
    lone_seconds = min((each.interval_seconds for each in site.schedules), default=None)
    if not (prices := prices_of(start.tolist(), columns, end, lone_seconds)):
        raise InputError(f"it has no value of {' or '.join(PRICE_COLUMNS)}")
    issued_at = dict(zip(start.tolist(), (_issued_at(row, site.zone) for row in rows), strict=True))
    by_issue = defaultdict(list)
    for price in prices:
        by_issue[issued_at[price.start]].append(price)
    return [Document(PriceList(at, tuple(by_issue[at]))) for at in sorted(by_issue)]


def _price_rows(body: Body) -> list[Body]:
    if "start" not in body:
        raise InputError('it has no start; it must look like {"start": [...], "price": [...]}')
    _check_unit(body, "per MWh")
    body = {"issued_at": body.get("known_at")} | body
    if not isinstance(starts := body["start"], list):
        return [body]
    if not isinstance(body["issued_at"], list):
        body["issued_at"] = [body["issued_at"]] * len(starts)
    names = [name for name in ("start", "end", "issued_at", *PRICE_COLUMNS) if name in body]
    columns = [check_list(name, body[name], len(starts)) for name in names]
    return [dict(zip(names, cells, strict=True)) for cells in zip(*columns, strict=True)]


def _bodies(payload: bytes, most: int) -> list[Body]:
    message = read_json(read_text(payload))
    bodies = message if isinstance(message, list) else [message]
    if not bodies or not all(isinstance(body, dict) for body in bodies):
        raise InputError("the message must be a JSON object, or a list of them")
    if len(bodies) > most:
        raise RejectedError(Flaw.TOO_LARGE, f"the message has over {most:,} objects")
    return bodies


def _distinct_runs(documents: list[Document]) -> list[Document]:
    if len(documents) > MOST_SOURCES:
        raise RejectedError(Flaw.TOO_LARGE, f"the message has over {MOST_SOURCES} runs")
    if len({(each.source, each.news.issued_at) for each in documents}) < len(documents):
        raise InputError("two runs in the message have the same source; give each its own")
    return documents


def _check_unit(body: Body, wanted: str) -> None:
    for key in ("unit", "units"):
        stated = body.get(key)
        if isinstance(stated, str) and _OTHER_UNITS[wanted].fullmatch(spelled(stated[:100])):
            raise InputError(f"its {key} is {quote(stated)}, but its values must be {wanted}")


def _source(body: Body) -> str | None:
    if (name := body.get("source")) in (None, ""):
        return None
    if not isinstance(name, str):
        raise InputError(f"source must be text, not {quote(name)}")
    return source_name(name)


def _issued_at(body: Body, zone: tzinfo | None) -> int:
    return 0 if body.get("issued_at") is None else read_time(body["issued_at"], zone)
