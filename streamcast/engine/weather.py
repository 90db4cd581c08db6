"""The best wind forecast for each moment, from the weather runs that have arrived so far."""

import numpy as np

from streamcast.arrays import Array
from streamcast.engine.events import WeatherRun
from streamcast.stateful import Stateful
from streamcast.times import DAY, HOUR

LONGEST_SPACING_SECONDS = 12 * HOUR
"""Points further apart than this have a gap between them, not a line."""
KEPT_PAST_SECONDS = DAY
KEPT_AHEAD_SECONDS = 16 * DAY


class WeatherTimeline(Stateful):
    saved = ("points",)

    def __init__(self) -> None:
        self.points: Array = np.empty((3, 0))
        """Valid time, wind speed and issue time, in order of valid time."""

    def receive(self, run: WeatherRun, now: int | None) -> None:
        """Within the span of a run it replaces earlier runs, and gives way to later ones."""
        now = run.issued_at if now is None else now
        # A run cannot be newer than its arrival, or a bad stamp would block all runs after it.
        stamp = min(run.issued_at, now)
        new = np.array([run.valid_at, run.wind_ms, [stamp] * len(run.valid_at)], float)
        new = new[:, np.isfinite(new[1])]
        if not new.size:
            return
        valid_at, _, issued_at = self.points
        is_later = issued_at > stamp
        kept = self.points[:, is_later | (valid_at < new[0, 0]) | (valid_at > new[0, -1])]
        if is_later.any():
            later = valid_at[is_later]
            new = new[:, (new[0] < later[0]) | (new[0] > later[-1])]
        merged = np.hstack([kept, new])
        ahead = merged[0] - now
        merged = merged[:, (ahead >= -KEPT_PAST_SECONDS) & (ahead <= KEPT_AHEAD_SECONDS)]
        self.points = merged[:, np.argsort(merged[0])]

    def wind_ms(self, times: Array) -> Array:
        """NaN wherever no run reaches."""
        valid_at, wind_ms, _ = self.points
        if not len(valid_at):
            return np.full(len(times), np.nan)
        after = np.searchsorted(valid_at, times).clip(max=len(valid_at) - 1)
        before = (np.searchsorted(valid_at, times, side="right") - 1).clip(min=0)
        speeds = np.interp(times, valid_at, wind_ms, left=np.nan, right=np.nan)
        return np.where(
            valid_at[after] - valid_at[before] > LONGEST_SPACING_SECONDS, np.nan, speeds
        )
