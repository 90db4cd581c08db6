import gzip
import socket
from contextlib import ExitStack, closing
from http.client import HTTPConnection
from types import SimpleNamespace

import pytest

from streamcast.daemon import http
from streamcast.errors import OperationError
from tests.support.snapshots import daemon_with, site_after

PATIENCE_SECONDS = 30


@pytest.fixture
def daemon():
    state = SimpleNamespace(snapshot=daemon_with(site_after(3)))
    with closing(http.serve("127.0.0.1", 0, lambda: state.snapshot)) as server:
        state.port = server.port
        yield state


def request(port, path, method="GET", host="127.0.0.1", headers=None):
    with closing(HTTPConnection(host, port, timeout=PATIENCE_SECONDS)) as connection:
        connection.request(method, path, headers=headers or {})
        response = connection.getresponse()
        return response.status, response.read()


def connect(port):
    return socket.create_connection(("127.0.0.1", port), timeout=PATIENCE_SECONDS)


@pytest.mark.parametrize(
    ("fault", "health", "readiness"),
    [
        ({}, 200, 200),
        ({"connected": False, "subscribed": False}, 200, 503),
        ({"subscribed": False}, 200, 503),
        ({"stuck_loops": ("intake",)}, 503, 200),
    ],
)
def test_health_and_readiness(daemon, fault, health, readiness):
    daemon.snapshot = daemon_with(site_after(3), **fault)
    assert request(daemon.port, "/healthz")[0] == health
    assert request(daemon.port, "/readyz")[0] == readiness


def test_it_only_reads(daemon):
    assert request(daemon.port, "/", "HEAD") == (200, b"")
    assert request(daemon.port, "/", "POST")[0] == 405
    assert request(daemon.port, "/config.toml")[0] == 404


def test_metrics_are_compressed_only_on_request(daemon):
    _, packed = request(daemon.port, "/metrics", headers={"Accept-Encoding": "gzip"})
    assert b"streamcast_status" in gzip.decompress(packed)
    assert b"streamcast_status" in request(daemon.port, "/metrics?any=thing")[1]


def test_idle_clients_are_dropped_and_do_not_shut_out_a_health_check(daemon, monkeypatch):
    monkeypatch.setattr(http._Handler, "timeout", 10 * PATIENCE_SECONDS)
    with ExitStack() as stack:
        idle = [stack.enter_context(connect(daemon.port)) for _ in range(2 * http.MAX_CONNECTIONS)]
        assert request(daemon.port, "/healthz") == (200, b"ok\n")
        assert idle[0].recv(1) == b""


def test_a_request_that_is_never_finished_times_out(daemon, monkeypatch):
    monkeypatch.setattr(http._Handler, "timeout", 0.05)
    with connect(daemon.port) as client:
        client.sendall(b"GET /heal")
        assert client.recv(1) == b""


@pytest.mark.parametrize(
    "sent",
    [
        b"",
        b"\x16\x03\x01\x02\x00\x01\r\n",
        b"GET /?site=%ff%&&= HTTP/1.0\r\n\r\n",
        b"GET /\r\n\r\n",
    ],
    ids=["nothing", "https", "bad query", "no version"],
)
def test_odd_clients_harm_nothing(daemon, sent, caplog):
    with connect(daemon.port) as client:
        client.sendall(sent)
        client.shutdown(socket.SHUT_WR)
        client.makefile("rb").read()
    assert request(daemon.port, "/healthz")[0] == 200
    assert not caplog.records


def test_a_failure_is_a_500_and_is_logged(daemon, caplog):
    daemon.snapshot = None
    assert request(daemon.port, "/metrics")[0] == 500
    assert "cannot answer /metrics" in caplog.text


def test_a_taken_port_names_the_setting(daemon):
    with pytest.raises(OperationError, match=r"metrics\.listen.*in use"):
        http.serve("127.0.0.1", daemon.port, daemon_with)


def test_ipv6():
    try:
        socket.create_server(("::1", 0), family=socket.AF_INET6).close()
    except OSError:
        pytest.skip("this machine has no IPv6 loopback")
    with closing(http.serve("[::1]", 0, daemon_with)) as server:
        assert request(server.port, "/healthz", host="::1")[0] == 200
