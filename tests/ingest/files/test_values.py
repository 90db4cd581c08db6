"""Columns, units, numbers and turbines."""

from math import nan

import numpy as np
import pytest

from streamcast.errors import InputError
from tests.support.history_files import assert_series, plain, read, warnings


def tabbed(cells, header="time\tpower_kw"):
    return [header, *(row.replace(",", "\t", 1) for row in plain(cells)[1:])]


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        (["1,234.5", "1,234", "12"], [1234.5, 1234, 12]),
        (["1.234,5", "1.234", "12"], [1234.5, 1234, 12]),
        (["0,125", "1,234"], [0.125, 1.234]),
        (["1 234,5", "1\u202f234", "1'234.5"], [1234.5, 1234, 1234.5]),
        (["\u22125", "(5.5)", "5-", "+5", "\uff15"], [-5, -5.5, -5, 5, 5]),
        (["1.5E+03", "1,5e3", '="7"'], [1500, 1500, 7]),
        (["1", "", "NaN", "n/a", "#N/A", "NULL", "-", "inf", "2"], [1, *[nan] * 7, 2]),
        (["1", "-9999", "-999.0", "65535", "3.4e38", "-2.5"], [1, nan, nan, nan, nan, -2.5]),
        (["9900", "9999", "10100", "-950", "-999"], [9900, 9999, 10100, -950, -999]),
    ],
)
def test_numbers(tmp_path, cells, values):
    assert_series(read(tmp_path, tabbed(cells)), values)


@pytest.mark.parametrize(("cell", "mark"), [("1,234", ","), ("1.234", ".")])
def test_an_unclear_decimal_mark_is_asked(tmp_path, cell, mark):
    lines = tabbed([cell, "987"])
    with pytest.raises(InputError, match="--decimal"):
        read(tmp_path, lines)
    assert_series(read(tmp_path, lines, decimal=mark), [1.234, 987])
    assert_series(read(tmp_path, lines, decimal=",.".replace(mark, "")), [1234, 987])


def test_words_among_numbers(tmp_path):
    series = read(tmp_path, plain([1, "1_0", 3]))
    assert_series(series, [1, nan, 3])
    assert "line 3: '1_0'" in warnings(series)
    lines = plain([1, "Offline", "Offline", "Offline", -1, 2])
    with pytest.raises(InputError, match=r"line 3: 'Offline'.*--missing"):
        read(tmp_path, lines)
    assert_series(read(tmp_path, lines, missing=("offline", "-1.0")), [1, *[nan] * 4, 2])


@pytest.mark.parametrize(
    ("header", "cell", "kw"),
    [
        ("time,P (W)", "2", 0.002),
        ("time,ActivePowerMW", "2", 2000),
        ("time,power_10min_mw", "2", 2000),
        ("time,Energy [kWh]", "2", 12),
        ("time,Output MWh/h", "2", 2000),
        ("time,power\n,[MW]", "2", 2000),
        ("Rated 8200 kW\nAll values in MW\ntime,power", "2", 2000),
        ("time,power", "2 MW", 2000),
        ("time,Energy (1000 kWh)", "2", 12000),
        ("time,Power [10^4 kW]", "2", 20000),
        ("time,Power (kW x 1000)", "2", 2000),
        ("time,Power (0.1 kW)", "20", 2),
        ("time,出力(千kW)", "2", 2000),
        ("单位:万千瓦\ntime,功率", "2", 20000),
        ("time,Power_0.1kW", "20", 2),
        ("Wind output (MW)\ntime,value", "2", 2000),
        ("Values in thousands of kWh\ntime,value", "2", 12000),
        (",MW\ntime,power", "2", 2000),
        ("time,Power,Power\n,Max,Avg\n,kW,kW", "9,2", 2),
        ("time,WTG 10 kW", "2", 2),
        ("time,tag,value", "WF1.P_MW,2", 2000),
        ("time,value,unit", "2,MW", 2000),
        ("time,Energy (kWh),Power (kW)", "1,2", 2),
        ("time,Power setpoint,Power factor,Possible power,Wirkleistung kW", "1,1,1,2", 2),
    ],
)
def test_column_and_unit(tmp_path, header, cell, kw):
    series = read(tmp_path, plain([cell] * 3, header))
    assert_series(series, [kw] * 3)
    assert not warnings(series)


