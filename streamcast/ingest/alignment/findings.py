"""What a site's readings show to be wrong with its feed, its clock or its settings."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import inf

from streamcast.ingest.alignment.sources import SAMPLE_LIFE_STEPS, Source
from streamcast.ingest.readings import Reading, quote
from streamcast.ingest.settings import FeedSettings
from streamcast.times import HOUR, MINUTE, format_duration, format_time

CROWDED_PERIODS = 3
MOST_SURPLUS_NAMES = 20
HOLE_SPACINGS = 5
"""So many of a sampled source's usual spacings, and at least a minute, make a hole."""

TELLING_READINGS = 3
TELLING_SECONDS = 5
JITTER_SECONDS = 2
DRIFT_SHARE = 0.3
"""A backlog catches up faster than this, and an unchanged stamp falls behind faster."""
MAX_WATCHED = 1000


class Findings:
    """In words for a person: `advice` for the log, and `problems` to act on, by title."""

    def __init__(self, settings: FeedSettings) -> None:
        self._settings = settings
        self._step = settings.step_seconds
        self.advice: str | None = None
        self.problems: dict[str, str] = {}
        self._previous: dict[int, int] = {}
        """By source: the second of its newest reading."""
        self._spacings: dict[int, int] = {}
        self._crowded: dict[int, set[int]] = {}
        self._has_told_of_rest = False
        self._surplus: dict[tuple[int, str], int] = {}
        """Each name beyond its input's count, with the step in which it was first heard."""
        self._newest = self._queued = self._unstamped = 0
        self._is_away = self._expects_hole = False

    def take(self) -> tuple[str | None, dict[str, str]]:
        found = self.advice, self.problems
        self.advice, self.problems = None, {}
        return found

    def note_rest(self, source: Source) -> None:
        if not self._has_told_of_rest:
            self._has_told_of_rest = True
            self.advice = (
                f"the gateway on {source.topic!r} seems to send only on change: power fell to "
                "idle, and then nothing came. It counts as idle while the gateway is heard. If the "
                'gateway does send on change, set hold on the input, such as hold = "12h"'
            )

    def note_absence(self, heard_until: int) -> None:
        """Nobody is listening. `heard_until` is zero if the feed was not alive before."""
        if not self._is_away:
            self._is_away, self._expects_hole = True, bool(heard_until)
            self._newest, self._queued = self._newest or heard_until, 0
            self._unstamped = 0

    def note_listening(self) -> None:
        self._is_away = False

    def note_reading(self, source: Source, second: int) -> None:
        """Of the site's quantity."""
        previous = self._previous.get(source.number, 0)
        if source.hold_seconds or second <= previous:
            return
        if self._expects_hole:
            self._look_for_hole(source, second)
            self._spacings[source.number] = second - previous
        self._previous[source.number] = second
        if second > self._newest:
            self._newest = second
        if (period := source.period_seconds) and second // period == previous // period:
            self._note_crowded(source, second // period)

    def note_surplus(self, reading: Reading, known: Sequence[str], second: int) -> bool:
        """Says whether the name was also heard in an earlier step, and so is no stray."""
        key, step = (reading.input, reading.name), second // self._step
        if key not in self._surplus and len(self._surplus) >= MOST_SURPLUS_NAMES:
            del self._surplus[next(reversed(self._surplus))]
        first_step = self._surplus.setdefault(key, step)
        feed = self._settings.inputs[reading.input]
        others = [name for number, name in self._surplus if number == reading.input]
        self.problems["More names match than count"] = (
            f"The input on {feed.topic!r} has count = {feed.matches}, but {_listed(others)} also "
            f"came, besides {_listed(known)}. One may be the farm's total, so the sum cannot be "
            "trusted. In place of count, list the real turbines, as in turbines = { T01 = 2050 }."
        )
        return step != first_step

    def note_unstamped(self) -> None:
        self._unstamped += 1
        self.problems["Readings with no stamp were lost"] = (
            f"{self._unstamped:,} waited at the broker while streamcast was away, so their times "
            "are not known. Have the gateway send a time stamp, and import the missing period."
        )

    def note_jump_back(self, second: int) -> None:
        self.problems["The gateway's clock jumped back"] = (
            f"Its stamps went back to {format_time(second)}. The intervals that were complete stay "
            "as they were. Set the gateway's clock. If the readings were meant as corrections, "
            "import them with --overwrite."
        )

    def note_corrections(self, seconds: Sequence[int]) -> None:
        if seconds and not self.advice:
            self.advice = (
                f"{len(seconds):,} late reading(s) have corrected the closed intervals from "
                f"{format_time(min(seconds))} on"
            )

    def _look_for_hole(self, source: Source, second: int) -> None:
        """From an absence until the first new reading that was not queued."""
        self._queued += self._is_away
        if second <= self._newest:
            return
        usual_seconds = source.period_seconds or source.grid_seconds
        longest_seconds = SAMPLE_LIFE_STEPS * (usual_seconds or self._step)
        if not usual_seconds:
            spacing = self._spacings.get(source.number, inf)
            longest_seconds = min(longest_seconds, max(MINUTE, HOLE_SPACINGS * spacing))
        if second - self._newest > longest_seconds:
            self._note_hole(self._newest + source.period_seconds, second)
        self._expects_hole = self._is_away

    def _note_hole(self, start: int, end: int) -> None:
        cause = (
            "a full queue at the broker: raise its limit, which in Mosquitto is max_queued_messages"
            if self._queued > 1
            else "that the broker kept no backlog: send at QoS 1, and give the broker persistence"
        )
        self.problems["Readings are missing after a downtime"] = (
            f"None came for {format_time(start)} to {format_time(end)}, while streamcast was away. "
            f"Unless the gateway was down too, the cause is {cause}. Import the missing period."
        )

    def _note_crowded(self, source: Source, slot: int) -> None:
        """Of several averages in a period, the first closes the interval and stands for it all."""
        crowded = self._crowded.setdefault(source.number, set())
        crowded.add(slot)
        if len(crowded) >= CROWDED_PERIODS:
            crowded.clear()
            period = format_duration(source.period_seconds)
            self.advice = (
                f"an input sends several averages for each period of {period}; set period to what "
                'one average covers, or readings = "samples" for spot values'
            )


@dataclass(slots=True)
class _Stamp:
    """One turbine's readings in a row that bore the same stamp."""

    began_at: float
    latest: Reading
    changes: int = 0


@dataclass(slots=True)
class _Run:
    """One turbine's readings in a row that were off by the same amount."""

    began_at: float
    first_offset_seconds: float
    kind: Source
    latest_at: float = 0
    offset_seconds: float = 0
    readings: int = 0
    has_stopped: bool = False

    def is_kept_to(self, offset_seconds: float, now: float) -> bool:
        leeway_seconds = JITTER_SECONDS + DRIFT_SHARE * (now - self.began_at)
        return abs(offset_seconds - self.first_offset_seconds) <= leeway_seconds


class GatewayClock:
    """What the readings' stamps, held against their arrival, say of it."""

    def __init__(self, settings: FeedSettings) -> None:
        self._step, self._grace = settings.step_seconds, settings.grace
        self._max_skew = settings.max_skew_seconds
        self._stamps: dict[tuple[int, str], _Stamp] = {}
        self._runs: dict[tuple[int, str], _Run] = {}
        self._wrong: _Run | None = None
        self._wrong_key = (0, "")
        self._latest_offset: float | None = None

    @property
    def offset_seconds(self) -> float | None:
        """How far the stamps are ahead of their arrival. None until there has been one."""
        return self._wrong.offset_seconds if self._wrong else self._latest_offset

    @property
    def has_stopped(self) -> bool:
        return self._wrong is not None and self._wrong.has_stopped

    @property
    def problem(self) -> str:
        if (run := self._wrong) is None:
            return ""
        if run.has_stopped:
            return (
                "the values change, but their stamp stays the same. Check the gateway's clock, "
                "and that the input's time key names the time of the reading"
            )
        off_by, kind = format_duration(_rounded(abs(run.offset_seconds))), run.kind
        check = "Check the gateway's clock, this computer's clock and the site's timezone"
        if run.offset_seconds < 0:
            return (
                f"readings arrive {off_by} old, and intervals wait only {self._grace}s for them. "
                f"{check}. If the feed is always this late, raise grace"
            )
        if run.offset_seconds <= kind.period_seconds + self._grace and _may_be_stamped_end(kind):
            return (
                f"averages arrive {off_by} before their period is over. If each is of the period "
                'that has just ended, set stamped = "end". Otherwise check the gateway\'s clock'
            )
        return f"readings are stamped {off_by} ahead of the clock, and are refused. {check}"

    def observe(self, reading: Reading, kind: Source, second: int, now: float) -> bool:
        """Takes a turbine's newest reading in a message. Says whether its clock is wrong."""
        offset = kind.reach(second) - now
        if -self._grace - 1 <= offset and (offset <= 0 or offset <= self._most_ahead(kind)):
            self._latest_offset = offset
            if self._runs:
                self._put_right((reading.input, reading.name), now)
            return False
        run = self._runs.get(key := (reading.input, reading.name))
        if run is None or not run.is_kept_to(offset, now):
            if len(self._runs) >= MAX_WATCHED:
                self._runs.clear()
                self._stamps.clear()
            run = self._runs[key] = _Run(now, offset, kind)
        run.readings, run.latest_at, run.offset_seconds = run.readings + 1, now, offset
        run.has_stopped = self._stands_still(key, reading, now)
        is_steady = run.readings >= TELLING_READINGS and now - run.began_at >= TELLING_SECONDS
        if not (is_steady or run.has_stopped):
            return False
        self._wrong, self._wrong_key = run, key
        return True

    def _stands_still(self, key: tuple[int, str], reading: Reading, now: float) -> bool:
        """A stamp may be as coarse as the step, and a value may be corrected once or twice."""
        stamp = self._stamps.get(key)
        if stamp is None or stamp.latest.time != reading.time:
            stamp = self._stamps[key] = _Stamp(now, reading)
        stamp.changes += abs(reading.value - stamp.latest.value) > 0  # NaN is no change.
        stamp.latest = reading
        return stamp.changes >= TELLING_READINGS and now - stamp.began_at > self._step

    def _most_ahead(self, kind: Source) -> float:
        period = kind.period_seconds
        return period / 2 if _may_be_stamped_end(kind) else self._max_skew + period

    def _put_right(self, key: tuple[int, str], now: float) -> None:
        self._runs.pop(key, None)
        self._stamps.pop(key, None)
        if self._wrong and (key == self._wrong_key or now - self._wrong.latest_at > HOUR):
            self._wrong = None


def _may_be_stamped_end(kind: Source) -> bool:
    return bool(kind.period_seconds) and not (kind.stamped_end or kind.hold_seconds)


def _rounded(seconds: float) -> int:
    return round(seconds) if seconds < 120 else 60 * round(seconds / 60)


def _listed(names: Sequence[str], most: int = 100) -> str:
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(map(quote, names[:most])) + more
