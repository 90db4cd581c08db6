"""Faults that show in a feed's shape: frozen, a dead sensor's noise, a counter, the wrong sign."""

from math import inf, isclose, isnan, log10, nan

from streamcast.engine.diagnosis.interface import FULL_POWER_SHARE, HIGHEST_SHARE, IDLE_SHARE, Watch
from streamcast.times import DAY, HOUR

FROZEN_AFTER_SECONDS = 2 * HOUR
FROZEN_AFTER_STEPS = 4
TRICKLE_SHARE, COARSE_SHARE = 0.01, 0.005
TRICKLE_PATIENCE = 3
"""A coarse meter repeats its values by chance, and any meter its smallest ones."""
LEAST_CEILING_SHARE = 0.5
REGISTER_LIMITS = (2**15 - 1, 2**15, 2**16 - 1, 2**31 - 1, 2**32 - 1)
SENSOR_NOISE_SHARE = 1e-4
NOISE_SIGN_SHARE = 0.1

# Bounds that hold for any modern turbine, with a margin for a mast that stands apart from it.
CALM_BELOW_MS = 4.0
FULL_POWER_NEEDS_MS = 9.0


def register_limit(value: float) -> int | None:
    """The limit that the value is, at any power of ten: 65535 for 6553.5."""
    size = abs(value)
    for limit in REGISTER_LIMITS if size > 1e-9 else ():
        if isclose(size, limit * 10.0 ** round(log10(size / limit)), rel_tol=1e-7):
            return limit
    return None


class Frozen(Watch):
    saved = (
        "steps", "is_raised", "previous", "_wind_ms", "_mean_wind_ms", "_wind_moved",
        "_resolution", "_ceiling",
    )  # fmt: skip

    def __init__(self, step_seconds: int, capacity: float) -> None:
        self._capacity = capacity
        self._resolution = inf
        """The least change that the feed has shown."""
        self._least_steps = max(FROZEN_AFTER_STEPS, FROZEN_AFTER_SECONDS // step_seconds)
        self._wind_ms = self._mean_wind_ms = nan
        self._wind_moved = False
        self._day_steps = DAY // step_seconds
        self._ceiling = nan
        """Where the feed last stood for hours. A farm returns to a limit, and a freeze does not."""

    def take(self, share: float, wind_ms: float, is_free: bool) -> None:
        if 0 < abs(share - self.previous) < self._resolution:
            self._resolution = abs(share - self.previous)
        if share != self.previous or not is_free:
            has_stood = self._least_steps <= self.steps <= self._day_steps
            if has_stood and self.previous > LEAST_CEILING_SHARE:
                self._ceiling = self.previous
            self.steps, self.is_raised, self._wind_moved = int(is_free), False, False
            self.previous, self._wind_ms, self._mean_wind_ms = share, wind_ms, wind_ms
            return
        self.steps += 1
        self._wind_moved |= wind_ms != self._wind_ms
        if isnan(self._mean_wind_ms):
            self._mean_wind_ms = wind_ms
        self._mean_wind_ms += (wind_ms - self._mean_wind_ms) / min(self.steps, self._least_steps)
        # At full power a constant is believable, unless the wind is too weak or frozen as well.
        at_full_power = FULL_POWER_SHARE <= share <= HIGHEST_SHARE and self._wind_moved
        believable = at_full_power and not self._mean_wind_ms < FULL_POWER_NEEDS_MS
        is_coarse = share < TRICKLE_SHARE or COARSE_SHARE < self._resolution < 10 * COARSE_SHARE
        least_steps = self._least_steps * (TRICKLE_PATIENCE if is_coarse else 1)
        if share == self._ceiling:
            least_steps = self._day_steps
        is_frozen = share > IDLE_SHARE and self.steps >= least_steps and not believable
        self.is_raised = is_frozen or (self.steps > 1 and self._limit() is not None)

    def explain(self, capacity_kw: float) -> str:
        value = f"{self.previous * self._capacity:,.10g}"
        if limit := self._limit():
            return (
                f"The feed stands at {value}, which looks like the limit of a register ({limit}). "
                "If the gateway sends that for no value, add it to the input's `sentinels`. "
                "If the true value is larger, give the gateway a wider register or a coarser scale."
            )
        return (
            f"The feed has stood at exactly {value} for hours, so the gateway or its link to the "
            "plant has probably frozen. If the farm is held at that output, add an input with "
            '`measures = "setpoint"` or `"curtailed"`.'
        )

    def _limit(self) -> int | None:
        return register_limit(self.previous * self._capacity)


class DeadSensor(Watch):
    """A farm in a calm draws power or reads zero. A dead transducer dithers around zero."""

    saved = ("steps", "is_raised", "_above", "_below", "_mean_wind_ms")

    def __init__(self, step_seconds: int) -> None:
        self._day_steps = DAY // step_seconds
        self._above = self._below = 0.0
        self._mean_wind_ms = nan

    def take(self, share: float, wind_ms: float, is_free: bool) -> None:
        if abs(share) > SENSOR_NOISE_SHARE or not is_free:
            self.steps, self.is_raised = 0, False
            return
        self.steps += 1
        rate = 1 / min(self.steps, self._day_steps)
        self._above += rate * ((share > 0) - self._above)
        self._below += rate * ((share < 0) - self._below)
        if self.steps == 1 or isnan(self._mean_wind_ms):
            self._mean_wind_ms = wind_ms
        elif not isnan(wind_ms):
            self._mean_wind_ms += rate * (wind_ms - self._mean_wind_ms)
        self.is_raised = (
            self.steps >= self._day_steps
            and min(self._above, self._below) > NOISE_SIGN_SHARE
            and not self._mean_wind_ms < CALM_BELOW_MS
        )

    def explain(self, capacity_kw: float) -> str:
        return (
            "For a day the feed has shown only noise around zero, as a dead sensor does. "
            "Check the meter, and that the input's `tag` names the right signal."
        )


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


USUAL_STANDBY_SHARE = 0.01
MOST_STANDBY_SHARE = 0.05
"""Heated blades can draw this much."""
STANDBY_MARGIN = 1.5
SURE_AFTER_STEPS = 3


class WrongSign(Watch):
    """A farm that seems to draw more than it can is suspect until it is seen to produce."""

    saved = ("steps", "is_raised", "_standby", "_deepest", "_too_deep")

    def __init__(self) -> None:
        self._standby = USUAL_STANDBY_SHARE
        self._deepest = 0.0
        self._too_deep = 0

    def take(self, share: float, wind_ms: float, is_free: bool) -> None:
        most_drawn = STANDBY_MARGIN * self._standby
        if share > most_drawn:
            if self._standby < self._deepest <= MOST_STANDBY_SHARE:
                self._standby = self._deepest
            self.steps, self.is_raised, self._deepest, self._too_deep = 0, False, 0.0, 0
            return
        is_too_deep = -share > most_drawn
        self._deepest = max(self._deepest, -share)
        self._too_deep += is_too_deep
        self.is_raised = is_too_deep or self._too_deep >= SURE_AFTER_STEPS
        self.steps = self.steps + 1 if self.is_raised else 0

    def explain(self, capacity_kw: float) -> str:
        return (
            "The power is further below zero than a farm on standby draws, so the meter probably "
            "counts production as negative. Set `flip_sign = true` on the power input, or remove "
            "it if it is set."
        )
