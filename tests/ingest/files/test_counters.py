from datetime import UTC, datetime
from math import nan

import numpy as np
import pytest

from streamcast.errors import InputError
from streamcast.ingest.series import intervals
from tests.support import farm
from tests.support.feed import Feed
from tests.support.history_files import assert_series, plain, read, warnings

MIDNIGHT = datetime(2014, 1, 1, tzinfo=UTC)
POWER_KW = farm.power_kw(3).round()
MADE_KWH = np.r_[0, POWER_KW.cumsum() / 6]
DAILY_KWH = np.r_[0, POWER_KW.reshape(3, -1).cumsum(axis=1).ravel() / 6]


def counter(kwh, header="time,Energy (kWh)"):
    return plain([f"{one:.9f}" for one in kwh], header, first=MIDNIGHT)


def assert_power(series, power_kw=POWER_KW):
    assert series.start == MIDNIGHT.timestamp()
    np.testing.assert_allclose(series.values, power_kw, atol=1e-4)


@pytest.mark.parametrize(
    "kwh",
    [4.2e7 + MADE_KWH, DAILY_KWH, (990_000 + MADE_KWH) % 10**6, (MADE_KWH - 9000) % 2**24],
    ids=["lifetime", "daily", "six digits", "24 bits"],
)
@pytest.mark.parametrize("options", [{}, {"capacity_kw": 8200, "stamped": "end"}])
def test_a_counter_gives_the_power(tmp_path, kwh, options):
    assert_power(read(tmp_path, counter(kwh), **options))


def test_a_counter_goes_on_across_files_in_any_order(tmp_path):
    header, *rows = counter(MADE_KWH / 1000, "time,Energy counter MWh")
    series = read(tmp_path, [header, *rows[:199:-1]], [header, *rows[:200]])
    assert_power(series)
    assert not warnings(series)


def test_each_turbine_has_its_counter(tmp_path):
    cells = [f"{1e6 + kwh / 2:.9f},{kwh / 2:.9f}" for kwh in MADE_KWH]
    assert_power(
        read(tmp_path, plain(cells, "t,A,B", first=MIDNIGHT), power_column="A,B", unit="kWh")
    )


def test_gaps_and_glitches_are_missing_and_never_a_spike(tmp_path):
    kwh, power_kw = 4.2e7 + MADE_KWH, POWER_KW.copy()
    kwh[[50, 100]], kwh[200:] = (nan, 0), kwh[200:] + 5e6
    power_kw[[49, 50, 99, 100, 199]] = nan
    series = read(tmp_path, counter(kwh))
    assert_power(series, power_kw)
    assert "hides the energy of 3 intervals" in warnings(series)


@pytest.mark.parametrize("capacity_kw", [None, 8200])
def test_a_meter_that_often_reads_zero_gives_neither_calms_nor_spikes(tmp_path, capacity_kw):
    kwh, power_kw = 4.2e7 + MADE_KWH, POWER_KW.copy()
    for first in range(5, 420, 12):
        kwh[first : first + 2], power_kw[first - 1 : first + 2] = 0, nan
    assert_power(read(tmp_path, counter(kwh), capacity_kw=capacity_kw), power_kw)


def test_a_net_meter_runs_back_on_standby(tmp_path):
    power_kw = np.r_[POWER_KW, -12 - np.arange(100) % 2]
    assert_power(read(tmp_path, counter(4.2e7 + np.r_[0, power_kw.cumsum() / 6])), power_kw)


def test_energy_in_each_interval_is_no_counter(tmp_path):
    for first in range(0, 40 * 144, 288):
        power_kw = np.nan_to_num(farm.power_kw(40)[first : first + 144])
        assert_power(read(tmp_path, counter(power_kw / 6)), power_kw)


def test_the_flag_settles_a_short_file(tmp_path):
    lines = plain([10, 20, 40, 50, 80], "time,kWh")
    assert "--energy counter" in warnings(read(tmp_path, lines))
    assert_series(read(tmp_path, lines, energy="counter"), [60, 120, 60, 180])
    assert_series(read(tmp_path, plain(range(30), "time,kWh"), energy="interval"), range(0, 180, 6))


def test_a_counter_in_the_wrong_unit_or_on_power(tmp_path):
    with pytest.raises(InputError, match="more than the farm can make"):
        read(tmp_path, counter(MADE_KWH, "time,MWh"), capacity_kw=8200)
    assert "--unit kWh" in warnings(read(tmp_path, counter(4200 + MADE_KWH / 1000, "time,power")))


def test_a_counter_gives_the_same_intervals_as_live(tmp_path):
    kwh, feed = 4.2e7 + 100.0 * np.arange(30) ** 1.2 // 1, Feed({"topic": "p", "unit": "kWh"})
    for row, reading in enumerate(kwh):
        feed.send("p", {"timestamp": MIDNIGHT.timestamp() + 600 * row, "energy_kwh": reading})
    from_file = [*intervals(read(tmp_path, counter(kwh)), 600, 8200)]
    assert all(interval.counted for interval in from_file)
    assert list(map(repr, from_file)) == list(map(repr, feed.events))
    assert not read(tmp_path, counter(POWER_KW / 6)).counted


QUARTERS = [(minute, 15) for minute in range(0, 300, 15)]
LAYOUTS = {
    "start,end,MWh": "2014-01-01T{0}Z,2014-01-01T{1}Z,{2}",
    "Date,From,To,MWh": "2014-01-01,{0},{1},{2}",
    "time,MWh": "2014-01-01T{0}Z,{2}",
    "end,MWh": "2014-01-01T{1}Z,{2}",
}


def read_energy(tmp_path, header, rows):
    """Each row is its first minute, its minutes and its MWh."""
    clock = "{:02}:{:02}".format
    cells = ((clock(*divmod(at, 60)), clock(*divmod(at + n, 60)), mwh) for at, n, mwh in rows)
    return read(tmp_path, [header, *(LAYOUTS[header].format(*row) for row in cells)])


@pytest.mark.parametrize("header", LAYOUTS)
@pytest.mark.parametrize("hour", [0, 2, 4])
def test_one_hour_among_quarter_hours_is_not_four_times_the_power(tmp_path, header, hour):
    rows = [(at, length, 1) for at, length in QUARTERS if at // 60 != hour]
    series = read_energy(tmp_path, header, sorted([*rows, (60 * hour, 60, 4)]))
    assert series.values[np.isfinite(series.values)].tolist() == [4000] * 16
    assert "1 row with the energy of a longer time" in warnings(series)


@pytest.mark.parametrize("header", LAYOUTS)
def test_a_quarter_hour_beside_a_gap_is_kept(tmp_path, header):
    mwh = 4 if header.count(",") > 1 else 1.5  # Its end says that it is no hour, or its size.
    rows = [(at, length, mwh if at == 120 else 1) for at, length in QUARTERS if not 120 < at < 180]
    assert read_energy(tmp_path, header, rows).values[8] == 4000 * mwh
