"""A whole model: members, their combination, the extra inputs, quantiles, weather and ramps."""

from collections.abc import Sequence
from math import isfinite

import numpy as np

from streamcast.arrays import Array
from streamcast.decompose.compilation import Matrix, kernel
from streamcast.errors import NumericalError
from streamcast.models.baselines import NewReference, Persistence
from streamcast.models.combiner import Combiner
from streamcast.models.context import Context
from streamcast.models.correction import Correction
from streamcast.models.interface import Grid, Member, Memory, Prediction, Window
from streamcast.models.quantiles import Quantiles
from streamcast.models.ramps import RampChances
from streamcast.models.weather.model import WeatherModel
from streamcast.stateful import Stateful
from streamcast.times import DAY

WARM_UP_SECONDS = 2 * DAY
NUMERICAL_ERRORS = (NumericalError, np.linalg.LinAlgError)


class Seat(Stateful):
    """Holds one member, so that its failure is counted and harms no other."""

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


class Ensemble(Stateful):
    saved = (
        "context",
        "seats",
        "fallback",
        "combiner",
        "corrections",
        "quantiles",
        "weather",
        "ramps",
        "steps",
    )

    def __init__(
        self,
        members: dict[str, Member],
        corrections: Sequence[Correction],
        context: Context,
        grid: Grid,
        memory: Memory,
        ramp_share: float,
        weather: WeatherModel | None = None,
    ) -> None:
        self.grid, self.context, self.corrections = grid, context, list(corrections)
        self.seats = {name: Seat(member) for name, member in members.items()}
        learns = np.array([not isinstance(m, Persistence | NewReference) for m in members.values()])
        self.leading = learns if learns.any() else ~learns
        """The members that make the model what it is. Without any of them, the fallback answers."""
        self._everyone = np.ones(len(members), bool)
        seated = (member for member in members.values() if isinstance(member, NewReference))
        self.fallback = next(seated, None) or NewReference(grid, memory)
        self.combiner = Combiner(grid, memory, prior=self.leading.astype(float))
        self.quantiles = Quantiles(grid, memory)
        self.weather = weather
        self.ramps = RampChances(grid, memory, ramp_share)
        self.steps = 0

    def refit(self, window: Window) -> None:
        for seat in self.seats.values():
            seat.refit(window)
        for correction in self.corrections:
            correction.refit(window)
        self.fallback.refit(window)
        self.combiner.refit(window)
        self.quantiles.refit(window)
        if self.weather:
            self.weather.refit(window)
        self.ramps.refit(window)

    def predict(self, window: Window) -> Prediction:
        """Call once for each issue time, in order."""
        self.steps += 1
        now = self.context.at(window)
        mean, trained = self._from_power_alone(window)
        narrowing: Array | float = 1.0
        used = []
        for correction in self.corrections:
            if corrected := correction.apply(window, now, mean):
                mean, narrowing = corrected[0], narrowing * corrected[1]
                used.append(correction.source.name)
        quantiles = self.quantiles.predict(window, now, mean, narrowing)
        points = np.concatenate([mean[:, None], quantiles], axis=1)
        sources: tuple[str, ...] = ()
        if self.weather:
            points, sources = self.weather.apply(window, now, points)
        return Prediction(
            points=points,
            ramp_chances=self.ramps.predict(window, now, points[:, 1:]),
            trained=trained and self.steps >= self.grid.steps(WARM_UP_SECONDS),
            member_failed=any(seat.failed for seat in self.seats.values()),
            extras_used=(*used, "weather") if sources else tuple(used),
            sources_used=sources,
        )

    def weights(self) -> dict[str, Array]:
        return dict(zip(self.seats, self.combiner.weights.copy(), strict=True))

    def failures(self) -> dict[str, int]:
        return {name: seat.failures for name, seat in self.seats.items()}

    def _from_power_alone(self, window: Window) -> tuple[Array, bool]:
        fallback = self.fallback.predict(window)
        answers = [seat.predict(window) for seat in self.seats.values()]
        answered = self._everyone
        if any(answer is None for answer in answers):
            answered = np.array([answer is not None for answer in answers])
            if not answered.dot(self.leading):
                return fallback.clip(0, 1), False
            answers = [fallback if answer is None else answer for answer in answers]
        forecasts = np.array(answers, float)
        _bound(forecasts)
        return np.minimum(self.combiner.combine(window, forecasts, answered), 1.0), True


@kernel
def _bound(forecasts: Matrix) -> None:
    for member in range(len(forecasts)):
        for lead in range(forecasts.shape[1]):
            forecasts[member, lead] = min(max(forecasts[member, lead], 0.0), 1.0)
