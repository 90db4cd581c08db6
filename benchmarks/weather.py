"""Day-ahead accuracy with weather: beside LightGBM, by ablation, by source, and when it fails.

Each FILE needs its runs beside it, as NAME_weather.csv or .csv.gz. The forecast of each midnight
is scored over the whole horizon. Two years of hours take about 20 s for each row of a table.
"""

from dataclasses import replace
from datetime import UTC, datetime
from functools import partial

import numpy as np

from benchmarks import day_ahead
from benchmarks.farms import arguments, in_parallel, print_heading, print_row, timed
from streamcast.engine.settings import ForecastSettings
from streamcast.ingest.weather.archive import WeatherArchive
from streamcast.ingest.weather.files import read_weather_files
from streamcast.models.power.members import OnlineDesign
from streamcast.models.weather.inputs import WeatherDesign
from streamcast.times import DAY, format_duration, parse_duration
from tests.support.engines import run_backtest

FAULT_DAYS = 60
ABLATIONS = {
    "no hidden nodes": WeatherDesign(nodes=0),
    "no decomposition": WeatherDesign(left_out=("components",)),
    "no direction": WeatherDesign(left_out=("direction", "axis", "veer")),
}


class Trial:
    """One farm with the runs of some farms. Each public method gives the scores of one row."""

    def __init__(self, farm, others, args):
        self.series, self.capacity_kw = farm.read(), farm.capacity_kw
        step = format_duration(self.series.step_seconds)
        self.site = ForecastSettings(capacity_kw=farm.capacity_kw, step=step, horizon=args.horizon)
        paths = [next(f.path.parent.glob(f"{f.name}_weather.csv*")) for f in (farm, *others)]
        self.runs = list(self._read_runs(paths))
        self.own = next(self._read_runs(paths[:1])).source
        self.first = args.first or self.series.start + 30 * DAY
        self.end, self.delay = int(self.series.starts[-1]), args.feed_delay

    def _read_runs(self, paths):
        """Undated weather is taken as known one horizon ahead, which flatters long leads."""
        archive = read_weather_files(paths).known_ahead(self.site.horizon_seconds)
        return archive.runs(self.site, self.series.start)

    def online(self, design=None):
        return self._backtest(self.runs, OnlineDesign(weather=design or WeatherDesign()))

    def lightgbm(self):
        power, rows = self.series.values / self.capacity_kw, self._rows()
        points = day_ahead.lightgbm(power, self.series, self.runs, rows, self.site.grid.leads)
        return day_ahead.score(power, rows, points)

    def some_sources(self, names):
        return self._backtest([run for run in self.runs if run.source in names])

    def fault(self, kind):
        """From the first scored day on."""
        self.end = self.first + FAULT_DAYS * DAY
        rows = (self.end + self.site.horizon_seconds - self.series.start) // self.site.step_seconds
        self.series = replace(self.series, values=self.series.values[:rows])
        sound = [run for run in self.runs if run.issued_at < self.first]
        later = FAULTS[kind](self.runs[len(sound) :], self.own)
        return self._backtest(sound + sorted(later, key=lambda run: run.issued_at))

    def _backtest(self, runs, design=None):
        weather, rows = WeatherArchive(tuple(runs)), self._rows()
        run = run_backtest(
            self.series,
            self.site,
            design=design or OnlineDesign(),
            weather=weather,
            feed_delay_seconds=self.delay,
        )
        points = np.dstack([run.mean[rows], run.quantiles[rows]]) / self.capacity_kw
        return day_ahead.score(self.series.values / self.capacity_kw, rows, points)

    def _rows(self):
        rows = day_ahead.midnights(self.series)
        issued_at = self.series.starts[rows] + self.series.step_seconds
        return rows[(issued_at >= self.first) & (issued_at < self.end)]


def as_noise(runs, own):
    rng = np.random.default_rng(0)
    return [
        replace(run, wind_ms=tuple(rng.uniform(0, 20, len(run.wind_ms))))
        if run.source == own
        else run
        for run in runs
    ]


def of_other_days(runs, own):
    def moved(run):
        valid_at = tuple(time - 2 * FAULT_DAYS * DAY for time in run.valid_at)
        return replace(run, issued_at=run.issued_at - 2 * FAULT_DAYS * DAY, valid_at=valid_at)

    wrong = [moved(run) for run in runs if run.source == own]
    wrong = [run for run in wrong if run.issued_at >= runs[0].issued_at]
    return wrong + [run for run in runs if run.source != own]


FAULTS = {
    "no fault": lambda runs, own: runs,
    "the farm's first source is gone": lambda runs, own: [r for r in runs if r.source != own],
    "it is noise": as_noise,
    "it is that of other days": of_other_days,
    "all are gone": lambda runs, own: [],
}


def rows_of(table, args):
    if table == "peers":
        return {"online": Trial.online, "LightGBM": Trial.lightgbm}
    if table == "online":
        return {"online": Trial.online}
    if table == "lightgbm":
        return {"LightGBM": Trial.lightgbm}
    if table == "ablation":
        return {name: partial(Trial.online, design=design) for name, design in ABLATIONS.items()}
    if table == "faults":
        return {name: partial(Trial.fault, kind=name) for name in FAULTS}
    names = list(dict.fromkeys(run.source for run in Trial(args.farms[0], [], args).runs))
    choices = [[name] for name in names] + [names[:count] for count in range(2, len(names) + 1)]
    return {", ".join(chosen): partial(Trial.some_sources, names=chosen) for chosen in choices}


def measure(row, farm, args):
    others = [other for other in args.farms if other != farm and args.all_sources]
    scores, seconds = timed(row, Trial(farm, others, args))
    return (*scores, seconds)


def main():
    parser = arguments(__doc__)
    tables = ("peers", "online", "lightgbm", "ablation", "sources", "faults")
    parser.add_argument("--table", choices=tables, default="peers")
    parser.add_argument("--horizon", default="24h")
    parser.add_argument("--feed-delay", type=parse_duration, default=0, help="such as 31d")
    parser.add_argument("--all-sources", action="store_true", help="give each farm all runs")
    parser.add_argument(
        "--from",
        dest="first",
        type=lambda day: int(datetime.fromisoformat(day).replace(tzinfo=UTC).timestamp()),
        help="the first day to score (default: after 30 days)",
    )
    args = parser.parse_args()
    print_heading(
        "mean of the farms", "pinball", "RMSE", "worst quantile, points", "in the 80% band, %",
        "processor seconds", "pinball / RMSE of each",
    )  # fmt: skip
    for name, row in rows_of(args.table, args).items():
        cases = [(row, farm, args) for farm in args.farms]
        results = np.array(list(in_parallel(measure, cases, args.jobs)))
        pinball, rmse, *rest = results.mean(axis=0).tolist()
        each = " ".join(f"{pinball:.4f}/{rmse:.4f}" for pinball, rmse, *_ in results)
        print_row(name, f"{pinball:.4f}", f"{rmse:.4f}", *rest, each)


if __name__ == "__main__":
    main()
