"""A sum of sites, forecast from their own forecasts and from nothing else."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from hashlib import sha256
from math import inf, nan

import numpy as np

from streamcast.arrays import Array, Indices
from streamcast.engine.base import MEASURED_FROM_REPORTING, Engine
from streamcast.engine.distribution import MEAN, QUANTILES, Calibration, spread
from streamcast.engine.forecast import (
    INPUT_NAMES,
    Forecast,
    Newest,
    Outcome,
    Potential,
    Reason,
    Status,
)
from streamcast.engine.restrictions import Restrictions
from streamcast.engine.schedules.blocks import Outlook
from streamcast.engine.scorekeeper import NEVER
from streamcast.engine.settings import ForecastSettings
from streamcast.models.context import Context
from streamcast.models.interface import LEVELS, Memory, Window
from streamcast.models.ramps import RampChances

CORRELATION_HOURS = 3.0
"""Until the total's own misses say more, members' errors correlate by a half at this lead."""
QUICK_HOURS = 4.0
"""Misses further ahead come late and in long runs, so the bands follow them more slowly."""


class PortfolioSite(ForecastSettings):
    """A portfolio's settings as those of one site, with the sum of its members' capacities."""

    id: str
    members_kw: dict[str, float]
    """Each member's capacity."""
    grace: int = 0
    """How many seconds after its issue time a forecast may still be waiting for a member."""
    prices_topic: str | None = None


