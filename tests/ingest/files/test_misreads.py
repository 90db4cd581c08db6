"""Exports that are easy to read wrongly without a sign of it."""

from datetime import UTC, datetime, timedelta
from math import nan

import numpy as np
import pytest

from streamcast.errors import InputError
from streamcast.ingest.series import intervals
from tests.support.history_files import assert_series, moments, plain, read, warnings

MIDNIGHT = datetime(2022, 5, 13, tzinfo=UTC)


def columns(header, *values):
    return plain([",".join(map(str, row)) for row in zip(*values, strict=True)], f"time,{header}")


def test_an_empty_column_is_left_out_of_a_sum(tmp_path):
    series = read(tmp_path, columns("Sea MW,Land MW", ["n/e"] * 3, [1, 2, 3]), power_column="2,3")
    assert_series(series, [1000, 2000, 3000])
    assert "no value at all: 'Sea MW'" in warnings(series)


@pytest.mark.parametrize(
    ("sea", "land", "farm"),
    [
        ([100, 110, 120], [900, 950, "-"], [1000, 1060, nan]),
        ([100, 110, "-"], [900, 950, 990], [1000, 1060, nan]),
        (["-", 110, 120], [900, 950, 990], [nan, 1060, 1110]),
        ([890, 960, "-"], [900, 950, 990], [1790, 1910, 1980]),
        ([890, 0, "-"], [900, 950, 990], [1790, 950, 990]),
    ],
)
def test_a_silent_column_is_estimated_only_from_its_like(tmp_path, sea, land, farm):
    series = read(tmp_path, columns("A kW,B kW", sea, land), power_column="2,3", capacity_kw=2000)
    assert_series(series, farm)
    # The intervals weigh each part by its learned share, which here is very nearly a half.
    np.testing.assert_allclose([one.value for one in intervals(series, 600, 2000)], farm, 1e-6)


def test_a_turbine_that_fell_silent_in_a_light_wind_is_still_estimated(tmp_path):
    rising = [*range(100, 2000, 50)]
    lines = columns("A kW,B kW", rising, rising[:15] + [""] * 23)
    assert_series(read(tmp_path, lines, power_column="2,3"), 2 * np.array(rising))


@pytest.mark.parametrize(
    ("form", "utc_hour"),
    [
        ("{day} {start} - {day} {end} (CET/CEST)", 10),
        ("{day} {start} - {day} {end} (CET)", 10),
        ("{day} {start} - {day} {end} (CEST)", 10),
        ("{day} {start}:00 (CEST) - {day} {end}:00 (CEST)", 10),
        ("{day} {start} - {end} (UTC)", 12),
        ("{day} {start} - {end} +03:00", 9),
        ("{day} {start} (EET/EEST)", 9),
        ("{day} {start} Europe/London", 11),
        ("{day} {start} [Europe/London]", 11),
        ("{day} {start}[Europe/London]", 11),
        ("{day} {start}+03:00[Europe/Athens]", 9),
        ("{day} {start} (America/New_York)", 16),
    ],
)
def test_a_zone_in_the_cell(tmp_path, form, utc_hour):
    cells = [form.format(day="14.07.2023", start=f"{h}:00", end=f"{h + 1}:00") for h in (12, 13)]
    series = read(tmp_path, ["MTU,kW", f"{cells[0]},1", f"{cells[1]},2"])
    assert_series(series, [1, 2], f"2023-07-14T{utc_hour:02}:00:00Z", 3600)
    assert not warnings(series)


@pytest.mark.parametrize("zone", ["(IST)", "(ABC/ABCD)"])
def test_an_unclear_zone_after_a_range_is_refused(tmp_path, zone):
    lines = ["MTU,kW", *(f"14.07.2023 {h}:00 - {h + 1}:00 {zone},1" for h in (12, 13))]
    with pytest.raises(InputError, match="--timezone"):
        read(tmp_path, lines)


