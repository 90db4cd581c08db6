"""An energy counter on a power input."""

from streamcast.engine.diagnosis.interface import FULL_POWER_SHARE, HIGHEST_SHARE, Watch
from streamcast.times import DAY, HOUR

CREEP_SHARE_PER_HOUR = 0.005
"""Of the capacity. A counter in MWh, read as kW, rises by at most a fifth of this."""
CREEP_GROWTH_PER_HOUR = 0.05
"""Of the value itself. Power in MW, read as kW, also rises by little, but grows faster."""
SURE_AFTER_RISES = 8
SURE_AFTER_SECONDS = HOUR // 2
LEAP_SHARE = 0.05
"""A counter that takes the place of the power starts with a leap, which halves the wait."""

SMOOTH_PATIENCE = 3
"""Without a leap, a feed that has long been sound is rather a large region in a steady wind."""
LONGEST_CLIMB_SECONDS = 30 * HOUR
KNOWN_AFTER_CLIMBS = 50
"""From then on, a climb is also too long at several times the site's own longest."""
CLIMB_MARGIN = 3
LEAST_LONG_CLIMB_RISES = 36

RISE_BEFORE_RESET_SECONDS = 10 * HOUR
RESET_BELOW = 0.15
"""Of the reading before."""


class Counter(Watch):
    """Power goes up and down. A counter only rises, but for a reset now and then."""

    saved = (
        "steps", "is_raised", "previous", "_rises", "_odd_rises", "_odd_seconds", "_level_seconds",
        "_follows_leap", "_climbs", "_longest_climb", "_steps_since_high_fall",
    )  # fmt: skip

    def __init__(self, step_seconds: int) -> None:
        self._step_seconds = step_seconds
        self._rises = 0
        """Since the last fall."""
        self._odd_rises = self._odd_seconds = 0
        """The newest of those that were too slight for wind, or too high for the farm."""
        self._level_seconds = 0
        """Since the last change. A coarse counter rises only now and then."""
        self._follows_leap = False
        self._climbs = self._longest_climb = 0
        self._steps_since_high_fall = DAY

    def take(self, share: float, wind_ms: float, is_free: bool) -> None:
        before, self.previous = self.previous, share
        self.steps += 1
        self._steps_since_high_fall += 1
        self._level_seconds += self._step_seconds
        if share == before:
            return
        if share < before:
            self._fall(before, share)
        elif share > before:
            self._rise(before, share, is_free)
        self._level_seconds = 0
        if not self._odd_rises:
            self._follows_leap = not abs(share - before) <= LEAP_SHARE and share < FULL_POWER_SHARE

    def explain(self, capacity_kw: float) -> str:
        return (
            "The value only ever rises, as an energy counter does. If it is one, set "
            '`unit = "kWh"` or `"MWh"` on the input. If not, check its `topic` and `tag`.'
        )

    def _fall(self, before: float, share: float) -> None:
        if self._rises and not self.is_raised:
            self._climbs += 1
            self._longest_climb = max(self._longest_climb, self._rises)
        # One fall may be a reset. A second one soon after it is not.
        has_climbed = self._rises * self._step_seconds >= RISE_BEFORE_RESET_SECONDS
        may_be_reset = share < RESET_BELOW * before and self._rises >= SURE_AFTER_RISES
        self.is_raised = may_be_reset and (self.is_raised or has_climbed)
        if not self.is_raised:
            self.steps = 1
            if share > HIGHEST_SHARE:
                self._steps_since_high_fall = 0
        self._rises = self._odd_rises = self._odd_seconds = 0

    def _rise(self, before: float, share: float, is_free: bool) -> None:
        step, hours = self._step_seconds, self._level_seconds / HOUR
        creep = min(CREEP_SHARE_PER_HOUR, CREEP_GROWTH_PER_HOUR * before) * hours
        is_slight = share - before <= creep and is_free
        # Power in W is too high as well, but it also falls up there.
        is_too_high = share > HIGHEST_SHARE and self._steps_since_high_fall * step > DAY
        self._rises += 1
        if is_slight or is_too_high:
            self._odd_rises += 1
            self._odd_seconds += self._level_seconds
        else:
            self._odd_rises = self._odd_seconds = 0
        progress = min(self._odd_rises / SURE_AFTER_RISES, self._odd_seconds / SURE_AFTER_SECONDS)
        is_known = self._climbs >= KNOWN_AFTER_CLIMBS and not is_too_high
        is_odd_for_long = progress >= (
            0.5 if self._follows_leap else SMOOTH_PATIENCE if is_known else 1
        )
        self.is_raised |= is_odd_for_long or self._rises > self._most_rises()

    def _most_rises(self) -> int:
        anywhere = LONGEST_CLIMB_SECONDS // self._step_seconds
        if self._climbs < KNOWN_AFTER_CLIMBS:
            return anywhere
        return min(anywhere, max(CLIMB_MARGIN * self._longest_climb, LEAST_LONG_CLIMB_RISES))
