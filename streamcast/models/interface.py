"""What a model may know, and what it answers. Values are shares of capacity."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from enum import IntEnum
from functools import cache, cached_property
from typing import NamedTuple, Protocol

import numpy as np

from streamcast.arrays import Array, Indices, Mask
from streamcast.stateful import Stateful
from streamcast.times import DAY, HOUR

LEVELS = np.array([0.05, 0.10, 0.25, 0.50, 0.75, 0.90, 0.95])
QUANTILE_NAMES = tuple(f"p{round(100 * level):02d}" for level in LEVELS)
FINE_SECONDS = 2 * DAY
"""Up to this lead, a forecast has a point for each step. Further points are hourly."""
LATEST_OUTCOME_SECONDS = 70 * DAY
"""How long an outcome is waited for. Monthly meter data may come a month after the month's end."""
MOST_SOURCES = 24
"""The weather sources that one site can have at a time, and likewise its providers."""

_GRADE = 1.42
"""Each learned lead is about this many times the one before."""
_WIDEST_FINE_GAP_SECONDS = 4 * HOUR
"""Between learned leads, where they must still follow the daily cycle."""


@dataclass(frozen=True, slots=True)
class Grid:
    step_seconds: int
    horizon_steps: int
    window_steps: int

    @property
    def edges(self) -> Indices:
        """Where a forecast's points begin, and where the last ends, in seconds from its issue."""
        return _edges(self.step_seconds, self.horizon_steps)

    @property
    def leads(self) -> int:
        """The number of points."""
        return len(self.edges) - 1

    @property
    def lead_hours(self) -> Array:
        return self.edges[1:] / HOUR

    @property
    def fine(self) -> "Grid":
        """The part that has a point for each step."""
        steps = min(self.horizon_steps, FINE_SECONDS // self.step_seconds)
        return Grid(self.step_seconds, steps, self.window_steps)

    @property
    def graded(self) -> "GradedLeads":
        return _graded(self.step_seconds, self.horizon_steps)

    def steps(self, seconds: float) -> int:
        """The number of steps nearest to a duration, and at least one."""
        return max(1, round(seconds / self.step_seconds))


class GradedLeads:
    """Neighbouring leads teach the same, so a few are learned and the rest are interpolated."""

    def __init__(self, grid: Grid) -> None:
        edges, step = grid.edges, grid.step_seconds
        self.middles: Indices = (edges[:-1] + edges[1:] - step) // (2 * step)
        """For each point, the step in its middle, counted from the issue time."""
        ends, places = edges[1:], [0]
        for last in sorted({grid.fine.leads - 1, grid.leads - 1}):
            while (end := ends[places[-1]]) < ends[last]:
                gap = (_GRADE - 1) * end
                gap = min(gap, _WIDEST_FINE_GAP_SECONDS) if end < FINE_SECONDS else gap
                place = max(int(np.abs(ends - end - gap).argmin()), places[-1] + 1)
                places.append(last if ends[last] - ends[place] < gap / 2 else place)
        self.places: Indices = np.array(places)
        """Of the learned leads, among the points."""
        self.count = len(places)
        self.hours: Array = ends[places] / HOUR
        self.offsets: Indices = step * self.middles[places]
        """From the issue time to the start of the interval that is each one's target."""
        self.position: Array = np.interp(ends, ends[places], np.arange(self.count))
        """Of each point among the learned leads: 1.5 is halfway from the second to the third."""

    @cached_property
    def interpolation(self) -> Array:
        """Shape (points, learned leads)."""
        apart: Array = np.abs(self.position[:, None] - np.arange(self.count))
        return np.maximum(1 - apart, 0)


@cache
def _edges(step_seconds: int, horizon_steps: int) -> Indices:
    fine = min(horizon_steps, FINE_SECONDS // step_seconds)
    steps = np.r_[:fine, fine : horizon_steps : HOUR // step_seconds, horizon_steps]
    return np.asarray(step_seconds * steps, np.int64)


@cache
def _graded(step_seconds: int, horizon_steps: int) -> GradedLeads:
    return GradedLeads(Grid(step_seconds, horizon_steps, 0))


@dataclass(frozen=True, slots=True)
class Memory:
    """How long a model holds on to what it has learned."""

    half_life_seconds: float
    window_only: bool = False
    """The networks learn from the rows in the window, and from no others."""

    @classmethod
    def of(cls, seconds: int, grid: Grid) -> "Memory":
        """From the setting, where 0 turns memory past the window off."""
        return cls(seconds) if seconds else cls(grid.window_steps * grid.step_seconds / 2, True)

    @property
    def slow_seconds(self) -> float:
        """The time constant of what counts as usual at the site."""
        return self.half_life_seconds if self.window_only else 30 * DAY

    def kept(self, rows: float, grid: Grid) -> float:
        """What is left of old sums after new rows. An outage adds none, so it erases nothing."""
        return float(0.5 ** (rows * grid.step_seconds / self.half_life_seconds))

    def kept_after(self, hours: Array) -> Array:
        """The same, for rows that stand for so many hours."""
        return np.asarray(0.5 ** (hours * HOUR / self.half_life_seconds))


class Variable(IntEnum):
    """Of a weather run."""

    WIND_MS = 0
    ISSUED_AT = 1
    REVISION_MS = 2
    """How much more wind this run has than the runs before it had."""
    FROM_EAST_MS = 3
    FROM_NORTH_MS = 4
    WIND_10M_MS = 5
    GUST_MS = 6
    TEMPERATURE_C = 7
    PRESSURE_HPA = 8


class Runs(Protocol):
    """The runs that have arrived from weather sources, or from providers."""

    @property
    def names(self) -> Sequence[str]:
        """A source keeps its place until a new one needs it."""

    @property
    def revision(self) -> int:
        """While this stands still, so do the samples."""

    def sample(self, times: Array) -> Array:
        """Shape (variables, sources, times), with NaN wherever a source says nothing.

        Weather has each Variable. A provider has its power, and the issue time.
        """


_NONE_LATE = np.empty((3, 0))


class Window(NamedTuple):
    """All that was known at one issue time. The arrays are not copies: copy what you keep."""

    issued_at: int
    values: Array
    """Oldest first, with gaps filled. Shorter than `Grid.window_steps` during the first week."""
    measured: Mask
    """False where a value is filled in, estimated or curtailed, and so never a target."""
    has_feed: bool = True
    """Whether the newest values say how strong the wind is now."""
    is_fresh: bool = True
    """Whether a sound interval has just come. A row that lacks one would teach the wrong thing."""
    at_least: float = 0.0
    """What the farm could surely produce now, though it is held back."""
    extras: Mapping[str, Array] = {}
    """The optional inputs that are present at this issue time.

    samples: the interval's last reading minus its mean, the readings' slope, and their spread.
    wind_speed: measured m/s beside `values`, with NaN in its gaps.
    turbines: each turbine's newest mean, NaN for a silent one.
    neighbours: each neighbour's newest share of its capacity, NaN for a silent one.
    """
    late: Array = _NONE_LATE
    """Rows of the starts, in order, and the values of sound intervals that have come late."""
    weather: Runs | None = None
    providers: Runs | None = None
    in_service: Callable[[Indices], Array] | None = None
    """The share of the capacity that is planned to be in service, between any edges."""


class Member(Stateful, ABC):
    """A point forecaster from recent power. Either method may raise NumericalError."""

    @abstractmethod
    def refit(self, window: Window) -> None:
        """Learn from the window. Called on the refit schedule, just after `predict`."""

    @abstractmethod
    def predict(self, window: Window) -> Array | None:
        """A value for each graded lead of the fine grid, or None while history is too short.

        Called in time order, at most once for each issue time, and only while there is a feed.
        """


class Prediction(NamedTuple):
    points: Array
    """Shape (leads, 1 + levels): the mean, then the quantiles, if no storm stops the farm."""
    storm: Array | None = None
    """The chance that one does, at each lead."""
    trained: bool = False
    """False while the forecast rests mostly on what is typical of any farm."""
    member_failed: bool = False
    inputs: tuple[str, ...] = ()
    """The optional inputs and the kinds of runs that were used."""
    weather_reach: Mask | None = None
    """The leads that rest on the weather. None if the site or the model has none."""
    sources: tuple[str, ...] = ()
    """Of the weather."""
    run_reach: Mask | None = None
    """The leads that rest on any run. None if the site or the model has no providers."""
