"""A site's sources: one for each turbine, meter or flag, numbered in the order of its inputs."""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import count, islice
from math import inf

from streamcast.ingest.counter import Count, CounterScreen
from streamcast.ingest.plausibility import largest_source_kw
from streamcast.ingest.readings import Flaw, Notice, Reading, RejectedError, quote
from streamcast.ingest.settings import FeedSettings, Measure
from streamcast.times import DAY

EARLY_STAMP_SECONDS = 5
"""An average stamped this little before a boundary is meant to be on it."""

EARLY_SHARE = 0.1
"""Of the period. An average with no stamp may come this much before its end."""

REPLACED_AFTER_DAYS = 3

SAMPLE_LIFE_STEPS = 1.5
"""How long a sample stands with no successor. One a step, a little late, leaves no gap."""

OFTEN_ON_CHANGE = ("kepware", "hivemq", "opcua", "azure-opc")


@dataclass(frozen=True, slots=True)
class Source:
    number: int
    measure: Measure
    is_main: bool
    """Whether it measures the site's quantity. No other source moves time."""
    hold_seconds: float
    period_seconds: int
    """What each of its readings is the average of. Zero for samples, counters and states."""
    stamped_end: bool
    topic: str
    life_seconds: float
    """How long a reading stands with no successor."""
    share_kw: float
    """Its capacity as stated, or an equal share."""
    most_kw: float
    """Its capacity as stated, or the most that it is likely to be."""
    is_counter: bool
    is_sampled: bool
    """Spot values, of which the settings do not say that they are sent on change."""
    is_state: bool
    """A flag or a limit, and no measurement."""
    grid_seconds: int
    """Of a counter that may be read only once for each period."""
    is_often_on_change: bool
    """Whether its kind of gateway sends on change unless it is set up otherwise."""

    def second_of(self, reading: Reading, arrival: float) -> int:
        """When it begins to count. An average with no stamp is of the period that has ended."""
        stamp, period = reading.time or arrival, self.period_seconds
        if not period:
            return round(stamp) if self.is_counter else int(stamp)
        if reading.time is None and not self.hold_seconds:
            return _onto_grid(arrival, period, within_seconds=inf) - period
        second = _onto_grid(stamp, period)
        if self.hold_seconds:
            second -= second % period
        return second - period if self.stamped_end else second

    def reach(self, second: int) -> int:
        """The time up to which a reading says that the source has spoken."""
        if self.grid_seconds:
            return _onto_grid(second, self.grid_seconds)
        period = self.period_seconds
        return second - second % period + period if period else second


def _onto_grid(stamp: float, period: int, within_seconds: float = EARLY_STAMP_SECONDS) -> int:
    early = -stamp % period
    is_meant = early <= min(within_seconds, EARLY_SHARE * period)
    return round(stamp + early) if is_meant else int(stamp)


def sources_by_input(settings: FeedSettings) -> list[list[Source]]:
    numbers, groups = count(), []
    measures = {settings.measure(feed) for feed in settings.inputs}
    shares_kw = {measure: iter(settings.capacities(measure)) for measure in measures}
    for feed in settings.inputs:
        measure, hold = settings.measure(feed), settings.hold(feed)
        is_state = measure not in ("power", "wind_speed")
        is_periodic = settings.readings == "averages" and not (is_state and hold)
        period = settings.period if is_periodic else 0
        is_stated = feed.turbines or feed.capacity_kw
        group = [
            Source(
                next(numbers),
                measure,
                is_main=measure == settings.quantity,
                hold_seconds=hold,
                period_seconds=0 if feed.is_counter else period,
                stamped_end=feed.stamped == "end",
                topic=feed.topic,
                life_seconds=hold or SAMPLE_LIFE_STEPS * settings.step_seconds,
                share_kw=share_kw,
                most_kw=share_kw if is_stated else largest_source_kw(share_kw, settings.capacity),
                is_counter=feed.is_counter,
                is_sampled=not (hold or period or feed.is_counter),
                is_state=is_state,
                grid_seconds=period if feed.is_counter else 0,
                is_often_on_change=feed.format in OFTEN_ON_CHANGE,
            )
            for share_kw in islice(shares_kw[measure], feed.matches)
        ]
        groups.append(group)
    return groups


class Sources:
    """Gives each name that a wildcard matches one of the input's sources, and keeps it there."""

    def __init__(self, settings: FeedSettings, saved: bytes | None) -> None:
        self.by_input = sources_by_input(settings)
        self.all = [source for group in self.by_input for source in group]
        self._places: list[dict[str, tuple[int, int]]] = [
            {name: (place, 0) for place, name in enumerate(feed.turbines or ())}
            for feed in settings.inputs
        ]
        """For each input, a name's place and the day of its newest reading."""
        if saved:
            pairs = zip(json.loads(saved), self._places, strict=True)
            self._places = [known or listed for known, listed in pairs]
        self.changed = False

    def kind_of(self, reading: Reading) -> Source:
        """The first of its input's sources, which differ only in number and capacity."""
        return self.by_input[reading.input][0]

    def names(self, reading: Reading) -> list[str]:
        """Those that have a place in its input."""
        return [*self._places[reading.input]]

    def knows(self, reading: Reading) -> bool:
        return reading.name in self._places[reading.input]

    def concerned_by(self, notice: Notice) -> list[Source]:
        group, places = self.by_input[notice.input], self._places[notice.input]
        return [group[place] for name, (place, _) in places.items() if notice.concerns(name)]

    def place(self, reading: Reading, second: int) -> Source:
        places, today = self._places[reading.input], second // DAY
        place, day = places.get(reading.name) or (self._vacancy(reading, today), -1)
        if today > day:
            places[reading.name] = (place, today)
            self.changed = True
        return self.by_input[reading.input][place]

    def save(self) -> bytes:
        self.changed = False
        return json.dumps(self._places).encode()

    def _vacancy(self, reading: Reading, today: int) -> int:
        places, room = self._places[reading.input], len(self.by_input[reading.input])
        if len(places) < room:
            return len(places)
        # A renamed turbine, or a stray tag that came first, must not keep a place for good.
        longest_silent = min(places, key=lambda name: places[name][1])
        if today - places[longest_silent][1] >= REPLACED_AFTER_DAYS:
            return places.pop(longest_silent)[0]
        raise RejectedError(
            Flaw.UNKNOWN_TURBINE,
            f"{quote(reading.name)} would be one more than the input's count of {room}. "
            "List the real turbines under turbines",
        )


class CounterScreens:
    def __init__(self, sources: Sequence[Source], saved: bytes | None) -> None:
        self._screens = {s.number: CounterScreen(s.most_kw) for s in sources if s.is_counter}
        for number, memory in json.loads(saved) if saved else ():
            self._screens[number].restore(memory)
        self.changed = False

    def objection(self, source: Source, count: Count) -> str:
        self.changed = True
        return self._screens[source.number].objection(count)

    def save(self) -> bytes:
        self.changed = False
        return json.dumps([(n, screen.memory()) for n, screen in self._screens.items()]).encode()
