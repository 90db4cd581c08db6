"""Takes one site's entries onto its grid, and gives the events that its engine is to get."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from math import inf, isnan

from streamcast.engine.events import Event, WeatherRun
from streamcast.ingest.alignment.admission import Admission, ahead
from streamcast.ingest.alignment.layout import Layout, adapt
from streamcast.ingest.alignment.pace import Pace, WallPace
from streamcast.ingest.alignment.progress import Progress
from streamcast.ingest.alignment.sources import Roster
from streamcast.ingest.alignment.timeline import Timeline
from streamcast.ingest.alignment.weather_runs import WeatherRuns
from streamcast.ingest.entries import Entry
from streamcast.ingest.readings import Changes, Notice, Reading, RejectedError, Rejection
from streamcast.ingest.settings import Clock, FeedSettings
from streamcast.ingest.weather.report import WeatherReport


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
        self._max_skew_seconds = settings.max_skew_seconds
        self._changes: Changes = {}
        if state.get("layout") != (layout := Layout.of(settings)).save():
            adapted = adapt(state, layout)
            self._changes = dict.fromkeys(state.keys() - adapted.keys())
            self._changes |= {key: new for key, new in adapted.items() if new != state.get(key)}
            state = adapted
        roster = Roster(settings, state.get("roster"))
        self._weather = WeatherRuns(state.get("weather"))
        self._timeline = timeline = Timeline(settings, roster.sources, state)
        timeline.follow(history_end or 0)
        progress = Progress(roster.sources, timeline.open_buckets())
        self._wall = WallPace(settings, timeline, progress) if clock == "wall" else None
        self._pace = self._wall or Pace(settings, timeline, progress)
        wall_clock = self._wall.wall if self._wall else None
        self._admission = Admission(settings, roster, timeline, progress, wall_clock, state)
        self.clock = self._admission.clock
        """What the readings' stamps say of the gateway's clock."""
        self._saved_parts = self._admission.saved_parts | {"weather": self._weather}

    @property
    def awaits_sparkplug_values(self) -> bool:
        """Some have stopped counting for want of evidence, and have not been sent again."""
        return self._admission.holds.is_any_overdue

    def add(self, entries: Iterable[Entry], arrival: float) -> Aligned:
        """Takes one message's entries, even if none. No interval closes before all are in."""
        aligned, readings, is_empty = Aligned([], []), [], True
        if self._wall:
            self._wall.observe(arrival)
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
        return [*self._wall.tick(now, listening)] if self._wall else []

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
            aligned.events += self._pace.after_readings(is_any_unstamped)

    def _add_other(self, entry: Entry, aligned: Aligned) -> None:
        if isinstance(entry, Rejection):
            aligned.rejections.append(entry)
        elif isinstance(entry, Notice):
            self._admission.add_notice(entry)
        elif isinstance(entry, WeatherReport):
            try:
                aligned.events += self._admit_weather(entry)
            except RejectedError as error:
                aligned.rejections.append(error.rejection)
        elif not isinstance(entry, Reading):
            aligned.events.append(entry)

    def _admit_weather(self, report: WeatherReport) -> list[WeatherRun]:
        if not self._wall:
            return self._weather.admit(report, self._timeline.end or report.valid_at[0])
        if report.issued_at and report.issued_at > self._wall.now + self._max_skew_seconds:
            raise ahead(report.issued_at, "the clock")
        return self._weather.admit(report, int(self._wall.now))
