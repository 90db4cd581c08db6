"""A counter's readings on the shelf. An interval needs the last before it and the first after."""

from collections.abc import Iterator
from math import isnan

from streamcast.ingest.alignment.shelf import Shelf
from streamcast.ingest.alignment.sources import SAMPLE_LIFE_STEPS, Source
from streamcast.ingest.counter import Count, energy_between
from streamcast.ingest.readings import Flaw, RejectedError


def intervals_ended_by(shelf: Shelf, source: Source, second: int, step: int) -> Iterator[int]:
    """The starts of those just before a reading that have no earlier one after their end."""
    end = second - second % step
    while end > second - SAMPLE_LIFE_STEPS * step:
        bucket = shelf.buckets.get(end - step)
        earlier = bucket.before(source.number, second) if bucket else None
        if earlier is None or earlier[0] < end:
            yield end - step
        end -= step


def check_count(shelf: Shelf, source: Source, count: Count, step: int) -> None:
    """Raises if the energy up to this reading is not known. It still starts the next span."""
    start = count.second - count.second % step
    buckets = filter(None, map(shelf.buckets.get, (start, start - step)))
    found = next(filter(None, (b.before(source.number, count.second) for b in buckets)), None)
    if found is None or isnan((earlier := Count(*found)).kwh + count.kwh):
        return
    if isnan(energy_between(earlier, count, source.most_kw)):
        raise RejectedError(
            Flaw.IMPLAUSIBLE,
            f"the counter went from {earlier.kwh:.10g} to {count.kwh:.10g} kWh in "
            f"{count.second - earlier.second}s, so that time's energy is not known. That is usual "
            "at a reset. If it keeps happening, check unit and capacity_kw, and that the input "
            "is a running total",
        )
