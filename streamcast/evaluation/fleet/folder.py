"""One site's files in a fleet's folder, and the events that they stand for."""

from bisect import bisect_right
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from streamcast.arrays import Array
from streamcast.engine.events import Event, Interval, OutagePlan, Sighting
from streamcast.engine.neighbours import is_fresh, sight
from streamcast.errors import InputError
from streamcast.evaluation.backtest import count_intervals, series_events
from streamcast.ingest.files import ReadOptions, read_history
from streamcast.ingest.files.notes import Notes
from streamcast.ingest.files.outages import read_outage_file
from streamcast.ingest.resample import intervals
from streamcast.ingest.series import Series
from streamcast.ingest.weather.archive import NO_WEATHER, WeatherArchive
from streamcast.ingest.weather.files import read_weather_files
from streamcast.settings.config import SiteSettings

FILED_COLUMN = "schedule_kw"


@dataclass(frozen=True)
class Sightings:
    """All that a site's neighbours could have seen of it."""

    site: str
    first_end: int
    step_seconds: int
    shares: Array
    """For each interval; NaN where it is not sighted."""

    def at(self, issued_at: int) -> Sighting | None:
        row = min((issued_at - self.first_end) // self.step_seconds, len(self.shares) - 1)
        if row < 0 or np.isnan(self.shares[row]):
            return None
        end = self.first_end + row * self.step_seconds
        sighting = Sighting(self.site, end, float(self.shares[row]))
        return sighting if is_fresh(sighting, issued_at) else None


@dataclass(frozen=True)
class SiteFiles:
    site: SiteSettings
    series: Series
    weather: WeatherArchive = NO_WEATHER
    plans: Sequence[OutagePlan] = ()
    """In order of announcement."""
    paths: tuple[Path, ...] = ()

    @property
    def first(self) -> int:
        """The start of the first step."""
        return self.series.start // self.site.step_seconds * self.site.step_seconds

    @property
    def rows(self) -> int:
        return count_intervals(self.series, self.site.step_seconds)

    def events(self, neighbours: Mapping[str, Sightings]) -> Iterator[Event]:
        """Each plan comes just before the first forecast that is issued once it is announced."""
        site, told = self.site, 0
        announced = [plan.issued_at for plan in self.plans]
        for event in series_events(self.series, site, site.min_reporting, self.weather):
            if isinstance(event, Interval):
                end = event.start + site.step_seconds
                known = bisect_right(announced, end)
                yield from self.plans[told:known]
                told = known
                seen = (neighbours[name].at(end) for name in site.neighbours)
                yield replace(event, neighbours=tuple(filter(None, seen)))
            else:
                yield event

    def sightings(self) -> Sightings:
        site, step, shares = self.site, self.site.step_seconds, []
        announced = [plan.issued_at for plan in self.plans]
        capacity_kw = site.capacity if site.quantity == "power" else None
        for interval in intervals(self.series, step, capacity_kw, site.min_reporting):
            known = bisect_right(announced, interval.start + step)
            sighting = sight(
                site.id, site, interval, self.plans[known - 1].outages if known else ()
            )
            shares.append(sighting.share if sighting else np.nan)
        return Sightings(site.id, self.first + step, step, np.array(shares))


def read_site_files(
    folder: Path, site: SiteSettings, options: ReadOptions, weather_delay_seconds: int = 0
) -> SiteFiles:
    """The series' notes say how all of the files were read."""
    history, weather_path, outages_path = (
        _find(folder, f"{site.id}{suffix}.csv") for suffix in ("", "_weather", "_outages")
    )
    if history is None:
        raise InputError(
            f"{folder} has no {site.id}.csv or {site.id}.csv.gz for the site {site.id!r}"
        )
    options = replace(options, default_timezone=site.timezone)
    series, notes = _read_series(history, site, options), Notes()
    try:
        intervals(series, site.step_seconds)
    except InputError as error:
        raise InputError(f"{history}: {error}. Set the site's step") from None
    weather = NO_WEATHER
    if weather_path:
        weather = read_weather_files([weather_path], options, weather_delay_seconds, notes)
    plans = read_outage_file(outages_path, site.capacity, options) if outages_path else []
    paths = tuple(filter(None, (history, weather_path, outages_path)))
    series = replace(series, notes=(*series.notes, *notes.lines))
    return SiteFiles(site, series, weather.with_column_of(series), plans, paths)


def _find(folder: Path, name: str) -> Path | None:
    found = [path for path in (folder / name, folder / f"{name}.gz") if path.is_file()]
    if len(found) > 1:
        raise InputError(f"{folder} has both {name} and {name}.gz; remove one of them")
    return found[0] if found else None


def _read_series(path: Path, site: SiteSettings, options: ReadOptions) -> Series:
    options = replace(
        options, quantity=site.quantity, capacity_kw=site.capacity_kw, skip_absent_columns=True
    )
    if site.quantity == "power":
        options = replace(
            options,
            wind_column=options.wind_column or "wind_speed_ms",
            available_column=options.available_column or "available_kw",
            curtailed_column=options.curtailed_column or "curtailed",
            further_columns=(FILED_COLUMN,),
        )
    return read_history([path], options)
