"""`streamcast check` prints an ACL that works, and tries it without reaching any consumer."""

import re

import pytest

from streamcast.demo.embedded_broker import EmbeddedBroker
from tests.support.broker import Mosquitto, Peer, acl
from tests.support.daemon import site
from tests.support.link import FORECAST, PROTOCOLS, STATUS, RunningLink, check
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
    assert (result.status, refused) == (1, {"coast/forecast", "coast/schedule/intraday"})


@pytest.mark.parametrize("protocol", PROTOCOLS)
@pytest.mark.parametrize("option", ["max_qos 2", "allow_zero_length_clientid false"])
def test_mosquitto_is_asked_about_the_very_topic(tmp_path, protocol, option):
    narrow = f"topic readwrite {FORECAST}", f"topic readwrite {STATUS}"
    with Mosquitto(tmp_path, acl(tmp_path, *narrow), option) as broker:
        assert check(tmp_path, broker.url, mqtt={"protocol": protocol}).status == 0
        acl(tmp_path, f"topic deny {FORECAST}", "topic readwrite #")
        broker.reload()
        assert check(tmp_path, broker.url, mqtt={"protocol": protocol}).status == 1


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
        assert latecomer.messages(f"{FORECAST}/check") == []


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
