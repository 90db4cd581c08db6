"""What a site's wind speed says about its power, and how far that can be believed."""

from math import isnan, nan, sqrt

from streamcast.engine.diagnosis.interface import FULL_POWER_SHARE, IDLE_SHARE, drive
from streamcast.stateful import Stateful
from streamcast.times import DAY, HOUR

SURELY_PRODUCING_ABOVE_MS = 6.5
"""For any modern turbine, with a margin for a mast that stands apart from it."""
SURE_SCATTERS = 3.0
LEAST_SCATTER_MS = 0.7
JUMPY_ABOVE_MS = 1.5
"""A true wind changes by less than this from one interval to the next, on average."""


class Anemometer(Stateful):
    """A running straight line from drive to wind speed, and the scatter around it."""

    saved = (
        "_lessons", "_drive", "_wind", "_drive_variance", "_wind_variance", "_covariance",
        "_changes", "_change_ms", "_previous_ms",
    )  # fmt: skip

    def __init__(self, step_seconds: int) -> None:
        self._most_lessons = 7 * DAY // step_seconds
        self._most_changes = max(12, 6 * HOUR // step_seconds)
        # A typical turbine, until the site has shown its own.
        self._lessons = 6 * HOUR // step_seconds
        self._drive, self._wind = 0.6, 7.0
        self._drive_variance, self._wind_variance, self._covariance = 0.04, 4.0, 0.36
        self._changes, self._change_ms, self._previous_ms = 0, 0.0, nan

    def listen(self, wind_ms: float) -> None:
        change_ms, self._previous_ms = abs(wind_ms - self._previous_ms), wind_ms
        if not isnan(change_ms):
            self._changes = min(self._changes + 1, self._most_changes)
            self._change_ms += (change_ms - self._change_ms) / self._changes

    def learn(self, share: float, wind_ms: float) -> None:
        if not IDLE_SHARE < share < FULL_POWER_SHARE or isnan(wind_ms):
            return
        self._lessons = min(self._lessons + 1, self._most_lessons)
        rate = 1 / self._lessons
        across, up = drive(share) - self._drive, wind_ms - self._wind
        self._drive += rate * across
        self._wind += rate * up
        self._drive_variance += rate * (across * across - self._drive_variance)
        self._wind_variance += rate * (up * up - self._wind_variance)
        self._covariance += rate * (across * up - self._covariance)

    def scatters_off(self, share: float, wind_ms: float) -> float:
        """How far the wind is above the one that goes with this output."""
        slope = self._covariance / max(self._drive_variance, 1e-6)
        variance = max(self._wind_variance - slope * self._covariance, LEAST_SCATTER_MS**2)
        expected_ms = self._wind + slope * (drive(share) - self._drive)
        return (wind_ms - expected_ms) / max(sqrt(variance), self._change_ms)

    @property
    def is_jumpy(self) -> bool:
        return self._change_ms > JUMPY_ABOVE_MS

    def is_surely_windy(self, wind_ms: float) -> bool:
        """Whether a farm that is in service would be producing."""
        doubt_ms = SURE_SCATTERS * self._change_ms if self.is_jumpy else 0
        return (
            wind_ms > SURELY_PRODUCING_ABOVE_MS + doubt_ms
            and self.scatters_off(IDLE_SHARE, wind_ms) > SURE_SCATTERS
        )
