"""Bids, learned costs, stops for low prices, and settlement."""

from dataclasses import replace
from math import nan

import numpy as np
import pytest
from scipy.stats import norm

from streamcast.engine.events import Outage, OutagePlan, Price, PriceList, ProviderRun
from streamcast.engine.forecast import Outcome, Reason
from streamcast.engine.market.blocks import Block
from streamcast.engine.market.cost import CostRule
from streamcast.engine.schedules.settlement import Prices, Track, settle, split_cost
from streamcast.times import DAY, HOUR
from tests.market.made_up import Trader
from tests.support import farm
from tests.support.engines import as_intervals, feed, new_engine, sound_starts
from tests.support.farm import START

HOURLY = {"id": "s", "interval": "1h", "notice": "1h"}
BANDS = ((0.10, 0.1), (0.15, 1.0))


def hourly_prices(hours, *figures, first=0):
    starts = range(START + first * HOUR, START + (first + hours) * HOUR, HOUR)
    return [Price(start, start + HOUR, *figures) for start in starts]


def test_the_cost_of_each_band_begins_where_the_one_before_ends():
    rule, output = CostRule(surplus=BANDS, shortfall=((0, 2.0),)), np.array([600.0, 620, 700, 490])
    np.testing.assert_allclose(rule.hourly_cost(output, np.array(500), 1000), [0, 2, 55, 20])
    mixed = CostRule(surplus=BANDS, band_base=0.6)  # bands of 800 kW
    np.testing.assert_allclose(mixed.hourly_cost(output, np.array(500), 1000), [2, 4, 84, 0])


@pytest.mark.parametrize(
    ("costs", "level"),
    [
        ({}, 0.5),
        ({"surplus": [[0, 0.008]], "shortfall": [[0, 0.020]]}, 8 / 28),
        ({"surplus": [[0.9, 1]], "shortfall": [[0.9, 1]]}, 0.5),
        ({"surplus": [[0, 1]]}, 0.95),
        ({"surplus": [[0, 1]], "shortfall": [[0, 0]]}, 0.95),
        ({"shortfall": [[0, 1]]}, 0.05),
    ],
)
def test_stated_costs_file_the_newsvendors_quantile_from_p05_to_p95(costs, level):
    [block] = Trader(HOURLY | costs).forecast(START).blocks
    assert block.value == pytest.approx(norm.ppf(level, 4000, 500), abs=20)


@pytest.mark.parametrize("band_base", [0, 0.5, 1])
def test_no_other_value_costs_less_on_a_mixed_base(band_base):
    trader = Trader(HOURLY | {"surplus": BANDS, "shortfall": BANDS[:1], "band_base": band_base})
    [block] = trader.forecast(START, 2500, 900).blocks
    outputs, rule = norm.ppf(np.arange(0.5, 1000) / 1000, 2500, 900), trader.site.schedules[0].rule
    values = np.r_[block.value, block.quantiles[0] : block.quantiles[-1] : 20]
    costs = rule.hourly_cost(outputs, values[:, None], 8200).mean(axis=1)
    assert costs[0] <= 1.01 * costs.min()


@pytest.mark.parametrize(
    ("surplus", "shortfall", "level"),
    [(40, 65, 0.4), (49, 90, 0.25), (-500, 51, 0.75), (70, 70, 0.25), (50, 50, 0.5)],
)
def test_learned_costs_file_between_p25_and_p75(surplus, shortfall, level):
    trader = Trader(HOURLY)
    trader.bidder.take_prices(hourly_prices(30 * 24, 50))
    assert trader.forecast(START).blocks[0].value == 4000, "the auction's price alone says nothing"
    trader.bidder.take_prices(hourly_prices(30 * 24, nan, surplus, shortfall))
    [block] = trader.forecast(START + 30 * DAY).blocks
    assert block.value == pytest.approx(norm.ppf(level, 4000, 500), abs=15)


def test_learned_costs_follow_the_hour_of_the_day():
    trader, usual = (
        Trader({"id": "s", "interval": "1h", "gate": "00:00"}, horizon="48h"),
        (50, 40, 60),
    )
    noons = [row for day in range(30) for row in hourly_prices(1, 50, 10, 60, first=24 * day + 12)]
    trader.bidder.take_prices(hourly_prices(30 * 24, *usual) + noons)
    values = np.array([block.value for block in trader.forecast(START + 30 * DAY).blocks])
    assert np.flatnonzero(values > 4100).tolist() == [12]


