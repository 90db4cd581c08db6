import numpy as np
import pytest

from streamcast.engine.events import Interval, WeatherRun
from streamcast.evaluation.runner import Farm
from streamcast.ingest.series import Series
from streamcast.ingest.weather.archive import WeatherArchive
from streamcast.ingest.weather.points import Points
from streamcast.times import DAY, HOUR
from tests.support.engines import site_settings
from tests.support.feed import STEP, T0

SITE = site_settings()
HORIZON = SITE.horizon_seconds
POWER = Series(T0, STEP, np.full(72, 1000.0))


def known_at_each_forecast(series, archive):
    """Each issue time, with the wind by time that had been given until then."""
    known = {}
    for event in Farm(series, SITE, weather=archive).news():
        if isinstance(event, Interval):
            yield event.start + STEP, dict(known)
        else:
            first, last = event.valid_at[0], event.valid_at[-1]
            known = {time: wind for time, wind in known.items() if not first <= time <= last}
            known |= zip(event.valid_at, event.wind_ms, strict=True)


@pytest.mark.parametrize(("late_by", "first_use"), [(-1, 0), (0, 0), (1, STEP)])
def test_a_run_serves_the_forecast_of_its_own_time_and_none_before(late_by, first_use):
    archive = WeatherArchive((WeatherRun(T0 + HOUR + late_by, (T0 + DAY,), (5,)),))
    served = [issued_at for issued_at, known in known_at_each_forecast(POWER, archive) if known]
    assert served[0] == T0 + HOUR + first_use


@pytest.mark.parametrize("spacing", [60, STEP, 900, HOUR, 3 * HOUR])
def test_an_undated_value_is_known_one_horizon_ahead_and_the_last_lead_is_reached(spacing):
    times = np.arange(T0 - DAY, T0 + DAY, spacing)
    winds = 40 + (times - T0) / HOUR  # Each value tells its own time.
    archive = WeatherArchive(undated={"icon": Points(times, {"wind_ms": winds})})
    for issued_at, known in known_at_each_forecast(POWER, archive):
        due = times <= issued_at + HORIZON
        assert max(known.values()) == winds[due][-1]
        assert [known[time] for time in times[due][-3:]] == winds[due][-3:].tolist()
        assert max(known) >= issued_at + HORIZON - STEP / 2


def test_a_gap_in_a_weather_column_is_not_bridged_before_its_far_side_is_known():
    column = np.r_[np.full(30, 5.0), np.full(12, np.nan), np.full(30, 20.0)]
    series = Series(T0, STEP, POWER.values, weather_ms=column)
    for issued_at, known in known_at_each_forecast(series, WeatherArchive()):
        assert (20 in known.values()) == (issued_at + HORIZON >= T0 + 43 * STEP)
