"""Adds the weather to a forecast. Without any that can be relied on, it is left as it is."""

from math import exp

import numpy as np

from streamcast.arrays import Array
from streamcast.decompose.compilation import Matrix, Vector, kernel
from streamcast.models.context import Situation
from streamcast.models.interface import Grid, Memory, Window
from streamcast.models.running import RunningValue
from streamcast.models.weather.bands import Bands
from streamcast.models.weather.blend import Blend
from streamcast.models.weather.curve import TypicalCurve
from streamcast.models.weather.guesser import Guesser
from streamcast.models.weather.inputs import WeatherDesign
from streamcast.models.weather.joint import FRESH_SECONDS
from streamcast.models.weather.prospects import Prospects
from streamcast.stateful import Stateful
from streamcast.times import DAY, HOUR

LEARNS_SECONDS = DAY
"""A day's rows cost the networks little more than an hour's."""
SKILL_FADES_SECONDS = 6 * DAY
"""What a run explains is taken to fall by about a sixth with each day that it is overdue."""
USUAL_SECONDS = 14 * DAY
"""After this long without a source, the model has learned to do without it."""
USUAL_MARGIN = 1.1
SHIFT_FADES_SECONDS = 12 * HOUR
"""Wind that is there at the end of a run lasts about as long as any other."""


class WeatherModel(Stateful):
    saved = ("guesser", "blend", "bands", "usual_variance", "learned_in", "sources_used")

    def __init__(
        self, grid: Grid, memory: Memory, typical: TypicalCurve, design: WeatherDesign, seed: int
    ) -> None:
        self.guesser = Guesser(grid, memory, typical, design, seed)
        self.blend = Blend(grid, memory)
        self.bands = Bands(grid, memory)
        self.usual_variance = RunningValue(grid.steps(USUAL_SECONDS))
        self.shift_kept = exp(-grid.step_seconds / SHIFT_FADES_SECONDS)
        self.learned_in = 0
        self.sources_used = np.array([], dtype=str)

    def refit(self, window: Window) -> None:
        self.guesser.judge_sources(window)
        if (period := window.issued_at // LEARNS_SECONDS) != self.learned_in:
            self.learned_in = period
            for part in (self.guesser, self.blend, self.bands):
                part.refit(window)

    def apply(self, window: Window, now: Situation, points: Array) -> tuple[Array, tuple[str, ...]]:
        """The mean and quantiles as in `Prediction.points`, and the sources that they rest on."""
        if window.weather is None:
            return points, ()
        ahead, sources = self.guesser.at(window, window.weather)
        self.sources_used = np.array(sources, dtype=str)
        if not sources:
            return points, ()
        reliance = self._reliance(window, ahead)
        mean = self.blend.predict(window, now, ahead, points[:, 0].copy(), reliance)
        with_weather = np.empty_like(points)
        with_weather[:, 0] = mean
        with_weather[:, 1:] = self.bands.predict(
            window, now, ahead, mean, points[:, 1:], reliance, self.blend.unusual_misses
        )
        shifts = reliance[:, None] * (with_weather - points)
        _carry_on(shifts, reliance, self.shift_kept)
        mixed = points + shifts
        # Shifts must not cross two quantiles, nor leave the range.
        mixed[:, 1:].sort()
        return np.minimum(np.maximum(mixed, 0.0), 1.0), sources

    def _reliance(self, window: Window, ahead: Prospects) -> Array:
        """For each lead, the share of the weather's usual worth that it has now."""
        leads = ahead.leads
        reliance, variance = ahead.trust[leads].copy(), ahead.variance[leads]
        usual = self.usual_variance.update(float(variance[reliance.argmax()]))
        worth = max(self.guesser.skill.power_variance - usual, usual, 1e-6)
        overdue = window.issued_at - FRESH_SECONDS - ahead.issued_at[leads]
        _discount(reliance, (variance - USUAL_MARGIN * usual) / worth, overdue)
        return reliance


@kernel
def _discount(reliance: Vector, lost: Vector, overdue_seconds: Vector) -> None:
    """For the share of the worth that went with lost sources, and for the age of the runs."""
    for lead in range(len(reliance)):
        reliance[lead] *= 1 - min(max(lost[lead], 0.0), 1.0)
        reliance[lead] *= exp(-max(overdue_seconds[lead], 0.0) / SKILL_FADES_SECONDS)


@kernel
def _carry_on(shifts: Matrix, reliance: Vector, kept: float) -> None:
    """Gives each lead that no run reaches what is left of the shifts at the lead before."""
    for lead in range(1, len(shifts)):
        if not reliance[lead]:
            for column in range(shifts.shape[1]):
                shifts[lead, column] = kept * shifts[lead - 1, column]
