"""What a site has published, and how it scored. Only a new forecast or outcome changes it."""

import json
import logging
from collections.abc import Mapping, Sequence
from dataclasses import replace
from math import isnan, nan
from typing import Any, NamedTuple

import numpy as np

from streamcast.arrays import Array, Indices
from streamcast.engine.forecast import Forecast
from streamcast.engine.scorekeeper import BUCKET_SECONDS, NEVER, PendingForecasts
from streamcast.engine.scores import ErrorSums, RampSums
from streamcast.engine.settings import ForecastSettings
from streamcast.engine.view import EngineView
from streamcast.models.ramps import ramp_steps
from streamcast.store.store import Store
from streamcast.store.sums import Sums
from streamcast.times import WEEK

log = logging.getLogger(__name__)

PERIOD_SECONDS = BUCKET_SECONDS
"""Scores are summed over periods of this length, by the start of the interval that is scored."""


class Issued(NamedTuple):
    issued_at: int
    position: int
    """Of the event that gave it."""
    message: str
    persistence: float = nan
    """The newest value at the time. NaN if that was not sound: the forecast is then not scored."""


def store_forecasts(store: Store, site: str, forecasts: Sequence[Issued]) -> None:
    """Of two for one time, the first stands."""
    with store.transaction() as database:
        database.executemany(
            "INSERT OR IGNORE INTO forecasts VALUES (?, ?, ?, ?, ?)",
            ((site, *forecast) for forecast in forecasts),
        )
        _advance(store, site, max((forecast.position for forecast in forecasts), default=0))


def _advance(store: Store, site: str, position: int, total_sums: bytes | None = None) -> None:
    with store.transaction() as database:
        database.execute(
            "INSERT INTO records VALUES (?1, ?2, ?3) ON CONFLICT (site) DO UPDATE SET "
            "position = max(position, ?2), total_sums = coalesce(?3, total_sums)",
            (site, position, total_sums),
        )


def terms_of(
    pending: PendingForecasts, outcomes: Mapping[int, float], start: int, capacity: float
) -> tuple[Indices, Array, Array]:
    """What one outcome adds to the sums: its leads, their errors, and the ramp that it ends."""
    step = pending.grid.step_seconds
    issued_at = start - (ramp_steps(pending.grid) - 1) * step
    course = [outcomes.get(t, nan) for t in range(issued_at - step, start + 1, step)]
    leads, errors = pending.error_terms(start, outcomes[start], capacity)
    return leads, errors, pending.ramp_terms(issued_at, np.array(course) / capacity)


def expect(pending: PendingForecasts, forecast: Forecast, persistence: float) -> None:
    if forecast.ramps:
        points = np.column_stack([forecast.mean, forecast.quantiles])
        chances = forecast.ramps.rise, forecast.ramps.fall
        pending.record(forecast.issued_at, persistence, points, chances)


def read_forecast(message: str, settings: ForecastSettings) -> Forecast | None:
    """None if it is damaged, or of another step or quantity."""
    try:
        body = json.loads(message)
        if (body["step_seconds"], body["quantity"]) == (settings.step_seconds, settings.quantity):
            return Forecast.from_message(body)
    except (ValueError, KeyError, TypeError):
        log.warning("a stored forecast is damaged, and is not scored")
    return None


