"""Only what was published is scored, and nothing but a new forecast or outcome changes a score."""

import csv
import json

import numpy as np
import pytest

from streamcast.ingest.series import Series
from streamcast.settings.config import SiteSettings
from tests.support import farm
from tests.support.daemon import issue_time, site
from tests.support.engines import run_backtest

VALUES = farm.power_kw(days=3)
CHEAP = site(model="new-reference")


def test_live_scores_equal_a_backtests_across_restarts(here):
    here.start(sites=[CHEAP])
    here.feed(VALUES, 0, 200)
    here.restart()
    here.feed(VALUES, 200, 300)
    backtest = run_backtest(
        Series(farm.START, farm.STEP, VALUES[:300]), SiteSettings(**CHEAP), score_from=0
    )
    view = here.site().engine
    for sums in (view.total, view.rolling):
        np.testing.assert_allclose(sums.table, backtest.errors.table, atol=1e-9)
    np.testing.assert_allclose(view.total_ramps.table, backtest.ramps.table, atol=1e-9)


def test_no_change_of_model_or_history_alters_a_score(here):
    here.start(sites=[site(model="persistence")])
    published = here.feed(VALUES, 0, 300)
    scores, forecasts = here.scores(), here.run("export", "north", "--forecasts")
    assert here.site().engine.total.mean_skill == pytest.approx(0, abs=0.01)

    here.restart(sites=[CHEAP])
    here.wait_for_rebuilds(1)
    here.import_values(VALUES[:300] / 2, "--overwrite")
    here.wait_for_rebuilds(2)
    here.run("forget", "north", "--from", issue_time(100), "--to", issue_time(300))
    here.wait_for_rebuilds(3)
    assert here.scores() == scores
    assert here.run("export", "north", "--forecasts") == forecasts
    assert here.peer.forecasts() == published

    here.feed(VALUES, 300, 301)
    counts = [[row[0] for row in table] for table in (here.scores(), scores)]
    assert np.subtract(*counts).tolist() == [1] * 24, "the pending forecasts got their outcome"


def test_a_forgotten_period_that_is_sent_again_is_not_scored_again(here):
    here.start(sites=[CHEAP])
    here.feed(VALUES, 0, 200)
    scores = here.scores()
    here.run("forget", "north", "--from", issue_time(20), "--to", issue_time(200))
    here.feed(VALUES / 2, 20, 201)
    counts = [[row[0] for row in table] for table in (here.scores(), scores)]
    assert np.subtract(*counts).tolist() == [1] * 24


def test_an_import_from_before_any_forecast_scores_nothing(here):
    here.configure(sites=[CHEAP])
    here.import_values(VALUES[:300])
    here.start()
    here.feed(VALUES, 300, 303)
    assert here.site().engine.total.count[:4].tolist() == [2, 1, 0, 0]
    assert "no published forecast" in here.run("report", "north", "--to", "2014-01-02", status=2)


