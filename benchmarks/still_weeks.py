"""The worst calibration of `online`, in points, in the month after three odd weeks.

They are put in after the first 90 days, so that every row scores the same month.
Each farm takes about a minute of one core.
"""

from dataclasses import replace

import numpy as np

from benchmarks.farms import arguments, days_of, print_variants
from benchmarks.scoring import Judge
from streamcast.times import DAY, WEEK

DAYS_BEFORE, DAYS_AFTER = 90, 30
SPELLS = {
    "none": None,
    "no data": (np.nan, 0),
    "a calm, at zero": (0, 0),
    "an outage, on standby": (-0.002, 0.0005),
    "full power": (0.98, 0.005),
}
"""The level and the noise, as shares of capacity."""


def measure(farm, spell):
    series = days_of(farm.read(), 0, DAYS_BEFORE + DAYS_AFTER)
    month = DAYS_AFTER * DAY // series.step_seconds
    if spell:
        shares = np.random.default_rng(0).normal(*spell, 3 * WEEK // series.step_seconds)
        series = replace(series, values=np.insert(series.values, -month, shares * farm.capacity_kw))
    quantiles = farm.backtest(series).quantiles / farm.capacity_kw
    judge = Judge.of(series, farm.capacity_kw, quantiles.shape[1])
    judge.outcomes[:-month] = np.nan
    return judge.worst_calibration(quantiles)


def main():
    args = arguments(__doc__).parse_args()
    print_variants("after three weeks of", measure, SPELLS, args.farms, args.jobs)


if __name__ == "__main__":
    main()
