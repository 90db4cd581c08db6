"""What an engine is rebuilt from, and how an import adds to it."""

import time
from math import nan

import numpy as np
import pytest

from streamcast.engine.events import (
    Interval,
    Issue,
    Outage,
    OutagePlan,
    Price,
    PriceList,
    Sighting,
    WeatherRun,
    time_known,
)
from streamcast.errors import InputError
from streamcast.ingest.series import Series
from streamcast.ingest.weather.archive import WeatherArchive
from streamcast.settings.config import Settings, SiteSettings
from streamcast.store.history import history, intervals_between
from streamcast.store.importing import add_history, count_unused, events_to_import, forget
from streamcast.store.journal import Journal
from streamcast.store.schedules import prices_between
from streamcast.store.store import Store
from streamcast.times import DAY, HOUR
from tests.support.daemon import site
from tests.support.farm import START, STEP


@pytest.fixture
def store(tmp_path):
    with Store(tmp_path) as opened:
        yield opened


def journal_of(store, **keys):
    return Journal(store, "north", SiteSettings(**site(**keys)))


def add(journal, values, start=START, imported=False):
    step = journal.step_seconds
    events = [Interval(start + row * step, value) for row, value in enumerate(values)]
    if imported:
        add_history(journal, events)
    else:
        journal.append(events, now=None)


def whole(journal):
    return [e for e in history(journal, 10**9, since=0) if not isinstance(e, Issue)]


def values(journal):
    return [event.value for event in whole(journal)]


def test_an_import_fills_gaps_but_overwrites_nothing_that_was_measured(store):
    journal = journal_of(store)
    add(journal, [1, nan, nan, 4])
    add(journal, [5], start=START + 3 * STEP)  # a repair
    add(journal, [9, 10, 20, 30, 40], start=START - STEP, imported=True)
    add(journal, [11, 21, nan], imported=True)
    assert values(journal) == [9, 1, 21, 30, 5]


def test_replacing_drops_only_the_imports_of_its_own_period_kinds_and_sources(store):
    journal = journal_of(store)
    add(journal, [1])
    runs = [WeatherRun(START + n, (START,), (5.0,), name) for n in (1, 9) for name in ("a", "b")]
    add_history(journal, [*runs, *(Interval(START + n * STEP, 10.0 * n) for n in range(5))])
    again = [Interval(START), Interval(START + STEP), Interval(START + 2 * STEP, 21.0)]
    assert add_history(journal, again, replace=True) == {"power": 3}
    better = WeatherRun(START + 1, (START,), (6.0,), "a")
    assert add_history(journal, [better], replace=True) == {"weather": 1}
    events = whole(journal)
    assert events[:4] == [runs[1], better, *runs[2:]]
    np.testing.assert_array_equal([event.value for event in events[4:]], [1, nan, 21, 30, 40])


def test_prices_add_to_each_other_and_an_import_replaces_only_its_own(store):
    journal, hours = journal_of(store), [(START + n * HOUR, START + (n + 1) * HOUR) for n in (0, 1)]
    journal.append([PriceList(START, (Price(*hours[0], 50.0),))], now=START)
    lists = [PriceList(end, (Price(start, end, nan, 9.0, 9.0),)) for start, end in hours]
    for _ in range(2):
        add_history(journal, lists)
    assert prices_between(store, "north", *hours[0]) == [Price(*hours[0], 50, 9, 9)]
    shortfall = PriceList(START + HOUR, (Price(*hours[0], shortfall_price=70.0),))
    assert add_history(journal, [shortfall], replace=True) == {"prices": 1}
    kept = [price[2:] for price in prices_between(store, "north", START, START + DAY)]
    np.testing.assert_array_equal(kept, [(50, nan, 70), (nan, 9, 9)])


def test_a_live_price_stays_unless_an_import_overwrites_it(store):
    journal, hour = journal_of(store), (START, START + HOUR)
    journal.append([PriceList(START, (Price(*hour, 50.0),))], now=START)
    lists = [PriceList(START, (Price(*hour, 1.0, shortfall, shortfall),)) for shortfall in (8, 9)]
    for flags, price in (({}, 50), ({"overwrite": True}, 1), ({"replace": True}, 50)):
        add_history(journal, lists, **flags)
        assert prices_between(store, "north", *hour) == [Price(*hour, price, 9, 9)]
        assert count_unused(journal, lists) == (price == 50)


