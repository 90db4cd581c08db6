"""The forecasts that a site has published, and their outcomes."""

import json
import logging
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import groupby
from math import isfinite, nan
from typing import Any, NamedTuple

import numpy as np

from streamcast.engine.forecast import Forecast, Outcome
from streamcast.engine.scores import PERIOD_SECONDS, ErrorSums, LeagueRow, RampSums
from streamcast.engine.settings import ForecastSettings
from streamcast.engine.snapshot import EngineSnapshot
from streamcast.models.interface import LATEST_OUTCOME_SECONDS
from streamcast.store.points import Points, period_of, points_over, store_points
from streamcast.store.scores import Scored, Sums, league_of, period_sums, score, total_sums
from streamcast.store.store import ALWAYS, FOREVER, Queryable, SiteReader, SiteWriter, Store
from streamcast.times import DAY, HOUR, WEEK

log = logging.getLogger(__name__)

SOUND_FROM_REPORTING = 0.9
"""The share of a farm that must report for an interval to count, where no engine judges it."""

_MESSAGES_AT_ONCE = 20
_OUTCOME = "start, value, available, is_sound, is_curtailed"


class Issued(NamedTuple):
    issued_at: int
    position: int
    """Of the event that gave it."""
    message: str
    persistence: float = nan
    """The newest value at the time. NaN if that was not sound: there is then no skill to score."""


class _Week(NamedTuple):
    """The past week's scores. The periods that are over are held as one sum."""

    open_from: int
    closed: Sums
    with_league: dict[int, Sums]
    open: dict[int, Sums]

    @classmethod
    def read(cls, site: SiteReader, open_from: int) -> "_Week":
        closed = period_sums(site, open_from - WEEK + PERIOD_SECONDS, open_from)
        return cls(
            open_from,
            sum(closed.values(), Sums.empty(site.settings, site.settings.capacity)),
            {start: sums for start, sums in closed.items() if sums.league},
            period_sums(site, open_from, FOREVER),
        )


class Record(SiteWriter):
    """One site's, as the daemon keeps it. A forecast that is added again is ignored."""

    def __init__(self, store: Store, site: str, settings: ForecastSettings) -> None:
        super().__init__(store, site, settings)
        self.position: int = self.value("SELECT position FROM records WHERE site = :site") or 0
        """Live events up to here have been answered and scored."""
        self.newest = published_by(self, FOREVER)
        """The newest forecast with points."""
        self.league: list[LeagueRow] = []
        """The past week's, as of the last call of `scored`."""
        self._saved_position = self.position
        self._unsaved_forecasts: list[tuple[Issued, Forecast]] = []
        self._unsaved_outcomes: list[tuple[int, Outcome]] = []
        self._scores: dict[str, Any] = {}
        self._scores_end: int | None = None
        self._total = total_sums(self)
        self._week: _Week | None = None
        self._points: Points | None = None
        """Those that were last scored, which usually hold all for the newest interval."""

    def add(self, issued: Issued, forecast: Forecast) -> None:
        """The broker has accepted this forecast."""
        if not self._has_forecast(issued.issued_at):
            self._unsaved_forecasts.append((issued, forecast))
            self.newest = issued

    def observe(self, outcome: Outcome, known_at: int) -> None:
        """Of any age, and sound or not. It may restate an earlier one."""
        self._unsaved_outcomes.append((known_at, outcome))

    def save(self) -> None:
        """Raises StoreError, and then keeps all for the next try."""
        has_news = self._unsaved_forecasts or self._unsaved_outcomes
        if not has_news and self.position == self._saved_position:
            return
        with self.store.transaction(synced=False):
            store_forecasts(self, [issued for issued, _ in self._unsaved_forecasts], self.position)
            for issued, forecast in self._unsaved_forecasts:
                store_points(self, forecast, issued.persistence)
            scored = store_outcomes(self, self._unsaved_outcomes)
        for points, periods, total in scored:
            self._points, self._total = points, total or self._total
            if self._week and min(periods, default=FOREVER) >= self._week.open_from:
                self._week.open.update(periods)
            else:
                self._week = None
        self._saved_position, self._scores = self.position, {}
        self._unsaved_forecasts, self._unsaved_outcomes = [], []

    def scored(self, snapshot: EngineSnapshot) -> EngineSnapshot:
        """An engine's snapshot, with the scores that are on disk in it."""
        if not self._scores or snapshot.end != self._scores_end:
            self._scores, self._scores_end = self._read_scores(snapshot.end or 0), snapshot.end
        return replace(snapshot, **self._scores)

    def _read_scores(self, end: int) -> dict[str, Any]:
        grid, step, capacity = self.settings.grid, self.step_seconds, self.settings.capacity
        if not self._week or self._week.open_from != period_of(end - step):
            self._week = _Week.read(self, period_of(end - step))
        week, total = sum(self._week.open.values(), self._week.closed), self._total
        self.league = league_of((self._week.with_league | self._week.open).items(), capacity)
        points, self._points, means = self._points, None, np.full(grid.leads, nan)
        if points is None or end not in points.end:
            points = points_over(self, end - step, end)
        leads = points.lead_seconds
        newest = (points.end == end) & (leads <= grid.edges[-1])
        means[grid.edges[1:].searchsorted(leads[newest])] = points.values[newest, 0]
        return {
            "forecast_for_newest": means,
            "rolling": ErrorSums(week.errors[: grid.leads]),
            "total": ErrorSums(total.errors[: grid.leads]),
            "rolling_ramps": RampSums(week.ramps),
            "total_ramps": RampSums(total.ramps),
        }

    def _has_forecast(self, issued_at: int) -> bool:
        """Older times come again when a forgotten end of the history is sent anew."""
        query = "SELECT 1 FROM forecasts WHERE site = :site AND issued_at = :time"
        is_unsaved = any(issued.issued_at == issued_at for issued, _ in self._unsaved_forecasts)
        return is_unsaved or bool(self.query(query, time=issued_at))


