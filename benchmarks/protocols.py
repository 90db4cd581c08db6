"""Every method under the published protocol and live, scored on the last 20% of one file.

python -m benchmarks.protocols [FILE --capacity-kw N] [--models NAME ...]
"""

import argparse
from dataclasses import replace
from pathlib import Path

from streamcast.data import LA_HAUTE_BORNE, LA_HAUTE_BORNE_CAPACITY_KW
from streamcast.engine.settings import ForecastSettings
from streamcast.evaluation.backtest import (
    USES_FUTURE,
    first_test_issue,
    run_published,
)
from streamcast.evaluation.runner import Farm
from streamcast.ingest.files import ReadOptions, read_history
from streamcast.models.published.recipe import RECIPES
from streamcast.times import HOUR, format_duration, format_time
from tests.support.engines import run_backtest


def run_live(series, settings):
    split = first_test_issue(Farm(series, settings))
    if settings.model in RECIPES:
        # A recipe learns from its window alone, so the weeks before that need not be walked.
        start = max(series.start, split - settings.window_seconds - settings.refit_seconds)
        skipped = (start - series.start) // series.step_seconds
        series = replace(series, start=start, values=series.values[skipped:])
    return run_backtest(series, settings, score_from=split)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("file", nargs="?", type=Path, default=LA_HAUTE_BORNE)
    parser.add_argument("--capacity-kw", type=float, metavar="N")
    parser.add_argument("--models", nargs="+", default=["persistence", "online", *RECIPES])
    args = parser.parse_args()
    if args.capacity_kw is None and args.file != LA_HAUTE_BORNE:
        parser.error("--capacity-kw is required with a file")
    series = read_history([args.file], ReadOptions())
    step = series.step_seconds
    site = ForecastSettings(
        capacity_kw=args.capacity_kw or LA_HAUTE_BORNE_CAPACITY_KW, step=format_duration(step)
    )
    steps_ahead = [1, site.grid.steps(HOUR), site.grid.leads]
    leads = [format_duration(steps * step) for steps in steps_ahead]

    def cells(backtest):
        return [f"{100 * backtest.errors.nrmse[steps - 1]:.2f}" for steps in steps_ahead]

    print(f"RMSE in % of capacity, from {format_time(first_test_issue(Farm(series, site)))} on.")
    print(USES_FUTURE, end="\n\n")
    columns = [f"{protocol} {lead}" for protocol in ("published", "live") for lead in leads]
    print("| model |", " | ".join(columns), "|\n| --- " + "| ---: " * len(columns) + "|")
    for model in args.models:
        settings = site.model_copy(update={"model": model})
        published = cells(run_published(Farm(series, settings))) if model in RECIPES else [""] * 3
        row = [f"`{model}`", *published, *cells(run_live(series, settings))]
        print("|", " | ".join(row), "|", flush=True)


if __name__ == "__main__":
    main()
