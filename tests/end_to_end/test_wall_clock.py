"""On the wall clock, consumers get the newest forecast only, and never an old one as good."""

import time

from streamcast.times import format_time
from tests.end_to_end.forked import ForkedDaemon
from tests.support import farm
from tests.support.broker import Peer
from tests.support.daemon import TOPIC, clock_at, readings, site
from tests.support.waiting import wait_for

NOW = farm.START + 100 * farm.STEP
READINGS = readings(farm.power_kw(days=1))


def test_an_average_is_answered_at_once_and_a_stop_marks_the_forecast_stale(tmp_path, broker, peer):
    end = int(time.time()) // 3600 * 3600
    with ForkedDaemon(tmp_path, broker.url, clock="wall", sites=[site(step="1h")]) as daemon:
        peer.publish(TOPIC, *readings([1500], start=end - 3600))
        peer.wait_for_forecast(issued_at=format_time(end), status="warming_up")
        assert daemon.stop() == 0
        last = peer.wait_for_forecast(status="stale")
        assert (last["reasons"], last["points"]) == (["daemon_offline"], [])
        daemon.start()
        wait_for(lambda: len(peer.forecasts()) == 3)
    assert peer.forecasts()[2] == peer.forecasts()[0]


def test_a_backlog_is_learned_from_without_a_flood_of_old_forecasts(tmp_path, mosquitto):
    before = clock_at(NOW - 90 * farm.STEP)
    with Peer(mosquitto.url) as peer:
        with ForkedDaemon(tmp_path, mosquitto.url, clock="wall", command=before) as daemon:
            peer.publish(TOPIC, *READINGS[:10])
            issued_at = peer.wait_for_forecast(issued_at=READINGS[10]["timestamp"])["issued_at"]
            recorded = "/api/v1/sites/north/forecasts"
            daemon.wait_for(lambda: issued_at in daemon.get(recorded)[1], "its record")
        peer.publish(TOPIC, *READINGS[10:100])
        earlier = len(peer.forecasts())
        with ForkedDaemon(tmp_path, mosquitto.url, clock="wall", command=clock_at(NOW)) as daemon:
            newest = peer.wait_for_forecast(issued_at=format_time(NOW))
            # Only the one from before the stop was published, and has had its outcome.
            daemon.wait_for_metric("scored_forecasts_total", 1, lead="10min")
    assert newest["reasons"] == []
    later = peer.forecasts()[earlier:]
    assert len(later) <= 4
    assert all(m["status"] == "stale" or m["issued_at"] >= format_time(NOW - 1200) for m in later)


def test_one_value_and_then_silence_ends_in_stale(tmp_path, broker, peer):
    sites = [site(step="1min", stale_after="2min", readings="samples")]
    fast = clock_at(NOW, speed=100)
    with ForkedDaemon(tmp_path, broker.url, clock="wall", sites=sites, command=fast) as daemon:
        peer.publish(TOPIC, "1520.5")
        assert peer.wait_for_forecast(status="stale")["points"] == []
        daemon.wait_for_metric("status", 1, status="stale")
        with Peer(broker.url) as latecomer:
            assert latecomer.wait_for_forecast()["status"] == "stale"


def test_a_forgetful_broker_gets_the_forecast_again(tmp_path, mosquitto):
    with ForkedDaemon(tmp_path, mosquitto.url, clock="wall", command=clock_at(NOW)):
        with Peer(mosquitto.url) as peer:
            peer.publish(TOPIC, READINGS[99])
            forecast = peer.wait_for_forecast()
        mosquitto.stop()
        mosquitto.start()
        with Peer(mosquitto.url) as peer:
            assert peer.wait_for_forecast() == forecast


def test_a_retained_value_without_a_stamp_is_never_a_reading(tmp_path, mosquitto):
    with Peer(mosquitto.url) as peer:
        peer.publish(TOPIC, "1520.5", retain=True)
        with ForkedDaemon(tmp_path, mosquitto.url, clock="wall") as daemon:
            daemon.wait_for_metric("rejected_messages_total", 1, reason="retained")
            assert daemon.metric("readings_total") == 0
