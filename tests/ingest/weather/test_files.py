import gzip
import random
from contextlib import suppress
from math import isnan

import pytest

from streamcast.engine.events import MOST_SOURCES, WeatherRun
from streamcast.errors import InputError
from streamcast.ingest.files.notes import Notes
from streamcast.ingest.files.options import ReadOptions
from streamcast.ingest.weather.files import read_weather_files
from streamcast.times import HOUR, format_time
from tests.support.feed import T0

A, B, C = (format_time(T0 + hours * HOUR) for hours in range(3))
PLAIN = f"issued_at,valid_at,wind_ms,direction_deg\n{A},{B},7.5,250\n{A},{C},10,270\n"
RUN = WeatherRun(T0, (T0 + HOUR, T0 + 2 * HOUR), (7.5, 10), "icon", (250, 270))


@pytest.fixture
def read(tmp_path):
    def read(*texts, names=("icon.csv",), delay=0, **options):
        paths = [tmp_path / name for name in names]
        for path, text in zip(paths, texts, strict=True):
            path.parent.mkdir(exist_ok=True)
            path.write_bytes(text if isinstance(text, bytes) else text.encode())
        notes = Notes()
        archive = read_weather_files(paths, ReadOptions(**options), delay, notes)
        read.warnings = "\n".join(line for line in notes.lines if line.startswith("warning"))
        return archive

    return read


@pytest.mark.parametrize(
    "text",
    [
        PLAIN,
        gzip.compress(PLAIN.encode()),
        PLAIN.encode("utf-16"),
        PLAIN + "End of report\n",
        PLAIN.replace("deg\n", "deg\n-,-,m/s,°\n"),
        PLAIN.replace(",", ";").replace("7.5", "7,5").replace("\n", "\r\n"),
        "Wind for North\n\n" + PLAIN + f"{A},{C},10,270\n",
        f"direction_deg,wind_ms,valid_at,issued_at\n270,10,{C},{A}\n250,7.5,{B},{A}\n",
        f"Issue time,Time,Wind speed (m/s),Direction (°)\n{A},{B},7.5,250\n{A},{C},10,-90\n",
        PLAIN.replace(A, str(T0)).replace(B, str(T0 + HOUR)).replace(C, str(T0 + 2 * HOUR)),
    ],
)
def test_the_same_run_in_many_forms(read, text):
    assert (read(text).dated, read.warnings) == ((RUN,), "")


def test_a_source_is_named_by_its_column_or_else_by_its_file(read):
    named = f"valid_at,source,wind_ms\n{B},gfs,1\n{B},,2\n"
    names = ("a/runs.csv.gz", "b/runs.csv", "ifs.v2.CSV")
    assert read(PLAIN, PLAIN, named, names=names).sources == ["a/runs", "b/runs", "gfs", "ifs.v2"]


def test_a_source_can_span_files(read):
    first, second = (f"issued_at,valid_at,source,wind_ms\n{at},{C},gfs,5\n" for at in (B, A))
    runs = read(first, second, names=("1.csv", "2.csv"), delay=60).dated
    assert [(run.source, run.issued_at) for run in runs] == [("gfs", T0 + 60), ("gfs", T0 + 3660)]


def test_u_and_v_give_the_direction_that_the_wind_comes_from(read):
    rows = f"{A},{A},0,-5,1\n{A},{B},5,0,1\n{A},{C},-3,4,1\n"
    (run,) = read("issued_at,valid_at,u_ms,v_ms,wind_10m_ms\n" + rows).dated
    assert (run.wind_ms, run.wind_10m_ms) == ((5, 5, 5), (1, 1, 1))
    assert run.direction_deg == pytest.approx((0, 270, 143.13), abs=0.01)


def test_units_and_heights_in_headers(read):
    header = "run,time,wind_speed_100m_spread,wind_speed_10m (kn),wind_speed_120m (km/h),"
    header += "Gust [mph],temperature_2m (K),surface_pressure (Pa)"
    (run,) = read(f"{header}\n{A},{B},1,10,36,50,283.15,98500\n").dated
    values = (*run.wind_ms, *run.wind_10m_ms, *run.gust_ms, *run.temperature_c, *run.pressure_hpa)
    assert values == pytest.approx((10, 5.144, 22.352, 10, 985), abs=0.001)