def store_forecasts(site: SiteWriter, forecasts: Sequence[Issued], position: int = 0) -> None:
    """Of two for one time, the first stands. Events up to `position` count as answered."""
    with site.store.transaction() as database:
        database.executemany(
            "INSERT OR IGNORE INTO forecasts VALUES (?, ?, ?, ?, ?)",
            ((site.site, *forecast) for forecast in forecasts),
        )
        site.write(
            "INSERT INTO records VALUES (:site, :position, NULL) "
            "ON CONFLICT (site) DO UPDATE SET position = max(position, :position)",
            position=max([position, *(forecast.position for forecast in forecasts)]),
        )


def has_record(source: Queryable, site: str) -> bool:
    return bool(source.query("SELECT 1 FROM records WHERE site = ?", site))


def newest_published(source: Queryable, site: str) -> int | None:
    """The issue time of the newest forecast in the record."""
    ((issued_at,),) = source.query("SELECT max(issued_at) FROM forecasts WHERE site = ?", site)
    return None if issued_at is None else int(issued_at)


def published_by(site: SiteReader, time: int) -> Issued | None:
    """The newest forecast with points that was issued by then."""
    rows = site.query(
        "SELECT issued_at, position, message FROM forecasts WHERE site = :site AND issued_at <= "
        ":time AND message NOT LIKE '%\"points\":[]%' ORDER BY issued_at DESC LIMIT 1",
        time=time,
    )
    return Issued(*rows[0]) if rows else None


def messages_between(
    source: Queryable, site: str, start: int, end: int
) -> Iterator[tuple[int, str]]:
    """The issue time and the message of each forecast that was issued in a period, in order."""
    while rows := source.query(
        "SELECT issued_at, message FROM forecasts WHERE site = ? AND issued_at >= ? "
        "AND issued_at < ? ORDER BY issued_at LIMIT ?",
        *(site, start, end, _MESSAGES_AT_ONCE),
    ):
        yield from rows
        start = rows[-1][0] + 1


def read_forecast(message: str, settings: ForecastSettings) -> Forecast | None:
    """None if it is damaged, or of another step or quantity."""
    try:
        body = json.loads(message)
        if (body["step_seconds"], body["quantity"]) == (settings.step_seconds, settings.quantity):
            return Forecast.from_message(body)
    except (ValueError, KeyError, TypeError):
        log.warning("a stored forecast is damaged, and is passed over")
    return None


