"""The farm's own readings: which of them are sound, and what the whole farm could have made."""

from collections.abc import Callable, Mapping
from math import isfinite, isnan, nan

from streamcast.arrays import Array, Mask
from streamcast.engine.availability import Availability
from streamcast.engine.diagnosis import Diagnosis, Verdict
from streamcast.engine.events import Interval
from streamcast.engine.forecast import Newest, Outcome, Reason
from streamcast.engine.history import History
from streamcast.engine.neighbours import optional_inputs
from streamcast.engine.restrictions import Restrictions
from streamcast.engine.settings import ForecastSettings
from streamcast.models.interface import LATEST_OUTCOME_SECONDS
from streamcast.stateful import Stateful
from streamcast.times import DAY

Expected = Callable[[int], float]
"""What the weather or a provider promised for the interval with that start, or NaN."""


class Observations(Stateful):
    """A window of intervals that slides with the issue time. An interval may come at any time."""

    saved = ("history", "availability", "diagnosis", "end", "judged_until")

    def __init__(self, settings: ForecastSettings) -> None:
        self.settings, self.grid, self.capacity = settings, settings.grid, settings.capacity
        self.history = History(self.grid.window_steps)
        """What was metered."""
        self.availability = Availability(settings)
        self.diagnosis = Diagnosis(settings)
        self.end = self.judged_until = 0
        self._day_steps = self.grid.steps(DAY)
        self._begin_issue()

    def _begin_issue(self) -> None:
        self.outcomes: list[Outcome] = []
        """This and the rest are of the present issue alone."""
        self.is_fresh = False
        self.newest: Interval | None = None
        self._held: Restrictions | None = None
        self._is_outage = False

    def advance(self, end: int) -> None:
        steps = (end - self.end) // self.grid.step_seconds
        self.history.advance(steps)
        self.availability.advance(steps, end)
        self.end = end
        self._begin_issue()

    def take(self, interval: Interval, expected: Expected) -> None:
        """A later version of an interval replaces the one before."""
        age = (self.end - interval.start) // self.grid.step_seconds - 1
        if age * self.grid.step_seconds > LATEST_OUTCOME_SECONDS:
            return
        held, verdict = self.availability.during(interval), None
        has_value = isfinite(interval.value)
        if interval.start >= self.judged_until and (has_value or isfinite(interval.refused)):
            self.judged_until = interval.start + self.grid.step_seconds
            verdict = self.diagnosis.judge(interval, held, expected(interval.start))
        if interval.start + self.grid.step_seconds >= self.judged_until:
            self.availability.take_reading(interval)
        is_whole = has_value and self.history.is_whole(interval.reporting, age, self._day_steps)
        is_metered = is_whole and not self._is_suspect(age, verdict)
        # A plant flags its planned stops too. Those were forecast, so they are scored.
        is_curtailed = interval.curtailed and not (held and held.limit[0] == 0)
        is_sound = is_metered and not is_curtailed
        self._write(interval, age, held, is_sound, is_metered and is_curtailed)
        if verdict is not None:
            self._follow(verdict, interval.start, age)
            self.is_fresh = is_sound and not self._is_hidden(age)
        if age == 0:
            self.newest, self._held = interval, held

    def reconsider(self, since: int) -> None:
        """The plan has changed from that time on. An outage counts from its start."""
        history, step, capacity = self.history, self.grid.step_seconds, self.capacity
        for age in reversed(range(min(-((since - self.end) // step), history.length))):
            if not isnan(share := history.values[-1 - age]):
                interval = Interval(
                    self.end - (age + 1) * step,
                    float(share * capacity),
                    curtailed=self._is_hidden(age) and not history.measured[-1 - age],
                    available=self.availability.reading_kw(age),
                    wind_ms=float(history.wind_ms[-1 - age]),
                )
                held = self.availability.during(interval)
                self.availability.write(
                    age, interval, *self.availability.whole_farm(interval, held)
                )
                is_sound, is_curtailed = history.measured[-1 - age], history.curtailed[-1 - age]
                self._tell(interval, held, bool(is_sound), bool(is_curtailed))

    @property
    def silent_seconds(self) -> int:
        return self.history.silent_steps() * self.grid.step_seconds

    @property
    def is_held_back(self) -> bool:
        """Whether a stop, a limit or a curtailment hides the wind in the newest reading."""
        age = self.history.silent_steps()
        return age < self.grid.window_steps and self.availability.hides_the_wind(self.history, age)

    def at_least(self) -> float:
        """While the farm is held back, what it could surely produce."""
        return float(self.availability.possible[-1 - self.history.silent_steps()])

    def window(self) -> tuple[Array, Mask]:
        """What the whole farm could have made, and where that is known well enough to teach."""
        known = slice(self.grid.window_steps - self.history.length, None)
        values, measured = self.availability.as_whole_farm(self.history)
        return values[known], measured[known]

    def extras(self) -> Mapping[str, Array]:
        if not self.newest:
            return {}
        is_whole_farm = self._held is None and not self.newest.curtailed
        return optional_inputs(self.newest, self.history, self.settings, is_whole_farm)

    def newest_outcome(self) -> Newest | None:
        if not (self.newest and isfinite(self.newest.value)):
            return None
        available = self._available_kw(self._held)
        return Newest(float(self.newest.value), available, bool(self.history.measured[-1]))

    def reasons(self) -> list[Reason]:
        """What is wrong with the newest interval, if there is one."""
        if not (self.newest and isfinite(self.newest.value)):
            return []
        reasons = []
        if self.newest.reporting < 1:
            reasons.append(Reason.INPUT_PARTIAL)
        if self.newest.curtailed:
            reasons.append(Reason.CURTAILED)
        if self._is_outage:
            reasons.append(Reason.OUTAGE)
        return reasons

    def _is_suspect(self, age: int, verdict: Verdict | None) -> bool:
        if verdict is not None:
            return verdict.reason is Reason.SUSPECT_FEED
        was_sound = age < self.grid.window_steps and self.history.measured[-1 - age]
        return self.diagnosis.is_raised and not was_sound

    def _is_hidden(self, age: int) -> bool:
        hidden = self.availability.hidden
        return age < len(hidden) and bool(hidden[-1 - age])

    def _write(
        self,
        interval: Interval,
        age: int,
        held: Restrictions | None,
        is_sound: bool,
        is_curtailed: bool,
    ) -> None:
        share = interval.value / self.capacity
        possible, is_hidden = share, False
        if isfinite(share) and (held or interval.curtailed):
            possible, is_hidden = self.availability.whole_farm(interval, held)
        if age < self.grid.window_steps:
            value = share if isfinite(share) else nan
            self.history.write(age, value, interval.wind_ms, is_sound, is_curtailed)
            self.availability.write(age, interval, possible, is_hidden)
        if is_sound and not is_hidden:
            if isfinite(interval.wind_ms):
                self.availability.curve.learn(interval.wind_ms, possible)
            if age:
                self.history.note_late(interval.start, possible, self.end)
        if isfinite(share):
            self._tell(interval, held, is_sound, is_curtailed)

    def _follow(self, verdict: Verdict, start: int, age: int) -> None:
        """The diagnosis is sure of a fault only some time after it began."""
        self._is_outage = verdict.reason is Reason.OUTAGE
        if steps := verdict.distrusted_steps:
            first = start - (steps - 1) * self.grid.step_seconds
            self.history.distrust(age, steps)
            self.history.drop_late(first, start)
            self.outcomes = [
                Outcome(*each[:3], is_sound=False) if first <= each.start <= start else each
                for each in self.outcomes
            ]
        if verdict.void_steps:
            self.history.void(age, verdict.void_steps)

    def _tell(
        self, interval: Interval, held: Restrictions | None, is_sound: bool, is_curtailed: bool
    ) -> None:
        value, available = float(interval.value), self._available_kw(held)
        self.outcomes.append(Outcome(interval.start, value, available, is_sound, is_curtailed))

    def _available_kw(self, held: Restrictions | None) -> float:
        return round(self.capacity * float(held.available[0]), 3) if held else self.capacity
