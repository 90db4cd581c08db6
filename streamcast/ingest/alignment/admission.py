"""Decides which of a site's readings are believed, and at which second each one counts."""

from collections.abc import Mapping
from contextlib import suppress
from math import isnan, nan
from typing import Protocol

from streamcast.ingest.alignment.cadence import Cadence
from streamcast.ingest.alignment.gateway_clock import GatewayClock
from streamcast.ingest.alignment.holds import Holds
from streamcast.ingest.alignment.prelude import Prelude
from streamcast.ingest.alignment.progress import Progress
from streamcast.ingest.alignment.quarantine import Quarantine
from streamcast.ingest.alignment.screens import Screens
from streamcast.ingest.alignment.sources import Roster, Source
from streamcast.ingest.alignment.timeline import Timeline
from streamcast.ingest.alignment.wall_clock import WallClock
from streamcast.ingest.counter import Count
from streamcast.ingest.readings import Current, Flaw, Historical, Notice, Reading, RejectedError
from streamcast.ingest.settings import FeedSettings
from streamcast.times import format_time


class SavedPart(Protocol):
    changed: bool

    def save(self) -> bytes: ...


class Admission:
    def __init__(
        self,
        settings: FeedSettings,
        roster: Roster,
        timeline: Timeline,
        progress: Progress,
        wall: WallClock | None,
        state: Mapping[str, bytes],
    ) -> None:
        self._roster, self._timeline, self._progress = roster, timeline, progress
        self._wall = wall
        self._max_skew, self._max_jump = settings.max_skew_seconds, settings.max_jump_seconds
        self._window, self._prompt_seconds = (
            settings.window_seconds,
            settings.step_seconds + settings.grace,
        )
        self._prelude = Prelude(state.get("prelude"))
        self._quarantine = Quarantine(self._max_jump, state.get("quarantine"))
        self.holds = Holds(timeline, roster.sources, settings.step_seconds, state.get("holds"))
        self._screens = Screens(roster.sources, state.get("screens"))
        self.saved_parts: dict[str, SavedPart] = {
            "roster": roster,
            "prelude": self._prelude,
            "quarantine": self._quarantine,
            "holds": self.holds,
            "screens": self._screens,
        }
        self.clock = GatewayClock(settings.step_seconds, settings.grace, self._max_skew)
        self._cadence = Cadence()
        self._advice: str | None = None

    def add(self, reading: Reading, arrival: float, is_newest: bool) -> None:
        """`is_newest` of its turbine's readings in the message."""
        kind = self._roster.by_input[reading.input][0]
        moves_time = kind.is_main and not isnan(reading.value)
        if self._wall and is_newest and reading.time is not None and not kind.is_state:
            self._watch_clock(self._wall, reading, reading.time, kind)
        second = self._second(reading, kind, moves_time, arrival)
        if not (self._timeline.end or moves_time):
            self._prelude.add(reading, second)
        elif self._wall or not self._is_leap(second, arrival):
            source = self._put(reading, second)
            if source and moves_time:
                self._quarantine.clear()
                if source.period_seconds:
                    self._advice = self._cadence.advice(source, second) or self._advice
        else:
            self._doubt(reading, second, moves_time, arrival)

    def add_refused(self, reading: Reading, arrival: float) -> None:
        """One that is out of range moves time, so that the engine learns what is wrong."""
        kind, timeline = self._roster.by_input[reading.input][0], self._timeline
        has_value = not isnan(reading.value)
        ends_a_rest = kind.is_sampled and timeline.end and self._roster.knows(reading)
        if not (kind.is_main and (has_value or ends_a_rest)):
            return
        with suppress(RejectedError):  # it has been counted
            second = self._second(reading, kind, has_value, arrival)
            if self._wall or not self._is_leap(second, arrival):
                source = self._place(reading, second)
                timeline.put_refused(source, second, reading.value)
                self._progress.note(source, second, reading.value)

    def add_notice(self, notice: Notice) -> None:
        if self._wall:
            second = min(notice.time or self._wall.now, self._wall.now)
        else:
            second = self._newest_second() + 1
        if not self._timeline.end:
            self._prelude.judge(notice)
            return
        for source in self._roster.concerned_by(notice):
            if source.hold_seconds:
                self.holds.judge(source, notice.verdict, int(second))

    def feel_pulse(self) -> None:
        """The gateway has sent something, though no new reading."""
        if self._wall and self._timeline.end:
            self._timeline.put_pulse(int(self._wall.now))

    def take_advice(self) -> str | None:
        advice, self._advice = self._advice, None
        return advice or self._cadence.advice_on_rest(self._timeline.resting)

    def _second(self, reading: Reading, kind: Source, moves_time: bool, arrival: float) -> int:
        if self._wall:
            return self._second_on_wall(self._wall, reading, kind)
        if reading.time is None and not moves_time:
            return self._newest_second() + isnan(reading.value)
        return kind.second(reading.time or arrival)

    def _second_on_wall(self, wall: WallClock, reading: Reading, kind: Source) -> int:
        if reading.time is not None and kind.is_main:
            wall.compare(reading.time)
        second = kind.second(reading.time or wall.now)
        if second > wall.now + self._max_skew:
            raise ahead(second, "the clock")
        if not self._timeline.end and kind.is_main and second < wall.now - self._window:
            raise RejectedError(
                Flaw.TOO_LATE,
                f"the reading of {format_time(second)} is older than the site's window. "
                'To replay old readings, set clock = "event"',
            )
        return second

    def _watch_clock(self, wall: WallClock, reading: Reading, time: float, kind: Source) -> None:
        second = kind.second(time)
        is_wrong = kind.is_main and self.clock.observe(reading, kind, kind.reach(second), wall.now)
        if not (kind.hold_seconds and self._roster.knows(reading)):
            return
        # A held value has changed, but a wrong stamp may keep the new one from taking its place.
        source = self._roster.place(reading, min(second, int(wall.now)))
        is_hidden = is_wrong and (
            second < self.holds.newest_second(source) or self.clock.has_stopped
        )
        is_future = second > wall.now + self._max_skew
        if is_future or (is_hidden and not isinstance(reading, Current)):
            self.holds.end(source, int(wall.now))

    def _newest_second(self) -> int:
        return max(self._timeline.end, self._progress.newest)

    def _is_leap(self, second: int, arrival: float) -> bool:
        return second > (self._newest_second() or arrival) + self._max_jump

    def _doubt(self, reading: Reading, second: int, moves_time: bool, arrival: float) -> None:
        if 0 < self._timeline.end <= arrival and second > arrival + self._max_jump:
            raise ahead(second, "both the other readings and the clock")
        if not self._quarantine.add(reading, second, moves_time):
            raise ahead(second, "the other readings, so it waits until later ones confirm its time")
        resume_at, waiting = self._quarantine.release()
        for earlier, at in waiting:
            if at <= second and (self._timeline.end or at >= resume_at):
                with suppress(RejectedError):  # it was counted when it was held back
                    self._put(earlier, at)

    def _place(self, reading: Reading, second: int) -> Source:
        source = self._roster.place(reading, second)
        if not self._timeline.end:
            self._timeline.begin(second)
            for earlier, at in self._prelude.release(second + self._max_jump):
                with suppress(RejectedError):  # too old to matter
                    self._put(earlier, at)
        return source

    def _put(self, reading: Reading, second: int) -> Source | None:
        """Gives the reading's source. A bad value from a name that is not known has none."""
        value, timeline, wall = reading.value, self._timeline, self._wall
        if isnan(value) and not self._roster.knows(reading):
            return None
        source = self._place(reading, second)
        if source.is_counter and not isnan(value):
            self._screen(source, reading, second)
        if isinstance(reading, Current):
            second = self._in_order_of_arrival(source, second)
            self.holds.renew(source, second, value)
        elif wall and isinstance(reading, Historical):
            self.holds.keep_present(source, second)
        is_news = timeline.put(source, second, value)
        self._progress.note(source, second, value)
        if source.hold_seconds:
            self.holds.note(source, second, value)
        if wall and source.is_main:
            if not is_news:
                self.feel_pulse()
            elif second >= timeline.end and not wall.is_prompt(source.reach(second)):
                wall.expect_backlog()
        if is_news and source.is_counter:
            timeline.check_count(source, second, value)
        return source

    def _screen(self, source: Source, reading: Reading, second: int) -> None:
        if objection := self._screens.objection(source, Count(second, reading.value)):
            if source.hold_seconds:
                self._put(reading._replace(value=nan), second)
            raise RejectedError(Flaw.IMPLAUSIBLE, objection)

    def _in_order_of_arrival(self, source: Source, second: int) -> int:
        newest = self.holds.newest_second(source)
        if self._wall and newest - second > self._prompt_seconds:  # Its clock was set back.
            return max(newest, int(self._wall.now))
        return max(second, newest)


def ahead(stamp: float, of_what: str) -> RejectedError:
    return RejectedError(Flaw.FUTURE, f"the stamp {format_time(stamp)} is ahead of {of_what}")
