"""The layouts of real operators' exports, with made-up figures."""

from datetime import UTC, datetime
from math import nan
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from streamcast.data import LA_HAUTE_BORNE
from streamcast.errors import InputError
from streamcast.ingest.files import ReadOptions, read_history
from tests.support import farm
from tests.support.history_files import assert_series, moments, read, warnings

BERLIN = ZoneInfo("Europe/Berlin")


def test_the_bundled_farm_needs_no_flags():
    series = read_history([LA_HAUTE_BORNE], ReadOptions())
    assert_series(series, farm.power_kw(56), "2014-01-01T00:00:00Z")
    assert not warnings(series)
    assert series.wind_ms is series.weather_ms is series.turbines is series.reporting is None


def test_energy_stamped_at_the_end(tmp_path):
    lines = [
        "Date,Speed,Direction,Energy",
        "13/01/2016 00:10:00,5.1,140,600.5",
        "13/01/2016 00:20:00,,,",
        "13/01/2016 00:30:00,6.2,150,800",
        "13/01/2016 00:40:00,6.3,150,0",
    ]
    with pytest.raises(InputError, match=r"'Energy' has no unit; give --unit"):
        read(tmp_path, lines)
    series = read(tmp_path, lines, unit="kWh", stamped="end")
    assert_series(series, [3603, nan, 4800, 0], "2016-01-13T00:00:00Z")


def test_doubled_rows_with_several_columns_that_could_be_power(tmp_path):
    lines = ['DATATIME,WINDSPEED,PREPOWER,PRESSURE,"ROUND(A.WS,1)","ROUND(A.POWER,0)",YD15']
    for row, clock in enumerate(["00:00", "00:15", "00:30"]):
        lines += [f"13/1/2021 {clock}:00,7,{guess},950,11,7200{row},7500{row}" for guess in (1, 2)]
    with pytest.raises(InputError, match=r"--power-column .*'YD15'"):
        read(tmp_path, lines)
    series = read(tmp_path, lines, power_column="YD15", timezone="Asia/Shanghai")
    assert_series(series, [75000, 75001, 75002], "2021-01-12T16:00:00Z", 900)
    assert "conflict" not in warnings(series)
    assert read(tmp_path, lines, power_column="ROUND(A.POWER,0)").values[0] == 72000


def test_tabs_long_gaps_and_a_sentinel(tmp_path):
    lines = [
        "TimeStamp\tMast - 96.0m Wind Speed Mean\tTurbine Density\tTurbine Power",
        "07/10/2011 12:50\t15.500000\t1.120000\t1990.250000",
        "07/10/2011 13:00\t-99.990000\t1.120000\t-99.990000",
        "07/10/2011 13:10\t2.000000\t1.120000\t-4.500000",
        "25/10/2011 13:10\t9.000000\t1.120000\t700.000000",
        "25/10/2011 13:20\t9.000000\t1.120000\t710.000000",
    ]
    series = read(tmp_path, lines)
    gap = [nan] * (18 * 144 - 1)
    assert_series(series, [1990.25, nan, -4.5, *gap, 700, 710], "2011-10-07T12:50:00Z")
    assert "1 value of -99.99 read as missing" in warnings(series)


def grid_operator_rows(first, count, row_format):
    ends = [moment.astimezone(BERLIN) for moment in moments(count + 1, first, minutes=15)]
    return [row_format.format(ends[row], ends[row + 1], row) for row in range(count)]


def test_date_and_time_columns_with_a_skipped_hour(tmp_path):
    first = datetime(2015, 3, 28, 22, tzinfo=UTC)
    rows = grid_operator_rows(first, 24, "{0:%Y-%m-%d,%H:%M},{1:%H:%M},{2}")
    lines = ["date,time_from,time_to,feedin", *rows]
    with pytest.raises(InputError, match=r"skips an hour on 2015-03-29.*--timezone"):
        read(tmp_path, lines, unit="MW")
    assert "--unit" in warnings(read(tmp_path, lines, timezone="Europe/Berlin"))
    series = read(tmp_path, lines, timezone="Europe/Berlin", unit="MW")
    assert_series(series, 1000 * np.arange(24), first, 900)
    by_end = read(tmp_path, lines, timezone="Europe/Berlin", unit="MW", time_column="date,time_to")
    assert_series(by_end, series.values, first, 900)


def test_a_repeated_hour_that_stands_once(tmp_path):
    first = datetime(2015, 10, 24, 23, tzinfo=UTC)
    rows = grid_operator_rows(first, 16, "{0:%Y-%m-%d,%H:%M},{1:%H:%M},{2}")
    lines = ["date,time_from,time_to,feedin", *rows[:8], *rows[12:]]
    series = read(tmp_path, lines, timezone="Europe/Berlin", unit="kW")
    assert_series(series, [*range(8), *[nan] * 4, *range(12, 16)], first, 900)
    assert "2015-10-25 02:00" in warnings(series)


def test_utf16_with_titles_decimal_commas_and_a_repeated_hour(tmp_path):
    first = datetime(2014, 10, 25, 23, tzinfo=UTC)
    rows = grid_operator_rows(first, 16, "{0:%d.%m.%Y;%H:%M};{1:%H:%M};-{2},60;")
    titles = ["Windenergie", "Zeitraum: 26.10.2014 - 27.10.2014", "Einheit: MW", ""]
    content = "\r\n".join([*titles, "Datum;Von;bis;MW;", *rows]).encode("utf-16")
    with pytest.raises(InputError, match=r"repeats an hour.*--timezone"):
        read(tmp_path, content)
    series = read(tmp_path, content, timezone="Europe/Berlin")
    assert_series(series, -1000 * np.arange(16) - 600, first, 900)
    assert not warnings(series)


def test_turbine_rows_with_changing_offsets_and_conflicts(tmp_path):
    lines = [
        "Wind_turbine_name,Date_time,Ba_avg,P_avg,Ws_avg",
        "R2,2014-03-30T01:50:00+01:00,45,-1.25,1",
        "R1,2014-03-30T01:50:00+01:00,45,-1.5,2",
        *(f"R{one},2014-03-30T03:00:00+02:00,0,{kw},5" for one in (1, 2) for kw in (50, 60)),
        *(f"R{one},2014-03-30T03:{tens}0:00+02:00,0,{one}0,5" for one in (1, 2) for tens in (1, 2)),
    ]
    series = read(tmp_path, lines, wind_column="Ws_avg")
    assert_series(series, [-2.75, nan, 30, 30], "2014-03-30T00:50:00Z")
    assert series.turbines[0].tolist() == [-1.5, -1.25]
    assert series.wind_ms[0] == 1.5
    assert "2 conflicting repeats" in warnings(series)


def test_a_header_in_the_last_comment_line(tmp_path):
    lines = [
        "# Export of one turbine",
        "#",
        "# Time zone: UTC",
        '# A gap is written "NaN"',
        '# Date and time,Wind speed (m/s),"Power, Maximum (kW)",Power (kW),Reactive power (kvar)',
        "2014-01-25 23:30:00,6.5,660.2,510.25,12.5",
        "2014-01-25 23:40:00,NaN,NaN,NaN,NaN",
        "2014-01-25 23:50:00,7.5,800.1,690.5,14.5",
    ]
    series = read(tmp_path, lines)
    assert_series(series, [510.25, nan, 690.5])
    assert not warnings(series)
