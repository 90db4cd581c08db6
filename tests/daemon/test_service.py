import os
import socket
import uuid

import pytest

from streamcast.daemon.service import notify, watchdog_period_seconds


def test_messages_reach_an_abstract_socket(monkeypatch):
    name = f"streamcast-test-{uuid.uuid4()}"
    monkeypatch.setenv("NOTIFY_SOCKET", f"@{name}")
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
        manager.bind(f"\0{name}")
        notify("READY=1")
        assert manager.recv(99) == b"READY=1"


def test_a_missing_socket_is_only_a_warning(monkeypatch, tmp_path, caplog):
    monkeypatch.setenv("NOTIFY_SOCKET", str(tmp_path / "gone"))
    notify("WATCHDOG=1")
    assert "cannot notify" in caplog.text


@pytest.mark.parametrize(
    ("limit", "ours", "period"),
    [("8000000", True, 2), ("8000000", False, None), ("0", True, None), ("", True, None)],
)
def test_watchdog_period(monkeypatch, limit, ours, period):
    monkeypatch.setenv("WATCHDOG_USEC", limit)
    monkeypatch.setenv("WATCHDOG_PID", str(os.getpid() if ours else os.getppid()))
    assert watchdog_period_seconds() == period
