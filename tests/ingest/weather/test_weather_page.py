"""The examples in docs/weather.md work."""

import tomllib

from streamcast.ingest.settings import WeatherSettings
from streamcast.ingest.weather.open_meteo.service import Query
from tests.manual.pages import Page
from tests.support.feed import Feed

PAGE = Page("docs/weather.md")


def test_two_coordinates_give_the_sources_that_are_listed():
    settings = WeatherSettings(
        **tomllib.loads(PAGE.texts("toml")[0])["sites"]["weather"]
    ).open_meteo
    sources = [source for model in settings.models for source in Query(settings, model).places]
    assert [source for source in sources if f"`{source}`" in PAGE.text] == sources


def test_the_message_is_read():
    weather = tomllib.loads(PAGE.texts("toml")[1])["sites"]["weather"]
    (sent,) = Feed(weather=weather, clock="wall").send(weather["topic"], PAGE.texts("json")[0])
    assert (sent.source, sent.wind_ms) == ("ecmwf", (7.5, 8.1))
