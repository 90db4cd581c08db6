"""What a dead or wrong feed, a new site, a storm and wrong weather cost a farm with weather.

Each FILE needs its runs beside it, as NAME_weather.csv or .csv.gz, and over a year of history.
Two years of hours take about a minute.
"""

from dataclasses import replace

import numpy as np

from benchmarks import day_ahead
from benchmarks.farms import arguments, in_parallel, print_heading, print_row
from benchmarks.scoring import following
from streamcast.engine.events import WeatherRun, on_the_clock, time_known
from streamcast.engine.forecast import Reason
from streamcast.engine.settings import ForecastSettings
from streamcast.engine.site import SiteEngine
from streamcast.ingest.series import intervals
from streamcast.ingest.weather.files import read_weather_files
from streamcast.models.interface import LEVELS
from streamcast.times import DAY, HOUR, format_duration

TRAINED_DAYS, FAULTY_DAYS, CYCLE_DAYS = 365, 3, 12
NEW_DAYS, NEW_EVERY_DAYS = 8, 11
NOTICE = 12 * HOUR
FEED_FAULTS = {"dead": np.nan, "in MW": 1e-3, "at a third": 1 / 3, "doubled": 2}
WEATHER_FAULTS = {"in km/h": 3.6, "of zeros": 0}


