"""The view of the providers: one robust forecast from the power forecasts that others made.

Providers spike, skip days and go wrong for a month. So each value is first held to its neighbours
in time and to the other providers, and each provider's weight follows its errors of the last days.
"""

import numpy as np
from scipy.ndimage import median_filter

from streamcast.arrays import Array, Mask
from streamcast.models.interface import MOST_SOURCES, Grid, Memory, Runs, Window
from streamcast.models.ledger import Ledger
from streamcast.models.running import Doubt
from streamcast.models.views import HAS_PROVIDERS, PROVIDERS, RunForecast, RunView
from streamcast.times import HOUR

SPIKE_SHARE = 0.15
"""A value that stands this far out from those around it is replaced by their median."""
SPIKE_SECONDS = HOUR
"""The longest spike."""
APART_RMSES = 1.5
"""Of three providers or more, none may lie further from their median than this."""
TYPICAL_RMSE, TYPICAL_HOURS = 0.12, 6.0
HALF_LIVES_HOURS = np.array([[72.0], [720.0]])
"""A provider is weighed by the worse of its records over these."""
WEIGHT_EXPONENT = 2
"""Of the mean squared error. Errors are correlated, so the better one deserves more."""
LEAST_IN_SERVICE = 0.1
"""With less, a value says nothing of the whole farm."""


