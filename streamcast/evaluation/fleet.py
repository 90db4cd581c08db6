"""Backtests all that a settings file holds, from a folder of files into a folder of results.

Each site runs alone, side by side with the others, and then each portfolio on its sites' forecasts.
Where workers share no disk, each group of tied sites is sent to one, which does the same.
"""

import pickle
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from heapq import merge
from io import BytesIO, StringIO
from itertools import groupby
from operator import attrgetter
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple, Self, TextIO
from zipfile import ZIP_DEFLATED, ZipFile

import numpy as np
from scipy.cluster.hierarchy import DisjointSet

from streamcast.arrays import Array
from streamcast.engine.events import Interval, News, Outage, OutagePlan, PriceList, Sighting
from streamcast.engine.forecast import Forecast
from streamcast.engine.neighbours import is_fresh, sight
from streamcast.engine.portfolio import PortfolioEngine, PortfolioSite
from streamcast.engine.schedules.export import write_blocks, write_upload
from streamcast.engine.schedules.settlement import Track
from streamcast.engine.settings import ForecastSettings
from streamcast.errors import InputError
from streamcast.evaluation.backtest import ForecastWriter, Listener, backtest_farm
from streamcast.evaluation.runner import Backlog, Farm
from streamcast.evaluation.schedules import Accounts, filed_track, total_track
from streamcast.evaluation.scoring import Backtest, Scorer
from streamcast.evaluation.summary import Result
from streamcast.evaluation.workers import Progress, Workers
from streamcast.ingest.files import (
    Notes,
    ReadOptions,
    read_history,
    read_outage_file,
    read_price_files,
    read_provider_files,
)
from streamcast.ingest.series import FILED_COLUMN
from streamcast.ingest.weather.archive import NO_WEATHER
from streamcast.ingest.weather.files import read_weather_files
from streamcast.models.published.recipe import Recipe
from streamcast.settings.config import Settings

_SUFFIXES = ("", "_weather", "_outages", "_providers", "_prices")
_SPOOL_BATCH = 50


class FleetSite(ForecastSettings):
    """What a backtest needs of a site's settings. That leaves out every secret."""

    id: str
    min_reporting: float
    stops_with: tuple[str, str | None] | None = None
    """The id and the zone of the portfolio whose prices it takes, if it has none of its own."""


@dataclass(frozen=True)
class Fleet:
    folder: Path
    sites: tuple[FleetSite, ...]
    portfolios: tuple[PortfolioSite, ...]
    recipes: Mapping[str, Recipe]
    options: ReadOptions = field(default_factory=ReadOptions)
    weather_delay_seconds: int | None = None
    weather_known_ahead_seconds: int | None = None
    feed_delay_seconds: int = 0
    warm_up_seconds: int | None = None
    """By default, each site's window."""

    @classmethod
    def of(
        cls, folder: Path, settings: Settings, min_reporting: float | None, **flags: Any
    ) -> Self:
        """A `min_reporting` goes before each site's own."""
        keys = set(FleetSite.model_fields)
        given = {"min_reporting": min_reporting} if min_reporting else {}
        portfolios = settings.portfolio_sites()
        stopping = [each for each in portfolios if each.stop_price is not None]
        pools = {name: (each.id, each.timezone) for each in stopping[::-1] for name in each.members}
        sites = tuple(
            FleetSite.model_validate(
                site.model_dump(include=keys) | given | {"stops_with": pools.get(site.id)}
            )
            for site in settings.sites
        )
        return cls(folder, sites, portfolios, settings.recipes, **flags)

    @property
    def ids(self) -> list[str]:
        return [each.id for each in self.sites] + [each.id for each in self.portfolios]

    @property
    def input_paths(self) -> list[Path]:
        found = (self._find(name + suffix) for name in self.ids for suffix in _SUFFIXES)
        return [path for path in found if path]

    @property
    def result_names(self) -> list[str]:
        sites: list[FleetSite | PortfolioSite] = [*self.sites, *self.portfolios]
        stems = (f"{site.id}.{schedule.id}" for site in sites for schedule in site.schedules)
        schedules = (stem + suffix for stem in stems for suffix in (".csv", ".upload.csv"))
        return [*(f"{name}.csv" for name in self.ids), *schedules]

    def groups(self) -> Iterator["Fleet"]:
        """The smallest fleets that keep neighbours, and the sites of a portfolio, together."""
        tied = DisjointSet(self.ids)
        ties = [(site.id, site.neighbours) for site in self.sites]
        for name, others in [*ties, *((p.id, tuple(p.members_kw)) for p in self.portfolios)]:
            for other in others:
                tied.merge(name, other)
        for names in tied.subsets():
            sites = tuple(site for site in self.sites if site.id in names)
            portfolios = tuple(each for each in self.portfolios if each.id in names)
            yield replace(self, sites=sites, portfolios=portfolios)

    def read(self, site: FleetSite) -> Farm:
        """The series' notes say how all of the files were read."""
        history, weather_path, outages, providers, _ = (self._find(site.id + s) for s in _SUFFIXES)
        if history is None:
            raise InputError(
                f"{self.folder} has no {site.id}.csv or {site.id}.csv.gz for the site {site.id!r}"
            )
        if site.quantity != "power" and (of_power := providers or outages):
            raise InputError(f"{of_power} is about power, but {site.id!r} forecasts wind speed")
        options, notes = replace(self.options, default_timezone=site.timezone), Notes()
        series = read_history([history], _history_options(site, options))
        weather = NO_WEATHER
        if weather_path:
            weather = read_weather_files([weather_path], options, self.weather_delay_seconds, notes)
        runs = read_provider_files([providers], site.capacity, options, notes) if providers else ()
        plans = read_outage_file(outages, site.capacity, options, notes) if outages else ()
        prices = self.read_prices(site, notes)
        farm = Farm(
            replace(series, notes=(*series.notes, *notes.lines)),
            site,
            self.recipes,
            site.id,
            site.min_reporting,
            weather.known_ahead(self.weather_known_ahead_seconds),
            runs,
            prices,
            plans,
            self.feed_delay_seconds,
        )
        try:
            farm.check()
        except InputError as error:
            raise InputError(f"the site {site.id!r}: {error}") from None
        return farm

    def read_prices(self, site: FleetSite | PortfolioSite, notes: Notes) -> Sequence[PriceList]:
        path, zone = self._find(f"{site.id}_prices"), site.timezone
        if not path and isinstance(site, FleetSite) and site.stops_with:
            portfolio, zone = site.stops_with
            path = self._find(f"{portfolio}_prices")
        options = replace(self.options, default_timezone=zone)
        return read_price_files([path], options, notes) if path else ()

    def _find(self, stem: str) -> Path | None:
        paths = (self.folder / f"{stem}.csv", self.folder / f"{stem}.csv.gz")
        found = [path for path in paths if path.is_file()]
        if len(found) > 1:
            raise InputError(f"{self.folder} has both {stem}.csv and {stem}.csv.gz; remove one")
        return found[0] if found else None


