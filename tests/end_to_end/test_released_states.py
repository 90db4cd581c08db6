"""A state that any release has stored opens whole: its history, its record and its open interval.

Before releasing a new format, add its sample with `python -m tests.end_to_end.test_released_states`
and leave the earlier ones as they are.
"""

import itertools
import json
import lzma
import os
import sqlite3
import tempfile
from contextlib import closing
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
from prometheus_client.parser import text_string_to_metric_families

from streamcast.demo.replay import script, topics_of
from streamcast.engine.event_codec import ISSUE, WEATHER, decode_event
from streamcast.engine.site import SiteEngine
from streamcast.ingest.series import intervals
from streamcast.settings.config import SiteSettings
from streamcast.store import schema
from streamcast.store.database import FILE_NAME
from streamcast.store.journal import Journal
from streamcast.store.store import Store
from streamcast.store.upgrade import finish_upgrade
from streamcast.times import DAY, MINUTE
from streamcast.web.metrics import exposition
from tests.end_to_end.forked import ForkedDaemon
from tests.support import farm, plant
from tests.support.broker import Peer, any_broker
from tests.support.daemon import issue_time, site
from tests.support.engines import feed, run_backtest

SERIES, SITE = plant.series(days=4), SiteSettings(**plant.SITE)
LINES = list(script(SERIES, topics_of(SITE, SERIES), SITE))
STORED_STEPS = 3 * DAY // SITE.step_seconds
STORED_LINES = sum(line.time <= farm.START + 3 * DAY + 10 * MINUTE for line in LINES)
"""Into the interval that follows the stored steps."""


SAMPLES = Path(__file__).with_name("released_states")
KILLED_SITE = site(model="new-reference", horizon="1h")
"""That of format-1-killed, whose daemon died 50 intervals after its checkpoint."""


def sample_path(version):
    return SAMPLES / f"format-{version}.db.xz"


def unpack(version, state_dir):
    state_dir.mkdir()
    (state_dir / FILE_NAME).write_bytes(lzma.decompress(sample_path(version).read_bytes()))


def rows_of(state_dir, table, columns):
    with closing(sqlite3.connect(state_dir / FILE_NAME)) as database:
        return database.execute(f"SELECT {columns} FROM {table} ORDER BY position").fetchall()


def news_in(state_dir):
    return [row for row in rows_of(state_dir, "events", "kind, body") if row[0] != ISSUE]


def send(peer, lines):
    for line in lines:
        peer.publish(line.topic, line.payload)


@pytest.mark.parametrize("version", [1, 2, 3])
def test_the_daemon_goes_on_from_a_released_state(tmp_path, broker, peer, version):
    daemon = ForkedDaemon(tmp_path, broker.url, sites=[plant.SITE])
    unpack(version, daemon.state_dir)
    stored = news_in(daemon.state_dir)
    backtest = run_backtest(SERIES, SITE, score_from=0)
    with daemon:
        send(peer, LINES[STORED_LINES:])
        peer.wait_for_forecast(issued_at=issue_time(len(SERIES.values)))
        # Before format 3, only paired forecasts were scored. The last day has no others.
        scored = (backtest.errors.paired_count if version < 3 else backtest.errors.count)[0]
        daemon.wait_for_metric("scored_forecasts_total", scored, lead="30min")
        assert daemon.stop() == 0
        assert "damaged" not in daemon.log()

    events = news_in(daemon.state_dir)
    assert events[: len(stored)] == stored
    # The new intervals are a backtest's. The weather is as it was sent, which differs by sample.
    measured = intervals(SERIES, SITE.step_seconds, SITE.capacity)
    new = itertools.islice(measured, STORED_STEPS, None)
    told = [decode_event(*row) for row in stored]
    told += [decode_event(*row) if row[0] == WEATHER else next(new) for row in events[len(told) :]]
    expected = [forecast.mean for forecast in feed(SiteEngine(SITE), told)]
    means = [[point["mean"] for point in message["points"]] for message in peer.forecasts()]
    # The sample was computed on another processor, whose last digits differ.
    np.testing.assert_allclose(means, expected[STORED_STEPS:], atol=1e-4 * farm.CAPACITY_KW)
    assert len(rows_of(daemon.state_dir, "forecasts", "issued_at")) == len(backtest.mean)


def test_every_counter_goes_on_from_where_a_killed_format_1_daemon_had_it(here):
    unpack("1-killed", here.database.parent)
    as_released = here.run("export", "north", "--forecasts")
    assert here.query("PRAGMA user_version") == [(1,)], "reading does not migrate"
    here.start(sites=[KILLED_SITE])
    here.scores()
    shown = samples_of(exposition(here.daemon.snapshot()))
    expected = samples_of((SAMPLES / "format-1-killed.metrics").read_text())
    assert {key: shown[key] for key in expected} == pytest.approx(expected, abs=1e-6)
    assert here.run("export", "north", "--forecasts") == as_released

    here.feed(farm.power_kw(days=3), 350, 360)
    view = here.site().engine
    assert view.total.count[[0, -1]].tolist() == view.rolling.count[[0, -1]].tolist() == [356, 350]


