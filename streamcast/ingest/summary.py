"""From the readings within one step to its Interval. Files and live feeds both end up here.

Sums are exact (`fsum`), so the order in which turbines are listed never changes a result.
"""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import pairwise
from math import fsum, isnan, nan, sqrt

from streamcast.engine.events import Interval

Piece = tuple[int, int, float]
"""A value that stands from one second of the interval up to another."""

Track = Sequence[Piece]
"""What one source said of an interval, in order. Time that no piece covers is unknown."""

MIN_REPORTING = 0.5


@dataclass(frozen=True, slots=True)
class Farm:
    """How the tracks of a site's turbines become one."""

    step_seconds: int
    finer: bool
    """Whether the readings are finer than the step."""
    weights: tuple[float, ...] = (1.0,)
    """In proportion to each turbine's capacity."""
    min_reporting: float = MIN_REPORTING
    summed: bool = True
    """Power adds up; wind speeds are averaged."""

    def summarise(self, start: int, turbines: Sequence[Track], wind: Sequence[Track]) -> Interval:
        total, reporting = self._combine(turbines)
        value = mean(total)
        last, slope, spread = self._shape(total, value) if total and self.finer else (nan, nan, nan)
        return Interval(
            start,
            value,
            reporting if total else 1.0,
            last=last,
            slope=slope,
            spread=spread,
            wind_ms=mean_of_known(map(mean, wind)),
            turbines=tuple(map(mean, turbines)) if self.summed and len(turbines) > 1 else (),
        )

    def _combine(self, turbines: Sequence[Track]) -> tuple[Track, float]:
        """The farm's track, and the share of its capacity and of the step that was measured."""
        if len(turbines) == 1:
            return turbines[0], _seconds(turbines[0]) / self.step_seconds
        changes: defaultdict[int, dict[int, float]] = defaultdict(dict)
        for turbine, track in enumerate(turbines):
            for begin, end, value in track:
                changes[begin][turbine] = value
                changes[end][turbine] = nan
        whole = fsum(self.weights)
        known: dict[int, float] = {}
        total, measured_seconds = [], []
        for begin, end in pairwise(sorted(changes)):
            known = {t: value for t, value in (known | changes[begin]).items() if not isnan(value)}
            share = fsum(self.weights[turbine] for turbine in known) / whole
            if known and share >= self.min_reporting:
                divisor = share if self.summed else len(known)
                total.append((begin, end, fsum(known.values()) / divisor))
                measured_seconds.append(share * (end - begin))
        return total, fsum(measured_seconds) / self.step_seconds

    def _shape(self, track: Track, level: float) -> tuple[float, float, float]:
        """The last value, the least-squares trend over a step, and the standard deviation."""
        seconds = _seconds(track)
        centre = fsum((end - begin) * (begin + end) / 2 for begin, end, _ in track) / seconds
        rows = [(end - begin, (begin + end) / 2 - centre, v - level) for begin, end, v in track]
        time_squares = fsum(weight * time * time for weight, time, _ in rows)
        products = fsum(weight * time * change for weight, time, change in rows)
        squares = fsum(weight * change * change for weight, _, change in rows)
        slope = self.step_seconds * products / time_squares if time_squares else 0.0
        return track[-1][2], slope, sqrt(squares / seconds)


def mean(track: Track) -> float:
    """Weighted by time. A constant comes out exactly, so a frozen feed stays recognisable."""
    if len(track) <= 1:
        return track[0][2] if track else nan
    first = track[0][2]
    return first + fsum((end - begin) * (v - first) for begin, end, v in track) / _seconds(track)


def mean_of_known(values: Iterable[float]) -> float:
    known = [value for value in values if not isnan(value)]
    return fsum(known) / len(known) if known else nan


def _seconds(track: Track) -> int:
    return sum(end - begin for begin, end, _ in track)