@pytest.mark.parametrize(
    ("header", "cell", "options", "message"),
    [
        ("time,a,b", "1,2", {}, "--power-column one of 'a', 'b'"),
        ("time,T1 power,T2 power", "1,2", {}, "--power-column"),
        ("time,wind_speed_ms", "7", {}, "--power-column"),
        ("time,Reactive power", "7", {}, "--power-column"),
        ("time,Power (kW x10)", "7", {}, "--unit"),
        ("time,Power 1000kW", "7", {}, "--unit"),
        ("time,Power (%)", "7", {}, "--unit"),
        ("time,kW,kW", "1,2", {"power_column": "kW"}, "a number: 2 or 3"),
        ("time,kW", "1", {"wind_column": "wind"}, "--wind-column 'wind' is not among"),
        ("time,kW", "1", {"unit": "hp"}, "--unit 'hp' is not one of"),
        ("time,kW", "1", {"unit": "m/s"}, "--quantity wind_speed"),
        ("time,kW,forecast", "1,900", {"weather_column": "forecast"}, "out of range"),
        ("time,power", "4.2", {"capacity_kw": 8200}, "--unit"),
        ("time,power", "4200000", {"capacity_kw": 8200}, "--unit"),
        ("time,power", "-4200", {"capacity_kw": 8200}, "--flip-sign"),
    ],
)
def test_what_is_unclear_names_its_flag(tmp_path, header, cell, options, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, plain([cell] * 4, header), **options)


def test_a_unit_that_changes_from_row_to_row(tmp_path):
    for cells in (["640 kW", "1.12 MW", "0", "900 W"], ["640,kW", "1.12,MW", "0,", "900,W"]):
        header = "time,power" + ",unit" * ("," in cells[0])
        assert_series(read(tmp_path, plain(cells, header)), [640, 1120, 0, 0.9])
    with pytest.raises(InputError, match=r"line 4: '7' .* has no unit"):
        read(tmp_path, plain(["640 kW", "1.12 MW", "7"]))
    with pytest.raises(InputError, match="mixes kW and kWh"):
        read(tmp_path, plain(["640 kW", "100 kWh"]))


@pytest.mark.parametrize(
    ("name", "marks"),
    [
        ("Quality", ["Good", "Bad: comm failure", "good", "Uncertain"]),
        ("OPCQuality", [192, 0, 216, 64]),
        ("Status", ["OK", "Bad", "OK", "Bad"]),
        ("Status", ["OK", "No communication", "Stopped", "Comm Failure"]),
        ("Valid", [True, False, 1, 0]),
        ("Questionable", ["no", "yes", "FALSE", "TRUE"]),
    ],
)
def test_a_value_of_bad_quality_is_no_calm(tmp_path, name, marks):
    lines = plain(
        [f"{kw},{mark}" for kw, mark in zip([5, 0, 7, 0], marks, strict=True)], f"t,value,{name}"
    )
    assert_series(read(tmp_path, lines), [5, nan, 7, nan])


def test_quality_codes_that_are_not_known_are_pointed_out(tmp_path):
    assert "'Quality=CODE'" in warnings(read(tmp_path, plain(["5,0", "0,1"], "t,kW,Quality")))


def test_a_decimal_mark_that_shows_only_late_in_a_file(tmp_path):
    cells = ["1.234"] * 9000 + ["1.234,5"]
    assert_series(read(tmp_path, tabbed(cells)), [1234] * 9000 + [1234.5])


def test_a_spike_is_missing_and_a_calm_is_not_a_wrong_unit(tmp_path):
    series = read(tmp_path, plain([-2, 50000, 0, 1.5]), capacity_kw=8200)
    assert_series(series, [-2, nan, 0, 1.5])
    assert "1 value read as missing: impossible" in warnings(series)