@pytest.mark.parametrize(
    "header",
    [
        "time,wind speed,wind speed,t2m\n,10 m,100 m,\n,km/h,m/s,",
        "time,wind speed (m/s),,t2m\n,10m,100m,",
        ",wind speed,,\ntime,10 m,100 m,t2m",
    ],
)
def test_heights_in_a_second_row_kelvin_and_times_without_marks(read, header):
    points = read(f"{header}\n2009070100,3,7,283.15\n2009070101,3,8,284.15\n").undated["icon"]
    assert format_time(points.valid_at[1]) == "2009-07-01T01:00:00Z"
    assert points.values["wind_ms"].tolist() == [7, 8]
    assert points.values["temperature_c"] == pytest.approx([10, 11])


@pytest.mark.parametrize(
    "text",
    [
        f"Wind speed in km/h\nvalid_at,wind\n{A},36\n{B},18\n",
        f"valid_at,wind,unit\n{A},36,km/h\n{B},5,m/s\n",
    ],
)
def test_the_winds_unit_in_a_title_or_a_column(read, text):
    assert read(text).undated["icon"].values["wind_ms"] == pytest.approx([10, 5])


def test_a_date_and_a_time_in_two_columns(read):
    rows = f"{A},{B[:10]},{B[11:16]},7.5,250\n{A},{C[:10]},{C[11:16]},10,270\n"
    assert read("issued_at,date,time,wind_ms,direction_deg\n" + rows).dated == (RUN,)


@pytest.mark.parametrize("name", ["init_time", "forecast_reference_time", "Run", "base_time"])
def test_a_models_start_is_not_taken_for_its_arrival(read, name):
    text = PLAIN.replace("issued_at", name)
    with pytest.raises(InputError, match=f"'{name}' is when the .* started.*--weather-delay"):
        read(text, delay=None)
    assert read(text, delay=60).dated[0].issued_at == T0 + 60
    assert read(PLAIN, delay=None).dated == (RUN,)


@pytest.mark.parametrize("day", [A[:10], A[:10].replace("-", "")])
def test_runs_that_are_dated_by_day_alone_need_a_delay(read, day):
    text = PLAIN.replace(A, day)
    with pytest.raises(InputError, match=r"'issued_at' has no time of day.*--weather-delay"):
        read(text, delay=None)
    assert read(text, delay=60).dated[0].issued_at == T0 - T0 % (24 * HOUR) + 60


def test_the_letter_case_of_a_source_does_not_matter(read):
    text = f"issued_at,valid_at,source,wind_ms\n{A},{B},ECMWF,5\n{A},{C},ecmwf,6\n"
    assert [(run.source, run.wind_ms) for run in read(text).dated] == [("ecmwf", (5, 6))]


def test_gaps_and_impossible_values_are_missing(read):
    rows = [("7", "-9999"), ("", "5"), ("250", "5"), ("8", "5"), ("9", "5")]
    text = "".join(
        f"{A},{T0 + n * HOUR},{wind},{warmth}\n" for n, (wind, warmth) in enumerate(rows)
    )
    (run,) = read("issued_at,valid_at,wind_ms,temperature_c\n" + text).dated
    assert (run.wind_ms, isnan(run.temperature_c[0])) == ((7, 8, 9), True)
    assert "1 value outside 0 to 75 m/s" in read.warnings


def test_an_issue_time_in_a_repeated_hour_is_the_later_one(read):
    clocks = ("01:00", "02:00", "02:00", "03:00")
    rows = "".join(f"2025-10-26 02:00,2025-10-26 {at},{n}\n" for n, at in enumerate(clocks))
    (run,) = read("issued_at,valid_at,wind_ms\n" + rows, timezone="Europe/Berlin").dated
    assert format_time(run.issued_at) == "2025-10-26T01:00:00Z"
    assert run.valid_at == tuple(run.issued_at + hours * HOUR for hours in range(-2, 2))


def test_a_row_that_lost_its_issue_time_is_not_taken_as_known(read):
    archive = read(PLAIN + f",{A},3,3\n")
    assert (archive.dated, archive.undated) == ((RUN,), {})
    assert "line 4" in read.warnings


def test_a_conflicting_repeat_is_missing(read):
    (run,) = read(PLAIN + f"{A},{C},11,270\n").dated
    assert run.wind_ms == (7.5,)
    assert "conflicting repeat" in read.warnings


