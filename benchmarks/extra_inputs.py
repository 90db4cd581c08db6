"""What each optional input adds to `online`.

Each file gets the trials that its columns allow. A file may have a row for each turbine.
A year of one farm with every column takes about ten minutes of one core.
"""

from collections import defaultdict
from dataclasses import replace

from benchmarks import peers
from benchmarks.farms import (
    WEATHER_COLUMN,
    WIND_COLUMN,
    arguments,
    in_parallel,
    print_heading,
    print_row,
)
from benchmarks.scoring import Judge
from streamcast.errors import InputError
from streamcast.evaluation.summary import summarise
from streamcast.ingest.series import Series
from streamcast.times import HOUR, MINUTE


def read_with(farm, **column):
    try:
        return farm.read(**column)
    except InputError:
        return None


def scores(farm, series):
    backtest = farm.backtest(series)
    judge = Judge.of(series, farm.capacity_kw, backtest.mean.shape[1])
    skill = judge.rmse_skill(backtest.mean / farm.capacity_kw)
    return skill.mean(), skill[0], judge.worst_calibration(backtest.quantiles / farm.capacity_kw)


def each_input(farm):
    plain = farm.read()
    trials = {
        "power alone": replace(plain, turbines=None),
        "each turbine": None if plain.turbines is None else plain,
        "measured wind": read_with(farm, wind_column=WIND_COLUMN),
        "weather": read_with(farm, weather_column=WEATHER_COLUMN),
    }
    for name, series in trials.items():
        if series:
            skill, first_skill, calibration = scores(farm, series)
            yield "RMSE skill, %", name, skill
            yield "RMSE skill at the first step, %", name, first_skill
            yield "worst calibration, points", name, calibration
    if series := trials["weather"]:
        leads = 4 * HOUR // series.step_seconds
        judge = Judge.of(series, farm.capacity_kw, leads)
        skill = judge.rmse_skill(peers.lightgbm(judge.power, series, leads)).mean()
        yield "RMSE skill, %", "LightGBM with weather", skill


def half_hours(farm):
    series, table = replace(farm.read(), turbines=None), "first step of 30 min, RMSE skill, %"
    if series.step_seconds < 30 * MINUTE:
        fine = farm.backtest(series, step="30min")
        means_only = Series(int(fine.issued_at[0]) - 30 * MINUTE, 30 * MINUTE, fine.values)
        first = summarise(fine)["leads"][0]
        yield table, "from half-hour means", 100 * farm.backtest(means_only).errors.skill[0]
        yield table, "with the finer readings", first["skill_percent"]
        yield table, "the same, against the last reading", first["skill_over_last_reading_percent"]


def measure(trial, farm):
    return [(table, row, farm.name, value) for table, row, value in trial(farm)]


def main():
    args = arguments(__doc__).parse_args()
    trials = (each_input, half_hours)
    cases = [(trial, farm) for trial in trials for farm in args.farms]
    tables = defaultdict(lambda: defaultdict(dict))
    for results in in_parallel(measure, cases, args.jobs):
        for table, row, farm, value in results:
            tables[table][row][farm] = value
    for table, rows in tables.items():
        farms = [f.name for f in args.farms if any(f.name in cells for cells in rows.values())]
        print_heading(table, *farms)
        for row, cells in rows.items():
            print_row(row, *(cells.get(farm, "") for farm in farms))


if __name__ == "__main__":
    main()
