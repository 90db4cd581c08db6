"""What a model may know, and what it answers. Values are shares of capacity."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cache

import numpy as np

from streamcast.arrays import Array, Indices, Mask
from streamcast.models.runs import Runs
from streamcast.stateful import Stateful
from streamcast.times import DAY, HOUR

LEVELS = np.array([0.05, 0.10, 0.25, 0.50, 0.75, 0.90, 0.95])
QUANTILE_NAMES = tuple(f"p{round(100 * level):02d}" for level in LEVELS)
FINE_SECONDS = 2 * DAY
"""Up to this lead, a forecast has a point for each step. Further points are hourly."""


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

    def steps(self, seconds: float) -> int:
        """The number of steps nearest to a duration, and at least one."""
        return max(1, round(seconds / self.step_seconds))

    @property
    def lead_hours(self) -> Array:
        return self.edges[1:] / HOUR


@cache
def _edges(step_seconds: int, horizon_steps: int) -> Indices:
    fine = min(horizon_steps, FINE_SECONDS // step_seconds)
    steps = np.r_[:fine, fine : horizon_steps : HOUR // step_seconds, horizon_steps]
    return np.asarray(step_seconds * steps, np.int64)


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


@dataclass(frozen=True, slots=True)
class Window:
    """All that had arrived by one issue time. The arrays are views: copy what you keep."""

    issued_at: int
    values: Array
    """Oldest first, with gaps filled. Shorter than `Grid.window_steps` during the first week."""
    measured: Mask
    """False where a value is filled in, estimated or curtailed, and so never a target."""
    extras: Mapping[str, Array] = field(default_factory=dict)
    """The optional inputs that are present at this issue time.

    samples: the interval's last reading minus its mean, the readings' slope, and their spread.
    wind_speed: measured m/s beside `values`, with NaN in its gaps.
    turbines: each turbine's newest mean, NaN for a silent one.
    neighbours: each neighbour's newest share of its capacity, NaN for a silent one.
    """
    weather: Runs | None = None
    """None until the first run."""


class Member(Stateful, ABC):
    """A point forecaster. Either method may raise NumericalError."""

    @abstractmethod
    def refit(self, window: Window) -> None:
        """Learn from the window. Called on the refit schedule, just after `predict`."""

    @abstractmethod
    def predict(self, window: Window) -> Array | None:
        """One value for each lead, or None while there is too little history.

        Called in time order, at most once for each interval. Stale intervals are skipped.
        """


@dataclass(frozen=True, slots=True)
class Prediction:
    points: Array
    """Shape (leads, 1 + levels): the mean, then the quantiles, all within [0, 1]."""
    ramp_chances: Array
    """Of a rise, and of a fall."""
    trained: bool
    """False while only a baseline has enough history to answer."""
    member_failed: bool
    extras_used: tuple[str, ...]
    sources_used: tuple[str, ...] = ()
    """Of the weather."""
