"""Takes one site's entries onto its grid, and gives the events that its engine is to get."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from math import inf, isnan

from streamcast.engine.events import Event
from streamcast.ingest.alignment.admission import Admission, ahead
from streamcast.ingest.alignment.history import History, NoHistory
from streamcast.ingest.alignment.issues import IssueClock, WallIssueClock
from streamcast.ingest.alignment.layout import Layout, adapt
from streamcast.ingest.alignment.news import NewsFilter
from streamcast.ingest.alignment.pace import Pace, WallPace
from streamcast.ingest.alignment.progress import Progress
from streamcast.ingest.alignment.sources import Roster
from streamcast.ingest.alignment.timeline import Timeline
from streamcast.ingest.readings import (
    Changes,
    Document,
    Entry,
    Notice,
    Reading,
    RejectedError,
    Rejection,
)
from streamcast.ingest.settings import Clock, FeedSettings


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
        history: History | None = None,
    ) -> None:
        """`state` is what `take_changes` has given so far."""
        history = history or NoHistory()
        self._has_inputs = bool(settings.inputs)
        self._max_skew_seconds = settings.max_skew_seconds
        self._changes: Changes = {}
        if state.get("layout") != (layout := Layout.of(settings)).save():
            adapted = adapt(state, layout)
            self._changes = dict.fromkeys(state.keys() - adapted.keys())
            self._changes |= {key: new for key, new in adapted.items() if new != state.get(key)}
            state = adapted
        roster = Roster(settings, state.get("roster"))
        self._news = NewsFilter(state, history.newest_plan() if settings.outages else None)
        self._timeline = timeline = Timeline(settings, roster.sources, state)
        if self._has_inputs:
            timeline.follow(history.newest_end() or 0)
        progress = Progress(roster.sources, timeline.open_buckets())
        self._wall = WallPace(settings, timeline, progress) if clock == "wall" else None
        self._pace = self._wall or Pace(settings, timeline, progress)
        self._wall_issues = WallIssueClock(settings, history) if self._wall else None
        self._issues = self._wall_issues or IssueClock(settings, history)
        wall_clock = self._wall.wall if self._wall else None
        self._admission = Admission(settings, roster, timeline, progress, wall_clock, state)
        self.clock = self._admission.clock
        """What the readings' stamps say of the gateway's clock."""
        self._saved_parts = self._admission.saved_parts | self._news.saved_parts

    @property
    def awaits_sparkplug_values(self) -> bool:
        """Some have stopped counting for want of evidence, and have not been sent again."""
        return self._admission.holds.is_any_overdue

    def add(self, entries: Iterable[Entry], arrival: float) -> Aligned:
        """Takes one message's entries, even if none. No interval closes before all are in."""
        aligned, readings, is_empty = Aligned([], []), [], True
        if self._wall and self._wall_issues:
            self._wall.observe(arrival)
            self._wall_issues.now = self._wall.now
        for entry in entries:
            is_empty = False
            if isinstance(entry, Reading):
                readings.append(entry)
            else:
                self._add_other(entry, aligned)
        if is_empty:
            self._admission.feel_pulse()
        elif readings or aligned.rejections:
            self._add_readings(readings, arrival, aligned)
        aligned.advice = self._admission.take_advice()
        return aligned

    def tick(self, now: float, listening: bool = True) -> list[Event]:
        """To be called every second or so, in order with the messages.

        While nobody is `listening` the broker may be queueing readings, so time closes nothing.
        """
        if not (self._wall and (issues := self._wall_issues)):
            return []
        end = self._timeline.end
        closed = self._wall.tick(now, listening) if self._has_inputs else []
        self._wall.observe(now)
        issues.now = self._wall.now
        events = [*issues.with_intervals(closed, end)]
        if issues.is_due(self._wall.awaits_readings):
            events += issues.with_intervals(self._timeline.repairs(), self._timeline.end)
            events.append(issues.issue())
        return events

    def take_changes(self) -> Changes:
        changes, self._changes = self._changes | self._timeline.take_changes(), {}
        for key, part in self._saved_parts.items():
            if part.changed:
                changes[key] = part.save()
        return changes

    def _add_readings(self, readings: list[Reading], arrival: float, aligned: Aligned) -> None:
        refused = [each.reading for each in aligned.rejections if each.reading]
        newest = {}
        if len(readings) > 1:
            readings.sort(key=lambda reading: reading.time or inf)
            newest = {(reading.input, reading.name): reading for reading in readings}
        is_any_unstamped = False
        for reading in readings:
            is_any_unstamped |= reading.time is None
            try:
                is_newest = not newest or newest[reading.input, reading.name] is reading
                self._admission.add(reading, arrival, is_newest)
                aligned.accepted += not isnan(reading.value)
            except RejectedError as error:
                aligned.rejections.append(error.rejection)
        for reading in refused:
            is_any_unstamped |= reading.time is None
            self._admission.add_refused(reading, arrival)
        if readings or refused:
            end = self._timeline.end
            if closed := self._pace.after_readings(is_any_unstamped):
                aligned.events += self._issues.with_intervals(closed, end)

    def _add_other(self, entry: Entry, aligned: Aligned) -> None:
        if isinstance(entry, Rejection):
            aligned.rejections.append(entry)
        elif isinstance(entry, Notice):
            self._admission.add_notice(entry)
        elif isinstance(entry, Document):
            try:
                aligned.events += self._add_document(entry)
            except RejectedError as error:
                aligned.rejections.append(error.rejection)

    def _add_document(self, document: Document) -> Iterable[Event]:
        now = int(self._wall.now) if self._wall else self._timeline.end or self._issues.last
        if self._wall and document.news.issued_at > now + self._max_skew_seconds:
            raise ahead(document.news.issued_at, "the clock")
        news = self._news.admit(document, now)
        return self._issues.with_document(news) if news else ()
