"""Late gates, drafts, revisions, the upload file, and books that are restored."""

import io
import json
from dataclasses import replace
from datetime import date

import numpy as np
import pytest

from streamcast.engine.events import Outage
from streamcast.engine.forecast import Forecast, Outcome, Period, Potential, Reason, Status
from streamcast.engine.portfolio import PortfolioEngine, PortfolioSite
from streamcast.engine.restrictions import Restrictions
from streamcast.engine.schedules.book import ScheduleBook
from streamcast.engine.schedules.export import upload_rows, write_upload
from streamcast.store.checkpoints import decode_checkpoint, encode_checkpoint
from streamcast.times import DAY, HOUR, MINUTE, parse_time
from tests.market.made_up import Trader, normal_forecast
from tests.support.farm import CAPACITY_KW, START

ROLLING = {"id": "r", "interval": "1h", "notice": "1h"}
DAY_AHEAD = {"id": "d", "interval": "1h", "gate": "09:00"}
REVISIONS = {"id": "r", "interval": "15min", "notice": "1h", "every": "90min", "revises": "d"}


def values_of(news):
    return {block.value for block in news.fixed}


def test_a_gate_that_was_slept_through_is_fixed_late_from_the_forecast_before_it():
    trader = Trader(DAY_AHEAD, horizon="48h")
    published = trader.forecast(START + 7 * HOUR, 3000).message("north", trader.site)
    trader.book.take(Forecast.from_message(published))
    restarted = trader.new_book()
    restarted.load(json.loads(json.dumps(trader.book.dump())))
    news = restarted.take(
        trader.forecast(START + 12 * HOUR, 5000), earlier=lambda _: Forecast.from_message(published)
    )
    assert (len(news.fixed), values_of(news), news.missed) == (24, {3000}, ())
    assert (news.message["late"], news.message["issued_at"]) == (True, published["issued_at"])
    assert (restarted.snapshot(None).late_gates, restarted.missed_gates) == (1, 0)


def test_a_forecast_that_came_after_its_gate_is_used_only_if_no_earlier_one_covers_the_blocks():
    for horizon, value in (("48h", 3000), ("39h", 5000)):
        trader = Trader(DAY_AHEAD, horizon=horizon)
        trader.book.take(trader.forecast(START + 8 * HOUR, 3000))
        news = trader.book.take(trader.forecast(START + 9 * HOUR, 5000), START + 9 * HOUR + 60)
        assert (len(news.fixed), values_of(news), news.message["late"]) == (24, {value}, True)


def test_a_day_that_is_fixed_in_two_goes_ends_up_whole_in_the_last_message():
    trader = Trader(DAY_AHEAD, horizon="39h")
    trader.book.take(trader.forecast(START + 2 * HOUR, 3000))
    first = trader.book.shut(START + 10 * HOUR)
    assert (len(first.fixed), len(first.missed)) == (17, 7)
    message = trader.book.take(trader.forecast(START + 10 * HOUR, 5000)).message
    assert [point["value"] for point in message["points"]] == [3000] * 17 + [5000] * 7
    view = trader.book.snapshot(message)
    assert (message["missed"], view.late_gates, view.last_missed_gate) == ([], 1, None)


