"""The RMSE skill of `online` with one part changed at a time, on power alone.

A year of one farm takes about a minute of one core.
"""

from benchmarks.farms import arguments, print_variants
from benchmarks.scoring import Judge
from streamcast.models.power.members import OnlineDesign

VARIANTS = {
    "as shipped: all five, RVFL*, memory": {},
    "no decomposition": {"design": OnlineDesign(())},
    "no direct links (ELM)": {"design": OnlineDesign(network="elm")},
    "no memory past the week": {"memory": "0s"},
    "another seed": {"seed": 1},
}


def measure(farm, variant):
    series = farm.read()
    mean = farm.backtest(series, **variant).mean / farm.capacity_kw
    return Judge.of(series, farm.capacity_kw, mean.shape[1]).rmse_skill(mean).mean()


def main():
    args = arguments(__doc__).parse_args()
    print_variants("RMSE skill, %", measure, VARIANTS, args.farms, args.jobs)


if __name__ == "__main__":
    main()
