"""The link's session with Mosquitto: lost, taken over, and changed while messages flow."""

import threading
import time

import pytest

from streamcast.daemon.mqtt.delivery import Outcome
from streamcast.daemon.mqtt.identity import load_identity
from streamcast.settings.config import Settings
from streamcast.store.store import Store
from streamcast.web.link_health import BrokerFault
from tests.support.broker import Mosquitto, Peer
from tests.support.daemon import TOPIC, site
from tests.support.link import FORECAST, PROTOCOLS, STATUS, RunningLink, identity
from tests.support.waiting import DEADLINE_SECONDS, wait_for

each_protocol = pytest.mark.parametrize("protocol", PROTOCOLS)


@pytest.fixture
def broker(tmp_path):
    with Mosquitto(tmp_path, "max_queued_messages 100000") as running:
        yield running


@each_protocol
def test_a_lost_session_is_counted_and_no_rival_is_blamed(broker, caplog, protocol):
    with RunningLink(broker.url, protocol=protocol) as running:
        for restarts in (1, 2):
            assert running.publish() is Outcome.ACCEPTED
            broker.stop()
            broker.start()
            wait_for(lambda: running.health().lost_sessions == restarts)  # noqa: B023
        running.session()
        assert (running.health().takeovers, running.health().faults) == (0, {})
    assert caplog.text.count("has lost the session") == 2
    assert "client_id" not in caplog.text


def test_a_session_is_expected_only_where_one_was_made(tmp_path, broker):
    def lost_at_start(store, **mqtt):
        settings = Settings(mqtt={"url": broker.url} | mqtt, sites=[site()])
        with RunningLink(broker.url, load_identity(settings, [TOPIC], store)) as running:
            running.session()
            return running.health().lost_sessions

    with Store(tmp_path / "state") as store:
        load_identity(Settings(mqtt={"url": broker.url}, sites=[site()]), [TOPIC], store)
        assert (lost_at_start(store), lost_at_start(store)) == (0, 0)
        broker.stop()
        broker.start()
        assert (lost_at_start(store), lost_at_start(store, client_id="renamed")) == (1, 0)


@each_protocol
def test_a_shared_client_id_is_named(broker, caplog, protocol):
    with (
        RunningLink(broker.url, protocol=protocol) as one,
        RunningLink(broker.url, identity(["south"]), protocol=protocol) as other,
    ):
        sentences = [each.fault(BrokerFault.CLIENT_ID_SHARED) for each in (one, other)]
        assert min(one.health().takeovers, other.health().takeovers) > 0
        assert one.health().refused_topics == other.health().refused_topics == ()
    assert all("same client_id 'one'" in each and each in caplog.text for each in sentences)


@each_protocol
@pytest.mark.parametrize("qos", [0, 1])
def test_no_message_is_missed_while_the_settings_change(broker, protocol, qos):
    changes = [
        identity(filters=[TOPIC, "scada/wind"]),
        identity(["north", "south"], ["scada/+/power"]),
        identity(["south", "north"]),
        identity(["south", "north"], ["scada/#"]),
    ]
    sent, is_done = [], threading.Event()

    def send_steadily():
        while not is_done.wait(0.001):
            sent.append(str(len(sent)).encode())
            plant.client.publish(TOPIC, sent[-1], qos)

    with RunningLink(broker.url, protocol=protocol) as running, Peer(broker.url) as plant:
        since = running.session().listening_since
        sender = threading.Thread(target=send_steadily)
        sender.start()
        for change in changes:
            time.sleep(0.05)
            assert running.link.change(running.settings, change).wait(DEADLINE_SECONDS)
            running.received()
        is_done.set()
        sender.join()
        wait_for(lambda: sent[-1] in {message.payload for message in running.received()})
        assert {message.payload for message in running.received()} == set(sent)
        assert running.session().listening_since == since
        assert running.health().lost_connections == running.health().lost_sessions == 0


def test_a_change_takes_effect_in_the_subscriptions_the_status_and_the_will(broker):
    south = STATUS.replace("north", "south")
    with RunningLink(broker.url) as running, Peer(broker.url) as peer:
        running.session()
        change = identity(["south", "west"], ["scada/south"])
        assert running.link.change(running.settings, change).wait(DEADLINE_SECONDS)
        assert running.publish() is Outcome.ACCEPTED
        peer.publish(TOPIC, "1")
        peer.publish("scada/south", "2")
        assert [message.topic for message in wait_for(running.received)] == ["scada/south"]

        running.session().close()
        will = wait_for(lambda: peer.messages(south)[1:])[0]
        assert peer.messages(STATUS)[-1]["status"] == "offline"
        assert (will["status"], will["sites"]) == ("offline", ["south", "west"])


@each_protocol
def test_a_goodbye_never_sets_off_the_will(broker, protocol):
    with Peer(broker.url) as peer:
        for _ in range(10):
            with RunningLink(broker.url, protocol=protocol) as running:
                running.publish()
        peer.publish(STATUS, {"status": "end"})
        wait_for(lambda: {"status": "end"} in peer.messages(STATUS))
    statuses = [message["status"] for message in peer.messages(STATUS)]
    assert statuses == ["online", "offline"] * 10 + ["end"]


def test_other_broker_settings_reconnect(tmp_path, broker):
    with Mosquitto(tmp_path) as other, RunningLink(broker.url) as running, Peer(other.url) as peer:
        running.session()
        moved = RunningLink(other.url).settings
        assert running.link.change(moved, identity()).wait(DEADLINE_SECONDS)
        peer.publish(TOPIC, "1")
        wait_for(running.received)
        assert running.health().lost_sessions == 0


@each_protocol
def test_every_delivery_settles_once_even_if_the_broker_dies(broker, protocol):
    outcomes = []
    with RunningLink(broker.url, protocol=protocol) as running:
        session = running.session()
        for number in range(600):
            sent = session.retain(FORECAST, str(number), on_settled=outcomes.append)
            if number == 299:
                sent.wait(DEADLINE_SECONDS)
                broker.stop()
        wait_for(lambda: not session.is_open)
        session.retain(FORECAST, "late", on_settled=outcomes.append)
        wait_for(lambda: len(outcomes) > 600, "the closing session to settle the rest")
    assert outcomes == [Outcome.ACCEPTED] * 300 + [Outcome.LOST] * 301


def test_a_dropped_echo_is_no_refusal(broker, monkeypatch):
    with RunningLink(broker.url, protocol="3.1.1") as running:
        assert running.publish("1") is Outcome.ACCEPTED
        publisher = running.session().publisher
        heard = publisher.heard
        monkeypatch.setattr(publisher, "heard", lambda *echo: echo[-1] and heard(*echo))
        assert running.publish("2") is Outcome.ACCEPTED
        assert running.received() == []
