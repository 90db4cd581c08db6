"""Forecasts, schedules and money go on through dead feeds, late readings and kills."""

import json
from dataclasses import replace

import numpy as np
import pytest

from streamcast.engine.events import Interval, Price, PriceList, ProviderRun, WeatherRun, time_known
from streamcast.engine.site import SiteEngine
from streamcast.evaluation.runner import run
from streamcast.settings.config import SiteSettings
from streamcast.times import HOUR, MINUTE, format_time
from tests.end_to_end.forked import ForkedDaemon
from tests.support import plant, weather_runs
from tests.support.daemon import TOPIC, clock_at, readings, site
from tests.support.fleet import hour
from tests.support.tools import require
from tests.support.waiting import wait_for

HOURS = 72
POWER = weather_runs.hourly_power_kw(5)
ROLLING = {"id": "s", "interval": "1h", "notice": "2h"}
DOCUMENTS = {kind: {"topic": f"{kind}/north"} for kind in ("weather", "providers", "prices")}
NORTH = site(step="1h", horizon="12h", window="2d", schedules=[ROLLING], **DOCUMENTS)
DEAD, LATE, CAUGHT_UP = range(30, 40), range(50, 56), 60


def news():
    """In the order in which it arrives."""
    intervals = [
        Interval(hour(n), float(POWER[n]), known_at=hour(CAUGHT_UP + 1) if n in LATE else None)
        for n in range(HOURS)
        if n not in DEAD
    ]
    weather = [
        WeatherRun(**{key: tuple(v) if isinstance(v, list) else v for key, v in each.items()})
        for each in weather_runs.messages(days=3)
    ]
    providers = [
        ProviderRun(
            *(hour(n), "acme", tuple(map(hour, range(n, n + 24)))),
            tuple((0.9 * POWER[n : n + 24].clip(0)).round().tolist()),
        )
        for n in range(1, HOURS, 12)
    ]
    prices = [
        PriceList(hour(n + 6), tuple(map(price_of, range(n, n + 6)))) for n in range(0, HOURS, 6)
    ]
    return sorted([*weather, *providers, *prices, *intervals], key=lambda e: time_known(e, HOUR))


def price_of(number):
    return Price(hour(number), hour(number + 1), 40.0 + number, 10.0 - number, 90.0)


def message_of(event, name="north"):
    match event:
        case Interval():
            return f"scada/{name}/power", {"timestamp": event.start, "power_kw": event.value}
        case WeatherRun():
            keys = ("issued_at", "source", "valid_at", "wind_ms", "direction_deg")
            return f"weather/{name}", {key: getattr(event, key) for key in keys}
        case ProviderRun():
            keys = ("issued_at", "source", "start", "power_kw")
            return f"providers/{name}", {key: getattr(event, key) for key in keys}
    columns = dict(zip(Price._fields, zip(*event.prices, strict=True), strict=True))
    return f"prices/{name}", columns | {"known_at": [event.issued_at] * len(event.prices)}


def filed_kw(messages):
    """By the number of each block's hour. One that is sent again must be the same."""
    values, numbers = {}, {format_time(hour(n)): n for n in range(2 * HOURS)}
    for point in (point for message in messages for point in message["points"]):
        assert values.setdefault(numbers[point["start"]], point["value"]) == point["value"]
    return values


def earned(filed, measured):
    def of_block(n):
        prices, deviation = price_of(n), POWER[n] - filed[n]
        deviation_price = prices.surplus_price if deviation > 0 else prices.shortfall_price
        return (filed[n] * prices.price + deviation * deviation_price) / 1000

    return sum(of_block(n) for n in measured if n in filed)


def test_live_equals_the_backtest_through_a_dead_feed_late_readings_and_kills(
    tmp_path, broker, peer
):
    require("mosquitto")  # The embedded broker drops what comes while the daemon is away.
    portfolios = [{"id": "coast", "sites": ["north"], "schedules": [ROLLING]}]
    portfolios[0] |= {"prices": DOCUMENTS["prices"]}
    with ForkedDaemon(tmp_path, broker.url, sites=[NORTH], portfolios=portfolios) as daemon:
        for event in news():
            sent = peer.send(*message_of(event))
            if isinstance(event, Interval) and event.start in (hour(DEAD.stop), hour(LATE.start)):
                sent.wait_for_publish()
                peer.wait_for_forecast(issued_at=format_time(hour(DEAD.start)))
                daemon.kill()
                daemon.start()
        for name in ("north", "coast"):
            peer.wait_for_forecast(name, issued_at=format_time(hour(HOURS)))
            topic = f"streamcast/{name}/schedule/s"
            wait_for(lambda topic=topic: HOURS + 2 in filed_kw(peer.messages(topic)))
            filed = filed_kw(peer.messages(topic))
            assert [*filed] == [*range(3, HOURS + 3)], "no gate is missed"

            measured = [n for n in range(3, HOURS) if n not in DEAD]

            def money(name=name):
                [scores] = json.loads(daemon.get(f"/api/v1/sites/{name}/scores")[1])["schedules"]
                return scores["money"]["all_time"].get("streamcast", {"blocks": 0})

            daemon.wait_for(lambda measured=measured: money()["blocks"] == len(measured), name)
            assert money()["earned"] == pytest.approx(earned(filed, measured), abs=0.01)

    settings, messages = SiteSettings(**NORTH), plant.without_repeats(peer.forecasts())
    expected = run(SiteEngine(settings), news(), range(hour(1), hour(HOURS + 1), HOUR))
    assert messages == [forecast.message("north", settings) for forecast in expected]
    in_the_dark = messages[DEAD.stop - 1]
    assert "no_feed" in in_the_dark["reasons"]
    assert {"weather", "providers"} <= set(in_the_dark["inputs"])


