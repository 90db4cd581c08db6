"""What a turbine's silence means, which depends on how its gateway sends.

A gateway that polls repeats an unchanged value, so silence means that the turbine is lost. One
that sends on change says nothing of a turbine that stands still. A source's habit is worked out
from its readings and carried from bucket to bucket, so late readings and restarts end the same.
"""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from enum import Enum, IntEnum, auto
from itertools import pairwise
from math import isnan, nan
from typing import NamedTuple

from streamcast.ingest.alignment.buckets import Bucket, Lane
from streamcast.ingest.alignment.findings import Findings
from streamcast.ingest.alignment.sources import Source
from streamcast.ingest.summary import IDLE_SHARE, RATED_SHARE, Track, idle_gaps

DITHER_SHARE = 0.001
"""A gateway that reports changes this small would not fall silent for an idle turbine."""


class Habit(IntEnum):
    """The numbers are stored."""

    UNKNOWN = 0
    CHANGING = 1
    """It has sent often, each time a new value, as either kind of gateway may."""
    DITHERING = 2
    POLLS = 3
    ON_CHANGE = 4
    FAILED = 5


class FeedSign(Enum):
    REPEAT = auto()
    CHANGE = auto()
    DITHER = auto()
    RETURN = auto()
    """A reading after a silence."""
    REST = auto()
    """A whole interval of silence, straight after it had changed to idle."""
    FAULT = auto()
    """A reading that was refused."""


class Meaning(Enum):
    UNCHANGED = auto()
    """Its last value counts as measured, while its gateway is heard."""
    ASSUMED = auto()
    """Its last value counts, but not as reported."""
    LOST = auto()
    """It is estimated from the others."""


class _Row(NamedTuple):
    idle: Meaning
    full: Meaning
    between: Meaning
    next_habit: dict[FeedSign, Habit]
    """Any other sign leaves the habit as it is."""


_UNCHANGED, _ASSUMED, _LOST = Meaning
_ALWAYS = {FeedSign.REPEAT: Habit.POLLS, FeedSign.FAULT: Habit.FAILED}
_UNDECIDED = _ALWAYS | {
    FeedSign.CHANGE: Habit.CHANGING,
    FeedSign.DITHER: Habit.DITHERING,
    FeedSign.REST: Habit.ON_CHANGE,
}
_BACK = {FeedSign.RETURN: Habit.CHANGING}

HABITS = {  # What silence means after a value that was idle, at full power, or between.
    Habit.UNKNOWN: _Row(_UNCHANGED, _ASSUMED, _ASSUMED, _UNDECIDED),
    Habit.CHANGING: _Row(_UNCHANGED, _ASSUMED, _LOST, _UNDECIDED),
    Habit.ON_CHANGE: _Row(_UNCHANGED, _ASSUMED, _ASSUMED, _ALWAYS),
    Habit.DITHERING: _Row(_ASSUMED, _LOST, _LOST, _UNDECIDED | _BACK),
    Habit.POLLS: _Row(_ASSUMED, _LOST, _LOST, _ALWAYS | _BACK),
    Habit.FAILED: _Row(_ASSUMED, _LOST, _LOST, _UNDECIDED | _BACK),
}


class Filled(NamedTuple):
    """For each turbine."""

    measured: list[Track]
    assumed: list[Track]


