"""Outages, neighbours, schedules and portfolios, through a real broker and a real daemon."""

import csv
import json
import os
import signal
import sqlite3
import tomllib
from contextlib import closing
from functools import partial

import pandas as pd
import pytest

from streamcast.cli.main import main
from streamcast.settings.config import load_settings
from streamcast.store.archive import Archive
from streamcast.store.database import FILE_NAME
from streamcast.store.record import outcomes_between
from streamcast.store.schedules import settled_blocks
from streamcast.times import HOUR, MINUTE, format_time
from tests.end_to_end.forked import ForkedDaemon
from tests.support import farm, fleet
from tests.support.broker import Peer
from tests.support.daemon import TOPIC, clock_at, patched, readings, site
from tests.support.fleet import hour
from tests.support.tools import require
from tests.support.waiting import wait_for

FIGURES = ("mean", "p05", "p10", "p25", "p50", "p75", "p90", "p95")
ROLLING = {"id": "intraday", "interval": "10min", "notice": "30min"}
ROLLING_TOPIC = "streamcast/north/schedule/intraday"
# A backtest takes every site to be on time, which a loaded machine is not.
PATIENT = patched("""
    from streamcast.daemon import portfolios
    from streamcast.daemon.sites import neighbours, worker
    neighbours.TOGETHER_SECONDS = portfolios._SILENT_SECONDS = 600
""")


def plan_message(outages):
    return {
        "outages": [
            outage._asdict() | {"start": format_time(outage.start), "end": format_time(outage.end)}
            for outage in outages
        ]
    }


def published_rows(messages, keys):
    """As the backtest writes them. A row that is published again must be the same."""
    rows = {}
    for message in messages:
        for point in message["points"]:
            times = point.get("issued_at", message["issued_at"]), point["start"]
            figures = [point[key] for key in keys]
            assert rows.setdefault(times, figures) == figures
    return rows


def written_rows(rows, keys):
    return {(row["issued_at"], row["start"]): [float(row[key]) for key in keys] for row in rows}


def topic_of(file_stem):
    site_id, _, schedule = file_stem.partition(".")
    return f"streamcast/{site_id}/" + (f"schedule/{schedule}" if schedule else "forecast")


def wait_for_row(peer, topic, row):
    """Topics keep no order among each other, so each needs its own wait."""
    times = row["issued_at"], row["start"]
    wait_for(lambda: times in published_rows(peer.messages(topic), keys=()), topic)


def drop_models(daemon):
    with closing(sqlite3.connect(daemon.state_dir / FILE_NAME)) as database, database:
        database.execute("DELETE FROM checkpoints")


def test_a_fleet_publishes_its_backtest_through_kills_and_a_rebuild(tmp_path, broker, peer, capsys):
    folder, out = fleet.write_folder(tmp_path / "farms"), tmp_path / "out"
    flags = ["--config", str(folder / "fleet.toml"), "--out", str(out), "--jobs", "1"]
    assert main(["backtest", str(folder), *flags]) == 0
    written, power = fleet.read_results(out), fleet.power_kw()

    settings = tomllib.loads(fleet.settings_text(live=True))
    with ForkedDaemon(tmp_path, broker.url, command=PATIENT, **settings) as daemon:
        peer.send("plan/north", {"outages": []})
        for number in range(fleet.HOURS):
            if hour(number + 1) in fleet.ANNOUNCED:
                known = [o for at, o in fleet.ANNOUNCED.items() if at <= hour(number + 1)]
                peer.send("plan/north", plan_message(known))
                peer.send("plan/north", {"outages": [{"start": "tomorrow"}]})
            for name, values in power.items():
                [reading] = readings([values[number]], start=hour(number))
                sent = peer.send(f"scada/{name}", reading)
            if number in (55, 85):
                sent.wait_for_publish()
                peer.wait_for_forecast("south", issued_at=format_time(hour(number - 3)))
                daemon.kill()
                if number == 85:
                    drop_models(daemon)
                daemon.start()
        peer.wait_for_forecast("coast", issued_at=format_time(hour(fleet.HOURS)))
        for name, rows in written.items():
            wait_for_row(peer, topic_of(name), rows[-1])
        assert daemon.metric("schedule_missed_gates_total", site="coast", schedule="intraday") == 0
        assert daemon.get("/api/v1/sites/coast/schedules/day-ahead")[0] == 200
        for route in ("day-ahead/csv", "day-ahead/blocks/csv"):
            assert ",part_south" in daemon.get(f"/api/v1/sites/coast/schedules/{route}")[1]
        assert daemon.get("/?site=coast")[0] == 200
        assert "outage 1: " in daemon.log()
    capsys.readouterr()
    assert main(["export", "coast", "--schedule", "intraday", "--config", str(daemon.config)]) == 0
    assert [*csv.DictReader(capsys.readouterr().out.splitlines())] == written["coast.intraday"]

    assert "neighbours" in peer.forecasts()[-1]["inputs"]
    for name, rows in written.items():
        keys = ("value", *FIGURES) if "." in name else FIGURES
        assert published_rows(peer.messages(topic_of(name)), keys) == written_rows(rows, keys), name