class PortfolioEngine(Engine):
    """The mean is the sum of the members'. Their errors partly cancel, so the bands are its own."""

    saved = (*Engine.saved, "in_service", "calibration", "issued_at", "issued", "context", "ramps")

    def __init__(self, settings: PortfolioSite) -> None:
        super().__init__(settings)
        leads, memory = self.grid.leads, Memory.of(settings.memory_seconds, self.grid)
        self.members = tuple(settings.members_kw)
        self.sizes = np.array([*settings.members_kw.values()]) / settings.capacity
        self.in_service: Array = np.ones((2, len(self.members), leads)) * self.sizes[:, None]
        """Each member's available capacity and its ceiling, as it last told them."""
        self.calibration = Calibration(leads, np.maximum(self.grid.lead_hours / QUICK_HOURS, 1))
        self.issued_at: Indices = np.full(leads, NEVER)
        self.issued: Array = np.zeros((leads, leads, len(LEVELS)))
        """The quantiles of the latest forecasts, which await their outcomes."""
        self.context = Context(self.grid, memory.slow_seconds)
        self.ramps = RampChances(self.grid, memory, settings.ramp_share)
        shapes = (settings.members_kw, self.grid, memory, settings.ramp_share)
        self.fingerprint = sha256(repr((*shapes, self._schedule_shapes())).encode()).hexdigest()

    def apply(self, issued_at: int, forecasts: Mapping[str, Forecast]) -> Forecast:
        """From the forecasts that members issued at one time. Call with times in rising order."""
        self.refit_if_owed()
        steps = min(self._advance(issued_at), self.grid.leads)
        later = np.minimum(np.arange(self.grid.leads) + steps, self.grid.leads - 1)
        self.in_service = self.in_service[:, :, later]
        given = [forecasts.get(member) for member in self.members]
        present = {n: f for n, f in enumerate(given) if f and len(f.mean) >= self.grid.leads}
        missing = tuple(member for n, member in enumerate(self.members) if n not in present)
        newest = self._append(present)
        if not present or not self.history.length:
            reasons = (Reason.NO_DATA, *[Reason.MEMBER_MISSING] * bool(missing))
            return replace(Forecast.stale(issued_at), reasons=reasons, missing=missing)
        outcomes = (Outcome(issued_at - self.grid.step_seconds, *newest),) if newest else ()
        return replace(self._forecast(present, missing), newest=newest, outcomes=outcomes)

    def _refit(self) -> None:
        self.ramps.refit(self._window())

    def _window(self) -> Window:
        known = slice(-self.history.length, None)
        return Window(self._end, self.history.filled[known], self.history.measured[known])

    def _append(self, present: Mapping[int, Forecast]) -> Newest | None:
        """Write the total, in which a silent member does as the others do, and learn from it."""
        capacity = self.settings.capacity
        metered = {n: forecast.newest for n, forecast in present.items() if forecast.newest}
        if not metered:
            self._take_outcome()
            return None
        available = sum(newest.available for newest in metered.values())
        silent = np.delete(self.in_service[0, :, 0], [*metered]).sum() * capacity
        value = sum(newest.value for newest in metered.values())
        value *= 1 + (silent / available if available else 0)
        sound_share = self.sizes[[n for n, newest in metered.items() if newest.is_sound]].sum()
        is_sound = self._is_whole(sound_share, age=0) and bool(sound_share)
        # However usual a member's silence has become, an estimate is no outcome to be scored on.
        is_sound &= bool(available >= MEASURED_FROM_REPORTING * (available + silent))
        self.history.write(0, value / capacity, nan, is_sound)
        self._take_outcome()
        if is_sound:
            leads = (self._end - self.issued_at) // self.grid.step_seconds - 1
            slots = np.flatnonzero(leads < self.grid.leads)
            quantiles = self.issued[slots, leads[slots]]
            self.calibration.learn(
                leads[slots], quantiles, value / capacity, self.grid.step_seconds
            )
        return Newest(round(float(value), 3), round(float(available + silent), 3), is_sound)

    def _forecast(self, present: Mapping[int, Forecast], missing: tuple[str, ...]) -> Forecast:
        settings, capacity, forecasts = self.settings, self.settings.capacity, [*present.values()]
        members, possible = self._members(present)
        available, ceiling = self.in_service.sum(axis=1)
        shares = members.sum(axis=0)
        # Where members are estimated, the sum of the bands is narrow enough.
        reporting = float(self.sizes[[*present]] @ [f.reporting for f in forecasts])
        estimated = 1 - self.sizes[[*present]].sum()
        own = self._quantiles(members, ceiling)
        shares[:, QUANTILES] = own + min(3 * estimated, 1) * (shares[:, QUANTILES] - own)
        points = settings.rounded(shares * capacity, ceiling[:, None] * capacity)
        slot = self._end // self.grid.step_seconds % self.grid.leads
        self.issued_at[slot], self.issued[slot] = self._end, own

        window = self._window()
        ramps = self._issue(
            points, self.ramps.predict(window, self.context.at(window), shares[:, QUANTILES])
        )
        reasons = {reason for forecast in forecasts for reason in forecast.reasons}
        reasons |= {Reason.MEMBER_MISSING} if missing else set()
        potential = settings.rounded(np.array([possible, available, ceiling]) * capacity, capacity)
        return Forecast(
            issued_at=self._end,
            edges=self._end + self.grid.edges,
            status=_status(forecasts, has_reasons=bool(reasons)),
            mean=points[:, MEAN],
            quantiles=points[:, QUANTILES],
            reasons=tuple(reason for reason in Reason if reason in reasons),
            inputs=tuple(name for name in INPUT_NAMES if any(name in f.inputs for f in forecasts)),
            reporting=min(round(reporting, 6), 1),
            ramps=ramps,
            refitted=self._owes_refit,
            potential=Potential(*potential) if any(f.potential for f in forecasts) else None,
            missing=missing,
            blocks=self._propose(
                Outlook(self._end, shares, self._restrictions, is_restricted=True)
            ),
        )

    def _members(self, present: Mapping[int, Forecast]) -> tuple[Array, Array]:
        """Every member's points, and the possible total. A missing one does as the others do."""
        leads, capacity = self.grid.leads, self.settings.capacity
        members = np.zeros((len(self.members), leads, 1 + len(LEVELS)))
        possible = np.zeros(leads)
        for n, forecast in present.items():
            members[n] = np.column_stack([forecast.mean, forecast.quantiles])[:leads] / capacity
            if told := forecast.potential:
                self.in_service[:, n] = (
                    np.array([told.available, told.ceiling])[:, :leads] / capacity
                )
            possible += (told.possible if told else forecast.mean)[:leads] / capacity
        possible /= self.sizes[[*present]].sum()
        if absent := [n for n in range(len(self.members)) if n not in present]:
            total = members.sum(axis=0) + 1e-9
            like_the_rest = (possible[:, None] * total / total[:, [MEAN]]).clip(max=1)
            available, ceiling = self.in_service[:, absent, :, None]
            members[absent] = np.minimum(like_the_rest * available, ceiling)
        return members, possible

    def _quantiles(self, members: Array, ceiling: Array) -> Array:
        total, spreads = members.sum(axis=0), spread(members[:, :, QUANTILES]) + 1e-12
        mean, summed = total[:, [MEAN]], total[:, QUANTILES]
        if len(members) == 1:
            return np.asarray(summed)
        correlation = np.minimum(0.5 * np.sqrt(self.grid.lead_hours / CORRELATION_HOURS), 0.6)
        if_independent = (spreads**2).sum(axis=0) / spreads.sum(axis=0) ** 2
        narrowing = np.sqrt(correlation + (1 - correlation) * if_independent)[:, None]
        own = self.calibration.adjust(summed, mean + narrowing * (summed - mean), ceiling[:, None])
        # No member takes anything away, so the total is at least each of them.
        return np.asarray(np.maximum(own, members[:, :, QUANTILES].max(axis=0)))

    def _restrictions(self, edges: Indices) -> Restrictions:
        leads = (edges[:-1] - self._end) // self.grid.step_seconds
        available, ceiling = self.in_service[:, :, leads].sum(axis=1)
        is_limited = ceiling < available
        return Restrictions(available, np.where(is_limited, ceiling, inf), is_limited.astype(float))


def _status(members: Sequence[Forecast], has_reasons: bool) -> Status:
    if any(member.status is Status.WARMING_UP for member in members):
        return Status.WARMING_UP
    return Status.DEGRADED if has_reasons else Status.OK
