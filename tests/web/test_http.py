import gc
import gzip
import select
import socket
import threading
import time
from base64 import b64encode
from contextlib import ExitStack, closing
from http.client import IncompleteRead
from types import SimpleNamespace

import pytest

from streamcast.errors import InputError, OperationError
from streamcast.settings.metrics import MetricsSettings
from streamcast.store.archive import Archive
from streamcast.store.store import Store, StoreError
from streamcast.web import backend, http
from tests.support.client import PATIENCE_SECONDS, ask
from tests.support.snapshots import daemon_with, site_after, trained_site
from tests.support.waiting import wait_for

DOWNLOAD = "/api/v1/sites/north/forecasts"
TOKEN = "s3cret:word"


class EndlessArchive(Archive):
    """The forecasts of all time have no end. It counts those that were asked of it."""

    made, is_reading = 0, False

    def messages(self, site, start, end):
        self.is_reading = True
        try:
            while end is None:
                self.made += 1
                yield {"padding": "x" * 1000}
        finally:
            self.is_reading = False

    def was_abandoned(self):
        gc.collect()
        return self.made and not self.is_reading


@pytest.fixture(scope="module")
def database(tmp_path_factory):
    with Store(tmp_path_factory.mktemp("state")) as store:
        return store.path


@pytest.fixture
def daemon(database):
    state = SimpleNamespace(snapshot=daemon_with(site_after(3)), settings=MetricsSettings())
    state.archive = EndlessArchive(database)
    arguments = (lambda: state.snapshot, state.archive, lambda: state.settings)
    with closing(http.serve("127.0.0.1", 0, *arguments)) as server:
        state.port = server.port
        yield state


def request(*arguments, **options):
    reply = ask(*arguments, **options)
    return reply.status, reply.body


def connect(port, path=None):
    client = socket.create_connection(("127.0.0.1", port), timeout=PATIENCE_SECONDS)
    if path:
        client.sendall(f"GET {path} HTTP/1.1\r\nHost: localhost\r\n\r\n".encode())
    return client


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


def test_a_site_that_cannot_forecast_fails_the_health_check_but_a_silent_one_does_not(daemon):
    daemon.snapshot = daemon_with(site_after(20, silent_steps=9))
    assert request(daemon.port, "/healthz") == (200, b"ok\n")
    daemon.snapshot = daemon_with(trained_site(failure="every interval raises"))
    assert request(daemon.port, "/healthz") == (503, b"cannot forecast: north\n")


def test_it_only_reads(daemon):
    assert request(daemon.port, "/", "HEAD") == (200, b"")
    assert request(daemon.port, DOWNLOAD, "HEAD") == (200, b"")
    assert request(daemon.port, "/healthz", "DELETE")[0] == 405
    assert request(daemon.port, "/", "POST")[0] == 405
    assert request(daemon.port, "/config.toml")[0] == 404


def test_metrics_are_compressed_only_on_request(daemon):
    _, packed = request(daemon.port, "/metrics", headers={"Accept-Encoding": "gzip"})
    assert b"streamcast_status" in gzip.decompress(packed)
    assert b"streamcast_status" in request(daemon.port, "/metrics?any=thing")[1]


def test_the_detail_of_the_metrics_follows_the_settings(daemon):
    assert b"streamcast_lead_seconds" in request(daemon.port, "/metrics")[1]
    daemon.settings = MetricsSettings(detail="summary")
    assert b"streamcast_lead_seconds" not in request(daemon.port, "/metrics")[1]


@pytest.mark.parametrize("path", [None, DOWNLOAD], ids=["idle", "not reading"])
def test_a_crowd_does_not_shut_out_a_health_check(daemon, monkeypatch, path):
    monkeypatch.setattr(http, "IDLE_SECONDS", 10 * PATIENCE_SECONDS)
    monkeypatch.setattr(http, "MAX_CONNECTIONS", 8)
    with ExitStack() as stack:
        crowd = [stack.enter_context(connect(daemon.port, path)) for _ in range(16)]
        assert request(daemon.port, "/healthz") == (200, b"ok\n")
        assert request(daemon.port, "/metrics")[0] == 200
        if path is None:
            assert crowd[0].recv(1) == b""


def test_a_health_check_waits_for_no_other_work(daemon):
    began, release = threading.Event(), threading.Event()
    daemon.archive.messages = lambda *_: (began.set(), release.wait(), [])[-1]
    try:
        with connect(daemon.port, DOWNLOAD):
            assert began.wait(PATIENCE_SECONDS)
            assert request(daemon.port, "/healthz") == (200, b"ok\n")
    finally:
        release.set()


