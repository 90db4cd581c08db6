"""Neighbours and portfolios."""

from dataclasses import replace

import numpy as np
import pytest
from pydantic import ValidationError
from scipy.signal import lfilter

from streamcast.engine.events import Interval, Outage, OutagePlan, Price, Sighting
from streamcast.engine.forecast import Forecast, Outcome, Potential, Reason, Status, StormWarning
from streamcast.engine.neighbours import sight
from streamcast.engine.portfolio import PortfolioEngine
from streamcast.engine.schedules.book import ScheduleBook
from streamcast.engine.site import SiteEngine
from streamcast.settings.config import Settings
from streamcast.times import HOUR
from tests.market.made_up import normal_forecast
from tests.support import farm
from tests.support.engines import as_intervals, feed, new_engine, site_settings

HOURLY = np.nan_to_num(farm.power_kw(40)).reshape(-1, 6).mean(axis=1)
SCORED = slice(10 * 24, -4)


def with_neighbour(shares):
    events = [
        event
        if np.isnan(share)
        else replace(event, neighbours=(Sighting("up", event.start + HOUR, share),))
        for event, share in zip(as_intervals(HOURLY, step=HOUR), shares, strict=True)
    ]
    return feed(new_engine(step="1h", neighbours=["up"]), events)


def first_step_rmse(forecasts):
    errors = [forecast.mean[0] for forecast in forecasts] - np.roll(HOURLY, -1)
    return np.sqrt(np.mean(errors[SCORED] ** 2))


@pytest.fixture(scope="module")
def alone():
    return feed(new_engine(step="1h"), as_intervals(HOURLY, step=HOUR))


def test_an_upwind_neighbour_helps_and_when_it_dies_the_forecast_is_that_of_the_site_alone(alone):
    upwind = np.roll(HOURLY, -1) / farm.CAPACITY_KW
    upwind[-3:] = np.nan
    forecasts = with_neighbour(upwind)
    assert first_step_rmse(forecasts) < 0.6 * first_step_rmse(alone)
    assert (forecasts[-4].inputs, forecasts[-1].inputs) == (("power", "neighbours"), ("power",))
    assert forecasts[-1].status is Status.OK
    np.testing.assert_array_equal(forecasts[-1].mean, alone[-1].mean)


def test_a_useless_neighbour_costs_next_to_nothing(alone):
    forecasts = with_neighbour(HOURLY[::-1] / farm.CAPACITY_KW)
    assert first_step_rmse(forecasts) < 1.01 * first_step_rmse(alone)


def test_a_neighbour_shows_the_wind_and_not_its_outages():
    site, interval = site_settings(), Interval(0, 2050)

    def share(interval, **figures):
        sighting = sight("up", site, interval, [Outage(0, 600, **figures)])
        return sighting and sighting.share

    assert share(interval, available_kw=4100) == share(replace(interval, available=4100)) == 0.5
    assert share(interval, limit_kw=4000) == 0.25
    assert share(interval, limit_kw=2050) is share(interval, available_kw=0) is None
    assert share(replace(interval, curtailed=True)) is share(Interval(0)) is None


def fleet(names="abcd", changes=None, **portfolio):
    site = {"capacity_kw": 1000, "step": "1h", "model": "new-reference", "inputs": [{"topic": "t"}]}
    return Settings(
        sites=[site | {"id": name} | (changes or {}).get(name, {}) for name in names],
        portfolios=[{"id": "all", "sites": [*names]} | portfolio],
    )


def member_forecasts(settings, values, plans=()):
    """For each issue time, the forecasts by member."""
    runs = [
        feed(SiteEngine(site), [*dict(plans).get(site.id, ()), *as_intervals(own, step=HOUR)])
        for site, own in zip(settings.sites, values, strict=True)
    ]
    return [dict(zip("abcd", step, strict=False)) for step in zip(*runs, strict=True)]


