import numpy as np
import pytest

from streamcast.engine.events import Interval, Outage, OutagePlan
from streamcast.engine.forecast import Forecast, Status
from streamcast.engine.restrictions import Restrictions
from streamcast.times import HOUR
from tests.support import farm
from tests.support.engines import as_intervals, feed, new_engine

DAYS = 4
NOW = farm.START + DAYS * 24 * HOUR
POWER = farm.power_kw(DAYS + 2).reshape(-1, 6).mean(axis=1)
PAST, COMING = POWER[: DAYS * 24], POWER[DAYS * 24 :]


@pytest.fixture(scope="module")
def trained():
    first = new_engine(step="1h", horizon="6h")
    feed(first, as_intervals(PAST, step=HOUR))

    def restored(*outages):
        engine = new_engine(step="1h", horizon="6h")
        engine.restore(first.state())
        if outages:
            engine.apply(OutagePlan(NOW, outages))
        return engine

    return restored


def upcoming(values, after=0, **fields):
    return as_intervals(values, step=HOUR, first=len(PAST) + after, **fields)


def hours(start, end, **figures):
    return Outage(NOW + round(start * HOUR), NOW + round(end * HOUR), **figures)


def test_an_outage_scales_its_leads_and_the_message_keeps_what_was_possible(trained):
    [free] = feed(trained(), upcoming([4000]))
    engine = trained(hours(3, 4.5, available_kw=2050))
    [forecast] = feed(engine, upcoming([4000]))
    shares = np.array([1, 1, 0.25, 0.625, 1, 1])
    np.testing.assert_allclose(forecast.mean, free.mean * shares, atol=0.11)
    np.testing.assert_allclose(forecast.quantiles, free.quantiles * shares[:, None], atol=0.11)
    message = forecast.message("north", engine.settings)
    assert [point["possible"] for point in message["points"]] == free.mean.tolist()
    assert [point["available"] for point in message["points"]] == (8200 * shares).tolist()
    assert (message["status"], message["inputs"]) == ("ok", ["power", "outages"])
    assert Forecast.from_message(message).message("north", engine.settings) == message


def test_a_limit_caps_the_quantiles_and_lowers_even_a_mean_below_it(trained):
    [free] = feed(trained(), upcoming([4000]))
    limit = float(round(free.mean[3] + 50))
    [forecast] = feed(trained(hours(4, 5, limit_kw=limit)), upcoming([4000]))
    np.testing.assert_allclose(forecast.quantiles[3], np.minimum(free.quantiles[3], limit))
    assert free.quantiles[3, 1] < forecast.mean[3] < free.mean[3] - 100


@pytest.mark.parametrize("limit", [1000, 8000])
def test_a_short_stop_under_a_standing_limit_takes_only_its_share_of_the_step(trained, limit):
    standing = hours(2, 7, limit_kw=limit)
    [running] = feed(trained(standing), upcoming([4000]))
    [forecast] = feed(trained(standing, hours(3.5, 3.75, limit_kw=0)), upcoming([4000]))
    shares = np.array([1, 1, 0.75, 1, 1, 1])
    np.testing.assert_allclose(forecast.mean, running.mean * shares, atol=0.11)
    np.testing.assert_allclose(forecast.potential.ceiling, running.potential.ceiling * shares)


def test_a_farm_at_half_capacity_teaches_and_forecasts_what_the_whole_would(trained):
    free = feed(trained(), upcoming(COMING))
    halved = COMING * np.where(np.arange(48) < 30, 0.5, 1)
    forecasts = feed(trained(hours(0, 30, available_kw=4100)), upcoming(halved))
    for ours, theirs in zip(forecasts, free, strict=True):
        np.testing.assert_allclose(ours.potential.possible, theirs.mean, atol=0.2)
        assert ours.status is Status.OK


def test_a_full_stop_teaches_no_calm_and_the_return_is_less_certain(trained):
    [free] = feed(trained(), upcoming([5000]))
    engine = trained(hours(1, 13, available_kw=0))
    _, *stopped = feed(engine, upcoming([5000] + [-20] * 12))
    assert {forecast.status for forecast in stopped} == {Status.OK}
    assert stopped[0].mean.max() == 0
    assert stopped[-1].mean[0] > 1500
    assert np.ptp(stopped[-1].quantiles[0]) > 1.2 * np.ptp(free.quantiles[0])


def test_measured_wind_tells_what_a_stopped_farm_could_make(trained):
    calm, windy = (
        feed(trained(hours(0, 3, available_kw=0)), upcoming([0] * 3, wind_ms=wind))[-1]
        for wind in (3.0, 13.0)
    )
    assert calm.mean[0] < 1500 < 5500 < windy.mean[0]
    assert windy.reasons == ()


def test_a_farm_held_at_its_limit_is_neither_frozen_nor_weak(trained):
    forecasts = feed(trained(hours(1, 9, limit_kw=2000)), upcoming([6000] + [2000] * 8))
    assert {forecast.status for forecast in forecasts} == {Status.OK}
    assert forecasts[-1].mean[0] > 2500


def test_an_outage_that_does_not_happen_inflates_nothing(trained):
    [free] = feed(trained(), upcoming([5000]))
    [forecast] = feed(trained(hours(0, 1, available_kw=2050)), upcoming([5000]))
    np.testing.assert_array_equal(forecast.mean, free.mean)


def test_a_new_list_replaces_the_old_one(trained):
    engine = trained(hours(2, 3, available_kw=0))
    engine.apply(OutagePlan(NOW, (hours(3, 4, available_kw=0),)))
    [forecast] = feed(engine, upcoming([4000]))
    assert (forecast.mean == 0).tolist() == [False, False, True, False, False, False]
    assert engine.snapshot().outages == (hours(3, 4, available_kw=0),)


