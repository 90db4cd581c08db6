"""Weather runs that have arrived, until a forecast is issued at or after their time.

A run comes early when it overtakes readings: in the grace period, a backlog or a replay.
"""

from bisect import bisect_right, insort
from collections import Counter
from operator import attrgetter
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamcast.arrays import Array
from streamcast.engine.run_points import ISSUED_AT, ROWS, side_by_side, taken_apart
from streamcast.stateful import Stateful

MOST_WAITING_POINTS = 50_000
"""While the power feed is dead, runs keep coming and none falls due."""

_BY_ISSUE = attrgetter("issued_at")


class ArrivedRun(NamedTuple):
    source: str
    points: Array
    """Never empty."""

    @property
    def issued_at(self) -> int:
        return int(self.points[ISSUED_AT, 0])


class WaitingRuns(Stateful):
    saved = ("point_count", "saved_sources", "saved_points")

    def __init__(self) -> None:
        self.runs: list[ArrivedRun] = []
        """In order of issue time."""
        self.point_count = 0

    def hold(self, run: ArrivedRun) -> None:
        insort(self.runs, run, key=_BY_ISSUE)
        self.point_count += run.points.shape[1]
        if self.point_count > MOST_WAITING_POINTS:
            self._drop_oldest()

    def release(self, issued_by: int) -> list[ArrivedRun]:
        count = bisect_right(self.runs, issued_by, key=_BY_ISSUE)
        due, self.runs[:count] = self.runs[:count], []
        self.point_count -= sum(run.points.shape[1] for run in due)
        return due

    def newest(self) -> list[ArrivedRun]:
        """Of each source."""
        return list({run.source: run for run in self.runs}.values())

    def _drop_oldest(self) -> None:
        """Down to half the limit, so that it is seldom due. A source's newest run stays."""
        left, kept = Counter(run.source for run in self.runs), []
        for run in self.runs:
            left[run.source] -= 1
            if left[run.source] and self.point_count > MOST_WAITING_POINTS // 2:
                self.point_count -= run.points.shape[1]
            else:
                kept.append(run)
        self.runs = kept

    @property
    def saved_sources(self) -> NDArray[np.str_]:
        return np.array([run.source for run in self.runs], dtype=str)

    @saved_sources.setter
    def saved_sources(self, sources: NDArray[np.str_]) -> None:
        self.runs = [ArrivedRun(source, np.empty((ROWS, 0))) for source in sources.tolist()]

    @property
    def saved_points(self) -> Array:
        return side_by_side([run.points for run in self.runs])

    @saved_points.setter
    def saved_points(self, owned: Array) -> None:
        parts = zip(self.runs, taken_apart(owned, len(self.runs)), strict=True)
        self.runs = [ArrivedRun(run.source, points) for run, points in parts]
