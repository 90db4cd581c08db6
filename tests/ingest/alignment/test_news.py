"""Providers, prices and outages over MQTT, and the issues among them."""

from math import isnan

import pytest

from streamcast.engine.events import Issue, ProviderRun, time_known
from tests.support.feed import STEP, T0, Feed, encode, site

HOUR, DAY = 3600, 86400
TOPICS = {kind: {"topic": kind} for kind in ("weather", "providers", "prices", "outages")}
RUN = {"source": "Acme", "start": [T0, T0 + HOUR], "power_kw": [100, 200]}


def listening(has_inputs=True, clock="wall"):
    feed = Feed(clock=clock, **TOPICS)
    if not has_inputs:
        feed.settings = site(inputs=(), **TOPICS)
        feed.restart()
    return feed


def plan(available_kw, **keys):
    return {"outages": [{"start": T0, "end": T0 + DAY, "available_kw": available_kw}], **keys}


def test_a_providers_run_is_read_once():
    feed = listening()
    runs = feed.send("providers", RUN) + feed.send("providers", [RUN])
    assert runs == [ProviderRun(T0, "acme", (T0, T0 + HOUR), (100, 200))]


@pytest.mark.parametrize(
    "message",
    [
        {"start": [T0, T0 + 900], "price": [50, -5], "imbalance_price": [70, None]},
        [{"start": T0, "price": 50, "imbalance_price": 70}, {"start": T0 + 900, "price": "-5"}],
    ],
)
def test_prices_come_as_columns_or_as_rows(message):
    ((first, second),) = (each.prices for each in listening().send("prices", message))
    assert (first, second[:3]) == ((T0, T0 + 900, 50, 70, 70), (T0 + 900, T0 + 1800, -5))
    assert isnan(second.surplus_price)


@pytest.mark.parametrize(
    ("topic", "message", "reason"),
    [
        ("providers", RUN | {"power_kw": [1]}, "bad_provider"),
        ("providers", RUN | {"power_kw": [4e6, 5e6]}, "bad_provider"),
        ("providers", RUN | {"source": 7}, "bad_provider"),
        ("providers", RUN | {"issued_at": T0 + DAY}, "future"),
        ("providers", "{", "bad_provider"),
        ("prices", {"start": [T0, T0 + HOUR], "cost": [1, 2]}, "bad_prices"),
        ("prices", {"start": [T0, T0 + HOUR], "price": 5}, "bad_prices"),
        ("prices", {"start": [], "price": []}, "bad_prices"),
        ("prices", {"start": T0, "price": 5}, "bad_prices"),
    ],
)
def test_a_wrong_message_is_refused(topic, message, reason):
    feed = listening()
    assert (feed.send(topic, message), feed.rejected) == ([], [reason])


@pytest.mark.parametrize("was_heard", [True, False])
@pytest.mark.parametrize(
    ("topic", "old", "new"),
    [
        ("outages", plan(8000), plan(0)),
        ("outages", plan(8000, issued_at=T0 - DAY), plan(0)),
        ("providers", RUN, RUN | {"issued_at": T0, "power_kw": [5, 6]}),
        (
            "weather",
            {"valid_at": [T0], "wind_ms": [1]},
            {"valid_at": [T0], "wind_ms": [2], "issued_at": T0},
        ),
        (
            "prices",
            {"start": T0, "end": T0 + HOUR, "price": 1},
            {"start": T0, "end": T0 + HOUR, "price": 2},
        ),
    ],
)
def test_an_old_retained_message_never_replaces_a_newer_one(topic, old, new, was_heard):
    feed = listening()
    if was_heard:
        assert feed.send(topic, old)
    assert feed.send(topic, new)
    feed.reconnect(DAY if was_heard else 1)
    assert feed.send(topic, old, retained=True) == []


def test_a_list_that_was_retained_during_a_downtime_counts():
    feed = listening()
    feed.send("outages", plan(8000))
    feed.reconnect(HOUR)
    assert feed.send("outages", plan(0), retained=True)


def test_a_list_from_before_an_upgrade_stands_against_a_retained_one():
    feed = listening()
    feed.send("outages", plan(0))
    del feed.stored["aligner"]["outages"]
    feed.reconnect(HOUR)
    assert feed.send("outages", plan(8000), retained=True) == []
    assert feed.rejected == ["outdated"]


def test_the_same_list_is_stored_once_but_may_be_reinstated():
    feed = listening()
    for minute, available_kw in enumerate([0, 0, 0, 4100, 0]):
        feed.reconnect(60)
        feed.send("outages", plan(available_kw, issued_at=T0 + minute))
    feed.send("outages", plan(99, issued_at=T0 + 2))
    assert [each.outages[0].available_kw for each in feed.events] == [0, 4100, 0]
    assert feed.rejected == ["outdated"]


@pytest.mark.parametrize("has_inputs", [True, False])
def test_a_site_with_no_readings_is_issued_from_its_first_run_on(has_inputs):
    feed = listening(has_inputs)
    feed.run_until(T0 + STEP + 200)
    feed.send("providers", RUN)
    feed.run_until(T0 + STEP + 205)
    assert feed.issues == [T0 + STEP] == [time_known(feed.events[0], STEP)]
    feed.run_until(T0 + 3 * STEP + feed.settings.grace)
    feed.reconnect(DAY)
    feed.run_until(feed.now + 30)
    assert feed.issues == [T0 + STEP, T0 + 2 * STEP, T0 + 3 * STEP, T0 + 3 * STEP + DAY]


def test_issues_go_on_while_the_broker_is_away_and_the_backlog_is_late():
    feed = listening()
    feed.power(T0 - STEP, 1)
    feed.run_until(T0 + 2 * STEP + 250, listening=False)
    (interval,) = feed.power(T0, 2)
    assert (feed.issues, interval.known_at) == ([T0, T0 + STEP, T0 + 2 * STEP], T0 + 3 * STEP)


