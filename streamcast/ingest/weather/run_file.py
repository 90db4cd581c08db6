"""A weather file that grows a few runs at a time, and can be continued after any interruption."""

import os
from collections.abc import Iterable, Iterator
from itertools import zip_longest
from math import isnan, nan
from pathlib import Path

from streamcast.engine.events import WeatherRun
from streamcast.errors import InputError
from streamcast.ingest.weather.variables import RUN_VARIABLES
from streamcast.times import format_time, parse_time

_COLUMNS = ("issued_at", "valid_at", "source", *RUN_VARIABLES)
HEADER = ",".join(_COLUMNS).encode() + b"\n"


class RunFile:
    """Its sources' names must need no quoting."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self.stored: set[tuple[str, int]] = set()
        """The source and the issue time of each run in the file."""
        if path.exists() and path.stat().st_size:
            self._take_stock()

    def append(self, runs: Iterable[WeatherRun]) -> None:
        """All of them, or on an error none."""
        runs = list(runs)
        if not (rows := "".join(row for run in runs for row in _rows(run)).encode()):
            return
        size = self._path.stat().st_size if self._path.exists() else 0
        try:
            with self._path.open("ab") as file:
                file.write(rows if size else HEADER + rows)
        except BaseException:
            if self._path.exists():
                os.truncate(self._path, size)
            raise
        self.stored |= {(run.source, run.issued_at) for run in runs}

    def _take_stock(self) -> None:
        """A torn last line shows that the rows of the newest issue time may not all be there."""
        runs: dict[tuple[bytes, bytes], int] = {}
        with self._path.open("rb") as file:
            if not HEADER.startswith(header := file.readline()):
                raise self._not_ours(line=1)
            if header != HEADER:
                os.truncate(self._path, 0)
            size = newest_from = len(HEADER)
            newest = b""
            for number, line in enumerate(file, start=2):
                if not line.endswith(b"\n"):
                    os.truncate(self._path, newest_from)
                    runs = {run: offset for run, offset in runs.items() if offset < newest_from}
                    break
                if line.count(b",") != len(_COLUMNS) - 1:
                    raise self._not_ours(number)
                issued_at, _, source, _ = line.split(b",", 3)
                if issued_at != newest:
                    newest, newest_from = issued_at, size
                runs.setdefault((source, issued_at), size)
                size += len(line)
        try:
            self.stored = {(source.decode(), parse_time(at.decode())) for source, at in runs}
        except ValueError:
            raise self._not_ours(line=None) from None

    def _not_ours(self, line: int | None) -> InputError:
        where = f"line {line}" if line else "an issue time"
        return InputError(
            f"{self._path} exists, and {where} is not as this command writes it; "
            "give another name, or delete the file to start again"
        )


def _rows(run: WeatherRun) -> Iterator[str]:
    issued_at = format_time(run.issued_at)
    columns = (getattr(run, name) for name in RUN_VARIABLES)
    for valid_at, *values in zip_longest(run.valid_at, *columns, fillvalue=nan):
        cells = ("" if isnan(value) else f"{value:.6g}" for value in values)
        yield f"{issued_at},{format_time(valid_at)},{run.source},{','.join(cells)}\n"