def test_a_request_that_is_never_finished_times_out_however_it_trickles(daemon, monkeypatch):
    monkeypatch.setattr(http, "IDLE_SECONDS", 0.1)

    def is_cut_off():
        try:
            client.sendall(b"a")
        except OSError:
            return True

    with connect(daemon.port) as client:
        client.sendall(b"GET /")
        wait_for(is_cut_off, "the server to hang up", PATIENCE_SECONDS)


def test_little_is_made_for_a_client_that_does_not_read_and_then_it_is_dropped(daemon, monkeypatch):
    monkeypatch.setattr(http, "STALL_SECONDS", 0.2)
    with connect(daemon.port, DOWNLOAD):
        wait_for(daemon.archive.was_abandoned, "the download to be given up")
    assert 0 < daemon.archive.made < 2000


def test_a_download_ends_when_its_client_leaves(daemon, caplog):
    with connect(daemon.port, DOWNLOAD) as client:
        assert client.recv(12) == b"HTTP/1.1 200"
    wait_for(daemon.archive.was_abandoned, "the download to be given up")
    assert not caplog.records


def test_a_greedy_client_gets_only_a_share_of_the_processor(daemon, monkeypatch):
    monkeypatch.setattr(backend, "SAVED_SECONDS", 0)
    spent = []

    def costly(*_):
        while True:
            began = time.thread_time()
            while time.thread_time() < began + 0.01:
                pass
            spent.append((time.monotonic(), 0.01))
            yield {"padding": "x" * 20_000}

    daemon.archive.messages = costly
    with connect(daemon.port, DOWNLOAD) as client:
        while len(spent) < 12:
            assert client.recv(2**16)
    moments, seconds = zip(*spent[:12], strict=True)
    assert sum(seconds[1:-2]) <= backend.WORK_SHARE * (moments[-1] - moments[0])


def test_work_waits_for_forecasts_but_a_health_check_does_not(monkeypatch):
    monkeypatch.setattr(backend, "_GIVE_WAY_SECONDS", PATIENCE_SECONDS)
    is_waiting, is_done = threading.Event(), threading.Event()

    def is_forecasting():
        is_waiting.set()
        return not is_done.is_set()

    with (
        closing(http.serve("127.0.0.1", 0, daemon_with, is_forecasting=is_forecasting)) as server,
        connect(server.port, "/metrics") as scraper,
    ):
        assert is_waiting.wait(PATIENCE_SECONDS)
        assert request(server.port, "/healthz")[0] == 200
        assert select.select([scraper], [], [], 0.1)[0] == []
        is_done.set()
        assert scraper.recv(12) == b"HTTP/1.1 200"


def test_endless_forecasting_shuts_nobody_out():
    with closing(http.serve("127.0.0.1", 0, daemon_with, is_forecasting=lambda: True)) as server:
        assert request(server.port, "/metrics")[0] == 200


def test_a_database_failure_is_a_503_or_a_broken_download_but_never_a_short_one(daemon):
    def failing_after(count):
        yield from [{"padding": "x" * 1000}] * count
        raise StoreError("the disk is gone")

    daemon.archive.messages = lambda *_: failing_after(0)
    assert request(daemon.port, DOWNLOAD)[0] == 503
    daemon.archive.messages = lambda *_: failing_after(100)
    with pytest.raises(IncompleteRead):
        request(daemon.port, DOWNLOAD)


@pytest.mark.parametrize(
    ("authorization", "status"),
    [
        (None, 401),
        ("Bearer", 401),
        (f"Bearer {TOKEN}x", 401),
        ("Bearer \xe5", 401),
        ("Basic \xe5=", 401),
        (f"Basic {b64encode(TOKEN.encode()).decode()}", 401),
        (f"bearer {TOKEN}", 200),
        (f"Basic {b64encode(f'anyone:{TOKEN}'.encode()).decode()}", 200),
    ],
)
def test_a_token_guards_all_but_the_health_checks(daemon, authorization, status, caplog):
    caplog.set_level("DEBUG")
    daemon.settings = MetricsSettings(token=TOKEN)
    headers = {"Authorization": authorization} if authorization else {}
    for path in ("/", "/metrics", "/openapi.json", "/api/v1/sites"):
        reply = ask(daemon.port, path, headers=headers)
        assert reply.status == status
        assert TOKEN.encode() not in reply.body
    assert [request(daemon.port, path)[0] for path in ("/healthz", "/readyz")] == [200, 200]
    assert TOKEN not in caplog.text + repr(daemon.settings) + daemon.settings.model_dump_json()