def test_a_portfolio_killed_before_its_first_forecast_skips_none(tmp_path, broker, peer):
    sites = [site(name, step="1h", horizon="4h", model="persistence") for name in ("north", "mute")]
    portfolios = [{"id": "coast", "sites": ["north", "mute"]}]
    with ForkedDaemon(tmp_path, broker.url, sites=sites, portfolios=portfolios) as daemon:
        peer.publish(TOPIC, *readings(POWER[:6], step=HOUR))
        stored = f"/api/v1/sites/north/forecasts?from={format_time(hour(6))}"
        daemon.wait_for(lambda: '"points"' in daemon.get(stored)[1])
        daemon.kill()  # The portfolio is still waiting for its mute member.
        daemon.start()
        peer.wait_for_forecast("coast", issued_at=format_time(hour(6)))
    issued = {message["issued_at"] for message in peer.forecasts("coast")}
    assert issued >= {format_time(hour(n)) for n in range(1, 7)}


def test_a_new_site_without_inputs_has_a_forecast_in_its_first_minute(tmp_path, broker, peer):
    now, sites = hour(12) + 20 * MINUTE, [NORTH | {"inputs": []}]
    weather = [e for e in news() if isinstance(e, WeatherRun) and e.issued_at == hour(12)]
    with ForkedDaemon(tmp_path, broker.url, clock="wall", sites=sites, command=clock_at(now)):
        peer.publish(*message_of(replace(weather[0], issued_at=now)))
        first = peer.wait_for_forecast()
    assert (first["issued_at"], len(first["points"])) == (format_time(hour(12)), 12)
    assert "no_feed" in first["reasons"]


def test_imported_meter_data_scores_and_settles_what_was_published(here):
    portfolios = [{"id": "coast", "sites": ["north"], "schedules": [ROLLING]}]
    here.start(sites=[NORTH | {"inputs": []}], portfolios=portfolios)

    def send_runs(first, last):
        for event in news():
            if not isinstance(event, Interval) and hour(first) <= event.issued_at <= hour(last):
                here.peer.publish(*message_of(event))
        for name in ("north", "coast"):
            here.wait_for(lambda n=name: (v := here.site(n).engine) and v.end == hour(last))

    send_runs(0, 24)
    here.import_values(POWER[:24], step=HOUR)
    here.wait_for(lambda: here.site().schedules[0].total.blocks == 22)
    filed = filed_kw(here.peer.messages("streamcast/north/schedule/s"))
    money = here.wait_for(lambda: here.site().schedules[0].money_total)["streamcast"]
    assert money["earned"] == pytest.approx(earned(filed, range(24)), abs=0.01)
    assert here.site().engine.total.count[0] == 24

    send_runs(25, 36)
    here.wait_for(lambda: here.site("coast").schedules[0].total.blocks == 22)


def test_a_stand_in_forecasts_from_the_weather_too(here):
    here.start(sites=[NORTH])
    early = [event for event in news() if time_known(event, HOUR) <= hour(36)]
    for event in early:
        here.peer.publish(*message_of(event))
    here.peer.wait_for_forecast(issued_at=format_time(hour(DEAD.start)))
    with here.rebuild_held_back():
        assert here.reload(sites=[NORTH | {"horizon": "13h"}])
        here.peer.publish(TOPIC, *readings(POWER[40:41], start=hour(40)))
        dark = here.peer.wait_for_forecast(issued_at=format_time(hour(40)))
    assert {"rebuilding", "no_feed"} <= set(dark["reasons"])
    assert (len(dark["points"]), "weather" in dark["inputs"]) == (13, True)


def test_a_draft_shows_what_the_next_gate_would_fix_and_outlasts_a_restart(here):
    schedules = [{"id": "d", "interval": "1h", "gate": "09:00"}]
    here.start(sites=[site(model="persistence", step="1h", horizon="48h", schedules=schedules)])
    topic, values = "streamcast/north/draft/d", 1000.0 + 100 * np.arange(9)
    for number, reading in enumerate(readings(values, step=HOUR), 1):
        here.peer.publish(TOPIC, reading)
        here.wait_for(lambda n=number: (view := here.site().engine) and view.end == hour(n))
    [fixed] = wait_for(lambda: here.peer.messages("streamcast/north/schedule/d"))
    drafts = [m for m in here.peer.messages(topic) if m["gate"] == format_time(hour(9))]
    assert {draft["status"] for draft in drafts} == {"draft"}
    assert (drafts[0]["points"][0]["mean"], drafts[-1]["points"][0]["mean"]) == (1000, 1700)
    assert [p["start"] for p in drafts[-1]["points"]] == [p["start"] for p in fixed["points"]]

    wait_for(lambda: here.peer.messages(topic)[-1]["gate"] == format_time(hour(33)))
    sent = len(here.peer.messages(topic))
    here.restart()
    assert here.wait_for(lambda: here.site().schedules and here.site().schedules[0].draft)
    assert len(here.peer.messages(topic)) == sent


def test_a_clock_that_was_a_day_ahead_holds_nothing_back(tmp_path, broker, peer):
    keys = {"clock": "wall", "sites": [NORTH | {"inputs": []}]}
    keys["portfolios"] = [{"id": "coast", "sites": ["north"], "schedules": [ROLLING]}]
    weather = next(event for event in news() if isinstance(event, WeatherRun))
    for now in (hour(20), hour(2)):
        with ForkedDaemon(tmp_path, broker.url, command=clock_at(now), **keys) as daemon:
            peer.publish(*message_of(weather))
            for name in ("north", "coast"):
                assert peer.wait_for_forecast(name, issued_at=format_time(now))["points"]
            assert daemon.stop() == 0
    assert "the clock was set back" in daemon.log()