def test_a_delay_without_issue_times_is_warned_of(read):
    assert read(f"valid_at,wind_ms\n{A},5\n", delay=HOUR).assumptions
    assert "does nothing" in read.warnings


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (f"valid_at,power_kw\n{A},5\n", "is a wind speed"),
        ("valid_at,wind_ms\n", "found no rows"),
        (f"valid_at,wind_ms\nUTC,km/h\n{A},5\n", "several units"),
        (f"valid_at,u_ms\n{A},5\n", "both u_ms and v_ms"),
        (f"valid_at,wind (furlongs)\n{A},5\n", "is a wind speed"),
        (f"valid_at,wind_ms,wind_kmh\n{A},5,18\n", "could each be wind_ms"),
        (f"made,valid_at,wind_ms\n{A},{B},5\n", "cannot tell the times"),
        (f"made,valid_at,wind_ms\n{T0},{T0},5\n", "cannot tell the times"),
        (f"issued_at,valid_at,wind_ms\n,{B},5\n", "'issued_at' is not a time"),
        (f"valid_at,wind_ms\n{A},5\n{A},6\n", "add a column issued_at"),
        (f"valid_at,wind_ms,temperature\n{A},5,2800\n", "put its unit in the header"),
        (f"valid_at,wind_ms,direction_deg\n{A},,5\n", "no row has a wind speed"),
        (f"valid_at,source,wind_ms\n{A},{'x' * 101},5\n", "cannot name a source"),
        (
            "valid_at,source,wind_ms\n" + "".join(f"{A},m{n},5\n" for n in range(MOST_SOURCES + 1)),
            "25 weather sources",
        ),
        (
            "issued_at,valid_at,wind_ms\n" + "".join(f"{A},{T0 + n},5\n" for n in range(10_001)),
            "10,001 points",
        ),
    ],
    ids=lambda value: value[:25],
)
def test_a_bad_file_is_refused_with_its_cause(read, text, cause):
    with pytest.raises(InputError, match=cause):
        read(text)


def test_a_damaged_file_gives_sound_runs_or_a_refusal(read):
    chance, checked = random.Random(0), 0
    for _ in range(300):
        text = list(PLAIN + f"{B},{C},3,10\n")
        for _ in range(chance.randint(1, 4)):
            text[chance.randrange(len(text))] = chance.choice([*',;\n"-9eZ:. ', ""])
        with suppress(InputError):
            for run in read("".join(text)).dated:
                assert list(run.valid_at) == sorted(set(run.valid_at))
                assert all(0 <= wind <= 75 for wind in run.wind_ms)
                checked += 1
    assert checked > 50


@pytest.mark.parametrize("offset_hours", [0, 1, -5])
@pytest.mark.parametrize("zone", [{}, {"timezone": "Asia/Tokyo"}, {"default_timezone": "CET"}])
def test_open_meteos_csv_is_read_at_the_offset_that_it_states(read, offset_hours, zone):
    offset = offset_hours * HOUR
    text = (
        "latitude,longitude,elevation,utc_offset_seconds,timezone,timezone_abbreviation\n"
        f"48.45,5.59,350.0,{offset},GMT,GMT\n\ntime,wind_speed_100m (km/h)\n"
        + "".join(f"{format_time(at + offset)[:16]},36\n" for at in RUN.valid_at)
    )
    assert tuple(read(text, **zone).undated["icon"].valid_at) == RUN.valid_at


@pytest.mark.parametrize("hour", ["run_hour", "Cycle", "init_time_utc"])
def test_a_runs_hour_in_a_column_of_its_own_is_not_passed_over(read, hour):
    with pytest.raises(
        InputError, match=f"'run_date' and '{hour}' seem to be a run's day and hour"
    ):
        read(f"run_date,{hour},valid_at,wind_ms\n{A[:10]},12,{B},7\n{A[:10]},12,{C},8\n")


@pytest.mark.parametrize(
    "text",
    [
        PLAIN.replace("issued_at,valid_at", "valid_at,issued_at"),
        PLAIN.replace(A, str(T0 + 9 * HOUR)),
    ],
)
def test_runs_that_are_issued_after_their_times_are_warned_of(read, text):
    read(text)
    assert "most runs of 'icon' come too late for any forecast" in read.warnings
