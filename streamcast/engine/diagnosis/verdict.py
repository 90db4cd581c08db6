"""Shows each interval to every watch, and says what is wrong with it."""

from math import isfinite, nan
from typing import NamedTuple

from streamcast.engine.diagnosis.anemometer import Anemometer
from streamcast.engine.diagnosis.factor import Odds, TooLarge, TooSmall
from streamcast.engine.diagnosis.interface import (
    FULL_POWER_SHARE,
    IDLE_SHARE,
    UNMISTAKABLE_SHARE,
    Watch,
)
from streamcast.engine.diagnosis.shapes import (
    USUAL_STANDBY_SHARE,
    Counter,
    DeadSensor,
    Frozen,
    WrongSign,
)
from streamcast.engine.diagnosis.witnesses import Contradicted, FrozenCounter, Witnesses
from streamcast.engine.events import Interval
from streamcast.engine.forecast import Reason
from streamcast.engine.restrictions import Restrictions
from streamcast.engine.settings import ForecastSettings
from streamcast.stateful import Stateful
from streamcast.times import DAY, HOUR, MINUTE

OUTAGE_AFTER_SECONDS = HOUR // 2
FREE_FROM_CEILING_SHARE = 0.5
"""With less in service, small values say nothing about the feed."""
BRIDGED_GAP_SECONDS = 20 * MINUTE
WHOLE_FROM_REPORTING = 0.8
CLIFF_RATIO = 6


class Verdict(NamedTuple):
    reason: Reason | None = None
    distrusted_steps: int = 0
    """This many of the newest intervals are not to be learned from or scored."""
    void_steps: int = 0
    """A fault has just ended. This many intervals before the newest hold its wrong values."""


class Diagnosis(Stateful):
    saved = (
        "_watches", "_odds", "_anemometer", "_witnesses", "_has_produced", "_idle_in_wind_steps",
        "_newest_start", "_whole_start", "_suspect_from",
    )  # fmt: skip

    def __init__(self, settings: ForecastSettings) -> None:
        step, self._capacity = settings.step_seconds, settings.capacity
        self._step_seconds = step
        self._is_power = settings.quantity == "power"
        self._outage_steps = max(2, OUTAGE_AFTER_SECONDS // step)
        self._bridged_seconds = step + BRIDGED_GAP_SECONDS
        self._anemometer = Anemometer(step)
        self._witnesses = Witnesses(settings.grid, self._anemometer)
        self._odds = Odds(step, self._anemometer, self._witnesses)
        self._counter, self._frozen = Counter(step), Frozen(step, self._capacity)
        self._too_large, self._too_small = TooLarge(self._odds), TooSmall(step, self._odds)
        self._contradicted = Contradicted(step, self._witnesses)
        self._watches: list[Watch] = [self._frozen, DeadSensor(step)]
        """Of those that are raised, the first names the cause."""
        if self._is_power:
            sizes = [self._too_large, WrongSign(), self._too_small, self._contradicted]
            sizes.append(FrozenCounter(step, self._witnesses))
            self._watches = [self._counter, *self._watches, *sizes]
        self._has_produced = False
        self._newest_start = self._whole_start = 0
        self._suspect_from = 0
        """The start of the first interval of the present fault. Zero while there is none."""
        self._idle_in_wind_steps = 0

    @property
    def is_raised(self) -> bool:
        return bool(self._suspect_from)

    @property
    def doubtful_steps(self) -> int:
        return self._contradicted.doubtful_steps

    @property
    def suspicion(self) -> str:
        """The likely cause of `suspect_feed`, and what to do. Empty while there is none."""
        raised = next((watch for watch in self._watches if watch.is_raised), None)
        return raised.explain(self._capacity) if raised else ""

    def judge(
        self, interval: Interval, held: Restrictions | None = None, expected: float = nan
    ) -> Verdict:
        """Takes each new interval, with what held the farm back in it.

        `expected` is the share of capacity that the weather or a provider promised.
        """
        share, wind_ms = self._share_of(interval), interval.wind_ms
        if not isfinite(share):
            return Verdict(Reason.SUSPECT_FEED if self.is_raised else None)
        self._mind_gap(interval.start)
        allowed = float(held.ceiling[0]) if held else 1.0
        margin = (1 - FULL_POWER_SHARE) * allowed + USUAL_STANDBY_SHARE
        is_held = interval.curtailed or (allowed < 1 and share >= allowed - margin)
        is_free = not is_held and allowed >= FREE_FROM_CEILING_SHARE
        is_free &= not self._is_estimated(interval)
        self._anemometer.listen(wind_ms)
        in_service = float(held.available[0]) if held else 1.0
        self._witnesses.hear(wind_ms, expected, max(in_service, 0.1), interval.counted)
        if suspect_steps := self._show_to_watches(share, wind_ms, is_free):
            first = interval.start - (suspect_steps - 1) * self._step_seconds
            self._suspect_from = min(self._suspect_from or first, first)
            return Verdict(Reason.SUSPECT_FEED, suspect_steps)
        void_seconds, self._suspect_from = (
            interval.start - (self._suspect_from or interval.start),
            0,
        )
        # A feed that is too small from its first day must not become the measure of itself.
        self._has_produced |= share > UNMISTAKABLE_SHARE
        if is_free and self._has_produced:
            self._odds.learn(share)
            self._anemometer.learn(share, wind_ms)
            if self._is_power:
                self._witnesses.learn(share)
        is_idle = self._is_power and share <= IDLE_SHARE and not is_held
        in_wind = is_idle and self._anemometer.is_surely_windy(wind_ms)
        self._idle_in_wind_steps = self._idle_in_wind_steps + 1 if in_wind else 0
        reason = Reason.OUTAGE if self._idle_in_wind_steps >= self._outage_steps else None
        return Verdict(reason, void_steps=void_seconds // self._step_seconds)

    def _share_of(self, interval: Interval) -> float:
        value = interval.value if isfinite(interval.value) else interval.refused
        # The mean of an interval in which the scale dropped is of neither scale.
        if 0 < CLIFF_RATIO * interval.last < self._too_small.previous * self._capacity:
            value = interval.last
        return value / self._capacity

    def _mind_gap(self, start: int) -> None:
        if start - self._newest_start > self._bridged_seconds:
            self._idle_in_wind_steps = 0
            for watch in self._watches:
                watch.previous = nan
        self._newest_start = start

    def _is_estimated(self, interval: Interval) -> bool:
        """An estimate does not move as the feed does. After a day, it is all that there is."""
        if interval.reporting >= WHOLE_FROM_REPORTING:
            self._whole_start = interval.start
        return 0 < interval.start - self._whole_start <= DAY

    def _show_to_watches(self, share: float, wind_ms: float, is_free: bool) -> int:
        """For how many steps the feed has been suspect."""
        steps = 0
        for watch in self._watches:
            watch.take(share, wind_ms, is_free)
            if watch.is_raised:
                steps = max(steps, watch.steps)
        if steps and (self._counter.is_raised or self._frozen.is_raised):
            self._too_large.forget()  # Those explain the size, and tell when it is mended.
        return steps
