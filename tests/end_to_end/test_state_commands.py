"""`backup`, `export` and `prune`, beside a running daemon and without one."""

import sqlite3
import threading
import time
from contextlib import closing

import numpy as np
import pytest

from streamcast.cli.main import main
from streamcast.daemon import daemon
from streamcast.daemon.portfolios import PortfolioWorker
from streamcast.daemon.sites import selector
from streamcast.daemon.sites.rebuild import Rebuild
from streamcast.daemon.sites.worker import SiteWorker
from streamcast.store.store import Store
from tests.support import farm
from tests.support.daemon import TOPIC, issue_time, readings, site
from tests.support.waiting import DEADLINE_SECONDS

VALUES = farm.power_kw(days=2)
CHEAP = site(model="persistence")
SOUTH = site("south", model="persistence")


def test_a_backup_replaces_the_last_and_a_daemon_goes_on_from_it(here, tmp_path):
    copy = tmp_path / "copy.db"
    here.start(sites=[CHEAP])
    here.feed(VALUES, 0, 20)
    here.run("backup", copy)
    here.feed(VALUES, 20, 40)
    scores = here.scores()
    here.run("backup", copy)
    assert copy.stat().st_mode & 0o077 == 0
    assert "already uses" in here.run("backup", here.database, status=2)
    here.stop()

    for path in here.database.parent.glob("streamcast.db*"):
        path.unlink()
    assert "there is no state" in here.run("backup", copy, status=2)
    copy.rename(here.database)
    here.start()
    assert here.scores() == scores
    assert len(here.feed(VALUES, 40, 50)) == 10


def test_a_backup_that_fails_leaves_the_last_one(here, tmp_path):
    copy = tmp_path / "backups/copy.db"
    copy.parent.mkdir()
    here.import_values(VALUES[:10])
    here.run("backup", copy)
    here.database.write_bytes(b"not a database" * 999)
    assert "cannot copy" in here.run("backup", copy, status=1)
    assert list(copy.parent.iterdir()) == [copy]
    with closing(sqlite3.connect(copy)) as database:
        assert database.execute("SELECT count(*) FROM events").fetchone() == (10,)


def test_a_backup_replaces_nothing_but_an_earlier_backup_of_its_own_state(here, tmp_path):
    here.configure(sites=[CHEAP], state_dir="other")
    here.import_values(VALUES[:10])
    here.run("backup", tmp_path / "others.db")
    here.configure(state_dir="state")
    here.import_values(VALUES[:10])
    here.run("backup", tmp_path / "own.db")
    (tmp_path / "link.db").symlink_to("history.csv")
    # A restored copy that is in use has the same history, and is no backup.
    (tmp_path / "moved").mkdir()
    here.run("backup", tmp_path / "moved/streamcast.db")
    with Store(tmp_path / "moved"):
        pass
    names = "others.db other/streamcast.db other/lock moved/streamcast.db history.csv link.db"
    for path in (tmp_path / name for name in names.split()):
        before = path.read_bytes()
        assert "not an earlier backup of this state" in here.run("backup", path, status=2)
        assert path.read_bytes() == before

    good = (tmp_path / "own.db").read_bytes()
    here.configure(state_dir="empty")
    with Store(tmp_path / "empty"):
        assert "holds no history" in here.run("backup", tmp_path / "own.db", status=2)
    assert (tmp_path / "own.db").read_bytes() == good


def test_a_report_replaces_only_a_report(here, tmp_path):
    here.start(sites=[CHEAP])
    here.feed(VALUES, 0, 10)
    for _ in range(2):
        here.run("report", "north", "--html", tmp_path / "report.html")
    (notes := tmp_path / "notes.html").write_text("mine")
    assert "not a report" in here.run("report", "north", "--html", notes, status=2)
    assert notes.read_text() == "mine"


def test_forget_drops_the_weather_only_when_told_to(here, tmp_path):
    here.configure(sites=[CHEAP])
    rows = (f"{issue_time(n)},{issue_time(n + 6)},7\n" for n in (10, 20, 30))
    (weather := tmp_path / "weather.csv").write_text("issued_at,valid_at,wind_ms\n" + "".join(rows))
    assert "Imported 3 weather runs for north" in here.run("import", "north", "--weather", weather)
    here.import_values(VALUES[:40])
    said = here.import_values(VALUES[:15], "--replace")
    assert "Deleted 15 intervals of earlier imports" in said
    forget = ["forget", "north", "--from", issue_time(10), "--to", issue_time(30)]
    assert here.run(*forget).startswith("Dropped 20 intervals of north")
    assert here.run(*forget, "--no-keep-weather").startswith("Dropped 2 weather runs of north")
    left = here.query("SELECT kind, count(*) FROM events GROUP BY 1")
    assert left == [("power", 20), ("weather", 1)]


@pytest.mark.parametrize("is_running", [True, False])
def test_a_late_wind_reading_does_not_bring_forgotten_power_back(here, is_running):
    wind = {"topic": "scada/north/wind", "measures": "wind_speed"}
    here.start(sites=[CHEAP | {"inputs": [*CHEAP["inputs"], wind]}])

    def send_wind(time):
        here.peer.publish(wind["topic"], {"timestamp": time, "value": 5})

    def send(first, end):
        for row in range(first, end):
            send_wind(issue_time(row))
            here.peer.publish(TOPIC, readings(VALUES[:end])[row])
        here.peer.wait_for_forecast(issued_at=issue_time(end - 1))

    send(0, 10)
    if not is_running:
        here.stop()
    here.run("forget", "north", "--from", issue_time(5), "--to", issue_time(8))
    here.wait_for_rebuilds(1) if is_running else here.start()
    send_wind(issue_time(6).replace(":00Z", ":30Z"))
    send(10, 13)
    rows = [row.split(",") for row in here.run("export", "north").splitlines()[1:]]
    assert [bool(row[1]) for row in rows[:11]] == [True] * 5 + [False] * 3 + [True] * 3


