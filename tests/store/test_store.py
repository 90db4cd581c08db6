import os
import random
import sqlite3
import threading
from contextlib import closing
from itertools import pairwise
from math import nan

import pytest

from streamcast.daemon.intake import Receipts
from streamcast.daemon.mqtt.inbox import Message
from streamcast.engine.events import (
    Interval,
    Issue,
    Outage,
    OutagePlan,
    Price,
    PriceList,
    ProviderRun,
    Sighting,
    WeatherRun,
)
from streamcast.errors import OperationError
from streamcast.settings.config import SiteSettings
from streamcast.store import database as database_module
from streamcast.store import schema
from streamcast.store.capacities import Capacities
from streamcast.store.checkpoints import Checkpoint
from streamcast.store.database import back_up
from streamcast.store.importing import add_history, forget
from streamcast.store.journal import Journal
from streamcast.store.record import Issued, store_forecasts
from streamcast.store.retention import prune
from streamcast.store.store import ALWAYS, Store, StoreError
from streamcast.times import DAY, WEEK
from tests.support.daemon import site
from tests.support.farm import START, STEP, STEPS_PER_DAY

PAGE_BYTES = 4096


def journal_of(store, name="north"):
    return Journal(store, name, SiteSettings(**site()))


def intervals(count, start=START):
    return [Interval(start + row * STEP, row / 7) for row in range(count)]


def stored(journal):
    return [entry.event for entry in journal.after(0, 10**6)]


def test_events_come_back_exactly_and_only_to_their_site(tmp_path):
    events = [
        Interval(START),
        Interval(START, 0.1 + 0.2, 0.75, True, 5.0, 1.0, -2.0, 3.0, 7.5, (1.0, nan)),
        WeatherRun(START, (START, START + 3600), (nan, 4.5)),
        WeatherRun(START, (START,), (4.5,), "ecmwf", direction_deg=(250.0,), gust_ms=(nan,)),
        Interval(START, refused=9e4, neighbours=(Sighting("south", START, 0.5),)),
        OutagePlan(START, (Outage(START, START + DAY, limit_kw=0.0),), known_at=START),
        ProviderRun(START, "acme", (START, START + DAY), (1.0, nan)),
        PriceList(START, (Price(START, START + 900, -5.0),), known_at=START + 1),
        Issue(START),
    ]
    with Store(tmp_path) as store:
        journal_of(store).append(events, now=None)
    with Store(tmp_path) as store:
        assert repr(stored(journal_of(store))) == repr(events)
        assert stored(journal_of(store, "south")) == []


def test_a_full_database_fails_the_whole_transaction_and_recovers(tmp_path):
    with Store(tmp_path) as store:
        journal = journal_of(store)
        journal.append(intervals(5), now=None)

        def write():
            with store.transaction():
                store.change_notes("owner", {"name": b"value"})
                journal.append(intervals(1000), now=None)

        store.query("PRAGMA max_page_count = 1")
        with pytest.raises(StoreError, match="full"):
            write()
        assert (store.is_writable, store.errors) == (False, 1)
        assert (len(stored(journal)), store.notes("owner")) == (5, {})
        with store.transaction():
            pass
        assert not store.is_writable, "writing nothing proves nothing"
        store.query("PRAGMA max_page_count = 100000")
        write()
        assert (store.is_writable, len(stored(journal))) == (True, 1005)


def test_a_newer_format_is_refused_untouched(tmp_path):
    path = tmp_path / "streamcast.db"
    with closing(sqlite3.connect(path)) as database:
        database.executescript(f"CREATE TABLE t (x); PRAGMA user_version = {schema.VERSION + 1}")
    before = path.read_bytes()
    with pytest.raises(OperationError, match="newer version"):
        Store(tmp_path)
    assert path.read_bytes() == before


def test_a_failed_migration_leaves_the_older_format(tmp_path, monkeypatch):
    with Store(tmp_path) as store:
        journal_of(store).append(intervals(5), now=None)
    with monkeypatch.context() as patch:
        patch.setattr(schema, "MIGRATIONS", (*schema.MIGRATIONS, "DELETE FROM events; nonsense"))
        patch.setattr(schema, "VERSION", schema.VERSION + 1)
        with pytest.raises(OperationError, match="cannot open"):
            Store(tmp_path)
    with Store(tmp_path) as store:
        assert len(stored(journal_of(store))) == 5


