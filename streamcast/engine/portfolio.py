"""A sum of sites, forecast from their own forecasts and their announced outages."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from hashlib import sha256
from math import nan, pi, sqrt
from types import MappingProxyType

import numpy as np

from streamcast.arrays import Array, Indices
from streamcast.engine.dependence import LEAST_SPREAD, Samples
from streamcast.engine.distribution import MEAN, MEDIAN, QUANTILES, normal_scores, spread
from streamcast.engine.events import Outage, Price
from streamcast.engine.forecast import (
    INPUT_NAMES,
    Forecast,
    Newest,
    Outcome,
    Period,
    Potential,
    Reason,
    Status,
    StormWarning,
)
from streamcast.engine.restrictions import Restrictions
from streamcast.engine.scenarios import quantiles_of, summed_paths
from streamcast.engine.schedules.bidder import Bidder, Drafts, with_parts
from streamcast.engine.settings import ForecastSettings
from streamcast.engine.snapshot import EngineSnapshot
from streamcast.models.calibrator import bound_mean
from streamcast.models.interface import FINE_SECONDS, LATEST_OUTCOME_SECONDS, LEVELS, Grid
from streamcast.stateful import Stateful
from streamcast.times import DAY, HOUR

LEAST_SOUND_SHARE = 0.9
"""Of the capacity in service. With less than this metered soundly, a total is an estimate."""
CORRELATION_HOURS = 3.0
"""Until the total's own misses say more, members' errors correlate by a half at this lead."""
PRIOR_SAMPLES = 24
HALF_LIFE_SAMPLES = 30 * 24

_TRIALS = np.array([-0.4, 0.0, 0.25, 0.6, 1.0, 1.4])
"""The correlations whose bands are compared with the outcomes.

Past 0 and 1, the rest narrows or widens the bands, for members whose own are off.
"""


class PortfolioSite(ForecastSettings):
    """A portfolio's settings as those of one site, with the sum of its members' capacities."""

    id: str
    members_kw: dict[str, float]
    """Each member's capacity."""
    grace: int = 0
    """How many seconds after its issue time a forecast may still be waiting for a member."""
    prices_topic: str | None = None

    @property
    def members(self) -> tuple[str, ...]:
        return tuple(self.members_kw)