def test_neither_one_spike_nor_a_repeated_list_sways_learned_costs():
    trader, spike = Trader(HOURLY), hourly_prices(1, 50, -1500, 50, first=719)
    trader.bidder.take_prices(hourly_prices(719, 50, 40, 60) + spike * 400)
    assert trader.forecast(START + 30 * DAY).blocks[0].value == pytest.approx(4000, abs=25)


def test_no_price_is_used_before_it_is_known():
    def blocks(*lists):
        engine = new_engine(step="1h", model="new-reference", schedules=[HOURLY])
        forecasts = feed(engine, [*lists, *as_intervals(farm.power_kw(1)[:96], step=HOUR)])
        return [forecast.blocks for forecast in forecasts]

    priced = blocks(PriceList(START + 2 * DAY, tuple(hourly_prices(96, 50, 49, 90))))
    differs = [ours != theirs for ours, theirs in zip(priced, blocks(), strict=True)]
    assert differs == [False] * 47 + [True] * 49


def test_stops_follow_the_newest_word_on_each_price_and_outlast_a_restart():
    trader = Trader(HOURLY | {"stops_below": 0})
    trader.bidder.take_prices(hourly_prices(2, 0) + hourly_prices(4, -5, first=2))
    trader.bidder.take_prices(hourly_prices(1, 9, first=3) + hourly_prices(6, nan, -80, -80))
    restarted = Trader(HOURLY | {"stops_below": 0}).bidder
    restarted.restore(trader.bidder.state())
    hours = [(2, 3), (4, 6)]
    stops = tuple(Outage(START + a * HOUR, START + b * HOUR, limit_kw=0) for a, b in hours)
    assert restarted.stops() == stops


@pytest.mark.parametrize("is_flagged", [False, True])
def test_a_stop_for_negative_prices_is_filed_and_counts_and_is_no_fault_or_calm(is_flagged):
    values = 6000 + np.random.default_rng(0).normal(0, 200, 8 * 24)
    values[7 * 24 : 7 * 24 + 8] = 0
    auction = PriceList(START + 6 * DAY, tuple(hourly_prices(8, -10, first=7 * 24)))
    engine = new_engine(step="1h", schedules=[HOURLY | {"stops_below": 0}])
    readings = as_intervals(values, step=HOUR)
    readings = [replace(each, curtailed=is_flagged and not each.value) for each in readings]
    forecasts = feed(engine, [auction, *readings])
    assert sound_starts(forecasts) == [each.start for each in readings]
    filed = {b.start: b.value for forecast in forecasts for b in forecast.blocks}
    before, *during, after = (filed[START + 7 * DAY + n * HOUR] for n in range(-1, 9))
    assert (before > 5000, during, after > 5000) == (True, [0] * 8, True)
    assert not any(Reason.SUSPECT_FEED in forecast.reasons for forecast in forecasts)


