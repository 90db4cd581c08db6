"""Columns beside the power."""

from math import nan

import numpy as np
import pytest

from streamcast.errors import InputError
from streamcast.ingest.series import intervals
from tests.support.feed import Feed
from tests.support.history_files import plain, read

STATES = {"power_column": "2", "available_column": "3", "curtailed_column": "4"}


def test_states_give_the_intervals_that_live_inputs_do(tmp_path):
    rows = [(900, 8200, "false"), (800, "", "ON"), (700, 4100, ""), (600, "", 0), (500, 0, 0)]
    lines = plain([",".join(map(str, row)) for row in rows], "time,kW,in service,held")
    series = read(tmp_path, lines, **STATES)
    states = [{"topic": kind, "measures": kind} for kind in ("available", "curtailed")]
    feed = Feed({"topic": "p"}, *states, step="10min", period="10min")
    for time, (power, available, curtailed) in zip(series.starts.tolist(), rows, strict=True):
        if available != "":
            feed.send("available", {"timestamp": time, "available_kw": available})
        if curtailed != "":
            feed.send("curtailed", {"timestamp": time, "curtailed": curtailed})
        feed.power(time, power, "p")
    from_file = list(intervals(series, 600, 8200))
    assert [one.curtailed for one in from_file] == [False, True, True, False, False]
    assert list(map(repr, feed.events)) == list(map(repr, from_file))


@pytest.mark.parametrize(
    ("names", "cells"),
    [("MW,available", "1,4"), ("MW,available kW", "1,4000"), ("kW,available (%)", "1000,50")],
)
def test_the_unit_of_the_available_capacity(tmp_path, names, cells):
    lines = plain([f"{cells},0"] * 2, f"time,{names},held")
    assert read(tmp_path, lines, capacity_kw=8000, **STATES).available_kw.tolist() == [4000] * 2


def test_an_available_capacity_far_below_the_power_is_refused(tmp_path):
    with pytest.raises(InputError, match="check --available-column"):
        read(tmp_path, plain(["1000,8.2,0"] * 2, "time,kW,available,held"), **STATES)


def test_turbines_states_become_the_farms(tmp_path):
    one, other = plain(["1,2000,0,A", "1,0,0,A"], "t,kW,a,c,turbine"), ["1,2000,1,B", "1,,0,B"]
    series = read(tmp_path, one + plain(other)[1:], **STATES)
    assert (series.available_kw.tolist(), series.curtailed.tolist()) == ([4000, 2000], [1, 0])
    wide = plain(["1,2,4000"] * 2, "t,A,B,a")
    assert read(tmp_path, wide, power_column="A,B", available_column="a").available_kw[0] == 4000


def test_columns_with_our_own_names_need_no_flag(tmp_path):
    lines = plain(["900,8200,no", "800,4100,yes"], "time,power_kw,available_kw,Curtailed")
    series = read(tmp_path, lines)
    assert (series.available_kw.tolist(), series.curtailed.tolist()) == ([8200, 4100], [0, 1])
    series = read(tmp_path, lines, available_column="", curtailed_column="")
    assert series.available_kw is series.curtailed is None
    # In a turbine's export, this is what the wind would have allowed.
    assert read(tmp_path, plain(["1,2"] * 2, "time,Power (kW),Available (kW)")).available_kw is None


def test_further_columns_may_be_absent(tmp_path):
    lines, asked = plain(["1,5", "2,"], "time,power_kw,filed"), ("filed", "price")
    series = read(tmp_path, lines, further_columns=asked)
    np.testing.assert_equal(dict(series.further), {"filed": [5, nan]})
    assert read(tmp_path, lines, wind_column="wind", skip_absent_columns=True).wind_ms is None