class PortfolioEngine(Stateful):
    """The mean is the sum of the members'. Their errors partly cancel, which narrows the bands."""

    saved = ("_end", "told", "told_at", "meter", "correlation", "bidder")

    def __init__(self, settings: PortfolioSite) -> None:
        self.settings, self.grid = settings, settings.grid
        self.members = settings.members
        self.sizes = np.array([*settings.members_kw.values()], float)
        self._end = 0
        self.told: Array = np.zeros((2, len(self.members), self.grid.leads))
        """Each member's available capacity and ceiling in kW, from its newest forecast."""
        self.told_at: Indices = np.zeros(len(self.members), np.int64)
        self.meter = TotalMeter(self.sizes)
        self.correlation = MemberCorrelation(self.grid, settings.capacity)
        self.bidder = Bidder(settings)
        shape = (settings.members_kw, self.bidder.shape)
        self.fingerprint = sha256(repr(shape).encode()).hexdigest()
        """A checkpoint fits only an engine with the same fingerprint."""

    @property
    def end(self) -> int | None:
        """The latest issue time."""
        return self._end or None

    def snapshot(self) -> EngineSnapshot:
        totals = map(self.meter.total, range(self._end - DAY, self._end, self.grid.step_seconds))
        recent = np.array([total.value if total else nan for total in totals])
        return EngineSnapshot.unscored(self.grid.leads, self.end, recent, None)

    def apply(
        self,
        issued_at: int,
        forecasts: Mapping[str, Forecast],
        prices: Sequence[Price] = (),
        plans: Mapping[str, Sequence[Outage]] = MappingProxyType({}),
    ) -> Forecast:
        """From the forecasts that members issued at one time. Call with times in rising order.

        `prices` became known since the issue before. `plans` has the outages of the silent members.
        """
        self._end, leads = issued_at, self.grid.leads
        self.bidder.take_prices(prices)
        given = {n: forecasts[name] for n, name in enumerate(self.members) if name in forecasts}
        present = {n: forecast for n, forecast in given.items() if len(forecast.mean) >= leads}
        absent = [n for n in range(len(self.members)) if n not in present]
        outcomes = self._meter(given, plans)
        self.correlation.samples.take(outcomes)

        edges = issued_at + self.grid.edges
        for n, forecast in present.items():
            told, self.told_at[n] = forecast.potential, issued_at
            self.told[:, n] = (
                (told.available[:leads], told.ceiling[:leads]) if told else self.sizes[n]
            )
        in_service = self.told.copy()
        for n in absent:
            in_service[:, n] = self._in_service(n, edges, plans)
        available, ceiling = in_service
        # The portfolio's stops for low prices cut a member's points, unless its own stops have.
        running = self._running(edges)
        kept = np.where(ceiling <= running * available + 1e-4 * self.sizes[:, None], 1, running)
        between_stops = np.minimum(ceiling * kept / (running + 1e-12), in_service.max(axis=0))
        restrictions = partial(self._restrictions, available.sum(axis=0), between_stops.sum(axis=0))

        if present:
            members, possible = self._points(present, absent, in_service)
            members = np.minimum(members, ceiling[..., None]) * kept[..., None]
            forecast = self._sum(present, members, possible, np.array([available, ceiling * kept]))
            means = members[..., MEAN]
        else:
            # Blocks from an earlier forecast are then split by what each site can deliver.
            forecast, means = Forecast.stale(issued_at), between_stops
        total = self.meter.total(issued_at - self.grid.step_seconds)
        forecast = replace(
            forecast,
            reasons=(*forecast.reasons, *[Reason.MEMBER_MISSING] * bool(absent)),
            missing=tuple(self.members[n] for n in absent),
            newest=Newest(total.value, total.available, total.is_sound) if total else None,
            outcomes=outcomes,
            prices=tuple(prices),
        )
        forecast = self.bidder.complete(forecast, restrictions)
        if not self.settings.schedules:
            return forecast
        split = partial(with_parts, self.members, edges, means, between_stops)
        drafts = Drafts(partial(split, forecast.drafts))
        return replace(forecast, blocks=split(forecast.blocks), drafts=drafts)

    def _meter(
        self, given: Mapping[int, Forecast], plans: Mapping[str, Sequence[Outage]]
    ) -> tuple[Outcome, ...]:
        step = self.grid.step_seconds
        news: dict[int, dict[int, Outcome]] = {}
        for n, forecast in given.items():
            newest = [Outcome(self._end - step, *forecast.newest)] if forecast.newest else []
            for outcome in forecast.outcomes or newest:
                news.setdefault(outcome.start, {})[n] = outcome

        def in_service(start: int, n: int) -> Array:
            return self._in_service(n, np.array([start, start + step]), plans)[:, 0]

        totals = [self.meter.take(t, news[t], partial(in_service, t)) for t in sorted(news)]
        self.meter.forget(self._end)
        # The estimate of an interval that is long past is of no use until it is metered.
        return tuple(t for t in totals if t.is_metered or t.start >= self._end - DAY)

    def _in_service(self, n: int, edges: Indices, plans: Mapping[str, Sequence[Outage]]) -> Array:
        """The available capacity and the ceiling of a member that does not tell them."""
        size = self.sizes[n]
        planned = Restrictions.planned(plans.get(self.members[n], ()), edges, size)
        figures = size * np.array([planned.available, planned.ceiling])
        # Its last forecast also knew of stops that nobody announced, but a plan may be newer.
        if self._end - self.told_at[n] <= HOUR:
            leads = (self.told_at[n] + self.grid.edges).searchsorted(edges[:-1], "right") - 1
            known = (leads >= 0) & (leads < self.grid.leads)
            figures[:, known] = np.minimum(figures[:, known], self.told[:, n, leads[known]])
        return np.asarray(figures)

    def _points(
        self, present: Mapping[int, Forecast], absent: list[int], in_service: Array
    ) -> tuple[Array, Array]:
        """Every member's points, and the possible share. A missing one does as the others do."""
        leads = self.grid.leads
        members = np.zeros((len(self.members), leads, 1 + len(LEVELS)))
        possible = np.zeros(leads)
        for n, forecast in present.items():
            members[n, :, MEAN] = forecast.mean[:leads]
            members[n, :, QUANTILES] = forecast.quantiles[:leads]
            possible += (forecast.potential.possible if forecast.potential else forecast.mean)[
                :leads
            ]
        possible /= self.sizes[[*present]].sum()
        if absent:
            total = members.sum(axis=0) + 1e-9
            like_the_rest = (possible[:, None] * total / total[:, [MEAN]]).clip(max=1)
            available, ceiling = in_service[:, absent, :, None]
            members[absent] = np.minimum(like_the_rest * available, ceiling)
        return members, possible

    def _sum(
        self, present: Mapping[int, Forecast], members: Array, possible: Array, in_service: Array
    ) -> Forecast:
        settings, capacity, forecasts = self.settings, self.settings.capacity, [*present.values()]
        available, ceiling = in_service.sum(axis=1)
        points, sizes = members.sum(axis=0), self.sizes[[*present]] / capacity
        if len(members) > 1:
            own = self.correlation.quantiles(self._end, members, in_service[1])
            # Where members are estimated, the sum of the bands is narrow enough.
            estimated = min(3 * (1 - sizes.sum()), 1)
            points[:, QUANTILES] = own + estimated * (points[:, QUANTILES] - own)
        points = settings.rounded(bound_mean(points, ceiling), ceiling[:, None])
        edges = self._end + self.grid.edges
        no_weather = Period.touched({gap for f in forecasts for gap in f.weather_gaps}, edges)
        no_provider = Period.touched({gap for f in forecasts for gap in f.provider_gaps}, edges)
        # A member may look further ahead, and lack weather only there.
        reasons = {reason for f in forecasts for reason in f.reasons_within(self._end, edges[-1])}
        status = Status.DEGRADED if reasons or len(present) < len(members) else Status.OK
        is_warming = any(forecast.status is Status.WARMING_UP for forecast in forecasts)
        is_told = any(f.potential for f in forecasts) or ceiling.min() < capacity * (1 - 1e-9)
        potential = settings.rounded(np.array([possible * capacity, available, ceiling]), capacity)
        providers = forecasts[0].providers if len(present) == len(members) else {}
        return Forecast(
            issued_at=self._end,
            edges=edges,
            status=Status.WARMING_UP if is_warming else status,
            mean=points[:, MEAN],
            quantiles=points[:, QUANTILES],
            reasons=tuple(reason for reason in Reason if reason in reasons),
            inputs=tuple(name for name in INPUT_NAMES if any(name in f.inputs for f in forecasts)),
            reporting=min(round(float(sizes @ [f.reporting for f in forecasts]), 6), 1),
            potential=Potential(*potential) if is_told else None,
            warnings=_joined([w for f in forecasts for w in f.warnings], int(edges[-1])),
            provider_gaps=Period.where(no_provider, edges),
            weather_gaps=Period.where(no_weather, edges),
            providers={
                name: np.sum([f.providers[name][: len(points)] for f in forecasts], axis=0)
                for name in providers
                if all(name in forecast.providers for forecast in forecasts)
            },
        )

    def _running(self, edges: Indices) -> Array:
        """The share of each period that lies outside the stops for low prices."""
        return Restrictions.planned(self.bidder.stops(), edges, self.settings.capacity).ceiling

    def _restrictions(self, available: Array, between_stops: Array, edges: Indices) -> Restrictions:
        """From kW at each point. A stop for low prices can begin within one."""
        leads = self.grid.edges[1:-1].searchsorted(edges[:-1] - self._end, "right")
        available = available[leads] / self.settings.capacity
        ceiling = between_stops[leads] / self.settings.capacity * self._running(edges)
        extremes = np.array([available, np.maximum(available, ceiling)])
        return Restrictions(available, ceiling, np.ones(len(ceiling)), extremes)