def test_a_dead_site_holds_up_neither_its_neighbour_nor_its_portfolio(tmp_path, broker, peer):
    sites = [site(neighbours=["south"], model="persistence"), site("south", model="persistence")]
    portfolios = [{"id": "coast", "sites": ["north", "south"]}]
    messages = readings(farm.power_kw(0.25))
    with ForkedDaemon(tmp_path, broker.url, sites=sites, portfolios=portfolios):
        for message in messages[:20]:
            peer.send("scada/south/power", message)
            peer.send(TOPIC, message)
        peer.publish(TOPIC, *messages[20:])
        last = peer.wait_for_forecast("coast", issued_at=format_time(hour(6)))
    assert len(peer.forecasts()) == 36
    assert [m["missing"] for m in peer.forecasts("coast")] == [[]] * 20 + [["south"]] * 16
    assert "member_missing" in last["reasons"]


def test_gates_that_pass_while_the_daemon_is_down_are_fixed_late_from_what_was_published(
    tmp_path, broker, peer
):
    require("mosquitto")  # The embedded broker drops what comes while the daemon is away.
    messages, now = readings(farm.power_kw(1)), hour(2)

    def daemon_at(moment, **keys):
        sites = [site(schedules=[ROLLING], **keys)]
        return ForkedDaemon(
            tmp_path, broker.url, clock="wall", command=clock_at(moment), sites=sites
        )

    with daemon_at(now) as daemon:
        peer.publish(TOPIC, messages[11])
        [first] = wait_for(lambda: peer.messages(ROLLING_TOPIC))
        recorded = "/api/v1/sites/north/forecasts"
        daemon.wait_for(lambda: first["issued_at"] in daemon.get(recorded)[1], "its record")
    peer.publish(TOPIC, *messages[12:15])
    with daemon_at(now + 30 * MINUTE, model="persistence") as daemon:
        newest = wait_for(
            lambda: [m for m in peer.messages(ROLLING_TOPIC) if len(m["points"]) > 3]
        )[-1]
        assert daemon.metric("schedule_missed_gates_total", schedule="intraday") == 0
        assert "from 2014-01-01T02:40:00Z on were fixed after their gate" in daemon.log()
    assert newest["points"][0] == first["points"][0]
    issued = [format_time(now)] * 3 + [format_time(now + 30 * MINUTE)]
    assert [point["issued_at"] for point in newest["points"]] == issued
    assert (first["late"], newest["missed"]) == (False, [])
    assert any(message["late"] for message in peer.messages(ROLLING_TOPIC))


