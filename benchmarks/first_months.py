"""A new installation: `online` and the new reference, started at each quarter and run for 90 days.

Each start takes about ten seconds of one core.
"""

from benchmarks.farms import arguments, days_of, in_parallel, print_heading, print_row
from benchmarks.scoring import Judge
from streamcast.times import DAY

QUARTER_DAYS, RUN_DAYS = 91, 90


def measure(farm, first_day):
    """The RMSE skills of both, and the worst calibration of `online`."""
    series = days_of(farm.read(), first_day, RUN_DAYS)
    online, reference = (farm.backtest(series, model=name) for name in ("online", "new-reference"))
    judge = Judge.of(series, farm.capacity_kw, online.mean.shape[1])
    skills = (judge.rmse_skill(run.mean / farm.capacity_kw).mean() for run in (online, reference))
    return *skills, judge.worst_calibration(online.quantiles / farm.capacity_kw)


def first_days(farm):
    series = farm.read()
    days = len(series.values) * series.step_seconds // DAY
    return range(0, max(1, days - RUN_DAYS // 2), QUARTER_DAYS)


def main():
    args = arguments(__doc__).parse_args()
    cases = [(farm, day) for farm in args.farms for day in first_days(farm)]
    print_heading("series", "first day", "`online`", "new reference", "lead", "calibration")
    for (farm, day), scores in zip(cases, in_parallel(measure, cases, args.jobs), strict=True):
        ours, theirs, calibration = scores
        print_row(farm.name, day, ours, theirs, ours - theirs, calibration)


if __name__ == "__main__":
    main()