def _joined(warnings: Sequence[StormWarning], until: int) -> tuple[StormWarning, ...]:
    """Those that touch become one, with the highest of their chances."""
    joined: list[StormWarning] = []
    for start, end, chance in sorted(each for each in warnings if each.start < until):
        if joined and start <= joined[-1].end:
            last = joined.pop()
            start, end, chance = last.start, max(end, last.end), max(chance, last.chance)
        joined.append(StormWarning(start, min(end, until), chance))
    return tuple(joined)


class TotalMeter(Stateful):
    """Sums the members' outcomes, each of which may come at a time of its own."""

    saved = ("starts", "table", "_swept_at")

    def __init__(self, sizes: Array) -> None:
        self._sizes = sizes
        self._rows: dict[int, Array] = {}
        """By start: the members' values, available capacities, ceilings, and an Outcome's flags."""
        self._totals: dict[int, Outcome] = {}
        self._swept_at = 0

    @property
    def starts(self) -> Indices:
        return np.array([*self._rows], np.int64)

    @starts.setter
    def starts(self, starts: Indices) -> None:
        self._rows = dict.fromkeys(starts.tolist(), np.empty(0))

    @property
    def table(self) -> Array:
        return np.array([*self._rows.values()]).reshape(-1, 5, len(self._sizes))

    @table.setter
    def table(self, table: Array) -> None:
        self._rows = dict(zip(self._rows, table, strict=True))
        self._totals = {start: self._add_up(start) for start in self._rows}

    def total(self, start: int) -> Outcome | None:
        return self._totals.get(start)

    def take(
        self, start: int, outcomes: Mapping[int, Outcome], in_service: Callable[[int], Array]
    ) -> Outcome:
        """`in_service` gives the available capacity and the ceiling of a member that is silent."""
        if start not in self._rows:
            self._rows[start] = np.zeros((5, len(self._sizes)))
            for n in set(range(len(self._sizes))) - set(outcomes):
                self._rows[start][:, n] = nan, *in_service(n), False, False
        for n, (_, value, available, is_sound, is_curtailed) in outcomes.items():
            self._rows[start][:, n] = value, available, available, is_sound, is_curtailed
        self._totals[start] = self._add_up(start)
        return self._totals[start]

    def forget(self, now: int) -> None:
        """A sound total is kept for a day, and any other while its outcomes may still come."""
        if now // HOUR > self._swept_at // HOUR:
            self._swept_at = now
            for start, total in [*self._totals.items()]:
                if start < now - (DAY if total.is_sound else LATEST_OUTCOME_SECONDS):
                    del self._rows[start], self._totals[start]

    def _add_up(self, start: int) -> Outcome:
        """A member that is silent, or says what cannot be, does as the others do."""
        values, available, ceiling, sound, curtailed = self._rows[start]
        metered = (sound > 0) | (np.abs(values) <= self._sizes)
        share = values[metered].sum() / max(available[metered].sum(), 1e-9)
        value = np.where(metered, values, np.minimum(share * available, ceiling)).sum()
        is_sound, is_metered = (
            bool(own.any() and own @ available >= LEAST_SOUND_SHARE * available.sum())
            for own in (sound, sound + curtailed)
        )
        figures = round(float(value), 3), round(float(available.sum()), 3)
        return Outcome(start, *figures, is_sound, is_curtailed=is_metered and not is_sound)


