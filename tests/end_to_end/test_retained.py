"""What the broker retains: it stands after a restore, and goes with its site or schedule."""

import csv
import shutil

from streamcast.times import format_time
from tests.support import farm
from tests.support.daemon import issue_time, site
from tests.support.running import Installation

VALUES = farm.power_kw(days=1)
ROLLING = {"id": "s", "interval": "10min", "notice": "1h"}
NORTH, SOUTH = (site(name, model="persistence", schedules=[ROLLING]) for name in ("north", "south"))
COAST = {"id": "coast", "sites": ["north"], "schedules": [ROLLING]}


def topics_of(name, kinds=("forecast", "schedule/s", "draft/s")):
    return [f"streamcast/{name}/{kind}" for kind in kinds]


def newest(here, topic):
    return [None, *here.peer.messages(topic)][-1]


def test_blocks_that_were_fixed_after_a_backup_stand_when_it_is_restored(here):
    topic, backup = "streamcast/north/schedule/s", here.directory / "backup.db"
    here.start(sites=[NORTH])
    here.feed(VALUES, 0, 10)
    here.run("backup", backup)
    here.feed(VALUES, 10, 14)
    here.wait_for(lambda: newest(here, topic)["issued_at"] == issue_time(14))
    here.stop()
    retained, seen = newest(here, topic), len(here.peer.messages(topic))
    shutil.rmtree(here.database.parent)
    here.database.parent.mkdir()
    shutil.copy(backup, here.database)

    here.start()
    here.feed(VALUES / 2, 10, 15)
    here.wait_for(lambda: newest(here, topic)["issued_at"] == issue_time(15))
    *repeats, last = here.peer.messages(topic)[seen:]
    assert all(message == retained for message in repeats)
    assert last["points"][:-1] == retained["points"][1:]
    stored = csv.DictReader(here.run("export", "north", "--schedule", "s").splitlines())
    values = {row["start"]: float(row["value"]) for row in stored}
    assert {p["start"]: p["value"] for p in retained["points"]}.items() <= values.items()


def test_removed_topics_are_cleared_at_a_reload_and_at_a_start(here):
    here.start(sites=[NORTH, SOUTH], portfolios=[COAST])
    for name in ("north", "south"):
        here.feed(VALUES, 0, 5, name)
    every = [topic for name in ("north", "south", "coast") for topic in topics_of(name)]
    here.wait_for(lambda: all(newest(here, topic) for topic in every))

    def wait_until_only(kept):
        here.wait_for(lambda: [topic for topic in every if newest(here, topic)] == kept)

    here.reload(portfolios=[])
    wait_until_only(topics_of("north") + topics_of("south"))
    here.restart(sites=[NORTH | {"schedules": []}])
    wait_until_only(topics_of("north", ["forecast"]))


def test_a_site_that_has_moved_to_another_daemon_keeps_its_topics(here, caplog):
    caplog.set_level("INFO", "streamcast")
    here.start(sites=[NORTH, SOUTH])
    *_, last = here.feed(VALUES, 0, 5, "south")
    here.stop()
    theirs = last | {"issued_at": format_time(farm.START + 6 * farm.STEP)}
    here.peer.publish("streamcast/south/forecast", theirs, retain=True)
    here.start(sites=[NORTH])
    here.wait_for(lambda: "left streamcast/south/forecast as it is" in caplog.text)
    assert newest(here, "streamcast/south/forecast") == theirs


def test_topics_are_cleared_although_their_site_was_pruned_before_the_next_start(here):
    here.start(sites=[NORTH, SOUTH])
    here.feed(VALUES, 0, 5, "south")
    here.wait_for(lambda: all(newest(here, topic) for topic in topics_of("south")))
    here.stop()
    here.configure(sites=[NORTH])
    here.run("prune", "south")
    here.start()
    here.wait_for(lambda: not any(newest(here, topic) for topic in topics_of("south")))


def test_splitting_a_fleet_clears_no_topic_of_the_other_daemon(here, broker, tmp_path, caplog):
    caplog.set_level("INFO", "streamcast")
    here.start(sites=[NORTH, SOUTH], portfolios=[COAST])
    for name in ("north", "south"):
        here.feed(VALUES, 0, 5, name)
    every = [topic for name in ("north", "south", "coast") for topic in topics_of(name)]
    here.wait_for(lambda: all(newest(here, topic) for topic in every))
    (tmp_path / "other/state").mkdir(parents=True)
    other = Installation(tmp_path / "other", broker.url, here.peer)
    here.run("backup", other.database)
    try:
        other.start(sites=[SOUTH], mqtt={"url": broker.url, "client_id": "other"})
        other.wait_for(lambda: newest(here, "streamcast/daemon/south/status"))
        here.reload(sites=[NORTH])
        here.wait_for(lambda: all(topic in caplog.text for topic in every))
    finally:
        other.stop()
    assert "clearing" not in caplog.text
