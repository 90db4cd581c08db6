"""A feed that has stopped moving: frozen, at a register's limit, or a dead sensor's noise."""

from math import inf, isclose, isnan, log10, nan

from streamcast.engine.diagnosis.interface import FULL_POWER_SHARE, HIGHEST_SHARE, IDLE_SHARE, Watch
from streamcast.times import DAY, HOUR

FROZEN_AFTER_SECONDS = 2 * HOUR
FROZEN_AFTER_STEPS = 4
TRICKLE_SHARE, COARSE_SHARE = 0.01, 0.005
TRICKLE_PATIENCE = 3
"""A coarse meter repeats its values by chance, and any meter its smallest ones."""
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
        "steps",
        "is_raised",
        "previous",
        "_wind_ms",
        "_mean_wind_ms",
        "_wind_moved",
        "_resolution",
    )

    def __init__(self, step_seconds: int, capacity: float) -> None:
        self._capacity = capacity
        self._resolution = inf
        """The least change that the feed has shown."""
        self._least_steps = max(FROZEN_AFTER_STEPS, FROZEN_AFTER_SECONDS // step_seconds)
        self._wind_ms = self._mean_wind_ms = nan
        self._wind_moved = False

    def take(self, share: float, wind_ms: float, is_free: bool) -> None:
        if 0 < abs(share - self.previous) < self._resolution:
            self._resolution = abs(share - self.previous)
        if share != self.previous or not is_free:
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
