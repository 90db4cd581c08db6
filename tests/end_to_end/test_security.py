"""TLS, certificates and passwords against Mosquitto. No secret is ever shown."""

import subprocess

import pytest

from streamcast.daemon.embedded_broker import HOST, free_port
from streamcast.daemon.mqtt.connection import connect, drop
from streamcast.daemon.mqtt.settings import MqttSettings
from streamcast.errors import OperationError
from tests.support import farm
from tests.support.broker import Mosquitto, Peer
from tests.support.certificates import make_certificate
from tests.support.daemon import TOPIC, DaemonProcess, readings
from tests.support.tools import require

PASSWORD = "s3cret:@/%word"
PASSWORD_IN_URL = "s3cret%3A%40%2F%25word"
PROTOCOLS = ["5", "3.1.1"]


@pytest.fixture(scope="module")
def keys(tmp_path_factory):
    directory = tmp_path_factory.mktemp("keys")
    make_certificate(directory, "ca")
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
    login, tls, mutual, misnamed = (free_port() for _ in range(4))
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
    ]
    with Mosquitto(keys, *options) as broker:
        yield {
            "open": broker.url,
            "login": f"mqtt://{HOST}:{login}",
            "tls": f"mqtts://{HOST}:{tls}",
            "mutual": f"mqtts://{HOST}:{mutual}",
            "misnamed": f"mqtts://{HOST}:{misnamed}",
        }


def attempt(**keys):
    client = connect(MqttSettings(**keys))
    assert client.is_connected()
    drop(client)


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
