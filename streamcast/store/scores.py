"""The score table: sums of the published forecasts' errors, by period of target and by lead."""

import json
import logging
from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cache
from typing import NamedTuple, Self

import numpy as np

from streamcast.arrays import Array, Indices
from streamcast.engine.scenarios import ramp_events, ramp_steps
from streamcast.engine.scores import (
    ERROR_COLUMNS,
    LEAGUE_SHAPE,
    PERIOD_SECONDS,
    RAMP_COLUMNS,
    RAMP_DIRECTIONS,
    ErrorSums,
    League,
    LeagueRow,
    PeriodScores,
    RampSums,
    error_terms,
    ramp_terms,
)
from streamcast.engine.settings import ForecastSettings
from streamcast.models.interface import Grid
from streamcast.store.points import Points, period_of, points_over, ramp_chances
from streamcast.store.store import ALWAYS, FOREVER, SiteReader, SiteWriter
from streamcast.times import HOUR, format_time

log = logging.getLogger(__name__)

_RAMPS_SHAPE = (len(RAMP_DIRECTIONS), RAMP_COLUMNS)
_FLOAT = "<f8"
_MOST_DAYS_LISTED = 62


@dataclass(frozen=True, slots=True)
class Sums:
    """Those of a period, in a form that outlasts a change of step, horizon or capacity."""

    lead_seconds: Array
    errors: Array
    """An ErrorSums table, with a row for each of `lead_seconds`."""
    ramps: Array
    """A RampSums table."""
    capacity: float | None = None
    """What the errors are shares of. A total has none, since it may span several."""
    league: dict[str, Array] = field(default_factory=dict)
    """For each provider, its part of a League."""

    @classmethod
    def empty(cls, settings: ForecastSettings, capacity: float | None = None) -> Self:
        lead_seconds = _lead_seconds(settings.grid)
        errors = np.zeros((len(lead_seconds), ERROR_COLUMNS))
        return cls(lead_seconds, errors, np.zeros(_RAMPS_SHAPE), capacity)

    @classmethod
    def decode(cls, content: bytes, league: str | None = None) -> Self:
        """Raises ValueError or TypeError if the content is damaged."""
        numbers, capacity = np.frombuffer(content, _FLOAT), None
        ramps = numbers[: len(RAMP_DIRECTIONS) * RAMP_COLUMNS].reshape(_RAMPS_SHAPE)
        rest = numbers[ramps.size :]
        if len(rest) % (1 + ERROR_COLUMNS) == 1:
            rest, capacity = rest[:-1], float(rest[-1])
        rows = rest.reshape(-1, 1 + ERROR_COLUMNS)
        tables = dict(json.loads(league)) if league else {}
        tables = {name: np.reshape(table, LEAGUE_SHAPE) for name, table in tables.items()}
        return cls(rows[:, 0], rows[:, 1:], ramps, capacity, tables)

    def encode(self) -> bytes:
        """All but the league."""
        rows = np.concatenate([self.lead_seconds[:, None], self.errors], axis=1)
        capacity = [self.capacity] if self.capacity else []
        return np.concatenate([self.ramps.ravel(), rows.ravel(), capacity], dtype=_FLOAT).tobytes()

    def as_shares_of(self, capacity: float) -> "Sums":
        """The same errors in kW, at a farm of another size."""
        if capacity == self.capacity:
            return self
        factor = (self.capacity or capacity) / capacity
        league = {name: table * [1, factor**2, factor**2] for name, table in self.league.items()}
        errors = ErrorSums(self.errors).scaled(factor).table
        return replace(self, errors=errors, capacity=capacity, league=league)

    def __neg__(self) -> "Sums":
        league = {name: -table for name, table in self.league.items()}
        return replace(self, errors=-self.errors, ramps=-self.ramps, league=league)

    def __add__(self, other: "Sums") -> "Sums":
        """This one's capacity and leads stay, and the leads that only the other has follow."""
        ramps, capacity = self.ramps + other.ramps, self.capacity or other.capacity
        other = other.as_shares_of(capacity) if capacity else other
        league = self.league | {n: self.league.get(n, 0) + t for n, t in other.league.items()}
        if self.lead_seconds.tobytes() == other.lead_seconds.tobytes():
            return Sums(self.lead_seconds, self.errors + other.errors, ramps, capacity, league)
        leads = dict.fromkeys([*self.lead_seconds.tolist(), *other.lead_seconds.tolist()])
        rows = {lead: row for row, lead in enumerate(leads)}
        errors = np.zeros((len(rows), ERROR_COLUMNS))
        for part in (self, other):
            errors[[rows[lead] for lead in part.lead_seconds.tolist()]] += part.errors
        return Sums(np.array(list(rows)), errors, ramps, capacity, league)


