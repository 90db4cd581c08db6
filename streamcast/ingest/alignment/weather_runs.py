"""Lets each weather run through once, however often it is delivered or fetched."""

import json
from dataclasses import replace
from typing import NamedTuple
from zlib import crc32

from streamcast.engine.events import DEFAULT_SOURCE, MOST_SOURCES, WeatherRun
from streamcast.ingest.readings import Flaw, RejectedError, quote
from streamcast.ingest.weather.report import WeatherReport
from streamcast.times import DAY, format_duration

REMEMBERED_RUNS = 16 * MOST_SOURCES
FORGOTTEN_AFTER_SECONDS = 2 * DAY
"""A source that has been silent this long gives its place to a new one."""
COMPARED_POINTS = 400


class _Newest(NamedTuple):
    """Of one source. Its points are kept only where the next report may be the same, slid on."""

    arrived_at: int
    issued_at: int
    valid_at: list[int]
    wind_ms: list[float]


class WeatherRuns:
    def __init__(self, saved: bytes | None) -> None:
        state = json.loads(saved) if saved else []
        if isinstance(state, list):  # As state format 1 has it.
            state = {"seen": [], "newest": {}, "seen_in_format_1": state}
        self._seen: list[int] = state["seen"]
        self._seen_in_format_1: list[int] = state["seen_in_format_1"]
        self._newest = {source: _Newest(*row) for source, row in state["newest"].items()}
        self.changed = False

    def admit(self, report: WeatherReport, now: int) -> list[WeatherRun]:
        """The run, if it is new. Raises RejectedError if there is no room for it."""
        checksum = crc32(repr(report).encode())
        if checksum in self._seen or _format_1_checksum(report) in self._seen_in_format_1:
            return []
        run = report.as_run(arrived_at=now)
        self._make_room_for(report.source, now)
        if report.issued_at is None and self._is_the_newest_slid_on(report):
            run = replace(run, issued_at=self._newest[run.source].issued_at)
        kept = slice(COMPARED_POINTS if report.slides else 0)
        points = list(run.valid_at[kept]), list(run.wind_ms[kept])
        self._newest[run.source] = _Newest(now, run.issued_at, *points)
        self._seen = [*self._seen, checksum][-REMEMBERED_RUNS:]
        self.changed = True
        return [run]

    def save(self) -> bytes:
        self.changed = False
        state = {"seen": self._seen, "newest": self._newest}
        return json.dumps(state | {"seen_in_format_1": self._seen_in_format_1}).encode()

    def _is_the_newest_slid_on(self, report: WeatherReport) -> bool:
        if not report.slides or (newest := self._newest.get(report.source)) is None:
            return False
        before = dict(zip(newest.valid_at, newest.wind_ms, strict=True))
        points = zip(report.valid_at, report.wind_ms, strict=True)
        unchanged = [before[time] == wind_ms for time, wind_ms in points if time in before]
        return bool(unchanged) and all(unchanged)

    def _make_room_for(self, source: str, now: int) -> None:
        if source in self._newest or len(self._newest) < MOST_SOURCES:
            return
        quietest = min(self._newest, key=lambda name: self._newest[name].arrived_at)
        if now - self._newest[quietest].arrived_at < FORGOTTEN_AFTER_SECONDS:
            raise RejectedError(
                Flaw.TOO_LARGE,
                f"{quote(source)} would be one more than the {MOST_SOURCES} weather sources that a "
                "site can have. Keep a source's name the same from run to run; a place is free "
                f"once a source has been silent for {format_duration(FORGOTTEN_AFTER_SECONDS)}",
            )
        del self._newest[quietest]


def _format_1_checksum(report: WeatherReport) -> int | None:
    """So that an upgrade does not make a retained run look new."""
    if report.source != DEFAULT_SOURCE:
        return None
    points = f"valid_at={report.valid_at}, wind_ms={report.wind_ms}"
    return crc32(f"WeatherReport(issued_at={report.issued_at}, {points})".encode())