def test_a_flag_that_contradicts_the_file_wins_with_a_warning(tmp_path):
    series = read(tmp_path, plain([1, 2]), unit="MW")
    assert_series(series, [1000, 2000])
    assert "the file says kW" in warnings(series)


def test_negative_production_and_a_meters_total_are_pointed_out(tmp_path):
    lines = plain(range(0, -3000, -100))
    assert "--flip-sign" in warnings(read(tmp_path, lines))
    assert_series(read(tmp_path, lines, flip_sign=True), range(0, 3000, 100))
    assert "meter's total" in warnings(read(tmp_path, plain(range(30), "time,kWh")))


def test_wind_speeds(tmp_path):
    lines = plain(["900,36,5", "800,-1,6"], "time,power_kw,Wind speed (km/h),forecast_wind_ms")
    assert_series(read(tmp_path, lines, quantity="wind_speed"), [10, nan])
    series = read(tmp_path, lines, wind_column="3", weather_column="Forecast wind ms")
    np.testing.assert_allclose([series.wind_ms, series.weather_ms], [[10, nan], [5, 6]])


TURBINES = {"A": [1, 10, 100, ""], "B": [2, 20, "", ""], "C": [3, "", "", ""]}


def by_row(turbines, name="turbine"):
    rows = (plain([f"{key},{kw}" for kw in values])[1:] for key, values in turbines.items())
    return [f"time,{name},power_kw", *(row for one in rows for row in one)]


def test_a_silent_turbine_is_not_zero(tmp_path):
    series = read(tmp_path, by_row(TURBINES))
    assert_series(series, [6, 45, nan, nan])
    np.testing.assert_allclose(series.reporting, [1, 2 / 3, 1 / 3, 0])
    np.testing.assert_array_equal(series.turbines[1], [10, 20, nan])
    assert_series(read(tmp_path, by_row(TURBINES), min_reporting=0.3), [6, 45, 300, nan])
    assert_series(read(tmp_path, by_row(TURBINES), min_reporting=1), [6, nan, nan, nan])


def test_turbines_by_column_by_file_and_under_an_unknown_name(tmp_path):
    wide = plain(
        [",".join(map(str, row)) for row in zip(*TURBINES.values(), strict=True)], "t,A,B,C"
    )
    assert_series(read(tmp_path, wide, power_column="A,B,C"), [6, 45, nan, nan])
    files = [plain([1, 2]), plain([10, 20])]
    with pytest.raises(InputError, match="--file-per-turbine"):
        read(tmp_path, *files)
    assert_series(read(tmp_path, *files, file_per_turbine=True), [11, 22])
    lines = by_row({"A": [1, 2], "B": [10, 20]}, name="machine")
    with pytest.raises(InputError, match="--turbine-column"):
        read(tmp_path, lines)
    assert_series(read(tmp_path, lines, turbine_column="machine"), [11, 22])


def test_a_turbine_that_joins_later_is_pointed_out(tmp_path):
    series = read(tmp_path, by_row({"A": [1] * 200, "B": [nan] * 150 + [2] * 50}))
    assert "'B': no value at first" in warnings(series)
    assert "at first" not in warnings(read(tmp_path, by_row(TURBINES)))


def test_a_total_and_a_misspelt_name_are_not_turbines(tmp_path):
    lines = by_row({"T1": [1] * 200, "T2": [2] * 200, "Total": [3] * 200, "Tl": [1]})
    series = read(tmp_path, lines)
    assert_series(series, [3] * 200)
    assert "'Tl', 'Total'" in warnings(series)


def test_later_rows_change_no_earlier_value(tmp_path):
    rng = np.random.default_rng(0)
    kw = np.where(rng.random((3, 80)) < 0.25, nan, rng.uniform(0, 900, (3, 80)).round(1))
    whole = read(tmp_path, by_row(dict(zip("ABC", kw.tolist(), strict=True))))
    for cut in (10, 33, 60):
        part = read(tmp_path, by_row(dict(zip("ABC", kw[:, :cut].tolist(), strict=True))))
        np.testing.assert_array_equal(part.values, whole.values[:cut])
