"""The demo's second site: the bundled farm by the hour, with made-up weather and outages.

Its weather is the wind that was later measured, blurred. That is a look at the future, so no
score of this site means anything, and none is shown.
"""

import json
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from streamcast.arrays import Array
from streamcast.data import LA_HAUTE_BORNE_CAPACITY_KW
from streamcast.engine.events import Outage
from streamcast.engine.schedules.book import Costs
from streamcast.engine.scores import ErrorSums, RampSums
from streamcast.engine.view import EngineView
from streamcast.ingest.series import Series
from streamcast.times import DAY, HOUR, format_time, parse_time
from streamcast.web.snapshot import SiteSnapshot

SITE = "made-up"
"""Also the name of its weather source, so that every topic, metric and download says so."""
SCHEDULE = "day-ahead"
NOTICE = (
    "This site's weather and outages are made up for the demo, and its power is La Haute Borne's, "
    "cut during those outages. So it shows no accuracy."
)
_POWER_TOPIC, _WEATHER_TOPIC, _OUTAGES_TOPIC = (
    f"{kind}/{SITE}" for kind in ("scada", "weather", "outages")
)
SETTINGS = {
    "id": SITE,
    "capacity_kw": LA_HAUTE_BORNE_CAPACITY_KW,
    "step": "1h",
    "horizon": "39h",
    "inputs": [{"topic": _POWER_TOPIC}],
    "weather": {"topic": _WEATHER_TOPIC},
    "outages": {"topic": _OUTAGES_TOPIC},
    "schedules": [{"id": SCHEDULE, "interval": "1h", "gate": "09:00"}],
}

_RUN_EVERY_SECONDS = 6 * HOUR
_RUN_HOURS = 48
_BLUR_HOURS = 5
_ERROR_MS = (0.6, 1.4)
"""The size of a run's error at its first hour, and at its last."""
_OUTAGE_EVERY_SECONDS = 3 * DAY
_OUTAGE_HOURS = (8, 17)
_IN_SERVICE_SHARE = 0.5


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
        self._power_kw, wind_ms = (
            values.reshape(-1, HOUR // real.step_seconds).mean(axis=1)
            for values in (real.values, real.wind_ms)
        )
        known = np.flatnonzero(~np.isnan(wind_ms))
        wind_ms = np.interp(np.arange(len(wind_ms) + _RUN_HOURS), known, wind_ms[known])
        self._wind_ms = np.convolve(wind_ms, np.ones(_BLUR_HOURS) / _BLUR_HOURS, "same")

    def messages_at(self, now: int) -> Iterator[tuple[str, str]]:
        """The topic and payload of all that is sent at a whole hour."""
        if now % _RUN_EVERY_SECONDS == 0:
            valid_at = [format_time(now + hour * HOUR) for hour in range(_RUN_HOURS)]
            run = {"source": SITE, "issued_at": format_time(now), "valid_at": valid_at}
            yield _WEATHER_TOPIC, json.dumps(run | {"wind_ms": self._run(now).tolist()})
        if now % DAY == 0:
            outage = _outage_from(now)
            times = {"start": format_time(outage.start), "end": format_time(outage.end)}
            plan = {"outages": [times | {"available_kw": outage.available_kw}]}
            yield _OUTAGES_TOPIC, json.dumps(plan)
        start = now - HOUR
        power_kw = self._power_kw[(start - self._start) // HOUR] * _in_service_share(start)
        if np.isfinite(power_kw):
            reading = {"timestamp": format_time(start), "power_kw": round(power_kw, 1)}
            yield _POWER_TOPIC, json.dumps(reading)

    def day_ahead(self, message: dict[str, Any]) -> DayAhead | None:
        if not message["points"]:
            return None
        starts = np.array([parse_time(point["start"]) for point in message["points"]])
        run_at = parse_time(message["issued_at"]) // _RUN_EVERY_SECONDS * _RUN_EVERY_SECONDS
        wind_ms = self._run(run_at)[(starts - run_at) // HOUR]
        available_kw = LA_HAUTE_BORNE_CAPACITY_KW * np.array([*map(_in_service_share, starts)])
        return DayAhead(message, wind_ms, available_kw, _outage_from(int(starts[0])))

    def _run(self, issued_at: int) -> Array:
        first = (issued_at - self._start) // HOUR
        knots = np.random.default_rng(issued_at).standard_normal(_RUN_HOURS // _BLUR_HOURS)
        errors = np.interp(np.linspace(0, 1, _RUN_HOURS), np.linspace(0, 1, len(knots)), knots)
        errors_ms = errors * np.linspace(*_ERROR_MS, _RUN_HOURS)
        return (self._wind_ms[first : first + _RUN_HOURS] + errors_ms).clip(min=0).round(1)


def marked(site: SiteSnapshot) -> SiteSnapshot:
    """With the notice, and without any score."""
    schedules = tuple(replace(each, rolling=Costs(), total=Costs()) for each in site.schedules)
    engine = site.engine and _without_scores(site.engine)
    return replace(site, made_up=NOTICE, engine=engine, schedules=schedules)


def _without_scores(view: EngineView) -> EngineView:
    errors, ramps = ErrorSums(0 * view.total.table), RampSums(0 * view.total_ramps.table)
    return replace(view, rolling=errors, total=errors, rolling_ramps=ramps, total_ramps=ramps)


def _outage_from(time: int) -> Outage:
    """The first on that day or a later one."""
    day = -(-(time // DAY * DAY) // _OUTAGE_EVERY_SECONDS) * _OUTAGE_EVERY_SECONDS
    start, end = (day + hour * HOUR for hour in _OUTAGE_HOURS)
    return Outage(start, end, available_kw=_IN_SERVICE_SHARE * LA_HAUTE_BORNE_CAPACITY_KW)


def _in_service_share(start: int) -> float:
    outage = _outage_from(start)
    return _IN_SERVICE_SHARE if outage.start <= start < outage.end else 1.0