def test_while_the_feed_is_still_dead_a_gate_gets_what_the_last_forecast_covers(
    tmp_path, broker, peer
):
    """Long after the site has gone stale and has stopped issuing anything."""
    schedules = [{"id": "day-ahead", "interval": "1h", "gate": "09:00"}]
    keys = {
        "clock": "wall",
        "sites": [site(step="1h", horizon="39h", model="persistence", schedules=schedules)],
        "portfolios": [{"id": "coast", "sites": ["north"], "schedules": schedules}],
    }
    with ForkedDaemon(tmp_path, broker.url, command=clock_at(hour(2)), **keys) as daemon:
        peer.publish(TOPIC, *readings([1500], start=hour(1)))
        peer.wait_for_forecast("coast", issued_at=format_time(hour(2)))
        assert daemon.stop() == 0
    with ForkedDaemon(tmp_path, broker.url, command=clock_at(hour(9.5)), **keys) as daemon:
        for name in ("north", "coast"):
            [message, *_] = wait_for(partial(peer.messages, topic_of(f"{name}.day-ahead")))
            assert (message["status"], message["late"]) == ("degraded", True)
            assert [p["start"] for p in message["points"]] == [
                format_time(hour(number)) for number in range(24, 41)
            ]
            assert message["missed"] == [
                {"start": format_time(hour(41)), "end": format_time(hour(48))}
            ]
        daemon.wait_for_metric("schedule_gate_missed", 2)
        assert daemon.metric("schedule_missed_gates_total") == 2


def test_a_daemon_that_starts_without_a_broker_fixes_its_gate_on_time(tmp_path, mosquitto):
    schedules = [{"id": "d", "interval": "1h", "gate": "09:00"}]
    sites = [site(step="1h", horizon="48h", inputs=[], grace="5s", schedules=schedules)]
    (dial := tmp_path / "clock").touch()
    clock = patched(f"""
        import os, time
        from streamcast.daemon import worker
        worker._CONNECT_SECONDS, time.time = 0, lambda: os.stat({str(dial)!r}).st_mtime
    """)

    def has_a_forecast():
        now = min(dial.stat().st_mtime + 0.1, hour(9) - 1)
        os.utime(dial, (now, now))
        return '"mean"' in daemon.get("/api/v1/sites/north/forecast")[1]

    os.utime(dial, (0, hour(9) - 40))
    mosquitto.stop()
    daemon = ForkedDaemon(tmp_path, mosquitto.url, clock="wall", sites=sites, command=clock)
    rows = (f"{format_time(hour(0))},{format_time(hour(n))},9\n" for n in range(60))
    (runs := tmp_path / "runs.csv").write_text("issued_at,valid_at,wind_ms\n" + "".join(rows))
    assert main(["import", "north", "--weather", str(runs), "--config", str(daemon.config)]) == 0
    with daemon.start(ready=False):
        daemon.wait_for(has_a_forecast)
        os.utime(dial, (0, hour(9) + 6))
        route = "/api/v1/sites/north/schedules/d"
        daemon.wait_for(lambda: '"late"' in daemon.get(route)[1], "the schedule")
        fixed = json.loads(daemon.get(route)[1])
        mosquitto.start()
        with Peer(mosquitto.url) as peer:
            assert wait_for(partial(peer.messages, topic_of("north.d")))[0] == fixed
    assert (fixed["issued_at"], fixed["late"]) == (format_time(hour(9)), False)
    assert len(fixed["points"]) == 24
    assert "is stale" not in daemon.log()


def test_a_portfolio_allows_for_a_silent_sites_stop_for_a_negative_price(here, monkeypatch):
    monkeypatch.setattr("streamcast.daemon.portfolios._SILENT_SECONDS", 0)
    keys = {"step": "1h", "model": "persistence"}
    stopping = {"schedules": [ROLLING | {"stops_below": 0}], "prices": {"topic": "prices"}}
    here.start(
        sites=[site(**keys), site("south", **keys, **stopping)],
        portfolios=[{"id": "coast", "sites": ["north", "south"]}],
    )
    prices = {"start": [hour(n) for n in (2, 3, 4)], "price": [9, -5, 9]}
    here.peer.publish("prices", prices | {"known_at": [hour(2)] * 3})
    here.peer.publish(TOPIC, *readings([1000, 1000], step=HOUR))
    before, after = (
        here.peer.wait_for_forecast("coast", issued_at=format_time(hour(n))) for n in (1, 2)
    )
    assert [point["mean"] for point in before["points"]] == [2000] * 4
    assert [point["mean"] for point in after["points"]] == [2000, 1000, 2000, 2000]


