"""From a weather message to its runs: plain JSON, Open-Meteo's reply, or a list of either."""

from collections.abc import Iterator
from datetime import tzinfo
from typing import Any

from streamcast.engine.events import DEFAULT_SOURCE, MOST_SOURCES
from streamcast.ingest.readings import Flaw, RejectedError
from streamcast.ingest.syntax.text import read_json, read_text
from streamcast.ingest.weather import message_parts as parts
from streamcast.ingest.weather.open_meteo.reply import read_place
from streamcast.ingest.weather.report import WeatherReport
from streamcast.ingest.weather.variables import COMPONENTS, VARIABLES


def read_reports(payload: bytes, zone: tzinfo | None, variable: str | None) -> list[WeatherReport]:
    """All of the message's runs, or RejectedError. `zone` is for times that name none."""
    message = read_json(read_text(payload))
    bodies = message if isinstance(message, list) else [message]
    if not bodies or not all(isinstance(body, dict) for body in bodies):
        raise parts.malformed("a weather message must be a JSON object, or a list of them")
    reports: list[WeatherReport] = []
    for number, body in enumerate(bodies, start=1):
        is_plain = "valid_at" in body
        reports += [_plain(body, zone)] if is_plain else _open_meteo(body, number, zone, variable)
        if len(reports) > MOST_SOURCES:
            raise RejectedError(Flaw.TOO_LARGE, f"the message has over {MOST_SOURCES} runs")
    if len({(report.source, report.issued_at) for report in reports}) < len(reports):
        raise parts.malformed("two runs in the message have the same source; give each its own")
    return reports


def _plain(body: dict[str, Any], zone: tzinfo | None) -> WeatherReport:
    valid_at = parts.read_times("valid_at", body["valid_at"], zone)
    given = {
        name: parts.read_values(name, body[name], len(valid_at))
        for name in VARIABLES
        if body.get(name) not in (None, [])
    }
    if "wind_ms" not in given and not all(name in given for name in COMPONENTS):
        raise parts.malformed("the run needs a list wind_ms, or both u_ms and v_ms")
    points = parts.usable_points(valid_at, given)
    return points.as_report(_source(body) or DEFAULT_SOURCE, _issued_at(body, zone))


def _open_meteo(
    body: dict[str, Any], number: int, zone: tzinfo | None, variable: str | None
) -> Iterator[WeatherReport]:
    """A source is named by its model, and from the second place on by that place's number."""
    source, issued_at = _source(body), _issued_at(body, zone)
    for model, points in read_place(body, variable).items():
        name = "/".join(filter(None, [source, model])) or DEFAULT_SOURCE
        name += f"/{number}" if number > 1 and not source else ""
        yield points.as_report(parts.read_source(name), issued_at, slides=True)


def _source(body: dict[str, Any]) -> str | None:
    return None if body.get("source") in (None, "") else parts.read_source(body["source"])


def _issued_at(body: dict[str, Any], zone: tzinfo | None) -> int | None:
    return None if body.get("issued_at") is None else parts.read_time(body["issued_at"], zone)