def test_a_token_file_is_read_anew_and_without_it_nobody_gets_in(daemon, tmp_path, caplog):
    daemon.settings = MetricsSettings(token_file=(file := tmp_path / "token"))

    def status_with(token):
        return request(daemon.port, "/metrics", headers={"Authorization": f"Bearer {token}"})[0]

    file.write_text("first\n")
    assert status_with("first") == 200
    file.write_text("second\r\n")
    assert (status_with("first"), status_with("second")) == (401, 200)
    file.write_text("")
    assert (status_with(""), status_with("second")) == (503, 503)
    assert caplog.text.count("metrics.token_file") == 1
    file.unlink()
    with pytest.raises(InputError, match=r"metrics\.token_file: cannot read"):
        http.serve("127.0.0.1", 0, daemon_with, settings=lambda: daemon.settings)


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


def test_a_client_that_closes_its_own_side_still_gets_its_answer(daemon):
    with connect(daemon.port, "/healthz") as client:
        client.shutdown(socket.SHUT_WR)
        assert client.makefile("rb").read().endswith(b"\r\n\r\nok\n")


def test_a_failure_is_a_500_and_is_logged(daemon, caplog):
    daemon.snapshot = None
    assert request(daemon.port, "/metrics")[0] == 500
    wait_for(lambda: "cannot answer /metrics" in caplog.text, "the log line")


def test_a_taken_port_names_the_setting(daemon):
    with pytest.raises(OperationError, match=r"metrics\.listen.*in use"):
        http.serve("127.0.0.1", daemon.port, daemon_with)


def test_a_closed_server_frees_its_port():
    with closing(http.serve("127.0.0.1", 0, daemon_with)) as server:
        assert request(server.port, "/healthz")[0] == 200
    socket.create_server(("127.0.0.1", server.port)).close()


@pytest.mark.parametrize(
    ("host", "status"),
    [
        *((own, 200) for own in ("localhost", "LOCALHOST.:80", "127.0.0.1:9464", "[::1]:9464")),
        ("Wind.Example:443", 200),
        *((other, 403) for other in ("other.example", "127.0.0.1.example", "localhost.example:80")),
        ("", 403),
    ],
)
def test_on_loopback_without_a_token_only_known_host_names_are_answered(daemon, host, status):
    daemon.settings = MetricsSettings(hosts=["wind.EXAMPLE"])
    for path in ("/", "/metrics", "/api/v1/sites"):
        reply = ask(daemon.port, path, headers={"Host": host})
        assert (reply.status, b"north" in reply.body) == (status, status == 200)
    assert request(daemon.port, "/healthz", headers={"Host": host})[0] == 200


def test_a_foreign_host_is_refused_by_default_but_not_with_a_token(daemon):
    headers = {"Host": "other.example", "Authorization": f"Bearer {TOKEN}"}
    status, body = request(daemon.port, "/metrics", headers=headers)
    assert (status, b"metrics.hosts" in body) == (403, True)
    daemon.settings = MetricsSettings(token=TOKEN)
    assert request(daemon.port, "/metrics", headers=headers)[0] == 200


def test_a_health_check_gives_names_only_to_one_who_may_read(daemon):
    daemon.snapshot = daemon_with(trained_site(failure="a bug"), stuck_loops=("site north",))
    nameless = (503, b"stuck\ncannot forecast\n")
    assert request(daemon.port, "/healthz", headers={"Host": "other.example"}) == nameless
    daemon.settings = MetricsSettings(token=TOKEN)
    assert request(daemon.port, "/healthz") == nameless
    named = request(daemon.port, "/healthz", headers={"Authorization": f"Bearer {TOKEN}"})
    assert named == (503, b"stuck: site north\ncannot forecast: north\n")


def test_a_secret_that_is_typed_as_the_token_file_is_never_shown(daemon, caplog):
    daemon.settings = MetricsSettings(token_file=TOKEN)
    status, body = request(daemon.port, "/")
    assert status == 503
    assert "metrics.token_file" in caplog.text
    assert TOKEN not in caplog.text + body.decode()


def test_ipv6():
    try:
        socket.create_server(("::1", 0), family=socket.AF_INET6).close()
    except OSError:
        pytest.skip("this machine has no IPv6 loopback")
    with closing(http.serve("[::1]", 0, daemon_with)) as server:
        assert request(server.port, "/healthz", host="::1")[0] == 200