def summed(settings, steps, plans=()):
    engine = PortfolioEngine(*settings.portfolio_sites())
    outages = {name: own[-1].outages for name, own in dict(plans).items()}
    times = [max(forecast.issued_at for forecast in step.values()) for step in steps]
    return [engine.apply(*each, plans=outages) for each in zip(times, steps, strict=True)], engine


def test_a_portfolio_sums_the_means_and_has_calibrated_bands_of_its_own():
    noise = np.random.default_rng(0).normal(size=(4, 50 * 24))
    values, settings = 500 + lfilter([45], [1, -0.9], noise), fleet()
    steps = member_forecasts(settings, values)
    forecasts, engine = summed(settings, steps)
    np.testing.assert_allclose(
        forecasts[-1].mean, sum(f.mean for f in steps[-1].values()), atol=0.1
    )
    outcomes = np.roll(values.sum(axis=0), -2)[SCORED]

    def inside(quantiles):
        low, high = np.array(quantiles)[SCORED, 1, 1::4].T
        return np.mean((low < outcomes) & (outcomes < high))

    assert inside([sum(f.quantiles for f in step.values()) for step in steps]) > 0.95
    assert inside([forecast.quantiles for forecast in forecasts]) == pytest.approx(0.8, abs=0.03)
    totals = [outcome.value for forecast in forecasts for outcome in forecast.outcomes]
    np.testing.assert_allclose(totals, values.sum(axis=0), atol=0.01)
    np.testing.assert_array_equal(engine.snapshot().recent, totals[-24:])


def test_a_total_is_never_forecast_below_one_of_its_members():
    """Though a long lull has taught the portfolio that its bands lie too high."""
    settings, falling = fleet("ab"), np.linspace(900, 100, 100)
    steps = member_forecasts(settings, [falling, np.zeros(100)])
    for total, step in zip(summed(settings, steps)[0], steps, strict=True):
        assert (total.quantiles >= step["a"].quantiles - 0.1).all()


def test_a_missing_member_is_named_and_estimated_within_its_known_outage():
    settings = fleet("ab")
    stop = OutagePlan(0, (Outage(farm.START + 52 * HOUR, farm.START + 99 * HOUR, available_kw=0),))
    steps = member_forecasts(settings, [HOURLY[:51] / 10] * 2, {"b": [stop]})
    steps[-1]["b"] = Forecast.stale(steps[-1]["b"].issued_at)
    (*_, whole, partial), engine = summed(settings, steps, {"b": [stop]})
    assert (whole.status, whole.missing) == (Status.OK, ())
    assert (partial.status, partial.reasons) == (Status.DEGRADED, (Reason.MEMBER_MISSING,))
    assert (partial.missing, partial.reporting, partial.newest.is_sound) == (("b",), 0.5, False)
    np.testing.assert_allclose(partial.mean, steps[-1]["a"].mean * [2, 1, 1, 1], atol=0.2)
    nobody = engine.apply(partial.issued_at + HOUR, {})
    assert (nobody.status, nobody.missing) == (Status.STALE, ("a", "b"))


@pytest.mark.parametrize("is_announced", [False, True])
def test_a_total_that_is_largely_estimated_is_never_scored(is_announced):
    """Unless the silent member is known to stand still, which makes the total exact."""
    settings, stop = fleet("ab"), Outage(farm.START + 10 * HOUR, farm.START + 99 * HOUR, 0)
    plans = {"b": [OutagePlan(0, (stop,))]} if is_announced else {}
    steps = member_forecasts(settings, [HOURLY[:60] / 10] * 2, plans)
    for step in steps[10:]:
        del step["b"]
    forecasts, _ = summed(settings, steps, plans)
    assert forecasts[-1].newest.is_sound is is_announced
    assert {outcome.is_sound for f in forecasts[10:] for outcome in f.outcomes} == {is_announced}


def test_a_restored_portfolio_continues_exactly():
    settings = fleet("ab", schedules=[{"id": "s", "interval": "2h", "notice": "1h"}])
    steps = member_forecasts(settings, [HOURLY[:90] / 10, HOURLY[200:290] / 10])
    expected, _ = summed(settings, steps)
    restored = PortfolioEngine(*settings.portfolio_sites())
    restored.restore(summed(settings, steps[:61])[1].state())
    for step, wanted in zip(steps[61:], expected[61:], strict=True):
        forecast = restored.apply(wanted.issued_at, step)
        assert forecast.message("all", restored.settings) == wanted.message(
            "all", restored.settings
        )
        assert forecast.blocks == wanted.blocks


