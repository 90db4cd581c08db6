"""From the readings within one step to its Interval. Files and live feeds both end up here.

Sums are exact (`fsum`), so the order in which turbines are listed never changes a result.
"""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import pairwise
from math import fsum, inf, isnan, nan, sqrt
from statistics import fmean

from streamcast.engine.events import Interval
from streamcast.times import DAY, HOUR

Piece = tuple[int, int, float]
"""A value that stands from one second of the interval up to another."""

Track = Sequence[Piece]
"""What one source said of an interval, in order. Time that no piece covers is unknown."""

MIN_REPORTING = 0.5

IDLE_SHARE = 0.02
"""Of its capacity. A turbine at or below this is idle."""

SHARES_HALF_LIFE_SECONDS = 30 * DAY
SHARES_PRIOR_STEPS = 0.5
"""Equal shares count as much as this many steps at full power."""

FROZEN_AFTER_SECONDS = 2 * HOUR
FROZEN_AFTER_STEPS = 4
RATED_SHARE = 0.95
WINDY_SHARE = 0.5


@dataclass(frozen=True, slots=True)
class Summariser:
    """How the tracks of a site's turbines become one."""

    step_seconds: int
    finer: bool
    """Whether the readings are finer than the step."""
    weights: tuple[float, ...] = (1.0,)
    """In proportion to each turbine's capacity."""
    min_reporting: float = MIN_REPORTING
    summed: bool = True
    """Power adds up; wind speeds are averaged."""

    def summarise(
        self,
        start: int,
        turbines: Sequence[Track],
        wind: Sequence[Track],
        assumed: Sequence[Track] = (),
        shares: Sequence[float] = (),
    ) -> Interval:
        """`assumed` has, for each turbine, what it counts as in the gaps of its own track.

        That keeps the others from being scaled up for it, but does not count as reported.
        `shares` take the place of `weights` in the estimate of a silent turbine.
        """
        total, reporting = self._combine(turbines, assumed, shares or self.weights)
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

    def scaled_total(self, turbines_kw: Sequence[float]) -> float:
        """With those that are NaN estimated from the others, of which there must be one."""
        known = [(kw, w) for kw, w in zip(turbines_kw, self.weights, strict=True) if not isnan(kw)]
        return fsum(kw for kw, _ in known) / (fsum(w for _, w in known) / fsum(self.weights))

    def _combine(
        self, turbines: Sequence[Track], assumed: Sequence[Track], shares: Sequence[float]
    ) -> tuple[Track, float]:
        """The farm's track, and the share of its capacity and of the step that was measured."""
        if len(turbines) == 1:
            return turbines[0], _seconds(turbines[0]) / self.step_seconds
        count = len(turbines)
        changes: defaultdict[int, dict[int, float]] = defaultdict(dict)
        for row, track in enumerate((*turbines, *assumed)):
            for begin, end, value in track:
                changes[begin][row] = value
                changes[end][row] = nan
        whole, weights = fsum(self.weights), self.weights * 2
        known: dict[int, float] = {}
        total, measured_seconds = [], []
        for begin, end in pairwise(sorted(changes)):
            known = {r: value for r, value in (known | changes[begin]).items() if not isnan(value)}
            measured = share = fsum([weights[row] for row in known]) / whole
            if assumed:
                measured = fsum([weights[row] for row in known if row < count]) / whole
            if measured and share >= self.min_reporting:
                if len(known) < count:
                    share = fsum([shares[row % count] for row in known]) / fsum(shares)
                divisor = share if self.summed else len(known)
                total.append((begin, end, fsum(known.values()) / divisor))
                measured_seconds.append(measured * (end - begin))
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


class TurbineShares:
    """Each turbine's part in the farm's output, learned while all of them produce."""

    def __init__(
        self, capacities_kw: Sequence[float], step_seconds: int, learns: bool = True
    ) -> None:
        self._capacities_kw = capacities_kw
        self._learns = learns and len(capacities_kw) > 1
        self._kept = 0.5 ** (step_seconds / SHARES_HALF_LIFE_SECONDS)
        self.energies = [0.0] * len(capacities_kw)
        """Fading sums of each turbine's means."""

    @property
    def weights(self) -> Sequence[float]:
        """Empty until something is learned."""
        if not any(self.energies):
            return ()
        pairs = zip(self.energies, self._capacities_kw, strict=True)
        return [energy + SHARES_PRIOR_STEPS * capacity_kw for energy, capacity_kw in pairs]

    def learn(self, interval: Interval) -> None:
        """Takes each new interval. A stop or a curtailment says nothing of a turbine's size."""
        if (
            not self._learns
            or interval.reporting < 1
            or interval.curtailed
            or isnan(interval.value)
        ):
            return
        pairs = zip(interval.turbines, self._capacities_kw, strict=True)
        if all(kw > IDLE_SHARE * capacity_kw for kw, capacity_kw in pairs):
            sums = zip(self.energies, interval.turbines, strict=True)
            self.energies = [self._kept * energy + kw for energy, kw in sums]


def idle_gaps(track: Track, before_kw: float, capacity_kw: float, step_seconds: int) -> Track:
    """The gaps in which a turbine was last seen idle. `before_kw` is its last value before."""
    gaps, reached, last_kw = [], 0, before_kw
    for begin, end, value in (*track, (step_seconds, step_seconds, nan)):
        if reached < begin and last_kw <= IDLE_SHARE * capacity_kw:
            gaps.append((reached, begin, last_kw))
        reached, last_kw = end, value
    return gaps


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


class FrozenTurbines:
    """Finds a turbine whose feed has stuck while the others go on. The engine watches the total."""

    def __init__(self, capacities_kw: Sequence[float], step_seconds: int) -> None:
        self._capacities_kw = capacities_kw
        self._least_repeats = max(FROZEN_AFTER_SECONDS // step_seconds, FROZEN_AFTER_STEPS)
        self.previous_kw = [nan] * len(capacities_kw)
        self.repeats = [0] * len(capacities_kw)

    def update(self, turbines_kw: Sequence[float], curtailed: bool = False) -> list[int]:
        """Takes the next interval's means, and gives the turbines to treat as silent in it."""
        self.repeats = [
            repeats + 1 if power == previous and not curtailed else 0
            for power, previous, repeats in zip(
                turbines_kw, self.previous_kw, self.repeats, strict=True
            )
        ]
        self.previous_kw = list(turbines_kw)
        if max(self.repeats) < self._least_repeats:
            return []
        shares = [kw / rated for kw, rated in zip(turbines_kw, self._capacities_kw, strict=True)]
        moving = [s for s, n in zip(shares, self.repeats, strict=True) if not (n or isnan(s))]
        if not moving:
            return []
        # A stopped turbine is steady, and so is one at full power in a strong wind.
        steady_from = RATED_SHARE if fmean(moving) > WINDY_SHARE else inf
        return [
            turbine
            for turbine, share in enumerate(shares)
            if self.repeats[turbine] >= self._least_repeats and IDLE_SHARE < share < steady_from
        ]
