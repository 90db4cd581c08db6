"""The daemon's engine for one site, driven by a caller in place of a broker."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from datetime import datetime, timedelta
from hashlib import sha256
from math import isfinite
from pathlib import Path
from typing import Any, Self

from streamcast.daemon.sites.fingerprint import fingerprint_of
from streamcast.engine import forecast as engine
from streamcast.engine.event_codec import encode_event
from streamcast.engine.events import Interval, News, OutagePlan, WeatherRun, time_known
from streamcast.engine.schedules.book import ScheduleBook
from streamcast.engine.site import SiteEngine
from streamcast.errors import InputError
from streamcast.evaluation.runner import (
    Backlog,
    Farm,
    as_archived,
    in_known_order,
    one_blas_thread,
    run,
)
from streamcast.ingest.weather.archive import NO_WEATHER
from streamcast.library import arguments, saved
from streamcast.library.arguments import FilePath, log
from streamcast.library.history import Readings, checked, series_of
from streamcast.library.inputs import (
    Outages,
    Prices,
    Providers,
    Weather,
    plans_of,
    price_lists_of,
    provider_runs_of,
    weather_of,
)
from streamcast.library.results import Forecast, Schedule, public_forecast
from streamcast.library.site import PowerGauge, site_from
from streamcast.stateful import State, Stateful
from streamcast.times import DAY, format_duration, format_time

_AT_ONCE = 0
"""The issue time of a run or plan that came without one."""
_LONGEST_RUN_SECONDS = 17 * DAY


class Forecaster:
    """One site. Its forecasts equal those that the daemon publishes for the same inputs.

    The keywords are the keys of a site's settings, such as `step="10min"` and `horizon="4h"`.
    A call that raises InputError changes nothing. Use each from one thread at a time.
    """

    def __init__(self, capacity_kw: float | None = None, **settings: Any) -> None:
        self._site = site = site_from(settings | {"capacity_kw": capacity_kw})
        self._engine = SiteEngine(site, site.recipes)
        self._fingerprint = fingerprint_of(self._engine)
        self._meter = PowerGauge(site)
        self._books = [ScheduleBook(site.id, schedule, site) for schedule in site.schedules]
        self._log, self._backlog = saved.EventLog(), Backlog[News](site.step_seconds)
        self._seen: set[str] = set()
        """A digest of each run and price list so far."""
        self._measured: set[int] = set()
        """The starts of the intervals that have a value."""
        self._newest_start = 0
        self._first_issue: int | None = None
        self._latest: engine.Forecast | None = None
        self._schedules: dict[str, Schedule] = {}

    def __repr__(self) -> str:
        state = "no forecast yet"
        if self._latest:
            state = f"{self._latest.status} at {format_time(self._latest.issued_at)}"
        return f"<Forecaster {self._site.id!r}, {state}>"

    @property
    def settings(self) -> dict[str, Any]:
        """With every default filled in. `Forecaster(**farm.settings)` is a new one of its kind."""
        return self._site.as_keys()

    @property
    def forecast(self) -> Forecast | None:
        """The newest. Its `issued_at` is the `start` of the next update."""
        return public_forecast(self._latest, self._site, {}) if self._latest else None

    @property
    def schedules(self) -> Mapping[str, Schedule]:
        """By id, the newest of each schedule that has had a gate."""
        return dict(self._schedules)

    def update(
        self,
        start: datetime,
        power_kw: float | None,
        *,
        wind_speed_ms: float | None = None,
        available_kw: float | None = None,
        curtailed: bool | None = None,
    ) -> Forecast:
        """Takes the mean over the step that begins at `start`, and forecasts from its end.

        None, NaN, a value that cannot be real, and any step that was skipped count as missing.
        `available_kw` and `curtailed` stand until they are given again. A reading that comes
        late counts from the next forecast on, and the newest is given again.
        """
        seconds, step = arguments.instant("start", start), self._site.step_seconds
        if seconds % step:
            raise InputError(
                f"{start} is not the start of a step of {format_duration(step)}; "
                f"the one that holds it starts at {format_time(seconds // step * step)}"
            )
        if seconds in self._measured:
            raise InputError(f"the interval at {format_time(seconds)} has its value already")
        meter = self._meter if seconds > self._newest_start else PowerGauge(self._site)
        interval = meter.interval(
            int(seconds),
            arguments.number("power_kw", power_kw),
            arguments.number("wind_speed_ms", wind_speed_ms),
            arguments.number("available_kw", available_kw),
            arguments.number("curtailed", curtailed),
        )
        return self._take([interval], arrived_at=interval.start)

    def issue(self, at: datetime) -> Forecast:
        """Forecasts from all that is known, with no new reading. `at` is rounded down to a step.

        Each step has one forecast, so a second call within it gives the same one.
        """
        step = self._site.step_seconds
        issued_at = int(arguments.instant("at", at) // step * step)
        if self._latest and issued_at < self._latest.issued_at:
            newest = format_time(self._latest.issued_at)
            raise InputError(f"{at} is before the newest forecast, which was issued at {newest}")
        return self._advance(issued_at, arrived_at=issued_at - step)

    def learn(
        self, history: Readings, *, weather_known_ahead: str | timedelta | None = None
    ) -> Forecast:
        """Updates with a whole history, as `backtest` takes it, and gives the last forecast.

        The other inputs for that period must be added first. Values that it has had are left out.
        `weather_known_ahead` is how long before its time each `forecast_wind_ms` was known.
        """
        site = self._site
        series = checked(series_of(history, site.quantity), site)
        farm = Farm(series, site, min_reporting=site.min_reporting)
        ahead_seconds = arguments.optional_seconds("weather_known_ahead", weather_known_ahead)
        waiting = (event for event in self._backlog.news if isinstance(event, WeatherRun))
        added = {run.source for run in waiting if run.valid_at[0] < farm.issue_times[-1]}
        with arguments.flags_as_keywords():
            steps = [*farm.intervals()]
            column = NO_WEATHER.with_column_of(series, added).known_ahead(ahead_seconds)
            runs = column.runs(site, since=series.start)
        new = [interval for interval in steps if interval.start not in self._measured]
        if repeated := len(steps) - len(new):
            log.warning("%d intervals have their values already, and keep them", repeated)
        self._add_once(as_archived(runs))
        return self._take(new, arrived_at=self._engine.end or steps[0].start)

    def add_weather(
        self, weather: Weather, *, weather_delay: str | timedelta | None = None
    ) -> None:
        """Takes runs in the layout of a weather file. A run that it has had before is ignored.

        Each waits for the first forecast at or after its `issued_at` plus `weather_delay`.
        Without that column, each source's rows are one run that has just arrived.
        """
        delay_seconds = arguments.optional_seconds("weather_delay", weather_delay)
        archive = weather_of(weather, self._site, delay_seconds)
        arrived = [points.as_run(source, _AT_ONCE) for source, points in archive.undated.items()]
        if any(run.valid_at[-1] - run.valid_at[0] > _LONGEST_RUN_SECONDS for run in arrived):
            raise InputError(
                f"the weather spans more than {format_duration(_LONGEST_RUN_SECONDS)}, so it is "
                "not one run; add a column issued_at that says when each row could be had"
            )
        self._add_once([*arrived, *as_archived(archive.dated)])

    def add_providers(self, providers: Providers) -> None:
        """Takes providers' forecasts, as issued_at, start, source and power_kw.

        Each run waits for its `issued_at`. One that it has had before is ignored.
        """
        self._add_once(as_archived(provider_runs_of(providers, self._site)))

    def add_prices(self, prices: Prices) -> None:
        """Takes prices per MWh, in the layout of a price file.

        A row waits for its block's end, or for its `known_at`.
        """
        lengths = (schedule.interval_seconds for schedule in self._site.schedules)
        self._add_once(price_lists_of(prices, self._site, min(lengths, default=None)))

    def set_outages(self, outages: Outages) -> None:
        """Replaces the list of outages, from the next forecast on. An empty list cancels all.

        Each has `start`, `end`, and `available_kw` or `limit_kw`. With `announced_at` too, each
        counts from that time, as in a file of outages.
        """
        plans = plans_of(outages, self._site, now=_AT_ONCE)
        if self._engine.snapshot().outages:
            plans.insert(0, OutagePlan(_AT_ONCE))
        self._backlog.news[:] = (e for e in self._backlog.news if not isinstance(e, OutagePlan))
        self._backlog.add(plans)

    def save(self, path: FilePath) -> None:
        """Replaces an earlier saved one atomically, but no other file. It is private."""
        document = {
            "settings": self.settings,
            "fingerprint": self._fingerprint,
            "forecast": self._latest and self._latest.message(self._site.id, self._site),
            "schedules": [schedule.message for schedule in self._schedules.values()],
            "events": [*self._log.lines],
            "waiting": [saved.to_line(0, event) for event in self._backlog.news],
            "seen_runs": sorted(self._seen),
            "first_issue": self._first_issue,
        }
        parts = {name: part.state() for name, part in self._records().items()}
        saved.write_saved(
            Path(path).expanduser(), document, parts | {"model": self._engine.state()}
        )

    @classmethod
    def load(cls, path: FilePath) -> Self:
        """Goes on exactly where `save` left off. After an upgrade, it first learns again."""
        path = Path(path).expanduser()
        document, parts = saved.read_saved(path)
        try:
            farm = cls(**document["settings"])
            farm._restore(document, parts)
            if document["fingerprint"] == farm._fingerprint:
                farm._engine.restore(parts["model"])
            elif farm._latest:
                log.warning(
                    "%s was saved by another version of streamcast, so its model learns its "
                    "history again. Save it afterwards, and the next load is quick",
                    path,
                )
                farm._learn_again(farm._latest.issued_at)
        except (KeyError, TypeError, ValueError) as error:
            raise saved.damaged(path) from error
        return farm

    def _records(self) -> dict[str, Stateful]:
        """What is kept as it is through an upgrade: a block that was filed stays fixed."""
        return {"meter": self._meter, **{f"book.{b.schedule.id}": b for b in self._books}}

    def _restore(self, document: Mapping[str, Any], parts: Mapping[str, State]) -> None:
        for name, record in self._records().items():
            record.restore(parts[name])
        self._log = saved.EventLog(map(tuple, document["events"]))
        self._backlog.add(map(saved.from_line, document["waiting"]))
        self._seen = set(document["seen_runs"])
        self._latest = document["forecast"] and engine.Forecast.from_message(document["forecast"])
        self._first_issue = document.get("first_issue") or next(iter(self._log.lines), [None])[0]
        self._schedules = {each["schedule"]: Schedule(each) for each in document["schedules"]}
        lines = (line for line in self._log.lines if line[1] == "interval")
        for event in (*map(saved.from_line, lines), *self._backlog.news):
            if isinstance(event, Interval):
                self._note(event)

    def _learn_again(self, now: int) -> None:
        first = max(self._first_issue or now, now - saved.RETENTION_SECONDS)
        with one_blas_thread():
            for _ in run(self._engine, self._log, range(first, now + 1, self._site.step_seconds)):
                pass

    def _add_once(self, news: Iterable[News]) -> None:
        """The engine would take a repeated run for a new one that has not changed."""
        for event in news:
            digest = sha256(encode_event(event).encode()).hexdigest()[:16]
            if digest not in self._seen:
                self._seen.add(digest)
                self._backlog.add([event])

    def _note(self, interval: Interval) -> None:
        self._newest_start = max(self._newest_start, interval.start)
        if isfinite(interval.value):
            self._measured.add(interval.start)

    def _take(self, intervals: list[Interval], arrived_at: int) -> Forecast:
        step, now = self._site.step_seconds, self._engine.end
        if now and intervals:
            # As in a file, the capacity in service stands through the steps that were skipped.
            first = max(now, intervals[0].start - saved.RETENTION_SECONDS)
            self._backlog.add(map(self._meter.interval, range(first, intervals[0].start, step)))
        self._backlog.add(intervals)
        for interval in intervals:
            if interval.start > self._newest_start:
                self._meter.note(interval)
            self._note(interval)
        return self._advance(self._newest_start + step, arrived_at)

    @one_blas_thread()
    def _advance(self, until: int, arrived_at: int) -> Forecast:
        """Issues at every step until then. Undated weather came in the step from `arrived_at`."""
        step, now = self._site.step_seconds, self._engine.end
        first = max(now + step, until - saved.RETENTION_SECONDS) if now else arrived_at + step
        schedules: dict[str, Schedule] = {}
        if times := range(first, until + 1, step):
            self._first_issue = self._first_issue or first
            for forecast in run(self._engine, self._release(times, arrived_at), times):
                self._latest = forecast
                for book in self._books:
                    if news := book.take(forecast):
                        schedules[book.schedule.id] = Schedule(news.message)
        self._schedules |= schedules
        assert self._latest
        return public_forecast(self._latest, self._site, schedules)

    def _release(self, times: range, arrived_at: int) -> Iterator[News]:
        """Each event is stamped with the first issue that may use it, and logged."""
        step, due = times.step, self._backlog.release(times[-1])
        undated = [e for e in due if isinstance(e, WeatherRun) and e.issued_at == _AT_ONCE]
        arrived = [replace(each, issued_at=arrived_at, known_at=arrived_at + 1) for each in undated]
        for event in in_known_order(step, arrived, (e for e in due if e not in undated)):
            if isinstance(event, WeatherRun) and event.valid_at[-1] < times[0] - step - DAY:
                continue  # It was over before these forecasts begin.
            time = max(-(-time_known(event, step) // step) * step, times[0])
            self._log.append(time, event)
            yield replace(event, known_at=time)
