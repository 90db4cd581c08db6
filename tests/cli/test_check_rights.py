"""`streamcast check` prints an ACL that works, and tries it without reaching any consumer."""

import re
import time

import pytest

from streamcast.demo.embedded_broker import EmbeddedBroker
from streamcast.times import HOUR, format_time
from tests.support.broker import Mosquitto, Peer, acl
from tests.support.daemon import TOPIC, site
from tests.support.link import PROTOCOLS, STATUS, RunningLink, check
from tests.support.ports import free_port
from tests.support.waiting import wait_for

HOURLY = {"id": "intraday", "interval": "1h", "notice": "1h"}
EDGE = {"topic": "spBv1.0/g/+/n/d", "format": "sparkplug", "tag": "P", "request_rebirth": True}
FLEET = {
    "sites": [
        site(schedules=[HOURLY], outages={"topic": "plan/north"}, weather={"topic": "w/north"}),
        site("süd 1", readings="samples", inputs=[EDGE]),
        site("west", weather={"open_meteo": {"latitude": 48.4, "longitude": 5.6}}),
    ],
    "portfolios": [{"id": "coast", "sites": ["north", "west"], "schedules": [HOURLY]}],
}


def printed_acl(directory, **keys):
    result = check(directory, "mqtt://127.0.0.1", duration="0s", **keys)
    assert result.status == 0, result.text
    return re.findall(r"^(?:user|topic) .*", result.text, re.MULTILINE)


def test_the_acl_has_what_the_settings_need_and_no_more(tmp_path):
    lines = printed_acl(tmp_path, mqtt={"username": "me", "password": "s3cret"}, **FLEET)
    assert lines[0] == "user me"
    assert {line for line in lines[1:] if not line.startswith("topic read spBv1.0/g/+/n")} == {
        *(f"topic read {t}" for t in ("scada/north/power", "scada/west/power")),
        *(f"topic read {t}" for t in ("plan/north", "w/north")),
        *(f"topic readwrite streamcast/{name}/#" for name in ("north", "süd 1", "west", "coast")),
        "topic readwrite streamcast/daemon/north/#",
        "topic readwrite spBv1.0/g/NCMD/n",
    }


@pytest.mark.parametrize("protocol", PROTOCOLS)
@pytest.mark.parametrize("option", ["max_inflight_messages 2", "allow_zero_length_clientid false"])
def test_the_printed_acl_passes_and_a_missing_right_fails(tmp_path, protocol, option):
    lines, mqtt = printed_acl(tmp_path, **FLEET), {"protocol": protocol}
    with Mosquitto(tmp_path, acl(tmp_path, *lines), option) as broker:
        result = check(tmp_path, broker.url, mqtt=mqtt, **FLEET)
        assert result.status == 0, result.text
        assert "weather from Open-Meteo: not tried" in result.text
        acl(tmp_path, *(line for line in lines if "coast" not in line))
        broker.reload()
        result = check(tmp_path, broker.url, mqtt=mqtt, **FLEET)
    refused = set(re.findall(r"refuses to publish to 'streamcast/(.*?)'", result.text))
    assert (result.status, refused) == (1, {"coast/forecast"})


@pytest.mark.parametrize("protocol", PROTOCOLS)
def test_a_broker_with_one_session_for_each_user_keeps_the_daemons_queue(tmp_path, protocol):
    mqtt = {"username": "me", "protocol": protocol}
    with (
        Mosquitto(tmp_path, "use_username_as_clientid true") as broker,
        Peer(broker.url, prepare=lambda client: client.username_pw_set("plant")) as plant,
    ):
        with RunningLink(broker.url, **mqtt) as running:
            running.subscribed()
        plant.publish(TOPIC, *map(str, range(100)))
        result = check(tmp_path, broker.url, mqtt=mqtt)
        assert (result.status, "as another user" in result.text) == (1, True)
        assert check(tmp_path, broker.url, mqtt=mqtt | {"username": "other"}).status == 0
        with RunningLink(broker.url, **mqtt) as running:
            wait_for(lambda: len(running.received()) == 100, "the queued readings")


