"""By how much `online` cuts the RMSE of the newest provider's value, by span of leads.

Each FILE needs its providers' runs beside it, as NAME_providers.csv or .csv.gz. The forecasts of
every fifth hour are scored, after 60 days, wherever a provider had a value.
"""

from itertools import pairwise

import numpy as np

from benchmarks.farms import arguments, in_parallel, print_heading, print_row
from streamcast.engine.events import ProviderRun, on_the_clock, time_known
from streamcast.engine.forecast import Reason
from streamcast.engine.settings import ForecastSettings
from streamcast.engine.site import SiteEngine
from streamcast.ingest.files import read_provider_files
from streamcast.ingest.series import intervals
from streamcast.models.power.members import OnlineDesign
from streamcast.models.weather.inputs import WeatherDesign
from streamcast.times import DAY, HOUR, format_duration

SPAN_HOURS = (0, 1, 4, 12, 48, 96, 168)
NO_BANDS = WeatherDesign(band_hours=(1e-3, 1e-3, 1e-3))


def measure(farm, has_bands):
    """For each span, the cut, the RMSE and the share in the 80% band; then the share suspected."""
    series, capacity = farm.read(), farm.capacity_kw
    path, step = next(farm.path.parent.glob(f"{farm.name}_providers.csv*")), series.step_seconds
    runs = read_provider_files([path], capacity)
    hours = min(round(max(run.start[-1] - run.issued_at for run in runs) / HOUR), SPAN_HOURS[-1])
    site = ForecastSettings(capacity_kw=capacity, step=format_duration(step), horizon=f"{hours}h")
    engine = SiteEngine(
        site, design=OnlineDesign() if has_bands else OnlineDesign(weather=NO_BANDS)
    )
    news = sorted([*runs, *intervals(series, step, capacity)], key=lambda e: time_known(e, step))
    actual = np.r_[series.values, np.full(16 * DAY // step, np.nan)]
    ends = series.starts[60 * DAY // step :]
    scored = set(ends[ends % DAY % (5 * HOUR) == 0].tolist())
    newest, rows, suspected = np.full(len(actual), np.nan), [], []
    for event in on_the_clock(news, range(series.start + step, int(series.starts[-1]), step)):
        forecast = engine.apply(event)
        suspected += [Reason.SUSPECT_FEED in forecast.reasons] if forecast else []
        if isinstance(event, ProviderRun):
            places, given = (np.array(event.start) - series.start) // step, np.array(event.power_kw)
            known = (places >= 0) & ~np.isnan(given)
            newest[places[known]] = given[known]
        elif forecast and len(forecast.mean) and forecast.issued_at in scored:
            places = (forecast.edges[:-1] - series.start) // step
            rows.append(
                [actual[places], newest[places], forecast.mean, *forecast.quantiles.T[[1, 5]]]
            )
    table, leads = np.array(rows).transpose(1, 0, 2) / capacity, site.grid.edges[:-1] / HOUR
    cells = []
    for first, last in pairwise(SPAN_HOURS):
        chosen = np.isfinite(table[0] + table[1]) & (leads >= first) & (leads < last)
        if chosen.any():
            actual, theirs, ours, low, high = table[:, chosen]
            rmse, their_rmse = (np.sqrt(np.mean((each - actual) ** 2)) for each in (ours, theirs))
            cells.append((1 - rmse / their_rmse, rmse, np.mean((low <= actual) & (actual <= high))))
    return (*100 * np.array(cells).T, 100 * np.mean(suspected))


def main():
    parser = arguments(__doc__)
    parser.add_argument("--no-bands", action="store_true", help="do not decompose the runs")
    args = parser.parse_args()
    results = list(
        in_parallel(measure, [(farm, not args.no_bands) for farm in args.farms], args.jobs)
    )
    spans = [f"{first} to {last} h" for first, last in pairwise(SPAN_HOURS)]
    for row, title in enumerate(("cut in RMSE, %", "RMSE, % of capacity", "in the 80% band, %")):
        print_heading(title, *spans)
        for farm, result in zip(args.farms, results, strict=True):
            print_row(farm.name, *result[row].tolist())
    print_heading("series", "feed suspected, % of the time")
    for farm, result in zip(args.farms, results, strict=True):
        print_row(farm.name, result[-1])


if __name__ == "__main__":
    main()