def test_a_list_that_drops_an_outage_as_it_ends_teaches_no_calm(trained):
    """The list is quicker than the reading of the outage's last interval, or than a late one."""
    undisturbed, tidied = (trained(hours(0, 3, available_kw=2050)) for _ in range(2))
    before, last = upcoming([1500, np.nan]), upcoming([1400, 1450], after=1)
    expected = feed(undisturbed, [*before, *last[::-1], *upcoming([6000], after=3)])
    plan = OutagePlan(NOW + 3 * HOUR)
    forecasts = feed(tidied, [*before, plan, last[1], plan, last[0], *upcoming([6000], after=3)])
    assert [f.mean.tolist() for f in forecasts[-2:]] == [f.mean.tolist() for f in expected[-2:]]
    assert forecasts[-2].mean[0] > 4000


def test_an_outage_that_is_cancelled_early_or_corrected_does_not_linger(trained):
    engine = trained(hours(0, 9, available_kw=0), hours(0.5, 2, limit_kw=100))
    feed(engine, upcoming([0]))
    engine.apply(OutagePlan(NOW + HOUR, (hours(0.5, 1.5, limit_kw=100),)))
    assert engine.snapshot().outages == (hours(0.5, 1.5, limit_kw=100),)


def test_capacity_that_is_out_beyond_the_plan_returns_slowly(trained):
    [forecast] = feed(trained(hours(0, 3, available_kw=4100)), upcoming([1000], available=2050))
    available = forecast.potential.available
    assert 2050 == available[0] < available[1] < 4100
    assert 6150 < available[2] < available[-1] < 8200


def test_an_unannounced_stop_fades_with_the_lead_the_slower_the_longer_it_has_lasted():
    def after(hours_stopped):
        engine = new_engine(step="1h", horizon="38h")
        feed(engine, as_intervals(PAST, step=HOUR, available=8200))
        return feed(engine, upcoming([0] * hours_stopped, available=0))[-1]

    brief, long = after(1), after(48)
    assert brief.mean[0] < 0.1 * brief.potential.possible[0]
    assert brief.mean[14:] == pytest.approx(brief.potential.possible[14:], rel=0.05)
    assert long.mean[24] < 0.3 * long.potential.possible[24]
    assert long.quantiles[24, 3] == 0 < long.quantiles[24, -1]


def test_an_outage_that_is_announced_after_it_began_counts_from_its_start(trained):
    stop, events = hours(1, 5, available_kw=2050), upcoming([6000, 1500, 1450, 1550, 1500, 6100])
    early = feed(trained(stop), events)
    late = feed(trained(), [*events[:4], OutagePlan(NOW + 4 * HOUR, (stop,)), *events[4:]])
    for ours, theirs in zip(late[4:], early[4:], strict=True):
        np.testing.assert_allclose(ours.mean, theirs.mean, rtol=0.03)
    assert [outcome.available for outcome in late[4].outcomes] == [2050] * 4


def test_a_curtailed_farm_is_not_taken_for_a_calm(trained):
    forecast = feed(trained(), [*upcoming([7500]), *upcoming([2500] * 2, 1, curtailed=True)])[-1]
    assert (forecast.reasons, forecast.inputs) == (("curtailed",), ())
    assert forecast.mean[0] > 5500


def test_a_stop_within_the_hour_is_a_certain_fall(trained):
    [forecast] = feed(trained(hours(1, 5, available_kw=0)), upcoming([5000]))
    assert (forecast.ramps.rise, forecast.ramps.fall) == (0, 1)


def test_a_late_interval_within_an_outage_is_scaled_as_a_prompt_one(trained):
    events = upcoming([2000, 2500, 2200, 2100])
    prompt, late = (trained(hours(0, 9, available_kw=4100)) for _ in range(2))
    feed(prompt, events)
    feed(late, [events[0], Interval(events[1].start), events[2], events[1], events[3]])
    np.testing.assert_array_equal(*(engine.observations.window()[0] for engine in (prompt, late)))


def test_restrictions_agree_with_a_count_by_the_minute():
    rng = np.random.default_rng(0)
    for _ in range(50):
        outages = [
            Outage(60 * start, 60 * (start + length), *(kw if kw < 100 else None for kw in figures))
            for start, length, *figures in rng.integers(1, (200, 90, 150, 150), (4, 4)).tolist()
        ]
        available, limit = np.full(180, 100.0), np.full(180, np.inf)
        for outage in outages:
            during = slice(outage.start // 60, outage.end // 60)
            available[during] = np.minimum(available[during], outage.available_kw or 100)
            limit[during] = np.minimum(limit[during], outage.limit_kw or np.inf)
        held = Restrictions.planned(outages, np.arange(0, 10801, 1800), 100)
        np.testing.assert_allclose(100 * held.available, available.reshape(6, 30).mean(axis=1))
        np.testing.assert_allclose(100 * held.limit, limit.reshape(6, 30).min(axis=1))
        np.testing.assert_allclose(held.limited, np.isfinite(limit).reshape(6, 30).mean(axis=1))


@pytest.mark.parametrize("mean", [0.02, 0.06, 0.15])
def test_a_limit_leaves_a_mean_that_fits_its_quantiles(mean):
    possible = np.array([[mean, 0, 0, 0, 0.04, 0.13, 0.24, 0.33]])

    def expected(limit):
        return Restrictions(np.ones(1), np.array([limit]), np.ones(1)).apply(possible)[0, 0]

    assert 0.005 < expected(0.01) < 0.008, "it is at the limit more often than not, but not always"
    assert expected(1.0) == pytest.approx(mean)
