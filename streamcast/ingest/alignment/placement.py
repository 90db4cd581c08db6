"""Puts a reading that is believed on the timeline, and ends held values in their order."""

import json
from collections.abc import Mapping, Sequence
from contextlib import suppress
from math import isnan, nan
from typing import NamedTuple, Protocol

from streamcast.ingest.alignment.closing import Progress, WallClock
from streamcast.ingest.alignment.findings import Findings
from streamcast.ingest.alignment.sources import SAMPLE_LIFE_STEPS, CounterScreens, Source, Sources
from streamcast.ingest.alignment.timeline import Timeline
from streamcast.ingest.counter import Count
from streamcast.ingest.readings import (
    Current,
    Flaw,
    Historical,
    HoldVerdict,
    Notice,
    Reading,
    RejectedError,
)
from streamcast.ingest.settings import FeedSettings

MAX_SIGNALS = 2000


class _Suspended(NamedTuple):
    """A value that stops counting at `second`, unless its sender is heard again."""

    second: int
    value: float
    can_be_proven: bool


class Holds:
    def __init__(
        self, timeline: Timeline, sources: Sequence[Source], step: int, saved: bytes | None
    ) -> None:
        self._timeline = timeline
        self._bridge_seconds = SAMPLE_LIFE_STEPS * step
        self._suspended = {n: _Suspended(*row) for n, row in json.loads(saved)} if saved else {}
        self._newest: dict[int, tuple[int, float]] = {}
        for bucket in timeline.unsettled_buckets():
            for source in sources:
                if source.hold_seconds and (newest := bucket.newest(source.number)):
                    self.note(source, *newest)
        self.changed = False

    @property
    def is_any_overdue(self) -> bool:
        """An interval has closed without a value that is suspended."""
        return any(each.second < self._timeline.end for each in self._suspended.values())

    def newest_second(self, source: Source) -> int:
        return self._newest.get(source.number, (0, nan))[0]

    def note(self, source: Source, second: int, value: float) -> None:
        if second >= self.newest_second(source):
            self._newest[source.number] = second, value

    def renew(self, source: Source, second: int, value: float) -> None:
        """Before a present value is put. A short suspension is bridged, as between two samples."""
        suspended = self._lift(source)
        if suspended and second - suspended.second <= self._bridge_seconds and not isnan(value):
            self._put(source, suspended.second, suspended.value)

    def keep_present(self, source: Source, second: int) -> None:
        """Before a historical value is put at `second`, so that it ends at the open interval."""
        if second < self.newest_second(source):
            return
        if second >= self._timeline.end:
            explanation = "a value is marked as historical, but is stamped in the present interval"
            raise RejectedError(Flaw.BAD_TIME, explanation)
        self._put(source, self._timeline.end, self._value(source))

    def end(self, source: Source, second: int) -> None:
        """From `second` on, or from just after the source's newest reading if that is later."""
        self._lift(source)
        newest_second, value = self._newest.get(source.number, (0, nan))
        if not isnan(value):
            self._put(source, max(second, self._timeline.end, newest_second + 1), nan)

    def judge(self, source: Source, verdict: HoldVerdict, second: int) -> None:
        """Only a death has a known time. A flag or a limit outlasts anything less."""
        suspended, value = self._suspended.get(source.number), self._value(source)
        if verdict is HoldVerdict.DEAD:
            self.end(source, second)
        elif source.is_state:
            return
        elif verdict is HoldVerdict.PROVEN:
            if suspended and suspended.can_be_proven:
                self._lift(source)
                self._resume(source, suspended, second)
        elif not isnan(value):
            self.end(source, 0)
            self._suspend(
                source,
                _Suspended(self.newest_second(source), value, verdict is HoldVerdict.UNPROVEN),
            )
        elif suspended and verdict is HoldVerdict.OUTDATED:
            self._suspend(source, suspended._replace(can_be_proven=False))

    def save(self) -> bytes:
        self.changed = False
        return json.dumps(list(self._suspended.items())).encode()

    def _resume(self, source: Source, suspended: _Suspended, second: int) -> None:
        """A value is not carried through intervals that nobody heard, so it is also put anew."""
        self._put(source, suspended.second, suspended.value)
        if second - suspended.second > self._bridge_seconds:
            self._put(source, max(self._timeline.end, second), suspended.value)

    def _value(self, source: Source) -> float:
        second, value = self._newest.get(source.number, (0, nan))
        return value if second + source.hold_seconds > self._timeline.end else nan

    def _suspend(self, source: Source, suspended: _Suspended) -> None:
        self._suspended[source.number], self.changed = suspended, True

    def _lift(self, source: Source) -> _Suspended | None:
        self.changed |= source.number in self._suspended
        return self._suspended.pop(source.number, None)

    def _put(self, source: Source, second: int, value: float) -> None:
        if self._timeline.is_kept(second):
            self._timeline.put(source, second, value)
            self.note(source, second, value)


class EarlyReadings:
    """Each side signal's latest, until the site's own quantity has said when its time begins."""

    def __init__(self, saved: bytes | None) -> None:
        rows = json.loads(saved) if saved else []
        self._latest: dict[tuple[int, str], tuple[int, float]] = {
            tuple(signal): tuple(reading) for signal, reading in rows
        }
        self.changed = False

    def add(self, reading: Reading, second: int) -> None:
        signal = reading.input, reading.name
        if signal in self._latest:
            is_wanted = reading.time is None or second >= self._latest[signal][0]
        else:
            is_wanted = len(self._latest) < MAX_SIGNALS
        if is_wanted:
            self._latest[signal] = second, reading.value
            self.changed = True

    def judge(self, notice: Notice) -> None:
        if notice.verdict is HoldVerdict.DEAD:
            self._latest = {
                (number, name): reading
                for (number, name), reading in self._latest.items()
                if not (number == notice.input and notice.concerns(name))
            }
            self.changed = True

    def release(self, until: int) -> list[tuple[Reading, int]]:
        latest, self._latest, self.changed = self._latest, {}, True
        return [
            (Reading(*signal, second, value), second)
            for signal, (second, value) in latest.items()
            if second <= until
        ]

    def save(self) -> bytes:
        self.changed = False
        return json.dumps(list(self._latest.items())).encode()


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
        wall: WallClock | None,
    ) -> None:
        self.sources, self.timeline, self.findings = sources, timeline, findings
        self.progress = Progress(sources.all, timeline)
        self.wall = wall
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
        if source.is_main and is_news:
            self.findings.note_reading(source, second)
            wall, is_open = self.wall, second >= timeline.end
            if wall and is_open and not wall.is_prompt(source.reach(second)):
                wall.expect_backlog()
        elif source.is_main:
            self.put_pulse()
        self.progress.note(source, second, value)
        if is_news and source.is_counter:
            timeline.check_count(source, Count(second, value))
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