@pytest.mark.parametrize(
    ("changes", "portfolio", "message"),
    [
        ({"a": {"neighbours": ["bb"]}}, {}, "no site 'bb'; did you mean 'b'"),
        ({"a": {"neighbours": ["a"]}}, {}, "not its own neighbour"),
        ({}, {"id": "a"}, "used already"),
        ({}, {"sites": ["a", "a"]}, "named twice"),
        ({"a": {"step": "30min"}}, {}, "'a' has 30min and 'd' has 1h"),
        (
            {},
            {"schedules": [{"id": "s", "interval": "1h", "gate": "09:00"}]},
            'Set horizon = "39h" for each of its sites',
        ),
    ],
)
def test_sites_that_do_not_fit_together_are_refused(changes, portfolio, message):
    with pytest.raises(ValidationError, match=message):
        fleet(changes=changes, **portfolio)


def test_a_silent_members_outage_applies_to_its_estimate_from_start_to_end():
    """Even one that lies beyond all that its last forecast reached."""
    settings, stop = fleet("ab"), Outage(farm.START + 20 * HOUR, farm.START + 30 * HOUR, 0)
    steps = member_forecasts(settings, [HOURLY[:40] / 10] * 2)
    for step in steps[10:]:
        del step["b"]
    forecasts, _ = summed(settings, steps, {"b": [OutagePlan(0, (stop,))]})
    for total, step in zip(forecasts[10:], steps[10:], strict=True):
        is_out = (total.edges[:-1] >= stop.start) & (total.edges[:-1] < stop.end)
        np.testing.assert_allclose(total.mean, step["a"].mean * (2 - is_out), atol=0.2)


def test_a_total_is_known_once_the_last_members_late_reading_has_come():
    settings = fleet("ab")
    engine, (a, b) = PortfolioEngine(*settings.portfolio_sites()), settings.sites
    now, late = farm.START + HOUR, farm.START + 31 * 24 * HOUR
    without_feed = normal_forecast(b, now, 300, 50, reasons=(Reason.NO_FEED,))
    first = engine.apply(now, {"a": normal_forecast(a, now, 500, 50, 400), "b": without_feed})
    assert (first.status, first.missing, first.mean[0]) == (Status.DEGRADED, (), 800)
    assert first.outcomes == (Outcome(farm.START, 800, 2000, False),)
    restored = PortfolioEngine(*settings.portfolio_sites())
    restored.restore(engine.state())
    restored.apply(late - HOUR, {})
    metered = replace(Forecast.stale(late), outcomes=(Outcome(farm.START, 250, 1000, True),))
    assert restored.apply(late, {"b": metered}).outcomes == (Outcome(farm.START, 650, 2000, True),)


def test_a_pools_blocks_and_drafts_are_split_into_parts_that_add_up():
    schedule = {"id": "s", "interval": "2h", "notice": "0s", "surplus": [[0, 1]]}
    settings = fleet("abc", schedules=[schedule])
    means = dict(zip(settings.sites, (100, 200, 700), strict=True))
    forecasts = {site.id: normal_forecast(site, farm.START, kw, 30) for site, kw in means.items()}
    total = PortfolioEngine(*settings.portfolio_sites()).apply(farm.START, forecasts)
    [site] = settings.portfolio_sites()
    book = ScheduleBook("all", site.schedules[0], site)
    book.take(total)
    for block in (total.blocks[0], total.drafts[0], book.shut(farm.START + 3 * HOUR).fixed[0]):
        assert sum(block.parts.values()) == pytest.approx(block.value, abs=1e-9)
        assert block.point()["parts"]["c"] == pytest.approx(0.7 * block.value, abs=1e-3)