def day_rows(labels, days=2, first="Date", last=""):
    count = len(labels)
    rows = (
        [f"2022-05-{13 + day}", *map(str, range(day * count, (day + 1) * count))]
        for day in range(days)
    )
    return [",".join([first, *labels]) + last, *(",".join(row) + ",9" * bool(last) for row in rows)]


@pytest.mark.parametrize(
    "labels",
    [
        [f"{h}:00:00" for h in range(24)],
        [f"{h:02}:00" for h in range(1, 25)],
        [f"{h % 24:02}:00" for h in range(1, 25)],
        [f"{h:02}:00-{h + 1:02}:00" for h in range(24)],
        [f"{m // 60}:{m % 60:02} (kW)" for m in range(0, 1440, 15)],
        [f"HE{h}" for h in range(1, 25)],
        [f"Hour Ending {h}" for h in range(1, 25)],
        [f"Hour {h}" for h in range(24)],
        [f"{h}-{h + 1}" for h in range(24)],
        [str(period) for period in range(1, 49)],
    ],
    ids=lambda labels: labels[0],
)
@pytest.mark.parametrize("last", ["", ",Total"])
def test_a_row_for_each_day(tmp_path, labels, last):
    series = read(tmp_path, ["North farm", *day_rows(labels, last=last), "Sum,1,2"], unit="kW")
    assert_series(series, range(2 * len(labels)), MIDNIGHT, 86400 // len(labels))


def test_day_rows_of_several_plants(tmp_path):
    header, *rows = day_rows([f"{h}:00" for h in range(24)])
    lines = [f"Plant,{header}", *(f"A,{row}" for row in rows), f"B,2022-05-13{',7' * 24}"]
    assert_series(read(tmp_path, lines, where=("plant=A",)), range(48), MIDNIGHT, 3600)


def test_day_rows_at_a_clock_change(tmp_path):
    header = ",".join(["Date", *(f"{h}:00" for h in range(24))])
    spring = "2022-03-27,0,1,," + ",".join(map(str, range(2, 23)))
    series = read(tmp_path, [header, spring], timezone="Europe/Berlin")
    assert_series(series, range(23), "2022-03-26T23:00:00Z", 3600)
    with pytest.raises(InputError, match="line 2 has more values than a day has times"):
        read(tmp_path, [header, "2022-10-30" + ",5" * 25], timezone="Europe/Berlin")


def test_day_rows_of_numbered_periods_through_both_clock_changes(tmp_path):
    header = ",".join(["Date", *(f"TP{number}" for number in range(1, 51))])
    for day, count, first in (("03-27", 46, "03-26T23"), ("10-30", 50, "10-29T22")):
        row = ",".join([f"2022-{day}", *map(str, range(count)), *[""] * (50 - count)])
        series = read(tmp_path, [header, row], timezone="Europe/Berlin")
        assert_series(series, range(count), f"2022-{first}:00:00Z", 1800)


def test_a_trading_day_that_runs_past_midnight_is_refused(tmp_path):
    with pytest.raises(InputError, match="from 06:00 past midnight"):
        read(tmp_path, day_rows([f"{h % 24:02}:00" for h in range(6, 30)]))


def test_times_up_to_24_are_pointed_out_as_ends(tmp_path):
    lines = ["Date,Time,kW", *(f"2022-05-13,{hour}:00,{hour}" for hour in range(1, 25))]
    assert "give --stamped end" in warnings(read(tmp_path, lines))
    assert "--stamped" not in warnings(read(tmp_path, lines, stamped="end"))


@pytest.mark.parametrize("label", ["(AEST)", "[IST]", "(CEST)"])
def test_a_zone_in_the_header_that_is_not_known_is_not_taken_for_utc(tmp_path, label):
    lines = [f"Time {label},kW", "2022-05-13 00:00,1", "2022-05-13 00:10,2"]
    with pytest.raises(InputError, match="--timezone"):
        read(tmp_path, lines)


def test_a_file_for_each_turbine_and_day_does_not_multiply_the_farm(tmp_path):
    power_kw = 1000.0 + np.arange(3 * 144)
    files = [
        plain(size * power_kw[144 * day :][:144], first=MIDNIGHT + timedelta(days=day))
        for size in (1, 2)
        for day in range(3)
    ]
    series = read(tmp_path, *files, file_per_turbine=True)
    assert_series(series, 3 * power_kw, MIDNIGHT)
    assert "6 names are read as 2 turbines" in warnings(series)


def test_a_turbine_that_is_renamed_counts_once(tmp_path):
    header, *rows = plain(range(1000, 1288), first=MIDNIGHT)
    lines = [f"{name},{row}" for at, row in enumerate(rows) for name in ("A", "BC"[at // 144])]
    assert_series(read(tmp_path, [f"turbine,{header}", *lines]), range(2000, 2576, 2), MIDNIGHT)


def test_numbered_turbines_are_not_hours(tmp_path):
    lines = columns(",".join(map(str, range(1, 25))), *[[5, 6]] * 24)
    with pytest.raises(InputError, match="--power-column"):
        read(tmp_path, lines)


PLANTS = [
    "C,REPORT,2023/04/06,09:00:00",
    "I,SETTLEMENTDATE,DUID,ZONE,MW",
    *(
        f"D,2023/03/01 00:{minute}0:00,{plant},{zone},{mw + minute}"
        for minute in range(3)
        for plant, zone, mw in (("GAS1", "1.0", 90), ("HILL1", "2.0", 50), ("HILL2", "2.0", 20))
    ),
    'C,"END OF REPORT",45000',
]


def test_one_plant_of_many(tmp_path):
    start = "2023-03-01T00:00:00Z"
    assert_series(read(tmp_path, PLANTS, where=("duid= hill1",)), [5e4, 5.1e4, 5.2e4], start)
    for where in (("DUID=HILL1", "DUID=HILL2"), ("ZONE=2",)):
        both = read(tmp_path, PLANTS, where=where, turbine_column="DUID")
        assert_series(both, [7e4, 7.2e4, 7.4e4], start)


@pytest.mark.parametrize(
    ("where", "message"),
    [
        ((), "--where 'DUID=NAME' with one of 'GAS1', 'HILL1', 'HILL2'"),
        (("DUID=HILL",), "no row matches .* 'DUID' has 'GAS1', 'HILL1', 'HILL2'"),
        (("DUID=GAS1", "ZONE=2"), "no row matches"),
        (("DUID",), "COLUMN=VALUE"),
        (("PLANT=A",), "--where 'PLANT' is not among the columns"),
    ],
)
def test_choosing_a_plant_is_explained(tmp_path, where, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, PLANTS, where=where)


@pytest.mark.parametrize(
    ("cells", "unit"), [([0.25, 1], "pu"), ([25, 100], "%"), (["25 %", "100%"], None)]
)
def test_shares_of_the_capacity(tmp_path, cells, unit):
    lines = plain(cells, "time,output")
    assert_series(read(tmp_path, lines, unit=unit, capacity_kw=8000), [2000, 8000])
    with pytest.raises(InputError, match="give --capacity-kw"):
        read(tmp_path, lines, unit=unit)


def test_each_turbines_share_is_of_its_own_capacity(tmp_path):
    lines = columns("A,B", [0.5, 1], [0, 1])
    series = read(tmp_path, lines, power_column="A,B", unit="pu", capacity_kw=8000)
    assert_series(series, [2000, 8000])


def test_a_share_in_the_wrong_unit_is_pointed_out(tmp_path):
    lines = plain([0.25, 0.9], "time,output")
    assert "--unit pu" in warnings(read(tmp_path, lines, unit="%", capacity_kw=8000))
    with pytest.raises(InputError, match="--unit pu"):
        read(tmp_path, lines, capacity_kw=8000)


def test_a_frozen_span_is_named(tmp_path):
    lines = plain([10, 20, *[31.5] * 18, 5], first=MIDNIGHT)
    span = "31.5 for 3h, from 2022-05-13T00:20:00Z to 2022-05-13T03:20:00Z"
    assert span in warnings(read(tmp_path, lines))
    assert not warnings(read(tmp_path, lines, capacity_kw=32))
    assert not warnings(read(tmp_path, plain([10, *[0] * 18])))


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        (["n,time,kW", "1,3916-03-01 00:00,20"], "line 2: '3916-03-01 00:00' has the year 3916"),
        (["time;kW", "01.03.1901 00:00;20"], "'01.03.1901 00:00' has the year 1901"),
        (["Day,Tmstamp,Patv", "1,22:00,660"], "line 2: '22:00' .* a time of day.* has no date"),
        (["Week,kW", "W12,660"], "found no rows.* line 2 is 'W12,660'"),
    ],
)
def test_times_that_cannot_be_read_are_quoted(tmp_path, lines, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, lines)


@pytest.mark.parametrize("footer", ["No liability is accepted.", "Total\t\t\t45000", "C\tEND\t27"])
def test_a_footer_is_no_bad_row(tmp_path, footer):
    rows = (f"North\t{at:%Y-%m-%d\t%H:%M}\t5" for at in moments(3))
    series = read(tmp_path, ["Zone\tDate\tTime\tkW", *rows, footer], timezone="UTC")
    assert_series(series, [5] * 3)
    assert not warnings(series)


def test_a_last_row_that_was_cut_short_is_no_footer(tmp_path):
    assert "line 4: '2014-01' in" in warnings(read(tmp_path, [*plain([1, 2]), "2014-01"]))


def test_hours_that_straddle_those_of_utc_are_read_but_not_forecast(tmp_path):
    series = read(tmp_path, ["time,kW", *(f"2024-01-15T0{h}:00+05:30,{h}" for h in (6, 7, 8))])
    assert_series(series, [6, 7, 8], "2024-01-15T00:30:00Z", 3600)
    with pytest.raises(InputError, match="start 30min after whole steps of UTC"):
        intervals(series, 3600)


def test_a_turbine_may_pass_through_a_register_limit_as_it_may_live(tmp_path):
    text = plain(["170,300,300,300", "327.68,300,300,300", "400,300,300,300"], "time,a,b,c,d")
    series = read(tmp_path, text, capacity_kw=8200, power_column="a,b,c,d")
    assert_series(series, [1070, 1227.68, 1300])


def test_a_lone_register_limit_is_refused_as_it_is_live(tmp_path):
    values = [1.5, 6.5535, 1.6, 6.4, 6.5535, 6.5535]
    series = read(tmp_path, plain(values, "time,MW"), capacity_kw=8200)
    assert_series(series, [1500, nan, 1600, 6400, 6553.5, nan])
    assert "limit of a register" in warnings(series)
    refused = [one.refused for one in intervals(series, 600, 8200)]
    np.testing.assert_allclose(refused, [nan, 6553.5, nan, nan, nan, 6553.5])


@pytest.mark.parametrize("time_column", [None, "1,2"])
@pytest.mark.parametrize("periods", [48, 96])
def test_a_date_and_a_numbered_period(tmp_path, periods, time_column):
    rows = (f"2022-05-13,{number + 1},{number}" for number in range(periods))
    series = read(tmp_path, ["Date,SettlementPeriod,kW", *rows], time_column=time_column)
    assert_series(series, range(periods), MIDNIGHT, 86400 // periods)


@pytest.mark.parametrize("first", [0, 1])
def test_a_date_and_an_hour(tmp_path, first):
    lines = ["kW,Date,Hour", *(f"{hour},2022-05-13,{hour + first}" for hour in range(24))]
    assert_series(read(tmp_path, lines), range(24), MIDNIGHT, 3600)


@pytest.mark.parametrize("kw", [1500, 45000])
def test_a_date_in_three_columns_or_in_one_beside_them(tmp_path, kw):
    header, rows = "Year,Month,Day,Hour,kW", [f"2022,5,13,{hour},{kw + hour}" for hour in range(3)]
    assert_series(read(tmp_path, [header, *rows]), range(kw, kw + 3), MIDNIGHT, 3600)
    stamped = [f"{MIDNIGHT.timestamp() + 3600 * at:.0f},{row}" for at, row in enumerate(rows)]
    assert_series(read(tmp_path, [f"x,{header}", *stamped]), range(kw, kw + 3), MIDNIGHT, 3600)


@pytest.mark.parametrize("plants", ["AB" * 450, "A" * 450 + "B" * 450], ids=["mixed", "in turn"])
def test_plants_whose_times_never_clash_are_pointed_out(tmp_path, plants):
    lines = columns("Wind farm,kW", plants, range(900))
    assert "'A', 'B' are read as one farm" in warnings(read(tmp_path, lines))
    assert "one farm" not in warnings(read(tmp_path, lines, where=("wind farm=A",)))


def test_a_farms_total_is_no_name_of_a_plant(tmp_path):
    assert "one farm" not in warnings(read(tmp_path, columns("Farm,kW", range(9), range(9))))


@pytest.mark.parametrize(
    "header",
    [
        "Import kW,Export",
        "Bezug [kW],Lieferung [kWh]",
        "Scheduled generation (MW),Actual",
        "Budget (MWh),Metered",
        "Estimated power (kW),Meter",
        "Energy losses (kWh),Net",
        "Battery power (MW),North",
        "Load (MW),North",
    ],
)
def test_a_unit_does_not_make_an_import_or_a_plan_the_farms_power(tmp_path, header):
    with pytest.raises(InputError, match="give --power-column"):
        read(tmp_path, columns(header, [1, 2], [500, 600]))


@pytest.mark.parametrize("header", ["NetMW", "Output (MWe)"])
def test_megawatts_in_other_spellings(tmp_path, header):
    assert_series(read(tmp_path, columns(header, [1, 2])), [1000, 2000])


def turbine_rows(**power_kw):
    rows = (f"{name},{row}" for name, kw in power_kw.items() for row in plain(kw)[1:])
    return ["turbine,time,kW", *rows]


@pytest.mark.parametrize(("name", "share"), [("Site total", 1), ("Average", 0.5), ("POC", 0.98)])
def test_a_row_for_the_whole_farm_is_no_turbine(tmp_path, name, share):
    a, b = np.random.default_rng(0).uniform(500, 1000, (2, 48))
    series = read(tmp_path, turbine_rows(A=a, B=b, **{name: share * (a + b)}))
    assert_series(series, a + b)
    assert f"left out the rows of {name!r}" in warnings(series)


def test_a_feeder_as_large_as_all_others_is_no_total(tmp_path):
    rng = np.random.default_rng(0)
    a, b, c = rng.uniform(500, 1000, 48) * rng.normal(1, 0.08, (3, 48))
    assert_series(read(tmp_path, turbine_rows(A=a, B=b, C=2 * c)), a + b + 2 * c)


@pytest.mark.parametrize(
    ("top", "first_seconds"),
    [
        (["Stop time,kW"], 1800),
        (["Eindtijd,kW"], 1800),
        (["Half-hourly data, period ending", "Time,kW"], 1800),
        (["Report for the period ending 31 May 2022", "Time,kW"], 0),
        (["Report for the period ending Tuesday, May 31, 2022", "Time,kW"], 0),
        (["Report for the period ending May-22", "Time,kW"], 0),
        (["Period ending Jan. 31 2022", "Time,kW"], 0),
        (["Time,kW"], 1799),
        (["Time,kW"], 1740),
    ],
)
def test_what_shows_that_times_are_ends(tmp_path, top, first_seconds):
    times = moments(3, MIDNIGHT + timedelta(seconds=first_seconds), 30)
    series = read(tmp_path, [*top, *(f"{time},{kw}" for kw, time in enumerate(times))])
    assert_series(series, range(3), MIDNIGHT, 1800)
