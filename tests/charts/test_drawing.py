import json
import re
from datetime import datetime
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from streamcast.charts.axes import lead_axis, number_axis, time_axis
from streamcast.charts.markup import UNKNOWN, Html, number, tag
from streamcast.charts.plot import Band, Line, plot
from streamcast.times import DAY, HOUR

NAN = float("nan")


def path(mark):
    return re.search(r' d="(.*?)"', mark.draw(number_axis([4], most_gaps=4), number_axis([10])))[1]


def test_a_number_axis_takes_in_its_values_with_a_few_distinct_ticks():
    rng = np.random.default_rng(0)
    for _ in range(500):
        values = (rng.normal(size=3) + rng.normal()) * 10.0 ** rng.integers(-6, 9)
        axis = number_axis([*values, NAN, np.inf])
        assert all(-1e-6 <= share <= 1 + 1e-6 for share in axis.share([*values, 0]))
        assert 2 <= len({name for _, name in axis.ticks}) == len(axis.ticks) <= 7


@pytest.mark.parametrize("values", [[], [0, 0], [NAN], [1e-17]])
def test_a_number_axis_without_a_range_still_has_one(values):
    axis = number_axis(values)
    assert (axis.low, axis.high) == (0, 1)


def test_a_time_axis_of_any_length_has_a_few_distinct_ticks():
    rng = np.random.default_rng(0)
    for span in np.geomspace(120, 30 * 365 * DAY, 300).astype(int):
        start = int(rng.integers(0, 2e9))
        ticks = time_axis(start, start + int(span)).ticks
        assert 2 <= len(ticks) <= 9
        assert all(start <= moment <= start + span for moment, _ in ticks)


@pytest.mark.parametrize(
    ("zone", "start", "names"),
    [
        ("Asia/Kolkata", "2026-01-01T18:00Z", "2 Jan,01:00,02:00,03:00,04:00"),
        ("Europe/Berlin", "2026-03-28T23:00Z", "29 Mar,01:00,03:00,04:00,05:00,06:00"),
        ("Europe/Berlin", "2026-10-24T22:00Z", "25 Oct,01:00,02:00,02:00,03:00,04:00"),
    ],
)
def test_ticks_follow_the_zones_clock(zone, start, names):
    start = int(datetime.fromisoformat(start).timestamp())
    axis = time_axis(start, start + 5 * HOUR, zone=ZoneInfo(zone))
    assert [name for _, name in axis.ticks] == names.split(",")
    assert set(np.diff([moment for moment, _ in axis.ticks])) == {HOUR}
    assert axis.label == zone


def test_a_staircase_holds_each_value_up_to_its_x():
    line = Line("", np.array([1.0, 2]), np.array([10.0, 5]), "model", width=1)
    assert path(line) == "M0,0 500,0 500,1000 1000,1000h0"


def test_only_real_points_can_be_read_off_and_a_label_cannot_end_the_script():
    label = "</script><b>"
    line = Line(label, np.array([1.0, 2, 3]), np.array([10, NAN, 5]), "model", origin=(0, 7))
    figure = plot("", number_axis([4], most_gaps=4), number_axis([10]), [line])
    table = json.loads(re.search("<script.*?>(.*?)</script>", figure)[1])
    assert table["shares"] == [0.25, 0.75]
    assert [(mark["label"], mark["words"]) for mark in table["marks"]] == [(label, ["10.0", "5.0"])]


def test_leads_are_named_in_round_units():
    assert [name for _, name in lead_axis(4 * HOUR).ticks] == ["0 h", "1 h", "2 h", "3 h", "4 h"]


def test_a_gap_breaks_a_line_and_a_lone_value_stays_visible():
    line = Line("", np.arange(5.0), np.array([0, 10, NAN, 5, NAN]), "model")
    assert path(line) == "M0,2000 500,0h0M1500,1000h0"


def test_a_band_runs_out_along_its_low_edge_and_back_along_its_high_one():
    band = Band("", np.arange(3.0), np.array([0, 0, NAN]), np.array([5.0, 10, 10]), "model")
    assert path(band) == "M0,2000 500,2000 500,0 0,1000z"


def test_text_is_escaped_and_markup_is_not():
    element = tag("p", "<a>", Html("<br>"), data_name='"')
    assert element == '<p data-name="&quot;">&lt;a&gt;<br></p>'


def test_numbers_show_neither_nan_nor_negative_zero():
    assert [number(value, 1) for value in (NAN, -0.01, 1234.56)] == [UNKNOWN, "0.0", "1,234.6"]
