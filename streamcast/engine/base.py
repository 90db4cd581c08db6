"""What the engines of a site and of a portfolio share: a window, refits, blocks and a view."""

from abc import ABC, abstractmethod
from math import nan

import numpy as np

from streamcast.arrays import Array
from streamcast.engine.forecast import Block, Ramps
from streamcast.engine.history import History
from streamcast.engine.schedules.blocks import BlockForecaster, Outlook
from streamcast.engine.scorekeeper import NEVER, Scorekeeper
from streamcast.engine.scores import ERROR_COLUMNS, RAMP_COLUMNS, ErrorSums, RampSums
from streamcast.engine.settings import ForecastSettings
from streamcast.engine.view import EngineView
from streamcast.models.ramps import ramp_steps
from streamcast.stateful import Stateful
from streamcast.times import DAY

MEASURED_FROM_REPORTING = 0.9
"""Of the most that has reported in the past day. From this share on, a total counts as measured.

A large farm always has some turbine silent, and one that is out for months must not end learning.
"""


class Engine(Stateful, ABC):
    """Its output depends on its settings and on the order of what it is given, and nothing else."""

    saved: tuple[str, ...] = (
        "_end",
        "_refitted_at",
        "_owes_refit",
        "history",
        "scores",
        "schedules",
    )

    fingerprint: str
    """A checkpoint fits only an engine with the same fingerprint."""

    def __init__(self, settings: ForecastSettings, keeps_scores: bool) -> None:
        self.settings = settings
        self.grid = settings.grid
        self.history = History(self.grid.window_steps)
        """What was metered."""
        self.scores = Scorekeeper(self.grid, settings.ramp_share) if keeps_scores else None
        self.schedules = {s.id: BlockForecaster(s, settings) for s in settings.schedules}
        ramp = np.array(settings.ramp_share * settings.capacity)
        self._ramp_threshold = float(settings.rounded(ramp))
        self._ramp_seconds = ramp_steps(self.grid) * self.grid.step_seconds
        self._end = NEVER
        self._refitted_at = NEVER
        self._owes_refit = False

    @property
    def owes_refit(self) -> bool:
        return self._owes_refit

    @property
    def end(self) -> int | None:
        """The end of the newest interval, which is also the latest issue time."""
        return None if self._end == NEVER else self._end

    def refit_if_owed(self) -> None:
        """A refit falls due after a forecast. The next event does it, unless this call has."""
        if self._owes_refit:
            self._refit()
            self._refitted_at, self._owes_refit = self._end, False

    def outcome(self, start: int) -> float:
        """What was metered in an interval of the window, or NaN if it is not fit to be scored."""
        place = (start - self._end) // self.grid.step_seconds
        if -self.history.length <= place < 0 and self.history.measured[place]:
            return float(self.history.values[place] * self.settings.capacity)
        return nan

    def view(self) -> EngineView:
        scores, capacity, end = self.scores, self.settings.capacity, self._end
        no_errors, no_ramps = (
            np.zeros((self.grid.leads, ERROR_COLUMNS)),
            np.zeros((2, RAMP_COLUMNS)),
        )
        means = scores.means_for(end - self.grid.step_seconds) if scores else no_errors[:, 0] * nan
        return EngineView(
            end=self.end,
            recent=self.history.values[-self.grid.steps(DAY) :] * capacity,
            forecast_for_newest=means * capacity,
            rolling=ErrorSums(scores.errors.past_week(end) if scores else no_errors),
            total=ErrorSums(scores.errors.total.copy() if scores else no_errors),
            rolling_ramps=RampSums(scores.ramps.past_week(end) if scores else no_ramps),
            total_ramps=RampSums(scores.ramps.total.copy() if scores else no_ramps),
            weights={},
            failures={},
            refitted_at=None if self._refitted_at == NEVER else self._refitted_at,
        )

    @abstractmethod
    def _refit(self) -> None: ...

    def _advance(self, end: int) -> int:
        """Slide the window on, and say by how many steps."""
        steps = (end - self._end) // self.grid.step_seconds
        self.history.advance(steps)
        self._end = end
        return steps

    def _is_whole(self, reporting: float, age: int) -> bool:
        """Note how much of the capacity reported, and say if that is about as much as usual."""
        shares = self.history.reporting
        shares[-1 - age] = reporting
        if reporting >= 1:
            return True
        usual = shares[-self.grid.steps(DAY) - age :].max()
        return bool(reporting >= MEASURED_FROM_REPORTING * usual)

    def _take_outcome(self) -> None:
        """The newest interval is written, and known to be sound or not."""
        history, end = self.history, self._end
        if self.scores and history.measured[-1]:
            self.scores.score(end - self.grid.step_seconds, history.values[-1], end)
            self.scores.score_ramps(history, end)
        for schedule in self.schedules.values():
            schedule.learn(history, end)

    def _issue(self, points: Array, chances: Array) -> Ramps:
        """Note a forecast, with its points as they are published."""
        settings, history = self.settings, self.history
        self._owes_refit = (
            self._end // settings.refit_seconds > self._refitted_at // settings.refit_seconds
        )
        rise, fall = [round(chance * 1e4) / 1e4 for chance in chances.tolist()]
        if self.scores:
            persistence = history.values[-1] if history.measured[-1] else nan
            self.scores.record(self._end, persistence, points / settings.capacity, (rise, fall))
        return Ramps(rise, fall, self._ramp_threshold, self._ramp_seconds)

    def _propose(self, outlook: Outlook) -> tuple[Block, ...]:
        return tuple(block for each in self.schedules.values() for block in each.propose(outlook))

    def _schedule_shapes(self) -> list[object]:
        """What the schedules' saved state depends on. Their prices can change at no cost."""
        return [(name, each.calendar) for name, each in sorted(self.schedules.items())]
