"""TLS, certificates and passwords against Mosquitto. No secret is ever shown."""

import ssl
import subprocess

import pytest

from streamcast.daemon.mqtt.connection import connect_as_guest
from streamcast.demo.embedded_broker import HOST
from streamcast.errors import OperationError
from streamcast.settings.mqtt import MqttSettings
from tests.support import farm
from tests.support.broker import Mosquitto, Peer
from tests.support.certificates import make_certificate
from tests.support.daemon import TOPIC, DaemonProcess, readings
from tests.support.link import PROTOCOLS, RunningLink, check, identity
from tests.support.ports import free_port
from tests.support.tools import require
from tests.support.waiting import wait_for

PASSWORD = "s3cret:@/%word"
PASSWORD_IN_URL = "s3cret%3A%40%2F%25word"


@pytest.fixture(scope="module")
def keys(tmp_path_factory):
    directory = tmp_path_factory.mktemp("keys")
    make_certificate(directory, "ca", key_usage=False)  # as mosquitto-tls(7) makes it
    make_certificate(directory, "broker", signed_by="ca", address=HOST)
    make_certificate(directory, "client", signed_by="ca")
    make_certificate(directory, "other-ca")
    make_certificate(directory, "stranger", signed_by="other-ca")
    command = [require("mosquitto_passwd"), "-c", "-b", directory / "users", "plant", PASSWORD]
    subprocess.run(command, check=True)
    (directory / "password").write_text(f"{PASSWORD}\r\n")
    return directory


@pytest.fixture(scope="module")
def urls(keys):
    """One broker, with a listener for each kind of guard."""
    login, tls, mutual, misnamed, websocket = (free_port() for _ in range(5))
    certificates = [
        f"cafile {keys}/ca.crt",
        f"certfile {keys}/broker.crt",
        f"keyfile {keys}/broker.key",
    ]
    guarded = ["allow_anonymous false", f"password_file {keys}/users"]
    options = [
        "allow_anonymous true",
        *(f"listener {login} {HOST}", *guarded),
        *(f"listener {tls} {HOST}", *guarded, *certificates),
        *(f"listener {mutual} {HOST}", "allow_anonymous true", *certificates),
        "require_certificate true",
        *(
            f"listener {misnamed} {HOST}",
            f"certfile {keys}/client.crt",
            f"keyfile {keys}/client.key",
        ),
        *(f"listener {websocket} {HOST}", "protocol websockets", "allow_anonymous true"),
    ]
    with Mosquitto(keys, *options) as broker:
        yield {
            "open": broker.url,
            "login": f"mqtt://{HOST}:{login}",
            "tls": f"mqtts://{HOST}:{tls}",
            "mutual": f"mqtts://{HOST}:{mutual}",
            "websocket": f"ws://{HOST}:{websocket}",
            "misnamed": f"mqtts://{HOST}:{misnamed}",
        }


def attempt(**keys):
    connection = connect_as_guest(MqttSettings(**keys))
    assert connection.client.is_connected()
    connection.leave()


@pytest.mark.parametrize("protocol", PROTOCOLS)
def test_every_way_to_log_in(urls, keys, protocol):
    common = {"protocol": protocol}
    attempt(url=urls["login"], username="plant", password=PASSWORD, **common)
    attempt(url=urls["login"].replace("//", f"//plant:{PASSWORD_IN_URL}@"), **common)
    common["ca_file"] = keys / "ca.crt"
    attempt(url=urls["tls"], username="plant", password_file=keys / "password", **common)
    attempt(
        url=urls["mutual"], cert_file=keys / "client.crt", key_file=keys / "client.key", **common
    )


@pytest.mark.parametrize("protocol", [*PROTOCOLS, "auto"])
def test_every_refusal_names_its_cause(urls, keys, protocol):
    ca = {"ca_file": keys / "ca.crt"}
    stranger = {"cert_file": keys / "stranger.crt", "key_file": keys / "stranger.key"}
    for cause, settings in [
        ("refused the login", {"url": urls["login"]}),
        ("refused the login", {"url": urls["login"].replace("//", "//plant:s3cret-wrong@")}),
        ("not trusted", {"url": urls["tls"]}),
        ("not trusted", {"url": urls["tls"], "ca_file": keys / "other-ca.crt"}),
        ("mismatch", {"url": urls["misnamed"], **ca}),
        ("client certificate", {"url": urls["mutual"], **ca}),
        ("client certificate", {"url": urls["mutual"], **ca, **stranger}),
        ("mqtts://", {"url": urls["tls"].replace("mqtts", "mqtt")}),
        ("TLS port", {"url": urls["open"].replace("mqtt", "mqtts"), **ca}),
    ]:
        with pytest.raises(OperationError, match=cause) as refusal:
            attempt(protocol=protocol, **settings)
        assert "s3cret" not in str(refusal.value)


def test_python_3_13s_strictness_does_not_refuse_the_ca(urls, keys, monkeypatch):
    create = ssl.create_default_context

    def create_as_in_3_13(**options):
        context = create(**options)
        context.verify_flags |= ssl.VERIFY_X509_STRICT
        return context

    monkeypatch.setattr(ssl, "create_default_context", create_as_in_3_13)
    login = {"username": "plant", "password": PASSWORD}
    attempt(url=urls["tls"], ca_file=keys / "ca.crt", **login)
    with pytest.raises(OperationError, match="not trusted"):
        attempt(url=urls["tls"], ca_file=keys / "other-ca.crt", **login)
    with pytest.raises(OperationError, match="mismatch"):
        attempt(url=urls["misnamed"], ca_file=keys / "ca.crt")


@pytest.mark.parametrize("way", ["tls", "websocket"])
def test_bursts_and_large_messages_come_whole(tmp_path, urls, keys, way):
    mqtt = {"username": "plant", "password": PASSWORD, "ca_file": keys / "ca.crt"}
    mqtt = mqtt if way == "tls" else {}
    payloads = [str(number).encode() for number in range(500)] + [bytes(300_000), b"last"]
    with (
        RunningLink(urls[way], identity(client_id=way), **mqtt) as running,
        Peer(urls["open"]) as peer,
    ):
        running.subscribed()
        peer.publish(TOPIC, *payloads)
        wait_for(lambda: len(running.received()) >= len(payloads), "every message")
        assert [message.payload for message in running.received()] == payloads
    assert check(tmp_path, urls[way], mqtt=mqtt).status == 0


def test_a_refused_daemon_recovers_once_its_password_file_is_right(tmp_path, urls, keys):
    (tmp_path / "password").write_text("s3cret-wrong")
    url = urls["tls"].replace("//", "//plant:s3cret-unused@")
    mqtt = {"password_file": "password", "ca_file": keys / "ca.crt"}
    daemon = DaemonProcess(tmp_path, url, mqtt=mqtt, log={"level": "debug"})
    with Peer(urls["open"]) as peer, daemon.start(ready=False):
        daemon.wait_for_log("refused the login")
        (tmp_path / "password").write_text(PASSWORD)
        daemon.wait_for(lambda: daemon.get("/readyz")[0] == 200)
        peer.publish(TOPIC, *readings(farm.power_kw(days=1))[:1])
        peer.wait_for_forecast()
        shown = [daemon.get(path)[1] for path in ("/", "/metrics", "/healthz", "/readyz")]
        assert daemon.stop() == 0
    stored = [path.read_bytes().decode("latin-1") for path in daemon.state_dir.iterdir()]
    assert not any("s3cret" in text for text in [daemon.log(), *shown, *stored])
