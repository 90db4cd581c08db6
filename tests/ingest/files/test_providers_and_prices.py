"""Providers', price and outage files."""

import random
from contextlib import suppress
from datetime import UTC, datetime
from math import nan
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from streamcast.engine.events import Outage, OutagePlan, Price, ProviderRun
from streamcast.errors import InputError
from streamcast.ingest.files import (
    Notes,
    ReadOptions,
    read_outage_file,
    read_price_files,
    read_provider_files,
)
from streamcast.times import HOUR, format_time
from tests.support.history_files import SEEDS, damaged, moments, write

T0 = int(datetime(2025, 9, 30, tzinfo=UTC).timestamp())
A, B, C, D = (format_time(T0 + hours * HOUR) for hours in range(4))
HEADER = "issued_at,start,source,power_kw"
RUN = ProviderRun(T0, "acme", (T0 + HOUR, T0 + 2 * HOUR), (4210.0, 1500.0))
CHANGES = [
    (datetime(2025, 3, 29, 23, tzinfo=UTC), 23),
    (datetime(2025, 10, 25, 22, tzinfo=UTC), 25),
]


def runs(folder, lines, notes=None, **options):
    path = write(folder / "Acme.csv", lines)
    return read_provider_files([path], 8200, ReadOptions(**options), notes)


def prices(folder, lines, **options):
    """Each price with the time when it became known."""
    lists = read_price_files([write(folder / "prices.csv", lines)], ReadOptions(**options))
    return [(one.issued_at, price) for one in lists for price in one.prices]


def local(first, count, minutes=60):
    return [at.astimezone(ZoneInfo("Europe/Berlin")) for at in moments(count, first, minutes)]


@pytest.mark.parametrize(
    "lines",
    [
        [HEADER, f"{A},{B},acme,4210", f"{A},{C},acme,1500"],
        [HEADER, f"{A},{C},ACME,1500", f"{A},{B},,4210", f"{A},{B},acme,4210"],
        ["issued_at;start;power_mw", f"{A};{B};4,21", f"{A};{C};1,5"],
        ["Issue time,From,To,Forecast (MW)", f"{A},{B},{C},4.21", f"{A},{C},{D},1.5"],
        ["issued_at,Period end,power_kw,p90_kw", f"{A},{C},4210,1", f"{A},{D},1500,1"],
        ["issued_at,date,time,power", f"{A},{B[:10]},01:00,4.21 MW", f"{A},,02:00,1500 kW"],
        ["issued_at,start,P10 MW,P50 MW,Actual MW", f"{A},{B},1,4.21,4", f"{A},{C},1,1.5,2"],
        ["Time stamps end each hour", "issued_at,time,kW", f"{A},{C},4210", f"{A},{D},1500"],
        ["issued_at,time,kW", f"{A},{B[:14]}59:59Z,4210", f"{A},{C[:14]}59:59Z,1500"],
        ["issued_at,start,power,unit", f"{A},{B},4.21,MW", f"{A},{C},1500,kW"],
    ],
)
def test_the_same_run_in_many_forms(tmp_path, lines):
    assert runs(tmp_path, lines, unit="W", power_column="9", stamped="end") == [RUN]


@pytest.mark.parametrize(("first", "hours"), CHANGES)
def test_runs_in_local_time_on_a_day_of_23_or_25_hours(tmp_path, first, hours):
    starts = tuple(int(at.timestamp()) for at in moments(hours, first, 60))
    issues = [f"{first:%d.%m.%Y} {clock}" for clock in ("09:00", "15:00")]
    day = local(first, hours)
    by_clock = [f"{issue};{at:%d.%m.%Y %H:%M};1,5" for issue in issues for at in day]
    by_number = [f"{issue};{day[0]:%d.%m.%Y};{n + 1};1,5" for issue in issues for n in range(hours)]
    for lines in (["issued_at;start;MW", *by_clock], ["issued_at;date;period;MW", *by_number]):
        read = runs(tmp_path, lines, timezone="Europe/Berlin")
        assert [(run.start, run.power_kw) for run in read] == [(starts, (1500,) * hours)] * 2


