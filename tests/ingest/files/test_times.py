from datetime import UTC, datetime, timedelta
from math import nan
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from streamcast.errors import InputError
from tests.support.history_files import FIRST, assert_series, moments, plain, read, warnings

FALL_BACK = datetime(2014, 11, 2, 4, 30, tzinfo=UTC)
AUTUMN = datetime(2014, 10, 25, 22, tzinfo=UTC)


def stamped(stamps, header="time;power_kw"):
    return [header, *(f"{stamp};{row}" for row, stamp in enumerate(stamps))]


@pytest.mark.parametrize(
    "spelling",
    [
        "%Y-%m-%d %H:%M",
        "%Y-%m-%dT%H:%M:%S.000000000Z",
        "%Y-%m-%d %H:%M:%S+00",
        "%Y-%m-%d %H:%M:%S +0000 UTC",
        "%Y/%-m/%-d %-H:%M",
        "%Y年%m月%d日 %H:%M",
        "%d.%m.%Y %H:%M:%S,000",
        "%d.%m.%y %H:%M",
        "%d.%m.%Y %H.%M",
        "%d/%m/%Y %Hh%M",
        "%d/%m/%y %H:%M",
        "%-m/%-d/%Y %-I:%M:%S %p",
        "%d-%b-%y %H:%M",
        "%d%b%Y:%H:%M:%S",
        "%B %-dth, %Y at %I:%M%p",
        "%d. Januar %Y, %H:%M Uhr",
        "%a, %d %b %Y %H:%M:%S GMT",
        "%a %b %d %H:%M:%S UTC %Y",
        "%H:%M %d/%m/%Y",
        "%H:%M %b %d %Y",
        "%Y%m%d%H%M",
        "%Y%m%dT%H%M%SZ",
        "%d.%m.%Y %H:%M - %d.%m.%Y %H:59",
        "%Y-%m-%d;%H:%M",
        "%Y%m%d;%H:%M",
        "%d/%m/%Y 00:00;%H:%M:%S",
        "%d.%m.%Y;%H:%M-%H:%M",
    ],
)
def test_spelling(tmp_path, spelling):
    header = "date;time;power_kw" if ";" in spelling else "time;power_kw"
    lines = stamped([moment.strftime(spelling) for moment in moments(6)], header)
    assert_series(read(tmp_path, lines), range(6))


@pytest.mark.parametrize(
    "spell",
    [
        lambda seconds: f"{seconds:.0f}",
        lambda seconds: f"{seconds * 1e3:.0f}",
        lambda seconds: f"{seconds * 1e9:.0f}",
        lambda seconds: f"{seconds / 86400 + 25569:.5f}".replace(".", ","),
    ],
    ids=["seconds", "milliseconds", "nanoseconds", "spreadsheet days"],
)
def test_numbers_as_times(tmp_path, spell):
    assert_series(read(tmp_path, stamped(spell(at.timestamp()) for at in moments(6))), range(6))


@pytest.mark.parametrize(
    ("header", "stamps"),
    [
        ("time", ["2014-01-25 23:50", "2014-01-25 24:00", "2014-01-26 00:10"]),
        ("time", ["2014-01-25 23:50", "2014-01-26", "2014-01-26 00:10"]),
        ("time", ["2014-01-26T05:20+05:30", "2014-01-25T19:00-0500", "2014-01-26 02:10 CEST"]),
        ("time (UTC+8)", ["2014-01-26 07:50", "2014-01-26 08:00", "2014-01-26 08:10"]),
        ("date;time", ["2014-01-25;18:50-05:00", "2014-01-25;19:00-05:00", ";19:10-05:00"]),
        ("time;Zone", ["2014-01-26 00:50;CET", "2014-01-26 01:00;CET", "2014-01-26 01:10;CET"]),
        ("time;Zone", ["2014-01-25 23:50;WEST", "2014-01-26 00:00;WEST", "2014-01-26 00:10;WEST"]),
        ("date;time", ["41664;23:50", "41665;00:00", "41665;00:10"]),
        ("date;time", ["2014-01-25;23:50", "2014-01-26;00:00", ";00:10"]),
        ("date;end", ["2014-01-25;24:00", "2014-01-26;00:10", "2014-01-26;00:20"]),
    ],
)
def test_around_midnight(tmp_path, header, stamps):
    series = read(tmp_path, stamped(stamps, f"{header};power_kw"))
    assert_series(series, range(3), "2014-01-25T23:50:00Z")


