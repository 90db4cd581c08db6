"""The readings of each interval, held compactly, within a budget, and saved a little at a time."""

import json
from array import array
from bisect import bisect_left
from collections import OrderedDict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from enum import IntEnum
from math import isnan

from streamcast.ingest.readings import Changes

_TIME_BITS = 34
_TIME_MASK = (1 << _TIME_BITS) - 1
_MAX_PARTS = 128
_LANE_WIDTH = 1 << 20

# However dense the feed, stragglers must still find the intervals that have just closed.
_ALWAYS_KEPT = 2
_REOPENED_SIZE = 20
"""What a bucket costs besides its readings, where the window does not bound their number."""


class Lane(IntEnum):
    """Added to a source's number, for what is kept beside its readings. The numbers are stored."""

    READINGS = 0
    REFUSED = _LANE_WIDTH
    """Powers that were out of range, and NaN for other bad values."""
    LAST = 2 * _LANE_WIDTH
    """Its last power before the interval, however long ago."""
    HABIT = 3 * _LANE_WIDTH
    PULSE = 4 * _LANE_WIDTH
    """Of no source: the gateway was heard."""
    SURPLUS = 5 * _LANE_WIDTH
    """Of no source: more names matched than `count`. 1 if one of them keeps coming, else 0."""


@dataclass(slots=True)
class BucketNotes:
    touched: int = 0
    """Orders the buckets by their latest change."""
    size: int = 0
    """How many readings fall within the interval."""
    told: int = 0
    """A checksum of the Interval that the engine last got."""
    outdated: bool = False
    """Readings have come since."""
    unheard: bool = False
    """Nobody was listening, so silence did not mean that nothing changed."""
    forgotten: bool = False
    """State of formats 1 and 2 keeps a mark where readings were let go. It is dropped."""
    frozen: list[int] = field(default_factory=list)
    stored: str | None = None
    """Where a late reading has reopened the interval: what the history held of it, encoded."""


