"""The daemon's engine for one site, driven by a caller in place of a broker."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any, Self

from streamcast.daemon.sites.fingerprint import fingerprint_of
from streamcast.engine import forecast as engine
from streamcast.engine.events import Event, Interval, Issue, OutagePlan, WeatherRun, gap_starts
from streamcast.engine.schedules.book import ScheduleBook
from streamcast.engine.site import SiteEngine
from streamcast.engine.weather import KEPT_AHEAD_SECONDS, KEPT_PAST_SECONDS
from streamcast.errors import InputError
from streamcast.ingest.resample import intervals
from streamcast.ingest.weather.archive import NO_WEATHER
from streamcast.library import arguments
from streamcast.library.arguments import FilePath, log
from streamcast.library.events import AT_ONCE, EventLog, Waiting
from streamcast.library.history import Readings, checked, series_of
from streamcast.library.inputs import Outages, Weather, plans_of, weather_of
from streamcast.library.meter import PowerGauge
from streamcast.library.results import Forecast, Schedule, public_forecast
from streamcast.library.saved import damaged, read_saved, write_saved
from streamcast.library.site import site_from
from streamcast.evaluation.runner import one_blas_thread
from streamcast.stateful import State, Stateful
from streamcast.times import format_duration, format_time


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
        self._log, self._waiting = EventLog(), Waiting()
        self._latest: engine.Forecast | None = None
        self._schedules: dict[str, Schedule] = {}

    def __repr__(self) -> str:
        state = "no readings yet"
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
        `available_kw` and `curtailed` stand until they are given again.
        """
        seconds, step = arguments.instant("start", start), self._site.step_seconds
        if seconds % step:
            raise InputError(
                f"{start} is not the start of a step of {format_duration(step)}; "
                f"the one that holds it starts at {format_time(seconds // step * step)}"
            )
        self._check_order(int(seconds))
        interval = self._meter.interval(
            int(seconds),
            arguments.number("power_kw", power_kw),
            arguments.number("wind_speed_ms", wind_speed_ms),
            arguments.number("available_kw", available_kw),
            arguments.number("curtailed", curtailed),
        )
        return self._take([interval])

    def learn(self, history: Readings) -> Forecast:
        """Updates with a whole history, as `backtest` takes it, and gives the last forecast.

        Weather and outages for that period must be added first.
        """
        site, step = self._site, self._site.step_seconds
        series = checked(series_of(history, site.quantity), site)
        self._check_order(series.start // step * step)
        capacity_kw = site.capacity if site.quantity == "power" else None
        with arguments.flags_as_keywords():
            steps = intervals(series, step, capacity_kw, site.min_reporting)
        runs = NO_WEATHER.with_column_of(series).runs(site, since=series.start)
        self._waiting.add_runs(runs)
        return self._take(steps)

    def add_weather(self, weather: Weather, *, weather_delay: str | timedelta = "0s") -> None:
        """Takes runs in the layout of a weather file. A run that it has had before is ignored.

        Each waits for the first forecast at or after its `issued_at` plus `weather_delay`.
        Without that column, each source's rows are one run that has just arrived.
        """
        delay_seconds = arguments.duration_seconds("weather_delay", weather_delay)
        archive = weather_of(weather, self._site, delay_seconds)
        arrived = [points.as_run(source, AT_ONCE) for source, points in archive.undated.items()]
        if any(run.valid_at[-1] - run.valid_at[0] > KEPT_AHEAD_SECONDS for run in arrived):
            raise InputError(
                f"the weather spans more than {format_duration(KEPT_AHEAD_SECONDS)}, so it is not "
                "one run; add a column issued_at that says when each row could be had"
            )
        self._waiting.add_runs(filter(self._waiting.is_new, [*arrived, *archive.dated]))

    def set_outages(self, outages: Outages) -> None:
        """Replaces the list of outages, from the next forecast on. An empty list cancels all.

        Each has `start`, `end`, and `available_kw` or `limit_kw`. With `announced_at` too, each
        counts from that time, as in a file of outages.
        """
        plans = plans_of(outages, self._site, now=AT_ONCE)
        if self._engine.availability.outages:
            plans.insert(0, OutagePlan(AT_ONCE))
        self._waiting.replace_plans(plans)

    def save(self, path: FilePath) -> None:
        """Replaces the file atomically. It opens in every later release."""
        document = {
            "settings": self.settings,
            "fingerprint": self._fingerprint,
            "forecast": self._latest and self._latest.message(self._site.id, self._site),
            "schedules": [schedule.message for schedule in self._schedules.values()],
            "events": [*self._log.lines],
            "waiting": self._waiting.lines,
            "seen_runs": sorted(self._waiting.seen),
        }
        parts = {name: part.state() for name, part in self._records().items()}
        write_saved(Path(path).expanduser(), document, parts | {"model": self._engine.state()})

    @classmethod
    def load(cls, path: FilePath) -> Self:
        """Goes on exactly where `save` left off. After an upgrade, it first learns again."""
        path = Path(path).expanduser()
        document, parts = read_saved(path)
        try:
            farm = cls(**document["settings"])
            farm._restore(document, parts)
            is_current = document["fingerprint"] == farm._fingerprint
            if is_current:
                farm._engine.restore(parts["model"])
            events = [] if is_current else [*farm._log]
        except (KeyError, TypeError, ValueError) as error:
            raise damaged(path) from error
        if events:
            log.warning(
                "%s was saved by another version of streamcast, so its model learns its history "
                "again. Save it afterwards, and the next load is quick",
                path,
            )
        with one_blas_thread():
            for event in events:
                farm._apply(event)
        return farm

    def _apply(self, event: Event) -> engine.Forecast | None:
        self._engine.apply(event)
        if isinstance(event, Interval):
            return self._engine.apply(Issue(event.start + self._site.step_seconds))
        return None

    def _records(self) -> dict[str, Stateful]:
        """What is kept as it is through an upgrade: a block that was filed stays fixed."""
        return {"meter": self._meter, **{f"book.{b.schedule.id}": b for b in self._books}}

    def _restore(self, document: Mapping[str, Any], parts: Mapping[str, State]) -> None:
        for name, record in self._records().items():
            record.restore(parts[name])
        self._log = EventLog(map(tuple, document["events"]))
        self._waiting = Waiting(document["waiting"], document["seen_runs"])
        self._latest = document["forecast"] and engine.Forecast.from_message(document["forecast"])
        self._schedules = {each["schedule"]: Schedule(each) for each in document["schedules"]}

    def _check_order(self, start: int) -> None:
        if (end := self._engine.end) is not None and start < end:
            raise InputError(
                f"the interval at {format_time(start)} is out of order: the forecaster has had "
                f"all before {format_time(end)}. Give each interval once, oldest first"
            )

    @one_blas_thread()
    def _take(self, steps: Iterable[Interval]) -> Forecast:
        step = self._site.step_seconds
        fixed: dict[str, dict[str, Any]] = {}
        for interval in steps:
            end = self._engine.end or interval.start
            for start in gap_starts(end, interval.start, step):
                fixed |= self._answer(self._meter.interval(start))
            fixed |= self._answer(interval)
        schedules = {name: Schedule(message) for name, message in fixed.items()}
        self._schedules |= schedules
        assert self._latest
        return public_forecast(self._latest, self._site, schedules)

    def _answer(self, interval: Interval) -> dict[str, dict[str, Any]]:
        """Gives the message of each schedule whose gate has come."""
        end, now = interval.start + self._site.step_seconds, self._engine.end
        for event in [*self._waiting.release(end), interval]:
            if isinstance(event, WeatherRun):
                if now is None and event.valid_at[-1] < interval.start - KEPT_PAST_SECONDS:
                    continue  # It was over before the history began.
                if event.issued_at == AT_ONCE:
                    event = replace(event, issued_at=now or event.valid_at[0])
            self._latest = self._apply(event)
            self._log.append(end, event)
        self._meter.note(interval)
        assert self._latest
        news = ((book.schedule.id, book.take(self._latest)) for book in self._books)
        return {name: each.message for name, each in news if each}