def test_the_half_of_the_day_before_the_time(tmp_path):
    lines = stamped(
        ["2014-01-25 오후 11:50:00", "2014-01-26 오전 12:00:00", "2014-01-26 上午12:10"]
    )
    assert_series(read(tmp_path, lines), range(3), "2014-01-25T23:50:00Z")


def test_a_column_of_zones_through_a_repeated_hour(tmp_path):
    walls = [at.astimezone(ZoneInfo("America/New_York")) for at in moments(6, FALL_BACK, 30)]
    lines = stamped([f"{wall:%Y-%m-%d %H:%M;%Z}" for wall in walls], "time;Time Zone;kW")
    assert_series(read(tmp_path, [lines[0], *sorted(lines[1:])]), range(6), FALL_BACK, 1800)
    with pytest.raises(InputError, match=r"'IST'.*--timezone"):
        read(tmp_path, [line.replace("EDT", "IST") for line in lines])


@pytest.mark.parametrize("title", ["TOA5;mast", "Time stamps indicate the end of the time step."])
def test_a_title_says_that_times_are_ends(tmp_path, title):
    lines = stamped(["2014-01-25 23:40", "2014-01-25 23:50"])
    assert_series(read(tmp_path, [title, *lines]), range(2))


def test_a_date_that_is_given_once(tmp_path):
    lines = stamped(["23:30;23:40", "23:40;23:50"], "From;To;kW")
    assert_series(
        read(tmp_path, ["Schedule for;25-01-2014", "Exported;27-01-2014", *lines]), range(2)
    )
    with pytest.raises(InputError, match="no title names one day"):
        read(tmp_path, ["Exported on 27-01-2014", *lines])
    with pytest.raises(InputError, match="past midnight"):
        read(tmp_path, ["25-01-2014", *lines, "00:00;00:10;3"])


@pytest.mark.parametrize(("day", "count"), [("2014-03-29", 46), ("2014-10-25", 50)])
@pytest.mark.parametrize("is_dated_once", [False, True])
def test_trading_periods_through_a_clock_change(tmp_path, day, count, is_dated_once):
    london = ZoneInfo("Europe/London")
    first = datetime.fromisoformat(day).replace(tzinfo=london)
    dates = [(first + timedelta(days=later)).date() for later in range(3)]
    cells = (
        f"{'' if is_dated_once and period else date};{period + 1}"
        for date, periods in zip(dates, (48, count, 48), strict=True)
        for period in range(periods)
    )
    lines = stamped(cells, "Settlement date;SP;kW")
    assert_series(read(tmp_path, lines, timezone="Europe/London"), range(96 + count), first, 1800)


def test_periods_whose_length_or_zone_is_unclear_are_asked_about(tmp_path):
    lines = stamped((f"2014-10-26;{number}" for number in range(1, 51)), "Date;Block;kW")
    with pytest.raises(InputError, match=r"2014-10-26 has more periods .*--timezone"):
        read(tmp_path, lines)
    with pytest.raises(InputError, match="give --file-step"):
        read(tmp_path, lines[:9])
    assert "taken as 30min" in warnings(read(tmp_path, lines[:31]))
    assert_series(read(tmp_path, lines, file_step="15min"), range(50), "2014-10-26T00:00:00Z", 900)


def test_a_column_of_hours(tmp_path):
    lines = stamped(["2014-01-25;23", "2014-01-25;24", "2014-01-26;1"], "date;hour;kW")
    series = read(tmp_path, lines, time_column="date,hour", stamped="end")
    assert_series(series, range(3), "2014-01-25T22:00:00Z", 3600)