def test_a_pool_plans_a_stop_for_its_own_negative_prices():
    settings = fleet(
        "ab", schedules=[{"id": "s", "interval": "1h", "notice": "1h", "stops_below": 0}]
    )
    forecasts = {site.id: normal_forecast(site, farm.START, 500, 30) for site in settings.sites}
    price = Price(farm.START + HOUR, farm.START + 2 * HOUR, -1)
    total = PortfolioEngine(*settings.portfolio_sites()).apply(farm.START, forecasts, [price])
    assert (total.mean.tolist(), total.blocks[0].value) == ([1000, 0, 1000, 1000], 0)


def test_a_silent_member_that_should_have_stopped_for_a_limit_is_not_taken_as_metered():
    settings, now = fleet("ab"), farm.START + HOUR
    forecasts = {"a": normal_forecast(settings.sites[0], now, 500, 30, newest=400)}
    plans = {"b": [Outage(farm.START, now, limit_kw=0)]}
    total = PortfolioEngine(*settings.portfolio_sites()).apply(now, forecasts, plans=plans)
    assert total.outcomes == (Outcome(farm.START, 400, 2000, False),)


@pytest.mark.parametrize("sites_know", [False, True])
def test_a_pools_stop_within_a_step_empties_its_own_block_and_no_other(sites_know):
    schedule = {"id": "s", "interval": "15min", "notice": "1h", "stops_below": 0}
    settings, start = fleet("ab", schedules=[schedule]), farm.START + HOUR
    running = np.array([1, 0.75 if sites_know else 1, 1, 1])
    told = Potential(np.full(4, 500.0), np.full(4, 1000.0), 1000 * running)
    forecasts = {
        site.id: normal_forecast(site, farm.START, 500 * running, 30, potential=told)
        for site in settings.sites
    }
    price = Price(start + 900, start + 1800, -1)
    total = PortfolioEngine(*settings.portfolio_sites()).apply(farm.START, forecasts, [price])
    assert total.mean.tolist() == [1000, 750, 1000, 1000]
    assert [block.value for block in total.blocks] == pytest.approx([1000, 0, 1000, 1000], abs=1)
    assert total.blocks[0].parts == pytest.approx({"a": 500, "b": 500}, abs=1)


def test_no_sites_part_is_more_than_it_can_deliver():
    schedule = {"id": "s", "interval": "1h", "notice": "1h", "surplus": [[0, 1]]}
    settings = fleet("abc", schedules=[schedule])
    (a, b, c), now, [pool] = settings.sites, farm.START, settings.portfolio_sites()
    stopped = Potential(np.full(4, 500.0), np.zeros(4), np.zeros(4))
    forecasts = {
        "a": normal_forecast(a, now, 980, 10),
        "b": normal_forecast(b, now, 300, 150),
        "c": normal_forecast(c, now, 0, 0, potential=stopped),
    }
    total = PortfolioEngine(pool).apply(now, forecasts)
    book = ScheduleBook("all", *pool.schedules, pool)
    book.take(total)
    for block in (total.blocks[0], book.shut(now + 2 * HOUR).fixed[0]):
        assert block.value > 1500
        assert block.parts == pytest.approx({"a": 1000, "b": block.value - 1000, "c": 0}, abs=0.01)


def test_a_pool_has_its_sites_storm_warnings():
    def storms(*rows):
        return tuple(StormWarning(now + a * HOUR, now + b * HOUR, chance) for a, b, chance in rows)

    now = farm.START
    settings = fleet("ab", changes={"a": {"horizon": "6h"}, "b": {"horizon": "9h"}})
    warned = storms((0, 2, 0.3)), storms((1, 3, 0.6), (5, 7, 0.2), (8, 9, 0.9))
    forecasts = {
        site.id: normal_forecast(site, now, 500, 30, warnings=own)
        for site, own in zip(settings.sites, warned, strict=True)
    }
    total = PortfolioEngine(*settings.portfolio_sites()).apply(now, forecasts)
    assert total.warnings == storms((0, 3, 0.6), (5, 6, 0.2))