class Trial:
    def __init__(self, farm):
        self.series, self.capacity = farm.read(), farm.capacity_kw
        self.step, self.power = self.series.step_seconds, self.series.values / farm.capacity_kw
        step = format_duration(self.step)
        self.site = ForecastSettings(capacity_kw=self.capacity, step=step, horizon="24h")
        path = next(farm.path.parent.glob(f"{farm.name}_weather.csv*"))
        self.runs = list(read_weather_files([path]).runs(self.site, self.series.start))
        self.first = (self.series.start // DAY + TRAINED_DAYS) * DAY
        self.end = int(self.series.starts[-1])
        engine = SiteEngine(self.site)
        self.forecasts(self.series.start, self.first, engine=engine)
        self.trained = engine.state()
        self.sound = self.forecasts(self.first, self.end)

    def forecasts(self, first, last, feed=1, wind=1, engine=None, extra=()):
        """By issue time. On the faulty days, the feed and the wind bear those factors."""
        if engine is None:
            engine = SiteEngine(self.site)
            engine.restore(self.trained)
        factors = np.where(self.is_faulty(self.series.starts), feed, 1)
        series = replace(self.series, values=self.series.values * factors)
        runs = [
            replace(run, wind_ms=tuple(wind * speed for speed in run.wind_ms))
            if self.is_faulty(run.issued_at)
            else run
            for run in self.runs
        ]
        news = [
            (time_known(e, self.step), e)
            for e in (*runs, *intervals(series, self.step, self.capacity), *extra)
        ]
        since = first + 1 if engine.end else first
        news = [event for time, event in sorted(news, key=lambda pair: pair[0]) if time >= since]
        events = on_the_clock(news, range(first + self.step, last + 1, self.step))
        return {each.issued_at: each for each in map(engine.apply, events) if each}

    def is_faulty(self, times):
        return (times > self.first) & ((times - self.first) // DAY % CYCLE_DAYS < FAULTY_DAYS)

    def points(self, forecasts, times):
        """The rows of the intervals that end at the times, and their forecasts."""
        points = np.full((len(times), self.site.grid.leads, 1 + len(LEVELS)), np.nan)
        for point, time in zip(points, times.tolist(), strict=True):
            if len((forecast := forecasts[time]).mean):
                point[:] = np.column_stack([forecast.mean, forecast.quantiles]) / self.capacity
        return (times - self.series.start) // self.step - 1, points

    def fault(self, reason, **factors):
        """On the faulty days: squared errors beside the sound ones, gaps, and the share told of."""
        forecasts, lead = self.forecasts(self.first, self.end, **factors), NOTICE // self.step
        times = np.array([time for time in forecasts if self.is_faulty(time - 1)])
        (rows, ours), (_, sound) = (self.points(each, times) for each in (forecasts, self.sound))
        outcomes = following(self.power, lead + 1)[rows, lead]
        squares = [np.nanmean((each[:, lead, 0] - outcomes) ** 2) for each in (ours, sound)]
        told = np.mean([self.tells(forecasts[time], reason) for time in times.tolist()])
        return np.sqrt(squares[0] / squares[1]), np.isnan(ours[:, lead, 0]).sum(), 100 * told

    def tells(self, forecast, reason):
        return reason in forecast.reasons and (reason is Reason.NO_FEED or not forecast.weather)

    def new_site(self):
        """The pinball loss of each midnight's forecast in a site's first days, and of the old."""
        losses = []
        for first in range(self.first, self.end - (NEW_DAYS + 1) * DAY, NEW_EVERY_DAYS * DAY):
            times = first + DAY * np.arange(NEW_DAYS) + self.step
            times[1:] -= self.step
            new = self.forecasts(first, int(times[-1]), engine=SiteEngine(self.site))
            scores = (
                day_ahead.score(self.power, *self.points(f, times)) for f in (new, self.sound)
            )
            losses.append([each.pinball for each in scores])
        return np.nanmean(losses, axis=0)

    def storm(self):
        """The mean, half a day ahead, of a run that reaches 36 m/s, over one that reaches 13."""
        hours, means = np.arange(30), []
        for peak in (36, 13):
            speeds = tuple(np.minimum(8 + (peak - 8) * hours / 8, peak) + 0.1 * np.sin(hours))
            valid_at = tuple((self.first + HOUR * hours).tolist())
            run = WeatherRun(self.first + 1, valid_at, speeds, self.runs[0].source)
            [forecast] = self.forecasts(self.first, self.first + self.step, extra=[run]).values()
            means.append(forecast.mean[NOTICE // self.step])
        return means[0] / means[1]

    def impossible_means(self):
        masses, count = np.diff(LEVELS, prepend=0, append=1), 0
        for each in self.sound.values():
            bounds = np.pad(each.quantiles, ((0, 0), (1, 1)), constant_values=(0, self.capacity))
            beyond = np.maximum(
                bounds[:, :-1] @ masses - each.mean, each.mean - bounds[:, 1:] @ masses
            )
            count += np.count_nonzero(beyond > 2e-5 * self.capacity)  # Values are rounded.
        return count


def measure(farm):
    trial = Trial(farm)
    faults = {
        f"feed {name}": trial.fault(Reason.NO_FEED, feed=f) for name, f in FEED_FAULTS.items()
    }
    for name, factor in WEATHER_FAULTS.items():
        faults[f"weather {name}"] = trial.fault(Reason.NO_WEATHER, wind=factor)
    suspect = np.mean([Reason.SUSPECT_FEED in each.reasons for each in trial.sound.values()])
    return faults, trial.new_site(), trial.storm(), trial.impossible_means(), 100 * suspect


def main():
    args = arguments(__doc__).parse_args()
    cases = [(farm,) for farm in args.farms]
    faults, *rest = zip(*in_parallel(measure, cases, args.jobs), strict=True)
    print_heading(
        f"for {FAULTY_DAYS} days in {CYCLE_DAYS}", "RMSE at 12 h, over that with sound inputs",
        "forecasts missing", "set aside, % of the time",
    )  # fmt: skip
    for name in faults[0]:
        ratio, missing, told = np.mean([each[name] for each in faults], axis=0).tolist()
        print_row(name, f"{ratio:.3f}", round(missing * len(faults)), told)
    losses, storms, impossible, suspect = map(np.array, rest)
    print_heading("measure", "all farms", "each")
    for name, overall, each in (
        (
            "a new site's pinball loss, over a trained one's",
            np.divide(*losses.sum(axis=0)),
            np.divide(*losses.T),
        ),
        ("the mean at 36 m/s, over that at 13", storms.mean(), storms),
        ("means that their quantiles make impossible", impossible.sum(), impossible),
        ("a sound feed suspected, %", suspect.mean(), suspect),
    ):
        print_row(name, f"{overall:.3f}", " ".join(f"{value:.2f}" for value in each))


if __name__ == "__main__":
    main()