def test_a_meter_file_and_prices_score_and_settle_what_was_published_in_a_gap(here, tmp_path):
    schedule = {"id": "intraday", "interval": "10min", "notice": "10min"}
    here.start(sites=[CHEAP | {"schedules": [schedule], "providers": {"topic": "vendor"}}])
    starts = [issue_time(row) for row in range(60)]
    run = {"issued_at": starts[0], "source": "acme", "start": starts, "power_kw": [1000] * 60}
    here.peer.publish("vendor", run)
    gap = np.r_[VALUES[:30], [np.nan] * 4, VALUES[34:]]
    messages = here.feed(gap, 0, 40)
    before = json.loads(here.run("report", "north", "--json"))["leads"][0]["samples"]

    rows = (f"{starts[row]},{VALUES[row]},1500\n" for row in range(40))
    (meter := tmp_path / "meter.csv").write_text("timestamp,power_kw,schedule_kw\n" + "".join(rows))
    rows = (f"{start},50,{20 * (row % 5)}\n" for row, start in enumerate(starts))
    (prices := tmp_path / "prices.csv").write_text("start,price,imbalance_price\n" + "".join(rows))
    assert "40 intervals and 60 prices" in here.run("import", "north", meter, "--prices", prices)

    report = json.loads(here.run("report", "north", "--json"))
    misses = [message["points"][0]["mean"] for message in messages[:-1]] - VALUES[1:40]
    assert (before, report["leads"][0]["samples"]) == (35, 39)
    assert report["leads"][0]["rmse"] == pytest.approx(np.sqrt(np.mean(misses**2)))
    here.wait_for(lambda: here.site().engine.total.count[0] == 39)
    assert {row["provider"] for row in report["providers"]} == {"acme"}

    day = here.run("export", "north", "--schedule", "intraday", "--day", "2014-01-01")
    blocks = [*csv.DictReader(day.splitlines())]
    assert len(blocks) == farm.STEPS_PER_DAY
    fixed = {n: 1000 * float(b["value_mw"]) for n, b in enumerate(blocks[:40]) if b["value_mw"]}
    money = report["schedules"]["intraday"]["money"]
    for way, values in (("streamcast", fixed), ("filed", dict.fromkeys(fixed, 1500))):
        earned = sum(50 * kw + (VALUES[n] - kw) * 20 * (n % 5) for n, kw in values.items()) / 6000
        assert (money[way]["blocks"], money[way]["earned"]) == (38, pytest.approx(earned, abs=0.01))
    text = here.run("report", "north", "--html", tmp_path / "report.html")
    for shown in (text, (tmp_path / "report.html").read_text()):
        assert "Cost of imbalance" in shown
        assert "acme" in shown


def test_counts_outlast_a_shorter_horizon(here):
    here.start(sites=[CHEAP])
    here.feed(VALUES, 0, 60)
    scores = here.scores()
    here.restart(sites=[CHEAP | {"horizon": "1h"}])
    assert here.scores() == scores[:6]
    here.feed(VALUES, 60, 70)
    here.restart(sites=[CHEAP])
    assert [row[0] for row in here.scores()[:7]] == [69, 68, 67, 66, 65, 64, scores[6][0]]


def test_a_change_of_capacity_alters_no_error_in_kw(here):
    def report(*period):
        return json.loads(here.run("report", "north", "--json", *period))

    here.start(sites=[CHEAP])
    messages = here.feed(VALUES, 0, 100)
    before, early = report(), report("--to", issue_time(50))
    here.restart(sites=[CHEAP | {"capacity_kw": 2 * farm.CAPACITY_KW}])
    assert report() == before

    values = np.r_[VALUES[:100], 2 * VALUES[100:150]]
    messages += here.feed(values, 100, 150)
    misses = [message["points"][0]["mean"] for message in messages[:-1]] - values[1:]
    assert report()["leads"][0]["rmse"] == pytest.approx(np.sqrt(np.mean(misses**2)))
    assert report("--to", issue_time(50)) == early


def test_a_report_is_what_anybody_would_work_out_from_the_messages(here, tmp_path):
    here.start(sites=[CHEAP])
    messages = here.feed(VALUES, 0, 400)
    first, end, lead = 50, 333, 5
    period = ["--from", issue_time(first), "--to", issue_time(end)]
    misses = [messages[r - 1 - lead]["points"][lead]["mean"] - VALUES[r] for r in range(first, end)]

    report = json.loads(here.run("report", "north", *period, "--json"))
    assert (report["scored_from"], report["scored_to"]) == (period[1], period[3])
    assert report["leads"][lead]["samples"] == end - first
    assert report["leads"][lead]["rmse"] == pytest.approx(np.sqrt(np.mean(np.square(misses))))
    assert sum(day["samples"] for day in report["dates"]) == end - first

    here.restart(forecast_retention="1h")
    here.feed(VALUES, 400, 401)
    here.stop()
    text = here.run("report", "north", *period, "--html", tmp_path / "report.html")
    assert f"{issue_time(36)} to {issue_time(360)}" in text
    assert "widened" in text
    assert "2014-01-02" in (tmp_path / "report.html").read_text()
