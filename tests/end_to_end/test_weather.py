"""Weather reaches the daemon in each of its three ways."""

import csv
import threading
import time

from streamcast.cli.main import main
from streamcast.engine.events import Issue, time_known
from streamcast.settings.config import SiteSettings
from streamcast.store.history import history
from streamcast.store.journal import Journal
from streamcast.store.store import FOREVER, Store
from streamcast.times import DAY, HOUR, format_time
from tests.end_to_end.forked import ForkedDaemon
from tests.support import farm, plant
from tests.support.broker import Peer
from tests.support.daemon import TOPIC, readings, site
from tests.support.open_meteo import OpenMeteo
from tests.support.weather_runs import hourly_power_kw, messages, write_power, write_runs

DAYS = 12
WEATHER_TOPIC = "weather/north"
SITE = site(step="1h", horizon="12h", window="3d", weather={"topic": WEATHER_TOPIC})


def backtest_rows(tmp_path, config, power_kw, runs):
    power, out = write_power(tmp_path / "all.csv", power_kw), tmp_path / "forecasts.csv"
    flags = ["--weather", write_runs(tmp_path / "all_runs.csv", runs), "--forecasts", str(out)]
    assert main(["backtest", power, *flags, "--config", str(config), "--site", "north"]) == 0
    with out.open() as file:
        return [(*row[:2], *map(float, row[2:])) for row in list(csv.reader(file))[1:]]


def published_rows(peer):
    forecasts = plant.without_repeats(peer.forecasts())
    return [
        (one["issued_at"], *(value for key, value in point.items() if key != "end"))
        for one in forecasts
        for point in one["points"]
    ]


def test_imported_and_live_runs_give_the_backtests_forecasts_through_kills(tmp_path, mosquitto):
    power_kw, runs = hourly_power_kw(DAYS), messages(DAYS)
    live_from = farm.START + 8 * DAY
    daemon = ForkedDaemon(tmp_path, mosquitto.url, sites=[SITE])
    past = write_runs(tmp_path / "runs.csv", [r for r in runs if r["issued_at"] <= live_from])
    power = write_power(tmp_path / "history.csv", power_kw[: 8 * 24])
    assert main(["import", "north", power, "--weather", past, "--config", str(daemon.config)]) == 0

    with Peer(mosquitto.url) as peer, daemon:
        for day in range(8, DAYS):
            start = farm.START + day * DAY
            # A whole day's runs go first: each must wait for its time, across the kill too.
            peer.publish(WEATHER_TOPIC, *(r for r in runs if start < r["issued_at"] <= start + DAY))
            peer.publish(WEATHER_TOPIC, {"valid_at": [start], "wind_ms": [1, 2], "source": "fine"})
            of_day = readings(power_kw[day * 24 : (day + 1) * 24], start, HOUR)
            peer.publish(TOPIC, *of_day[:7])
            if day == 10:
                peer.wait_for_forecast(issued_at=format_time(start + 3 * HOUR))
                daemon.kill()
                daemon.start()
            peer.publish(TOPIC, *of_day[7:])
            peer.wait_for_forecast(issued_at=format_time(start + DAY))
        assert "must be a list with a value for each" in daemon.log()
    assert "weather" in peer.forecasts()[0]["inputs"]
    expected = backtest_rows(tmp_path, daemon.config, power_kw, runs)
    assert published_rows(peer) == [row for row in expected if row[0] > format_time(live_from)]

    with Store(daemon.state_dir) as store:
        rebuilt_from = list(history(Journal(store, "north", SiteSettings(**SITE)), FOREVER, 0))
    times = [time_known(e, HOUR) for e in rebuilt_from if not isinstance(e, Issue)]
    assert (times, len(times)) == (sorted(times), len(power_kw) + len(runs))


def test_a_new_site_with_no_input_has_a_week_ahead_at_once(tmp_path, broker, peer):
    with OpenMeteo() as server:
        keys = {"horizon": "7d", "inputs": [], "weather": {"open_meteo": server.table()}}
        with ForkedDaemon(tmp_path, broker.url, sites=[site(**keys)], clock="wall"):
            forecast = peer.wait_for_forecast()
    assert {query["forecast_days"] for query in server.queries} == {"9"}
    assert forecast["points"]
    assert "no_feed" in forecast["reasons"]
    assert "no_weather" not in forecast["reasons"]


def test_a_hanging_weather_service_delays_no_forecast_and_its_runs_then_arrive(
    tmp_path, broker, peer
):
    release = threading.Event()
    with OpenMeteo() as server:
        server.fault = lambda _: release.wait(120) and None
        sites = [site(weather={"open_meteo": server.table(api_key="s3cr3t")})]
        with ForkedDaemon(tmp_path, broker.url, sites=sites, clock="wall") as daemon:
            daemon.wait_for(lambda: server.queries)
            start = int(time.time()) // farm.STEP * farm.STEP - 2 * farm.STEP
            peer.publish(TOPIC, *readings([1000, 1100], start))
            peer.wait_for_forecast()
            release.set()
            for source in ("ecmwf_ifs/north", "gfs_global"):
                age_seconds = daemon.wait_for(
                    lambda name=source: daemon.metric("weather_age_seconds", source=name)
                )
                assert 0 < age_seconds < HOUR
            shown = [daemon.get(path)[1] for path in ("/", "/metrics", "/api/v1/sites")]
            assert daemon.stop() == 0
    assert "s3cr3t" not in daemon.log() + "".join(shown)
    assert not any(b"s3cr3t" in path.read_bytes() for path in daemon.state_dir.rglob("*.*"))