def _history_options(site: FleetSite, options: ReadOptions) -> ReadOptions:
    options = replace(
        options, quantity=site.quantity, capacity_kw=site.capacity_kw, skip_absent_columns=True
    )
    if site.quantity != "power":
        return options
    return replace(
        options,
        wind_column=options.wind_column or "wind_speed_ms",
        further_columns=(FILED_COLUMN,),
    )


class Sightings(NamedTuple):
    """All that a site's neighbours could have seen of it."""

    site: str
    ends: range
    shares: Array
    """For each interval; NaN where it is not sighted."""

    @classmethod
    def of(cls, farm: Farm) -> "Sightings":
        shares, plan = [], OutagePlan(0)
        for event in replace(farm, weather=NO_WEATHER, feed_delay_seconds=0).news():
            if isinstance(event, OutagePlan):
                plan = event
            elif isinstance(event, Interval):
                sighting = sight(farm.name, farm.settings, event, plan.outages)
                shares.append(sighting.share if sighting else np.nan)
        return cls(farm.name, farm.issue_times, np.array(shares))

    def at(self, time: int) -> Sighting | None:
        row = min((time - self.ends.start) // self.ends.step, len(self.shares) - 1)
        if row < 0 or np.isnan(self.shares[row]):
            return None
        sighting = Sighting(self.site, self.ends[row], float(self.shares[row]))
        return sighting if is_fresh(sighting, time) else None


class Survey(NamedTuple):
    """What a first reading of a site's or a portfolio's files found."""

    issue_times: range
    score_from: int
    notes: Sequence[str]
    sightings: Sightings | None = None
    """Only if the site is a neighbour."""
    filed: Track | None = None
    outages: Sequence[OutagePlan] = ()
    """These two only if the site is in a portfolio."""


def survey_fleet(fleet: Fleet, workers: Workers) -> dict[str, Survey]:
    """Reads every file, so that a mistake in the last one does not end a run of hours."""
    if not workers.shares_disk:
        groups = workers.run(partial(_survey_sent, _Parcel.of(group)) for group in fleet.groups())
        return {name: survey for group in groups for name, survey in group.items()}
    watched = {name for site in fleet.sites for name in site.neighbours}
    summed = {name for portfolio in fleet.portfolios for name in portfolio.members_kw}
    bare = replace(fleet, sites=(), portfolios=())  # which is quick to pickle for each task
    found = workers.run(
        partial(_survey_site, bare, site, site.id in watched, site.id in summed)
        for site in fleet.sites
    )
    surveys = {site.id: survey for site, survey in zip(fleet.sites, found, strict=True)}
    for portfolio in fleet.portfolios:
        members, notes = [surveys[name] for name in portfolio.members_kw], Notes()
        fleet.read_prices(portfolio, notes)
        # It covers all that any of its sites does, and is scored once all have warmed up.
        first = min(member.issue_times[0] for member in members)
        last = max(member.issue_times[-1] for member in members)
        surveys[portfolio.id] = Survey(
            range(first, last + 1, portfolio.step_seconds),
            max(member.score_from for member in members),
            notes.lines,
            filed=total_track([member.filed for member in members]),
        )
    return surveys


def _survey_site(
    fleet: Fleet, site: FleetSite, is_watched: bool, is_summed: bool, _: Progress
) -> Survey:
    farm, warm_up = fleet.read(site), fleet.warm_up_seconds
    return Survey(
        farm.issue_times,
        farm.issue_times[0] + (site.window_seconds if warm_up is None else warm_up),
        farm.series.notes,
        Sightings.of(farm) if is_watched else None,
        filed_track(farm.series) if is_summed else None,
        farm.outages if is_summed else (),
    )


def run_fleet(
    fleet: Fleet, surveys: Mapping[str, Survey], out: Path, workers: Workers
) -> list[Result]:
    """Writes `fleet.result_names` into `out`."""
    if not workers.shares_disk:
        return _run_elsewhere(fleet, out, workers)
    summed = {name for portfolio in fleet.portfolios for name in portfolio.members_kw}
    bare = replace(fleet, sites=(), portfolios=())  # which is quick to pickle for each task
    with TemporaryDirectory(dir=out) as scratch:
        spools = {name: Path(scratch, str(number)) for number, name in enumerate(summed)}
        sites = workers.run(
            partial(
                _run_site,
                bare,
                site,
                surveys[site.id].score_from,
                [seen for name in site.neighbours if (seen := surveys[name].sightings)],
                spools.get(site.id),
                out,
            )
            for site in fleet.sites
        )
        return sites + workers.run(
            partial(
                _run_portfolio,
                bare,
                portfolio,
                surveys[portfolio.id],
                {name: spools[name] for name in portfolio.members_kw},
                {name: surveys[name].outages for name in portfolio.members_kw},
                out,
            )
            for portfolio in fleet.portfolios
        )


def _run_site(
    fleet: Fleet,
    site: FleetSite,
    score_from: int,
    neighbours: Sequence[Sightings],
    spool: Path | None,
    out: Path,
    progress: Progress,
) -> Result:
    farm = fleet.read(site)
    news = _with_sightings(farm.news(), neighbours, site.step_seconds) if neighbours else None
    with ExitStack() as files:
        file = files.enter_context(_create(out / f"{site.id}.csv"))
        listeners: list[Listener] = [_forecast_writer(file, site, score_from)]
        if spool:
            # It is private to one run, as are the pickles that pass between its processes.
            listeners.append(partial(pickle.dump, file=files.enter_context(spool.open("wb"))))
        backtest = backtest_farm(
            farm, score_from, keep="nothing", progress=progress, listeners=listeners, news=news
        )
    return _result(site, backtest, Accounts(backtest, farm.prices, filed_track(farm.series)), out)


def _with_sightings(
    news: Iterable[News], neighbours: Sequence[Sightings], step_seconds: int
) -> Iterator[News]:
    for event in news:
        if isinstance(event, Interval):
            seen = (neighbour.at(event.start + step_seconds) for neighbour in neighbours)
            yield replace(event, neighbours=tuple(filter(None, seen)))
        else:
            yield event


def _run_portfolio(
    fleet: Fleet,
    portfolio: PortfolioSite,
    survey: Survey,
    spools: Mapping[str, Path],
    outages: Mapping[str, Sequence[OutagePlan]],
    out: Path,
    progress: Progress,
) -> Result:
    def issue_time(named: tuple[str, Forecast]) -> int:
        return named[1].issued_at

    engine, times = PortfolioEngine(portfolio), survey.issue_times
    prices = fleet.read_prices(portfolio, Notes())
    scorer = Scorer(
        portfolio.id, portfolio, times, survey.score_from, "nothing", fleet.feed_delay_seconds
    )
    coming_prices = Backlog(times.step, prices)
    coming_plans = {name: Backlog(times.step, own) for name, own in outages.items() if own}
    plans: dict[str, Sequence[Outage]] = {}
    metered = {name: np.full(len(times), np.nan) for name in spools}
    members = merge(*(_read_spool(name, path) for name, path in spools.items()), key=issue_time)
    with _create(out / f"{portfolio.id}.csv") as file:
        write = _forecast_writer(file, portfolio, survey.score_from)
        for issued_at, named in groupby(members, issue_time):
            forecasts = dict(named)
            for name, own in forecasts.items():
                for outcome in filter(attrgetter("is_metered"), own.outcomes):
                    metered[name][times.index(outcome.start + times.step)] = outcome.value
            rows = [price for each in coming_prices.release(issued_at) for price in each.prices]
            for name, coming in coming_plans.items():
                for plan in coming.release(issued_at):
                    plans[name] = plan.outages
            forecast = engine.apply(issued_at, forecasts, rows, plans)
            scorer.add(forecast)
            if issued_at in times:
                write(forecast)
                progress(1)
    backtest = scorer.finish()
    outputs = {
        name: Track.regular(times[0] - times.step, times.step, kw) for name, kw in metered.items()
    }
    return _result(portfolio, backtest, Accounts(backtest, prices, survey.filed, outputs), out)


def _read_spool(name: str, spool: Path) -> Iterator[tuple[str, Forecast]]:
    """The file is open only briefly, since a portfolio may have more sites than files allowed."""
    place = 0
    while place < spool.stat().st_size:
        with spool.open("rb") as file:
            file.seek(place)
            batch = [pickle.load(file) for _ in range(_SPOOL_BATCH) if file.peek(1)]
            place = file.tell()
        yield from ((name, forecast) for forecast in batch)


def _create(path: Path) -> TextIO:
    return path.open("w", encoding="utf-8", newline="")


def _forecast_writer(file: TextIO, site: ForecastSettings, score_from: int) -> ForecastWriter:
    return ForecastWriter(file, site, "warm_up", lambda issued_at: int(issued_at < score_from))


def _result(
    site: FleetSite | PortfolioSite, backtest: Backtest, accounts: Accounts, out: Path
) -> Result:
    for schedule in site.schedules:
        blocks, text = backtest.blocks[schedule.id], StringIO()
        write_blocks(blocks, text, accounts.earned(schedule.id), site.members)
        marks = ["warm_up", *(int(block.issued_at < backtest.score_from) for block in blocks)]
        with _create(out / f"{site.id}.{schedule.id}.csv") as file:
            lines = zip(text.getvalue().splitlines(), marks, strict=True)
            file.writelines(f"{line},{mark}\n" for line, mark in lines)
        with _create(out / f"{site.id}.{schedule.id}.upload.csv") as file:
            write_upload(accounts.last_upload(schedule), file)
    return Result.of(site.id, backtest, accounts.results())


class _Parcel(NamedTuple):
    """A fleet with its files, for a worker that cannot reach the folder."""

    fleet: Fleet
    files: dict[str, bytes]

    @classmethod
    def of(cls, fleet: Fleet) -> "_Parcel":
        return cls(fleet, {path.name: path.read_bytes() for path in fleet.input_paths})

    @contextmanager
    def unpacked(self) -> Iterator[Fleet]:
        with TemporaryDirectory(prefix="streamcast-") as folder:
            for name, content in self.files.items():
                Path(folder, name).write_bytes(content)
            try:
                yield replace(self.fleet, folder=Path(folder))
            except InputError as error:
                raise InputError(self.as_at_home(str(error), folder)) from None

    def as_at_home(self, text: str, folder: str | Path) -> str:
        return text.replace(str(folder), str(self.fleet.folder))


def _survey_sent(parcel: _Parcel, _: Progress) -> dict[str, Survey]:
    """Without the arrays, which the group's run reads again."""
    with parcel.unpacked() as fleet:
        return {
            name: Survey(times, score_from, [parcel.as_at_home(n, fleet.folder) for n in notes])
            for name, (times, score_from, notes, *_) in survey_fleet(fleet, Workers()).items()
        }


def _run_sent(parcel: _Parcel, progress: Progress) -> tuple[list[Result], bytes]:
    """The results, and their files as a zip."""
    here, packed = Workers(1, progress), BytesIO()
    with parcel.unpacked() as fleet, TemporaryDirectory(prefix="streamcast-") as out:
        results = run_fleet(fleet, survey_fleet(fleet, here), Path(out), here)
        with ZipFile(packed, "w", ZIP_DEFLATED, compresslevel=1) as archive:
            for name in fleet.result_names:
                archive.write(Path(out, name), name)
    return results, packed.getvalue()


def _run_elsewhere(fleet: Fleet, out: Path, workers: Workers) -> list[Result]:
    by_id: dict[str, Result] = {}
    tasks = (partial(_run_sent, _Parcel.of(group)) for group in fleet.groups())
    for _, (results, packed) in workers.as_completed(tasks):
        by_id |= {result.id: result for result in results}
        with ZipFile(BytesIO(packed)) as archive:
            archive.extractall(out)
    return [by_id[name] for name in fleet.ids]
