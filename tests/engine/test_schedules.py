import io
from datetime import datetime
from itertools import pairwise

import numpy as np
import pytest
from pydantic import ValidationError
from scipy.signal import lfilter

from streamcast.engine.events import Outage, OutagePlan
from streamcast.engine.forecast import Forecast
from streamcast.engine.market.settings import ScheduleSettings
from streamcast.engine.schedules.book import ScheduleBook
from streamcast.engine.schedules.export import write_blocks
from streamcast.models.interface import LEVELS
from streamcast.times import DAY, HOUR, MINUTE
from tests.support import farm
from tests.support.engines import as_intervals, feed, new_engine, site_settings

BANDS = ((0.10, 0.1), (0.15, 1.0))
ROLLING = {"id": "r", "interval": "15min", "notice": "105min", "surplus": BANDS, "shortfall": BANDS}
DAY_AHEAD = {"id": "d", "interval": "1h", "gate": "09:00"}


def at(text):
    return int(datetime.fromisoformat(text).timestamp())


def slots_fixed_on(day, zone, **keys):
    calendar = ScheduleSettings.model_validate(DAY_AHEAD | keys).calendar(zone)
    return calendar.slots(at(f"{day}T00:00Z"), at(f"{day}T00:00Z") + DAY)


def run(values, schedule, **keys):
    engine = new_engine(model="new-reference", schedules=[schedule], **keys)
    forecasts = feed(engine, as_intervals(values, step=engine.settings.step_seconds))
    return forecasts, ScheduleBook("north", engine.settings.schedules[0], engine.settings)


@pytest.mark.parametrize(
    ("day", "gate", "first", "blocks"),
    [
        ("2026-03-28", "2026-03-28T08:00Z", "2026-03-28T23:00Z", 23),
        ("2026-03-29", "2026-03-29T07:00Z", "2026-03-29T22:00Z", 24),
        ("2026-10-24", "2026-10-24T07:00Z", "2026-10-24T22:00Z", 25),
    ],
)
def test_a_day_ahead_follows_the_local_clock(day, gate, first, blocks):
    slots = slots_fixed_on(day, "Europe/Berlin")
    assert [slot.start for slot in slots] == [at(first) + HOUR * n for n in range(blocks)]
    assert {slot.gate for slot in slots} == {at(gate)}