def test_a_site_with_no_inputs_needs_only_the_right_to_publish(tmp_path):
    sites = [site(inputs=[], weather={"open_meteo": {"latitude": 48.4, "longitude": 5.6}})]
    with Mosquitto(tmp_path, acl(tmp_path, *printed_acl(tmp_path, sites=sites))) as broker:
        result = check(tmp_path, broker.url, sites=sites)
    assert (result.status, "Nothing arrived" in result.text) == (0, False), result.text


@pytest.mark.parametrize("kind", [*PROTOCOLS, "embedded"])
def test_consumers_and_a_running_daemon_see_nothing_of_it(tmp_path, kind):
    mqtt = {"client_id": "one", "protocol": "3.1.1" if kind == "embedded" else kind}
    with (
        EmbeddedBroker(free_port()) if kind == "embedded" else Mosquitto(tmp_path) as broker,
        Peer(broker.url) as consumer,
        RunningLink(broker.url, **mqtt) as running,
    ):
        running.publish("1")
        assert check(tmp_path, broker.url, mqtt=mqtt).status == 0
        with Peer(broker.url) as latecomer:
            wait_for(lambda: latecomer.forecasts() and latecomer.messages(STATUS))
            running.publish("2")
            wait_for(lambda: 2 in latecomer.forecasts() and 2 in consumer.forecasts())
        assert running.health().lost_connections == 0
        for peer in (consumer, latecomer):
            assert peer.forecasts() == [1, 2]
            assert [message["status"] for message in peer.messages(STATUS)] == ["online"]
        assert latecomer.messages("streamcast/north/check") == []


def test_providers_and_prices_are_in_the_acl_and_shown(tmp_path):
    starts = [format_time(int(time.time()) // HOUR * HOUR + hour * HOUR) for hour in (1, 2)]
    sites = [site(inputs=[], providers={"topic": "forecasts/n"}, prices={"topic": "prices/n"})]
    rights = [*printed_acl(tmp_path, sites=sites), "topic write #"]
    with Mosquitto(tmp_path, acl(tmp_path, *rights)) as broker, Peer(broker.url) as peer:
        run = {"source": "acme", "start": starts, "power_kw": [4210, 3900]}
        peer.publish("forecasts/n", run, retain=True)
        peer.publish("prices/n", {"start": starts, "price": [-5, 80]}, retain=True)
        text = check(tmp_path, broker.url, messages=2, duration="10s", sites=sites).text
    assert "3900.0 to 4210.0 kW, source 'acme'" in text
    assert "-5.0 to 80.0 per MWh" in text
    assert "prices on 'prices/n': lists: 1" in text


def test_weather_is_shown_by_source_and_outages_one_by_one(tmp_path):
    run = {"valid_at": ["2099-01-01T00:00:00Z", "2099-01-01T01:00:00Z"], "wind_ms": [7.5, 8.1]}
    outage = {"start": "2099-01-02T07:00:00Z", "end": "2099-01-02T15:00:00Z", "available_kw": 4100}
    sites = [site(weather={"topic": "w/+"}, outages={"topic": "plan/north"})]
    with Mosquitto(tmp_path) as broker, Peer(broker.url) as peer:
        for source in ("ecmwf", "icon"):
            peer.publish(f"w/{source}", run | {"source": source}, retain=True)
        peer.publish("plan/north", {"outages": [outage]}, retain=True)
        text = check(tmp_path, broker.url, messages=3, sites=sites).text
    assert "weather on 'w/+': runs: 2\n    from 'ecmwf': 1\n    from 'icon': 1" in text
    assert "2099-01-02T07:00:00Z to 2099-01-02T15:00:00Z: 4100 kW in service" in text
    assert "outages on 'plan/north': lists: 1" in text