class Record:
    """Tell it forecasts and outcomes in the order in which they happened. A repeat is ignored."""

    def __init__(
        self, store: Store, site: str, settings: ForecastSettings, through_position: int = 2**62
    ) -> None:
        """Forecasts from after `through_position` are left for the caller to `add`."""
        self.position = 0
        """Live events up to here have been answered and scored."""
        self.newest: Issued | None = None
        self._store, self._site, self._settings = store, site, settings
        self._grid = settings.grid
        self._pending = PendingForecasts(self._grid, settings.ramp_share)
        self._total = Sums.empty(self._grid)
        self._periods: dict[int, Sums] = {}
        self._outcomes: dict[int, float] = {}
        self._issued_until = NEVER
        self._unsaved_forecasts: list[Issued] = []
        self._unsaved_outcomes: dict[int, float] = {}
        self._unsaved_periods: set[int] = set()
        self._load(through_position)
        self._saved_position = self.position

    def add(self, issued: Issued, forecast: Forecast) -> None:
        """The broker has accepted this forecast."""
        if not self._has_forecast(issued.issued_at):
            self._issued_until = max(self._issued_until, issued.issued_at)
            self._unsaved_forecasts.append(issued)
            self._expect(issued, forecast)

    def observe(self, start: int, value: float) -> None:
        """An interval's value, or NaN if it is not fit to be scored. The first fit one counts."""
        if isnan(value) or self._has_outcome(start):
            return
        self._outcomes[start] = self._unsaved_outcomes[start] = value
        capacity = self._settings.capacity
        leads, errors, ramps = terms_of(self._pending, self._outcomes, start, capacity)
        if len(leads) or ramps.any():
            period_start = start - start % PERIOD_SECONDS
            self._unsaved_periods.add(period_start)
            period = self._periods[period_start] = self._period(period_start).as_shares_of(capacity)
            for sums in (self._total, period):
                sums.errors[leads] += errors
                sums.ramps[:] += ramps

    def save(self) -> None:
        """Raises StoreError, and then keeps all for the next try."""
        site, step = self._site, self._grid.step_seconds
        has_news = self._unsaved_forecasts or self._unsaved_outcomes
        if not has_news and self.position == self._saved_position:
            return
        with self._store.transaction(synced=False) as database:
            if self._unsaved_forecasts:
                store_forecasts(self._store, site, self._unsaved_forecasts)
            database.executemany(
                "INSERT OR IGNORE INTO outcomes VALUES (?, ?, ?, ?)",
                [(site, step, *outcome) for outcome in self._unsaved_outcomes.items()],
            )
            database.executemany(
                "INSERT INTO scores VALUES (?1, ?2, ?3) "
                "ON CONFLICT (site, period_start) DO UPDATE SET sums = ?3",
                [(site, start, self._periods[start].encode()) for start in self._unsaved_periods],
            )
            _advance(self._store, site, self.position, self._total.encode())
        self._saved_position = self.position
        self._unsaved_forecasts, self._unsaved_outcomes, self._unsaved_periods = [], {}, set()
        self._let_go()

    def scored(self, view: EngineView) -> EngineView:
        """An engine's view, with this record's scores in it."""
        leads, end = self._grid.leads, view.end or 0
        after = end - end % PERIOD_SECONDS - WEEK
        week = [sums for start, sums in self._periods.items() if start > after]
        week = week or [Sums.empty(self._grid)]
        return replace(
            view,
            forecast_for_newest=self._pending.means_for(end - self._grid.step_seconds),
            rolling=ErrorSums(np.sum([sums.errors[:leads] for sums in week], axis=0)),
            total=ErrorSums(self._total.errors[:leads].copy()),
            rolling_ramps=RampSums(np.sum([sums.ramps for sums in week], axis=0)),
            total_ramps=RampSums(self._total.ramps.copy()),
        )

    def _has_forecast(self, issued_at: int) -> bool:
        """Memory holds only the latest. Older times come again when a forgotten end is resent."""
        return issued_at <= self._issued_until and (
            any(issued.issued_at == issued_at for issued in self._unsaved_forecasts)
            or bool(self._select("1 FROM forecasts", "issued_at = ?", issued_at))
        )

    def _has_outcome(self, start: int) -> bool:
        condition, step = "step_seconds = ? AND start = ?", self._grid.step_seconds
        return start in self._outcomes or (
            start < self._issued_until
            and bool(self._select("1 FROM outcomes", condition, step, start))
        )

    def _expect(self, issued: Issued, forecast: Forecast) -> None:
        self.newest = issued
        expect(self._pending, forecast, issued.persistence)

    def _period(self, start: int) -> Sums:
        if start not in self._periods:
            rows = self._select("sums FROM scores", "period_start = ?", start)
            self._periods[start] = self._decoded(rows[0][0] if rows else None)
        return self._periods[start]

    def _let_go(self) -> None:
        """Of what is on disk, and no longer needed in memory."""
        if len(self._outcomes) > 2 * len(self._pending.issued_at):
            oldest = self._pending.oldest_issued_at() or max(self._outcomes)
            needed_from = oldest - self._grid.step_seconds
            self._outcomes = {t: value for t, value in self._outcomes.items() if t >= needed_from}
            after = max(self._periods, default=0) - WEEK
            self._periods = {start: sums for start, sums in self._periods.items() if start > after}

    def _load(self, through_position: int) -> None:
        settings = self._settings
        for position, total_sums in self._select("position, total_sums FROM records", "1"):
            self.position, self._total = position, self._decoded(total_sums)
        for (issued_at,) in self._select(
            "issued_at FROM forecasts",
            "position <= ? ORDER BY issued_at DESC LIMIT 1",
            through_position,
        ):
            self._issued_until = issued_at
        for start, sums in self._select(
            "period_start, sums FROM scores",
            f"1 ORDER BY period_start DESC LIMIT {WEEK // PERIOD_SECONDS}",
        ):
            self._periods[start] = self._decoded(sums)
        for *row, persistence in self._select(
            "issued_at, position, message, persistence FROM forecasts",
            "position <= ? AND message NOT LIKE '%\"points\":[]%' ORDER BY issued_at DESC LIMIT ?",
            *(through_position, len(self._pending.issued_at)),
        )[::-1]:
            issued = Issued(*row)._replace(persistence=nan if persistence is None else persistence)
            if forecast := read_forecast(issued.message, settings):
                self._expect(issued, forecast)
        if oldest := self._pending.oldest_issued_at():
            self._outcomes = dict(
                self._select(
                    "start, value FROM outcomes",
                    "step_seconds = ? AND start >= ?",
                    *(settings.step_seconds, oldest - settings.step_seconds),
                )
            )

    def _select(self, what: str, condition: str, *parameters: object) -> Sequence[Any]:
        query = f"SELECT {what} WHERE site = ? AND {condition}"
        return self._store.query(query, self._site, *parameters)

    def _decoded(self, content: bytes | None) -> Sums:
        """With the grid's leads in the first rows."""
        sums = Sums.empty(self._grid)
        try:
            return sums + Sums.decode(content) if content else sums
        except (ValueError, TypeError):
            log.warning("site %r: stored scores are damaged, and start from zero", self._site)
            return sums