def test_day_or_month_first_is_asked(tmp_path):
    lines = stamped(["01/02/2024 00:00", "01/02/2024 00:10"])
    with pytest.raises(InputError, match=r"--date-order dmy or --date-order mdy"):
        read(tmp_path, lines)
    assert_series(read(tmp_path, lines, date_order="dmy"), [0, 1], "2024-02-01T00:00:00Z")
    assert_series(read(tmp_path, lines, date_order="mdy"), [0, 1], "2024-01-02T00:00:00Z")


@pytest.mark.parametrize(
    ("stamps", "options", "message"),
    [
        (["13/01/2024 00:00", "01/13/2024 00:10"], {}, "--date-order"),
        (["13/01/2024 00:00", "13/01/2024 00:10"], {"date_order": "mdy"}, "--date-order"),
        (["2024-01-13 00:00 CST", "2024-01-13 00:10 CST"], {}, "'CST'.*--timezone"),
        (["2024-01-13 00:00", "2024-01-13 00:10"], {"timezone": "Berlin"}, "Europe/Berlin"),
        (["2015-03-29 01:50", "2015-03-29 02:00"], {"timezone": "CET"}, "does not exist"),
        (["2024-01-13", "2024-01-13"], {}, "--time-column"),
    ],
)
def test_refusals(tmp_path, stamps, options, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, stamped(stamps), **options)


def test_the_zone_comes_from_the_flag_then_the_file_then_the_site(tmp_path):
    bare = stamped(["2014-07-01 12:00", "2014-07-01 12:10"])
    titled = ["Time zone: Europe/Paris", *bare]

    def hour(lines, **options):
        return read(tmp_path, lines, **options).start // 3600 % 24

    assert hour(titled, timezone="-03:00", default_timezone="Asia/Tokyo") == 15
    assert hour(titled, default_timezone="Asia/Tokyo") == 10
    assert hour(bare, default_timezone="Asia/Tokyo") == 3
    assert "--timezone" in warnings(read(tmp_path, bare))
    with pytest.raises(InputError, match="--timezone"):
        read(tmp_path, ["Time zone: W. Europe Standard Time", *bare])


def local_rows(zone="Europe/Berlin", first=AUTUMN, count=30, minutes=10):
    walls = (at.astimezone(ZoneInfo(zone)) for at in moments(count, first, minutes))
    return stamped(f"{wall:%Y-%m-%d %H:%M}" for wall in walls)[1:]


@pytest.mark.parametrize(
    "arrange",
    [list, lambda rows: rows[::-1], lambda rows: sorted(rows, key=lambda row: row[:16])],
    ids=["oldest first", "newest first", "sorted by local time"],
)
@pytest.mark.parametrize("copies", [1, 2])
@pytest.mark.parametrize("minutes", [10, 60])
def test_a_repeated_hour(tmp_path, arrange, copies, minutes):
    rows = [row for row in arrange(local_rows(minutes=minutes)) for _ in range(copies)]
    series = read(tmp_path, ["time;kW", *rows], timezone="Europe/Berlin")
    assert_series(series, range(30), AUTUMN, 60 * minutes)
    assert not warnings(series)


def test_a_gap_in_the_first_pass_takes_no_value_from_the_second(tmp_path):
    rows = local_rows()
    del rows[14]
    series = read(tmp_path, ["time;kW", *rows], timezone="Europe/Berlin")
    assert_series(series, [nan if row == 14 else row for row in range(30)], AUTUMN)


def test_a_shuffled_repeated_hour_is_left_out(tmp_path):
    rows = np.random.default_rng(0).permutation(local_rows())
    series = read(tmp_path, ["time;kW", *rows], timezone="Europe/Berlin")
    assert_series(series, [nan if 12 <= row < 24 else row for row in range(30)], AUTUMN)
    assert "2014-10-26 02:00" in warnings(series)


@pytest.mark.parametrize("first", [AUTUMN, datetime(2015, 3, 28, 22, tzinfo=UTC)])
@pytest.mark.parametrize("by_old_clock", [False, True])
@pytest.mark.parametrize("minutes", [10, 60])
def test_ends_of_intervals_at_a_clock_change(tmp_path, first, by_old_clock, minutes):
    zone, step = ZoneInfo("Europe/Berlin"), timedelta(minutes=minutes)
    starts = moments(30, first, minutes)
    ends = [
        at.astimezone(zone) + step if by_old_clock else (at + step).astimezone(zone)
        for at in starts
    ]
    lines = stamped(f"{end:%Y-%m-%d %H:%M}" for end in ends)
    series = read(tmp_path, lines, timezone="Europe/Berlin", stamped="end")
    assert_series(series, range(30), first, 60 * minutes)
    assert not warnings(series)


