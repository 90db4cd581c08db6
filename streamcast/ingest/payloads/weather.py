"""A site's weather messages."""

from zoneinfo import ZoneInfo

from streamcast.ingest.settings import FeedSettings
from streamcast.ingest.weather.messages import read_reports
from streamcast.ingest.weather.report import WeatherReport


def read_weather_message(payload: bytes, site: FeedSettings) -> list[WeatherReport]:
    """A run for each source in the message."""
    zone = ZoneInfo(site.timezone) if site.timezone else None
    return read_reports(payload, zone, site.weather.variable if site.weather else None)


def read_weather(payload: bytes, site: FeedSettings) -> WeatherReport:
    """The message's first run."""
    return read_weather_message(payload, site)[0]
