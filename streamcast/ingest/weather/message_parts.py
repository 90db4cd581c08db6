"""The lists of times and values in a JSON message, checked."""

from collections.abc import Mapping
from datetime import tzinfo
from math import nan

import numpy as np

from streamcast.arrays import Array, Indices
from streamcast.ingest.providers_and_prices import MOST_POINTS
from streamcast.ingest.readings import Flaw, RejectedError, quote
from streamcast.ingest.syntax.text import read_number, read_stamp
from streamcast.ingest.weather.points import Points
from streamcast.times import format_time


def read_time(stamp: object, zone: tzinfo | None) -> int:
    return round(read_stamp(stamp, "auto", zone, expected=0))


def read_times(name: str, stamps: object, zone: tzinfo | None) -> Indices:
    if not isinstance(stamps, list):
        raise malformed(f"{name} must be a list of times")
    if len(stamps) > MOST_POINTS:
        raise RejectedError(
            Flaw.TOO_LARGE,
            f"it has {len(stamps):,} points, and the limit is {MOST_POINTS:,}",
        )
    return np.array([read_time(stamp, zone) for stamp in stamps], np.int64)


def read_values(name: str, values: object, count: int) -> Array:
    return np.array([_number_or_gap(name, one) for one in check_list(name, values, count)], float)


def check_list(name: str, values: object, count: int) -> list[object]:
    if not (isinstance(values, list) and len(values) == count):
        raise malformed(f"{quote(name)} must be a list with a value for each of the {count} times")
    return values


def usable_points(valid_at: Indices, given: Mapping[str, Array]) -> Points:
    """Those that have a wind speed, in order of time."""
    points = Points.from_given(valid_at, given)[np.argsort(valid_at)]
    points = points[points.has_wind]
    if not len(points):
        raise RejectedError(Flaw.NO_VALUE, "the run has no usable wind speed")
    refuse_repeats(points.valid_at)
    return points


def refuse_repeats(valid_at: Indices) -> None:
    times, counts = np.unique(valid_at, return_counts=True)
    if (counts > 1).any():
        raise malformed(f"the run has the time {format_time(times[counts.argmax()])} twice")


def malformed(explanation: str) -> RejectedError:
    return RejectedError(Flaw.MALFORMED, explanation)


def _number_or_gap(name: str, value: object) -> float:
    try:
        return read_number(value)
    except RejectedError as error:
        if error.rejection.reason is Flaw.NO_VALUE:
            return nan
        raise malformed(f"in {quote(name)}, {error}") from None