@pytest.mark.parametrize("seed", range(3))
def test_settlement_equals_a_separate_calculation(seed):
    """Half-hour blocks on ten-minute steps; prices by the hour, and imbalance by the half hour."""
    rng, count = np.random.default_rng(seed), 48
    output, filed = rng.uniform(-20, 8000, (2, count, 3))
    value, mean, provided = rng.uniform(0, 8000, (3, count))
    price, (surplus, shortfall) = rng.normal(30, 60, count // 2), rng.normal(30, 200, (2, count))
    starts = [START + 1800 * n for n in range(count)]
    blocks = [
        Block("s", t, t + 1800, 0, value[n], mean[n], (), providers={"acme": provided[n]})
        for n, t in enumerate(starts)
    ]
    rows = [Price(t, t + HOUR, 999) for t in starts[:2:2]]  # which a later row corrects
    rows += [Price(t, t + HOUR, price[n]) for n, t in enumerate(starts[::2])]
    rows += [Price(t, t + 1800, nan, surplus[n], shortfall[n]) for n, t in enumerate(starts[:-1])]
    outcomes = [Outcome(START + 600 * n, kw, 8200, True) for n, kw in enumerate(output.flat)]
    outcomes = [*outcomes[::-1], outcomes[1]._replace(is_sound=False)]
    metered, as_filed = Track.metered(outcomes, 600), Track.regular(START, 600, filed.ravel())
    settlement = settle(blocks, metered, Prices.of(rows), as_filed)

    ways = {"streamcast": value, "mean": mean, "provider:acme": provided, "filed": filed.mean(1)}
    for way, values in ways.items():
        earned, worth = [], 0
        for n in range(1, count - 1):
            deviation = output[n].mean() - values[n]
            rate = surplus[n] if deviation > 0 else shortfall[n]
            earned.append((values[n] * price[n // 2] + deviation * rate) * 0.5 / 1000)
            worth += output[n].mean() * price[n // 2] * 0.5 / 1000
        np.testing.assert_allclose(settlement.earned[way], [nan, *earned, nan], rtol=1e-9)
        money = settlement.money(way)
        assert (money.blocks, money.earned) == (count - 2, pytest.approx(sum(earned)))
        assert money.imbalance_cost == pytest.approx(worth - sum(earned))
        assert money.gain == pytest.approx(settlement.money().earned - sum(earned))


def test_an_hours_block_is_settled_by_the_quarter_hours_of_its_imbalance_prices():
    blocks = [Block("s", t, t + HOUR, 0, 4000, 4000, ()) for t in (START, START + 2 * HOUR)]
    quarters = range(START, START + 3 * HOUR, 900)
    prices = hourly_prices(3, 50) + [Price(t, t + 900, nan, 10, 90) for t in quarters]
    output = np.array([8000, 0, 4000, 4000, *[0] * 4, *[4000] * 4], float)
    settlement = settle(blocks, Track.regular(START, 900, output), Prices.of(prices))
    assert settlement.earned["streamcast"].tolist() == pytest.approx([200 + 10 - 90, 200])
    assert settlement.money().imbalance_cost == pytest.approx(80)


def test_nothing_is_settled_without_prices_outcomes_or_blocks():
    block, prices = Block("s", START, START + HOUR, 0, 1, 1, ()), hourly_prices(1, 5, 5, 5)
    metered = Track.regular(START, HOUR, np.ones(1))
    assert settle([block], metered, Prices.of(prices)).summary()
    assert settle([block], metered, Prices.of([])).summary() == {}
    assert settle([block], Track.metered([], HOUR), Prices.of(prices)).summary() == {}
    assert settle([], metered, Prices.of(prices)).summary() == {}


def test_a_pools_cost_falls_on_the_sites_that_caused_it():
    parts = {"a": 100, "b": 100, "c": 200}
    blocks = [Block("s", n, n + 1, 0, 400, 400, (), parts=parts) for n in range(3)]
    outputs = {"a": [130, nan, 0], "b": [110, 0, 0], "c": [190, 0, 0]}
    tracks = {site: Track.regular(0, 1, np.array(kw, float)) for site, kw in outputs.items()}
    split = split_cost(blocks, np.array([8, 40, nan]), tracks)
    assert split == pytest.approx({"a": 6 + 10, "b": 2 + 10, "c": 20})


def test_a_provider_is_not_charged_for_a_planned_stop():
    engine = new_engine(step="1h", schedules=[HOURLY | {"stops_below": 0}])
    run = ProviderRun(START, "acme", tuple(range(START, START + DAY, HOUR)), (5000.0,) * 24)
    auction = PriceList(START, tuple(hourly_prices(1, -10, first=3)))
    forecasts = feed(engine, [run, auction, *as_intervals([5000] * 3, step=HOUR)])
    assert [forecast.blocks[0].providers["acme"] for forecast in forecasts] == [5000, 0, 5000]


def test_a_curtailed_interval_is_settled_but_not_scored_and_an_estimate_is_neither():
    readings = as_intervals([5000, 1000, 1000, 5000], step=HOUR)
    readings[1] = replace(readings[1], curtailed=True)
    readings[2] = replace(readings[2], curtailed=True, reporting=0.5)
    # A plan that comes late restates the intervals in it.
    plan = OutagePlan(START + 3 * HOUR, (Outage(START, START + DAY, limit_kw=8000),))
    forecasts = feed(new_engine(step="1h"), [*readings[:3], plan, readings[3]])
    assert (len(forecasts[-1].outcomes), {*sound_starts(forecasts)}) == (
        4,
        {START, START + 3 * HOUR},
    )
    for told in (forecasts[:3], forecasts):
        metered = Track.metered([each for f in told for each in f.outcomes], HOUR)
        np.testing.assert_array_equal(metered.values[:3], [5000, 1000, nan])


def test_a_suspect_feed_is_not_settled_though_it_is_flagged_as_curtailed():
    engine, power = new_engine(), farm.power_kw(6)
    *_, suspect = feed(engine, as_intervals(np.r_[power[:576], -power[576:]]))
    flagged = feed(engine, as_intervals(-power[:6], first=len(power), curtailed=True))
    assert Reason.SUSPECT_FEED in suspect.reasons
    assert [each.is_metered for f in flagged for each in f.outcomes] == [False] * 6
