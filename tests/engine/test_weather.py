import numpy as np
import pytest
from numpy.testing import assert_array_equal

from streamcast.engine.events import Interval, Issue, WeatherRun
from streamcast.engine.settings import ForecastSettings
from streamcast.engine.site import SiteEngine
from streamcast.engine.weather import WeatherTimeline
from streamcast.models.interface import Variable
from streamcast.times import DAY, HOUR
from tests.support.engines import answer


def run(issued_hour, hours, speeds):
    return WeatherRun(issued_hour * HOUR, tuple(HOUR * hour for hour in hours), tuple(speeds))


def winds(runs, hours):
    timeline = WeatherTimeline()
    for each in runs:
        timeline.receive(each, now=HOUR)
    return timeline.wind_ms(HOUR * np.array(hours, float))


def test_a_run_is_interpolated_and_never_extended():
    assert_array_equal(
        winds([run(0, [1, 4], [4, 10])], [0.5, 1, 2, 4, 5]), [np.nan, 4, 6, 10, np.nan]
    )


def test_the_later_run_wins_in_whichever_order_they_arrive():
    older, newer = run(0, range(7), [5] * 7), run(1, [2, 4], [9, 9])
    for runs in ([older, newer], [newer, older]):
        assert_array_equal(winds(runs, [1, 2, 3, 4, 5]), [5, 9, 9, 9, 5])


def test_no_line_is_drawn_across_a_long_gap():
    runs = [run(0, [0, 1], [5, 5]), run(0, [30, 31], [9, 9])]
    assert_array_equal(winds(runs, [1, 15, 30]), [5, np.nan, 9])


def test_a_run_replaces_nothing_in_its_gaps():
    older, stray = run(0, [1, 2, 3], [5] * 3), run(1, [-9000, 9000], [9, 9])
    assert_array_equal(winds([older, stray], [1, 2, 3]), [5, 5, 5])


def test_a_run_stamped_far_ahead_cannot_block_those_after_it():
    runs = [run(10_000, [1, 2], [30, 30]), run(1, [1, 2], [5, 5])]
    assert_array_equal(winds(runs, [1, 2]), [5, 5])


def test_old_points_are_dropped():
    timeline = WeatherTimeline()
    for day in range(50):
        timeline.receive(run(24 * day, range(24 * day, 24 * day + 48), [7] * 48), now=day * DAY)
    assert timeline.points.shape[1] == 72


def test_a_run_that_arrives_before_a_gap_is_filled_keeps_its_issue_time():
    """As at the first start after an import: the fetch comes before the first live reading."""
    engine = SiteEngine(ForecastSettings(capacity_kw=8200, step="1h"))
    answer(engine, Interval(0, 1000))
    answer(engine, run(72, range(72, 96), [7] * 24))
    for hour in range(1, 72):
        answer(engine, Interval(hour * HOUR, np.nan))
    answer(engine, Interval(72 * HOUR, 1000))
    assert [source.issued_at for source in engine.snapshot().weather] == [72 * HOUR]


def test_a_revision_is_from_all_earlier_runs_and_outlasts_a_run_that_is_sent_again():
    timeline, revisions = WeatherTimeline(), []
    for issued_hour, wind_ms in ((0, 4), (12, 8), (24, 9), (24, 9)):
        timeline.receive(run(issued_hour, range(24, 48), [wind_ms] * 24), now=issued_hour * HOUR)
        revisions.append(timeline.sample(np.array([30.0 * HOUR]))[Variable.REVISION_MS, 0])
    assert revisions[1] == 8 - 4
    assert 9 - 8 < revisions[2] < 9 - 6
    assert revisions[3] == pytest.approx(revisions[2])


def hourly_engine(*events):
    engine = SiteEngine(ForecastSettings(capacity_kw=8200, step="1h"))
    for event in events:
        answer(engine, event)
    return engine


def issue_hours(engine):
    return {source.name: source.issued_at / HOUR for source in engine.snapshot().weather}


def test_a_run_that_overtakes_a_backlog_keeps_its_issue_time_across_a_restart():
    engine = hourly_engine()
    engine.restore(hourly_engine(Interval(0, 1000), run(72, range(72, 96), [7] * 24)).state())
    for hour in range(1, 74):
        assert issue_hours(engine) == {"weather": 72}
        answer(engine, Interval(hour * HOUR, 1000 + hour))


def test_a_run_that_is_over_when_it_arrives_has_its_true_age():
    engine = hourly_engine()
    events = Interval(200 * HOUR, 1000), run(9, [10, 11], [7, 8]), Issue(202 * HOUR)
    engine.restore(hourly_engine(*events).state())
    assert issue_hours(engine) == {"weather": 9}


def test_runs_do_not_pile_up_while_the_power_feed_is_dead():
    engine = hourly_engine(Interval(0, 1000), WeatherRun(2 * HOUR, (3 * HOUR,), (5.0,), "rare"))
    for hour in range(3, 100):
        engine.apply(run(hour, range(hour, hour + 30), [7] * 30))
        engine.apply(Issue(hour * HOUR))
    assert not list(engine.queue)
    assert issue_hours(engine) == {"rare": 2, "weather": 99}


def test_a_source_is_the_same_in_any_case():
    runs = (
        WeatherRun(0, (0, HOUR), (5.0, speed), name) for name, speed in (("GFS", 6), ("gfs", 7))
    )
    assert list(issue_hours(hourly_engine(*runs, Issue(HOUR)))) == ["gfs"]
