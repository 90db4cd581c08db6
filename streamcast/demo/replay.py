"""A replay: its messages, in the form that an input reads by default, and their publishing."""

import json
import logging
import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime
from math import isfinite
from typing import Any, NamedTuple, Self

from paho.mqtt.client import Client
from paho.mqtt.reasoncodes import ReasonCode

from streamcast.daemon.mqtt.connection import connect_as_guest
from streamcast.daemon.mqtt.inbox import Message
from streamcast.engine.events import WeatherRun
from streamcast.errors import InputError, OperationError
from streamcast.evaluation.runner import Farm
from streamcast.ingest.series import Series
from streamcast.ingest.settings import InputSettings
from streamcast.settings.config import SiteSettings
from streamcast.settings.mqtt import MqttSettings
from streamcast.times import HOUR, format_time

log = logging.getLogger(__name__)

_MOST_UNANSWERED = 500
"""Half of what Mosquitto queues for a client by default."""
PATIENCE_SECONDS = 60

_MOST_IN_FLIGHT = 20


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


class Player:
    """Publishes no faster than the daemon answers, because a broker drops what piles up.

    It has no thread: the network is served while it waits.
    """

    def __init__(
        self,
        mqtt: MqttSettings,
        site: str | None,
        is_stopping: Callable[[], bool],
        on_forecast: Callable[[dict[str, Any]], object] = lambda message: None,
        first_site: str | None = None,
    ) -> None:
        """Without a `site`, it keeps pace with any. The `first_site` names the daemon's status."""
        self._first_site = first_site or site
        self.daemon_clock: str | None = None
        """That of the site's daemon, if one has been seen online."""
        self._mqtt = mqtt
        self._site = site
        self._is_stopping = is_stopping
        self._on_forecast = on_forecast
        self._unanswered: deque[int] = deque()
        """The time of each reading that no forecast has covered yet."""
        self._answered_until = 0.0
        self._step_seconds = HOUR
        self._in_flight = 0
        self._is_paced = True
        self._refusal: ReasonCode | None = None

    def __enter__(self) -> Self:
        self._connection = connect_as_guest(self._mqtt)
        self._client = client = self._connection.client
        client.on_publish = self._on_publish
        prefix = self._mqtt.topic_prefix
        client.subscribe(f"{prefix}/{self._site or '+'}/forecast")
        client.subscribe(f"{prefix}/daemon/+/status")
        # RabbitMQ gives a wildcard no retained message.
        if self._first_site:
            client.subscribe(f"{prefix}/daemon/{self._first_site}/status")
        return self

    def __exit__(self, *_: object) -> None:
        self._connection.leave()

    def wait_for_daemon(self, seconds: float) -> None:
        self.wait(seconds, until=lambda: self.daemon_clock is not None)

    def play(self, line: Cue) -> None:
        self._wait_for_broker(min(_MOST_IN_FLIGHT, self._connection.terms.send_maximum) - 1)
        if self._is_paced and self.daemon_clock == "event":
            if not self.wait(PATIENCE_SECONDS, until=self._has_room):
                self._is_paced = False
                log.warning("the daemon sends no forecasts; the broker may drop what follows")
            if line.time >= self._answered_until:
                self._unanswered.append(line.time)
        self._in_flight += 1
        self._client.publish(line.topic, line.payload, min(1, self._connection.terms.qos))
        self._connection.poll(0)

    def wait_for_answers(self) -> bool:
        return self.wait(PATIENCE_SECONDS, until=lambda: not self._unanswered)

    def finish(self) -> None:
        self._wait_for_broker(most_in_flight=0)

    def wait(self, seconds: float, until: Callable[[], bool] = lambda: False) -> bool:
        """False if the time ran out."""
        deadline = time.monotonic() + seconds
        while not (until() or self._is_stopping()):
            remaining = deadline - time.monotonic()
            if remaining <= 0:
                return False
            if not self._connection.poll(min(remaining, 0.2)):
                raise OperationError(f"lost the connection to {self._mqtt.address}")
            while self._connection.received:
                self._read(self._connection.received.pop(0))
            if self._refusal:
                raise OperationError(f"{self._mqtt.address} refused a reading: {self._refusal}")
        return True

    def _wait_for_broker(self, most_in_flight: int) -> None:
        if not self.wait(PATIENCE_SECONDS, until=lambda: self._in_flight <= most_in_flight):
            raise OperationError(f"{self._mqtt.address} has stopped acknowledging readings")

    def _has_room(self) -> bool:
        """However many readings an interval has, the daemon needs them all before it answers."""
        waiting = self._unanswered
        is_few = len(waiting) < _MOST_UNANSWERED
        return is_few or waiting[-1] - waiting[0] < 2 * self._step_seconds

    def _on_publish(
        self, _client: Client, _data: object, _id: int, answer: ReasonCode, _: object
    ) -> None:
        self._in_flight -= 1
        if answer.is_failure:
            self._refusal = answer

    def _read(self, message: Message) -> None:
        with suppress(ValueError, KeyError, TypeError):  # whatever else is on these topics
            body = json.loads(message.payload)
            if message.topic.endswith("/status"):
                if body["status"] == "online" and self._site in (None, *body["sites"]):
                    self.daemon_clock = body["clock"]
                return
            self._step_seconds = int(body["step_seconds"])
            issued_at = datetime.fromisoformat(body["issued_at"]).timestamp()
            while self._unanswered and self._unanswered[0] < issued_at:
                self._unanswered.popleft()
            # Also by a retained forecast: the daemon will not answer those readings again.
            self._answered_until, self._is_paced = issued_at, True
            self._on_forecast(body)