def test_a_curtailed_block_earns_the_same_live_and_in_a_backtest(here, tmp_path):
    keys = {"step": "1h", "model": "persistence", "schedules": [ROLLING | {"interval": "1h"}]}
    signals = [{"topic": TOPIC}, {"topic": TOPIC, "measures": "curtailed"}]
    here.start(
        sites=[site(**keys, inputs=signals)],
        portfolios=[{"id": "coast", "sites": ["north"], "schedules": keys["schedules"]}],
    )
    rows = [
        r | {"curtailed": r["power_kw"] < 1000}
        for r in readings([3000] * 6 + [500, 3000], step=HOUR)
    ]
    pd.DataFrame(rows).to_csv(tmp_path / "north.csv", index=False)
    prices = {"start": [row["timestamp"] for row in rows], "price": 50, "imbalance_price": 80}
    for name in ("north", "coast"):
        pd.DataFrame(prices).to_csv(tmp_path / f"{name}_prices.csv", index=False)
        here.run("import", name, "--prices", tmp_path / f"{name}_prices.csv")
    here.peer.publish(TOPIC, *rows)
    here.peer.wait_for_forecast("coast", issued_at=format_time(hour(8)))
    here.stop()
    out = tmp_path.with_name(tmp_path.name + "-results")
    here.run("backtest", tmp_path, "--out", out, "--jobs", "1")

    settings = load_settings(here.config)
    for each in (*settings.sites, *settings.portfolio_sites()):
        period = ROLLING["id"], hour(6), hour(7)
        [block], live = settled_blocks(Archive(here.database), each, *period)
        written = pd.read_csv(out / f"{each.id}.{ROLLING['id']}.csv", index_col="start")
        earned = (block.value * 50 + (500 - block.value) * 80) / 1000
        assert live.money().earned == pytest.approx(earned)
        assert written.earned[format_time(hour(6))] == pytest.approx(earned)


@pytest.mark.parametrize("way", ["message", "import", "backtest"])
def test_a_site_stops_at_its_portfolios_prices(here, tmp_path, way):
    pool = {"schedules": [ROLLING | {"stops_below": 0}], "prices": {"topic": "prices"}}
    here.configure(
        sites=[site(step="1h", model="persistence")],
        portfolios=[{"id": "coast", "sites": ["north"], **pool}],
    )
    starts, known_at = [format_time(hour(n)) for n in (2, 3, 4)], [format_time(hour(0))] * 3
    prices = {"start": starts, "price": [9, -5, 9], "known_at": known_at}
    rows = readings([1000, 1000], step=HOUR)
    pd.DataFrame(prices).to_csv(tmp_path / "coast_prices.csv", index=False)
    if way == "backtest":
        pd.DataFrame(rows).to_csv(tmp_path / "north.csv", index=False)
        out = tmp_path.with_name(tmp_path.name + "-results")
        here.run("backtest", tmp_path, "--out", out, "--jobs", "1")
        means = pd.read_csv(out / "north.csv")["mean"].tolist()[-4:]
    else:
        if way == "import":
            here.run("import", "coast", "--prices", tmp_path / "coast_prices.csv")
        here.start()
        if way == "message":
            here.peer.publish("prices", prices)
        here.peer.publish(TOPIC, *rows)
        forecast = here.peer.wait_for_forecast("north", issued_at=format_time(hour(2)))
        means = [point["mean"] for point in forecast["points"]]
    assert [mean == 0 for mean in means] == [False, True, False, False]


def test_forget_drops_a_portfolios_prices_at_its_sites_too(here, tmp_path):
    here.configure(
        sites=[site(step="1h", model="persistence")],
        portfolios=[
            {"id": "coast", "sites": ["north"], "schedules": [ROLLING | {"stops_below": 0}]}
        ],
    )
    starts = [format_time(hour(n)) for n in (2, 3, 4)]
    prices = {"start": starts, "price": -5, "known_at": format_time(hour(0))}
    pd.DataFrame(prices).to_csv(tmp_path / "prices.csv", index=False)
    here.run("import", "coast", "--prices", tmp_path / "prices.csv")
    command = "forget", "coast", "--from", starts[1], "--to", starts[2], "--no-keep-prices"
    printed = here.run(*command)
    assert all(f"Dropped 1 price of {name}," in printed for name in ("coast", "north"))
    assert here.run(*command).count("nothing was dropped") == 2
    here.start()
    here.peer.publish(TOPIC, *readings([1000, 1000], step=HOUR))
    forecast = here.peer.wait_for_forecast("north", issued_at=starts[0])
    assert [point["mean"] == 0 for point in forecast["points"]] == [True, False, True, False]


