"""Each fault of the state has a safe outcome, and none destroys history."""

import resource
import sqlite3
import sys
from contextlib import closing

import pytest

from streamcast.ingest.series import Series
from streamcast.settings.config import SiteSettings
from tests.end_to_end.forked import ForkedDaemon
from tests.support import farm, plant
from tests.support.daemon import TOPIC, issue_time, readings, site, streamcast

VALUES = farm.power_kw(days=4)
READINGS = readings(VALUES)
SERIES = Series(farm.START, farm.STEP, VALUES)


def feed(peer, first, end):
    peer.publish(TOPIC, *READINGS[first:end])
    return peer.wait_for_forecast(issued_at=issue_time(end))


@pytest.mark.skipif(sys.platform != "linux", reason="limits another process's files")
def test_a_full_disk_holds_readings_back_until_there_is_room(tmp_path, broker, peer):
    with ForkedDaemon(tmp_path, broker.url) as daemon:
        feed(peer, 0, 100)
        unlimited = resource.RLIM_INFINITY
        resource.prlimit(daemon.process.pid, resource.RLIMIT_FSIZE, (20_000, unlimited))
        peer.publish(TOPIC, *READINGS[100:200])
        daemon.wait_for_metric("store_writable", 0)
        assert "cannot write" in daemon.log()
        assert daemon.get("/healthz")[0] == 200
        assert len(peer.forecasts()) == 100

        resource.prlimit(daemon.process.pid, resource.RLIMIT_FSIZE, (unlimited, unlimited))
        feed(peer, 200, len(VALUES))
        assert daemon.metric("store_writable") == 1
    plant.assert_same_as_backtest(peer.forecasts(), SERIES, SiteSettings(**site()))


def test_a_second_daemon_is_turned_away(tmp_path, broker, peer):
    with ForkedDaemon(tmp_path, broker.url) as daemon:
        result = streamcast("run", "--config", daemon.config)
        assert result.returncode == 1
        assert "in use by another streamcast" in result.stderr
        assert "Traceback" not in result.stderr
        feed(peer, 0, 1)
        assert "lost" not in daemon.log()


def test_a_damaged_checkpoint_is_rebuilt_to_the_same_forecasts(tmp_path, broker, peer):
    with ForkedDaemon(tmp_path, broker.url) as daemon:
        feed(peer, 0, 400)
        daemon.wait_for_metric("scored_forecasts_total", 399, lead="10min")
        daemon.stop()
        with closing(sqlite3.connect(daemon.state_dir / "streamcast.db")) as database, database:
            database.execute("UPDATE checkpoints SET arrays = substr(arrays, 1, 5000)")
        daemon.start()
        feed(peer, 400, len(VALUES))
        assert "checkpoint is unusable" in daemon.log()
    plant.assert_same_as_backtest(peer.forecasts(), SERIES, SiteSettings(**site()))


def test_a_changed_step_and_model_start_trained_and_can_be_undone(tmp_path, broker, peer):
    with ForkedDaemon(tmp_path, broker.url, sites=[site(model="persistence")]) as daemon:
        feed(peer, 0, 450)
        daemon.wait_for_metric("scored_forecasts_total", 449, lead="10min")
        daemon.stop()
        coarser = site(step="30min", period="10min")
        daemon.configure(sites=[coarser])
        daemon.start()
        assert feed(peer, 450, len(VALUES))["status"] == "ok"
        plant.assert_same_as_backtest(peer.forecasts()[450:], SERIES, SiteSettings(**coarser), 150)

        daemon.stop()
        daemon.configure(sites=[site()])
        daemon.start()
        daemon.wait_for_metric("scored_forecasts_total", 449, lead="10min")
        assert daemon.metric("scored_forecasts_total", lead="1h") > 449 - 5
