"""Decides, for one site, which readings are believed and when an interval is over."""

from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from math import inf, isnan

from streamcast.engine.events import Event, Interval
from streamcast.ingest.alignment.cadence import Cadence
from streamcast.ingest.alignment.layout import Layout, adapt
from streamcast.ingest.alignment.prelude import Prelude
from streamcast.ingest.alignment.progress import Progress
from streamcast.ingest.alignment.quarantine import Quarantine
from streamcast.ingest.alignment.sources import Roster, Source
from streamcast.ingest.alignment.timeline import Timeline
from streamcast.ingest.alignment.wall_clock import WallClock
from streamcast.ingest.alignment.weather_runs import WeatherRuns
from streamcast.ingest.readings import (
    Changes,
    Entry,
    Reading,
    Reason,
    RejectedError,
    Rejection,
    WeatherReport,
)
from streamcast.ingest.settings import Clock, FeedSettings
from streamcast.times import format_time

EXTRAS_WAIT_SECONDS = 2


@dataclass(slots=True)
class Aligned:
    events: list[Event] = field(default_factory=list)
    rejections: list[Rejection] = field(default_factory=list)
    accepted: int = 0
    advice: str | None = None
    """A sign that the settings do not fit the feed."""


class Aligner:
    """A stamped reading that comes twice changes nothing, so redelivery after a crash is safe."""

    def __init__(
        self,
        settings: FeedSettings,
        clock: Clock,
        state: Mapping[str, bytes] = {},
        history_end: int | None = None,
    ) -> None:
        """`state` is what `take_changes` has given so far, and `history_end` the engine's end."""
        self._settings = settings
        self._step, self._grace = settings.step_seconds, settings.grace
        self._changes: Changes = {}
        if state.get("layout") != (layout := Layout.of(settings)).save():
            adapted = adapt(state, layout)
            self._changes, state = dict.fromkeys(state) | adapted, adapted
        self._roster = Roster(settings, state.get("roster"))
        self._prelude = Prelude(state.get("prelude"))
        self._quarantine = Quarantine(settings.max_jump_seconds, state.get("quarantine"))
        self._weather = WeatherRuns(state.get("weather"))
        self._timeline = Timeline(settings, self._roster.sources, state)
        self._timeline.follow(history_end or 0)
        self._progress = Progress(self._roster.sources, self._timeline.open_buckets())
        self._wall = None
        if clock == "wall":
            self._wall = WallClock(settings.max_skew_seconds, self._step + self._grace)
        self._cadence = Cadence()
        self._close_due = inf
        """When to close what the main inputs have completed, without waiting for anything more."""
        self._is_listening = not self._timeline.end
        self._missed_until = 0.0
        """The end of the latest absence that took in a whole interval."""

    def add(self, entries: Iterable[Entry], arrival: float) -> Aligned:
        """Takes one message's entries. No interval closes before all of them are in."""
        aligned, readings = Aligned(), []
        if self._wall:
            self._observe(self._wall, arrival)
        for entry in entries:
            if isinstance(entry, Reading):
                readings.append(entry)
            elif isinstance(entry, Rejection):
                aligned.rejections.append(entry)
            else:
                self._add_weather(entry, aligned)
        for reading in sorted(readings, key=lambda reading: reading.time or inf):
            try:
                self._add_reading(reading, arrival, aligned)
                aligned.accepted += not isnan(reading.value)
            except RejectedError as error:
                aligned.rejections.append(error.rejection)
        if self._wall and not self._is_listening and any(r.time is None for r in readings):
            # It may be the oldest of a queue, all stamped now. The newest should count.
            self._close_due = self._wall.now + EXTRAS_WAIT_SECONDS
        elif readings and self._timeline.end:
            aligned.events += self._close_on_readings()
        return aligned

    def tick(self, now: float, listening: bool = True) -> list[Event]:
        """To be called every second or so, in order with the messages.

        While nobody is `listening` the broker may be queueing readings, so time closes nothing.
        """
        wall, timeline, step = self._wall, self._timeline, self._step
        if not wall:
            return []
        self._observe(wall, now)
        self._is_listening = listening
        events: list[Event] = []
        if wall.now >= self._close_due and timeline.end:
            self._close_due = inf
            events += timeline.close(self._progress.main_reach, self._missed_until)
        while timeline.end and timeline.end + step + self._grace <= wall.now:
            if not listening or wall.awaits_backlog or self._is_left_behind(wall.now):
                break
            unheard_until = self._missed_until if wall.is_prompt(timeline.end + step) else inf
            events += timeline.close(timeline.end + step, unheard_until)
        return events

    def take_changes(self) -> Changes:
        changes, self._changes = self._changes | self._timeline.take_changes(), {}
        for key, part in (
            ("roster", self._roster),
            ("prelude", self._prelude),
            ("quarantine", self._quarantine),
            ("weather", self._weather),
        ):
            if part.changed:
                changes[key] = part.save()
        return changes

    def _observe(self, wall: WallClock, time: float) -> None:
        wall.observe(time)
        if not self._is_listening and 0 < self._timeline.end <= wall.now - 2 * self._step:
            self._missed_until = wall.now

    def _add_weather(self, report: WeatherReport, aligned: Aligned) -> None:
        now = self._wall.now if self._wall else self._timeline.end or report.valid_at[0]
        if self._wall and (report.issued_at or 0) > now + self._settings.max_skew_seconds:
            aligned.rejections.append(_ahead(report.issued_at or 0, "the clock").rejection)
        else:
            aligned.events += self._weather.admit(report, int(now))

    def _add_reading(self, reading: Reading, arrival: float, aligned: Aligned) -> None:
        kind = self._roster.by_input[reading.input][0]
        moves_time = kind.is_main and not isnan(reading.value)
        if self._wall:
            second = self._second_on_wall(self._wall, reading, kind)
        elif reading.time is None and not moves_time:
            second = max(self._timeline.end, self._progress.newest) + isnan(reading.value)
        else:
            second = kind.second(reading.time or arrival)
        if not (self._timeline.end or moves_time):
            self._prelude.add(reading, second)
        elif self._wall or not self._is_leap(second, arrival):
            source = self._put(reading, second)
            if source and moves_time:
                self._quarantine.clear()
                aligned.advice = self._cadence.advice(source, second) or aligned.advice
        else:
            self._doubt(reading, second, moves_time, arrival)

    def _second_on_wall(self, wall: WallClock, reading: Reading, kind: Source) -> int:
        if reading.time is not None and kind.is_main:
            wall.compare(reading.time)
        second = kind.second(reading.time or wall.now)
        if second > wall.now + self._settings.max_skew_seconds:
            raise _ahead(second, "the clock")
        is_first = kind.is_main and not self._timeline.end
        if is_first and second < wall.now - self._settings.window_seconds:
            raise RejectedError(
                Reason.TOO_LATE,
                f"the reading of {format_time(second)} is more than a window old; "
                'a replay needs clock = "event"',
            )
        return second

    def _is_leap(self, second: int, arrival: float) -> bool:
        present = max(self._timeline.end, self._progress.newest) or arrival
        return second > present + self._settings.max_jump_seconds

    def _doubt(self, reading: Reading, second: int, moves_time: bool, arrival: float) -> None:
        tomorrow = arrival + self._settings.max_jump_seconds
        if 0 < self._timeline.end <= arrival and second > tomorrow:
            raise _ahead(second, "both the other readings and the clock")
        if not self._quarantine.add(reading, second, moves_time):
            raise _ahead(second, "the other readings; it counts if more follow on from it")
        resume_at, waiting = self._quarantine.release()
        for earlier, at in waiting:
            if at <= second and (self._timeline.end or at >= resume_at):
                with suppress(RejectedError):  # it was counted when it was held back
                    self._put(earlier, at)

    def _put(self, reading: Reading, second: int) -> Source | None:
        """Gives the reading's source. A bad value from a name that is not known has none."""
        if isnan(reading.value) and not self._roster.knows(reading):
            return None
        source, timeline = self._roster.place(reading, second), self._timeline
        if not timeline.end:
            timeline.begin(second)
            for earlier, at in self._prelude.release(second + self._settings.max_jump_seconds):
                with suppress(RejectedError):  # too old to matter
                    self._put(earlier, at)
        is_news = timeline.put(source, second, reading.value)
        self._progress.note(source, second, reading.value)
        is_open_news = is_news and source.is_main and second >= timeline.end
        if self._wall and is_open_news and not self._wall.is_prompt(source.reach(second)):
            self._wall.expect_backlog()
        return source

    def _close_on_readings(self) -> list[Interval]:
        progress, timeline, wall = self._progress, self._timeline, self._wall
        main_reach = progress.main_reach
        limit = max(
            min(main_reach, progress.extras_reach),
            main_reach - self._step,
            min(progress.newest, wall.now if wall else inf) - self._grace,
        )
        unheard_until = 0.0
        if wall and wall.is_prompt(progress.newest):
            # Overdue intervals that no backlog has filled went by while the daemon was away.
            unheard_until = max(wall.now - self._step - self._grace, self._missed_until)
        closed = timeline.close(limit, unheard_until)
        if wall and main_reach >= timeline.end + self._step:
            self._close_due = min(self._close_due, wall.now + EXTRAS_WAIT_SECONDS)
        else:
            self._close_due = inf
        return closed

    def _is_left_behind(self, now: float) -> bool:
        """A stale site far behind the clock waits for a reading, as the clock may be wrong."""
        patience = self._settings.stale_after_seconds
        is_stale = self._timeline.silent_seconds > patience
        return is_stale and now - self._timeline.end > patience + 2 * self._step + self._grace


def _ahead(stamp: float, of_what: str) -> RejectedError:
    return RejectedError(Reason.FUTURE, f"the stamp {format_time(stamp)} is ahead of {of_what}")