class Bucket:
    """One value for each source and second, and each source's newest from before the interval."""

    __slots__ = ("_keys", "_parts", "_unsaved", "_values", "notes", "start")

    def __init__(self, start: int) -> None:
        self.start = start
        self.notes = BucketNotes()
        self._keys = array("q")
        self._values = array("d")
        self._parts = 0
        self._unsaved: dict[int, float] | None = None
        """What has changed since the last save. None where the next save is to be a whole one."""

    def put(self, source: int, second: int, value: float) -> bool:
        """Says whether that changed anything."""
        keys, key = self._keys, source << _TIME_BITS | second
        carried = second < self.start
        # All seconds before the interval share one place, which the newest of them takes.
        first, last = (key - second, key - second + self.start - 1) if carried else (key, key)
        at = bisect_left(keys, first)
        if at < len(keys) and keys[at] <= last:
            old = self._values[at]
            same = old == value or (isnan(old) and isnan(value))
            if keys[at] > key or (keys[at] == key and same):
                return False
            keys[at], self._values[at] = key, value
        else:
            keys.insert(at, key)
            self._values.insert(at, value)
            self.notes.size += not carried
        if self._unsaved is not None:
            self._unsaved[key] = value
        return True

    def readings(self, source: int) -> list[tuple[int, float]]:
        span = self._span(source)
        keys, values = self._keys[span.start : span.stop], self._values[span.start : span.stop]
        return [(key & _TIME_MASK, value) for key, value in zip(keys, values, strict=True)]

    def has(self, lane: Lane) -> bool:
        at = bisect_left(self._keys, lane << _TIME_BITS)
        return at < len(self._keys) and self._keys[at] >> _TIME_BITS < lane + _LANE_WIDTH

    def before(self, source: int, second: int) -> tuple[int, float] | None:
        """The newest reading that is earlier than `second`."""
        at = bisect_left(self._keys, source << _TIME_BITS | second) - 1
        if at < 0 or self._keys[at] >> _TIME_BITS != source:
            return None
        return self._keys[at] & _TIME_MASK, self._values[at]

    def newest(self, source: int) -> tuple[int, float] | None:
        span = self._span(source)
        return (self._keys[span[-1]] & _TIME_MASK, self._values[span[-1]]) if span else None

    def compact(self) -> None:
        self._unsaved = None

    def save(self) -> Iterator[tuple[str, bytes | None]]:
        """One more part with what has changed, or now and then one that replaces all parts."""
        if self._unsaved is None or self._parts >= _MAX_PARTS:
            yield from self.erase()
            keys, values = self._keys, self._values
        else:
            keys, values = array("q", self._unsaved), array("d", self._unsaved.values())
        notes = json.dumps([getattr(self.notes, name) for name in BucketNotes.__slots__]).encode()
        yield f"{self.start}/{self._parts}", notes + b"\n" + keys.tobytes() + values.tobytes()
        self._parts += 1
        self._unsaved = {}

    def erase(self) -> Iterator[tuple[str, None]]:
        yield from ((f"{self.start}/{part}", None) for part in range(self._parts))
        self._parts = 0

    def load(self, part: bytes) -> None:
        """Takes the saved parts in order."""
        notes, _, data = part.partition(b"\n")
        keys, values = array("q", data[: len(data) // 2]), array("d", data[len(data) // 2 :])
        if self._parts:
            for key, value in zip(keys, values, strict=True):
                self.put(key >> _TIME_BITS, key & _TIME_MASK, value)
        else:
            self._keys, self._values = keys, values
        self.notes = BucketNotes(*json.loads(notes))
        self._parts += 1
        self._unsaved = {}

    def _span(self, source: int) -> range:
        first = bisect_left(self._keys, source << _TIME_BITS)
        return range(first, bisect_left(self._keys, (source + 1) << _TIME_BITS, first))


class Buckets:
    """A site's open buckets, and as many closed ones as a budget of readings allows."""

    def __init__(self, budget: int, saved: Mapping[str, bytes], end: int | None) -> None:
        self.by_start: dict[int, Bucket] = {}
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
        for bucket in sorted(self.by_start.values(), key=lambda bucket: bucket.notes.touched):
            self._touches = bucket.notes.touched
            if bucket.notes.forgotten:
                self.drop(bucket.start)
            elif end is not None and bucket.start < end:
                self._keep(bucket)

    @property
    def over_budget(self) -> bool:
        return self._kept_readings > self._budget and len(self._kept) > _ALWAYS_KEPT

    def bucket(self, start: int) -> Bucket:
        if start not in self.by_start:
            self.by_start[start] = Bucket(start)
        return self.by_start[start]

    def reopen(self, start: int, stored: str, checksum: int) -> None:
        bucket = self.bucket(start)
        bucket.notes.stored, bucket.notes.told = stored, checksum
        self._unsaved.add(start)
        self._touch(bucket)

    def put(self, start: int, source: int, second: int, value: float, closed: bool) -> bool:
        """Says whether that changed anything."""
        bucket = self.by_start.get(start) or self.bucket(start)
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

    def drop_excess(self) -> None:
        """Frees a tenth of the budget, so that a long burst does not repair at each reading."""
        while self._kept_readings > 0.9 * self._budget and len(self._kept) > _ALWAYS_KEPT:
            self.drop(next(iter(self._kept)))

    def drop(self, start: int) -> None:
        if start in self.by_start:
            self._changes.update(self.by_start.pop(start).erase())
            self._kept_readings -= self._kept.pop(start, 0)
            self._unsaved.discard(start)
            self.outdated.discard(start)

    def drop_before(self, time: int) -> None:
        for start in [start for start in self.by_start if start < time]:
            self.drop(start)

    def take_changes(self) -> Changes:
        changes, self._changes = self._changes, {}
        for start in self._unsaved:
            changes.update(self.by_start[start].save())
        self._unsaved.clear()
        return changes

    def _touch(self, bucket: Bucket) -> None:
        self._touches += 1
        bucket.notes.touched = self._touches
        self._keep(bucket)

    def _keep(self, bucket: Bucket) -> None:
        # An empty bucket stays for the window: it knows what was held and heard in a gap.
        if size := bucket.notes.size + _REOPENED_SIZE * (bucket.notes.stored is not None):
            self._kept_readings += size - self._kept.pop(bucket.start, 0)
            self._kept[bucket.start] = size
        if bucket.notes.outdated:
            self.outdated.add(bucket.start)