class MemberCorrelation(Stateful):
    """Learns, by lead, the correlation of members' errors that gives the total honest bands."""

    saved = ("samples", "sums", "by_lead", "sampled_at")

    def __init__(self, grid: Grid, capacity: float) -> None:
        self._least_spread, self._hours = LEAST_SPREAD * capacity, grid.lead_hours
        count = min(grid.horizon_steps, FINE_SECONDS // grid.step_seconds)
        self._leads = np.unique(np.geomspace(1, count, 5).round().astype(np.int64)) - 1
        self.samples = Samples(np.tile(grid.edges[self._leads], len(_TRIALS)))
        self.sums: Array = np.zeros((1 + len(_TRIALS), len(self._leads)))
        """The count of outcomes, and then the sum of their scores' sizes under each trial."""
        self.by_lead: Array = np.minimum(0.5 * np.sqrt(self._hours / CORRELATION_HOURS), 0.6)
        self.sampled_at = 0
        self._prior = self.by_lead[self._leads]

    def quantiles(self, now: int, members: Array, ceilings: Array) -> Array:
        """The total's, from each member's points and ceilings."""
        if now // HOUR > self.sampled_at // HOUR:
            if now // (6 * HOUR) > self.sampled_at // (6 * HOUR):
                self._fit(*self.samples.settle(now)[1:])
            leads, trials = np.tile(self._leads, len(_TRIALS)), _TRIALS.repeat(len(self._leads))
            self.samples.add(now, _total(members[:, leads], ceilings[:, leads], trials))
            self.sampled_at = now
        return _total(members, ceilings, self.by_lead)

    def _fit(self, quantiles: Array, outcomes: Array) -> None:
        scores = normal_scores(quantiles, outcomes)
        sizes = np.abs(np.where(spread(quantiles) > self._least_spread, scores, nan))
        sizes = sizes.reshape(-1, len(_TRIALS), len(self._leads))
        known = ~np.isnan(sizes).any(axis=1, keepdims=True)
        self.sums *= 0.5 ** (len(sizes) / HALF_LIFE_SAMPLES)
        self.sums += np.concatenate([known, np.where(known, sizes, 0)], axis=1).sum(axis=0)
        counts, means = self.sums[0], self.sums[1:] / (self.sums[0] + 1e-9)
        # Scores shrink as the correlation widens the bands. A normal one's size is sqrt(2 / pi).
        falling = np.minimum.accumulate(means)
        found = [np.interp(-sqrt(2 / pi), -column, _TRIALS) for column in falling.T]
        shrunk = (counts * found + PRIOR_SAMPLES * self._prior) / (counts + PRIOR_SAMPLES)
        self.by_lead = np.interp(np.log(self._hours), np.log(self._hours[self._leads]), shrunk)


def _total(members: Array, ceilings: Array, correlations: Array) -> Array:
    possible = correlations.clip(0, 1)
    paths = summed_paths(members[:, :, QUANTILES], ceilings, possible)
    quantiles, summed = quantiles_of(paths), members.sum(axis=0)
    quantiles += (correlations - possible)[:, None] * (quantiles - quantiles[:, [MEDIAN]])
    # As the bands narrow, they must close in on the published mean, and not on that of the paths.
    narrowing = (spread(quantiles) + 1e-9) / (spread(summed[:, QUANTILES]) + 1e-9)
    quantiles += ((summed[:, MEAN] - paths.mean(axis=1)) * (1 - narrowing).clip(min=0))[:, None]
    # No member takes anything away, so the total is at least each of them.
    least = members[:, :, QUANTILES].max(axis=0)
    return np.asarray(quantiles.clip(least, ceilings.sum(axis=0)[:, None]))