class Silence:
    def __init__(self, turbines: Sequence[Source], step_seconds: int, findings: Findings) -> None:
        """`turbines` are the sources of a site's power."""
        self._turbines = turbines
        self._step = step_seconds
        self._findings = findings

    def fill(self, bucket: Bucket, tracks: Sequence[Track]) -> Filled:
        filled = Filled(list(tracks), [()] * len(tracks))
        unchanged: dict[int, Track] = {}
        for place, meaning, gap in self._gaps(bucket, tracks):
            (unchanged if meaning is _UNCHANGED else filled.assumed)[place] = gap
        is_heard = any(tracks) or (len(unchanged) == len(tracks) and bucket.has(Lane.PULSE))
        for place, gap in unchanged.items():
            if is_heard:
                filled.measured[place] = sorted([*gap, *tracks[place]])
            else:
                filled.assumed[place] = gap
        return filled

    def memory(self, bucket: Bucket, tracks: Sequence[Track]) -> Iterator[tuple[int, float]]:
        """The lanes and values that the next bucket starts from."""
        gaps = self._gaps(bucket, tracks)
        resting = {place for place, meaning, _ in gaps if meaning is _UNCHANGED}
        for place, (source, track) in enumerate(zip(self._turbines, tracks, strict=True)):
            last_kw = track[-1][2] if track else _last_kw(source, bucket)
            if not isnan(last_kw):
                yield Lane.LAST + source.number, last_kw
            if source.is_sampled:
                habit = _habit(source, bucket)
                signs = (
                    [FeedSign.REST] if place in resting and not track else _signs(source, bucket)
                )
                for sign in signs:
                    habit = HABITS[habit].next_habit.get(sign, habit)
                    if sign is FeedSign.REST:
                        self._findings.note_rest(source)
                yield Lane.HABIT + source.number, float(habit)

    def _gaps(
        self, bucket: Bucket, tracks: Sequence[Track]
    ) -> Iterator[tuple[int, Meaning, Track]]:
        """Of each turbine that is not lost in them."""
        gateways = None
        for place, (source, track) in enumerate(zip(self._turbines, tracks, strict=True)):
            if not source.is_sampled:
                last_kw = _last_kw(source, bucket)
                if source.hold_seconds and isnan(last_kw) and not bucket.newest(source.number):
                    last_kw = 0.0  # Never heard, so it has stood still since listening began.
                if gaps := idle_gaps(track, last_kw, source.share_kw, self._step):
                    yield place, _ASSUMED, gaps
            elif gap := _first_gap(track, self._step):
                begin, until = gap
                gateways = self._gateway_habits(bucket) if gateways is None else gateways
                meaning, last_kw = _meaning(source, bucket, gateways.get(source.topic), until)
                if meaning is not _LOST:
                    yield place, meaning, [(begin, until, last_kw)]

    def _gateway_habits(self, bucket: Bucket) -> dict[str, Habit]:
        """By topic: what most of the turbines on it have shown."""
        shown: defaultdict[str, Counter[Habit]] = defaultdict(Counter)
        for source in self._turbines:
            shown[source.topic][_habit(source, bucket)] += 1
        return {
            topic: Habit.POLLS if lead > 0 else Habit.ON_CHANGE
            for topic, counts in shown.items()
            if (lead := counts[Habit.POLLS] - counts[Habit.ON_CHANGE])
        }


def _first_gap(track: Track, step: int) -> tuple[int, int] | None:
    """A sample outlasts a step, so only one from before the interval can run out within it."""
    if not track or track[0][0]:
        return 0, track[0][0] if track else step
    begin, until = track[0][1], track[1][0] if len(track) > 1 else step
    return (begin, until) if begin < until else None


def _meaning(
    source: Source, bucket: Bucket, gateway: Habit | None, until: int
) -> tuple[Meaning, float]:
    habit, last_kw = _habit(source, bucket), _last_kw(source, bucket)
    if gateway and habit in (Habit.UNKNOWN, Habit.CHANGING):
        habit = gateway
    refused = bucket.readings(Lane.REFUSED + source.number)
    if refused and refused[0][0] < bucket.start + until:
        habit = Habit.FAILED
    if isnan(last_kw):  # Never heard. On change, that is a turbine that has stood still since.
        has_spoken = bucket.newest(source.number) is not None
        is_likely = habit is Habit.UNKNOWN and source.is_often_on_change and not has_spoken
        return (_ASSUMED if habit is Habit.ON_CHANGE or is_likely else _LOST), 0.0
    row, share = HABITS[habit], last_kw / source.share_kw
    if share <= IDLE_SHARE:
        return row.idle, last_kw
    return row.full if share >= RATED_SHARE else row.between, last_kw


def _signs(source: Source, bucket: Bucket) -> Iterator[FeedSign]:
    readings = bucket.readings(source.number)
    if readings and readings[0][0] >= bucket.start:
        yield FeedSign.RETURN
    idle_kw, dither_kw = IDLE_SHARE * source.share_kw, DITHER_SHARE * source.share_kw
    for (before, earlier_kw), (second, kw) in pairwise(readings):
        if second - before > source.life_seconds:
            yield FeedSign.RETURN
        elif kw == earlier_kw:
            yield FeedSign.REPEAT
        else:
            is_dither = kw <= idle_kw and kw != 0 and abs(kw - earlier_kw) < dither_kw
            yield FeedSign.DITHER if is_dither else FeedSign.CHANGE
    refused = bucket.newest(Lane.REFUSED + source.number)
    if refused and (not readings or refused[0] > readings[-1][0]):
        yield FeedSign.FAULT


def _habit(source: Source, bucket: Bucket) -> Habit:
    carried = bucket.newest(Lane.HABIT + source.number)
    return Habit(int(carried[1])) if carried else Habit.UNKNOWN


def _last_kw(source: Source, bucket: Bucket) -> float:
    """Before the interval. State of format 1 has only the reading that still stood."""
    carried = bucket.newest(Lane.LAST + source.number)
    if carried is None and not source.is_counter:
        carried = bucket.before(source.number, bucket.start)
    return carried[1] if carried else nan
