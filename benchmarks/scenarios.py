"""Scenarios against what happened, and against the quantiles that were published.

    python -m benchmarks.scenarios FILE:CAPACITY_KW ...

Each FILE has its weather beside it, as NAME_weather.csv.gz, like a zone of GEFCom2014. Every
midnight after the first 60 days, 200 scenarios are drawn for the coming day.
"""

import numpy as np

from benchmarks.farms import arguments, in_parallel, print_heading, print_row, timed
from streamcast.engine.distribution import P10, P90
from streamcast.engine.scenarios import scenarios
from streamcast.engine.settings import ForecastSettings
from streamcast.engine.site import SiteEngine
from streamcast.evaluation.runner import Farm, run
from streamcast.ingest.weather.files import read_weather_files
from streamcast.times import DAY

COUNT, WARM_UP_DAYS = 200, 60


def measure(farm):
    site = ForecastSettings(capacity_kw=farm.capacity_kw, step="1h", horizon="24h")
    weather = read_weather_files([farm.path.with_name(f"{farm.name}_weather.csv.gz")])
    past = Farm(farm.read(), site, weather=weather)
    forecasts, seconds = timed(list, run(SiteEngine(site), past.news(), past.issue_times))
    metered = {o.start: o.value for f in forecasts for o in f.outcomes if o.is_sound}
    days = [
        forecast
        for forecast in forecasts[24 * WARM_UP_DAYS :]
        if forecast.issued_at % DAY == 0 and len(forecast.mean)
        if all(start in metered for start in forecast.edges[:-1].tolist())
    ]
    real = np.array([[metered[start] for start in day.edges[:-1].tolist()] for day in days])
    paths, drawing = timed(np.fromiter, _drawn(days, site), (float, (COUNT, 24)))
    low, high = np.quantile(paths.sum(axis=2), [0.1, 0.9], axis=1)
    published = np.array([day.quantiles for day in days])
    bands = np.diff(np.quantile(paths, [0.1, 0.9], axis=1), axis=0)
    return (
        100 * np.mean((low <= real.sum(axis=1)) & (real.sum(axis=1) <= high)),
        np.abs(np.diff(paths)).mean() / np.abs(np.diff(real)).mean(),
        np.diff(paths).std() / np.diff(real).std(),
        bands.mean() / (published[..., P90] - published[..., P10]).mean(),
        drawing / len(days) / (seconds / len(forecasts)),
    )


def _drawn(days, site):
    return (scenarios(day, site.capacity, COUNT) for day in days)


if __name__ == "__main__":
    parser = arguments(__doc__)
    args = parser.parse_args()
    if args.farms is parser.get_default("farms"):
        parser.error("give at least one farm that has weather")
    print_heading(
        "farm",
        "days' energy in the 80% band, %",
        "mean hourly change, over the real",
        "its standard deviation, over the real",
        "80% band, over the published",
        "time, over a forecast's",
    )
    rows = list(in_parallel(measure, [(farm,) for farm in args.farms], args.jobs))
    for farm, row in zip(args.farms, rows, strict=True):
        print_row(farm.name, *row)
    print_row("mean", *np.mean(rows, axis=0))
