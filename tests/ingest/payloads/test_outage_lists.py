import json
import random

import pytest

from streamcast.engine.events import Outage, OutagePlan
from streamcast.errors import InputError
from streamcast.ingest.files.outages import read_outage_file
from streamcast.ingest.validation import MOST_OUTAGES, parse_outages
from tests.support.engines import as_intervals, feed, new_engine
from tests.support.fuzzing import spoil

GOOD = {"start": "2014-01-01T01:00:00Z", "end": "2014-01-01T04:00:00+01:00", "available_kw": 4100}
START = 1388538000


def parse(*outages):
    return parse_outages(json.dumps({"outages": outages}).encode(), 8200)


def test_a_list_is_read_with_the_senders_own_keys_left_aside():
    limit = GOOD | {"available_kw": None, "limit_kw": 0, "reason": "grid works"}
    assert parse(GOOD, limit) == OutagePlan(
        0, (Outage(START, START + 7200, 4100), Outage(START, START + 7200, None, 0))
    )
    assert parse() == OutagePlan(0)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"end": GOOD["start"]}, "end must be after its start"),
        ({"start": "2014-01-01T01:00"}, "time with a zone"),
        ({"end": None}, "its end is missing"),
        ({"available_kw": None}, "needs available_kw or limit_kw"),
        ({"available_kw": 9000}, "more than the site's capacity of 8,200 kW"),
        ({"available_kw": -1}, "zero or more"),
        ({"available_kw": float("nan")}, "zero or more"),
        ({"available_kw": "4100"}, "number of kW"),
        ({"limit_mw": 3}, "did you mean 'limit_kw'"),
    ],
)
def test_one_bad_outage_refuses_the_list_and_names_the_cause(change, cause):
    with pytest.raises(InputError, match=f"outage 2: .*{cause}"):
        parse(GOOD, GOOD | change)


@pytest.mark.parametrize(
    ("payload", "cause"),
    [
        (b"", "to cancel all outages"),
        (b"[]", "no list of outages"),
        (b'{"outages": [', "not JSON"),
        (b" " * 2**21, "larger than 1 MiB"),
        (json.dumps({"outages": [GOOD] * (MOST_OUTAGES + 1)}).encode(), "the most is 2,000"),
    ],
    ids=range(5),
)
def test_what_is_no_list_is_refused(payload, cause):
    with pytest.raises(InputError, match=cause):
        parse_outages(payload, 8200)


def test_a_spoilt_list_is_refused_or_gives_a_sound_forecast():
    rng, engine, accepted = random.Random(0), new_engine(model="persistence"), 0
    payload = json.dumps({"outages": [GOOD, GOOD | {"end": "2015-01-01T00:00Z", "limit_kw": 900}]})
    for _ in range(1500):
        try:
            plan = parse_outages(spoil(payload.encode(), rng), 8200)
        except InputError as error:
            refusal = str(error)
        else:
            [forecast] = feed(engine, [plan, *as_intervals([rng.uniform(0, 3000)], first=accepted)])
            assert 0 <= forecast.quantiles.min() <= forecast.quantiles.max() <= 8200
            json.dumps(forecast.message("north", engine.settings), allow_nan=False)
            accepted += 1
            continue
        assert refusal.isprintable()
    assert accepted > 100


def read(tmp_path, *rows):
    lines = [
        ",".join([*(hour and f"2014-01-01T{hour}:00:00Z" for hour in row[:3]), *row[3:]])
        for row in rows
    ]
    path = tmp_path / "north_outages.csv"
    path.write_text("\n".join(["announced_at,start,end,available_kw,limit_kw", *lines]))
    return read_outage_file(path, 8200)


def test_a_files_rows_add_revise_cancel_and_clear(tmp_path):
    plans = read(
        tmp_path,
        ("02", "10", "11", "2000", ""),
        ("00", "10", "12", "4100", ""),
        ("01", "10", "15", "", "3000"),
        ("03", "20", "21", "0", ""),
        ("04", "10", "11", "", ""),
        ("05", "", "", "", ""),
    )
    assert [[outage[2:] for outage in plan.outages] for plan in plans] == [
        [(4100, None)],
        [(4100, None), (None, 3000)],
        [(None, 3000), (2000, None)],
        [(None, 3000), (2000, None), (0, None)],
        [(0, None)],
        [],
    ]
    assert read(tmp_path) == []


def test_a_bad_row_is_refused_with_its_file_and_line(tmp_path):
    with pytest.raises(InputError, match=r"north_outages.csv: line 3: announced_at is empty"):
        read(tmp_path, ("00", "10", "12", "4100", ""), ("", "13", "14", "0", ""))


@pytest.mark.parametrize("cell", ["about 4100", "#REF!", "4.1 MW", "50%"])
def test_a_figure_that_cannot_be_read_neither_cancels_nor_shrinks_an_outage(tmp_path, cell):
    with pytest.raises(InputError, match=r"line 3: .* in 'available_kw' is no figure in kW"):
        read(tmp_path, ("00", "10", "12", "4100 kW", "n/a"), ("01", "10", "12", cell, ""))
