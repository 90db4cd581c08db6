"""Whatever the broker does, the daemon says why and recovers unaided."""

import signal

import pytest

from tests.end_to_end.forked import ForkedDaemon
from tests.support import farm
from tests.support.broker import Mosquitto, Peer, acl
from tests.support.daemon import TOPIC, issue_time, readings, site
from tests.support.waiting import wait_for

READINGS = readings(farm.power_kw(days=1))
STATUS = "streamcast/daemon/north/status"


def assert_readings_flow(daemon, url, row):
    daemon.wait_for(lambda: daemon.get("/readyz")[0] == 200, "readiness")
    with Peer(url) as peer:
        peer.publish(TOPIC, READINGS[row])
        peer.wait_for_forecast(issued_at=issue_time(row + 1))


def test_a_broker_that_is_absent_then_forgetful_then_frozen(tmp_path, mosquitto):
    mosquitto.stop()
    daemon = ForkedDaemon(tmp_path, mosquitto.url, mqtt={"keepalive": "2s"})
    with daemon.start(ready=False):
        daemon.wait_for_log("Connection refused; trying again")
        assert (daemon.get("/healthz")[0], daemon.get("/readyz")[0]) == (200, 503)
        assert daemon.metric("broker_connected") == 0
        assert daemon.metric("broker_fault", kind="unreachable") == 1
        mosquitto.start()
        assert_readings_flow(daemon, mosquitto.url, row=0)

        mosquitto.stop()
        daemon.wait_for_log("lost mqtt://")
        mosquitto.start()
        assert_readings_flow(daemon, mosquitto.url, row=1)
        assert daemon.metric("lost_sessions_total") == 1

        mosquitto.process.send_signal(signal.SIGSTOP)
        daemon.wait_for_log("it stopped answering")
        mosquitto.process.send_signal(signal.SIGCONT)
        assert_readings_flow(daemon, mosquitto.url, row=2)


@pytest.mark.parametrize("protocol", ["5", "3.1.1"])
def test_the_will_tells_of_a_kill_and_the_session_keeps_the_readings(tmp_path, mosquitto, protocol):
    daemon = ForkedDaemon(tmp_path, mosquitto.url, mqtt={"protocol": protocol})
    with Peer(mosquitto.url) as peer, daemon:
        assert f"with MQTT {protocol}" in daemon.log()
        wait_for(lambda: peer.messages(STATUS))
        daemon.kill()
        wait_for(lambda: len(peer.messages(STATUS)) == 2)
        with Peer(mosquitto.url) as latecomer:
            (retained,) = wait_for(lambda: latecomer.messages(STATUS))
        assert (retained["status"], retained["sites"]) == ("offline", ["north"])

        peer.publish(TOPIC, *READINGS[:30])
        daemon.start()
        peer.wait_for_forecast(issued_at=issue_time(30))
        assert len(peer.forecasts()) == 30
        assert daemon.stop() == 0
        wait_for(lambda: len(peer.messages(STATUS)) == 4)
    assert [m["status"] for m in peer.messages(STATUS)] == ["online", "offline"] * 2


def test_a_backlog_that_a_stock_broker_cut_short_is_reported(tmp_path):
    with (
        Mosquitto(tmp_path) as broker,
        Peer(broker.url) as peer,
        ForkedDaemon(tmp_path, broker.url, sites=[site(readings="samples")]) as daemon,
    ):
        daemon.stop()
        peer.publish(TOPIC, *readings([1500] * 1301, step=1))
        daemon.start()
        daemon.wait_for_log("max_queued_messages")
        assert daemon.metric("readings_total") == 1000


def test_a_flood_of_unreadable_messages_harms_nothing(tmp_path, broker, peer):
    with ForkedDaemon(tmp_path, broker.url, mqtt={"protocol": "3.1.1"}) as daemon:
        peer.publish(TOPIC, *[b"\xff{not json"] * 1100, b"1" * 3_000_000, READINGS[0])
        peer.wait_for_forecast(issued_at=issue_time(1))
        assert daemon.metric("rejected_messages_total") == 1101
        assert daemon.log().count("rejected a message") <= 4


def test_two_processes_split_a_fleet_on_one_broker(tmp_path, broker, peer):
    name = 'süd "50%"'
    (other_directory := tmp_path / "other").mkdir()
    with (
        ForkedDaemon(tmp_path, broker.url),
        ForkedDaemon(other_directory, broker.url, sites=[site(name)]) as other,
    ):
        peer.publish(f"scada/{name}/power", READINGS[0])
        assert peer.wait_for_forecast(name)["site"] == name
        assert other.metric("readings_total", site=name) == 1
        assert "lost" not in other.log()
        other.stop()
        peer.publish(TOPIC, READINGS[0])
        peer.wait_for_forecast()
    assert peer.messages(STATUS)[0]["status"] == "online"


def test_changed_settings_leave_no_subscription_or_status_behind(tmp_path):
    with (
        Mosquitto(tmp_path, "log_type unsubscribe") as broker,
        Peer(broker.url) as peer,
        ForkedDaemon(tmp_path, broker.url) as daemon,
    ):
        daemon.stop()
        daemon.configure(sites=[site("south"), site(inputs=[{"topic": "elsewhere"}])])
        daemon.start()
        wait_for(lambda: peer.messages(STATUS)[-1:] == [None], "the old status to be cleared")
        wait_for(lambda: TOPIC in broker.log(), "the old subscription to end")


def test_a_site_that_moves_to_another_process_keeps_its_status(tmp_path, broker, peer):
    with ForkedDaemon(tmp_path, broker.url, sites=[site(), site("south")]) as old:
        old.stop()
        (tmp_path / "new").mkdir()
        with ForkedDaemon(tmp_path / "new", broker.url):
            old.configure(sites=[site("south")])
            old.start()
            wait_for(lambda: peer.messages(STATUS.replace("north", "south")), "the new status")
            assert peer.messages(STATUS)[-1]["status"] == "online"


@pytest.mark.parametrize("protocol", ["5", "3.1.1"])
def test_forecasts_that_the_acl_refuses_are_reported_and_not_counted(tmp_path, protocol):
    rights = ["topic readwrite scada/#", "topic readwrite streamcast/daemon/#"]
    with (
        Mosquitto(tmp_path, acl(tmp_path, *rights)) as broker,
        Peer(broker.url) as peer,
        ForkedDaemon(tmp_path, broker.url, mqtt={"protocol": protocol}) as daemon,
    ):
        peer.publish(TOPIC, READINGS[0])
        daemon.wait_for_metric("broker_fault", 1, kind="publish_refused")
        daemon.wait_for_log("refuses to publish to 'streamcast/north/forecast'")
        assert daemon.metric("refused_publishes_total") == 1
        assert daemon.metric("forecasts_total") == 0

        acl(tmp_path, *rights, "topic readwrite streamcast/#")
        broker.reload()
        peer.publish(TOPIC, READINGS[1])
        daemon.wait_for_metric("forecasts_total", 1)
        daemon.wait_for_metric("broker_fault", 0)