@pytest.mark.parametrize("other", ["Available capacity (MW)", "Actual (MW)", "P90 MW"])
def test_a_unit_does_not_make_another_column_the_forecast(tmp_path, other):
    with pytest.raises(InputError, match="'Forecast' has no unit"):
        runs(tmp_path, [f"issued_at,start,Forecast,{other}", f"{A},{B},4.2,8", f"{A},{C},1.5,8"])


def test_a_day_that_runs_to_24_has_the_ends_of_its_hours(tmp_path):
    rows = [f"{A[:10]},{hour:02}:00,{hour}" for hour in range(1, 25)]
    _, first = prices(tmp_path, ["date,time,price", *rows])[0]
    assert (first.start, first.end, first.price) == (T0, T0 + HOUR, 1)


def test_a_wrong_run_is_left_out_and_the_others_stay(tmp_path):
    rows = (f"{at},{D},acme,{kw}" for at, kw in ((C, 5), (B, 4_210_000), (A, 7)))
    read = runs(tmp_path, [HEADER, *rows], notes := Notes())
    assert [(run.issued_at, run.power_kw) for run in read] == [(T0, (7,)), (T0 + 2 * HOUR, (5,))]
    assert f"issued at {B} is wrong: its power is typically 4,210,000 kW" in notes.lines[0]


@pytest.mark.parametrize(
    ("lines", "cause"),
    [
        (["start,power_kw", f"{B},5"], "is the time when a forecast arrived"),
        (["init_time,start,power_kw", f"{A},{B},5"], "is the time when a forecast arrived"),
        (["issued_at,start,value", f"{A},{B},5"], "'value' has no unit of power"),
        (["issued_at,start,kWh", f"{A},{B},5"], "no unit of power"),
        (["issued_at,start,P10 (MW),P90 (MW)", f"{A},{B},5,6"], "any of .* could be the forecast"),
        ([HEADER, f"{A},{B},a,5", f"{A},{B},a,6"], f"two different values of power_kw for {B}"),
        ([HEADER, f"{A},{B},a,-4000"], "check its unit and sign"),
        ([HEADER, f"{A},{B},a,"], "no value of power_kw"),
        ([HEADER, f"{B},{A},a,5"], "issued after they end"),
        ([HEADER, f"{A},{B},a,4.2", f"{A},2025-10-03T00:00Z,a,7.9"], "name their column power_mw"),
        (["issue_date,cycle,start,kW", f"{A[:10]},12,{B},5"], "seem to be a run's day and hour"),
        (["issued_at,date,period,kW", f"{A},{A[:10]},1,5", f"{A},{A[:10]},2,5"], f"; .*{HEADER}$"),
    ],
)
def test_a_wrong_providers_file_is_refused_with_its_cause(tmp_path, lines, cause):
    with pytest.raises(InputError, match=f"Acme.csv: .*{cause}"):
        runs(tmp_path, lines)


@pytest.mark.parametrize(
    "lines",
    [
        ["start,price,imbalance_price", f"{A},$71.5,-999 €", f"{B},-5,9999"],
        ["start;price;surplus_price;shortfall_price", f"{B};-5;9999;9999", f"{A};71,5;-999;-999"],
        [
            "From,To,Day-ahead price (EUR/MWh),Imbalance price (€/MWh)",
            f"{A},{B},71.5,-999",
            f"{B},{C},-5,9999",
        ],
        ["end,price,imbalance_price (EUR/kWh)", f"{B},71.5,-0.999", f"{C},-5,9.999"],
        ["start,price (ct/kWh),imbalance_price_eur_mwh", f"{A},7.15,-999", f"{B},-0.5,9999"],
        ["start,price (¢/kWh),imbalance_price", f"{A},7.15,-999", f"{B},-0.5,9999"],
        ["start,price (GBp/kWh),imbalance price (p/kWh)", f"{A},7.15,-99.9", f"{B},-0.5,999.9"],
        ["start,price (Rp./kWh),imbalance_price", f"{A},7.15,-999", f"{B},-0.5,9999"],
        ["Period ending", "time,price,imbalance_price", f"{B},71.5,-999", f"{C},-5,9999"],
        [
            "start,end,price,imbalance_price",
            f"{A},{A[:14]}59Z,71.5,-999",
            f"{B},{B[:14]}59Z,-5,9999",
        ],
        ["start,price,imbalance_price", ",ct/kWh,€/MWh", f"{A},7.15,-999", f"{B},-0.5,9999"],
    ],
)
def test_the_same_prices_in_many_forms_are_known_at_their_blocks_end(tmp_path, lines):
    assert prices(tmp_path, lines) == [
        (T0 + HOUR, Price(T0, T0 + HOUR, 71.5, -999, -999)),
        (T0 + 2 * HOUR, Price(T0 + HOUR, T0 + 2 * HOUR, -5, 9999, 9999)),
    ]


