"""A provider whose daily run covers the next day, and comes before the gate or after it."""

from functools import cache

import numpy as np
import pytest

from streamcast.engine.events import Price, PriceList, ProviderRun
from streamcast.engine.forecast import Forecast
from streamcast.engine.portfolio import PortfolioEngine, PortfolioSite
from streamcast.engine.schedules.book import ScheduleBook
from streamcast.evaluation.backtest import backtest_farm
from streamcast.evaluation.runner import Farm
from streamcast.evaluation.schedules import Accounts
from streamcast.evaluation.summary import Result, fleet_text
from streamcast.ingest.series import Series
from streamcast.times import DAY, HOUR, format_time
from tests.support import farm
from tests.support.engines import site_settings
from tests.support.farm import START

DAYS = 8
POWER = farm.power_kw(DAYS + 2).reshape(-1, 6).mean(axis=1)
KEYS = {
    "step": "1h",
    "horizon": "48h",
    "window": "4d",
    "schedules": [{"id": "d", "interval": "1h", "gate": "11:00"}],
}
SITE = site_settings(**KEYS)
GATE = START + 6 * DAY + 11 * HOUR
DELIVERY = {"start": format_time(START + 7 * DAY), "end": format_time(START + 8 * DAY)}


@cache
def delivering_at(hour):
    """The forecasts by issue time, and what the backtest prints."""
    hours = START + HOUR * np.arange(len(POWER))
    days = zip(hours.reshape(-1, 24).tolist(), POWER.reshape(-1, 24).tolist(), strict=True)
    runs = [ProviderRun(t[0] - DAY + hour * HOUR, "acme", tuple(t), tuple(kw)) for t, kw in days]
    prices = [PriceList(START, (Price(START, START + DAYS * DAY, 50, 40, 60),))]
    past = Farm(Series(START, HOUR, POWER[: 24 * DAYS]), SITE, providers=runs, prices=prices)
    forecasts = []
    backtest = backtest_farm(past, listeners=[forecasts.append])
    result = Result.of("north", backtest, Accounts(backtest, prices).results())
    return {forecast.issued_at: forecast for forecast in forecasts}, fleet_text([result])


def new_book(site=SITE):
    return ScheduleBook("north", site.schedules[0], site)


def verdict(message):
    return message["status"], message["reasons"], message["provider_gaps"]


def as_published(forecast):
    return Forecast.from_message(forecast.message("north", SITE))


def test_a_run_before_the_gate_leaves_no_fault_though_it_ends_before_the_horizon():
    forecasts, printed = delivering_at(10)
    assert forecasts[GATE].provider_gaps
    assert {(f.status, f.reasons) for t, f in forecasts.items() if t > GATE - DAY} == {("ok", ())}
    assert verdict(new_book().draft(forecasts[GATE - 2 * HOUR]))[1] == ["no_provider"]
    assert verdict(new_book().draft(forecasts[GATE - HOUR])) == ("draft", [], [])
    assert verdict(new_book().take(forecasts[GATE]).message) == ("ok", [], [])
    assert "d: acme" in printed
    assert "left out" not in printed


def test_a_run_after_the_gate_is_told_of_in_the_draft_the_schedule_and_the_backtest():
    forecasts, printed = delivering_at(12)
    lacking = ["no_provider"], [DELIVERY]
    assert verdict(new_book().draft(forecasts[GATE - HOUR])) == ("draft", *lacking)
    assert verdict(new_book().take(forecasts[GATE]).message) == ("degraded", *lacking)
    assert "the provider 'acme' had a value for 0% of the blocks" in printed
    assert "and of Money" in printed


@pytest.mark.parametrize(("hour", "gaps"), [(10, []), (12, [DELIVERY])])
def test_a_late_gate_and_a_portfolio_know_it_from_the_published_message(hour, gaps):
    forecasts, book = delivering_at(hour)[0], new_book()
    book.take(as_published(forecasts[GATE - HOUR]))
    late = book.take(forecasts[GATE + 3 * HOUR]).message
    assert (late["late"], late["provider_gaps"]) == (True, gaps)

    pool = PortfolioSite(id="coast", members_kw={"a": 8200, "b": 8200}, capacity_kw=16400, **KEYS)
    members = {"a": delivering_at(10)[0][GATE], "b": as_published(forecasts[GATE])}
    total = PortfolioEngine(pool).apply(GATE, members)
    assert new_book(pool).take(total).message["provider_gaps"] == gaps