class _Stored(NamedTuple):
    value: float | None = None
    available: float | None = None
    is_sound: bool = False
    is_curtailed: bool = False
    scored: float | None = None
    """The value that the forecasts were scored against."""
    is_final: bool = False
    """A sound value has come live, so that no import changes `scored`."""

    def restated(self, outcome: Outcome, imported: bool, is_correctable: bool) -> "_Stored":
        value, available = _null(outcome.value), _null(outcome.available)
        if value is None or not outcome.is_sound:
            return _Stored(
                value, available, False, outcome.is_curtailed, self.scored, self.is_final
            )
        is_open = self.scored is None or (is_correctable and not self.is_final)
        scored = value if is_open else self.scored
        return _Stored(value, available, True, False, scored, self.is_final or not imported)


def store_outcomes(
    site: SiteWriter, outcomes: Iterable[tuple[int, Outcome]], imported: bool = False
) -> list[Scored]:
    """Keep the newest version of each, with the time when it became known.

    A forecast is scored against the first sound value. Only an import corrects an import's.
    """
    in_order, scored = sorted(outcomes, key=lambda pair: pair[1].start), []
    with site.store.transaction() as database:
        correctable_from = _correctable_from(site) if imported else FOREVER
        for _, same_day in groupby(in_order, lambda pair: pair[1].start // DAY):
            day = list(same_day)
            rows = site.query(
                f"SELECT {_OUTCOME}, scored, is_final FROM outcomes "
                "WHERE site = :site AND step_seconds = :step AND start BETWEEN :first AND :last",
                first=day[0][1].start,
                last=day[-1][1].start,
            )
            before = {start: _Stored(*row) for start, *row in rows}
            after, times, to_score = dict(before), {}, {}
            for known_at, outcome in day:
                start, former = outcome.start, after.get(outcome.start, _Stored())
                after[start] = former.restated(outcome, imported, start >= correctable_from)
                times[start] = known_at
                if after[start].scored != former.scored:
                    to_score[start] = outcome.value
            if to_score:
                corrects = any(before.get(t, _Stored()).scored is not None for t in to_score)
                scored.append(score(site, to_score, corrects))
            changed = (t for t in times if after[t] != before.get(t))
            database.executemany(
                "INSERT OR REPLACE INTO outcomes VALUES (NULL, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)",
                [(site.site, site.step_seconds, t, *after[t], times[t]) for t in changed],
            )
    return scored


def _correctable_from(site: SiteWriter) -> int:
    """Earlier forecasts may have been thinned out, so their scores cannot be taken back."""
    newest = newest_published(site.store, site.site)
    return ALWAYS if newest is None else newest - LATEST_OUTCOME_SECONDS + HOUR


def outcomes_between(
    source: Queryable, site: str, step: int, start: int, end: int
) -> list[Outcome]:
    """The newest version of those that start in a period, in order."""
    rows = source.query(
        f"SELECT {_OUTCOME} FROM outcomes WHERE site = ? AND step_seconds = ? "
        "AND start >= ? AND start < ? ORDER BY start",
        *(site, step, start, end),
    )
    return [_outcome(*row) for row in rows]


def outcomes_after(site: SiteReader, serial: int, most: int) -> list[tuple[int, int, Outcome]]:
    """Those that were stored or restated since `serial`, each after its serial and `known_at`."""
    query = (
        f"SELECT serial, known_at, {_OUTCOME} FROM outcomes INDEXED BY outcomes_in_order "
        "WHERE site = :site AND serial > :serial AND step_seconds = :step "
        "ORDER BY serial LIMIT :most"
    )
    rows = site.query(query, serial=serial, most=most)
    return [(number, known_at, _outcome(*row)) for number, known_at, *row in rows]


def _outcome(start: int, value: float | None, available: float | None, *flags: int) -> Outcome:
    return Outcome(start, nan_if_null(value), nan_if_null(available), *map(bool, flags))


def nan_if_null(stored: float | None) -> float:
    return nan if stored is None else stored


def _null(number: float) -> float | None:
    return float(number) if isfinite(number) else None
