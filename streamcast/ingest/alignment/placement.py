"""Puts a reading that is believed on the timeline, and tells all that follow the readings."""

from collections.abc import Mapping
from contextlib import suppress
from math import isnan, nan
from typing import Protocol

from streamcast.ingest.alignment.clocks import WallClock
from streamcast.ingest.alignment.closing import Progress
from streamcast.ingest.alignment.findings import Findings
from streamcast.ingest.alignment.holds import Holds
from streamcast.ingest.alignment.sources import CounterScreens, Source, Sources
from streamcast.ingest.alignment.timeline import Timeline
from streamcast.ingest.alignment.waiting import EarlyReadings
from streamcast.ingest.counter import Count
from streamcast.ingest.readings import Current, Flaw, Historical, Notice, Reading, RejectedError
from streamcast.ingest.settings import FeedSettings


class SavedPart(Protocol):
    changed: bool

    def save(self) -> bytes: ...


class Placement:
    def __init__(
        self,
        settings: FeedSettings,
        sources: Sources,
        timeline: Timeline,
        findings: Findings,
        state: Mapping[str, bytes],
    ) -> None:
        self.sources, self.timeline, self.findings = sources, timeline, findings
        self.progress = Progress(sources.all, timeline)
        self.wall: WallClock | None = None
        self.early = EarlyReadings(state.get("prelude"))
        self.holds = Holds(timeline, sources.all, settings.step_seconds, state.get("holds"))
        self._screens = CounterScreens(sources.all, state.get("screens"))
        self._max_jump = settings.max_jump_seconds
        self._prompt_seconds = settings.step_seconds + settings.grace
        self.saved_parts: dict[str, SavedPart] = {
            "roster": sources,
            "prelude": self.early,
            "holds": self.holds,
            "screens": self._screens,
        }

    @property
    def newest_second(self) -> int:
        return max(self.timeline.end, self.progress.newest)

    def begin(self, second: int) -> None:
        self.timeline.begin(second)
        for earlier, at in self.early.release(second + self._max_jump):
            with suppress(RejectedError):  # too old to matter
                self.put(earlier, at)

    def put(self, reading: Reading, second: int) -> bool:
        """Says whether it was news. Raises RejectedError."""
        value, timeline = reading.value, self.timeline
        if isnan(value) and not self.sources.knows(reading):
            return False
        source = self._source(reading, second)
        if source.is_counter and not isnan(value):
            self._screen(source, reading, second)
        if source.hold_seconds:
            second = self._prepare_hold(source, reading, second)
        is_news = timeline.put(source, second, value)
        if source.hold_seconds:
            self.holds.note(source, second, value)
        if source.is_main:
            self._note_main(source, second, is_news)
        self.progress.note(source, second, value)
        if is_news and source.is_counter:
            timeline.check_count(source, second, value)
        return is_news

    def put_refused(self, reading: Reading, second: int) -> None:
        source = self._source(reading, second)
        self.timeline.put_refused(source, second, reading.value)
        self.progress.note_refused(source, second, reading.value)

    def put_notice(self, notice: Notice, second: int) -> None:
        if not self.timeline.end:
            self.early.judge(notice)
            return
        for source in self.sources.concerned_by(notice):
            if source.hold_seconds:
                self.holds.judge(source, notice.verdict, second)

    def put_pulse(self) -> None:
        """The gateway has sent something, though no new reading."""
        if self.wall and self.timeline.end:
            self.timeline.put_pulse(int(self.wall.now))

    def _source(self, reading: Reading, second: int) -> Source:
        try:
            source = self.sources.place(reading, second)
        except RejectedError:
            is_again = self.findings.note_surplus(reading, self.sources.names(reading), second)
            if self.sources.kind_of(reading).is_main:
                self.timeline.put_surplus(second, is_again)
            raise
        if not self.timeline.end:
            self.begin(second)
        return source

    def _screen(self, source: Source, reading: Reading, second: int) -> None:
        if objection := self._screens.objection(source, Count(second, reading.value)):
            if source.hold_seconds:
                self.put(reading._replace(value=nan), second)
            raise RejectedError(Flaw.IMPLAUSIBLE, objection)

    def _prepare_hold(self, source: Source, reading: Reading, second: int) -> int:
        """Gives the second at which a held input's reading counts."""
        newest = self.holds.newest_second(source)
        if isinstance(reading, Historical):
            if self.wall:
                self.holds.keep_present(source, second)
            return second
        if isinstance(reading, Current):
            if self.wall and newest - second > self._prompt_seconds:  # Its clock was set back.
                second = int(self.wall.now)
            second = max(second, newest)
            self.holds.renew(source, second, reading.value)
        if second >= newest and not self.timeline.is_kept(second):
            # However long ago a held value was set, it stands until it changes.
            self.timeline.put_standing(source, second, reading.value)
        return second

    def _note_main(self, source: Source, second: int, is_news: bool) -> None:
        if not is_news:
            self.put_pulse()
            return
        self.findings.note_reading(source, second)
        is_open = second >= self.timeline.end
        if self.wall and is_open and not self.wall.is_prompt(source.reach(second)):
            self.wall.expect_backlog()
