import json
import re
from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from streamcast.charts.figures import tied_groups
from streamcast.decompose.wavelets import Dwt
from streamcast.engine.settings import ForecastSettings
from streamcast.evaluation import reports
from streamcast.evaluation.compare import Comparison, FileComparison
from streamcast.evaluation.reports import comparison_report
from streamcast.evaluation.summary import Result
from streamcast.ingest.series import Series
from tests.support import farm
from tests.support.browser import PHONE, Visit, chromium
from tests.support.engines import run_backtest

AWKWARD_NAME = "<script>alert(1)</script> & Å.csv"
FUTURE = "These results use the future."


def backtest_of(values, **settings):
    defaults = {"capacity_kw": farm.CAPACITY_KW, "window": "2d", "model": "persistence"}
    series = Series(farm.START, farm.STEP, np.asarray(values, dtype=float))
    return run_backtest(series, ForecastSettings(**defaults | settings))


@cache
def backtest():
    power = farm.power_kw(days=6)
    power[700:720] = np.nan
    return backtest_of(power, model="new-reference")


def perfect():
    run = backtest()
    return run.with_means(run.measurements.ahead(slice(0, len(run.values)), np.arange(25)))


def backtest_report(run, source, decomposers):
    return reports.backtest_report(run, Result.of(source, run), source, decomposers)


def comparison(files=3, uses_future=False):
    models = {"plain": backtest(), "oracle": replace(perfect(), uses_future=uses_future)}
    file = FileComparison(AWKWARD_NAME, models, {"plain": backtest().errors})
    return Comparison([file] * files, "files", uses_future)


def test_both_reports_are_whole_in_one_file_and_read_on_a_phone(tmp_path):
    wavelets = {"DWT": Dwt(4)}
    pages = {
        backtest_report(backtest(), AWKWARD_NAME, wavelets): [
            f"Backtest of {AWKWARD_NAME}",
            "model new-reference",
            "Error by lead",
            "Whole period",
            "Quantiles",
            "Component 4",
        ],
        comparison_report(comparison(), wavelets): [
            AWKWARD_NAME,
            "critical difference 1.13",
            "oracle (1.00)",
            "better, p =",
            "Calibration",
            "End of the period",
            "Component 4",
        ],
    }
    with chromium() as browser:
        for html, expected in pages.items():
            path = tmp_path / "report.html"
            path.write_text(html, encoding="utf-8")
            visit = Visit(browser, path.as_uri(), PHONE)
            shown = visit.page.inner_text("body")
            assert [text for text in expected if text not in shown] == []
            assert FUTURE not in shown
            assert not visit.scrolls_sideways()
            assert visit.blank_charts() == []
            assert (visit.requested, visit.errors) == ({path.as_uri()}, [])


def test_a_perfect_forecast_is_drawn_on_top_of_the_measurement():
    html = backtest_report(perfect(), "farm", {})
    close_ups = re.findall(r"End of the period.*?data-chart='(.*?)'", html, re.DOTALL)
    assert len(close_ups) == 3
    for chart in close_ups:
        forecast, measured = (
            {point for point in zip(line["x"], *line["columns"], strict=True) if None not in point}
            for line in json.loads(chart)["series"]
        )
        assert len(forecast) > 350
        assert forecast <= measured


def test_the_use_of_the_future_is_announced_before_any_result():
    single = backtest_report(replace(perfect(), uses_future=True), "farm", {})
    for html in (single, comparison_report(comparison(uses_future=True), {})):
        assert "(uses the future)</title>" in html
        assert html.index(FUTURE) < html.index("<section>")


@pytest.mark.parametrize(
    ("values", "settings"),
    [
        (np.zeros(400), {}),
        (farm.power_kw(3)[:290], {}),
        (np.r_[farm.power_kw(3), np.full(400, np.nan)], {}),
        (farm.wind_ms(3), {"quantity": "wind_speed"}),
        (farm.power_kw(3), {"step": "1h", "horizon": "1h"}),
    ],
    ids=["calm", "one score", "dead end", "wind speed", "one lead"],
)
def test_odd_histories_draw_no_nan(values, settings):
    html = backtest_report(backtest_of(values, **settings), "farm", {"DWT": Dwt(4)})
    assert "Forecast against measurement" in html
    assert not re.search(r"\b(nan|inf)\b", html[html.index("<body>") : html.rindex("<script>")])


def test_too_little_history_is_said_in_words():
    assert "Nothing was scored" in backtest_report(backtest_of([1, 2, 3]), "farm", {})
    assert "Ranks need two files" in comparison_report(comparison(files=1), {})


def test_bars_join_the_longest_runs_within_the_critical_difference():
    assert tied_groups([1, 1.5, 2, 2.8, 5], 1.0) == [(0, 2), (2, 3)]
    assert tied_groups([1, 2], 0.5) == []


def test_a_note_shows_a_setting_as_code_and_all_else_as_text():
    noted = replace(backtest(), notes=("Set `unit` for <b>north</b>.",))
    html = backtest_report(noted, "farm.csv", {})
    assert "Set <code>unit</code> for &lt;b&gt;north&lt;/b&gt;." in html