def test_long_blocks_keep_their_places_on_the_clock():
    slots = slots_fixed_on("2026-10-24", "Europe/Berlin", interval="4h")
    assert [(slot.end - slot.start) // HOUR for slot in slots] == [5, 4, 4, 4, 4, 4]


@pytest.mark.parametrize(
    "zone", ["Europe/Berlin", "Asia/Kolkata", "America/Santiago", "Australia/Lord_Howe"]
)
@pytest.mark.parametrize(
    "keys", [{"interval": "1h", "notice": "50min"}, {"interval": "90min", "gate": "02:30"}]
)
def test_blocks_tile_a_year_once_and_lie_within_the_reach(zone, keys):
    calendar = ScheduleSettings.model_validate({"id": "s"} | keys).calendar(zone)
    times = range(at("2026-01-01T00:00Z"), at("2027-01-01T00:00Z"), 7 * HOUR)
    slots = [slot for span in pairwise(times) for slot in calendar.slots(*span)]
    assert all(a.start < a.end == b.start for a, b in pairwise(slots))
    reach = max(slot.end - slot.gate // 600 * 600 for slot in slots)
    assert reach == calendar.reach_seconds(600)


@pytest.mark.parametrize(
    ("schedule", "keys", "message"),
    [
        (DAY_AHEAD, {}, 'Set horizon = "39h"'),
        (DAY_AHEAD, {"timezone": "Europe/Berlin", "horizon": "39h"}, 'Set horizon = "40h"'),
        (DAY_AHEAD, {"step": "1min"}, "a step of 5min or more"),
        (DAY_AHEAD | {"gate": "0:30"}, {"timezone": "Europe/Berlin"}, 'Set horizon = "2910min"'),
        (ROLLING | {"notice": "359h", "interval": "2h"}, {}, "fix the blocks later"),
        (ROLLING | {"notice": "15d"}, {}, "under 15d"),
        (ROLLING | {"every": "20min"}, {}, "whole number of blocks of 15min"),
        (DAY_AHEAD | {"every": "2h"}, {}, "for a rolling schedule"),
        (ROLLING | {"revises": "r"}, {}, "must name a schedule that revises none"),
        (ROLLING, {"horizon": "2h"}, 'Set horizon = "130min"'),
        (ROLLING | {"gate": "09:00"}, {}, "either notice"),
        (DAY_AHEAD | {"gate": "25:00"}, {}, "time of day"),
        (ROLLING | {"interval": "7min"}, {}, "divide a day"),
        (ROLLING | {"surplus": [[10, 0.1]]}, {}, "write 10% as 0.10"),
        (ROLLING | {"surplus": [0.1, 0.1]}, {}, "pairs"),
        (ROLLING | {"surplus": BANDS[::-1]}, {}, "larger share"),
        (ROLLING | {"id": "a/b"}, {}, "letters"),
        (ROLLING, {"quantity": "wind_speed"}, "wind speed site"),
    ],
)
def test_bad_schedules_say_what_to_do(schedule, keys, message):
    with pytest.raises(ValidationError, match=message):
        site_settings(schedules=[schedule], **keys)


def test_a_block_of_one_step_is_that_steps_forecast_at_the_notice():
    forecasts, _ = run(farm.power_kw(0.2), ROLLING, step="15min")
    for forecast in forecasts:
        [block] = forecast.blocks
        assert block.start == forecast.issued_at + 105 * MINUTE
        assert (block.mean, *block.quantiles) == (forecast.mean[7], *forecast.quantiles[7])


def test_short_blocks_keep_their_steps_energy_and_see_an_outage_within_it():
    engine = new_engine(step="1h", schedules=[ROLLING | {"notice": "1h"}], model="new-reference")
    [free] = feed(engine, as_intervals([7000], step=HOUR))
    means = [block.mean for block in free.blocks]
    assert means == sorted(set(means), reverse=True)
    assert np.mean(means) == pytest.approx(free.mean[1], abs=0.1)
    start = free.issued_at + 150 * MINUTE
    engine.apply(OutagePlan(0, (Outage(start, start + DAY, available_kw=0),)))
    [held] = feed(engine, as_intervals([7000], step=HOUR, first=1))
    assert [block.value > 5000 for block in held.blocks[:2]] == [True, True]
    assert [(block.value, max(block.quantiles)) for block in held.blocks[2:]] == [(0, 0)] * 2


def test_blocks_of_any_length_are_calibrated_against_the_finer_truth():
    """The engine sees half hours of a farm whose five-minute values are known here."""
    rng, fine = np.random.default_rng(1), 5 * MINUTE
    noise = rng.normal(size=(2, 60 * DAY // fine))
    truth = 4000 + lfilter([130], [1, -0.98], noise[0]) + lfilter([130], [1, -0.6], noise[1])
    schedules = [{"id": n, "interval": n, "notice": "0s"} for n in ("10min", "45min", "3h")]
    engine = new_engine(model="new-reference", step="30min", schedules=schedules)
    forecasts = feed(engine, as_intervals(truth.reshape(-1, 6).mean(axis=1), step=30 * MINUTE))
    for schedule in schedules:
        blocks = [b for f in forecasts[500:-10] for b in f.blocks if b.schedule == schedule["id"]]
        outcomes = [
            truth[(b.start - farm.START) // fine : (b.end - farm.START) // fine].mean()
            for b in blocks
        ]
        below = (np.array(outcomes)[:, None] < [block.quantiles for block in blocks]).mean(axis=0)
        np.testing.assert_allclose(below, LEVELS, atol=0.035, err_msg=schedule["id"])


def test_a_fixed_block_never_changes_whatever_is_proposed_later():
    forecasts, book = run(farm.power_kw(0.3), ROLLING)
    others, _ = run(farm.power_kw(0.3) / 2, ROLLING | {"notice": "1h"})
    seen = {}
    for number, forecast in enumerate(forecasts):
        if news := book.take(forecast):
            for point in news.message["points"]:
                assert seen.setdefault(point["start"], point) == point
        assert book.take(others[number]) is None
    assert len(seen) == 29

    settings = site_settings(schedules=[ROLLING | {"notice": "1h"}])
    shorter = ScheduleBook("north", settings.schedules[0], settings)
    shorter.restore(book.state())
    later = run(farm.power_kw(0.4) / 2, ROLLING | {"notice": "1h"})[0][len(forecasts) :]
    fixed = [block for news in map(shorter.take, later) if news for block in news.fixed]
    assert fixed[0].start == book.fixed_until


def test_gates_that_pass_without_a_forecast_are_reported_and_never_made_up():
    forecasts, book = run(farm.power_kw(3), DAY_AHEAD, horizon="39h")
    gates = [forecast for forecast in forecasts if forecast.blocks]
    assert len(book.take(gates[0]).message["points"]) == 24
    message = book.take(Forecast.stale(gates[1].issued_at + HOUR)).message
    assert (message["status"], message["points"]) == ("missed", [])
    assert message["missed"] == [{"start": "2014-01-03T00:00:00Z", "end": "2014-01-04T00:00:00Z"}]
    assert book.take(gates[1]) is None
    assert book.take(Forecast.stale(gates[2].issued_at)).fixed == ()
    assert book.snapshot(None).missed_gates == 2


def test_gates_that_the_clock_has_shut_are_reported_once_and_a_wrong_clock_bars_no_block():
    forecasts, book = run(farm.power_kw(0.3), ROLLING, step="15min", horizon="2h")
    assert book.shut(forecasts[5].issued_at) is None, "it has had no gate yet"
    book.take(forecasts[0])
    news = book.shut(forecasts[4].issued_at)
    assert (news.fixed, len(news.missed), news.message["status"]) == ((), 3, "missed")
    assert book.shut(forecasts[4].issued_at) is None
    late = [book.take(forecast, open_from=forecasts[4].issued_at) for forecast in forecasts[1:5]]
    assert [each.message["late"] for each in late] == [True, True, True, False]
    assert (late[3].message["missed"], book.missed_gates) == ([], 3)

    book.shut(forecasts[4].issued_at + 30 * DAY)
    after = book.take(forecasts[5])
    assert (after.fixed, after.message["missed"]) == (forecasts[5].blocks, [])
    assert len(book.take(forecasts[7]).fixed) == 2


def test_the_book_scores_whole_blocks_against_the_mean_and_persistence():
    values = farm.power_kw(1)
    values[100] = np.nan
    forecasts, book = run(values, {"id": "s", "interval": "15min", "notice": "1h"})
    blocks = [block for news in map(book.take, forecasts) if news for block in news.fixed]
    fine, expected = np.r_[values.repeat(2), [np.nan] * 30], []
    for block in blocks:
        outcome = fine[(block.start - farm.START) // 300 :][:3].mean()
        known = values[: (block.issued_at - farm.START) // 600]
        persistence = max(known[~np.isnan(known)][-1], 0)
        expected.append([4, outcome, *(outcome - [block.value, block.mean, persistence]) ** 2])
    expected = np.array(expected)[~np.isnan(expected).any(axis=1)]
    np.testing.assert_allclose(book.snapshot(None).total, expected.sum(axis=0) / 4)


def test_blocks_export_with_the_documented_columns():
    [forecast], _ = run([4000], ROLLING, step="15min")
    file = io.StringIO()
    write_blocks(forecast.blocks, file)
    header, row = file.getvalue().splitlines()
    assert header == "issued_at,start,value,mean,p05,p10,p25,p50,p75,p90,p95"
    assert row.startswith(
        f"2014-01-01T00:15:00Z,2014-01-01T02:00:00Z,{forecast.blocks[0].value:g},"
    )