def test_an_overwriting_import_wins_until_it_is_replaced(store):
    journal = journal_of(store)
    add(journal, [1, 2, 3])
    imported = [Interval(START, 10.0, reporting=0.5), Interval(START + STEP)]
    add_history(journal, imported)
    assert (values(journal), count_unused(journal, imported)) == ([1, 2, 3], 1)
    add_history(journal, imported, overwrite=True)
    assert (values(journal), count_unused(journal, imported)) == ([10, 2, 3], 0)
    add_history(journal, [Interval(START, 11.0)])
    assert values(journal) == [11, 2, 3]
    add_history(journal, [Interval(START)], replace=True)
    assert values(journal) == [1, 2, 3]


def test_an_import_keeps_what_the_site_saw_of_its_neighbours(store):
    journal, seen = journal_of(store), (Sighting("south", START, 0.5),)
    live = [Interval(START, 1.0, neighbours=seen), Interval(START + STEP, neighbours=seen)]
    journal.append(live, now=None)
    add_history(journal, [Interval(START + n * STEP, 10.0) for n in range(3)], overwrite=True)
    assert [(e.value, e.neighbours) for e in whole(journal)] == [(10, seen), (10, seen), (10, ())]


def test_a_rebuild_meets_imported_runs_where_a_backtest_does(store):
    delays = [-DAY, 0, 1, STEP, STEP + 1, DAY - 1, DAY, DAY + STEP]
    runs = tuple(WeatherRun(START + delay, (START + 2 * DAY,), (5.0,)) for delay in delays)
    series, settings = (
        Series(START, STEP, np.arange(200.0)),
        Settings(sites=[site()], clock="event"),
    )
    events = events_to_import(series, settings.sites[0], settings, WeatherArchive(runs))
    add_history(journal_of(store), events)
    assert len(events) == 200 + len(runs)
    in_order = sorted(events, key=lambda e: (time_known(e, STEP), isinstance(e, Interval)))
    assert repr(whole(journal_of(store))) == repr(in_order)


def test_a_rebuild_meets_a_run_from_a_downtime_among_the_backlog(store):
    journal = journal_of(store)
    add(journal, [1])
    journal.append([WeatherRun(START + 3 * STEP, (START + DAY,), (5.0,))], now=START + DAY)
    add(journal, [2, 3], start=START + STEP)
    assert [getattr(event, "value", "run") for event in whole(journal)] == [1, 2, "run", 3]


def test_a_weather_run_is_seen_only_after_it_arrived(store):
    journal = journal_of(store)
    late = WeatherRun(START - DAY, (START,), (5.0,))
    add(journal, [1, 2])
    journal.append([late], now=None)
    add(journal, [3], start=START + 2 * STEP)
    journal.append([late], now=START + 3 * STEP + 100)
    add(journal, [4], start=START + 3 * STEP)
    assert [getattr(event, "value", "run") for event in whole(journal)] == [
        1,
        2,
        "run",
        3,
        "run",
        4,
    ]


def test_a_rebuild_ends_with_the_newest_plan_though_the_history_has_become_shorter(store):
    journal = journal_of(store)
    add(journal, [1, 2, 3])
    journal.append([OutagePlan(1, (Outage(START + DAY, START + 2 * DAY, 0.0),))], now=None)
    forget(journal, START + STEP, START + DAY, ["power"], is_replay=True)
    journal.append([OutagePlan(2)], now=None)
    assert whole(journal)[-1] == journal.newest_plan() == OutagePlan(2)


def test_a_rebuild_meets_a_plan_that_the_broker_had_queued_before_its_outage(store):
    journal, now = journal_of(store), START + 4 * STEP
    add(journal, [1])
    for queued, start in ((True, START + STEP), (False, START + 2 * STEP)):
        journal.append([OutagePlan(now, (Outage(now, start + DAY, 0.0),))], now, queued=queued)
        add(journal, [0], start=start)
    is_plan = [isinstance(event, OutagePlan) for event in whole(journal)]
    assert is_plan == [False, True, False, False, True]


