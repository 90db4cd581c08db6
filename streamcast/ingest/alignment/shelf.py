"""A site's buckets: those still open, and as many closed ones as a budget allows."""

from collections import OrderedDict
from collections.abc import Mapping

from streamcast.ingest.alignment.bucket import Bucket
from streamcast.ingest.readings import Changes

# However dense the feed, stragglers must still find the intervals that have just closed.
_ALWAYS_KEPT = 2


class Shelf:
    def __init__(self, budget: int, saved: Mapping[str, bytes], end: int | None) -> None:
        self.buckets: dict[int, Bucket] = {}
        self.outdated: set[int] = set()
        self._budget = budget
        self._kept: OrderedDict[int, int] = OrderedDict()
        """The sizes of closed buckets that have their readings, the longest unchanged first."""
        self._kept_readings = 0
        self._unsaved: set[int] = set()
        self._changes: Changes = {}
        parts = (key.split("/") for key in saved if key[0].isdigit())
        for start, part in sorted((int(start), int(part)) for start, part in parts):
            self.bucket(start).load(saved[f"{start}/{part}"])
        self._touches = 0
        for bucket in sorted(self.buckets.values(), key=lambda bucket: bucket.notes.touched):
            self._touches = bucket.notes.touched
            if end is not None and bucket.start < end and not bucket.notes.forgotten:
                self._keep(bucket)

    @property
    def over_budget(self) -> bool:
        return self._kept_readings > self._budget and len(self._kept) > _ALWAYS_KEPT

    def bucket(self, start: int) -> Bucket:
        if start not in self.buckets:
            self.buckets[start] = Bucket(start)
        return self.buckets[start]

    def is_forgotten(self, start: int) -> bool:
        return start in self.buckets and self.buckets[start].notes.forgotten

    def put(self, start: int, source: int, second: int, value: float, closed: bool) -> bool:
        """Says whether that changed anything."""
        bucket = self.buckets.get(start) or self.bucket(start)
        if not bucket.put(source, second, value):
            return False
        self._unsaved.add(start)
        if closed:
            bucket.notes.outdated = True
            self._touch(bucket)
        return True

    def told(self, bucket: Bucket, checksum: int) -> None:
        """The engine has this bucket's Interval, for the first time or anew."""
        bucket.notes.told, bucket.notes.outdated = checksum, False
        bucket.compact()
        self.outdated.discard(bucket.start)
        self._unsaved.add(bucket.start)
        if bucket.start not in self._kept:
            self._touch(bucket)

    def forget_excess(self) -> None:
        """Frees a tenth of the budget, so that a long burst does not repair at each reading."""
        while self._kept_readings > 0.9 * self._budget and len(self._kept) > _ALWAYS_KEPT:
            start, size = self._kept.popitem(last=False)
            self._kept_readings -= size
            self.forget(start)

    def forget(self, start: int) -> None:
        """Lets a closed bucket's readings go, which makes it final."""
        self.bucket(start).forget()
        self._unsaved.add(start)

    def drop(self, start: int) -> None:
        if start in self.buckets:
            self._changes.update(self.buckets.pop(start).erase())
            self._kept_readings -= self._kept.pop(start, 0)
            self._unsaved.discard(start)
            self.outdated.discard(start)

    def drop_before(self, time: int) -> None:
        for start in [start for start in self.buckets if start < time]:
            self.drop(start)

    def take_changes(self) -> Changes:
        changes, self._changes = self._changes, {}
        for start in self._unsaved:
            changes.update(self.buckets[start].save())
        self._unsaved.clear()
        return changes

    def _touch(self, bucket: Bucket) -> None:
        self._touches += 1
        bucket.notes.touched = self._touches
        self._keep(bucket)

    def _keep(self, bucket: Bucket) -> None:
        # An empty bucket is never forgotten: it is the one that a late burst is for.
        if size := bucket.notes.size:
            self._kept_readings += size - self._kept.pop(bucket.start, 0)
            self._kept[bucket.start] = size
        if bucket.notes.outdated:
            self.outdated.add(bucket.start)
