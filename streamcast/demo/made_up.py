"""The demo's second site: the bundled farm by the hour, with made-up news of every other kind.

Only the inputs are made up. Whatever the daemon makes of them is its real behaviour. The weather
and the providers' forecasts come from the wind that was later measured, blurred. That is a look at
the future, so no score of this site means anything.
"""

import json
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from streamcast.arrays import Array
from streamcast.data import LA_HAUTE_BORNE_CAPACITY_KW as CAPACITY_KW
from streamcast.engine.events import Outage
from streamcast.engine.schedules.book import Costs
from streamcast.engine.scores import ErrorSums, RampSums
from streamcast.engine.snapshot import EngineSnapshot
from streamcast.ingest.series import Series
from streamcast.times import DAY, HOUR, format_time, parse_time
from streamcast.web.snapshot import SiteSnapshot

SITE = "made-up"
"""Also in the name of each source, so that every topic, metric and download says so."""
SCHEDULE = "day-ahead"
NOTICE = (
    "This site's weather, storms, outages, providers and prices are made up for the demo. Its "
    "power is La Haute Borne's, changed to fit them. So it shows no accuracy, and its money and "
    "league table only show how those work."
)
SETTINGS = {
    "id": SITE,
    "capacity_kw": CAPACITY_KW,
    "step": "1h",
    "horizon": "5d",
    "inputs": [{"topic": f"scada/{SITE}"}],
    **{kind: {"topic": f"{kind}/{SITE}"} for kind in ("weather", "outages", "providers", "prices")},
    "schedules": [{"id": SCHEDULE, "interval": "1h", "gate": "09:00"}],
}

_RUN_EVERY_SECONDS = 6 * HOUR
_RUN_HOURS = 132
_BLUR_HOURS = 5
_ERRORS_MS = {SITE: (0.6, 2.2), f"{SITE}-good": (0.7, 2.0), f"{SITE}-cheap": (1.3, 3.2)}
"""Of the weather and of each provider: the size of a run's error at its first hour and its last."""
_OUTAGE_EVERY_SECONDS = 3 * DAY
_OUTAGE_HOURS = (8, 17)
_IN_SERVICE_SHARE = 0.5
_STORM_EVERY_SECONDS = 5 * DAY
"""As long as the horizon, so that one is always in sight."""
_STORM_PEAK_MS, _STORM_HALF_WIDTH_SECONDS = 31, 7 * HOUR
_CUT_OUT_MS = 25
_AUCTION_SECONDS = 12 * HOUR
"""The time of day at which the next day's prices come."""


class DayAhead(NamedTuple):
    """A schedule's message, with the made-up inputs of each of its blocks."""

    message: dict[str, Any]
    wind_ms: Array
    available_kw: Array
    outage: Outage
    """The first from that day on."""


