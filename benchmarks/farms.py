"""What the accuracy benchmarks share: the files to score on, a backtest of one, and tables."""

import argparse
import time
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, replace
from itertools import islice
from multiprocessing import get_context
from pathlib import Path

from streamcast.data import LA_HAUTE_BORNE, LA_HAUTE_BORNE_CAPACITY_KW
from streamcast.engine.settings import ForecastSettings
from streamcast.evaluation.workers import usable_cores
from streamcast.ingest.files import ReadOptions, read_history
from streamcast.models.power.members import DEFAULT_DESIGN
from streamcast.times import DAY, format_duration
from tests.support.engines import run_backtest

WIND_COLUMN, WEATHER_COLUMN = "wind_speed_ms", "forecast_wind_ms"


@dataclass(frozen=True)
class Farm:
    path: Path
    capacity_kw: float

    @classmethod
    def parse(cls, text):
        path, _, capacity_kw = text.rpartition(":")
        return cls(Path(path), float(capacity_kw))

    @property
    def name(self):
        return self.path.name.partition(".")[0]

    def read(self, **options):
        return read_history([self.path], ReadOptions(**options))

    def backtest(self, series, design=DEFAULT_DESIGN, **settings):
        step = format_duration(series.step_seconds)
        site = ForecastSettings(capacity_kw=self.capacity_kw, **{"step": step} | settings)
        return run_backtest(series, site, design=design)


def arguments(description, parallel=True):
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument(
        "farms",
        nargs="*",
        type=Farm.parse,
        default=[Farm(LA_HAUTE_BORNE, LA_HAUTE_BORNE_CAPACITY_KW)],
        metavar="FILE:CAPACITY_KW",
        help=f"a CSV of timestamp, power_kw and, optionally, {WIND_COLUMN} and {WEATHER_COLUMN} "
        "(default: the bundled farm)",
    )
    if parallel:
        parser.add_argument("--jobs", type=int, default=usable_cores(), help="processes to use")
    return parser


def days_of(series, first, count):
    """A stretch of a series of power alone."""
    rows = DAY // series.step_seconds
    values = series.values[first * rows : (first + count) * rows]
    return replace(series, start=series.start + first * DAY, values=values)


def in_parallel(function, cases, jobs):
    """`function(*case)` for each case, in order, as the results come."""
    with ProcessPoolExecutor(jobs, get_context("spawn")) as pool:
        yield from pool.map(function, *zip(*cases, strict=True))


def timed(function, *args, **keys):
    """The result, and the processor seconds that it took."""
    began = time.process_time()
    return function(*args, **keys), time.process_time() - began


def print_variants(title, measure, variants, farms, jobs):
    """A table of `measure(farm, variant)`, with a row for each named variant."""
    cases = [(farm, variant) for variant in variants.values() for farm in farms]
    results = in_parallel(measure, cases, jobs)
    print_heading(title, *(farm.name for farm in farms))
    for name in variants:
        print_row(name, *islice(results, len(farms)))


def print_heading(*titles):
    print("\n|", " | ".join(titles), "|\n| --- " + "| ---: " * (len(titles) - 1) + "|")


def print_row(*cells):
    texts = (f"{cell:z.2f}" if isinstance(cell, float) else str(cell) for cell in cells)
    print("|", " | ".join(texts), "|", flush=True)
