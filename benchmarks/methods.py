"""Processor seconds for each model to backtest two days, after its week of warm-up."""

from benchmarks.farms import arguments, days_of, print_heading, print_row, timed
from streamcast.decompose.compilation import precompile
from streamcast.models.catalog import OWN_MODELS
from streamcast.models.published.recipe import RECIPES


def seconds(farm, model):
    _, taken = timed(farm.backtest, days_of(farm.read(), 0, 9), model=model)
    return round(taken, 1)


def main():
    farms = arguments(__doc__, parallel=False).parse_args().farms
    precompile()
    print_heading("model", *(farm.name for farm in farms))
    for model in (*OWN_MODELS, *RECIPES):
        print_row(f"`{model}`", *(str(seconds(farm, model)) for farm in farms))


if __name__ == "__main__":
    main()
