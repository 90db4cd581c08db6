"""A plant with every optional input: turbines, wind speed, weather, and readings within a step."""

import numpy as np

from streamcast.ingest.series import Series
from streamcast.times import format_time
from tests.support import farm
from tests.support.daemon import site
from tests.support.engines import run_backtest

_TURBINE_SHARES = (0.28, 0.26, 0.24, 0.22)

SITE = site(
    step="30min",
    period="10min",
    inputs=[
        {"topic": "scada/north/+/power", "count": len(_TURBINE_SHARES)},
        {"topic": "scada/north/wind", "measures": "wind_speed"},
    ],
    weather={"topic": "weather/north"},
)


def series(days):
    """The bundled farm, split into turbines, with the wind plus noise as its weather."""
    generator = np.random.default_rng(0)
    power, wind = farm.power_kw(days), farm.wind_ms(days)
    shares = np.multiply(_TURBINE_SHARES, generator.uniform(0.9, 1, (len(power), 4)))
    turbines = (power[:, None] * shares).round(2)
    turbines[100:110, 2] = np.nan
    weather = np.abs(wind + generator.normal(0, 0.7, len(wind))).round(2)
    return Series(farm.START, farm.STEP, np.nansum(turbines, axis=1), wind, weather, turbines)


def assert_same_as_backtest(messages, series, settings, first=0):
    """The messages are the backtest's forecasts from row `first` on, to the last digit."""
    backtest = run_backtest(series, settings)
    assert [m["issued_at"] for m in messages] == [
        format_time(t) for t in backtest.issued_at[first:]
    ]
    assert [m["status"] for m in messages] == list(backtest.statuses[first:])
    for row, message in enumerate(messages, first):
        mean, quantiles = backtest.mean[row], backtest.quantiles[row]
        published = [list(point.values())[2:] for point in message["points"]]
        expected = [] if message["status"] == "stale" else np.c_[mean, quantiles].tolist()
        assert published == expected, message["issued_at"]


def without_repeats(messages):
    """A forecast may be sent twice around a crash, but never with other content."""
    firsts = {}
    for message in messages:
        assert firsts.setdefault(message["issued_at"], message) == message
    return list(firsts.values())
