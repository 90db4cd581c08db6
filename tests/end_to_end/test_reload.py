"""SIGHUP adds, removes and changes sites, and loses no reading."""

import signal
import socket
import threading
import uuid

import psutil

from streamcast.ingest.series import Series
from streamcast.settings.config import SiteSettings
from tests.end_to_end.forked import ForkedDaemon
from tests.support import farm, plant
from tests.support.daemon import TOPIC, issue_time, patched, readings, site
from tests.support.tools import require
from tests.support.waiting import DEADLINE_SECONDS

VALUES = farm.power_kw(days=2)
NORTH, SOUTH = (site(name, model="new-reference") for name in ("north", "south"))


def test_sighup_changes_a_large_fleet_and_a_mistake_changes_nothing(tmp_path, broker, peer):
    fleet = [site(f"farm{number}", model="persistence") for number in range(100)]
    patient = patched("from streamcast.daemon import daemon; daemon._SUBSCRIBE_SECONDS = 600")
    with ForkedDaemon(tmp_path, broker.url, sites=[NORTH], command=patient) as daemon:
        daemon.configure(sites=[NORTH | {"capacity_kw": -1}])
        daemon.process.send_signal(signal.SIGHUP)
        daemon.wait_for_log("refused, and the old ones stay")
        assert "sites[0].capacity_kw" in daemon.log()
        assert daemon.metric("last_reload_refused") == 1

        daemon.configure(sites=[NORTH, *fleet])
        daemon.process.send_signal(signal.SIGHUP)
        daemon.wait_for_log("100 site(s) added, 0 removed, 0 changed")
        for name in ("north", "farm99"):
            peer.publish(f"scada/{name}/power", *readings([100]))
            peer.wait_for_forecast(name)
        assert psutil.Process(daemon.process.pid).num_threads() < 40
        assert daemon.stop() == 0


def test_the_service_manager_is_told_all_mistakes_on_one_line(tmp_path, broker):
    name = f"streamcast-test-{uuid.uuid4()}"
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
        manager.bind(f"\0{name}")
        manager.settimeout(DEADLINE_SECONDS)
        with ForkedDaemon(tmp_path, broker.url, env={"NOTIFY_SOCKET": f"@{name}"}) as daemon:
            daemon.configure(retention="long", stuck_after="soon")
            daemon.process.send_signal(signal.SIGHUP)
            *_, status = (manager.recv(999).decode() for _ in range(3))
    assert status.startswith("STATUS=The new settings were refused")
    assert ("retention" in status, "stuck_after" in status, "\n" in status) == (True, True, False)


def test_reloads_amid_readings_change_no_forecast(here):
    require("mosquitto")  # The embedded broker drops what comes while the daemon is away.
    here.start(sites=[NORTH])
    versions = [[NORTH, SOUTH], [SOUTH, NORTH | {"stale_after": "2h"}], [NORTH]]
    for number, first in enumerate(range(0, len(VALUES), 48)):
        part = readings(VALUES)[first : first + 48]
        sender = threading.Thread(target=here.peer.publish, args=(TOPIC, *part))
        sender.start()
        assert here.reload(sites=versions[number % len(versions)])
        sender.join()
    last = issue_time(len(VALUES))
    here.wait_for(lambda: any(m["issued_at"] == last for m in here.peer.forecasts()))
    messages = plant.without_repeats(here.peer.forecasts())
    series = Series(farm.START, farm.STEP, VALUES)
    plant.assert_same_as_backtest(messages, series, SiteSettings(**NORTH))
    assert (here.site().readings, here.site().rebuilds) == (len(VALUES), 0)


def test_a_removed_site_falls_silent_and_comes_back_with_its_past(here):
    here.start(sites=[NORTH, SOUTH])
    here.feed(VALUES, 0, 50, "south")
    here.reload(sites=[NORTH])
    here.peer.publish("scada/south/power", *readings(VALUES)[50:52])
    here.feed(VALUES, 0, 1)
    assert [each.id for each in here.daemon.snapshot().sites] == ["north"]
    here.wait_for(lambda: here.peer.messages("streamcast/south/forecast")[-1] is None)
    assert len(here.peer.messages("streamcast/south/forecast")) == 51

    here.reload(sites=[NORTH, SOUTH])
    here.feed(VALUES, 50, 60, "south")
    assert here.site("south").engine.total.count[0] == 59


def test_a_changed_topic_is_heard_at_once_and_a_changed_clock_is_refused(here):
    here.start(sites=[NORTH])
    here.feed(VALUES, 0, 5)
    assert not here.reload(clock="wall")
    assert here.daemon.snapshot().reload_problem.startswith("clock has changed")
    assert here.reload(clock="event", sites=[NORTH | {"inputs": [{"topic": "other"}]}])
    here.peer.publish("other", readings(VALUES)[5])
    assert here.peer.wait_for_forecast(issued_at=issue_time(6))["reasons"] == []
