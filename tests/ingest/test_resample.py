import numpy as np
import pytest

from streamcast.errors import InputError
from streamcast.ingest.series import Series, intervals
from tests.support import farm
from tests.support.feed import STEP, T0, Feed


def test_values_pass_through_exactly_at_the_files_step():
    power = farm.power_kw(3)
    result = list(intervals(Series(T0, STEP, power), STEP))
    np.testing.assert_array_equal([interval.value for interval in result], power)
    assert np.isnan([(each.last, each.slope, each.spread) for each in result]).all()


def test_a_coarser_step_starts_on_its_own_grid():
    series = Series(T0 + STEP, STEP, np.array([1.0, 3, 4, 5, 9]))
    first, second = intervals(series, 1800)
    assert (first.start, first.value, first.reporting) == (T0, 2, pytest.approx(2 / 3))
    assert (second.value, second.last, second.reporting) == (6, 9, 1)


def test_the_files_own_share_is_kept():
    series = Series(T0, STEP, np.array([8.0]), reporting=np.array([0.75]))
    assert next(intervals(series, STEP)).reporting == 0.75


def test_a_capacity_leaves_out_what_cannot_be_real():
    series = Series(T0, STEP, np.array([-9999, 9999, 50_000, np.inf, -12]))
    kept = [interval.value for interval in intervals(series, STEP, capacity_kw=8200)]
    np.testing.assert_array_equal(kept, [np.nan] * 4 + [-12])


def test_a_feeder_may_be_most_of_the_farm():
    feeders = np.array([[4900.0, *[400] * 8]])
    [interval] = intervals(Series(T0, STEP, feeders.sum(axis=1), turbines=feeders), STEP, 8200)
    assert (interval.value, interval.reporting) == (8100, 1)


def test_an_empty_series():
    assert list(intervals(Series(T0 + STEP, STEP, np.array([])), 1800)) == []


@pytest.mark.parametrize("step", [300, 900])
def test_a_step_that_the_data_does_not_fill_is_refused(step):
    with pytest.raises(InputError, match="every 10min"):
        intervals(Series(T0, STEP, np.zeros(9)), step)


@pytest.mark.parametrize("count", [1, 4])
@pytest.mark.parametrize("step", [600, 1800])
@pytest.mark.parametrize("seed", range(3))
def test_a_live_feed_gives_exactly_the_files_intervals(seed, step, count):
    rng = np.random.default_rng(seed)
    rows = 288
    turbines = farm.power_kw(2)[:, None] / count * rng.uniform(0.8, 1.1, (rows, count))
    wind = farm.wind_ms(2)
    turbines[40:70, 0] = 333.3
    turbines[100:124] = np.nan
    for column in (*turbines.T, wind):
        column[rng.integers(1, rows - 3, 30)] = rng.choice([np.nan, -9999, 1e6], 30)
    series = Series(T0, STEP, turbines.sum(axis=1), wind, turbines=turbines if count > 1 else None)

    inputs = {"topic": "t/+", "count": count}, {"topic": "w", "measures": "wind_speed"}
    feed = Feed(*inputs, step=f"{step}s", period="10min")
    for time, powers, speed in zip(series.starts.tolist(), turbines, wind, strict=True):
        for name, power in enumerate(powers):
            feed.power(time, power, f"t/{name}")
        feed.send("w", {"timestamp": time, "wind_ms": speed})
    assert list(map(repr, feed.events)) == list(map(repr, intervals(series, step, 8200)))


def test_spot_samples_give_the_files_intervals_too():
    power = farm.power_kw(1)
    feed = Feed(step="30min", readings="samples")
    for row, value in enumerate([*power, 0]):
        feed.power(T0 + row * STEP, value)
    assert list(map(repr, feed.events)) == list(map(repr, intervals(Series(T0, STEP, power), 1800)))
