"""The daemon publishes the backtest's numbers, also when it is stopped or killed on the way."""

import csv
import random
import subprocess
import time

import numpy as np

from streamcast.demo.replay import script, topics_of
from streamcast.engine.site import SiteEngine
from streamcast.evaluation.runner import Farm, run
from streamcast.ingest.series import Series
from streamcast.settings.config import SiteSettings
from streamcast.times import format_time
from tests.end_to_end.forked import ForkedDaemon
from tests.support import farm, plant
from tests.support.broker import Peer
from tests.support.daemon import TOPIC, issue_time, readings, site, streamcast
from tests.support.tools import require


def write_history(path, values):
    rows = [f"{r['timestamp']},{r['power_kw']}\n" for r in readings(values)]
    path.write_text("timestamp,power_kw\n" + "".join(rows))
    return path


def test_a_replay_at_full_speed_gives_what_the_backtest_command_writes(tmp_path, mosquitto):
    values = farm.power_kw(days=9)  # more readings than Mosquitto would queue
    values[400:403] = values[500:524] = np.nan
    history = write_history(tmp_path / "history.csv", values)
    with Peer(mosquitto.url) as peer, ForkedDaemon(tmp_path, mosquitto.url) as daemon:
        replay = streamcast("replay", history, "--config", daemon.config, "--wait", "60s")
        assert (replay.returncode, "warning" in replay.stderr) == (0, False), replay.stderr
        peer.wait_for_forecast(issued_at=issue_time(len(values)))
        metrics = daemon.get("/metrics")[1]
        assert daemon.metric("scored_forecasts_total", lead="1h") > 1000
    messages = peer.forecasts()
    assert [m["issued_at"] for m in messages] == [issue_time(n + 1) for n in range(len(values))]
    assert {m["status"] for m in messages} == {"warming_up", "ok", "degraded", "stale"}

    out = tmp_path / "forecasts.csv"
    backtest = streamcast("backtest", history, "--capacity-kw", 8200, "--forecasts", out)
    assert backtest.returncode == 0, backtest.stderr
    with out.open() as file:
        written = [(*row[:2], *map(float, row[2:])) for row in list(csv.reader(file))[1:]]
    assert written == [
        (m["issued_at"], p["start"], *[*p.values()][2:]) for m in messages for p in m["points"]
    ]

    subprocess.run([require("promtool"), "check", "metrics"], input=metrics, text=True, check=True)


def test_a_clean_restart_goes_on_where_it_stopped(tmp_path, broker, peer):
    values = farm.power_kw(days=4)
    with ForkedDaemon(tmp_path, broker.url) as daemon:
        peer.publish(TOPIC, *readings(values)[:500])
        peer.wait_for_forecast(issued_at=issue_time(500))
        assert daemon.stop() == 0
        daemon.start()
        peer.publish(TOPIC, *readings(values)[500:])
        peer.wait_for_forecast(issued_at=issue_time(len(values)))
        assert "rebuilding" not in daemon.log()
    series = Series(farm.START, farm.STEP, values)
    plant.assert_same_as_backtest(peer.forecasts(), series, SiteSettings(**site()))


def test_kills_change_no_forecast_of_a_plant_with_every_input(tmp_path, mosquitto):
    series, settings = plant.series(days=6), SiteSettings(**plant.SITE)
    lines = list(script(series, topics_of(settings, series), settings))
    chance = random.Random(0)
    with (
        Peer(mosquitto.url) as peer,
        ForkedDaemon(tmp_path, mosquitto.url, sites=[plant.SITE]) as daemon,
    ):
        for number, first in enumerate(range(0, len(lines), 700)):
            part = lines[first : first + 700]
            for line in part:
                peer.send(line.topic, line.payload)
            if number % 2:
                time.sleep(chance.uniform(0, 0.3))
                daemon.kill()
                daemon.start()
            peer.wait_for_forecast(issued_at=format_time(part[-1].time // 1800 * 1800))
        peer.wait_for_forecast(issued_at=issue_time(len(series.values)))
    used = {name for message in peer.forecasts() for name in message["inputs"]}
    assert used >= {"power", "samples", "wind_speed", "weather"}
    plant.assert_same_as_backtest(plant.without_repeats(peer.forecasts()), series, settings)


def test_imported_history_and_weather_train_the_first_live_forecast(tmp_path, broker, peer):
    whole = plant.series(days=5)
    series = Series(farm.START, farm.STEP, farm.power_kw(5), weather_ms=whole.weather_ms)
    imported = 4 * farm.STEPS_PER_DAY + 10
    history = tmp_path / "history.csv"
    rows = [
        f"{format_time(start)},{power if row < imported else ''},{weather}\n"
        for row, (start, power, weather) in enumerate(
            zip(series.starts, series.values, series.weather_ms, strict=True)
        )
    ]
    history.write_text("timestamp,power_kw,forecast_ms\n" + "".join(rows))
    daemon = ForkedDaemon(tmp_path, broker.url)
    result = streamcast(
        "import", "north", history, "--weather-column", "forecast_ms", "--config", daemon.config
    )
    assert result.returncode == 0, result.stderr
    assert f"Imported {imported} intervals" in result.stdout
    with daemon:
        peer.publish(TOPIC, *readings(series.values)[imported:])
        peer.wait_for_forecast(issued_at=issue_time(len(series.values)))
        assert "rebuilding" not in daemon.log()
    # Trained, but the last imported run ends a step before the horizon does.
    first = peer.forecasts()[0]
    assert (first["status"], first["reasons"]) == ("degraded", ["no_weather"])
    assert "weather" in peer.forecasts()[0]["inputs"]
    # No weather comes live, so the engine has only those runs that were known by the import's end.
    settings, end = SiteSettings(**site()), farm.START + imported * farm.STEP
    past = Farm(series, settings)
    known = [e for e in past.news() if getattr(e, "issued_at", 0) <= end]
    expected = [*run(SiteEngine(settings), known, past.issue_times)][imported:]
    assert peer.forecasts() == [forecast.message("north", settings) for forecast in expected]


def test_spot_samples_survive_a_kill_within_their_interval(tmp_path, mosquitto):
    samples = readings(np.repeat([1000, 2000, 4000], [5, 5, 2]) + np.arange(12), step=60)
    sites = [site(readings="samples", model="persistence")]
    with Peer(mosquitto.url) as peer, ForkedDaemon(tmp_path, mosquitto.url, sites=sites) as daemon:
        peer.publish(TOPIC, *samples[:5])
        daemon.wait_for(lambda: daemon.metric("readings_total") == 5)
        daemon.kill()
        daemon.start()
        peer.publish(TOPIC, *samples[5:])
        assert peer.wait_for_forecast()["points"][0]["mean"] == 1504.5
