"""The messages of a replay, in the form that an input reads by default."""

import json
from collections.abc import Iterator
from dataclasses import dataclass
from math import isfinite
from typing import NamedTuple

from streamcast.engine.events import WeatherRun
from streamcast.errors import InputError
from streamcast.evaluation.runner import Farm
from streamcast.ingest.series import Series
from streamcast.ingest.settings import InputSettings
from streamcast.settings.config import SiteSettings
from streamcast.times import format_time


class Cue(NamedTuple):
    time: int
    topic: str
    payload: str


@dataclass(frozen=True, slots=True)
class Topics:
    """Where each column of a series goes. None leaves it out."""

    values: str
    turbines: tuple[str, ...] = ()
    """One for each turbine of the series, in place of `values`."""
    wind: str | None = None
    weather: str | None = None
    value_key: str = "power_kw"
    stamped_at_end: bool = False


def plain_topics(topic: str, series: Series) -> Topics:
    """Power and measured wind in one message."""
    if not topic or "+" in topic or "#" in topic:
        raise InputError("--topic must be a topic without + or #")
    if series.weather_ms is not None:
        raise InputError("--weather-column needs a site's weather topic; leave out --topic")
    return Topics(values=topic, wind=topic)


def topics_of(site: SiteSettings, series: Series) -> Topics:
    """The site's own topics, if it reads them in the default way."""
    feeds = [feed for feed in site.inputs if site.measure(feed) == site.quantity]
    wind = next((feed for feed in site.inputs if feed.measures == "wind_speed"), None)
    uses_wind = series.wind_ms is not None and site.quantity == "power"
    if uses_wind and (wind is None or wind.matches > 1):
        raise InputError(f"--wind-column needs one input of {site.id!r} that measures wind_speed")
    weather_topic = site.weather.topic if site.weather else None
    if series.weather_ms is not None and weather_topic is None:
        raise InputError(f"--weather-column needs a [sites.weather] topic for {site.id!r}")
    topics = [topic for feed in feeds for topic in _concrete_topics(feed, site)]
    turbines = 1 if series.turbines is None else series.turbines.shape[1]
    if len(topics) not in (1, turbines):
        raise InputError(
            f"site {site.id!r} expects {len(topics)} turbines, but the file has {turbines}"
        )
    return Topics(
        values=topics[0],
        turbines=tuple(topics) if len(topics) > 1 else (),
        wind=_concrete_topics(wind, site)[0] if wind and uses_wind else None,
        weather=_fill(weather_topic, "replay") if weather_topic else None,
        value_key="power_kw" if site.quantity == "power" else "wind_ms",
        stamped_at_end=feeds[0].stamped == "end",
    )


def _concrete_topics(feed: InputSettings, site: SiteSettings) -> list[str]:
    is_mapped = feed.records or feed.items or feed.name or feed.value or feed.time
    if feed.format != "json" or is_mapped or feed.flip_sign or feed.unit not in (None, "kW", "m/s"):
        raise InputError(
            f"replay sends plain JSON in kW, which the input of {site.id!r} on {feed.topic!r} "
            "would misread; use settings with a plain input, or load history with `import`"
        )
    names = feed.turbines or [f"T{number:02d}" for number in range(1, feed.matches + 1)]
    return [_fill(feed.topic, name) for name in names]


def _fill(topic_filter: str, name: str) -> str:
    return "/".join(name if level in ("+", "#") else level for level in topic_filter.split("/"))


def script(series: Series, topics: Topics, site: SiteSettings | None = None) -> Iterator[Cue]:
    """Nothing is sent for a missing value. A run goes before the first interval that uses it."""
    columns = [(topics.values, topics.value_key, series.values)]
    if topics.turbines and series.turbines is not None:
        pairs = zip(topics.turbines, series.turbines.T, strict=True)
        columns = [(topic, topics.value_key, column) for topic, column in pairs]
    if topics.wind and series.wind_ms is not None:
        columns.insert(0, (topics.wind, "wind_ms", series.wind_ms))

    events = Farm(series, site).news() if site and series.weather_ms is not None else ()
    runs = (event for event in events if isinstance(event, WeatherRun))
    run, step_seconds = next(runs, None), site.step_seconds if site else 0
    for row, start in enumerate(series.starts.tolist()):
        while topics.weather and run and run.issued_at <= start + step_seconds:
            yield Cue(start, topics.weather, _weather_payload(run))
            run = next(runs, None)
        stamp = format_time(start + series.step_seconds if topics.stamped_at_end else start)
        bodies: dict[str, dict[str, float]] = {}
        for topic, key, column in columns:
            if isfinite(column[row]):
                bodies.setdefault(topic, {})[key] = float(column[row])
        for topic, body in bodies.items():
            yield Cue(start, topic, json.dumps({"timestamp": stamp, **body}))


def _weather_payload(run: WeatherRun) -> str:
    return json.dumps(
        {
            "issued_at": format_time(run.issued_at),
            "valid_at": [format_time(time) for time in run.valid_at],
            "wind_ms": [speed if isfinite(speed) else None for speed in run.wind_ms],
        }
    )