def test_a_killed_format_2_daemon_goes_on_with_all_that_it_had_shown(here, tmp_path):
    """Written by 8b19c9a, which had stored 305 intervals and answered 300."""
    released = json.loads(lzma.decompress((SAMPLES / "format-2-killed.json.xz").read_bytes()))
    unpack("2-killed", here.database.parent)
    here.configure(**released["settings"])
    here.run("backup", tmp_path / "copy.db")
    for command, printed in released["printed"].items():
        said = here.run(*command.split())
        if command.startswith("report"):
            assert_holds(json.loads(said), json.loads(printed))
        else:
            assert said == printed, command
    assert "in place of the earlier" in here.run("backup", tmp_path / "copy.db")
    assert here.query("SELECT count(*) FROM outcomes WHERE site = 'north'") == [(300,)]

    here.start()
    for name in ("north", "coast"):
        here.wait_for(lambda name=name: len(here.peer.forecasts(name)) >= 5)
        assert here.peer.forecasts(name)[-1]["issued_at"] == issue_time(305)
    here.feed(farm.power_kw(days=3), 305, 306)
    key = ("streamcast_scored_forecasts_total", ("lead", "1h"), ("site", "north"))
    shown, before = samples_of(exposition(here.daemon.snapshot())), samples_of(released["metrics"])
    assert shown[key] == before[key] + 6
    for key in before:
        if key[0] != "streamcast_error_total":
            assert before[key] <= shown[key] < 1.2 * before[key] + 1, key
    assert here.query("SELECT count(*) FROM events WHERE body LIKE '%\"ecmwf\"%'") == [(1,)]
    assert here.query("SELECT count(*) FROM events WHERE instr(body, 'ECMWF')") == [(0,)]


def assert_holds(now, released):
    """A newer release may add keys."""
    if isinstance(released, dict | list):
        assert isinstance(released, dict) or len(now) == len(released)
        for key in released if isinstance(released, dict) else range(len(released)):
            assert_holds(now[key], released[key])
    else:
        assert now == released


@pytest.mark.filterwarnings("ignore:.*multi-threaded:DeprecationWarning")
def test_a_kill_at_any_statement_of_the_migration_loses_nothing(tmp_path):
    def migrate(state_dir, last_statement=None):
        statements, connect = itertools.count(), sqlite3.connect

        def connect_and_count(*arguments, **options):
            database = connect(*arguments, **options)
            database.set_trace_callback(
                lambda _: next(statements) == last_statement and os._exit(9)
            )
            return database

        settings = SiteSettings(**KILLED_SITE)
        with mock.patch("sqlite3.connect", connect_and_count), Store(state_dir) as store:
            finish_upgrade(Journal(store, "north", settings))
        return next(statements)

    def content(state_dir):
        with closing(sqlite3.connect(state_dir / FILE_NAME)) as database:
            return [line for line in database.iterdump() if "('state','id'" not in line]

    unpack("1-killed", tmp_path / "whole")
    statements = migrate(tmp_path / "whole")
    for last in [*range(0, 120, 12), *range(120, statements, statements // 5), statements - 1]:
        unpack("1-killed", state_dir := tmp_path / str(last))
        if not (child := os.fork()):
            try:
                migrate(state_dir, last)
            finally:
                os._exit(0)
        assert os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]) == 9
        migrate(state_dir)
        assert content(state_dir) == content(tmp_path / "whole"), last


def samples_of(text):
    text = text.decode() if isinstance(text, bytes) else text
    families = text_string_to_metric_families(text)
    return {(s.name, *sorted(s.labels.items())): s.value for f in families for s in f.samples}


def write_sample():
    with (
        tempfile.TemporaryDirectory() as directory,
        any_broker(Path(directory), "max_queued_messages 0") as broker,
        Peer(broker.url) as peer,
        ForkedDaemon(Path(directory), broker.url, sites=[plant.SITE]) as daemon,
    ):
        send(peer, LINES[:STORED_LINES])
        readings = sum(line.topic != SITE.weather.topic for line in LINES[:STORED_LINES])
        daemon.wait_for(lambda: daemon.metric("readings_total") >= readings)
        daemon.wait_for(lambda: len(peer.forecasts()) == STORED_STEPS)
        daemon.stop()
        with sample_path(schema.VERSION).open("xb") as sample:
            sample.write(lzma.compress((daemon.state_dir / FILE_NAME).read_bytes()))


if __name__ == "__main__":
    write_sample()