@pytest.mark.parametrize("stray", ["1970-01-01T00:00:00Z", "2099-01-01T00:03:00Z", "9999-12-31"])
def test_a_stray_time_does_not_stretch_the_grid(tmp_path, stray):
    lines = plain(range(6))
    lines.insert(3, f"{stray},5")
    series = read(tmp_path, lines)
    assert_series(series, range(6))
    assert stray in warnings(series)


def test_a_long_gap_between_two_real_periods_stays(tmp_path):
    later = plain(range(200), first=FIRST + timedelta(days=300))
    assert len(read(tmp_path, plain(range(300)), later).values) == 300 * 144 + 200


def test_jitter_is_snapped_and_a_row_between_steps_is_reported(tmp_path):
    jitter = np.random.default_rng(0).integers(-5, 6, 30).tolist()
    times = [at + timedelta(seconds=off) for at, off in zip(moments(30), jitter, strict=True)]
    series = read(tmp_path, stamped([*times, FIRST + timedelta(minutes=24)]))
    assert_series(series, range(30))
    assert "1 row between the steps" in warnings(series)


def test_uneven_samples_are_averaged(tmp_path):
    seconds = [3, 20, 47, 65, 101, 130, 142, 173]
    series = read(tmp_path, stamped(FIRST + timedelta(seconds=one) for one in seconds))
    assert_series(series, [1, 3.5, 6], step_seconds=60)
    assert "not evenly spaced" in warnings(series)


@pytest.mark.parametrize("minutes", [5, 15, 60])
def test_a_change_of_step_is_refused(tmp_path, minutes):
    later = plain(range(40), first=FIRST + timedelta(days=1, minutes=30), minutes=minutes)
    with pytest.raises(InputError, match=r"the step is .*--file-step"):
        read(tmp_path, plain(range(100)), later)


@pytest.mark.parametrize("stamp", ["start", "end"])
@pytest.mark.parametrize("hours_first", [True, False])
def test_a_few_hours_of_energy_among_quarter_hours(tmp_path, stamp, hours_first):
    minutes = ([60] * 3 + [15] * 32)[:: 1 if hours_first else -1]
    edges = [AUTUMN + timedelta(minutes=one) for one in np.cumsum([0, *minutes]).tolist()]
    rows = zip(edges[stamp == "end" :], minutes, strict=False)
    lines = ["time,MWh", *(f"{time},{length / 60}" for time, length in rows)]
    with pytest.raises(InputError, match=r"--file-step 1h .* --file-step 15min"):
        read(tmp_path, lines, stamped=stamp)
    assert_series(read(tmp_path, lines, stamped=stamp, file_step="1h"), [1000] * 11, AUTUMN, 3600)
    quarters = read(tmp_path, lines, stamped=stamp, file_step="15min")
    assert_series(quarters, [1000] * 32, edges[3 * hours_first], 900)


def test_rows_in_several_named_zones_are_refused(tmp_path):
    rows = ["2026-01-20 00:00,Europe/London,1", "2026-01-20 02:00,Europe/Berlin,2"]
    with pytest.raises(InputError, match="export them in one zone"):
        read(tmp_path, ["time,timezone,kW", *rows])


def test_a_column_named_zone_gives_time_zones_unless_it_holds_price_areas(tmp_path):
    def lines(first, second):
        return ["time,zone,kW", f"2026-01-20 01:00,{first},0", f"2026-01-20 01:10,{second},1"]

    with pytest.raises(InputError, match="export them in one zone"):
        read(tmp_path, lines("Europe/London", "Europe/Berlin"))
    for label, hour in (("Europe/Berlin", 0), ("DE/LU", 1), ("Poland", 1)):
        assert_series(read(tmp_path, lines(label, label)), range(2), f"2026-01-20T0{hour}:00:00Z")