def test_an_export_is_what_read_and_backtest_write(here, tmp_path, capsys):
    values = VALUES.copy()
    values[100:103] = np.nan
    here.configure(sites=[CHEAP])
    here.import_values(values)
    history, forecasts = tmp_path / "history.csv", tmp_path / "forecasts.csv"
    main(["read", str(history)])
    printed = capsys.readouterr().out
    assert here.run("export", "north") == printed
    header, *rows = printed.splitlines()
    period = ["--from", issue_time(90), "--to", issue_time(150)]
    assert here.run("export", "north", *period).splitlines() == [header, *rows[90:150]]

    here.start(sites=[SOUTH])
    here.feed(VALUES, 0, 160, "south")
    here.import_values(VALUES[:160], name="south")
    flags = ["--capacity-kw", "8200", "--model", "persistence", "--forecasts", str(forecasts)]
    main(["backtest", str(history), *flags])
    header, *rows = forecasts.read_text().splitlines()
    exported = here.run("export", "south", "--forecasts", *period).splitlines()
    assert exported == [header, *rows[89 * 24 : 149 * 24]]


@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [
        (["export", "nort"], "did you mean 'north'"),
        (["export", "north"], "there is no state"),
        (["forget", "north", "--from", "2014-01-02", "--to", "2014-01-01"], "later than --from"),
        (["forget", "coast", "--from", "2014-01-01", "--to", "2014-01-02"], "is a portfolio"),
        (["import", "north"], "give a history FILE"),
        (["export", "north", "--day", "2014-01-01"], "--day needs --schedule"),
        (["prune"], "there is no state"),
    ],
)
def test_a_mistake_is_named_and_makes_no_state(here, arguments, complaint):
    here.configure(portfolios=[{"id": "coast", "sites": ["north"]}])
    assert complaint in here.run(*arguments, status=2)
    assert not here.database.parent.exists()


def wait_until_removed(here, name):
    here.wait_for(lambda: (name,) in here.query("SELECT site FROM sites WHERE removed_at"))


def test_a_removed_site_can_be_pruned_and_the_file_shrinks(here):
    here.start(sites=[CHEAP, SOUTH])
    here.feed(VALUES, 0, 10)
    here.feed(VALUES, 0, len(VALUES), "south")
    assert "still in" in here.run("prune", "south", status=2)
    here.configure(sites=[CHEAP])
    assert "still runs" in here.run("prune", "south", status=1)
    here.reload()
    wait_until_removed(here, "south")
    assert "not in the settings: 'south'" in here.run("prune")

    [(size,)] = here.query("SELECT page_count * page_size FROM pragma_page_count, pragma_page_size")
    here.run("prune", "south")
    # The file follows once the log is folded in, which the daemon may be doing just then.
    here.wait_for(lambda: here.database.stat().st_size < size / 3)
    assert len(here.feed(VALUES, 10, 20)) == 10

    here.reload(sites=[CHEAP, SOUTH])
    here.feed(VALUES, 0, 3, "south")
    assert here.site("south").engine.total.count.sum() == 3, "it comes back as a new site"


@pytest.mark.parametrize(
    ("name", "owner", "method"),
    [
        ("south", SiteWorker, "work"),
        ("south", Rebuild, "steps"),
        ("coast", PortfolioWorker, "work"),
    ],
)
def test_nothing_is_pruned_that_the_daemon_may_yet_write_to(here, monkeypatch, name, owner, method):
    here.start(sites=[CHEAP, SOUTH], portfolios=[{"id": "coast", "sites": ["north"]}])
    for each in ("north", "south"):
        here.feed(VALUES, 0, 10, each)
    is_held, release, go_on = threading.Event(), threading.Event(), getattr(owner, method)

    def held_up(job):
        if job.site.id == name:
            is_held.set()
            release.wait(DEADLINE_SECONDS)
        return go_on(job)

    monkeypatch.setattr(selector, "_is_short", lambda *_: False)
    monkeypatch.setattr(owner, method, held_up)
    here.reload(sites=[CHEAP, site("south", model="new-reference")])
    here.wait_for(is_held.is_set)
    here.reload(sites=[CHEAP], portfolios=[])
    wait_until_removed(here, "coast" if name == "south" else "south")
    assert "still runs" in here.run("prune", name, status=1)

    release.set()
    wait_until_removed(here, name)
    here.run("prune", name)
    here.stop()
    for table in ("checkpoints", "drafts", "records", "sites"):
        assert (name,) not in here.query(f"SELECT site FROM {table}")


def test_a_removed_site_goes_by_itself_after_the_retention(here, monkeypatch):
    monkeypatch.setattr(daemon, "_SYNC_SECONDS", 0.01)
    here.start(sites=[CHEAP, SOUTH, site("west")])
    here.feed(VALUES, 0, 10, "south")
    here.restart(sites=[CHEAP])
    here.stop()
    here.query(f"UPDATE sites SET removed_at = {time.time() - 401 * 86400} WHERE site = 'south'")
    here.start()
    here.wait_for(
        lambda: here.query("SELECT site FROM sites ORDER BY 1") == [("north",), ("west",)]
    )
    here.run("backup", here.directory / "copy.db")
    assert b"site/south" not in (here.directory / "copy.db").read_bytes()
    assert here.query("SELECT count(*) FROM events") == [(0,)]