def test_forget_can_drop_a_providers_runs_and_keep_the_intervals(here, tmp_path):
    here.configure(sites=[site(step="1h", model="persistence")])
    times = [format_time(hour(n)) for n in range(3)]
    pd.DataFrame(readings([1000, 900], step=HOUR)).to_csv(tmp_path / "north.csv", index=False)
    run = {"issued_at": times[1], "start": times[1:], "power_kw": 900}
    pd.DataFrame(run).to_csv(tmp_path / "acme.csv", index=False)
    here.run("import", "north", tmp_path / "north.csv", "--provider", tmp_path / "acme.csv")
    command = "forget", "north", "--from", times[0], "--to", times[2], "--keep-intervals"
    assert "say what is to go" in here.run(*command, status=2)
    assert "Dropped 1 provider run of north," in here.run(*command, "--no-keep-providers")


def test_the_providers_values_outlast_a_restart(here):
    here.start(sites=[site(step="1h", providers={"topic": "bought"})])
    run = {"start": [hour(n) for n in range(4)], "power_kw": [900, 800, 700, 600]}
    here.peer.publish("bought", run | {"issued_at": hour(0), "source": "acme"})
    here.peer.publish(TOPIC, *readings([1000, 1000], step=HOUR))
    here.peer.wait_for_forecast("north", issued_at=format_time(hour(2)))
    here.restart()
    shown = here.wait_for(lambda: here.site().forecast)
    assert shown.providers["acme"][:2].tolist() == [700, 600]


def test_an_imported_curtailment_is_settled(here, tmp_path):
    rows = [row | {"curtailed": True} for row in readings([500, 600, 700])]
    pd.DataFrame(rows).to_csv(tmp_path / "meter.csv", index=False)
    here.run("import", "north", tmp_path / "meter.csv")
    outcomes = outcomes_between(Archive(here.database), "north", farm.STEP, hour(0), hour(1))
    assert [(each.is_sound, each.is_metered) for each in outcomes] == [(False, True)] * 3


def test_a_portfolio_is_published_on_the_wall_clock(tmp_path, broker, peer):
    end = hour(2)
    sites = [site(name, step="1h") for name in ("north", "south")]
    portfolios = [{"id": "coast", "sites": ["north", "south"]}]
    with ForkedDaemon(
        tmp_path,
        broker.url,
        clock="wall",
        sites=sites,
        portfolios=portfolios,
        command=clock_at(end),
    ) as daemon:
        for name in ("north", "south"):
            peer.publish(f"scada/{name}/power", *readings([1500], start=end - HOUR))
        total = peer.wait_for_forecast("coast", issued_at=format_time(end))
        assert daemon.stop() == 0
        assert peer.wait_for_forecast("coast", status="stale")["reasons"] == ["daemon_offline"]
    assert (total["missing"], total["newest"]["value"]) == ([], 3000)


def test_a_reload_adds_a_schedule_and_a_portfolio_that_publish_none_of_the_past(
    tmp_path, broker, peer
):
    messages, north = readings(farm.power_kw(0.25)), site(model="persistence")
    with ForkedDaemon(tmp_path, broker.url, sites=[north]) as daemon:
        peer.publish(TOPIC, *messages[:30])
        daemon.wait_for_metric("scored_forecasts_total", 29, lead="10min")
        portfolios = [{"id": "coast", "sites": ["north"]}]
        daemon.configure(sites=[north | {"schedules": [ROLLING]}], portfolios=portfolios)
        daemon.process.send_signal(signal.SIGHUP)
        daemon.wait_for(lambda: daemon.get("/api/v1/sites/coast/forecast")[0] == 200)
        peer.publish(TOPIC, *messages[30:])
        total = peer.wait_for_forecast("coast", issued_at=format_time(hour(6)))
        wait_for(
            lambda: total["issued_at"] in [m["issued_at"] for m in peer.messages(ROLLING_TOPIC)]
        )
    assert total["points"] == peer.forecasts()[-1]["points"]
    assert len(peer.forecasts("coast")) == len(peer.messages(ROLLING_TOPIC)) == 6
