"""Members -> their weighted mean -> corrections by the optional inputs."""

from collections.abc import Mapping
from math import isfinite, log, sqrt

import numpy as np

from streamcast.arrays import Array
from streamcast.decompose.compilation import Matrix, Vector, kernel
from streamcast.decompose.interface import Backend
from streamcast.errors import NumericalError
from streamcast.models.interface import Grid, Member, Memory, Window
from streamcast.models.power.context import Context, Situation
from streamcast.models.power.correction import Correction
from streamcast.models.power.inputs import EXTRA_INPUTS
from streamcast.models.power.members import NewReference, OnlineDesign, Persistence, online_members
from streamcast.models.power.stacking import Stacking
from streamcast.models.published.member import RecipeMember
from streamcast.models.published.recipe import Recipe
from streamcast.models.views import HAS_POWER, LEAD_HOURS, PATTERN, POWER, POWER_TERMS, View
from streamcast.stateful import Stateful

BASELINES = ("persistence", "new-reference")
NUMERICAL_ERRORS = (NumericalError, np.linalg.LinAlgError)
_FIRST_TERM = POWER_TERMS.start


class GuardedMember(Stateful):
    """Counts a member's failures, and keeps them from harming the others."""

    saved = ("member", "failures", "refit_failed")

    def __init__(self, member: Member) -> None:
        self.member = member
        self.failures = 0
        self.refit_failed = False
        self.failed = False
        """Whether the latest forecast went without the member because of a failure."""

    def refit(self, window: Window) -> None:
        self.refit_failed = False
        try:
            self.member.refit(window)
        except NUMERICAL_ERRORS:
            self.refit_failed = True
            self.failures += 1

    def predict(self, window: Window) -> Array | None:
        self.failed = self.refit_failed
        if self.failed:
            return None
        try:
            forecast = self.member.predict(window)
            if forecast is None or isfinite(forecast.dot(forecast)):
                return forecast
        except NUMERICAL_ERRORS:
            pass
        self.failed = True
        self.failures += 1
        return None


class PowerView(View):
    """It abstains without a feed, and past two days."""

    name = "power"
    saved = ("context", "members", "fallback", "stacking", "corrections", "has_news")

    def __init__(
        self,
        models: Mapping[str, Recipe | None],
        grid: Grid,
        memory: Memory,
        design: OnlineDesign,
        backend: Backend,
        seed: int,
    ) -> None:
        """One ensemble of the members of all the models: recipes, baselines and `online`."""
        self.grid, grid = grid, grid.fine
        self.context = Context(grid, memory.slow_seconds)
        members: dict[str, Member] = {}
        for name, recipe in models.items():
            if recipe:
                members[name] = RecipeMember(recipe, grid, seed, backend)
            elif name == "online":
                members |= online_members(design, self.context, grid, memory, backend, seed)
            else:
                is_plain = name == "persistence"
                members[name] = Persistence(grid) if is_plain else NewReference(grid, memory)
        self.members = {name: GuardedMember(member) for name, member in members.items()}
        learns = np.array([name not in BASELINES for name in members])
        self.leading = learns if learns.any() else ~learns
        """The members that make the model what it is. Without any of them, the fallback answers."""
        self.fallback = members.get("new-reference") or NewReference(grid, memory)
        self.stacking = Stacking(grid, memory, prior=self.leading.astype(float))
        kinds = EXTRA_INPUTS if "online" in models else ()
        self.corrections = [Correction(kind(grid, memory), grid, memory) for kind in kinds]
        self.has_news = False
        """Whether it has answered since the last refit."""
        self.is_trained = False
        self.inputs_used: tuple[str, ...] = ()
        self._everyone = np.ones(len(members), bool)
        self._interpolation = grid.graded.interpolation
        self._no_narrowing = np.ones(grid.leads)

    @property
    def has_failed(self) -> bool:
        return any(member.failed for member in self.members.values())

    def weights(self) -> dict[str, Array]:
        """Of each member at each point. Past two days, they are those at two days."""
        weights = self.stacking.weights @ self._interpolation.T
        beyond = ((0, 0), (0, self.grid.leads - weights.shape[1]))
        return dict(zip(self.members, np.pad(weights, beyond, "edge"), strict=True))

    def refit(self, window: Window, *, is_daily: bool) -> None:
        if self.has_news:
            self.has_news = False
            for member in self.members.values():
                member.refit(window)
            for correction in self.corrections:
                correction.refit(window)
            self.fallback.refit(window)
            self.stacking.refit(window)

    def predict(self, window: Window, rows: Array) -> bool:
        if not window.has_feed:
            return False
        now, self.has_news = self.context.at(window), True
        mean, narrowing, used = self._from_power_alone(window), None, []
        for correction in self.corrections if window.extras else ():
            if corrected := correction.apply(window, now, mean):
                mean, left = corrected
                narrowing = left if narrowing is None else narrowing * left
                used.append(correction.input.name)
        self.inputs_used = tuple(used)
        left = self._no_narrowing if narrowing is None else self._interpolation @ narrowing
        _fill(rows, self._interpolation @ mean, left, *_situation(now, self.grid.step_seconds))
        return True

    def _from_power_alone(self, window: Window) -> Array:
        fallback = self.fallback.predict(window)
        assert fallback is not None
        answers = [member.predict(window) for member in self.members.values()]
        answered, self.is_trained = self._everyone, True
        if any(answer is None for answer in answers):
            answered = np.array([answer is not None for answer in answers])
            if not answered.dot(self.leading):
                self.is_trained = False
                return fallback.clip(0, 1)
            answers = [fallback if answer is None else answer for answer in answers]
        forecasts = np.array(answers, float)
        _bound(forecasts)
        return self.stacking.combine(window, forecasts, answered)


def _situation(now: Situation, step_seconds: int) -> tuple[float, Array]:
    """The turbulence at a lead of one hour, and then the columns that are the same at all leads."""
    floor = 0.1 * now.usual_volatility
    hour, recent = now.hour_volatility + floor, now.recent_volatility + floor
    volatility = (hour + recent) / 2.2 * now.usual_volatility / now.usual_slope
    gusty, unsettled = log(hour / recent), min(log(recent / now.usual_volatility), 2.0)
    state = (gusty, unsettled, now.level, 1 - now.lively)
    terms = (0, now.pulls.ninety_minutes, now.pulls.half_day, now.long_run_pull)
    return sqrt(volatility * 3600 / step_seconds), np.array((*state, *terms))


@kernel
def _bound(forecasts: Matrix) -> None:
    for member in range(len(forecasts)):
        for lead in range(forecasts.shape[1]):
            forecasts[member, lead] = min(max(forecasts[member, lead], 0.0), 1.0)


@kernel
def _fill(rows: Matrix, means: Vector, narrowing: Vector, turbulence: float, same: Vector) -> None:
    for lead in range(len(means)):
        row = rows[lead]
        row[PATTERN] += HAS_POWER
        row[POWER] = min(means[lead], 1.0)
        row[POWER + 1] = turbulence * sqrt(row[LEAD_HOURS]) * narrowing[lead]
        for place in range(len(same)):
            row[POWER + 2 + place] = same[place]
        row[_FIRST_TERM] = means[lead] - same[2]
