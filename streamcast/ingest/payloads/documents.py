"""Messages that are read whole, such as a weather run. They hold no reading and move no time."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial

from streamcast.ingest.entries import Entry
from streamcast.ingest.outages import read_outages
from streamcast.ingest.payloads.weather import read_weather_message
from streamcast.ingest.settings import FeedSettings

DocumentReader = Callable[[bytes, float], Sequence[Entry]]
"""Takes a payload, retained or not, and when it arrived. May raise RejectedError."""


def document_readers(site: FeedSettings) -> Iterator[tuple[str, DocumentReader]]:
    """Each topic filter of the site's documents, with its reader."""
    if site.weather and site.weather.topic:
        yield site.weather.topic, lambda payload, _: read_weather_message(payload, site)
    if site.outages:
        yield site.outages.topic, partial(read_outages, capacity_kw=site.capacity)
