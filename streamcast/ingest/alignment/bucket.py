"""The readings of one interval, held compactly and saved a little at a time."""

import json
from array import array
from bisect import bisect_left
from collections.abc import Iterator
from dataclasses import dataclass, field
from enum import IntEnum
from math import isnan

_TIME_BITS = 34
_TIME_MASK = (1 << _TIME_BITS) - 1
_MAX_PARTS = 128
_LANE_WIDTH = 1 << 20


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


@dataclass(slots=True)
class BucketMarks:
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
    frozen: list[int] = field(default_factory=list)


class Bucket:
    """One value for each source and second, and each source's newest from before the interval."""

    __slots__ = ("_keys", "_parts", "_unsaved", "_values", "notes", "start")

    def __init__(self, start: int) -> None:
        self.start = start
        self.notes = BucketMarks()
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

    def forget(self) -> None:
        self._keys, self._values = array("q"), array("d")
        self.notes = BucketMarks(forgotten=True)
        self.compact()

    def compact(self) -> None:
        self._unsaved = None

    def save(self) -> Iterator[tuple[str, bytes | None]]:
        """One more part with what has changed, or now and then one that replaces all parts."""
        if self._unsaved is None or self._parts >= _MAX_PARTS:
            yield from self.erase()
            keys, values = self._keys, self._values
        else:
            keys, values = array("q", self._unsaved), array("d", self._unsaved.values())
        notes = json.dumps([getattr(self.notes, name) for name in BucketMarks.__slots__]).encode()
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
        self.notes = BucketMarks(*json.loads(notes))
        self._parts += 1
        self._unsaved = {}

    def _span(self, source: int) -> range:
        first = bisect_left(self._keys, source << _TIME_BITS)
        return range(first, bisect_left(self._keys, (source + 1) << _TIME_BITS, first))