class MadeUpFarm:
    def __init__(self, real: Series) -> None:
        assert real.wind_ms is not None
        self._start = real.start
        self.measured_until = 0
        """The end of the newest hour whose power was sent."""
        power_kw, wind_ms = (
            values.reshape(-1, HOUR // real.step_seconds).mean(axis=1)
            for values in (real.values, real.wind_ms)
        )
        hours, known = np.arange(len(wind_ms) + _RUN_HOURS), np.flatnonzero(~np.isnan(wind_ms))
        blur = np.ones(_BLUR_HOURS) / _BLUR_HOURS
        real_ms = np.convolve(np.interp(hours, known, wind_ms[known]), blur, "same")
        from_peak = (real.start + hours * HOUR) % _STORM_EVERY_SECONDS - _STORM_EVERY_SECONDS / 2
        storm = np.exp(-((from_peak / _STORM_HALF_WIDTH_SECONDS) ** 2))
        self._wind_ms = real_ms + storm * (_STORM_PEAK_MS - real_ms)
        added_kw = (_curve_kw(self._wind_ms) - _curve_kw(real_ms))[: len(power_kw)]
        is_stopped = self._wind_ms[: len(power_kw)] > _CUT_OUT_MS
        self._power_kw = np.where(is_stopped, 0, (power_kw + added_kw).clip(0, CAPACITY_KW))

    def messages_at(self, now: int) -> Iterator[tuple[str, str]]:
        """The topic and payload of all that is sent at a whole hour."""
        for kind, body in self._bodies_at(now):
            yield f"{kind}/{SITE}", json.dumps(body)

    def day_ahead(self, message: dict[str, Any]) -> DayAhead | None:
        if not message["points"]:
            return None
        starts = np.array([parse_time(point["start"]) for point in message["points"]])
        run_at = parse_time(message["issued_at"]) // _RUN_EVERY_SECONDS * _RUN_EVERY_SECONDS
        wind_ms = self._run(SITE, run_at)[(starts - run_at) // HOUR]
        available_kw = CAPACITY_KW * np.array([*map(_in_service_share, starts)])
        return DayAhead(message, wind_ms, available_kw, _outage_from(int(starts[0])))

    def _bodies_at(self, now: int) -> Iterator[tuple[str, dict[str, Any]]]:
        issued, start = {"issued_at": format_time(now)}, now - HOUR
        if now % _RUN_EVERY_SECONDS == 0:
            times = _hours_from(now, _RUN_HOURS)
            for source in _ERRORS_MS:
                wind_ms, run = self._run(source, now), issued | {"source": source}
                if source == SITE:
                    yield "weather", run | {"valid_at": times, "wind_ms": wind_ms.tolist()}
                else:
                    power_kw = _curve_kw(wind_ms).round().tolist()
                    yield "providers", run | {"start": times, "power_kw": power_kw}
        if now % DAY == 0:
            outage = _outage_from(now)
            period = {"start": format_time(outage.start), "end": format_time(outage.end)}
            yield "outages", {"outages": [period | {"available_kw": outage.available_kw}]}
            # The imbalance prices of a day are known once it is over.
            prices, rng = _prices(now - DAY), np.random.default_rng(now)
            imbalance = {
                name: (prices + sign * rng.exponential(mean, len(prices))).round(2).tolist()
                for name, sign, mean in (("surplus_price", -1, 12), ("shortfall_price", 1, 25))
            }
            yield "prices", issued | {"start": _hours_from(now - DAY, len(prices))} | imbalance
        if now % DAY == _AUCTION_SECONDS:
            prices = _prices(tomorrow := now - _AUCTION_SECONDS + DAY)
            starts = _hours_from(tomorrow, len(prices))
            yield "prices", issued | {"start": starts, "price": prices.tolist()}
        measured_kw = self._power_kw[(start - self._start) // HOUR] * _in_service_share(start)
        if np.isfinite(measured_kw):
            self.measured_until = now
            yield "scada", {"timestamp": format_time(start), "power_kw": round(measured_kw, 1)}

    def _run(self, source: str, issued_at: int) -> Array:
        first = (issued_at - self._start) // HOUR
        rng = np.random.default_rng([issued_at, *source.encode()])
        knots = rng.standard_normal(_RUN_HOURS // _BLUR_HOURS)
        errors = np.interp(np.linspace(0, 1, _RUN_HOURS), np.linspace(0, 1, len(knots)), knots)
        errors_ms = errors * np.linspace(*_ERRORS_MS[source], _RUN_HOURS)
        return np.asarray(
            (self._wind_ms[first : first + _RUN_HOURS] + errors_ms).clip(min=0).round(1)
        )


def marked(site: SiteSnapshot) -> SiteSnapshot:
    """With the notice, and without any score."""
    schedules = tuple(replace(each, rolling=Costs(), total=Costs()) for each in site.schedules)
    engine = site.engine and _without_scores(site.engine)
    return replace(site, made_up=NOTICE, engine=engine, schedules=schedules)


def _without_scores(snapshot: EngineSnapshot) -> EngineSnapshot:
    errors, ramps = ErrorSums(0 * snapshot.total.table), RampSums(0 * snapshot.total_ramps.table)
    return replace(snapshot, rolling=errors, total=errors, rolling_ramps=ramps, total_ramps=ramps)


def _curve_kw(wind_ms: Array) -> Array:
    """About this farm's power curve."""
    return np.where(wind_ms > _CUT_OUT_MS, 0, CAPACITY_KW / (1 + np.exp((8.8 - wind_ms) / 1.4)))


def _prices(day: int) -> Array:
    """Each hour's, per MWh, with peaks in the morning and the evening."""
    hours = np.arange(DAY // HOUR)
    level = np.random.default_rng(day).uniform(45, 85)
    return np.asarray(level + 15 * np.cos((hours - 7.5) * np.pi / 6)).round(2)


def _hours_from(start: int, count: int) -> list[str]:
    return [format_time(start + hour * HOUR) for hour in range(count)]


def _outage_from(time: int) -> Outage:
    """The first on that day or a later one."""
    day = -(-(time // DAY * DAY) // _OUTAGE_EVERY_SECONDS) * _OUTAGE_EVERY_SECONDS
    start, end = (day + hour * HOUR for hour in _OUTAGE_HOURS)
    return Outage(start, end, available_kw=_IN_SERVICE_SHARE * CAPACITY_KW)


def _in_service_share(start: int) -> float:
    outage = _outage_from(start)
    return _IN_SERVICE_SHARE if outage.start <= start < outage.end else 1.0
