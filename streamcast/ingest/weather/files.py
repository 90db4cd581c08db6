"""From weather files to an archive of runs."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from itertools import pairwise
from pathlib import Path

import numpy as np

from streamcast.arrays import Indices
from streamcast.engine.events import MOST_SOURCES, WeatherRun
from streamcast.errors import InputError
from streamcast.ingest.files.notes import Notes, counted, listed, quoted
from streamcast.ingest.files.options import ReadOptions
from streamcast.ingest.files.schemas import default_sources, opened
from streamcast.ingest.providers_and_prices import MOST_POINTS
from streamcast.ingest.weather.archive import WeatherArchive
from streamcast.ingest.weather.points import RUN_VARIABLES, Points
from streamcast.ingest.weather.schema import HEADER, FileRows, read_rows
from streamcast.times import format_duration, format_time


def read_weather_files(
    paths: Sequence[Path],
    options: ReadOptions | None = None,
    delay_seconds: int | None = None,
    notes: Notes | None = None,
) -> WeatherArchive:
    """`delay_seconds` is added to every issue time. A file of models' start times needs it."""
    notes, tables = notes or Notes(), []
    for path, default_source in default_sources(paths).items():
        with opened(path, HEADER, options, notes) as table:
            tables.append((str(path), read_rows(table, default_source, delay_seconds is not None)))
    return archive_of(tables, delay_seconds or 0, notes)


def archive_of(
    tables: Iterable[tuple[str, FileRows]], delay_seconds: int, notes: Notes
) -> WeatherArchive:
    """Each table comes with its name, for errors."""
    by_source: dict[str, list[tuple[Indices | None, Points]]] = defaultdict(list)
    for name, rows in tables:
        if len(sources := sorted({*by_source, *rows.sources})) > MOST_SOURCES:
            raise InputError(
                f"{name}: that makes {len(sources):,} weather sources, and a site can have "
                f"{MOST_SOURCES}; leave out some of {listed(sources)}"
            )
        for place, source in enumerate(rows.sources):
            if (own := (rows.source == place) & rows.points.has_wind).any():
                issued_at = None if rows.issued_at is None else rows.issued_at[own] + delay_seconds
                by_source[source].append((issued_at, rows.points[own]))

    dated: list[WeatherRun] = []
    undated = {}
    for source, parts in sorted(by_source.items()):
        issued_at, points = _in_order(source, parts, notes)
        if issued_at is None:
            undated[source], runs = points, "no issue times"
        else:
            dated += (own_runs := list(_split(source, issued_at, points)))
            runs = counted(len(own_runs), "run")
            _warn_of_hindsight(own_runs, notes)
        notes.tell(
            f"weather source {quoted(source)}: {runs}, for {format_time(points.valid_at.min())} "
            f"to {format_time(points.valid_at.max())}, with {', '.join(points.values)}"
        )
    if delay_seconds and undated:
        notes.warn(
            f"--weather-delay {format_duration(delay_seconds)} adds to issued_at, so it does "
            f"nothing for {listed(list(undated))}"
        )
    return WeatherArchive(tuple(sorted(dated, key=lambda run: run.issued_at)), undated)


def _warn_of_hindsight(runs: list[WeatherRun], notes: Notes) -> None:
    """As when the two times are swapped, or 2026011312 is read as a count of seconds."""
    late = [run for run in runs if run.valid_at[-1] < run.issued_at]
    if 2 * len(late) > len(runs):
        notes.warn(
            f"most runs of {quoted(late[0].source)} come too late for any forecast: the one issued "
            f"at {format_time(late[0].issued_at)} ends at {format_time(late[0].valid_at[-1])}. "
            "Check issued_at, and write it like 2026-01-01T00:00:00Z"
        )


def _in_order(
    source: str, parts: list[tuple[Indices | None, Points]], notes: Notes
) -> tuple[Indices | None, Points]:
    """One source's rows from all files, by issue time and then by valid time, each pair once."""
    issue_times = [issued_at for issued_at, _ in parts if issued_at is not None]
    if 0 < len(issue_times) < len(parts):
        raise InputError(
            f"the weather source {quoted(source)} has issued_at in one file and not in another; "
            "add the column, or give the two different names"
        )
    points = _joined([points for _, points in parts])
    issued_at = np.concatenate(issue_times) if issue_times else np.zeros(len(points), np.int64)
    order = np.lexsort((points.valid_at, issued_at))
    issued_at, points = issued_at[order], points[order]

    repeats = np.r_[False, (np.diff(issued_at) == 0) & (np.diff(points.valid_at) == 0)]
    instant = np.cumsum(~repeats)
    differs = repeats & (np.diff(points.values["wind_ms"], prepend=np.nan) != 0)
    if conflicts := len(np.unique(instant[differs])):
        example = f"{quoted(source)} has several wind speeds for "
        example += format_time(points.valid_at[differs][0])
        if 2 * conflicts > instant[-1]:
            raise InputError(
                f"the weather source {example}, as for most times; add a column issued_at to tell "
                "runs apart, or a column source to tell models, places or heights apart"
            )
        notes.warn(f"{counted(conflicts, 'conflicting repeat')} read as missing: {example}")
    kept = ~repeats & ~np.isin(instant, instant[differs])
    return issued_at[kept] if issue_times else None, points[kept]


def _joined(parts: list[Points]) -> Points:
    values = {
        name: np.concatenate([part.values.get(name, np.full(len(part), np.nan)) for part in parts])
        for name in RUN_VARIABLES
    }
    filled = {name: column for name, column in values.items() if not np.isnan(column).all()}
    return Points(np.concatenate([part.valid_at for part in parts]), filled)


def _split(source: str, issued_at: Indices, points: Points) -> Iterator[WeatherRun]:
    firsts = np.flatnonzero(np.diff(issued_at, prepend=-np.inf)).tolist()
    for first, end in pairwise([*firsts, len(points)]):
        if end - first > MOST_POINTS:
            raise InputError(
                f"the run of {quoted(source)} issued at {format_time(issued_at[first])} has "
                f"{end - first:,} points, and the limit is {MOST_POINTS:,}; "
                "give each run its own issued_at"
            )
        yield points[first:end].as_run(source, int(issued_at[first]))