@pytest.mark.parametrize("seed", range(12))
def test_a_damaged_database_is_kept_and_what_can_be_read_is_salvaged(tmp_path, seed):
    events, path = intervals(3000), tmp_path / "streamcast.db"
    with Store(tmp_path) as store:
        journal_of(store).append(events, now=None)
    chance, content = random.Random(seed), bytearray(path.read_bytes())
    page = chance.randrange(20, len(content) // PAGE_BYTES)
    content[page * PAGE_BYTES : (page + 1) * PAGE_BYTES] = chance.randbytes(PAGE_BYTES)
    path.write_bytes(content)
    with Store(tmp_path) as store:
        salvaged = stored(journal_of(store))
        journal_of(store).append(intervals(1), now=None)
    assert len(salvaged) > 2900
    assert set(map(repr, salvaged)) <= set(map(repr, events))
    (kept,) = tmp_path.glob("damaged-*.db")
    assert kept.read_bytes() == content


@pytest.mark.parametrize(
    ("spoil", "least"),
    [(lambda whole: b"not a database" * 99, 0), (lambda whole: whole[: len(whole) // 2], 2000)],
    ids=["overwritten", "cut short"],
)
def test_a_ruined_database_is_kept_too(tmp_path, spoil, least):
    path = tmp_path / "streamcast.db"
    with Store(tmp_path) as store:
        journal_of(store).append(intervals(6000), now=None)
    path.write_bytes(content := spoil(path.read_bytes()))
    with Store(tmp_path) as store:
        assert len(stored(journal_of(store))) >= least
    assert next(tmp_path.glob("damaged-*.db")).read_bytes() == content


def test_a_damaged_event_is_passed_over(tmp_path):
    with Store(tmp_path) as store:
        journal = journal_of(store)
        journal.append(intervals(3), now=None)
        with store.transaction() as database:
            database.execute("UPDATE events SET body = CAST(x'ff' AS TEXT) WHERE position = 1")
        assert [entry.position for entry in journal.after(0, most=1)] == [2]


def test_retention_bounds_the_size(tmp_path):
    pages = []
    with Store(tmp_path) as store:
        journal = journal_of(store)
        for week in range(12):
            events = intervals(7 * STEPS_PER_DAY, START + week * WEEK)
            journal.append([n for e in events for n in (e, Issue(e.start + STEP))], now=None)
            store_forecasts(journal_of(store), [Issued(e.start, 1, "m" * 100) for e in events])
            journal.checkpoints.save(Checkpoint("f", 2 * (week + 1) * len(events), b"a" * 50_000))
            prune(journal, seconds=WEEK, forecast_seconds=DAY)
            pages += store.query("PRAGMA page_count")[0]
        assert repr(stored(journal)) == repr([*events, Issue(START + 12 * WEEK)])
    assert pages[-1] <= 1.05 * pages[3]


def test_neither_a_jump_of_time_nor_a_lagging_engine_loses_history(tmp_path):
    with Store(tmp_path) as store:
        journal = journal_of(store)
        journal.append([*intervals(100), Interval(START + 5000 * DAY, 1)], now=None)
        journal.checkpoints.save(Checkpoint("f", 101, b""))
        prune(journal, WEEK, WEEK)
        assert len(stored(journal)) == 101

        journal.append(intervals(3000, START + 5001 * DAY), now=None)
        prune(journal, WEEK, WEEK)
        assert len(stored(journal)) == 3000


@pytest.mark.parametrize("clock", ["wall", "event"])
def test_weather_is_pruned_while_the_power_feed_is_dead(tmp_path, clock):
    with Store(tmp_path) as store:
        journal = journal_of(store)
        journal.append(intervals(100), now=None)
        times = [*range(START + DAY, START + 61 * DAY, DAY // 4), START + 5000 * DAY]
        for at in times:
            journal.append([WeatherRun(at, (at,), (5.0,))], now=at if clock == "wall" else None)
        journal.checkpoints.save(Checkpoint("f", 100 + len(times), b""))
        prune(journal, WEEK, WEEK)
        kept = [event.issued_at for event in stored(journal)[100:]]
        assert len(stored(journal)) - len(kept) == 100
    assert kept == times[-len(kept) :]
    assert 4 * 7 <= len(kept) <= 4 * 10, "one run from a wrong clock wipes nothing"


def test_the_outage_plan_in_force_outlives_pruning_and_forgetting(tmp_path):
    with Store(tmp_path) as store:
        journal = journal_of(store)
        journal.append([OutagePlan(START)], now=START)
        journal.append([*intervals(2), OutagePlan(START + 1)], now=None)
        journal.append(intervals(3000, START + DAY), now=None)
        dropped = forget(journal, START, START + DAY + STEP, ["outages", "power"], is_replay=True)
        assert dropped == {"outages": 1, "power": 3}
        journal.checkpoints.save(Checkpoint("f", 4000, b"", revision=1))
        prune(journal, WEEK, WEEK)
        assert stored(journal)[0] == OutagePlan(START + 1)
        assert len(stored(journal)) == 1 + 7 * STEPS_PER_DAY


def test_nothing_is_pruned_or_replaced_by_the_model_of_an_earlier_revision(tmp_path):
    with Store(tmp_path) as store:
        journal = journal_of(store)
        add_history(journal, intervals(3000))
        journal.checkpoints.save(Checkpoint("f", 3000, b"old", revision=1))
        journal.revise("history was imported")
        prune(journal, WEEK, WEEK)
        assert len(stored(journal)) == 3000
        journal.checkpoints.save(Checkpoint("f", 0, b"new", revision=2))
        journal.checkpoints.save(Checkpoint("f", 3000, b"old", revision=1))
        assert journal.checkpoints.load().arrays == b"new"


def test_capacities_agree_with_a_plain_list():
    chance, plain = random.Random(0), [1] * 20
    capacities = Capacities([]).with_period(ALWAYS, None, 1)
    for _ in range(300):
        start, kw = chance.randrange(19), chance.randrange(1, 4)
        end = chance.choice([None, chance.randrange(start + 1, 20)])
        capacities = capacities.with_period(start, end, kw)
        plain[start:end] = [kw] * len(plain[start:end])
        assert [capacities.at(time) for time in range(20)] == plain
        assert all(a.kw != b.kw for a, b in pairwise(capacities.changes))


def test_a_salvage_keeps_the_record_and_gives_out_no_position_twice(tmp_path):
    path = tmp_path / "streamcast.db"
    with Store(tmp_path) as store:
        store_forecasts(journal_of(store), [Issued(START, 3000, "published")])
        journal_of(store).append(intervals(3000), now=None)
    path.write_bytes(path.read_bytes()[: -40 * PAGE_BYTES])
    with Store(tmp_path) as store:
        assert store.query("SELECT message FROM forecasts") == [("published",)]
        journal_of(store).append(intervals(1), now=None)
        assert len(journal_of(store).after(3000, most=9)) == 1


def test_a_command_does_not_migrate_under_an_older_daemon(tmp_path, monkeypatch):
    monkeypatch.setattr(database_module, "_LOCK_SECONDS", 0)
    with closing(sqlite3.connect(tmp_path / "streamcast.db")) as database:
        schema.migrate(database, to_version=1)
        with database_module.lock(tmp_path), pytest.raises(OperationError, match="older"):
            Store(tmp_path, shared=True)
        assert schema.version_of(database) == 1


def test_only_a_stored_message_is_dropped_when_it_is_delivered_again(tmp_path):
    first = Message("topic", b"0", False, 0.0, 1, False, print)
    unsaved = first._replace(packet_id=2)
    with Store(tmp_path) as store:
        receipts = Receipts(store)
        receipts.admit([first])
        receipts.save()
        receipts.admit([unsaved])
        again = [message._replace(redelivered=True) for message in (first, unsaved)]
        assert Receipts(store).admit([*again, first]) == [again[1], first]


def test_no_file_of_the_state_is_readable_by_others_even_if_it_was(tmp_path):
    state, umask = tmp_path / "state", os.umask(0o022)
    try:
        with Store(state) as store:
            journal_of(store).append(intervals(9), now=None)
            assert [p.name for p in (state, *state.iterdir()) if p.stat().st_mode & 0o077] == []
        store.path.write_bytes(b"not a database" * 99)
        for path in state.iterdir():
            path.chmod(0o644)
        with Store(state):
            assert len(list(state.glob("damaged-*"))) == 1
            assert [p.name for p in state.iterdir() if p.stat().st_mode & 0o077] == []
    finally:
        os.umask(umask)


@pytest.mark.parametrize("is_another_process", [False, True])
def test_a_checkpoint_waits_for_the_writer(tmp_path, is_another_process):
    with Store(tmp_path) as daemon, Store(tmp_path, shared=True) as command:
        journal_of(daemon).append(intervals(999), now=None)
        size, checkpoint = daemon.path.stat().st_size, threading.Thread(target=daemon.sync)
        with (command if is_another_process else daemon).transaction():
            checkpoint.start()
            checkpoint.join(0.2)
            assert (checkpoint.is_alive(), daemon.path.stat().st_size) == (True, size)
        checkpoint.join()
        assert daemon.path.stat().st_size > size


@pytest.mark.parametrize("shared", [False, True])
def test_a_restored_backup_is_not_mixed_with_the_log_of_a_killed_daemon(tmp_path, shared):
    state, copy = tmp_path / "state", tmp_path / "copy.db"
    with Store(state) as store:
        journal_of(store).append(intervals(5), now=None)
        back_up(store.path, copy)
        journal_of(store).append(intervals(999), now=None)
        log = (state / "streamcast.db-wal").read_bytes()
    (state / "streamcast.db-wal").write_bytes(log)
    copy.replace(store.path)
    with Store(state, shared=shared) as store:
        assert repr(stored(journal_of(store))) == repr(intervals(5))