def test_runs_move_the_event_clock_of_a_site_with_no_inputs():
    feed = listening(has_inputs=False, clock="event")
    for issued_at in (T0 - 3 * STEP, T0 - 5):
        feed.send("providers", RUN | {"issued_at": issued_at})
    kinds = [isinstance(event, Issue) for event in feed.journal]
    assert (kinds, feed.issues[-1]) == ([False, True, True, True, False, True], T0)


def test_a_retained_list_with_no_stamp_never_replaces_a_stamped_one_from_the_queue():
    feed = listening()
    assert feed.send("outages", plan(0, issued_at=T0 - HOUR))
    assert feed.send("outages", plan(8000), retained=True) == []
    assert feed.rejected == ["outdated"]


def test_a_retained_list_that_may_have_been_reinstated_is_not_ignored_in_silence():
    feed = listening()
    feed.send("outages", {"outages": []})
    feed.send("outages", plan(0))
    feed.reconnect(DAY)
    assert (feed.send("outages", {"outages": []}, retained=True), feed.rejected) == (
        [],
        ["outdated"],
    )
    assert feed.send("outages", {"outages": []})


def blocks(first, count, **columns):
    starts = [T0 + 900 * block for block in range(first, first + count)]
    lists = {name: [value] * count for name, value in columns.items()}
    return {"start": starts, "end": [start + 900 for start in starts], **lists}


def test_corrected_prices_stand_however_many_lists_follow():
    feed = listening()
    feed.send("prices", blocks(0, 4, price=1))
    feed.send("prices", blocks(0, 4, price=2))
    for block in range(500):
        feed.now += 900
        feed.send("prices", blocks(block, 1, imbalance_price=block))
    feed.reconnect()
    assert feed.send("prices", blocks(0, 4, price=1), retained=True) == []
    assert feed.send("prices", blocks(7, 1, imbalance_price=1, known_at=T0)) == []
    assert feed.send("prices", blocks(4, 4, price=3), retained=True)


def test_a_week_of_prices_with_a_stamp_for_each_block_is_stored_once():
    feed, week = listening(), blocks(-672, 672, imbalance_price=5)
    week["known_at"] = week["end"]
    assert (len(feed.send("prices", week)), feed.send("prices", week)) == (672, [])


@pytest.mark.parametrize("count", [4, 8])
def test_prices_that_were_doubted_while_retained_count_when_they_are_sent_again(count):
    feed = listening()
    feed.send("prices", blocks(0, 4, price=1))
    feed.reconnect(HOUR)
    feed.send("prices", blocks(0, count, price=2), retained=True)
    (again,) = feed.send("prices", blocks(0, count, price=2))
    assert [each.price for each in again.prices] == [2] * count


@pytest.mark.parametrize(
    ("topic", "message", "wrong", "right"),
    [
        ("prices", blocks(0, 2, price=9), "ct/kWh", "EUR / MWh"),
        ("providers", RUN, "MW", "kW"),
        ("weather", {"valid_at": [T0], "wind_ms": [30]}, "km/h", "metric"),
    ],
)
@pytest.mark.parametrize("key", ["unit", "units"])
def test_a_message_that_states_another_unit_is_refused(topic, message, wrong, right, key):
    feed = listening()
    (refusal,) = feed.decoder.decode(topic, encode(message | {key: wrong}), False, T0)["s"]
    assert f"its {key} is {wrong!r}, but" in refusal.explanation
    assert feed.send(topic, message | {key: right})


def test_providers_that_give_no_source_are_told_apart_by_their_topics():
    feed, unnamed = Feed(clock="wall", providers={"topic": "f/+"}), RUN | {"source": None}
    runs = feed.send("f/One", unnamed) + feed.send("f/two", unnamed) + feed.send("f/two", RUN)
    assert [run.source for run in runs] == ["one", "two", "acme"]


def test_prices_that_are_sent_again_to_undo_a_wrong_list_count():
    feed = listening()
    for price in (1, 1, 999, 1, 1):
        feed.send("prices", blocks(0, 4, price=price))
        feed.send("prices", blocks(3, 1, price=1, imbalance_price=5))
        feed.reconnect(60)
    assert feed.send("prices", blocks(0, 4, price=999), retained=True) == []
    assert [each.prices[0].price for each in feed.events] == [1, 1, 999, 1]


def test_a_site_with_no_inputs_waits_for_the_outages_that_the_broker_has_queued():
    feed = listening(has_inputs=False)
    feed.send("providers", RUN)
    feed.run_until(T0 + 10)
    feed.reconnect(HOUR + 200)
    feed.run_until(feed.now + 10, listening=False)
    (stop,) = feed.send("outages", plan(0))
    feed.run_until(feed.now + 5)
    assert feed.issues == [T0, T0 + HOUR] == [T0, stop.known_at]


def test_the_same_prices_under_a_new_stamp_are_stored_once_and_outrank_older_ones():
    feed = listening()
    for _ in range(4):
        feed.reconnect(60)
        feed.send("prices", blocks(0, 4, price=1) | {"issued_at": feed.now})
        feed.send("prices", blocks(0, 2, imbalance_price=5) | {"issued_at": feed.now})
    feed.reconnect(60)
    assert feed.send("prices", blocks(1, 1, price=2) | {"issued_at": T0 + 90}) == []
    assert len(feed.events) == 2
    assert feed.send("prices", blocks(1, 1, price=2) | {"issued_at": feed.now - 1})
    assert feed.send("prices", blocks(0, 4, price=1) | {"issued_at": feed.now})
