"""The same readings give the same intervals, whether they come live or from a file."""

import numpy as np
import pytest

from streamcast.ingest.series import Series, intervals
from tests.support.feed import STEP, T0, Feed


@pytest.mark.parametrize("step", ["10min", "30min"])
@pytest.mark.parametrize("seed", range(4))
def test_turbines_that_idle_fall_silent_and_spike(seed, step):
    rng = np.random.default_rng(seed)
    turbines = rng.uniform(100, 2000, (120, 4)).round(1)
    for value, spells in ((0, 25), (-4.5, 10), (np.nan, 25), (700_000, 3)):
        for row, column in zip(
            rng.integers(1, 110, spells), rng.integers(0, 4, spells), strict=True
        ):
            turbines[row : row + rng.integers(1, 7), column] = value
    feed = Feed({"topic": "t/+", "count": 4}, step=step, period="10min")
    for (row, column), kw in np.ndenumerate(turbines):
        if not np.isnan(kw):
            feed.power(T0 + row * STEP, kw, f"t/{column}")
    series = Series(T0, STEP, np.nansum(turbines, axis=1), turbines=turbines)
    from_file = intervals(series, feed.settings.step_seconds, 8200)
    assert list(map(repr, feed.events)) == list(map(repr, from_file))
