"""How far a site's sources have got, and so which intervals need wait no longer."""

from collections.abc import Iterable, Sequence
from math import inf, isnan

from streamcast.ingest.alignment.bucket import Bucket, Lane
from streamcast.ingest.alignment.sources import Source


class Progress:
    def __init__(self, sources: Sequence[Source], open_buckets: Iterable[Bucket]) -> None:
        self._main = {source.number: 0 for source in sources if source.is_main}
        # What is sent on change may rightly say nothing, so it is not waited for.
        self._extras = {s.number: 0 for s in sources if not (s.is_main or s.hold_seconds)}
        self.newest = 0
        """The latest stamp of the site's quantity."""
        self.furthest = 0
        """The latest reach of the site's quantity."""
        for bucket in open_buckets:
            for source in sources:
                for lane in (Lane.READINGS, Lane.REFUSED):
                    for second, value in bucket.readings(lane + source.number):
                        self.note(source, second, value)

    @property
    def main_reach(self) -> int:
        return min(self._main.values(), default=0)

    @property
    def extras_reach(self) -> float:
        return min(self._extras.values(), default=inf)

    def note(self, source: Source, second: int, value: float) -> None:
        reaches = self._main if source.is_main else self._extras
        if source.number not in reaches or isnan(value):
            return
        if (reach := source.reach(second)) > reaches[source.number]:
            reaches[source.number] = reach
        if source.is_main and second > self.newest:
            self.newest = second
        if source.is_main and reach > self.furthest:
            self.furthest = reach
