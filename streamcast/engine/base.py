"""What the engines of a site and of a portfolio share: a window, refits, blocks and a view."""

from abc import ABC, abstractmethod
from math import nan

import numpy as np

from streamcast.arrays import Array
from streamcast.engine.forecast import Block, Ramps
from streamcast.engine.history import History
from streamcast.engine.schedules.blocks import BlockForecaster, Outlook
from streamcast.engine.scorekeeper import NEVER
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
        "schedules",
    )

    fingerprint: str
    """A checkpoint fits only an engine with the same fingerprint."""

    def __init__(self, settings: ForecastSettings) -> None:
        self.settings = settings
        self.grid = settings.grid
        self.history = History(self.grid.window_steps)
        """What was metered."""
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
        recent = self.history.values[-self.grid.steps(DAY) :] * self.settings.capacity
        refitted_at = None if self._refitted_at == NEVER else self._refitted_at
        return EngineView.unscored(self.grid.leads, self.end, recent, refitted_at)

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
        for schedule in self.schedules.values():
            schedule.learn(history, end)

    def _issue(self, points: Array, chances: Array) -> Ramps:
        """Note a forecast, with its points as they are published."""
        settings = self.settings
        self._owes_refit = (
            self._end // settings.refit_seconds > self._refitted_at // settings.refit_seconds
        )
        rise, fall = [round(chance * 1e4) / 1e4 for chance in chances.tolist()]
        return Ramps(rise, fall, self._ramp_threshold, self._ramp_seconds)

    def _propose(self, outlook: Outlook) -> tuple[Block, ...]:
        return tuple(block for each in self.schedules.values() for block in each.propose(outlook))

    def _schedule_shapes(self) -> list[object]:
        """What the schedules' saved state depends on. Their prices can change at no cost."""
        return [(name, each.calendar) for name, each in sorted(self.schedules.items())]
