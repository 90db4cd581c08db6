"""The link's session with Mosquitto: lost, taken over, and changed while messages flow."""

import signal
import threading
import time
from functools import partial

import pytest

from streamcast.daemon.mqtt import inbox
from streamcast.daemon.mqtt.connection import MAX_PACKET_BYTES, Hello, connect
from streamcast.daemon.mqtt.link import load_identity
from streamcast.daemon.mqtt.publisher import Publisher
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
            assert running.publish()
            broker.stop()
            broker.start()
            wait_for(lambda: running.health().lost_sessions == restarts)  # noqa: B023
        running.subscribed()
        assert (running.health().takeovers, running.health().faults) == (0, {})
    assert caplog.text.count("has lost the session") == 2
    assert "client_id" not in caplog.text


def test_a_session_is_expected_only_where_one_was_made(tmp_path, broker):
    def lost_at_start(store, **mqtt):
        settings = Settings(mqtt={"url": broker.url} | mqtt, sites=[site()])
        with RunningLink(broker.url, load_identity(settings, [TOPIC], store)) as running:
            running.subscribed()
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
        assert one.refusal() == other.refusal() == ""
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
        running.subscribed()
        since = running.link.listening_since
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
        assert running.link.listening_since == since
        assert running.health().lost_connections == running.health().lost_sessions == 0


def test_a_change_takes_effect_in_the_subscriptions_the_status_and_the_will(broker):
    south = STATUS.replace("north", "south")
    with RunningLink(broker.url) as running, Peer(broker.url) as peer:
        running.subscribed()
        change = identity(["south", "west"], ["scada/south"])
        assert running.link.change(running.settings, change).wait(DEADLINE_SECONDS)
        assert running.publish()
        peer.publish(TOPIC, "1")
        peer.publish("scada/south", "2")
        assert [message.topic for message in wait_for(running.received)] == ["scada/south"]

        connect(running.settings, Hello("one")).leave()  # which evicts it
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
        running.subscribed()
        moved = RunningLink(other.url).settings
        assert running.link.change(moved, identity()).wait(DEADLINE_SECONDS)
        peer.publish(TOPIC, "1")
        wait_for(running.received)
        assert running.health().lost_sessions == 0


@each_protocol
def test_every_message_is_accepted_once_and_in_order_even_if_the_broker_dies(broker, protocol):
    accepted = []

    def put(numbers):
        for number in numbers:
            note = partial(lambda n, is_accepted: accepted.append((n, is_accepted)), number)
            running.link.outbox.put(FORECAST, str(number), on_answer=note)

    with RunningLink(broker.url, protocol=protocol) as running:
        put(range(300))
        wait_for(lambda: len(accepted) == 300)
        broker.process.send_signal(signal.SIGSTOP)
        put(range(300, 600))
        broker.stop()
        broker.start()
        wait_for(lambda: len(accepted) >= 600)
    assert accepted == [(number, True) for number in range(600)]


def test_only_the_newest_replaceable_message_waits_and_it_outlasts_the_broker(broker):
    answers = []
    broker.stop()
    with RunningLink(broker.url) as running:
        for payload in "123":
            running.link.outbox.put(FORECAST, payload, replaceable=True, on_answer=answers.append)
        for _ in range(2):
            broker.start()
            with Peer(broker.url) as peer:
                assert wait_for(peer.forecasts) == [3]
            wait_for(lambda: running.link.outbox.is_empty)
            broker.stop()
    assert answers == [False, False, True]


def test_a_dropped_echo_is_no_refusal(broker, monkeypatch):
    heard = Publisher.heard
    with RunningLink(broker.url, protocol="3.1.1") as running:
        assert running.publish("1")
        monkeypatch.setattr(Publisher, "heard", lambda *echo: echo[-1] and heard(*echo))
        assert running.publish("2")
        assert running.received() == []


@each_protocol
def test_what_the_broker_retains_can_be_fetched(broker, protocol):
    topics = [f"streamcast/site{number}/schedule/day" for number in range(300)]
    with Peer(broker.url) as peer, RunningLink(broker.url, protocol=protocol) as running:
        for topic in topics[1:]:
            peer.publish(topic, "7", retain=True)
        found = running.link.fetch_retained(topics).result(DEADLINE_SECONDS)
        assert found == dict.fromkeys(topics[1:], b"7")
        assert running.link.fetch_retained([]).result(DEADLINE_SECONDS) == {}
        assert (running.received(), running.health().faults) == ([], {})


@each_protocol
def test_a_full_inbox_holds_the_broker_back_and_drops_nothing(broker, monkeypatch, protocol):
    monkeypatch.setattr(inbox, "MAX_BYTES", 10_000)
    sent = [str(number).encode() for number in range(5000)]
    with RunningLink(broker.url, protocol=protocol) as running, Peer(broker.url) as plant:
        running.subscribed()
        for payload in sent:
            plant.client.publish(TOPIC, payload, qos=0)
        plant.publish("flush", "1")
        wait_for(lambda: running.inbox.is_full)
        assert len(running.inbox) < 1100
        wait_for(lambda: len(running.received()) == len(sent))
    assert [message.payload for message in running.received()] == sent


def test_a_huge_message_is_left_at_the_broker(broker):
    with RunningLink(broker.url) as running, Peer(broker.url) as plant:
        running.subscribed()
        plant.publish(TOPIC, bytes(MAX_PACKET_BYTES), "1")
        assert [message.payload for message in wait_for(running.received)] == [b"1"]


def test_a_message_that_no_input_asked_for_is_counted_and_named(broker, caplog):
    with RunningLink(broker.url, identity(filters=["scada/#"])) as running:
        running.subscribed()
    with RunningLink(broker.url) as running, Peer(broker.url) as plant:
        running.subscribed()
        plant.publish("scada/north/wind", "1", "2")
        wait_for(lambda: running.health().unmatched_messages == 2)
        assert "'scada/north/wind'" in running.fault(BrokerFault.TOPIC_UNMATCHED)
    assert caplog.text.count("matches no topic in the settings") == 1