def _decoded(settings: ForecastSettings, content: bytes | None, league: str | None = None) -> Sums:
    """With the site's present leads in the first rows."""
    try:
        if content:
            sums = Sums.decode(content, league)
            fits = sums.lead_seconds.tobytes() == _lead_seconds(settings.grid).tobytes()
            return sums if fits else Sums.empty(settings) + sums
    except (ValueError, TypeError):
        log.warning("some stored scores are damaged, and start from zero")
    return Sums.empty(settings)


@cache
def _lead_seconds(grid: Grid) -> Array:
    return grid.edges[1:].astype(float)


class _Targets:
    """All that was forecast for the intervals that start in a period, with their outcomes."""

    def __init__(self, site: SiteReader, start: int, end: int) -> None:
        self._settings, step = site.settings, site.step_seconds
        self._ramp_steps = ramp_steps(site.settings.grid)
        ramp_seconds = (self._ramp_steps - 1) * step
        self._ramps = ramp_chances(site, start - ramp_seconds, end)
        self.points = points_over(site, start, end)
        # An hourly point or a ramp reaches this far to either side.
        reach = max(ramp_seconds, HOUR // step * step)
        self._first = start - start % step - reach
        self.outcomes = np.full(-((self._first - end - reach) // step), np.nan)
        """The value that each interval is scored against."""
        query = (
            "SELECT start, scored FROM outcomes WHERE site = :site AND step_seconds = :step "
            "AND start >= :start AND start < :end AND scored IS NOT NULL"
        )
        for time, value in site.query(query, start=self._first, end=end + reach):
            self.set_outcome(time, value)

    def set_outcome(self, start: int, value: float) -> None:
        self.outcomes[(start - self._first) // self._settings.step_seconds] = value

    def sums(self, capacity: float, start: int = ALWAYS, end: int = FOREVER) -> dict[int, Sums]:
        """By period, for the targets whose outcome is whole, and whose last interval is within."""
        sums = defaultdict[int, Sums](lambda: Sums.empty(self._settings, capacity))
        self._add_points(sums, capacity, start, end)
        self._add_ramps(sums, capacity, start, end)
        return sums

    def _add_points(self, sums: Mapping[int, Sums], capacity: float, start: int, end: int) -> None:
        points, step = self.points, self._settings.step_seconds
        outcome, last = self._means(points.start, points.end) / capacity, points.end - step
        edges = self._settings.grid.edges[1:]
        lead = np.minimum(np.searchsorted(edges, points.lead_seconds), len(edges) - 1)
        counts = ~np.isnan(outcome) & (edges[lead] == points.lead_seconds)
        counts &= (last >= start) & (last < end)
        periods = last - last % PERIOD_SECONDS
        for period in set(periods[counts].tolist()):
            rows = counts & (periods == period)
            values, persistence = points.values[rows], points.persistence[rows]
            terms = error_terms(values / capacity, persistence / capacity, outcome[rows])
            np.add.at(sums[period].errors, lead[rows], terms)
            for name, theirs in points.providers.items():
                league, shares = League(), (values[:, 0] / capacity, theirs[rows] / capacity)
                league.add(name, period, edges[lead[rows]], *shares, outcome[rows])
                if league.sums:
                    sums[period].league[name] = league.sums[name, period]

    def _add_ramps(self, sums: Mapping[int, Sums], capacity: float, start: int, end: int) -> None:
        step = self._settings.step_seconds
        issued_at = self._ramps[:, 0].astype(np.int64)
        changes = self._courses(issued_at, self._ramp_steps) - self._ramps[:, 1:2]
        last = issued_at + (self._ramp_steps - 1) * step
        for row in np.flatnonzero(~np.isnan(changes.sum(axis=1)) & (last >= start) & (last < end)):
            events = ramp_events(changes[row] / capacity, self._settings.ramp_share)
            sums[period_of(int(last[row]))].ramps[:] += ramp_terms(self._ramps[row, 2:], events)

    def _means(self, starts: Indices, ends: Indices) -> Array:
        means, lengths = np.empty(len(starts)), (ends - starts) // self._settings.step_seconds
        for steps in set(lengths.tolist()):
            means[lengths == steps] = self._courses(starts[lengths == steps], steps).sum(axis=1)
        means /= lengths
        return means

    def _courses(self, starts: Indices, steps: int) -> Array:
        first = (starts - self._first) // self._settings.step_seconds
        return self.outcomes.take(first[:, None] + np.arange(steps))


class Scored(NamedTuple):
    points: Points
    """Those that were looked at."""
    periods: dict[int, Sums]
    """The new sums of those that have changed."""
    total: Sums | None


def score(site: SiteWriter, outcomes: Mapping[int, float], corrects: bool) -> Scored:
    """Count these values, by their starts. If it `corrects`, some take the place of stored ones."""
    capacity, start, last = site.settings.capacity, min(outcomes), max(outcomes)
    targets = _Targets(site, start, last + site.step_seconds)
    # Every target of a lone new outcome has been waiting for it.
    counted = targets.sums(capacity) if corrects or start < last else {}
    changes = {period: -sums for period, sums in counted.items()}
    for start, value in outcomes.items():
        targets.set_outcome(start, value)
    for period, sums in targets.sums(capacity).items():
        changes[period] = changes[period] + sums if period in changes else sums
    periods, total = {}, None
    for period, change in changes.items():
        stored = period_sums(site, period, period + 1).get(period)
        periods[period] = change + stored if stored else change
        store_period_sums(site, period, periods[period])
        total = total_sums(site) + replace(change, capacity=None)
        store_total_sums(site, total)
    return Scored(targets.points, periods, total)


def total_sums(site: SiteReader) -> Sums:
    return _decoded(site.settings, site.value("SELECT total_sums FROM records WHERE site = :site"))


def store_total_sums(site: SiteWriter, total: Sums) -> None:
    site.write(
        "INSERT INTO records VALUES (:site, 0, :sums) "
        "ON CONFLICT (site) DO UPDATE SET total_sums = :sums",
        sums=total.encode(),
    )


def period_sums(site: SiteReader, start: int, end: int) -> dict[int, Sums]:
    """For each period that has scores and overlaps the given one, in order."""
    query = (
        "SELECT period_start, sums, league FROM scores WHERE site = :site "
        "AND period_start > :after AND period_start < :end ORDER BY period_start"
    )
    rows = site.query(query, after=start - PERIOD_SECONDS, end=end)
    return {period: _decoded(site.settings, sums, league) for period, sums, league in rows}


def store_period_sums(site: SiteWriter, period: int, sums: Sums) -> None:
    league = {name: table.tolist() for name, table in sums.league.items()}
    site.write(
        "INSERT INTO scores VALUES (:site, :period, :sums, :league) "
        "ON CONFLICT (site, period_start) DO UPDATE SET sums = :sums, league = :league",
        period=period,
        sums=sums.encode(),
        league=json.dumps(league) if league else None,
    )


def league_of(periods: Iterable[tuple[int, Sums]], capacity: float) -> list[LeagueRow]:
    league = League()
    for start, sums in periods:
        for name, table in sums.as_shares_of(capacity).league.items() if sums.league else ():
            league.sums[name, start] = table
    return league.rows(capacity=1)


class _Part(NamedTuple):
    start: int
    end: int
    sums: Sums


def scores_over(site: SiteReader, start: int | None, end: int | None) -> PeriodScores | None:
    """None if nothing was scored. The period is widened where its forecasts were thinned out."""
    start, end = ALWAYS if start is None else start, FOREVER if end is None else end
    settings, parts = site.settings, _parts(site, start, end)
    if not any(part.sums.errors.any() for part in parts):
        return None
    first, last, leads = parts[0].start, parts[-1].end, settings.grid.leads
    is_long = last - first > _MOST_DAYS_LISTED * 24 * HOUR
    capacity = parts[-1].sums.capacity or settings.capacity
    none = Sums.empty(settings, capacity)
    by_date: dict[str, Sums] = {}
    for part in parts:
        date = format_time(part.start)[: len("2026-01" if is_long else "2026-01-31")]
        by_date[date] = by_date.get(date, none) + part.sums
    total = sum(by_date.values(), none)
    notes = []
    if first < start or last > end:
        notes.append("The period was widened, because older scores are kept as sums of 6 hours.")
    if total.errors[leads:].any():
        notes.append("Leads that only an earlier step or horizon had are left out.")
    return PeriodScores(
        start=first,
        end=last,
        capacity=capacity,
        errors=ErrorSums(total.errors[:leads]),
        ramps=RampSums(total.ramps),
        league=league_of(((part.start, part.sums) for part in parts), capacity),
        by_date={date: ErrorSums(sums.errors[:leads]) for date, sums in by_date.items()},
        notes=tuple(notes),
    )


def _parts(site: SiteReader, start: int, end: int) -> list[_Part]:
    newest = (
        "SELECT start + :step FROM outcomes WHERE site = :site AND step_seconds = :step "
        "AND scored IS NOT NULL ORDER BY start DESC LIMIT 1"
    )
    scored_until, parts = site.value(newest) or 0, []
    for period, sums in period_sums(site, start, end).items():
        is_open = period < scored_until < period + PERIOD_SECONDS
        whole = _Part(period, scored_until if is_open else period + PERIOD_SECONDS, sums)
        cut = max(start, whole.start), min(end, whole.end)
        if cut == whole[:2]:
            parts.append(whole)
        elif cut[0] < cut[1]:
            targets = _Targets(site, whole.start, whole.end)
            parts.append(_cut(whole, *cut, targets, Sums.empty(site.settings, sums.capacity)))
    return parts


def _cut(whole: _Part, start: int, end: int, targets: _Targets, none: Sums) -> _Part:
    """Only if scoring its targets again gives the sums that were stored."""
    capacity = none.capacity or 1
    again = targets.sums(capacity, whole.start, whole.end).get(whole.start, none)
    if not np.isclose(whole.sums.errors.sum(), again.errors.sum()):
        return whole
    return _Part(start, end, targets.sums(capacity, start, end).get(whole.start, none))