class ProviderView(RunView):
    """It abstains past the end of the runs, and for providers that do worse than the mean."""

    name, column, bit = "providers", PROVIDERS, HAS_PROVIDERS
    saved = (
        *RunView.saved, "names", "ledger", "squares", "hours", "doubt", "allowance", "own_rows",
        "shares",
    )  # fmt: skip

    def __init__(self, grid: Grid, memory: Memory, band_hours: tuple[float, float, float]) -> None:
        super().__init__(grid, band_hours)
        self.names = np.array([], dtype=str)
        self.ledger = Ledger(grid.step_seconds)
        self.squares: Array = np.zeros((len(HALF_LIVES_HOURS), MOST_SOURCES))
        self.hours: Array = np.zeros_like(self.squares)
        self.doubt = Doubt(grid, memory)
        self.allowance: Array = np.zeros(MOST_SOURCES)
        """The evidence from outcomes that a provider allows for announced outages."""
        self.own_rows: Array = np.empty(0)
        """For each issue time: the share in service, and each provider's value as it was sent."""
        self.shares: Array = np.empty(0)
        """Of each provider, over the coming horizon."""

    def runs(self, window: Window) -> Runs | None:
        return window.providers

    def refit(self, window: Window, *, is_daily: bool) -> None:
        if not (examples := self.ledger.settle(window)):
            return
        for times, rows, outcomes in examples.by_day():
            self._learn(rows[:, 0], rows[:, 1:].T, outcomes[:, 0].clip(0, 1), int(times[-1]))
        self._outdate()

    def _learn(self, in_service: Array, sent: Array, power: Array, until: int) -> None:
        count, step_hours = len(sent), self.grid.step_seconds / HOUR
        as_sent, as_whole = ((given - power) ** 2 for given in (sent, _whole(sent, in_service)))
        evidence = step_hours * np.nansum(as_sent - as_whole, axis=1)
        self.allowance[:count] = (self.allowance[:count] + evidence).clip(-1, 1)
        squares = np.where(self.allowance[:count, None] > 0, as_whole, as_sent)
        self.doubt.weigh(squares, power, until)
        hours = step_hours * np.isfinite(squares).sum(axis=1)
        kept = 0.5 ** (hours / HALF_LIVES_HOURS)
        self.hours[:, :count] = kept * self.hours[:, :count] + hours
        self.squares[:, :count] *= kept
        self.squares[:, :count] += step_hours * np.nansum(squares, axis=1)

    def _record(self, window: Window, elapsed: int) -> None:
        self.ledger.record(window.issued_at, self.own_rows[elapsed])

    def _forecast(self, window: Window, runs: Runs) -> RunForecast:
        step = self.grid.step_seconds
        edges = window.issued_at + step * (np.arange(self.length + 1) - self.margin)
        self._enrol(runs)
        sent, issued_at = runs.sample(np.asarray(edges[:-1] + step / 2, float))
        in_service = window.in_service(edges) if window.in_service else np.ones(self.length)
        firsts = slice(self.margin, self.margin + self.shelf_steps)
        self.own_rows = np.vstack([in_service, sent]).T[firsts].copy()

        values = self._without_spikes(self._of_whole_farm(sent, in_service))
        trust = self.doubt.trust(window.issued_at)[: len(sent), None] * np.isfinite(values)
        values, known = np.nan_to_num(values).clip(0, 1), trust > 0
        errors = self._mean_squares()[:, : len(sent), None]
        shares, recent_shares = (_shares(trust, own) for own in (errors.max(axis=0), errors[0]))
        median = _median(values, known)
        limit = APART_RMSES * np.sqrt(errors[1].min())
        held = np.where(known.sum(axis=0) > 2, values.clip(median - limit, median + limit), values)
        power = _weighted(held, shares)
        self.shares = shares[:, self.margin : self.margin + self.grid.horizon_steps].sum(axis=1)
        self.shares /= self.shares.sum() + 1e-12
        others = _weighted(held, recent_shares), median, _weighted(values, shares)
        return RunForecast(
            power=power,
            trust=trust.max(axis=0),
            issued_at=_weighted(np.nan_to_num(issued_at), shares),
            risk=np.log(_weighted(errors[0] / errors[1], shares) + 1e-9) / 4,
            disagreement=np.sqrt(_weighted((held - power) ** 2, shares) / errors[1].min()),
            revision=np.zeros(self.length),
            storm=np.zeros(self.length),
            terms=np.array(others) - power,
        )

    def _enrol(self, runs: Runs) -> None:
        """A provider that takes over another's place starts from nothing."""
        for place, (old, new) in enumerate(zip(self.names, runs.names, strict=False)):
            if old != new:
                self.squares[:, place] = self.hours[:, place] = self.allowance[place] = 0
                self.doubt.forget(place)
        self.names = np.array(runs.names, dtype=str)

    def _mean_squares(self) -> Array:
        return (self.squares + TYPICAL_HOURS * TYPICAL_RMSE**2) / (self.hours + TYPICAL_HOURS)

    def _of_whole_farm(self, sent: Array, in_service: Array) -> Array:
        """Outages are applied later, so one that a provider allows for must be taken out first.

        It shows as a step in the run where the outage begins or ends, and in past outcomes.
        """
        if in_service.min() == 1:
            return sent
        whole, steps = _whole(sent, in_service), np.flatnonzero(np.diff(in_service))
        as_sent, as_whole = (np.diff(given)[:, steps] ** 2 for given in (sent, whole))
        evidence = self.allowance[: len(sent)] + np.nansum(as_sent - as_whole, axis=1)
        values = np.where(evidence[:, None] > 0, whole, sent)
        # Through a stop, the wind is taken to pass evenly from one end to the other.
        stopped, places = in_service < LEAST_IN_SERVICE, np.arange(self.length)
        for own in values:
            if (known := np.isfinite(own) & ~stopped).any():
                bridged = stopped & np.isfinite(own)
                own[bridged] = np.interp(places[bridged], places[known], own[known])
        return values

    def _without_spikes(self, values: Array) -> Array:
        size = 2 * self.grid.steps(SPIKE_SECONDS) + 1
        # Beside a gap, the median leans toward a neighbour and so errs on the side of keeping.
        gaps = np.where(np.arange(values.shape[1]) % 2, np.inf, -np.inf)
        around = median_filter(np.where(np.isnan(values), gaps, values), (1, size), mode="nearest")
        is_spike = np.isfinite(around) & (np.abs(values - around) > SPIKE_SHARE)
        return np.where(is_spike, around, values)


def _weighted(values: Array, shares: Array) -> Array:
    return np.asarray((values * shares).sum(axis=0))


def _whole(sent: Array, in_service: Array) -> Array:
    return np.asarray(sent / np.where(in_service < LEAST_IN_SERVICE, 1, in_service))


def _shares(trust: Array, mean_squares: Array) -> Array:
    weights = trust / mean_squares**WEIGHT_EXPONENT
    return np.asarray(weights / (weights.sum(axis=0) + 1e-12))


def _median(values: Array, known: Mask) -> Array:
    """Of the known values in each column, or zero."""
    ordered, count = np.sort(np.where(known, values, 2), axis=0), known.sum(axis=0)
    middle = np.take_along_axis(ordered, np.array([np.maximum(count - 1, 0), count]) // 2, axis=0)
    return np.asarray(middle.mean(axis=0) * (count > 0))