def test_the_plan_in_force_is_found_without_passing_the_history_since(store):
    journal, operations = journal_of(store), []
    assert journal.newest_plan() is None
    for time_sent in (START, START + DAY):
        journal.append([OutagePlan(time_sent)], now=time_sent)
        assert journal.newest_plan() == OutagePlan(time_sent)
    add(journal, [1] * 2000)
    with store.transaction() as database:
        database.set_progress_handler(lambda: operations.append(1), 1)
    assert journal.newest_plan(START + 99 * DAY) == OutagePlan(START + DAY)
    assert journal.newest_plan(START + DAY - 1) == OutagePlan(START)
    assert 0 < len(operations) < 200


def test_only_the_market_prices_that_had_arrived_are_given(store):
    journal, hour = journal_of(store), (START + DAY, START + DAY + HOUR)
    for sent, price in enumerate([Price(START, START + HOUR, 1), Price(*hour, -5), Price(*hour)]):
        journal.append([PriceList(START, (price,), known_at=START + sent + 1)], now=None)
    journal.append([PriceList(START, (Price(*hour, 7),), known_at=START + 9)], now=None)
    for known_by, prices in ((START, []), (START + 5, [-5]), (START + 9, [-5, 7])):
        assert [p.price for p in journal.market_prices(START + HOUR, known_by)] == prices


def test_finer_history_is_averaged_and_other_history_is_kept_aside(store):
    add(journal_of(store), [1, 2, 3, 4, 5, 6, 7], start=START + DAY - 3 * STEP)
    assert values(journal_of(store, step="30min")) == [2, 5]
    assert values(journal_of(store, step="5min")) == []
    assert values(journal_of(store, step="15min")) == []
    assert values(journal_of(store, quantity="wind_speed")) == []
    assert len(values(journal_of(store))) == 7


def test_a_counter_stays_one_at_a_longer_step(store):
    counted = [Interval(START + row * STEP, 1.0, counted=True) for row in range(3)]
    add_history(journal_of(store), counted)
    [interval] = intervals_between(journal_of(store, step="30min"), START, START + DAY)
    assert interval.counted


def test_an_import_stops_at_the_last_interval_that_is_over(monkeypatch):
    settings = Settings(sites=[site()])
    series = Series(START, STEP, np.array([1, 2, 3, nan]))
    monkeypatch.setattr(time, "time", lambda: START + 2.5 * STEP)
    assert [e.value for e in events_to_import(series, settings.sites[0], settings)] == [1, 2]

    monkeypatch.setattr(time, "time", lambda: START - HOUR)
    with pytest.raises(InputError, match="in the future; check --timezone"):
        events_to_import(series, settings.sites[0], settings)


def issue_times(journal, through_position=10**9):
    events = history(journal, through_position, since=0)
    return [event.issued_at for event in events if isinstance(event, Issue)]


def test_a_rebuild_issues_at_every_step_also_without_intervals(store):
    journal = journal_of(store)
    run = WeatherRun(START + 1, (START + 9 * DAY,), (5.0,))
    journal.append([run, Issue(START + STEP), Issue(START + 3 * DAY)], now=None)
    assert issue_times(journal) == list(range(START, START + 3 * DAY + 1, STEP))


def test_a_rebuild_leaves_the_issues_that_are_still_owed_and_skips_years_of_nothing(store):
    journal, later = journal_of(store), START + 3650 * DAY + HOUR
    add(journal, [1], imported=True)
    journal.append([Issue(later), Interval(later, 2.0), Issue(later + STEP)], now=None)
    *_, interval, issue = journal.after(0, 9)
    assert issue_times(journal, interval.position)[-1] == later
    assert issue_times(journal, issue.position)[-1] == later + STEP
    assert len(issue_times(journal)) < 20 * DAY // STEP


@pytest.mark.parametrize(("hours_late", "revisions"), [(1, 0), (30, 1)])
def test_an_outage_that_is_announced_late_counts_from_its_start(store, hours_late, revisions):
    journal, began = journal_of(store), START + 2 * HOUR
    add(journal, [0] * ((2 + hours_late) * HOUR // STEP))
    now = began + hours_late * HOUR
    for minute in range(3):
        plan = OutagePlan(now + 60 * minute, (Outage(began, now + DAY, available_kw=0.0),))
        journal.append([plan], now=plan.issued_at)
    events = whole(journal)
    place = next(n for n, event in enumerate(events) if isinstance(event, OutagePlan))
    assert events[place].outages == (Outage(began, now, available_kw=0.0),)
    assert events[place].known_at < began
    assert events[place + 1].start <= began
    assert journal.revision().number == revisions
