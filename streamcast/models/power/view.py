"""Members -> their weighted mean -> corrections by the optional inputs."""

from collections.abc import Mapping
from math import isfinite, log, sqrt

import numpy as np

from streamcast.arrays import Array
from streamcast.decompose.compilation import Matrix, Vector, kernel
from streamcast.decompose.interface import Backend
from streamcast.models.interface import Grid, Member, Memory, Window
from streamcast.models.power.context import Context, Situation
from streamcast.models.power.correction import Correction
from streamcast.models.power.inputs import EXTRA_INPUTS
from streamcast.models.power.members import NewReference, OnlineDesign, Persistence, online_networks
from streamcast.models.power.network import NUMERICAL_ERRORS
from streamcast.models.power.stacking import Stacking
from streamcast.models.published.hybrid import RecipeMember
from streamcast.models.published.recipe import Recipe
from streamcast.models.views import HAS_POWER, LEAD_HOURS, PATTERN, POWER, POWER_TERMS, View
from streamcast.stateful import Stateful

BASELINES = ("persistence", "new-reference")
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
    saved = ("context", "members", "networks", "fallback", "stacking", "corrections", "has_news")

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
        is_online = "online" in models
        members: dict[str, Member] = {
            name: RecipeMember(recipe, grid, seed, backend)
            for name, recipe in models.items()
            if recipe
        }
        if is_online or "persistence" in models:
            members["persistence"] = Persistence(grid)
        self.members = {name: GuardedMember(member) for name, member in members.items()}
        self.networks = online_networks(design, grid, memory, backend, seed) if is_online else None
        self.fallback = NewReference(grid, memory)
        """It answers while no member does that makes the model what it is."""
        is_member = is_online or "new-reference" in models
        self.names = (
            *members,
            *["new-reference"] * is_member,
            *(self.networks.names if self.networks else ()),
        )
        self._first_network = len(members) + is_member
        learns = np.array([name not in BASELINES for name in self.names])
        self.leading = learns if learns.any() else ~learns
        self.stacking = Stacking(grid, memory, prior=self.leading.astype(float))
        kinds = EXTRA_INPUTS if is_online else ()
        self.corrections = [Correction(kind(grid, memory), grid, memory) for kind in kinds]
        self.has_news = False
        """Whether it has answered since the last refit."""
        self.is_trained = False
        self.inputs_used: tuple[str, ...] = ()
        self.has_failed = False
        """Whether the latest forecast went without a member because of a failure."""
        self._position, self._no_narrowing = grid.graded.position, np.ones(grid.graded.count)

    def weights(self) -> dict[str, Array]:
        """Of each member at each point. Past two days, they are those at two days."""
        weights = self.stacking.weights @ self.grid.fine.graded.interpolation.T
        beyond = ((0, 0), (0, self.grid.leads - weights.shape[1]))
        return dict(zip(self.names, np.pad(weights, beyond, "edge"), strict=True))

    def failures(self) -> dict[str, int]:
        counts = dict.fromkeys(self.names, 0)
        if self.networks:
            counts |= zip(self.networks.names, self.networks.failures.tolist(), strict=True)
        return counts | {name: member.failures for name, member in self.members.items()}

    def refit(self, window: Window, *, is_daily: bool) -> None:
        if self.has_news:
            self.has_news = False
            for member in self.members.values():
                member.refit(window)
            if self.networks:
                self.networks.refit(window)
            for correction in self.corrections:
                correction.refit(window)
            self.fallback.refit(window)
            self.stacking.refit(window)

    def predict(self, window: Window, rows: Array) -> bool:
        if not window.has_feed:
            return False
        now, self.has_news = self.context.advance(window), True
        mean, narrowing, used = self._from_power_alone(window, now), self._no_narrowing, []
        for correction in self.corrections if window.extras else ():
            if corrected := correction.apply(window, now, mean):
                mean, left = corrected
                narrowing = narrowing * left
                used.append(correction.input.name)
        self.inputs_used = tuple(used)
        _fill(rows, self._position, mean, narrowing, *_situation(now, self.grid.step_seconds))
        return True

    def _from_power_alone(self, window: Window, now: Situation) -> Array:
        fallback, first = self.fallback.predict(window), self._first_network
        forecasts, answered = np.empty((len(self.names), len(fallback))), [True] * first
        forecasts[:first], self.has_failed = fallback, False
        for place, member in enumerate(self.members.values()):
            if (answer := member.predict(window)) is not None:
                forecasts[place] = answer
            answered[place], self.has_failed = answer is not None, self.has_failed or member.failed
        if self.networks:
            answered += self.networks.predict(window, now, forecasts[first:]).tolist()
            self.has_failed |= self.networks.is_ready and not all(answered[first:])
        self.is_trained = all(answered) or bool(self.leading.dot(answered))
        if not self.is_trained:
            return fallback.clip(0, 1)
        _bound(forecasts)
        return self.stacking.combine(window, forecasts, answered)


def _situation(now: Situation, step_seconds: int) -> tuple[float, Array]:
    """The turbulence at a lead of one hour, and then the columns that are the same at all leads."""
    floor = 0.1 * now.usual_volatility
    hour, recent = now.hour_volatility + floor, now.recent_volatility + floor
    volatility = (hour + recent) / 2.2 * now.usual_volatility / now.usual_slope
    gusty, unsettled = log(hour / recent), min(log(recent / now.usual_volatility), 2.0)
    state = (gusty, unsettled, now.level, 1 - now.lively)
    terms = (0.0, now.ninety_minute_pull, now.half_day_pull, now.long_run_pull)
    return sqrt(volatility * 3600 / step_seconds), np.array((*state, *terms))


@kernel
def _bound(forecasts: Matrix) -> None:
    for member in range(len(forecasts)):
        for lead in range(forecasts.shape[1]):
            forecasts[member, lead] = min(max(forecasts[member, lead], 0.0), 1.0)


@kernel
def _between(values: Vector, position: float) -> float:
    before = int(position)
    after = min(before + 1, len(values) - 1)
    return float(values[before] + (position - before) * (values[after] - values[before]))


@kernel
def _fill(
    rows: Matrix, positions: Vector, means: Vector, narrowing: Vector, turbulence: float,
    same: Vector,
) -> None:  # fmt: skip
    """`means` and `narrowing` are of the learned leads, among which the points have `positions`."""
    for lead in range(len(positions)):
        row, mean = rows[lead], _between(means, positions[lead])
        row[PATTERN] += HAS_POWER
        row[POWER] = min(mean, 1.0)
        row[POWER + 1] = turbulence * sqrt(row[LEAD_HOURS]) * _between(narrowing, positions[lead])
        for place in range(len(same)):
            row[POWER + 2 + place] = same[place]
        row[_FIRST_TERM] = mean - same[2]
