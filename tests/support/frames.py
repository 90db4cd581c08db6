"""Six hourly days of the bundled farm as pandas objects, with made-up weather and outages."""

import numpy as np
import pandas as pd

from tests.support import farm

T0 = pd.Timestamp(farm.START, unit="s", tz="UTC")
HOUR = pd.Timedelta(hours=1)
HOURS = 144
SITE = {
    "id": "north",
    "capacity_kw": farm.CAPACITY_KW,
    "step": "1h",
    "horizon": "28h",
    "window": "3d",
    "timezone": "Europe/Paris",
    "schedules": [{"id": "day-ahead", "interval": "2h", "gate": "21:00"}],
}


def _hourly(values):
    return values.reshape(-1, 6).mean(axis=1).round(1)


def power():
    index = pd.date_range(T0, periods=HOURS, freq="h")
    return pd.Series(_hourly(farm.power_kw(6)), index=index)


def faulty_power():
    """With codes, a register's limit, impossible values, NaN, and skipped rows."""
    series = power()
    series.iloc[[30, 81, 85, 99, 103]] = -9999, 6553.5, 50_000, np.nan, 99999
    series.iloc[134:137] = np.nan
    return series.drop(series.index[[*range(55, 62), 91, 110]])


def weather():
    """A run every 12 hours, each a little off the measured wind."""
    wind_ms, chance = _hourly(farm.wind_ms(8)), np.random.default_rng(0)
    rows = [
        (T0 + run * HOUR, T0 + hour * HOUR, "ecmwf", round(abs(wind_ms[hour] + chance.normal()), 1))
        for run in range(0, HOURS, 12)
        for hour in range(run, run + 48)
    ]
    return pd.DataFrame(rows, columns=["issued_at", "valid_at", "source", "wind_ms"])


def outages():
    def at(*hours):
        return [T0 + hour * HOUR for hour in hours]

    times = {"announced_at": at(70, 100), "start": at(76, 120), "end": at(80, 130)}
    return pd.DataFrame(times | {"available_kw": [4100, None], "limit_kw": [None, 1500]})