def test_only_the_blocks_that_no_forecast_covers_are_missed():
    trader = Trader(ROLLING)
    assert trader.book.take(trader.forecast(START, 3000)).message["late"] is False
    news = trader.book.take(trader.forecast(START + 6 * HOUR, 5000))
    fixed = [((block.start - START) // HOUR, block.value) for block in news.fixed]
    assert fixed == [(2, 3000), (3, 3000), (6, 5000), (7, 5000)]
    assert news.message["missed"] == [
        {"start": "2014-01-01T04:00:00Z", "end": "2014-01-01T06:00:00Z"}
    ]


def test_a_stale_site_files_from_its_last_forecast_and_heeds_an_outage_announced_since():
    trader, restarted = Trader(ROLLING), Trader(ROLLING)
    trader.forecast(START, 3000)
    restarted.bidder.restore(trader.bidder.state())
    stop = [Outage(START + 3 * HOUR, START + DAY, available_kw=0)]
    news = [
        restarted.book.take(
            restarted.bidder.complete(
                Forecast.stale(START + hour * HOUR),
                lambda edges: Restrictions.planned(stop, edges, CAPACITY_KW),
            )
        )
        for hour in (1, 2, 3)
    ]
    assert [values_of(each) for each in news] == [{3000}, {0}, set()]
    assert [each.message["status"] for each in news] == ["degraded", "degraded", "missed"]


def test_a_draft_shows_what_the_next_gate_would_fix_as_far_as_the_forecast_reaches():
    trader = Trader(DAY_AHEAD | {"interval": "2h", "surplus": [[0, 1]]}, horizon="40h")
    early = trader.book.draft(trader.forecast(START + 4 * HOUR))
    assert (early["status"], early["gate"]) == ("draft", "2014-01-01T09:00:00Z")
    assert len(early["points"]) == 10
    last = trader.book.draft(trader.forecast(START + 8 * HOUR))
    fixed = trader.book.take(at_the_gate := trader.forecast(START + 9 * HOUR)).message
    for drafted, point in zip(last["points"], fixed["points"], strict=True):
        assert drafted["start"] == point["start"]
        assert drafted["value"] == pytest.approx(point["value"], abs=10)
    assert trader.book.draft(at_the_gate)["gate"] == "2014-01-02T09:00:00Z"
    assert trader.new_book().adopt(last) == ()


def with_weather_for(hours, trader, issued_at):
    gap = Period(issued_at + hours * HOUR, issued_at + 48 * HOUR)
    lacking = {"reasons": (Reason.NO_WEATHER,), "weather_gaps": (gap,)}
    return trader.forecast(issued_at, status=Status.DEGRADED, **lacking)


def test_only_a_schedule_whose_blocks_lie_past_the_weather_has_no_weather():
    trader = Trader(ROLLING, DAY_AHEAD, horizon="48h")
    forecast = with_weather_for(20, trader, START + 9 * HOUR)
    messages = [trader.new_book(n).take(forecast).message for n in (0, 1)]
    found = [(message["status"], message["reasons"]) for message in messages]
    assert found == [("ok", []), ("degraded", ["no_weather"])]


@pytest.mark.parametrize(("hours", "reasons"), [(20, ["no_weather"]), (44, [])])
def test_a_late_gate_and_a_portfolio_know_from_the_message_where_the_weather_ends(hours, reasons):
    trader, gate = Trader(DAY_AHEAD, horizon="48h"), START + 9 * HOUR

    def published(issued_at):
        forecast = with_weather_for(hours, trader, issued_at)
        kept = decode_checkpoint(encode_checkpoint({}, forecast))[1]
        return Forecast.from_message(kept.message("north", trader.site))

    trader.book.take(published(gate - HOUR))
    late = trader.book.take(trader.forecast(gate + 3 * HOUR)).message
    assert (late["late"], late["reasons"]) == (True, reasons)

    for horizon in ("40h", "48h"):
        keys = {"step": "1h", "horizon": horizon, "schedules": [DAY_AHEAD], "capacity_kw": 8200}
        pool = PortfolioSite(id="coast", members_kw={"a": 8200}, **keys)
        total = PortfolioEngine(pool).apply(gate, {"a": published(gate)})
        fixed = ScheduleBook("coast", pool.schedules[0], pool).take(total).message
        assert fixed["reasons"] == reasons
        assert (total.status is Status.OK) == (horizon == "40h" and not reasons)


def test_a_week_ahead_is_filed_from_hourly_points():
    trader = Trader({"id": "w", "interval": "15min", "notice": "7d"}, step="15min", horizon="8d")
    hours = trader.site.grid.edges[:-1] / HOUR
    [block] = trader.forecast(START, 2000 + 10 * hours).blocks
    assert (block.start, block.value) == (START + 7 * DAY, pytest.approx(3680, abs=5))


def test_outcomes_that_come_a_month_late_and_twice_score_each_block_once():
    def total(delay_hours):
        trader = Trader(ROLLING | {"interval": "90min"})
        outcomes = [Outcome(START + n * HOUR, 100.0 * n, 8200, True) for n in range(48)]
        for hour in range(49):
            on_time = () if delay_hours or not hour else (outcomes[hour - 1],)
            trader.book.take(trader.forecast(START + hour * HOUR, outcomes=on_time))
        late = replace(Forecast.stale(START + (49 + delay_hours) * HOUR), outcomes=outcomes[::-1])
        restarted = trader.new_book()
        restarted.restore(trader.book.state())
        restarted.take(late)
        restarted.score(outcomes)
        return restarted.snapshot(None).total

    assert total(0).blocks == 31
    assert total(31 * 24) == pytest.approx(total(0))


def test_what_the_broker_retains_as_fixed_stands_after_a_restore():
    trader = Trader(DAY_AHEAD, horizon="48h")
    trader.book.take(trader.forecast(START + 8 * HOUR))
    backup = trader.book.dump()
    news = trader.book.take(trader.forecast(START + 9 * HOUR, 3000))
    restored = trader.new_book()
    restored.load(backup)
    broken = [{"value": np.nan}, {"start": 5}, {"end": news.message["points"][0]["start"]}]
    for point in (news.message["points"][0] | change for change in broken):
        assert restored.adopt(news.message | {"points": [point]}) == ()
    assert restored.adopt(news.message | {"site": "south"}) == restored.adopt([]) == ()
    assert restored.adopt(news.message) == news.fixed
    assert restored.adopt(news.message) == ()
    assert restored.take(trader.forecast(START + 12 * HOUR, 5000)) is None


@pytest.mark.parametrize(("day", "count"), [(date(2026, 3, 29), 92), (date(2026, 10, 25), 100)])
def test_the_upload_file_has_the_days_revisions_over_its_day_ahead_blocks(day, count):
    trader = Trader(DAY_AHEAD, REVISIONS, step="15min", horizon="41h", timezone="Europe/Berlin")
    books, fixed = [trader.new_book(0), trader.book], []
    midnight = trader.book.calendar.day(day)[0].start
    for now in range(midnight - 16 * HOUR, midnight + 12 * HOUR, 15 * MINUTE):
        forecast = trader.forecast(now, 3000 if now < midnight - 2 * HOUR else 5250.5)
        fixed += [block for book in books if (news := book.take(forecast)) for block in news.fixed]

    def rows(schedule, day):
        def stored(name, start, end):
            return [b for b in fixed if b.schedule == name and start <= b.start < end]

        file = io.StringIO()
        write_upload(upload_rows(trader.site, trader.site.schedules[schedule], day, stored), file)
        return [line.split(",") for line in file.getvalue().splitlines()]

    header, *blocks = rows(1, day)
    assert header == ["block", "start", "end", "value_mw", "available_mw", "revision"]
    assert [row[0] for row in blocks] == [str(n + 1) for n in range(count)]
    assert blocks[0][1].startswith(f"{day}T00:00:00+0")
    assert parse_time(blocks[-1][2]) == midnight + count * 15 * MINUTE
    revisions = [int(row[5]) for row in blocks]
    revised = revisions[: revisions.index(0)]
    assert (revised[:7], set(np.diff(revised))) == ([1] * 6 + [2], {0, 1})
    assert {tuple(row[3:5]) for row in blocks[: len(revised)]} == {("5.2505", "8.2")}
    assert {tuple(row[3:]) for row in blocks[len(revised) :]} == {("3", "8.2", "0")}
    assert {tuple(row[3:]) for row in rows(0, date(2027, 1, 1))[1:]} == {("", "", "")}


def test_a_book_of_format_2_goes_on_with_its_costs_and_its_half_metered_block():
    block = {"start": START, "end": START + 2 * HOUR, "issued_at": START - HOUR, "value": 900.0}
    block |= {"mean": 800.0, "persistence": 700.0, "quantiles": [800.0] * 7}
    block |= {"metered_seconds": HOUR, "output": 600.0, "available": 4100.0}
    saved = {
        "blocks": {name: [figure] for name, figure in block.items()},
        "missed": [],
        "gates_until": START + 2 * HOUR,
        "fixed_until": START + 2 * HOUR,
        "newest_kw": 1200.0,
        "costs.total": [5, 50, 1, 2, 3],
        "costs.buckets": [[0] * 5, [1, 10, 1, 1, 1]],
        "costs.bucket_numbers": [-(2**62), START // (6 * HOUR)],
        "missed_gates": 3,
        "last_missed_gate": START - DAY,
    }
    trader = Trader(ROLLING | {"interval": "2h"})
    trader.book.load(saved)
    trader.book.take(trader.forecast(START + 2 * HOUR, newest=800))
    view = trader.book.snapshot(None)
    assert view.total == pytest.approx((6, 2050, 20001, 80002, 180003))
    assert (view.rolling.blocks, view.missed_gates) == (2, 3)


def test_the_upload_file_keeps_the_revisions_of_other_schedules():
    auctions = [
        DAY_AHEAD | {"id": gate[:2], "gate": gate, "revises": "d"} for gate in ("15:00", "22:00")
    ]
    trader = Trader(DAY_AHEAD, *auctions, ROLLING | {"revises": "d"}, horizon="40h")
    fixed = [
        b
        for hour in (9, 15, 22, 23)
        for b in trader.forecast(START + hour * HOUR, 100 * hour + 2000).blocks
    ]

    def stored(name, start, end):
        return [b for b in fixed if b.schedule == name and start <= b.start < end]

    days = [upload_rows(trader.site, s, date(2014, 1, 2), stored) for s in trader.site.schedules]
    values = [[row[3] for row in rows] for rows in days]
    assert values == [[2.9] * 24, [3.5] * 24, [4.2] * 24, [4.3] + [4.2] * 23]


@pytest.mark.parametrize(
    ("original", "revision"),
    [
        (DAY_AHEAD, ROLLING | {"notice": "16h"}),
        (ROLLING | {"id": "d"}, ROLLING | {"notice": "2h"}),
        (ROLLING | {"id": "d"}, ROLLING | {"notice": "30min", "every": "2h"}),
    ],
)
def test_a_revision_that_would_be_older_than_its_original_is_refused(original, revision):
    with pytest.raises(ValueError, match="its gate must come later"):
        Trader(original, revision | {"revises": "d"}, horizon="48h")


def test_the_upload_file_has_plain_decimals():
    file = io.StringIO()
    write_upload([(1, "a", "b", 0.00001, 0.8, 0), (2, "b", "c", -0.0, 1200.0, 10)], file)
    assert file.getvalue().splitlines()[1:] == ["1,a,b,0.00001,0.8,0", "2,b,c,0,1200,10"]


def test_blocks_beside_a_stop_that_begins_within_a_step_keep_the_full_output():
    trader, running = Trader(ROLLING | {"interval": "15min"}), np.array([1, 0.5, 0, 0])
    stop = [Outage(START + 90 * MINUTE, START + DAY, limit_kw=0)]
    told = Potential(np.full(4, 4000.0), np.full(4, CAPACITY_KW), CAPACITY_KW * running)
    forecast = normal_forecast(trader.site, START, 4000 * running, 500 * running, potential=told)
    blocks = trader.bidder.complete(
        forecast, lambda edges: Restrictions.planned(stop, edges, CAPACITY_KW)
    ).blocks
    assert [block.value for block in blocks] == [4000, 4000, 0, 0]


def test_blocks_stay_at_an_export_limit_while_the_wind_rises_above_it():
    trader, at_limit = Trader(ROLLING | {"interval": "15min"}), np.full(4, 3000.0)
    limit = [Outage(START, START + DAY, limit_kw=3000)]
    told = Potential(np.array([5000.0, 6000, 7000, 8000]), np.full(4, CAPACITY_KW), at_limit)
    forecast = normal_forecast(trader.site, START, at_limit, 0, potential=told)
    blocks = trader.bidder.complete(
        forecast, lambda edges: Restrictions.planned(limit, edges, CAPACITY_KW)
    ).blocks
    assert [block.value for block in blocks] == [3000] * 4
