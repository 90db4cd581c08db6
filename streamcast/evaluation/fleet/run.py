"""Runs each site alone, side by side, and then each portfolio on its members' forecasts."""

import pickle
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import partial
from heapq import merge
from itertools import groupby
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from streamcast.engine.forecast import Forecast
from streamcast.engine.portfolio import PortfolioEngine, PortfolioSite
from streamcast.engine.settings import ForecastSettings
from streamcast.engine.site import SiteEngine
from streamcast.evaluation.backtest import Walk
from streamcast.evaluation.fleet.costs import Track
from streamcast.evaluation.fleet.folder import FILED_COLUMN, Sightings, SiteFiles
from streamcast.evaluation.fleet.results import Period, Result, Scoring
from streamcast.evaluation.workers import Progress, Workers
from streamcast.models.published.recipe import Recipe
from streamcast.settings.config import Settings

_TAPE_BATCH = 50


def count_steps(settings: Settings, files: Mapping[str, SiteFiles]) -> int:
    groups = [[name] for name in files] + [[*p.sites] for p in settings.portfolios]
    return sum(_period([files[name] for name in group], None).rows for group in groups)


def run_fleet(
    settings: Settings,
    files: Mapping[str, SiteFiles],
    out: Path,
    workers: Workers,
    warm_up_seconds: int | None = None,
) -> list[Result]:
    """Scores begin after the warm-up, which is the site's window by default."""

    def scoring(site_id: str, site: ForecastSettings, members: Iterable[str]) -> Scoring:
        own = [files[name] for name in members]
        return Scoring(site_id, site, _period(own, warm_up_seconds), _filed(own), out)

    watched = {name for site in settings.sites for name in site.neighbours}
    sightings = {name: files[name].sightings() for name in watched}
    summed = {name for portfolio in settings.portfolios for name in portfolio.sites}
    with TemporaryDirectory(prefix=".members-", dir=out) as scratch:
        tapes = {name: Path(scratch, str(number)) for number, name in enumerate(summed)}
        sites = [
            partial(
                _run_site,
                files[site.id],
                {name: sightings[name] for name in site.neighbours},
                settings.recipes,
                tapes.get(site.id),
                scoring(site.id, site, [site.id]),
            )
            for site in settings.sites
        ]
        portfolios = [
            partial(
                _run_portfolio,
                portfolio,
                {name: tapes[name] for name in portfolio.members_kw},
                scoring(portfolio.id, portfolio, portfolio.members_kw),
            )
            for portfolio in settings.portfolio_sites()
        ]
        return [*workers.run(sites), *workers.run(portfolios)]


def _run_site(
    files: SiteFiles,
    neighbours: Mapping[str, Sightings],
    recipes: Mapping[str, Recipe],
    tape: Path | None,
    scoring: Scoring,
    progress: Progress,
) -> Result:
    walk = Walk(SiteEngine(files.site, recipes), files.weather)
    forecasts = walk.forecasts(files.events(neighbours))
    return scoring.run(_recording(forecasts, tape) if tape else forecasts, progress, walk)


def _run_portfolio(
    portfolio: PortfolioSite, tapes: Mapping[str, Path], scoring: Scoring, progress: Progress
) -> Result:
    def issue_time(named: tuple[str, Forecast]) -> int:
        return named[1].issued_at

    engine = PortfolioEngine(portfolio)
    members = merge(*(_replaying(name, tape) for name, tape in tapes.items()), key=issue_time)
    forecasts = (engine.apply(time, dict(named)) for time, named in groupby(members, issue_time))
    return scoring.run(forecasts, progress)


# A tape is private to one run, as are the pickles that pass between its processes.
def _recording(forecasts: Iterable[Forecast], tape: Path) -> Iterator[Forecast]:
    with tape.open("wb") as file:
        for forecast in forecasts:
            pickle.dump(forecast, file)
            yield forecast


def _replaying(name: str, tape: Path) -> Iterator[tuple[str, Forecast]]:
    """The file is open only briefly, since a portfolio may have more members than files allowed."""
    place = 0
    while place < tape.stat().st_size:
        with tape.open("rb") as file:
            file.seek(place)
            batch = [pickle.load(file) for _ in range(_TAPE_BATCH) if file.peek(1)]
            place = file.tell()
        yield from ((name, forecast) for forecast in batch)


def _period(sites: Sequence[SiteFiles], warm_up_seconds: int | None) -> Period:
    """All that any of the sites covers. Scores begin once all have warmed up."""
    step, first = sites[0].site.step_seconds, min(files.first for files in sites)
    end = max(files.first + files.rows * step for files in sites)
    score_from = step + max(
        files.first + (files.site.window_seconds if warm_up_seconds is None else warm_up_seconds)
        for files in sites
    )
    return Period(first, (end - first) // step, score_from)


def _filed(sites: Sequence[SiteFiles]) -> Track | None:
    """The sum of what the sites really filed, if all of their files have that."""
    if not all(FILED_COLUMN in files.series.further for files in sites):
        return None
    tracks = [
        Track(series.start, series.step_seconds, series.further[FILED_COLUMN])
        for series in (files.series for files in sites)
    ]
    start, step = tracks[0].start, tracks[0].step_seconds
    starts = start + step * np.arange(float(len(tracks[0].values)))
    return Track(
        start, step, np.sum([track.means(starts, starts + step) for track in tracks], axis=0)
    )
