"""Fixed blocks as CSV, from a backtest and from the record alike."""

from collections.abc import Iterable
from typing import TextIO

from streamcast.engine.forecast import Block
from streamcast.models.interface import QUANTILE_NAMES
from streamcast.times import format_time

BLOCK_COLUMNS = ("issued_at", "start", "value", "mean", *QUANTILE_NAMES)


def block_row(block: Block) -> tuple[str | float, ...]:
    times = format_time(block.issued_at), format_time(block.start)
    return *times, block.value, block.mean, *block.quantiles


def write_blocks(blocks: Iterable[Block], file: TextIO) -> None:
    file.write(",".join(BLOCK_COLUMNS) + "\n")
    for row in map(block_row, blocks):
        file.write(",".join(c if isinstance(c, str) else f"{c:.10g}" for c in row) + "\n")
