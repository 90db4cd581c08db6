"""The chart component, as one file in a real browser."""

from math import inf, nan
from zoneinfo import ZoneInfo

import numpy as np
import pytest
from playwright.sync_api import expect

from streamcast.charts.chart import LEAD_AXIS, Axis, Band, Chart, Line, time_axis
from streamcast.charts.templates import render
from streamcast.charts.text import UNKNOWN, number, period_name
from streamcast.times import HOUR, parse_time
from tests.support.browser import PATIENCE_MS, PHONE, Visit, chromium

AWKWARD = """</script><img src=x onerror=alert(1)> "' &amp;"""
PARIS = ZoneInfo("Europe/Paris")
CLOCKS_GO_BACK = parse_time("2025-10-26T01:00:00Z")

expect.set_options(timeout=PATIENCE_MS)


@pytest.fixture(scope="module")
def show(tmp_path_factory):
    with chromium() as browser:

        def show(*charts):
            body = "".join(chart.__html__() for chart in charts)
            path = tmp_path_factory.mktemp("chart") / "chart.html"
            path.write_text(str(render("charts/document.html")).replace("<body>", f"<body>{body}"))
            return Visit(browser, path.as_uri(), PHONE, timezone_id="Asia/Tokyo")

        yield show


def test_values_are_read_in_the_charts_zone_and_text_stays_text(show):
    ends = CLOCKS_GO_BACK + HOUR * np.array([-1, 0, 1, 2, 5])
    marks = [
        Band("80%", ends, np.zeros(5), np.full(5, 9000), "model", HOUR),
        Line(AWKWARD, ends, [1000, 2000, 3000, nan, 5000], "measured", HOUR),
    ]
    visit = show(Chart(AWKWARD, time_axis(PARIS), Axis("MW", size=1000), marks))
    assert visit.blank_charts() == []
    area, readout, read = visit.page.locator(".area"), visit.page.locator(".readout"), []
    for key in ("Home", *["ArrowRight"] * 4):
        area.press(key)
        read.append(readout.text_content().partition("2025, ")[2].removesuffix("80%0.0 to 9.0 MW"))
    assert read == [
        f"01:00 to 02:00 (UTC+2){AWKWARD}1.0 MW",
        f"02:00 (UTC+2) to 02:00 (UTC+1){AWKWARD}2.0 MW",
        f"02:00 (UTC+1) to 03:00{AWKWARD}3.0 MW",
        "03:00 to 04:00",
        f"06:00 to 07:00{AWKWARD}5.0 MW",
    ]
    area.hover(position={"x": 0.7 * area.bounding_box()["width"], "y": 50})
    expect(readout).to_be_hidden()  # no value covers that time

    area.press("End")
    area.press("+")
    area.press("Home")
    expect(readout).to_contain_text("03:00 to 04:00")
    visit.page.get_by_role("button", name="Show all").click()
    visit.page.get_by_role("button", name=AWKWARD).click()
    area.press("Home")
    expect(readout).to_have_text("Sun, 26 Oct 2025, 01:00 to 02:00 (UTC+2)80%0.0 to 9.0 MW")
    assert visit.errors == []


def test_no_values_one_value_and_extreme_values_all_draw(show):
    rows = ([], [nan, inf], [5], [0, 0], [-1e-9, 1e12])
    lines = [Line("y", HOUR * np.arange(1, len(row) + 1), row, "model") for row in rows]
    axes = (LEAD_AXIS, time_axis(), Axis("x"))
    visit = show(*(Chart(str(line.y), x, Axis(), [line]) for line in lines for x in axes))
    assert set(visit.blank_charts()) == {"[]", "[nan, inf]"}
    assert not visit.scrolls_sideways()
    assert visit.errors == []


def test_numbers_and_periods_in_words():
    assert [number(value, 1) for value in (-0.01, 1234.56, nan)] == ["0.0", "1,234.6", UNKNOWN]
    twice = period_name(CLOCKS_GO_BACK - HOUR, CLOCKS_GO_BACK, PARIS)
    assert twice == "26 Oct, 02:00 CEST to 02:00 CET"