@pytest.mark.parametrize(
    ("starts", "lengths"),
    [
        ([0, 60, 120, 135, 150, 165], [60, 60, 15, 15, 15, 15]),
        ([0, 15, 30, 60, 90, 105, 120], [15] * 7),
        ([0, 60, 120, 1440, 1455, 1470], [60, 60, 60, 15, 15, 15]),
        ([0, 90, 105, 120, 180], [15] * 5),
    ],
)
def test_a_block_lasts_to_the_next_start_but_not_over_a_gap(tmp_path, starts, lengths):
    lines = ["start,price", *(f"{format_time(T0 + 60 * start)},1" for start in starts)]
    assert [(price.end - price.start) // 60 for _, price in prices(tmp_path, lines)] == lengths


def test_an_auctions_hours_come_before_the_quarter_hours_of_imbalance(tmp_path):
    quarters = [f"{format_time(T0 + HOUR + 900 * n)},,,{n}" for n in range(8)]
    lines = ["start,known_at,price,imbalance_price", f"{B},{A},50,", f"{C},{A},60,", *quarters]
    np.testing.assert_equal(
        prices(tmp_path, lines)[1:3],
        [
            (T0, (T0 + 2 * HOUR, T0 + 3 * HOUR, 60, nan, nan)),
            (T0 + HOUR + 900, (T0 + HOUR, T0 + HOUR + 900, nan, 0, 0)),
        ],
    )


@pytest.mark.parametrize(("first", "hours"), CHANGES)
def test_prices_in_local_time_on_a_day_of_23_or_25_hours(tmp_path, first, hours):
    count = 4 * hours
    edges = [f"{at:%d.%m.%Y %H:%M}" for at in local(first, count + 1, 15)]
    begin = first.timestamp()
    expected = [(begin + 900 * n, begin + 900 * (n + 1), n + 0.5) for n in range(count)]
    for header, row in (
        ("start", lambda n: edges[n]),
        ("start;end", lambda n: f"{edges[n]};{edges[n + 1]}"),
        ("MTU", lambda n: f"{edges[n]} - {edges[n + 1]}"),
        ("date;period", lambda n: f"{edges[0][:10]};{n + 1}"),
    ):
        lines = [f"{header};price", *(f"{row(n)};{n},5" for n in range(count))]
        read = prices(tmp_path, lines, default_timezone="Europe/Berlin")
        assert [price[:3] for _, price in read] == expected


@pytest.mark.parametrize(
    ("lines", "cause"),
    [
        (["start,cost", f"{A},5"], "none of 'start', 'cost' is a price"),
        (["start,price", f"{A},5"], "give its end too"),
        (["start,price", f"{A},5", f"{B},5", f"{B},6"], f"two different prices for {B}"),
        (["start,end,price", f"{B},{A},5"], "must end after it"),
        (["start,price", f"{A},1e12", f"{B},5"], "cannot be a price"),
        (["start,price,known_at", f"{A},5,noon", f"{B},5,"], "line 2: 'noon' in 'known_at'"),
        (["start,price", f"{A},", f"{B},"], "no row has a price"),
        (["start,price,imbalance_prise", f"{A},5,6", f"{B},5,6"], "'imbalance_prise' is not"),
        (["start,price,surplus_price", f"{A},5,6", f"{B},5,6"], "shortfall_price"),
        (["start,price (EUR/MWh),imbalance price (DKK/MWh)", f"{A},5,6"], "in DKK and EUR"),
        (["Prices in ct/kWh", "start,price", f"{A},5", f"{B},5"], "prices per kWh"),
        (["start,price,unit", f"{A},5,EUR/kWh", f"{B},5,EUR/kWh"], "prices per kWh"),
        (["start,price_ct", f"{A},5", f"{B},5"], "no whole unit"),
        (["start,price (€/MWh),imbalance price (£/MWh)", f"{A},5,5", f"{B},5,5"], "EUR and GBP"),
    ],
)
def test_a_wrong_price_file_is_refused_with_its_cause(tmp_path, lines, cause):
    with pytest.raises(InputError, match=f"prices.csv: .*{cause}"):
        prices(tmp_path, lines)


@pytest.mark.parametrize("cell", ["inf", "n/a", "NaN", "-", "-9999"])
def test_an_outage_whose_only_figure_is_no_number_is_refused(tmp_path, cell):
    path = write(tmp_path / "a.csv", ["announced_at,start,end,available_kw", f"{A},{B},{C},{cell}"])
    with pytest.raises(InputError, match=f"line 2: '{cell}' in 'available_kw' is no figure"):
        read_outage_file(path, 8200)


def test_an_outage_with_no_figure_that_cancels_none_is_pointed_out(tmp_path):
    lines = ["announced_at,start,end,available_kw,cap", f"{A},{B},{C},,3"]
    read_outage_file(write(tmp_path / "a.csv", lines), 8200, notes=(notes := Notes()))
    assert f"the outage from {B} has no figure" in notes.lines[0]


@pytest.mark.parametrize(
    "lines",
    [
        ["announced_at,start,end,available_kw,limit_mw", f"{A},{B},{C},4100,3"],
        ["announced_at,start,end,available_kw", ",,,MW", f"{A},{B},{C},4.1"],
    ],
)
def test_an_outages_figure_in_another_unit_is_refused(tmp_path, lines):
    with pytest.raises(InputError, match="give the figures in kW"):
        read_outage_file(write(tmp_path / "a.csv", lines), 8200)


@pytest.mark.parametrize("footer", ["End of report", "Total,,,4100", f"Exported,{D}", "Rows,1"])
def test_an_outage_file_may_have_a_footer(tmp_path, footer):
    lines = ["announced_at,start,end,available_kw", f"{A},{B},{C},4100", "", footer]
    plans = read_outage_file(write(tmp_path / "a.csv", lines), 8200)
    assert plans == [OutagePlan(T0, (Outage(*RUN.start, 4100),))]


def test_an_outage_file_with_only_a_header_and_a_footer_is_empty(tmp_path):
    lines = ["announced_at,start,end,available_kw", "No outages are planned."]
    assert read_outage_file(write(tmp_path / "a.csv", lines), 8200) == []


def test_a_last_outage_with_a_wrong_time_is_no_footer(tmp_path):
    lines = ["announced_at,start,end,available_kw", f"{A},{B},{C},4100", f"today,{C},{D},0"]
    with pytest.raises(InputError, match="line 3: 'today' in 'announced_at' is not a time"):
        read_outage_file(write(tmp_path / "a.csv", lines), 8200)


def test_an_outage_file_in_local_forms(tmp_path):
    header = "Announced at;Start;End;Limit (kW);Limit set by"
    path = write(
        tmp_path / "a.csv", [header, "30.09.2025 01:00;30.09.2025 02:00;01.10.2025;1,5;TSO"]
    )
    plans = read_outage_file(path, 8200, ReadOptions(timezone="+01:00"))
    assert plans == [OutagePlan(T0, (Outage(T0 + HOUR, T0 + 23 * HOUR, None, 1.5),))]


def test_a_column_of_zones_goes_for_every_time_of_its_row(tmp_path):
    a, b, c = (f"2025-09-29 {hour}:00" for hour in (19, 20, 21))
    lines = ["issued_at,start,tz,kW", f"{a},{b},-05:00,4210", f"{a},{c},-05:00,1500"]
    assert runs(tmp_path, lines) == [RUN]
    [(known_at, price)] = prices(tmp_path, ["known_at,start,end,tz,price", f"{a},{b},{c},-05:00,5"])
    assert (known_at, price.start, price.end) == (T0, *RUN.start)
    path = write(
        tmp_path / "a.csv", ["announced_at,start,end,tz,limit_kw", f"{a},{b},{c},-05:00,0"]
    )
    assert read_outage_file(path, 8200) == [OutagePlan(T0, (Outage(*RUN.start, None, 0),))]


def test_a_providers_run_that_is_dated_by_day_alone_is_refused(tmp_path):
    with pytest.raises(InputError, match="'issued_at' has no time of day"):
        runs(tmp_path, [HEADER, f"{A[:10]},{B},acme,5"])


def test_a_price_or_an_outage_that_is_dated_by_day_alone_is_known_from_the_days_end(tmp_path):
    [(known_at, _)] = prices(tmp_path, ["known_at,start,end,price", f"{A[:10]},{B},{C},5"])
    path = write(
        tmp_path / "a.csv", ["announced_at,start,end,limit_kw", f"{A[:10]},{B},2025-10-03,0"]
    )
    [plan] = read_outage_file(path, 8200)
    assert known_at == plan.issued_at == T0 + 24 * HOUR


@pytest.mark.parametrize(
    ("header", "first", "second", "complaint"),
    [
        ("price,currency", "EUR", "GBP", "EUR and GBP"),
        ("price,Unit", "€/MWh", "SEK/MWh", "EUR and SEK"),
        ("price (EUR/MWh),currency", "GBP", "GBP", "EUR and GBP"),
        ("price,currency", "GBP", "GBp", "cents"),
        ("price (EUR/MWh),currency", "€", "eur", None),
        ("price (GBP/MWh),unit", "T_HILL-1", "T_HILL-1", None),
        ("price (ct/kWh),currency", "EUR", "", None),
    ],
)
def test_prices_must_keep_to_one_currency(tmp_path, header, first, second, complaint):
    lines = [f"start,{header}", f"{A},5,{first}", f"{B},5,{second}"]
    if complaint:
        with pytest.raises(InputError, match=complaint):
            prices(tmp_path, lines)
    else:
        assert len(prices(tmp_path, lines)) == 2


def test_several_price_files_must_share_their_currency(tmp_path):
    paths = [
        write(tmp_path / f"{code}.csv", ["start,price,currency", f"{A},5,{code}", f"{B},5,{code}"])
        for code in ("EUR", "GBP")
    ]
    with pytest.raises(InputError, match="EUR and GBP"):
        read_price_files(paths)


@pytest.mark.parametrize("seed", SEEDS)
def test_damage_gives_sound_events_or_a_refusal(tmp_path, seed):
    rng, checked = random.Random(seed), 0
    forecasts = "\n".join([HEADER, *(f"{A},{at},a,4210.5" for at in (B, C, D))]).encode()
    market = "\n".join(["start,end,known_at,price", f"{A},{B},,5", f"{B},{C},{A},-7.5"]).encode()
    outages = f"announced_at,start,end,limit_kw\n{A},{B},{C},5\n{B},{C},{D},0".encode()
    for _ in range(100):
        with suppress(InputError):
            for run in runs(tmp_path, damaged(forecasts, rng)):
                assert list(run.start) == sorted(set(run.start))
                checked += 1
        with suppress(InputError):
            for _, price in prices(tmp_path, damaged(market, rng)):
                assert price.start < price.end
                checked += 1
        with suppress(InputError):
            for plan in read_outage_file(write(tmp_path / "a.csv", damaged(outages, rng)), 8200):
                assert all(outage.start < outage.end for outage in plan.outages)
                checked += 1
    assert checked > 30
