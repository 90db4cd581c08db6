"""`online` beside its peers, on power alone: errors, quantiles, ramps and processor time.

A year of one farm takes about four minutes of one core. Time it with --jobs 1.
"""

import numpy as np

from benchmarks import peers
from benchmarks.farms import arguments, in_parallel, print_heading, print_row, timed
from benchmarks.scoring import Judge
from streamcast.decompose.compilation import precompile
from streamcast.times import HOUR

PEERS = {"AutoARIMA": peers.auto_arima, "LightGBM": peers.lightgbm}


def measure(farm):
    """Each table's cells for one farm, by the titles of the table and the row."""
    series = farm.read()
    precompile()
    online, online_seconds = timed(farm.backtest, series)
    leads, hour = online.mean.shape[1], HOUR // series.step_seconds
    judge = Judge.of(series, farm.capacity_kw, leads)
    mean, quantiles = online.mean / farm.capacity_kw, online.quantiles / farm.capacity_kw
    reference = farm.backtest(series, model="new-reference").mean / farm.capacity_kw
    means, seconds = {"`online`": mean, "new reference": reference}, {"`online`": online_seconds}
    for name, peer in PEERS.items():
        means[name], seconds[name] = timed(peer, judge.power, series, leads)

    skill, rmse = judge.rmse_skill(mean), judge.rmse(mean)
    shown = {"first step": 0, "1 h": hour - 1, "4 h": leads - 1}
    return {
        "RMSE skill, %": {name: judge.rmse_skill(m).mean() for name, m in means.items()},
        "`online`": {
            **{f"RMSE skill at {name}, %": skill[lead] for name, lead in shown.items()},
            "RMSE skill at its worst lead, %": skill.min(),
            **{f"RMSE at {name}, % of capacity": rmse[lead] for name, lead in shown.items()},
            "pinball skill, %": judge.pinball_skill(quantiles),
            "MAE skill of the median, %": judge.median_skill(quantiles),
            "worst calibration, points": judge.worst_calibration(quantiles),
            "Brier skill of rises, %": 100 * online.ramps.skill[0],
            "Brier skill of falls, %": 100 * online.ramps.skill[1],
            "missing forecasts": judge.missing(mean),
            "crossed quantiles": int((np.diff(quantiles) < 0).sum()),
        },
        "processor seconds": {name: round(value) for name, value in seconds.items()},
    }


def main():
    args = arguments(__doc__).parse_args()
    results = list(in_parallel(measure, [(farm,) for farm in args.farms], args.jobs))
    for title, rows in results[0].items():
        print_heading(title, *(farm.name for farm in args.farms))
        for row in rows:
            print_row(row, *(result[title][row] for result in results))


if __name__ == "__main__":
    main()
