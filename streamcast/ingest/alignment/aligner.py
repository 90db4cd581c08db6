"""Takes one site's entries onto its grid, and gives the events that its engine is to get."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from math import inf, isnan

from streamcast.engine.events import Event
from streamcast.ingest.alignment.admission import Admission, EventAdmission, WallAdmission, ahead
from streamcast.ingest.alignment.closing import Closer, WallClock, WallCloser
from streamcast.ingest.alignment.findings import Findings
from streamcast.ingest.alignment.issues import IssueClock, WallIssueClock
from streamcast.ingest.alignment.layout import Layout, adapt
from streamcast.ingest.alignment.news import NewsFilter
from streamcast.ingest.alignment.placement import Placement
from streamcast.ingest.alignment.sources import Sources
from streamcast.ingest.alignment.timeline import History, NoHistory, Timeline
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
    events: list[Event]
    rejections: list[Rejection]
    problems: dict[str, str]
    """What a person must act on: advice by title."""
    advice: str | None = None
    """For the log: a sign that the settings do not fit the feed."""
    accepted: int = 0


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
        self._max_skew_seconds = settings.max_skew_seconds
        self._changes: Changes = {}
        state = self._adapted(state, Layout.of(settings))
        sources = Sources(settings, state.get("roster"))
        self._findings = findings = Findings(settings)
        self._timeline = timeline = Timeline(settings, sources.all, state, history, findings)
        self._wall = wall = WallClock(settings) if clock == "wall" else None
        self._placement = placement = Placement(settings, sources, timeline, findings, state, wall)
        self._news = NewsFilter(state, history.newest_plan() if settings.outages else None)
        if wall:
            closer = WallCloser(settings, timeline, placement.progress, wall)
            self._closer: Closer = closer
            self._admission: Admission = WallAdmission(settings, placement, state, closer)
            self._issues: IssueClock = WallIssueClock(settings, history, wall)
        else:
            self._closer = Closer(settings, timeline, placement.progress)
            self._admission = EventAdmission(settings, placement, state)
            self._issues = IssueClock(settings, history)
        self.clock = self._admission.clock
        """What the readings' stamps say of the gateway's clock."""
        self._saved_parts = {**self._admission.saved_parts, **self._news.saved_parts}
        self._note_absence()

    @property
    def awaits_sparkplug_values(self) -> bool:
        """Some have stopped counting for want of evidence, and have not been sent again."""
        return self._placement.holds.is_any_overdue

    def add(self, entries: Sequence[Entry], arrival: float) -> Aligned:
        """Takes one message's entries, even if none. No interval closes before all are in."""
        aligned, readings, findings = Aligned([], [], {}), [], self._findings
        self._closer.observe(arrival)
        for entry in entries:
            if isinstance(entry, Reading):
                readings.append(entry)
            elif isinstance(entry, Rejection):
                aligned.rejections.append(entry)
            elif isinstance(entry, Notice):
                self._admission.add_notice(entry)
            else:
                self._add_document(entry, aligned)
        if not entries:
            self._placement.put_pulse()
        elif readings or aligned.rejections:
            self._add_readings(readings, arrival, aligned)
        if findings.advice or findings.problems:
            aligned.advice, aligned.problems = findings.take()
        return aligned

    def tick(self, now: float, listening: bool = True) -> list[Event]:
        """To be called every second or so, in order with the messages.

        While nobody is `listening` the broker may be queueing readings, so time closes nothing.
        """
        if listening:
            self._findings.note_listening()
        else:
            self._note_absence()
        timeline, closer, issues = self._timeline, self._closer, self._issues
        if not (isinstance(closer, WallCloser) and isinstance(issues, WallIssueClock)):
            return []
        end = timeline.end
        self._admission.settle(closer.wall.now)
        events = [*issues.with_intervals(closer.tick(now, listening), end)]
        if issues.is_due(closer.awaits_messages, has_repairs=bool(timeline.buckets.outdated)):
            events += issues.with_intervals(timeline.repairs(), timeline.end)
            events.append(issues.issue())
        return events

    def take_changes(self) -> Changes:
        changes, self._changes = self._changes | self._timeline.take_changes(), {}
        for key, part in self._saved_parts.items():
            if part.changed:
                changes[key] = part.save()
        return changes

    def _adapted(self, state: Mapping[str, bytes], layout: Layout) -> Mapping[str, bytes]:
        if state.get("layout") == layout.save():
            return state
        adapted = adapt(state, layout)
        self._changes = dict.fromkeys(state.keys() - adapted.keys())
        self._changes |= {key: new for key, new in adapted.items() if new != state.get(key)}
        return adapted

    def _note_absence(self) -> None:
        heard_until = self._timeline.heard_until
        self._findings.note_absence(
            heard_until and max(heard_until, self._placement.progress.newest)
        )

    def _add_readings(self, readings: list[Reading], arrival: float, aligned: Aligned) -> None:
        rejections = aligned.rejections
        refused = [each.reading for each in rejections if each.reading] if rejections else ()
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
                rejections.append(error.rejection)
        for reading in refused:
            is_any_unstamped |= reading.time is None
            self._admission.add_refused(reading, arrival)
        end = self._timeline.end
        if (readings or refused) and (closed := self._closer.after_readings(is_any_unstamped)):
            aligned.events += self._issues.with_intervals(closed, end)

    def _add_document(self, document: Document, aligned: Aligned) -> None:
        now = int(self._wall.now) if self._wall else self._timeline.end or self._issues.last
        try:
            if self._wall and document.news.issued_at > now + self._max_skew_seconds:
                raise ahead(document.news.issued_at, "the clock, so what came before it stays")
            if news := self._news.admit(document, now):
                aligned.events += self._issues.with_document(news)
        except RejectedError as error:
            aligned.rejections.append(error.rejection)
