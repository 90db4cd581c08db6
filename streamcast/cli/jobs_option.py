"""The flag and the progress bar of commands that run many backtests."""

import argparse
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from streamcast.evaluation.workers import Workers


def count(text: str) -> int:
    if int(text) < 1:
        raise argparse.ArgumentTypeError("must be at least 1")
    return int(text)


def add_jobs_option(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--jobs", type=count, metavar="N", help="backtests at once (default: one for each core)"
    )


@contextmanager
def start_workers(args: argparse.Namespace, tasks: int, steps: int) -> Iterator["Workers"]:
    from tqdm import tqdm

    from streamcast.evaluation.workers import Workers, usable_cores

    with (
        tqdm(total=steps, unit="step", unit_scale=True, leave=False, disable=None) as bar,
        Workers(min(args.jobs or usable_cores(), tasks), bar.update) as workers,
    ):
        yield workers
