"""What a site's readings show to be wrong with its feed or its settings, in words for a person."""

from collections.abc import Sequence
from math import inf

from streamcast.ingest.alignment.sources import SAMPLE_LIFE_STEPS, Source
from streamcast.ingest.readings import Reading, quote
from streamcast.ingest.settings import FeedSettings
from streamcast.times import MINUTE, format_duration, format_time

CROWDED_PERIODS = 3
MOST_SURPLUS_NAMES = 20
HOLE_SPACINGS = 5
"""So many of a sampled source's usual spacings, and at least a minute, make a hole."""


class Findings:
    def __init__(self, settings: FeedSettings) -> None:
        self._settings = settings
        self._step = settings.step_seconds
        self._advice: str | None = None
        self._problems: dict[str, str] = {}
        self._previous: dict[int, int] = {}
        """By source: the second of its newest reading."""
        self._spacings: dict[int, int] = {}
        self._crowded: dict[int, set[int]] = {}
        self._has_told_of_rest = False
        self._surplus: dict[tuple[int, str], int] = {}
        """Each name beyond its input's count, with the step in which it was first heard."""
        self._newest = self._queued = self._unstamped = 0
        self._is_away = self._expects_hole = False

    def take(self, resting: Source | None) -> tuple[str | None, dict[str, str]]:
        """Advice for the log, and problems by title. `resting` was found to send on change."""
        if resting and not (self._has_told_of_rest or self._advice):
            self._has_told_of_rest = True
            self._advice = (
                f"the gateway on {resting.topic!r} seems to send only on change: power fell to "
                "idle, and then nothing came. It counts as idle while the gateway is heard. If the "
                'gateway does send on change, set hold on the input, such as hold = "12h"'
            )
        found = self._advice, self._problems
        self._advice, self._problems = None, {}
        return found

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
        self._problems["More names match than count"] = (
            f"The input on {feed.topic!r} has count = {feed.matches}, but {_listed(others)} also "
            f"came, besides {_listed(known)}. One may be the farm's total, so the sum cannot be "
            "trusted. In place of count, list the real turbines, as in turbines = { T01 = 2050 }."
        )
        return step != first_step

    def note_unstamped(self) -> None:
        self._unstamped += 1
        self._problems["Readings with no stamp were lost"] = (
            f"{self._unstamped:,} waited at the broker while streamcast was away, so their times "
            "are not known. Have the gateway send a time stamp, and import the missing period."
        )

    def note_jump_back(self, second: int) -> None:
        self._problems["The gateway's clock jumped back"] = (
            f"Its stamps went back to {format_time(second)}. The intervals that were complete stay "
            "as they were. Set the gateway's clock. If the readings were meant as corrections, "
            "import them with --overwrite."
        )

    def note_corrections(self, seconds: Sequence[int]) -> None:
        if seconds and not self._advice:
            self._advice = (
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
        self._problems["Readings are missing after a downtime"] = (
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
            self._advice = (
                f"an input sends several averages for each period of {period}; set period to what "
                'one average covers, or readings = "samples" for spot values'
            )


def _listed(names: Sequence[str], most: int = 100) -> str:
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(map(quote, names[:most])) + more
